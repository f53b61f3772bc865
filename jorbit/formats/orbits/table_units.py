"""Deciding the units, the centre and the axes of a table of positions or orbits.

The evidence is the table's headings, its gravitational parameter mu and its motion. For any orbit
v²r is of the order of mu, and the units that people use differ by nine orders or more. So where a
unit is not stated, the motion tells which is meant. Here `motion` is always the median v²r, and
`size` the largest length, both in the table's own numbers.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jorbit.constants import AU_KM, AU_PER, DAYS_PER, GM_SUN
from jorbit.conversions import in_unit, is_plain
from jorbit.errors import InputError
from jorbit.formats.table.quantities import GM, length_unit, time_unit
from jorbit.formats.table.reporting import Log, shown
from jorbit.formats.table.table import Table

POSITION_KEYS = ("x", "y", "z")
VELOCITY_KEYS = ("vx", "vy", "vz")
STATE_KEYS = (*POSITION_KEYS, *VELOCITY_KEYS)
STATE_COLUMNS = ("name", "jd_tdb", *STATE_KEYS)
"""The first headings of the tables that `jorbit propagate` writes."""

_SOLAR_ORIGINS = ("sun", "ssb")
_SUN_RADIUS_AU = 695_700 / AU_KM

# With no unit, a larger length is taken to be in km.
_LARGEST_AU_ABOUT_PLANET = 100
_LARGEST_AU_ABOUT_SUN = 1e5
# A smaller heliocentric x with no unit is in au, even beside velocities in km/s.
_LARGEST_BARE_X_AU = 1000

# Units are accepted if v²r is within the first factor of mu, and overruled beyond the second.
_LIKELY_FACTOR = 1e3
_ABSURD_FACTOR = 1e5
# A mu within this fraction of a body's GM is that body's, rounded or from another ephemeris.
_GM_TOLERANCE = 2e-3
# The range of mu about the Sun, as a share of its GM. Radiation pressure lowers it for dust.
_LEAST_SOLAR_SHARE = 0.01
_MOST_SOLAR_SHARE = 2
_MOTION_ROWS = 1000  # enough for a median, however long the table


class UnitSystem(NamedTuple):
    """A unit of length and one of time."""

    length: str
    time: str

    @property
    def gm_unit(self) -> str:
        """The unit of a gravitational parameter, as messages write it."""
        return f"{self.length}³/{self.time}²"


_AU_DAY = UnitSystem("au", "day")
_KM_S = UnitSystem("km", "s")
_METRIC = (_KM_S, UnitSystem("m", "s"))
_USUAL_SYSTEMS = (*_METRIC, _AU_DAY, UnitSystem("km", "day"))


class Centre(NamedTuple):
    """What is said of a table's centre, by the caller or by a column."""

    body: str | None = None
    mu: Float[np.ndarray, " n"] | None = None
    units: UnitSystem | None = None
    """The units of `mu`, if it states any."""

    @property
    def unstated(self) -> bool:
        """Whether neither a body nor a mu was given."""
        return self.body is None and self.mu is None


class Units(NamedTuple):
    """The units that a table's numbers were found to be in. None is unknown."""

    length: str | None
    time: str | None
    mu: Float[np.ndarray, " n"] | None
    """In those units."""
    solar: bool = False
    """Whether mu is the Sun's, or was given in au and days. Lengths beside days then become au."""


class OrbitUnits(NamedTuple):
    """The units in which a table's orbits are kept, and the factors that convert to them."""

    length: str | None
    time: str | None
    mu: Float[np.ndarray, " n"]
    solar: bool
    """Whether the orbits are about the Sun or the solar system's barycentre."""
    length_scale: float = 1.0
    rate_scale: float = 1.0
    """Converts the unit of time in a velocity, which takes `length_scale` as well."""


class PositionUnits(NamedTuple):
    """The units in which a table's positions are kept. None is unknown."""

    written_length: str | None
    """The unit in the file, which may differ from `length`."""
    length: str | None
    time: str | None
    mu: float | None


class Axes(NamedTuple):
    """The labels of a table's frame and origin, each "input" if it is unknown."""

    frame: str
    origin: str


def is_state_table(table: Table) -> bool:
    """Return whether the table has the columns that `jorbit propagate` writes."""
    return set(STATE_COLUMNS) <= {text.strip().lower() for text in table.header}


