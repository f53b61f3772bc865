"""An orbit's uncertainty region, as a function of independent standard normal deviates u."""

import dataclasses
from typing import Self

import jax
import numpy as np
from jaxtyping import Array, Float

from jorbit.conics.uncertainty import OrbitNormal, orbit_at, orbit_normal
from jorbit.constants import AU_KM, GM_SUN
from jorbit.de440 import body_state
from jorbit.errors import InputError
from jorbit.records.orbits import Orbits
from jorbit.risk.ensemble import Flights, Members

Points = Float[np.ndarray, "n k"]

_MOST_DEVIATES = 10
_AT_ONCE = (
    256  # points, padded with the deviates to one shape, so that one program serves every region
)
# Elements follow the Sun's bending, but not the planets'. Those move an orbit by about 1e-4 au, and over
# three sigmas of this share of the distance, a tenth of that is not linear: a quarter of the Earth's radius.
_WIDEST = 0.1
_CLEAR_SIGMAS = 3.0  # of position, within which a planet pulls each part of the region differently
_PLANETS = ("mercury", "venus", "earth", "mars", "jupiter", "saturn", "uranus", "neptune")
_MOST_BLUR = 1600 / AU_KM  # a quarter of the Earth's radius
_CURE = "Give its astrometry, or its orbit at an epoch within the observed arc."

_orbit_normal = jax.jit(orbit_normal)


@jax.jit
def _orbits_and_slopes(normal: OrbitNormal, points: Float[Array, "n k"]) -> tuple[Array, Array]:
    """Return the orbits at points, and their derivatives in the deviates."""

    def twice(point: Array) -> tuple[Array, Array]:
        orbit = orbit_at(normal, point)
        return orbit, orbit

    slopes, orbits = jax.vmap(jax.jacfwd(twice, has_aux=True))(points)
    return orbits, slopes


def _require_held(normal: OrbitNormal, epoch: float, rounding: float) -> None:
    """Raise unless a normal distribution of elements can stand for the orbit's uncertainty.

    `rounding` is the error of the correlations, as far as a negative eigenvalue shows it.
    """
    position = np.asarray(normal.mean)[:3]
    sigma = np.linalg.norm(np.asarray(normal.root)[:3], 2)
    spread = f"(one sigma of its position is {sigma:.2g} au)"
    if not normal.held or sigma > _WIDEST * np.linalg.norm(position):
        raise InputError(
            f"its uncertainty is too wide for a covariance to describe, even in elements {spread}. {_CURE}"
        )
    for planet in _PLANETS:
        if np.linalg.norm(position - body_state(planet, epoch)[:3]) < _CLEAR_SIGMAS * sigma:
            raise InputError(
                f"at its epoch its uncertainty reaches as far as {planet.title()} {spread}, whose pull no "
                f"covariance can describe. {_CURE}"
            )
    if np.sqrt(rounding) * sigma > _MOST_BLUR:
        raise InputError(
            f"its covariance has too few digits to hold the width of so long a region {spread}. {_CURE}"
        )


@dataclasses.dataclass(frozen=True)
class Region:
    """A distribution of orbits that is normal in the elements and the parameters at the epoch."""

    flights: Flights
    normal: OrbitNormal
    size: int
    """The number of deviates."""

    @classmethod
    def of(cls, orbit: Orbits, covariance: Float[np.ndarray, "k k"], stop: float) -> Self:
        """Return the region of a heliocentric table's one row, given a sound covariance, which may be singular."""
        sigmas = np.sqrt(np.diag(covariance))
        free = np.flatnonzero(sigmas)
        if not len(free):
            raise InputError(
                "its covariance is zero, and so not symmetric and positive. Fit the orbit again."
            )
        correlation = covariance[np.ix_(free, free)] / np.outer(sigmas[free], sigmas[free])
        values, vectors = np.linalg.eigh(correlation)
        root = np.zeros((10, _MOST_DEVIATES))
        root[free, : len(free)] = sigmas[free, None] * vectors * np.sqrt(values.clip(0))
        flights = Flights.of(orbit, stop, len(covariance))
        normal = _orbit_normal(flights.nominal, root, np.float64(GM_SUN))
        _require_held(normal, flights.epoch, max(-values[0], 0.0))
        return cls(flights, normal, max(len(free), 2))

    def _linearised(self, points: Points) -> tuple[Members, Float[np.ndarray, "n 10 k"]]:
        """Return the orbits at points, and their derivatives in u."""
        count = len(points)
        members = np.empty((count, 10))
        slopes = np.empty((count, 10, self.size))
        for start in range(0, count, _AT_ONCE):
            rows = slice(start, start + _AT_ONCE)
            some = points[rows]
            padded = np.pad(some, [(0, _AT_ONCE - len(some)), (0, _MOST_DEVIATES - self.size)])
            orbits, derivatives = _orbits_and_slopes(self.normal, padded)
            members[rows] = np.asarray(orbits)[: len(some)]
            slopes[rows] = np.asarray(derivatives)[: len(some), :, : self.size]
        return members, slopes

    def members(self, points: Points) -> Members:
        """Return the orbits at points of the region."""
        return self._linearised(points)[0]

    def follow(
        self, points: Points, dates: Float[np.ndarray, "n m"]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the states (n, m, 6) of points at dates of their own, and the derivatives (n, m, 6, k) in u."""
        members, slopes = self._linearised(points)
        paths = self.flights.paths(members, self.flights.epoch, dates, derivatives=True)
        return paths.states, paths.jacobian @ slopes[:, None, : paths.jacobian.shape[-1]]

    def shape(self) -> tuple[Float[np.ndarray, " k"], float]:
        """Return the direction in u that has spread the orbits most by the end, and the sigma across that, in au."""
        dates = np.linspace(self.flights.epoch, self.flights.stop, 8)
        slopes = self.follow(np.zeros((1, self.size)), dates[None])[1][0, :, :3]
        slopes = slopes[np.isfinite(slopes).all((1, 2))]
        if not len(slopes):
            raise InputError(
                "its state lies inside a body, or cannot be followed. Check its units and origin."
            )
        _, sizes, directions = np.linalg.svd(slopes)
        return directions[-1, 0], float(sizes[:, 1].max())
