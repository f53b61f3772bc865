"""The parts of an answer from JPL's Horizons: its header, its column names and its rows.

The observer tables of JPL's Horizons, restated as the records of ADES.

The vector and element tables of JPL's Horizons, labelled or CSV, and its data on an object.
"""

import dataclasses
import math
import re
from typing import NamedTuple

import erfa
import numpy as np
import pyarrow as pa
from jaxtyping import Float

from jorbit.constants import ARCSEC, AU_KM, DAY_S
from jorbit.dates import rescale
from jorbit.formats.astrometry.observation_tables import table_sightings
from jorbit.formats.astrometry.radar import Record
from jorbit.formats.astrometry.sightings import Sightings
from jorbit.formats.orbits.elements import cometary_states, keplerian_states, orbits_from_rows
from jorbit.formats.orbits.parameters import MODELLED
from jorbit.formats.orbits.solutions import Solution, solution_orbits
from jorbit.formats.orbits.table_units import chord_motion, chosen_centre, find_units, motion_of
from jorbit.formats.table.cells import MAX_NAME_LENGTH, Rows, split_days
from jorbit.formats.table.columnar_sources import record_table
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.quantities import GM, ORIGINS
from jorbit.formats.table.reporting import Log, shown
from jorbit.frames import ECLIPTIC_TO_EQUATORIAL
from jorbit.records.orbits import Orbits
from jorbit.records.positions import Positions
from jorbit.sites import ROVING

_ASK_AGAIN = "Ask Horizons again, and save its whole answer."
_PADDING = ' \t,;"'  # what a spreadsheet adds to a line


class Answer(NamedTuple):
    """One table. A file may hold several."""

    header: str
    names: str
    """The lines that name the columns, in upper case."""
    rows: list[tuple[int, str]]
    """Each line of the table, with its number."""

    def field(self, label: str) -> str:
        """Return what follows "label:" in the header."""
        found = re.search(rf'(?im)^[ \t"]*{label}\s*:([^{{\n]*)', self.header)
        return found[1].strip() if found else ""

    def constant(self, label: str) -> float:
        """Return the number that follows "label=" in the header, or NaN."""
        found = re.search(
            rf"(?i)(?<!\S){label} ?= *([+-]?(\d+\.?\d*|\.\d+)(E[+-]?\d\d?)?)(?!\d)", self.header
        )
        return float(found[1]) if found else math.nan

    @property
    def target(self) -> str:
        """The object's name."""
        return (
            re.sub(r"^\(([^()]*)\)$", r"\1", self.field("Target body name"))[:MAX_NAME_LENGTH]
            or "target"
        )


def is_observer_table(text: Text) -> bool:
    """Return whether the table is of what an observer sees."""
    return any(re.match(r'(?i)[\s"]*Date__', line) for line in text.head)


def answers(text: Text) -> list[Answer]:
    """Return the tables of a file."""
    log, lines = text.log, str(text).split("\n")
    marks = [line.strip(_PADDING) for line in lines]
    found, end = [], 0
    for start in (index for index, mark in enumerate(marks) if mark == "$$SOE"):
        header = "\n".join(line.rstrip(_PADDING) for line in lines[end:start])
        end = next(
            (index for index in range(start + 1, len(lines)) if marks[index].startswith("$$")),
            start,
        )
        if marks[end] != "$$EOE":
            log.fail(
                f"the table that starts here has no $$EOE, so it is cut short. {_ASK_AGAIN}",
                start + 1,
            )
        # The column names stand between the last two rules of asterisks.
        sections = [part for part in re.split(r"(?m)^\s*\*{5,}.*$", header) if part.strip()]
        rows = [(index + 1, lines[index]) for index in range(start + 1, end) if marks[index]]
        found.append(Answer(header, sections[-1].upper() if sections else "", rows))
    if not found:
        last = next((line.strip() for line in reversed(lines) if line.strip(" \t*")), "")
        log.fail(f"this Horizons answer has no table ($$SOE); it ends {shown(last)}. {_ASK_AGAIN}")
    return found


