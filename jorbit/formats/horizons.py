"""Answers from JPL's Horizons: observer tables, vector and element tables, and object data.

A table has a header of "label: value" lines, then its column names, then its rows between the marks
$$SOE and $$EOE. `_split_tables` finds those parts, and the readers of the three kinds of table
start from them. Object data, at the end of this file, is a header with no table.
"""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import erfa
import numpy as np
import pyarrow as pa
from jaxtyping import Float

from jorbit.constants import ARCSEC, AU_KM, DAY_S
from jorbit.dates import rescale
from jorbit.formats.astrometry.observation_tables import Record, record_sightings
from jorbit.formats.astrometry.sightings import Sightings
from jorbit.formats.orbits.elements import cometary_states, keplerian_states, orbits_from_rows
from jorbit.formats.orbits.parameters import MODELLED
from jorbit.formats.orbits.solutions import PublishedOrbit, solution_orbits
from jorbit.formats.orbits.table_units import chord_motion, chosen_centre, find_units, motion_of
from jorbit.formats.table.cells import MAX_NAME_LENGTH, Rows, split_days
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.quantities import GM, ORIGINS
from jorbit.formats.table.reporting import Log, shown
from jorbit.frames import ECLIPTIC_TO_EQUATORIAL
from jorbit.records.orbits import Orbits
from jorbit.records.positions import Positions
from jorbit.sites import ROVING

_ASK_AGAIN = "Ask Horizons again, and save its whole answer."
_ASK_FOR_VECTORS = "Ask Horizons for a vector table, and save its whole answer."
_ASK_FOR_ASTROMETRY = (
    "Ask Horizons for an observer table from the Earth with quantity 1, astrometric RA and Dec, "
    "in the ICRF."
)

_PADDING = ' \t,;"'  # what a spreadsheet adds to a line
_UNNAMED = "target"

_ASTROMETRIC_COLUMN = re.compile(r"R\.A\._*\((?:ICRF|J2000)(?![^)]*APP)[^)]*\)")
_DATE = re.compile(
    r'[\s"]*(?P<date>\d{4}-\w{3}-\d\d +\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?[\s,;"]*(?P<jd>\d{7}\.\d+)?'
)
_DIRECTION = re.compile(
    r"\D*?(\d\d \d\d \d\d\.\d+|\d{1,3}\.\d+) +([+-]\d\d \d\d \d\d\.\d+|[+-]?\d\d?\.\d+)(?!\S)"
)

# Each choice of "Output units", as its length in au and its time in days.
_UNITS = {"AU-D": (1.0, 1.0), "KM-D": (1 / AU_KM, 1.0), "KM-S": (1 / AU_KM, 1 / DAY_S)}
_ELEMENT_COLUMNS = ("EC", "QR", "IN", "OM", "W", "MA", "A", "TP")
# Within this of e = 1, the mean anomaly and the semi-major axis have lost too many digits.
_NEAR_PARABOLIC = 1e-3
_B1950 = 2_433_282.42345905  # Julian date
_FK4_EQUINOX = 0.525 * ARCSEC  # from the dynamical equinox of B1950
_OBLIQUITY_B1950 = 84_404.836 * ARCSEC
# DE440 holds only the barycentres of these systems. Each distance is the sum of the large moons'
# distances times their shares of the mass.
_OFF_BARYCENTRE_KM = {"jupiter": 230, "saturn": 310, "uranus": 45, "neptune": 75, "pluto": 2140}


# The parts of an answer


class _Header(NamedTuple):
    """The text that describes an object and a table."""

    text: str

    def field(self, label: str) -> str:
        """Return what follows "label:", or ""."""
        found = re.search(rf'(?im)^[ \t"]*{label}\s*:([^{{\n]*)', self.text)
        return found[1].strip() if found else ""

    def constant(self, label: str) -> float:
        """Return the number that follows "label=", or NaN."""
        number = r"[+-]?(\d+\.?\d*|\.\d+)(E[+-]?\d\d?)?"
        found = re.search(rf"(?i)(?<!\S){label} ?= *({number})(?!\d)", self.text)
        return float(found[1]) if found else math.nan

    def parameters(self) -> dict[str, float]:
        """Return the object's physical and force parameters, with NaN for those not given."""
        return {key: self.constant(key) for key in (*MODELLED, "amrat")}

    def target(self) -> str:
        """Return the name of the table's object."""
        return _object_name(self.field("Target body name")) or _UNNAMED


