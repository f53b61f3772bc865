"""The state of a batch of fits, in arrays."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit.fitting.astrometry.arcs import Arcs
from jorbit.runtime.segments import Choice, Segments

MOST_RIVALS = 4
_ROW_FIELDS = "active", "used", "residuals", "scores", "perturbation"


class Selection(NamedTuple):
    """Some observations of some of the orbits of an `Estimates`."""

    segments: Segments
    """One for each chosen orbit."""
    places: Int[np.ndarray, " m"]
    """In the arrays of the `Estimates`."""
    rows: Int[np.ndarray, " m"]
    """In the table of observations."""
    orbit: Int[np.ndarray, " m"]
    dt: Float[np.ndarray, " m"]
    """The days from the orbit's anchor."""


@dataclasses.dataclass
class Estimates:
    """b orbits, each for its own arc, and the m observations of those arcs end to end.

    The steps of a fit change these arrays in place, for the orbits that a mask chooses.
    """

    arcs: Arcs
    anchor: Int[np.ndarray, " b"]
    """The row of the table at whose time each state holds."""
    unknowns: Float[np.ndarray, "b p"]
    """The state, then the freed constants."""
    root: Float[np.ndarray, "b p p"]
    """Their covariance is root·rootᵀ."""
    triangle: Float[np.ndarray, "b p+1 p+1"]
    """The R of the QR factors of the whitened slopes and residuals."""
    loss: Float[np.ndarray, " b"]
    """What was minimised: the chi-square of the data and the priors. Infinite with no orbit."""
    scatter: Float[np.ndarray, " b"]
    """The data's chi-square if they shared no errors, which could hide a wrong path."""
    converged: Bool[np.ndarray, " b"]
    steps: Int[np.ndarray, " b"]
    rivals: Float[np.ndarray, "b rivals p"]
    """Other unknowns that fit as well, then NaN."""
    reference: Float[np.ndarray, "b p"]
    """The unknowns at which `perturbation` was found; NaN if it is not known."""
    scale: Float[np.ndarray, "b p"]
    """The sizes against which a change from those is large."""
    curvature: Float[np.ndarray, " b"]
    """A bound, in sigmas, on the perturbation's second derivative over a change of `scale`."""
    active: Bool[np.ndarray, " m"]
    """The observations that the fit has reached."""
    used: Bool[np.ndarray, " m"]
    """The active observations, less the outliers."""
    residuals: Float[np.ndarray, "m 2"]
    """Model less data."""
    scores: Float[np.ndarray, " m"]
    """Each observation's chi-square against the fit of the others."""
    perturbation: Float[np.ndarray, "m 2 p+1"]
    """The slopes and values of the residuals under the full dynamics, less those on a conic."""

    @classmethod
    def start(
        cls,
        arcs: Arcs,
        anchor: Int[np.ndarray, " b"],
        unknowns: Float[np.ndarray, "b p"],
        active: Bool[np.ndarray, " m"] | bool = True,
    ) -> Self:
        """Return orbits that have not been fitted yet."""
        count, size = unknowns.shape
        rows = len(arcs.rows)
        return cls(
            arcs=arcs,
            anchor=np.array(anchor),
            unknowns=np.array(unknowns),
            root=np.full((count, size, size), np.nan),
            triangle=np.full((count, size + 1, size + 1), np.nan),
            loss=np.full(count, np.inf),
            scatter=np.full(count, np.inf),
            converged=np.zeros(count, bool),
            steps=np.zeros(count, int),
            rivals=np.full((count, MOST_RIVALS, size), np.nan),
            reference=np.full((count, size), np.nan),
            scale=np.ones((count, size)),
            curvature=np.zeros(count),
            active=np.full(rows, active),
            used=np.full(rows, active),
            residuals=np.full((rows, 2), np.nan),
            scores=np.full(rows, np.inf),
            perturbation=np.zeros((rows, 2, size + 1)),
        )

    def __len__(self) -> int:
        return len(self.anchor)

    @property
    def found(self) -> Bool[np.ndarray, " b"]:
        """Whether there is an orbit."""
        return np.isfinite(self.loss)

    @property
    def epoch(self) -> Float[np.ndarray, " b"]:
        """The TDB Julian date of each state."""
        return self.arcs.table.times[self.anchor]

    @property
    def chi_square(self) -> Float[np.ndarray, " b"]:
        """Of the used observations, without the priors."""
        return np.sum(self.triangle[:, :, -1] ** 2, 1)

    @property
    def dof(self) -> Int[np.ndarray, " b"]:
        """The number of residuals that are used, less that of the unknowns."""
        return self.arcs.segments.sum(self.used * (1 + self.arcs.optical)) - self.unknowns.shape[1]

    @property
    def variance_scale(self) -> Float[np.ndarray, " b"]:
        """The factor on the covariance, for residuals that are larger than their sigmas."""
        return np.maximum(1, self.chi_square / np.maximum(self.dof, 1))

    def select(self, which: Int[np.ndarray, " k"], mask: Bool[np.ndarray, " m"]) -> Selection:
        """Return the observations of some orbits that a mask chooses."""
        whole, places = self.arcs.segments.take(which)
        chosen = mask[places]
        segments = Segments(whole.count(chosen))
        places = places[chosen]
        dt = self.arcs.times[places] - segments.repeat(self.arcs.table.times[self.anchor[which]])
        return Selection(segments, places, self.arcs.rows[places], segments.repeat(which), dt)

    def _indices(self, which: Choice) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the name of each array, and where the chosen orbits lie in it."""
        orbits = np.arange(len(self))[which]
        places = self.arcs.segments.take(which)[1]
        for field in dataclasses.fields(self)[1:]:
            yield field.name, places if field.name in _ROW_FIELDS else orbits

    def take(self, which: Choice) -> Self:
        """Return a copy of some orbits."""
        arrays = {name: getattr(self, name).take(index, 0) for name, index in self._indices(which)}
        return type(self)(self.arcs.take(which), **arrays)

    def put(self, which: Choice, others: Self) -> None:
        """Replace some orbits by others for the same arcs."""
        for name, index in self._indices(which):
            getattr(self, name)[index] = getattr(others, name)
