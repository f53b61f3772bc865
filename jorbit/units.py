"""Quantities and dates among the arguments of the two-body functions, which take any consistent units.

It is mu that says which units those are: by its own unit, or by being the Sun's or the Earth's in a usual system.
"""

import contextlib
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


# The unit of each argument, by its name. Any other is a pure number.
_UNITS = {
    name: unit
    for unit, names in {
        "{time}": "dt t tp epoch times",
        "{length}": "q a p start end positions sigma state state_a state_b guess prior_mean",
        "{length}2": "cov covariance prior_covariance",
        "{length}3/{time}2": "mu",
        "rad": "i node peri mean_anomaly longitude",
    }.items()
    for name in names.split()
}
_MOMENTS = "t", "tp", "epoch", "times"
_STATES = "state", "state_a", "state_b", "guess", "prior_mean"
_COMPONENTS = "x", "y", "z", "vx", "vy", "vz"
_SOLAR = System("au", "day")
_GM_EARTH = 398_600.4 * DAY_S**2 / AU_KM**3  # au³/day²
_IN_KM = AU_KM**3 / DAY_S**2
_USUAL = [
    (GM_SUN, _SOLAR),
    (GM_SUN * 365.25**2, System("au", "yr")),
    *((gm * _IN_KM, System("km", "s")) for gm in (GM_SUN, _GM_EARTH)),
    *((gm * _IN_KM * 1e9, System("m", "s")) for gm in (GM_SUN, _GM_EARTH)),
]
_NEAR = 0.02  # enough for the planets' or the Moon's mass, added to the central body's


def speed_unit(system: System) -> float:
    """Return a system's unit of speed in km/s, or zero if it is not known."""
    if system.length not in AU_PER or system.time not in DAYS_PER:
        return 0.0
    return AU_PER[system.length] * AU_KM / (DAYS_PER[system.time] * DAY_S)


