"""The course of a batch of fits: which windows are tried, and when an arc has been tried enough."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit.fitting import outliers
from jorbit.fitting.astrometry import verdicts
from jorbit.fitting.astrometry.arcs import (
    LONG_WINDOW_DAYS,
    Arcs,
    Windows,
    first_windows,
    other_windows,
)
from jorbit.fitting.astrometry.estimates import Estimates
from jorbit.fitting.astrometry.first_orbits import first_orbits
from jorbit.fitting.astrometry.growth import add_radar, grow
from jorbit.fitting.astrometry.motion import move
from jorbit.fitting.astrometry.solver import Solver
from jorbit.pickles.earlier import former_names

# A long arc is started again elsewhere only if it misses by this chi-square per residual: it has
# lost its way.
_LOST = 400.0
# Two fits have found the same orbit if their angular momenta, or their misfits, agree to this
# share.
_SAME_ORBIT = 0.01


def _at_anchors(
    solver: Solver, guesses: Float[np.ndarray, "n 7"], dates: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "n 1 6"]:
    """Return the guesses, which are epochs followed by states, as states on these dates."""
    states = np.full((len(dates), 1, 6), np.nan)
    given = np.isfinite(guesses).all(1)
    if given.any():
        unknowns = np.hstack([guesses[given, 1:], np.tile(solver.constants, (int(given.sum()), 1))])
        epochs = guesses[given, 0]
        path = move(
            solver.dynamics, solver.free, unknowns, epochs, dates[given, None], shared=solver.wide
        )
        states[given] = path.states
    return states


def _adopt(
    best: Estimates, tried: Int[np.ndarray, " k"], orbits: Estimates
) -> Bool[np.ndarray, " k"]:
    """Keep the new fits of some arcs where they are better. Return which repeat an orbit."""
    old_misfit = verdicts.misfit(best)[tried]
    new_misfit = verdicts.misfit(orbits)
    old_momentum, new_momentum = (
        np.cross(unknowns[:, :3], unknowns[:, 3:6])
        for unknowns in (best.unknowns[tried], orbits.unknowns)
    )
    turned = np.linalg.norm(new_momentum - old_momentum, axis=1) / np.linalg.norm(
        old_momentum, axis=1
    )
    same = (turned < _SAME_ORBIT) | (abs(new_misfit / old_misfit - 1) < _SAME_ORBIT)
    same &= best.found[tried] & orbits.found
    # A fit that is hardly better does not replace the first, whose anchor is the default epoch.
    better = new_misfit < (1 - _SAME_ORBIT) * old_misfit
    best.put(tried[better], orbits.take(better))
    return same


def _try_windows(
    solver: Solver,
    best: Estimates,
    which: Int[np.ndarray, " k"],
    windows: Windows,
    guesses: Float[np.ndarray, "k 1 6"] | None = None,
) -> Int[np.ndarray, " again"]:
    """Fit some arcs from a window each. Return those that led to an orbit that was found before.

    The first windows of all come with `guesses`, which may be NaN.
    """
    if not len(which):
        return which
    arcs = best.arcs.take(which)
    inside = windows.mask(arcs)
    anchor = arcs.select(inside).middle()
    states = first_orbits(solver, arcs.select(inside), anchor)
    if guesses is not None:
        states = np.concatenate([guesses, states], 1)
    orbits, solved = grow(solver, arcs, anchor, states, inside, bold=guesses is not None)
    return which[solved][_adopt(best, which[solved], orbits)]


def _is_settled(
    best: Estimates, short: Bool[np.ndarray, " n"], *, first: bool
) -> Bool[np.ndarray, " n"]:
    """Return whether no other window need be tried. A `short` arc lies whole in its first one."""
    misfit = verdicts.misfit(best)
    good = verdicts.is_good(best)
    if first:
        # A short arc is cheap and has false minima, so its first answer must agree with the sigmas.
        dof = np.maximum(2 * best.arcs.segments.lengths - 6, 1)
        agrees = misfit * dof <= outliers.chi_square_limit(dof, verdicts.STRICT_SIGMAS)
        good &= agrees | (best.arcs.span > LONG_WINDOW_DAYS)
    return np.where(short, good, (misfit < _LOST) & verdicts.is_complete(best))


def _unfitted(solver: Solver, arcs: Arcs, anchor: Int[np.ndarray, " n"]) -> Estimates:
    return Estimates.start(arcs, anchor, np.full((len(arcs), 6 + len(solver.free)), np.nan), False)


def _fit_optical(solver: Solver, arcs: Arcs, guesses: Float[np.ndarray, "n 7"]) -> Estimates:
    """Return the best orbit for each optical arc."""
    windows = first_windows(arcs)
    anchor = arcs.select(windows.mask(arcs)).middle()
    best = _unfitted(solver, arcs, anchor)
    states = _at_anchors(solver, guesses, best.epoch)

    # A guess spares a long arc the search. A short one can have rivals, which only the search
    # finds.
    short = windows.last - windows.first + 1 == arcs.segments.lengths
    guessed = np.flatnonzero(np.isfinite(states).all((1, 2)) & ~short)
    if len(guessed):
        orbits, solved = grow(solver, arcs.take(guessed), anchor[guessed], states[guessed])
        _adopt(best, guessed[solved], orbits)
    pending = np.flatnonzero(~verdicts.is_good(best))
    _try_windows(
        solver, best, pending, Windows(*(end[pending] for end in windows)), states[pending]
    )

    pending = pending[~_is_settled(best, short, first=True)[pending]]
    if not len(pending):
        return best
    others, usable = other_windows(arcs.take(pending))
    going = np.ones(len(pending), bool)
    for attempt in range(usable.shape[1]):
        going &= usable[:, attempt]
        if not going.any():
            break
        windows = Windows(others.first[going, attempt], others.last[going, attempt])
        # If two windows lead to one orbit, the fault is in the data or the dynamics, not the start.
        confirmed = _try_windows(solver, best, pending[going], windows)
        going &= ~_is_settled(best, short, first=False)[pending] & ~np.isin(pending, confirmed)
    return best


def has_optical_span(arcs: Arcs) -> Bool[np.ndarray, " n"]:
    """Return whether each arc has optical observations at two times, as a first orbit needs."""
    return arcs.select(arcs.optical).span > 0


def _with_radar_rows(solver: Solver, optical: Estimates, arcs: Arcs) -> Estimates:
    """Return fits of optical rows as estimates for whole arcs, whose radar they do not yet use."""
    orbits = _unfitted(solver, arcs, optical.anchor)
    orbits.unknowns[:] = optical.unknowns
    orbits.rivals[:] = optical.rivals
    orbits.steps[:] = optical.steps
    orbits.used[arcs.optical] = optical.used
    return orbits


def fit_arcs(solver: Solver, arcs: Arcs, guesses: Float[np.ndarray, "n 7"]) -> Estimates:
    """Return the best orbit for each arc. `guesses` are epochs followed by states, or NaN."""
    segments = arcs.segments
    radar = segments.any(~arcs.optical)
    seen = has_optical_span(arcs)
    best = _unfitted(solver, arcs, arcs.rows[segments.starts + segments.count(arcs.optical) // 2])

    plain = np.flatnonzero(seen & ~radar)
    if len(plain) == len(arcs):
        return _fit_optical(solver, arcs, guesses)
    if len(plain):
        best.put(plain, _fit_optical(solver, arcs.take(plain), guesses[plain]))

    both = np.flatnonzero(seen & radar)
    if len(both):
        whole = arcs.take(both)
        optical = _fit_optical(solver, whole.select(whole.optical), guesses[both])
        starts = _with_radar_rows(solver, optical, whole).take(optical.found)
        orbits, solved = add_radar(solver, starts)
        best.put(both[optical.found][solved], orbits)

    radar_alone = np.flatnonzero(radar & ~seen)
    if len(radar_alone):
        anchor = arcs.rows[(segments.starts + segments.lengths // 2)[radar_alone]]
        states = _at_anchors(solver, guesses[radar_alone], arcs.table.times[anchor])
        orbits, solved = grow(solver, arcs.take(radar_alone), anchor, states)
        best.put(radar_alone[solved], orbits)
    return best


__getattr__ = former_names(__name__)  # old pickles look for `Outcome` here
