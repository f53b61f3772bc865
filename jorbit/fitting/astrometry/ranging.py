"""Orbits of a chosen distance and radial velocity, fitted on the sky alone.

A short arc fixes a direction and its rate, and leaves the distance and the radial velocity open.
The coordinates here are the direction (2), its rate (2), the logarithm of the distance, and the
heliocentric radial velocity in escape speeds.

The prior is uniform in the distance and the radial velocity over bound orbits, and in the direction
and its rate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jorbit.fitting.astrometry.chart import FASTEST, ON_THE_SKY, axes_along, escape_speed
from jorbit.fitting.astrometry.rivals import UNBOUND_FACTOR
from jorbit.runtime.batching import map_fixed
from jorbit.runtime.components import product
from jorbit.runtime.linalg import inverse, triangular_factor
from jorbit.runtime.programs import stored

NEAREST = 1e-4  # au
FARTHEST = 1000.0
# An open orbit, up to twice the speed of the fastest interstellar object, has this share of a bound
# one's prior.
_OPEN_SHARE = 1e-5
_LANES = 128


class Pointing(NamedTuple):
    """Where the coordinates are centred."""

    observer: Float[np.ndarray, "*n 6"]
    sight: Float[np.ndarray, "*n 3"]
    """From the observer toward the object."""


class Ranged(NamedTuple):
    """What the data say at n points."""

    x: Float[np.ndarray, "n 6"]
    factor: Float[np.ndarray, "n 7 7"]
    """The R of the QR factors of the whitened slopes in x, and the residuals."""
    sky_root: Float[np.ndarray, "n 4 4"]
    """A root of the covariance of the first four coordinates, with the last two held."""
    log_posterior: Float[np.ndarray, " n"]
    """Of the last two coordinates, with the first four integrated out."""


def state_at(x: Float[Array, "6"], pointing: Pointing) -> Float[Array, "6"]:
    """Return the heliocentric state at one point of the coordinates."""
    first, second, along = axes_along(jnp.asarray(pointing.sight))
    site = pointing.observer[:3]
    site_velocity = pointing.observer[3:]
    distance = jnp.exp(x[4])
    radial = x[5] * escape_speed(site + distance * along) - jnp.sum(site_velocity * along)
    position = site + distance * (x[0] * first + x[1] * second + along)
    velocity = site_velocity + distance * (x[2] * first + x[3] * second) + radial * along
    return jnp.concatenate([position, velocity])


def _point(state: Float[Array, "6"], pointing: Pointing) -> Float[Array, "6"]:
    axes = axes_along(jnp.asarray(pointing.sight))
    place, motion = product((state - pointing.observer).reshape(2, 3), axes)
    distance = place[2]
    radial = jnp.sum(state[3:] * axes[2]) / escape_speed(pointing.observer[:3] + distance * axes[2])
    on_the_sky = jnp.concatenate([place[:2], motion[:2]]) / distance
    return jnp.concatenate([on_the_sky, jnp.log(abs(distance))[None], radial[None]])


def log_prior(distance: Array, speed_squared: Array, escape: Array) -> Array:
    """Return the logarithm of the prior's density in the last two coordinates."""
    allowed = (
        (distance > NEAREST) & (distance < FARTHEST) & (speed_squared < FASTEST**2 + escape**2)
    )
    share = jnp.where(speed_squared > UNBOUND_FACTOR * escape**2, _OPEN_SHARE, 1)
    return jnp.log(allowed * share * distance * escape)


def _describe(
    state: Float[Array, "6"], triangle: Float[Array, "7 7"], pointing: Pointing
) -> Ranged:
    x = _point(state, pointing)
    slopes = jax.jacfwd(state_at)(x, pointing)
    columns = jnp.concatenate([product(slopes.T, triangle[:, :6]), triangle[None, :, 6]])
    # Two observations leave the last columns nothing of their own. This keeps those regular.
    ridge = 1e-6 * jnp.eye(7)
    factor = triangular_factor(jnp.concatenate([columns, ridge], 1), 7)

    prior = log_prior(jnp.exp(x[4]), jnp.sum(state[3:] ** 2), escape_speed(state))
    log_volume = -jnp.sum(jnp.log(jnp.diag(factor)[:ON_THE_SKY]))
    log_posterior = prior + log_volume - jnp.sum(factor[ON_THE_SKY:, 6] ** 2) / 2
    sky_root = inverse(factor[:ON_THE_SKY, :ON_THE_SKY])
    return Ranged(x, factor, sky_root, jnp.where(jnp.isnan(log_posterior), -jnp.inf, log_posterior))  # type: ignore[arg-type]


_states = stored(jax.vmap(state_at), quick_compile=True, serial=True)
_descriptions = stored(jax.vmap(_describe), quick_compile=True, serial=True)


def _for_each(pointing: Pointing, count: int) -> Pointing:
    return Pointing(*(np.broadcast_to(part, (count, part.shape[-1])) for part in pointing))


def states_at(x: Float[np.ndarray, "n 6"], pointing: Pointing) -> Float[np.ndarray, "n 6"]:
    """Return the heliocentric states at some coordinates."""
    return map_fixed(lambda part, _: _states(*part), (x, _for_each(pointing, len(x))), _LANES)


def describe(
    states: Float[np.ndarray, "n 6"], triangles: Float[np.ndarray, "n 7 7"], pointing: Pointing
) -> Ranged:
    """Return the coordinates and the posterior of states, whose data give these triangles."""
    rows = states, triangles, _for_each(pointing, len(states))
    return map_fixed(lambda part, _: _descriptions(*part), rows, _LANES)
