"""A batch on the host, dealt out to every core or device in pieces of a few fixed shapes."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jorbit.dynamics.integrator.batch import CPU_BLOCK, Batch, integrate, order_for_blocks
from jorbit.dynamics.integrator.block import Paths
from jorbit.dynamics.integrator.footprint import most_orbits, orbit_bytes
from jorbit.dynamics.integrator.system import Setting
from jorbit.dynamics.integrator.variations import Columns
from jorbit.runtime.batching import cores, devices_in_use, on_threads
from jorbit.runtime.budget import piece_budget
from jorbit.runtime.programs import stored

# A full block costs about as much as this many orbits alone, so fewer are not worth one.
_SMALLEST_BLOCK = 8
# A large catalogue at a few times goes in pieces of many blocks, which hides the cost of a call.
_BLOCKS_AT_ONCE = 16
_FEW_TIMES = 32
_PIECES_FOR_A_WORKER = 4  # at least, or the workers would finish far apart
# Each number of times is compiled anew, so they are padded: fourfold up to the first number here,
# and then twofold. For an orbit alone spare times cost little, and it has at least the second.
_FOURFOLD_TIMES = 8192
_TIMES_OF_ONE_ORBIT = 512
# Where memory is short, sizes keep this many leading bits, so that padding adds under a quarter.
_TIGHT_BITS = 3

Result = TypeVar("Result")
PieceReader = Callable[[Int[np.ndarray, " k"], Paths], Result]
"""Takes the indices of a piece's orbits, and its paths, which are padded and on their device."""


class PieceShape(NamedTuple):
    """What one call of the compiled integrator takes, padding included."""

    orbits: int
    width: int
    """The orbits in each block."""
    times: int


@functools.partial(jax.jit, static_argnames=("columns", "width"))
def integrate_piece(
    setting: Setting, batch: Batch, *, columns: Columns | None, width: int
) -> Paths:
    """Return `integrate`, with NaN in the Jacobian too wherever a time is not reached."""
    paths = integrate(setting, batch, columns=columns, width=width)
    unreached = jnp.isnan(paths.states[..., None])
    return paths._replace(jacobian=jnp.where(unreached, jnp.nan, paths.jacobian))


_STATIC = ("columns", "width")
_integrate_block = stored(integrate_piece, static=_STATIC, serial=True)
_integrate_alone = stored(integrate_piece, static=_STATIC, serial=True, narrow=True)


def _padded_times(count: int, width: int) -> int:
    size = _TIMES_OF_ONE_ORBIT if width == 1 else 2
    while size < count:
        size *= 4 if size < _FOURFOLD_TIMES else 2
    return size


def _block_width(count: int, widest: int) -> int:
    if count < _SMALLEST_BLOCK:
        return 1
    next_power_of_two = 1 << (count - 1).bit_length()
    return min(widest, max(CPU_BLOCK, next_power_of_two))


def _tight_step(size: int) -> int:
    return 1 << max(size.bit_length() - _TIGHT_BITS, 0)


def _rounded_up(size: int) -> int:
    return size + -size % _tight_step(size)


def _rounded_down(size: int) -> int:
    return size - size % _tight_step(size)


def piece_shape(
    count: int, times: int, columns: Columns | None, widest: int, workers: int, force_bytes: int = 0
) -> PieceShape:
    """Return the shape in which `count` orbits are integrated, within the budget of memory.

    Generous padding lets many calls share a program. If that does not fit, the padding is cut, and
    then the orbits are shared evenly among narrower blocks. One orbit's times are never divided.
    """
    width = _block_width(count, widest)
    padded = _padded_times(times, width)
    most = piece_budget() // orbit_bytes(padded, columns, force_bytes)
    if width <= most:
        many = _BLOCKS_AT_ONCE * width
        is_large = times <= _FEW_TIMES and count >= _PIECES_FOR_A_WORKER * workers * many
        return PieceShape(many if is_large and many <= most else width, width, padded)

    padded = _rounded_up(times)
    width = min(width, _rounded_down(most_orbits(padded, columns, force_bytes)))
    pieces = -(-count // width)
    width = min(width, _rounded_up(-(-count // pieces)))
    return PieceShape(width, width, padded)


def _empty_paths(count: int, times: int, columns: Columns | None) -> Paths:
    derivatives = 0 if columns is None else 6 + len(columns)
    states = np.zeros((count, times, 6))
    jacobian = np.zeros((count, times, 6, derivatives))
    return Paths._make([states, jacobian, np.zeros(count, int), np.zeros((count, 2))])


def read_pieces(
    setting: Setting, batch: Batch, columns: Columns | None, widest: int, read: PieceReader[Result]
) -> list[Result]:
    """Integrate a batch of NumPy arrays, and return what `read` makes of each piece.

    `read` is called on several threads, and must wait for whatever it computes.
    """
    count = len(batch.states)
    times = batch.dt.shape[1]
    if count * times == 0:
        return []

    devices = devices_in_use()
    # XLA runs a loop of small kernels on one core of a CPU, so there each core takes pieces too.
    workers = max(len(devices), cores() if devices[0].platform == "cpu" else 1)
    force_bytes = setting.system.scales.force_bytes
    size, width, padded = piece_shape(count, times, columns, widest, workers, force_bytes)
    padding = padded - times
    with np.errstate(all="ignore"):
        order = np.asarray(order_for_blocks(batch, setting.system.scales))

    settings = [setting]
    program = _integrate_alone if width == 1 else _integrate_block
    if len(devices) > 1:
        settings = [jax.device_put(setting, device) for device in devices]
        program = integrate_piece

    def run(piece: int) -> Result:
        rows = order[piece * size : (piece + 1) * size]
        part = batch.take(np.resize(rows, size))
        if padding:
            dt = np.pad(part.dt, [(0, 0), (0, padding)], mode="edge")
            part = part._replace(dt=dt)  # type: ignore[arg-type]
        found = program(settings[piece % len(settings)], part, columns=columns, width=width)
        return read(rows, found)

    return on_threads(run, range(-(-count // size)), workers)


def integrate_from_host(
    setting: Setting, batch: Batch, columns: Columns | None, widest: int
) -> Paths:
    """Return the paths of a batch of NumPy arrays as NumPy arrays, with NaN where not reached."""
    times = batch.dt.shape[1]
    paths = _empty_paths(len(batch.states), times, columns)

    def copy(rows: np.ndarray, found: Paths) -> None:
        paths.states[rows] = np.asarray(found.states)[: len(rows), :times]
        paths.jacobian[rows] = np.asarray(found.jacobian)[: len(rows), :times]
        paths.status[rows] = np.asarray(found.status)[: len(rows)]
        paths.reached[rows] = np.asarray(found.reached)[: len(rows)]

    read_pieces(setting, batch, columns, widest, copy)
    return paths
