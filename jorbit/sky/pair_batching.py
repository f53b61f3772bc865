"""Any list of (orbit, time) pairs, run through the same few programs on every core."""

import threading
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jorbit.records.orbits import Orbits
from jorbit.runtime.batching import on_threads
from jorbit.runtime.programs import stored
from jorbit.sky.appearance import Columns, appearance, comet_magnitude
from jorbit.sky.arithmetic import Components
from jorbit.sky.observers import Observer

# Each pair is one lane of a call. A narrow call takes a millisecond or so. A wide one hides the cost of making it,
# and from `MANY` pairs up repays its compilation. Below that, only two-body motion is compiled at all.
_NARROW, _WIDE, MANY = 4096, 65_536, 200_000

Index = Int[np.ndarray, " lanes"]

_appearance = stored(appearance, serial=True)


def over_pairs(function: Callable[[Index], Columns], count: int, period: int = 1) -> Columns:
    """Return the columns that `function` gives for the numbers below `count`. It gets one of two lengths.

    Each run of numbers starts at a multiple of `period`, unless that would leave many lanes idle.
    """
    lanes, lock = _WIDE if count >= MANY else _NARROW, threading.Lock()
    stride = lanes - lanes % period if 8 * (lanes % period) <= lanes else lanes
    table: Columns = {}

    def run(start: int) -> None:
        for name, column in function(
            np.minimum(np.arange(start, start + lanes), count - 1)
        ).items():
            with lock:
                if name not in table:
                    table[name] = np.empty((count, *column.shape[1:]))
            table[name][start : start + stride] = np.asarray(column)[: min(count - start, stride)]

    on_threads(run, range(0, count, stride))
    return table


def viewpoints(observer: Observer, times: Index) -> Components:
    """Return the nine components of an observer's vectors at these of its times, for `look`."""
    components = [component[times] for vectors in observer[1:] for component in vectors.T]
    return jax.device_put(components) if len(times) == _WIDE else components


def look(
    orbits: Orbits, rows: Index, states: Float[np.ndarray | Array, "lanes 6"], seen_from: Components
) -> Columns:
    """Return how these rows of a table appear, in these states, from these `viewpoints`."""
    h, g = (
        np.full(len(rows), np.nan) if x is None else x.take(rows).astype(float, copy=False)
        for x in (orbits.absolute_magnitude, orbits.slope)
    )
    function, states = (
        (_appearance, states) if len(rows) == _WIDE else (appearance, np.asarray(states))
    )
    with np.errstate(all="ignore"):
        found = function(states, seen_from, h, g)  # type: ignore[arg-type]
    seen = {name: np.asarray(column) for name, column in found.items()}
    if orbits.comet_magnitude is not None:
        total = comet_magnitude(
            orbits.comet_magnitude[rows], seen["sun_distance"], seen["distance"]
        )
        seen["magnitude"] = np.fmin(seen["magnitude"], total)
    return seen
