"""Dates that keep every digit, and a clock that counts seconds of TT from one of them.

A float64 Julian date is good to 40 µs, in which a low satellite moves 0.3 m. So a satellite's dates
are held as two numbers until they have become seconds.
"""

import datetime
from typing import Any, NamedTuple

import erfa
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jorbit import conversions
from jorbit.constants import DAY_S
from jorbit.dates import BEHIND_TT_S, GivenScale, days_of_datetime64, read_date_in_parts
from jorbit.errors import InputError
from jorbit.pickles import pickle_as
from jorbit.timescales import tdb_minus_tt, tdb_to_utc, tt_minus_utc

Days = Float[np.ndarray, "..."]


def _ahead_of_tt(jd_tt: Days, scale: GivenScale) -> Days:
    """Return the days to add to TT to get another scale."""
    if scale == "tdb":
        return tdb_minus_tt(jd_tt)
    if scale == "utc":
        return -tt_minus_utc(tdb_to_utc(jd_tt))
    return np.full(np.shape(jd_tt), -BEHIND_TT_S.get(scale, 0.0) / DAY_S)


class ExactDates(NamedTuple):
    """TDB Julian dates, each the sum of two numbers."""

    jd: Days
    """The nearest float64."""
    remainder: Days
    """The days that rounding to `jd` loses."""

    @classmethod
    def of(cls, whole: ArrayLike, part: ArrayLike, scale: GivenScale) -> "ExactDates":
        """Convert the Julian dates `whole + part` from a scale. `part` is a day or so at most."""
        whole, part = np.broadcast_arrays(np.asarray(whole, float), np.asarray(part, float))
        if scale == "utc":
            part = part + tt_minus_utc(whole + part)
        elif scale != "tdb":
            part = part - _ahead_of_tt(whole, scale)
        if scale != "tdb":
            part = part + tdb_minus_tt(whole + part)
        jd = whole + part
        return cls(jd, (whole - jd) + part)

    def in_scale(self, scale: GivenScale) -> tuple[Days, Days]:
        """Return two parts whose sum is the Julian date in another scale, as ERFA takes them."""
        return self.jd, self.remainder + (_ahead_of_tt(self.jd, scale) - tdb_minus_tt(self.jd))

    def as_text(self, scale: GivenScale, decimals: int = 6) -> list[str]:
        """Return the dates in a scale as ISO text, with so many decimals of a second."""
        name = b"UTC" if scale == "utc" else b"TT"
        whole, part = map(np.ravel, self.in_scale(scale))
        *calendar, clocks, _ = erfa.ufunc.d2dtf(name, decimals, whole, part)
        form = f"%04d-%02d-%02dT%02d:%02d:%02d.%0{decimals}d"
        days = np.column_stack(calendar).tolist()
        return [form % (*day, *clock) for day, clock in zip(days, clocks.tolist(), strict=True)]


def dates_from_text(text: str, scale: GivenScale) -> ExactDates:
    """Return the date that some text spells, in `scale` unless it names another."""
    return ExactDates.of(*read_date_in_parts(text, scale))


def _from_astropy_time(time: Any, name: str) -> ExactDates:
    if time.scale in ("tcb", "tcg"):
        time = time.tt
    known = ~np.isnan(conversions.julian_dates(time, "tdb", name))
    whole, part = (getattr(days, "unmasked", days) for days in (time.jd1, time.jd2))
    return ExactDates.of(np.where(known, whole, np.nan), part, time.scale)


def exact_dates(value: Any, name: str) -> ExactDates:
    """Return a caller's dates. As everywhere, numbers and bare text are TDB, and a datetime UTC.

    Args:
        name: of the argument, for messages.
    """
    if isinstance(value, ExactDates):
        return value
    if conversions.is_plain(value) or not conversions.is_date(value):
        return ExactDates.of(conversions.julian_dates(value, "tdb", name), 0.0, "tdb")
    if hasattr(value, "jd1"):
        return _from_astropy_time(value, name)
    if isinstance(value, str):
        try:
            return dates_from_text(value, "tdb")
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, datetime.date) or np.asarray(value).dtype.kind == "M":
        return ExactDates.of(*days_of_datetime64(np.asarray(value, "datetime64[us]")), "utc")
    members = list(value) if type(value) in (list, tuple) else np.asarray(value).tolist()
    if not isinstance(members, list):
        return exact_dates(members.decode() if isinstance(members, bytes) else members, name)
    parts = [exact_dates(member, name) for member in members]
    return ExactDates(
        np.array([one.jd for one in parts]), np.array([one.remainder for one in parts])
    )


@pickle_as("Clock")
class Clock(NamedTuple):
    """Seconds of TT since an origin. Its fields are the two parts of that TDB Julian date."""

    jd: float
    remainder: float

    @property
    def origin(self) -> ExactDates:
        """The date at which the clock reads zero."""
        return ExactDates(np.asarray(self.jd, float), np.asarray(self.remainder, float))

    def seconds(self, dates: ExactDates) -> Float[np.ndarray, "..."]:
        """Return what the clock reads at some dates."""
        whole, part = dates.in_scale("tt")
        origin_whole, origin_part = self.origin.in_scale("tt")
        return (whole - origin_whole) * DAY_S + (part - origin_part) * DAY_S

    def dates(self, seconds: ArrayLike) -> ExactDates:
        """Return the dates at which the clock reads so many seconds."""
        whole, part = self.origin.in_scale("tt")
        days, rest = np.divmod(np.asarray(seconds, float), DAY_S)
        return ExactDates.of(whole + days, part + rest / DAY_S, "tt")
