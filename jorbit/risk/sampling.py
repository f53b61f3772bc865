"""The probability of one impact, by importance sampling.

Orbits are drawn where the linear model of the miss expects an impact, and flown in full. Each that hits counts by the
ratio of its true density to that of all the draws together, plain ones included. The model therefore sets how soon
the estimate converges, and not what it converges to.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jorbit.risk.ensemble import Passes
from jorbit.risk.impactors import Aims
from jorbit.risk.region import Points, Region
from jorbit.runtime.batching import concatenate

_FREEDOM = (
    5  # of Student's distribution: tails that forgive a wrong model, at a tenth more variance
)
_MARGIN = 1.05  # capture radii within which a miss is near
_NODES, _NEGLIGIBLE = 64, 1e-15
_FARTHEST = 9.0  # sigmas
_PILOT = 128
# The most draws, as a multiple of the inverse square of the precision. A good proposal needs a half.
_EFFORT, _MOST_DRAWS = 12, 1 << 20
_BENT = 0.3  # capture radii: a model that errs by more is corrected
_FEWEST_HITS = 20  # below this, the scatter of the weights says little about the error


def _midpoints(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes between two limits along a new last axis, and the normal probability that each stands for."""
    low, high = (
        low.clip(-_FARTHEST, _FARTHEST)[..., None],
        high.clip(-_FARTHEST, _FARTHEST)[..., None],
    )
    nodes = low + (high - low) * (np.arange(_NODES) + 0.5) / _NODES
    return nodes, np.exp(-(nodes**2) / 2) / math.sqrt(2 * math.pi) * (high - low) / _NODES


def _impacts(
    offset: np.ndarray, sizes: np.ndarray, radius: float
) -> tuple[Float[np.ndarray, "2 n"], np.ndarray]:
    """Return nodes z that fill |offset + sizes·z| < radius, and the normal probability that each stands for."""
    across, mass = _midpoints(*((side - offset[1]) / sizes[1] for side in (-radius, radius)))
    chord = np.sqrt(np.maximum(radius**2 - (offset[1] + sizes[1] * across) ** 2, 0))
    along, weights = _midpoints(*((side - offset[0]) / sizes[0] for side in (-chord, chord)))
    return np.array([along.ravel(), across.repeat(_NODES)]), (weights * mass[:, None]).ravel()


def _quadratic(z: Points) -> np.ndarray:
    """Return the monomials up to the second degree in all but the first coordinate."""
    terms = np.column_stack([np.ones(len(z)), z[:, 1:]])
    first, second = np.triu_indices(terms.shape[1])
    return terms[:, first] * terms[:, second]


