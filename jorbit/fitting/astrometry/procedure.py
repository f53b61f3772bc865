"""The steps of one object's fit: a first orbit, a growing arc, outliers, and the verdicts."""

from typing import Any, NamedTuple

import numpy as np

from jorbit.constants import GM_SUN
from jorbit.fitting import outliers
from jorbit.fitting.astrometry.arc import Arc, nearest, thin, windows
from jorbit.fitting.astrometry.model import Estimate, Start
from jorbit.fitting.astrometry.ranging import BANDS, GRID_SIZE, Sample
from jorbit.fitting.result import DETERMINED_FRACTION, POOR_FIT_SIGMAS
from jorbit.runtime.scheduler import Request, Steps

SCORED, SAMPLED = 6, 16  # observations on which trial orbits are scored, and first fitted
_FIRST_STEPS, _KEPT_STARTS = 5, 4  # every start gets a few steps, and the best of them go on
_HOPELESS = 1000.0  # unless their chi-square is still this many times the best
MAX_STEPS = 40  # of any one minimisation
_GROWTH = 3.0  # of the arc's span, at each stage
_OUTLIER_SCORE = 14.0  # a chi-square that one good observation in a thousand exceeds
_ROUNDS = outliers.FREE_ROUNDS + 6
# A second solution is a rival unless it is worse by this chi-square, which is also the 99.9% ellipsoid's edge.
_RIVAL = 22.5
# The ellipsoid is trusted if, three sigmas out, the fit departs from linear by less than this chi-square.
# That puts about one truth in 200 outside it in the worst case that passes.
_CURVATURE = 16.0
# Real sigmas omit star catalogue and clock errors, so a fit is not called poor within twice them.
_LENIENCY = 4.0
# A long arc is started again elsewhere only if it misses by this chi-square per residual: it has lost its way.
_LOST = 400.0


class Refine(NamedTuple):
    """The kind of a request for least squares. A rough one uses two bodies and the default optimiser."""

    rough: bool
    size: int
    max_steps: int


class Outcome(NamedTuple):
    """An orbit, with the observations that it was fitted to."""

    orbit: Estimate
    anchor: int
    used: np.ndarray
    chi_square: float
    """Of the used observations, without the inflation for crowded nights."""
    dof: int
    rivals: list[np.ndarray]
    """Other states that fit as well."""
    linear: bool = False

    @property
    def misfit(self) -> float:
        """The chi-square per degree of freedom, with each rejected observation counted as on the limit."""
        return (self.chi_square + _OUTLIER_SCORE * np.sum(~self.used)) / max(2 * len(self.used) - 6, 1)

    @property
    def good(self) -> bool:
        limit = max(outliers.chi_square_limit(self.dof, POOR_FIT_SIGMAS), _LENIENCY * self.dof)
        return bool(self.chi_square <= limit and self.used.mean() >= 0.75)

    @property
    def inflation(self) -> float:
        """The factor on the covariance, for residuals that are larger than their sigmas."""
        return max(1, self.chi_square / max(self.dof, 1))

    @property
    def spread(self) -> np.ndarray:
        return self.orbit.spread * np.sqrt(self.inflation)


def refine(
    arc: Arc,
    unknowns: np.ndarray,
    anchor: int,
    rows: np.ndarray,
    *,
    rough: bool,
    max_steps: int = MAX_STEPS,
    used: np.ndarray | bool = True,
    active: np.ndarray | bool = True,
    errors: np.ndarray | float = 0.0,
    pin: float = 0.0,
) -> Steps[Estimate]:
    """Improve each row of `unknowns`, a state at the time of row `anchor`, on the given rows of the arc."""
    count, size = len(rows), SAMPLED if rough else 2 * SAMPLED
    while size < count:  # few sizes, since each is compiled anew
        size *= 4 if size < 8192 else 2
    lanes = len(unknowns)
    row, masks, values = np.empty((lanes, size), int), np.zeros((2, lanes, size), bool), np.zeros((lanes, size, 2))
    row[:, :count], row[:, count:] = arc.row[rows], arc.row[anchor]
    masks[0, :, :count], masks[1, :, :count], values[:, :count] = active, used, errors
    start = Start(
        unknowns, np.full(lanes, rows.searchsorted(anchor)), row, values, masks[0], masks[1], np.full(lanes, pin)
    )
    orbits = yield Request(Refine(rough, size, max_steps), start)
    return orbits._replace(
        residuals=orbits.residuals[:, :count], leverage=None if rough else orbits.leverage[:, :count]
    )


def sample_of(arc: Arc, rows: np.ndarray, anchor: int) -> np.ndarray:
    """Return the few rows on which rough fits are made."""
    return np.array(sorted({*thin(arc, rows, SAMPLED - 1).tolist(), anchor})) if len(rows) > SAMPLED else rows


