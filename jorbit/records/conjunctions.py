"""A table of conjunctions: predicted close passes of two satellites."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jorbit.pickles import pickle_as
from jorbit.records.columns import Columns, span_of


@pickle_as("Conjunctions")
@dataclasses.dataclass(frozen=True, repr=False)
class Conjunctions(Columns):
    """Conjunction messages as columns, one row each, in the GCRF and in km and seconds."""

    name: Shaped[np.ndarray, " n"]
    """The message's identifier."""
    object_names: Shaped[np.ndarray, "n 2"]
    epoch: Float[np.ndarray, " n"]
    """The stated time of closest approach, as a TDB Julian date."""
    epoch_remainder: Float[np.ndarray, " n"]
    """The days that `epoch` leaves out."""
    states: Float[np.ndarray, "n 2 6"]
    covariances: Float[np.ndarray, "n 2 6 6"]
    position_only: Bool[np.ndarray, "n 2"]
    """Whether an object's errors of velocity were impossible, and are left out of `covariances`."""
    radius: Float[np.ndarray, " n"]
    """The hard-body radius of the two objects together; NaN if the message gives none."""
    radius_fault: Shaped[np.ndarray, " n"]
    """Why `radius` is NaN, where it is."""
    remarks: Shaped[np.ndarray, " n"]
    """What to know about each message, with one remark to a line."""
    file: Shaped[np.ndarray, " n"]
    line: Int[np.ndarray, " n"]
    """Where the message starts in `file`, counting from 1."""

    def __repr__(self) -> str:
        return f"<Conjunctions: {len(self):,}, {self._listed_names()}, {span_of(self.epoch)}>"

    @property
    def miss_distance(self) -> Float[np.ndarray, " n"]:
        """The distance between the two states."""
        return np.linalg.norm(self.states[:, 1, :3] - self.states[:, 0, :3], axis=1)

    @property
    def speed(self) -> Float[np.ndarray, " n"]:
        """The speed of one object relative to the other."""
        return np.linalg.norm(self.states[:, 1, 3:] - self.states[:, 0, 3:], axis=1)
