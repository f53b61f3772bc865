"""A grid of orbits and times, cut into chunks that fit in memory, and each chunk's states."""

import dataclasses
import math
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit.catalogs.jobs import require_memory
from jorbit.conics.propagation import propagate
from jorbit.constants import AU_PER, DAYS_PER
from jorbit.dynamics.heliocentric import planet_paths
from jorbit.dynamics.integrator.batch import default_block_size
from jorbit.dynamics.two_body import on_conics
from jorbit.records.orbits import Orbits
from jorbit.runtime.batching import cores, devices_in_use, filled, is_on_cpu, map_fixed, take
from jorbit.runtime.budget import most_at_once
from jorbit.runtime.sharding import shard
from jorbit.sky.pair_batching import MANY, Index, over_pairs
from jorbit.status import Status

DEFAULT_MEMORY_MB = 400
# For each number of a chunk: its arrays and its CSV text, while the next chunk is being computed.
_BYTES_PER_NUMBER = 72
# The planets take a thousand times longer for an orbit, so their chunks are cut for progress and
# resuming. This many blocks for each core or device keep all busy until nearly the end of a chunk.
_BLOCKS_EACH = 256
# On the device, for one two-body state: its arguments, scratch and result (docs/gpu.md).
_DEVICE_BYTES_PER_STATE = 512


def planet_rows() -> int:
    """Return how many orbits to carry through the planets at a time."""
    workers = max(len(devices_in_use()), cores() if is_on_cpu() else 1)
    return _BLOCKS_EACH * default_block_size() * workers


@dataclasses.dataclass(frozen=True)
class Chunks:
    """A grid of `orbits` by `times`, cut into rectangles of `rows` by `columns`.

    A rectangle holds up to `rows` orbits at up to `columns` times; these are not the rows and
    columns of the table that is written. `Chunks` is a sequence of the rectangles in the order of
    the output: every time of one orbit first.
    """

    orbits: int
    times: int
    rows: int
    columns: int

    @classmethod
    def under(
        cls, memory_mb: float, orbits: int, times: int, *, numbers: int, planets: bool
    ) -> Self:
        """Return the largest chunks that fit in `memory_mb`, for so many `numbers` at a point."""
        require_memory(memory_mb)
        points = max(int(memory_mb * 1e6) // (numbers * _BYTES_PER_NUMBER), 1)
        points = min(points, most_at_once(_DEVICE_BYTES_PER_STATE))
        columns = min(times, points)
        rows = min(points // columns, orbits)
        if planets:
            rows = min(rows, planet_rows())
        return cls(orbits, times, max(rows, 1), columns)

    @property
    def _across(self) -> int:
        """How many chunks the times of one orbit take."""
        return math.ceil(self.times / self.columns)

    def __len__(self) -> int:
        return math.ceil(self.orbits / self.rows) * self._across

    def __getitem__(self, index: int) -> tuple[slice, slice]:
        """Return the orbits and the times of one chunk."""
        if not 0 <= index < len(self):
            raise IndexError(index)
        row, column = divmod(index, self._across)
        return (
            slice(row * self.rows, min((row + 1) * self.rows, self.orbits)),
            slice(column * self.columns, min((column + 1) * self.columns, self.times)),
        )


_on_every_device = shard(propagate)


def _elapsed(
    orbits: Orbits, epoch: Float[np.ndarray, " n"], times: Float[np.ndarray, " m"]
) -> Float[np.ndarray, "n m"]:
    """Return the time from each epoch to each of the times, in the orbits' unit of time."""
    elapsed = times[None] - epoch[:, None]
    if orbits.dated and orbits.time_unit not in (None, "day"):
        elapsed /= DAYS_PER[str(orbits.time_unit)]
    return elapsed


def _few_states(orbits: Orbits, times: Float[np.ndarray, " m"]) -> Float[np.ndarray, "n m 6"]:
    """Return two-body states from the one program that all small grids share."""
    state = np.asarray(orbits.state, float)
    mu = np.asarray(orbits.mu, float)
    elapsed = _elapsed(orbits, orbits.epoch, times)

    def move(pairs: Index) -> dict[str, np.ndarray]:
        rows = pairs // len(times)
        return {"states": on_conics(state[rows], elapsed.ravel()[pairs], mu[rows])}

    return over_pairs(move, elapsed.size)["states"].reshape(*elapsed.shape, 6)


def _two_body_states(
    orbits: Orbits, times: Float[np.ndarray, " m"], chunks: Chunks | None
) -> Float[np.ndarray, "n m 6"]:
    """Return two-body states. Each shape is compiled anew, so a short chunk is padded to full."""
    rows = len(orbits) if chunks is None else chunks.rows
    columns = len(times) if chunks is None else chunks.columns
    one_device = len(devices_in_use()) == 1
    if rows * columns < MANY and one_device:
        return _few_states(orbits, times)
    padded_rows = filled(np.arange(len(orbits)), rows)
    state, epoch, mu = take((orbits.state, orbits.epoch, orbits.mu), padded_rows)
    elapsed = _elapsed(orbits, epoch, filled(times, columns))
    move = propagate if one_device else _on_every_device
    arguments = state[:, None], elapsed, mu[:, None]
    most_rows = most_at_once(columns * _DEVICE_BYTES_PER_STATE)
    if rows <= most_rows:
        states = move(*arguments)
    else:
        states = map_fixed(lambda part, _: np.asarray(move(*part)), arguments, most_rows)
    return np.asarray(states)[: len(orbits), : len(times)]


def states_at(
    orbits: Orbits, times: Float[np.ndarray, " m"], dynamics: str, chunks: Chunks | None = None
) -> tuple[Float[np.ndarray, "n m 6"], Int[np.ndarray, " n"]]:
    """Return one chunk's states and a status for each orbit, from every local device.

    Two-body states are about the table's centre, in its units. Among the planets they are
    heliocentric, in au and days.
    """
    if dynamics == "planets":
        states, _, status = planet_paths(orbits, times)
        return states, status
    states = _two_body_states(orbits, times, chunks)
    finite = np.isfinite(states[..., 0]).all(axis=1)
    return states, np.where(finite, Status.CONVERGED, Status.INVALID_INPUT)


def mixed_states_at(
    orbits: Orbits,
    times: Float[np.ndarray, " m"],
    dynamics: str,
    integrated: Bool[np.ndarray, " n"],
    chunks: Chunks | None = None,
) -> tuple[Float[np.ndarray, "n m 6"], Int[np.ndarray, " n"]]:
    """Return one chunk's states and statuses, with the `integrated` rows among the planets.

    The other rows follow `dynamics`. If any row is integrated the table must be heliocentric, and
    the states keep its units.
    """
    states, status = states_at(orbits, times, dynamics, chunks)
    if integrated.any():
        states = states if states.flags.writeable else states.copy()
        moved, status[integrated] = states_at(orbits[integrated], times, "planets")
        per_day = np.repeat([1, DAYS_PER[str(orbits.time_unit)]], 3)
        states[integrated] = moved * per_day / AU_PER[str(orbits.length_unit)]
    return states, status
