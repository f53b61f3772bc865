"""Quantities and dates among the arguments of the two-body functions.

Those functions take any consistent units, and mu says which: by its own unit, or by being the Sun's
or the Earth's in a usual system.
"""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jorbit.constants import AU_KM, AU_PER, DAY_S, DAYS_PER, GM_SUN
from jorbit.conversions import in_unit, is_date, is_plain, julian_dates, own_unit
from jorbit.errors import InputError


class System(NamedTuple):
    """Units of length and time, as astropy spells them. None stands for one that is not known."""

    length: str | None
    time: str | None


_MOMENTS = "t", "tp", "epoch", "times"
_STATES = "state", "state_a", "state_b", "guess", "prior_mean"
_TIMES = "dt", *_MOMENTS
_LENGTHS = "q", "a", "p", "start", "end", "positions", "sigma", *_STATES
_COVARIANCES = "cov", "covariance", "prior_covariance"
_ANGLES = "i", "node", "peri", "mean_anomaly", "longitude"
_DIMENSIONAL = *_TIMES, *_LENGTHS, *_COVARIANCES, "mu"
# The unit of each argument, by its name. Any other is a pure number.
_UNITS = {
    **dict.fromkeys(_TIMES, "{time}"),
    **dict.fromkeys(_LENGTHS, "{length}"),
    **dict.fromkeys(_COVARIANCES, "{length}2"),
    **dict.fromkeys(_ANGLES, "rad"),
    "mu": "{length}3/{time}2",
}
_COMPONENTS = "x", "y", "z", "vx", "vy", "vz"

_UNKNOWN = System(None, None)
_SOLAR = System("au", "day")
_GM_SUN_KM = GM_SUN * AU_KM**3 / DAY_S**2  # km³/s²
_GM_EARTH_KM = 398_600.4  # km³/s²
# The values of mu that are recognised, and the system of each.
_USUAL = {
    GM_SUN: _SOLAR,
    GM_SUN * DAYS_PER["yr"] ** 2: System("au", "yr"),
    _GM_SUN_KM: System("km", "s"),
    _GM_EARTH_KM: System("km", "s"),
    _GM_SUN_KM * 1e9: System("m", "s"),
    _GM_EARTH_KM * 1e9: System("m", "s"),
}
_NEAR = 0.02  # enough for the planets' or the Moon's mass, added to the central body's


def speed_unit(system: System) -> float:
    """Return a system's unit of speed in km/s, or zero if it is not known."""
    if system.length not in AU_PER or system.time not in DAYS_PER:
        return 0.0
    return AU_PER[system.length] * AU_KM / (DAYS_PER[system.time] * DAY_S)


