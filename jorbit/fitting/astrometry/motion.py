"""The states of trial orbits and their Jacobians, under any dynamics, from few fixed programs."""

import functools
import itertools
import math
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jorbit.conics.propagation import propagate
from jorbit.constants import GM_SUN
from jorbit.dynamics.planets import Planets
from jorbit.dynamics.two_body import Dynamics, TwoBody
from jorbit.records.forces import PARAMETERS
from jorbit.runtime.batching import concatenate, map_fixed
from jorbit.runtime.programs import stored
from jorbit.runtime.segments import Segments
from jorbit.status import Status

# `Planets.paths` has one program for an orbit alone at up to this many times. A longer arc is
# followed in legs of that length.
_LEG = 512
# Orbits share their steps only if they have this few times. These are the two compiled lengths.
_SHARED_LENGTHS = 32, 128
_CONIC_STATES = 64  # in one call
_FEWEST_TRACED_TIMES = 32


class Motion(NamedTuple):
    """The paths of b orbits at m times. What is not reached is NaN."""

    states: Float[np.ndarray, "b m 6"]
    jacobian: Float[np.ndarray, "b m 6 p"]
    """In the unknowns: the first state, then the freed constants."""
    status: Int[np.ndarray, " b"]


def is_conic(dynamics: Dynamics) -> bool:
    """Return whether a dynamics is that of two bodies, one of them the Sun."""
    return isinstance(dynamics, TwoBody) and bool(dynamics.mu == GM_SUN)


def covariance_size(free: Collection[str]) -> int:
    """Return the size of the covariance that holds some constants: 6, 9 with A1 to A3, or 10."""
    if "DT" in free:
        return 10
    return 9 if free else 6


def places_in_covariance(free: Collection[str]) -> list[int]:
    """Return where the state and some constants lie in such a covariance."""
    return [*range(6), *(6 + PARAMETERS.index(name) for name in free)]


def _padded(times: Float[np.ndarray, "b m"], length: int) -> Float[np.ndarray, "b length"]:
    return np.pad(times, [(0, 0), (0, length - times.shape[1])], mode="edge")


def _with_status(states: np.ndarray, jacobian: np.ndarray) -> Motion:
    finite = np.isfinite(states).all((1, 2))
    return Motion(states, jacobian, np.where(finite, Status.CONVERGED, Status.INVALID_INPUT))


@functools.partial(stored, quick_compile=True)
def _conic_slopes(states: Array, dt: Array, directions: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda states: propagate(states, dt, GM_SUN), (states,), (directions,))


def _on_conics(states: Float[np.ndarray, "b 6"], dt: Float[np.ndarray, "b m"]) -> Motion:
    """Return two-body motion. Each column of each Jacobian is one row of a flat batch."""
    rows = (
        np.repeat(states, 6 * dt.shape[1], 0),
        np.repeat(dt, 6),
        np.tile(np.eye(6), (dt.size, 1)),
    )
    moved, slopes = map_fixed(lambda part, _: _conic_slopes(*part), rows, 6 * _CONIC_STATES)
    return _with_status(moved[::6].reshape(*dt.shape, 6), slopes.reshape(*dt.shape, 6, 6).mT)


@functools.partial(jax.jit, static_argnames="free")
def _jacobian_and_states(
    dynamics: Dynamics, unknowns: Array, epoch: Array, dt: Array, free: tuple[str, ...]
) -> tuple[Array, Array]:
    def path(unknowns: Array) -> tuple[Array, Array]:
        constants = dict(zip(free, jnp.unstack(unknowns[6:]), strict=True))
        changed = dynamics.replace(**constants) if free else dynamics
        states = changed(unknowns[:6], epoch, dt)
        return states, states

    return jax.jacfwd(path, has_aux=True)(unknowns)


def _under_any_dynamics(
    dynamics: Dynamics,
    free: tuple[str, ...],
    unknowns: Float[np.ndarray, "b p"],
    epochs: Float[np.ndarray, " b"],
    dt: Float[np.ndarray, "b m"],
) -> Motion:
    """Return the motion under a caller's own dynamics, with JAX's derivatives."""
    count = dt.shape[1]
    padded = _padded(dt, max(1 << (count - 1).bit_length(), _FEWEST_TRACED_TIMES))
    orbits = zip(unknowns, epochs, padded, strict=True)
    found = [_jacobian_and_states(dynamics, *orbit, free) for orbit in orbits]
    jacobian, states = (np.array(part)[:, :count] for part in zip(*found, strict=True))
    return _with_status(states, jacobian)


