"""One object's observations, ready to fit, and the parts of them from which a fit can start."""

from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jax import tree
from jaxtyping import Bool, Float, Int

from jorbit.errors import InputError
from jorbit.frames import to_ecliptic
from jorbit.records.observations import Observations, Radar
from jorbit.runtime.lanes import concatenate
from jorbit.sky.error_model import AnyErrorModel, choose_error_model
from jorbit.sky.observers import Observer, locate
from jorbit.sky.radar import Echoes, echo_sigma, echoes
from jorbit.sky.sequences import NIGHT_GAP, sky_axes
from jorbit.sky.whitening import Errors, Shared, inverse_root

Table = TypeVar("Table")

# Two bodies describe any orbit well enough to start from over this many days; a slow one, over the longer span.
_WINDOW, LONG_WINDOW = 61.0, 400.0
# More nights than this make a window no better to start from.
_ENOUGH_NIGHTS = 12
# An object that keeps within this angle, and under this many radians a day, is beyond Saturn. Two bodies then
# describe years of its path.
_SLOW_ANGLE, _SLOW_RATE = np.radians(25), np.radians(0.1)


def take(table: Table, rows: np.ndarray | slice | int | None) -> Table:
    """Return the chosen rows of a pytree of columns."""
    return tree.map(lambda column: column[rows], table)


class Arc(NamedTuple):
    """Observations as rows of two residuals. One object's are its optical ones in order of time, then its radar's.

    A delay or a Doppler shift is a row's first residual, and the second is zero.
    """

    observer: Observer
    axes: Float[np.ndarray, "m 3 3"]
    """East, north and the debiased direction, on the ecliptic; zero for radar."""
    errors: Errors
    weight: Float[np.ndarray, "m 2 2"]
    """Whitens a row's whole error, as if it shared none."""
    echo: Int[np.ndarray, " m"]
    """Each row's place in the table of radar astrometry; −1 if it is optical."""
    row: Int[np.ndarray, " m"]
    """Each row's place in the whole table."""

    @property
    def times(self) -> Float[np.ndarray, " m"]:
        return np.asarray(self.observer.jd_tdb)

    @property
    def optical(self) -> Bool[np.ndarray, " m"]:
        return self.echo < 0

    def take(self, rows: np.ndarray | slice) -> "Arc":
        """Return the arc of the chosen rows."""
        return take(self, rows)


def errors_of(observations: Observations, error_model: AnyErrorModel) -> Errors:
    """Return what an error model says of the observations, once it is seen to make sense."""
    errors = choose_error_model(error_model)(observations)
    if not isinstance(errors, Errors) or np.shape(errors.independent) != (len(observations), 2, 2):
        raise InputError("An error model must return Errors with a row for each observation, as ErrorModel() does.")
    return errors


def prepare(observations: Observations, error_model: AnyErrorModel = "calibrated") -> Arc:
    """Return the optical observations of all objects as one arc, in the table's order."""
    observer = locate(
        observations.site, observations.jd_utc, offset=observations.offset, geodetic=observations.geodetic
    )
    errors, rows = errors_of(observations, error_model), np.arange(len(observations))
    east, north = errors.bias.T
    axes = sky_axes(observations.ra - east / np.cos(observations.dec), observations.dec - north)
    return Arc(observer, to_ecliptic(axes), errors, inverse_root(errors.covariance), np.full(len(rows), -1), rows)


def with_errors(arc: Arc, rows: np.ndarray, errors: Errors) -> Arc:
    """Return the arc with other errors in some rows. Their bias stays."""

    def put(column: np.ndarray, values: np.ndarray) -> np.ndarray:
        column = column.copy()
        column[rows] = values
        return column

    changed = tree.map(put, arc.errors, errors)._replace(bias=arc.errors.bias)
    return arc._replace(errors=changed, weight=put(arc.weight, inverse_root(errors.covariance)))


def with_radar(arc: Arc, radar: Radar | None) -> tuple[Arc, Echoes | None]:
    """Return the arc with a row added for each delay and Doppler shift, and what those rows refer to."""
    if radar is None or not len(radar):
        return arc, None
    stations, rows = echoes(radar), np.arange(len(radar))
    covariance = np.eye(2) * np.stack([echo_sigma(radar) ** 2, np.ones(len(rows))], 1)[:, None]
    shared = tuple(Shared(np.zeros((len(rows), *level.shifts.shape[1:])), 0 * rows) for level in arc.errors.shared)
    errors, axes = Errors(covariance, shared, np.zeros((len(rows), 2))), np.zeros((len(rows), 3, 3))
    added = Arc(stations.receiver, axes, errors, inverse_root(covariance), rows, len(arc.row) + rows)
    return concatenate([arc, added]), stations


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


def _is_slow(arc: Arc) -> bool:
    directions, days = arc.axes[:, 2], np.diff(arc.times) + 0.01  # the addition allows for noise
    steps = directions[1:] - directions[:-1]
    return (directions @ directions[0]).min() > np.cos(_SLOW_ANGLE) and (
        np.vecdot(steps, steps) < (_SLOW_RATE * days) ** 2
    ).all()


def windows(arc: Arc) -> Iterator[Int[np.ndarray, " w"]]:
    """Yield the runs of rows on which to look for a first orbit, most promising first."""
    times = arc.times
    span, everywhere = times[-1] - times[0], np.ones(len(times), bool)
    if slow := span > _WINDOW and _is_slow(arc):
        yield np.arange(len(times))
    for days in _WINDOW, LONG_WINDOW, span:
        rows, nights = _best_window(arc, days, everywhere)
        if nights >= 4 or days >= span:
            break
    if not slow or len(rows) < len(times):
        yield rows
    # Shorter windows suit a close approach or a turn round the Sun. Other ones avoid a bad observation.
    days, seen = times[rows[-1]] - times[rows[0]], {(rows[0], rows[-1])}
    elsewhere, later = (times < times[rows[0]] - days) | (times > times[rows[-1]]), times > times[rows].mean()
    for length, allowed in (
        (days / 3, everywhere),
        (days, elsewhere),
        (days / 2, later),
        (days / 10, everywhere),
        (LONG_WINDOW, everywhere),
    ):
        rows, _ = _best_window(arc, length, allowed)
        if len(rows) >= 3 and times[rows[-1]] > times[rows[0]] and (rows[0], rows[-1]) not in seen:
            seen.add((rows[0], rows[-1]))
            yield rows


def nearest(times: np.ndarray, targets: np.ndarray | float) -> Int[np.ndarray, "..."]:
    """Return the index of the sorted time that is nearest to each target."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, targets)


def thin(arc: Arc, rows: np.ndarray, count: int) -> Int[np.ndarray, " n"]:
    """Return at most `count` of the optical rows, spread both over the time and over the observations."""
    rows = rows[arc.echo[rows] < 0]
    if len(rows) <= count:
        return rows
    times = arc.times[rows]
    progress = (times - times[0]) / (times[-1] - times[0]) + np.arange(len(rows)) / (len(rows) - 1)
    chosen = np.zeros(len(rows), bool)
    chosen[nearest(progress, np.arange(count) * (2 / (count - 1)))] = True
    return rows[chosen]
