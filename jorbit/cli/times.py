"""Dates and grids of dates, from the text of options."""

import datetime
import math
import re
from typing import Literal

import numpy as np

from jorbit.constants import DAY_S
from jorbit.errors import InputError

# The list of times is held in memory; this many take 400 MB.
_MOST_TIMES = 50_000_000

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


def _on_own_clock(text: str, option: str) -> float:
    try:
        if math.isfinite(time := float(text)):
            return time
    except ValueError:
        pass
    raise InputError(
        f"{option}: the file's times are not Julian dates, so give a number on its clock, not {text!r}."
    )


def read_date(
    text: str, option: str, scale: Literal["tdb", "utc"], *, clock: np.ndarray | None = None
) -> float:
    """Return a Julian date; or a plain number, if the times in `clock` are too small to be Julian dates."""
    from jorbit.dates import parse_date

    if clock is not None and abs(clock).max() < 1e6:
        return _on_own_clock(text, option)
    now = datetime.datetime.now(datetime.UTC)
    if text.strip().lower() == "now":
        text = now.isoformat(timespec="seconds")
    elif day := re.match(r"(?i)\s*(today|tomorrow)(?=$|[ T])", text):
        text = str(now.date() + datetime.timedelta(_DAYS_AHEAD[day[1].lower()])) + text[day.end() :]
    try:
        return parse_date(text, scale)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def _read_step(text: str, unit: str | None) -> tuple[float, bool]:
    """Return a step in `unit`, and whether it named a unit of its own."""
    number, word = re.fullmatch(r"(?s)\s*(.*?)\s*([a-z]*)\s*", text.lower()).groups()  # type: ignore[union-attr]
    try:
        step = float(number) * (_SECONDS[word] if word else 1)
    except (ValueError, KeyError):
        raise InputError(
            f"--step {text!r} is not understood. Give a number, or one like 30s, 10min, 1h or 2d."
        ) from None
    if word and unit is None:
        raise InputError(
            f"--step {text}: the file does not name its unit of time, so give a plain number."
        )
    return (step / _SECONDS[str(unit)], True) if word else (step, False)


def _stretched(jd: np.ndarray, power: int) -> np.ndarray:
    """Convert UTC Julian dates to clock readings (1), or back (−1). They differ on a day with a leap second."""
    from jorbit.timescales import tt_minus_utc

    midnight = np.floor(jd - 0.5) + 0.5
    leap = np.round((tt_minus_utc(midnight + 1) - tt_minus_utc(midnight)) * DAY_S) == 1
    return np.where(leap, midnight + (jd - midnight) * (1 + 1 / DAY_S) ** power, jd)


def read_times(
    at: list[str] | None,
    start: str | None,
    stop: str | None,
    step: str | None,
    scale: Literal["tdb", "utc"] | None,
    unit: str | None = "day",
) -> np.ndarray:
    """Return the times that --at, or --start, --stop and --step, ask for: with no `scale`, on a clock in `unit`."""

    def read(text: str, option: str) -> float:
        return read_date(text, option, scale) if scale else _on_own_clock(text, option)

    if at and (start, stop, step) == (None, None, None):
        return np.array([read(text, "--at") for text in at])
    if at or start is None or stop is None or step is None:
        raise InputError("Give either --at DATE, or all of --start, --stop and --step.")
    ends, (interval, timed) = (
        np.array([read(start, "--start"), read(stop, "--stop")]),
        _read_step(step, unit),
    )
    first, last = (_stretched(ends, 1) if timed and scale == "utc" else ends).tolist()
    if not 0 < abs(interval) < math.inf or (last - first) * interval < 0:
        raise InputError(
            f"--step {step} does not lead from --start to --stop. Check its sign, and their order."
        )
    # The last date counts even if rounding puts it just short of a whole step.
    steps = (last - first) / interval + min(
        2 * np.spacing(abs(first) + abs(last)) / abs(interval), 0.5
    )
    if steps >= _MOST_TIMES:
        raise InputError(
            f"That is {steps:.3g} times, too large a grid: the limit is {_MOST_TIMES:,}. Use a longer --step."
        )
    times = first + interval * np.arange(int(steps) + 1)
    return _stretched(times, -1) if timed and scale == "utc" else times
