"""Finding a file's format from its content.

`_FORMATS`, at the end of this file, lists the formats in the order in which they are tried. To add
one, write its reader and give it an entry there, above the entry for any table of text. A reader
of astrometry takes the file's `Text` and returns a list of `Sightings`; `rwo.read_rwo` is one.
"""

import functools
import importlib
import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from jorbit.errors import InputError
from jorbit.formats import horizons
from jorbit.formats.astrometry import ades, mpc80, radar, rwo
from jorbit.formats.astrometry.observation_tables import table_sightings
from jorbit.formats.astrometry.sightings import Sightings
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
from jorbit.formats.table.layouts import Layout, find_layout
from jorbit.formats.table.reporting import Log, listed, shown
from jorbit.formats.table.table import Table, text_table
from jorbit.formats.unread import ccsds_mark, has_mark, refuse_unread
from jorbit.records.conjunctions import Conjunctions
from jorbit.records.orbits import Orbits
from jorbit.records.positions import Positions

Source = PathLike | Frame | Mapping[str, Any]
"""A file; or a DataFrame, a table of astropy or Arrow, or a dict of columns, with its headings."""

Parsed = list[Sightings] | Positions | Orbits | Conjunctions
"""What the reader of one file returns."""

ADES_XML = "ADES XML"
MOST_HEADINGS_LISTED = 30

_Readers = dict[Content, Callable[[], Parsed]]
_JsonObject = dict[str, Any]
# "prose" is a web page or a circular, in which records may stand anywhere among other lines.
_Syntax = Literal["json", "xml", "text", "prose"]

# How much of a file the tests look at. The limits keep patterns quick on a file of the wrong kind.
_LINE_CHARACTERS = 300
_TITLE_LINES = 20
_XML_BYTES = 4096
_PARQUET_BYTES = 64  # enough to tell the binary format from text that starts with its mark

_JSON_START = re.compile(rb'\s*(\{\s*["}\'/\w]|\[\s*[{\]])')
_ADES_ELEMENT = re.compile(rb"(?i)<(\w+:)?(ades|optical|obsBlock)\b|<!DOCTYPE ades")
_CIRCULAR_TITLE = re.compile(r"\s*M\.P\.E\.C\. \d{4}")
_JPL_CATALOG_HEADER = re.compile(r"\s*(Num\s+Name|Designation)\s+Epoch\s")
_HORIZONS_TITLE = re.compile(r"JPL/HORIZONS|Horizons API")
_SP3_START = r"#[a-d ][PV ] ?\d{4} .*\n\s*## "
# Either line will do, so that a set with one of them damaged is reported as that.
_TLE_LINE = (
    r"^[ \t]*(1 +\w{1,5}[UCS ] *(\w{5,8} +)?\d\d[ \d]{1,3}\.\d{8} +[+-]?0?\.\d{8} "
    r"|2 +\w{1,5}( +\d+\.\d{4}){2} \d{7}( +\d+\.\d{4}){2} +\d+\.\d{8})"
)
# Catalogues of satellites also serve an OMM's keywords as CSV and JSON.
_OMM_KEYWORDS = r"\A(?=(?s:.*?)\bRA.OF.ASC.NODE\b)(?s:.*?)\b(BSTAR|MEAN.MOTION.DOT)\b"
_LETTER_OUTSIDE_NUMBER = re.compile(r"[A-DF-Za-df-z]|[Ee][^\d+-]")

_MPC_KEYS = {"mpc_orb", "ADES_DF", "XML", "OBS80", "OBS_DF"}
_SEPARATORS = {"|": "bars", "\t": "tabs", ";": "semicolons", ",": "commas", " ": "spaces"}
_WHAT_IS_READ = (
    "jorbit reads MPC, ADES and .rwo astrometry, tables with columns like time,ra,dec or t,x,y,z "
    "or name,epoch,q,e,i,node,peri,tp, Horizons' tables, the orbits of the MPC, JPL and NEOCC, "
    "satellites' TLE, OMM, OPM, OEM, CDM and SP3 files, and its own files."
)


