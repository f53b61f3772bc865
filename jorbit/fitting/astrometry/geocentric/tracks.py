"""The observations of some satellites as arrays of (object, place), and the spans to fit."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jorbit.clock import Clock
from jorbit.fitting.astrometry.objects import Objects
from jorbit.sky.apparitions import labels, sky_axes
from jorbit.sky.observers import locate
from jorbit.sky.satellite_directions import Station, sight, station
from jorbit.sky.whitening import Errors

# A fit starts from a tracklet that keeps within this angle and these seconds, so that it is well
# under half a turn of any orbit.
_SEED_ANGLE = np.radians(60)
_SEED_SECONDS = 4 * 3600.0
# A pause ends a tracklet if it is so many times the usual interval, and over these seconds.
_PAUSE = 5.0
_SHORTEST_PAUSE = 600.0
_ENOUGH_ROWS = 5  # more make a tracklet no better to start from


class Tracks(NamedTuple):
    """n objects' observations in order of time. A short track repeats its last to fill m."""

    rows: Int[np.ndarray, "n m"]
    """In the table of observations."""
    present: Bool[np.ndarray, "n m"]
    """False in the repeats."""
    observer: Station
    site: Int[np.ndarray, "n m"]
    """A label for each place of observation."""
    axes: Float[np.ndarray, "n m 3 3"]
    """East, north and the debiased direction."""
    sigma: Float[np.ndarray, "n m"]
    """The sigmas in right ascension and declination, added in quadrature."""

    @classmethod
    def of(cls, objects: Objects, errors: Errors, clock: Clock) -> Self:
        """Return the tracks of objects whose table holds their rows in order."""
        table = objects.observations
        segments = objects.optical
        places = np.arange(segments.lengths.max())
        rows = np.minimum(segments.starts[:, None] + places, segments.stops[:, None] - 1)
        where = locate(table.site, table.jd_utc, offset=table.offset, geodetic=table.geodetic)
        east, north = errors.bias.T
        axes = sky_axes(table.ra - east / np.cos(table.dec), table.dec - north)
        return cls(
            rows=rows,
            present=places < segments.lengths[:, None],
            observer=Station(*(column[rows] for column in station(where, clock))),
            site=labels(table.site, *np.nan_to_num(table.geodetic).T)[rows],
            axes=axes[rows],
            sigma=np.linalg.norm(errors.sigmas, axis=1)[rows],
        )

    @property
    def seconds(self) -> Float[np.ndarray, "n m"]:
        return np.asarray(self.observer.seconds)

    def lines(self, owner: np.ndarray | np.integer, place: np.ndarray) -> "Sightlines":
        """Return the geometry of some objects' observations. The indices broadcast."""
        columns = self.observer.position, self.observer.earth_velocity, self.axes
        return Sightlines(*(column[owner, place] for column in columns))

    def site_states(self, owner: np.ndarray, place: np.ndarray) -> Float[np.ndarray, "k 6"]:
        """Return the observer's position and velocity at some observations."""
        return np.hstack(
            [self.observer.position[owner, place], self.observer.velocity[owner, place]]
        )


class Sightlines(NamedTuple):
    """From where, and in which direction, some observations were made."""

    site: Float[np.ndarray | Array, "... 3"]
    earth_velocity: Float[np.ndarray | Array, "... 3"]
    axes: Float[np.ndarray | Array, "... 3 3"]


def offsets(state: Float[Array, "... 6"], lines: Sightlines) -> Float[Array, "... 2"]:
    """Return how far east and north of the observed directions some states appear.

    The projection is stereographic, so that no direction but the observed one gives zero.
    """
    vector = sight(state, lines.site, lines.earth_velocity)
    parts = (lines.axes * vector[..., None, :]).sum(-1)
    return 2 * parts[..., :2] / ((vector**2).sum(-1, keepdims=True) ** 0.5 + parts[..., 2:])


