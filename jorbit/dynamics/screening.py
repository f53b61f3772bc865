"""Finding the two-body orbits that pass near a planet, and so need integrating.

Most orbits never reach any planet's distance from the Sun, which their apsides show. For the
others, the distance from the planet in the middle of a span of time, with bounds on the motion,
clears a part of the span. What is left on each side is examined in the same way, so no fly-by is
too quick to be seen.

This only chooses the dynamics. The close approaches that are reported come from `encounters`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit import de440
from jorbit.constants import GM_SUN
from jorbit.dynamics.two_body import on_conics
from jorbit.records.orbits import Orbits
from jorbit.runtime.batching import concatenate, filled, take


class _Zone(NamedTuple):
    """The surroundings of a planet, in au."""

    radius: float
    """A path that comes this near is always found."""
    perihelion: float
    aphelion: float
    """These two bound the planet's distance from the Sun over all of DE440."""


# The radii are about three Hill radii for the giants, and five for the small planets, whose fly-bys
# are watched from nearer. The Earth's is ten, since a small deflection there is a large angle on
# the sky. It holds the Moon.
_ZONES = {
    "mercury": _Zone(0.01, 0.307, 0.467),
    "venus": _Zone(0.04, 0.718, 0.729),
    "earth": _Zone(0.1, 0.982, 1.018),
    "mars": _Zone(0.03, 1.38, 1.668),
    "jupiter": _Zone(1.0, 4.93, 5.47),
    "saturn": _Zone(1.3, 8.98, 10.11),
    "uranus": _Zone(1.4, 18.2, 20.2),
    "neptune": _Zone(2.3, 29.7, 30.4),
    "pluto": _Zone(0.15, 29.6, 49.4),
}
# A path is near once it is seen within this many radii. The margin bounds the work on one that
# grazes a zone.
_MARGIN = 1.1
# Straight lines between so many places on a planet's orbit miss it by under a twentieth of its
# zone's radius.
_PLACES_PER_ORBIT = 128
# In au. A path that dips below the Sun's surface counts as no faster than one that grazes it.
_SUN_RADIUS = 0.00465
# An orbit whose mu differs from the Sun's by more than this share is not of the solar system.
_SAME_MU = 0.01
# Rows whose intermediate arrays stay in the processor's cache.
_IN_CACHE = 16_384
# States in one compiled call. A small ephemeris has as many, so the two share a program.
_BATCH = 4096
# The most parts into which a span is cut to fill a batch.
_MOST_PARTS = 16
# Bounds the error of e² in single precision.
_E_SQUARED_ROUNDING = 2e-6
_YEAR_DAYS = 365.25
# In this time the planets move a typical asteroid by tens of arcseconds.
_FAR_FROM_EPOCH = _YEAR_DAYS
# The characters of an orbit's name that a message shows.
_LONGEST_NAME = 60


class _Spans(NamedTuple):
    """Spans of Julian dates in which an orbit may yet be near a planet."""

    row: Int[np.ndarray, " k"]
    start: Float[np.ndarray, " k"]
    stop: Float[np.ndarray, " k"]


class _Apsides(NamedTuple):
    """The apsides of some rows of a table of orbits."""

    row: Int[np.ndarray, " k"]
    perihelion: Float[np.ndarray, " k"]
    inverse_aphelion: Float[np.ndarray, " k"]
    """Zero or less for an open orbit."""