class Found(NamedTuple):
    """What a file was taken to be."""

    format: str
    readers: _Readers
    """A reader for each kind of content that the file can give, the most natural first."""
    table: Callable[[], Table] | None = None
    """Reads its columns, if the file is one table."""


class _File:
    """A text file, and the views of it that the formats' tests share. Each is computed once."""

    def __init__(self, text: Text, syntax: _Syntax) -> None:
        self.text = text
        self.log = text.log
        self.syntax = syntax

    @functools.cached_property
    def lines(self) -> list[str]:
        """The starts of the first lines, or in prose of all lines."""
        lines = str(self.text).split("\n") if self.syntax == "prose" else self.text.head
        return [line[:_LINE_CHARACTERS] for line in lines]

    def has_line(self, pattern: re.Pattern[str], *, within: int | None = None) -> bool:
        """Return whether one of `lines`, or of the first `within` of them, starts with a match."""
        return any(map(pattern.match, self.lines[:within]))

    @functools.cached_property
    def headed_layout(self) -> Layout | None:
        """The file's layout as a table, if it has a header."""
        return find_layout(self.text.head, self.log, unnamed=False)

    @functools.cached_property
    def document(self) -> list[Any] | _JsonObject:
        """The parsed JSON."""
        return _parse_json(self.text)

    def member(self, key: str) -> Any:
        """Return the value of a key at the top of the JSON, or None."""
        return self.document.get(key) if isinstance(self.document, dict) else None

    @functools.cached_property
    def objects(self) -> list[_JsonObject]:
        """The objects at the top of the JSON. There are none if it lists other things too."""
        items = self.document if isinstance(self.document, list) else [self.document]
        # The MPC's services answer with a list, which may end in the HTTP status.
        items = [item for item in items if not isinstance(item, int)]
        return items if all(isinstance(item, dict) for item in items) else []

    def gathered(self, key: str) -> list[Any]:
        """Return the values that all `objects` have for a key, with lists joined."""
        found = []
        for one in self.objects:
            value = one.get(key)
            if value:
                found += value if isinstance(value, list) else [value]
        return found


class _Format(NamedTuple):
    """How one format is recognised and read."""

    syntaxes: Sequence[_Syntax]
    """The kinds of file in which it is looked for."""
    matches: Callable[[_File], object]
    """Returns a true value for a file that looks like the format."""
    open: Callable[[_File], Found | None]
    """Returns the format's name and readers, or None to let later formats be tried."""


def detect(source: Source, log: Log, *, hold: bool = False) -> Found:
    """Return a source's format and its readers.

    With `hold`, a pipe's bytes are kept in memory, so that the next reading of it gets them too.
    """
    if isinstance(source, Frame | Mapping):
        table = memory_table(source, log)
        return _open_table("columns in memory", table.header, lambda: table, log)
    data = read_bytes(source, log, hold=hold)
    if data.startswith(PARQUET_MARK) and not data[:_PARQUET_BYTES].decode("latin-1").isprintable():
        parquet = Parquet(data, log)
        return _open_table("a Parquet table", parquet.header, parquet.table, log)
    text = decode(data, log)
    refuse_unread(text)
    syntax = _syntax(text)
    if syntax == "prose":
        return _open_page(read_page(text))
    file = _File(text, syntax)
    found = _first_match(file)
    if found is None:
        first = next((line.strip() for line in file.lines if line.strip()), "")
        log.fail(f"the format is not known; the file starts {shown(first)}. {_WHAT_IS_READ}")
    return found


def _syntax(text: Text) -> _Syntax:
    if _JSON_START.match(text.data):
        return "json"
    start = text.data[:_XML_BYTES]
    if re.match(rb"\s*<", start) and _ADES_ELEMENT.search(start):
        return "xml"
    if re.match(rb"\s*<", start) and has_mark(text, ccsds_mark("(?:O[EMP]M|CDM)")):
        return "xml"
    if is_page(text):
        return "prose"
    return "xml" if re.match(rb"(?i)\s*<\?xml", start) else "text"


