"""Trial orbits from directions alone: guess the distances at two observations, and join them with a conic.

The guesses are a grid of distances and radial velocities, and the roots of Gauss's method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jorbit.conics.lambert import transfer_velocities
from jorbit.conics.propagation import propagate
from jorbit.constants import GM_SUN, SPEED_OF_LIGHT
from jorbit.fitting.astrometry.model import Either, excess_speed
from jorbit.runtime.compilation import isolated
from jorbit.runtime.components import combine, dot, split
from jorbit.runtime.elementary import inverse_sqrt

# From inside the Moon's orbit to beyond the Kuiper belt, most finely where asteroids and comets are found.
_DISTANCES = (
    *(3e-4, 1e-3, 3e-3, 0.007, 0.015, 0.03),
    *(0.05, 0.08, 0.12, 0.17, 0.24, 0.32),
    *(0.41, 0.51, 0.62, 0.74, 0.87, 1.0),
    *(1.15, 1.3, 1.45, 1.6, 1.8, 2.0),
    *(2.3, 2.6, 3.0, 3.5, 4.2, 5.2),
    *(7.0, 11.0, 18.0, 30.0, 45.0, 80.0),
)
BANDS = 6  # one for each row above; a start is taken from each, since short arcs have rival solutions
_RADIAL_NODES = 9
GRID_SIZE = len(_DISTANCES) * _RADIAL_NODES
_RADIAL_SPEED = 0.035  # au/day, near the observer; it falls off with distance as the escape speed does
_GAUSS_ROOTS = 3  # the most that its polynomial has
_GAUSS_SCAN = 128
_LAMBERT_ITERATIONS = 6


class Sample(NamedTuple):
    """A few observations of one object, padded to a fixed number."""

    rows: Int[Either, " m"]
    """In the whole table."""
    active: Bool[Either, " m"]
    triple: Int[Either, "3"]
    """The rows that start, halve and end the sample."""
    anchor: Float[Either, ""]


def _gauss(times: Array, sites: Array, directions: Array) -> Float[Array, "3 2"]:
    """Return the first and last distance for each root of Gauss's method, or NaN.

    A scan replaces the usual eigenvalue solver, which has no GPU form. It also finds the near misses that
    noise or truncation has turned into complex roots.
    """
    before, after, whole = times[1] - times[0], times[2] - times[1], times[2] - times[0]
    middle = jnp.geomspace(1e-3, 200, _GAUSS_SCAN)
    pull = GM_SUN / 6 * jnp.linalg.norm(sites[1][None] + middle[:, None] * directions[1][None], axis=1) ** -3
    c1, c3 = after / whole * (1 + pull * (whole**2 - after**2)), before / whole * (1 + pull * (whole**2 - before**2))
    # r₂ = c₁r₁ + c₃r₃ is linear in the three distances.
    duals = jnp.cross(jnp.roll(directions, -1, 0), jnp.roll(directions, -2, 0))
    known = sites[1][None] - c1[:, None] * sites[0][None] - c3[:, None] * sites[2][None]
    first, second, third = duals @ known.T / (duals[0] @ directions[0])
    ends, error = jnp.stack([first / c1, third / c3], 1), second / middle + 1

    size = abs(error)
    dip = (size[1:-1] <= size[:-2]) & (size[1:-1] < size[2:]) & (ends[1:-1] > 0).all(1)
    at = 1 + jnp.argsort(jnp.where(dip, size[1:-1], jnp.inf))[:_GAUSS_ROOTS]
    shift = jnp.clip(-2 * error[at] / (error[at + 1] - error[at - 1]), -0.5, 0.5)
    return jnp.where(dip[at - 1, None], ends[at] + shift[:, None] * (ends[at + 1] - ends[at - 1]) / 2, jnp.nan)


def _grid(times: Array, sites: Array, directions: Array) -> Float[Array, "n 2"]:
    """Return the first and last distance for each node of the grid."""
    distance, fraction = jnp.array(_DISTANCES)[:, None], jnp.linspace(-1, 1, _RADIAL_NODES)[None]
    # A near object shares the observer's motion; a far one does not, and its range changes by that motion.
    drift = (sites[0] @ directions[0] - sites[2] @ directions[2]) * distance**2 / (1 + distance**2)
    reach = _RADIAL_SPEED * (times[2] - times[0]) / jnp.sqrt(1 + distance)
    change = jnp.tanh(drift / (2 * distance) + fraction * jnp.minimum(reach / (2 * distance), 1.5))
    return jnp.stack([distance * (1 - change), distance * (1 + change)], -1).reshape(-1, 2)


def trial_orbits(
    sample: Sample, dates: Float[Array, " m"], places: Float[Array, "m 3"], seen: Float[Array, "m 3"]
) -> tuple[Float[Array, "n 6"], Float[Array, " n"]]:
    """Return a state at the anchor for each guess (the grid, then Gauss's roots), and how badly it misses.

    The sample's rows were `seen` in these directions, on these `dates`, from these `places`.
    """
    times, sites, directions = dates[sample.triple] - sample.anchor, places[sample.triple], seen[sample.triple]
    distances = jnp.concatenate([_grid(times, sites, directions), _gauss(times, sites, directions)])
    ends = sites[None, ::2] + distances[..., None] * directions[None, ::2]
    emitted = times[None, ::2] - distances / SPEED_OF_LIGHT

    def departure(ends: Array, flight: Array) -> Array:
        velocity, _ = transfer_velocities(ends[:, 0], ends[:, 1], flight, GM_SUN, iterations=_LAMBERT_ITERATIONS)
        return jnp.concatenate([ends[:, 0], velocity], 1)

    start = isolated(departure, ends, emitted[:, 1] - emitted[:, 0])
    # The light time is interpolated between the ends, which errs by far less than the grid does.
    steps = dates - sample.anchor
    progress = ((steps - times[0]) / (times[2] - times[0])).clip(0, 1)[:, None]
    steps = steps[:, None] - dot([1 - progress, progress], split(distances[None])) / SPEED_OF_LIGHT
    # The guesses lie along the last axis, which is long enough to vectorise.
    states = propagate(start[None], jnp.pad(steps, [(0, 1), (0, 0)]) - emitted[None, :, 0], GM_SUN)
    sight = combine(1, split(states[:-1])[:3], -1, split(places[:, None]))
    miss = combine(inverse_sqrt(dot(sight, sight)), sight, -1, split(seen[:, None]))
    # The sum of the misses, unlike that of their squares, is not ruled by one bad observation.
    score = sum(jnp.unstack(jnp.where(sample.active[:, None], jnp.sqrt(dot(miss, miss)), 0)))
    score *= 1 + excess_speed(start)
    return states[-1], jnp.where(jnp.isnan(score), jnp.inf, score)
