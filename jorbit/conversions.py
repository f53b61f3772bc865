"""Values that carry a unit or a calendar, turned into plain numbers.

astropy and pandas are optional. Their values are known by their attributes, and neither is imported
for any other.
"""

import datetime
import warnings
from typing import Any, Literal

import numpy as np

from jorbit.constants import DAY_S, MJD_ZERO, USUAL_MJD
from jorbit.errors import InputError

_SECONDS = {"s": 1.0, "day": DAY_S, "yr": 365.25 * DAY_S}
_PLAIN = frozenset({float, int, bool, np.float64, type(None)})
# NumPy's letters for the kinds of array.
_OBJECT = "O"
_DURATION = "m"
_DATETIME = "M"
_TEXT = "UST"


def _is_astropy_time(value: object) -> bool:
    return hasattr(type(value), "jd1")


def _dtype_kind(value: object) -> str:
    """Return NumPy's letter for the kind of an array's elements. Anything else counts as "f"."""
    return getattr(getattr(value, "dtype", None), "kind", "f")


def _unit_of(value: object) -> Any:
    """Return the unit of an astropy quantity or column, or None."""
    unit = getattr(value, "unit", None) if isinstance(value, np.ndarray) else None
    return unit if hasattr(unit, "physical_type") else None


def is_plain(value: Any) -> bool:
    """Return whether a value is free of units, durations, dates and text."""
    if type(value) in _PLAIN:
        return True
    if type(value) in (list, tuple):
        return _PLAIN.issuperset(map(type, value)) or all(map(is_plain, value))
    if isinstance(value, str | bytes | datetime.date | datetime.timedelta):
        return False
    if _is_astropy_time(value) or _unit_of(value) is not None:
        return False
    if hasattr(type(value), "magnitude") or hasattr(type(value), "in_units"):
        return False  # a quantity of another library, such as pint or unyt
    kind = _dtype_kind(value)
    if kind == _OBJECT:
        return is_plain(np.asarray(value).ravel().tolist())
    return kind not in _DURATION + _DATETIME + _TEXT


def is_date(value: object) -> bool:
    """Return whether a value that is not plain holds dates, and not durations or quantities."""
    if _is_astropy_time(value):
        return not hasattr(value, "to")  # which a TimeDelta has
    members = _members(value)
    if members is not None:
        return any(map(is_date, members))
    return isinstance(value, str | bytes | datetime.date) or _dtype_kind(value) in _DATETIME + _TEXT


def own_unit(value: object) -> str | None:
    """Return the unit of a value, or the first in a list, or None. A duration is in days."""
    unit = _unit_of(value)
    if unit is not None:
        return str(unit)
    members = _members(value)
    if members is not None:
        return next((unit for unit in map(own_unit, members) if unit is not None), None)
    return None if is_plain(value) or is_date(value) else "day"


def _members(value: Any) -> list | None:
    """Return the members of a list, or of an array of Python objects; None for anything else."""
    if type(value) in (list, tuple):
        return list(value)
    if _dtype_kind(value) == _OBJECT:
        return np.atleast_1d(np.asarray(value)).tolist()
    return None


def _stacked(members: list) -> np.ndarray | list:
    """Return the members as one array if they have one shape, or else unchanged."""
    return np.array(members, float) if len(set(map(np.shape, members))) == 1 else members


def _numbers_in(unit: str) -> str:
    return f"numbers in {unit}" if unit else "plain numbers"


def in_unit(value: Any, unit: str, name: str) -> Any:
    """Return a value as numbers of a unit.

    Numbers, arrays and tracers are returned untouched. Quantities and durations are converted, or
    else refused.

    Args:
        unit: spelt as for astropy: "day", "au", "au/day2", "rad" or "".
        name: of the argument, for messages.
    """
    if is_plain(value):
        return value
    members = _members(value)
    if members is not None:
        return _stacked([in_unit(member, unit, name) for member in members])
    if is_date(value):
        try:
            return np.asarray(value).astype(str).astype(float)
        except ValueError:
            raise InputError(
                f"{name} is a date or text, but must be {_numbers_in(unit)}, or a quantity."
            ) from None
    if _is_astropy_time(value):
        value = value.to("day")
    if _unit_of(value) is not None:
        return _quantity_in_unit(value, unit, name)
    if isinstance(value, datetime.timedelta) or _dtype_kind(value) == _DURATION:
        return _duration_in_unit(value, unit, name)
    raise InputError(
        f"{name} has a unit that jorbit cannot read. "
        f"Give {_numbers_in(unit)}, or an astropy quantity."
    )


def _quantity_in_unit(quantity: Any, unit: str, name: str) -> np.ndarray:
    """Return an astropy quantity as numbers of a unit, with NaN where it is masked."""
    unmasked = np.asarray(getattr(quantity, "unmasked", quantity), float)
    numbers = np.where(getattr(quantity, "mask", False), np.nan, unmasked)
    try:
        return np.asarray(quantity.unit.to(unit, numbers))[()]
    except (ValueError, TypeError):
        raise InputError(
            f"{name} is in '{quantity.unit}', which cannot be converted to {_numbers_in(unit)}."
        ) from None


