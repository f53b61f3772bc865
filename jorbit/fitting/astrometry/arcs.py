"""The observations of many objects as arcs, and the parts of each from which a fit can start."""

import dataclasses
import functools
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit.fitting.astrometry.prepared import Prepared
from jorbit.runtime.segments import Choice, Segments
from jorbit.sky.apparitions import NIGHT_GAP

# Two bodies describe any orbit well enough to start from over this many days.
_WINDOW_DAYS = 61.0
# If those hold too few nights, the window is this long.
LONG_WINDOW_DAYS = 400.0
_FEWEST_NIGHTS = 4
# More nights than this make a window no better to start from.
_ENOUGH_NIGHTS = 12
# In choosing a window, no sigma counts as smaller than this many radians, or 0.2″.
_SMALLEST_SIGMA = 1e-6
# An object that keeps within this angle, and under this many radians a day, is beyond Saturn. Two
# bodies then describe years of its path.
_SLOW_ANGLE = np.radians(25)
_SLOW_RATE = np.radians(0.1)
_NOISE_DAYS = 0.01  # added to each interval, so that noise within a night is not taken for motion


@dataclasses.dataclass(frozen=True)
class Arcs:
    """n lists of a table's rows: in each, optical observations in order of time, then radar's."""

    table: Prepared
    rows: Int[np.ndarray, " m"]
    segments: Segments

    def __len__(self) -> int:
        return len(self.segments)

    @functools.cached_property
    def times(self) -> Float[np.ndarray, " m"]:
        return self.table.times[self.rows]

    @functools.cached_property
    def optical(self) -> Bool[np.ndarray, " m"]:
        return self.table.echo[self.rows] < 0

    @functools.cached_property
    def span(self) -> Float[np.ndarray, " n"]:
        """The days that each arc covers; −∞ if it is empty."""
        return self.segments.max(self.times) - self.segments.min(self.times)

    def take(self, which: Choice) -> Self:
        """Return some of the arcs, which may repeat."""
        segments, rows = self.segments.take(which)
        return type(self)(self.table, self.rows[rows], segments)

    def select(self, mask: Bool[np.ndarray, " m"]) -> Self:
        """Return every arc, with only the chosen rows."""
        return type(self)(self.table, self.rows[mask], Segments(self.segments.count(mask)))

    def middle(self) -> Int[np.ndarray, " n"]:
        """Return the table's row that is nearest to the middle of each optical arc's span."""
        middle = (self.times[self.segments.starts] + self.times[self.segments.stops - 1]) / 2
        return self.rows[self.segments.nearest(self.times, middle[:, None])[:, 0]]

    def thinned(self, count: int) -> Bool[np.ndarray, " m"]:
        """Choose at most `count` rows of each optical arc, spread over its time and its rows."""
        segments = self.segments
        chosen = segments.repeat(segments.lengths <= count)
        if chosen.all():
            return chosen
        elapsed = self.times - segments.repeat(self.times[segments.starts])
        progress = elapsed / segments.repeat(np.where(self.span > 0, self.span, 1))
        progress += segments.position / segments.repeat(np.maximum(segments.lengths - 1, 1))
        targets = np.tile(np.linspace(0, 2, count), (len(self), 1))
        chosen[segments.nearest(progress, targets)] = True
        return chosen


class Windows(NamedTuple):
    """One run of rows in each of n arcs, by the places of its ends within the arc."""

    first: Int[np.ndarray, "n ..."]
    last: Int[np.ndarray, "n ..."]

    def mask(self, arcs: Arcs) -> Bool[np.ndarray, " m"]:
        """Return which rows of the arcs lie inside."""
        segments = arcs.segments
        after_start = segments.position >= segments.repeat(self.first)
        return after_start & (segments.position <= segments.repeat(self.last))


