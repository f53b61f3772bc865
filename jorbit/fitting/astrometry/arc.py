"""One object's observations, ready to fit, and the parts of them from which a fit can start."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jorbit.frames import to_ecliptic
from jorbit.records.observations import Observations
from jorbit.sky.error_model import NIGHT_GAP, error_model
from jorbit.sky.observers import Observer, locate

# Two bodies describe any orbit well enough to start from over this many days; a slow one, over the longer span.
_WINDOW, _LONG_WINDOW = 61.0, 400.0
# More nights than this make a window no better to start from.
_ENOUGH_NIGHTS = 12


class Arc(NamedTuple):
    """Observations in order of time."""

    observer: Observer
    axes: Float[np.ndarray, "m 3 3"]
    """East, north and the observed direction, on the ecliptic."""
    weight: Float[np.ndarray, "m 2 2"]
    """Whitens an error, allowing for `crowding`."""
    crowding: Float[np.ndarray, " m"]
    row: Int[np.ndarray, " m"]
    """Each row's place in the whole table."""

    @property
    def times(self) -> Float[np.ndarray, " m"]:
        return np.asarray(self.observer.jd_tdb)

    def take(self, rows: np.ndarray) -> "Arc":
        """Return the arc of the chosen rows."""
        return Arc(Observer(*(column[rows] for column in self.observer)), *(column[rows] for column in self[1:]))


def prepare(observations: Observations) -> Arc:
    """Return the observations of all objects as one arc, in the table's order."""
    observer = locate(
        observations.site, observations.jd_utc, offset=observations.offset, geodetic=observations.geodetic
    )
    (cos_ra, cos_dec), (sin_ra, sin_dec) = (f([observations.ra, observations.dec]) for f in (np.cos, np.sin))
    axes = [
        [-sin_ra, cos_ra, 0 * cos_ra],
        [-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec],
        [cos_dec * cos_ra, cos_dec * sin_ra, sin_dec],
    ]
    weight, crowding = error_model(observations)
    return Arc(
        observer,
        to_ecliptic(np.moveaxis(np.array(axes), -1, 0)),
        weight / np.sqrt(crowding)[:, None, None],
        crowding,
        np.arange(len(crowding)),
    )


def _best_window(arc: Arc, days: float, allowed: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the rows of the best observed span of `days` that starts on an allowed row, and its nights."""
    times = arc.times
    if times[-1] - times[0] <= days and allowed.all():
        return np.arange(len(times)), 1 + int(np.count_nonzero(times[1:] - times[:-1] > NIGHT_GAP))
    night = np.cumsum(np.diff(times, prepend=times[0]) > NIGHT_GAP)
    last = np.searchsorted(times, times + days, side="right") - 1
    nights = night[last] - night + 1
    information = np.cumsum(np.concatenate([[0], np.minimum(arc.weight[:, 0, 0], 1e6) ** 2]))
    quality = (
        np.minimum(nights, _ENOUGH_NIGHTS) ** 2
        * (times[last] - times)
        * np.sqrt(information[last + 1] - information[:-1])
    )
    first = np.argmax(np.where(allowed, quality, -1))
    return np.arange(first, last[first] + 1), nights[first]


def windows(arc: Arc) -> Iterator[Int[np.ndarray, " w"]]:
    """Yield the runs of rows on which to look for a first orbit, most promising first."""
    times = arc.times
    span, everywhere = times[-1] - times[0], np.ones(len(times), bool)
    for days in _WINDOW, _LONG_WINDOW, span:
        rows, nights = _best_window(arc, days, everywhere)
        if nights >= 4 or days >= span:
            break
    yield rows
    # Shorter windows suit a close approach or a turn round the Sun. Other ones avoid a bad observation.
    days, seen = times[rows[-1]] - times[rows[0]], {(rows[0], rows[-1])}
    elsewhere, later = (times < times[rows[0]] - days) | (times > times[rows[-1]]), times > times[rows].mean()
    for length, allowed in (
        (days / 3, everywhere),
        (days, elsewhere),
        (days / 2, later),
        (days / 10, everywhere),
        (_LONG_WINDOW, everywhere),
    ):
        rows, _ = _best_window(arc, length, allowed)
        if len(rows) >= 3 and times[rows[-1]] > times[rows[0]] and (rows[0], rows[-1]) not in seen:
            seen.add((rows[0], rows[-1]))
            yield rows


def nearest(times: np.ndarray, targets: np.ndarray | float) -> Int[np.ndarray, "..."]:
    """Return the index of the sorted time that is nearest to each target."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, targets)


def thin(arc: Arc, rows: np.ndarray, count: int) -> Int[np.ndarray, " n"]:
    """Return at most `count` of the rows, spread both over the time and over the observations."""
    if len(rows) <= count:
        return rows
    times = arc.times[rows]
    progress = (times - times[0]) / (times[-1] - times[0]) + np.arange(len(rows)) / (len(rows) - 1)
    chosen = np.zeros(len(rows), bool)
    chosen[nearest(progress, np.arange(count) * (2 / (count - 1)))] = True
    return rows[chosen]