class _Table(NamedTuple):
    """One table, as text. A file may hold several."""

    header: _Header
    column_names: str
    """The lines that name the columns, in upper case."""
    lines: dict[int, str]
    """The lines between $$SOE and $$EOE, by their numbers in the file."""

    def separator(self) -> str | None:
        """Return the character between cells, or None if the table is not CSV."""
        return next((mark for mark in ";,\t" if mark in self.column_names), None)


def _object_name(text: str) -> str:
    """Return a name without the brackets that Horizons puts round a bare designation."""
    return re.sub(r"^\(([^()]*)\)$", r"\1", text)[:MAX_NAME_LENGTH]


def _split_tables(text: Text) -> list[_Table]:
    """Return the tables of a file. One that is cut short, or none at all, is an error."""
    log = text.log
    lines = str(text).split("\n")
    bare = [line.strip(_PADDING) for line in lines]
    starts = [index for index, line in enumerate(bare) if line == "$$SOE"]
    if not starts:
        last = next((line.strip() for line in reversed(lines) if line.strip(" \t*")), "")
        log.fail(f"this Horizons answer has no table ($$SOE); it ends {shown(last)}. {_ASK_AGAIN}")
    tables = []
    end = 0
    for start in starts:
        header = "\n".join(line.rstrip(_PADDING) for line in lines[end:start])
        marks = (index for index in range(start + 1, len(lines)) if bare[index].startswith("$$"))
        end = next(marks, start)
        if bare[end] != "$$EOE":
            cause = "the table that starts here has no $$EOE, so it is cut short"
            log.fail(f"{cause}. {_ASK_AGAIN}", start + 1)
        # The column names stand between the last two rules of asterisks.
        sections = [part for part in re.split(r"(?m)^\s*\*{5,}.*$", header) if part.strip()]
        column_names = sections[-1].upper() if sections else ""
        rows = {index + 1: lines[index] for index in range(start + 1, end) if bare[index]}
        tables.append(_Table(_Header(header), column_names, rows))
    return tables


# Observer tables


def is_observer_table(text: Text) -> bool:
    """Return whether an answer's table is of what an observer sees."""
    return any(re.match(r'(?i)[\s"]*Date__', line) for line in text.head)


def read_sightings(text: Text) -> list[Sightings]:
    """Read the astrometric directions of each observer table."""
    return [_sightings(table, text.log) for table in _split_tables(text)]


def _site(header: _Header, log: Log) -> Record:
    """Return the fields of ADES that say where the observer is."""
    centre = header.field("Center body name")
    if not centre.endswith("(399)"):
        log.fail(f"the observer is at {shown(centre)}, and not on the Earth. {_ASK_FOR_ASTROMETRY}")
    if header.field("Center-site name").upper() in ("GEOCENTRIC", "BODY CENTER"):
        return {"stn": "500"}
    place = re.findall(r"[+-]?\d*\.\d+(?:E[+-]?\d+)?", header.field("Center geodetic"))
    if len(place) != 3:
        log.fail(f"the header has no line 'Center geodetic' with the site. {_ASK_FOR_ASTROMETRY}")
    longitude, latitude, height_km = place
    height_m = float(height_km) * 1e3
    return {"stn": ROVING, "sys": "WGS84", "pos1": longitude, "pos2": latitude, "pos3": height_m}


def _time_scale(column_names: str, log: Log) -> str:
    """Return "UT" or "TT"."""
    scale = re.search(r"DATE_+(?:\((UT|TT)\)|JD(UT|TT))", column_names)
    if not scale or re.search(r"\(ZONE\)|UT[+-]\d", column_names):
        log.fail("the times are not in UT or TT. Ask Horizons again, with no time zone.")
    return scale[1] or scale[2]


