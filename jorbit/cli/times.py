"""Dates and grids of dates, from the text of options."""

import datetime
import math
from typing import Literal

import numpy as np

from jorbit.errors import InputError

# The list of times is held in memory; this many take 400 MB.
_MOST_TIMES = 50_000_000


def read_date(text: str, option: str, scale: Literal["tdb", "utc"], *, clock: np.ndarray | None = None) -> float:
    """Return a Julian date; or a plain number, if the times in `clock` are too small to be Julian dates."""
    from jorbit.formats.text.dates import parse_date

    if clock is not None and abs(clock).max() < 1e6:
        try:
            if math.isfinite(time := float(text)):
                return time
        except ValueError:
            pass
        raise InputError(
            f"{option}: the file's times are not Julian dates, so give a number on its clock, not {text!r}."
        )
    if text.strip().lower() == "now":
        text = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    try:
        return parse_date(text, scale)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def read_times(
    at: list[str] | None,
    start: str | None,
    stop: str | None,
    step: float | None,
    scale: Literal["tdb", "utc"],
    clock: np.ndarray | None,
) -> np.ndarray:
    """Return the times that --at, or --start, --stop and --step, ask for."""
    if at and (start, stop, step) == (None, None, None):
        return np.array([read_date(text, "--at", scale, clock=clock) for text in at])
    if at or start is None or stop is None or step is None:
        raise InputError("Give either --at DATE, or all of --start, --stop and --step.")
    first, last = read_date(start, "--start", scale, clock=clock), read_date(stop, "--stop", scale, clock=clock)
    if not 0 < abs(step) < math.inf or (last - first) * step < 0:
        raise InputError(f"--step {step:g} does not lead from --start to --stop. Check its sign, and their order.")
    # The last date counts even if rounding puts it just short of a whole step.
    steps = (last - first) / step + min(2 * np.spacing(abs(first) + abs(last)) / abs(step), 0.5)
    if steps >= _MOST_TIMES:
        raise InputError(
            f"That is {steps:.3g} times, too large a grid: the limit is {_MOST_TIMES:,}. Use a longer --step."
        )
    return first + step * np.arange(int(steps) + 1)
