"""What the CCSDS messages share: keywords with their lines and units, as text (KVN) or XML.

Both forms become one flat list of `Entry`. `messages` cuts it into messages, and a `Block` looks
up the text, numbers and dates of any part of it.
"""

import calendar
import contextlib
import datetime
import re
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

from jorbit.dates import GivenScale, read_date_in_parts
from jorbit.errors import InputError, shown
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.reporting import Log, listed
from jorbit.formats.table.xml import XmlHandler, local_name, parse_xml

COMMENT = "COMMENT"
DATA = ""
"""The key of a line that has no keyword, such as a state of an OEM."""

HEADER_KEYS = frozenset({"CLASSIFICATION", "CREATION_DATE", "ORIGINATOR", "MESSAGE_ID"})

_TIME_SYSTEMS: dict[str, GivenScale] = {
    "UTC": "utc",
    "TAI": "tai",
    "TT": "tt",
    "TDB": "tdb",
    "GPS": "gps",
}
_LARGEST = 1e30  # beyond any quantity in a message, and safe to square
_XML_MESSAGES = ("OEM", "OPM", "OMM", "CDM", "OCM", "TDM", "AEM", "APM", "RDM")
# The groups of XML that the text form marks too, with their names there.
_XML_GROUPS = {"METADATA": "META", "COVARIANCEMATRIX": "COVARIANCE", "STATEVECTOR": "STATE"}

_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)
_KEYWORD = re.compile(r"(?i)(COMMENT)\b\s*(.*)|([A-Z]\w*)\s*=\s*(.*)|(\w+_ST(?:ART|OP))()")
_VERSION = re.compile(r"CCSDS_(\w+)_VERS")
_DAY_OF_YEAR = re.compile(r"(\d{4})-(\d{3})(?!\d)")


class Fault(InputError):
    """What is wrong with one line of a message."""

    def __init__(self, cause: str, line: int) -> None:
        super().__init__(cause)
        self.line = line


@contextlib.contextmanager
def on_line(line: int) -> Iterator[None]:
    """Turn an `InputError` that names no line into a `Fault` of this one."""
    try:
        yield
    except Fault:
        raise
    except InputError as error:
        raise Fault(str(error), line) from None


class Entry(NamedTuple):
    """A keyword and its value.

    The start and the end of a group are entries with no value, such as META_START. In XML the
    groups are META, COVARIANCE and STATE, and a message starts with its CCSDS_..._VERS.
    """

    key: str
    """In capitals."""
    value: str
    """As written, with any unit in square brackets after it."""
    line: int


class _Elements(XmlHandler):
    """Collects an entry for each element that holds no others."""

    def __init__(self) -> None:
        super().__init__()
        self.entries: list[Entry] = []
        self.pieces: list[str] = []
        self.unit = ""
        self.leaf_line: int | None = None  # of the open element, until it proves to have children

    def startElement(self, name: str, attrs: Any) -> None:
        key = local_name(name).upper()
        self.pieces = []
        self.unit = attrs.get("units", "")
        self.leaf_line = None
        if key in _XML_MESSAGES:
            self.entries.append(Entry(f"CCSDS_{key}_VERS", attrs.get("version", ""), self.line))
        elif key in _XML_GROUPS:
            self.entries.append(Entry(f"{_XML_GROUPS[key]}_START", "", self.line))
        else:
            self.leaf_line = self.line

    def characters(self, content: str) -> None:
        self.pieces.append(content)

    def endElement(self, name: str) -> None:
        key = local_name(name).upper()
        value = " ".join("".join(self.pieces).split())
        if key in _XML_GROUPS:
            self.entries.append(Entry(f"{_XML_GROUPS[key]}_STOP", "", self.line))
        elif self.leaf_line is not None and value:
            unit = f" [{self.unit}]" if self.unit else ""
            self.entries.append(Entry(key, value + unit, self.leaf_line))
        self.leaf_line = None


def read_entries(text: Text) -> list[Entry]:
    """Return all the entries of a file, in either form."""
    if re.match(rb"\s*<", text.data):
        elements = _Elements()
        parse_xml(text, elements, "a CCSDS message")
        return elements.entries
    entries = []
    for number, written in enumerate(str(text).split("\n"), 1):
        line = written.strip()
        match = _KEYWORD.fullmatch(line)
        if match:
            key, value = (group for group in match.groups() if group is not None)
            entries.append(Entry(key.upper(), value, number))
        elif line:
            entries.append(Entry(DATA, line, number))
    return entries


def messages(text: Text, kind: str) -> list[list[Entry]]:
    """Return the entries of each message of a kind, such as "OMM". Other kinds get a note."""
    found: list[list[Entry]] = []
    current: list[Entry] = []  # what stands above the first message is dropped
    for entry in read_entries(text):
        version = _VERSION.fullmatch(entry.key)
        if version:
            current = []
            if version[1] == kind:
                found.append(current)
            else:
                text.log.note(f"only the {kind} was read, and not the {version[1]} beside it.")
        current.append(entry)
    return found


