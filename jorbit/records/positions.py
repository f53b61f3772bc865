"""A table of timed positions."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int, Shaped

from jorbit.records.columns import Columns, span_of, with_unit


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
    """Of these arrays, such as "au" or "km"; None if the file does not say."""
    time_unit: str | None = None
    """Of these arrays, such as "day" or "s"; None if the file does not say."""
    dated: bool = False
    """Whether the times are known to be TDB Julian dates."""
    source: str = "positions"

    def __repr__(self) -> str:
        units = f"{self.length_unit or 'its own lengths'} and {self.time_unit or 'its own times'}"
        return (
            f"<Positions: {len(self):,} of {self._listed_names()}, {span_of(self.times, self.dated)}; "
            f"origin {self.origin!r}, frame {self.frame!r}, in {units}>"
        )

    def to_dict(self) -> dict[str, np.ndarray]:
        """Return flat columns, with units in their names."""
        length, time = self.length_unit, self.time_unit
        columns = {
            "name": self.name,
            "jd_tdb" if self.dated else "t" + f"_{time}" * bool(time): self.times,
        }
        for prefix, values, units in (
            ("", self.positions, [length]),
            ("sigma_", self.sigma, [length]),
            ("v", self.velocities, [length, time]),
        ):
            if values is not None:
                suffix = "" if None in units else "_" + "_".join(map(str, units))
                columns |= {
                    prefix + axis + suffix: column
                    for axis, column in zip("xyz", values.T, strict=True)
                }
        constants = {with_unit("mu", length, time): self.mu}
        constants |= {"frame": self.frame, "origin": self.origin}  # type: ignore[dict-item]
        return columns | {
            key: np.full(len(self), one)
            for key, one in constants.items()
            if one not in (None, "input")
        }

    @property
    def units_known(self) -> bool:
        """Whether the arrays are known to be in au and days."""
        return (self.length_unit, self.time_unit) == ("au", "day")