def _duration_in_unit(
    duration: datetime.timedelta | np.ndarray, unit: str, name: str
) -> np.ndarray:
    """Return a timedelta, of Python or of NumPy, as numbers of a unit of time."""
    if isinstance(duration, datetime.timedelta):
        seconds = np.asarray(duration.total_seconds())
    else:
        try:
            seconds = np.asarray(duration) / np.timedelta64(1, "s")
        except TypeError:
            raise InputError(
                f"{name} is in months or years, whose lengths vary. Give it in days."
            ) from None
    if unit not in _SECONDS:
        raise InputError(
            f"{name} is a length of time, which cannot be converted to {_numbers_in(unit)}."
        )
    return seconds / _SECONDS[unit]


def julian_dates(value: Any, scale: Literal["tdb", "utc"], name: str) -> Any:
    """Return Julian dates in `scale`. Numbers, arrays and tracers are returned untouched.

    An astropy Time has its own scale. A datetime or datetime64 is UTC, unless it has a zone. Text
    is read by `parse_date`, as in a file or on the command line.
    """
    if is_plain(value):
        doubt_dates(value, name)
        return value
    members = _members(value)
    if members is not None:
        return _stacked([julian_dates(member, scale, name) for member in members])
    if not is_date(value):
        if _unit_of(value) != "day":
            raise InputError(
                f"{name} must be a date, but is a quantity. "
                "Give a Julian date, a Time or a datetime."
            )
        return in_unit(value, "day", name)
    if _is_astropy_time(value):
        return _from_astropy_time(value, scale, name)
    if isinstance(value, datetime.date) or _dtype_kind(value) == _DATETIME:
        return _from_datetime(value, scale)
    texts = np.asarray(np.asarray(value).tolist(), str)
    return np.reshape([_from_text(str(text), scale, name) for text in texts.flat], texts.shape)[()]


def _from_astropy_time(time: Any, scale: str, name: str) -> np.ndarray:
    """Return an astropy Time as Julian dates in `scale`, with NaN where it is masked."""
    # astropy would convert UTC itself, but may fetch a list of leap seconds to do so.
    if time.scale in ("tcb", "tcg"):
        time = time.tt
    if time.scale not in ("utc", "tai", "tt", "tdb"):
        raise InputError(
            f"{name} is in the time scale {time.scale.upper()}. Give it in UTC, TAI, TT or TDB."
        )
    jd = time.jd1 + time.jd2
    return _rescaled(np.where(time.mask, np.nan, getattr(jd, "unmasked", jd)), time.scale, scale)


def _from_datetime(value: datetime.date | np.ndarray, scale: str) -> np.ndarray | float:
    """Return a date, a datetime or an array of datetime64 as Julian dates in `scale`."""
    from jorbit.dates import from_datetime64

    if isinstance(value, datetime.datetime):
        if value != value:  # pandas's NaT
            return np.nan
        if value.tzinfo is not None:
            value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return _rescaled(from_datetime64(np.asarray(value, "datetime64[us]")), "utc", scale)


def doubt_dates(jd: Any, name: str) -> None:
    """Warn of plain numbers that are unfit for Julian dates. Those on a device are left there."""
    while type(jd) in (list, tuple) and jd:
        jd = jd[0]
    first = jd.flat[0] if isinstance(jd, np.ndarray) and jd.size else jd
    least_mjd, greatest_mjd = USUAL_MJD
    if getattr(jd, "dtype", None) == np.float32:
        warnings.warn(
            f"{name} is float32, which holds a Julian date to 6 hours. Make it float64.",
            stacklevel=4,
        )
    elif isinstance(first, int | float | np.integer) and least_mjd < first < greatest_mjd:
        warnings.warn(
            f"{name} is a Julian date before 4400 BC. To a modified one, add {MJD_ZERO}.",
            stacklevel=4,
        )


def _rescaled(jd: np.ndarray, given: str, wanted: str) -> np.ndarray:
    """Return Julian dates in UTC, TAI, TT or TDB converted to the wanted scale, UTC or TDB."""
    # This loads ERFA, for which the two-body functions have no other use.
    from jorbit import timescales

    if given != wanted:
        if given == "utc":
            jd = timescales.utc_to_tdb(jd)
        elif given == "tai":
            jd = timescales.tt_to_tdb(jd + timescales.TT_MINUS_TAI_S / DAY_S)
        elif given == "tt":
            jd = timescales.tt_to_tdb(jd)
        if wanted == "utc":
            jd = timescales.tdb_to_utc(jd)
    return np.asarray(jd)[()]


def _from_text(text: str, scale: Literal["tdb", "utc"], name: str) -> float:
    from jorbit.dates import parse_date

    try:
        return np.nan if text.lower() == "nan" else parse_date(text, scale)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
