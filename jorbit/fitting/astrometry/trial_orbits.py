"""Trial orbits from directions alone: guess two distances, and join them with a conic.

The guesses are a grid of distances and radial velocities, and the roots of Gauss's method.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jorbit.conics.lambert import transfer_velocities
from jorbit.conics.propagation import propagate
from jorbit.constants import GM_SUN, SPEED_OF_LIGHT
from jorbit.fitting.astrometry.chart import excess_speed
from jorbit.runtime.compilation import isolated
from jorbit.runtime.components import combine, dot, split
from jorbit.runtime.elementary import inverse_sqrt

# From inside the Moon's orbit to beyond the Kuiper belt, most finely where asteroids and comets are
# found.
_DISTANCES = (
    *(3e-4, 1e-3, 3e-3, 0.007, 0.015, 0.03),
    *(0.05, 0.08, 0.12, 0.17, 0.24, 0.32),
    *(0.41, 0.51, 0.62, 0.74, 0.87, 1.0),
    *(1.15, 1.3, 1.45, 1.6, 1.8, 2.0),
    *(2.3, 2.6, 3.0, 3.5, 4.2, 5.2),
    *(7.0, 11.0, 18.0, 30.0, 45.0, 80.0),
)
BANDS = (
    6  # one for each row above; a start is taken from each, since short arcs have rival solutions
)
_RADIAL_NODES = 9
GRID_SIZE = len(_DISTANCES) * _RADIAL_NODES
_RADIAL_SPEED = (
    0.035  # au/day, near the observer; it falls off with distance as the escape speed does
)
_GAUSS_ROOTS = 3  # the most that its polynomial has
_GAUSS_SCAN = 128
_LAMBERT_ITERATIONS = 6


class Sample(NamedTuple):
    """A few observations of one object. The first three start, halve and end their span."""

    days: Float[Array, " m"]
    """From the time at which the state is wanted."""
    sites: Float[Array, "m 3"]
    directions: Float[Array, "m 3"]
    active: Bool[Array, " m"]
    """False in a row that only fills the sample up."""


def _gauss_distances(times: Array, sites: Array, directions: Array) -> Float[Array, "roots 3"]:
    """Return the distances at three observations for each root of Gauss's method, or NaN.

    A scan replaces the usual eigenvalue solver, which has no GPU form. It also finds the near
    misses that noise or truncation has turned into complex roots.
    """
    before = times[1] - times[0]
    after = times[2] - times[1]
    whole = times[2] - times[0]
    middle = np.geomspace(1e-3, 200, _GAUSS_SCAN)
    position = [sites[1, k] + middle * directions[1, k] for k in range(3)]
    attraction = GM_SUN / 6 * inverse_sqrt(dot(position, position)) ** 3
    c1 = after / whole * (1 + attraction * (whole**2 - after**2))
    c3 = before / whole * (1 + attraction * (whole**2 - before**2))

    # r₂ = c₁r₁ + c₃r₃ is linear in the three distances.
    duals = jnp.cross(jnp.roll(directions, -1, 0), jnp.roll(directions, -2, 0))
    known = [sites[1, k] - c1 * sites[0, k] - c3 * sites[2, k] for k in range(3)]
    volume = dot(list(duals[0]), list(directions[0]))
    first, second, third = (dot(list(dual), known) / volume for dual in duals)
    distances = jnp.stack([first / c1, middle, third / c3], 1)
    error = second / middle + 1

    size = abs(error)
    dip = (size[1:-1] <= size[:-2]) & (size[1:-1] < size[2:]) & (distances[1:-1] > 0).all(1)
    depth, at = lax.top_k(jnp.where(dip, -size[1:-1], -jnp.inf).astype(jnp.float32), _GAUSS_ROOTS)
    at += 1
    shift = jnp.clip(-2 * error[at] / (error[at + 1] - error[at - 1]), -0.5, 0.5)
    roots = distances[at] + shift[:, None] * (distances[at + 1] - distances[at - 1]) / 2
    return jnp.where(jnp.isfinite(depth)[:, None], roots, jnp.nan)


def gauss_orbits(sample: Sample) -> Float[Array, "roots 6"]:
    """Return the state at the middle observation for each root of Gauss's method, or NaN."""
    distances = isolated(_gauss_distances, sample.days, sample.sites, sample.directions)
    positions = sample.sites[None] + distances[..., None] * sample.directions[None]
    light_time = distances / SPEED_OF_LIGHT
    dt = (sample.days[None] - light_time + light_time[:, 1:2])[..., None]

    # Lagrange's f and g, to the order of Gauss's own series.
    middle = split(positions[:, 1])
    bending = GM_SUN * inverse_sqrt(dot(middle, middle))[:, None, None] ** 3 * dt**2
    f = 1 - bending / 2
    g = dt * (1 - bending / 6)
    velocity = (f[:, 0] * positions[:, 2] - f[:, 2] * positions[:, 0]) / (
        f[:, 0] * g[:, 2] - f[:, 2] * g[:, 0]
    )
    return jnp.concatenate([positions[:, 1] + light_time[:, 1:2] * velocity, velocity], 1)


