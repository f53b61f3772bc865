"""The one parser and formatter of calendar dates, for the library and the command line."""

import datetime
import decimal
import math
import re
import unicodedata
from typing import Literal

import erfa
import numpy as np
from jaxtyping import Float

from jorbit.constants import DAY_S, MJD_ZERO
from jorbit.errors import InputError, shown
from jorbit.timescales import (
    TT_MINUS_TAI_S,
    UTC_START,
    tdb_to_utc,
    tt_minus_utc,
    tt_to_tdb,
    utc_to_tdb,
)

Scale = Literal["tdb", "utc"]
"""The scales in which dates are kept."""
GivenScale = Literal["tdb", "utc", "tt", "tai", "gps"]
SCALES: dict[str, GivenScale] = {
    **dict.fromkeys(("utc", "ut", "ut1", "gmt", "z"), "utc"),
    **dict.fromkeys(("tdb", "et"), "tdb"),
    **dict.fromkeys(("tt", "tdt"), "tt"),
    "tai": "tai",
    "gps": "gps",
}
BEHIND_TT_S = {"tai": TT_MINUS_TAI_S, "gps": TT_MINUS_TAI_S + 19}

# A bare number below this (1976 BC) is far more likely a year, a modified Julian date or a
# spreadsheet's day count than a Julian date.
MIN_BARE_JD = 1e6

