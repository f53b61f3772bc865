"""The derivatives of the acceleration among the planets, for the variational equation.

Gravity's derivatives are written out, which compiles and runs far faster than automatic ones.
Of relativity only the Sun's term counts here. It is faint, but what is left out makes an error in
a Jacobian that grows as the square of the number of revolutions. The other terms are a thousand
times fainter again.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jorbit.constants import GM_SUN, SPEED_OF_LIGHT
from jorbit.dynamics.integrator.arguments import sum_of_extra_forces
from jorbit.dynamics.integrator.system import Forces
from jorbit.dynamics.integrator.variations import automatic_gradients
from jorbit.dynamics.solar_system.chebyshev import EARTH, EARTH_POLE, POSITIONS
from jorbit.dynamics.solar_system.forces import (
    BULGE,
    EARTH_BODY,
    GM,
    SOFTENING,
    Surroundings,
    feels_the_bulge,
    heliocentric,
    if_outgassing,
    outgassing,
)
from jorbit.dynamics.vectors import (
    IDENTITY,
    Tensor,
    Vector,
    add_if,
    inner,
    inverse_length,
    outer,
    squared_distances,
    sum_over_bodies,
)
from jorbit.runtime.compilation import materialised


def _tides(gm: Array | np.ndarray, places: Array, position: Vector, added: ArrayLike) -> Tensor:
    """Return the tidal tensor of point masses, with something `added` to each squared distance."""
    weights = materialised(inverse_length(squared_distances(places, position) + added) ** 5 * gm)

    def moment(weight: Array, place: Array) -> Tensor:
        apart = place - position
        return outer(apart, weight[None] * apart)

    moments = materialised(sum_over_bodies(moment, weights, places))
    # The trace of the moments is the sum of GM/r³, but for the part that softening takes from it.
    trace = moments[0, 0] + moments[1, 1] + moments[2, 2]
    if isinstance(added, float):
        trace += sum_over_bodies(lambda weight: weight * added, weights)
    return 3 * moments - IDENTITY * materialised(trace)[None, None]


def _earth_oblateness(around: Surroundings, position: Vector) -> Tensor:
    """Return the gradient of the attraction of the Earth's equatorial bulge."""
    r = position - around.vectors[EARTH]
    pole = around.vectors[EARTH_POLE]
    inverse = inverse_length(inner(r, r) + around.remoteness[EARTH_BODY, None])
    up = r * inverse
    sine = materialised(inner(up, pole))  # of the latitude
    tensor = IDENTITY * (5 * sine[None] ** 2 - 1)
    tensor += outer(up, (5 - 35 * sine**2) * up + 10 * sine * pole)
    tensor += outer(pole, 10 * sine * up - 2 * pole)
    return BULGE * inverse[None] ** 5 * tensor


def _relativity(r: Vector, v: Vector) -> tuple[Tensor, Tensor]:
    """Return the gradients in r and v of the Sun's term, GM/c²r³ · ((4GM/r − v²) r + 4 (r·v) v)."""
    inverse = inverse_length(inner(r, r))
    size = GM_SUN / SPEED_OF_LIGHT**2 * inverse[None] ** 3
    along_r = 4 * GM_SUN * inverse - inner(v, v)
    along_v = 4 * inner(r, v)
    falling = inverse**2 * ((4 * GM_SUN * inverse + 3 * along_r) * r + 3 * along_v * v)
    in_position = IDENTITY * along_r[None] + 4 * outer(v, v) - outer(r, falling)
    in_velocity = IDENTITY * along_v[None] + 4 * outer(r, v) - 2 * outer(v, r)
    return size * in_position, size * in_velocity


def _outgassing_gradients(forces: Forces, r: Vector, v: Vector) -> tuple[Tensor, Tensor]:
    return automatic_gradients(functools.partial(outgassing, forces), r, v)


def gradients(
    forces: Forces, around: Surroundings, position: Vector, velocity: Vector
) -> tuple[Tensor, Tensor]:
    """Return the derivatives of the acceleration in the position, and in the velocity."""
    r, v = heliocentric(around, position, velocity)
    in_position, in_velocity = _relativity(r, v)
    in_position += _tides(GM[:, None, None], around.vectors[POSITIONS], position, around.remoteness)
    asteroids = functools.partial(
        _tides, around.asteroid_gm, around.asteroids, position, SOFTENING**2
    )
    in_position = add_if(forces.terms["asteroids"] != 0, in_position, asteroids)
    bulge = functools.partial(_earth_oblateness, around, position)
    in_position = add_if(feels_the_bulge(around, position), in_position, bulge)
    total = in_position, in_velocity
    if forces.parameters:
        more = if_outgassing(_outgassing_gradients)(forces._replace(extra=()), r, v)
        total = jax.tree.map(jnp.add, total, more)
    if forces.extra:
        extra = functools.partial(sum_of_extra_forces, forces.extra, around.jd)
        total = jax.tree.map(jnp.add, total, automatic_gradients(extra, r, v))
    return jax.tree.map(materialised, total)
