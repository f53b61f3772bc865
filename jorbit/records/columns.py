"""The base class of every table: NumPy columns of equal length, to slice, join and print.

Any field that holds an array is a column, so slicing and joining need no list of them. Converting a
caller's lists and quantities needs the column's `Form`. A table with its own `to_dict` exports only
the columns that it names there, and the readers in `formats` name theirs too.
"""

import dataclasses
import datetime
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from jorbit import conversions
from jorbit.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_SHOWN_NAMES = 3
_ROWS_SEARCHED_FOR_NAMES = 10_000  # so that a huge table prints at once

# Python's dates run from the year 1, which is day 1 of its ordinals, to the year 9999.
_JD_OF_ORDINAL_ZERO = 1_721_424.5
_FIRST_CALENDAR_JD = 1_721_426
_LAST_CALENDAR_JD = 5_373_484

# What stands for a missing value, by the kind of a column's dtype. Columns of objects take None.
_MISSING = {"f": np.nan, "U": "", "b": False}


class Form(NamedTuple):
    """The unit and shape of a column's values."""

    unit: str | None
    """As `in_unit` spells it, "" for a plain number, "utc" or "tdb" for dates, "flag" for true or
    false, or None for text."""
    shape: tuple[int, ...] = ()
    """The shape of one row's value."""


def day_of(jd: float) -> str:
    """Return a Julian date's day in the Gregorian calendar, for a summary."""
    if not _FIRST_CALENDAR_JD < jd < _LAST_CALENDAR_JD:
        return f"{jd:.10g}"
    return datetime.date.fromordinal(int(jd - _JD_OF_ORDINAL_ZERO)).isoformat()


def span_of(times: np.ndarray, dated: bool = True) -> str:
    """Return the range of the finite times as text, such as "2023-02-26 to 2023-03-20"."""
    known = times[np.isfinite(times)]
    if not len(known):
        return "no time"
    first, last = (day_of(time) if dated else f"{time:.10g}" for time in (known.min(), known.max()))
    return first if first == last else f"{first} to {last}"


def describe_units(length: str | None, time: str | None) -> str:
    """Return a table's units as text, such as "au and day"."""
    return f"{length or 'its own lengths'} and {time or 'its own times'}"


def with_unit(label: str, *units: str | None) -> str:
    """Return a heading with its units, such as "vx_km_s". Unknown units, au and days get none."""
    if None in units or {*units} <= {"au", "day"}:
        return label
    powers = ("3", "2") if label == "mu" else ("", "")  # mu is a length³ over a time²
    suffixes = [f"{unit}{power}" for unit, power in zip(units, powers, strict=False)]
    return "_".join([label, *suffixes])


def blank(value: float | str = np.nan) -> Callable[[], np.ndarray]:
    """Return a default factory of one value, which `_normalize_columns` repeats in every row."""
    return lambda: np.array(value)


def codes_of(column: np.ndarray) -> np.ndarray:
    """Return a number for each row's value, rising in order of first appearance.

    Numbers sort far faster than text. A run of equal values is looked up once.
    """
    starts_run = np.ones(len(column), bool)
    starts_run[1:] = column[1:] != column[:-1]
    values = column[starts_run].tolist()
    seen: dict[object, int] = {}
    codes = np.fromiter(map(seen.setdefault, values, itertools.count()), int, len(values))
    return codes[np.cumsum(starts_run) - 1]


def _as_array(value: Any, form: Form, label: str) -> np.ndarray:
    """Return a user's column (a list, quantity, dates or text) as an array in the form's unit."""
    if form.unit == "flag":
        flags = np.asarray(value)
        if flags.dtype.kind not in "biu" and flags.size:
            raise InputError(f"{label} must hold True or False.")
        return flags.astype(bool, copy=False)
    plain_kinds = "UO" if form.unit is None else "fiu"
    if type(value) is np.ndarray and value.dtype.kind in plain_kinds:
        return value
    if form.unit is None:
        return np.asarray(value).astype(str)
    convert: Callable[..., Any] = (
        conversions.julian_dates if form.unit in ("utc", "tdb") else conversions.in_unit
    )
    numbers = convert(value, form.unit, label)
    try:
        return np.asarray(numbers, float)
    except (TypeError, ValueError):
        raise InputError(f"{label} must hold numbers, with as many in each row.") from None


def _broadcast_column(
    label: str, column: np.ndarray, shape: tuple[int, ...], lengths: Mapping[str, int]
) -> np.ndarray:
    """Return the column at its full shape. `lengths`, of all the columns, is for the message."""
    if column.shape == shape:
        return column
    row_shape = shape[1:]
    if column.shape not in ((), row_shape, (1, *row_shape)):
        others = ", ".join(f"{key} has {length}" for key, length in lengths.items() if key != label)
        raise InputError(
            f"{label} must have the shape {shape}, but has {column.shape}. Of rows, {others}."
        )
    return np.broadcast_to(column, shape).copy()


