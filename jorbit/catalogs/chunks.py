"""A grid of orbits and times, cut into chunks that fit in memory."""

import dataclasses
from typing import Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit.catalogs.jobs import require_memory
from jorbit.conics.propagation import propagate
from jorbit.constants import AU_PER, DAYS_PER
from jorbit.dynamics.heliocentric import planet_paths
from jorbit.dynamics.integrator.batch import default_block_size
from jorbit.dynamics.two_body import on_conics
from jorbit.records.orbits import Orbits
from jorbit.runtime.batching import cores, devices_in_use
from jorbit.runtime.sharding import shard
from jorbit.sky.pair_batching import MANY, Index, over_pairs
from jorbit.status import Status

DEFAULT_MEMORY_MB = 400
# For each number of a chunk: its arrays and its text as CSV, while the next chunk is being computed.
_BYTES_PER_NUMBER = 72
# The planets take a thousand times longer for an orbit, so their chunks are cut for progress and resuming. This many
# blocks for each core or device keep all of them busy until nearly the end of a chunk.
_BLOCKS_EACH = 256


def planet_rows() -> int:
    """Return how many orbits to carry through the planets at a time."""
    workers = max(jax.local_device_count(), cores() if jax.default_backend() == "cpu" else 1)
    return _BLOCKS_EACH * default_block_size() * workers


@dataclasses.dataclass(frozen=True)
class Chunks:
    """Rectangles of `rows` orbits by `columns` times, in the order of the output: every time of one orbit first."""

    orbits: int
    times: int
    rows: int
    columns: int

    @classmethod
    def under(
        cls, memory_mb: float, orbits: int, times: int, *, numbers: int, planets: bool
    ) -> Self:
        """Return the largest chunks that need no more memory than given, for so many `numbers` at each point."""
        require_memory(memory_mb)
        states = max(int(memory_mb * 1e6) // (numbers * _BYTES_PER_NUMBER), 1)
        columns = min(times, states)
        return cls(
            orbits,
            times,
            max(min(states // columns, planet_rows() if planets else orbits, orbits), 1),
            columns,
        )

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


_on_every_device = shard(propagate)


def _padded(array: np.ndarray, *sizes: int) -> np.ndarray:
    sizes += array.shape[len(sizes) :]
    return np.pad(
        array,
        [(0, size - have) for size, have in zip(sizes, array.shape, strict=True)],
        mode="edge",
    )


def _few_states(orbits: Orbits, steps: Float[np.ndarray, "n m"]) -> Float[np.ndarray, "n m 6"]:
    state, mu = np.asarray(orbits.state, float), np.asarray(orbits.mu, float)

    def move(pairs: Index) -> dict[str, np.ndarray]:
        rows = pairs // steps.shape[1]
        return {"states": on_conics(state[rows], steps.ravel()[pairs], mu[rows])}

    return over_pairs(move, steps.size)["states"].reshape(*steps.shape, 6)


def states_at(
    orbits: Orbits, times: Float[np.ndarray, " m"], dynamics: str, chunks: Chunks | None = None
) -> tuple[Float[np.ndarray, "n m 6"], Int[np.ndarray, " n"]]:
    """Return one chunk's states and a status for each orbit, from every local device.

    Two-body states are about the table's centre, in its units; the planets' are heliocentric, in au and days.
    """
    if dynamics == "planets":
        states, _, status = planet_paths(orbits, times)
        return states, status
    steps = times[None] - orbits.epoch[:, None]
    if orbits.dated and orbits.time_unit not in (None, "day"):
        steps /= DAYS_PER[str(orbits.time_unit)]
    # Each shape is compiled anew, so small runs share one program, and every chunk of a large run has one shape.
    rows, columns = steps.shape if chunks is None else (chunks.rows, chunks.columns)
    one_device = len(devices_in_use()) == 1
    if rows * columns < MANY and one_device:
        states = _few_states(orbits, steps)
    else:
        padded = (
            _padded(orbits.state, rows)[:, None],
            _padded(steps, rows, columns),
            _padded(orbits.mu, rows)[:, None],
        )
        move = propagate if one_device else _on_every_device
        states = np.asarray(move(*padded))[: len(orbits), : len(times)]
    return states, np.where(
        np.isfinite(states[..., 0]).all(1), Status.CONVERGED, Status.INVALID_INPUT
    )


def mixed_states_at(
    orbits: Orbits,
    times: Float[np.ndarray, " m"],
    dynamics: str,
    integrated: Bool[np.ndarray, " n"],
    chunks: Chunks | None = None,
) -> tuple[Float[np.ndarray, "n m 6"], Int[np.ndarray, " n"]]:
    """Return `states_at`, with the `integrated` rows of a heliocentric table moved among the planets, in its units."""
    states, status = states_at(orbits, times, dynamics, chunks)
    if integrated.any():
        states = states if states.flags.writeable else states.copy()
        moved, status[integrated] = states_at(orbits[integrated], times, "planets")
        per_day = np.repeat([1, DAYS_PER[str(orbits.time_unit)]], 3)
        states[integrated] = moved * per_day / AU_PER[str(orbits.length_unit)]
    return states, status