def _one_leg(
    planets: Planets,
    free: tuple[str, ...],
    unknowns: Float[np.ndarray, "b p"],
    epochs: Float[np.ndarray, " b"],
    times: Float[np.ndarray, "b m"],
    shared: bool,
) -> Motion:
    count = times.shape[1]
    shared = shared and count <= _SHARED_LENGTHS[-1]
    if shared:
        times = _padded(times, min(length for length in _SHARED_LENGTHS if length >= count))
    paths = planets.replace(**dict(zip(free, unknowns[:, 6:].T, strict=True))).paths(
        unknowns[:, :6],
        epochs,
        times,
        derivatives=covariance_size(free),
        block_size=None if shared else 1,
    )
    jacobian = np.asarray(paths.jacobian)[:, :count]
    if free:
        jacobian = jacobian[..., places_in_covariance(free)]
    return Motion(np.asarray(paths.states)[:, :count], jacobian, np.asarray(paths.status))


def _in_legs(
    planets: Planets,
    free: tuple[str, ...],
    unknowns: Float[np.ndarray, " p"],
    epoch: float,
    times: Float[np.ndarray, " m"],
) -> Motion:
    """Follow one orbit outward from its epoch, starting each leg where the last one ended."""
    states = np.full((len(times), 6), np.nan)
    jacobian = np.full((len(times), 6, len(unknowns)), np.nan)
    status = np.array([Status.CONVERGED])
    outward = np.argsort(abs(times - epoch), kind="stable")
    later = times[outward] >= epoch
    for side in outward[later], outward[~later & np.isfinite(times[outward])]:
        start = unknowns.copy()
        start_date = epoch
        start_slopes = np.eye(len(unknowns))
        for first in range(0, len(side), _LEG):
            rows = side[first : first + _LEG]
            dates = times[None, rows]
            leg = _one_leg(planets, free, start[None], np.array([start_date]), dates, shared=False)
            states[rows] = leg.states[0]
            jacobian[rows] = leg.jacobian[0] @ start_slopes
            if leg.status[0] != Status.CONVERGED:
                status = leg.status
                break
            start[:6] = states[rows[-1]]
            start_date = times[rows[-1]]
            start_slopes[:6] = jacobian[rows[-1]]
    return Motion(states[None], jacobian[None], status)


def move(
    dynamics: Dynamics,
    free: tuple[str, ...],
    unknowns: Float[np.ndarray, "b p"],
    epochs: Float[np.ndarray, " b"],
    times: Float[np.ndarray, "b m"],
    *,
    shared: bool = False,
) -> Motion:
    """Return where each orbit is at its own Julian dates.

    Args:
        free: the names of the constants that follow the state among the unknowns.
        shared: whether orbits share their steps. That needs a larger program, which many repay.
    """
    if is_conic(dynamics):
        return _on_conics(unknowns, times - epochs[:, None])
    if not isinstance(dynamics, Planets):
        return _under_any_dynamics(dynamics, free, unknowns, epochs, times - epochs[:, None])
    if times.shape[1] <= _LEG:
        return _one_leg(dynamics, free, unknowns, epochs, times, shared)
    orbits = zip(unknowns, epochs, times, strict=True)
    return concatenate([_in_legs(dynamics, free, *orbit) for orbit in orbits])


def move_along(
    dynamics: Dynamics,
    free: tuple[str, ...],
    unknowns: Float[np.ndarray, "b p"],
    epochs: Float[np.ndarray, " b"],
    times: Float[np.ndarray, " m"],
    segments: Segments,
    *,
    shared: bool = False,
) -> tuple[Float[np.ndarray, "m 6"], Float[np.ndarray, "m 6 p"]]:
    """Return the states and Jacobians of `move`, where each orbit has its own number of times."""
    states = np.empty((len(times), 6))
    jacobian = np.empty((len(times), 6, unknowns.shape[1]))
    for fewer, most in itertools.pairwise([0, *_SHARED_LENGTHS, _LEG, math.inf]):
        which = (segments.lengths > fewer) & (segments.lengths <= most)
        if which.any():
            alike, rows = segments.take(which)
            dates = alike.padded(times[rows], np.nan, alike.lengths.max())
            path = move(dynamics, free, unknowns[which], epochs[which], dates, shared=shared)
            states[rows] = path.states[alike.owner, alike.position]
            jacobian[rows] = path.jacobian[alike.owner, alike.position]
    return states, jacobian
