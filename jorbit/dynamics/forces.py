"""The acceleration of a massless body among the planets.

Arrays here hold the component first and the orbit last, so that the arithmetic runs along the orbits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jorbit.constants import AU_KM, GM_SUN, SPEED_OF_LIGHT
from jorbit.de440 import BODIES
from jorbit.dynamics.chebyshev import EARTH_POLE, POSITIONS, SUN_VELOCITY
from jorbit.runtime.fusion import materialised

GM = np.array([body.gm for body in BODIES.values()])
RADIUS = np.array([body.radius_km for body in BODIES.values()]) / AU_KM
EARTH = list(BODIES).index("earth")
EARTH_J2 = 1.08262539e-3  # DE440's

Force = Callable[[Float[Array, ""], Float[Array, " 6"]], Float[Array, " 3"]]
"""From a TDB Julian date and a heliocentric ecliptic state, to an acceleration in au/day²."""
Law = Callable[[Array], Array]
"""From distances to the Sun in au, elementwise, to the factor g(r) on A1, A2 and A3."""


class Forces(NamedTuple):
    """What acts besides gravity. The functions are pytrees, so that arrays in them can be differentiated."""

    nongravitational: Float[Array, "3 #n"] | None
    law: Law
    extra: tuple[Force, ...]


def inverse_square(r: Array) -> Array:
    """Return g(r) = (1 au / r)², which JPL uses for asteroids and for 1I/'Oumuamua."""
    return 1 / (r * r)


def water_ice(r: Array) -> Array:
    """Return Marsden, Sekanina and Yeomans's g(r) for sublimating water ice, the usual law for comets."""
    scaled = r / 2.808
    return 0.1112620426 * scaled**-2.15 * (1 + scaled**5.093) ** -4.6142


def dot(a: Float[Array, "3 ..."], b: Float[Array, "3 ..."]) -> Float[Array, "1 ..."]:
    """Return the product over the first axis. Written out it fuses with its neighbours; a sum does not."""
    product = a * b
    x, y, z = (lax.slice_in_dim(product, k, k + 1) for k in range(3))
    return x + y + z


def _relativity(r: Array, v: Array, inverse_r: Array) -> Array:
    """Return the Sun's Schwarzschild term, in harmonic coordinates."""
    strength = GM_SUN / SPEED_OF_LIGHT**2 * inverse_r**3
    along_r, along_v = (
        materialised(strength * (4 * GM_SUN * inverse_r - dot(v, v))),
        materialised(4 * strength * dot(r, v)),
    )
    return along_r * r + along_v * v


def _oblateness(r: Array, pole: Array, inverse_r: Array) -> Array:
    """Return the pull of the Earth's bulge at the geocentric position r."""
    height = dot(r, pole)
    strength = 1.5 * EARTH_J2 * GM[EARTH] * RADIUS[EARTH] ** 2 * inverse_r**5
    along_r, along_pole = (
        materialised(strength * (5 * (height * inverse_r) ** 2 - 1)),
        materialised(-2 * strength * height),
    )
    return along_r * r + along_pole * pole


def _outgassing(forces: Forces, r: Array, v: Array, inverse_r: Array) -> Array:
    """Return g(r) times A1 away from the Sun, A2 across that in the sense of motion, and A3 along r × v."""
    assert forces.nongravitational is not None
    a1, a2, a3 = jnp.split(forces.nongravitational * forces.law(1 / inverse_r), 3)
    radial = r * inverse_r
    across = materialised(v - dot(v, radial) * radial)
    # The floor gives motion along a line through the Sun no transverse direction, instead of NaN.
    transverse = across * lax.rsqrt(dot(across, across) + 1e-30)
    normal = materialised(jnp.cross(radial, transverse, axis=0))
    return a1 * radial + a2 * transverse + a3 * normal


@jax.jit
def derivative(forces: Forces, vectors: Array, jd: Array, state: Float[Array, "6 n"]) -> Float[Array, "6 n"]:
    """Return the rate of barycentric states, given the ephemeris's `vectors` at the date `jd`."""
    vectors = vectors[:, :, None]
    position, velocity = jnp.split(state, 2)
    apart = position[:, None] - vectors[POSITIONS].swapaxes(0, 1)
    inverse = lax.optimization_barrier(lax.rsqrt(dot(apart, apart)))

    r, v, inverse_r = position - vectors[POSITIONS][0], velocity - vectors[SUN_VELOCITY], inverse[:, 0]
    total = _relativity(r, v, inverse_r)
    total += _oblateness(position - vectors[POSITIONS][EARTH], vectors[EARTH_POLE], inverse[:, EARTH])
    if forces.nongravitational is not None:
        total += _outgassing(forces, r, v, inverse_r)
    for force in forces.extra:
        total += jax.vmap(force, in_axes=(None, 1), out_axes=1)(jd, jnp.concatenate([r, v]))
    # The Sun comes last, so the small terms are rounded against it only once.
    for pull in reversed(jnp.unstack(GM[None, :, None] * inverse**3 * apart, axis=1)):
        total -= pull
    return jnp.concatenate([velocity, total])
