"""The accelerations of a massless body among the planets: barycentric, in au and days.

`system.py` adds them up, and `gradients.py` holds their derivatives. A new force acts only once
`SolarSystem` calls it, and enters the variational equation only through `gradients`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jorbit.conics.propagation import propagate
from jorbit.constants import AU_KM, GM_SUN, SPEED_OF_LIGHT
from jorbit.de440 import ASTEROIDS, BODIES
from jorbit.dynamics.integrator.arguments import sum_of_extra_forces
from jorbit.dynamics.integrator.system import Forces
from jorbit.dynamics.solar_system import chebyshev
from jorbit.dynamics.solar_system.chebyshev import EARTH, POSITIONS, RELATIVISTIC, SUN
from jorbit.dynamics.vectors import (
    Vector,
    inner,
    inverse_length,
    squared_distances,
    sum_over_bodies,
)
from jorbit.runtime.compilation import materialised

Result = TypeVar("Result")

GM = np.array([body.gm for body in BODIES.values()])
RADIUS = np.array([body.radius_km for body in BODIES.values()]) / AU_KM
ASTEROID_GM = np.array(list(ASTEROIDS.values()))
EARTH_BODY = list(BODIES).index("earth")

# From the comments in the DE440 file. JPL's orbits are matched better without the Earth's J3 and
# J4, or the Sun's J2.
EARTH_J2 = 1.08262539e-3
# The acceleration from the Earth's bulge at a distance r in the plane of the equator, times r⁴.
BULGE = 1.5 * EARTH_J2 * GM[EARTH_BODY] * RADIUS[EARTH_BODY] ** 2
# Beyond this many au the bulge's attraction is under a rounding of the Sun's, and is left out.
_BULGE_REACH = 0.7
# Asteroids have no surface here. Spreading each over about its size keeps a path through it finite.
SOFTENING = 200 / AU_KM
# A squared distance, in au², from which a body does not attract and cannot be hit.
ABSENT = 1e30
# This floor on a squared speed gives a fall into the Sun no transverse direction, instead of NaN.
_NO_SPEED = 1e-30


class Surroundings(NamedTuple):
    """The solar system at the nodes of a step."""

    jd: Float[Array, " nodes"]
    vectors: Float[Array, "vectors 3 nodes 1"]
    """The table of `chebyshev.py`, evaluated."""
    asteroids: Float[Array, "16 3 nodes 1"]
    asteroid_gm: Float[Array, "16 1 n"]
    """As each orbit feels them: zero for the asteroid whose own orbit it is."""
    remoteness: Float[Array | np.ndarray, "bodies 1 #n"] = np.zeros((len(GM), 1, 1))
    """Added to the squared distance from each body: zero, or `ABSENT` on the body's own orbit."""


def inverse_square(r: Array) -> Array:
    """Return g(r) = (1 au / r)², which JPL uses for asteroids."""
    # As a `Law` it would cost three powers.
    return r**-2


def _point_masses(
    gm: Float[Array, "bodies 1 #n"], places: Array, position: Vector, added: ArrayLike
) -> Vector:
    """Return the attraction of some bodies, with something `added` to each squared distance."""
    strengths = gm * inverse_length(squared_distances(places, position) + added) ** 3

    def attraction(strength: Array, place: Array) -> Vector:
        return strength[None] * (place - position)

    return sum_over_bodies(attraction, strengths, places)


def sun(around: Surroundings, position: Vector) -> Vector:
    """Return the Sun's Newtonian attraction."""
    toward = around.vectors[SUN] - position
    return GM[0] * inverse_length(inner(toward, toward)) ** 3 * toward


def planets(around: Surroundings, position: Vector) -> Vector:
    """Return the attraction of the planets, the Moon and Pluto, as points."""
    gm = jnp.asarray(GM[1:, None, None])
    return _point_masses(gm, around.vectors[POSITIONS][1:], position, around.remoteness[1:])


def asteroids(around: Surroundings, position: Vector) -> Vector:
    """Return the attraction of the massive asteroids."""
    return _point_masses(around.asteroid_gm, around.asteroids, position, SOFTENING**2)