_ASTROMETRY_ASK_AGAIN = "Ask Horizons for an observer table from the Earth with quantity 1, astrometric RA and Dec, in the ICRF."
_ASTROMETRIC = re.compile(r"R\.A\._*\((?:ICRF|J2000)(?![^)]*APP)[^)]*\)")
_DATE = (
    r'[\s"]*(?P<date>\d{4}-\w{3}-\d\d +\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?[\s,;"]*(?P<jd>\d{7}\.\d+)?'
)
_DIRECTION = re.compile(
    r"\D*?(\d\d \d\d \d\d\.\d+|\d{1,3}\.\d+) +([+-]\d\d \d\d \d\d\.\d+|[+-]?\d\d?\.\d+)(?!\S)"
)


def _site(answer: Answer, log: Log) -> Record:
    if not (centre := answer.field("Center body name")).endswith("(399)"):
        log.fail(
            f"the observer is at {shown(centre)}, and not on the Earth. {_ASTROMETRY_ASK_AGAIN}"
        )
    if answer.field("Center-site name").upper() in ("GEOCENTRIC", "BODY CENTER"):
        return {"stn": "500"}
    place = re.findall(r"[+-]?\d*\.\d+(?:E[+-]?\d+)?", answer.field("Center geodetic"))
    if len(place) != 3:
        log.fail(f"the header has no line 'Center geodetic' with the site. {_ASTROMETRY_ASK_AGAIN}")
    return {
        "stn": ROVING,
        "sys": "WGS84",
        "pos1": place[0],
        "pos2": place[1],
        "pos3": float(place[2]) * 1e3,
    }


def _sightings(answer: Answer, log: Log) -> Sightings:
    names = answer.names.strip("\n")
    if not (column := _ASTROMETRIC.search(names)):
        log.fail(f"this Horizons table has no astrometric RA and Dec. {_ASTROMETRY_ASK_AGAIN}")
    if not (scale := re.search(r"DATE_+(?:\((UT|TT)\)|JD(UT|TT))", names)) or re.search(
        r"\(ZONE\)|UT[+-]\d", names
    ):
        log.fail("the times are not in UT or TT. Ask Horizons again, with no time zone.")
    shared = {"name": answer.target} | _site(answer, log)
    separator = next((mark for mark in ";,\t" if mark in names), None)
    records = {}
    for number, line in answer.rows:
        if line.lstrip().startswith(">"):
            continue  # "Daylight Cut-off Requested"
        date = re.match(_DATE, line)
        if separator:
            place = names[: column.start()].count(separator)
            direction = [cell.strip(' "') for cell in line.split(separator)[place : place + 2]]
        else:
            found = _DIRECTION.match(line, max(column.start() - 1, date.end() if date else 0))
            direction = list(found.groups()) if found and found.start(1) <= column.end() else []
        if not (date and (date["jd"] or date["date"]) and len(direction) == 2):
            log.bad(number, "the row lacks its date, RA or Dec. Restore or remove it.")
            continue
        time = {f"time ({scale[1] or scale[2]})": date["jd"] or date["date"]}
        records[number] = shared | time | {"ra": direction[0], "dec": direction[1]}
    if not records:
        return Sightings(None, [])
    # Only decimals are degrees.
    heading = "ra" if any(" " in str(record["ra"]) for record in records.values()) else "ra_deg"
    rows = [
        {heading if key == "ra" else key: value for key, value in record.items()}
        for record in records.values()
    ]
    part = table_sightings(record_table(rows, log, [*records]))
    # The dates are those that were asked for, however few their digits.
    return part._replace(
        optical=part.optical and dataclasses.replace(part.optical, time_rounding=None)
    )


def horizons_sightings(text: Text) -> list[Sightings]:
    """Read the astrometric directions."""
    return [_sightings(answer, text.log) for answer in answers(text)]


_UNITS = {
    "AU-D": (1.0, 1.0),
    "KM-D": (1 / AU_KM, 1.0),
    "KM-S": (1 / AU_KM, 1 / DAY_S),
}  # in au and days
_B1950 = 2_433_282.42345905  # Julian date
_FK4_EQUINOX = 0.525 * ARCSEC  # from the dynamical equinox of B1950
_OBLIQUITY_B1950 = 84_404.836 * ARCSEC
# DE440 holds no centre of these. Each is the sum of its large moons' distances times their shares of the mass.
_OFF_BARYCENTRE_KM = {"jupiter": 230, "saturn": 310, "uranus": 45, "neptune": 75, "pluto": 2140}
_ORBITS_ASK_AGAIN = "Ask Horizons for a vector table, and save its whole answer."


