"""Which two-body orbits pass near a planet between their epochs and some dates, and so need integrating.

Most orbits never reach any planet's distance from the Sun, which their apsides show. For the others, the distance
from the planet in the middle of a span of time, with bounds on the motion, clears a part of the span. What is left on
each side is examined in the same way, so no fly-by is too quick to be seen.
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


# The radii are about three Hill radii for the giants, and five for the small planets, whose fly-bys are watched from
# nearer. The Earth's is ten, since a small deflection there is a large angle on the sky. It holds the Moon.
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
# A path is near once it is seen within this many radii. The margin bounds the work on one that grazes a zone.
_MARGIN = 1.1
# Straight lines between so many places on a planet's orbit miss it by under a twentieth of its zone's radius.
_PLACES_PER_ORBIT = 128
_SUN_RADIUS = 0.00465  # au; a path that dips below it counts as no faster than one that grazes it
_SAME_MU = (
    0.01  # a table with a mu further than this share from the Sun's is not of the solar system
)
_IN_CACHE = 16_384  # rows whose intermediate arrays stay in the processor's cache
_LANES = 4096  # as in a small ephemeris, whose program this shares
_MOST_PARTS = 16
_ROUNDING = 2e-6  # bounds the error of e² in single precision

_FAR_FROM_EPOCH = 365.25
"""Days, in which the planets move a typical asteroid by tens of arcseconds."""


class _Spans(NamedTuple):
    """Spans of Julian dates in which an orbit may yet be near a planet."""

    row: Int[np.ndarray, " k"]
    start: Float[np.ndarray, " k"]
    stop: Float[np.ndarray, " k"]


class _Conics(NamedTuple):
    """What bounds the motion of some orbits."""

    row: Int[np.ndarray, " k"]
    perihelion: Float[np.ndarray, " k"]
    inverse_aphelion: Float[np.ndarray, " k"]
    """Zero or less for an open orbit."""


def _crossing(states: Float[np.ndarray, "n 6"], first: int) -> _Conics:
    """Return those of `_IN_CACHE` orbits, from the row `first`, that are not wholly between Mars and Jupiter.

    Every orbit passes through here, so it works in single precision, and widens the apsides by its errors.
    """
    with np.errstate(all="ignore"):
        x, y, z, vx, vy, vz = states[first : first + _IN_CACHE].T.astype(np.float32, order="C")
        r_squared = x * x + y * y + z * z
        v_squared = vx * vx + vy * vy + vz * vz
        semi_latus = (r_squared * v_squared - (x * vx + y * vy + z * vz) ** 2) * (1 / GM_SUN)
        inverse_axis = 2 / np.sqrt(r_squared) - v_squared * (1 / GM_SUN)
        one_plus_e = 1 + np.sqrt(1 + _ROUNDING - semi_latus * inverse_axis)
        perihelion = semi_latus / one_plus_e
        inverse_aphelion = inverse_axis / one_plus_e
    mars = _ZONES["mars"]
    jupiter = _ZONES["jupiter"]
    inward = perihelion < mars.aphelion + mars.radius
    rows = np.flatnonzero(inward | (inverse_aphelion < 1 / (jupiter.perihelion - jupiter.radius)))
    return _Conics(first + rows, perihelion[rows], inverse_aphelion[rows])


def _reaching(conics: _Conics, inner: float, outer: float) -> _Conics:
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
        period = 2 * math.pi * math.sqrt(_ZONES[body].perihelion ** 3 / GM_SUN)
        dates = np.linspace(start, stop, 2 + int((stop - start) / period * _PLACES_PER_ORBIT))
        return cls(start, dates[1] - dates[0] or 1.0, de440.body_state(body, dates)[:, :3].T.copy())

    def at(self, jd: Float[np.ndarray, " k"]) -> Float[np.ndarray, "3 k"]:
        steps = (jd - self.start) / self.step
        index = np.minimum(steps.astype(int), self.places.shape[1] - 2)
        return self.places.take(index, 1) + (steps - index) * np.diff(self.places).take(index, 1)


def _days_to_cross(gap: np.ndarray, speed: np.ndarray, acceleration: np.ndarray) -> np.ndarray:
    """Return the least time to cross a gap, from this speed towards it and with at most this acceleration."""
    return (np.sqrt(speed**2 + 2 * acceleration * gap) - speed) / acceleration


def _filling_lanes(spans: _Spans) -> _Spans:
    """Return a few spans cut into equal parts, since a call costs as much with its lanes empty."""
    parts = min(_LANES // len(spans.row), _MOST_PARTS)
    ends = np.linspace(spans.start, spans.stop, parts + 1)
    return _Spans(np.tile(spans.row, parts), ends[:-1].ravel(), ends[1:].ravel())


def _passing(
    body: str, orbits: Orbits, conics: _Conics, first: float, last: float
) -> Int[np.ndarray, " near"]:
    """Return the rows of those conics that come near one planet, between their epochs and the dates."""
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
    perihelion = np.maximum(conics.perihelion.astype(float), _SUN_RADIUS)
    position, velocity = np.split(states.T, 2)
    energy = _dot(velocity, velocity) / GM_SUN - 2 / np.sqrt(
        _dot(position, position)
    )  # which is −1/a
    planet_speed = math.sqrt(
        2 * GM_SUN * zone.aphelion / zone.perihelion / (zone.perihelion + zone.aphelion)
    )
    closing = planet_speed + np.sqrt(GM_SUN * abs(energy + 2 / perihelion))
    # The second derivative of the distance from the Sun is GM·e·cos(ν)/r².
    strength = GM_SUN * (abs(1 + perihelion * energy) + _ROUNDING)
    near = np.zeros(len(epochs), bool)

    def examine(spans: _Spans, dates: np.ndarray, seen: Float[np.ndarray, "k 6"]) -> _Spans:
        """Mark the orbits that are near at these dates, and return what is not cleared of their spans."""
        position, velocity = np.split(seen.T.copy(), 2)
        apart = position - track.at(dates)
        distance = np.sqrt(_dot(apart, apart))
        near[spans.row[distance < _MARGIN * zone.radius]] = True
        to_zone = (distance - zone.radius) / closing[spans.row]

        r = np.sqrt(_dot(position, position))
        outside = r > outer
        gap = np.maximum(np.maximum(r - outer, inner - r), 0)
        speed = _dot(position, velocity) / np.where(outside, -r, r)
        acceleration = strength[spans.row] / np.where(outside, outer, perihelion[spans.row]) ** 2
        before, after = (
            np.maximum(to_zone, (gap > 0) * _days_to_cross(gap, sign * speed, acceleration))
            for sign in (-1, 1)
        )
        undecided = ~near[spans.row]
        sides = spans._replace(stop=dates - before), spans._replace(start=dates + after)
        return concatenate(
            [take(side, np.flatnonzero(undecided & (side.start < side.stop))) for side in sides]
        )

    # The states at the epochs cost nothing. Taking the newest spans first keeps the list short.
    spans = examine(
        _Spans(np.arange(len(epochs)), np.minimum(epochs, first), np.maximum(epochs, last)),
        epochs,
        states,
    )
    while len(spans.row):
        waiting = _Spans(*(column[:-_LANES] for column in spans))
        newest = _filling_lanes(_Spans(*(column[-_LANES:] for column in spans)))
        middle = (newest.start + newest.stop) / 2
        motions = (
            states.take(newest.row, 0),
            middle - epochs[newest.row],
            np.full(len(middle), GM_SUN),
        )
        moved = np.asarray(on_conics(*take(motions, filled(np.arange(len(middle)), _LANES))))[
            : len(middle)
        ]
        spans = concatenate([waiting, examine(newest, middle, moved)])
    return conics.row[near]


def _is_solar(orbits: Orbits) -> bool:
    """Return whether a table has what it takes to meet the planets: dates, known units, the Sun and the ecliptic."""
    known = None not in (orbits.length_unit, orbits.time_unit)
    return known and orbits.dated and (orbits.origin, orbits.frame) == ("sun", "ecliptic")


def near_a_planet(orbits: Orbits, jd_tdb: Float[np.ndarray, " m"]) -> Bool[np.ndarray, " n"]:
    """Return which orbits pass near a planet between their epochs and any of the dates, judged by two bodies.

    None does that is not heliocentric and ecliptic, or that the planets of DE440 cannot follow to all the dates.
    """
    near = np.zeros(len(orbits), bool)
    if not (len(orbits) and len(jd_tdb) and _is_solar(orbits) and de440.covers(jd_tdb).all()):
        return near
    orbits = orbits.in_units("au", "day")
    conics = concatenate(
        [_crossing(orbits.state, first) for first in range(0, len(orbits), _IN_CACHE)]
    )
    solar = abs(orbits.mu[conics.row] / GM_SUN - 1) < _SAME_MU
    conics = take(conics, np.flatnonzero(solar & de440.covers(orbits.epoch[conics.row])))
    for body in _ZONES if len(conics.row) else ():
        near[_passing(body, orbits, conics, jd_tdb.min(), jd_tdb.max())] = True
    return near


def rows_to_integrate(
    orbits: Orbits, jd_tdb: Float[np.ndarray, " m"], report: Callable[[str], object]
) -> Bool[np.ndarray, " n"]:
    """Return the rows in which the planets replace two bodies, and report where two bodies remain and may mislead.

    This is for a caller who named no dynamics. An orbit that was fitted as two bodies keeps them, since its state
    does not fit its data under other forces. The dates may be in UTC, as a minute makes no difference here.
    """
    nothing = np.zeros(len(orbits), bool)
    if orbits.dynamics == "planets" or not len(orbits) * jd_tdb.size:
        return nothing
    near = near_a_planet(orbits, jd_tdb)
    if orbits.dynamics:
        if near.any():
            report(
                f"A planet is near {counted(orbits, near)}, which was fitted as two bodies and is moved so. The "
                "results may be far off. Fit again with --dynamics planets."
            )
        return nothing
    longest = max(jd_tdb.max() - orbits.epoch.min(), orbits.epoch.max() - jd_tdb.min())
    if (
        orbits.dated
        and orbits.origin == "sun"
        and orbits.frame != "input"
        and not longest <= _FAR_FROM_EPOCH
    ):
        gap = np.maximum(jd_tdb.max() - orbits.epoch, orbits.epoch - jd_tdb.min())
        far = (gap > _FAR_FROM_EPOCH) & ~near
        if far.any():
            report(
                f"The dates are far from the epoch of {far.sum():,} of {len(orbits):,} orbits (up to "
                f"{gap[far].max() / 365.25:,.1f} years), and two-body motion leaves out the planets. "
                "Use --dynamics planets for accuracy."
            )
    return near


def counted(orbits: Orbits, chosen: Bool[np.ndarray, " n"]) -> str:
    """Return the name of the first chosen orbit, and how many more there are."""
    first = repr(str(orbits.name[chosen.argmax()])[:60])
    return first if chosen.sum() == 1 else f"{first} (and {chosen.sum() - 1:,} more)"
