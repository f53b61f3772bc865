"""A satellite's gravitational accelerations in the GCRF. `geopotential` has the field beyond J2."""

from jaxtyping import Array

from jorbit.constants import AU_KM, DAY_S, GM_EARTH, SPEED_OF_LIGHT_KM_S
from jorbit.de440 import BODIES
from jorbit.dynamics.geospace.environment import Surroundings
from jorbit.dynamics.geospace.geopotential import RADIUS
from jorbit.dynamics.vectors import Vector, inner, inverse_length

GM_SUN_KM, GM_MOON_KM = (BODIES[name].gm * AU_KM**3 / DAY_S**2 for name in ("sun", "moon"))
# The potential of the Earth's tidal bulge over that which raises it. The IERS Conventions (2010)
# give 0.298 to 0.302, by the order.
LOVE_NUMBER = 0.3


def flattened_earth(j2: float, pole: Vector, position: Vector) -> Vector:
    """Return the attraction of the Earth as a point mass and an equatorial bulge."""
    inverse = inverse_length(inner(position, position))
    inverse_square = inverse * inverse
    north = inner(pole, position)
    bulge = 1.5 * j2 * RADIUS**2 * inverse_square
    inward = 1 + bulge * (1 - 5 * north * north * inverse_square)
    return -GM_EARTH * inverse * inverse_square * (inward * position + 2 * bulge * north * pole)


def _bodies(around: Surroundings) -> tuple[tuple[float, Array], ...]:
    return (GM_SUN_KM, around.sun), (GM_MOON_KM, around.moon)


def sun_and_moon(around: Surroundings, position: Vector) -> Vector:
    """Return their attraction on the satellite, less that on the Earth."""

    def over_cube(vector: Vector) -> Vector:
        return inverse_length(inner(vector, vector)) ** 3 * vector

    sun, moon = (gm * (over_cube(at - position) - over_cube(at)) for gm, at in _bodies(around))
    return sun + moon


def solid_tide(around: Surroundings, position: Vector) -> Vector:
    """Return the attraction of the bulges that the Sun and the Moon raise on an elastic Earth."""
    inverse = inverse_length(inner(position, position))
    up = position * inverse

    def raised_by(gm: float, place: Vector) -> Vector:
        inverse_distance = inverse_length(inner(place, place))
        toward = place * inverse_distance
        cosine = inner(up, toward)
        return gm * inverse_distance**3 * ((1 - 5 * cosine**2) * up + 2 * cosine * toward)

    sun, moon = (raised_by(gm, place) for gm, place in _bodies(around))
    return 1.5 * LOVE_NUMBER * RADIUS**5 * inverse**4 * (sun + moon)


def relativity(position: Vector, velocity: Vector) -> Vector:
    """Return the Schwarzschild term of the Earth."""
    inverse = inverse_length(inner(position, position))
    outward = 4 * GM_EARTH * inverse - inner(velocity, velocity)
    forward = 4 * inner(position, velocity)
    size = GM_EARTH / SPEED_OF_LIGHT_KM_S**2 * inverse**3
    return size * (outward * position + forward * velocity)
