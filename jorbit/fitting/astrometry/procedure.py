"""The steps of one object's fit: a first orbit, a growing arc, outliers, and the verdicts."""

from typing import NamedTuple

import numpy as np

from jorbit.constants import GM_SUN
from jorbit.fitting import outliers
from jorbit.fitting.astrometry.arc import LONG_WINDOW, Arc, nearest, take, thin, windows
from jorbit.fitting.astrometry.model import Estimate, Start
from jorbit.fitting.astrometry.ranging import BANDS, GRID_SIZE, Sample
from jorbit.fitting.result import DETERMINED_FRACTION, POOR_FIT_SIGMAS
from jorbit.runtime.lanes import concatenate
from jorbit.runtime.scheduler import Request, Steps

SCORED, SAMPLED = 6, 16  # observations on which trial orbits are scored, and first fitted
_FIRST_STEPS, _KEPT_STARTS = 5, 4  # every start gets a few steps, and the best of them go on
_HOPELESS = 1000.0  # unless their chi-square is still this many times the best
MAX_STEPS = 40  # of any one minimisation
_GROWTH = 3.0  # of the arc's span, at each stage
_SAFE_DRIFT = 1e-3  # or it grows at once to where the orbit is uncertain by this many radians along its path
_OUTLIER_SCORE = 14.0  # a chi-square that one good observation in a thousand exceeds
_ROUNDS = outliers.FREE_ROUNDS + 6
# A second solution is a rival unless it is worse by this chi-square, which is also the 99.9% ellipsoid's edge.
_RIVAL = 22.5
_ONE_NIGHT = 0.25  # days
# The ellipsoid is trusted if, three sigmas out, the fit departs from linear by less than this chi-square.
# That puts about one truth in 200 outside it in the worst case that passes.
_CURVATURE = 16.0
# It is probed at its centre, then either way along three directions in the plane of its two longest axes.
_PROBES = np.kron([[0], [1], [-1]], [[1, 0], [0.5**0.5, 0.5**0.5], [0.5**0.5, -(0.5**0.5)]])[2:]
# Real sigmas omit star catalogue and clock errors, so a fit is not called poor within twice them.
_LENIENCY = 4.0
# A long arc is started again elsewhere only if it misses by this chi-square per residual: it has lost its way.
_LOST = 400.0
# A good fit uses this share of the observations. An echo is seldom wrong, so it uses all but one, or nearly all.
_LEAST_USED, _LEAST_ECHOES = 0.75, 0.9
_LONGEST_PADDED = 256  # a longer arc is solved alone


class Refine(NamedTuple):
    """The kind of a request for least squares. A rough one uses two bodies and the default optimiser."""

    rough: bool
    size: int
    max_steps: int
    noisy: bool
    linearised: bool


class Outcome(NamedTuple):
    """An orbit, with the observations that it was fitted to."""

    orbit: Estimate
    anchor: int
    used: np.ndarray
    chi_square: float
    """Of the used observations, without what was believed beforehand."""
    scatter: float
    """The same if they shared no errors. It is the larger where shared errors hide a wrong path."""
    dof: int
    complete: bool
    """Whether few enough observations were rejected."""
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
        return bool(max(self.chi_square, self.scatter) <= limit and self.complete)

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
    noise: np.ndarray | None = None,
    pin: float = 0.0,
    linear: np.ndarray | None = None,
) -> Steps[Estimate]:
    """Improve each row of `unknowns`, a state at the time of row `anchor`, on the given rows of the arc.

    One step only evaluates them. The other arguments are those of `Start`.
    """
    lanes, count = len(unknowns), len(rows)
    # Arcs are solved together if they are padded to one length.
    size = max(SAMPLED if rough else 2 * SAMPLED, 1 << (count - 1).bit_length()) if count <= _LONGEST_PADDED else count
    row, mask, padded = (
        np.empty((lanes, size), int),
        np.zeros((lanes, size), bool),
        np.minimum(np.arange(size), count - 1),
    )
    row[:], mask[:, :count] = arc.row[rows[padded]], used
    start = Start(
        unknowns,
        arc.row[anchor].repeat(lanes),
        row,
        mask,
        np.full(lanes, pin),
        None if noise is None else noise[:, padded],
        None if linear is None else linear[..., padded],
    )
    orbits = yield Request(Refine(rough, size, max_steps, noise is not None, linear is not None), start)
    if rough:
        return orbits._replace(residuals=orbits.residuals[:, :count])
    return orbits._replace(
        residuals=orbits.residuals[:, :count], linear=orbits.linear[..., :count], scores=orbits.scores[:, :count]
    )


