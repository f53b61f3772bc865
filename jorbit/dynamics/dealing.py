"""A batch on the host, dealt out to every core or device in pieces of a few fixed shapes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import tree

from jorbit.dynamics.blocks import Batch, Setting, integrate, like_with_like
from jorbit.dynamics.integration import Paths
from jorbit.dynamics.variations import Directions
from jorbit.runtime.lanes import cores, devices_in_use, on_threads
from jorbit.runtime.programs import stored

# A full block costs about as much as this many orbits alone, so fewer are not worth one.
_SMALLEST_BLOCK = 8
# A large catalogue at a few times goes in pieces of this many blocks, which hides the cost of a call.
_BLOCKS_AT_ONCE, _FEW_TIMES = 16, 32


@functools.partial(jax.jit, static_argnames=("directions", "width"))
def _marked(setting: Setting, batch: Batch, *, directions: Directions | None, width: int) -> Paths:
    """Return `integrate`, with NaN in the Jacobian too wherever a time is not reached."""
    paths = integrate(setting, batch, directions=directions, width=width)
    return paths._replace(jacobian=jnp.where(jnp.isnan(paths.states[..., None]), jnp.nan, paths.jacobian))


_integrate = {one: stored(_marked, static=("directions", "width"), serial=True, narrow=one) for one in (False, True)}


def _padded_times(m: int, width: int) -> int:
    """Return one of few lengths, since each is compiled anew. For an orbit alone, spare times cost little."""
    size = 512 if width == 1 else 2
    while size < m:
        size *= 4 if size < 8192 else 2
    return size


def deal(setting: Setting, batch: Batch, directions: Directions | None, width: int) -> Paths:
    """Return `integrate` of a batch of NumPy arrays, as NumPy arrays, with NaN in all that is not reached."""
    n, m, k = len(batch.states), batch.dt.shape[1], 0 if directions is None else 6 + len(directions)
    shapes = (n, m, 6), (n, m, 6, k), (n,), (n, 2)
    paths = Paths(*(np.zeros(shape, int if len(shape) == 1 else float) for shape in shapes))  # type: ignore[arg-type]
    if n * m == 0:
        return paths
    devices = devices_in_use()
    # XLA runs a loop of small kernels on one core of a CPU, so there each core takes pieces too.
    workers = max(len(devices), cores() if devices[0].platform == "cpu" else 1)
    width = 1 if n < _SMALLEST_BLOCK else min(width, max(64, 1 << (n - 1).bit_length()))
    many = n >= 4 * workers * _BLOCKS_AT_ONCE * width and m <= _FEW_TIMES
    size, padding = width * (_BLOCKS_AT_ONCE if many else 1), _padded_times(m, width) - m
    with np.errstate(all="ignore"):
        order = like_with_like(batch)
    settings = [setting] if len(devices) == 1 else [jax.device_put(setting, device) for device in devices]
    program = functools.partial(
        _integrate[width == 1] if len(devices) == 1 else _marked, directions=directions, width=width
    )

    def run(piece: int) -> None:
        rows = order[piece * size : (piece + 1) * size]
        filled = np.resize(rows, size)
        part = tree.map(lambda x: x[filled] if len(x) > 1 else x, batch)
        if padding:
            part = part._replace(dt=np.pad(part.dt, [(0, 0), (0, padding)], mode="edge"))
        found = Paths(*map(np.asarray, program(settings[piece % len(settings)], part)))  # type: ignore[arg-type]
        paths.states[rows] = found.states[: len(rows), :m]
        paths.jacobian[rows] = found.jacobian[: len(rows), :m]
        paths.status[rows] = found.status[: len(rows)]
        paths.reached[rows] = found.reached[: len(rows)]

    on_threads(run, range(-(-n // size)), workers)
    return paths