def parse_number(text: str, what: str) -> float:
    """Return the number that some text spells. `what` names it in an error."""
    if _NUMBER.fullmatch(text):
        value = float(text.lower().replace("d", "e"))
        if abs(value) < _LARGEST:
            return value
    raise InputError(f"{what} is {shown(text)}, which is not a usable number. Correct it.")


def parse_epoch(text: str, scale: GivenScale) -> tuple[float, float]:
    """Return the two parts of a Julian date in `scale`. The day may be counted from New Year."""
    # In these messages a final Z only ends the date, whatever the time system.
    date = text.removesuffix("Z")
    ordinal = _DAY_OF_YEAR.match(date)
    if ordinal:
        year, day = map(int, ordinal.groups())
        if not (year and 1 <= day <= 365 + calendar.isleap(year)):
            raise InputError(f"the date {shown(text)} does not exist. Check its day of the year.")
        start = datetime.date(year, 1, 1) + datetime.timedelta(day - 1)
        date = start.isoformat() + date[ordinal.end() :]
    if _NUMBER.fullmatch(date):
        raise InputError(f"{shown(text)} is not a date. Write it like 2024-01-31T18:30:00.")
    whole, part, stated = read_date_in_parts(date, scale)
    if stated != scale:
        raise InputError(
            f"the date {shown(text)} is in {stated.upper()}, but the message is in "
            f"{scale.upper()}. Make them agree."
        )
    return whole, part


def _unit_factor(stated: str, wanted: str) -> float | None:
    """Return the factor between two units that are the same but for km and m, or else None."""
    stated, wanted = (re.sub(r"[\s*^]", "", unit.lower()) for unit in (stated, wanted))
    if stated == wanted or (not wanted and stated == "n/a"):
        return 1.0
    length = re.match(r"k?m(\d?)(/|$)", wanted)
    if length is None or stated.removeprefix("k") != wanted.removeprefix("k"):
        return None
    return (1e3 if stated.startswith("k") else 1e-3) ** int(length[1] or 1)


class Block:
    """Some entries, looked up by keyword. Whatever is absent or wrong raises a `Fault`."""

    def __init__(self, entries: Iterable[Entry], line: int) -> None:
        self.line = line
        """Where the block starts."""
        self.entries: dict[str, list[Entry]] = {}
        for entry in entries:
            if entry.value:
                self.entries.setdefault(entry.key, []).append(entry)

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def entry(self, key: str) -> Entry:
        """Return the entry of a keyword that must have one value."""
        if key not in self.entries:
            raise Fault(f"{key} is missing from the record that starts here. Add it.", self.line)
        first, *others = self.entries[key]
        for other in others:
            if other.value != first.value:
                raise Fault(f"{key} has another value on line {first.line}. Keep one.", other.line)
        return first

    def text(self, key: str, default: str | None = None) -> str:
        """Return a value as text. With no `default` it is required."""
        return default if default is not None and key not in self else self.entry(key).value

    def number(self, key: str, unit: str = "") -> float:
        """Return a value in `unit`, which is also the unit of one that states none."""
        _, value, line = self.entry(key)
        digits, _, stated = value.removesuffix("]").partition("[")
        factor = _unit_factor(stated, unit) if stated else 1.0
        if factor is None:
            wanted = f"in {unit}" if unit else "with no unit"
            raise Fault(f"{key} is in {shown(stated)}. Give it {wanted}.", line)
        with on_line(line):
            return parse_number(digits.strip(), key) * factor

    def date(self, key: str, scale: GivenScale) -> tuple[float, float]:
        """Return a value as the two parts of a Julian date in `scale`."""
        entry = self.entry(key)
        with on_line(entry.line):
            return parse_epoch(entry.value, scale)

    def time_scale(self) -> GivenScale:
        """Return the scale that TIME_SYSTEM names."""
        _, name, line = self.entry("TIME_SYSTEM")
        if name.upper() not in _TIME_SYSTEMS:
            raise Fault(
                f"the time system {shown(name)} is not one that jorbit converts. "
                f"Give the dates in one of {', '.join(_TIME_SYSTEMS)}.",
                line,
            )
        return _TIME_SYSTEMS[name.upper()]

    def require_keywords(self) -> None:
        """Refuse a line with no keyword."""
        if DATA in self:
            _, text, line = self.entries[DATA][0]
            raise Fault(f"{shown(text)} is not KEYWORD = value. Restore or remove it.", line)

    def check_keywords(self, known: Collection[str], log: Log) -> None:
        """Refuse a line with no keyword, and note keywords that are not `known`."""
        self.require_keywords()
        unknown = [
            key
            for key in self.entries
            if key not in known
            and key not in HEADER_KEYS
            and not key.startswith((COMMENT, "CCSDS_", "USER_DEFINED"))
        ]
        if unknown:
            log.note(f"{listed(unknown)}: no such keyword is known, so it was not read.")