def sample_of(arc: Arc, rows: np.ndarray, anchor: int) -> np.ndarray:
    """Return the few rows on which rough fits are made."""
    if len(rows) <= SAMPLED:
        return rows[arc.echo[rows] < 0]
    return np.array(sorted({*thin(arc, rows, SAMPLED - 1).tolist(), anchor}))


def trial_orbits(arc: Arc, rows: np.ndarray, anchor: int) -> Steps[tuple[np.ndarray, np.ndarray]]:
    """Return the trial states at the anchor and their scores, as `ranging.trial_orbits` does."""
    rows = thin(arc, rows, SCORED)
    times, last, index = arc.times[rows], len(rows) - 1, np.arange(SCORED)
    middle = min(max(nearest(times, (times[0] + times[-1]) / 2), 1), max(last - 1, 1))
    fields = arc.row[rows[np.minimum(index, last)]], index <= last, [0, middle, last], arc.times[anchor]
    states, scores = yield Request(None, Sample(*(np.array([field]) for field in fields)))
    return states[0], scores[0]


def _pick(orbits: Estimate, index: int | list[int] | np.ndarray) -> Estimate:
    return Estimate._make(field if field is None else field[index] for field in orbits)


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
    steps = np.linalg.solve(spreads + 1e-100 * np.eye(points.shape[1]), (points[None] - points[:, None]).mT)
    gaps = np.vecdot(steps.mT, steps.mT).tolist()
    kept: list[int] = []
    for rank in range(len(order)):
        if all(gaps[better][rank] > apart for better in kept):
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
    # Even those that have converged go on, so that all objects ask for the integrator together and fill its blocks.
    if len(orbits.unknowns):
        orbits = yield from refine(arc, orbits.unknowns, anchor, sample, rough=True)
    return orbits.unknowns[_contenders(orbits, 2 * len(sample) - 6)]


def _conclude(arc: Arc, orbit: Estimate, anchor: int, used: np.ndarray, rivals: list[np.ndarray]) -> Outcome:
    assert orbit.linear is not None
    misses, optical = np.vecdot(arc.weight[used], orbit.linear[-1].T[used, None]), arc.optical
    (seen, kept), (echoes, heard) = ((len(part), part.sum()) for part in (used[optical], used[~optical]))
    complete = kept >= _LEAST_USED * seen and heard >= max(
        _LEAST_USED * echoes, min(_LEAST_ECHOES * echoes, echoes - 1)
    )
    dof = int(2 * kept + heard) - len(orbit.unknowns)
    return Outcome(orbit, anchor, used, np.sum(orbit.residuals**2), np.sum(misses**2), dof, bool(complete), rivals)


def _refit(arc: Arc, orbit: Estimate, anchor: int, rows: np.ndarray, used: np.ndarray) -> Steps[Estimate]:
    """Fit another choice among the same rows. A small change needs no new integration."""
    assert orbit.linear is not None
    new = yield from refine(arc, orbit.unknowns[None], anchor, rows, rough=False, used=used, linear=orbit.linear[None])
    return _pick(new, 0)._replace(steps=orbit.steps + new.steps[0])


def _reject(
    arc: Arc, orbit: Estimate, anchor: int, rows: np.ndarray, used: np.ndarray, rounds: int
) -> Steps[tuple[Estimate, np.ndarray]]:
    """Leave out the outliers among the rows, and take back those that are none."""
    every = np.ones(len(rows), bool)
    for done in range(rounds):
        assert orbit.scores is not None
        if not np.isfinite(orbit.chi_square) or (used.all() and orbit.scores.max() <= _OUTLIER_SCORE):
            break
        # With few observations to spare, any one of them could be blamed.
        wanted = every if len(rows) <= 5 else outliers.inliers(orbit.scores, every, used, _OUTLIER_SCORE, done)
        if (wanted == used).all():
            break
        orbit, used = (yield from _refit(arc, orbit, anchor, rows, wanted)), wanted
    return orbit, used


def _extend(
    arc: Arc, orbit: Estimate, anchor: int, rows: np.ndarray, used: np.ndarray, wider: np.ndarray
) -> Steps[tuple[Estimate, np.ndarray]]:
    """Fit the `wider` rows, but for the new ones that are far worse than their fellows."""
    new, before = np.ones(len(wider), bool), np.zeros(len(wider), bool)
    new[rows - wider[0]], before[rows - wider[0]] = False, used
    seen = yield from refine(arc, orbit.unknowns[None], anchor, wider, rough=False, max_steps=1, used=before)
    assert seen.scores is not None
    score = seen.scores[0]
    used = before | (new & np.isfinite(score) & (score <= outliers.score_limit(score, new, _OUTLIER_SCORE)))
    return (yield from _refit(arc, _pick(seen, 0)._replace(steps=orbit.steps), anchor, wider, used)), used


