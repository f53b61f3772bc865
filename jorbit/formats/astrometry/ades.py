"""The IAU's Astrometry Data Exchange Standard, as PSV, XML or any table with its column names."""

import dataclasses
import re
import xml.sax
import xml.sax.handler

import defusedxml.expatreader
import erfa
import numpy as np
import pyarrow.compute as pc
from jaxtyping import Float

from jorbit import de440
from jorbit.constants import ARCSEC, AU_KM
from jorbit.formats.designations import Designations, object_names, readable
from jorbit.formats.text.cells import matches, missing, to_numbers
from jorbit.formats.text.decoding import Text
from jorbit.formats.text.layouts import Layout, find_layout
from jorbit.formats.text.quantities import ORIGINS, angles, julian_dates
from jorbit.formats.text.reporting import shown
from jorbit.formats.text.tables import Table, record_table, text_table
from jorbit.frames import to_equatorial
from jorbit.records.observations import Observations
from jorbit.timescales import utc_to_tdb

_RECORD_ELEMENTS = ("optical", "offset", "occultation", "radar")
_UNUSED = {"delay": "radar", "doppler": "radar", "rastar": "occultation", "obscenter": "offset"}
_EARTH = 399
_CENTRES = (*range(11), 199, 299, 301)  # the NAIF codes of the other points that DE440 holds
_HEIGHTS_M = (-1e3, 1e5)  # from the Dead Sea to above any balloon
_ARCSEC_PER = {"arcsec": 1.0, "mas": 1e-3, "deg": 3600.0, "rad": 1 / ARCSEC}


class _Records(xml.sax.handler.ContentHandler):
    """Collects the children of each record element, and the line on which it starts."""

    def __init__(self, parser: defusedxml.expatreader.DefusedExpatParser) -> None:
        super().__init__()
        self.parser = parser
        self.records: list[dict[str, str]] = []
        self.lines: list[int] = []
        self.depth = 0  # below the start of a record
        self.pieces: list[str] = []

    def startElement(self, name: str, attrs: object) -> None:
        self.pieces = []
        if self.depth:
            self.depth += 1
        elif name.rpartition(":")[2].lower() in _RECORD_ELEMENTS:
            self.depth = 1
            self.records.append({})
            self.lines.append(self.parser.getLineNumber())

    def characters(self, content: str) -> None:
        self.pieces.append(content)

    def endElement(self, name: str) -> None:
        if self.depth == 2:
            self.records[-1][name.rpartition(":")[2]] = "".join(self.pieces)
        self.depth = max(self.depth - 1, 0)


def xml_table(text: Text) -> Table:
    """Read the records of an ADES XML file."""
    # The text is already decoded, whatever the declaration says; its line ends stay, to keep the numbers.
    document = re.sub(r"\A\s*<\?xml\s[^>]*>", lambda found: "\n" * found[0].count("\n"), str(text))
    parser = defusedxml.expatreader.create_parser()
    handler = _Records(parser)
    parser.setContentHandler(handler)
    try:
        parser.feed(document)
        parser.close()
    except defusedxml.DefusedXmlException:
        text.log.fail(
            "XML entities and external definitions are refused. Remove the DOCTYPE; ADES needs none.",
            parser.getLineNumber(),
        )
    except xml.sax.SAXParseException as error:
        text.log.fail(
            f"the XML is broken or cut short ({error.getMessage()}). Repair it, or get the file again.",
            error.getLineNumber(),
        )
    if not handler.records:
        text.log.fail("the XML holds no ADES <optical> element. Give a file with optical astrometry.")
    return record_table(handler.records, text.log, handler.lines)


def text_blocks(text: Text, layout: Layout) -> list[Table]:
    """Read a PSV or CSV file, in which each block of observations may have its own columns."""
    tables = []
    headers = matches(text.lines, r'(?i)^([^#!].*[|,;\t])? *"?obsTime"? *([|,;\t]|\n)')
    for index in np.flatnonzero(headers).tolist():
        if index < layout.start or text.lines[index].as_py().rstrip("\n") == layout.header_line:
            continue
        lines = [line.rstrip("\n") for line in text.lines[index : index + 20].to_pylist()]
        if following := find_layout(lines, text.log, unnamed=False):
            tables.append(text_table(text, layout, index))
            layout = dataclasses.replace(following, start=following.start + index)
    return [*tables, text_table(text, layout)]