@dataclasses.dataclass(frozen=True)
class _Block:
    """The columns of one answer."""

    answer: Answer
    columns: dict[str, pa.Array]
    rows: Rows

    def field(self, label: str) -> str:
        return self.answer.field(label)

    def numbers(self, *labels: str) -> Float[np.ndarray, "n k"]:
        return np.stack([self.rows.parse(self.columns[label], label) for label in labels], axis=-1)

    def has(self, *labels: str) -> bool:
        return all(label in self.columns for label in labels)


def holds_elements(text: Text) -> bool:
    """Return whether the table is of osculating elements."""
    return any(re.match(r"(?i)\s*Output type\s*:.*elements", line) for line in text.head)


def _blocks(text: Text) -> list[_Block]:
    return [_read_block(answer, text.log) for answer in answers(text)]


def _read_block(answer: Answer, log: Log) -> _Block:
    names = answer.names
    separator = next((mark for mark in ";,\t" if mark in names), None)
    labels = [label.strip(' "\n') for label in names.split(separator)]
    if not labels or not labels[0].startswith("JD"):
        log.fail(
            f"the Horizons header, with the columns, units and centre, is missing. {_ORBITS_ASK_AGAIN}"
        )
    groups: list[tuple[int, list[str]]] = []
    for number, line in answer.rows:
        if separator or not groups or re.search(r"= *(A\.D|B\.C)\.", line):
            groups.append((number, []))
        groups[-1][1].append(line)
    records = {}
    for number, group in groups:
        record = _read_record(group, labels, separator)
        if record is None:
            log.bad(number, "the record has a value too many or too few. Restore or remove it.")
        else:
            records[number] = record
    columns = {
        label: pa.array([record.get(label, "") for record in records.values()], pa.string())
        for label in labels
    }
    return _Block(answer, columns, Rows(log, np.array(list(records), int)))


def _read_record(
    group: list[str], labels: list[str], separator: str | None
) -> dict[str, str] | None:
    if separator:
        cells = [cell.strip(' "') for cell in group[0].rstrip(' \t,;"').split(separator)]
        return dict(zip(labels, cells, strict=True)) if len(cells) == len(labels) else None
    jd, rest = group[0].split("=")[0].strip(), " ".join(group[1:]).upper()
    if "=" in rest:
        pairs = re.findall(r"\b(\w+) *= *([^\s=]+)(?![^\s=]* *=)", rest)
        # A label that comes twice means that the next record has lost its date.
        return {labels[0]: jd, **dict(pairs)} if len(dict(pairs)) == len(pairs) else None
    labels = [
        label for label in labels if not label.startswith("DEL")
    ]  # TDB − UT is on the date's line
    cells = [jd, *rest.split()]
    return dict(zip(labels, cells, strict=True)) if len(cells) == len(labels) else None


def _times(block: _Block) -> Float[np.ndarray, " n"]:
    label = next(iter(block.columns))
    jd = rescale(block.numbers(label)[:, 0], "utc" if "UT" in label else "tdb", "tdb")
    block.rows.reject(np.isnan(jd), f"{label} is outside the calendar. Correct it.")
    return jd


def _units(block: _Block) -> tuple[float, float]:
    units = block.field("Output units").upper()[:4]
    if units not in _UNITS:
        block.rows.log.fail(
            f"the header has no line 'Output units' with AU-D, KM-S or KM-D. {_ORBITS_ASK_AGAIN}"
        )
    return _UNITS[units]


def _orientation(block: _Block) -> tuple[str, Float[np.ndarray, "3 3"]]:
    """Return the frame in which the results will be, and the matrix that takes vectors there."""
    # Older answers name the frame and the plane on separate lines.
    frame, plane = block.field("Reference frame"), block.field("Coordinate syste?m")
    words = f"{frame} {plane}".lower()
    if re.search(r"body|of date|node|iau_", words) or not re.search(r"icrf|j2000|b1950|fk4", words):
        block.rows.log.note(
            f"the reference plane {shown(plane or frame)} has no fixed rotation to the ecliptic, so its axes "
            "were kept. For ecliptic results, ask Horizons for the ecliptic or the ICRF equator."
        )
        return "input", np.eye(3)
    to_icrf = np.eye(3)
    if re.search(r"b1950|fk4", words):
        tilt = _OBLIQUITY_B1950 if "eclip" in words else 0.0
        turn = 0.0 if "eclip" in words else _FK4_EQUINOX
        to_icrf = erfa.rx(tilt, erfa.rz(turn, erfa.pmat76(_B1950, 0.0))).T
        block.rows.log.note(
            "B1950 axes were rotated to J2000; definitions of them differ by up to 1″."
        )
    elif "eclip" in words:
        return "ecliptic", np.eye(3)
    return "ecliptic", ECLIPTIC_TO_EQUATORIAL.T @ to_icrf