def _safe_reach(orbit: Estimate) -> float:
    """Return the days for which an orbit stays so well known that a fit can start from it."""
    if len(orbit.unknowns) > 6:  # a push that is hardly known yet rules the drift
        return 0.0
    (r, v), (dr, dv) = (np.linalg.norm(x.reshape(2, -1), axis=1) for x in (orbit.unknowns, orbit.spread))
    # The mean motion errs by three times the speed's relative error.
    return _SAFE_DRIFT / (3 * (dr / r + dv / v) * v / r)


def _grow(
    arc: Arc, unknowns: np.ndarray, anchor: int, rows: np.ndarray, *, bold: bool = False
) -> Steps[Outcome | None]:
    """Fit a run of rows from each start, then extend the best fit over the whole arc."""
    times, used = arc.times, np.ones(len(rows), bool)
    orbits = yield from refine(arc, unknowns, anchor, rows, rough=False)
    if not np.isfinite(orbits.chi_square).any():
        # A rough orbit can hit the Earth before the last observations. Let those join later.
        used = abs(times[rows] - times[anchor]) <= np.ptp(times[rows]) / 4
        orbits = yield from refine(arc, unknowns, anchor, rows, rough=False, used=used)
    contenders = _contenders(orbits, 2 * int(used.sum()) - 6)
    if not contenders:
        return None
    orbit = _pick(orbits, contenders[0])._replace(steps=orbits.steps.sum())
    rivals = list(orbits.unknowns[contenders[1:]]) if len(rows) == len(times) else []

    while len(rows) < len(times) and np.isfinite(orbit.chi_square):
        orbit, used = yield from _reject(arc, orbit, anchor, rows, used, 2)
        first, last = times[rows[[0, -1]]]
        gap = np.maximum(first - times, times - last)
        reach = max((_GROWTH - 1) / 2 * (last - first), 1.2 * np.delete(gap, rows).min(), bold * _safe_reach(orbit))
        wider = np.flatnonzero(gap <= reach)
        (orbit, used), rows = (yield from _extend(arc, orbit, anchor, rows, used, wider)), wider
    orbit, used = yield from _reject(arc, orbit, anchor, rows, used, _ROUNDS)
    return _conclude(arc, orbit, anchor, used, rivals) if np.isfinite(orbit.chi_square) else None


def _add_radar(arc: Arc, outcome: Outcome) -> Steps[Outcome | None]:
    """Return the fit of the whole arc, from that of its optical rows. The radar may also choose among rivals."""
    rows, anchor, found = np.arange(len(arc.times)), outcome.anchor, []
    for unknowns in outcome.orbit.unknowns, *outcome.rivals:
        start = outcome.orbit._replace(unknowns=unknowns)
        orbit, used = yield from _extend(arc, start, anchor, rows[arc.optical], outcome.used, rows)
        orbit, used = yield from _reject(arc, orbit, anchor, rows, used, _ROUNDS)
        found += [_conclude(arc, orbit, anchor, used, [])] if np.isfinite(orbit.chi_square) else []
    if not found:
        return None
    orbits = concatenate([take(one.orbit, None) for one in found])
    penalty = [_OUTLIER_SCORE * np.sum(~one.used) for one in found]
    best, *rivals = _contenders(orbits._replace(chi_square=orbits.chi_square + penalty), found[0].dof)
    return found[best]._replace(rivals=list(orbits.unknowns[rivals]))


