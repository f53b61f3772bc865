"""Fits of astrometry once compiled: surveys' real arcs, and one simulated object with ever more observations."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import numpy as np

import jorbit
from experiments.harness import print_machine, print_table, read_settings, seconds
from experiments.real_data import DATA, read, survey_arcs
from jorbit.constants import ARCSEC
from jorbit.sky.observers import locate
from jorbit.sky.simulation import simulate

EPOCH = 2_458_000.5


def long_arc(count: int) -> jorbit.Observations:
    """Return ten years of a main-belt asteroid, in runs of four observations from three sites."""
    rng = np.random.default_rng(0)
    dates = (
        EPOCH + np.sort(rng.uniform(-1800, 1800, count // 4))[:, None] + np.arange(4) / 100
    ).ravel()
    sites = np.repeat(rng.choice(["G96", "F51", "703"], count // 4), 4)
    state = np.asarray(
        jorbit.Cometary(2.2, 0.15, 0.2, 1.0, 2.0, EPOCH).to_state(EPOCH, jorbit.GM_SUN)
    )
    tdb, planets = locate(sites, dates).jd_tdb, jorbit.Planets(EPOCH - 1900, EPOCH + 1900)
    path = [
        planets.propagate(state[None], EPOCH, part)[0][0]
        for part in np.array_split(tdb, count // 500 + 1)
    ]
    return simulate("simulated", np.concatenate(path), tdb, sites, dates, 0.3 * ARCSEC, rng)


@contextlib.contextmanager
def compiled_time() -> Iterator[list[float]]:
    """Yield a list that gathers the CPU seconds of each call of a compiled program."""
    taken = []
    plain_call = jax.stages.Compiled.__call__

    def timed_call(*arguments: object) -> object:
        start = time.process_time()
        result = jax.block_until_ready(plain_call(*arguments))
        taken.append(time.process_time() - start)
        return result

    # With one thread at work, the process's clock times each call alone.
    one_core = mock.patch("os.sched_getaffinity", return_value={0}, create=True)
    with one_core, mock.patch.object(jax.stages.Compiled, "__call__", timed_call):
        yield taken


def row(name: str, fit: Callable[[], list], repeats: int) -> list[str]:
    """Return the objects, those that converge, the best time for each, and compiled code's share."""
    fits = fit()
    converged = sum(one.status == jorbit.Status.CONVERGED for one in fits)
    best = min(seconds(fit) for _ in range(repeats))
    with compiled_time() as taken:
        start = time.process_time()
        fit()
        share = sum(taken) / (time.process_time() - start)
    return [
        name,
        f"{len(fits):,}",
        f"{converged:,}",
        f"{1e3 * best / len(fits):,.2f}",
        f"{share:.0%}",
    ]


def main() -> None:
    settings = read_settings(__file__)
    print_machine()
    cases = {
        f"{count:,} simulated observations": (long_arc(count), "planets")
        for count in settings["counts"]
    }
    if DATA.is_dir():
        distant = read([settings["survey"]])
        cases["ZTF, 15 days"] = survey_arcs(15, 3, settings["arcs"]), "planets"
        cases["ZTF, one night"] = survey_arcs(1, 1, settings["arcs"]), "planets"
        cases["Dark Energy Survey"] = distant, "planets"
        cases["the same with two bodies"] = distant, "two-body"
    rows = (
        row(
            name,
            functools.partial(jorbit.fit_astrometry, table, dynamics=dynamics),
            settings["repeats"],
        )
        for name, (table, dynamics) in cases.items()
    )
    print_table(
        ["astrometry", "objects", "converged", "ms an object", "CPU time in compiled code"], rows
    )


if __name__ == "__main__":
    main()
