"""Batched position fits on simulated data: speed beside SciPy, memory, calibration and outliers."""

import numpy as np
from adam_core._rust.api import propagate_2body_arc_batch_numpy
from scipy.optimize import least_squares

import jorbit
from experiments.harness import (
    peak_memory_gb,
    print_machine,
    print_table,
    race,
    read_settings,
    seconds,
)
from tests.support.workloads import PositionFits, position_fits

settings, rng = read_settings(__file__), np.random.default_rng(0)


def fit(problems: PositionFits, *, robust: bool = False) -> jorbit.Fit:
    return jorbit.fit_positions(
        problems.times, problems.positions, 1.0, sigma=problems.sigma, epoch=0.0, robust=robust
    )


def fit_with_scipy(problems: PositionFits) -> None:
    def residuals(state: np.ndarray, k: int) -> np.ndarray:
        moved = propagate_2body_arc_batch_numpy(
            state[None], problems.times[k, None], np.ones(1)
        ).reshape(-1, 6)
        return ((moved[:, :3] - problems.positions[k]) / problems.sigma[k]).ravel()

    for k, truth in enumerate(problems.truth):
        least_squares(residuals, truth * (1 + 1e-3 * rng.normal(size=6)), method="lm", args=(k,))


print_machine()
rows, few = [], position_fits(settings["peer_problems"])
for count, outliers in settings["runs"]:
    problems = position_fits(count, outliers=outliers)
    runs = {
        "ours": lambda p=problems, robust=outliers > 0: fit(p, robust=robust),
        "peer": lambda: fit_with_scipy(few),
    }
    first, times, found = seconds(runs["ours"]), race(runs, settings["repeats"]), runs["ours"]()
    distance, each = problems.mahalanobis(found), times["ours"] / count
    speed = (
        f"{each * 1e6:.0f}",
        f"{times['peer'] / len(few.truth) / each:.0f}×",
        f"{first - times['ours']:.0f} s",
        f"{peak_memory_gb():.1f} GB",
    )
    quality = (
        f"{np.mean(found.chi_square <= problems.chi_square):.2%}",
        f"{np.nanmean(distance):.2f}",
        f"{np.mean(distance < 22.458):.2%}",
    )
    rows.append(
        [f"{count:,}" + (f", {outliers / 20:.0%} outliers" if outliers else ""), *speed, *quality]
    )
header = (
    "problems",
    "µs a fit",
    "faster than SciPy",
    "compiling",
    "peak memory so far",
    "reach the truth's χ²",
    "mean Mahalanobis²",
    "inside 99.9%",
)
print_table(header, rows)
print(f"SciPy took {times['peer'] / len(few.truth) * 1e3:.1f} ms a fit.")
