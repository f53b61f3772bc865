"""Astrometry whose objects are not yet named, and how that of several files becomes one set.

An object may be reported under its number in one row and a provisional designation in another, so
its name can be chosen only when all rows of all files have been read.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Int, Shaped

from jorbit.designations import Designations, designations_in, object_names
from jorbit.formats.table.reporting import Log, counted, default_name, shown
from jorbit.records.observations import Observations, Radar, repeats

NAMELESS = ("", "", "")
"""The designations of a row that has no permanent one, no provisional one and no observer's."""

_Measurements = TypeVar("_Measurements", Observations, Radar)


class Sightings(NamedTuple):
    """The rows of one file or block, with the designations under which each was reported.

    A reader leaves the rows' names blank, and `as_one_set` fills them in. `designations` has one
    (permanent, provisional, observer's own) for each row of `optical`, and `radar_designations`
    has one for each row of `radar`.
    """

    optical: Observations | None
    designations: list[Designations]
    radar: Radar | None = None
    radar_designations: Sequence[Designations] = ()

    def rows(self) -> int:
        """Return the number of measurements."""
        return len(self.designations) + len(self.radar_designations)


def as_one_set(files: Sequence[Sequence[Sightings]], logs: Sequence[Log]) -> Observations:
    """Return the rows of all files, under one name for each object.

    An observation that an earlier file gives too is left out, with a note.
    """
    names = np.array(_names(files, logs), str)
    sources = [log.source for log in logs]
    optical_count = sum(len(part.designations) for file in files for part in file)
    optical_parts = [[part.optical for part in file if part.optical] for file in files]
    radar_parts = [[part.radar for part in file if part.radar] for file in files]
    optical, optical_repeats = _joined(optical_parts, names[:optical_count], sources)
    radar, radar_repeats = _joined(radar_parts, names[optical_count:], sources)
    for log, count in zip(logs, (optical_repeats + radar_repeats).tolist(), strict=True):
        if count:
            log.note(
                f"{counted(count, 'observation')} that an earlier file gives too counted once."
            )
    if not optical:
        optical = Observations(
            name=names[:0],
            jd_utc=np.zeros(0),
            ra=np.zeros(0),
            dec=np.zeros(0),
            site=names[:0],
            source=", ".join(sources),
        )
    return dataclasses.replace(optical, radar=radar)


def _parsed(designations: Designations) -> Designations:
    """Return the designations within a free name, if that is all that a row has."""
    permanent, provisional, own = designations
    return designations_in(own) if own and not (permanent or provisional) else designations


def _names(files: Sequence[Sequence[Sightings]], logs: Sequence[Log]) -> list[str]:
    """Return the names of all optical rows, and then of all radar rows."""
    parts = [part for file in files for part in file]
    rows = [row for part in parts for row in part.designations]
    rows += [row for part in parts for row in part.radar_designations]
    if len(files) > 1:
        # One file's "(433) Eros" is another's 433.
        parsed = {row: _parsed(row) for row in set(rows)}
        rows = [parsed[row] for row in rows]
    names = object_names(rows)

    # Rows with no name are of the one object that others name, or else are named for their file.
    nameless = [
        log
        for log, file in zip(logs, files, strict=True)
        if any(NAMELESS in part.designations for part in file)
    ]
    others = set(names) - {""}
    default = min(others) if len(others) == 1 else default_name((nameless or logs)[0].source)
    if len(files) > 1:
        for log in nameless:
            log.note(f"the file names no object, so its rows were taken to be of {shown(default)}.")
    return [name or default for name in names]


def _joined(
    files: list[list[_Measurements]], names: Shaped[np.ndarray, " n"], sources: list[str]
) -> tuple[_Measurements | None, Int[np.ndarray, " files"]]:
    """Return the files' parts as one named table, and how many rows each file lost as repeats."""
    no_repeats = np.zeros(len(files), int)
    parts = [part for file in files for part in file]
    if not parts:
        return None, no_repeats
    table = type(parts[0]).join(parts) if len(parts) > 1 else parts[0]
    source = ", ".join(sources)
    if len(files) == 1:
        return dataclasses.replace(table, name=names, source=source, file=None), no_repeats
    file_of_row = np.repeat(np.arange(len(files)), [sum(map(len, file)) for file in files])
    file = np.array(sources)[file_of_row]
    table = dataclasses.replace(table, name=names, source=source, file=file)
    repeated = repeats(table, file_of_row)
    return table[~repeated], np.bincount(file_of_row[repeated], minlength=len(files))
