"""Reading orbit mean-elements messages (OMM): as KVN or XML, or as a catalogue's JSON or CSV."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

from jorbit.errors import shown
from jorbit.formats.satellites.ccsds import Block, Entry, Fault, messages, on_line
from jorbit.formats.satellites.element_sets import (
    ElementSet,
    check_ephemeris_type,
    element_set_orbits,
)
from jorbit.formats.satellites.state_vectors import (
    COVARIANCE_KEYS,
    METADATA_KEYS,
    SPACECRAFT_KEYS,
)
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.reporting import Log, default_name
from jorbit.records.orbits import Orbits

_ANGLES = ("INCLINATION", "RA_OF_ASC_NODE", "ARG_OF_PERICENTER", "MEAN_ANOMALY")
_NUMBERS = ("MEAN_MOTION", "ECCENTRICITY", *_ANGLES, "BSTAR")
_KNOWN_KEYS = {
    *METADATA_KEYS,
    *SPACECRAFT_KEYS,
    *COVARIANCE_KEYS,
    *_NUMBERS,
    *("MEAN_ELEMENT_THEORY", "EPOCH", "GM", "COV_REF_FRAME", "EPHEMERIS_TYPE"),
    *("CLASSIFICATION_TYPE", "NORAD_CAT_ID", "ELEMENT_SET_NO", "REV_AT_EPOCH"),
    *("MEAN_MOTION_DOT", "MEAN_MOTION_DDOT"),
}
# The values that SGP4 needs. Catalogues leave these keywords out of their JSON and CSV.
_FIXED = {
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "SGP4/SDP4", "SDP4", "TLE"),
    "CENTER_NAME": ("EARTH",),
    "REF_FRAME": ("TEME",),
    "TIME_SYSTEM": ("UTC",),
}
_MINUTES_PER_DAY = 1440
_HEADER_MARK = re.compile(r"(?i)ra[_ ]of[_ ]asc[_ ]node")


def read_omm(text: Text) -> Orbits:
    """Read every message of a file of KVN or XML. A faulty one is a bad row."""
    blocks = (Block(entries, entries[0].line) for entries in messages(text, "OMM"))
    return _orbits(blocks, text.log, keywords_checked=True)


def read_omm_records(records: Sequence[Mapping[str, object]], log: Log) -> Orbits:
    """Read the records of JSON, whose keys are an OMM's keywords."""
    log.place = "row"
    blocks = (_record_block(record.items(), row) for row, record in enumerate(records, 1))
    return _orbits(blocks, log, keywords_checked=False)


def read_omm_table(text: Text) -> Orbits:
    """Read a table whose headings are an OMM's keywords."""
    if re.search(r'(?i)"BSTAR"\s*:', "".join(text.head)):
        text.log.fail("something stands before the start of the JSON. Remove it.", 1)
    return _orbits(_table_blocks(text), text.log, keywords_checked=False)


def _record_block(cells: Iterable[tuple[str, object]], line: int) -> Block:
    entries = (
        Entry("_".join(key.upper().split()), str(value).strip(), line)
        for key, value in cells
        if value is not None
    )
    return Block(entries, line)


def _rows(text: Text) -> list[tuple[int, str]]:
    """Return the numbered lines, with any two joined that a quoted cell runs across."""
    rows: list[tuple[int, str]] = []
    for number, line in enumerate(str(text).split("\n"), 1):
        if rows and line.count('"') % 2 and rows[-1][1].count('"') % 2:
            first, start = rows.pop()
            rows.append((first, f"{start} {line}"))
        else:
            rows.append((number, line))
    return rows


def _table_blocks(text: Text) -> Iterator[Block]:
    """Yield a block for each row below a header. Files that were joined have several headers."""
    header: list[str] = []
    separator = ","
    for number, line in _rows(text):
        is_header = _HEADER_MARK.search(line)
        if is_header:
            separator = max(",;\t|", key=line.count)
        elif not header or line.startswith("#") or not line.strip(f' "{separator}'):
            continue
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = []
        if is_header:
            header = [cell.lstrip("# ") for cell in cells]
        elif len(cells) < len(header) or any(map(str.strip, cells[len(header) :])):
            text.log.bad(
                number,
                f"{len(cells)} fields where the table has {len(header)}. Restore or remove it.",
            )
        else:
            yield _record_block(map(_with_decimal_point, header, cells), number)


def _with_decimal_point(heading: str, cell: str) -> tuple[str, str]:
    """Return a heading and its cell. No element reaches 1000, so a comma in one is decimal."""
    return heading, cell.replace(",", ".") if heading.strip().upper() in _NUMBERS else cell


def _orbits(blocks: Iterable[Block], log: Log, *, keywords_checked: bool) -> Orbits:
    sets = []
    for block in blocks:
        try:
            _check_theory(block)
            if keywords_checked:
                block.check_keywords(_KNOWN_KEYS, log)
            sets.append(_element_set(block, log))
        except Fault as fault:
            log.bad(fault.line, str(fault))
    return element_set_orbits(sets, log)


def _check_theory(block: Block) -> None:
    for key, allowed in _FIXED.items():
        value = block.text(key, allowed[0])
        if value.upper() not in allowed:
            raise Fault(
                f"{key} is {shown(value)}, but jorbit reads only SGP4's elements, for which it is "
                f"{allowed[0]}. Give those, or a state in an OPM.",
                block.entry(key).line,
            )
    if "EPHEMERIS_TYPE" in block:
        _, kind, line = block.entry("EPHEMERIS_TYPE")
        with on_line(line):
            check_ephemeris_type(re.sub(r"[.,]0+$", "", kind))


def _element_set(block: Block, log: Log) -> ElementSet:
    elements = (
        block.number("MEAN_MOTION", "rev/day") * math.tau / _MINUTES_PER_DAY,
        block.number("ECCENTRICITY"),
        *(math.radians(block.number(key, "deg")) for key in _ANGLES),
        block.number("BSTAR", "1/ER"),
    )
    if "CX_X" in block:
        log.note("the covariance was not read, since SGP4 cannot carry one to other dates.")
    number = block.text("NORAD_CAT_ID", "") or block.text("OBJECT_ID", default_name(log.source))
    name = block.text("OBJECT_NAME", "")
    return ElementSet(name, number, block.line, block.date("EPOCH", "utc"), elements)