def first_length_unit(table: Table, keys: tuple[str, ...]) -> str | None:
    """Return the first unit of length that the headings of these columns state."""
    units = (length_unit(table, key) for key in keys if key in table)
    return next(filter(None, units), None)


def largest_length(lengths: np.ndarray) -> float:
    """Return the largest finite absolute value, or 0 if there is none."""
    return float(np.abs(lengths[np.isfinite(lengths)]).max(initial=0))


def motion_of(
    positions: Float[np.ndarray, "n 3"], velocities: Float[np.ndarray, "n 3"]
) -> float | None:
    """Return the median v²r, or None if nothing moves."""
    with np.errstate(all="ignore"):
        speeds_squared = np.sum(velocities[:_MOTION_ROWS] ** 2, axis=-1)
        values = speeds_squared * np.linalg.norm(positions[:_MOTION_ROWS], axis=-1)
    values = values[np.isfinite(values) & (values > 0)]
    return float(np.median(values)) if len(values) else None


def chord_motion(
    times: Float[np.ndarray, " n"], positions: Float[np.ndarray, "n 3"]
) -> float | None:
    """Return the median v²r of one object, with the speeds from one position to the next."""
    order = np.argsort(times)
    with np.errstate(all="ignore"):
        velocities = np.diff(positions[order], axis=0) / np.diff(times[order])[:, None]
    return motion_of(positions[order[1:]], velocities)


# The centre


def chosen_centre(log: Log, origin: str | None, count: int) -> Centre | None:
    """Return the centre that the caller's keyword `mu` gives for `count` rows, if it was given."""
    given = log.choices.mu
    if given is None:
        return None
    log.choices.applied.add("mu")
    words = str(given).lower().replace("barycenter", "barycentre").split()
    body = " ".join(words).removeprefix("the ")
    if body in GM:
        if origin not in (None, "input", body):
            log.fail(
                f"the file's centre is {shown(origin)}, but --mu names {shown(body)}. "
                "Leave --mu out."
            )
        return Centre(body)
    units = None if isinstance(given, str) or is_plain(given) else _KM_S
    try:
        value = float(in_unit(given, "km3/s2", "mu") if units else given)
    except (TypeError, ValueError):
        bodies = ", ".join(name for name in GM if " " not in name)
        raise InputError(
            f"--mu is {shown(given)}, which is neither a number of L³/T² nor one of {bodies}."
        ) from None
    if not 0 < value < math.inf:
        raise InputError(f"--mu must be positive and finite, but is {given}.")
    return Centre(mu=np.full(count, value), units=units)


def table_centre(table: Table, origin: str | None) -> Centre:
    """Return the caller's centre, or else the one that the column mu describes."""
    chosen = chosen_centre(table.log, origin, len(table))
    if chosen is not None:
        return chosen
    if "mu" not in table:
        return Centre()
    mu = table.numbers("mu")
    length = length_unit(table, "mu")
    time = time_unit(table, "mu")
    table.reject(mu <= 0, "mu is not positive. Correct it.")
    units = UnitSystem(length, time) if length in AU_PER and time else None
    return Centre(mu=np.where(table.good, mu, np.nan), units=units)


def orbit_centre(table: Table, origin: str | None) -> Centre:
    """Return the centre of a table of orbits, which cannot be read without a mu."""
    centre = table_centre(table, origin)
    if centre.unstated and (origin or "sun") not in GM:
        table.log.fail(
            f"no mu is known for the origin {shown(origin)}. Give --mu, or add a column mu."
        )
    return centre


def has_own_centre(centre: Centre, origin: str | None) -> bool:
    """Return whether there is a number for mu, or a centre other than the solar system's."""
    return centre.mu is not None or (centre.body or origin or "sun") not in _SOLAR_ORIGINS


# Units from mu and the motion


def _gm_factor(given: UnitSystem, wanted: UnitSystem) -> float:
    """Return the factor that converts a gravitational parameter."""
    lengths = AU_PER[given.length] / AU_PER[wanted.length]
    times = DAYS_PER[wanted.time] / DAYS_PER[given.time]
    return lengths**3 * times**2


def _body_gm(body: str, system: UnitSystem) -> float:
    return GM[body] * _gm_factor(_AU_DAY, system)


