"""Orbits as the MPC prints them in its circulars."""

import re

from jorbit.formats.orbits.orbit_tables import table_orbits
from jorbit.formats.text.decoding import Text
from jorbit.formats.text.stores import record_table
from jorbit.records.orbits import Orbits

MARK = re.compile(r"[Mq] +[\d.]+ +\(2000\.0\)")

_DATE = r"(\d{4} +[A-Za-z]+\.? +[\d.]+) TT"
_FIELDS = {
    "epoch_tt": rf"^Epoch {_DATE}",
    "tp_tt": rf"^T {_DATE}",
    **{label: rf"^{label} +(\S+)" for label in "Mqae"},
    **{label: rf" {label}\.? +(\S+)" for label in ("Peri", "Node", "Incl")},
    **{label: rf"^P .* {label} +(\S+)" for label in "HG"},
}


def read_circular(text: Text) -> Orbits:
    """Read each block of elements, whose first line is the object's name."""
    lines = [(number, line.strip()) for number, line in enumerate(str(text).split("\n"), 1) if line.strip()]
    records = {}
    for index in (index for index, (_, line) in enumerate(lines) if MARK.match(line)):
        start = index
        while start and re.match(r"Epoch \d|T \d|Perihelion \d", lines[start - 1][1]):
            start -= 1
        block = "\n".join(line[:200] for _, line in lines[start : index + 5])
        found = {key: re.search(pattern, block, re.MULTILINE) for key, pattern in _FIELDS.items()}
        if start == index or any(
            re.match(r"Peri(?!helion|\.)\w+ \d", line) for _, line in lines[max(start - 1, 0) : index]
        ):
            text.log.bad(lines[index][0], "these elements have no date, or are not about the Sun. Remove them.")
            continue
        name = re.split(r"\s{3,}", lines[start - 1][1].removeprefix("Orbital elements:").strip())[0] if start else ""
        records[lines[start][0]] = {"name": name} | {key: one and one[1] for key, one in found.items()}
    text.log.check(len(records), "orbits")
    return table_orbits(record_table([*records.values()], text.log, [*records]))
