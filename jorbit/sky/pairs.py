"""Any list of (orbit, time) pairs, run through the same few programs on every core."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jorbit.conics.propagation import propagate
from jorbit.records.orbits import Orbits
from jorbit.runtime.lanes import cores
from jorbit.runtime.programs import stored
from jorbit.sky.appearance import Columns, appearance, brightness
from jorbit.sky.observers import Observer

# Each pair is one lane of a call. A narrow call takes a millisecond or so. A wide one hides the cost of making it,
# and from `MANY` pairs up repays its compilation.
_NARROW, _WIDE, MANY = 4096, 65_536, 200_000

Index = Int[np.ndarray, " lanes"]

_appearance = stored(appearance, serial=True)


@functools.partial(stored, serial=True)
def on_conics(
    state: Float[Array, "k 6"], dt: Float[Array, " lanes"], mu: Float[Array, " k"]
) -> Float[Array, "lanes 6"]:
    """Return the states after two-body motion. Each orbit takes an equal strip of `dt`."""
    return propagate(state[:, None], dt.reshape(len(state), -1), mu[:, None]).reshape(-1, 6)


def over_pairs(function: Callable[[Index], Columns], count: int) -> Columns:
    """Return the columns that `function` gives for the numbers below `count`. It gets one of two lengths."""
    lanes = _WIDE if count >= MANY else _NARROW

    def run(start: int) -> Columns:
        with jax.enable_x64(True):  # a thread does not inherit a setting that the caller made in a `with` block
            return function(np.minimum(np.arange(start, start + lanes), count - 1))

    def keep(start: int, part: Columns) -> None:
        for name, column in part.items():
            table[name][start : start + lanes] = np.asarray(column)[: count - start]

    first = run(0)
    table = {name: np.empty((count, *column.shape[1:])) for name, column in first.items()}
    keep(0, first)
    pool = ThreadPoolExecutor(cores())
    try:
        list(pool.map(lambda start: keep(start, run(start)), range(lanes, count, lanes)))
    finally:
        pool.shutdown(cancel_futures=True)
    return table


def look(
    orbits: Orbits, rows: Index, states: Float[np.ndarray | Array, "lanes 6"], observer: Observer, times: Index
) -> Columns:
    """Return how these rows of a table appear, in these states, to the observer at these of its times."""
    found = _appearance(states, np.hstack(observer[1:]).T.take(times, axis=1))
    seen = {name: np.asarray(column) for name, column in found.items()}
    return seen | {"magnitude": brightness(orbits, rows, seen)}
