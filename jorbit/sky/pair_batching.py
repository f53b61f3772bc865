"""Any list of (orbit, time) pairs, run through the same few programs on every core.

`runtime.batching.map_fixed` slices arrays that exist, and joins the results at the end. A grid of
pairs is too large for that: here each call gets only the pairs' numbers, and its thread writes
straight into the table.
"""

import threading
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jorbit.records.orbits import Orbits
from jorbit.runtime.batching import on_threads
from jorbit.runtime.programs import stored
from jorbit.sky.appearance import Columns, appearance, comet_magnitude
from jorbit.sky.arithmetic import Components, isolated, split
from jorbit.sky.observers import Observer

# The pairs in one call. A narrow call takes a millisecond or so. A wide one hides the cost of
# making it, and from `MANY` pairs up repays its compilation. Below that, only two-body motion is
# compiled.
_NARROW = 4096
_WIDE = 65_536
MANY = 200_000
_MOST_IDLE = 1 / 8  # the share of a call that may be wasted, so that all calls start alike

Index = Int[np.ndarray, " pairs"]


def _appearance(states: Array, seen_from: Components, h: Array, g: Array) -> dict[str, Array]:
    # Only loops that read each component from an array of its own are vectorised.
    return appearance(isolated(split, states), seen_from, h, g)


_compiled_appearance = stored(_appearance, serial=True)


def over_pairs(function: Callable[[Index], Columns], count: int, period: int = 1) -> Columns:
    """Return the columns that `function` gives for the numbers below `count`.

    It is called on runs of consecutive numbers, all of one length; the last number is repeated to
    fill the last run. Each run starts at a multiple of `period`, unless that would waste much.
    """
    size = _WIDE if count >= MANY else _NARROW
    idle = size % period
    stride = size - idle if idle <= _MOST_IDLE * size else size
    table: Columns = {}
    lock = threading.Lock()

    def run(start: int) -> None:
        pairs = np.minimum(np.arange(start, start + size), count - 1)
        kept = min(count - start, stride)
        for name, column in function(pairs).items():
            with lock:
                if name not in table:
                    table[name] = np.empty((count, *column.shape[1:]))
            table[name][start : start + kept] = np.asarray(column)[:kept]

    on_threads(run, range(0, count, stride))
    return table


def viewpoints(observer: Observer, times: Index) -> Components:
    """Return the nine components of an observer's vectors at these of its times, for `look`."""
    vectors = observer.position, observer.velocity, observer.sun_velocity
    components = [component[times] for vector in vectors for component in vector.T]
    return jax.device_put(components) if len(times) == _WIDE else components


def _take_or_nan(column: np.ndarray | None, rows: Index) -> np.ndarray:
    if column is None:
        return np.full(len(rows), np.nan)
    return column.take(rows).astype(float, copy=False)


def brighter_as_comet(seen: Columns, law: Float[np.ndarray, "pairs 2"]) -> np.ndarray:
    """Return the magnitude of the bare body, or a comet's total magnitude if that is brighter."""
    return np.fmin(seen["magnitude"], comet_magnitude(law, seen["sun_distance"], seen["distance"]))


def look(
    orbits: Orbits, rows: Index, states: Float[np.ndarray | Array, "pairs 6"], seen_from: Components
) -> Columns:
    """Return how these rows of a table appear, in these states, from these `viewpoints`."""
    h = _take_or_nan(orbits.absolute_magnitude, rows)
    g = _take_or_nan(orbits.slope, rows)
    with np.errstate(all="ignore"):
        if len(rows) == _WIDE:
            found = _compiled_appearance(states, seen_from, h, g)
        else:
            found = _appearance(np.asarray(states), seen_from, h, g)  # type: ignore[arg-type]
    seen = {name: np.asarray(column) for name, column in found.items()}
    if orbits.comet_magnitude is not None:
        seen["magnitude"] = brighter_as_comet(seen, orbits.comet_magnitude[rows])
    return seen
