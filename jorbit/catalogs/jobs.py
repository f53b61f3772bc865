"""What the jobs on a catalogue share: headings, labels, fingerprints and notes on failures."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
from jaxtyping import Int, Shaped

from jorbit import __version__
from jorbit.constants import ARCSEC, AU_KM, DAY_S
from jorbit.errors import InputError
from jorbit.formats.table.reporting import MAX_LISTED, shown
from jorbit.records.forces import TERMS
from jorbit.records.orbits import Orbits
from jorbit.status import Status

Report = Callable[[str], object]
"""A function that is told of warnings."""
Progress = Callable[[int, int], None] | None
"""A function that is told the work done so far, and its total."""


class SkyColumn(NamedTuple):
    """How an attribute of an `Ephemeris` is written."""

    heading: str
    factor: float
    """From the attribute's unit to the heading's."""


_DEGREES = 180 / np.pi
SKY_COLUMNS = {
    "ra": SkyColumn("ra_deg", _DEGREES),
    "dec": SkyColumn("dec_deg", _DEGREES),
    "ra_rate": SkyColumn("ra_rate_arcsec_per_hour", 1 / ARCSEC / 24),
    "dec_rate": SkyColumn("dec_rate_arcsec_per_hour", 1 / ARCSEC / 24),
    "distance": SkyColumn("distance_au", 1),
    "distance_rate": SkyColumn("distance_rate_km_per_s", AU_KM / DAY_S),
    "sun_distance": SkyColumn("sun_distance_au", 1),
    "elongation": SkyColumn("elongation_deg", _DEGREES),
    "phase": SkyColumn("phase_deg", _DEGREES),
    "magnitude": SkyColumn("v_mag", 1),
    "sigma_major": SkyColumn("sigma_major_arcsec", 1 / ARCSEC),
    "sigma_minor": SkyColumn("sigma_minor_arcsec", 1 / ARCSEC),
    "position_angle": SkyColumn("sigma_angle_deg", _DEGREES),
    "altitude": SkyColumn("altitude_deg", _DEGREES),
    "azimuth": SkyColumn("azimuth_deg", _DEGREES),
    "sun_altitude": SkyColumn("sun_altitude_deg", _DEGREES),
    "moon_separation": SkyColumn("moon_separation_deg", _DEGREES),
}
"""The attributes of an `Ephemeris`, in the order in which they are written."""


def without_asteroids(orbits: Orbits) -> Orbits:
    """Return the orbits with the massive asteroids taken out of each row's forces."""
    row_terms = [None] * len(orbits) if orbits.terms is None else orbits.terms.tolist()
    fewer = {}
    for terms in set(row_terms):
        in_force = TERMS if terms is None else terms
        fewer[terms] = tuple(term for term in in_force if term != "asteroids")
    column = np.fromiter(map(fewer.get, row_terms), object, len(orbits))
    return dataclasses.replace(orbits, terms=column)


def require_memory(memory_mb: float) -> None:
    """Refuse a cap on memory that is not a positive number."""
    if not 0 < memory_mb < np.inf:
        raise InputError(f"The memory cap must be a positive number of megabytes, not {memory_mb}.")


def fingerprint(*parts: object) -> str:
    """Return a digest of a job's inputs, by which an interrupted run is known again."""
    digest = hashlib.sha256(__version__.encode())
    for part in parts:
        if isinstance(part, np.ndarray) and part.dtype.kind in "fiubU":
            digest.update(np.ascontiguousarray(part).data)
        else:  # the bytes of an array of objects are only addresses
            digest.update(repr(np.asarray(part, object).tolist()).encode())
    return digest.hexdigest()[:32]


def labels(names: Shaped[np.ndarray, " n"], rows: Int[np.ndarray, " k"]) -> pa.Array:
    """Return names[rows] as a column that holds each name once."""
    return pa.DictionaryArray.from_arrays(
        rows.astype(np.int32), pa.array(list(map(str, names.tolist())), pa.string())
    )


def fit_statuses(orbits: Orbits, rows: Int[np.ndarray, " k"]) -> pa.Array:
    """Return the column `status`: for each of these rows, that of the fit which gave its orbit."""
    assert orbits.status is not None
    words, which = np.unique(
        [status or "" for status in orbits.status.tolist()], return_inverse=True
    )
    return labels(words, which[rows])


@dataclasses.dataclass
class FailedOrbits:
    """Names the first few orbits whose paths end early, and counts the rest."""

    report: Report
    reasons: Mapping[Status, str] = dataclasses.field(default_factory=dict)
    """Messages that replace those of some statuses."""
    count: int = 0

    def add(self, names: Shaped[np.ndarray, " n"], status: Int[np.ndarray, " n"]) -> None:
        """Take in the statuses of some orbits."""
        failed = np.flatnonzero(status != Status.CONVERGED)
        for row in failed[: max(MAX_LISTED - self.count, 0)]:
            ending = Status(status[row])
            self.report(
                f"{shown(str(names[row]))} is left out where it has no position. "
                f"{self.reasons.get(ending, ending.message)}"
            )
        self.count += len(failed)

    def finish(self) -> None:
        """Give the total, if some were not named."""
        if self.count > MAX_LISTED:
            self.report(f"{self.count:,} orbits in all have times with no position.")

    def fail(self) -> NoReturn:
        """End a job in which no orbit had a position at any time."""
        self.finish()
        raise InputError("No orbit has a position at any of the dates, so there is no result.")