def relativity(in_full: Array, around: Surroundings, position: Vector, velocity: Vector) -> Vector:
    """Return the relativistic terms of the Einstein-Infeld-Hoffmann equations.

    They are those of DE440 (Park et al. 2021, AJ 161, 105), for a body with no mass.

    Args:
        in_full: 1 for all the terms, or 0 for those of the Sun alone, taken to be at rest.
    """
    # A large body has the velocity u and the acceleration a. The small one is at r from it, with
    # the velocity v. The second axis is that of the large bodies.
    vectors = around.vectors
    u = in_full * vectors[chebyshev.VELOCITIES].swapaxes(0, 1)
    a = in_full * vectors[chebyshev.ACCELERATIONS].swapaxes(0, 1)
    r = position[:, None] - jnp.stack([vectors[SUN + body] for body in RELATIVISTIC], 1)
    v = (velocity - (1 - in_full) * vectors[chebyshev.SUN_VELOCITY])[:, None]
    gm = jnp.where(RELATIVISTIC == 0, 1, in_full) * GM[RELATIVISTIC]
    remoteness = jnp.stack([around.remoteness[body] for body in RELATIVISTIC])

    inverse = inverse_length(inner(r, r) + remoteness[None])
    potentials = gm[None, :, None, None] * inverse
    potential_here = sum_over_bodies(lambda potential: potential[None, None], potentials[0])
    potential_there = vectors[chebyshev.POTENTIALS].reshape(1, 6, -1, 1)[:, : len(RELATIVISTIC)]
    kinetic = inner(v, v - 4 * u) + 2 * inner(u, u) - 1.5 * (inner(r, u) * inverse) ** 2
    bracket = 4 * potential_here + in_full * potential_there - kinetic + inner(r, a) / 2

    along_r = materialised(potentials * inverse**2 * bracket)
    along_v = materialised(potentials * inverse**2 * inner(r, 4 * v - 3 * u))
    terms = along_r * r + along_v * (v - u) + 3.5 * potentials * a
    return functools.reduce(jnp.add, jnp.unstack(terms, axis=1)) / SPEED_OF_LIGHT**2


def oblateness(around: Surroundings, position: Vector) -> Vector:
    """Return the attraction of the Earth's equatorial bulge."""
    r = position - around.vectors[EARTH]
    pole = around.vectors[chebyshev.EARTH_POLE]
    height = inner(r, pole)
    inverse = inverse_length(inner(r, r) + around.remoteness[EARTH_BODY, None])
    return BULGE * inverse**5 * ((5 * (height * inverse) ** 2 - 1) * r - 2 * height * pole)


def feels_the_bulge(around: Surroundings, position: Vector) -> Bool[Array, ""]:
    """Return whether any orbit is near the Earth at the start, the middle or the end of a step."""
    some = slice(None, None, max(position.shape[1] // 2, 1))
    apart = position[:, some] - around.vectors[EARTH][:, some]
    return jnp.any(inner(apart, apart) < _BULGE_REACH**2)


def outgassing(forces: Forces, r: Vector, v: Vector) -> Vector:
    """Return the non-gravitational acceleration at a heliocentric position and velocity.

    It is g(r) times A1 away from the Sun, A2 across that in the sense of motion, and A3 along
    r × v (Marsden, Sekanina and Yeomans 1973, AJ 78, 211).
    """
    assert forces.law is not None
    values = {name: value[None, None] for name, value in forces.parameters.items()}
    inverse_r = inverse_length(inner(r, r))
    distance = inner(r, r) * inverse_r
    if "DT" in values:  # the earlier distance is that on the osculating conic
        state = jnp.moveaxis(jnp.concatenate([r, v]), 0, -1)
        earlier = propagate(state, -values["DT"][0], GM_SUN)
        distance = jnp.linalg.norm(earlier[None, ..., :3], axis=-1)
    g = forces.law(distance)

    across = v - inner(r, v) * inverse_r**2 * r
    normal = materialised(jnp.cross(r, across, axis=0))
    sideways = values["A2"] * across + values["A3"] * inverse_r * normal
    inverse_speed = inverse_length(inner(across, across) + _NO_SPEED)
    return values["A1"] * g * inverse_r * r + g * inverse_speed * sideways


def if_outgassing(
    function: Callable[[Forces, Vector, Vector], Result],
) -> Callable[[Forces, Vector, Vector], Result]:
    """Return a function that is linear in A1, A2 and A3, made to cost nothing if all are zero.

    Even then it has its derivatives.
    """

    def zeros(*arguments: object) -> Result:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))

    @jax.custom_jvp
    def if_any(forces: Forces, r: Vector, v: Vector) -> Result:
        constants = jnp.concatenate([forces.parameters[name] for name in ("A1", "A2", "A3")])
        return lax.cond(jnp.any(constants != 0), function, zeros, forces, r, v)

    if_any.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return if_any


def heliocentric(around: Surroundings, position: Vector, velocity: Vector) -> tuple[Vector, Vector]:
    """Return a barycentric position and velocity as heliocentric ones."""
    return position - around.vectors[SUN], velocity - around.vectors[chebyshev.SUN_VELOCITY]


def nongravitational(
    forces: Forces, around: Surroundings, position: Vector, velocity: Vector
) -> Vector:
    """Return the outgassing and the caller's own forces."""
    r, v = heliocentric(around, position, velocity)
    total = sum_of_extra_forces(forces.extra, around.jd, r, v)
    if forces.parameters:
        total += if_outgassing(outgassing)(forces._replace(extra=()), r, v)
    return total