def _first_match(file: _File) -> Found | None:
    """Return the file opened as the first of `_FORMATS` that takes it."""
    for entry in _FORMATS:
        if file.syntax in entry.syntaxes and entry.matches(file):
            found = entry.open(file)
            if found is not None:
                return found
    return None


def _reads(name: str, content: Content, read: Callable[[Text], Parsed]) -> Callable[[_File], Found]:
    """Return the `open` of a format that has one reader, which takes the file's text."""
    return lambda file: Found(name, {content: functools.partial(read, file.text)})


def _reads_json(
    name: str, content: Content, read: Callable[[_File], Parsed]
) -> Callable[[_File], Found]:
    """Return the `open` of a format that has one reader, which needs the parsed JSON."""
    return lambda file: Found(name, {content: functools.partial(read, file)})


# Satellites


def _loaded_on_use(name: str) -> Callable[..., Parsed]:
    """Return "module.function" of `satellites`, so that no other file pays for importing it."""
    module, _, function = name.partition(".")

    def call(*arguments: object) -> Parsed:
        loaded = importlib.import_module(f"jorbit.formats.satellites.{module}")
        return getattr(loaded, function)(*arguments)

    return call


def _marked(mark: str) -> Callable[[_File], bool]:
    """Return the `matches` of a format that has a mark near its start."""
    return lambda file: has_mark(file.text, mark)


def _reads_ephemeris(name: str, reader: str) -> Callable[[_File], Found]:
    """Return the `open` of a format that holds paths, whose last states can serve as orbits."""

    def open_file(file: _File) -> Found:
        positions = functools.partial(_loaded_on_use(reader), file.text)
        last_states = _loaded_on_use("last_states.last_states")
        return Found(
            name, {"positions": positions, "orbits": lambda: last_states(positions(), file.log)}
        )

    return open_file


# Tables


def _open_table(name: str, header: Sequence[str], table: Callable[[], Table], log: Log) -> Found:
    """Return the readers that a table's headings allow."""
    if re.search(_OMM_KEYWORDS, " ".join(header), re.IGNORECASE):
        log.fail(
            "these columns are an OMM's mean elements, which are read only from its own formats. "
            "Save them as CSV or as JSON records."
        )
    contents = contents_of(read_headings(header, log.choices.columns))
    if not contents:
        log.fail(
            f"the columns {listed(header, MOST_HEADINGS_LISTED)} are not known. {_WHAT_IS_READ} "
            "Say what one holds with --column."
        )
    readers: _Readers = {
        "observations": lambda: [table_sightings(table())],
        "positions": lambda: table_positions(table()),
        "orbits": lambda: table_orbits(table()),
    }
    dialect = dialect_of(header)
    if dialect:
        name = f"{dialect.name}, as {name}"
    return Found(name, {content: readers[content] for content in contents}, table)


def _open_text_table(file: _File) -> Found | None:
    text = file.text
    layout = file.headed_layout or find_layout(text.head, file.log)
    if layout is None:
        return None
    name = f"a table with {_SEPARATORS[layout.separator]}"
    if layout.header_line is None:
        name += " and no header"
    found = _open_table(name, layout.header, lambda: text_table(text, layout), file.log)
    if "observations" in found.readers:
        found.readers["observations"] = lambda: [
            table_sightings(block) for block in ades.text_blocks(text, layout)
        ]
    return found


def _open_page(page: Page) -> Found:
    """Open a web page's preformatted records, or else the tables of the MPC's object page."""
    log = page.text.log
    found = _first_match(_File(page.text, "prose"))
    if found:
        return found._replace(format=f"{found.format}, in a web page")
    title = {"name": page.title.partition(" = ")[0]} if page.title else {}
    readers: _Readers = {}
    for numbered in page.records():
        lines = [line for line, _ in numbered]
        records = [record for _, record in numbered]
        labels = list(records[0])
        headings = read_headings(labels, log.choices.columns)
        if not contents_of(headings):
            continue
        if "name" not in headings:
            records = [title | record for record in records]
        table = functools.partial(record_table, records, log, lines)
        # Of two tables with the same kind of content, the first is read.
        readers = _open_table("", labels, table, log).readers | readers
    if not readers:
        log.fail(
            "this is a web page with no astrometry or orbit, perhaps an error page. "
            "Download the data as text."
        )
    return Found("a web page", dict(sorted(readers.items())))


