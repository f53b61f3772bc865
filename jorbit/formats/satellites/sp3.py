"""Reading SP3, versions a to d: the precise orbits of navigation and geodetic satellites."""

import collections
import dataclasses
import re

import numpy as np

from jorbit.clock import ExactDates
from jorbit.constants import DAY_S, GM_EARTH
from jorbit.dates import GivenScale, read_date_in_parts
from jorbit.earth_frames import EarthFrame, frame_named, to_gcrf
from jorbit.errors import InputError, shown
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.reporting import Log, listed
from jorbit.records.positions import Positions

# Each time system as a scale, and the seconds by which it lags that scale. "CCC" fills the field
# before version c, when all files were in GPS time. GLO is left out, since some programs take it
# for UTC and others for Moscow's time.
_TIME_SYSTEMS: dict[str, tuple[GivenScale, float]] = {
    **dict.fromkeys(("GPS", "GAL", "QZS", "IRN", "CCC"), ("gps", 0.0)),
    **dict.fromkeys(("BDT", "BDS"), ("gps", 14.0)),
    "TAI": ("tai", 0.0),
    "UTC": ("utc", 0.0),
}
# Labels that leave the format's own rule in force, which is that the axes are fixed to the Earth.
_EARTH_FIXED = ("", "UNDEF", "ECEF", "ECF")
_KM_PER_DM = 1e-4
_ABSENT = 999_999.999999  # meant for clocks, but some programs write it for a position too

_EPOCH_COUNT = slice(32, 39)
_FRAME = slice(46, 51)
_MANOEUVRE_FLAG = slice(78, 79)

_FIRST_LINE = re.compile(r"#[a-dA-D ][PV ] ?\d{4} ")
_EPOCH = re.compile(r"\*\s+(\d{4})" + r"\s+(\d\d?)" * 4 + r"\s+(\d?\d?)(\.\d*)?")
# Numbers have six decimals, so one with fewer was cut short.
_NUMBER = r"(?:\s+|(?=-))([+-]?\d{0,7}\.\d{6,})"
_RECORD = re.compile(rf"[PV]([A-Z ][ \d]\d){_NUMBER * 3}(?![^\s-])")
# The rest of the header, comments, correlations and the end.
_UNUSED = ("##", "+", "%", "/*", "EP", "EV", "EOF")


@dataclasses.dataclass
class _Row:
    """One satellite at one epoch."""

    name: str
    line: int
    epoch: tuple[float, float]
    position: list[float]
    manoeuvres: int
    """How many manoeuvres of this satellite are flagged up to this epoch."""
    velocity: list[float] | None = None


def read_sp3(text: Text) -> Positions:
    """Read every satellite's positions, and velocities if all have them, into the GCRF."""
    log = text.log
    lines = [line.rstrip() for line in str(text).split("\n")]
    headers = {number: line for number, line in enumerate(lines, 1) if _FIRST_LINE.match(line)}
    frame = _frame(headers, log)
    scale, lag = _time_system(lines, log)
    rows = _rows(lines, scale, log)
    log.check(len(rows), "times and positions")
    _check_length(headers, lines, log)

    whole, part = np.array([row.epoch for row in rows]).T
    dates = ExactDates.of(whole, part + lag / DAY_S, scale)
    vectors = np.array([row.position for row in rows])
    velocities = [row.velocity for row in rows if row.velocity]
    moving = len(velocities) == len(rows)
    if moving:
        vectors = np.hstack([vectors, np.array(velocities) * _KM_PER_DM])
    elif velocities:
        log.note("some positions have no velocity, so no velocity was read.")
    vectors = to_gcrf(vectors, frame, dates)
    return Positions(
        name=np.array([row.name for row in rows]),
        times=dates.jd,
        positions=vectors[:, :3],
        sigma=None,
        velocities=vectors[:, 3:] if moving else None,
        line=np.array([row.line for row in rows]),
        mu=GM_EARTH,
        frame="equatorial",
        origin="earth",
        length_unit="km",
        time_unit="s",
        dated=True,
        source=log.source,
        remainder=dates.remainder,
        segment=np.array([row.manoeuvres for row in rows]),
    )


def _frame(headers: dict[int, str], log: Log) -> EarthFrame:
    """Return the frame that the first line names. Files that were joined have several."""
    frames: set[EarthFrame] = set()
    for number, line in headers.items():
        label = line[_FRAME].strip()
        try:
            frames.add("ITRF" if label.upper() in _EARTH_FIXED else frame_named(label))
        except InputError as error:
            log.fail(str(error), number)
        if len(frames) > 1:
            log.fail("a second file starts here, in another frame. Read them apart.", number)
    if not frames:
        log.fail("the first line of the SP3 header is damaged. Get the file again.")
    return frames.pop()


