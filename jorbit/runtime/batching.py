"""Feeding any number of rows from the host to programs compiled for a fixed number."""

import operator
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax import tree

Result = TypeVar("Result")
Rows = TypeVar("Rows")
"""A pytree of arrays that share their first axis."""


def cores() -> int:
    """Return how many processor cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def devices_in_use() -> list[jax.Device]:
    """Return the device chosen with `jax.default_device`, or else all of this process's."""
    chosen = jax.config.jax_default_device
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[:1]
    return jax.local_devices() if chosen is None else [chosen]


def is_on_cpu() -> bool:
    """Return whether new work goes to a CPU. Unlike `jax.default_backend`, this heeds a choice."""
    return devices_in_use()[0].platform == "cpu"


def on_threads(
    function: Callable[[int], Result], pieces: Sequence[int], workers: int | None = None
) -> list[Result]:
    """Return `function(piece)` for each piece, computed on threads: by default one for each core.

    The function must wait for its result, or the work would leave its thread.
    """
    device = jax.config.jax_default_device

    def run(piece: int) -> Result:
        # A thread does not inherit the settings that the caller made in a `with` block.
        with jax.enable_x64(True), jax.default_device(device):
            return function(piece)

    if len(pieces) == 1:
        return list(map(run, pieces))
    pool = ThreadPoolExecutor(workers or cores())
    try:
        return list(pool.map(run, pieces))
    finally:
        pool.shutdown(cancel_futures=True)


def concatenate(parts: list[Rows]) -> Rows:
    """Join pytrees of arrays along their first axis."""
    return tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def take(rows: Rows, indices: np.ndarray) -> Rows:
    """Return the rows at some indices."""
    return tree.map(lambda column: np.asarray(column).take(indices, axis=0), rows)


def on_device(arrays: Rows) -> Rows:
    """Copy arrays to the accelerator, for repeated use. A CPU reads the host's own more cheaply."""
    return arrays if is_on_cpu() else jax.device_put(arrays)


def filled(indices: np.ndarray, size: int) -> np.ndarray:
    """Return the indices, with the last repeated until there are `size`."""
    return indices.take(np.arange(size), mode="clip")


def map_fixed(function: Callable[[Any, np.ndarray], Any], rows: Any, lanes: int) -> Any:
    """Call `function(rows, wanted)` on exactly `lanes` rows at a time, and join the results.

    The function then compiles only once. The last call is padded with copies of the last row, and
    `wanted` is false for those.
    """
    size = len(tree.leaves(rows)[0])
    parts = []
    for start in range(0, size, lanes):
        index = np.arange(start, start + lanes)
        if start + lanes <= size:
            part = tree.map(operator.itemgetter(slice(start, start + lanes)), rows)
        else:
            part = take(rows, np.minimum(index, size - 1))
        parts.append(function(part, index < size))
    return tree.map(lambda x: x[:size], concatenate(parts))
