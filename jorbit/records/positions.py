"""A table of timed positions."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int, Shaped

from jorbit.records.columns import Columns


@dataclasses.dataclass(frozen=True)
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
    """Of these arrays, such as "au" or "km"; None if the file does not say."""
    time_unit: str | None = None
    """Of these arrays, such as "day" or "s"; None if the file does not say."""
    dated: bool = False
    """Whether the times are known to be TDB Julian dates."""
    source: str = "positions"

    @property
    def units_known(self) -> bool:
        """Whether the arrays are known to be in au and days."""
        return (self.length_unit, self.time_unit) == ("au", "day")
