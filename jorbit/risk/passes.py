"""The search of paths for their passes of the Earth, on the device that integrated them.

A path has hundreds of numbers and seldom more than one pass, so only the passes go to the host.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jorbit.runtime.batching import concatenate
from jorbit.runtime.components import dot
from jorbit.runtime.programs import stored

# A pass within this many au of the Earth is noted. That is as far out as a miss is still nearly
# linear in the orbit.
WINDOW = 0.2
# One scan finds this many passes of each path. A companion of the Earth takes further scans.
_SLOTS = 3
_NONE = -1


class Scan(NamedTuple):
    """What one scan finds on each of n paths. Dates are given by their indices."""

    before: Int[Array, "n slots"]
    """The date before each pass, or -1 in a slot that has none."""
    nearer: Int[Array, "n slots"]
    """That date or the next, whichever is nearer the Earth."""
    nearer_state: Float[Array, "n slots 6"]
    latest: Int[Array, " n"]
    """The last date that counts and was reached, or -1."""
    latest_state: Float[Array, "n 6"]
    """The state then, or else at the first date."""
    final_state: Float[Array, "n 6"]
    """The state at the last date of all; NaN if it was not reached."""


class Minima(NamedTuple):
    """Minima of the distance from the Earth, one row each. A path's are in the order of time."""

    path: Int[np.ndarray, " p"]
    nearer: Int[np.ndarray, " p"]
    """The index of the date that is nearest the Earth."""
    state: Float[np.ndarray, "p 6"]


class PathEnds(NamedTuple):
    """The fields of a `Scan` that say where each path ends."""

    latest: Int[np.ndarray, " n"]
    latest_state: Float[np.ndarray, "n 6"]
    final_state: Float[np.ndarray, "n 6"]


def scan_paths(
    states: Float[Array, "n padded 6"],
    earth: Float[Array, "m 6"],
    is_last: Bool[Array, ""],
    after: Int[Array, " n"],
    dates_that_count: Int[Array, " n"],
) -> Scan:
    """Return each path's first few passes that start later than the date `after`, and its end."""
    states = states[:, : len(earth)]
    relative = jnp.unstack(states - earth[None], axis=-1)
    squares = dot(relative[:3], relative[:3])
    r_dot_v = dot(relative[:3], relative[3:])
    date = np.arange(len(earth), dtype=np.int32)[None]
    intervals = len(earth) - 1
    cut_short = is_last & (date[:, 1:] == intervals)
    turns = (r_dot_v[:, :-1] < 0) & (r_dot_v[:, 1:] >= 0)
    turns |= cut_short & (r_dot_v[:, 1:] < 0)
    is_pass = turns & (jnp.minimum(squares[:, :-1], squares[:, 1:]) < WINDOW**2)

    slots = []
    for _ in range(_SLOTS):
        later = is_pass & (date[:, :-1] > after[:, None])
        after = jnp.where(later, date[:, :-1], intervals).min(1)
        slots.append(after)
    before = jnp.stack(slots, 1)
    path = np.arange(len(states))[:, None]
    following = jnp.minimum(before + 1, intervals)
    nearer = jnp.where(squares[path, following] < squares[path, before], following, before)

    reached = jnp.isfinite(states[..., 0]) & (date < dates_that_count[:, None])
    latest = reached.sum(1) - 1
    return Scan(
        before=jnp.where(before < intervals, before, _NONE),
        nearer=nearer,
        nearer_state=states[path, nearer],
        latest=latest,
        latest_state=states[path[:, 0], jnp.maximum(latest, 0)],
        final_state=states[:, -1],
    )


_scan_paths = stored(scan_paths, serial=True)


def search_paths(
    states: Float[Array, "n padded 6"],
    earth: Float[np.ndarray, "m 6"],
    dates_that_count: Int[np.ndarray, " n"],
    *,
    is_last: bool,
) -> tuple[Minima, PathEnds]:
    """Return the minima of the distance from the Earth within `WINDOW`, and where the paths end.

    Args:
        states: on their device. Any dates beyond those of `earth` are ignored.
        dates_that_count: how many of the first dates may be taken as each path's latest.
        is_last: whether an approach that is still under way at the end counts too.
    """
    after = np.full(len(states), _NONE, np.int32)
    counts = dates_that_count.astype(np.int32)
    found = []
    while True:
        scan = jax.device_get(_scan_paths(states, earth, np.bool_(is_last), after, counts))
        path, slot = np.nonzero(scan.before != _NONE)
        found.append(Minima(path, scan.nearer[path, slot], scan.nearer_state[path, slot]))
        full = scan.before[:, -1] != _NONE
        if not full.any():
            return concatenate(found), PathEnds(scan.latest, scan.latest_state, scan.final_state)
        after = np.where(full, scan.before[:, -1], len(earth)).astype(np.int32)