def trial_orbits(arc: Arc, rows: np.ndarray, anchor: int) -> Steps[tuple[np.ndarray, np.ndarray]]:
    """Return the trial states at the anchor and their scores, as `ranging.trial_orbits` does."""
    rows = thin(arc, rows, SCORED)
    times, last, index = arc.times[rows], len(rows) - 1, np.arange(SCORED)
    middle = min(max(nearest(times, (times[0] + times[-1]) / 2), 1), max(last - 1, 1))
    fields = arc.row[rows[np.minimum(index, last)]], index <= last, [0, middle, last], arc.times[anchor]
    states, scores = yield Request(None, Sample(*(np.array([field]) for field in fields)))
    return states[0], scores[0]


def _pick(orbits: Estimate, index: Any) -> Estimate:
    return Estimate(*(field if field is None else field[index] for field in orbits))


def unbound(states: np.ndarray) -> np.ndarray:
    """Return whether each orbit is clearly unbound, as very few are."""
    return np.vecdot(states[:, 3:6], states[:, 3:6]) * np.vecdot(states[:, :3], states[:, :3]) ** 0.5 > 2.1 * GM_SUN


def _distinct(orbits: Estimate, apart: float) -> list[int]:
    """Return the orbits in order of merit, without any that lies within a chi-square `apart` of a better one."""
    if len(orbits.chi_square) == 1:
        return [0] if np.isfinite(orbits.chi_square[0]) else []
    merit = orbits.chi_square + 0.5 * unbound(orbits.unknowns)
    order = np.argsort(merit)[: np.isfinite(merit).sum()]
    points, spreads = orbits.unknowns[order], orbits.spread[order]
    differences = (points[None] - points[:, None]).mT
    gaps = np.sum(np.linalg.solve(spreads + 1e-100 * np.eye(points.shape[1]), differences) ** 2, 1)
    kept: list[int] = []
    for rank in range(len(order)):
        if all(gaps[better, rank] > apart for better in kept):
            kept.append(rank)
    return list(order[kept])


def _contenders(orbits: Estimate, dof: int) -> list[int]:
    """Return the best orbit, and the others outside its ellipsoid that fit nearly as well."""
    kept = _distinct(orbits, _RIVAL)
    if len(kept) < 2:
        return kept
    penalised = orbits.chi_square + 9 * unbound(orbits.unknowns)
    best = orbits.chi_square[kept[0]]
    return kept[:1] + [i for i in kept[1:] if penalised[i] < best + 0.6 * _RIVAL * max(1, best / max(dof, 1))]


def _first_orbits(arc: Arc, rows: np.ndarray, anchor: int) -> Steps[np.ndarray]:
    """Return the two-body states at the anchor that fit a sample of the rows best."""
    states, scores = yield from trial_orbits(arc, rows, anchor)
    grid, roots = np.arange(GRID_SIZE).reshape(BANDS, -1), np.arange(GRID_SIZE, len(scores))
    nodes = grid[np.arange(BANDS), scores[grid].argmin(1)]
    chosen = np.concatenate([found[np.argsort(scores[found])[:count]] for found, count in ((nodes, 4), (roots, 2))])
    starts = states[chosen[np.isfinite(scores[chosen])]]
    sample = sample_of(arc, rows, anchor)
    if not len(starts):
        return starts
    orbits = yield from refine(arc, starts, anchor, sample, rough=True, max_steps=_FIRST_STEPS)
    orbits = _pick(orbits, _distinct(orbits, 1)[:_KEPT_STARTS])
    orbits = _pick(orbits, orbits.chi_square <= _HOPELESS * max(orbits.chi_square.min(initial=np.inf), len(sample)))
    if not orbits.converged.all():
        orbits = yield from refine(arc, orbits.unknowns, anchor, sample, rough=True)
    return orbits.unknowns[_contenders(orbits, 2 * len(sample) - 6)]


def _scores(arc: Arc, orbit: Estimate, used: np.ndarray) -> np.ndarray:
    return np.fmin(outliers.surprise(orbit.residuals, orbit.leverage, used), np.inf) * arc.crowding


