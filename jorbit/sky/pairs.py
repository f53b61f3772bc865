"""Any list of (orbit, time) pairs, run through the same few programs on every core."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jorbit.records.orbits import Orbits
from jorbit.runtime.lanes import cores
from jorbit.runtime.programs import stored
from jorbit.sky.appearance import Columns, appearance, brightness
from jorbit.sky.observers import Observer

# Each pair is one row of a call of this length. That takes a millisecond or so, which hides the cost of making it,
# and its arrays stay in a core's cache.
LANES = 16_384

Index = Int[np.ndarray, " lanes"]

_appearance = stored(appearance)


def over_pairs(function: Callable[[Index], Columns], count: int) -> Columns:
    """Return the columns that `function` gives for the numbers below `count`. It always gets `LANES` of them."""

    def run(start: int) -> Columns:
        with jax.enable_x64(True):  # a thread does not inherit a setting that the caller made in a `with` block
            return function(np.minimum(np.arange(start, start + LANES), count - 1))

    def keep(start: int, part: Columns) -> None:
        for name, column in part.items():
            table[name][start : start + LANES] = np.asarray(column)[: count - start]

    first = run(0)
    table = {name: np.empty((count, *column.shape[1:])) for name, column in first.items()}
    keep(0, first)
    pool = ThreadPoolExecutor(cores())
    try:
        list(pool.map(lambda start: keep(start, run(start)), range(LANES, count, LANES)))
    finally:
        pool.shutdown(cancel_futures=True)
    return table


def look(
    orbits: Orbits, rows: Index, states: Float[np.ndarray | Array, "lanes 6"], observer: Observer, times: Index
) -> Columns:
    """Return how these rows of a table appear, in these states, to the observer at these of its times."""
    found = _appearance(states, Observer(*(np.take(column, times, axis=0) for column in observer)))
    seen = {name: np.asarray(column) for name, column in found.items()}
    return seen | {"magnitude": brightness(orbits, rows, seen)}
