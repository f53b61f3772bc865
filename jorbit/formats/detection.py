"""Finding a file's format from its content."""

import functools
import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from jorbit.errors import InputError
from jorbit.formats import horizons as horizons
from jorbit.formats.astrometry import ades, mpc80, radar, rwo
from jorbit.formats.astrometry.observation_tables import table_sightings
from jorbit.formats.astrometry.sightings import Sightings
from jorbit.formats.horizons import horizons_sightings, is_observer_table
from jorbit.formats.orbits import catalog_readers, circulars, oef, xephem
from jorbit.formats.orbits.mpc_orb import is_mpc_orb, read_mpc_orb
from jorbit.formats.orbits.orbit_file import FORMAT, read_orbit_file
from jorbit.formats.orbits.orbit_tables import table_orbits
from jorbit.formats.orbits.position_tables import table_positions
from jorbit.formats.orbits.sbdb import read_sbdb_object
from jorbit.formats.table.columnar_sources import Frame, Parquet, memory_table, record_table
from jorbit.formats.table.decoding import PARQUET_MARK, PathLike, Text, decode, read_bytes
from jorbit.formats.table.headings import Content, contents_of, dialect_of, read_headings
from jorbit.formats.table.html import Page, is_page, read_page
from jorbit.formats.table.layouts import find_layout
from jorbit.formats.table.reporting import Log, listed, shown
from jorbit.formats.table.table import Table, text_table
from jorbit.formats.unread import refuse_unread
from jorbit.records.orbits import Orbits
from jorbit.records.positions import Positions

Source = PathLike | Frame | Mapping[str, Any]
"""A file; or a DataFrame, a table of astropy or Arrow, or a dict of columns, with the headings that a file has."""

_Readers = dict[Content, Callable[[], list[Sightings] | Positions | Orbits]]


class Found(NamedTuple):
    """What a file was taken to be."""

    format: str
    readers: _Readers
    """What it can be read as, the most natural first."""
    table: Callable[[], Table] | None = None
    """Its columns, if it is one table."""


_CATALOGS = (
    ("MPCORB", catalog_readers.MPCORB, catalog_readers.read_mpcorb),
    ("CometEls", catalog_readers.COMET_ELS, catalog_readers.read_comet_els),
    ("JPL's comet elements", catalog_readers.JPL_COMETS, catalog_readers.read_jpl_comets),
    ("JPL's asteroid elements", catalog_readers.JPL_ASTEROIDS, catalog_readers.read_jpl_asteroids),
)
_SEPARATORS = {"|": "bars", "\t": "tabs", ";": "semicolons", ",": "commas", " ": "spaces"}
_FORMATS = (
    "jorbit reads MPC, ADES and .rwo astrometry, tables with columns like time,ra,dec or t,x,y,z or "
    "name,epoch,q,e,i,node,peri,tp, Horizons' tables, the orbits of the MPC, JPL and NEOCC, and its own files."
)


def detect(source: Source, log: Log, *, hold: bool = False) -> Found:
    """Return a source's format and its readers. With `hold`, a pipe can be read once more."""
    if isinstance(source, Frame | Mapping):
        table = memory_table(source, log)
        return _table("columns in memory", table.header, lambda: table, log)
    data = read_bytes(source, log, hold=hold)
    if data.startswith(PARQUET_MARK) and not data[:64].decode("latin-1").isprintable():
        file = Parquet(data, log)
        return _table("a Parquet table", file.header, file.table, log)
    text = decode(data, log)
    refuse_unread(text)
    if re.match(rb'\s*(\{\s*["}\'/\w]|\[\s*[{\]])', text.data):
        return _json(text)
    start = text.data[:4096]
    if re.match(rb"\s*<", start) and re.search(
        rb"(?i)<(\w+:)?(ades|optical|obsBlock)\b|<!DOCTYPE ades", start
    ):
        return _xml(text)
    if is_page(text):
        return _page(read_page(text))
    return _xml(text) if re.match(rb"(?i)\s*<\?xml", start) else _text(text)


def _xml(text: Text) -> Found:
    return Found("ADES XML", {"observations": lambda: [table_sightings(ades.xml_table(text))]})


def _records(text: Text, *, prose: bool = False) -> Found | None:
    """Return the formats that are known by the look of their lines. With `prose`, they may be anywhere."""
    head = [line[:300] for line in (str(text).split("\n") if prose else text.head)]
    if any("$$SOE" in line for line in head) or horizons.is_object_data(text):
        return _horizons(text)
    if any(map(oef.MARK.match, head)):
        return Found("OrbFit's OEF", {"orbits": lambda: oef.read_oef(text)})
    if any(map(rwo.RECORD.match, head)):
        return Found("OrbFit's .rwo", {"observations": lambda: rwo.read_rwo(text)})
    if not prose and _is_xephem(head):
        return Found("XEphem's database", {"orbits": lambda: xephem.read_xephem(text)})
    if not prose and any(re.match(r"\s*M\.P\.E\.C\. \d{4}", line) for line in head[:20]):
        return _records(text, prose=True)
    readers: _Readers = {}
    elements = any(circulars.MARK.match(line.strip()) for line in head)
    if any(map(mpc80.RECORD.match, head)):
        readers["observations"] = lambda: mpc80.read_mpc80(text, prose=prose or elements)
    if elements:
        readers["orbits"] = lambda: circulars.read_circular(text)
    return Found("an MPC circular" if elements else "MPC 80-column", readers) if readers else None