def _direction_cells(
    line: str, date_end: int, heading: re.Match[str], separator: str | None
) -> Sequence[str]:
    """Return the RA and Dec under their heading, or fewer cells if the line lacks them."""
    if separator:
        column = heading.string[: heading.start()].count(separator)
        return [cell.strip(' "') for cell in line.split(separator)[column : column + 2]]
    found = _DIRECTION.match(line, max(heading.start() - 1, date_end))
    return found.groups() if found and found.start(1) <= heading.end() else ()


def _sightings(table: _Table, log: Log) -> Sightings:
    column_names = table.column_names.strip("\n")
    heading = _ASTROMETRIC_COLUMN.search(column_names)
    if not heading:
        log.fail(f"this Horizons table has no astrometric RA and Dec. {_ASK_FOR_ASTROMETRY}")
    time_key = f"time ({_time_scale(column_names, log)})"
    common = {"name": table.header.target()} | _site(table.header, log)
    separator = table.separator()
    rows = {}
    for number, line in table.lines.items():
        if line.lstrip().startswith(">"):
            continue  # "Daylight Cut-off Requested"
        date = _DATE.match(line)
        assert date is not None  # every part of the pattern is optional
        time = date["jd"] or date["date"]
        direction = _direction_cells(line, date.end(), heading, separator)
        if time and len(direction) == 2:
            rows[number] = (time, *direction)
        else:
            log.bad(number, "the row lacks its date, RA or Dec. Restore or remove it.")
    if not rows:
        return Sightings(None, [])
    # Horizons gives a sexagesimal right ascension in hours, and a decimal one in degrees.
    ra_key = "ra" if any(" " in ra for _, ra, _ in rows.values()) else "ra_deg"
    records = {
        number: common | {time_key: time, ra_key: ra, "dec": dec}
        for number, (time, ra, dec) in rows.items()
    }
    [sightings] = record_sightings(records, log)
    if not sightings.optical:
        return sightings
    # The dates are exactly those that were asked for, however few their digits.
    return sightings._replace(optical=dataclasses.replace(sightings.optical, time_rounding=None))


# Vector and element tables


@dataclasses.dataclass(frozen=True)
class _Columns:
    """A table of vectors or elements, split into columns of text."""

    header: _Header
    cells: dict[str, pa.Array]
    rows: Rows

    @property
    def log(self) -> Log:
        return self.rows.log

    @property
    def time_label(self) -> str:
        return next(iter(self.cells))

    def numbers(self, *labels: str) -> Float[np.ndarray, "n k"]:
        return np.stack([self.rows.parse(self.cells[label], label) for label in labels], axis=-1)

    def has(self, *labels: str) -> bool:
        return all(label in self.cells for label in labels)


def is_element_table(text: Text) -> bool:
    """Return whether an answer's table is of osculating elements."""
    return any(re.match(r"(?i)\s*Output type\s*:.*elements", line) for line in text.head)


def read_vectors(text: Text) -> Positions:
    """Read vectors, in au, days and the ecliptic of J2000, about the file's own centre."""
    parts = [_positions(columns) for columns in _split_columns(text)]
    _check_same_axes(parts, text.log)
    if len({part.mu for part in parts}) > 1:
        text.log.fail(
            "the Horizons tables in the file need different values of mu. "
            "Put them in separate files."
        )
    velocities = [part.velocities for part in parts if part.velocities is not None]
    return dataclasses.replace(
        parts[0],
        name=np.concatenate([part.name for part in parts]),
        times=np.concatenate([part.times for part in parts]),
        positions=np.concatenate([part.positions for part in parts]),
        velocities=np.concatenate(velocities) if len(velocities) == len(parts) else None,
        line=np.concatenate([part.line for part in parts]),
    )


