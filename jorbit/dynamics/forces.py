"""The acceleration of a massless body among the planets.

Vectors here are (3, times, orbits), barycentric, in au and days.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jorbit.conics.propagation import propagate
from jorbit.constants import AU_KM, GM_SUN, SPEED_OF_LIGHT
from jorbit.de440 import ASTEROIDS, BODIES
from jorbit.dynamics import chebyshev
from jorbit.dynamics.chebyshev import EARTH, POSITIONS, RELATIVISTIC, SUN
from jorbit.records.forces import Force
from jorbit.runtime.fusion import materialised

GM = np.array([body.gm for body in BODIES.values()])
RADIUS = np.array([body.radius_km for body in BODIES.values()]) / AU_KM
ASTEROID_GM = np.array(list(ASTEROIDS.values()))

# From the comments in the DE440 file. JPL's orbits are matched better without the Earth's J3 and J4, or the Sun's J2.
EARTH_J2 = 1.08262539e-3
BULGE = 1.5 * EARTH_J2 * GM[EARTH - SUN] * RADIUS[EARTH - SUN] ** 2  # the scale of its pull
# Asteroids have no surface here. Spreading each over about its own size keeps a path through one finite.
SOFTENING = 200 / AU_KM
# A squared distance, in au², from which a body has no pull and cannot be hit.
ABSENT = 1e30


class Forces(NamedTuple):
    """A `ForceModel` as a pytree, so that the arrays in it can be differentiated."""

    parameters: dict[str, Float[Array, " #n"]]
    """A1, A2 and A3; and DT, if the law is delayed. With none, the program holds no outgassing."""
    law: Callable[[Array], Array]
    extra: tuple[Force, ...]
    terms: dict[str, Float[Array, ""]]
    """1 or 0 for each of `TERMS`. As numbers, they need no program of their own."""


class Surroundings(NamedTuple):
    """The solar system at some times."""

    jd: Float[Array, " times"]
    vectors: Float[Array, "vectors 3 times 1"]
    """Those of `Series.at`."""
    asteroids: Float[Array, "16 3 times 1"]
    asteroid_gm: Float[Array, "16 1 n"]
    """As each orbit feels them."""
    remoteness: Float[Array | np.ndarray, "bodies 1 #n"] = np.zeros((len(GM), 1, 1))
    """Added to the squared distance from each body: zero, or `ABSENT` for the body whose own orbit this is."""


def inverse_square(r: Array) -> Array:
    """Return g(r) = (1 au / r)², which JPL uses for asteroids. As a `Law` it would cost three powers."""
    return r**-2


def dot(a: Float[Array, "3 ..."], b: Float[Array, "3 ..."]) -> Float[Array, "1 ..."]:
    """Return the product over the first axis. Written out it fuses with its neighbours; a sum does not."""
    product = a * b
    x, y, z = (lax.slice_in_dim(product, k, k + 1) for k in range(3))
    return x + y + z


def separations(places: Float[Array, "bodies 3 ..."], position: Float[Array, "3 ..."]) -> Float[Array, "bodies ..."]:
    """Return the squared distance to each body."""
    apart = places.swapaxes(0, 1) - position[:, None]
    return dot(apart, apart)[0]


@jax.custom_jvp
def inverse_root(square: Array) -> Array:
    """Return 1/√square. Written so, XLA would put in its own, which keeps a loop from being vectorised."""
    return jnp.sqrt(square) / square


inverse_root.defjvps(lambda change, root, _: -0.5 * root**3 * change)


def sum_over_bodies(term: Callable[..., Array], *bodies: Float[Array, "bodies ... #n"]) -> Array:
    """Return the sum of a function of each body's row of the arrays."""
    if all(array.shape[-1] == 1 for array in bodies):
        # Written out, a sum is vectorised along the orbits. For one orbit that only slows the compiler.
        return jax.vmap(term)(*bodies).sum(0)
    rows = zip(*map(jnp.unstack, bodies), strict=True)
    return functools.reduce(jnp.add, (term(*row) for row in rows))


def _attraction(added: ArrayLike, gm: Float[Array, "bodies 1 #n"], places: Array, position: Array) -> Array:
    """Return the pull of point masses, with something `added` to the square of each distance."""
    strengths = gm * inverse_root(separations(places, position) + added) ** 3
    return sum_over_bodies(lambda strength, place: strength[None] * (place - position), strengths, places)


def sunward(sun: Array, position: Array) -> Array:
    """Return the Sun's Newtonian pull."""
    apart = sun - position
    return GM[0] * inverse_root(dot(apart, apart)) ** 3 * apart