def implied_speed_unit(mu: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return the unit of speed, in km/s, in which `mu` is the Sun's or the Earth's; or else zero."""
    matches = [abs(mu / gm - 1) < _NEAR for gm, _ in _USUAL]
    return jnp.select(matches, [speed_unit(system) for _, system in _USUAL])


def _system_of(mu: Any) -> System:
    if (unit := own_unit(mu)) is not None:
        from astropy.units import Unit

        given = Unit(unit)
        for form in given, given.decompose():
            bases = {
                (str(base.physical_type), power): str(base)
                for base, power in zip(form.bases, form.powers, strict=True)
            }
            if set(bases) == {("length", 3), ("time", -2)}:
                length, time = bases["length", 3], bases["time", -2]
                return System({"AU": "au"}.get(length, length), {"d": "day"}.get(time, time))
        raise InputError(f"mu is in '{unit}', but must be a length cubed over a time squared.")
    try:
        values = np.asarray(mu, float)
    except (TypeError, ValueError):  # a tracer has no value yet
        return System(None, None)
    return next(
        (system for gm, system in _USUAL if np.all(abs(values / gm - 1) < _NEAR)),
        System(None, None),
    )


def _own_system(carried: dict[str, Any]) -> System:
    """Return the units of the first length and the first time among the arguments."""

    def first(unit: str) -> str | None:
        return next(
            (
                own_unit(value) or "day"
                for name, value in carried.items()
                if _UNITS.get(name) == unit
            ),
            None,
        )

    squares = (
        own_unit(value) for name, value in carried.items() if _UNITS.get(name) == _UNITS["cov"]
    )
    return System(
        first("{length}") or next((str(unit).removesuffix("2") for unit in squares), None),
        first("{time}"),
    )


def _converted(name: str, value: Any, system: System) -> Any:
    if name in _MOMENTS and is_date(value):
        if system.time != "day":
            raise InputError(
                f"{name} holds dates, which count days, but the unit of time is '{system.time}'. "
                "Subtract a date from them, and pass the differences."
            )
        return julian_dates(value, "tdb", name)
    if (
        name in _STATES
        and type(value) in (list, tuple)
        and len(value) in (6, 7)
        and np.ndim(value[0]) == 0
    ):
        units = (
            [f"{system.length}"] * 3
            + [f"{system.length}/{system.time or 's'}"] * 3
            + [_UNITS["mu"]]
        )
        pairs = zip(value, units, strict=False)
        return np.array(
            [in_unit(part, unit.format(**system._asdict()), name) for part, unit in pairs]
        )
    return in_unit(value, _UNITS.get(name, "").format(**system._asdict()), name)


def _by_its_headings(value: Any) -> Any:
    """Return a DataFrame of positions or states with its columns in the order that their names give."""
    if not hasattr(type(value), "columns"):
        return value
    columns = {str(column).lower(): column for column in value.columns}
    axes = _COMPONENTS[: len(value.columns)]
    return value[[columns[axis] for axis in axes]] if columns.keys() == set(axes) else value


def _refuse_mistakes(arguments: dict[str, Any]) -> None:
    """Raise if a record stands where a state belongs, or a name where mu does."""
    for name in ("state", "state_a", "state_b"):
        value = arguments.get(name)
        if not dataclasses.is_dataclass(value):
            continue
        if hasattr(value, "to_state"):
            cure = f"{type(value).__name__} elements. Pass elements.to_state(t, mu)."
        elif hasattr(value, "in_units"):
            cure = "a table of orbits. Pass orbits.state and orbits.mu, or call propagate_catalog."
        else:
            cure = f"a {type(value).__name__}." + (
                " Pass its .state." if hasattr(value, "state") else ""
            )
        raise InputError(f"{name} must hold positions and velocities, (..., 6), but is {cure}")
    mu = arguments.get("mu")
    if isinstance(mu, str):
        try:
            float(mu)
        except ValueError:
            raise InputError(
                f"mu is the text {mu!r}, but must be a number in the units of the state, such as "
                "jorbit.GM_SUN in au and days, or 398600.435 for the Earth in km and s."
            ) from None


def consistent(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return named arguments with every quantity, duration and date as plain numbers in the units of their mu.

    A warning says what was assumed wherever mu leaves room for doubt.
    """
    _refuse_mistakes(arguments)
    arguments = {name: _by_its_headings(value) for name, value in arguments.items()}
    carried = {name: value for name, value in arguments.items() if not is_plain(value)}
    if "i" not in carried and isinstance(i := arguments.get("i"), int | float | list | np.ndarray):
        with contextlib.suppress(
            TypeError, ValueError
        ):  # a list may hold anything, which is refused later
            if (largest := np.abs(np.asarray(i, float)).max()) > 2 * np.pi:
                _warn(
                    f"An inclination of {largest:g} is taken as radians. For degrees, use np.radians on each angle."
                )
    if not carried:
        return arguments
    system, own = _system_of(arguments.get("mu", np.nan)), _own_system(carried)
    known = system != (None, None)
    converted = {
        name: _converted(name, value, system if known else own) for name, value in carried.items()
    }
    dimensional = [
        name
        for name, value in arguments.items()
        if "{" in _UNITS.get(name, "") and value is not None
    ]
    bare = ", ".join(
        name for name in dimensional if name not in carried and not _is_zero(arguments[name])
    )
    if not known and own != (None, None):
        units = " and ".join(f"'{unit}'" for unit in own if unit)
        _warn(
            f"mu has no unit, and is taken to be in those of the other arguments: {units}. Give mu as a quantity."
        )
    elif "mu" in carried and bare and system != _SOLAR:
        _warn(
            f"With no unit, {bare} must be in those of mu: '{system.length}' and '{system.time}'."
        )
    return arguments | converted


def _is_zero(value: object) -> bool:
    return isinstance(value, int | float) and value == 0


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)
