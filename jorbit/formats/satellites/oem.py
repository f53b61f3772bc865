"""Reading a CCSDS orbit ephemeris message (OEM), as text or XML."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jorbit.clock import ExactDates
from jorbit.constants import AU_KM, DAY_S
from jorbit.dates import GivenScale
from jorbit.earth_frames import to_gcrf
from jorbit.errors import InputError, shown
from jorbit.formats.satellites.ccsds import (
    COMMENT,
    DATA,
    HEADER_KEYS,
    Block,
    Entry,
    Fault,
    messages,
    parse_epoch,
    parse_number,
)
from jorbit.formats.satellites.names import distinct_names
from jorbit.formats.satellites.state_vectors import (
    METADATA_KEYS,
    SOLAR_ORIGINS,
    STATE_KEYS,
    Centre,
    frame_dates,
    read_centre,
    read_frame,
    read_state,
)
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.reporting import Log, default_name, listed
from jorbit.records.positions import Positions

_KNOWN_KEYS = METADATA_KEYS | {
    *("START_TIME", "STOP_TIME", "USEABLE_START_TIME", "USEABLE_STOP_TIME"),
    *("INTERPOLATION", "INTERPOLATION_DEGREE"),
}
_COLUMNS = (*STATE_KEYS, "X_DDOT", "Y_DDOT", "Z_DDOT")
_ROUNDING_DAYS = 1 / DAY_S  # the ends of a span may be written with fewer digits than its states


@dataclasses.dataclass
class _Written:
    """A segment as the file has it."""

    metadata: Block
    rows: list[Entry | Block] = dataclasses.field(default_factory=list)
    """A line of text or a group of XML for each state."""


class _Segment(NamedTuple):
    """A segment's states, in km and km/s on the ICRF's axes."""

    name: str
    identifier: str
    centre: Centre
    lines: Int[np.ndarray, " n"]
    dates: ExactDates
    states: Float[np.ndarray, "n 6"]
    usable: list[float]
    """The TDB Julian dates between which it may be used. One that is not stated is NaN."""


def read_oem(text: Text) -> Positions:
    """Read the states of all segments, which must have one centre."""
    log = text.log
    segments: list[_Segment] = []
    try:
        for entries in messages(text, "OEM"):
            segments += filter(None, (_segment(one, log) for one in _split(entries, log)))
    except Fault as fault:
        log.fail(str(fault), fault.line)
    log.check(len(segments), "times and positions")

    origin, mu = _common_centre(segments, log)
    names = distinct_names([one.name for one in segments], [one.identifier for one in segments])
    _note_breaks(names, log)
    states = np.concatenate([one.states for one in segments])
    owner = np.repeat(np.arange(len(segments)), [len(one.lines) for one in segments])
    solar = origin in SOLAR_ORIGINS
    # Away from the Earth a fit counts in the days of the dates, as for any table of positions.
    in_seconds = origin == "earth"
    length = AU_KM if solar else 1.0
    time = 1.0 if in_seconds else DAY_S
    return Positions(
        name=names[owner],
        times=np.concatenate([one.dates.jd for one in segments]),
        positions=states[:, :3] / length,
        sigma=None,
        velocities=states[:, 3:] * (time / length),
        line=np.concatenate([one.lines for one in segments]),
        mu=mu * time**2 / length**3,
        frame="equatorial",
        origin=origin,
        length_unit="au" if solar else "km",
        time_unit="s" if in_seconds else "day",
        dated=True,
        source=log.source,
        remainder=np.concatenate([one.dates.remainder for one in segments]),
        segment=owner,
        usable=np.array([one.usable for one in segments])[owner],
    )


def _group(start: Entry, following: Iterator[Entry]) -> Block:
    """Return the entries up to the end of the group that `start` opens."""
    stop = start.key.replace("_START", "_STOP")
    members: list[Entry] = []
    for entry in following:
        if entry.key == stop:
            return Block(members, start.line)
        if entry.key.endswith("_START"):
            break
        members.append(entry)
    raise Fault(f"{start.key} has no {stop}. Restore it, or get the file again.", start.line)


def _split(entries: list[Entry], log: Log) -> list[_Written]:
    """Return the segments of one message."""
    segments: list[_Written] = []
    following = iter(entries[1:])
    for entry in following:
        if entry.key == "META_START":
            segments.append(_Written(_group(entry, following)))
        elif entry.key == "COVARIANCE_START":
            _group(entry, following)
            log.note("the covariances were not read, so all states have one weight in a fit.")
        elif entry.key == COMMENT or entry.key in HEADER_KEYS:
            continue
        elif segments and entry.key == DATA:
            segments[-1].rows.append(entry)
        elif segments and entry.key == "STATE_START":
            segments[-1].rows.append(_group(entry, following))
        else:
            raise Fault(
                f"{shown(entry.key or entry.value)} is out of place. A segment has its keywords "
                "between META_START and META_STOP, and then its states.",
                entry.line,
            )
    return segments


def _row(written: Entry | Block, scale: GivenScale) -> list[float]:
    """Return the two parts of a state's date, and its six numbers."""
    if isinstance(written, Block):
        return [*written.date("EPOCH", scale), *read_state(written)]
    epoch, *fields = written.value.split()
    if len(fields) not in (len(STATE_KEYS), len(_COLUMNS)):
        raise InputError(
            f"{shown(written.value)} is not a date and six numbers, or nine with the acceleration. "
            "Restore or remove the line."
        )
    numbers = list(map(parse_number, fields, _COLUMNS))
    return [*parse_epoch(epoch, scale), *numbers[: len(STATE_KEYS)]]


