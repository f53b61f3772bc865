"""The measurement: from a state at the time of observation to the direction in which it is seen.

Directions are astrometric, like those measured against a star catalogue: they include light time,
but neither aberration nor the bending of light.
"""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jorbit.constants import GM_SUN, SPEED_OF_LIGHT
from jorbit.frames import to_equatorial
from jorbit.runtime.components import combine, dot, length
from jorbit.runtime.elementary import inverse_sqrt, reciprocal

if TYPE_CHECKING:
    from jorbit.sky.observers import Observer

# Vectors here are lists of components. XLA then fuses the whole measurement into one loop over the
# batch, which sums over an axis of three would break up.
Components = list[Array]


def _components(vectors: ArrayLike, shape: tuple[int, ...]) -> Components:
    array = jnp.asarray(vectors)
    return [jnp.broadcast_to(array[..., k], shape) for k in range(array.shape[-1])]


def sight_components(state: ArrayLike, observer: "Observer") -> Components:
    """Return the components of `line_of_sight` on the ecliptic."""
    shape = jnp.broadcast_shapes(jnp.shape(state)[:-1], jnp.shape(observer.position)[:-1])
    both = _components(state, shape)
    r, v = both[:3], both[3:]
    site, sun_velocity = _components(observer.position, shape), _components(observer.sun_velocity, shape)
    separation = [r[k] - site[k] for k in range(3)]
    barycentric_velocity = [v[k] + sun_velocity[k] for k in range(3)]

    # The light time of uniform motion, to first order in v/c.
    squared = dot(separation, separation)
    delay = squared * reciprocal(SPEED_OF_LIGHT * length(separation) + dot(separation, barycentric_velocity))

    # Lagrange's f − 1 and g + delay, to the fourth power of the step back.
    inverse_r = inverse_sqrt(dot(r, r))
    pull = GM_SUN * inverse_r**3 * delay**2
    radial = dot(r, v) * inverse_r**2 * delay
    kinetic = dot(v, v) * inverse_r**2 * delay**2
    f = pull * ((3 * kinetic - 2 * pull - 15 * radial**2) / 24 - (1 + radial) / 2)
    g = pull * delay * (1 / 6 + radial / 4)
    sight = [separation[k] - delay * barycentric_velocity[k] + f * r[k] + g * v[k] for k in range(3)]

    # What the first light time missed is so short that the motion over it is uniform.
    missed = length(sight) / SPEED_OF_LIGHT - delay
    return combine(1, sight, -missed, barycentric_velocity)


def line_of_sight(state: Float[ArrayLike, "... 6"], observer: "Observer") -> Float[Array, "... 3"]:
    """Return the ICRF vector, in au, from the observer to where the object was when the light left it.

    `state` is heliocentric and ecliptic, at `observer.jd_tdb`; the two broadcast. The step back over
    the light time is a series under the Sun's pull, good to 1 mas beyond 0.025 au from the Sun.
    """
    return to_equatorial(jnp.stack(sight_components(state, observer), axis=-1))


def radec(state: Float[ArrayLike, "... 6"], observer: "Observer") -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Return the right ascension, from 0 to 2π, and the declination of `line_of_sight`."""
    x, y, z = jnp.unstack(line_of_sight(state, observer), axis=-1)
    ra = jnp.arctan2(y, x)
    return jnp.where(ra < 0, ra + 2 * jnp.pi, ra), jnp.arctan2(z, jnp.sqrt(x * x + y * y))
