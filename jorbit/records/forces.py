"""The description of the forces on an orbit, which fits, tables and files all carry."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxtyping import Array, Float

from jorbit.errors import InputError
from jorbit.pickles import pickle_as

DYNAMICS = ("two-body", "planets")

TERMS = ("asteroids", "relativity")
"""The optional forces: the 16 massive asteroids, and the planets' relativistic terms.

Planetary dynamics always has the point masses, the Sun's Schwarzschild term and the Earth's J2.
"""

PARAMETERS = ("A1", "A2", "A3", "DT")
"""The parameters that a fit may free, in the order in which a covariance has them."""

EARTH_TERMS = ("tides", "relativity")
"""The optional forces about the Earth: its solid tide, and its Schwarzschild term."""
EARTH_PARAMETERS = ("drag", "radiation")
"""The parameters that a fit about the Earth may free, in the order of a covariance."""
DEFAULT_DEGREE = 36
"""Of the Earth's gravity field."""
HIGHEST_DEGREE = 70


def terms_of(dynamics: object) -> tuple[str, ...]:
    """Return the optional forces that a kind of dynamics has."""
    return EARTH_TERMS if dynamics == "earth" else TERMS


def earth_parameters(names: Sequence[str]) -> tuple[str, ...]:
    """Return the parameters that a caller asked to free about the Earth, in their usual order."""
    asked = names.replace(",", " ").split() if isinstance(names, str) else list(names)
    for name in asked:
        if name not in EARTH_PARAMETERS:
            raise InputError(
                f"{name!r} cannot be fitted about the Earth. "
                f"Choose from {', '.join(EARTH_PARAMETERS)}."
            )
    return tuple(name for name in EARTH_PARAMETERS if name in asked)


Force = Callable[[Float[Array, ""], Float[Array, " 6"]], Float[Array, " 3"]]
"""From a TDB Julian date and a heliocentric ecliptic state, to an acceleration in au/day².

About the Earth, it is from seconds of TT and a state in the GCRF, to one in km/s². The seconds
count from `start` in an `Earth`, and from J2000 (2000-01-01T12:00 TT) in a `ForceModel`.
"""


@pickle_as("Law")
class Law(NamedTuple):
    """How a nongravitational acceleration depends on the distance r to the Sun.

    This is Marsden, Sekanina and Yeomans's g(r) = aln·(r/r0)^−nm·(1 + (r/r0)^nn)^−nk, under JPL's
    names. r0 is in au.
    """

    aln: float
    nm: float
    nn: float
    nk: float
    r0: float

    def __call__(self, r: Array) -> Array:
        scaled = r / self.r0
        return self.aln * scaled**-self.nm * (1 + scaled**self.nn) ** -self.nk


LAWS = {
    "inverse-square": Law(1.0, 2.0, 5.093, 0.0, 1.0),
    "water-ice": Law(0.1112620426, 2.15, 5.093, 4.6142, 2.808),
}

AnyLaw = str | Law | Callable[[Array], Array]
"""A name in `LAWS`, five constants, or any function of the distance to the Sun in au."""


@pickle_as("ForceModel")
@dataclasses.dataclass(frozen=True, repr=False)
class ForceModel:
    """The forces on one orbit. Two-body motion ignores every field but `dynamics`.

    The dynamics "earth" has `terms`, `extra` and the last three fields, and "planets" all but those
    three.
    """

    dynamics: str = "planets"
    terms: tuple[str, ...] = TERMS
    nongravitational: tuple[float, ...] = (0.0, 0.0, 0.0)
    """A1, A2, A3 in au/day²: radial, transverse and normal."""
    law: AnyLaw = "inverse-square"
    delay: float = 0.0
    """DT: the law is taken at the distance of this many days before."""
    extra: tuple[Force, ...] = ()
    """A caller's own forces. No file can hold them, nor a law that is a function.

    About the Earth they are given seconds of TT from J2000.
    """
    degree: int = DEFAULT_DEGREE
    drag: float = 0.0
    """Cd·A/m in m²/kg."""
    radiation: float = 0.0
    """Cr·A/m in m²/kg."""

    def __repr__(self) -> str:
        about_earth = self.dynamics == "earth"
        own = ("degree", *EARTH_PARAMETERS) if about_earth else ("nongravitational", "law", "delay")
        fields = (
            f"{name}={getattr(self, name)!r}" for name in ("dynamics", "terms", *own, "extra")
        )
        return f"ForceModel({', '.join(fields)})"

    def __post_init__(self) -> None:
        if self.dynamics not in (*DYNAMICS, "earth"):
            raise InputError(
                f"dynamics must be 'two-body', 'planets' or 'earth', but is {self.dynamics!r}."
            )
        known_terms = terms_of(self.dynamics)
        if self.terms is TERMS:  # the default, which means all of them
            object.__setattr__(self, "terms", known_terms)
        if isinstance(self.law, str) and self.law not in LAWS:
            raise InputError(
                f"The law {self.law!r} is unknown. Choose {' or '.join(LAWS)}, or give a function."
            )
        unknown = set(self.terms) - set(known_terms)
        if unknown:
            raise InputError(
                f"The force {min(unknown)!r} is unknown. Choose from {', '.join(known_terms)}."
            )
        if len(self.nongravitational) != 3:
            raise InputError(
                f"nongravitational must be A1, A2, A3, but has {len(self.nongravitational)} values."
            )