# Formats that are known by the look of their lines


def _is_horizons(file: _File) -> bool:
    return any("$$SOE" in line for line in file.lines) or horizons.is_object_data(file.text)


def _open_horizons(text: Text) -> Found:
    if horizons.is_object_data(text):
        return Found("Horizons' object data", {"orbits": lambda: horizons.read_object_data(text)})
    if horizons.is_observer_table(text):
        sightings = functools.partial(horizons.read_sightings, text)
        return Found("a Horizons observer table", {"observations": sightings})
    orbits = functools.partial(horizons.read_table_orbits, text)
    if horizons.is_element_table(text):
        return Found("Horizons elements", {"orbits": orbits})
    positions = functools.partial(horizons.read_vectors, text)
    return Found("Horizons vectors", {"positions": positions, "orbits": orbits})


def _is_xephem(file: _File) -> bool:
    """Return whether there are XEphem's lines, and no header that makes them a table's rows."""
    for index, line in enumerate(file.lines):
        if xephem.RECORD.match(line):
            headers = (above.split(",") for above in file.lines[:index] if above[:1] != "#")
            return not any(contents_of(read_headings(header)) for header in headers)
    return False


def _has_circular_elements(file: _File) -> bool:
    return any(circulars.MARK.match(line.strip()) for line in file.lines)


def _open_circular(file: _File) -> Found:
    text = file.text
    readers: _Readers = {}
    if file.has_line(mpc80.RECORD):
        readers["observations"] = lambda: mpc80.read_mpc80(text, prose=True)
    readers["orbits"] = lambda: circulars.read_circular(text)
    return Found("an MPC circular", readers)


def _open_mpc80(file: _File) -> Found:
    read = functools.partial(mpc80.read_mpc80, file.text, prose=file.syntax == "prose")
    return Found("MPC 80-column", {"observations": read})


def _is_catalog(record: re.Pattern[str], file: _File) -> bool:
    """Return whether the file is a fixed-width catalogue whose lines match `record`."""
    layout = file.headed_layout
    if layout is not None:
        # JPL's fixed-width tables have headers too, but their names hold spaces without quotes.
        return bool(_JPL_CATALOG_HEADER.match(layout.header_line or "")) and file.has_line(record)
    # Lines with no designation are a plain table of numbers.
    return any(record.match(line) and _LETTER_OUTSIDE_NUMBER.search(line) for line in file.lines)


def _catalog(name: str, record: re.Pattern[str], read: Callable[[Text], Orbits]) -> _Format:
    """Return the entry of a fixed-width catalogue of orbits."""
    return _Format(["text"], functools.partial(_is_catalog, record), _reads(name, "orbits", read))


# JSON


def _parse_json(text: Text) -> list[Any] | _JsonObject:
    log = text.log

    def without_conflicts(pairs: list[tuple[str, Any]]) -> _JsonObject:
        found: _JsonObject = {}
        for key, value in pairs:
            first = found.setdefault(key, value)
            if first is not value and first != value:
                log.fail(
                    f"the JSON key {shown(key)} is given twice, with different values. Remove one."
                )
        return found

    try:
        return json.loads(text.data, object_pairs_hook=without_conflicts)
    except json.JSONDecodeError as error:
        cause = f"the JSON is broken or cut short ({error.msg}, column {error.colno})"
        log.fail(f"{cause}. Repair it, or get the file again.", error.lineno)
    except RecursionError:
        log.fail("the JSON is nested too deeply to be orbits or observations. Check the file.")
    except InputError:  # a kind of ValueError, which already has its message
        raise
    except ValueError:
        log.fail("the JSON holds a number with thousands of digits. Check the file.")


def _embedded(value: object, log: Log) -> Text:
    """Return a JSON string that holds a whole file as that file's text."""
    return decode(str(value).encode(errors="replace"), log)


def _mpc_orbits(file: _File) -> list[_JsonObject]:
    return file.gathered("mpc_orb") or [one for one in file.objects if is_mpc_orb(one)]