def _grow(arc: Arc, unknowns: np.ndarray, anchor: int, window: np.ndarray) -> Steps[Outcome | None]:
    """Fit the window from each start, then extend the best fit over the whole arc."""
    times, rows = arc.times, np.arange(len(arc.times))
    active = used = (rows >= window[0]) & (rows <= window[-1])

    def fit(unknowns: np.ndarray, max_steps: int = MAX_STEPS) -> Steps[Estimate]:
        return refine(arc, unknowns, anchor, rows, rough=False, max_steps=max_steps, active=active, used=used)

    orbits = yield from fit(unknowns)
    if not np.isfinite(orbits.chi_square).any():
        # A rough orbit can hit the Earth before the last observations. Let those join later.
        used = active & (abs(times - times[anchor]) <= np.ptp(times[window]) / 4)
        orbits = yield from fit(unknowns)
    contenders = _contenders(orbits, 2 * int(used.sum()) - 6)
    if not contenders:
        return None
    orbit, steps = _pick(orbits, contenders[0]), orbits.steps.sum()
    rivals = list(orbits.unknowns[contenders[1:]]) if active.all() else []

    rounds = 0
    while rounds < _ROUNDS:
        # With few observations to spare, any one of them could be blamed.
        wanted = (
            active
            if active.sum() <= 5
            else outliers.inliers(_scores(arc, orbit, used), active, used, _OUTLIER_SCORE, rounds)
        )
        if active.all() and (wanted == used).all():
            break
        if not active.all() and (rounds >= 2 or (wanted == used).all()):
            first, last = times[active][[0, -1]]
            gap = np.maximum(first - times, times - last)
            reach = max((_GROWTH - 1) / 2 * (last - first), 1.2 * gap[~active].min())
            new, active, rounds = ~active & (gap <= reach), gap <= reach, -1
            score = _scores(arc, _pick((yield from fit(orbit.unknowns[None], 1)), 0), used)
            wanted = used | (new & np.isfinite(score) & (score <= outliers.score_limit(score, new, _OUTLIER_SCORE)))
        used, rounds = wanted, rounds + 1
        orbit = _pick((yield from fit(orbit.unknowns[None])), 0)
        steps += orbit.steps
        if not np.isfinite(orbit.chi_square):
            return None
    chi_square = np.sum(orbit.residuals[used] ** 2 * arc.crowding[used, None])
    return Outcome(
        orbit._replace(steps=steps), anchor, used, chi_square, 2 * int(used.sum()) - len(orbit.unknowns), rivals
    )


def _is_linear(arc: Arc, outcome: Outcome) -> Steps[bool]:
    """Return whether the covariance describes the orbits that fit: it is small, and not bent."""
    state, observer = outcome.orbit.unknowns[:6], arc.observer.position[outcome.anchor]
    # Against its own speed, an absurdly fast orbit that only the speed limit holds would look well known.
    speed = np.sqrt(2 * GM_SUN / np.linalg.norm(state[:3]))
    scale = np.repeat([np.linalg.norm(state[:3] - observer), speed], 3)
    axes, sizes, _ = np.linalg.svd(outcome.spread[:6] / scale[:, None])
    if sizes[0] > DETERMINED_FRACTION:
        return False
    if (3 * sizes[0]) ** 2 < sizes[-1] / 3:  # no second-order term can reach even the thinnest axis
        return True
    # Two bodies bend the valley as the planets do, and what they get wrong cancels in a second difference.
    long, second = 3 * sizes[:2, None] * axes.T[:2] * scale
    shifts = np.array([long, (long + second) / np.sqrt(2), (long - second) / np.sqrt(2)])
    sample = sample_of(
        arc, np.flatnonzero(outcome.used | (np.arange(len(outcome.used)) == outcome.anchor)), outcome.anchor
    )
    probes = yield from refine(
        arc,
        state + np.concatenate([np.zeros((1, 6)), shifts, -shifts]),
        outcome.anchor,
        sample,
        rough=True,
        max_steps=1,
    )
    bend = (probes.residuals[1:4] + probes.residuals[4:]) / 2 - probes.residuals[0]
    return bool(np.sum(bend**2, (1, 2)).max() * outcome.used.sum() / len(sample) < _CURVATURE * outcome.inflation)


def _is_settled(best: Outcome, attempt: int, *, short: bool) -> bool:
    """Return whether no other window need be tried. A `short` arc lies whole in its first one."""
    if not short:
        return best.misfit < _LOST and best.used.mean() > 0.75
    # A short arc is cheap and has false minima, so its first answer must agree with the sigmas, not just be good.
    dof = max(2 * len(best.used) - 6, 1)
    return best.good and (attempt > 0 or best.misfit * dof <= outliers.chi_square_limit(dof, 3.5))


def fit_arc(arc: Arc, constants: int) -> Steps[Outcome | None]:
    """Return the best orbit for an arc, fitting `constants` more unknowns than the state; None if there is none."""
    best = None
    if not np.ptp(arc.times):
        return None
    for attempt, window in enumerate(windows(arc)):
        if attempt == 0:
            short = len(window) == len(arc.times)
        times = arc.times[window]
        anchor = window[nearest(times, (times[0] + times[-1]) / 2)]
        states = yield from _first_orbits(arc, window, anchor)
        unknowns = np.hstack([states, np.zeros((len(states), constants))])
        outcome = (yield from _grow(arc, unknowns, anchor, window)) if len(states) else None
        if outcome and (not best or outcome.misfit < best.misfit):
            best = outcome
        if best and _is_settled(best, attempt, short=short):
            break
    return best and best._replace(linear=(yield from _is_linear(arc, best)))
