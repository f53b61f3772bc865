"""A central member of each undetermined orbit's cloud, found without drawing the cloud.

The least chi-square of a short arc lies anywhere along a flat valley, often on a hyperbola at its
end. The orbit to report has the median distance of the posterior of `ranging.py`, and the mean
radial velocity at that distance.

Each arc is fitted on the sky at a ladder of distances. Round each rung the fit is taken as linear,
and the posterior is summed on a small grid.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jorbit.constants import GM_SUN
from jorbit.fitting.astrometry.chart import FASTEST, ON_THE_SKY, escape_speed
from jorbit.fitting.astrometry.estimates import Estimates
from jorbit.fitting.astrometry.ranging import (
    FARTHEST,
    NEAREST,
    Pointing,
    Ranged,
    describe,
    log_prior,
    state_at,
    states_at,
)
from jorbit.fitting.astrometry.rivals import UNBOUND_FACTOR
from jorbit.fitting.astrometry.solver import ROUGH_TOLERANCE, Solver
from jorbit.runtime.batching import map_fixed, take
from jorbit.runtime.programs import stored

_RUNGS = 24  # about a factor of 1.6 apart, for an object that moves as fast as a main-belt asteroid
_STEPS = 4  # of each rung's fit, which is nearly linear
_GRID = 12  # points in the distance round each rung, and in the radial velocity at each of those
_GRID_SIGMAS = 3.5
_LANES = 128
# A central orbit whose chi-square exceeds the least by this much shows that the linear fits were
# wrong. The best orbit is then kept.
_MOST_EXCESS = 36.0
_EARTH_SPEED = 0.0172  # au/day


class _Posterior(NamedTuple):
    """The posterior at some distances."""

    log_distance: Float[Array, "*n grid"]
    radial: Float[Array, "*n grid"]
    """The mean radial velocity at each distance, in escape speeds."""
    log_mass: Float[Array, "*n grid"]


def _midpoints(mean: Array, sigma: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return a grid over the part of a normal distribution within limits, and the grid's step."""
    first = jnp.clip(mean - _GRID_SIGMAS * sigma, low, high)
    last = jnp.clip(mean + _GRID_SIGMAS * sigma, low, high)
    step = (last - first) / _GRID
    return first + step * (jnp.arange(_GRID) + 0.5), step


def _posterior_near(rung: Ranged, limits: Float[Array, "2"], pointing: Pointing) -> _Posterior:
    """Return the posterior between two logarithms of the distance, from one rung's linear fit."""
    # With d and v the changes in the last two coordinates, the chi-square is the sum of the
    # squares of (a·d + b·v + first), (c·v + second) and `rest`.
    a, b, first = rung.factor[4, 4:]
    c, second = rung.factor[5, 5:]
    rest = rung.factor[6, 6]

    # To place the distances, a radial velocity is taken to be within about one escape speed.
    radial_variance = 1 / (c**2 + 1)
    radial_change = -(c * second + rung.x[5]) * radial_variance
    mean = rung.x[4] - (b * radial_change + first) / a
    sigma = jnp.sqrt(1 + b**2 * radial_variance) / abs(a)
    log_distances, distance_step = _midpoints(mean, sigma, limits[0], limits[1])

    def over_radial_velocities(log_distance: Array) -> tuple[Array, Array]:
        across = state_at(jnp.asarray(rung.x).at[4].set(log_distance).at[5].set(0), pointing)
        escape = escape_speed(across)
        across_squared = jnp.sum(across[3:] ** 2)
        room = UNBOUND_FACTOR - across_squared / escape**2
        widest = jnp.where(room > 0, jnp.sqrt(abs(room)), FASTEST / escape)

        miss = a * (log_distance - rung.x[4]) + first
        information = b**2 + c**2
        likeliest = rung.x[5] - (b * miss + c * second) / information
        radial, radial_step = _midpoints(likeliest, information**-0.5, -widest, widest)
        change = radial - rung.x[5]
        chi_square = (miss + b * change) ** 2 + (second + c * change) ** 2 + rest**2
        prior = log_prior(jnp.exp(log_distance), across_squared + (radial * escape) ** 2, escape)
        log_density = prior - chi_square / 2

        peak = log_density.max()
        density = jnp.exp(log_density - peak)
        middle = jnp.sum(density * radial) / density.sum()
        return middle, peak + jnp.log(density.sum() * radial_step)

    radial, log_mass = jax.vmap(over_radial_velocities)(log_distances)
    log_volume = -jnp.sum(jnp.log(jnp.diag(rung.factor)[:ON_THE_SKY]))
    log_mass += log_volume + jnp.log(distance_step)
    return _Posterior(log_distances, radial, jnp.where(jnp.isnan(log_mass), -jnp.inf, log_mass))


_posteriors_near = stored(jax.vmap(_posterior_near), quick_compile=True, serial=True)