class Spans(NamedTuple):
    """The part of each of n tracks that a fit has reached, by the places of its observations."""

    first: Int[np.ndarray, " n"]
    last: Int[np.ndarray, " n"]
    anchor: Int[np.ndarray, " n"]
    """At whose time the states hold."""

    def mask(self, tracks: Tracks) -> Bool[np.ndarray, "n m"]:
        """Return which observations lie inside."""
        places = np.arange(tracks.rows.shape[1])
        return (places >= self.first[:, None]) & (places <= self.last[:, None])

    def is_whole(self, tracks: Tracks) -> Bool[np.ndarray, " n"]:
        """Return whether each span holds all of its track."""
        return self.last - self.first + 1 == tracks.present.sum(1)

    def times(self, tracks: Tracks) -> Float[np.ndarray, "3 n"]:
        """Return the times of the first and last observations, and of the anchor."""
        return np.take_along_axis(tracks.seconds, np.stack(self, 1), 1).T

    def widened(self, tracks: Tracks, which: Bool[np.ndarray, " n"]) -> tuple[Self, np.ndarray]:
        """Return the next spans of some tracks, and the place of the nearest new observation.

        A span triples in time. If that adds no observation, it leaps the shorter gap beside it.
        """
        seconds = tracks.seconds
        start, stop, _ = self.times(tracks)[..., None]
        outside = tracks.present & ~self.mask(tracks)
        away = np.where(outside, np.maximum(start - seconds, seconds - stop), np.inf)
        nearest = away.argmin(1)
        target = np.take_along_axis(seconds, nearest[:, None], 1)
        length = stop - start
        beside = outside & (away <= length)
        beyond = outside & (abs(seconds - target) <= 2 * length)
        new = np.where(beside.any(1, keepdims=True), beside, beyond)
        inside = self.mask(tracks) | (new & which[:, None])
        last = inside.shape[1] - 1 - inside[:, ::-1].argmax(1)
        return self._replace(first=inside.argmax(1), last=last), nearest


def _tracklets(
    seconds: Float[np.ndarray, " m"], directions: Float[np.ndarray, "m 3"]
) -> tuple[Int[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """Return the end and the merit of the tracklet that starts at each of a site's observations."""
    intervals = np.diff(seconds, prepend=seconds[0])
    usual = np.quantile(intervals[intervals > 0], 0.25, method="lower") if intervals.any() else 0
    run = np.cumsum(intervals > np.clip(_PAUSE * usual, _SHORTEST_PAUSE, _SEED_SECONDS))
    angle = np.cumsum(np.linalg.norm(np.diff(directions, axis=0, prepend=directions[:1]), axis=1))
    places = np.arange(len(seconds))
    within_angle = angle.searchsorted(angle + _SEED_ANGLE, "right") - 1
    within_time = seconds.searchsorted(seconds + _SEED_SECONDS, "right") - 1
    last = np.maximum(np.minimum(within_angle, within_time), places + 1)
    last = np.minimum(last, run.searchsorted(run, "right") - 1)
    count = np.minimum(last - places + 1, _ENOUGH_ROWS)
    return last, np.minimum(angle[last] - angle, _SEED_ANGLE) * count**2


def _seed(tracks: Tracks, index: int, attempt: int) -> tuple[int, int, int]:
    """Return the places of the first, last and middle observations of a starting tracklet."""
    count = tracks.present[index].sum()
    seconds = tracks.seconds[index, :count]
    places = np.arange(count)
    # With no tracklet from any one site, the two observations that are nearest in time serve.
    last = np.minimum(seconds.searchsorted(seconds, "right"), count - 1)
    merit = seconds - seconds[last]
    for site in np.unique(tracks.site[index]):
        own = places[tracks.site[index, :count] == site]
        ends, merits = _tracklets(seconds[own], tracks.axes[index, own, 2])
        last[own[merits > 0]] = own[ends[merits > 0]]
        # Of tracklets that are much alike, the one in the middle of the arc is the nearest to all.
        off_centre = abs(seconds[own] - seconds[[0, -1]].mean()) / (np.ptp(seconds) + 1)
        merit[own[merits > 0]] = (merits * (1 - off_centre))[merits > 0]
    merit[seconds[last] == seconds] = -np.inf

    # Each attempt avoids the earlier ones if it can, and at least their ends, which may be wrong.
    shunned = np.zeros(count)
    for _ in range(attempt + 1):
        first = np.lexsort([-merit, shunned, merit <= 0])[0]
        shunned += (places <= last[first]) & (last >= first)
        shunned += (places == first) | (last == last[first])
    middle = abs(seconds - (seconds[first] + seconds[last[first]]) / 2)[first : last[first] + 1]
    return first, last[first], first + middle.argmin()


def seeds(tracks: Tracks, attempt: int) -> Spans:
    """Return the tracklet from which each fit starts. Each attempt has another."""
    chosen = [_seed(tracks, index, attempt) for index in range(len(tracks.rows))]
    return Spans(*np.array(chosen).T)