def _is_xephem(head: list[str]) -> bool:
    """Return whether there are XEphem's lines, and no header that makes them the rows of a table."""
    first = next((index for index, line in enumerate(head) if xephem.RECORD.match(line)), None)
    if first is None:
        return False
    headers = (line.split(",") for line in head[:first] if not line.startswith("#"))
    return not any(contents_of(read_headings(header)) for header in headers)


def _text(text: Text) -> Found:
    log = text.log
    if found := _records(text):
        return found
    head = [line[:300] for line in text.head]
    if any(map(radar.JPL_ROW.match, head[:20])):
        lines = {
            number: line
            for number, line in enumerate(str(text).split("\n"), 1)
            if re.match(r"[^#]*\d", line)
        }
        return Found(
            "JPL's radar astrometry", {"observations": lambda: _radar(radar.jpl_line, lines, log)}
        )
    layout = find_layout(text.head, log, unnamed=False)
    # JPL's fixed-width tables have headers too, but their names hold spaces without quotes.
    if layout is None or re.match(
        r"\s*(Num\s+Name|Designation)\s+Epoch\s", layout.header_line or ""
    ):
        for name, record, read in _CATALOGS:
            if any(record.match(line) for line in head) and (
                layout or not _only_numbers(head, record)
            ):
                return Found(name, {"orbits": functools.partial(read, text)})
    layout = layout or find_layout(text.head, log)
    if layout is None:
        if any(re.search(r"JPL/HORIZONS|Horizons API", line) for line in head):
            return _horizons(text)
        first = next((line.strip() for line in head if line.strip()), "")
        log.fail(f"the format is not known; the file starts {shown(first)}. {_FORMATS}")
    name = f"a table with {_SEPARATORS[layout.separator]}" + " and no header" * (
        layout.header_line is None
    )
    found = _table(name, layout.header, lambda: text_table(text, layout), log)
    if "observations" in found.readers:
        found.readers["observations"] = lambda: [
            table_sightings(block) for block in ades.text_blocks(text, layout)
        ]
    return found


def _only_numbers(head: list[str], record: re.Pattern[str]) -> bool:
    """Return whether the lines that look like a catalogue's lack any designation."""
    return not any(
        re.search(r"[A-DF-Za-df-z]|[Ee][^\d+-]", line) for line in head if record.match(line)
    )


def _radar(
    restate: Callable[[Any], radar.Record], rows: Mapping[int, Any], log: Log
) -> list[Sightings]:
    records = {}
    for number, row in rows.items():
        try:
            records[number] = restate(row)
        except InputError as error:
            log.bad(number, str(error))
    return [table_sightings(record_table([*records.values()], log, [*records]))] if records else []


def _horizons(text: Text) -> Found:
    if horizons.is_object_data(text):
        return Found("Horizons' object data", {"orbits": lambda: horizons.read_object_data(text)})
    if is_observer_table(text):
        return Found(
            "a Horizons observer table", {"observations": lambda: horizons_sightings(text)}
        )
    orbits: _Readers = {"orbits": lambda: horizons.horizons_orbits(text)}
    if horizons.holds_elements(text):
        return Found("Horizons elements", orbits)
    return Found(
        "Horizons vectors", {"positions": lambda: horizons.horizons_positions(text), **orbits}
    )


def _table(name: str, header: Sequence[str], table: Callable[[], Table], log: Log) -> Found:
    readers: _Readers = {
        "observations": lambda: [table_sightings(table())],
        "positions": lambda: table_positions(table()),
        "orbits": lambda: table_orbits(table()),
    }
    if not (contents := contents_of(read_headings(header, log.choices.columns))):
        log.fail(
            f"the columns {listed(header, 30)} are not known. {_FORMATS} Say what one holds with --column."
        )
    dialect = dialect_of(header)
    return Found(
        f"{dialect.name}, as {name}" if dialect else name,
        {key: readers[key] for key in contents},
        table,
    )


def _page(page: Page) -> Found:
    """Read what is preformatted, or else the tables of the MPC's page for an object."""
    log = page.text.log
    if found := _records(page.text, prose=True):
        return found._replace(format=f"{found.format}, in a web page")
    name = {"name": page.title.partition(" = ")[0]} if page.title else {}
    readers: _Readers = {}
    for records in page.records():
        labels = list(records[0][1])
        headings = read_headings(labels, log.choices.columns)
        if contents_of(headings):
            named = [({} if "name" in headings else name) | record for _, record in records]
            table = functools.partial(record_table, named, log, [line for line, _ in records])
            readers = _table("", labels, table, log).readers | readers
    if not readers:
        log.fail(
            "this is a web page with no astrometry or orbit, perhaps an error page. Download the data as text."
        )
    return Found("a web page", dict(sorted(readers.items())))


