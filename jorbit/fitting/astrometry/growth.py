"""From a first orbit on a window to the fit of a whole arc: widening it, and rejecting outliers."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit.fitting import outliers
from jorbit.fitting.astrometry import rivals
from jorbit.fitting.astrometry.arcs import Arcs
from jorbit.fitting.astrometry.estimates import Estimates
from jorbit.fitting.astrometry.solver import Solver
from jorbit.fitting.astrometry.verdicts import OUTLIER_SCORE

_GROWTH = 3.0  # of the span that is fitted, at each stage
# A stage reaches at least this many times as far as the nearest observation that is still left out.
_PAST_THE_GAP = 1.2
# A `bold` stage reaches at least to where the orbit is uncertain by this many radians of its path.
_SAFE_DRIFT = 1e-3
_ROUNDS_ON_THE_WAY = 2  # of rejection, before each stage
_LAST_ROUNDS = outliers.FREE_ROUNDS + 6  # of rejection, on the whole arc
# With so few observations, any one of them could be blamed, and none is rejected.
_TOO_FEW_TO_REJECT = 5


def _score_limit(orbits: Estimates, among: Bool[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    """Return for each row the score above which it is an outlier.

    That is `OUTLIER_SCORE`, or if larger a multiple of the median score of its arc's rows `among`.
    """
    segments = orbits.arcs.segments
    median = segments.middle_values(orbits.scores, among)[1]
    return segments.repeat(np.fmax(OUTLIER_SCORE, outliers.MEDIAN_MULTIPLE * median))


def _reject(solver: Solver, orbits: Estimates, which: Bool[np.ndarray, " b"], rounds: int) -> None:
    """Leave out the chosen orbits' outliers, and take back rejected observations that now fit."""
    segments = orbits.arcs.segments
    too_few = segments.repeat(segments.count(orbits.active) <= _TOO_FEW_TO_REJECT)
    for done in range(rounds):
        suspect = orbits.active & (~orbits.used | (orbits.scores > OUTLIER_SCORE))
        which = which & orbits.found & segments.any(suspect)
        if not which.any():
            return
        rows = orbits.active & segments.repeat(which)
        worst = segments.repeat(segments.max(orbits.scores, orbits.used))
        limit = _score_limit(orbits, rows)
        wanted = too_few | outliers.is_inlier(orbits.scores, orbits.used, limit, worst, done)
        which = segments.any(rows & (wanted != orbits.used))
        orbits.used[rows] = wanted[rows]
        solver.fit(orbits, which)


def _extend(solver: Solver, orbits: Estimates, new: Bool[np.ndarray, " m"]) -> None:
    """Fit some new observations too, but for those that are far worse than their fellows."""
    which = orbits.arcs.segments.any(new)
    orbits.active |= new
    orbits.reference[which] = np.nan
    solver.assess(orbits, which)
    orbits.used |= new & np.isfinite(orbits.scores) & (orbits.scores <= _score_limit(orbits, new))
    solver.fit(orbits, which)


def _safe_reach(orbits: Estimates) -> Float[np.ndarray, " b"]:
    """Return the days for which each orbit stays so well known that a fit can start from it."""
    if orbits.unknowns.shape[1] > 6:  # a force that is hardly known yet rules the drift
        return np.zeros(len(orbits))
    distance, speed = np.linalg.norm(orbits.unknowns.reshape(-1, 2, 3), axis=2).T
    distance_error, speed_error = np.linalg.norm(orbits.root.reshape(-1, 2, 18), axis=2).T
    # The mean motion errs by three times the speed's relative error.
    drift_rate = 3 * (distance_error / distance + speed_error / speed) * speed / distance
    return _SAFE_DRIFT / drift_rate


def _next_observations(orbits: Estimates, *, bold: bool) -> Bool[np.ndarray, " m"]:
    """Return the observations that each orbit's next stage adds."""
    segments = orbits.arcs.segments
    times = orbits.arcs.times
    first = segments.min(times, orbits.active)
    last = segments.max(times, orbits.active)
    gap = np.maximum(segments.repeat(first) - times, times - segments.repeat(last))
    nearest_gap = segments.min(gap, ~orbits.active)
    reach = np.maximum((_GROWTH - 1) / 2 * (last - first), _PAST_THE_GAP * nearest_gap)
    if bold:
        reach = np.fmax(reach, _safe_reach(orbits))
    return ~orbits.active & (gap <= segments.repeat(reach)) & segments.repeat(orbits.found)


def _fit_windows(solver: Solver, orbits: Estimates, ranking: rivals.Ranking) -> None:
    """Fit every start on its active observations."""
    solver.descend(orbits, np.ones(len(orbits), bool))
    # A rough orbit can hit the Earth before the last observations. Let those join later.
    lost = ~rivals.gather(orbits.found, ranking, False).any(1)
    again = rivals.members(ranking[lost], len(orbits))
    if again.any():
        segments = orbits.arcs.segments
        times = orbits.arcs.times
        span = segments.max(times, orbits.active) - segments.min(times, orbits.active)
        far = abs(times - segments.repeat(orbits.epoch)) > segments.repeat(span / 4)
        orbits.used &= ~(far & segments.repeat(again))
        solver.descend(orbits, again)


def grow(
    solver: Solver,
    arcs: Arcs,
    anchor: Int[np.ndarray, " n"],
    states: Float[np.ndarray, "n k 6"],
    window: Bool[np.ndarray, " m"] | None = None,
    *,
    bold: bool = False,
) -> tuple[Estimates, Bool[np.ndarray, " n"]]:
    """Fit each arc's window from each of its states, then extend the best fit over the whole arc.

    Returns the fits of the arcs for which a start led anywhere, and which those are.

    Args:
        window: the rows to start on; by default all.
        bold: whether a well-known orbit may skip stages.
    """
    constants = np.broadcast_to(solver.constants, (*states.shape[:2], len(solver.free)))
    starts, ranking = rivals.candidates(
        arcs, anchor, np.concatenate([states, constants], -1), window
    )
    _fit_windows(solver, starts, ranking)
    orbits, solved = rivals.winners(starts, ranking)
    solver.assess(orbits, orbits.found)

    growing = orbits.arcs.segments.any(~orbits.active)
    orbits.rivals[growing] = np.nan  # the rest of the arc will choose among them
    while growing.any():
        _reject(solver, orbits, growing, _ROUNDS_ON_THE_WAY)
        _extend(solver, orbits, _next_observations(orbits, bold=bold))
        growing = orbits.found & orbits.arcs.segments.any(~orbits.active)
    _reject(solver, orbits, orbits.found, _LAST_ROUNDS)
    return orbits, solved


def add_radar(solver: Solver, optical: Estimates) -> tuple[Estimates, Bool[np.ndarray, " n"]]:
    """Return, as `grow` does, the fits of whole arcs, from orbits that use only their optical rows.

    The radar may also choose among rivals.
    """
    arcs = optical.arcs
    starts = np.concatenate([optical.unknowns[:, None], optical.rivals], 1)
    orbits, ranking = rivals.candidates(arcs, optical.anchor, starts, optical.used)
    orbits.steps[ranking[:, 0]] = optical.steps
    orbits.active[:] = orbits.arcs.optical
    solver.descend(orbits, np.ones(len(orbits), bool))
    _extend(solver, orbits, ~orbits.active & orbits.arcs.segments.repeat(orbits.found))
    _reject(solver, orbits, orbits.found, _LAST_ROUNDS)
    orbits.loss += OUTLIER_SCORE * orbits.arcs.segments.count(~orbits.used)
    return rivals.winners(orbits, ranking)