@dataclasses.dataclass(frozen=True)
class Proposal:
    """Where to draw round one virtual impactor.

    In the coordinates z = axes·u the linear miss is offset + sizes·z[:2], along the columns of `plane`. Those two are
    drawn from Student's distribution, about a centre that `bend` moves, and the rest as they truly are.
    """

    target: int
    jd: float
    probability: float
    """By the linear model."""
    axes: Float[np.ndarray, "k k"]
    plane: Float[np.ndarray, "2 2"]
    offset: Float[np.ndarray, " 2"]
    sizes: Float[np.ndarray, " 2"]
    centre: Float[np.ndarray, " 2"]
    root: Float[np.ndarray, "2 2"]
    bend: Float[np.ndarray, " terms"]

    @classmethod
    def of(cls, aim: Aims) -> Self | None:
        """Return the proposal with the mean and covariance of the impacts of one linear model, if it has any."""
        plane, sizes, axes = np.linalg.svd(aim.slope)
        sizes = sizes + 1e-30
        offset = plane.T @ (aim.miss - aim.slope @ aim.point)
        nodes, weights = _impacts(offset, sizes, 1.0)
        # The model can be a little wrong, so a near miss is tried too.
        if not weights.sum() > _NEGLIGIBLE:
            nodes, weights = _impacts(offset, sizes, _MARGIN)
        if not (total := weights.sum()) > _NEGLIGIBLE:
            return None
        centre = nodes @ weights / total
        covariance = np.cov(nodes, aweights=weights / total, ddof=0)
        root = np.linalg.cholesky(covariance + np.diag(np.diag(covariance) * 1e-6 + 1e-30))
        jd = float(aim.jd + aim.jd_slope @ (centre @ axes[:2] - aim.point))
        bend = np.zeros(len(axes) * (len(axes) + 1) // 2)
        return cls(int(aim.target), jd, total, axes, plane, offset, sizes, centre, root, bend)

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        """Return points from this distribution."""
        z = rng.normal(size=(count, len(self.axes)))
        z[:, :2] = self.centre + z[:, :2] @ self.root.T / np.sqrt(
            rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM
        )
        z[:, 0] += _quadratic(z) @ self.bend
        return z @ self.axes

    def _squares(self, z: Points) -> np.ndarray:
        shifted = z[:, :2] - self.centre - np.outer(_quadratic(z) @ self.bend, [1, 0])
        return np.sum(np.linalg.solve(self.root, shifted.T) ** 2, 0)

    def ratio(self, points: Points) -> Float[np.ndarray, " n"]:
        """Return this density over the true one. The bend is a shear, which keeps volumes."""
        z = points @ self.axes.T
        student = (
            -(_FREEDOM / 2 + 1) * np.log1p(self._squares(z) / _FREEDOM)
            - np.log(np.diag(self.root)).sum()
        )
        return np.exp(np.minimum(student + np.sum(z[:, :2] ** 2, 1) / 2, 600))

    def covers(self, other: Self) -> bool:
        """Return whether the other is the same virtual impactor, found again."""
        same = other.target == self.target and abs(other.jd - self.jd) < 2
        return same and self._squares((self.axes @ (other.centre @ other.axes[:2]))[None])[0] < 9

    def corrected(self, points: Points, misses: Float[np.ndarray, "n 2"]) -> Self | None:
        """Return a proposal that follows the true misses of some draws, if the linear model does not."""
        z = points @ self.axes.T
        errors = misses @ self.plane[:, 0] - self.offset[0] - self.sizes[0] * z[:, 0]
        usual = self._squares(z) < 25
        terms, errors = _quadratic(z[usual]), errors[usual]
        if len(errors) < 2 * terms.shape[1] or np.mean(errors**2) < _BENT**2 or self.sizes[0] < 10:
            return None
        fitted = np.linalg.lstsq(terms, errors)[0]
        scatter = np.sum((errors - terms @ fitted) ** 2) / (len(errors) - len(fitted))
        root = np.linalg.cholesky(
            self.root @ self.root.T + np.diag([scatter / self.sizes[0] ** 2, 0])
        )
        return dataclasses.replace(self, bend=-fitted / self.sizes[0], root=root)


class Sample(NamedTuple):
    """The draws that came by a target at one encounter."""

    point: Float[np.ndarray, "n k"]
    source: Int[np.ndarray, " n"]
    """0 for a plain draw, else one more than the place of its proposal."""
    passes: Passes


class Estimate(NamedTuple):
    """The draws behind a probability, and its sampling error."""

    sample: Sample
    weights: Float[np.ndarray, " n"]
    """Each draw's share of the probability."""
    sigma: float
    settled: bool
    """Whether the error wanted was reached."""


def _weigh(
    sample: Sample, target: int, proposals: Sequence[Proposal], counts: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return each draw's weight, and the variance that each source adds to their sum."""
    density = sum(
        (n * one.ratio(sample.point) for n, one in zip(counts[1:], proposals, strict=True)),
        counts[0],
    )
    weights = (sample.passes.hit == target) / density
    sums, squares = (np.bincount(sample.source, x, len(counts)) for x in (weights, weights**2))
    return weights, np.maximum(squares - sums**2 / np.maximum(counts, 1), 0)


def estimate(
    region: Region,
    target: int,
    dates: tuple[float, float],
    proposals: Sequence[Proposal],
    plain: tuple[Sample, int],
    precision: float,
    rng: np.random.Generator,
) -> Estimate:
    """Return the probability of an impact between two dates, to a relative `precision` if the work allows.

    `plain` holds the plain draws that came by between those dates, and the number that were flown.
    """
    sample, proposals = plain[0], list(proposals)
    counts, pilots = np.array([plain[1]] + [0] * len(proposals)), len(proposals)
    most = min(_PILOT * 2 * pilots + round(_EFFORT / precision**2), _MOST_DRAWS)
    while True:
        weights, variances = _weigh(sample, target, proposals, counts)
        probability, sigma, hits = (
            weights.sum(),
            math.sqrt(variances.sum()),
            np.count_nonzero(weights),
        )
        settled, untried = hits >= _FEWEST_HITS and sigma <= precision * probability, counts == 0
        spent = counts.sum() - plain[1]
        if settled and not (untried.any() and probability < 0.5):
            break
        if untried.any():
            wanted = _PILOT * untried
        elif spent >= (most if hits else 2 * _PILOT * pilots):
            break
        else:
            # More draws go where the variance comes from, as many as should suffice.
            shares = (
                variances / variances.sum()
                if variances.any()
                else (np.arange(len(counts)) > 0) / len(proposals)
            )
            short = (
                np.clip(1.1 * (sigma / (precision * probability)) ** 2 - 1, 0.2, 7) if hits else 1.0
            )
            more = min(max(short * (shares @ counts), _PILOT), most - spent)
            wanted = np.ceil(more * shares).astype(int)
        draws = [rng.normal(size=(wanted[0], region.size))]
        points = np.concatenate(
            draws + [one.draw(n, rng) for n, one in zip(wanted[1:], proposals, strict=True)]
        )
        passes = region.flights.visit(region.members(points), *dates)
        new = Sample(
            points[passes.member], np.repeat(np.arange(len(wanted)), wanted)[passes.member], passes
        )
        sample, counts = concatenate([sample, new]), counts + wanted
        for source in np.flatnonzero(untried[: pilots + 1]):
            own = new.source == source
            if better := proposals[source - 1].corrected(
                new.point[own], passes.take(own).misses(target)
            ):
                proposals, counts = [*proposals, better], np.append(counts, 0)
    # Draws that all hit have no scatter, but prove no more than their number allows.
    sigma = max(sigma, probability / counts.sum())
    return Estimate(sample, weights, float(sigma), bool(settled))
