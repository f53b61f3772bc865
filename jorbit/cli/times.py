"""Dates and grids of dates, from the text of options."""

import datetime
import math
import re
import string
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from jorbit.constants import DAY_S
from jorbit.errors import InputError

if TYPE_CHECKING:
    from jorbit.clock import ExactDates

# The list of times is held in memory; this many take 400 MB.
_MOST_TIMES = 50_000_000
# Smaller times, which as Julian dates would be before 1975 BC, are on a file's own clock.
_LEAST_JULIAN_DATE = 1e6

_SECONDS = {
    word: seconds
    for words, seconds in {
        "s sec secs second seconds": 1,
        "m min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "d day days": DAY_S,
        "w week weeks": 7 * DAY_S,
        "y yr year years": 365.25 * DAY_S,
    }.items()
    for word in words.split()
}
_DAYS_AHEAD = {"today": 0, "tomorrow": 1}


class _Step(NamedTuple):
    """The value of --step."""

    length: float
    """In the unit of the times."""
    has_unit: bool
    """Whether it was given with a unit, like 10min."""


def are_julian_dates(times: np.ndarray) -> bool:
    """Return whether some times are large enough to be Julian dates."""
    return bool(abs(times).max() >= _LEAST_JULIAN_DATE)


def _on_own_clock(text: str, option: str) -> float:
    """Return a time that must be a plain number."""
    try:
        time = float(text)
    except ValueError:
        time = math.nan
    if not math.isfinite(time):
        raise InputError(
            f"{option}: the file's times are not Julian dates, "
            f"so give a number on its clock, not {text!r}."
        )
    return time


def _with_today_spelt_out(text: str) -> str:
    """Return the text with "now", or a leading "today" or "tomorrow", as an ISO date in UTC."""
    now = datetime.datetime.now(datetime.UTC)
    if text.strip().lower() == "now":
        return now.isoformat(timespec="seconds")
    word = re.match(r"(?i)\s*(today|tomorrow)(?=$|[ T])", text)
    if word is None:
        return text
    day = now.date() + datetime.timedelta(_DAYS_AHEAD[word[1].lower()])
    return f"{day}{text[word.end() :]}"


def date_of_option(
    text: str, option: str, scale: Literal["tdb", "utc"], *, clock: np.ndarray | None = None
) -> float:
    """Return an option's Julian date; or a plain number, if the times in `clock` are not dates."""
    from jorbit.dates import parse_date

    if clock is not None and not are_julian_dates(clock):
        return _on_own_clock(text, option)
    try:
        return parse_date(_with_today_spelt_out(text), scale)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def exact_date_of_option(text: str, option: str) -> "ExactDates":
    """Return an option's date with all its digits. It is in TDB unless it names another scale."""
    from jorbit.clock import exact_dates

    return exact_dates(_with_today_spelt_out(text), option)


def _read_step(text: str, unit: str | None) -> _Step:
    """Return the step, for times that are in `unit`."""
    lower = text.lower().strip()
    number = lower.rstrip(string.ascii_lowercase)
    word = lower[len(number) :]
    try:
        length = float(number) * (_SECONDS[word] if word else 1)
    except (ValueError, KeyError):
        raise InputError(
            f"--step {text!r} is not understood. Give a number, or one like 30s, 10min, 1h or 2d."
        ) from None
    if not word:
        return _Step(length, has_unit=False)
    if unit is None:
        raise InputError(
            f"--step {text}: the file does not name its unit of time, so give a plain number."
        )
    return _Step(length / _SECONDS[unit], has_unit=True)


def _rescale_leap_days(jd: np.ndarray, *, to_clock: bool) -> np.ndarray:
    """Convert UTC Julian dates to readings of the clock, or back. Only leap-second days change."""
    from jorbit.dates import utc_day_seconds

    midnight = np.floor(jd - 0.5) + 0.5
    stretch = utc_day_seconds(midnight) / DAY_S
    factor = stretch if to_clock else 1 / stretch
    return np.where(stretch == 1, jd, midnight + (jd - midnight) * factor)


def _evenly_spaced(first: float, last: float, interval: float, step: str) -> np.ndarray:
    """Return the times from `first` to `last`. `step` is the option's text, for an error."""
    if not 0 < abs(interval) < math.inf or (last - first) * interval < 0:
        raise InputError(
            f"--step {step} does not lead from --start to --stop. Check its sign, and their order."
        )
    # The last date counts even if rounding puts it just short of a whole step.
    rounding = 2 * np.spacing(abs(first) + abs(last)) / abs(interval)
    steps = (last - first) / interval + min(rounding, 0.5)
    if steps >= _MOST_TIMES:
        raise InputError(
            f"That is {steps:.3g} times, too large a grid: the limit is {_MOST_TIMES:,}. "
            "Use a longer --step."
        )
    return first + interval * np.arange(int(steps) + 1)


def read_times(
    at: list[str] | None,
    start: str | None,
    stop: str | None,
    step: str | None,
    scale: Literal["tdb", "utc"] | None,
    unit: str | None = "day",
) -> np.ndarray:
    """Return the times that --at, or --start, --stop and --step, ask for.

    They are Julian dates in `scale`. With no scale, they are on a file's own clock, in `unit`.
    """

    def read(text: str, option: str) -> float:
        return date_of_option(text, option, scale) if scale else _on_own_clock(text, option)

    if at and (start, stop, step) == (None, None, None):
        return np.array([read(text, "--at") for text in at])
    if at or start is None or stop is None or step is None:
        raise InputError("Give either --at DATE, or all of --start, --stop and --step.")
    first = read(start, "--start")
    last = read(stop, "--stop")
    interval = _read_step(step, unit)
    if not (interval.has_unit and scale == "utc"):
        return _evenly_spaced(first, last, interval.length, step)
    # Steps like 1h are even on the clock, but a Julian date spreads a leap second over its day.
    first, last = _rescale_leap_days(np.array([first, last]), to_clock=True).tolist()
    return _rescale_leap_days(_evenly_spaced(first, last, interval.length, step), to_clock=False)


def read_exact_dates(
    at: list[str] | None, start: str | None, stop: str | None, step: str | None
) -> "ExactDates":
    """Return the TDB dates that `read_times` does, with the digits that a satellite needs.

    The steps are even in the scale of --start.
    """
    from jorbit.clock import ExactDates, exact_dates
    from jorbit.dates import read_date_in_parts, utc_day_seconds

    read_times(at, start, stop, step, "tdb")  # which refuses bad options
    if start is None or stop is None or step is None:
        return exact_dates([_with_today_spelt_out(text) for text in at or ()], "--at")
    texts = [_with_today_spelt_out(text) for text in (start, stop)]
    whole, part, scale = read_date_in_parts(texts[0], "tdb")
    ends = np.add(*exact_dates(texts, "--stop").in_scale(scale))
    midnight = np.floor(np.array([whole + part]) - 0.5) + 0.5
    fraction = whole - midnight + part
    interval = _read_step(step, "day").length
    if scale == "utc":  # whose Julian dates spread a leap second over its day
        ends = _rescale_leap_days(ends, to_clock=True)
        fraction *= utc_day_seconds(midnight) / DAY_S
    count = len(_evenly_spaced(ends[0], ends[1], interval, step))
    days, parts = np.divmod(fraction + interval * np.arange(count), 1)
    if scale == "utc":
        parts *= DAY_S / utc_day_seconds(midnight + days)
    return ExactDates.of(midnight + days, parts, scale)
