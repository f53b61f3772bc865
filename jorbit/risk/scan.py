"""The scan of an uncertainty region for passes that might lead to an impact.

Time draws the region out along one direction, the line of variations (Milani, Chesley, Sansaturio,
Tommei and Valsecchi 2005, Icarus 173, 362). Orbits are integrated along that line, ever closer
where neighbours part or pass the Earth unlike each other. Random draws stand for the rest of the
region.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr

from jorbit.constants import AU_KM, DAY_S
from jorbit.dynamics.target_plane import excess_squared
from jorbit.risk.ensemble import EARTH, MISSED, TARGETS, Histories, Passes, Progress
from jorbit.risk.passes import WINDOW
from jorbit.risk.region import Points, Region
from jorbit.runtime.batching import concatenate

TINY = 1e-300  # added to a divisor that may be zero

# Upper bounds on the capture radii, in au and in the order of `TARGETS`, for speeds at infinity
# above `SLOW_KM_S`. Below it they grow no faster than the inverse of the speed, until at
# `_SLOWEST_KM_S` the Earth's reaches its sphere of influence.
_RADII = 16_000 / AU_KM, 2_000 / AU_KM
SLOW_KM_S = 5.0
_SLOWEST_KM_S = 0.1
_NEAR_PASS = 0.05  # au: further out, the relative speed says little of that at an impact
# A crossing is seen if a chord across it is short enough to be straight: a third of the window, for
# the slow passes of Apophis. If the chord is longer, at most this share of its gap hits.
_UNSEEN_SHARE = 2 * _RADII[EARTH] / (WINDOW / 3)
_FIRST_POINTS = 128
_MOST_POINTS = 32_768
_MOST_PARTS = 16  # into which one round cuts a gap
_OVERCUT = 1.5  # a gap is cut more finely than it seems to need, since its parts are uneven
# Neighbours that are never further apart than this, in au, have no unseen pass between them.
_RESOLVED = WINDOW / 2
_SHORTEST_CHORD = 1e-4  # au, about a capture radius: no pass asks for a finer scan
# Passes of neighbours within this many days are the same return. A season is as long.
_SAME_RETURN = 45.0
_MEMBER_KEY = 1e6  # more days than any search spans, so that one key sorts by member, then date
# The line must come this near to a target, in au, which allows for the two days of motion by which
# a pass is extrapolated. To that are added some of the region's sigmas across the line, and the
# share of a chord by which the line may sag from it.
_REACH = 6e-4
_SIGMAS_ACROSS = 6.0
_SAG = 0.1
_WORTH_FOLLOWING = 0.1  # a seed less likely than this share of the completeness is dropped
_SEEDS_AMONG_HITS = 4  # for each target in each season


class Seeds(NamedTuple):
    """Passes from which to look for an impact."""

    point: Float[np.ndarray, "s k"]
    jd: Float[np.ndarray, " s"]
    target: Int[np.ndarray, " s"]
    probability: Float[np.ndarray, " s"]
    """A rough probability of the impact that each may lead to, by which to rank them."""

    def take(self, rows: np.ndarray) -> "Seeds":
        """Return the chosen rows."""
        return Seeds(*(column[rows] for column in self))


class LineScan(NamedTuple):
    """What the scan along the line of variations found."""

    seeds: Seeds
    reach: float
    """The distance from a target, in au, within which a pass is worth following."""
    unseen: float
    """The probability of the likeliest impact that could hide between the points."""
    lost: float
    """The probability of the points that could not be followed."""
    slowest: float
    """The least speed at infinity of a near pass by the Earth, in km/s; infinite if none."""


def _offsets(passes: Passes, target: int) -> Float[np.ndarray, "p 3"]:
    """Return the vectors, in au, by which each pass would miss a target in a straight line."""
    relative = passes.relative(target)
    r = relative[:, :3]
    v = relative[:, 3:]
    return r - v * (np.vecdot(r, v) / np.vecdot(v, v))[:, None]


def _slowest(passes: Passes) -> float:
    """Return the least speed at infinity of the near passes by the Earth, in km/s."""
    near = np.linalg.norm(_offsets(passes, EARTH), axis=1) < _NEAR_PASS
    squares = excess_squared("earth", passes.relative(EARTH)[near])
    return math.sqrt(max(squares.min(initial=np.inf), 0)) * AU_KM / DAY_S


def _focusing(slowest: float) -> float:
    """Return how many times `_RADII` the capture radii can be, at a speed at infinity in km/s."""
    return max(SLOW_KM_S / max(slowest, _SLOWEST_KM_S), 1.0)


def _successors(passes: Passes) -> Int[np.ndarray, " p"]:
    """Return the row of the next member's same pass, or a pass's own row if there is none."""
    key = passes.member * _MEMBER_KEY + (passes.jd - passes.jd.min(initial=np.inf))
    order = np.argsort(key)
    after = np.searchsorted(key[order], key + _MEMBER_KEY)
    candidates = order[np.array([after - 1, after]).clip(0, len(key) - 1)]
    gaps = abs(key[candidates] - key - _MEMBER_KEY)
    nearest = np.choose(gaps.argmin(0), candidates)
    return np.where(gaps.min(0) < _SAME_RETURN, nearest, np.arange(len(key)))


def _coarseness(passes: Passes, track: Float[np.ndarray, "n legs 3"]) -> Float[np.ndarray, " n-1"]:
    """Return how many times too long each gap between neighbours is."""
    apart = np.nan_to_num(np.linalg.norm(np.diff(track, axis=0), axis=2)).max(1)
    ratio = np.append(apart / _RESOLVED, 0)
    # Between two far passes can lie a near one, which scatters the orbits that follow it widely.
    offsets = _offsets(passes, EARTH)
    following = _successors(passes)
    distance = np.linalg.norm(offsets, axis=1)
    chord = np.linalg.norm(offsets[following] - offsets, axis=1)
    longest_chord = np.minimum(distance, distance[following]).clip(_SHORTEST_CHORD)
    np.maximum.at(ratio, passes.member, chord / longest_chord)
    return ratio[:-1]


def _probabilities(line: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Return the probability that each point of the line stands for, given its place in sigmas."""
    return np.gradient(ndtr(line))


