"""The results of `impact_risk`: an `Assessment` of each object, which holds its `Risk`s."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jorbit.dynamics.entry import Entry
from jorbit.formats import format_date
from jorbit.pickles import pickle_as
from jorbit.records.orbits import Orbits

DISCLAIMER = (
    "This is no official assessment. For those, see JPL's Sentry and Scout, and ESA's NEOCC."
)
# How a probability prints: as a percentage from this up, and with its odds below that.
_LEAST_PERCENTAGE = 1e-3
_ODDS_BELOW = 0.1
_MOST_DIGITS = 3  # after the first


@pickle_as("Risk")
@dataclasses.dataclass(frozen=True)
class Risk:
    """The chance of hitting one body at one encounter."""

    name: str
    body: str
    jd_tdb: float
    """The mean date of the impacts."""
    probability: float
    probability_sigma: float
    """The error of the sampling alone. That of the orbit's covariance is usually far larger."""
    sigma_time: float
    """The scatter of the impacts' dates, in days."""
    v_infinity: float
    """In au/day; NaN for an object in orbit round the body."""
    entry: Entry | None
    """The nominal orbit's entry into the atmosphere, if an impact is more likely than not."""
    impactor: Orbits = dataclasses.field(repr=False, compare=False)
    """One of the orbits that hit."""
    places: Float[np.ndarray, "n 2"] = dataclasses.field(repr=False, compare=False)
    """ξ and ζ, in capture radii, of the draws that were aimed at the body."""
    hits: Bool[np.ndarray, " n"] = dataclasses.field(repr=False, compare=False)
    """Whether each of the draws in `places` hit the body."""

    def record(self) -> dict[str, Any]:
        """Return the figures by name, as `jorbit risk --json` prints them."""
        figures = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)
            if field.repr
        }
        return figures | {"entry": self.entry and self.entry._asdict()}

    def __str__(self) -> str:
        known_digits = math.ceil(math.log10(self.probability / self.probability_sigma))
        digits = min(max(known_digits, 1), _MOST_DIGITS)
        if self.probability < _LEAST_PERCENTAGE:
            chance = f"{self.probability:.{digits}e} ± {self.probability_sigma:.1e}"
        else:
            percent = 100 * self.probability
            chance = f"{percent:#.{digits + 1}g}% ± {100 * self.probability_sigma:.2g}%"
        odds = ""
        if self.probability < _ODDS_BELOW:
            one_in = float(f"{1 / self.probability:.2g}")
            odds = f" (1 in {one_in:,.0f})"
        return f"{format_date(self.jd_tdb)[:16]} TDB  {self.body.title():5}  {chance}{odds}"


@pickle_as("Assessment")
@dataclasses.dataclass(frozen=True, repr=False)
class Assessment:
    """Every way found for one object to hit the Earth or the Moon, from its epoch to `stop`."""

    name: str
    stop: float
    risks: tuple[Risk, ...] = ()
    """In order of time."""
    completeness: float = math.nan
    """An impact less likely than this may have been missed."""
    cut_short: bool = False
    """Whether a limit on the work was reached. `notes` says which."""
    notes: tuple[str, ...] = ()
    refusal: str | None = None
    """Why the object gets no probability, if it gets none."""
    orbit: Orbits | None = dataclasses.field(default=None, compare=False)
    """What was assessed: one row, with its covariance or its cloud."""
    nearest_jd: float = math.nan
    """The date of the draws' nearest pass by the Earth, if one comes within 0.2 au."""
    seed: int = 0

    @property
    def probability(self) -> float:
        """The probability of any of the impacts; NaN after a refusal."""
        if self.refusal:
            return math.nan
        return min(math.fsum(risk.probability for risk in self.risks), 1.0)

    def record(self) -> dict[str, Any]:
        """Return all but the risks by name, as `jorbit risk --json` prints it."""
        keys = "name", "probability", "completeness", "cut_short", "notes", "refusal"
        return {key: getattr(self, key) for key in keys}

    def _headline(self) -> str:
        if len(self.risks) > 1:
            found = f"{len(self.risks)} possible impacts"
        elif self.risks:
            found = "1 possible impact"
        elif self.cut_short:
            return "the search is incomplete, so an impact is not ruled out."
        else:
            found = "no impact"
        return f"{found} found before {format_date(self.stop)[:10]}."

    def __repr__(self) -> str:
        if self.refusal:
            return f"{self.name} gets no probability: {self.refusal}"
        lines = [f"{self.name}: {self._headline()}", *map(str, self.risks)]
        if len(self.risks) > 1:
            style = ".2e" if self.probability < _LEAST_PERCENTAGE else ".2%"
            lines.append(f"In all: {self.probability:{style}}.")
        lines.append(f"An impact less likely than {self.completeness:.1g} may have been missed.")
        return "\n  ".join([*lines, *self.notes])
