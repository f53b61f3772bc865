"""The probability of one impact, by importance sampling.

Orbits are drawn where the linear model of the miss expects an impact, and integrated in full. Each
that hits counts by the ratio of its true density to that of all the draws together, plain ones
included. The model therefore sets how soon the estimate converges, and not what it converges to.

The weights are the balance heuristic of Veach and Guibas (1995, SIGGRAPH, 419), and the plain draws
make the mixture a defensive one (Owen and Zhou 2000, J. Am. Stat. Assoc. 95, 135).
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jorbit.risk.ensemble import Passes
from jorbit.risk.impactors import LinearPasses
from jorbit.risk.region import Points, Region
from jorbit.runtime.batching import concatenate

# Student's degrees of freedom: tails that forgive a wrong model, at a tenth more variance.
_FREEDOM = 5
_MARGIN = 1.05  # capture radii within which a miss is near
_NODES = 64  # of the quadrature over the target's disc, along each axis
_NEGLIGIBLE = 1e-15  # a probability
_FARTHEST = 9.0  # sigmas
# These keep a proposal's covariance positive definite: a share of each variance, and a floor.
_RIDGE = 1e-6
_FLOOR = 1e-30
_LARGEST_EXPONENT = 600  # short of overflow, even when multiplied by the number of draws
# Two proposals are one virtual impactor if they lie within so many days and sigmas.
_SAME_DAYS = 2
_SAME_SIGMAS = 3
# A model is corrected if it errs by more than `_BENT` capture radii, judged by the draws within
# `_USUAL_SIGMAS`, and if one sigma of the region spans `_LEAST_STRETCH` capture radii.
_BENT = 0.3
_USUAL_SIGMAS = 5
_LEAST_STRETCH = 10

_PILOT = 128  # the first draws from each proposal
# The most draws, as a multiple of the inverse square of the precision. A good proposal needs half.
_EFFORT = 12
_MOST_DRAWS = 1 << 20
_FEWEST_HITS = 20  # below this, the scatter of the weights says little about the error
_LIKELY = 0.5  # above this probability, plain draws that reach the precision need no proposal
# A round aims a tenth beyond the draws that should suffice, and adds between these multiples of
# those that there are.
_OVERSHOOT = 1.1
_LEAST_GROWTH = 0.2
_MOST_GROWTH = 7


def _midpoints(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes between two limits along a new last axis, and the normal probability of each."""
    low = low.clip(-_FARTHEST, _FARTHEST)[..., None]
    high = high.clip(-_FARTHEST, _FARTHEST)[..., None]
    nodes = low + (high - low) * (np.arange(_NODES) + 0.5) / _NODES
    return nodes, np.exp(-(nodes**2) / 2) / math.sqrt(2 * math.pi) * (high - low) / _NODES


def _disc_nodes(
    offset: np.ndarray, sizes: np.ndarray, radius: float
) -> tuple[Float[np.ndarray, "2 n"], Float[np.ndarray, " n"]]:
    """Return nodes z that fill |offset + sizes·z| < radius, and the normal probability of each."""
    across, mass = _midpoints((-radius - offset[1]) / sizes[1], (radius - offset[1]) / sizes[1])
    chord = np.sqrt(np.maximum(radius**2 - (offset[1] + sizes[1] * across) ** 2, 0))
    along, weights = _midpoints((-chord - offset[0]) / sizes[0], (chord - offset[0]) / sizes[0])
    return np.array([along.ravel(), across.repeat(_NODES)]), (weights * mass[:, None]).ravel()


def _quadratic(z: Points) -> np.ndarray:
    """Return the monomials up to the second degree in all but the first coordinate."""
    terms = np.column_stack([np.ones(len(z)), z[:, 1:]])
    first, second = np.triu_indices(terms.shape[1])
    return terms[:, first] * terms[:, second]


