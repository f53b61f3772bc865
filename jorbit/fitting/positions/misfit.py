"""Whether a satellite's fit is poor, when no sigmas say how large its misses may be.

Noise and rounding differ from one position to the next. A wrong orbit or a manoeuvre leaves a
smooth curve, and so do the forces that the model lacks, but those have a known size.
"""

from collections.abc import Collection

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jorbit.constants import GM_EARTH
from jorbit.dynamics.geospace.atmosphere import EQUATORIAL_RADIUS, density
from jorbit.dynamics.solar_system.forces import EARTH_J2

_FAR_LARGER = 3.0  # a fit is poor if its rms is this many times what can be explained
# The scatter is judged by differences up to this order, with so many times for each order. With
# fewer, noise would often look smooth by chance.
_HIGHEST_ORDER = 4
_TIMES_PER_ORDER = 3
# The error in m²/kg of `drag` or `radiation`: a usual satellite's whole strength, or if it was
# fitted, what the weather and the attitude change.
_UNFITTED_STRENGTH = 0.02
_FITTED_STRENGTH = 0.005
_SUNLIGHT = 4.56e-9  # km/s² for each m²/kg
_KAULA = 1e-5  # by Kaula's rule, a coefficient of degree n is about this over n²
# The share of the distance that is allowed for all else, such as a frame that is an arcsecond off.
_OTHER_SHARE = 3e-6


def scatter(
    times: Float[Array, " m"], residuals: Float[Array, "m 3"], used: Bool[Array, " m"]
) -> Float[Array, ""]:
    """Return the rms of the residuals' rough part, or infinity if they are too few to tell.

    A divided difference removes a polynomial, and with weights of unit length it keeps the variance
    of noise.
    """
    times = jnp.where(used, times, jnp.inf)
    by_time = jnp.argsort(times)
    times = times[by_time]
    times = jnp.where(jnp.diff(times, prepend=-jnp.inf) > 0, times, jnp.inf)  # each time once
    distinct = jnp.argsort(times)
    times = times[distinct]
    residuals = residuals[by_time[distinct]]
    count = jnp.isfinite(times).sum()

    least = jnp.array(jnp.inf)
    for order in range(1, min(_HIGHEST_ORDER, len(times) // _TIMES_PER_ORDER) + 1):
        windows = jnp.arange(len(times) - order)[:, None] + jnp.arange(order + 1)[None]
        nodes = times[windows]
        gaps = nodes[:, :, None] - nodes[:, None, :] + jnp.eye(order + 1)[None]
        weights = 1 / gaps.prod(-1)
        weights /= jnp.linalg.norm(weights, axis=1, keepdims=True)
        squares = jnp.mean(jnp.sum(weights[..., None] * residuals[windows], 1) ** 2, 1)
        variance = jnp.mean(squares, where=jnp.isfinite(nodes[:, -1]))
        least = jnp.where(count >= _TIMES_PER_ORDER * order, jnp.minimum(least, variance), least)
    return jnp.sqrt(least)


def _on_orbital_axes(
    state: Float[Array, " 6"],
    elapsed: Float[Array, " m"],
    positions: Float[Array, "m 3"],
    residuals: Float[Array, "m 3"],
) -> Float[Array, "m 3"]:
    """Return the residuals' radial, transverse and normal parts, `elapsed` seconds from a state."""
    momentum = jnp.cross(state[:3], state[3:])
    semilatus = momentum @ momentum / GM_EARTH
    inverse_axis = 2 / jnp.linalg.norm(state[:3]) - state[3:] @ state[3:] / GM_EARTH
    motion = jnp.sqrt(GM_EARTH * jnp.maximum(inverse_axis, 0) ** 3)
    x, y, z = momentum / jnp.linalg.norm(momentum)
    # The Earth's flattening turns the plane by degrees a day.
    turn = -1.5 * EARTH_J2 * (EQUATORIAL_RADIUS / semilatus) ** 2 * motion * z * elapsed
    cos, sin = jnp.cos(turn), jnp.sin(turn)
    pole = jnp.column_stack([x * cos - y * sin, x * sin + y * cos, jnp.full_like(turn, z)])
    transverse = jnp.cross(pole, positions)
    axes = jnp.stack([positions, transverse, jnp.cross(positions, transverse)], 1)
    return jnp.sum(axes * residuals[:, None], -1) / jnp.linalg.norm(axes, axis=-1)


def model_error(
    times: Float[Array, " m"],
    positions: Float[Array, "m 3"],
    used: Bool[Array, " m"],
    degree: ArrayLike,
    free: Collection[str],
) -> Float[Array, ""]:
    """Return roughly the rms in km that the forces which `Earth` lacks would leave in a fit."""
    span = jnp.max(times, where=used, initial=-jnp.inf) - jnp.min(
        times, where=used, initial=jnp.inf
    )
    distance = jnp.linalg.norm(positions, axis=1)
    radians = span * jnp.sqrt(GM_EARTH / distance**3)
    drag, radiation = (
        _FITTED_STRENGTH if name in free else _UNFITTED_STRENGTH for name in ("drag", "radiation")
    )
    # A steady force a along the path moves a satellite by 3at²/2. The best line through that
    # parabola leaves this much in each coordinate.
    per_force = span**2 / 15
    air = 0.5e3 * drag * density(distance - EQUATORIAL_RADIUS) * GM_EARTH / distance
    # Sunlight keeps its direction, so after a radian its effect grows only as the time does.
    light = _SUNLIGHT * radiation / (1 + radians / 5)
    omitted = jnp.asarray(degree) + 1
    field = _KAULA / omitted * (EQUATORIAL_RADIUS / distance) ** omitted * radians / (2 * jnp.pi)
    return jnp.mean(per_force * (air + light) + distance * (field + _OTHER_SHARE), where=used)


def is_unexplained(
    state: Float[Array, " 6"],
    times: Float[Array, " m"],
    positions: Float[Array, "m 3"],
    residuals: Float[Array, "m 3"],
    used: Bool[Array, " m"],
    degree: ArrayLike,
    free: Collection[str],
) -> Bool[Array, ""]:
    """Return whether the residuals far exceed both their own scatter and the model's error.

    The times are seconds from that of the fitted `state`.
    """
    rms = jnp.sqrt(jnp.mean(residuals**2, where=used[:, None]))
    # An error along the path turns with it, and on fixed axes would look rough in sparse positions.
    turned = _on_orbital_axes(state, times, positions, residuals)
    rough = jnp.fmin(scatter(times, residuals, used), scatter(times, turned, used))
    explained = jnp.maximum(rough, model_error(times, positions, used, degree, free))
    return rms > _FAR_LARGER * explained
