"""Astrometry as the measurement of a fit: how far each prediction is from what was observed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jorbit.conics.sensitivity import propagate_with_adjoint
from jorbit.constants import GM_SUN, SPEED_OF_LIGHT
from jorbit.fitting.astrometry.prepared import Sightlines
from jorbit.fitting.astrometry.tiles import SMALL, TileShape
from jorbit.runtime.batching import map_fixed, take
from jorbit.runtime.compilation import isolated
from jorbit.runtime.components import combine, dot, join, split
from jorbit.runtime.elementary import inverse_sqrt, reciprocal
from jorbit.runtime.programs import stored
from jorbit.sky.astrometry import sight_from
from jorbit.sky.light_bending import bent_direction
from jorbit.sky.radar import Echoes, predicted_echo

_RADAR_ROWS = 64  # in one call


def _project(states: Float[Array, "m 6"], lines: Sightlines) -> Float[Array, "m 9"]:
    """Return `offsets` (2), the gradient of each in the body's position (6), and the light time.

    The derivative is written out, which compiles to a fraction of the automatic one. It takes the
    motion during the light time as uniform, and so errs by a part in 10⁵ at 0.1 au from the Sun,
    and in 10⁸ at 1 au.
    """
    east, north, observed = (split(jnp.asarray(lines.axes[:, k])) for k in range(3))
    site = split(jnp.asarray(lines.site))
    sun_velocity = split(jnp.asarray(lines.sun_velocity))
    sight = sight_from(split(states), site, sun_velocity)
    seen = bent_direction(sight, site)
    velocity = combine(1, split(states)[3:], 1, sun_velocity)

    stretch = 2 * reciprocal(1 + dot(observed, seen))
    per_length = stretch * inverse_sqrt(dot(sight, sight))
    lag = reciprocal(SPEED_OF_LIGHT + dot(seen, velocity))
    values = [stretch * dot(axis, seen) for axis in (east, north)]
    gradients = []
    for axis, value in zip((east, north), values, strict=True):
        gradient = combine(1, axis, -value / 2, combine(1, observed, 1, seen))
        # A body that is farther away is seen at an earlier time.
        gradients += combine(
            per_length, gradient, -per_length * lag * dot(gradient, velocity), seen
        )
    return join([*values, *gradients, dot(sight, seen) / SPEED_OF_LIGHT])


def _linear_offsets(projected: Float[Array, "m 9"]) -> list[tuple[Array, list[Array]]]:
    """Return the offset east and then north, each with its gradient in the state."""
    parts = split(projected)
    light_time = parts[8]
    in_position = parts[2:5], parts[5:8]
    gradients = [
        [*gradient, *(-light_time * part for part in gradient)] for gradient in in_position
    ]
    return list(zip(parts[:2], gradients, strict=True))


@jax.custom_jvp
def offsets(states: Float[Array, "m 6"], lines: Sightlines) -> Float[Array, "m 2"]:
    """Return how far east and north of the observed directions a body appears.

    The projection is stereographic: it has no seam at 0ʰ or at the poles, and no false match
    opposite. It is differentiable in the states alone.
    """
    return _project(isolated(lambda x: x, states), lines)[:, :2]


@offsets.defjvp
def _offsets_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    states, lines = primals
    projected = isolated(_project, isolated(lambda x: x, states), lines)
    changes = [dot(gradient, split(tangents[0])) for _, gradient in _linear_offsets(projected)]
    return projected[:, :2], join(changes)


def echo_offsets(states: Float[Array, "k 6"], echoes: Echoes) -> Float[Array, " k"]:
    """Return each predicted delay or Doppler shift, less the observed one."""
    return jax.vmap(predicted_echo)(states, echoes) - echoes.value


@functools.partial(stored, serial=True)
def _along_conics(
    states: Float[Array, "m 6"], dt: Float[Array, " m"], lines: Sightlines
) -> tuple[Float[Array, "m 2 7"], Float[Array, "m 6"]]:
    moved, adjoint = propagate_with_adjoint(states, dt, jnp.full(1, GM_SUN))
    both = _linear_offsets(isolated(_project, moved, lines))
    rows = isolated(lambda: [join([*adjoint(gradient), value]) for value, gradient in both])
    return jnp.stack(rows, 1), moved


def conic_offsets(
    states: Float[np.ndarray, "m 6"],
    dt: Float[np.ndarray, " m"],
    lines: Sightlines,
    shape: TileShape = SMALL,
) -> Float[Array | np.ndarray, "m 2 7"]:
    """Return the slopes of `offsets` in the states and then its values, after a two-body step.

    Rows that fill one tile exactly stay on the device.
    """
    if len(dt) == shape.rows:
        return _along_conics(states, dt, lines)[0]
    return map_fixed(lambda part, _: _along_conics(*part)[0], (states, dt, lines), shape.rows)


def rough_positions(
    state: Float[ArrayLike, "*#n 6"], steps: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "n 3"]:
    """Return two-body positions round the Sun, from the program that a fit has compiled already."""
    vectors = np.ones((SMALL.rows, 3))
    nobody = Sightlines(vectors, vectors, np.ones((SMALL.rows, 3, 3)))
    rows = np.broadcast_to(np.asarray(state, float), (len(steps), 6)), np.asarray(steps, float)
    return map_fixed(lambda part, _: _along_conics(*part, nobody)[1], rows, SMALL.rows)[:, :3]


@functools.partial(stored, quick_compile=True)
def _linear_echoes(states: Float[Array, "k 6"], echoes: Echoes) -> Float[Array, "k 7"]:
    values, pull_back = jax.vjp(lambda states: echo_offsets(states, echoes), states)
    return jnp.concatenate([pull_back(jnp.ones_like(values))[0], values[:, None]], 1)


def linear_echoes(
    echoes: Echoes, rows: Int[np.ndarray, " k"], states: Float[np.ndarray, "k 6"]
) -> Float[np.ndarray, "k 7"]:
    """Return the slopes of `echo_offsets` in the states, and then its values."""
    return map_fixed(
        lambda part, _: _linear_echoes(*part), (states, take(echoes, rows)), _RADAR_ROWS
    )