def _time_system(lines: list[str], log: Log) -> tuple[GivenScale, float]:
    """Return the scale that the first "%c" line of each header names, and the lag behind it."""
    systems = set()
    previous = ""
    for number, line in enumerate(lines, 1):
        if line.startswith("%c") and not previous.startswith("%c"):
            label = line[9:12].strip()
            if label.upper() not in _TIME_SYSTEMS:
                log.fail(
                    f"the time system {shown(label)} is not one that jorbit converts. "
                    "Give the file in GPS, GAL, QZS, IRN, BDT, TAI or UTC.",
                    number,
                )
            systems.add(_TIME_SYSTEMS[label.upper()])
            if len(systems) > 1:
                log.fail("a second time system starts here. Read the files apart.", number)
        previous = line or previous
    if not systems:
        log.fail("the header has no line %c, which names the time system. Get the file again.")
    return systems.pop()


def _epoch(line: str, scale: GivenScale) -> tuple[float, float]:
    """Return the two parts of the Julian date on an epoch's line."""
    match = _EPOCH.fullmatch(line)
    if match is None or not (match[6] or match[7]):
        raise InputError(f"the epoch {shown(line)} is damaged. Restore it, or get the file again.")
    year, month, day, hour, minute, second = (int(field or 0) for field in match.groups()[:6])
    decimals = (match[7] or ".") + "0"
    date = f"{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}{decimals}"
    whole, part, _ = read_date_in_parts(date, scale)
    return whole, part


def _record(line: str) -> tuple[str, list[float] | None]:
    """Return a line's satellite and its vector, which is None if marked as absent."""
    match = _RECORD.match(line)
    if match is None:
        raise InputError(
            f"{shown(line)} is not a whole position or velocity. Restore or remove it."
        )
    # Version a has GPS alone, and leaves out its letter.
    name = (match[1][0].strip() or "G") + match[1][1:].replace(" ", "0")
    vector = [float(field) for field in match.groups()[1:]]
    absent = not any(vector) or any(abs(value) == _ABSENT for value in vector)
    return name, None if absent else vector


def _rows(lines: list[str], scale: GivenScale, log: Log) -> list[_Row]:
    rows = []
    first_manoeuvre_lines: dict[str, int] = {}
    manoeuvre_counts: collections.Counter[str] = collections.Counter()
    epoch = None
    at_epoch: dict[str, _Row | None] = {}
    for number, line in enumerate(lines, 1):
        if not line or line.startswith(_UNUSED) or _FIRST_LINE.match(line):
            continue
        try:
            if line.startswith("*"):
                at_epoch = {}
                epoch = None  # if this line is damaged, its records must not get the last date
                epoch = _epoch(line, scale)
                continue
            name, vector = _record(line)
            if epoch is None:
                raise InputError("the record has no epoch above it. Restore the epoch's line.")
            if line.startswith("V"):
                _add_velocity(at_epoch, name, vector)
                continue
            if name in at_epoch:
                raise InputError(
                    f"{name} has a second position at one epoch. Remove it, or restore the line of "
                    "its own epoch."
                )
        except InputError as error:
            log.bad(number, str(error))
            continue
        if line[_MANOEUVRE_FLAG] == "M":
            first_manoeuvre_lines.setdefault(name, number)
            manoeuvre_counts[name] += 1
        if vector is None:
            at_epoch[name] = None
            log.skip("missing-position")
        else:
            rows.append(_Row(name, number, epoch, vector, manoeuvre_counts[name]))
            at_epoch[name] = rows[-1]
    if first_manoeuvre_lines:
        log.note(
            f"a manoeuvre is flagged for {listed(list(first_manoeuvre_lines))}, first on line "
            f"{min(first_manoeuvre_lines.values())}. "
            "No one orbit fits the positions before and after it."
        )
    return rows


def _add_velocity(
    at_epoch: dict[str, _Row | None], name: str, velocity: list[float] | None
) -> None:
    if name not in at_epoch:
        raise InputError(f"the velocity of {name} follows no position. Restore or remove it.")
    row = at_epoch[name]
    if row is None:
        return
    if row.velocity:
        raise InputError(f"{name} has a second velocity at one epoch. Remove it.")
    row.velocity = velocity


def _check_length(headers: dict[int, str], lines: list[str], log: Log) -> None:
    """Add a note if the file has fewer epochs than its header promises."""
    counts = [line[_EPOCH_COUNT].strip() for line in headers.values()]
    promised = sum(int(count) for count in counts if count.isdecimal())
    found = sum(line.startswith("*") for line in lines)
    if found < promised:
        log.note(
            f"the header promises {promised:,} epochs, but the file has {found:,}. "
            "It may have been cut short."
        )
