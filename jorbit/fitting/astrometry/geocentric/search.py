"""The search for the orbits that may fit each satellite, with no guess and no integration."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit.fitting.astrometry.geocentric import rough_orbits
from jorbit.fitting.astrometry.geocentric.descent import (
    LANES,
    SIZE,
    ForcePrior,
    Problems,
    Triangles,
    descend,
    mean_motion,
)
from jorbit.fitting.astrometry.geocentric.tracks import Spans, Tracks, seeds
from jorbit.fitting.astrometry.solver import ROUGH_TOLERANCE
from jorbit.runtime.batching import concatenate, map_fixed, take
from jorbit.runtime.segments import Segments

ROWS = 24  # the most observations of a span that a rough fit uses
_STARTS = 24  # how many of a tracklet's ranged orbits are fitted
_KEPT = 32  # orbits of one object, from one span to the next
_STEPS = 25
_ROBUST_SIGMAS = 3.0  # a larger miss counts by its size, and not by its square
# An orbit is dropped if its loss exceeds twice the best one's by this much.
_WORSE = 25.0
# Two orbits are one if they lie within so many sigmas, and this share of their size.
_SAME_SIGMAS = 3.0
_SAME_SHARE = 0.03
# An orbit cannot miscount its turns if its place along them is known to this many radians.
_SURE_PHASE = 0.1
# Other counts of the turns are tried for so many of the best orbits, and so many times over.
_OTHER_TURNS = np.array([-3.0, -2.0, -1.0, 1.0, 2.0, 3.0])
_RECOUNTED = 2
_RECOUNTS = 2
# The search ends where the rough orbits are wrong by this share of their size.
_USELESS = 0.02
_NO_FORCES = ForcePrior(np.zeros(2), np.ones(2))


class Candidates(NamedTuple):
    """k orbits, each for one of the tracks and at the time of its anchor."""

    owner: Int[np.ndarray, " k"]
    state: Float[np.ndarray, "k 6"]
    root: Float[np.ndarray, "k 6 6"]
    loss: Float[np.ndarray, " k"]

    def rank(self) -> Int[np.ndarray, " k"]:
        """Return each orbit's index among those of its track. They must be sorted by owner."""
        return Segments(np.bincount(self.owner)).position


def _sampled(spans: Spans) -> tuple[Int[np.ndarray, "n rows"], Bool[np.ndarray, "n rows"]]:
    """Return places that are spread over each span, and which of them are not repeats."""
    places = np.linspace(spans.first, spans.last, ROWS, axis=1).round().astype(int)
    return places, np.diff(places, prepend=-1) > 0


