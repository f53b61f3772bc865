"""The acceleration of a massless body among the planets.

Vectors here are (3, times, orbits), barycentric, in au and days.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import erfa
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jorbit.conics.propagation import propagate
from jorbit.constants import AU_KM, GM_SUN, SPEED_OF_LIGHT
from jorbit.de440 import ASTEROIDS, BODIES
from jorbit.dynamics import chebyshev
from jorbit.dynamics.chebyshev import EARTH, POSITIONS, SUN
from jorbit.frames import to_ecliptic
from jorbit.records.forces import Force
from jorbit.runtime.fusion import materialised
from jorbit.runtime.unofficial import SymbolicZero

GM = np.array([body.gm for body in BODIES.values()])
RADIUS = np.array([body.radius_km for body in BODIES.values()]) / AU_KM
ASTEROID_GM = np.array(list(ASTEROIDS.values()))

# From the comments in the DE440 file; the Sun's pole is the IAU's.
EARTH_J2 = 1.08262539e-3
SUN_J2, _SUN_J2_RADIUS = 2.1961391516529825e-7, 696_000 / AU_KM
_SUN_POLE = to_ecliptic(erfa.s2c(*np.radians([286.13, 63.87])))[:, None, None]
# Asteroids have no surface here. Spreading each over about its own size keeps a path through one finite.
_SOFTENING = 200 / AU_KM


class Forces(NamedTuple):
    """A `ForceModel` as a pytree, so that the arrays in it can be differentiated."""

    parameters: dict[str, Float[Array, " #n"]]
    """A1, A2 and A3; and DT, if the law is delayed."""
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
def _inverse_root(square: Array) -> Array:
    return jnp.sqrt(square) / square  # XLA would turn 1/√ into its own, which in float64 is four times slower


_inverse_root.defjvps(lambda change, root, _: -0.5 * root**3 * change)


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


def _point_masses(softening: float, gm: Float[Array, "bodies 1 #n"], places: Array, position: Array) -> Array:
    strengths = gm * _inverse_root(separations(places, position) + softening**2) ** 3
    return _total(strengths[k, None] * (places[k] - position) for k in range(len(places)))


def _point_masses_jvp(softening: float, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    gm, places, position = primals
    if not all(isinstance(x, SymbolicZero) for x in tangents[:2]):
        tangents = tuple(jnp.zeros(x.shape) if isinstance(x, SymbolicZero) else x for x in tangents)
        return jax.jvp(functools.partial(_point_masses, softening), primals, tangents)
    # The tidal tensor sums over the bodies once, for all the directions of a Jacobian.
    inverse, apart = _inverse_root(separations(places, position) + softening**2), places - position[None]
    strengths, unit = gm * inverse**3, np.eye(3)[:, :, None, None]
    tides = materialised(
        _total(
            strengths[k, None, None] * (3 * inverse[k, None, None] ** 2 * apart[k, None] * apart[k, :, None] - unit)
            for k in range(len(places))
        )
    )
    return _point_masses(softening, *primals), _total(tides[k] * tangents[2][k, None] for k in range(3))


_attraction = jax.custom_jvp(_point_masses, nondiff_argnums=(0,))
_attraction.defjvp(_point_masses_jvp, symbolic_zeros=True)


def sunward(sun: Array, position: Array) -> Array:
    """Return the Sun's Newtonian pull."""
    return _attraction(0.0, GM[:1, None, None], sun[None], position)


def _relativity(gm: Array | float, r: Array, inverse_r: Array, v: Array, u: Array, a: Array, potential: Array) -> Array:
    """Return one body's terms in the Einstein-Infeld-Hoffmann equations.

    The body has the velocity u and the acceleration a. The small one is at r from it, with the velocity v.
    `potential` is four times that at the small body, and once that of the others at the large one.
    """
    strength = gm / SPEED_OF_LIGHT**2 * inverse_r**3
    kinetic = dot(v, v - 4 * u) + 2 * dot(u, u) - 1.5 * (dot(r, u) * inverse_r) ** 2
    along_r = materialised(strength * (potential - kinetic + dot(r, a) / 2))
    along_v = materialised(strength * dot(r, 4 * v - 3 * u))
    return along_r * r + along_v * (v - u) + 3.5 * gm / SPEED_OF_LIGHT**2 * inverse_r * a


