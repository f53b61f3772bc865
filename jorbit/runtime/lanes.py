"""Feeding any number of rows, from the host, to programs that were compiled for a fixed number."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import tree


def cores() -> int:
    """Return how many threads can run such programs at once."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def concatenate(parts: list[Any]) -> Any:
    """Join pytrees of arrays along their first axis."""
    return tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def in_lanes(function: Callable[[Any, np.ndarray], Any], rows: Any, lanes: int) -> Any:
    """Call `function(rows, wanted)` on exactly `lanes` rows at a time, so that it compiles only once."""
    size, parts = len(tree.leaves(rows)[0]), []
    for start in range(0, size, lanes):
        index = np.arange(start, start + lanes)
        parts.append(function(tree.map(lambda x, i=index: x[np.minimum(i, size - 1)], rows), index < size))
    return tree.map(lambda x: x[:size], concatenate(parts))