def read_ades(tables: list[Table]) -> Observations:
    """Read the optical rows of the blocks of one file."""
    log = tables[0].log
    designations: list[Designations] = []
    blocks = []
    for table in tables:
        given = _designations(table)
        columns = _columns(table)
        designations += [row for row, good in zip(given, table.good, strict=True) if good]
        blocks.append({key: column[table.good] for key, column in columns.items()})
    joined = {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}
    return Observations(name=np.array(object_names(designations), str), source=log.source, **joined)


def _words(table: Table, key: str) -> np.ndarray:
    cells = table.text(key)
    return table.names(pc.if_else(missing(cells), "", cells))


def _designations(table: Table) -> list[Designations]:
    if not any(key in table for key in ("permid", "provid", "artsat", "trksub")):
        names = table.object_names()
        labels = [table.default_name] * len(table) if names is None else names.tolist()
        rows = [("", "", label) for label in labels]
    else:
        columns = [_words(table, key).tolist() for key in ("permid", "provid", "artsat", "trksub")]
        unpacked = {cell: readable(cell) for cell in {*columns[0], *columns[1]}}
        rows = [
            (unpacked[permanent], unpacked[provisional] or satellite, own)
            for permanent, provisional, satellite, own in zip(*columns, strict=True)
        ]
    nameless = np.array([not any(row) for row in rows], bool)
    table.reject(nameless, "the row names no object. Give it a permID, a provID or a trkSub.")
    return rows


def _columns(table: Table) -> dict[str, np.ndarray]:
    table.skip(matches(table.text("deprecated"), "^[Xx]$"), "deleted")
    for key, kind in _UNUSED.items():
        table.skip(missing(table.text("ra")) & ~missing(table.text(key)), kind)
    time = "time" if "time" in table and "obstime" not in table else "obstime"
    if table.good.any():
        table.require(f"{time} ra dec stn", "provID,obsTime,ra,dec,stn, with ra and dec in degrees")
    jd = julian_dates(table, time, "utc").sum(axis=0)
    ra, dec = angles(table, "ra"), angles(table, "dec")
    table.reject((ra < 0) | (ra > 2 * np.pi), "ra is outside 0 to 360 degrees. Correct it.")
    table.reject(np.abs(dec) > np.pi / 2, "dec is outside -90 to 90 degrees. Correct it.")
    site = np.array([_site_code(code) for code in _words(table, "stn").tolist()], str)
    table.reject(site == "", "stn is blank. Give the observatory code.")
    sigma = np.stack([_sigma(table, "rmsra"), _sigma(table, "rmsdec")], axis=-1)
    correlation = table.numbers("rmscorr", required=False)
    table.reject(np.abs(correlation) >= 1, "rmsCorr is not between -1 and 1. Correct it, or leave it blank.")
    offset, geodetic = _observers(table, jd)
    return {
        "jd_utc": jd,
        "ra": ra % (2 * np.pi),
        "dec": dec,
        "site": site,
        "sigma": sigma,
        "correlation": correlation,
        "rounding": np.stack([_rounding(table, "ra", 15) * np.cos(dec), _rounding(table, "dec", 1)], axis=-1),
        "offset": offset,
        "geodetic": geodetic,
        # A position is not lost for the sake of its magnitude.
        "magnitude": to_numbers(table.cells("mag"), table.decimal_comma),
        "band": _words(table, "band"),
        "line": table.line,
    }


def _site_code(code: str) -> str:
    """Undo what a spreadsheet does to a code that looks like a number."""
    if digits := re.fullmatch(r"([0-9]{1,3})([.,]0+)?", code):
        return digits[1].zfill(3)
    return code.upper()


def _sigma(table: Table, key: str) -> Float[np.ndarray, " n"]:
    sigma = table.numbers(key, required=False)
    if key in table:
        table.reject(sigma <= 0, f"{table.heading(key).text} is not positive. Correct it, or leave it blank.")
        sigma = sigma * next((_ARCSEC_PER[unit] for unit in table.heading(key).units if unit in _ARCSEC_PER), 1)
    return sigma * ARCSEC


