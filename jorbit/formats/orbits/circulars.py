"""Reading orbits as the MPC prints them in its circulars.

A block of elements is found by its `MARK`, the line of M or q that names the equinox. Its dates
stand just above that line, and the object's name above those.
"""

import re

from jorbit.designations import designations_in
from jorbit.formats.orbits.orbit_tables import table_orbits
from jorbit.formats.orbits.parameters import note_unmodelled
from jorbit.formats.table.columnar_sources import record_table
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.reporting import Log
from jorbit.records.orbits import Orbits

MARK = re.compile(r"[Mq] +[\d.]+ +\(2000\.0\)")

_LONGEST_LINE = 200  # characters; the patterns are slow on a very long line
_NAME_LINES = 5  # above the dates: the name, and remarks on the orbit
_ELEMENT_LINES = 5  # from the mark on
_ACCELERATION_LINES = 8  # below the mark

_TITLE = "Orbital elements:"
_DATE = r"(\d{4} +[A-Za-z]+\.? +[\d.]+) TT"
_DATE_LINE = re.compile(r"Epoch \d|T \d|Perihelion \d")
_OTHER_PERIAPSIS = re.compile(r"Peri(?!helion|\.)\w+ \d")  # such as a perigee
_ACCELERATION = re.compile(r"\b(A[123]) = +([+-]?\d+\.\d+)(?![\dEe])")  # in 1e-8 au/day²
_ANY_FORCE = re.compile(r"\b([ABY][123]|DT) *= *[+-]?[\d.]")  # Y1 and Y2 are of Yabushita's law
_EARLIER_TEXT = re.compile(r"[Pe] +\d|From \d|Residuals|Ephemeris|\d{4} \d\d \d\d|\d{6,8} ")
_REMARK = re.compile(r"Id\. |.*\b(?i:assumed)\b")
_FIELDS = {
    "epoch_tt": rf"^Epoch {_DATE}",
    "tp_tt": rf"^T {_DATE}",
    **{label: rf"^{label} +(\S+)" for label in "Mqae"},
    **{label: rf"\b{label}\.? +(\S+)" for label in ("Peri", "Node", "Incl")},
    **{label: rf"^P .* {label} +(\S+)" for label in "HG"},
}


def read_circular(text: Text) -> Orbits:
    """Read each block of elements, with the object's name above it."""
    numbered = enumerate(str(text).split("\n"), 1)
    filled = {number: line.strip() for number, line in numbered if line.strip()}
    numbers = list(filled)
    lines = [line[:_LONGEST_LINE] for line in filled.values()]
    marks = [index for index, line in enumerate(filled.values()) if MARK.match(line)]
    records = {}
    for mark in marks:
        start = mark
        while start and _DATE_LINE.match(lines[start - 1]):
            start -= 1
        if start == mark or any(map(_OTHER_PERIAPSIS.match, lines[max(start - 1, 0) : mark])):
            text.log.bad(
                numbers[mark], "these elements have no date, or are not about the Sun. Remove them."
            )
            continue
        name = _name(lines[max(start - _NAME_LINES, 0) : start])
        elements = _elements(lines[start : mark + _ELEMENT_LINES])
        below = lines[mark + 1 : mark + 1 + _ACCELERATION_LINES]
        records[numbers[start]] = {
            "name": name,
            **elements,
            **_accelerations(below, name, text.log),
        }
    text.log.check(len(records), "orbits")
    return table_orbits(record_table(list(records.values()), text.log, list(records)))


def _name(above: list[str]) -> str:
    """Return the nearest designation in the lines above, or else the nearest that is no remark."""
    names = []
    for line in reversed(above):
        if _EARLIER_TEXT.match(line):
            break
        if not _REMARK.match(line):
            names.append(re.split(r"\s{3,}| = ", line.removeprefix(_TITLE).strip())[0])
        if line.startswith(_TITLE):
            break
    for name in names:
        permanent, provisional, *_ = designations_in(name)
        if re.match(r"[(\d]|[A-Z][/\d]", name) and (permanent or provisional):
            return name
    return names[0] if names else ""


def _elements(lines: list[str]) -> dict[str, str | None]:
    """Return the text of each field under a table's heading, with None for one that is absent."""
    block = "\n".join(lines)
    found = {key: re.search(pattern, block, re.MULTILINE) for key, pattern in _FIELDS.items()}
    return {key: match[1] if match else None for key, match in found.items()}


def _accelerations(below: list[str], name: str, log: Log) -> dict[str, str]:
    """Return A1, A2 and A3 in au/day², and note any other non-gravitational parameter."""
    before_next_orbit = MARK.split(" ".join(below))[0]
    accelerations = {key: f"{value}e-8" for key, value in _ACCELERATION.findall(before_next_orbit)}
    labels = dict.fromkeys(_ANY_FORCE.findall(before_next_orbit))
    unread = [f"the circular's {label}" for label in labels if label not in accelerations]
    note_unmodelled(log, name, unread)
    return accelerations