def _unique_keys(pairs: list[tuple[str, Any]], log: Log) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if found.setdefault(key, value) is not value and found[key] != value:
            log.fail(
                f"the JSON key {shown(key)} is given twice, with different values. Remove one."
            )
    return found


def _inner(text: object, log: Log) -> Text:
    return decode(str(text).encode(errors="replace"), log)


def _json(text: Text) -> Found:
    log = text.log
    try:
        document = json.loads(text.data, object_pairs_hook=lambda pairs: _unique_keys(pairs, log))
    except json.JSONDecodeError as error:
        cause = f"the JSON is broken or cut short ({error.msg}, column {error.colno})"
        log.fail(f"{cause}. Repair it, or get the file again.", error.lineno)
    except RecursionError:
        log.fail("the JSON is nested too deeply to be orbits or observations. Check the file.")
    except InputError:
        raise
    except ValueError:
        log.fail("the JSON holds a number with thousands of digits. Check the file.")
    # The MPC's services answer with a list, which may end in the HTTP status.
    answers = [
        one
        for one in (document if isinstance(document, list) else [document])
        if not isinstance(one, int)
    ]
    if (
        answers
        and all(isinstance(one, dict) for one in answers)
        and (found := _mpc_json(answers, log))
    ):
        return found
    if isinstance(document, dict):
        if document.get("format") == FORMAT:
            return Found("an orbit file", {"orbits": lambda: read_orbit_file(document, log)})
        if isinstance(document.get("orbit"), dict):
            return Found(
                "SBDB's answer for one object", {"orbits": lambda: read_sbdb_object(document, log)}
            )
        if complaint := document.get("error") or document.get("message"):
            log.fail(
                f"this is a server's message, and holds no data: {shown(complaint)}. Repeat the query."
            )
        if isinstance(document.get("result"), str):
            return _horizons(_inner(document["result"], log))
        answers = _rows_of(document, log)
    if not answers or not all(isinstance(record, dict) for record in answers):
        log.fail("the JSON holds no list of records. Repeat the query or the export.")
    if all(record.keys() >= {*radar.JPL_FIELDS} for record in answers):
        log.place, rows = "row", dict(enumerate(answers, 1))
        return Found(
            "JPL's radar astrometry, as JSON",
            {"observations": lambda: _radar(radar.jpl_record, rows, log)},
        )
    table = record_table(answers, log)
    return _table("JSON records", table.header, lambda: table, log)


def _rows_of(document: dict[str, Any], log: Log) -> list[dict[str, Any]]:
    """Return the records of an object that lists its fields and then its data, or that is one record."""
    fields, rows = document.get("fields"), document.get("data", [])
    if not (isinstance(fields, list) and isinstance(rows, list)):
        if contents_of(read_headings(list(document))) and not any(
            isinstance(one, list | dict) for one in document.values()
        ):
            return [document]
        log.fail(
            f'the JSON is not from the MPC, SBDB or Horizons, and lacks an orbit file\'s "format": "{FORMAT}". '
            "Give one of those, or a list of records."
        )
    if not all(isinstance(row, list) and len(row) == len(fields) for row in rows):
        log.fail("the rows of 'data' do not match 'fields'. Repeat the query.")
    return [dict(zip(map(str, fields), row, strict=True)) for row in rows]


def _mpc_json(answers: list[dict[str, Any]], log: Log) -> Found | None:
    def gathered(key: str) -> list[Any]:
        values = [answer[key] for answer in answers if answer.get(key)]
        return [one for value in values for one in (value if isinstance(value, list) else [value])]

    if orbits := gathered("mpc_orb") or [one for one in answers if is_mpc_orb(one)]:
        return Found("the MPC's mpc_orb", {"orbits": lambda: read_mpc_orb(orbits, log)})
    name = "the MPC's observations API"
    if records := [one for one in gathered("ADES_DF") if isinstance(one, dict)]:
        return Found(name, {"observations": lambda: [table_sightings(record_table(records, log))]})
    if documents := gathered("XML"):
        return Found(
            name,
            {
                "observations": lambda: [
                    table_sightings(ades.xml_table(_inner(one, log))) for one in documents
                ]
            },
        )
    listed_lines = [one.get("obs80") for one in gathered("OBS_DF") if isinstance(one, dict)]
    if (
        lines := gathered("OBS80")
        or listed_lines
        or ([] if "ra" in answers[0] else gathered("obs80"))
    ):
        return Found(
            name,
            {"observations": lambda: mpc80.read_mpc80(_inner("\n".join(map(str, lines)), log))},
        )
    if answers[0].keys() & {"mpc_orb", "ADES_DF", "XML", "OBS80", "OBS_DF"}:
        log.fail("this answer from the MPC is empty. Check the designation, and repeat the query.")
    return None