def _crossings(passes: Passes, target: int, line: np.ndarray, reach: float) -> Seeds:
    """Return where the line, drawn as chords between neighbours, comes nearest to a target.

    `line` holds the members' places along it in sigmas, as do the points returned.
    """
    count = len(passes.jd)
    offsets = _offsets(passes, target)
    following = _successors(passes)
    chord = offsets[following] - offsets
    length = np.linalg.norm(chord, axis=1)
    share = (-np.vecdot(offsets, chord) / (np.vecdot(chord, chord) + TINY)).clip(0, 1)
    distance = np.linalg.norm(offsets + share[:, None] * chord, axis=1)

    # A minimum lies inside a chord, or at the end of one that falls, or at the start of a return.
    linked = np.flatnonzero(following != np.arange(count))
    fell_to_start = np.ones(count, bool)
    fell_to_start[following[linked]] = share[linked] == 1
    is_minimum = np.where(share > 0, share < 1, fell_to_start)

    start = line[passes.member]
    sigmas = start + share * (start[following] - start)
    jd = passes.jd + share * (passes.jd[following] - passes.jd)
    share_that_hits = np.minimum(2 * _RADII[target] / (length + TINY), 1)
    probability = _probabilities(line)[passes.member] * share_that_hits
    seeds = Seeds(sigmas[:, None], jd, np.full(count, target), probability)
    return seeds.take(is_minimum & (distance < reach + _SAG * length))


def _points_between(line: np.ndarray, parts: Float[np.ndarray, " n-1"]) -> np.ndarray:
    """Return the sigmas that cut each gap of the line into about so many parts."""
    whole = np.ceil(parts).clip(1, _MOST_PARTS).astype(int)
    cuts = [
        np.linspace(line[gap], line[gap + 1], whole[gap] + 1)[1:-1]
        for gap in np.flatnonzero(whole > 1)
    ]
    return np.concatenate([np.zeros(0), *cuts])


def scan_line(region: Region, completeness: float, progress: Progress) -> LineScan:
    """Scan the line of variations, and return the passes that are worth following.

    Points are added until each gap is resolved, or can hide no impact as likely as `completeness`.
    """
    direction, width = region.line_of_variations()
    extent = math.sqrt(-2 * math.log(completeness))
    sigmas = np.zeros(0)
    new = np.linspace(-extent, extent, _FIRST_POINTS)
    rounds: list[Histories] = []

    def round_progress(share: float) -> None:
        # The number of rounds is unknown, so each counts for half of what is left.
        progress(1 - (1 - share / 2) / 2 ** len(rounds))

    while len(new) and len(sigmas) + len(new) <= _MOST_POINTS:
        added = region.ensemble.histories(region.members(np.outer(new, direction)), round_progress)
        renumbered = added.passes._replace(member=added.passes.member + len(sigmas))
        rounds.append(added._replace(passes=renumbered))
        sigmas = np.append(sigmas, new)

        histories = concatenate(rounds)
        order = np.argsort(sigmas)
        line = sigmas[order]
        passes = histories.passes._replace(member=np.argsort(order)[histories.passes.member])
        coarseness = _coarseness(passes, histories.track[order])
        slowest = _slowest(passes)
        focusing = _focusing(slowest)
        unseen = np.where(coarseness > 1, np.diff(ndtr(line)) * _UNSEEN_SHARE * focusing, 0)
        new = _points_between(line, np.minimum(_OVERCUT * coarseness, unseen / completeness))

    reach = _REACH + (focusing - 1) * _RADII[EARTH] + _SIGMAS_ACROSS * width
    seeds = concatenate([_crossings(passes, target, line, reach) for target in range(len(TARGETS))])
    seeds = seeds._replace(point=seeds.point * direction, probability=seeds.probability * focusing)
    seeds = seeds.take(seeds.probability > _WORTH_FOLLOWING * completeness)
    lost = _probabilities(line)[histories.lost[order]].sum()
    return LineScan(seeds, reach, unseen.max(), lost, slowest)


def seeds_among_draws(points: Points, passes: Passes, reach: float) -> Seeds:
    """Return seeds from random draws: each season's nearest miss within reach, and a few hits."""
    season = np.floor(passes.jd / _SAME_RETURN)
    found = []
    for target in range(len(TARGETS)):
        distance = np.linalg.norm(_offsets(passes, target), axis=1)
        hit = passes.hit == target
        # A season's hits and its misses are ranked apart, by distance.
        group = 2 * season + hit
        order = np.lexsort((distance, group))
        rank = np.argsort(order) - np.searchsorted(group[order], group)
        nearest_miss = (rank == 0) & (distance < reach) & (passes.hit == MISSED)
        chosen = np.where(hit, rank < _SEEDS_AMONG_HITS, nearest_miss)
        probability = np.minimum(_RADII[target] / (distance + TINY), 1) / len(points)
        seeds = Seeds(points[passes.member], passes.jd, np.full(len(hit), target), probability)
        found.append(seeds.take(chosen))
    return concatenate(found)