def _leaving_the_belt(states: Float[np.ndarray, "n 6"], first: int) -> _Apsides:
    """Return the orbits that are not wholly between Mars and Jupiter, from one chunk of rows.

    The chunk is the `_IN_CACHE` rows from `first`. Every orbit passes through here, so this works
    in single precision, and widens the apsides by its errors.
    """
    with np.errstate(all="ignore"):
        x, y, z, vx, vy, vz = states[first : first + _IN_CACHE].T.astype(np.float32, order="C")
        r_squared = x * x + y * y + z * z
        v_squared = vx * vx + vy * vy + vz * vz
        semi_latus = (r_squared * v_squared - (x * vx + y * vy + z * vz) ** 2) * (1 / GM_SUN)
        inverse_axis = 2 / np.sqrt(r_squared) - v_squared * (1 / GM_SUN)
        one_plus_e = 1 + np.sqrt(1 + _E_SQUARED_ROUNDING - semi_latus * inverse_axis)
        perihelion = semi_latus / one_plus_e
        inverse_aphelion = inverse_axis / one_plus_e
    mars = _ZONES["mars"]
    jupiter = _ZONES["jupiter"]
    inward = perihelion < mars.aphelion + mars.radius
    rows = np.flatnonzero(inward | (inverse_aphelion < 1 / (jupiter.perihelion - jupiter.radius)))
    return _Apsides(first + rows, perihelion[rows], inverse_aphelion[rows])


def _reaching(conics: _Apsides, inner: float, outer: float) -> _Apsides:
    """Return the conics that have some part between two distances from the Sun."""
    return take(
        conics, np.flatnonzero((conics.perihelion < outer) & (conics.inverse_aphelion < 1 / inner))
    )


def _dot(a: Float[np.ndarray, "3 k"], b: Float[np.ndarray, "3 k"]) -> Float[np.ndarray, " k"]:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


class _Track(NamedTuple):
    """A planet's places at evenly spaced Julian dates."""

    start: float
    step: float
    places: Float[np.ndarray, "3 dates"]

    @classmethod
    def of(cls, body: str, start: float, stop: float) -> Self:
        """Return the track of a planet between two Julian dates."""
        period = 2 * math.pi * math.sqrt(_ZONES[body].perihelion ** 3 / GM_SUN)
        dates = np.linspace(start, stop, 2 + int((stop - start) / period * _PLACES_PER_ORBIT))
        step = dates[1] - dates[0] or 1.0  # any step serves a track of one instant
        return cls(start, step, de440.body_state(body, dates)[:, :3].T.copy())

    def at(self, jd: Float[np.ndarray, " k"]) -> Float[np.ndarray, "3 k"]:
        """Return the planet's places at the dates, by linear interpolation."""
        steps = (jd - self.start) / self.step
        index = np.minimum(steps.astype(int), self.places.shape[1] - 2)
        return self.places.take(index, 1) + (steps - index) * np.diff(self.places).take(index, 1)


def _days_to_cross(gap: np.ndarray, speed: np.ndarray, acceleration: np.ndarray) -> np.ndarray:
    """Return the least time to cross a gap, given the closing speed and the most acceleration."""
    return (np.sqrt(speed**2 + 2 * acceleration * gap) - speed) / acceleration