def read_table_orbits(text: Text) -> Orbits:
    """Read elements or state vectors, as one orbit for each epoch."""
    parts = [_orbits(columns) for columns in _split_columns(text)]
    _check_same_axes(parts, text.log)
    return Orbits.join(parts)


def _check_same_axes(parts: list[Positions] | list[Orbits], log: Log) -> None:
    if len({(part.frame, part.origin) for part in parts}) > 1:
        log.fail(
            "the Horizons tables in the file differ in centre or plane. Put them in separate files."
        )


def _split_columns(text: Text) -> list[_Columns]:
    return [_columns(table, text.log) for table in _split_tables(text)]


def _columns(table: _Table, log: Log) -> _Columns:
    separator = table.separator()
    labels = [label.strip(' "\n') for label in table.column_names.split(separator)]
    if not labels or not labels[0].startswith("JD"):
        log.fail(
            "the Horizons header, with the columns, units and centre, is missing. "
            f"{_ASK_FOR_VECTORS}"
        )
    # A record is one line of CSV, or else a line with the date and the lines below it.
    groups: dict[int, list[str]] = {}
    group: list[str] = []
    for number, line in table.lines.items():
        if separator or not groups or re.search(r"= *(A\.D|B\.C)\.", line):
            group = []
            groups[number] = group
        group.append(line)
    records = {}
    for number, lines in groups.items():
        record = _split_record(lines, labels, separator)
        if record is None:
            log.bad(number, "the record has a value too many or too few. Restore or remove it.")
        else:
            records[number] = record
    cells = {
        label: pa.array([record.get(label, "") for record in records.values()], pa.string())
        for label in labels
    }
    return _Columns(table.header, cells, Rows(log, np.array(list(records), int)))


def _split_record(
    lines: list[str], labels: list[str], separator: str | None
) -> dict[str, str] | None:
    """Return a record's cells by their labels, or None if it has too many or too few."""
    if separator:
        cells = [cell.strip(' "') for cell in lines[0].rstrip(_PADDING).split(separator)]
    else:
        jd = lines[0].split("=")[0].strip()
        values = " ".join(lines[1:]).upper()
        if "=" in values:
            pairs = re.findall(r"\b(\w+) *= *([^\s=]+)(?![^\s=]* *=)", values)
            labelled = dict(pairs)
            # A label that comes twice means that the next record has lost its date.
            return {labels[0]: jd} | labelled if len(labelled) == len(pairs) else None
        # TDB − UT is on the date's line.
        labels = [label for label in labels if not label.startswith("DEL")]
        cells = [jd, *values.split()]
    return dict(zip(labels, cells, strict=True)) if len(cells) == len(labels) else None


def _times(columns: _Columns) -> Float[np.ndarray, " n"]:
    """Return the rows' Julian dates in TDB."""
    label = columns.time_label
    jd = rescale(columns.numbers(label)[:, 0], "utc" if "UT" in label else "tdb", "tdb")
    columns.rows.reject(np.isnan(jd), f"{label} is outside the calendar. Correct it.")
    return jd


def _units(header: _Header, log: Log) -> tuple[float, float]:
    """Return the table's unit of length in au, and its unit of time in days."""
    units = header.field("Output units").upper()[:4]
    if units not in _UNITS:
        log.fail(
            f"the header has no line 'Output units' with AU-D, KM-S or KM-D. {_ASK_FOR_VECTORS}"
        )
    return _UNITS[units]


