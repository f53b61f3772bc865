"""Values that carry a unit or a calendar, turned into plain numbers.

astropy and pandas are optional. Their values are known by their attributes, and neither is imported for any other.
"""

import datetime
import warnings
from typing import Any, Literal

import numpy as np

from jorbit.constants import DAY_S, MJD_ZERO, USUAL_MJD
from jorbit.errors import InputError

_SECONDS = {"s": 1.0, "day": DAY_S, "yr": 365.25 * DAY_S}
_PLAIN = frozenset({float, int, bool, np.float64, type(None)})


def _is_astropy_time(value: object) -> bool:
    return hasattr(type(value), "jd1")


def _unit_of(value: object) -> Any:
    """Return the unit of an astropy quantity or column, or None."""
    unit = getattr(value, "unit", None) if isinstance(value, np.ndarray) else None
    return unit if hasattr(unit, "physical_type") else None


def is_plain(value: object) -> bool:
    """Return whether a value is free of units, durations, dates and text."""
    if type(value) in _PLAIN:
        return True
    if type(value) in (list, tuple):
        return _PLAIN.issuperset(map(type, value)) or all(map(is_plain, value))  # type: ignore[arg-type, call-overload]
    if isinstance(value, str | bytes | datetime.date | datetime.timedelta) or _is_astropy_time(
        value
    ):
        return False
    if (
        _unit_of(value) is not None
        or hasattr(type(value), "magnitude")
        or hasattr(type(value), "in_units")
    ):
        return False
    kind = getattr(getattr(value, "dtype", None), "kind", "f")
    return is_plain(np.asarray(value).ravel().tolist()) if kind == "O" else kind not in "mMUST"


def is_date(value: object) -> bool:
    """Return whether a value that is not plain names moments, and so neither lengths of time nor other quantities."""
    if _is_astropy_time(value):
        return not hasattr(value, "to")
    if (parts := _parts(value)) is not None:
        return any(map(is_date, parts))
    kind = getattr(getattr(value, "dtype", None), "kind", "f")
    return isinstance(value, str | bytes | datetime.date) or kind in "MUST"


def own_unit(value: object) -> str | None:
    """Return the unit that a value carries, or that the first of a list does. A duration has days."""
    if (unit := _unit_of(value)) is not None:
        return str(unit)
    if (parts := _parts(value)) is not None:
        return next((unit for unit in map(own_unit, parts) if unit is not None), None)
    return None if is_plain(value) or is_date(value) else "day"


def _parts(value: Any) -> list | None:
    """Return the members of a list, or of an array of Python objects."""
    if type(value) in (list, tuple):
        return list(value)
    if getattr(getattr(value, "dtype", None), "kind", "") == "O":
        return np.atleast_1d(np.asarray(value)).tolist()
    return None


def _stacked(parts: list) -> np.ndarray | list:
    return np.array(parts, float) if len(set(map(np.shape, parts))) == 1 else parts


def in_unit(value: Any, unit: str, name: str) -> Any:
    """Return a value as numbers of `unit`, which is spelled as for astropy: "day", "au", "au/day2", "rad" or "".

    Numbers, arrays and tracers are returned untouched. Quantities and durations are converted, or else refused.
    """
    if is_plain(value):
        return value
    wanted = f"numbers in {unit}" if unit else "plain numbers"
    if (parts := _parts(value)) is not None:
        return _stacked([in_unit(part, unit, name) for part in parts])
    if is_date(value):
        try:
            return np.asarray(value).astype(str).astype(float)
        except ValueError:
            raise InputError(
                f"{name} is a date or text, but must be {wanted}, or a quantity."
            ) from None
    if _is_astropy_time(value):
        value = value.to("day")
    if (given := _unit_of(value)) is not None:
        numbers = np.where(
            getattr(value, "mask", False),
            np.nan,
            np.asarray(getattr(value, "unmasked", value), float),
        )
        try:
            return np.asarray(given.to(unit, numbers))[()]
        except (ValueError, TypeError):
            raise InputError(
                f"{name} is in '{given}', which cannot be converted to {wanted}."
            ) from None
    if isinstance(value, datetime.timedelta):
        seconds = np.asarray(value.total_seconds())
    elif getattr(getattr(value, "dtype", None), "kind", "") == "m":
        try:
            seconds = np.asarray(value) / np.timedelta64(1, "s")
        except TypeError:
            raise InputError(
                f"{name} is in months or years, whose lengths vary. Give it in days."
            ) from None
    else:
        raise InputError(
            f"{name} has a unit that jorbit cannot read. Give {wanted}, or an astropy quantity."
        )
    if unit in _SECONDS:
        return seconds / _SECONDS[unit]
    raise InputError(f"{name} is a length of time, which cannot be converted to {wanted}.")


