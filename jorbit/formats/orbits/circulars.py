"""Orbits as the MPC prints them in its circulars."""

import re

from jorbit.designations import designations_in
from jorbit.formats.orbits.orbit_tables import table_orbits
from jorbit.formats.orbits.parameters import note_unmodelled
from jorbit.formats.table.columnar_sources import record_table
from jorbit.formats.table.decoding import Text
from jorbit.records.orbits import Orbits

MARK = re.compile(r"[Mq] +[\d.]+ +\(2000\.0\)")

_DATE = r"(\d{4} +[A-Za-z]+\.? +[\d.]+) TT"
_PUSH = re.compile(r"\b(A[123]) = +([+-]?\d+\.\d+)(?![\dEe])")  # in 1e-8 au/day²
_ANY_PUSH = re.compile(r"\b([ABY][123]|DT) *= *[+-]?[\d.]")  # Y1 and Y2 are of Yabushita's law
_LINES_ABOVE = 5  # the name, and remarks on the orbit
_TITLE = "Orbital elements:"
_EARLIER_TEXT = re.compile(r"[Pe] +\d|From \d|Residuals|Ephemeris|\d{4} \d\d \d\d|\d{6,8} ")
_REMARK = re.compile(r"Id\. |.*\b(?i:assumed)\b")
_FIELDS = {
    "epoch_tt": rf"^Epoch {_DATE}",
    "tp_tt": rf"^T {_DATE}",
    **{label: rf"^{label} +(\S+)" for label in "Mqae"},
    **{label: rf"\b{label}\.? +(\S+)" for label in ("Peri", "Node", "Incl")},
    **{label: rf"^P .* {label} +(\S+)" for label in "HG"},
}


def _name(above: list[str]) -> str:
    """Return the nearest designation in the lines above some elements, or else the nearest line that is no remark."""
    names = []
    for line in reversed(above):
        if _EARLIER_TEXT.match(line):
            break
        if not _REMARK.match(line):
            names.append(re.split(r"\s{3,}| = ", line.removeprefix(_TITLE).strip())[0])
        if line.startswith(_TITLE):
            break
    designated = [
        name
        for name in names
        if re.match(r"[(\d]|[A-Z][/\d]", name) and any(designations_in(name)[:2])
    ]
    return next(iter(designated + names), "")


def read_circular(text: Text) -> Orbits:
    """Read each block of elements, with the object's name above it."""
    lines = [
        (number, line.strip())
        for number, line in enumerate(str(text).split("\n"), 1)
        if line.strip()
    ]
    records = {}
    for index in (index for index, (_, line) in enumerate(lines) if MARK.match(line)):
        start = index
        while start and re.match(r"Epoch \d|T \d|Perihelion \d", lines[start - 1][1]):
            start -= 1
        block = "\n".join(line[:200] for _, line in lines[start : index + 5])
        found = {key: re.search(pattern, block, re.MULTILINE) for key, pattern in _FIELDS.items()}
        if start == index or any(
            re.match(r"Peri(?!helion|\.)\w+ \d", line)
            for _, line in lines[max(start - 1, 0) : index]
        ):
            text.log.bad(
                lines[index][0],
                "these elements have no date, or are not about the Sun. Remove them.",
            )
            continue
        name = _name([line[:200] for _, line in lines[max(start - _LINES_ABOVE, 0) : start]])
        below = MARK.split(" ".join(line[:200] for _, line in lines[index + 1 : index + 9]))[0]
        pushes = {key: f"{value}e-8" for key, value in _PUSH.findall(below)}
        unread = [label for label in dict.fromkeys(_ANY_PUSH.findall(below)) if label not in pushes]
        note_unmodelled(text.log, name, [f"the circular's {label}" for label in unread])
        records[lines[start][0]] = (
            {"name": name} | {key: one and one[1] for key, one in found.items()} | pushes
        )
    text.log.check(len(records), "orbits")
    return table_orbits(record_table([*records.values()], text.log, [*records]))
