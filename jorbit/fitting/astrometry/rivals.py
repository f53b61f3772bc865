"""Choosing among the orbits that several starts lead to: the best, and any that rival it."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit.constants import GM_SUN
from jorbit.fitting.astrometry.arcs import Arcs
from jorbit.fitting.astrometry.estimates import MOST_RIVALS, Estimates

# The chi-square at the edge of the 99.9% ellipsoid in six dimensions. An orbit outside the best
# one's ellipsoid is another solution.
_ELLIPSOID_EDGE = 22.5
# Another solution is a rival unless it is worse by this chi-square.
_RIVAL_MARGIN = 0.6 * _ELLIPSOID_EDGE
# Very few orbits are unbound. One is ranked as if its chi-square were larger by the first number,
# and counts as a rival as if by the second.
_UNBOUND_HANDICAP = 0.5
_UNBOUND_RIVAL_HANDICAP = 9.0
# An orbit is clearly unbound if its squared speed exceeds that of escape by this factor.
UNBOUND_FACTOR = 1.05

Ranking = Int[np.ndarray, "n k"]
"""For each of n objects, the indices of its orbits from the best to the worst, and then −1."""


def is_unbound(states: Float[np.ndarray, "... p"]) -> Bool[np.ndarray, "..."]:
    """Return whether each orbit is clearly unbound."""
    position = states[..., :3]
    velocity = states[..., 3:6]
    escape_squared = 2 * GM_SUN / np.sqrt(np.vecdot(position, position))
    return np.vecdot(velocity, velocity) > UNBOUND_FACTOR * escape_squared


def candidates(
    arcs: Arcs,
    anchor: Int[np.ndarray, " n"],
    starts: Float[np.ndarray, "n k p"],
    active: Bool[np.ndarray, " m"] | None = None,
) -> tuple[Estimates, Ranking]:
    """Return an orbit for each finite start of each arc, and which orbits are each arc's."""
    given = np.isfinite(starts).all(-1)
    owner = np.nonzero(given)[0]
    rows = True if active is None else active[arcs.segments.take(owner)[1]]
    orbits = Estimates.start(arcs.take(owner), anchor[owner], starts[given], rows)
    index = np.full(given.shape, -1)
    index[given] = np.arange(len(owner))
    return orbits, index


def gather(
    values: Float[np.ndarray, "b ..."], ranking: Ranking, blank: float = np.nan
) -> np.ndarray:
    """Return the value of each ranked orbit, and `blank` where there is none."""
    return np.concatenate([values, np.full((1, *values.shape[1:]), blank)])[ranking]


def members(ranking: Ranking, count: int) -> Bool[np.ndarray, " count"]:
    """Return whether each of `count` orbits is in a ranking."""
    return np.bincount(ranking[ranking >= 0], minlength=count) > 0


def keep(ranking: Ranking, wanted: Bool[np.ndarray, "n k"]) -> Ranking:
    """Return a ranking with only the wanted orbits, moved to the front."""
    wanted = wanted & (ranking >= 0)
    order = np.argsort(~wanted, axis=1, kind="stable")
    return np.take_along_axis(np.where(wanted, ranking, -1), order, 1)


def _separations(
    orbits: Estimates, centre: Int[np.ndarray, " n"], others: Ranking
) -> Float[np.ndarray, "n k"]:
    """Return the chi-square of other orbits in the error ellipsoids of those at the centres."""
    axes, sigmas, _ = np.linalg.svd(np.nan_to_num(orbits.root[centre]))
    differences = gather(orbits.unknowns, others) - orbits.unknowns[centre, None]
    return np.sum((differences @ axes / sigmas[:, None]) ** 2, -1)


def distinct(orbits: Estimates, ranking: Ranking, apart: float) -> Ranking:
    """Rank each object's orbits, and drop any within a chi-square `apart` of a better one."""
    merit = gather(orbits.loss + _UNBOUND_HANDICAP * is_unbound(orbits.unknowns), ranking, np.inf)
    order = np.argsort(merit, axis=1, kind="stable")
    ranking = np.take_along_axis(np.where(np.isfinite(merit), ranking, -1), order, 1)
    for rank in range(ranking.shape[1] - 1):
        several = np.flatnonzero(ranking[:, rank + 1] >= 0)
        later = ranking[several, rank + 1 :]
        far = _separations(orbits, ranking[several, rank], later) > apart
        ranking[several, rank + 1 :] = keep(later, far)
    return ranking


def contenders(orbits: Estimates, ranking: Ranking) -> Ranking:
    """Return each object's best orbit, and those outside its ellipsoid that fit nearly as well."""
    loss = gather(orbits.loss, ranking, np.inf)
    dof = gather(orbits.dof, ranking, 0).max(1, keepdims=True)
    least = loss.min(1, keepdims=True) + _UNBOUND_HANDICAP
    ranking = keep(ranking, loss <= _rival_limit(least, dof))
    ranking = distinct(orbits, ranking, _ELLIPSOID_EDGE)

    limit = _rival_limit(gather(orbits.loss, ranking[:, :1]), dof)
    handicap = _UNBOUND_RIVAL_HANDICAP * is_unbound(orbits.unknowns)
    wanted = gather(orbits.loss + handicap, ranking) < limit
    wanted[:, 0] = True
    return keep(ranking, wanted)


def _rival_limit(best: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Return the chi-square below which an orbit rivals the best. Poor sigmas widen the margin."""
    return best + _RIVAL_MARGIN * np.maximum(1, best / np.maximum(dof, 1))


def winners(orbits: Estimates, ranking: Ranking) -> tuple[Estimates, Bool[np.ndarray, " n"]]:
    """Return the best orbit, with its rivals, of each object that has any; and which have."""
    steps = gather(orbits.steps, ranking, 0).sum(1)
    ranking = contenders(orbits, ranking)
    solved = ranking[:, 0] >= 0
    best = orbits.take(ranking[solved, 0])
    others = ranking[solved, 1 : 1 + MOST_RIVALS]
    best.rivals[:, : others.shape[1]] = gather(orbits.unknowns, others)
    best.steps[:] = steps[solved]
    return best, solved
