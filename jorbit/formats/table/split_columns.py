"""Dates and angles that are spread over several columns, put together again."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jorbit.constants import MJD_ZERO
from jorbit.dates import MIN_BARE_JD, format_date
from jorbit.formats.table.cells import as_text, matches, mostly, to_numbers
from jorbit.formats.table.headings import TIME_SCALES, Heading

CLOCK = r"(?i)^T?\d\d?(:\d\d|h ?\d\d| \d\d \d\d)"
DATE = r"(?i)\d{4}[-/. ](\d\d?|[a-z]{3,9}\.?)[-/. ]\d|\d[- ][a-z]{3,9}\.?[- ]\d{4}|^[a-z]{3,9}\.? \d\d?,? \d{4}"

Joined = tuple[Heading, pa.Array, list[Heading]]
"""The heading and the cells of the whole, and the headings of its parts."""

_SECONDS = {"h": 3600, "min": 60, "s": 1}


def _join(parts: list[pa.Array], separator: str) -> pa.Array:
    return pc.binary_join_element_wise(*parts, pa.scalar(separator, pa.large_string()))


def _with_unit(headings: list[Heading], *units: str) -> Heading | None:
    return next(
        (one for one in headings if {*units} & {*one.units} and not {"jd", "mjd"} & {*one.units}),
        None,
    )


def is_dated(heading: Heading, cells: pa.Array) -> bool:
    """Return whether a column holds dates, and not times of day or readings of some other clock."""
    return bool({"jd", "mjd"} & {*heading.units}) or mostly(
        as_text(cells[:200]), DATE + r"|^2\d{6}\b|^[12]\d{7}\b"
    )


def _whole_days(heading: Heading, cells: pa.Array, comma: bool) -> pa.Array | None:
    """Return a column of dates as calendar text, if none has a time of day."""
    text = pc.replace_substring_regex(as_text(cells), r"[T ]0?0:00(:00(\.0*)?)?Z?$", "")
    if not {"jd", "mjd"} & {*heading.units}:
        return (
            None if matches(text, r":|T\d|[-/ ]\d\d?[.,]\d*$|^\d{7}\b|^\d{8}[.,]").any() else text
        )
    jd = to_numbers(cells, comma) + MJD_ZERO * ("mjd" in heading.units)
    if (np.nan_to_num(jd, nan=0.5) % 1 != 0.5).any():
        return None
    return pa.array(
        [format_date(day).split("T")[0] if day >= MIN_BARE_JD else "" for day in jd],
        pa.large_string(),
    )


def _clock_text(seconds: float) -> str:
    if not math.isfinite(seconds):
        return "?"
    minutes = min(int(seconds // 60), 1439)  # which leaves room for a leap second
    return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds - 60 * minutes:09.6f}".rstrip(
        "0"
    ).rstrip(".")


def _clock(
    headings: list[Heading], columns: Mapping[int, pa.Array], comma: bool
) -> tuple[pa.Array, list[Heading]] | None:
    """Return the times of day as text, and the columns that give them."""
    for heading in sorted(
        headings, key=lambda one: (one.rank[:2], not {*one.units} & {*TIME_SCALES})
    ):
        if mostly(text := as_text(columns[heading.index]), CLOCK):
            text = pc.replace_substring_regex(
                text, r"^T?(\d\d?)[h ] ?(\d\d)[m ] ?([\d.,]+)s?$", r"\1:\2:\3"
            )
            return pc.if_else(matches(text, r"^$"), "?", pc.utf8_ltrim(text, "T")), [heading]
    parts = {unit: found for unit in _SECONDS if (found := _with_unit(headings, unit))}
    # Seconds alone may as well count from the start of a run.
    of_day = [*parts] == ["s"] and bool({"day", *TIME_SCALES} & {*parts["s"].units})
    if not of_day and ("h" not in parts or ("s" in parts and "min" not in parts)):
        return None
    with np.errstate(over="ignore"):
        seconds = np.sum(
            [to_numbers(columns[one.index], comma) * _SECONDS[unit] for unit, one in parts.items()],
            0,
        )
    if not (seconds < 86_401).any():
        return None
    return pa.array([_clock_text(one) for one in seconds], pa.large_string()), list(parts.values())


def joined_date(
    headings: list[Heading], columns: Mapping[int, pa.Array], comma: bool
) -> Joined | None:
    """Join a year, a month and a day; and a day with its time."""
    if len(headings) < 2:
        return None
    first = next((one for one in headings if is_dated(one, columns[one.index])), None)
    calendar = [found for unit in ("yr", "month", "day") if (found := _with_unit(headings, unit))]
    if first is not None:
        parts, days = [first], _whole_days(first, columns[first.index], comma)
    elif len(calendar) == 3:
        pieces = [
            pc.replace_substring_regex(as_text(columns[one.index]), r"[.,]0*$", "")
            for one in calendar
        ]
        parts, days = (
            calendar,
            pc.utf8_trim(pc.replace_substring(_join(pieces, "-"), ",", "."), "-"),
        )
    else:
        return None
    clock = (
        None
        if days is None
        else _clock([one for one in headings if one not in parts], columns, comma)
    )
    if clock is not None and not matches(days, r"-\d\d?\.\d").any():
        days, parts = _join([days, clock[0]], " "), parts + clock[1]
    if len(parts) == 1:
        return None
    scales = tuple(unit for one in parts[::-1] for unit in one.units if unit in TIME_SCALES)[:1]
    whole = dataclasses.replace(
        parts[0],
        text=" and ".join(one.text for one in parts),
        units=("cal", *scales),
        unread=tuple(word for one in parts for word in one.unread),
        twice=any(one.twice for one in parts),
    )
    return whole, days, parts


def _signed(angles: pa.Array, signs: pa.Array) -> pa.Array:
    """Put signs before angles. One that is not understood, or that the angle contradicts, spoils its cell."""
    for pattern, sign in (
        (r"(?i)^(s|south|-1)$", "-"),
        (r"(?i)^(n|north|\+?1)$", "+"),
        (r"^[^+-].*", "?"),
    ):
        signs = pc.replace_substring_regex(signs, pattern, sign)
    return pc.replace_substring_regex(_join([signs, angles], ""), r"^(?:(-)-|(\+)\+)", r"\1\2")


def joined_angle(
    headings: list[Heading], columns: Mapping[int, pa.Array], sign: Heading | None
) -> Joined | None:
    """Join a sign, hours or degrees, minutes and seconds. In these headings d is a degree, and m a minute."""
    found = [
        _with_unit(headings, *units)
        for units in (("h", "deg", "day"), ("m", "min", "arcmin"), ("s", "arcsec"))
    ]
    parts = list(dict.fromkeys(one for one in found if one))
    if found[0] and found[1] and len(parts) > 1:
        whole = dataclasses.replace(found[0], units=("h",) if "h" in found[0].units else ("deg",))
    elif headings and sign:
        whole, parts = headings[0], headings[:1]
    else:
        return None
    cells = _join([as_text(columns[one.index]) for one in parts], " ")
    if sign is not None:
        cells, parts = _signed(cells, as_text(columns[sign.index])), [*parts, sign]
    return dataclasses.replace(whole, text=" and ".join(one.text for one in parts)), cells, parts
