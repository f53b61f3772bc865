"""Compare this checkout's fits with another's: `python -m experiments.agreement PATH`.

The cases are the real astrometry in ../shared, and 1,000 simulated arcs under each dynamics.
"""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jorbit
from experiments.harness import ROOT, print_table, with_package_of
from experiments.real_data import DATA, survey_arcs
from tests.support.workloads import mahalanobis, sky_arcs

# These hold no astrometry, or none that can be fitted with no guess.
NOT_FITTED = "station_weights", "format_sampler", "4179_toutatis", "319_occultations"
SAME_STATE = 0.05  # sigmas


def cases() -> Iterator[tuple[str, object, dict]]:
    """Yield a name, the observations, and the options of each fit."""
    for path in sorted((DATA / "astrometry").iterdir()):
        if not path.name.startswith(NOT_FITTED):
            yield path.name, path, {}
    apophis = [DATA / "astrometry/99942_apophis.obs", DATA / "radar/99942_radar.dat"]
    yield "Apophis with radar", apophis, {"nongravitational": ["A2"]}
    yield "ZTF, 15 days", survey_arcs(15, 3, 1), {}
    for dynamics in "two-body", "planets":
        yield (
            f"simulated, {dynamics}",
            sky_arcs(1000, dynamics=dynamics).observations,
            {"dynamics": dynamics},
        )


def record(path: Path) -> None:
    """Write each fit's status, rejections, epoch, state and covariance."""
    jax.config.update("jax_enable_x64", True)
    keys = "status", "used", "epoch", "state", "covariance"
    found = {}
    for name, observations, options in cases():
        fits = jorbit.fit_astrometry(observations, report=lambda _: None, **options)
        found[name] = [{key: np.array(getattr(fit, key)) for key in keys} for fit in fits]
    path.write_bytes(pickle.dumps(found))


def compare(name: str, ours: list[dict], theirs: list[dict]) -> list[str]:
    """Return a row of the table. States are compared where both converged at one epoch."""
    pairs = list(zip(ours, theirs, strict=True))
    alike = [(new, old) for new, old in pairs if new["status"] == old["status"]]
    converged = [(new, old) for new, old in alike if old["status"] == jorbit.Status.CONVERGED]
    comparable = [(new, old) for new, old in converged if new["epoch"] == old["epoch"]]
    sigmas = np.sqrt(
        [mahalanobis(new["state"] - old["state"], old["covariance"]) for new, old in comparable]
    )
    counts = (
        len(pairs),
        len(pairs) - len(alike),
        sum(not np.array_equal(new["used"], old["used"]) for new, old in pairs),
        len(converged) - len(comparable),
        np.sum(sigmas > SAME_STATE),
    )
    return [name, *map(str, counts), f"{sigmas.max(initial=0):.1g}"]


def main(other: Path) -> None:
    records = []
    for checkout in ROOT, other:
        with with_package_of(checkout) as environment, tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "record.pickle")
            subprocess.run(
                [sys.executable, "-P", __file__, "--record", path], env=environment, check=True
            )
            records.append(pickle.loads(path.read_bytes()))
    ours, theirs = records
    header = (
        "case",
        "fits",
        "other status",
        "other rejections",
        "other epoch",
        f"over {SAME_STATE}σ",
        "worst, σ",
    )
    print_table(header, (compare(name, ours[name], theirs[name]) for name in ours))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--record"]:
        record(Path(sys.argv[2]))
    elif len(sys.argv) == 2 and (Path(sys.argv[1]) / "jorbit").is_dir():
        main(Path(sys.argv[1]))
    else:
        sys.exit("Give the path of another checkout.")