def _segment(written: _Written, log: Log) -> _Segment | None:
    """Return a segment's good states, or None if it has none."""
    metadata = written.metadata
    metadata.check_keywords(_KNOWN_KEYS, log)
    centre = read_centre(metadata)
    frame = read_frame(metadata, "REF_FRAME", centre)
    scale = metadata.time_scale()
    rows = []
    lines = []
    for row in written.rows:
        try:
            rows.append(_row(row, scale))
            lines.append(row.line)
        except InputError as error:
            log.bad(error.line if isinstance(error, Fault) else row.line, str(error))
    if not rows:
        log.note(f"the segment on line {metadata.line} has no states.")
        return None
    table = np.array(rows)
    whole, part = table[:, :2].T
    _note_span(metadata, whole + part, scale, log)
    dates = ExactDates.of(whole, part, scale)
    return _Segment(
        name=metadata.text("OBJECT_NAME", ""),
        identifier=metadata.text("OBJECT_ID", default_name(log.source)),
        centre=centre,
        lines=np.array(lines),
        dates=dates,
        states=to_gcrf(table[:, 2:], frame, frame_dates(metadata, frame, dates)),
        usable=[
            float(ExactDates.of(*metadata.date(key, scale), scale).jd)
            if key in metadata
            else np.nan
            for key in ("USEABLE_START_TIME", "USEABLE_STOP_TIME")
        ],
    )


def _note_span(metadata: Block, jd: Float[np.ndarray, " n"], scale: GivenScale, log: Log) -> None:
    """Add notes if a segment's dates, in its own scale, do not suit the spans that it states."""

    def days_after(key: str) -> Float[np.ndarray, " n"]:
        return jd - sum(metadata.date(key, scale)) if key in metadata else np.zeros_like(jd)

    if days_after("STOP_TIME").max() < -_ROUNDING_DAYS:
        log.note("a segment ends before its STOP_TIME. The file may have been cut short.")
    early = np.minimum(days_after("START_TIME"), days_after("USEABLE_START_TIME")).min()
    late = np.maximum(days_after("STOP_TIME"), days_after("USEABLE_STOP_TIME")).max()
    if max(-early, late) > _ROUNDING_DAYS:
        log.note(
            "some states lie outside the span that their segment calls usable. They were read too; "
            "leave them out of a fit with --start and --stop."
        )


def _common_centre(segments: list[_Segment], log: Log) -> Centre:
    centre = segments[0].centre
    for segment in segments:
        if segment.centre != centre:
            log.fail(
                f"the centre changes from {centre.origin!r} to {segment.centre.origin!r}. "
                "Put each centre's segments in a file of their own.",
                int(segment.lines[0]),
            )
    return centre


def _note_breaks(names: np.ndarray, log: Log) -> None:
    distinct, counts = np.unique(names, return_counts=True)
    broken = distinct[counts > 1].tolist()
    if broken:
        log.note(
            f"the path of {listed(broken)} has several segments. If a manoeuvre parts them, no one "
            "orbit fits them all; choose one with --start and --stop."
        )
