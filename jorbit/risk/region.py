"""An orbit's uncertainty region. A point of it is a vector u of independent standard normal deviates."""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Float

from jorbit.errors import InputError
from jorbit.records.orbits import Orbits
from jorbit.risk.flights import Flights, Members

Points = Float[np.ndarray, "n k"]


@dataclasses.dataclass(frozen=True)
class Region:
    """A normal distribution of orbits, linear in the state and the parameters at the epoch."""

    flights: Flights
    root: Float[np.ndarray, "10 k"]
    """The covariance is root·rootᵀ."""

    @classmethod
    def of(cls, orbit: Orbits, covariance: Float[np.ndarray, "k k"], stop: float) -> Self:
        """Return the region of a heliocentric table's one row. The covariance may be singular."""
        sigmas = np.sqrt(abs(np.diag(covariance)))
        free = np.flatnonzero(sigmas)
        correlation = covariance[np.ix_(free, free)] / np.outer(sigmas[free], sigmas[free])
        values, vectors = np.linalg.eigh(correlation)
        # A covariance that was printed to a few digits can have a slightly negative eigenvalue.
        if not len(free) or values[0] < -1e-4 or abs(correlation - correlation.T).max() > 1e-4:
            raise InputError("its covariance is not symmetric and positive. Correct it, or fit the orbit again.")
        root = np.zeros((10, max(len(free), 2)))
        root[free, : len(free)] = sigmas[free, None] * vectors * np.sqrt(values.clip(0))
        return cls(Flights.of(orbit, stop, len(covariance)), root)

    @property
    def size(self) -> int:
        """The number of deviates."""
        return self.root.shape[1]

    def members(self, points: Points) -> Members:
        """Return the orbits at points of the region."""
        return self.flights.nominal + points @ self.root.T

    def follow(self, points: Points, dates: Float[np.ndarray, "n m"]) -> tuple[np.ndarray, np.ndarray]:
        """Return the states (n, m, 6) of points at dates of their own, and the derivatives (n, m, 6, k) in u."""
        paths = self.flights.paths(self.members(points), self.flights.epoch, dates, derivatives=True)
        return paths.states, paths.jacobian @ self.root[: paths.jacobian.shape[-1]]

    def shape(self) -> tuple[Float[np.ndarray, " k"], float]:
        """Return the direction in u that has spread the orbits most by the end, and the sigma across that, in au."""
        dates = np.linspace(self.flights.epoch, self.flights.stop, 8)
        slopes = self.follow(np.zeros((1, self.size)), dates[None])[1][0, :, :3]
        slopes = slopes[np.isfinite(slopes).all((1, 2))]
        if not len(slopes):
            raise InputError("its state lies inside a body, or cannot be followed. Check its units and origin.")
        _, sizes, directions = np.linalg.svd(slopes)
        return directions[-1, 0], float(sizes[:, 1].max())
