"""A table of timed positions."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int, Shaped

from jorbit.pickles import pickle_as
from jorbit.records.columns import Columns, describe_units, span_of, with_unit


def _vector_columns(
    prefix: str, vectors: Float[np.ndarray, "n 3"] | None, *units: str | None
) -> dict[str, np.ndarray]:
    """Return a column for each axis, under headings such as "vx_km_s", or none for no vectors."""
    if vectors is None:
        return {}
    suffix = "" if None in units else "".join(f"_{unit}" for unit in units)
    return {prefix + axis + suffix: column for axis, column in zip("xyz", vectors.T, strict=True)}


@pickle_as("Positions")
@dataclasses.dataclass(frozen=True, repr=False)
class Positions(Columns):
    """Timed positions as columns, one row each, in the file's order."""

    name: Shaped[np.ndarray, " n"]
    """The object, or the file's name if it gives none."""
    times: Float[np.ndarray, " n"]
    positions: Float[np.ndarray, "n 3"]
    sigma: Float[np.ndarray, "n 3"] | None
    velocities: Float[np.ndarray, "n 3"] | None
    line: Int[np.ndarray, " n"]
    """Where the row starts in `source`, counting from 1."""
    mu: float | None = None
    """In the units of these arrays; None unless the file gives it or names a known centre."""
    frame: str = "input"
    """Either "ecliptic", "equatorial", or "input" if the file does not say."""
    origin: str = "input"
    """Such as "sun", "ssb" or "earth", or "input" if the file does not say."""
    length_unit: str | None = None
    """The arrays' unit of length, such as "au" or "km"; None if the file does not say."""
    time_unit: str | None = None
    """The arrays' unit of time, such as "day" or "s"; None if the file does not say."""
    dated: bool = False
    """Whether the times are known to be TDB Julian dates."""
    source: str = "positions"
    remainder: Float[np.ndarray, " n"] | None = None
    """The days that each Julian date in `times` leaves out, where the file gave more digits."""
    segment: Int[np.ndarray, " n"] | None = None
    """Which of the file's segments has each row. A path is not interpolated from one to another."""
    usable: Float[np.ndarray, "n 2"] | None = None
    """The first and last Julian dates at which each row's segment may be used; NaN if unstated."""

    def __repr__(self) -> str:
        span = span_of(self.times, self.dated)
        units = describe_units(self.length_unit, self.time_unit)
        return (
            f"<Positions: {len(self):,} of {self._listed_names()}, {span}; "
            f"origin {self.origin!r}, frame {self.frame!r}, in {units}>"
        )

    def to_dict(self) -> dict[str, np.ndarray]:
        """Return flat columns, with units in their names."""
        length = self.length_unit
        time = self.time_unit
        clock_heading = f"t_{time}" if time else "t"
        time_heading = "jd_tdb" if self.dated else clock_heading
        columns = {"name": self.name, time_heading: self.times}
        columns |= _vector_columns("", self.positions, length)
        columns |= _vector_columns("sigma_", self.sigma, length)
        columns |= _vector_columns("v", self.velocities, length, time)
        constants = {
            with_unit("mu", length, time): self.mu,
            "frame": self.frame,
            "origin": self.origin,
        }
        for heading, value in constants.items():
            if value not in (None, "input"):
                columns[heading] = np.full(len(self), value)
        if self.remainder is not None:
            columns["epoch_remainder"] = self.remainder
        return columns

    @property
    def units_known(self) -> bool:
        """Whether the arrays are known to be in au and days."""
        return (self.length_unit, self.time_unit) == ("au", "day")