def _rungs(orbits: Estimates, pointing: Pointing) -> Float[np.ndarray, "n rungs 6"]:
    """Return states that move on the sky as the best orbit does, then it and its rivals."""
    relative = orbits.unknowns[:, :6] - pointing.observer
    distance = np.linalg.norm(relative[:, :3], axis=1)
    along = relative[:, :3] / distance[:, None]
    rate = np.linalg.norm(np.cross(along, relative[:, 3:]), axis=1) / distance
    farthest = np.clip((FASTEST + _EARTH_SPEED) / rate, 10 * NEAREST, FARTHEST)
    ladder = np.geomspace(NEAREST, farthest, _RUNGS, axis=1)
    states = (
        pointing.observer[:, None] + relative[:, None] * (ladder / distance[:, None])[..., None]
    )

    radial = np.vecdot(states[..., 3:], along[:, None])
    escape = np.sqrt(2 * GM_SUN / np.linalg.norm(states[..., :3], axis=-1))
    states[..., 3:] += (radial.clip(-escape, escape) - radial)[..., None] * along[:, None]
    return np.concatenate([states, orbits.unknowns[:, None, :6], orbits.rivals[..., :6]], 1)


def _fit_rungs(solver: Solver, orbits: Estimates, pointing: Pointing) -> Ranged:
    """Return the rungs of all arcs, fitted on the sky with two bodies. Unfitted ones have NaN."""
    states = _rungs(orbits, pointing)
    owner = np.arange(len(orbits)).repeat(states.shape[1])
    states = states.reshape(-1, 6)
    rungs = Estimates.start(
        orbits.arcs.select(orbits.used).take(owner), orbits.anchor[owner], states
    )
    Solver(wide=solver.wide).descend(
        rungs,
        np.isfinite(states).all(1),
        max_steps=_STEPS,
        tolerance=ROUGH_TOLERANCE,
        coordinates=ON_THE_SKY,
    )
    scale = np.where(rungs.converged, orbits.variance_scale[owner] ** -0.5, np.nan)
    return describe(rungs.unknowns, rungs.triangle * scale[:, None, None], take(pointing, owner))


def _nearest_limits(log_distances: Float[np.ndarray, "n rungs"]) -> Float[np.ndarray, "n rungs 2"]:
    """Return the span of distances that is nearest to each rung. NaN stands for no rung."""
    order = np.argsort(log_distances, axis=1)
    ascending = np.take_along_axis(log_distances, order, 1)
    below = np.diff(ascending, axis=1, prepend=np.nan)
    above = np.diff(ascending, axis=1, append=np.nan)
    # A rung's linear fit says nothing of distances that differ by more than a factor of e^½.
    limits = np.stack([ascending - np.fmin(below, 1) / 2, ascending + np.fmin(above, 1) / 2], -1)
    return np.take_along_axis(limits, np.argsort(order, axis=1)[..., None], 1)


def _medians(log_distance: np.ndarray, log_mass: np.ndarray) -> Int[np.ndarray, " n"]:
    """Return the column of each row that holds its weighted median distance."""
    order = np.argsort(log_distance, axis=1)
    mass = np.nan_to_num(np.exp(log_mass - log_mass.max(1, keepdims=True)))
    cumulative = np.cumsum(np.take_along_axis(mass, order, 1), axis=1)
    place = np.argmax(cumulative >= cumulative[:, -1:] / 2, axis=1)
    return order[np.arange(len(order)), place]


def _central_states(solver: Solver, orbits: Estimates) -> Float[np.ndarray, "n 6"]:
    """Return a state near the middle of each arc's posterior, or NaN if none was found."""
    count = len(orbits)
    observer = orbits.arcs.table.observer_states(orbits.anchor)
    pointing = Pointing(observer, orbits.unknowns[:, :3] - observer[:, :3])
    rungs = _fit_rungs(solver, orbits, pointing)
    each = len(rungs.x) // count

    fitted = np.isfinite(rungs.factor).all((1, 2))
    limits = _nearest_limits(np.where(fitted, rungs.x[:, 4], np.nan).reshape(count, each))
    rows = rungs, limits.reshape(-1, 2), take(pointing, np.arange(count).repeat(each))
    posterior = map_fixed(lambda part, _: _posteriors_near(*part), rows, _LANES)
    log_distance, radial, log_mass = (column.reshape(count, -1) for column in posterior)

    arcs = np.arange(count)
    median = _medians(log_distance, log_mass)
    x = rungs.x[arcs * each + median // _GRID]
    x[:, 4] = log_distance[arcs, median]
    x[:, 5] = radial[arcs, median]
    return np.where(np.isfinite(log_mass[arcs, median])[:, None], states_at(x, pointing), np.nan)


def centred(solver: Solver, orbits: Estimates, undetermined: Bool[np.ndarray, " b"]) -> Estimates:
    """Return the orbits, with each undetermined one replaced by a central member of its cloud.

    Radar measures the distance, and a parabola ties it to the speed, so those fits stay as they
    are.
    """
    optical = ~orbits.arcs.segments.any(~orbits.arcs.optical)
    which = np.flatnonzero(undetermined & optical & (not solver.parabolic))
    if not len(which):
        return orbits
    best = orbits.take(which)
    central = orbits.take(which)
    central.unknowns[:, :6] = _central_states(solver, best)
    central.loss[:] = np.inf

    # Least squares in four coordinates is all but linear, whichever optimiser the caller chose.
    damped = dataclasses.replace(solver, optimizer=None)
    damped.descend(central, np.isfinite(central.unknowns).all(1), coordinates=ON_THE_SKY)
    fits = central.found & (
        central.chi_square <= best.chi_square + _MOST_EXCESS * best.variance_scale
    )
    damped.assess(central, fits)

    reported = orbits.take(np.arange(len(orbits)))
    reported.put(which[fits], central.take(fits))
    return reported