def _body_with_gm(mu: float, system: UnitSystem) -> str | None:
    """Return the body whose GM is `mu` in these units, if there is one."""
    for body in GM:
        if abs(mu / _body_gm(body, system) - 1) < _GM_TOLERANCE:
            return body
    return None


def _is_solar_gm(mu_au_day: float) -> bool:
    return _LEAST_SOLAR_SHARE < mu_au_day / GM_SUN < _MOST_SOLAR_SHARE


def _suits(motion: float, mu: float, factor: float = _LIKELY_FACTOR) -> bool:
    return mu / factor < motion < mu * factor


def _system_about_body(
    body: str, length: str | None, time: str | None, motion: float | None, size: float
) -> UnitSystem | None:
    """Return the usual units in which a table describes an orbit about a body, if any do."""
    if length is not None and length not in AU_PER:
        return None
    if length and time:
        return UnitSystem(length, time)

    def completed(usual: UnitSystem) -> UnitSystem:
        return UnitSystem(length or usual.length, time or usual.time)

    if motion is not None:
        for system in map(completed, _USUAL_SYSTEMS):
            if _suits(motion, _body_gm(body, system)):
                return system
        return None
    largest_au = _LARGEST_AU_ABOUT_SUN if body in _SOLAR_ORIGINS else _LARGEST_AU_ABOUT_PLANET
    in_au = length == "au" if length else size < largest_au
    return completed(_AU_DAY if in_au else _KM_S)


def _system_of_known_gm(
    log: Log, mu: float, time: str | None, motion: float | None
) -> UnitSystem | None:
    """Return the metric units in which `mu` has the digits of a known body's GM, if any."""
    system = next((system for system in _METRIC if _body_with_gm(mu, system)), None)
    if system is None:
        return None
    if motion is not None and time == "day" and _suits(motion, mu):
        return None  # it suits the motion as it stands, so the digits are a coincidence
    log.note(
        f"mu is a known body's in {system.gm_unit}, so lengths were taken to be in {system.length}."
    )
    return system


def _system_of_bare_mu(
    log: Log, mu: float, expected: UnitSystem, table_system: UnitSystem, motion: float | None
) -> UnitSystem:
    """Return the units of a mu that states none: the `expected`, unless the motion forbids them."""
    if motion is None or _suits(motion, mu * _gm_factor(expected, table_system), _ABSURD_FACTOR):
        return expected
    for system in (table_system, _AU_DAY, *_METRIC):
        if _suits(motion, mu * _gm_factor(system, table_system)):
            log.note(
                f"mu was taken in {system.gm_unit}, since in {expected.gm_unit} it does not suit "
                "the motion."
            )
            return system
    return expected


def _units_from_mu(
    log: Log,
    centre: Centre,
    length: str | None,
    time: str | None,
    dated: bool,
    motion: float | None,
) -> Units:
    """Return the units of a table whose centre is known only by its mu, if at all."""
    if centre.mu is None or np.isnan(centre.mu).all():
        return Units(length, time, centre.mu)
    mu = float(np.nanmedian(centre.mu))
    mu_system = centre.units
    if mu_system is None and length is None and (dated or time == "day"):
        mu_system = _system_of_known_gm(log, mu, time, motion)

    # Fill in what the headings leave out.
    if mu_system is not None:
        length = length or mu_system.length
        time = time or ("day" if length == "au" else mu_system.time)
    elif time in (None, "day"):
        if length in (None, "au") and _is_solar_gm(mu):
            return Units("au", "day", centre.mu, solar=True)
        if length is None and _body_with_gm(mu, _AU_DAY):
            length, time = _AU_DAY
    if length not in AU_PER or (time is None and not dated):
        return Units(length, time or ("day" if dated else None), centre.mu)

    # Beside dates, a mu for lengths in km or m is per second squared.
    expected = UnitSystem(length, "s" if dated and length != "au" else time or "day")
    system = UnitSystem(length, time or expected.time)
    if mu_system is None:
        mu_system = _system_of_bare_mu(log, mu, expected, system, motion)
    solar = mu_system == _AU_DAY or _body_with_gm(mu, mu_system) in _SOLAR_ORIGINS
    return Units(system.length, system.time, centre.mu * _gm_factor(mu_system, system), solar)