def _grid(times: Array, sites: Array, directions: Array) -> Float[Array, "n 2"]:
    """Return the first and last distance for each node of the grid."""
    distance, fraction = jnp.array(_DISTANCES)[:, None], jnp.linspace(-1, 1, _RADIAL_NODES)[None]
    # A near object shares the observer's motion; a far one does not, and its range changes by that
    # motion.
    drift = (sites[0] @ directions[0] - sites[2] @ directions[2]) * distance**2 / (1 + distance**2)
    reach = _RADIAL_SPEED * (times[2] - times[0]) / jnp.sqrt(1 + distance)
    change = jnp.tanh(drift / (2 * distance) + fraction * jnp.minimum(reach / (2 * distance), 1.5))
    return jnp.stack([distance * (1 - change), distance * (1 + change)], -1).reshape(-1, 2)


def search(sample: Sample) -> tuple[Float[Array, "n 6"], Float[Array, " n"]]:
    """Return a state for each guess (the grid, then Gauss's roots), and how badly it misses."""
    times = sample.days[:3]
    sites = sample.sites[:3]
    directions = sample.directions[:3]
    roots = _gauss_distances(times, sites, directions)[:, ::2]
    distances = jnp.concatenate([_grid(times, sites, directions), roots])
    ends = sites[None, ::2] + distances[..., None] * directions[None, ::2]
    emitted = times[None, ::2] - distances / SPEED_OF_LIGHT

    def departure(ends: Array, flight: Array) -> Array:
        velocity, _ = transfer_velocities(
            ends[:, 0], ends[:, 1], flight, GM_SUN, iterations=_LAMBERT_ITERATIONS
        )
        return jnp.concatenate([ends[:, 0], velocity], 1)

    start = isolated(departure, ends, emitted[:, 1] - emitted[:, 0])
    # The light time is interpolated between the ends, which errs by far less than the grid does.
    progress = ((sample.days - times[0]) / (times[2] - times[0])).clip(0, 1)[:, None]
    light_time = dot([1 - progress, progress], split(distances[None])) / SPEED_OF_LIGHT
    # The guesses lie along the last axis, which is long enough to vectorise. A last time of zero
    # gives the states that are wanted.
    steps = jnp.pad(sample.days[:, None] - light_time, [(0, 1), (0, 0)])
    states = propagate(start[None], steps - emitted[None, :, 0], GM_SUN)
    sight = combine(1, split(states[:-1])[:3], -1, split(sample.sites[:, None]))
    miss = combine(inverse_sqrt(dot(sight, sight)), sight, -1, split(sample.directions[:, None]))
    # The sum of the misses, unlike that of their squares, is not ruled by one bad observation.
    score = sum(jnp.unstack(jnp.where(sample.active[:, None], jnp.sqrt(dot(miss, miss)), 0)))
    score *= 1 + excess_speed(start)
    return states[-1], jnp.where(jnp.isnan(score), jnp.inf, score)
