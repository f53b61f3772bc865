"""An account of how a file is read, for `jorbit inspect`."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jorbit.dates import Scale, format_date
from jorbit.errors import InputError
from jorbit.formats.detection import ADES_XML, Found, Source, detect
from jorbit.formats.readers import log_for, read_as
from jorbit.formats.table.choices import Choices, Place, Renames, as_renames
from jorbit.formats.table.headings import Content
from jorbit.formats.table.reporting import Log, visible
from jorbit.formats.table.table import IGNORED
from jorbit.pickles import pickle_as
from jorbit.records.conjunctions import Conjunctions
from jorbit.records.observations import Observations
from jorbit.records.orbits import Orbits
from jorbit.records.positions import Positions

_MOST_LISTED = 10
_FEWEST_TO_FIT = 3  # states of one object; fewer are taken for orbits

_Fact = tuple[str, str]  # a label and its text


@pickle_as("Inspection")
@dataclasses.dataclass(frozen=True, repr=False)
class Inspection:
    """What a file was taken to be. It prints as `jorbit inspect` does."""

    source: str
    format: str
    content: Content
    columns: dict[str, str]
    """How each column that was read was understood."""
    ignored: list[str]
    notes: list[str]
    table: Observations | Positions | Orbits | Conjunctions | None
    """What was read, or None if there is an `error`."""
    error: str | None

    def __repr__(self) -> str:
        lines = [f"{self.source}: {self.content}, from {self.format}"]
        if self.columns:
            width = max(map(len, self.columns))
            lines.append("columns")
            lines += [f"  {heading:{width}}  {how}" for heading, how in self.columns.items()]
        facts = []
        if self.ignored:
            facts.append(("ignored", ", ".join(self.ignored)))
        if self.table is not None:
            facts += _facts(self.table)
        facts += [("note", note) for note in self.notes]
        lines += [f"{label:8} {text}" for label, text in facts]
        return "\n".join(map(visible, lines))


def inspect(
    path: Source,
    *,
    columns: Renames | None = None,
    mu: str | float | None = None,
    site: Place | None = None,
) -> Inspection:
    """Return what a file is taken to be, how each column is read, and its objects, dates and sites.

    A file of no known format is an `InputError`. Any later fault is the result's `error`.

    Args:
        columns: what some columns hold, like {"t": "mjd_tai", "id": "ignore"}.
        mu: the centre of positions or orbits: a body's name, or its GM.
        site: for astrometry that names none: an MPC code, or "latitude,longitude,height".
    """
    natural = _inspect(path, Choices(as_renames(columns), mu, site), None)
    if not _may_be_orbits(natural):
        return natural
    as_orbits = _inspect(path, Choices(as_renames(columns), mu, site), "orbits")
    return natural if as_orbits.error else as_orbits


def _may_be_orbits(inspection: Inspection) -> bool:
    """Return whether a file failed as positions, or holds too few states for a fit."""
    table = inspection.table
    if table is None:
        return inspection.content == "positions"
    if not isinstance(table, Positions) or table.velocities is None:
        return False
    _, counts = np.unique(table.name, return_counts=True)
    return bool(counts.max() < _FEWEST_TO_FIT)


def _inspect(path: Source, choices: Choices, wanted: Content | None) -> Inspection:
    """Read a file as `wanted`, or else as its most natural content, and say how it went."""
    messages: list[str] = []
    log = log_for(path, choices, report=messages.append)
    found = detect(path, log, hold=wanted is None)
    content = wanted or next(iter(found.readers))
    log.strict = content == "positions"
    table = None
    error = None
    try:
        table = read_as(content, [found], [log])
    except InputError as fault:
        error = str(fault)
    notes = [message.removeprefix(log.source).lstrip(":, ") for message in messages]
    others = [one for one in found.readers if one not in (content, "positions")]
    if others == ["orbits"] and isinstance(table, Positions) and table.velocities is None:
        others = []  # positions alone make no orbit
    if others and table is not None:
        notes.append(f"it can be read as {' or '.join(others)} too.")
    read, ignored = _columns_used(found, log)
    return Inspection(log.source, found.format, content, read, ignored, notes, table, error)


def _columns_used(found: Found, log: Log) -> tuple[dict[str, str], list[str]]:
    """Return how each column was read, and the headings of those that were ignored."""
    read = {heading: how for heading, how in log.columns.items() if how != IGNORED}
    # Other formats are restated as tables, whose headings the user has never seen.
    if not (found.table or (found.format == ADES_XML and read)):
        return {}, []
    return read, [heading for heading, how in log.columns.items() if how == IGNORED and heading]


def _tally(values: np.ndarray) -> str:
    """Return the number of distinct values, and the commonest with their counts."""
    distinct, first, counts = np.unique(values, return_index=True, return_counts=True)
    commonest = np.lexsort([first, -counts])[:_MOST_LISTED]
    if counts.max() > 1:
        items = [f"{distinct[k]} ({counts[k]:,})" for k in commonest]
    else:
        items = [str(distinct[k]) for k in commonest]
    if len(distinct) > _MOST_LISTED:
        items.append("...")
    return f"{len(distinct):,}: {', '.join(items)}"


def _span(times: np.ndarray, scale: Scale | None) -> str:
    """Return the first and the last time, as dates if they have a scale."""
    ends = times.min(), times.max()
    first, last = (format_date(time, scale) if scale else f"{time:.10g}" for time in ends)
    span = first if first == last else f"{first} to {last}"
    return f"{span} {scale.upper()}" if scale else f"{span}, on the table's own clock"


def _facts(table: Observations | Positions | Orbits | Conjunctions) -> Iterator[_Fact]:
    yield "rows", f"{len(table):,}"
    if isinstance(table, Observations):
        yield from _astrometry_facts(table)
    elif isinstance(table, Conjunctions):
        yield from _conjunction_facts(table)
    else:
        yield from _state_facts(table)
    if isinstance(table, Orbits):
        yield from _orbit_facts(table)


def _astrometry_facts(table: Observations) -> Iterator[_Fact]:
    if len(table):
        yield "objects", _tally(table.name)
        yield "dates", _span(table.jd_utc, "utc")
        yield "sites", _tally(table.site)
    radar = table.radar
    if radar:
        yield "radar", f"{np.sum(~radar.doppler)} delays and {np.sum(radar.doppler)} Doppler shifts"
        yield "objects", _tally(radar.name)
        yield "dates", _span(radar.jd_utc, "utc")
        yield "sites", _tally(radar.receiver)


def _conjunction_facts(table: Conjunctions) -> Iterator[_Fact]:
    yield "messages", _tally(table.name)
    yield "objects", _tally(table.object_names.ravel())
    yield "dates", _span(table.epoch, "tdb")
    radii = 1e3 * table.radius[~np.isnan(table.radius)]
    if len(radii):
        ends = dict.fromkeys(f"{radius:g}" for radius in (radii.min(), radii.max()))
        yield "radius", f"{' to '.join(ends)} m"
    for line, fault, remarks in zip(table.line, table.radius_fault, table.remarks, strict=True):
        for remark in filter(None, [fault, *remarks.splitlines()]):
            yield "note", f"line {line}: {remark}"


def _state_facts(table: Positions | Orbits) -> Iterator[_Fact]:
    unstated = "not stated"
    times = table.epoch if isinstance(table, Orbits) else table.times
    yield "objects", _tally(table.name)
    yield "dates", _span(times, "tdb" if table.dated else None)
    yield "frame", unstated if table.frame == "input" else table.frame
    yield "centre", unstated if table.origin == "input" else table.origin
    length = table.length_unit or unstated
    time = table.time_unit or unstated
    mu = unstated if table.mu is None else f"{np.ravel(table.mu)[0]:.10g}"
    yield "units", f"length {length}, time {time}, mu {mu}"


def _orbit_facts(orbits: Orbits) -> Iterator[_Fact]:
    optional = {
        "covariance": orbits.covariance,
        "A1, A2, A3": orbits.nongravitational,
        "DT": orbits.delay,
        "H": orbits.absolute_magnitude,
        "M1, K1": orbits.comet_magnitude,
        "cloud": orbits.cloud,
        "drag": orbits.drag,
        "radiation": orbits.radiation,
        "mean elements for SGP4": orbits.mean_elements,
    }
    given = [label for label, column in optional.items() if column is not None]
    if given:
        yield "with", "; ".join(given)