def find_units(
    log: Log,
    centre: Centre,
    count: int,
    length: str | None,
    time: str | None,
    *,
    dated: bool,
    motion: float | None,
    size: float = 0,
) -> Units:
    """Return the units of a table's numbers, and its mu in them.

    Args:
        count: the number of rows, each of which gets a mu.
        length: the unit of length that the headings state, if any.
        time: the unit of time in which `motion` is counted, if it is known.
        dated: whether the times are dates.
        motion: the median v²r.
        size: the largest length, which serves if there is no `motion`.
    """
    body = centre.body
    if body is None:
        return _units_from_mu(log, centre, length, time, dated, motion)
    system = _system_about_body(body, length, time, motion, size)
    if system is None:
        log.fail(
            f"in no usual units is this a motion about {shown(body)}. Put au, km or m and the unit "
            "of time in the headings, as in t_s and x_km, or give them with --column."
        )
    if length is None or (time is None and motion is not None):
        log.note(
            f"units were taken as {system.length} and {system.time}, which suit an orbit about "
            f"{shown(body)}."
        )
    mu = np.full(count, _body_gm(body, system))
    return Units(system.length, system.time, mu, solar=body in _SOLAR_ORIGINS)


# Tables of orbits


def state_length_unit(table: Table, centre: Centre, origin: str | None, dated: bool) -> str | None:
    """Return the unit of length of those columns of a state that name none."""
    length = first_length_unit(table, STATE_KEYS)
    heliocentric = dated and centre.unstated and not has_own_centre(centre, origin)
    if heliocentric and length_unit(table, "x") is None:
        small = largest_length(table.numbers("x")) < _LARGEST_BARE_X_AU
        if small and length in AU_PER:
            return "au"
    return length


def orbit_units(
    table: Table,
    centre: Centre,
    origin: str | None,
    length: str | None,
    time: str | None,
    *,
    dated: bool,
    motion: float | None,
    size: float,
) -> OrbitUnits:
    """Return the units in which to keep a table's orbits.

    `length` and `time` are what the headings of its lengths and velocities state.
    """
    clock = "day" if dated else time_unit(table, "time" if "time" in table else "tp")
    if length is None:
        table.assume("unit", "the lengths were taken to have the usual one")
    if centre.unstated:
        about_sun = not has_own_centre(centre, origin)
        if dated and (about_sun or length or size < _LARGEST_AU_ABOUT_PLANET):
            _check_convertible_to_au(table, origin, length, time, motion, size)
            mu = np.full(len(table), GM[origin or "sun"])
            length_scale = AU_PER[length or "au"]
            rate_scale = 1 / DAYS_PER[time or "day"]
            return OrbitUnits("au", "day", mu, about_sun, length_scale, rate_scale)
        centre = centre._replace(body=origin)
    if not dated:
        time = time or clock
    found = find_units(
        table.log, centre, len(table), length, time, dated=dated, motion=motion, size=size
    )
    return _units_to_keep(table.log, found, origin, clock, dated)


def _check_convertible_to_au(
    table: Table,
    origin: str | None,
    length: str | None,
    time: str | None,
    motion: float | None,
    size: float,
) -> None:
    """Refuse a table with no mu whose headings do not say how to reach au and days."""
    if length is None or length == "au":
        return
    log = table.log
    if length not in AU_PER:
        keys = (key for key in (*STATE_KEYS, "q", "a") if key in table)
        heading = table.heading(next(key for key in keys if length_unit(table, key) == length))
        log.fail(f"the unit of the column {shown(heading.text)} is unknown. Use au, km or m.")
    if motion is not None and time is None:
        log.fail("the unit of vx is unclear. Name the column like vx_km_s or vx_au_day.")
    if origin is None and length in ("km", "m") and size * AU_PER[length] < _SUN_RADIUS_AU:
        log.fail(
            "the centre is not given, and these orbits would lie inside the Sun. "
            "Give --mu, such as earth."
        )


