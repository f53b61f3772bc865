"""The few fixed shapes in which problems of any length reach the compiled programs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jorbit.runtime.batching import is_on_cpu


class TileShape(NamedTuple):
    """How many problems one call takes, and how many observations in all."""

    lanes: int
    rows: int


# A call on the small tile costs little more than its dispatch. The large one hides that cost, and
# its arrays still fit in a processor's cache.
SMALL = TileShape(lanes=32, rows=1024)
LARGE = TileShape(lanes=256, rows=4096)
# On a GPU a step launches the same kernels, and waits once for the host, whatever the tile's size.
# This one takes a small part of any device's budget of memory (docs/gpu.md). It was not timed.
ACCELERATOR = TileShape(lanes=4096, rows=65_536)
# An arc that fills no tile gets a longer one, which is compiled anew. Up to this many rows the
# lengths grow fourfold, and then twofold, as the padding comes to cost more than the compiler.
_FOURFOLD_ROWS = 16_384
# Work that fills no more than this many tiles is not worth one of the next size.
_MOST_TILES = 2


def _outgrows(shape: TileShape, lanes: int, rows: int) -> bool:
    return max(lanes / shape.lanes, rows / shape.rows) > _MOST_TILES


def shape_for(lanes: int, rows: int, *, wide: bool) -> TileShape:
    """Return the tile for so many problems and observations. Only a `wide` fit uses large ones."""
    if not wide or not _outgrows(SMALL, lanes, rows):
        return SMALL
    if _outgrows(LARGE, lanes, rows) and not is_on_cpu():
        return ACCELERATOR
    return LARGE


def pack(lengths: Int[np.ndarray, " n"], shape: TileShape) -> Iterator[tuple[slice, int]]:
    """Yield runs of problems that each fill a tile, and that tile's number of rows."""
    ends = np.cumsum(lengths)
    first = 0
    while first < len(lengths):
        rows = shape.rows
        while rows < lengths[first]:
            rows *= 4 if rows < _FOURFOLD_ROWS else 2
        fitting = np.searchsorted(ends, ends[first] - lengths[first] + rows, side="right")
        stop = min(int(fitting), first + shape.lanes)
        yield slice(first, stop), rows
        first = stop
