"""A grid of orbits and times, cut into chunks that fit in memory."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import jax
import numpy as np
from jaxtyping import Float, Int

from jorbit.conics.propagation import propagate
from jorbit.dynamics.tables import planet_paths
from jorbit.errors import InputError
from jorbit.records.orbits import Orbits
from jorbit.runtime.devices import shard
from jorbit.status import Status

DEFAULT_MEMORY_MB = 400
# For each number of a chunk: its arrays and its text as CSV, while the next chunk is being computed.
_BYTES_PER_NUMBER = 72
# The planets take a thousand times longer for an orbit, so their chunks are cut for progress and resuming.
_PLANET_ROWS = 1024


@dataclasses.dataclass(frozen=True)
class Chunks:
    """Rectangles of `rows` orbits by `columns` times, in the order of the output: every time of one orbit first."""

    orbits: int
    times: int
    rows: int
    columns: int

    @classmethod
    def under(cls, memory_mb: float, orbits: int, times: int, *, numbers: int, planets: bool) -> Self:
        """Return the largest chunks that need no more memory than given, for so many `numbers` at each point."""
        if not 0 < memory_mb < np.inf:
            raise InputError(f"The memory cap must be a positive number of megabytes, not {memory_mb}.")
        states = max(int(memory_mb * 1e6) // (numbers * _BYTES_PER_NUMBER), 1)
        columns = min(times, states)
        return cls(orbits, times, max(min(states // columns, _PLANET_ROWS if planets else orbits, orbits), 1), columns)

    def __len__(self) -> int:
        return -(-self.orbits // self.rows) * -(-self.times // self.columns)

    def __getitem__(self, index: int) -> tuple[slice, slice]:
        if not 0 <= index < len(self):
            raise IndexError(index)
        row, column = divmod(index, -(-self.times // self.columns))
        return (
            slice(row * self.rows, min((row + 1) * self.rows, self.orbits)),
            slice(column * self.columns, min((column + 1) * self.columns, self.times)),
        )


@functools.cache
def _two_body() -> Callable:
    return shard(propagate) if jax.local_device_count() > 1 else propagate


def _padded(array: np.ndarray, *sizes: int) -> np.ndarray:
    sizes += array.shape[len(sizes) :]
    return np.pad(array, [(0, size - have) for size, have in zip(sizes, array.shape, strict=True)], mode="edge")


def states_at(
    orbits: Orbits, times: Float[np.ndarray, " m"], dynamics: str, chunks: Chunks
) -> tuple[Float[np.ndarray, "n m 6"], Int[np.ndarray, " n"]]:
    """Return one chunk's states, and a status for each orbit. Two-body motion uses every local device."""
    if dynamics == "planets":
        states, _, status = planet_paths(orbits, times)
        return states, status
    # Every chunk has one shape, and small runs share a few, since each shape is compiled anew.
    rows, columns = (size if size > 4096 else 1 << (size - 1).bit_length() for size in (chunks.rows, chunks.columns))
    if rows * columns > max(chunks.rows * chunks.columns, 65_536):
        rows, columns = chunks.rows, chunks.columns
    steps = _padded(times[None] - orbits.epoch[:, None], rows, columns)
    states = _two_body()(_padded(orbits.state, rows)[:, None], steps, _padded(orbits.mu, rows)[:, None])
    states = np.asarray(states)[: len(orbits), : len(times)]
    return states, np.where(np.isfinite(states[..., 0]).all(1), Status.CONVERGED, Status.INVALID_INPUT)
