"""The scan of an uncertainty region for passes that might lead to an impact.

Time draws the region out into a thread. Orbits are flown along it, ever closer where neighbours part or where they
pass the Earth unlike each other. Random draws stand for the rest of the region.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr

from jorbit.constants import AU_KM, DAY_S
from jorbit.dynamics.target_plane import excess_squared
from jorbit.risk.ensemble import MISSED, TARGETS, WINDOW, Passes, Survey
from jorbit.risk.region import Points, Region
from jorbit.runtime.batching import concatenate

# In au, the targets' capture radii are less than these for speeds at infinity above `SLOW_KM_S`. Below it they
# grow no faster than the inverse of the speed, until at `_SLOWEST_KM_S` the Earth's reaches its sphere of influence.
_RADII = 16_000 / AU_KM, 2_000 / AU_KM
SLOW_KM_S = 5.0
_SLOWEST_KM_S = 0.1
_NEAR_PASS = 0.05  # au: further out, the relative speed says little of that at an impact
# A crossing is seen if a chord across it is short enough to be straight: a third of the window, for the slow passes of
# Apophis. If the chord is longer, at most this share of its gap hits.
_UNSEEN_SHARE = 2 * _RADII[0] / (WINDOW / 3)
_FIRST_POINTS, _MOST_POINTS, _MOST_PARTS = 128, 32_768, 16
# Neighbours that are never further apart than this, in au, have no pass between them that both lack.
_RESOLVED = WINDOW / 2
_SAME_RETURN = 45.0  # days between the passes of neighbours
# How near to a target the thread must come, in au, besides some of its own sigmas and a share of the chord that stands
# for it. The first allows for the two days of motion by which a pass is extrapolated.
_REACH, _WIDTHS, _SAG = 6e-4, 6.0, 0.1
_WORTH_FOLLOWING = 0.1  # of the completeness
_SEEDS_AMONG_HITS = 4  # for each target in each season


class Seeds(NamedTuple):
    """Passes from which to look for an impact."""

    point: Float[np.ndarray, "s k"]
    jd: Float[np.ndarray, " s"]
    target: Int[np.ndarray, " s"]
    promise: Float[np.ndarray, " s"]
    """A rough measure of the probability of what each may lead to."""

    def take(self, rows: np.ndarray) -> "Seeds":
        """Return the chosen rows."""
        return Seeds(*(column[rows] for column in self))


class Line(NamedTuple):
    """The scan along the weak direction."""

    seeds: Seeds
    reach: float
    """The distance from a target, in au, within which a pass is worth following."""
    unseen: float
    """The probability of the likeliest impact that could hide between its points."""
    lost: float
    """The probability of the points that could not be followed."""
    slowest: float
    """The least speed at infinity of a near pass by the Earth, in km/s; infinite if there is none."""


def _offsets(passes: Passes, target: int) -> Float[np.ndarray, "p 3"]:
    """Return the vectors, in au, by which the straight continuation of each pass misses a target."""
    relative = passes.relative(target)[0]
    r, v = relative[:, :3], relative[:, 3:]
    return r - v * (np.vecdot(r, v) / np.vecdot(v, v))[:, None]


def _slowest(passes: Passes) -> float:
    """Return the least speed at infinity of the near passes by the Earth, in km/s."""
    near = np.linalg.norm(_offsets(passes, 0), axis=1) < _NEAR_PASS
    squares = excess_squared(TARGETS[0], passes.relative(0)[0][near])
    return math.sqrt(max(squares.min(initial=np.inf), 0)) * AU_KM / DAY_S


def _focusing(slowest: float) -> float:
    """Return how many times `_RADII` the capture radii can be, at this speed at infinity in km/s."""
    return max(SLOW_KM_S / max(slowest, _SLOWEST_KM_S), 1.0)


def _successors(passes: Passes) -> Int[np.ndarray, " p"]:
    """Return the row of the next member's same pass, or a pass's own row if there is none."""
    key = passes.member * 1e6 + (passes.jd - passes.jd.min(initial=np.inf))
    order = np.argsort(key)
    after = np.searchsorted(key[order], key + 1e6)
    candidates = order[np.array([after - 1, after]).clip(0, len(key) - 1)]
    gaps = abs(key[candidates] - key - 1e6)
    return np.where(
        gaps.min(0) < _SAME_RETURN, np.choose(gaps.argmin(0), candidates), np.arange(len(key))
    )


def _coarseness(passes: Passes, track: Float[np.ndarray, "n legs 3"]) -> Float[np.ndarray, " n-1"]:
    """Return how many times too long each gap between neighbours is."""
    ratio = np.append(
        np.nan_to_num(np.linalg.norm(np.diff(track, axis=0), axis=2)).max(1) / _RESOLVED, 0
    )
    # Between two far passes can lie a near one, which scatters the orbits that follow it widely.
    offsets, following = _offsets(passes, 0), _successors(passes)
    distance = np.linalg.norm(offsets, axis=1)
    chord = np.linalg.norm(offsets[following] - offsets, axis=1)
    np.maximum.at(
        ratio, passes.member, chord / np.minimum(distance, distance[following]).clip(1e-4)
    )
    return ratio[:-1]


def _crossings(passes: Passes, target: int, line: np.ndarray, reach: float) -> Seeds:
    """Return the places at which the thread, drawn as chords between neighbours, comes nearest to a target.

    `line` holds the members' sigmas, as do the points returned.
    """
    offsets, following, rows = (
        _offsets(passes, target),
        _successors(passes),
        np.arange(len(passes.jd)),
    )
    chord = offsets[following] - offsets
    share = (-np.vecdot(offsets, chord) / (np.vecdot(chord, chord) + 1e-300)).clip(0, 1)
    distance = np.linalg.norm(offsets + share[:, None] * chord, axis=1)
    # A minimum lies inside a chord, or at the end of one that falls, or at the start of a return.
    linked, arrives = np.flatnonzero(following != rows), np.ones(len(rows), bool)
    arrives[following[linked]] = share[linked] == 1
    least, length = np.where(share > 0, share < 1, arrives), np.linalg.norm(chord, axis=1)
    sigmas = line[passes.member] + share * (line[passes.member[following]] - line[passes.member])
    jd = passes.jd + share * (passes.jd[following] - passes.jd)
    promise = np.gradient(ndtr(line))[passes.member] * np.minimum(
        2 * _RADII[target] / (length + 1e-300), 1
    )
    seeds = Seeds(sigmas[:, None], jd, np.full(len(rows), target), promise)
    return seeds.take(least & (distance < reach + _SAG * length))


def scan_line(region: Region, completeness: float, progress: Callable[[float], None]) -> Line:
    """Scan the weak direction, until each gap is resolved or can hide no impact as likely as `completeness`."""
    (direction, width), extent = region.shape(), math.sqrt(-2 * math.log(completeness))
    sigmas, new = np.zeros(0), np.linspace(-extent, extent, _FIRST_POINTS)
    surveys: list[Survey] = []
    while len(new) and len(sigmas) + len(new) <= _MOST_POINTS:
        survey = region.flights.survey(
            region.members(np.outer(new, direction)),
            lambda share: progress(1 - (1 - share / 2) / 2 ** len(surveys)),
        )
        surveys.append(
            survey._replace(
                passes=survey.passes._replace(member=survey.passes.member + len(sigmas))
            )
        )
        sigmas, (passes, track, lost) = np.append(sigmas, new), concatenate(surveys)
        order = np.argsort(sigmas)
        line, passes = sigmas[order], passes._replace(member=np.argsort(order)[passes.member])
        coarseness = _coarseness(passes, track[order])
        slowest = _slowest(passes)
        focusing = _focusing(slowest)
        unseen = np.where(coarseness > 1, np.diff(ndtr(line)) * _UNSEEN_SHARE * focusing, 0)
        parts = (
            np.ceil(np.minimum(1.5 * coarseness, unseen / completeness))
            .clip(1, _MOST_PARTS)
            .astype(int)
        )
        gaps = [
            np.linspace(line[k], line[k + 1], parts[k] + 1)[1:-1] for k in np.flatnonzero(parts > 1)
        ]
        new = np.concatenate([np.zeros(0), *gaps])

    reach = _REACH + (focusing - 1) * _RADII[0] + _WIDTHS * width
    seeds = concatenate([_crossings(passes, target, line, reach) for target in range(len(TARGETS))])
    seeds = seeds._replace(point=seeds.point * direction, promise=seeds.promise * focusing)
    seeds = seeds.take(seeds.promise > _WORTH_FOLLOWING * completeness)
    return Line(seeds, reach, unseen.max(), np.gradient(ndtr(line))[lost[order]].sum(), slowest)


def seeds_among_draws(points: Points, passes: Passes, reach: float) -> Seeds:
    """Return each season's nearest pass by each target among random draws, if within reach, and a few impacts."""
    found = []
    for target in range(len(TARGETS)):
        distance, hit = np.linalg.norm(_offsets(passes, target), axis=1), passes.hit == target
        group = 2 * np.floor(passes.jd / _SAME_RETURN) + hit
        order = np.lexsort((distance, group))
        rank = np.argsort(order) - np.searchsorted(group[order], group)
        chosen = np.where(
            hit, rank < _SEEDS_AMONG_HITS, (rank == 0) & (distance < reach) & (passes.hit == MISSED)
        )
        promise = np.minimum(_RADII[target] / (distance + 1e-300), 1) / len(points)
        found.append(
            Seeds(points[passes.member], passes.jd, np.full(len(hit), target), promise).take(chosen)
        )
    return concatenate(found)