_FIRST_UTC_YEAR = 1962  # earlier times are UT, whose days all have 86,400 s
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_NUMBER = re.compile(r"(m?jd)?[ =:]*([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)")
_CLOCK = (
    r"(?:(?P<fraction>\.\d*)|(?:t|,? |_)(?P<hour>\d\d?)(?::?(?P<minute>\d\d)"
    r"(?::?(?P<second>\d\d(?:[.,]\d+)?))?)? ?(?P<half>[ap]m)? ?(?P<zone>[+-]\d\d(?::?[0-5]\d)?)?)?"
)
_DATES = [
    re.compile(day + _CLOCK)
    for day in (
        r"(?:a\.d\. )?(?P<year>[+-]?\d{4})[-/. ](?P<month>\d\d?|[a-z]{3,9})\.?[-/. ](?P<day>\d\d?)",
        r"(?P<year>[12]\d{3})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<day>\d\d?)[- ](?P<month>[a-z]{3,9})\.?[- ](?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]


def day_start(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> Float[np.ndarray, " n"]:
    """Return the Julian date at 0 h of catalogue dates, or NaN for a day that does not exist.

    As at JPL and the MPC, the calendar is Julian before 1582 October 15, and 1 BC is the year 0.
    """
    gregorian = year * 10_000 + month * 100 + day >= 1582_10_15

    def first_of(month: np.ndarray) -> np.ndarray:
        # Years are counted from March, which puts the leap day last.
        y = year + 4800 + (month - 3) // 12
        m = (month - 3) % 12
        dropped = np.where(gregorian, y // 100 - y // 400 - 38, 0)
        return (153 * m + 2) // 5 + 365 * y + y // 4 - dropped - 32082.5

    jd = first_of(month) + day - 1
    whole = (year % 1 == 0) & (month % 1 == 0) & (day % 1 == 0)
    return np.where(
        whole & (month >= 1) & (month <= 12) & (day >= 1) & (jd < first_of(month + 1)), jd, np.nan
    )


def _lost_digits(digits: str, rounded: float) -> float:
    """Return what a float64 leaves out of a decimal number."""
    return float(decimal.Decimal(digits) - decimal.Decimal(rounded))


def _from_number(plain: str, text: str) -> tuple[float, float]:
    """Return the Julian date that normalised text spells as a number, in two parts."""
    number = _NUMBER.fullmatch(plain)
    if number and math.isfinite(float(number[2])):
        prefix = number[1]
        value = float(number[2])
        if prefix or value >= MIN_BARE_JD:
            jd = value + (MJD_ZERO if prefix == "mjd" else 0)
            return jd, _lost_digits(number[2], jd - (MJD_ZERO if prefix == "mjd" else 0))
        raise InputError(
            f"{shown(text)} is too small for a Julian date; it may be a year, a modified Julian "
            "date or a spreadsheet's day count. Write a date like 2024-01-31, or put JD or MJD "
            "before the number."
        )
    if re.match(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}\b", plain):
        raise InputError(
            f"the date {shown(text)} could have its day or its month first. "
            "Write it like 2024-01-31."
        )
    raise InputError(
        f"{shown(text)} is not a date. Write it like 2024-01-31, 2024-01-31T18:30:00 or 2460340.5."
    )


def read_date(text: str, scale: GivenScale) -> tuple[float, GivenScale]:
    """Return a Julian date and its scale, which is `scale` unless the text names another."""
    whole, part, scale = read_date_in_parts(text, scale)
    return whole + part, scale


def read_date_in_parts(text: str, scale: GivenScale) -> tuple[float, float, GivenScale]:
    """Return what `read_date` does, with the date as two numbers that keep every digit."""
    plain = " ".join(unicodedata.normalize("NFKC", text).lower().split())
    suffix = re.search(rf"(?<=[\d m]) ?\(?({'|'.join(SCALES)})\)?$", plain)
    if suffix:
        scale = SCALES[suffix[1]]
        plain = plain[: suffix.start()].rstrip()
    for pattern in _DATES:
        match = pattern.fullmatch(plain)
        if match:
            scale = "utc" if match["zone"] else scale
            return *_from_calendar(match, scale, text), scale
    return *_from_number(plain, text), scale


def _from_calendar(match: re.Match[str], scale: GivenScale, text: str) -> tuple[float, float]:
    month = (
        int(match["month"]) if match["month"].isdigit() else _MONTH_NUMBERS.get(match["month"], 0)
    )
    year, day, hour, minute = (int(match[key] or 0) for key in ("year", "day", "hour", "minute"))
    second = float((match["second"] or "0").replace(",", "."))
    impossible = InputError(
        f"the date {shown(text)} does not exist. Check its month, day and time."
    )
    if match["half"]:
        if not 1 <= hour <= 12:
            raise impossible
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    end_of_day = (hour, minute, second) == (24, 0, 0)
    if match["zone"] or end_of_day:
        # The clock is moved before the seconds are added, so that a leap second stays in its own
        # day.
        zone = (match["zone"] or "+00").replace(":", "").ljust(5, "0")
        east = int(zone[:3]) * 60 + int(zone[0] + zone[3:])
        try:
            clock = datetime.datetime(year, month, day, 0 if end_of_day else hour, minute)
            clock += datetime.timedelta(days=end_of_day, minutes=-east)
        except (ValueError, OverflowError):
            raise impossible from None
        year, month, day, hour, minute = clock.timetuple()[:5]
    whole, part, status = erfa.ufunc.dtf2d(
        _erfa_scale(scale, year), year, month, day, hour, minute, second
    )
    # Status 1 only says that leap seconds are not yet announced for that year.
    if status not in (0, 1):
        raise impossible
    return float(whole), float(part + float("0" + (match["fraction"] or "")))


def _erfa_scale(scale: GivenScale, year: int) -> bytes:
    return b"UTC" if scale == "utc" and year >= _FIRST_UTC_YEAR else b"TDB"


def days_of_datetime64(
    moments: np.ndarray,
) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
    """Return what `from_datetime64` does, as the start of each day and the fraction after it."""
    since = np.where(np.isnat(moments), 0, (moments - np.datetime64("1858-11-17")).astype(np.int64))
    days, microseconds = np.divmod(since, 86_400_000_000)
    start = days + MJD_ZERO
    fraction = microseconds / 86_400e6 * (DAY_S / utc_day_seconds(start))
    return np.where(np.isnat(moments), np.nan, start), fraction


def from_datetime64(moments: np.ndarray) -> Float[np.ndarray, "..."]:
    """Return the UTC Julian dates of NumPy's moments in microseconds. NaT becomes NaN."""
    return np.asarray(np.add(*days_of_datetime64(moments)))


def rescale(
    jd: Float[np.ndarray, " n"], given: GivenScale, wanted: Scale
) -> Float[np.ndarray, " n"]:
    """Convert Julian dates between scales. What is not a calendar date becomes NaN."""
    # TT is within 2 ms of TDB. Taken for it, the round epochs of the MPC's and OrbFit's orbits stay
    # round.
    if given == wanted or (given, wanted) == ("tt", "tdb"):
        return jd
    result = np.full(jd.shape, np.nan)
    dated = (jd > 0) & (jd < 1e8)
    if dated.any():
        tdb = jd[dated]
        if given == "utc":
            tdb = utc_to_tdb(tdb)
        elif given != "tdb":
            tdb = tt_to_tdb(tdb + BEHIND_TT_S.get(given, 0) / DAY_S)
        result[dated] = tdb if wanted == "tdb" else tdb_to_utc(tdb)
    return result


def utc_of_day(
    start: Float[np.ndarray, " n"], fraction: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Return the UTC Julian dates that lie fractions of 86,400 s after the starts of days."""
    return start + fraction * (DAY_S / utc_day_seconds(start))


def utc_day_seconds(start: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Return the seconds in the UTC days that start at some Julian dates: 86,401 if one leaps."""
    leap = np.round((tt_minus_utc(start + 1) - tt_minus_utc(start)) * DAY_S)
    return DAY_S + np.where(start >= UTC_START, leap, 0)


def _check_scale(scale: str) -> None:
    if scale not in ("tdb", "utc"):
        raise InputError(f'the time scale {scale!r} is unknown. Use "tdb" or "utc".')


def parse_date(text: str, scale: Scale) -> float:
    """Return the Julian date, in `scale`, of an ISO date or a Julian date.

    The text is taken to be in `scale` unless it ends in Z, UTC, TAI, TT, TDB or a zone offset; then
    it is converted.
    """
    _check_scale(scale)
    jd, given = read_date(text, scale)
    jd = float(rescale(np.array([jd]), given, scale)[0])
    if math.isnan(jd):
        raise InputError(f"{shown(text)} is outside the calendar. Give it in {scale.upper()}.")
    return jd


def format_date(jd: float, scale: Scale = "tdb") -> str:
    """Return a Julian date as ISO text, to the millisecond; as JD if outside the calendar."""
    _check_scale(scale)
    jd = float(jd)
    if not 0 <= jd < 5_373_484.5 - 1 / DAY_S:  # the year 10000
        return f"JD {jd!r}"
    year = int(erfa.jd2cal(jd, 0.0)[0])
    year, month, day, clock, _ = erfa.ufunc.d2dtf(_erfa_scale(scale, year), 3, jd, 0.0)
    hour, minute, second, milliseconds = clock.item()
    fraction = f".{milliseconds:03d}" if milliseconds else ""
    width = 5 if year < 0 else 4  # with the sign
    return f"{year:0{width}d}-{month:02d}-{day:02d}T{hour:02d}:{minute:02d}:{second:02d}{fraction}"