def _orientation(header: _Header, log: Log) -> tuple[str, Float[np.ndarray, "3 3"]]:
    """Return the frame in which the results will be, and the matrix that takes vectors there."""
    # Older answers name the frame and the plane on separate lines.
    frame = header.field("Reference frame")
    plane = header.field("Coordinate syste?m")
    words = f"{frame} {plane}".lower()
    if re.search(r"body|of date|node|iau_", words) or not re.search(r"icrf|j2000|b1950|fk4", words):
        log.note(
            f"the reference plane {shown(plane or frame)} has no fixed rotation to the ecliptic, "
            "so its axes were kept. For ecliptic results, ask Horizons for the ecliptic or the "
            "ICRF equator."
        )
        return "input", np.eye(3)
    ecliptic = "eclip" in words
    if not re.search(r"b1950|fk4", words):
        return "ecliptic", np.eye(3) if ecliptic else ECLIPTIC_TO_EQUATORIAL.T
    log.note("B1950 axes were rotated to J2000; definitions of them differ by up to 1″.")
    precession = erfa.pmat76(_B1950, 0.0)
    if ecliptic:
        from_icrf = erfa.rx(_OBLIQUITY_B1950, precession)
    else:
        from_icrf = erfa.rz(_FK4_EQUINOX, precession)
    return "ecliptic", ECLIPTIC_TO_EQUATORIAL.T @ from_icrf.T


def _centre(header: _Header, log: Log) -> tuple[str, float | None]:
    """Return the name of the origin, and its mu in au and days if that is known."""
    body = header.field("Center body name")
    site = header.field("Center-site name")
    if not body:
        log.fail(f"the header has no line 'Center body name'. {_ASK_FOR_VECTORS}")
    code = re.search(r"\((\d+)\)$", body)
    origin = ORIGINS.get(int(code[1])) if code else None
    if site.upper() not in ("", "BODY CENTER", "GEOCENTRIC"):
        body = f"{site} on {body}"
        origin = None
    if origin is None:
        if log.choices.mu is None:
            log.note(
                f"no mu is known for the centre {shown(body)}. Give --mu, or use a body's centre."
            )
        return body.lower(), None
    if origin in _OFF_BARYCENTRE_KM:
        log.note(
            f"the centre of {origin.title()} is up to {_OFF_BARYCENTRE_KM[origin]:,} km from the "
            "barycentre of its system, which stands for it if the orbit is moved to the Sun. To "
            "avoid that, ask Horizons for the barycentre or the Sun as centre."
        )
    # The Moon is the one common target heavy enough to change its own period by a percent.
    target_is_earth_or_moon = header.field("Target body name").endswith(("(301)", "(399)"))
    if target_is_earth_or_moon and origin in ("earth", "moon"):
        return origin, GM["earth"] + GM["moon"]
    return origin, GM[origin]


def _positions(columns: _Columns) -> Positions:
    header = columns.header
    log = columns.log
    if not columns.has("X", "Y", "Z"):
        log.fail(f"this Horizons table has no X, Y and Z. {_ASK_FOR_VECTORS}")
    if re.search(r"(?i)astrometric|apparent|corrected", header.field("Output type")):
        log.note(
            "the vectors are corrected for light time, so they follow no exact orbit. "
            "Ask for geometric ones."
        )
    length_au, time_days = _units(header, log)
    frame, rotation = _orientation(header, log)
    origin, mu = _centre(header, log)
    times = _times(columns)
    positions = columns.numbers("X", "Y", "Z") @ rotation.T * length_au
    velocities = None
    if columns.has("VX", "VY", "VZ"):
        velocities = columns.numbers("VX", "VY", "VZ") @ rotation.T * (length_au / time_days)
    centre = chosen_centre(log, origin, 1)
    if centre is not None:
        if velocities is None:
            motion = chord_motion(times, positions)
        else:
            motion = motion_of(positions, velocities)
        chosen_mu = find_units(log, centre, 1, "au", "day", dated=True, motion=motion).mu
        if chosen_mu is not None:
            mu = float(chosen_mu[0])
    return Positions(
        name=np.full(len(times), header.target()),
        times=times,
        positions=positions,
        sigma=None,
        velocities=velocities,
        line=columns.rows.line,
        mu=mu,
        frame=frame,
        origin=origin,
        length_unit="au",
        time_unit="day",
        dated=True,
        source=log.source,
    )


