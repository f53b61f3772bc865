"""First orbits: the two-body states that fit a sample of each window best.

Gauss's method is tried first, and settles most arcs. The search over all distances and radial
velocities costs many times more, and is spent only on those that Gauss's leaves in doubt.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jorbit.fitting.astrometry import rivals, trial_orbits
from jorbit.fitting.astrometry.arcs import LONG_WINDOW_DAYS, Arcs
from jorbit.fitting.astrometry.solver import Solver
from jorbit.fitting.astrometry.tiles import shape_for
from jorbit.fitting.astrometry.trial_orbits import BANDS, GRID_SIZE, Sample
from jorbit.fitting.astrometry.verdicts import (
    STRICT_SIGMAS,
    allowed_chi_square,
    relative_root,
    sample_of,
)
from jorbit.runtime.batching import is_on_cpu, map_fixed
from jorbit.runtime.programs import stored

_SCORED_ROWS = 6  # the observations on which trial orbits are scored
_SEARCH_LANES = 8  # each has hundreds of trial orbits
ACCELERATOR_SEARCH_LANES = 256  # enough trial orbits to fill a GPU (docs/gpu.md)
# The search starts from so many of the best nodes of its grid, and of the best roots of Gauss.
_GRID_STARTS = 4
_GAUSS_STARTS = 2
# Every start gets a few steps, fewer if it is one of Gauss's, which lie close to their minima. The
# best go on, unless their chi-square is still so many times the least.
_FIRST_STEPS = 5
_FIRST_GAUSS_STEPS = 3
_KEPT_STARTS = 4
_HOPELESS = 1000.0
# Gauss's orbit needs no search if it is known to this share of its distance and speed. A vaguer one
# can have rivals that the roots miss.
_WELL_KNOWN = 0.1


class _Improved(NamedTuple):
    states: Float[np.ndarray, "n k 6"]
    """The best orbit and its rivals, then NaN."""
    clear: Bool[np.ndarray, " n"]
    """Whether one well-known, bound orbit agrees with the sigmas, and no other does."""


@functools.cache
def _for_many(function: Callable[[Sample], object], *, wide: bool) -> Callable:
    return stored(jax.vmap(function), quick_compile=not wide, serial=True)


def _sample(
    arcs: Arcs, rows: Int[np.ndarray, "n m"], active: np.ndarray, anchor: np.ndarray
) -> Sample:
    """Return some rows of the table of observations, with times counted from the anchors."""
    table = arcs.table
    days = table.times[rows] - table.times[anchor, None]
    return Sample(days, table.observer.position[rows], table.axes[rows, 2], active)  # type: ignore[arg-type]


def _gauss_starts(windows: Arcs, anchor: np.ndarray, wide: bool) -> Float[np.ndarray, "n k 6"]:
    """Return the states that Gauss's method gives for each window's ends and its anchor."""
    segments = windows.segments
    rows = np.stack([windows.rows[segments.starts], anchor, windows.rows[segments.stops - 1]], 1)
    sample = _sample(windows, rows, np.ones(rows.shape, bool), anchor)
    program = _for_many(trial_orbits.gauss_orbits, wide=wide)
    return map_fixed(
        lambda part, _: program(part), sample, shape_for(len(rows), 0, wide=wide).lanes
    )


def _searched_starts(windows: Arcs, anchor: np.ndarray, wide: bool) -> Float[np.ndarray, "n k 6"]:
    """Return the best of the trial orbits for each window."""
    scored = windows.select(windows.thinned(_SCORED_ROWS))
    first = scored.segments.starts
    last = scored.segments.stops - 1
    halfway = (scored.times[first] + scored.times[last]) / 2
    middle = scored.segments.nearest(scored.times, halfway[:, None])[:, 0]
    middle = np.maximum(np.minimum(middle, last - 1), np.minimum(first + 1, last))

    # The first, the middle and the last observation lead, and the others follow.
    others = first[:, None] + np.arange(1, _SCORED_ROWS - 2)
    others += others >= middle[:, None]
    places = np.column_stack([first, middle, last, np.minimum(others, last[:, None])])
    active = np.column_stack([first < last, middle < last, first < last, others < last[:, None]])
    sample = _sample(windows, scored.rows[places], active, anchor)
    program = _for_many(trial_orbits.search, wide=wide)

    def best(part: Sample, _: np.ndarray) -> Float[np.ndarray, "lanes k 6"]:
        return _best_trials(*program(part))

    lanes = ACCELERATOR_SEARCH_LANES if wide and not is_on_cpu() else _SEARCH_LANES
    return map_fixed(best, sample, lanes)


def _best_trials(
    trials: Float[Array, "n t 6"], misses: Float[Array, "n t"]
) -> Float[np.ndarray, "n k 6"]:
    """Return the best node in each of the best bands of distance, and the best roots of Gauss."""
    scores = np.asarray(misses)
    in_band = scores[:, :GRID_SIZE].reshape(len(scores), BANDS, -1).argmin(2)
    nodes = in_band + np.arange(0, GRID_SIZE, GRID_SIZE // BANDS)
    lane = np.arange(len(scores))[:, None]
    nodes = nodes[lane, np.argsort(scores[lane, nodes])[:, :_GRID_STARTS]]
    roots = GRID_SIZE + np.argsort(scores[:, GRID_SIZE:])[:, :_GAUSS_STARTS]
    chosen = np.hstack([nodes, roots])
    return np.where(
        np.isfinite(scores[lane, chosen, None]), np.asarray(trials)[lane, chosen], np.nan
    )


def _improve(
    solver: Solver, samples: Arcs, anchor: np.ndarray, starts: np.ndarray, first_steps: int
) -> _Improved:
    """Fit each arc's sample from its starts, and drop the starts that lead nowhere."""
    orbits, ranking = rivals.candidates(samples, anchor, starts)
    solver.descend(orbits, np.ones(len(orbits), bool), max_steps=first_steps)
    loss = rivals.gather(orbits.loss, ranking, np.inf)
    hopeful = loss <= _HOPELESS * np.maximum(loss.min(1), samples.segments.lengths)[:, None]
    ranking = rivals.distinct(orbits, rivals.keep(ranking, hopeful), apart=1)[:, :_KEPT_STARTS]
    solver.descend(orbits, rivals.members(ranking, len(orbits)) & ~orbits.converged)
    ranking = rivals.contenders(orbits, ranking)

    uncertainty = np.linalg.norm(relative_root(orbits), axis=(1, 2))
    agrees = orbits.loss <= allowed_chi_square(orbits.dof, STRICT_SIGMAS)
    # Over years, two bodies miss even the right orbit of a distant object.
    agrees |= orbits.arcs.span > LONG_WINDOW_DAYS
    sound = agrees & (uncertainty < _WELL_KNOWN) & ~rivals.is_unbound(orbits.unknowns)
    clear = rivals.gather(sound, ranking[:, 0], False) & (ranking[:, 1] < 0)
    states = np.full((len(samples), _KEPT_STARTS, 6), np.nan)
    states[:, : ranking.shape[1]] = rivals.gather(orbits.unknowns, ranking)
    return _Improved(states, clear)


def first_orbits(
    solver: Solver, windows: Arcs, anchor: Int[np.ndarray, " n"]
) -> Float[np.ndarray, "n k 6"]:
    """Return for each window the states at its anchor that fit best, and then NaN."""
    rough = solver.roughly()
    samples = sample_of(windows, anchor)
    starts = _gauss_starts(windows, anchor, solver.wide)
    states, clear = _improve(rough, samples, anchor, starts, _FIRST_GAUSS_STEPS)
    doubtful = np.flatnonzero(~clear)
    if len(doubtful):
        searched = _searched_starts(windows.take(doubtful), anchor[doubtful], solver.wide)
        starts = np.concatenate([searched, states[doubtful, :1]], 1)
        states[doubtful] = _improve(
            rough, samples.take(doubtful), anchor[doubtful], starts, _FIRST_STEPS
        ).states
    return states
