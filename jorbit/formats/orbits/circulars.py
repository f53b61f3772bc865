"""Orbits as the MPC prints them in its circulars."""

import re

from jorbit.formats.orbits.orbit_tables import table_orbits
from jorbit.formats.text.decoding import Text
from jorbit.formats.text.stores import record_table
from jorbit.records.orbits import Orbits

MARK = re.compile(r"[Mq] +[\d.]+ +\(2000\.0\)")

_DATE = r"(\d{4} +[A-Za-z]+\.? +[\d.]+) TT"
_PUSH = re.compile(r"\b(A[123]) = +([+-]?\d+\.\d+)(?![\dEe])")  # in 1e-8 au/day²
_FIELDS = {
    "epoch_tt": rf"^Epoch {_DATE}",
    "tp_tt": rf"^T {_DATE}",
    **{label: rf"^{label} +(\S+)" for label in "Mqae"},
    **{label: rf"\b{label}\.? +(\S+)" for label in ("Peri", "Node", "Incl")},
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
        above = [line for _, line in lines[max(start - 2, 0) : start] if not line.startswith("Id. ")] or [""]
        name = re.split(r"\s{3,}| = ", above[-1].removeprefix("Orbital elements:").strip())[0]
        below = MARK.split(" ".join(line[:200] for _, line in lines[index + 1 : index + 9]))[0]
        pushes = {key: f"{value}e-8" for key, value in _PUSH.findall(below)}
        records[lines[start][0]] = {"name": name} | {key: one and one[1] for key, one in found.items()} | pushes
    text.log.check(len(records), "orbits")
    return table_orbits(record_table([*records.values()], text.log, [*records]))