def julian_dates(value: Any, scale: Literal["tdb", "utc"], name: str) -> Any:
    """Return Julian dates in `scale`. Numbers, arrays and tracers are returned untouched.

    An astropy Time has its own scale. A datetime or datetime64 is UTC, unless it has a zone. Text is read by
    `parse_date`, as in a file or on the command line.
    """
    if is_plain(value):
        doubt_dates(value, name)
        return value
    if (parts := _parts(value)) is not None:
        return _stacked([julian_dates(part, scale, name) for part in parts])
    if not is_date(value):
        if _unit_of(value) is None or _unit_of(value) != "day":
            raise InputError(
                f"{name} must be a date, but is a quantity. Give a Julian date, a Time or a datetime."
            )
        return in_unit(value, "day", name)
    if _is_astropy_time(value):
        # astropy would convert UTC itself, but may fetch a list of leap seconds to do so.
        value = value.tt if value.scale in ("tcb", "tcg") else value
        if value.scale not in ("utc", "tai", "tt", "tdb"):
            raise InputError(
                f"{name} is in the time scale {value.scale.upper()}. Give it in UTC, TAI, TT or TDB."
            )
        jd = value.jd1 + value.jd2
        return _rescaled(
            np.where(value.mask, np.nan, getattr(jd, "unmasked", jd)), value.scale, scale
        )
    if isinstance(value, datetime.datetime) and value != value:  # pandas's NaT
        return np.nan
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if (
        isinstance(value, datetime.date)
        or getattr(getattr(value, "dtype", None), "kind", "") == "M"
    ):
        from jorbit.dates import from_datetime64

        return _rescaled(from_datetime64(np.asarray(value, "datetime64[us]")), "utc", scale)
    texts = np.asarray(np.asarray(value).tolist(), str)
    return np.reshape([_from_text(str(text), scale, name) for text in texts.flat], texts.shape)[()]


def doubt_dates(jd: Any, name: str) -> None:
    """Warn of plain numbers that are unfit for Julian dates. Those on a device are left there."""
    while type(jd) in (list, tuple) and jd:
        jd = jd[0]
    first = jd.flat[0] if isinstance(jd, np.ndarray) and jd.size else jd
    if getattr(jd, "dtype", None) == np.float32:
        warnings.warn(
            f"{name} is float32, which holds a Julian date to 6 hours. Make it float64.",
            stacklevel=4,
        )
    elif isinstance(first, int | float | np.integer) and USUAL_MJD[0] < first < USUAL_MJD[1]:
        warnings.warn(
            f"{name} is a Julian date before 4400 BC. To a modified one, add {MJD_ZERO}.",
            stacklevel=4,
        )


def _rescaled(jd: np.ndarray, given: str, wanted: str) -> np.ndarray:
    from jorbit import (
        timescales,  # which loads ERFA, for which the two-body functions have no other use
    )

    if given == "utc" and wanted != "utc":
        jd = timescales.utc_to_tdb(jd)
    elif given in ("tai", "tt"):
        jd = timescales.tt_to_tdb(jd + (given == "tai") * timescales.TT_MINUS_TAI_S / DAY_S)
    return np.asarray(timescales.tdb_to_utc(jd) if wanted == "utc" and given != "utc" else jd)[()]


def _from_text(text: str, scale: Literal["tdb", "utc"], name: str) -> float:
    from jorbit.dates import parse_date

    try:
        return np.nan if text.lower() == "nan" else parse_date(text, scale)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