def _centre(block: _Block) -> tuple[str, float | None]:
    """Return the origin and its mu."""
    body, site = block.field("Center body name"), block.field("Center-site name")
    if not body:
        block.rows.log.fail(f"the header has no line 'Center body name'. {_ORBITS_ASK_AGAIN}")
    code = re.search(r"\((\d+)\)$", body)
    origin = ORIGINS.get(int(code[1])) if code else None
    if site.upper() not in ("", "BODY CENTER", "GEOCENTRIC"):
        body, origin = f"{site} on {body}", None
    if origin is None:
        if block.rows.log.choices.mu is None:
            block.rows.log.note(
                f"no mu is known for the centre {shown(body)}. Give --mu, or use a body's centre."
            )
        return body.lower(), None
    if origin in _OFF_BARYCENTRE_KM:
        block.rows.log.note(
            f"the centre of {origin.title()} is up to {_OFF_BARYCENTRE_KM[origin]:,} km from the barycentre of its "
            "system, which stands for it if the orbit is moved to the Sun. To avoid that, ask Horizons for the "
            "barycentre or the Sun as centre."
        )
    # The Moon is the one common target heavy enough to change its own period by a percent.
    target = re.search(r"\((301|399)\)$", block.field("Target body name"))
    if target and origin in ("earth", "moon"):
        return origin, GM["earth"] + GM["moon"]
    return origin, GM[origin]


def _vectors(block: _Block) -> Positions:
    log = block.rows.log
    if not block.has("X", "Y", "Z"):
        log.fail(f"this Horizons table has no X, Y and Z. {_ORBITS_ASK_AGAIN}")
    if re.search(r"(?i)astrometric|apparent|corrected", block.field("Output type")):
        log.note(
            "the vectors are corrected for light time, so they follow no exact orbit. Ask for geometric ones."
        )
    (au, day), (frame, rotation), (origin, mu) = _units(block), _orientation(block), _centre(block)
    times, positions = _times(block), block.numbers("X", "Y", "Z") @ rotation.T * au
    velocities = (
        block.numbers("VX", "VY", "VZ") @ rotation.T * (au / day)
        if block.has("VX", "VY", "VZ")
        else None
    )
    if (centre := chosen_centre(log, origin, 1)) is not None:
        motion = (
            motion_of(positions, velocities)
            if velocities is not None
            else chord_motion(times, positions)
        )
        given = find_units(log, centre, 1, "au", "day", dated=True, motion=motion).mu
        mu = mu if given is None else float(given[0])
    return Positions(
        np.full(len(times), block.answer.target),
        times,
        positions,
        None,
        velocities,
        block.rows.line,
        mu,
        frame,
        origin,
        "au",
        "day",
        True,
        log.source,
    )


def _check_alike(parts: list[Positions] | list[Orbits], log: Log) -> None:
    if len({(part.frame, part.origin) for part in parts}) > 1:
        log.fail(
            "the Horizons tables in the file differ in centre or plane. Put them in separate files."
        )


def horizons_positions(text: Text) -> Positions:
    """Read vectors, in au, days and the ecliptic of J2000, about the file's own centre."""
    parts = [_vectors(block) for block in _blocks(text)]
    _check_alike(parts, text.log)
    if len({part.mu for part in parts}) > 1:
        text.log.fail(
            "the Horizons tables in the file need different values of mu. Put them in separate files."
        )
    columns = {
        key: [getattr(part, key) for part in parts]
        for key in ("name", "times", "positions", "velocities", "line")
    }
    joined: dict = {
        key: None if any(one is None for one in all_) else np.concatenate(all_)
        for key, all_ in columns.items()
    }
    return dataclasses.replace(parts[0], **joined)


