"""Finding a file's format from its content, and handing it to the reader of that format."""

import functools
import json
import os
import re
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from jorbit.formats.astrometry import ades, mpc80
from jorbit.formats.orbits import fixed_width, horizons, oef
from jorbit.formats.orbits.mpc_orb import is_mpc_orb, read_mpc_orb
from jorbit.formats.orbits.orbit_file import FORMAT, read_orbit_file
from jorbit.formats.orbits.orbit_tables import table_orbits
from jorbit.formats.orbits.position_tables import table_positions
from jorbit.formats.orbits.sbdb import read_sbdb_object
from jorbit.formats.text.choices import Choices, Renames, Site
from jorbit.formats.text.decoding import PARQUET_MARK, PathLike, Text, decode, read_bytes
from jorbit.formats.text.headings import Content, content_of, read_headings
from jorbit.formats.text.layouts import find_layout
from jorbit.formats.text.reporting import Log, Report, shown
from jorbit.formats.text.tables import Table, parquet_table, record_table, text_table
from jorbit.records.observations import Observations
from jorbit.records.orbits import Orbits
from jorbit.records.positions import Positions

_NEEDED = {"observations": "optical astrometry", "positions": "times and positions", "orbits": "orbits"}
_HELD = {
    "observations": "astrometry. Fit an orbit to it with `jorbit fit` or `read_observations`",
    "positions": "position vectors. Use `jorbit fit` or `read_positions`",
    "orbits": "orbits or orbital elements. Use `jorbit propagate`, `jorbit ephemeris` or `read_orbits`",
}
_CATALOGS = (
    (fixed_width.MPCORB, fixed_width.read_mpcorb),
    (fixed_width.COMET_ELS, fixed_width.read_comet_els),
    (fixed_width.JPL_COMETS, fixed_width.read_jpl_comets),
    (fixed_width.JPL_ASTEROIDS, fixed_width.read_jpl_asteroids),
)
_FORMATS = (
    "jorbit reads MPC 80-column and ADES astrometry, tables with columns like t,x,y,z or "
    "name,epoch,q,e,i,node,peri,tp, Horizons vectors and elements, MPC and JPL catalogues, and its own files."
)

# What a file can be read as, the most natural reading first.
_Readers = dict[Content, Callable[[], Any]]


def identify(path: PathLike, *, columns: Renames | None = None) -> Content:
    """Return what a file holds. State vectors count as positions, though `read_orbits` reads them too."""
    return next(iter(_open(path, Log(os.fspath(path), choices=Choices(columns)), hold=True)))


def read_observations(
    path: PathLike,
    *,
    strict: bool = False,
    report: Report | None = None,
    columns: Renames | None = None,
    site: Site | None = None,
) -> Observations:
    """Read optical astrometry: MPC 80-column, or ADES as PSV, XML or CSV.

    A bad row is skipped, or with `strict` is an `InputError`. Messages go to `report`, or become warnings.
    """
    return _read(path, "observations", strict, report, Choices(columns, site=site))


def read_positions(
    path: PathLike,
    *,
    strict: bool = False,
    report: Report | None = None,
    columns: Renames | None = None,
    mu: str | float | None = None,
) -> Positions:
    """Read a table of times and positions, or Horizons vectors.

    A bad row is an `InputError` whatever `strict` is. Notes go to `report`, or become warnings.
    """
    return _read(path, "positions", True, report, Choices(columns, mu))


def read_orbits(
    path: PathLike,
    *,
    strict: bool = False,
    report: Report | None = None,
    columns: Renames | None = None,
    mu: str | float | None = None,
) -> Orbits:
    """Read an orbit file, an MPC or JPL catalogue, Horizons output, or a table of states or elements.

    A bad row is skipped, or with `strict` is an `InputError`. Messages go to `report`, or become warnings.
    """
    return _read(path, "orbits", strict, report, Choices(columns, mu))


def _read(path: PathLike, wanted: Content, strict: bool, report: Report | None, choices: Choices) -> Any:
    log = Log(os.fspath(path), strict=strict, report=report, choices=choices)
    readers = _open(path, log)
    if wanted not in readers:
        log.fail(f"{_NEEDED[wanted]} cannot be read from this file, which holds {_HELD[next(iter(readers))]}.")
    result = readers[wanted]()
    # Arrow would otherwise keep the memory of the text columns, which a long run then lacks.
    del readers
    pa.default_memory_pool().release_unused()
    log.finish(len(result), _NEEDED[wanted])
    return result


def _open(path: PathLike, log: Log, *, hold: bool = False) -> _Readers:
    data = read_bytes(path, log, hold=hold)
    if data.startswith(PARQUET_MARK) and not data[:64].decode("latin-1").isprintable():
        header, table = parquet_table(data, log)
        return _table_readers(header, table, log)
    text = decode(data, log)
    if re.match(rb'\s*(\{\s*["}\'/\w]|\[\s*[{\]])', text.data):
        return _json_readers(text)
    start = text.data[:4096]
    if re.match(rb"(?i)\s*<", start) and re.search(
        rb"(?i)<\?xml|<(\w+:)?(ades|optical|obsBlock)\b|<!DOCTYPE ades", start
    ):
        return {"observations": lambda: ades.read_ades([ades.xml_table(text)])}
    return _text_readers(text)