def _oblateness(gm: float, radius: float, r: Array, inverse_r: Array, pole: Array, j2: Array | float) -> Array:
    """Return the pull of a body's equatorial bulge at the position r from it."""
    height, size = dot(r, pole), 1.5 * j2 * gm * radius**2 * inverse_r**5
    return materialised(size * (5 * (height * inverse_r) ** 2 - 1)) * r - materialised(2 * size * height) * pole


def _outgassing(forces: Forces, r: Array, v: Array) -> Array:
    """Return g(r) times A1 away from the Sun, A2 across that in the sense of motion, and A3 along r × v."""
    values, inverse_r = {name: x[None, None] for name, x in forces.parameters.items()}, _inverse_root(dot(r, r))
    distance = dot(r, r) * inverse_r
    if "DT" in values:  # the earlier distance is that on the osculating conic
        earlier = propagate(jnp.moveaxis(jnp.concatenate([r, v]), 0, -1), -values["DT"][0], GM_SUN)
        distance = jnp.linalg.norm(earlier[None, ..., :3], axis=-1)
    g, rate = forces.law(distance), dot(r, v) * inverse_r**2
    across = v - rate * r
    # The floor gives motion along a line through the Sun no transverse direction, instead of NaN.
    scale = g * _inverse_root(dot(across, across) + 1e-30)
    normal = materialised(jnp.cross(r, across, axis=0))
    return values["A1"] * g * inverse_r * r + scale * (values["A2"] * across + values["A3"] * inverse_r * normal)


@jax.jit
def perturbation(forces: Forces, around: Surroundings, position: Array, velocity: Array) -> Array:
    """Return the pull of the planets as points, the outgassing, and the caller's own forces."""
    planets = around.vectors[POSITIONS][1:]
    r, v = position - around.vectors[SUN], velocity - around.vectors[chebyshev.SUN_VELOCITY]
    total = _attraction(0.0, GM[1:, None, None], planets, position)
    for force in forces.extra:
        total += jax.vmap(jax.vmap(force, (None, 1), 1), (0, 1), 1)(around.jd, jnp.concatenate([r, v]))
    return total + _outgassing(forces, r, v)


@jax.jit
def refinement(terms: dict[str, Array], around: Surroundings, position: Array, velocity: Array) -> Array:
    """Return what remains: the asteroids, relativity and oblateness. They are faint, except near the Earth."""
    vectors, full, flat, earth = around.vectors, terms["relativity"], terms["oblateness"], EARTH - SUN
    r, geocentric, v = position - vectors[SUN], position - vectors[EARTH], velocity - vectors[chebyshev.SUN_VELOCITY]
    inverse_r, inverse_geocentric = (_inverse_root(dot(x, x)) for x in (r, geocentric))
    total = _attraction(_SOFTENING, around.asteroid_gm, around.asteroids, position)

    # Without the planets' share, the Sun is at rest and alone, and this is Schwarzschild's term. The slope of
    # their potential is under a billionth of any Jacobian, and would cost as much as all the rest.
    inverse = _inverse_root(lax.stop_gradient(separations(vectors[POSITIONS][1:], position)))
    others = _total(gm * inverse[k, None] for k, gm in enumerate(GM[1:]))
    here, there = materialised(4 * (GM_SUN * inverse_r + full * others)), full * vectors[chebyshev.POTENTIALS]
    u, a = full * vectors[chebyshev.SUN_VELOCITY], full * vectors[chebyshev.SUN_ACCELERATION]
    total += _relativity(GM_SUN, r, inverse_r, v + u, u, a, here + there[:1])
    u, a = vectors[chebyshev.EARTH_VELOCITY], vectors[chebyshev.EARTH_ACCELERATION]
    total += _relativity(full * GM[earth], geocentric, inverse_geocentric, velocity, u, a, here + there[1:2])

    total += _oblateness(GM_SUN, _SUN_J2_RADIUS, r, inverse_r, jnp.asarray(_SUN_POLE), flat * SUN_J2)
    return total + _oblateness(
        GM[earth], RADIUS[earth], geocentric, inverse_geocentric, vectors[chebyshev.EARTH_POLE], EARTH_J2
    )


def acceleration(forces: Forces, around: Surroundings, position: Array, velocity: Array) -> Array:
    """Return the whole acceleration."""
    small = refinement(forces.terms, around, position, velocity) + perturbation(forces, around, position, velocity)
    return small + sunward(around.vectors[SUN], position)