def _element_states(block: _Block, mu: float) -> Float[np.ndarray, "n 6"]:
    """Return the states of the elements, in au and days, on the file's own axes."""
    au, _ = _units(block)
    e, q, i, node, peri, anomaly, a, tp = block.numbers(
        "EC", "QR", "IN", "OM", "W", "MA", "A", "TP"
    ).T
    angles = np.radians([i, node, peri])
    label = next(iter(block.columns))
    epoch = split_days(block.columns[label], block.numbers(label)[:, 0])
    since = (epoch - split_days(block.columns["TP"], tp)).sum(axis=0)
    # Horizons can be asked to count Tp from the epoch, and its header does not always say so.
    since = np.where(np.abs(tp) < np.abs(since), -tp, since)
    # The mean anomaly has more digits than Tp, except near a parabola, where it and a lose theirs.
    by_anomaly = np.abs(e - 1) > 1e-3
    return np.where(
        by_anomaly[:, None],
        keplerian_states(block.rows, by_anomaly, a * au, e, angles, np.radians(anomaly), mu),
        cometary_states(block.rows, ~by_anomaly, q * au, e, angles, since, mu),
    )


def _orbits(block: _Block) -> Orbits:
    log = block.rows.log
    origin, mu = _centre(block)
    if stated := re.match(r"(\d\.\d+E[+-]\d+) *(au|km)", block.field("Keplerian GM")):
        mu = float(stated[1]) * (1 if stated[2] == "au" else DAY_S**2 / AU_KM**3)
    elif log.choices.mu is not None and block.has("X"):
        mu = _vectors(block).mu
    if mu is None:
        log.fail(
            f"no mu is known for the centre {shown(origin)}. Give --mu, or ask Horizons for another centre."
        )
    frame, rotation = _orientation(block)
    if block.has("EC", "QR", "IN", "OM", "W", "MA", "A", "TP"):
        state = _element_states(block, mu) @ np.kron(np.eye(2), rotation.T)
    elif (vectors := _vectors(block)).velocities is not None:
        state = np.hstack([vectors.positions, vectors.velocities])
    else:
        log.fail(
            "the Horizons table has no velocities. Ask for state vectors, or fit an orbit with `jorbit fit`."
        )
    parameters = {
        key: np.full(len(state), block.answer.constant(key)) for key in (*MODELLED, "amrat")
    }
    names, times = np.full(len(state), block.answer.target), _times(block)
    return orbits_from_rows(
        block.rows, names, times, state, mu, frame=frame, origin=origin, parameters=parameters
    )


def horizons_orbits(text: Text) -> Orbits:
    """Read elements or state vectors, one orbit for each epoch."""
    parts = [_orbits(block) for block in _blocks(text)]
    _check_alike(parts, text.log)
    return Orbits.join(parts)


def is_object_data(text: Text) -> bool:
    """Return whether an answer gives a small body's own elements, and no table was asked for."""
    if not any(re.search(r"J2000 helio\. ecliptic osc\. elements", line) for line in text.head):
        return False
    return not re.search(rb"\$\$[SE]OE|Ephemeris /|Target body name|No ephemeris", text.data)


def read_object_data(text: Text) -> Orbits:
    """Read the elements of each object's solution, at the solution's own epoch."""
    solutions = []
    line = 1
    for part in re.split(r"(?=JPL/HORIZONS)", str(text)):
        if "osc. elements" in part:
            answer = Answer(part, "", [])
            epoch = answer.constant("EPOCH")
            elements = np.array(
                [answer.constant(label) for label in ("QR", "EC", "IN", "OM", "W", "TP")]
            )
            elements[5] -= epoch
            title = re.match(r"JPL/HORIZONS(.{0,200}?)\d{4}-\w{3}-\d\d \d\d:", part)
            name = (
                re.sub(r"^\(([^()]*)\)$", r"\1", title[1].strip())[:MAX_NAME_LENGTH]
                if title
                else "target"
            )
            parameters = {key: answer.constant(key) for key in (*MODELLED, "amrat")}
            # A number may have lost its end unless the label that follows the six elements is there.
            if np.isfinite(elements).all() and re.search(r"\sA ?=", part):
                solutions.append(Solution(line, name, epoch, "cometary", elements, parameters))
            else:
                text.log.bad(
                    line,
                    "the elements are cut short. Ask Horizons again, and save its whole answer.",
                )
        line += part.count("\n")
    return solution_orbits(solutions, text.log)