def _mpc_lines(file: _File) -> list[object]:
    """Return the 80-column records in an answer of the MPC's observations API."""
    in_rows = [row.get("obs80") for row in file.gathered("OBS_DF") if isinstance(row, dict)]
    lines = file.gathered("OBS80") or in_rows
    # Records that have "ra" beside "obs80" are left to be read as a table, by their own columns.
    if not lines and "ra" not in file.objects[0]:
        return file.gathered("obs80")
    return lines


def _open_mpc_observations(file: _File) -> Found | None:
    """Open the fullest form of the astrometry in an answer of the MPC's observations API."""
    log = file.log

    def found(read: Callable[[], Parsed]) -> Found:
        return Found("the MPC's observations API", {"observations": read})

    records = [row for row in file.gathered("ADES_DF") if isinstance(row, dict)]
    if records:
        return found(lambda: [table_sightings(record_table(records, log))])
    documents = file.gathered("XML")
    if documents:
        return found(lambda: [_xml_sightings(_embedded(one, log)) for one in documents])
    lines = _mpc_lines(file)
    if lines:
        return found(lambda: mpc80.read_mpc80(_embedded("\n".join(map(str, lines)), log)))
    if file.objects[0].keys() & _MPC_KEYS:
        log.fail("this answer from the MPC is empty. Check the designation, and repeat the query.")
    return None


def _xml_sightings(text: Text) -> Sightings:
    return table_sightings(ades.xml_table(text))


def _server_message(file: _File) -> object:
    return file.member("error") or file.member("message")


def _refuse_server_message(file: _File) -> None:
    message = shown(_server_message(file))
    file.log.fail(f"this is a server's message, and holds no data: {message}. Repeat the query.")


def _object_records(document: _JsonObject, log: Log) -> list[_JsonObject]:
    """Return the records of an object that has "fields" and "data", or is itself one record."""
    fields = document.get("fields")
    rows = document.get("data", [])
    if isinstance(fields, list) and isinstance(rows, list):
        if not all(isinstance(row, list) and len(row) == len(fields) for row in rows):
            log.fail("the rows of 'data' do not match 'fields'. Repeat the query.")
        return [dict(zip(map(str, fields), row, strict=True)) for row in rows]
    nested = any(isinstance(value, list | dict) for value in document.values())
    if not contents_of(read_headings(list(document))) or nested:
        log.fail(
            "the JSON is not from the MPC, SBDB or Horizons, and lacks an orbit file's "
            f'"format": "{FORMAT}". Give one of those, or a list of records.'
        )
    return [document]


def _open_json_records(file: _File) -> Found:
    log = file.log
    records = file.objects
    if isinstance(file.document, dict):
        records = _object_records(file.document, log)
    if not records:
        log.fail("the JSON holds no list of records. Repeat the query or the export.")
    if all(record.keys() >= set(radar.JPL_FIELDS) for record in records):
        log.place = "row"
        read = functools.partial(radar.read_jpl_records, records, log)
        return Found("JPL's radar astrometry, as JSON", {"observations": read})
    table = record_table(records, log)
    return _open_table("JSON records", table.header, lambda: table, log)


