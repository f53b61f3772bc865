"""Read numbers that are written in degrees or hours, minutes and seconds."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

_MOST_CHARACTERS = 40  # bounds the work on a cell that holds something else
_ANGLE = re.compile(
    r"'?(?P<sign>[+-]?) ?"
    r"(?P<whole>\d{1,3}(?:\.\d*(?= ?[hd°]))?) ?(?P<mark>[:hd°]|(?= )|(?<= )) *"
    r"(?:(?P<minutes>\d\d?(?:\.\d*)?) ?(?:[:m'′’]|(?= |$)|(?<= )) *"
    r"(?:(?P<seconds>\d\d?(?:\.\d*)?) ?[s\"'′’”]{0,2})?)?"
)
_UNSIGNED_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")


class Sexagesimal(NamedTuple):
    """An angle, in the unit of its first part."""

    value: float
    last_digit: float
    """The value of its last written digit."""
    mark: str
    """What follows the first part: "h", "d", "°", ":" or nothing."""


_UNREADABLE = Sexagesimal(math.nan, math.nan, "")


def _sum_of_parts(parts: Sequence[str]) -> float:
    return sum(float(part) / 60**place for place, part in enumerate(parts))


def read_sexagesimal(cell: str) -> Sexagesimal:
    """Return the angle in a text like 03:01:01.5 or -12° 30′. Its value is NaN if there is none."""
    plain = unicodedata.normalize("NFKC", cell[:_MOST_CHARACTERS].replace("º", "°"))
    plain = plain.lower().replace(",", ".").replace("–", "-")
    match = _ANGLE.fullmatch(plain)
    if not match:
        return _UNREADABLE
    parts = [part for part in match.group("whole", "minutes", "seconds") if part]
    if any(float(part) > 60 for part in parts[1:]) or any("." in part for part in parts[:-1]):
        return _UNREADABLE
    value = _sum_of_parts(parts)
    _, _, decimals = parts[-1].partition(".")
    return Sexagesimal(
        value=-value if match["sign"] == "-" else value,
        last_digit=10.0 ** -len(decimals) / 60 ** (len(parts) - 1),
        mark=match["mark"],
    )


def unsigned_size(cell: str) -> float:
    """Return the size of a number or an angle, whatever marks surround its parts; or else NaN.

    It checks nothing, and serves only to compare two columns.
    """
    parts = _UNSIGNED_NUMBER.findall(cell[:_MOST_CHARACTERS].replace(",", "."))
    return _sum_of_parts(parts[:3]) if parts else math.nan
