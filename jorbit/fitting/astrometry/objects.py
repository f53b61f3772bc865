"""A table of astrometry, sorted by object."""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Int

from jorbit.records.observations import Observations
from jorbit.runtime.segments import Segments


@dataclasses.dataclass(frozen=True)
class Objects:
    """The rows of each object in a table, in order of time."""

    observations: Observations
    names: list[str]
    """In order of first appearance."""
    optical: Segments
    optical_rows: Int[np.ndarray, " m"]
    """Row numbers in `observations`, for one object after another."""
    radar: Segments
    radar_rows: Int[np.ndarray, " k"]
    """Row numbers in `observations.radar`, for one object after another."""

    @classmethod
    def of(cls, observations: Observations) -> Self:
        """Return the objects of a table."""
        radar = observations.radar
        labels = observations.name if radar is None else np.append(observations.name, radar.name)
        # Tables list an object's rows together, as a rule, and then few names need sorting.
        changes = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
        names, first, which = np.unique(labels[changes], return_index=True, return_inverse=True)
        appearance = np.argsort(first)
        owner = np.repeat(np.argsort(appearance)[which], np.diff(changes, append=len(labels)))

        def sorted_rows(owner: np.ndarray, times: np.ndarray) -> tuple[Segments, np.ndarray]:
            return Segments(np.bincount(owner, minlength=len(names))), np.lexsort([times, owner])

        optical = sorted_rows(owner[: len(observations)], observations.jd_utc)
        echoes = sorted_rows(
            owner[len(observations) :], np.zeros(0) if radar is None else radar.jd_utc
        )
        return cls(
            observations, [str(name) for name in names[appearance].tolist()], *optical, *echoes
        )

    def __len__(self) -> int:
        return len(self.names)

    def take(self, which: Int[np.ndarray, " k"]) -> Self:
        """Return some of the objects, in a table that holds their rows in order and no others."""
        optical, optical_places = self.optical.take(which)
        radar, radar_places = self.radar.take(which)
        table = self.observations[self.optical_rows[optical_places]]
        if table.radar is not None:
            table = dataclasses.replace(
                table, radar=table.radar[self.radar_rows[radar_places]] or None
            )
        names = [self.names[index] for index in which.tolist()]
        return type(self)(
            table,
            names,
            optical,
            np.arange(len(optical_places)),
            radar,
            np.arange(len(radar_places)),
        )
