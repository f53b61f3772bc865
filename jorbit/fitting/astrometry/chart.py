"""The coordinates in which an orbit is fitted, and the priors that keep it plausible.

They are those of Bernstein and Khushalani (2000, AJ 120, 3323): a state relative to the observer,
divided by its distance. Astrometry is nearly linear in them. In order, they are the direction (2),
its rate (2), the inverse distance, the radial velocity over the distance, and any freed constants.
Each is of order 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jorbit.constants import AU_KM, DAY_S, GM_SUN
from jorbit.runtime.components import cross, dot

# How many leading coordinates describe the place and motion on the sky.
ON_THE_SKY = 4
# Short arcs are often fitted best by absurd speeds. Beyond twice that of the fastest known
# interstellar object, an orbit is penalised by one sigma for each further _SPEED_SIGMA.
FASTEST = 120 * DAY_S / AU_KM
_SPEED_SIGMA = 10 * DAY_S / AU_KM
UNPHYSICAL_SPEED = FASTEST + 3 * _SPEED_SIGMA
# Constants are fitted in these units (au/day², and days), which are also the sigmas of a loose
# prior about zero. 1I's A1 is 0.3 of its unit, and so is 67P's DT.
UNITS = {"A1": 1e-6, "A2": 1e-6, "A3": 1e-6, "DT": 100.0}
_PARABOLIC_PIN = 100.0  # holds the speed to a hundredth of the escape speed
# The share of the speed's excess that a parabola keeps: too little to show in e, yet the
# covariance stays regular.
_PARABOLIC_LEAK = 1e-7


class Viewpoint(NamedTuple):
    """The constants of one orbit's coordinates."""

    observer: Float[Array, "6"]
    axes: Float[Array, "3 3"]
    """Its rows lie across the line of sight, twice, and along it."""
    scale: Float[Array, " p"]
    """The size of each unknown: the distance (3), the speed (3), and the constants' units."""


class Conic(NamedTuple):
    """What is assumed of the conic. These are numbers, so that no choice needs its own program."""

    near_parabola: Float[Array, ""] | float
    """1 to hold the speed near that of escape by a prior, else 0."""
    parabola: Float[Array, ""] | float
    """1 to make the speed that of escape as well, else 0."""


def _length(vectors: Float[Array, "... 3"]) -> Float[Array, "..."]:
    components = [vectors[..., k] for k in range(3)]
    return jnp.sqrt(dot(components, components))


def escape_speed(state: Float[Array, "... k"]) -> Float[Array, "..."]:
    """Return the speed of escape from the Sun at a position, or at a state's."""
    return jnp.sqrt(2 * GM_SUN / _length(state[..., :3]))


def excess_speed(state: Float[Array, "... 6"]) -> Float[Array, "..."]:
    """Return the penalty, in sigmas, for a speed that no known body has."""
    limit = jnp.sqrt(FASTEST**2 + escape_speed(state) ** 2)
    return jnp.maximum(_length(state[..., 3:6]) - limit, 0) / _SPEED_SIGMA


def axes_along(sight: Float[Array, "3"]) -> Float[Array, "3 3"]:
    """Return orthonormal rows: two across a vector, and one along it."""
    x, y, z = along = list(sight / _length(sight))
    across = jnp.where(abs(z) < 0.5, jnp.stack([y, -x, 0 * z]), jnp.stack([0 * x, z, -y]))
    across = across / _length(across)
    return jnp.stack([across, jnp.stack(cross(along, list(across))), jnp.stack(along)])


def to_chart(
    unknowns: Float[Array, " p"], observer: Float[Array, "6"], units: Float[Array, " k"]
) -> tuple[Float[Array, " p"], Viewpoint]:
    """Return an orbit's coordinates, and the viewpoint in which it lies straight ahead."""
    relative = unknowns[:6] - observer
    axes = axes_along(relative[:3])
    speed = jnp.maximum(_length(unknowns[3:6]), escape_speed(unknowns) / jnp.sqrt(2))
    scale = jnp.concatenate([jnp.full(3, _length(relative[:3])), jnp.full(3, speed), units])
    rates = dot(list(axes.T), list(relative[3:])) / speed
    x = jnp.concatenate([jnp.zeros(2), rates[:2], jnp.ones(1), rates[2:], unknowns[6:] / units])
    return x, Viewpoint(observer, axes, scale)


def from_chart(
    x: Float[Array, " p"], view: Viewpoint, conic: Conic
) -> tuple[Float[Array, " p"], Float[Array, " priors"]]:
    """Return the state and freed constants at some coordinates, and the residuals of the priors."""
    first, second, along = view.axes
    distance = view.scale[0] / x[4]
    speed = view.scale[3] / x[4]
    position = view.observer[:3] + distance * (x[0] * first + x[1] * second + along)
    velocity = view.observer[3:] + speed * (x[2] * first + x[3] * second + x[5] * along)

    state = jnp.concatenate([position, velocity])
    escape_ratio = _length(velocity) / escape_speed(position)
    off_parabola = conic.near_parabola * _PARABOLIC_PIN * (escape_ratio - 1)
    priors = jnp.concatenate([excess_speed(state)[None], off_parabola[None], x[6:]])
    to_parabola = 1 / escape_ratio + _PARABOLIC_LEAK * (1 - 1 / escape_ratio)
    velocity *= jnp.where(conic.parabola, to_parabola, 1)
    return jnp.concatenate([position, velocity, x[6:] * view.scale[6:]]), priors