def _fitted(
    tracks: Tracks, spans: Spans, owner: np.ndarray, states: np.ndarray, steps: int = _STEPS
) -> Candidates:
    """Return the rough orbits to which some states lead."""
    finite = np.isfinite(states).all(1)
    owner = owner[finite]
    states = states[finite]
    if not len(owner):
        return Candidates(owner, states, np.zeros((0, 6, 6)), np.zeros(0))
    places, counted = take(_sampled(spans), owner)
    start, stop, epoch = spans.times(tracks)[:, owner]
    dt = tracks.seconds[owner[:, None], places] - epoch[:, None]
    lines = tracks.lines(owner[:, None], places)

    def linearise(live: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        work = states, dt[live], take(lines, live)
        return map_fixed(lambda part, _: rough_orbits.rough_columns(*part), work, LANES)

    _, distance = linearise(np.arange(len(owner)), states)
    model_error = rough_orbits.rough_error(states, dt) / distance
    weight = counted / np.hypot(tracks.sigma[owner[:, None], places], model_error)

    def evaluate(live: np.ndarray, unknowns: np.ndarray) -> Triangles:
        columns = linearise(live, unknowns[:, :6])[0] * weight[live, :, None, None]
        # These factors give the value and the gradient of the pseudo-Huber loss.
        excess = np.sqrt(1 + (columns[..., 6:] ** 2).sum(2, keepdims=True) / _ROBUST_SIGMAS**2)
        shrinking = np.sqrt(2 / (1 + excess))
        slopes = columns[..., :6] / (excess * shrinking)
        forces = np.zeros((*slopes.shape[:-1], SIZE - 6))
        whole = np.concatenate([slopes, forces, columns[..., 6:] * shrinking], -1)
        return np.linalg.qr(whole.reshape(len(live), -1, SIZE + 1), mode="r")

    problems = Problems(
        unknowns=np.pad(states, [(0, 0), (0, SIZE - 6)]),
        observer=tracks.site_states(owner, spans.anchor[owner]),
        duration=stop - start,
        dof=2 * counted.sum(1) - 6,
    )
    found = descend(evaluate, problems, _NO_FORCES, max_steps=steps, tolerance=ROUGH_TOLERANCE)
    return Candidates(owner, found.unknowns[:, :6], found.root[:, :6, :6], found.loss)


def sizes(states: Float[np.ndarray, "k 6"]) -> Float[np.ndarray, "k 6"]:
    """Return the scale of each component of some states: (r, r, r, v, v, v)."""
    return np.linalg.norm(states.reshape(-1, 2, 3), axis=2).repeat(3, axis=1)


def _survivors(*groups: Candidates) -> Candidates:
    """Return each object's distinct orbits that are not far worse than its best, best first."""
    orbits = concatenate(list(groups))
    orbits = take(orbits, np.flatnonzero(np.isfinite(orbits.loss + orbits.root.sum((1, 2)))))
    orbits = take(orbits, np.lexsort([orbits.loss, orbits.owner]))
    leader = np.arange(len(orbits.owner)) - orbits.rank()
    orbits = take(orbits, np.flatnonzero(orbits.loss < 2 * orbits.loss[leader] + _WORSE))

    pairs = Segments(orbits.rank())
    better = pairs.owner - 1 - pairs.position
    scale = sizes(orbits.state)
    apart = (orbits.state[pairs.owner] - orbits.state[better]) / scale[better]
    whitened = np.linalg.pinv(orbits.root / scale[..., None])[better] @ apart[..., None]
    same = np.linalg.norm(whitened[..., 0], axis=1) < _SAME_SIGMAS
    same &= np.linalg.norm(apart, axis=1) < _SAME_SHARE
    orbits = take(orbits, np.flatnonzero(~pairs.any(same)))
    return take(orbits, np.flatnonzero(orbits.rank() < _KEPT))


def _first_orbits(tracks: Tracks, spans: Spans, attempt: int) -> Candidates:
    """Return the best orbits of each tracklet, and a spread of others if it allows them."""
    start, stop, epoch = spans.times(tracks)
    usable = np.flatnonzero(stop > start)
    starts = np.zeros((len(usable), _STARTS, 6))
    for row, index in enumerate(usable):
        places = np.array([part[index] for part in spans])
        dt = tracks.seconds[index, places] - epoch[index]
        sigma = tracks.sigma[index, places].max()
        states, score = rough_orbits.ranged(dt, tracks.lines(index, places), sigma)
        # Orbits that fit alike come in a shuffled order, so that the chosen ones are well spread.
        tie = np.random.default_rng(attempt).random(len(score))
        starts[row] = np.asarray(states)[np.argsort(np.asarray(score) + tie)[:_STARTS]]
    arguments = tracks, spans, usable.repeat(_STARTS), starts.reshape(-1, 6)
    return _survivors(_fitted(*arguments), _fitted(*arguments, steps=2))


def _phase_sigma(orbits: Candidates, dt: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """Return the uncertainty in radians that each orbit's period gives its phase after `dt`."""
    shifted = orbits.state[:, None] + orbits.root.mT
    motion = mean_motion(orbits.state)
    sigma = np.linalg.norm(mean_motion(shifted) - motion[:, None], axis=1) * abs(dt)
    return np.where(motion > 0, sigma, np.inf)


def _retimed(
    tracks: Tracks, spans: Spans, orbits: Candidates, target: np.ndarray, turns: np.ndarray
) -> Candidates:
    """Return the fits that start from orbits made to meet `target`, with each of `turns` more."""
    dt = tracks.seconds[orbits.owner, target[orbits.owner]] - spans.times(tracks)[2, orbits.owner]
    chosen = np.flatnonzero(mean_motion(orbits.state) * abs(dt) > 1).repeat(len(turns))
    owner = orbits.owner[chosen]
    states = orbits.state[chosen]
    if len(chosen):
        lines = tracks.lines(owner, target[owner])
        work = states, dt[chosen], lines, np.resize(turns, len(chosen))
        states = map_fixed(lambda part, _: rough_orbits.on_time(*part), work, LANES)
    return _fitted(tracks, spans, owner, states)


def _extended(tracks: Tracks, spans: Spans, orbits: Candidates, target: np.ndarray) -> Candidates:
    """Return the orbits of spans that have just grown to hold the observations `target`."""
    dt = tracks.seconds[orbits.owner, target[orbits.owner]] - spans.times(tracks)[2, orbits.owner]
    unsure = take(orbits, np.flatnonzero(~(_phase_sigma(orbits, dt) < _SURE_PHASE)))
    found = _survivors(
        _fitted(tracks, spans, orbits.owner, orbits.state),
        _retimed(tracks, spans, unsure, target, np.zeros(1)),
    )
    for _ in range(_RECOUNTS):
        leading = np.isin(found.owner, unsure.owner) & (found.rank() < _RECOUNTED)
        others = _retimed(tracks, spans, take(found, np.flatnonzero(leading)), target, _OTHER_TURNS)
        found = _survivors(found, others)
    # The errors of a rough orbit depend on the orbit, so all are weighed again where they ended.
    return _survivors(_fitted(tracks, spans, found.owner, found.state))


def _is_over(tracks: Tracks, spans: Spans, orbits: Candidates) -> Bool[np.ndarray, " n"]:
    """Return for each track whether rough orbits have no more to give."""
    best = take(orbits, np.flatnonzero(orbits.rank() == 0))
    start, stop, epoch = spans.times(tracks)[:, best.owner]
    farthest = abs(tracks.seconds[best.owner] - epoch[:, None]).max(1)
    sure = (np.bincount(orbits.owner)[best.owner] == 1) & (
        _phase_sigma(best, farthest) < _SURE_PHASE
    )
    reach = np.maximum(stop - epoch, epoch - start)[:, None]
    useless = rough_orbits.rough_error(best.state, reach)[:, 0] > _USELESS * sizes(best.state)[:, 0]
    over = np.ones(len(spans.anchor), bool)
    over[best.owner] = sure | useless
    return over | spans.is_whole(tracks)


def search(tracks: Tracks, attempt: int) -> tuple[Candidates, Spans]:
    """Return each track's rough orbits, best first, and the spans that they fit.

    The spans grow from tracklets until they are whole, or one orbit is sure of its turns. Each
    attempt has other starts.
    """
    spans = seeds(tracks, attempt)
    orbits = _first_orbits(tracks, spans, attempt)
    going = ~_is_over(tracks, spans, orbits)
    while going.any():
        spans, target = spans.widened(tracks, going)
        growing = going[orbits.owner]
        grown = _extended(tracks, spans, take(orbits, np.flatnonzero(growing)), target)
        orbits = _survivors(take(orbits, np.flatnonzero(~growing)), grown)
        going &= ~_is_over(tracks, spans, orbits)
    return orbits, spans
