"""The sampler alone, on misses that are given by a formula, so that the true probability is known."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from scipy import integrate, stats

from jorbit.risk.impactors import LinearPasses
from jorbit.risk.sampling import Draws, Proposal, sample_probability


class Passes(NamedTuple):
    member: np.ndarray
    hit: np.ndarray
    miss: np.ndarray

    def take(self, rows):
        return Passes(*(column[rows] for column in self))

    def misses(self, target):
        return self.miss


def run(miss, starts, seed, precision=0.05):
    """Return the estimate and its error, from the linear models of `miss` at some points."""

    def visit(points, first=0, last=0):
        return Passes(np.arange(len(points)), (np.hypot(*miss(points).T) < 1) - 1, miss(points))

    def proposal(point):
        slope = (miss(point + 1e-6 * np.eye(4)) - miss(point - 1e-6 * np.eye(4))).T / 2e-6
        return Proposal.of(LinearPasses(point, 0, 0.0, miss(point[None])[0], slope, np.zeros(4)))

    rng = np.random.default_rng(seed)
    region = SimpleNamespace(
        size=4, members=lambda points: points, ensemble=SimpleNamespace(nearest_passes=visit)
    )
    points = rng.normal(size=(512, 4))
    plain = Draws(points, np.zeros(512, int), visit(points))
    found = sample_probability(
        region,
        0,
        (0, 1),
        [proposal(np.array(start, float)) for start in starts],
        plain=plain,
        plain_count=512,
        precision=precision,
        rng=rng,
    )
    assert found.settled
    return found.weights.sum(), found.sigma


def keyhole(u):
    return np.column_stack([1e5 * (u[:, 0] - 2), 0.6 + 0 * u[:, 1]])


def bent(u):
    return np.column_stack([1e4 * (u[:, 0] - 2 + 0.01 * u[:, 2] * u[:, 3]), 0.6 + 0 * u[:, 1]])


def fold(u):
    return np.column_stack([100 * ((u[:, 0] - 2) ** 2 - 0.25), 0 * u[:, 1]])


def limb(u):
    return 0.05 * u[:, :2] + np.array([1.2, 0])


def wide(u):
    return 300 * (u[:, :2] - 1)


def bent_probability():
    # Given u₂, the sum u₀ + 0.01·u₂·u₃ is normal.
    density = integrate.quad(
        lambda x: stats.norm.pdf(x) * stats.norm.pdf(2, scale=np.hypot(1, 0.01 * x)), -9, 9
    )[0]
    return 1.6e-4 * density


CASES = {
    "keyhole": (keyhole, [[2, 0, 0, 0]], 1.6e-5 * stats.norm.pdf(2)),
    "bent": (bent, [[2, 0, 0, 0]], bent_probability()),
    "fold": (
        fold,
        [[1.5, 0, 0, 0], [2.5, 0, 0, 0]],
        stats.ncx2.cdf(0.26, 1, 4) - stats.ncx2.cdf(0.24, 1, 4),
    ),
    "limb": (limb, [[-4, 0, 0, 0]], stats.ncx2.cdf(400, 2, 24**2)),
    "wide": (wide, [[1, 1, 0, 0]], stats.ncx2.cdf(300.0**-2, 2, 2)),
    "unaimed": (lambda u: u[:, :2] / 0.5, [], stats.chi2.cdf(0.25, 2)),
}


@pytest.mark.parametrize("case", CASES)
def test_estimates_are_right_and_their_errors_honest(case):
    miss, starts, truth = CASES[case]
    values, sigmas = np.array([run(miss, starts, seed) for seed in range(40)]).T
    assert (sigmas <= 0.05 * values).all()
    assert values.mean() == pytest.approx(truth, rel=0.02)
    assert 0.7 < np.sqrt(np.mean(((values - truth) / sigmas) ** 2)) < 1.35
