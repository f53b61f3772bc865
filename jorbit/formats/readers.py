"""Reading observations, positions and orbits from a file of any format, or from columns in memory."""

import os
from collections.abc import Mapping, Sequence
from typing import cast

import pyarrow as pa

from jorbit.errors import InputError
from jorbit.formats.astrometry.sightings import Sightings, as_one_set
from jorbit.formats.detection import Found, Source, detect
from jorbit.formats.table.choices import Choices, Place, Renames, as_renames
from jorbit.formats.table.columnar_sources import Frame
from jorbit.formats.table.headings import Content
from jorbit.formats.table.reporting import Log, Report, listed
from jorbit.records.columns import Columns
from jorbit.records.observations import Observations
from jorbit.records.orbits import Orbits, without_unsound_covariances
from jorbit.records.positions import Positions
from jorbit.sites import given_site

_NEEDED = {"observations": "astrometry", "positions": "times and positions", "orbits": "orbits"}
_HELD = {
    "observations": "astrometry. Fit an orbit to it with `jorbit fit` or `read_observations`",
    "positions": "position vectors. Use `jorbit fit` or `read_positions`",
    "orbits": "orbits or orbital elements. Use `jorbit propagate`, `jorbit ephemeris` or `read_orbits`",
}


def identify(path: Source, *, columns: Renames | None = None) -> Content:
    """Return what a file holds. State vectors count as positions, though `read_orbits` reads them too."""
    return next(iter(detect(path, log_for(path, Choices(as_renames(columns))), hold=True).readers))


def read_observations(
    path: Source | Sequence[Source],
    *more: Source,
    strict: bool = False,
    report: Report | None = None,
    columns: Renames | None = None,
    site: Place | None = None,
) -> Observations:
    """Read optical and radar astrometry from one or more files, or DataFrames, as one set.

    A bad row is skipped, or with `strict` is an `InputError`. Messages go to `report`, or become warnings.

    Args:
        columns: what some columns hold, like {"t": "mjd_tai", "id": "ignore"}.
        site: for rows that name none: an MPC code, or "latitude,longitude,height" in degrees and metres.
    """
    sources = [*(path if isinstance(path, list | tuple) else [path]), *more]
    if not sources:
        raise InputError("No file was given. Give one or more files of astrometry.")
    choices = Choices(as_renames(columns), site=site)
    logs = [log_for(source, choices, strict, report) for source in sources]
    return cast(
        Observations,
        read_as("observations", [detect(*pair) for pair in zip(sources, logs, strict=True)], logs),
    )


def read_positions(
    path: Source,
    *,
    strict: bool = False,
    report: Report | None = None,
    columns: Renames | None = None,
    mu: str | float | None = None,
) -> Positions:
    """Read a table of times and positions, or Horizons vectors.

    A bad row is an `InputError` whatever `strict` is. Notes go to `report`, or become warnings.

    Args:
        columns: what some columns hold, like {"t": "t_s"}.
        mu: the centre: a body's name, or its GM in the table's units, which beside dates are km³/s² for km.
    """
    log = log_for(path, Choices(as_renames(columns), mu), True, report)
    return cast(Positions, read_as("positions", [detect(path, log)], [log]))


def read_orbits(
    path: Source,
    *,
    strict: bool = False,
    report: Report | None = None,
    columns: Renames | None = None,
    mu: str | float | None = None,
) -> Orbits:
    """Read an orbit file, orbits from the MPC, JPL or NEOCC, or a table or DataFrame of states or elements.

    A bad row is skipped, or with `strict` is an `InputError`. Messages go to `report`, or become warnings. `columns`
    and `mu` are as for `read_positions`.
    """
    log = log_for(path, Choices(as_renames(columns), mu), strict, report)
    return cast(Orbits, read_as("orbits", [detect(path, log)], [log]))


def log_for(
    source: object, choices: Choices, strict: bool = False, report: Report | None = None
) -> Log:
    """Return the log of a source that is about to be read."""
    if isinstance(source, Columns):
        raise InputError(f"These {type(source).__name__} are already read. Use them as they are.")
    if not isinstance(source, str | os.PathLike | Frame | Mapping):
        raise InputError(
            f"A reader takes the path of a file, a DataFrame or a dict of columns, not {type(source).__name__}."
        )
    if isinstance(source, str) and ("\n" in source or "\0" in source):
        raise InputError(
            "This is text, and a reader takes the path of a file. Save the text in a file first."
        )
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "table"
    return Log(name, strict=strict, report=report, choices=choices)


def read_as(
    wanted: Content, found: list[Found], logs: list[Log]
) -> Observations | Positions | Orbits:
    """Read files whose formats are known, emptying `found`. Only observations can come from several."""
    choices = logs[0].choices
    if choices.site is not None:
        given_site(choices.site)
    results, counts = [], []
    for log in logs:
        readers = found.pop(0).readers
        if wanted not in readers:
            log.fail(
                f"{_NEEDED[wanted]} cannot be read from this file, which holds {_HELD[next(iter(readers))]}."
            )
        result = readers[wanted]()
        if isinstance(result, Orbits):
            result = without_unsound_covariances(result, log.note)
        results.append(result)
        counts.append(
            sum(part.rows() for part in result) if isinstance(result, list) else len(result)
        )
        # Arrow would otherwise keep the memory of the text columns, which a long run then lacks.
        del readers
        pa.default_memory_pool().release_unused()
        log.check(counts[-1], _NEEDED[wanted])
    check_applied(choices, logs[0])
    whole = (
        as_one_set(cast(list[list[Sightings]], results), logs)
        if wanted == "observations"
        else results[0]
    )
    for log, count in zip(logs, counts, strict=True):
        log.finish(count, _NEEDED[wanted])
    return cast(Observations | Positions | Orbits, whole)


def check_applied(choices: Choices, log: Log) -> None:
    """Refuse a choice that had no effect, or note it if the file's own word is as good."""
    if absent := [name for name in choices.columns if name not in choices.applied]:
        held = (
            f"Its columns are {listed([*log.columns], 30)}"
            if log.columns
            else "It is not a table with headings"
        )
        log.fail(f"--column names {listed(absent)}, which is not in the file. {held}.")
    if choices.mu is not None and "mu" not in choices.applied:
        log.fail("--mu does not apply, since the file's format fixes its centre. Leave it out.")
    if choices.site is not None and "site" not in choices.applied:
        log.note("every row names its site, so --site was not used.")