# The first entry that takes a file wins, so the general formats of each syntax come last.
_FORMATS: tuple[_Format, ...] = (
    _Format(["text"], _marked(_SP3_START), _reads_ephemeris("SP3", "sp3.read_sp3")),
    _Format(
        ["text", "xml"], _marked(ccsds_mark("OEM")), _reads_ephemeris("a CCSDS OEM", "oem.read_oem")
    ),
    _Format(
        ["text", "xml"],
        _marked(ccsds_mark("OPM")),
        _reads("a CCSDS OPM", "orbits", _loaded_on_use("opm.read_opm")),
    ),
    _Format(
        ["text", "xml"],
        _marked(ccsds_mark("OMM")),
        _reads("a CCSDS OMM", "orbits", _loaded_on_use("omm.read_omm")),
    ),
    _Format(
        ["text", "xml"],
        _marked(ccsds_mark("CDM")),
        _reads("a CCSDS CDM", "conjunctions", _loaded_on_use("cdm.read_cdm")),
    ),
    _Format(
        ["json"],
        lambda file: has_mark(file.text, _OMM_KEYWORDS) and file.objects,
        _reads_json(
            "a CCSDS OMM, as JSON",
            "orbits",
            lambda file: _loaded_on_use("omm.read_omm_records")(file.objects, file.log),
        ),
    ),
    _Format(
        ["text"],
        _marked(_OMM_KEYWORDS),
        _reads("a CCSDS OMM, as a table", "orbits", _loaded_on_use("omm.read_omm_table")),
    ),
    _Format(
        ["text", "prose"],
        _marked(_TLE_LINE),
        _reads("two-line element sets (TLE)", "orbits", _loaded_on_use("tle.read_tle")),
    ),
    _Format(
        ["json"],
        _mpc_orbits,
        _reads_json(
            "the MPC's mpc_orb", "orbits", lambda file: read_mpc_orb(_mpc_orbits(file), file.log)
        ),
    ),
    _Format(["json"], lambda file: file.objects, _open_mpc_observations),
    _Format(
        ["json"],
        lambda file: file.member("format") == FORMAT,
        _reads_json(
            "an orbit file", "orbits", lambda file: read_orbit_file(file.objects[0], file.log)
        ),
    ),
    _Format(
        ["json"],
        lambda file: isinstance(file.member("orbit"), dict),
        _reads_json(
            "SBDB's answer for one object",
            "orbits",
            lambda file: read_sbdb_object(file.objects[0], file.log),
        ),
    ),
    _Format(["json"], _server_message, _refuse_server_message),
    _Format(
        ["json"],
        lambda file: isinstance(file.member("result"), str),
        lambda file: _open_horizons(_embedded(file.member("result"), file.log)),
    ),
    _Format(["json"], lambda file: True, _open_json_records),
    _Format(
        ["xml"],
        lambda file: True,
        _reads(ADES_XML, "observations", lambda text: [_xml_sightings(text)]),
    ),
    _Format(["text", "prose"], _is_horizons, lambda file: _open_horizons(file.text)),
    _Format(
        ["text", "prose"],
        lambda file: file.has_line(oef.MARK),
        _reads("OrbFit's OEF", "orbits", oef.read_oef),
    ),
    _Format(
        ["text", "prose"],
        lambda file: file.has_line(rwo.RECORD),
        _reads("OrbFit's .rwo", "observations", rwo.read_rwo),
    ),
    _Format(["text"], _is_xephem, _reads("XEphem's database", "orbits", xephem.read_xephem)),
    # A whole circular may have its records far below its title, so it is searched again as prose.
    _Format(
        ["text"],
        lambda file: file.has_line(_CIRCULAR_TITLE, within=_TITLE_LINES),
        lambda file: _first_match(_File(file.text, "prose")),
    ),
    _Format(["text", "prose"], _has_circular_elements, _open_circular),
    _Format(["text", "prose"], lambda file: file.has_line(mpc80.RECORD), _open_mpc80),
    _Format(
        ["text"],
        lambda file: file.has_line(radar.JPL_ROW, within=_TITLE_LINES),
        _reads("JPL's radar astrometry", "observations", radar.read_jpl_text),
    ),
    _catalog("MPCORB", catalog_readers.MPCORB, catalog_readers.read_mpcorb),
    _catalog("CometEls", catalog_readers.COMET_ELS, catalog_readers.read_comet_els),
    _catalog("JPL's comet elements", catalog_readers.JPL_COMETS, catalog_readers.read_jpl_comets),
    _catalog(
        "JPL's asteroid elements", catalog_readers.JPL_ASTEROIDS, catalog_readers.read_jpl_asteroids
    ),
    _Format(["text"], lambda file: True, _open_text_table),
    # An answer of Horizons that has no table. Its reader reports what the answer says instead.
    _Format(
        ["text"],
        lambda file: any(map(_HORIZONS_TITLE.search, file.lines)),
        lambda file: _open_horizons(file.text),
    ),
)
