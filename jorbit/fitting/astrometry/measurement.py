"""Astrometry as the measurement of a fit."""

from jax import lax
from jaxtyping import Array, Float

from jorbit.constants import SPEED_OF_LIGHT
from jorbit.runtime.compilation import isolated
from jorbit.runtime.components import combine, dot, join, split
from jorbit.runtime.elementary import inverse_sqrt, reciprocal
from jorbit.sky.astrometry import sight_components
from jorbit.sky.observers import Observer


def _projection(state: Array, observer: Observer, axes: Array) -> Float[Array, "9"]:
    """Return `offsets`, the gradient of each in the body's position, and the light time."""
    sight, (*across, along) = sight_components(state, observer), map(split, axes)
    inverse = inverse_sqrt(dot(sight, sight))
    unit = [inverse * x for x in sight]
    velocity = split(state[3:] + observer.sun_velocity)
    scale, lag = 2 * reciprocal(1 + dot(along, unit)), reciprocal(SPEED_OF_LIGHT + dot(unit, velocity))
    values, gradients = [scale * dot(axis, unit) for axis in across], []
    for axis, value in zip(across, values, strict=True):
        gradient = combine(1, axis, -value / 2, combine(1, along, 1, unit))
        # A body that is farther away is seen at an earlier time.
        gradients += combine(scale * inverse, gradient, -scale * inverse * lag * dot(gradient, velocity), unit)
    return join([*values, *gradients, dot(sight, unit) / SPEED_OF_LIGHT])


def offsets(state: Array, time: Array, context: tuple[Observer, Array]) -> Float[Array, "2"]:
    """Return how far east and north of the observed direction a body appears.

    The projection is stereographic: it has no seam at 0ʰ or at the poles, and no false match opposite.
    The derivative is written out, which compiles to a fraction of the automatic one. It takes the motion during
    the light time as uniform, and so errs by a part in 10⁵ at 0.1 au from the Sun, and in 10⁸ at 1 au.
    """
    fixed = lax.stop_gradient(state)
    parts, change = isolated(_projection, fixed, *context), split(state - fixed)
    moved = combine(1, change[:3], -parts[8], change[3:])
    shifts = [dot(list(gradient), moved) for gradient in (parts[2:5], parts[5:8])]
    # Stored first, the two keep the motion's derivative out of a loop over an axis of two, which is not vectorised.
    return parts[:2] + isolated(join, shifts)
