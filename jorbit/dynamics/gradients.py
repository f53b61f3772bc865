"""The derivatives of the acceleration in the position and the velocity, for the variational equation.

Those of gravity are written out, which compiles and runs far sooner than their automatic derivatives. Of relativity
only the Sun's term counts here. It is faint, but what is left out makes an error in a Jacobian that grows as the
square of the number of revolutions. The other terms are a thousand times fainter again.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jorbit.constants import GM_SUN, SPEED_OF_LIGHT
from jorbit.dynamics.chebyshev import EARTH, EARTH_POLE, POSITIONS, SUN, SUN_VELOCITY
from jorbit.dynamics.forces import (
    ASTEROID_GM,
    BULGE,
    GM,
    SOFTENING,
    Forces,
    Surroundings,
    dot,
    inverse_root,
    own_forces,
    separations,
    sum_over_bodies,
)
from jorbit.runtime.fusion import materialised

Vector = Float[Array, "3 times n"]
Gradient = Float[Array, "3 3 times n"]
"""The first axis is the direction of the change, and the second the component of the acceleration."""

_IDENTITY = np.eye(3)[:, :, None, None]


def _outer(change: Vector, component: Vector) -> Gradient:
    return change[:, None] * component[None]


def _tides(around: Surroundings, position: Vector) -> Gradient:
    """Return the tidal tensor of all the point masses: the Sun, the planets and the asteroids."""
    places = jnp.concatenate([around.vectors[POSITIONS], around.asteroids])
    planet_gm = jnp.broadcast_to(GM[:, None, None], (len(GM), *around.asteroid_gm.shape[1:]))
    gm = jnp.concatenate([planet_gm, around.asteroid_gm])
    softening = jnp.full((len(ASTEROID_GM), *around.remoteness.shape[1:]), SOFTENING**2)
    square = separations(places, position) + jnp.concatenate([around.remoteness, softening])
    weights = materialised(gm * inverse_root(square) ** 5)

    def moment(weight: Array, place: Array) -> Gradient:
        apart = place - position
        return _outer(apart, weight[None] * apart)

    moments = materialised(sum_over_bodies(moment, weights, places))
    # The trace of the moments is the sum of GM/r³, but for the part that softening takes from it.
    softened = sum_over_bodies(lambda weight: weight * SOFTENING**2, weights[len(GM) :])
    trace = materialised(moments[0, 0] + moments[1, 1] + moments[2, 2] + softened)
    return 3 * moments - _IDENTITY * trace[None, None]


def _oblateness(r: Vector, pole: Vector, remoteness: ArrayLike) -> Gradient:
    """Return the gradient of the pull of the Earth's equatorial bulge, at the position r from it."""
    inverse = inverse_root(dot(r, r) + remoteness)
    up = r * inverse
    sine = materialised(dot(up, pole))  # of the latitude
    tensor = _IDENTITY * (5 * sine[None] ** 2 - 1)
    tensor += _outer(up, (5 - 35 * sine**2) * up + 10 * sine * pole)
    tensor += _outer(pole, 10 * sine * up - 2 * pole)
    return BULGE * inverse[None] ** 5 * tensor


def _relativity(r: Vector, v: Vector) -> tuple[Gradient, Gradient]:
    """Return the gradients in r and v of the Sun's term, GM/c²r³ · ((4GM/r − v²) r + 4 (r·v) v)."""
    inverse = inverse_root(dot(r, r))
    size = GM_SUN / SPEED_OF_LIGHT**2 * inverse[None] ** 3
    along_r = 4 * GM_SUN * inverse - dot(v, v)
    along_v = 4 * dot(r, v)
    falling = inverse**2 * ((4 * GM_SUN * inverse + 3 * along_r) * r + 3 * along_v * v)
    in_position = _IDENTITY * along_r[None] + 4 * _outer(v, v) - _outer(r, falling)
    in_velocity = _IDENTITY * along_v[None] + 4 * _outer(r, v) - 2 * _outer(v, r)
    return size * in_position, size * in_velocity


def gradients(forces: Forces, around: Surroundings, position: Vector, velocity: Vector) -> tuple[Gradient, Gradient]:
    """Return the derivatives of the acceleration in the position, and in the velocity."""
    vectors = around.vectors
    in_position, in_velocity = _relativity(position - vectors[SUN], velocity - vectors[SUN_VELOCITY])
    bulge = _oblateness(position - vectors[EARTH], vectors[EARTH_POLE], around.remoteness[EARTH - SUN, None])
    in_position += _tides(around, position) + bulge

    # Each acceleration depends on its own state alone, so one shift of them all gives every derivative.
    def along(shift: Float[Array, "2 3 1 1"]) -> Vector:
        shifts = tuple(jnp.broadcast_to(part, position.shape) for part in shift)
        _, slope = jax.jvp(functools.partial(own_forces, forces, around), (position, velocity), shifts)
        return slope

    if forces.parameters or forces.extra:
        own = materialised(jax.vmap(along)(jnp.eye(6).reshape(6, 2, 3, 1, 1)))
        in_position += own[:3]
        in_velocity += own[3:]
    return materialised(in_position), materialised(in_velocity)
