"""What the tables of orbits, positions and observations share."""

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


class Form(NamedTuple):
    """What a column holds."""

    unit: str | None
    """As `in_unit` spells it, or the scale "utc" or "tdb" for dates; None for text."""
    shape: tuple[int, ...] = ()
    """Of one row's value."""


def day_of(jd: float) -> str:
    """Return a Julian date's day in the Gregorian calendar, for a summary."""
    if not 1_721_426 < jd < 5_373_484:
        return f"{jd:.10g}"
    return datetime.date.fromordinal(int(jd - 1_721_424.5)).isoformat()


def span_of(times: np.ndarray, dated: bool = True) -> str:
    """Return the first and the last of some times, for a summary."""
    known = times[np.isfinite(times)]
    ends = [
        day_of(time) if dated else f"{time:.10g}"
        for time in ((known.min(), known.max()) if len(known) else ())
    ]
    return " to ".join(dict.fromkeys(ends)) or "no time"


def with_unit(label: str, *units: str | None) -> str:
    """Return a heading with its units, unless they are unknown, or the usual au and days."""
    if None in units or {*units} <= {"au", "day"}:
        return label
    return "_".join(
        [
            label,
            *(f"{unit}{power * (label == 'mu')}" for unit, power in zip(units, "32", strict=False)),
        ]
    )


def blank(value: float | str = np.nan) -> Callable[[], np.ndarray]:
    """Return the default factory of a column that may be left out, and then has this value in every row."""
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


def _array(value: Any, form: Form, label: str) -> np.ndarray:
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


class Columns:
    """A dataclass whose array fields are columns of equal length, one of them `name`."""

    name: np.ndarray

    def __new__(cls, *columns: object, **named: object) -> Self:
        if len(columns) == 1 and not named:
            reader = f"jorbit.read_{cls.__name__.lower().replace('radar', 'observations')}"
            raise InputError(
                f"{cls.__name__} takes one argument for each column. For a file or a table, use {reader}."
            )
        return super().__new__(cls)

    def _settle(self, forms: Mapping[str, Form]) -> None:
        """Turn lists, quantities and dates into arrays, and repeat a single value in every row."""
        given = {key: getattr(self, key) for key in forms if getattr(self, key) is not None}
        if any(type(value).__name__.endswith("Tracer") for value in given.values()):
            return
        for key, value in given.items():
            if type(value) is not np.ndarray or value.dtype.kind not in (
                "UO" if forms[key].unit is None else "fiu"
            ):
                given[key] = _array(value, forms[key], key)
        lengths = {
            key: len(value) for key, value in given.items() if value.ndim > len(forms[key].shape)
        }
        count = next((length for length in lengths.values() if length != 1), 1)
        for key, value in given.items():
            shape = (count, *forms[key].shape)
            if value.shape != shape:
                if value.shape not in ((), shape[1:], (1, *shape[1:])):
                    others = ", ".join(
                        f"{name} has {length}" for name, length in lengths.items() if name != key
                    )
                    raise InputError(
                        f"{key} must have the shape {shape}, but has {value.shape}. Of rows, {others}."
                    )
                value = np.broadcast_to(value, shape).copy()
            object.__setattr__(self, key, value)

    def _listed_names(self) -> str:
        """Return the first few objects, for a summary."""
        names = list(dict.fromkeys(self.name[:10_000].tolist()))
        return ", ".join(map(repr, names[:_SHOWN_NAMES])) + (
            ", ..." if len(names) > _SHOWN_NAMES else ""
        )

    def to_dict(self) -> dict[str, np.ndarray]:
        """Return flat columns, with units in their names as in a file."""
        return {
            key: value
            for key, value in vars(self).items()
            if isinstance(value, np.ndarray) and value.ndim == 1
        }

    def to_dataframe(self) -> "pd.DataFrame":
        """Return a pandas DataFrame, in degrees and with units in the headings. The table's reader takes it back."""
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
        """Return the tables end to end. A column that one lacks is blank in its rows; all else is the first's."""
        joined = {}
        for key in vars(parts[0]):
            columns = [getattr(part, key) for part in parts]
            if (
                like := next((one for one in columns if isinstance(one, np.ndarray)), None)
            ) is not None:
                empty = {"f": np.nan, "U": "", "b": False}.get(like.dtype.kind)
                joined[key] = np.concatenate(
                    [
                        np.full((len(part), *like.shape[1:]), empty, like.dtype)
                        if one is None
                        else one
                        for one, part in zip(columns, parts, strict=True)
                    ]
                )
        return dataclasses.replace(parts[0], **joined)  # type: ignore[type-var]

    def objects(self, times: np.ndarray) -> list[np.ndarray]:
        """Return the rows of each name in order of time, with the names in order of first appearance."""
        codes = codes_of(self.name)
        order = np.lexsort([times, codes])
        starts = np.flatnonzero(np.diff(codes[order])) + 1
        bounds = [0, *starts.tolist(), len(order)]
        return [order[start:stop] for start, stop in itertools.pairwise(bounds)]
