"""An account of how a file is read."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jorbit.dates import Scale, format_date
from jorbit.errors import InputError
from jorbit.formats.detection import Source, detect
from jorbit.formats.readers import log_for, read_as
from jorbit.formats.table.choices import Choices, Place, Renames, as_renames
from jorbit.formats.table.headings import Content
from jorbit.formats.table.reporting import visible
from jorbit.formats.table.table import IGNORED
from jorbit.records.observations import Observations
from jorbit.records.orbits import Orbits
from jorbit.records.positions import Positions

_MOST_LISTED = 10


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
    table: Observations | Positions | Orbits | None
    """What was read, or None if there is an `error`."""
    error: str | None

    def __repr__(self) -> str:
        lines = [f"{self.source}: {self.content}, from {self.format}"]
        width = max(map(len, self.columns), default=0)
        lines += ["columns"] * bool(self.columns) + [
            f"  {text:{width}}  {how}" for text, how in self.columns.items()
        ]
        facts = [("ignored", ", ".join(self.ignored))] * bool(self.ignored)
        facts += [
            *(() if self.table is None else _facts(self.table)),
            *(("note", note) for note in self.notes),
        ]
        return "\n".join(map(visible, lines + [f"{label:8} {text}" for label, text in facts]))


def _tally(values: np.ndarray) -> str:
    """Return the number of distinct values, and the commonest with their counts."""
    distinct, first, counts = np.unique(values, return_index=True, return_counts=True)
    order = np.lexsort([first, -counts])[:_MOST_LISTED]
    some = ", ".join(f"{distinct[k]}" + f" ({counts[k]:,})" * bool(counts.max() > 1) for k in order)
    return f"{len(distinct):,}: {some}" + ", ..." * (len(distinct) > _MOST_LISTED)


def _span(times: np.ndarray, scale: Scale | None) -> str:
    ends = (
        format_date(time, scale) if scale else f"{time:.10g}" for time in (times.min(), times.max())
    )
    return " to ".join(dict.fromkeys(ends)) + (
        f" {scale.upper()}" if scale else ", on the table's own clock"
    )


def _facts(table: Observations | Positions | Orbits) -> Iterator[tuple[str, str]]:
    yield "rows", f"{len(table):,}"
    if isinstance(table, Observations):
        if len(table):
            yield from [
                ("objects", _tally(table.name)),
                ("dates", _span(table.jd_utc, "utc")),
                ("sites", _tally(table.site)),
            ]
        if radar := table.radar:
            yield (
                "radar",
                f"{np.sum(~radar.doppler)} delays and {np.sum(radar.doppler)} Doppler shifts",
            )
            yield from [
                ("objects", _tally(radar.name)),
                ("dates", _span(radar.jd_utc, "utc")),
                ("sites", _tally(radar.receiver)),
            ]
        return
    yield "objects", _tally(table.name)
    times = table.epoch if isinstance(table, Orbits) else table.times
    yield "dates", _span(times, "tdb" if table.dated else None)
    for label, value in ("frame", table.frame), ("centre", table.origin):
        yield label, "not stated" if value == "input" else value
    mu = "not stated" if table.mu is None else f"{np.ravel(table.mu)[0]:.10g}"
    yield (
        "units",
        f"length {table.length_unit or 'not stated'}, time {table.time_unit or 'not stated'}, mu {mu}",
    )
    if isinstance(table, Orbits):
        held = {
            "covariance": table.covariance,
            "A1, A2, A3": table.nongravitational,
            "DT": table.delay,
        }
        held |= {
            "H": table.absolute_magnitude,
            "M1, K1": table.comet_magnitude,
            "cloud": table.cloud,
        }
        if given := [label for label, column in held.items() if column is not None]:
            yield "with", "; ".join(given)


def inspect(
    path: Source,
    *,
    columns: Renames | None = None,
    mu: str | float | None = None,
    site: Place | None = None,
) -> Inspection:
    """Return what a file is taken to be, how each column is read, and the objects, dates and sites.

    A file of no known format is an `InputError`. Any later fault is the result's `error`. Keywords are the readers'.
    """
    found = _inspect(path, Choices(as_renames(columns), mu, site), None)
    table = found.table
    if isinstance(table, Positions) and table.velocities is not None:
        _, counts = np.unique(table.name, return_counts=True)
        if counts.max() >= 3:
            return found
    elif table is not None or found.content != "positions":
        return found
    # States that are too few for a fit are meant as orbits.
    orbits = _inspect(path, Choices(as_renames(columns), mu, site), "orbits")
    return found if orbits.error else orbits


def _inspect(path: Source, choices: Choices, wanted: Content | None) -> Inspection:
    notes: list[str] = []
    log = log_for(path, choices, report=notes.append)
    found = detect(path, log, hold=wanted is None)
    content = wanted or next(iter(found.readers))
    others = [one for one in found.readers if one not in (content, "positions")]
    table, error = None, None
    try:
        log.strict = content == "positions"
        table = read_as(content, [found], [log])
    except InputError as fault:
        error = str(fault)
    notes = [note.removeprefix(log.source).lstrip(":, ") for note in notes]
    if (
        others
        and table is not None
        and not (others == ["orbits"] and getattr(table, "velocities", 0) is None)
    ):
        notes.append(f"it can be read as {' or '.join(others)} too.")
    read = {
        text: how
        for text, how in log.columns.items()
        if how != IGNORED and (found.table or found.format == "ADES XML")
    }
    ignored = [
        text
        for text, how in log.columns.items()
        if how == IGNORED and text and (found.table or read)
    ]
    return Inspection(log.source, found.format, content, read, ignored, notes, table, error)