def _missing_column(like: np.ndarray, rows: int) -> np.ndarray:
    """Return a column of missing values, with the dtype and the row shape of `like`."""
    return np.full((rows, *like.shape[1:]), _MISSING.get(like.dtype.kind), like.dtype)


class Columns:
    """A dataclass whose array fields are columns of equal length, one of them `name`."""

    name: np.ndarray

    def __new__(cls, *columns: object, **named: object) -> Self:
        if len(columns) == 1 and not named:
            # Radar astrometry is read with the optical observations.
            content = cls.__name__.lower().replace("radar", "observations")
            reader = f"jorbit.{'formats.' if content == 'conjunctions' else ''}read_{content}"
            raise InputError(
                f"{cls.__name__} takes one argument for each column. "
                f"For a file or a table, use {reader}."
            )
        return super().__new__(cls)

    def _normalize_columns(self, forms: Mapping[str, Form]) -> None:
        """Turn lists, quantities and dates into arrays, and repeat a single value in every row."""
        given = {key: getattr(self, key) for key in forms if getattr(self, key) is not None}
        # Traced values are left as they are. They are told by name, to avoid importing JAX.
        if any(type(value).__name__.endswith("Tracer") for value in given.values()):
            return
        columns = {key: _as_array(value, forms[key], key) for key, value in given.items()}
        lengths = {
            key: len(column)
            for key, column in columns.items()
            if column.ndim > len(forms[key].shape)
        }
        rows = next((length for length in lengths.values() if length != 1), 1)
        for key, column in columns.items():
            shape = (rows, *forms[key].shape)
            object.__setattr__(self, key, _broadcast_column(key, column, shape, lengths))

    def _listed_names(self) -> str:
        """Return the names of the first few objects, for a summary."""
        names = list(dict.fromkeys(self.name[:_ROWS_SEARCHED_FOR_NAMES].tolist()))
        listed = ", ".join(map(repr, names[:_SHOWN_NAMES]))
        return f"{listed}, ..." if len(names) > _SHOWN_NAMES else listed

    def to_dict(self) -> dict[str, np.ndarray]:
        """Return flat columns, with units in their names as in a file."""
        return {
            key: value
            for key, value in vars(self).items()
            if isinstance(value, np.ndarray) and value.ndim == 1
        }

    def to_dataframe(self) -> "pd.DataFrame":
        """Return a pandas DataFrame that the table's reader accepts, with units in its headings."""
        try:
            import pandas as pd
        except ImportError:
            raise InputError("to_dataframe needs pandas. Install it, or use to_dict.") from None
        return pd.DataFrame(self.to_dict())

    def __len__(self) -> int:
        return len(self.name)

    def __getitem__(self, rows: int | np.integer | slice | np.ndarray) -> Self:
        """Return the table of the chosen rows."""
        if isinstance(rows, str):
            cure = f"table.{rows}" if hasattr(self, rows) else f"table[table.name == {rows!r}]"
            raise InputError(
                f"A table is indexed by rows, not by {rows!r}. Use {cure}, or table.to_dataframe()."
            )
        single = isinstance(rows, int) or getattr(rows, "ndim", None) == 0
        chosen = np.array([rows]) if single else rows
        # The rows of a valid table are valid, so the constructor's checks are skipped.
        table = object.__new__(type(self))
        fields = vars(table)
        for key, value in vars(self).items():
            fields[key] = value[chosen] if isinstance(value, np.ndarray) else value
        if getattr(table.name, "ndim", 1) != 1:
            raise InputError(
                "A table is indexed by one row, a slice, a mask or a flat list of rows."
            )
        return table

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the tables end to end.

        A column that a table lacks is blank in its rows. Fields that are not columns, such as the
        frame, are taken from the first table.
        """
        joined = {}
        for key in vars(parts[0]):
            columns = [getattr(part, key) for part in parts]
            present = [column for column in columns if isinstance(column, np.ndarray)]
            if not present:
                continue
            filled = [
                _missing_column(present[0], len(part)) if column is None else column
                for column, part in zip(columns, parts, strict=True)
            ]
            joined[key] = np.concatenate(filled)
        return dataclasses.replace(parts[0], **joined)  # type: ignore[type-var]

    def objects(self, times: np.ndarray) -> list[np.ndarray]:
        """Return each object's row numbers, sorted by time. Objects come as they first appear."""
        codes = codes_of(self.name)
        order = np.lexsort([times, codes])
        starts = np.flatnonzero(np.diff(codes[order])) + 1
        bounds = [0, *starts.tolist(), len(order)]
        return [order[start:stop] for start, stop in itertools.pairwise(bounds)]
