"""The pressure of sunlight on a sphere, and the Earth's shadow.

A low satellite crosses the penumbra in eight seconds, and in a block of orbits one is nearly always
doing so. Steps that short would be ruinous. So over each step the force is replaced by the
polynomial that has the same integrals, which a fine quadrature finds. The state at the end of the
step depends on those integrals alone.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jorbit.constants import AU_KM, SPEED_OF_LIGHT_KM_S
from jorbit.de440 import BODIES
from jorbit.dynamics.geospace.geopotential import RADIUS
from jorbit.dynamics.integrator.collocation import (
    FRACTIONS,
    NODES,
    TO_LEGENDRE,
    sampling,
    weigh_nodes,
)
from jorbit.dynamics.vectors import Vector, inner, inverse_length
from jorbit.runtime.compilation import materialised

SOLAR_IRRADIANCE = 1361.0  # W/m² at 1 au: the IAU's nominal value
# The acceleration in km/s² for Cr·A/m = 1 m²/kg, times the square of the Sun's distance in km.
_PRESSURE = SOLAR_IRRADIANCE / (1e3 * SPEED_OF_LIGHT_KM_S) / 1e3 * AU_KM**2

# The light rises across the penumbra as the integral of (1 − x²)⁶, which is smooth enough for a
# quadrature. Over ± this many radii of the Sun, it has the spread that the Sun's disc gives.
_SMOOTHNESS = 6
_HALF_WIDTH = (2 * _SMOOTHNESS + 3) ** 0.5 / 2
_RISE = [(-1) ** k * math.comb(_SMOOTHNESS, k) / (2 * k + 1) for k in range(_SMOOTHNESS + 1)]
"""The coefficients of x, x³, x⁵ and so on in that integral."""

# The sizes of the quadrature. The few points resolve the penumbra in a low orbit's short steps, and
# the many in a high orbit's, which cover up to two radians.
_FEW_POINTS = 256
_MANY_POINTS = 1280
_WIDEST_SPACING = 0.5  # of the points across the penumbra, in radii of the Sun
# The last two terms of a step measure its error, and the shadow is kept out of them.
_KEPT_TERMS = NODES - 2
_LOWEST_HORIZON = 1e-4  # keeps the root finite on a trial path under the ground


def clearance(position: Float[Array, "3 ..."], sun: Float[Array, "3 ..."]) -> Float[Array, "1 ..."]:
    """Return how far the Sun's centre is above the Earth's limb, in radii of the Sun.

    It is negative in the shadow. Far from the limb only its sign is meaningful.
    """
    to_sun = sun - position
    sine = RADIUS * inverse_length(inner(position, position))  # of the Earth's apparent radius
    cosine = jnp.sqrt(jnp.maximum(1 - sine**2, _LOWEST_HORIZON))
    sun_distance = jnp.sqrt(inner(to_sun, to_sun))
    cos_separation = -inner(position, to_sun) * sine / (RADIUS * sun_distance)
    return (cosine - cos_separation) / sine * sun_distance / BODIES["sun"].radius_km


def lit_fraction(clearance: Array) -> Array:
    """Return the share of the Sun's light that arrives, given its `clearance`."""
    x = jnp.clip(clearance / _HALF_WIDTH, -1, 1)
    total = jnp.zeros(())
    for coefficient in reversed(_RISE):
        total = total * (x * x) + coefficient
    return 0.5 + x * total * (0.5 / sum(_RISE))


@functools.cache
def _quadrature(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices from the nodes to the quadrature's points, and back by projection."""
    from scipy.special import roots_legendre  # slow to import, and needed only with sunlight

    roots, weights = roots_legendre(points)
    norms = np.arange(NODES)[:, None] + 0.5
    to_series = norms * legendre.legvander(roots, NODES - 1).T * weights
    return sampling((roots + 1) / 2), np.linalg.solve(TO_LEGENDRE, to_series)


def _lit_over_step(clearances: Float[Array, "nodes n"]) -> Float[Array, "nodes n"]:
    """Return at the nodes the polynomial that has the integrals of the lit fraction."""

    def steady() -> Array:
        return jnp.where(clearances > 0, 1.0, 0.0)

    def projected(points: int) -> Array:
        to_points, to_nodes = _quadrature(points)
        return to_nodes @ lit_fraction(to_points @ clearances)

    # Between two nodes a path can dip below both, but by less than they change.
    changes = abs(jnp.diff(clearances, axis=0))
    nearest = jnp.minimum(abs(clearances[1:]), abs(clearances[:-1]))
    in_penumbra = nearest < _HALF_WIDTH + changes.max(0, keepdims=True)
    # Gauss's points crowd toward the ends of a step as its nodes do.
    spacing = jnp.where(in_penumbra, changes, 0.0).max() * NODES / _FEW_POINTS
    choice = in_penumbra.any().astype(int) + (spacing > _WIDEST_SPACING)
    coarse = functools.partial(projected, _FEW_POINTS)
    fine = functools.partial(projected, _MANY_POINTS)
    return lax.switch(choice, [steady, coarse, fine])


def radiation_pressure(strength: Float[Array, " #n"], sun: Vector, position: Vector) -> Vector:
    """Return the acceleration at the nodes of a step. `strength` is Cr·A/m in m²/kg."""
    away = position - sun
    in_full = _PRESSURE * strength[None, None] * inverse_length(inner(away, away)) ** 3 * away
    lit = _lit_over_step(materialised(clearance(position, sun)[0]))
    low_terms = legendre.legvander(2 * FRACTIONS - 1, _KEPT_TERMS - 1) @ TO_LEGENDRE[:_KEPT_TERMS]
    return weigh_nodes(low_terms, materialised(lit[None] * in_full))
