"""The orbits on which the search is made: conics with the secular precession of J2.

They cost the same at any time, and keep within some kilometres of a low orbit for days.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jorbit.conics.lambert import lambert
from jorbit.conics.propagation import propagate
from jorbit.constants import GM_EARTH
from jorbit.dynamics.geospace.atmosphere import EQUATORIAL_RADIUS
from jorbit.fitting.astrometry.geocentric.descent import (
    LOWEST_PERIGEE,
    energy,
    implausibility,
    mean_motion,
)
from jorbit.fitting.astrometry.geocentric.tracks import Sightlines, offsets
from jorbit.runtime.programs import stored

_OBLATENESS = 1.08263e-3 * EQUATORIAL_RADIUS**2  # J2·R², in km²
_TIDE = 2e-13  # the Moon's and the Sun's acceleration, in km/s² for each km from the Earth
_DRIFT = 0.01  # the share of the periodic error that each radian of the orbit adds to it
_PHASES = 256  # the points of a turn that are compared with an observation
_NEAREST = 150.0  # km: the least distance that ranging tries
_FARTHEST = 1.5e6  # and the greatest, which is the radius of the Earth's Hill sphere
_RANGED = 1024  # orbits tried on each tracklet
_GOLDEN = (5**0.5 - 1) / 2


def _turned(vectors: Float[Array, "m 2 3"], axis: Array, angle: Float[Array, " m"]) -> Array:
    """Return vectors rotated about a unit axis, by Rodrigues' formula."""
    axis = axis[None, None]
    cos = jnp.cos(angle)[:, None, None]
    sin = jnp.sin(angle)[:, None, None]
    along = axis * jnp.sum(axis * vectors, -1, keepdims=True)
    return along + cos * (vectors - along) + sin * jnp.cross(axis, vectors)


def _precessed(
    state: Float[Array, "6"], dt: Float[Array, " m"], ahead: Array | float = 0.0
) -> Float[Array, "m 6"]:
    """Return the states after `dt`, and so many seconds `ahead` on the orbit as it then is."""
    radius = jnp.linalg.norm(state[:3])
    momentum = jnp.cross(state[:3], state[3:])
    normal = momentum / jnp.linalg.norm(momentum)
    latus = jnp.maximum(jnp.sum(momentum**2) / GM_EARTH, EQUATORIAL_RADIUS)
    # To first order in J2, the mean anomaly advances as on a conic of the same total energy.
    bulge = GM_EARTH * _OBLATENESS / radius**3 * (1.5 * (state[2] / radius) ** 2 - 0.5)
    bound = energy(state) < -10 * abs(bulge)
    binding = jnp.where(bound, -energy(state), 1.0)
    pace = jnp.where(bound, (1 - bulge / binding) ** 1.5, 1.0)
    rate = jnp.where(bound, (2 * binding) ** 1.5 / GM_EARTH * _OBLATENESS / latus**2, 0.0)

    vectors = propagate(state[None], pace * dt + ahead, GM_EARTH).reshape(-1, 2, 3)
    vectors = _turned(vectors, normal, 0.75 * rate * (5 * normal[2] ** 2 - 1) * dt)
    return _turned(vectors, jnp.array([0.0, 0.0, 1.0]), -1.5 * rate * normal[2] * dt).reshape(-1, 6)


def rough_error(state: Float[np.ndarray, "k 6"], dt: Float[np.ndarray, "k m"]) -> np.ndarray:
    """Return about how many km these orbits are wrong by, `dt` seconds from their states."""
    radius = np.linalg.norm(state[:, :3], axis=1, keepdims=True)
    momentum = np.cross(state[:, :3], state[:, 3:6])
    latus = np.maximum((momentum**2).sum(1, keepdims=True) / GM_EARTH, LOWEST_PERIGEE)
    angle = mean_motion(state)[:, None] * abs(dt)
    response = dt**2 / (1 + angle**2)
    oblate = 1.5 * GM_EARTH * _OBLATENESS / np.where(angle > 1, latus, radius) ** 4
    return response * (oblate * (1 + _DRIFT * angle) + _TIDE * radius * (1 + angle))


def _columns(state: Array, dt: Array, lines: Sightlines) -> tuple[Array, Array]:
    def values(state: Array) -> tuple[Array, tuple[Array, Array]]:
        moved = _precessed(state, dt)
        misses = offsets(moved, lines)
        return misses, (misses, jnp.linalg.norm(moved[:, :3] - lines.site, axis=1))

    slopes, (misses, distance) = jax.jacfwd(values, has_aux=True)(state)
    return jnp.concatenate([slopes, misses[..., None]], -1), distance


def _on_time(state: Array, dt: Array, line: Sightlines, turns: Array) -> Float[Array, "6"]:
    binding = -energy(state)
    period = 2 * jnp.pi * GM_EARTH / (2 * binding) ** 1.5
    ahead = period * jnp.linspace(-0.5, 0.5, _PHASES)
    lines = jax.tree.map(lambda part: part[None], line)
    misses = offsets(_precessed(state, jnp.full(_PHASES, dt), ahead), lines)
    hastening = 1 + (ahead[jnp.argmin(jnp.sum(misses**2, 1))] + turns * period) / dt
    gain = 2 * binding * (1 - hastening ** (2 / 3))
    return jnp.concatenate([state[:3], state[3:] * jnp.sqrt(1 + gain / jnp.sum(state[3:] ** 2))])


def _ranged(dt: Float[Array, "3"], lines: Sightlines, sigma: Array) -> tuple[Array, Array]:
    index = jnp.arange(_RANGED, dtype=float)
    distance = _NEAREST * (_FARTHEST / _NEAREST) ** (index / _RANGED)
    start = lines.site[:1] + distance[:, None] * lines.axes[:1, 2]
    flight = dt[1] - dt[0]
    # The second place lies on its line of sight, as near to the first as a bound orbit's must.
    reach = flight * jnp.sqrt(2 * GM_EARTH / jnp.linalg.norm(start, axis=1))
    abreast = jnp.sum((start - lines.site[1:2]) * lines.axes[1:2, 2], 1)
    lowest = jnp.maximum(abreast - reach, distance / 4)
    highest = jnp.minimum(abreast + reach, distance * 4)
    further = lowest + (highest - lowest) * (index * _GOLDEN % 1)
    end = lines.site[1:2] + further[:, None] * lines.axes[1:2, 2]
    transfer = lambert(start, end, flight, GM_EARTH, prograde=jnp.cross(start, end)[:, 2] > 0)
    states = propagate(jnp.concatenate([start, transfer.departure], 1), -dt[0], GM_EARTH)

    # Light time is left out here, and so it is in the comparison.
    seen = states[:, :3] - lines.site[2:]
    miss = seen / jnp.linalg.norm(seen, axis=1, keepdims=True) - lines.axes[2:, 2]
    penalty = jnp.sum(jax.vmap(implausibility)(states) ** 2, 1)
    score = jnp.log1p(jnp.sum(miss**2, 1) / sigma**2) + penalty
    return states, jnp.where(jnp.isnan(score), jnp.inf, score)


rough_columns = stored(jax.vmap(_columns), serial=True)
"""From states, times (k, m) and sightlines, to the offsets' slopes and values, and distances."""

on_time = stored(jax.vmap(_on_time), serial=True, quick_compile=True)
"""Changes the speeds of states, so that they are nearest to a sightline after `dt`.

Each makes `turns` more than the number that needs the least change.
"""

ranged = stored(_ranged, serial=True, quick_compile=True)
"""Returns many states through two sightlines, at the time of a third, and a score of each miss."""
