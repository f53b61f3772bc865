"""Reading two-line element sets (TLE), with or without a line for the name."""

import calendar
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from sgp4.api import Satrec

from jorbit.constants import DAY_S
from jorbit.dates import utc_day_seconds
from jorbit.errors import InputError, shown
from jorbit.formats.satellites.element_sets import (
    ElementSet,
    check_ephemeris_type,
    element_set_orbits,
)
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.reporting import Log
from jorbit.records.orbits import Orbits

# The `sgp4` package reads whatever stands in a column, so the columns are checked here. Each field
# has its name, its width with the space before it, and its pattern.
_NUMBER = ("catalogue number", 6, r" (?: *\d+|[A-HJ-NP-Z]\d{4})")  # a letter in Alpha-5
_EXPONENTIAL = r" [ +-](?:\d{5}| {4}0)[ +0-]\d"
_ANGLE = r" +\d+\.\d{4}"
_FIELDS = {
    "1": (
        _NUMBER,
        ("classification", 1, r"[A-Z ]"),
        ("international designator", 9, r" [ -~]{8}"),
        ("epoch", 15, r" \d\d *\d+\.\d{8}"),
        ("first derivative of the mean motion", 11, r" [ +0-]\.\d{8}"),
        ("second derivative of the mean motion", 9, rf"{_EXPONENTIAL}| {{9}}"),
        ("drag term B*", 9, _EXPONENTIAL),
        ("ephemeris type", 2, r" [ \d]"),
        ("element set number", 5, r" +\d*"),
    ),
    "2": (
        _NUMBER,
        ("inclination", 9, _ANGLE),
        ("node", 9, _ANGLE),
        ("eccentricity", 8, r" +\d+"),
        ("argument of perigee", 9, _ANGLE),
        ("mean anomaly", 9, _ANGLE),
        ("mean motion", 12, r" +\d+\.\d{8}"),
        ("revolution number", 5, r" *\d*"),
    ),
}
_CHECKED = 68  # columns, after which comes the checksum
_CATALOGUE_NUMBER = slice(2, 7)
_EPHEMERIS_TYPE = 62
_FIRST_YEAR = 1957  # the first that two digits can mean

# A line of elements, however damaged: it starts as one, or has more digits than any name.
_ELEMENT_LINE = re.compile(r"[12] +[A-Z]?\d+[A-Z]? .*\d\.\d|(?:\D*\d){25}")


class _Line(NamedTuple):
    number: int
    text: str


def read_tle(text: Text) -> Orbits:
    """Read every element set. One with a damaged line or a wrong checksum is a bad row."""
    log = text.log
    sets = []
    for name, first, second in _pairs(text):
        if _is_sound(first, log) and _is_sound(second, log):
            try:
                sets.append(_element_set(name, first, second))
            except InputError as error:
                log.bad(first.number, str(error))
    return element_set_orbits(sets, log)


def _pairs(text: Text) -> Iterator[tuple[str, _Line, _Line]]:
    """Yield each set's name and two lines, and report the lines that belong to no set."""
    log = text.log
    numbered = (_Line(number, line.strip()) for number, line in enumerate(str(text).split("\n"), 1))
    lines = [line for line in numbered if line.text and not line.text.startswith("#")]
    # One letter for each line: its number in a set, "x" if that is damaged, or "n" for a name.
    kinds = "".join(map(_kind, lines))
    for found in re.finditer(r"(?P<whole>n?12)|(?P<broken>n?(?:[1x][2x]|[12x]))|n", kinds):
        group = lines[found.start() : found.end()]
        if found["whole"]:
            *title, first, second = group
            yield title[0].text.removeprefix("0 ").strip() if title else "", first, second
        elif found["broken"]:
            log.bad(
                group[-1].number,
                "the element set lacks its line 1 or its line 2. Restore or remove it.",
            )
        else:
            log.bad(group[0].number, f"no element set follows {shown(group[0].text)}. Remove it.")


def _kind(line: _Line) -> str:
    if not _ELEMENT_LINE.match(line.text):
        return "n"
    return line.text[0] if line.text[0] in _FIELDS else "x"


def _is_sound(line: _Line, log: Log) -> bool:
    """Return whether a line has its columns and its checksum, and report it if not."""
    text = line.text
    if len(text) < _CHECKED:
        log.bad(
            line.number,
            f"the line has {len(text)} characters, and a TLE's has {_CHECKED + 1}. "
            "Copy it again, with all its spaces.",
        )
        return False
    start = 1
    for name, width, pattern in _FIELDS[text[0]]:
        field = text[start : start + width]
        if not re.fullmatch(pattern, field, re.ASCII):
            log.bad(
                line.number,
                f"the {name}, {shown(field)} in columns {start + 1} to {start + width}, is "
                "malformed. Copy the line again, with all its spaces.",
            )
            return False
        start += width
    given, _, _ = text[_CHECKED:].partition(" ")
    if not given:
        log.note("some lines have no checksum, so a wrong digit in them would go unnoticed.")
        return True
    body = text[:_CHECKED]
    expected = (body.count("-") + sum(digit * body.count(str(digit)) for digit in range(10))) % 10
    if given != str(expected):
        log.bad(
            line.number,
            f"the checksum is {shown(given)}, but the line's digits give {expected}. "
            "Copy the line again, or if you edited it, correct its last digit.",
        )
    return given == str(expected)


def _element_set(name: str, first: _Line, second: _Line) -> ElementSet:
    numbers = [line.text[_CATALOGUE_NUMBER].replace(" ", "0") for line in (first, second)]
    if numbers[0] != numbers[1]:
        raise InputError(
            f"line 1 is of the satellite {numbers[0]}, and line 2 of {numbers[1]}. "
            "Restore the lines between them."
        )
    check_ephemeris_type(first.text[_EPHEMERIS_TYPE])
    try:
        read = Satrec.twoline2rv(first.text[:_CHECKED] + "0", second.text[:_CHECKED] + "0")
    except ValueError:
        raise InputError("the element set is malformed. Copy it again.") from None
    year = _FIRST_YEAR + (read.epochyr - _FIRST_YEAR) % 100
    # Sets made at the turn of a year may count one day past its end.
    if not 1 <= read.epochdays < 367 + calendar.isleap(year):
        raise InputError(f"{year} has no day {int(read.epochdays)}. Correct the epoch.")
    fraction = read.jdsatepochF
    if _may_end_in_leap_second(read.epochdays):
        fraction *= DAY_S / float(utc_day_seconds(np.array([read.jdsatepoch]))[0])
    elements = read.no_kozai, read.ecco, read.inclo, read.nodeo, read.argpo, read.mo, read.bstar
    return ElementSet(name, str(read.satnum), first.number, (read.jdsatepoch, fraction), elements)


def _may_end_in_leap_second(day_of_year: float) -> bool:
    """Return whether a day can be the last of June or of December."""
    return int(day_of_year) in (181, 182, 365, 366)
