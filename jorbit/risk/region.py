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
from jorbit.risk.ensemble import MEMBER_SIZE, Ensemble, Members
from jorbit.runtime.batching import map_fixed

Points = Float[np.ndarray, "n k"]

# Points are padded to this many, and to `MEMBER_SIZE` deviates, so one program serves every region.
_AT_ONCE = 256
_SHAPE_DATES = 8  # at which the region's length and width are measured
# The largest sigma of position, as a share of the distance from the Sun. Elements follow the Sun's
# bending of a region, but not the planets'. Those move an orbit by about 1e-4 au, and over three
# such sigmas a tenth of that is not linear: a quarter of the Earth's radius.
_WIDEST = 0.1
# A region is refused if a planet lies within this many sigmas of position at the epoch, since the
# planet then attracts each part of it differently.
_CLEAR_SIGMAS = 3.0
_PLANETS = ("mercury", "venus", "earth", "mars", "jupiter", "saturn", "uranus", "neptune")
# How far a covariance's rounding may change the region's width: a quarter of the Earth's radius.
_MOST_BLUR = 1600 / AU_KM
_CURE = "Give its astrometry, or its orbit at an epoch within the observed arc."

_orbit_normal = jax.jit(orbit_normal)


@jax.jit
def _orbits_and_slopes(normal: OrbitNormal, points: Float[Array, "n k"]) -> tuple[Array, Array]:
    """Return the orbits at points, and their derivatives in the deviates."""

    def orbit_as_value_and_aux(point: Array) -> tuple[Array, Array]:
        orbit = orbit_at(normal, point)
        return orbit, orbit

    slopes, orbits = jax.vmap(jax.jacfwd(orbit_as_value_and_aux, has_aux=True))(points)
    return orbits, slopes


def _require_normal(normal: OrbitNormal, epoch: float, rounding: float) -> None:
    """Raise unless a normal distribution of elements can stand for the orbit's uncertainty.

    `rounding` is the error of the correlations, as far as a negative eigenvalue shows it.
    """
    position = np.asarray(normal.mean)[:3]
    sigma = np.linalg.norm(np.asarray(normal.root)[:3], 2)
    extent = f"(one sigma of its position is {sigma:.2g} au)"
    if not normal.held or sigma > _WIDEST * np.linalg.norm(position):
        raise InputError(
            "its uncertainty is too wide for a covariance to describe, even in elements "
            f"{extent}. {_CURE}"
        )
    near = [
        planet
        for planet in _PLANETS
        if np.linalg.norm(position - body_state(planet, epoch)[:3]) < _CLEAR_SIGMAS * sigma
    ]
    if near:
        raise InputError(
            f"at its epoch its uncertainty reaches as far as {near[0].title()} {extent}, whose "
            f"pull no covariance can describe. {_CURE}"
        )
    if np.sqrt(rounding) * sigma > _MOST_BLUR:
        raise InputError(
            "its covariance has too few digits to hold the width of so long a region "
            f"{extent}. {_CURE}"
        )


@dataclasses.dataclass(frozen=True)
class Region:
    """A distribution of orbits that is normal in the elements and the parameters at the epoch."""

    ensemble: Ensemble
    normal: OrbitNormal
    size: int
    """The number of deviates."""

    @classmethod
    def of(cls, orbit: Orbits, covariance: Float[np.ndarray, "k k"], stop: float) -> Self:
        """Return the region of one heliocentric orbit. Its covariance may be singular."""
        sigmas = np.sqrt(np.diag(covariance))
        free = np.flatnonzero(sigmas)
        if not len(free):
            raise InputError(
                "its covariance is zero, and so not symmetric and positive. Fit the orbit again."
            )
        correlation = covariance[np.ix_(free, free)] / np.outer(sigmas[free], sigmas[free])
        values, vectors = np.linalg.eigh(correlation)
        root = np.zeros((MEMBER_SIZE, MEMBER_SIZE))
        root[free, : len(free)] = sigmas[free, None] * vectors * np.sqrt(values.clip(0))
        ensemble = Ensemble.of(orbit, stop, len(covariance))
        normal = _orbit_normal(ensemble.nominal, root, np.float64(GM_SUN))
        _require_normal(normal, ensemble.epoch, max(-values[0], 0.0))
        return cls(ensemble, normal, max(len(free), 2))

    def _linearised(self, points: Points) -> tuple[Members, Float[np.ndarray, "n 10 k"]]:
        """Return the orbits at points, and their derivatives in u."""
        if not len(points):
            return np.empty((0, MEMBER_SIZE)), np.empty((0, MEMBER_SIZE, self.size))
        padded = np.pad(points, [(0, 0), (0, MEMBER_SIZE - self.size)])
        members, slopes = map_fixed(
            lambda some, _: _orbits_and_slopes(self.normal, some), padded, _AT_ONCE
        )
        return members, slopes[..., : self.size]

    def members(self, points: Points) -> Members:
        """Return the orbits at points of the region."""
        return self._linearised(points)[0]

    def follow(
        self, points: Points, dates: Float[np.ndarray, "n m"]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the states (n, m, 6) of points at their own dates, and the derivatives in u."""
        members, slopes = self._linearised(points)
        paths = self.ensemble.paths(members, self.ensemble.epoch, dates, derivatives=True)
        jacobian = np.asarray(paths.jacobian)
        return np.asarray(paths.states), jacobian @ slopes[:, None, : jacobian.shape[-1]]

    def line_of_variations(self) -> tuple[Float[np.ndarray, " k"], float]:
        """Return the direction in u that parts the orbits most by the end, and the region's width.

        The width is the largest sigma of position across that direction, in au.
        """
        dates = np.linspace(self.ensemble.epoch, self.ensemble.stop, _SHAPE_DATES)
        _, jacobians = self.follow(np.zeros((1, self.size)), dates[None])
        slopes = jacobians[0, :, :3]
        slopes = slopes[np.isfinite(slopes).all((1, 2))]
        if not len(slopes):
            raise InputError(
                "its state lies inside a body, or cannot be followed. Check its units and origin."
            )
        _, sizes, directions = np.linalg.svd(slopes)
        return directions[-1, 0], float(sizes[:, 1].max())
