"""Do the error bars hold on real data? Fit each apparition alone, and compare it with the orbit of the whole arc."""

import dataclasses
from collections.abc import Sequence

import numpy as np

import jorbit
from experiments.error_constants import fit_constants, linearise
from experiments.harness import ROOT, print_table, read_settings
from experiments.real_data import apparitions, read
from jorbit.constants import ARCSEC, J2000
from jorbit.sky.apparitions import NIGHT_GAP, labels, runs
from jorbit.sky.error_model import AnyErrorModel
from jorbit.sky.whitening import Errors
from tests.support.workloads import mahalanobis

LIMITS = 12.592, 22.458  # of the 95% and 99.9% ellipsoids, in six dimensions
PRECISE = (
    "250",
    "304",
    "309",
    "568",
    "F51",
    "F52",
    "F65",
    "G37",
    "T09",
    "T11",
    "T12",
    "T14",
    "W84",
    "X05",
)


def customary(table: jorbit.Observations) -> Errors:
    """The weights to compare with: a file's sigmas or round ones, all independent, and four observations a night."""
    year = 2000 + (table.jd_utc - J2000) / 365.25
    sigma = (
        np.where(
            np.isin(table.site, PRECISE) & (year >= 2000), 0.25, np.where(year < 2010, 0.8, 0.6)
        )
        * ARCSEC
    )
    night = runs(labels(table.name, table.site), table.jd_utc, NIGHT_GAP, 1e9)
    sigma = np.hypot(sigma[:, None], np.nan_to_num(table.rounding) / np.sqrt(12))
    sigma *= np.sqrt(np.maximum(np.bincount(night)[night] / 4, 1))[:, None]
    sigma = np.where(table.sigma > 0, table.sigma, sigma)
    correlation = np.eye(2) + (1 - np.eye(2)) * np.nan_to_num(table.correlation)[:, None, None]
    return Errors(sigma[:, None] * sigma[:, :, None] * correlation, (), np.zeros_like(sigma))


def judge(wholes: Sequence, error_model: AnyErrorModel) -> np.ndarray:
    """Return each apparition's squared Mahalanobis distance, error bar and actual error; NaN if not determined."""
    parts = [(whole, rows) for whole in wholes for rows in apparitions(whole.observations.jd_utc)]
    tables = [whole.observations[rows] for whole, rows in parts]
    # The name's ending sets an apparition apart, as an object of its own.
    tables = [
        dataclasses.replace(table, name=np.strings.add(table.name, f" #{k}"))
        for k, table in enumerate(tables)
    ]
    fits, found = (
        jorbit.fit_astrometry(jorbit.Observations.join(tables), error_model=error_model),
        [],
    )
    for (whole, _), fit in zip(parts, fits, strict=True):
        truth = whole.dynamics.paths(
            whole.state[None], whole.epoch, [fit.epoch], derivatives=6
        ).states[0, 0]
        error, covariance = fit.state - truth, fit.covariance
        figures = (
            mahalanobis(error, covariance),
            np.trace(covariance[:3, :3]) ** 0.5,
            np.linalg.norm(error[:3]),
        )
        found.append(figures if fit.status == jorbit.Status.CONVERGED else [np.nan] * 3)
    return np.array(found)


def summary(name: str, found: np.ndarray, customary: np.ndarray) -> list[str]:
    """Return a row of the table."""
    distances = found[np.isfinite(found[:, 0]), 0]
    outside = (f"{np.mean(distances > limit):.1%}" for limit in LIMITS)
    ratios = (f"{ratio:.2f}" for ratio in np.exp(np.nanmean(np.log(found / customary), 0))[1:])
    return [
        name,
        f"{len(distances)} of {len(found)}",
        *outside,
        f"{np.median(distances) ** 0.5:.2f}",
        *ratios,
    ]


if __name__ == "__main__":
    import tomllib

    settings = read_settings(__file__)
    training = tomllib.loads(
        (ROOT / "configs" / "error_constants.toml").read_text(encoding="utf-8")
    )
    belt, others = (
        jorbit.fit_astrometry(read(training[key])) for key in ("main_belt", "near_earth")
    )
    data, folds, unseen = linearise(belt + others), settings["folds"], []
    size = -(-len(belt) // folds)
    for judged in (belt[start : start + size] for start in range(0, len(belt), size)):
        rest = ~np.isin(data.observations.name, [fit.name for fit in judged])
        model = fit_constants(data[rest], settings["passes"])
        unseen.append(judge(judged, model))
    near = jorbit.fit_astrometry(read(settings["near_earth"]), nongravitational=["A2"])
    further = read(settings["other_main_belt"])
    further = jorbit.fit_astrometry(further[~np.isin(further.name, data.observations.name)])
    further_before = judge(further, customary)
    before, near_before = judge(belt, customary), judge(near, customary)
    rows = [
        summary("main belt, independent errors", before, before),
        summary("main belt, constants fitted on other objects", np.concatenate(unseen), before),
        summary("main belt, the constants in use", judge(belt, "calibrated"), before),
        summary(
            "other main belt, the constants in use", judge(further, "calibrated"), further_before
        ),
        summary("near-Earth, independent errors", near_before, near_before),
        summary("near-Earth, the constants in use", judge(near, "calibrated"), near_before),
    ]
    header = [
        "apparitions",
        "converged",
        "outside 95%",
        "outside 99.9%",
        "median distance",
        "error bars",
        "errors",
    ]
    print_table(header, rows)
