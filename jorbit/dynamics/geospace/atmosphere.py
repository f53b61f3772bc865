"""The Earth's figure, and drag in a smooth atmosphere that turns with it and never changes."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jorbit.constants import DAY_S
from jorbit.dynamics.vectors import Vector, add_up, inner, inverse_length
from jorbit.earth_orientation import ROTATION_RATE

# The ellipsoid of WGS 84.
EQUATORIAL_RADIUS = 6378.137  # km
_FLATTENING = 1 / 298.257223563

REENTRY_HEIGHT = 100.0  # km; a path ends here

# The density is a sum of exponentials, each given by its kg/m³ at 100 km and its scale height in
# km. They are fitted to the mean densities of CIRA-72 from 100 to 1,000 km, as Vallado tabulates
# them (Fundamentals of Astrodynamics and Applications, 4th edition, page 567), and meet them to 4%.
_LAYERS = (
    (4.638e-7, 5.237),
    (5.797e-8, 12.157),
    (4.656e-9, 30.142),
    (4.904e-10, 60.646),
    (1.588e-13, 223.27),
)
_BASE_HEIGHT = 100.0
# A trial path may dip far under the end of a real one, where the exponentials would overflow.
_LOWEST_HEIGHT = 50.0


def height(pole: Float[Array, "3 ..."], position: Float[Array, "3 ..."]) -> Float[Array, "1 ..."]:
    """Return the height in km above the ellipsoid, to 10 m in a low orbit."""
    square = inner(position, position)
    inverse = inverse_length(square)
    sine_squared = (inner(pole, position) * inverse) ** 2  # of the latitude
    shortening = _FLATTENING * sine_squared * (1 + 1.5 * _FLATTENING * (1 - sine_squared))
    return square * inverse - EQUATORIAL_RADIUS * (1 - shortening)


def density(height: Array) -> Array:
    """Return the density in kg/m³ at a height in km."""
    above = jnp.maximum(height, _LOWEST_HEIGHT) - _BASE_HEIGHT
    return add_up([base * jnp.exp(above * (-1 / scale)) for base, scale in _LAYERS])


def drag(strength: Float[Array, " #n"], pole: Vector, position: Vector, velocity: Vector) -> Vector:
    """Return the acceleration in km/s². `strength` is Cd·A/m in m²/kg."""
    through_air = velocity - ROTATION_RATE / DAY_S * jnp.cross(pole, position, axis=0)
    # The floor keeps the gradient finite for a body that moves with the air.
    speed = jnp.sqrt(inner(through_air, through_air) + 1e-30)
    per_km = 1e3 * strength[None, None] * density(height(pole, position))
    return -0.5 * per_km * speed * through_air
