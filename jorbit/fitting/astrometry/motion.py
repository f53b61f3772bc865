"""Any dynamics as a fit on the host needs it: states and their Jacobians, from few programs of fixed shapes."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jorbit.conics.propagation import propagate
from jorbit.constants import GM_SUN
from jorbit.dynamics.two_body import Dynamics, TwoBody
from jorbit.records.forces import PARAMETERS
from jorbit.runtime.batching import map_fixed
from jorbit.runtime.programs import stored
from jorbit.runtime.segments import Segments
from jorbit.status import Status

# `Planets.paths` has one program for an orbit alone at up to this many times. A longer arc goes in
# legs.
_LEG = 512
# Orbits share their steps only if they have this few times, of which there are two compiled
# lengths.
_SHARED_LENGTHS = 32, 128
_LANES = 64


class Motion(NamedTuple):
    """The paths of b orbits at m times. What is not reached is NaN."""

    states: Float[np.ndarray, "b m 6"]
    jacobian: Float[np.ndarray, "b m 6 p"]
    """In the unknowns: the first state, then the freed constants."""
    status: Int[np.ndarray, " b"]


def is_conic(dynamics: Dynamics) -> bool:
    """Return whether a dynamics is that of two bodies, one of them the Sun."""
    return isinstance(dynamics, TwoBody) and bool(dynamics.mu == GM_SUN)


@functools.partial(stored, quick_compile=True)
def _conics(states: Array, dt: Array, directions: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda states: propagate(states, dt, GM_SUN), (states,), (directions,))


@functools.partial(jax.jit, static_argnames="free")
def _traced(
    dynamics: Dynamics, unknowns: Array, epoch: Array, dt: Array, free: tuple[str, ...]
) -> tuple[Array, Array]:
    def path(unknowns: Array) -> tuple[Array, Array]:
        moved = (
            dynamics.replace(**dict(zip(free, jnp.unstack(unknowns[6:]), strict=True)))
            if free
            else dynamics
        )
        return (moved(unknowns[:6], epoch, dt),) * 2

    return jax.jacfwd(path, has_aux=True)(unknowns)[::-1]


def _leg(
    planets: Any,
    free: tuple[str, ...],
    unknowns: np.ndarray,
    epochs: np.ndarray,
    times: np.ndarray,
    shared: bool,
) -> Motion:
    places, count = [*range(6), *(6 + PARAMETERS.index(name) for name in free)], times.shape[1]
    if shared := shared and count <= _SHARED_LENGTHS[-1]:
        times = np.pad(
            times, [(0, 0), (0, min(n for n in _SHARED_LENGTHS if n >= count) - count)], mode="edge"
        )
    paths = planets.replace(**dict(zip(free, unknowns[:, 6:].T, strict=True))).paths(
        unknowns[:, :6],
        epochs,
        times,
        derivatives=10 if "DT" in free else 9 if free else 6,
        block_size=None if shared else 1,
    )
    jacobian = paths.jacobian[:, :count]
    return Motion(
        paths.states[:, :count], jacobian[..., places] if free else jacobian, paths.status
    )


def _in_legs(
    planets: Any, free: tuple[str, ...], unknowns: np.ndarray, epoch: float, times: np.ndarray
) -> Motion:
    """Follow one orbit outward from its epoch, starting each leg where the last one ended."""
    size, status = len(unknowns), np.array([Status.CONVERGED])
    states, jacobian = np.full((len(times), 6), np.nan), np.full((len(times), 6, size), np.nan)
    order = np.argsort(abs(times - epoch), kind="stable")
    for side in order[times[order] >= epoch], order[times[order] < epoch]:
        here, date, slope = unknowns.copy(), epoch, np.eye(size)
        for rows in (side[start : start + _LEG] for start in range(0, len(side), _LEG)):
            leg = _leg(planets, free, here[None], np.array([date]), times[None, rows], False)
            states[rows], jacobian[rows] = leg.states[0], leg.jacobian[0] @ slope
            if leg.status[0] != Status.CONVERGED:
                status = leg.status
                break
            here[:6], date, slope[:6] = states[rows[-1]], times[rows[-1]], jacobian[rows[-1]]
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
    """Return where each orbit is at its own Julian dates. Orbits with `shared` steps repay a program if many."""
    if hasattr(dynamics, "paths"):
        if times.shape[1] <= _LEG:
            return _leg(dynamics, free, unknowns, epochs, times, shared)
        paths = [
            _in_legs(dynamics, free, *one) for one in zip(unknowns, epochs, times, strict=True)
        ]
        return Motion(*map(np.concatenate, zip(*paths, strict=True)))
    (count, length), dt = times.shape, times - epochs[:, None]
    if is_conic(dynamics):
        rows = (
            np.repeat(unknowns, 6 * length, 0),
            np.repeat(dt, 6),
            np.tile(np.eye(6), (dt.size, 1)),
        )
        both = np.reshape(
            map_fixed(lambda part, _: _conics(*part), rows, 6 * _LANES), (2, count, length, 6, 6)
        )
        states, jacobian = both[0, :, :, 0], both[1].mT
    else:
        dt = np.pad(
            dt, [(0, 0), (0, (1 << max(length - 1, 31).bit_length()) - length)], mode="edge"
        )
        found = [_traced(dynamics, *one, free) for one in zip(unknowns, epochs, dt, strict=True)]
        states, jacobian = (np.array(part)[:, :length] for part in zip(*found, strict=True))
    return Motion(
        states,
        jacobian,
        np.where(np.isfinite(states).all((1, 2)), Status.CONVERGED, Status.INVALID_INPUT),
    )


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