@dataclasses.dataclass(frozen=True)
class Proposal:
    """The distribution from which to draw round one virtual impactor.

    In the coordinates z = axes·u the linear miss is offset + sizes·z[:2], along the columns of
    `plane`. Those two are drawn from Student's distribution, with the scale matrix root·rootᵀ,
    about a centre that `bend` moves. The other coordinates are standard normal, as they truly are.
    """

    target: int
    jd: float
    probability: float
    """The probability of the impact by the linear model."""
    axes: Float[np.ndarray, "k k"]
    plane: Float[np.ndarray, "2 2"]
    offset: Float[np.ndarray, " 2"]
    sizes: Float[np.ndarray, " 2"]
    centre: Float[np.ndarray, " 2"]
    root: Float[np.ndarray, "2 2"]
    bend: Float[np.ndarray, " terms"]
    """The shift of z[0], as coefficients of the monomials that `_quadratic` lists."""

    @classmethod
    def of(cls, model: LinearPasses) -> Self | None:
        """Return a proposal with the mean and covariance of one linear model's impacts, if any."""
        plane, sizes, axes = np.linalg.svd(model.slope)
        sizes = sizes + _FLOOR
        offset = plane.T @ (model.miss - model.slope @ model.point)
        nodes, weights = _disc_nodes(offset, sizes, 1.0)
        # The model can be a little wrong, so a near miss is tried too.
        if not weights.sum() > _NEGLIGIBLE:
            nodes, weights = _disc_nodes(offset, sizes, _MARGIN)
        total = weights.sum()
        if not total > _NEGLIGIBLE:
            return None
        centre = nodes @ weights / total
        covariance = np.cov(nodes, aweights=weights / total, ddof=0)
        root = np.linalg.cholesky(covariance + np.diag(np.diag(covariance) * _RIDGE + _FLOOR))
        jd = float(model.jd + model.jd_slope @ (centre @ axes[:2] - model.point))
        bend = np.zeros(len(axes) * (len(axes) + 1) // 2)
        return cls(int(model.target), jd, total, axes, plane, offset, sizes, centre, root, bend)

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        """Return points from this distribution."""
        z = rng.normal(size=(count, len(self.axes)))
        scale = np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        z[:, :2] = self.centre + z[:, :2] @ self.root.T / scale
        z[:, 0] += _quadratic(z) @ self.bend
        return z @ self.axes

    def _squared_distances(self, z: Points) -> Float[np.ndarray, " n"]:
        """Return the squared Mahalanobis distances from the centre, once the bend is undone."""
        shifted = z[:, :2] - self.centre - np.outer(_quadratic(z) @ self.bend, [1, 0])
        return np.sum(np.linalg.solve(self.root, shifted.T) ** 2, 0)

    def density_ratio(self, points: Points) -> Float[np.ndarray, " n"]:
        """Return this density over the true one. The bend is a shear, which keeps volumes."""
        z = points @ self.axes.T
        log_student = -(_FREEDOM / 2 + 1) * np.log1p(self._squared_distances(z) / _FREEDOM)
        log_student -= np.log(np.diag(self.root)).sum()
        log_normal = -np.sum(z[:, :2] ** 2, 1) / 2
        return np.exp(np.minimum(log_student - log_normal, _LARGEST_EXPONENT))

    def covers(self, other: Self) -> bool:
        """Return whether the other is the same virtual impactor, found again."""
        if other.target != self.target or not abs(other.jd - self.jd) < _SAME_DAYS:
            return False
        other_centre = self.axes @ (other.centre @ other.axes[:2])
        return self._squared_distances(other_centre[None])[0] < _SAME_SIGMAS**2

    def corrected(self, points: Points, misses: Float[np.ndarray, "n 2"]) -> Self | None:
        """Return a proposal that follows the true misses of some draws, if this one does not."""
        z = points @ self.axes.T
        stretch = self.sizes[0]
        usual = self._squared_distances(z) < _USUAL_SIGMAS**2
        errors = (misses @ self.plane[:, 0] - self.offset[0] - stretch * z[:, 0])[usual]
        terms = _quadratic(z[usual])
        too_few = len(errors) < 2 * terms.shape[1]
        if too_few or np.mean(errors**2) < _BENT**2 or stretch < _LEAST_STRETCH:
            return None
        fitted = np.linalg.lstsq(terms, errors)[0]
        scatter = np.sum((errors - terms @ fitted) ** 2) / (len(errors) - len(fitted))
        root = np.linalg.cholesky(self.root @ self.root.T + np.diag([scatter / stretch**2, 0]))
        return dataclasses.replace(self, bend=-fitted / stretch, root=root)


class Draws(NamedTuple):
    """The draws that came by a target at one encounter."""

    point: Float[np.ndarray, "n k"]
    source: Int[np.ndarray, " n"]
    """0 for a plain draw, which is from the region itself; else 1 + the index of its proposal."""
    passes: Passes


class SampledProbability(NamedTuple):
    """The draws behind a probability, and its sampling error."""

    draws: Draws
    weights: Float[np.ndarray, " n"]
    """Each draw's share of the probability."""
    sigma: float
    settled: bool
    """Whether the error wanted was reached."""


def _weigh(
    draws: Draws, target: int, proposals: Sequence[Proposal], counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw's weight, and the variance that each source adds to their sum."""
    density = counts[0]
    for count, proposal in zip(counts[1:], proposals, strict=True):
        density = density + count * proposal.density_ratio(draws.point)
    weights = (draws.passes.hit == target) / density
    sums = np.bincount(draws.source, weights, len(counts))
    squares = np.bincount(draws.source, weights**2, len(counts))
    return weights, np.maximum(squares - sums**2 / np.maximum(counts, 1), 0)


def _allocate(counts: np.ndarray, variances: np.ndarray, growth: float, most: int) -> np.ndarray:
    """Return how many more draws each source gets. They go where the variance comes from."""
    if variances.any():
        shares = variances / variances.sum()
    else:
        shares = (np.arange(len(counts)) > 0) / (len(counts) - 1)
    more = min(max(growth * (shares @ counts), _PILOT), most)
    return np.ceil(more * shares).astype(int)


def _draw(
    region: Region,
    dates: tuple[float, float],
    proposals: Sequence[Proposal],
    wanted: np.ndarray,
    rng: np.random.Generator,
) -> Draws:
    """Draw so many points from each source, and return those that come by between the dates."""
    parts = [rng.normal(size=(wanted[0], region.size))]
    for count, proposal in zip(wanted[1:], proposals, strict=True):
        parts.append(proposal.draw(count, rng))
    points = np.concatenate(parts)
    source = np.repeat(np.arange(len(wanted)), wanted)
    passes = region.ensemble.nearest_passes(region.members(points), *dates)
    return Draws(points[passes.member], source[passes.member], passes)


def sample_probability(
    region: Region,
    target: int,
    dates: tuple[float, float],
    proposals: Sequence[Proposal],
    *,
    plain: Draws,
    plain_count: int,
    precision: float,
    rng: np.random.Generator,
) -> SampledProbability:
    """Return the probability of an impact between two dates.

    It has the relative error `precision`, if the limit on the work allows. Of `plain_count` plain
    draws that were integrated already, `plain` holds those that came by between the dates.
    """
    draws = plain
    proposals = list(proposals)
    linear_count = len(proposals)  # corrected proposals are added after these
    counts = np.array([plain_count] + [0] * linear_count)
    most_without_hits = 2 * _PILOT * linear_count
    most = min(most_without_hits + round(_EFFORT / precision**2), _MOST_DRAWS)
    while True:
        weights, variances = _weigh(draws, target, proposals, counts)
        probability = weights.sum()
        sigma = math.sqrt(variances.sum())
        hits = np.count_nonzero(weights)
        settled = hits >= _FEWEST_HITS and sigma <= precision * probability
        untried = counts == 0
        spent = counts.sum() - plain_count
        if settled and not (untried.any() and probability < _LIKELY):
            break
        if untried.any():
            wanted = _PILOT * untried
        elif spent >= (most if hits else most_without_hits):
            break
        elif hits:
            shortfall = _OVERSHOOT * (sigma / (precision * probability)) ** 2 - 1
            growth = np.clip(shortfall, _LEAST_GROWTH, _MOST_GROWTH)
            wanted = _allocate(counts, variances, growth, most - spent)
        else:
            wanted = _allocate(counts, variances, 1.0, most - spent)

        new = _draw(region, dates, proposals, wanted, rng)
        draws = concatenate([draws, new])
        counts = counts + wanted
        for source in np.flatnonzero(untried[: linear_count + 1]):
            own = new.source == source
            misses = new.passes.take(own).misses(target)
            corrected = proposals[source - 1].corrected(new.point[own], misses)
            if corrected:
                proposals.append(corrected)
                counts = np.append(counts, 0)
    # Draws that all hit have no scatter, but prove no more than their number allows.
    sigma = max(sigma, probability / counts.sum())
    return SampledProbability(draws, weights, float(sigma), bool(settled))
