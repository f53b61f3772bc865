"""Circles on the sky in which to look for known objects, and what is found in them."""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Float, Int, Shaped

from jorbit.pickles import pickle_as
from jorbit.records.columns import Columns
from jorbit.records.observations import Observations

DEFAULT_RADIUS = np.radians(0.25)  # the size of a typical detector


@dataclasses.dataclass(frozen=True)
class Fields(Columns):
    """Circular fields of view, one row each.

    Angles are in radians. `site`, `offset` and `geodetic` place the observer, as they do in
    `Observations`.
    """

    name: Shaped[np.ndarray, " n"]
    jd_utc: Float[np.ndarray, " n"]
    ra: Float[np.ndarray, " n"]
    dec: Float[np.ndarray, " n"]
    radius: Float[np.ndarray, " n"]
    """NaN where none is given."""
    site: Shaped[np.ndarray, " n"]
    offset: Float[np.ndarray, "n 3"]
    geodetic: Float[np.ndarray, "n 3"]
    line: Int[np.ndarray, " n"] | None = None
    source: str = "fields"

    @classmethod
    def around(cls, observations: Observations) -> Self:
        """Return a field about each observation, under its object's name."""
        shared = ("name", "jd_utc", "ra", "dec", "site", "offset", "geodetic", "line", "source")
        return cls(
            radius=np.full(len(observations), np.nan),
            **{key: getattr(observations, key) for key in shared},
        )


@pickle_as("Matches")
@dataclasses.dataclass(frozen=True)
class Matches(Columns):
    """A row for each object in each field, by object and then field, in `Ephemeris`'s units."""

    field: Shaped[np.ndarray, " n"]
    name: Shaped[np.ndarray, " n"]
    jd_utc: Float[np.ndarray, " n"]
    ra: Float[np.ndarray, " n"]
    dec: Float[np.ndarray, " n"]
    separation: Float[np.ndarray, " n"]
    """The angle from the centre of the field."""
    ra_rate: Float[np.ndarray, " n"]
    dec_rate: Float[np.ndarray, " n"]
    magnitude: Float[np.ndarray, " n"]
    distance: Float[np.ndarray, " n"]
