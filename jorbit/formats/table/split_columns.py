"""Join dates and angles that are written over several columns, such as year, month and day."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jorbit.constants import DAY_S, MJD_ZERO
from jorbit.dates import MIN_BARE_JD, format_date
from jorbit.formats.table.cells import as_text, matches, mostly, to_numbers
from jorbit.formats.table.headings import TIME_SCALES, Heading

CLOCK = r"(?i)^T?\d\d?(:\d\d|h ?\d\d| \d\d \d\d)"
"""A pattern for a time of day."""
DATE = (
    r"(?i)\d{4}[-/. ](\d\d?|[a-z]{3,9}\.?)[-/. ]\d"  # 2024-01-31
    r"|\d[- ][a-z]{3,9}\.?[- ]\d{4}"  # 31 Jan 2024
    r"|^[a-z]{3,9}\.? \d\d?,? \d{4}"  # January 31, 2024
)
"""A pattern for a calendar date."""

_DATE_WITH_TIME = r":|T\d|[-/ ]\d\d?[.,]\d*$|^\d{7}\b|^\d{8}[.,]"
_SECONDS_PER = {"h": 3600, "min": 60, "s": 1}
_LAST_MINUTE = 24 * 60 - 1
_LONGEST_DAY_S = DAY_S + 1  # with a leap second
_SAMPLE_ROWS = 200  # enough to tell what a column holds
_SPOILED = "?"  # in a joined cell, it makes the reader reject the row


class Joined(NamedTuple):
    """One column that was made of several."""

    heading: Heading
    """Its index is that of the first part."""
    cells: pa.Array
    parts: list[Heading]


class _Piece(NamedTuple):
    """The days or the times of day, as text, and the columns that give them."""

    cells: pa.Array
    parts: list[Heading]


def _join(columns: list[pa.Array], separator: str) -> pa.Array:
    return pc.binary_join_element_wise(*columns, pa.scalar(separator, pa.large_string()))


def _joined_text(parts: list[Heading]) -> str:
    return " and ".join(part.text for part in parts)


def _with_unit(headings: list[Heading], *units: str) -> Heading | None:
    """Return the first column that has one of these units, and holds no Julian dates."""
    for heading in headings:
        if heading.has_unit(*units) and not heading.has_unit("jd", "mjd"):
            return heading
    return None


def is_dated(heading: Heading, cells: pa.Array) -> bool:
    """Return whether a column holds dates, and not times of day or readings of some other clock."""
    if heading.has_unit("jd", "mjd"):
        return True
    return mostly(as_text(cells[:_SAMPLE_ROWS]), DATE + r"|^2\d{6}\b|^[12]\d{7}\b")


def _whole_days(heading: Heading, cells: pa.Array, decimal_comma: bool) -> pa.Array | None:
    """Return a column of dates as calendar text, or None if any has a time of day."""
    if not heading.has_unit("jd", "mjd"):
        text = pc.replace_substring_regex(as_text(cells), r"[T ]0?0:00(:00(\.0*)?)?Z?$", "")
        return None if matches(text, _DATE_WITH_TIME).any() else text
    jd = to_numbers(cells, decimal_comma)
    if heading.has_unit("mjd"):
        jd = jd + MJD_ZERO
    at_midnight = np.isnan(jd) | (np.nan_to_num(jd) % 1 == 0.5)
    if not at_midnight.all():
        return None
    days = [format_date(day).split("T")[0] if day >= MIN_BARE_JD else "" for day in jd]
    return pa.array(days, pa.large_string())


def _days(
    headings: list[Heading], columns: Mapping[int, pa.Array], decimal_comma: bool
) -> _Piece | None:
    """Return the days, from a column of dates without times or else from a year, month and day."""
    for heading in headings:
        if is_dated(heading, columns[heading.index]):
            days = _whole_days(heading, columns[heading.index], decimal_comma)
            return None if days is None else _Piece(days, [heading])
    found = [_with_unit(headings, unit) for unit in ("yr", "month", "day")]
    parts = [heading for heading in found if heading is not None]
    if len(parts) < len(found):
        return None
    numbers = [
        pc.replace_substring_regex(as_text(columns[part.index]), r"[.,]0*$", "") for part in parts
    ]
    days = pc.replace_substring(_join(numbers, "-"), ",", ".")
    return _Piece(pc.utf8_trim(days, "-"), parts)


def _clock_text(seconds: float) -> str:
    """Return the seconds since midnight as hh:mm:ss.s."""
    if not math.isfinite(seconds):
        return _SPOILED
    minutes = min(int(seconds // 60), _LAST_MINUTE)  # which leaves room for a leap second
    text = f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds - 60 * minutes:09.6f}"
    return text.rstrip("0").rstrip(".")


def _clock_from_text(headings: list[Heading], columns: Mapping[int, pa.Array]) -> _Piece | None:
    """Return the times of day from the best column that is written like 12:30 or 12h30m00s."""

    def preference(heading: Heading) -> tuple[int, bool, bool]:
        return heading.rank.evidence, heading.rank.unusable, not heading.has_unit(*TIME_SCALES)

    for heading in sorted(headings, key=preference):
        text = as_text(columns[heading.index])
        if mostly(text, CLOCK):
            lettered = r"^T?(\d\d?)[h ] ?(\d\d)[m ] ?([\d.,]+)s?$"
            text = pc.replace_substring_regex(text, lettered, r"\1:\2:\3")
            text = pc.if_else(matches(text, r"^$"), _SPOILED, pc.utf8_ltrim(text, "T"))
            return _Piece(text, [heading])
    return None


def _clock_from_numbers(
    headings: list[Heading], columns: Mapping[int, pa.Array], decimal_comma: bool
) -> _Piece | None:
    """Return the times of day from columns of hours, minutes and seconds."""
    found = {unit: _with_unit(headings, unit) for unit in _SECONDS_PER}
    parts = {unit: heading for unit, heading in found.items() if heading is not None}
    if list(parts) == ["s"]:
        # Seconds alone may as well count from the start of a run, unless the heading says more.
        is_clock = parts["s"].has_unit("day", *TIME_SCALES)
    else:
        is_clock = list(parts) in (["h"], ["h", "min"], ["h", "min", "s"])
    if not is_clock:
        return None
    with np.errstate(over="ignore"):
        terms = [
            to_numbers(columns[part.index], decimal_comma) * _SECONDS_PER[unit]
            for unit, part in parts.items()
        ]
        seconds = np.sum(terms, axis=0)
    if not (seconds < _LONGEST_DAY_S).any():
        return None
    text = pa.array([_clock_text(one) for one in seconds], pa.large_string())
    return _Piece(text, list(parts.values()))


def joined_date(
    headings: list[Heading], columns: Mapping[int, pa.Array], decimal_comma: bool
) -> Joined | None:
    """Join a year, a month and a day, and a day with its time. Return None if nothing is split."""
    if len(headings) < 2:
        return None
    days = _days(headings, columns, decimal_comma)
    if days is None:
        return None
    cells, parts = days
    others = [heading for heading in headings if heading not in parts]
    clock = _clock_from_text(others, columns) or _clock_from_numbers(others, columns, decimal_comma)
    # A day with a fraction has its time already.
    if clock is not None and not matches(cells, r"-\d\d?\.\d").any():
        cells = _join([cells, clock.cells], " ")
        parts = parts + clock.parts
    if len(parts) == 1:
        return None
    # The time scale is that of the finest part that names one.
    scales = [unit for part in reversed(parts) for unit in part.units if unit in TIME_SCALES]
    whole = dataclasses.replace(
        parts[0],
        text=_joined_text(parts),
        units=("cal", *scales[:1]),
        unread=tuple(word for part in parts for word in part.unread),
        twice=any(part.twice for part in parts),
    )
    return Joined(whole, cells, parts)


def _signed(angles: pa.Array, signs: pa.Array) -> pa.Array:
    """Put signs before angles. One that is unknown, or that its angle contradicts, spoils it."""
    signs = pc.replace_substring_regex(signs, r"(?i)^(s|south|-1)$", "-")
    signs = pc.replace_substring_regex(signs, r"(?i)^(n|north|\+?1)$", "+")
    signs = pc.replace_substring_regex(signs, r"^[^+-].*", _SPOILED)
    # The angle may repeat its sign.
    return pc.replace_substring_regex(_join([signs, angles], ""), r"^(?:(-)-|(\+)\+)", r"\1\2")


def joined_angle(
    headings: list[Heading], columns: Mapping[int, pa.Array], sign: Heading | None
) -> Joined | None:
    """Join a sign, hours or degrees, minutes and seconds. Return None if nothing is split."""
    # The vocabulary reads d as a day and m as a metre. Here they are a degree and a minute.
    leading = _with_unit(headings, "h", "deg", "day")
    minutes = _with_unit(headings, "m", "min", "arcmin")
    seconds = _with_unit(headings, "s", "arcsec")
    parts = list(dict.fromkeys(part for part in (leading, minutes, seconds) if part))
    if leading and minutes and len(parts) > 1:
        unit = "h" if leading.has_unit("h") else "deg"
        whole = dataclasses.replace(leading, units=(unit,))
    elif headings and sign:
        whole = headings[0]
        parts = [whole]
    else:
        return None
    cells = _join([as_text(columns[part.index]) for part in parts], " ")
    if sign is not None:
        cells = _signed(cells, as_text(columns[sign.index]))
        parts.append(sign)
    return Joined(dataclasses.replace(whole, text=_joined_text(parts)), cells, parts)