def _rounding(table: Table, key: str, arcsec_per_second: int) -> Float[np.ndarray, " n"]:
    """Return the value of a coordinate's last digit, in radians."""
    parts = pc.extract_regex(
        pc.utf8_normalize(table.text(key), "NFKC"), r"^[^.,eE]*[.,]?(?P<decimals>\d*)[eE]?(?P<exponent>[+-]?\d{0,2})"
    )
    power = np.nan_to_num(to_numbers(parts.field(1))) - pc.binary_length(parts.field(0)).to_numpy()
    unit = 1 if key in table and "rad" in table.heading(key).units else np.pi / 180
    # Records converted from sexagesimal state their original precision, which the decimals overstate.
    stated = to_numbers(table.cells("prec" + key), table.decimal_comma) * arcsec_per_second * ARCSEC
    return np.where(stated > 0, stated, 10.0**power * unit)


def _from_earth(body: str, jd_utc: np.ndarray) -> Float[np.ndarray, "n 3"]:
    """Return a body's geocentric ICRF position. A date outside DE440 is reported when the observer is placed."""
    jd_tdb = utc_to_tdb(jd_utc).clip(de440.FIRST_JD, de440.LAST_JD)
    return to_equatorial(de440.body_state(body, jd_tdb) - de440.body_state("earth", jd_tdb))[:, :3]


def _observers(table: Table, jd_utc: np.ndarray) -> tuple[Float[np.ndarray, "n 3"], Float[np.ndarray, "n 3"]]:
    """Return the spacecraft offsets and the roving sites."""
    system = np.strings.upper(_words(table, "sys"))
    position = np.stack([table.numbers(f"pos{axis}", required=False) for axis in "123"], axis=-1)
    centre = table.numbers("ctr", required=False)
    given = (system != "") | np.isfinite(position).any(axis=-1)
    table.reject(
        given & ~np.isin(system, ["ICRF_KM", "ICRF_AU", "WGS84", "ITRF"]),
        lambda row: f"sys is {shown(system[row])}. Give the position in ICRF_KM, ICRF_AU, WGS84 or ITRF.",
    )
    table.reject(given & np.isnan(position).any(axis=-1), "the observer's position lacks pos1, pos2 or pos3. Add it.")
    scale = np.select([system == "ICRF_KM", system == "ICRF_AU"], [1 / AU_KM, 1.0], np.nan)
    offset, elsewhere = position * scale[:, None], given & np.isfinite(centre) & (centre != _EARTH)
    table.reject(
        elsewhere & ~(np.isfinite(scale) & np.isin(centre, _CENTRES)),
        f"the observer's position is from a centre that is not known here. Convert it to ctr {_EARTH}, the Earth's.",
    )
    for code in np.unique(centre[elsewhere & table.good]):
        rows = (centre == code) & table.good
        offset[rows] += _from_earth(ORIGINS[int(code)], jd_utc[rows])
    degree = np.pi / 180
    geodetic = np.where((system == "WGS84")[:, None], position * [degree, degree, 1], np.nan)
    # ADES's ITRF is cylindrical: east longitude, then kilometres from the axis and from the equator.
    cylindrical = (system == "ITRF") & table.good
    longitude, from_axis, from_equator = (position[cylindrical] * [degree, 1e3, 1e3]).T
    meridian = np.stack([from_axis, np.zeros_like(from_axis), from_equator], axis=-1)
    geodetic[cylindrical] = np.stack([longitude, *erfa.gc2gd(erfa.WGS84, meridian)[1:]], axis=-1)
    table.reject(
        (np.abs(geodetic[:, 1]) > np.pi / 2) | (geodetic[:, 2] < _HEIGHTS_M[0]) | (geodetic[:, 2] > _HEIGHTS_M[1]),
        "the site is not on the Earth. Give east longitude in degrees, then latitude in degrees and height "
        "in metres (WGS84), or kilometres from the axis and from the equator (ITRF).",
    )
    return offset, geodetic
