"""Astrometry as the measurement of a fit: how far each prediction is from what was observed.

The host's fits call programs of one fixed length, so that any number of observations shares them.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jorbit.conics.propagation import propagate
from jorbit.constants import GM_SUN, SPEED_OF_LIGHT
from jorbit.fitting.astrometry.arc import Arc, take
from jorbit.runtime.compilation import isolated
from jorbit.runtime.components import combine, dot, split
from jorbit.runtime.elementary import inverse_sqrt, reciprocal
from jorbit.runtime.lanes import in_lanes
from jorbit.runtime.programs import stored
from jorbit.sky.astrometry import sight_components
from jorbit.sky.bending import bent_direction
from jorbit.sky.observers import Observer
from jorbit.sky.radar import Echoes, predicted_echo

_LANES, _RADAR_LANES = 1024, 64


def _project(states: Array, observer: Observer, axes: Array) -> Float[Array, "9 m"]:
    """Return `offsets`, the gradient of each in the body's position, and the light time.

    The derivative is written out, which compiles to a fraction of the automatic one. It takes the motion during
    the light time as uniform, and so errs by a part in 10⁵ at 0.1 au from the Sun, and in 10⁸ at 1 au.
    """
    sight, (*across, along) = sight_components(states, observer), (split(axes[:, k]) for k in range(3))
    site, drift = (split(jnp.asarray(x)) for x in (observer.position, observer.sun_velocity))
    inverse, unit = inverse_sqrt(dot(sight, sight)), bent_direction(sight, site)
    velocity = combine(1, split(states)[3:], 1, drift)
    scale, lag = 2 * reciprocal(1 + dot(along, unit)), reciprocal(SPEED_OF_LIGHT + dot(unit, velocity))
    values, gradients = [scale * dot(axis, unit) for axis in across], []
    for axis, value in zip(across, values, strict=True):
        gradient = combine(1, axis, -value / 2, combine(1, along, 1, unit))
        # A body that is farther away is seen at an earlier time.
        gradients += combine(scale * inverse, gradient, -scale * inverse * lag * dot(gradient, velocity), unit)
    return jnp.stack([*values, *gradients, dot(sight, unit) / SPEED_OF_LIGHT])


def _with_slopes(states: Array, observer: Observer, axes: Array) -> tuple[Float[Array, "2 m"], Float[Array, "2 m 6"]]:
    parts = isolated(_project, isolated(lambda x: x, states), observer, axes)
    gradients = parts[2:8].reshape(2, 3, -1).mT
    return parts[:2], jnp.concatenate([gradients, -parts[None, 8, :, None] * gradients], -1)


@jax.custom_jvp
def offsets(states: Float[Array, "m 6"], observer: Observer, axes: Float[Array, "m 3 3"]) -> Float[Array, "m 2"]:
    """Return how far east and north of the observed directions a body appears. It varies with the states alone.

    The projection is stereographic: it has no seam at 0ʰ or at the poles, and no false match opposite.
    """
    return _with_slopes(states, observer, axes)[0].T


@offsets.defjvp
def _offsets_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    values, slopes = _with_slopes(*primals)
    return values.T, jnp.sum(slopes * tangents[0][None], -1).T


def echo_offsets(states: Float[Array, "k 6"], echoes: Echoes) -> Float[Array, " k"]:
    """Return each predicted delay or Doppler shift, less the observed one."""
    return jax.vmap(predicted_echo)(states, echoes) - echoes.value


@functools.partial(stored, serial=True)
def _along_conics(
    states: Array, dt: Array, observer: Observer, axes: Array
) -> tuple[Float[Array, "7 2 m"], Float[Array, "m 6"]]:
    moved, pull_back = jax.vjp(lambda states: propagate(states, dt, GM_SUN), states)
    values, slopes = _with_slopes(moved, observer, axes)
    return jnp.concatenate([jax.vmap(pull_back)(slopes)[0].transpose(2, 0, 1), values[None]]), moved


def linear_offsets(
    table: Arc, rows: Int[np.ndarray, " n"], states: Float[np.ndarray, "n 6"], dt: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "7 2 n"]:
    """Return the slopes of `offsets` in the states and then its values, after a two-body step of `dt`."""
    spare = -len(rows) % _LANES
    rows, states, dt = (np.concatenate([x, np.repeat(x[-1:], spare, 0)]) for x in (rows, states, dt))
    observer, axes = [column.take(rows, 0) for column in table.observer], table.axes.take(rows, 0)
    parts = [
        _along_conics(states[part], dt[part], Observer(*(column[part] for column in observer)), axes[part])[0]
        for part in (slice(start, start + _LANES) for start in range(0, len(rows), _LANES))
    ]
    return np.concatenate(parts, -1)[..., : len(rows) - spare]


def rough_positions(state: Float[ArrayLike, "*#n 6"], steps: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n 3"]:
    """Return two-body positions round the Sun. They come from the program that a fit has compiled already."""
    nobody = Observer(np.ones(_LANES), *[np.ones((_LANES, 3))] * 3), np.ones((_LANES, 3, 3))
    rows = np.broadcast_to(np.asarray(state, float), (len(steps), 6)), np.asarray(steps, float)
    return in_lanes(lambda rows, _: _along_conics(*rows, *nobody)[1], rows, _LANES)[:, :3]


@functools.partial(stored, brief=True)
def _linear_echoes(states: Array, echoes: Echoes) -> Float[Array, "k 7"]:
    values, pull_back = jax.vjp(lambda states: echo_offsets(states, echoes), states)
    return jnp.concatenate([pull_back(jnp.ones_like(values))[0], values[:, None]], 1)


def linear_echoes(echoes: Echoes, rows: Int[np.ndarray, " k"], states: np.ndarray) -> Float[np.ndarray, "k 7"]:
    """Return the slopes of `echo_offsets` in the states, and then its values."""
    return in_lanes(lambda part, _: _linear_echoes(*part), (states, take(echoes, rows)), _RADAR_LANES)
