"""Reading observations, positions and orbits from files of any format, or columns in memory."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import pyarrow as pa

from jorbit.errors import InputError
from jorbit.formats.astrometry.sightings import Sightings, as_one_set
from jorbit.formats.detection import MOST_HEADINGS_LISTED, Found, Parsed, Source, detect
from jorbit.formats.table.choices import Choices, Place, Renames, as_renames
from jorbit.formats.table.columnar_sources import Frame
from jorbit.formats.table.headings import Content
from jorbit.formats.table.reporting import Log, Report, listed
from jorbit.records.columns import Columns
from jorbit.records.conjunctions import Conjunctions
from jorbit.records.observations import Observations
from jorbit.records.orbits import Orbits, without_unsound_covariances
from jorbit.records.positions import Positions
from jorbit.sites import given_site

# For messages: what a reader needs, and what a file holds instead with what to do about it.
_NEEDED = {
    "observations": "astrometry",
    "positions": "times and positions",
    "orbits": "orbits",
    "conjunctions": "conjunction messages",
}
_HELD = {
    "observations": "astrometry. Fit an orbit to it with `jorbit fit` or `read_observations`",
    "positions": "position vectors. Use `jorbit fit` or `read_positions`",
    "orbits": (
        "orbits or orbital elements. Use `jorbit propagate`, `jorbit ephemeris` or `read_orbits`"
    ),
    "conjunctions": "conjunction messages (CDM). Use `jorbit risk` or `conjunction_risk`",
}
_PATH_FORMATS = ("SP3", "OEM")


def identify(path: Source, *, columns: Renames | None = None) -> Content:
    """Return what a file holds: "observations", "positions", "orbits" or "conjunctions".

    State vectors count as positions, though `read_orbits` reads them too.
    """
    log = log_for(path, Choices(as_renames(columns)))
    found = detect(path, log, hold=True)
    return next(iter(found.readers))


def read_observations(
    path: Source | Sequence[Source],
    *more: Source,
    strict: bool = False,
    report: Report | None = None,
    columns: Renames | None = None,
    site: Place | None = None,
) -> Observations:
    """Read optical and radar astrometry from one or more files, or DataFrames, as one set.

    A bad row is skipped, or with `strict` is an `InputError`. Messages go to `report`, or become
    warnings.

    Args:
        columns: what some columns hold, like {"t": "mjd_tai", "id": "ignore"}.
        site: for rows that name none: an MPC code, or "latitude,longitude,height" in degrees and
            metres.
    """
    first = path if isinstance(path, list | tuple) else [cast(Source, path)]
    sources = [*first, *more]
    if not sources:
        raise InputError("No file was given. Give one or more files of astrometry.")
    choices = Choices(as_renames(columns), site=site)
    logs = [log_for(source, choices, strict, report) for source in sources]
    found = [detect(source, log) for source, log in zip(sources, logs, strict=True)]
    return cast(Observations, read_as("observations", found, logs))


def read_positions(
    path: Source,
    *,
    strict: bool = False,
    report: Report | None = None,
    columns: Renames | None = None,
    mu: str | float | None = None,
) -> Positions:
    """Read a table of times and positions, Horizons vectors, an SP3 file or a CCSDS OEM.

    A bad row is an `InputError` whatever `strict` is. Notes go to `report`, or become warnings.

    Args:
        columns: what some columns hold, like {"t": "t_s"}.
        mu: the centre: a body's name, or its GM in the table's units, which beside dates are km³/s²
            for km.
    """
    log = log_for(path, Choices(as_renames(columns), mu), strict=True, report=report)
    return cast(Positions, read_as("positions", [detect(path, log)], [log]))


def read_orbits(
    path: Source,
    *,
    strict: bool = False,
    report: Report | None = None,
    columns: Renames | None = None,
    mu: str | float | None = None,
) -> Orbits:
    """Read an orbit file, orbits from the MPC, JPL or NEOCC, a TLE, OMM or OPM, or a table.

    A table may hold states or elements. A bad row is skipped, or with `strict` is an `InputError`.
    Messages go to `report`, or become warnings.

    Args:
        columns: what some columns hold, like {"t": "mjd_tdb", "id": "ignore"}.
        mu: the centre: a body's name, or its GM in the table's units, which beside dates are km³/s²
            for km.
    """
    log = log_for(path, Choices(as_renames(columns), mu), strict, report)
    return cast(Orbits, read_as("orbits", [detect(path, log)], [log]))


def read_conjunctions(
    path: Source, *, strict: bool = False, report: Report | None = None
) -> Conjunctions:
    """Read the CCSDS conjunction data messages (CDM) of a file, as text or XML.

    A bad message is skipped, or with `strict` is an `InputError`. Notes go to `report`, or become
    warnings. What concerns one message that was read is in the table's `remarks`.
    """
    log = log_for(path, Choices(as_renames(None)), strict, report)
    return cast(Conjunctions, read_as("conjunctions", [detect(path, log)], [log]))


def read_orbits_or_paths(
    path: Source,
    *,
    strict: bool = False,
    report: Report | None = None,
    columns: Renames | None = None,
    mu: str | float | None = None,
) -> Orbits | Positions:
    """Do what `read_orbits` does, but keep an SP3's or an OEM's whole paths about the Earth."""
    log = log_for(path, Choices(as_renames(columns), mu), strict, report)
    found = [detect(path, log)]
    if found[0].format.endswith(_PATH_FORMATS):
        paths = functools.partial(_paths_or_last_states, found[0].readers["positions"], log)
        found[0] = found[0]._replace(readers={"orbits": paths})
    return cast(Orbits | Positions, read_as("orbits", found, [log]))


def _paths_or_last_states(read: Callable[[], Parsed], log: Log) -> Orbits | Positions:
    from jorbit.formats.satellites.last_states import last_states

    positions = cast(Positions, read())
    return positions if positions.origin == "earth" else last_states(positions, log)


def log_for(
    source: object, choices: Choices, strict: bool = False, report: Report | None = None
) -> Log:
    """Return the log of a source that is about to be read."""
    if isinstance(source, Columns):
        raise InputError(f"These {type(source).__name__} are already read. Use them as they are.")
    if not isinstance(source, str | os.PathLike | Frame | Mapping):
        raise InputError(
            f"A reader takes the path of a file, a DataFrame or a dict of columns, "
            f"not {type(source).__name__}."
        )
    if isinstance(source, str) and ("\n" in source or "\0" in source):
        raise InputError(
            "This is text, and a reader takes the path of a file. Save the text in a file first."
        )
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "table"
    return Log(name, strict=strict, report=report, choices=choices)


def read_as(
    wanted: Content, found: list[Found], logs: list[Log]
) -> Observations | Positions | Orbits | Conjunctions:
    """Read files whose formats are known. Only observations can come from several.

    `found` is emptied, so that each file's text is freed as soon as it has been read.
    """
    choices = logs[0].choices
    if choices.site is not None:
        given_site(choices.site)  # raises if it is malformed, even where no row needs it
    results = []
    for log in logs:
        result = _read_one(wanted, found.pop(0), log)
        # Arrow would otherwise keep the memory of the text columns, which a long run then lacks.
        pa.default_memory_pool().release_unused()
        log.check(_row_count(result), _NEEDED[wanted])
        results.append(result)
    check_applied(choices, logs[0])
    whole: Observations | Positions | Orbits | Conjunctions
    if isinstance(results[0], list):
        whole = as_one_set(cast(list[list[Sightings]], results), logs)
    else:
        whole = results[0]
    for log, result in zip(logs, results, strict=True):
        log.finish(_row_count(result), _NEEDED[wanted])
    return whole


def _read_one(wanted: Content, found: Found, log: Log) -> Parsed:
    if wanted not in found.readers:
        held = _HELD[next(iter(found.readers))]
        log.fail(f"{_NEEDED[wanted]} cannot be read from this file, which holds {held}.")
    result = found.readers[wanted]()
    return without_unsound_covariances(result, log.note) if isinstance(result, Orbits) else result


def _row_count(result: Parsed) -> int:
    return sum(part.rows() for part in result) if isinstance(result, list) else len(result)


def check_applied(choices: Choices, log: Log) -> None:
    """Refuse a --column or --mu that had no effect, and note a --site that was not needed."""
    absent = [name for name in choices.columns if name not in choices.applied]
    if absent:
        held = "It is not a table with headings"
        if log.columns:
            held = f"Its columns are {listed(list(log.columns), MOST_HEADINGS_LISTED)}"
        log.fail(f"--column names {listed(absent)}, which is not in the file. {held}.")
    if choices.mu is not None and "mu" not in choices.applied:
        log.fail("--mu does not apply, since the file's format fixes its centre. Leave it out.")
    if choices.site is not None and "site" not in choices.applied:
        log.note("every row names its site, so --site was not used.")