def _text_readers(text: Text) -> _Readers:
    log = text.log
    head = [line[:300] for line in text.head]
    if any("$$SOE" in line for line in head):
        return _horizons_readers(text)
    if any(map(oef.MARK.match, head)):
        return {"orbits": lambda: oef.read_oef(text)}
    if any(mpc80.RECORD.match(line) for line in head):
        return {"observations": lambda: mpc80.read_mpc80(text)}
    layout = find_layout(text.head, log, unnamed=False)
    # JPL's fixed-width tables have headers too, but their names hold spaces without quotes.
    if layout is None or re.match(r"\s*(Num\s+Name|Designation)\s+Epoch\s", layout.header_line or ""):
        for record, read in _CATALOGS:
            if any(record.match(line) for line in head) and (layout or not _only_numbers(head, record)):
                return {"orbits": functools.partial(read, text)}
    layout = layout or find_layout(text.head, log)
    if layout is None:
        if any(re.search(r"JPL/HORIZONS|Horizons API", line) for line in head):
            return _horizons_readers(text)
        if re.match(rb"(?i)\s*<(!doctype html|html)", text.data):
            log.fail("this is a web page, perhaps an error page. Download the data as plain text.")
        first = next((line.strip() for line in head if line.strip()), "")
        log.fail(f"the format is not known; the file starts {shown(first)}. {_FORMATS}")
    if content_of(read_headings(layout.header)) == "observations":
        return {"observations": lambda: ades.read_ades(ades.text_blocks(text, layout))}
    return _table_readers(layout.header, lambda: text_table(text, layout), log)


def _only_numbers(head: list[str], record: re.Pattern[str]) -> bool:
    """Return whether the lines that look like a catalogue's lack any designation."""
    return not any(re.search(r"[A-DF-Za-df-z]|[Ee][^\d+-]", line) for line in head if record.match(line))


def _horizons_readers(text: Text) -> _Readers:
    orbits: _Readers = {"orbits": lambda: horizons.horizons_orbits(text)}
    if horizons.holds_elements(text):
        return orbits
    return {"positions": lambda: horizons.horizons_positions(text), **orbits}


def _table_readers(header: list[str], table: Callable[[], Table], log: Log) -> _Readers:
    keys = read_headings(header)
    content = content_of(keys)
    if content is None:
        log.fail(f"the columns {shown(','.join(header))} are not known. {_FORMATS}")
    if content == "observations":
        return {"observations": lambda: ades.read_ades([table()])}
    orbits: _Readers = {"orbits": lambda: table_orbits(table())}
    return orbits if content == "orbits" else {"positions": lambda: table_positions(table()), **orbits}


def _unique_keys(pairs: list[tuple[str, Any]], log: Log) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if found.setdefault(key, value) is not value and found[key] != value:
            log.fail(f"the JSON key {shown(key)} is given twice, with different values. Remove one.")
    return found


def _json_readers(text: Text) -> _Readers:
    log = text.log
    try:
        document = json.loads(text.data, object_pairs_hook=lambda pairs: _unique_keys(pairs, log))
    except json.JSONDecodeError as error:
        cause = f"the JSON is broken or cut short ({error.msg}, column {error.colno})"
        log.fail(f"{cause}. Repair it, or get the file again.", error.lineno)
    except RecursionError:
        log.fail("the JSON is nested too deeply to be orbits or observations. Check the file.")
    if is_mpc_orb(document):
        return {"orbits": lambda: read_mpc_orb([document], log)}
    if isinstance(document, dict):
        if document.get("format") == FORMAT:
            return {"orbits": lambda: read_orbit_file(document, log)}
        if isinstance(document.get("orbit"), dict):
            return {"orbits": lambda: read_sbdb_object(document, log)}
        if complaint := document.get("error") or document.get("message"):
            log.fail(f"this is a server's message, and holds no data: {shown(complaint)}. Repeat the query.")
        if isinstance(document.get("result"), str):
            return _horizons_readers(decode(document["result"].encode(errors="replace"), log))
        fields, rows = document.get("fields"), document.get("data", [])
        if not (isinstance(fields, list) and isinstance(rows, list)):
            log.fail(
                f'the JSON is not from SBDB or Horizons, and lacks an orbit file\'s "format": "{FORMAT}". '
                "Give one of those."
            )
        if not all(isinstance(row, list) and len(row) == len(fields) for row in rows):
            log.fail("the rows of 'data' do not match 'fields'. Repeat the query.")
        document = [dict(zip(map(str, fields), row, strict=True)) for row in rows]
    if not document or not all(isinstance(record, dict) for record in document):
        log.fail("the JSON holds no list of records. Repeat the query or the export.")
    table = record_table(document, log)
    return _table_readers(list(table.header), lambda: table, log)