def _subdivided(spans: _Spans) -> _Spans:
    """Cut spans into equal parts to fill a batch, since a call costs as much when half empty."""
    parts = min(_BATCH // len(spans.row), _MOST_PARTS)
    ends = np.linspace(spans.start, spans.stop, parts + 1)
    return _Spans(np.tile(spans.row, parts), ends[:-1].ravel(), ends[1:].ravel())


def _moved(
    states: Float[np.ndarray, "k 6"], dt: Float[np.ndarray, " k"]
) -> Float[np.ndarray, "k 6"]:
    """Return at most `_BATCH` heliocentric states after two-body motion."""
    padded = filled(np.arange(len(dt)), _BATCH)
    moved = on_conics(states.take(padded, 0), dt[padded], np.full(_BATCH, GM_SUN))
    return np.asarray(moved)[: len(dt)]


class _Limits(NamedTuple):
    """Bounds on how fast each of k orbits can reach one planet's zone."""

    inner: float
    outer: float
    """The radii of the shell round the Sun that the zone sweeps out."""
    perihelion: Float[np.ndarray, " k"]
    closing_speed: Float[np.ndarray, " k"]
    """The orbit's greatest speed plus the planet's."""
    gm_e: Float[np.ndarray, " k"]
    """GM·e. The second derivative of the distance from the Sun is GM·e·cos(ν)/r²."""

    @classmethod
    def of(
        cls, zone: _Zone, inner: float, outer: float, conics: _Apsides, states: np.ndarray
    ) -> Self:
        """Return the limits for conics that have these states."""
        perihelion = np.maximum(conics.perihelion.astype(float), _SUN_RADIUS)
        position, velocity = np.split(states.T, 2)
        inverse_axis = 2 / np.sqrt(_dot(position, position)) - _dot(velocity, velocity) / GM_SUN
        major_axis = zone.perihelion + zone.aphelion
        planet_speed = math.sqrt(2 * GM_SUN * zone.aphelion / zone.perihelion / major_axis)
        own_speed = np.sqrt(GM_SUN * abs(2 / perihelion - inverse_axis))
        e = abs(1 - perihelion * inverse_axis) + _E_SQUARED_ROUNDING
        return cls(inner, outer, perihelion, planet_speed + own_speed, GM_SUN * e)

    def days_from_shell(
        self,
        rows: np.ndarray,
        position: Float[np.ndarray, "3 m"],
        velocity: Float[np.ndarray, "3 m"],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the least days since each of these rows was in the shell, and until it is."""
        r = np.sqrt(_dot(position, position))
        outside = r > self.outer
        gap = np.maximum(np.maximum(r - self.outer, self.inner - r), 0)
        speed = _dot(position, velocity) / np.where(outside, -r, r)
        least_r = np.where(outside, self.outer, self.perihelion[rows])
        acceleration = self.gm_e[rows] / least_r**2
        since = _days_to_cross(gap, -speed, acceleration)
        until = _days_to_cross(gap, speed, acceleration)
        return np.where(gap > 0, since, 0), np.where(gap > 0, until, 0)


def _passing(
    body: str, orbits: Orbits, conics: _Apsides, first: float, last: float
) -> Int[np.ndarray, " near"]:
    """Return the rows of the conics that come near a planet between their epochs and two dates."""
    zone = _ZONES[body]
    conics = _reaching(conics, zone.perihelion - zone.radius, zone.aphelion + zone.radius)
    if not len(conics.row):
        return conics.row
    epochs = orbits.epoch[conics.row]
    track = _Track.of(body, min(epochs.min(), first), max(epochs.max(), last))
    # The planet's zone sweeps out this shell round the Sun in the time in question.
    distances = np.sqrt(_dot(track.places, track.places))
    inner = distances.min() - zone.radius
    outer = distances.max() + zone.radius
    conics = _reaching(conics, inner, outer)

    states = orbits.state.take(conics.row, 0).astype(float, copy=False)
    epochs = orbits.epoch[conics.row].astype(float, copy=False)
    limits = _Limits.of(zone, inner, outer, conics, states)
    near = np.zeros(len(epochs), bool)

    def examine(spans: _Spans, dates: np.ndarray, seen: Float[np.ndarray, "k 6"]) -> _Spans:
        """Mark the orbits that are near at these dates, and return the spans still in doubt."""
        position, velocity = np.split(seen.T.copy(), 2)
        apart = position - track.at(dates)
        distance = np.sqrt(_dot(apart, apart))
        near[spans.row[distance < _MARGIN * zone.radius]] = True

        to_zone = (distance - zone.radius) / limits.closing_speed[spans.row]
        since, until = limits.days_from_shell(spans.row, position, velocity)
        before = spans._replace(stop=dates - np.maximum(to_zone, since))
        after = spans._replace(start=dates + np.maximum(to_zone, until))
        undecided = ~near[spans.row]
        remaining = [
            take(side, np.flatnonzero(undecided & (side.start < side.stop)))
            for side in (before, after)
        ]
        return concatenate(remaining)

    # The states at the epochs cost nothing. Taking the newest spans first keeps the list short.
    whole = _Spans(np.arange(len(epochs)), np.minimum(epochs, first), np.maximum(epochs, last))
    spans = examine(whole, epochs, states)
    while len(spans.row):
        waiting = _Spans(*(column[:-_BATCH] for column in spans))
        newest = _subdivided(_Spans(*(column[-_BATCH:] for column in spans)))
        middle = (newest.start + newest.stop) / 2
        moved = _moved(states.take(newest.row, 0), middle - epochs[newest.row])
        spans = concatenate([waiting, examine(newest, middle, moved)])
    return conics.row[near]


def _is_solar(orbits: Orbits) -> bool:
    """Return whether a table is heliocentric and ecliptic, with dates and known units."""
    known = None not in (orbits.length_unit, orbits.time_unit)
    return known and orbits.dated and (orbits.origin, orbits.frame) == ("sun", "ecliptic")


def near_a_planet(orbits: Orbits, jd_tdb: Float[np.ndarray, " m"]) -> Bool[np.ndarray, " n"]:
    """Return which orbits, as two bodies, pass near a planet between their epochs and the dates.

    All are false if the table is not heliocentric and ecliptic, or if DE440 does not cover all the
    dates.
    """
    near = np.zeros(len(orbits), bool)
    if not (len(orbits) and len(jd_tdb) and _is_solar(orbits) and de440.covers(jd_tdb).all()):
        return near
    orbits = orbits.in_units("au", "day")
    conics = concatenate(
        [_leaving_the_belt(orbits.state, first) for first in range(0, len(orbits), _IN_CACHE)]
    )
    solar = abs(orbits.mu[conics.row] / GM_SUN - 1) < _SAME_MU
    conics = take(conics, np.flatnonzero(solar & de440.covers(orbits.epoch[conics.row])))
    for body in _ZONES:
        near[_passing(body, orbits, conics, jd_tdb.min(), jd_tdb.max())] = True
    return near


def _report_far_dates(
    orbits: Orbits, jd_tdb: np.ndarray, integrated: np.ndarray, report: Callable[[str], object]
) -> None:
    """Report heliocentric orbits that are not `integrated`, but are moved far from their epochs."""
    if not orbits.dated or orbits.origin != "sun" or orbits.frame == "input":
        return
    longest = max(jd_tdb.max() - orbits.epoch.min(), orbits.epoch.max() - jd_tdb.min())
    if longest <= _FAR_FROM_EPOCH:
        return
    gap = np.maximum(jd_tdb.max() - orbits.epoch, orbits.epoch - jd_tdb.min())
    far = (gap > _FAR_FROM_EPOCH) & ~integrated
    if far.any():
        report(
            f"The dates are far from the epoch of {far.sum():,} of {len(orbits):,} orbits (up to "
            f"{gap[far].max() / _YEAR_DAYS:,.1f} years), and two-body motion leaves out the "
            "planets. Use --dynamics planets for accuracy."
        )


def rows_to_integrate(
    orbits: Orbits, jd_tdb: Float[np.ndarray, " m"], report: Callable[[str], object]
) -> Bool[np.ndarray, " n"]:
    """Return which rows should switch from two bodies to the planets, if no dynamics was named.

    `report` is given a warning where two bodies remain and may mislead. An orbit that was fitted as
    two bodies keeps them, since its state does not fit its data under other forces. The dates may
    be in UTC, as a minute makes no difference here.
    """
    nothing = np.zeros(len(orbits), bool)
    if orbits.dynamics == "planets" or not len(orbits) or not jd_tdb.size:
        return nothing
    near = near_a_planet(orbits, jd_tdb)
    if not orbits.dynamics:
        _report_far_dates(orbits, jd_tdb, near, report)
        return near
    if near.any():
        report(
            f"A planet is near {counted(orbits, near)}, which was fitted as two bodies and is "
            "moved so. The results may be far off. Fit again with --dynamics planets."
        )
    return nothing


def counted(orbits: Orbits, chosen: Bool[np.ndarray, " n"]) -> str:
    """Return the name of the first chosen orbit, and how many more there are."""
    first = repr(str(orbits.name[chosen.argmax()])[:_LONGEST_NAME])
    return first if chosen.sum() == 1 else f"{first} (and {chosen.sum() - 1:,} more)"