def _best_windows(
    arcs: Arcs, days: Float[np.ndarray, " n"], allowed: np.ndarray | bool = True
) -> tuple[Windows, Int[np.ndarray, " n"]]:
    """Return each arc's best observed span of `days` from an allowed row, and its nights."""
    segments = arcs.segments
    times = arcs.times
    night = np.cumsum(np.diff(times, prepend=times[:1]) > NIGHT_GAP)
    last = segments.search(times, times + segments.repeat(days), segments.owner, "right") - 1
    nights = night[last] - night + 1
    # Whole numbers sum exactly, so that an arc's choice does not depend on those before it.
    weights = np.fmin(arcs.table.weight[arcs.rows, 0, 0], 1 / _SMALLEST_SIGMA)
    total = np.cumsum(np.append(0, weights**2).astype(np.int64))
    precision = np.sqrt(total[last + 1] - total[:-1])
    quality = np.minimum(nights, _ENOUGH_NIGHTS) ** 2 * (times[last] - times) * precision
    first = segments.argmax(np.where(allowed, quality, -1))
    return Windows(first - segments.starts, last[first] - segments.starts), nights[first]


def _is_slow(arcs: Arcs) -> Bool[np.ndarray, " n"]:
    """Return whether each object moves as only those beyond Saturn do."""
    segments = arcs.segments
    directions = arcs.table.axes[arcs.rows, 2]
    strayed = np.vecdot(directions, segments.repeat(directions[segments.starts])) <= np.cos(
        _SLOW_ANGLE
    )
    moved = np.linalg.norm(np.diff(directions, axis=0, prepend=directions[:1]), axis=1)
    days = np.diff(arcs.times, prepend=arcs.times[:1]) + _NOISE_DAYS
    fast = (moved >= _SLOW_RATE * days) & (segments.position > 0)
    return ~segments.any(strayed | fast)


def _whole(arcs: Arcs) -> Windows:
    return Windows(np.zeros(len(arcs), int), arcs.segments.lengths - 1)


def _best_observed(arcs: Arcs) -> Windows:
    """Return the shortest of the usual windows that holds enough nights, or else the whole arc."""
    windows = _whole(arcs)
    lacking = np.ones(len(arcs), bool)
    for days in _WINDOW_DAYS, LONG_WINDOW_DAYS:
        which = np.flatnonzero(lacking & (arcs.span > days))
        found, nights = _best_windows(arcs.take(which), np.full(len(which), days))
        enough = nights >= _FEWEST_NIGHTS
        windows.first[which[enough]] = found.first[enough]
        windows.last[which[enough]] = found.last[enough]
        lacking[which[enough]] = False
    return windows


def first_windows(arcs: Arcs) -> Windows:
    """Return the most promising rows of each optical arc on which to look for a first orbit."""
    windows = _whole(arcs)
    long = np.flatnonzero(arcs.span > _WINDOW_DAYS)
    fast = long[~_is_slow(arcs.take(long))]
    windows.first[fast], windows.last[fast] = _best_observed(arcs.take(fast))
    return windows


def other_windows(arcs: Arcs) -> tuple[Windows, Bool[np.ndarray, "n k"]]:
    """Return k more windows for each optical arc, best first, and which are new and usable."""
    segments = arcs.segments
    times = arcs.times
    usual = _best_observed(arcs)
    start = times[segments.starts + usual.first]
    stop = times[segments.starts + usual.last]
    days = stop - start
    inside = usual.mask(arcs)
    mean_time = start + segments.sum(inside * (times - segments.repeat(start))) / segments.count(
        inside
    )

    # Shorter windows suit a close approach or a turn round the Sun. Others avoid a bad observation.
    elsewhere = (times < segments.repeat(start - days)) | (times > segments.repeat(stop))
    choices: list[tuple[np.ndarray, np.ndarray | bool]] = [
        (days / 3, True),
        (days, elsewhere),
        (days / 2, times > segments.repeat(mean_time)),
        (days / 10, True),
        (np.full(len(arcs), LONG_WINDOW_DAYS), True),
    ]
    every = [first_windows(arcs), usual]
    every += [_best_windows(arcs, length, allowed)[0] for length, allowed in choices]
    first, last = np.stack(every, -1)

    same = (first[:, :, None] == first[:, None]) & (last[:, :, None] == last[:, None])
    repeated = np.tril(same, -1).any(-1)
    starts = segments.starts[:, None]
    usable = (last - first >= 2) & (times[starts + last] > times[starts + first]) & ~repeated
    order = 1 + np.argsort(~usable[:, 1:], axis=1, kind="stable")
    first, last, usable = (np.take_along_axis(x, order, 1) for x in (first, last, usable))
    return Windows(first, last), usable
