"""Astrometry whose objects are not yet named, and how that of several blocks or files becomes one set."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jorbit.designations import Designations, designations_in, object_names
from jorbit.formats.table.reporting import Log, counted, default_name, shown
from jorbit.records.observations import Observations, Radar, repeats

NAMELESS = ("", "", "")


class Sightings(NamedTuple):
    """Rows of one file, with the designations under which each was reported."""

    optical: Observations | None
    designations: list[Designations]
    radar: Radar | None = None
    radar_designations: Sequence[Designations] = ()

    def rows(self) -> int:
        """Return the number of measurements."""
        return len(self.designations) + len(self.radar_designations)


def _names(files: Sequence[Sequence[Sightings]], logs: Sequence[Log]) -> list[str]:
    """Return the names of all optical rows, and then of all radar rows."""
    parts = [part for file in files for part in file]
    rows = [row for part in parts for row in part.designations]
    rows += [row for part in parts for row in part.radar_designations]
    if len(files) > 1:
        # One file's "(433) Eros" is another's 433.
        parsed = {
            row: designations_in(row[2]) if row[2] and not any(row[:2]) else row
            for row in set(rows)
        }
        rows = [parsed[row] for row in rows]
    names = object_names(rows)
    nameless = [
        log
        for log, file in zip(logs, files, strict=True)
        if any(NAMELESS in part.designations for part in file)
    ]
    others = set(names) - {""}
    default = min(others) if len(others) == 1 else default_name((nameless or logs)[0].source)
    for log in nameless if len(files) > 1 else ():
        log.note(f"the file names no object, so its rows were taken to be of {shown(default)}.")
    return [name or default for name in names]


def as_one_set(files: Sequence[Sequence[Sightings]], logs: Sequence[Log]) -> Observations:
    """Return the rows of all files under one name for each object. What an earlier file gave is left out."""
    names = np.array(_names(files, logs), str)
    source = ", ".join(log.source for log in logs)

    def joined(field: str, names: np.ndarray) -> tuple:
        pairs = [
            (k, one)
            for k, file in enumerate(files)
            for part in file
            if (one := getattr(part, field))
        ]
        if not pairs:
            return None, np.zeros(0, int)
        which = np.repeat([k for k, _ in pairs], [len(one) for _, one in pairs])
        first, *others = (one for _, one in pairs)
        table = type(first).join([first, *others]) if others else first
        file = np.array([log.source for log in logs])[which] if len(files) > 1 else None
        table = dataclasses.replace(table, name=names, source=source, file=file)
        if len(files) == 1:
            return table, np.zeros(0, int)
        again = repeats(table, which)
        return table[~again], which[again]

    count = sum(len(part.designations) for file in files for part in file)
    (optical, seen), (radar, heard) = (
        joined("optical", names[:count]),
        joined("radar", names[count:]),
    )
    for k, total in enumerate(np.bincount(np.concatenate([seen, heard])).tolist()):
        if total:
            logs[k].note(
                f"{counted(total, 'observation')} that an earlier file gives too counted once."
            )
    optical = optical or Observations(
        names[:0], np.zeros(0), np.zeros(0), np.zeros(0), names[:0], source=source
    )
    return dataclasses.replace(optical, radar=radar)