def _is_linear(arc: Arc, outcome: Outcome) -> Steps[bool]:
    """Return whether the covariance describes the orbits that fit: it is small, and not bent."""
    state, observer = outcome.orbit.unknowns[:6], arc.observer.position[outcome.anchor]
    # Against its own speed, an absurdly fast orbit that only the speed limit holds would look well known.
    speed = np.sqrt(2 * GM_SUN / np.linalg.norm(state[:3]))
    scale = np.repeat([np.linalg.norm(state[:3] - observer), speed], 3)
    _, sizes, turns = np.linalg.svd(outcome.spread[:6] / scale[:, None])
    # Within a night the distance rests on a slight curve of the track, which a site's own errors can mimic.
    if sizes[0] > DETERMINED_FRACTION / (1 if np.ptp(arc.times) > _ONE_NIGHT else 4):
        return False
    if (3 * sizes[0]) ** 2 < sizes[-1] / 3:  # no second-order term can reach even the thinnest axis
        return True
    moves = _PROBES @ (3 * turns[:2]) @ outcome.spread.T
    rows = np.flatnonzero(outcome.used | (np.arange(len(outcome.used)) == outcome.anchor))
    # Two bodies bend the valley as the planets do, and what they get wrong cancels in a second difference.
    rough = bool(arc.echo[-1] < 0)
    sample, unknowns = sample_of(arc, rows, outcome.anchor) if rough else rows, outcome.orbit.unknowns + moves
    probes = yield from refine(
        arc, unknowns[:, :6] if rough else unknowns, outcome.anchor, sample, rough=rough, max_steps=1
    )
    bend = (probes.residuals[1:4] + probes.residuals[4:]) / 2 - probes.residuals[0]
    return bool(np.sum(bend**2, (1, 2)).max() * outcome.used.sum() / len(sample) < _CURVATURE * outcome.inflation)


def _is_settled(best: Outcome, *, short: bool, strict: bool) -> bool:
    """Return whether no other window need be tried. A `short` arc lies whole in its first one."""
    if not short:
        return best.misfit < _LOST and best.complete
    # A short arc is cheap and has false minima, so its first answer must agree with the sigmas, not just be good.
    dof = max(2 * len(best.used) - 6, 1)
    return best.good and (not strict or best.misfit * dof <= outliers.chi_square_limit(dof, 3.5))


def _middle(arc: Arc, window: np.ndarray) -> int:
    times = arc.times[window]
    return int(window[nearest(times, (times[0] + times[-1]) / 2)])


def first_anchor(arc: Arc) -> int:
    """Return the row at whose time `fit_arc` takes a guess."""
    seen = arc.take(arc.optical)
    return _middle(seen, next(windows(seen))) if len(seen.times) else len(arc.times) // 2


def _fit_optical(arc: Arc, constants: np.ndarray, guess: np.ndarray) -> Steps[Outcome | None]:
    best, short = None, False
    for attempt, window in enumerate(windows(arc)):
        anchor, short = _middle(arc, window), short or (attempt == 0 and len(window) == len(arc.times))
        # A short arc can have rival orbits, which only the search finds.
        if attempt == 0 and len(guess) and not short:
            best = yield from _grow(arc, np.append(guess, constants)[None], anchor, np.arange(len(arc.times)))
            if best and best.good:
                break
        states = yield from _first_orbits(arc, window, anchor)
        states = np.concatenate([guess, states]) if attempt == 0 else states
        unknowns = np.hstack([states, constants[None].repeat(len(states), 0)])
        outcome = (yield from _grow(arc, unknowns, anchor, window, bold=attempt == 0)) if len(states) else None
        # The same orbit found again keeps its first anchor, which is the default epoch.
        if outcome and (not best or outcome.misfit < 0.99 * best.misfit):
            best = outcome
        if best and _is_settled(best, short=short, strict=attempt == 0 and arc.times[-1] - arc.times[0] <= LONG_WINDOW):
            break
    return best


def fit_arc(arc: Arc, constants: np.ndarray, guess: np.ndarray) -> Steps[Outcome | None]:
    """Return the best orbit for an arc, or None if there is none.

    `constants` are the first values of the unknowns that follow the state. `guess` holds one state, or none.
    """
    radar = arc.echo[-1] >= 0
    seen, best = arc.take(arc.optical) if radar else arc, None
    if len(seen.times) and seen.times[-1] > seen.times[0]:
        best = yield from _fit_optical(seen, constants, guess)
        best = (yield from _add_radar(arc, best)) if best and radar else best
    elif radar and len(guess):
        best = yield from _grow(arc, np.append(guess, constants)[None], first_anchor(arc), np.arange(len(arc.times)))
    return best and best._replace(linear=(yield from _is_linear(arc, best)))


def fit_again(arc: Arc, outcome: Outcome) -> Steps[Outcome]:
    """Return the fit of the same observations, whose errors have changed a little."""
    orbit = yield from _refit(arc, outcome.orbit, outcome.anchor, np.arange(len(arc.times)), outcome.used)
    again = _conclude(arc, orbit, outcome.anchor, outcome.used, outcome.rivals)._replace(linear=outcome.linear)
    return again if np.isfinite(orbit.chi_square) else outcome