def _relativity(share: Array, around: Surroundings, position: Array, velocity: Array) -> Array:
    """Return the terms of the Einstein-Infeld-Hoffmann equations; with a `share` of 0, the Sun's alone and at rest.

    A large body has the velocity u and the acceleration a. The small one is at r from it, with the velocity v.
    """
    vectors = around.vectors
    u, a = (share * vectors[rates].swapaxes(0, 1) for rates in (chebyshev.VELOCITIES, chebyshev.ACCELERATIONS))
    r = position[:, None] - jnp.stack([vectors[SUN + body] for body in RELATIVISTIC], 1)
    v = (velocity - (1 - share) * vectors[chebyshev.SUN_VELOCITY])[:, None]
    gm = jnp.where(RELATIVISTIC == 0, 1, share) * GM[RELATIVISTIC]
    inverse = inverse_root(dot(r, r) + jnp.stack([around.remoteness[body] for body in RELATIVISTIC])[None])
    depths = gm[None, :, None, None] * inverse
    here = sum_over_bodies(lambda depth: depth[None, None], depths[0])
    there = share * vectors[chebyshev.POTENTIALS].reshape(1, 6, -1, 1)[:, : len(RELATIVISTIC)]
    kinetic = dot(v, v - 4 * u) + 2 * dot(u, u) - 1.5 * (dot(r, u) * inverse) ** 2
    along_r = materialised(depths * inverse**2 * (4 * here + there - kinetic + dot(r, a) / 2))
    along_v = materialised(depths * inverse**2 * dot(r, 4 * v - 3 * u))
    terms = along_r * r + along_v * (v - u) + 3.5 * depths * a
    return functools.reduce(jnp.add, jnp.unstack(terms, axis=1)) / SPEED_OF_LIGHT**2


def _oblateness(r: Array, pole: Array, remoteness: ArrayLike = 0.0) -> Array:
    """Return the pull of the Earth's equatorial bulge at the position r from it."""
    height = dot(r, pole)
    inverse = inverse_root(dot(r, r) + remoteness)
    size = BULGE * inverse**5
    return size * ((5 * (height * inverse) ** 2 - 1) * r - 2 * height * pole)


def _outgassing(forces: Forces, r: Array, v: Array) -> Array:
    """Return g(r) times A1 away from the Sun, A2 across that in the sense of motion, and A3 along r × v."""
    values, inverse_r = {name: x[None, None] for name, x in forces.parameters.items()}, inverse_root(dot(r, r))
    distance = dot(r, r) * inverse_r
    if "DT" in values:  # the earlier distance is that on the osculating conic
        earlier = propagate(jnp.moveaxis(jnp.concatenate([r, v]), 0, -1), -values["DT"][0], GM_SUN)
        distance = jnp.linalg.norm(earlier[None, ..., :3], axis=-1)
    g, rate = forces.law(distance), dot(r, v) * inverse_r**2
    across = v - rate * r
    # The floor gives motion along a line through the Sun no transverse direction, instead of NaN.
    scale = g * inverse_root(dot(across, across) + 1e-30)
    normal = materialised(jnp.cross(r, across, axis=0))
    return values["A1"] * g * inverse_r * r + scale * (values["A2"] * across + values["A3"] * inverse_r * normal)


@jax.custom_jvp
def _any_outgassing(forces: Forces, r: Array, v: Array) -> Array:
    """Return `_outgassing`, at no cost if no orbit has any. Its derivatives are not zero even then."""
    pushed = jnp.any(jnp.concatenate([forces.parameters[name] for name in ("A1", "A2", "A3")]) != 0)
    return lax.cond(pushed, _outgassing, lambda *_: jnp.zeros_like(r), forces, r, v)


_any_outgassing.defjvp(lambda primals, tangents: jax.jvp(_outgassing, primals, tangents))


def own_forces(
    forces: Forces, around: Surroundings, position: Array, velocity: Array, outgassing: Callable = _outgassing
) -> Array:
    """Return the outgassing and the caller's own forces."""
    r = position - around.vectors[SUN]
    v = velocity - around.vectors[chebyshev.SUN_VELOCITY]
    total = outgassing(forces._replace(extra=()), r, v) if forces.parameters else jnp.zeros_like(r)
    for force in forces.extra:
        total += jax.vmap(jax.vmap(force, (None, 1), 1), (0, 1), 1)(around.jd, jnp.concatenate([r, v]))
    return total


def perturbation(
    forces: Forces, around: Surroundings, position: Array, velocity: Array, outgassing: Callable = _any_outgassing
) -> Array:
    """Return the pull of the planets as points, the outgassing, and the caller's own forces."""
    places = around.vectors[POSITIONS][1:]
    planets = _attraction(around.remoteness[1:], jnp.asarray(GM[1:, None, None]), places, position)
    return planets + own_forces(forces, around, position, velocity, outgassing)


@jax.jit
def refinement(terms: dict[str, Array], around: Surroundings, position: Array, velocity: Array) -> Array:
    """Return what remains: the asteroids, relativity and oblateness. They are faint, except near the Earth."""
    pull, masses = functools.partial(_attraction, SOFTENING**2), (around.asteroid_gm, around.asteroids)
    total = lax.cond(terms["asteroids"] != 0, pull, lambda *_: jnp.zeros_like(position), *masses, position)
    total += _relativity(terms["relativity"], around, position, velocity)
    pole = around.vectors[chebyshev.EARTH_POLE]
    return total + _oblateness(position - around.vectors[EARTH], pole, around.remoteness[EARTH - SUN, None])


def acceleration(forces: Forces, around: Surroundings, position: Array, velocity: Array) -> Array:
    """Return the whole acceleration."""
    small = refinement(forces.terms, around, position, velocity) + perturbation(
        forces, around, position, velocity, _outgassing
    )
    return small + sunward(around.vectors[SUN], position)