def _units_to_keep(
    log: Log, found: Units, origin: str | None, clock: str | None, dated: bool
) -> OrbitUnits:
    """Return units whose time is the `clock` of the epochs. Dated orbits of the Sun get au."""
    assert found.mu is not None
    if found.length not in AU_PER or found.time is None:
        if clock and found.time and clock != found.time:
            log.fail(
                f"the times are in {clock} and the rates per {found.time}. "
                "Give the unit of length too, as in x_km."
            )
        return OrbitUnits(found.length, found.time, found.mu, found.solar)
    given = UnitSystem(found.length, found.time)
    largest_mu = np.nanmax(found.mu, initial=0) * _gm_factor(given, _AU_DAY)
    about_sun = origin in _SOLAR_ORIGINS or _is_solar_gm(largest_mu)
    kept = UnitSystem("au" if dated and about_sun else given.length, clock or given.time)
    return OrbitUnits(
        kept.length,
        kept.time,
        mu=found.mu * _gm_factor(given, kept),
        solar=about_sun and kept == _AU_DAY,
        length_scale=AU_PER[given.length] / AU_PER[kept.length],
        rate_scale=DAYS_PER[kept.time] / DAYS_PER[given.time],
    )


def orbit_axes(
    table: Table, centre: Centre, frame: str | None, origin: str | None, units: OrbitUnits
) -> Axes:
    """Return the frame and origin of a table of orbits, with defaults for what it leaves out."""
    ecliptic = units.solar or origin in _SOLAR_ORIGINS or (origin in GM and units.length == "au")
    axes = Axes(
        frame=frame or ("ecliptic" if ecliptic else "input"),
        origin=origin or centre.body or ("sun" if units.solar else "input"),
    )
    if frame is None:
        table.assume("frame", f"it was taken as {axes.frame!r}")
    if origin is None and centre.body is None:
        table.assume("centre", f"it was taken as {axes.origin!r}")
    return axes


# Tables of positions

CONVERSION_NOTE = "lengths were converted"
"""How the note begins which says that a table's positions are now in au."""


def _is_solar_state_table(table: Table, centre: Centre) -> bool:
    """Return whether the table looks like what `jorbit propagate` writes for orbits of the Sun."""
    if not is_state_table(table) or centre.body not in (None, "sun"):
        return False
    if centre.mu is None or "frame" in table:
        return True
    return bool((centre.mu < _MOST_SOLAR_SHARE * GM_SUN).all())


def position_axes(table: Table, centre: Centre, frame: str | None, origin: str | None) -> Axes:
    """Return the frame and origin of a table of positions. Only jorbit's own have defaults."""
    if frame is None:
        table.assume("frame", "the axes were kept as they are")
    if origin is None and centre.body is None:
        table.assume("centre", "none was taken from the file")
    if _is_solar_state_table(table, centre):
        return Axes(frame or "ecliptic", origin or "sun")
    return Axes(frame or "input", origin or centre.body or "input")


def position_length_unit(table: Table, centre: Centre, axes: Axes) -> str | None:
    """Return the unit that the headings of x, y and z state. jorbit's own tables imply au."""
    length = first_length_unit(table, POSITION_KEYS)
    if _is_solar_state_table(table, centre) and "input" not in axes:
        return length or "au"
    return length


def position_units(
    log: Log,
    centre: Centre,
    origin: str,
    length: str | None,
    time: str | None,
    *,
    dated: bool,
    motion: float | None,
    size: float,
    as_written: bool,
) -> PositionUnits:
    """Return the units in which to keep a table's positions, and its mu in them.

    `length` and `time` are what the headings state. With `as_written`, mu is known to be in the
    table's own units, and nothing is inferred from it.
    """
    about_planet = centre.unstated and origin in GM and origin not in _SOLAR_ORIGINS
    unclear = length is None or time != "day"
    if about_planet and unclear and _system_about_body(origin, length, time, motion, size):
        centre = centre._replace(body=origin)
    if as_written:
        found = Units(length, time, centre.mu)
    else:
        found = find_units(log, centre, 1, length, time, dated=dated, motion=motion, size=size)
    mu = None if found.mu is None else float(found.mu[0])

    # Times in days mark a solar-system table. One in seconds is left alone, as its mu will be.
    solar_system = found.time == "day" and (mu is None or found.solar)
    if not solar_system or found.length not in AU_PER:
        return PositionUnits(found.length, found.length, found.time, mu)
    if mu is None:
        mu = GM.get(origin)
    else:
        mu *= _gm_factor(UnitSystem(found.length, "day"), _AU_DAY)
    if found.length != "au":
        cure = " For another centre than the Sun, give --mu." if mu is None else ""
        log.note(f"{CONVERSION_NOTE} from {found.length} to au.{cure}")
    return PositionUnits(found.length, "au", "day", mu)