def implied_speed_unit(mu: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return the unit of speed, in km/s, in which `mu` is the Sun's or the Earth's, or else 0."""
    matches = [abs(mu / gm - 1) < _NEAR for gm in _USUAL]
    return jnp.select(matches, [speed_unit(system) for system in _USUAL.values()])


def _system_of_unit(mu_unit: str) -> System:
    """Return the units of length and time that make up a unit of mu."""
    from astropy.units import Unit

    given = Unit(mu_unit)
    for form in given, given.decompose():
        bases = {
            (str(base.physical_type), power): str(base)
            for base, power in zip(form.bases, form.powers, strict=True)
        }
        if set(bases) == {("length", 3), ("time", -2)}:
            length = bases["length", 3]
            time = bases["time", -2]
            return System("au" if length == "AU" else length, "day" if time == "d" else time)
    raise InputError(f"mu is in '{mu_unit}', but must be a length cubed over a time squared.")


def _system_of_mu(mu: Any) -> System:
    """Return the units that mu carries, or that its value implies."""
    unit = own_unit(mu)
    if unit is not None:
        return _system_of_unit(unit)
    try:
        values = np.asarray(mu, float)
    except (TypeError, ValueError):  # a tracer has no value yet
        return _UNKNOWN
    for gm, system in _USUAL.items():
        if np.all(abs(values / gm - 1) < _NEAR):
            return system
    return _UNKNOWN


def _system_of_quantities(quantities: dict[str, Any]) -> System:
    """Return the units of the first length and the first time among the arguments."""

    def first_unit(names: tuple[str, ...]) -> str | None:
        for name, value in quantities.items():
            if name in names:
                return own_unit(value) or "day"  # a date has no unit, and counts days
        return None

    length = first_unit(_LENGTHS)
    area = first_unit(_COVARIANCES)
    if length is None and area is not None:
        length = area.removesuffix("2")
    return System(length, first_unit(_TIMES))


def _is_list_of_components(value: Any) -> bool:
    """Return whether a value lists the six components of one state, and perhaps mu after them."""
    return type(value) in (list, tuple) and len(value) in (6, 7) and np.ndim(value[0]) == 0


def _converted(name: str, value: Any, system: System) -> Any:
    """Return one argument as plain numbers in a system of units."""
    if name in _MOMENTS and is_date(value):
        if system.time != "day":
            raise InputError(
                f"{name} holds dates, which count days, but the unit of time is '{system.time}'. "
                "Subtract a date from them, and pass the differences."
            )
        return julian_dates(value, "tdb", name)
    if name in _STATES and _is_list_of_components(value):
        length = f"{system.length}"
        speed = f"{system.length}/{system.time or 's'}"
        units = [length, length, length, speed, speed, speed, _unit_for("mu", system)]
        pairs = zip(value, units, strict=False)
        return np.array([in_unit(component, unit, name) for component, unit in pairs])
    return in_unit(value, _unit_for(name, system), name)


def _unit_for(name: str, system: System) -> str:
    """Return the unit that an argument has in a system."""
    return _UNITS.get(name, "").format(length=system.length, time=system.time)


def _by_its_headings(value: Any) -> Any:
    """Return a DataFrame of positions or states with its columns ordered by their names."""
    if not hasattr(type(value), "columns"):
        return value
    columns = {str(column).lower(): column for column in value.columns}
    axes = _COMPONENTS[: len(value.columns)]
    return value[[columns[axis] for axis in axes]] if columns.keys() == set(axes) else value


def _what_to_pass(record: object) -> str:
    """Return the end of a message that says what a record is, and how to get its state."""
    kind = type(record).__name__
    if hasattr(record, "to_state"):
        return f"{kind} elements. Pass elements.to_state(t, mu)."
    if hasattr(record, "in_units"):
        return "a table of orbits. Pass orbits.state and orbits.mu, or call propagate_catalog."
    if hasattr(record, "state"):
        return f"a {kind}. Pass its .state."
    return f"a {kind}."


def _refuse_record(name: str, state: object) -> None:
    """Raise if a record, such as a set of elements, stands where a state belongs."""
    if dataclasses.is_dataclass(state):
        raise InputError(
            f"{name} must hold positions and velocities, (..., 6), but is {_what_to_pass(state)}"
        )


def _refuse_named_mu(mu: object) -> None:
    """Raise if mu is text other than a number, such as the name of a body."""
    if not isinstance(mu, str):
        return
    try:
        float(mu)
    except ValueError:
        raise InputError(
            f"mu is the text {mu!r}, but must be a number in the units of the state, such as "
            "jorbit.GM_SUN in au and days, or 398600.435 for the Earth in km and s."
        ) from None


def _doubt_about_inclination(inclination: object) -> str | None:
    """Return a warning if a plain inclination is so large that it must be in degrees."""
    if not isinstance(inclination, int | float | list | np.ndarray):
        return None
    try:
        largest = np.abs(np.asarray(inclination, float)).max()
    except (TypeError, ValueError):  # a list may hold anything, which is refused later
        return None
    if not largest > 2 * np.pi:
        return None
    return (
        f"An inclination of {largest:g} is taken as radians. "
        "For degrees, use np.radians on each angle."
    )


def _doubt_about_plain(plain: dict[str, Any], system: System) -> str | None:
    """Return a warning if lengths or times have no unit, and mu's are not au and days."""
    names = [
        name
        for name, value in plain.items()
        if name in _DIMENSIONAL and value is not None and not _is_zero(value)
    ]
    if not names or system == _SOLAR:
        return None
    return (
        f"With no unit, {', '.join(names)} must be in those of mu: "
        f"'{system.length}' and '{system.time}'."
    )


def _doubt_about_mu(assumed: System) -> str | None:
    """Return a warning if the units of mu were taken from the other arguments."""
    if assumed == _UNKNOWN:
        return None
    units = " and ".join(f"'{unit}'" for unit in assumed if unit)
    return (
        f"mu has no unit, and is taken to be in those of the other arguments: {units}. "
        "Give mu as a quantity."
    )


def consistent(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return named arguments with each quantity, duration and date as numbers in the units of mu.

    A warning says what was assumed wherever mu leaves room for doubt.
    """
    for name in ("state", "state_a", "state_b"):
        _refuse_record(name, arguments.get(name))
    _refuse_named_mu(arguments.get("mu"))

    arguments = {name: _by_its_headings(value) for name, value in arguments.items()}
    quantities = {name: value for name, value in arguments.items() if not is_plain(value)}
    plain = {name: value for name, value in arguments.items() if name not in quantities}
    _warn(_doubt_about_inclination(plain.get("i")))
    if not quantities:
        return arguments

    system = _system_of_mu(arguments.get("mu", np.nan))
    doubt = None
    if system == _UNKNOWN:
        system = _system_of_quantities(quantities)
        doubt = _doubt_about_mu(system)
    elif "mu" in quantities:
        doubt = _doubt_about_plain(plain, system)
    converted = {name: _converted(name, value, system) for name, value in quantities.items()}
    _warn(doubt)
    return arguments | converted


def _is_zero(value: object) -> bool:
    return isinstance(value, int | float) and value == 0


def _warn(message: str | None) -> None:
    """Give a warning, if there is one, at the line that called the public function."""
    if message is not None:
        warnings.warn(message, stacklevel=5)