def _element_states(columns: _Columns, mu: float) -> Float[np.ndarray, "n 6"]:
    """Return the states of the elements, in au and days, on the file's own axes."""
    rows = columns.rows
    length_au, _ = _units(columns.header, columns.log)
    e, q, i, node, peri, mean_anomaly, a, tp = columns.numbers(*_ELEMENT_COLUMNS).T
    angles = np.radians([i, node, peri])
    label = columns.time_label
    epoch = split_days(columns.cells[label], columns.numbers(label)[:, 0])
    since_periapsis = (epoch - split_days(columns.cells["TP"], tp)).sum(axis=0)
    # Horizons can be asked to count Tp from the epoch, and its header does not always say so.
    since_periapsis = np.where(np.abs(tp) < np.abs(since_periapsis), -tp, since_periapsis)
    # The mean anomaly has more digits than Tp, except near a parabola.
    by_anomaly = np.abs(e - 1) > _NEAR_PARABOLIC
    return np.where(
        by_anomaly[:, None],
        keplerian_states(rows, by_anomaly, a * length_au, e, angles, np.radians(mean_anomaly), mu),
        cometary_states(rows, ~by_anomaly, q * length_au, e, angles, since_periapsis, mu),
    )


def _orbits(columns: _Columns) -> Orbits:
    header = columns.header
    log = columns.log
    origin, mu = _centre(header, log)
    stated = re.match(r"(?P<gm>\d\.\d+E[+-]\d+) *(?P<unit>au|km)", header.field("Keplerian GM"))
    if stated:
        mu = float(stated["gm"]) * (1 if stated["unit"] == "au" else DAY_S**2 / AU_KM**3)
    elif log.choices.mu is not None and columns.has("X"):
        mu = _positions(columns).mu
    if mu is None:
        log.fail(
            f"no mu is known for the centre {shown(origin)}. "
            "Give --mu, or ask Horizons for another centre."
        )
    frame, rotation = _orientation(header, log)
    if columns.has(*_ELEMENT_COLUMNS):
        state = _element_states(columns, mu) @ np.kron(np.eye(2), rotation.T)
    else:
        vectors = _positions(columns)
        if vectors.velocities is None:
            log.fail(
                "the Horizons table has no velocities. "
                "Ask for state vectors, or fit an orbit with `jorbit fit`."
            )
        state = np.hstack([vectors.positions, vectors.velocities])
    parameters = {key: np.full(len(state), value) for key, value in header.parameters().items()}
    names = np.full(len(state), header.target())
    times = _times(columns)
    return orbits_from_rows(
        columns.rows, names, times, state, mu, frame=frame, origin=origin, parameters=parameters
    )


# Object data


def is_object_data(text: Text) -> bool:
    """Return whether an answer gives a small body's own elements, and no table was asked for."""
    if not any("J2000 helio. ecliptic osc. elements" in line for line in text.head):
        return False
    return not re.search(rb"\$\$[SE]OE|Ephemeris /|Target body name|No ephemeris", text.data)


def read_object_data(text: Text) -> Orbits:
    """Read the elements of each object's solution, at the solution's own epoch."""
    solutions = []
    line = 1
    for answer in re.split(r"(?=JPL/HORIZONS)", str(text)):
        if "osc. elements" in answer:
            solution = _solution(_Header(answer), line)
            if solution is None:
                text.log.bad(line, f"the elements are cut short. {_ASK_AGAIN}")
            else:
                solutions.append(solution)
        line += answer.count("\n")
    return solution_orbits(solutions, text.log)


def _solution(header: _Header, line: int) -> PublishedOrbit | None:
    """Return the orbit in one object's data, or None if its elements are cut short."""
    epoch = header.constant("EPOCH")
    conic = [header.constant(label) for label in ("QR", "EC", "IN", "OM", "W")]
    elements = np.array([*conic, header.constant("TP") - epoch])
    # A number may have lost its end unless the label that follows the six elements is there.
    if not (np.isfinite(elements).all() and re.search(r"\sA ?=", header.text)):
        return None
    title = re.match(r"JPL/HORIZONS(.{0,200}?)\d{4}-\w{3}-\d\d \d\d:", header.text)
    name = _object_name(title[1].strip()) if title else _UNNAMED
    return PublishedOrbit(line, name, epoch, "cometary", elements, header.parameters())
