"""A batch of orbits, sorted into blocks that share their steps, as one pure JAX function.

A block evaluates the ephemeris once for all its orbits. `vmap` adds to the batch instead of copying
the loop. Derivatives in either mode come from a Jacobian that is integrated with the orbits.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, tree
from jaxtyping import Array, Float, Int

from jorbit.dynamics.integrator.block import Paths, integrate_block
from jorbit.dynamics.integrator.footprint import most_orbits
from jorbit.dynamics.integrator.system import Scales, Setting
from jorbit.dynamics.integrator.variations import Columns, Constants
from jorbit.runtime.batching import is_on_cpu
from jorbit.runtime.compilation import on_one_thread
from jorbit.runtime.sharding import on_own_rows
from jorbit.runtime.unofficial import SymbolicZero, custom_vmap

# With a Jacobian, a wider block overflows a CPU's cache.
CPU_BLOCK = 64
# Without one, a block twice as wide saves a fifth, if the batch is large enough to fill every core.
_BLOCKS_TO_WIDEN = 12
# A GPU launches each kernel of a step apart. At this width an A100 should spend about as long on a
# kernel's bytes as on its launch (docs/gpu.md). It was not timed.
ACCELERATOR_BLOCK = 32_768
_VECTOR_WIDTH = 8  # doubles in the widest register

Key = TypeVar("Key")


class Batch(NamedTuple):
    """What each orbit has of its own. A first axis of length 1 is shared by all."""

    states: Float[Array, "n 6"]
    epochs: Float[Array, " #n"]
    dt: Float[Array, "#n m"]
    parameters: dict[str, Float[Array, " #n"]]

    def take(self, rows: Int[Array | np.ndarray, " k"]) -> "Batch":
        """Return some of the orbits."""
        return tree.map(lambda column: column[rows] if len(column) > 1 else column, self)


def default_block_size() -> int:
    """Return the width of block that suits this platform."""
    return CPU_BLOCK if is_on_cpu() else ACCELERATOR_BLOCK


def block_size_for(count: int, columns: Columns | None) -> int:
    """Return the width of block that suits a batch of so many orbits, dealt out from the host."""
    width = default_block_size()
    widen = width == CPU_BLOCK and columns is None and count >= _BLOCKS_TO_WIDEN * width
    return 2 * width if widen else width


def order_for_blocks(batch: Batch, scales: Scales) -> Int[Array, " n"]:
    """Return an order in which neighbours move at the same dates, and need steps of like length.

    The batch may hold NumPy's arrays, since the host sorts too before it deals out blocks.
    """
    xp = batch.states.__array_namespace__()
    position = batch.states[:, :3]
    velocity = batch.states[:, 3:]
    momentum_squared = xp.sum(xp.cross(position, velocity) ** 2, 1)
    distance = xp.sqrt(xp.sum(position * position, 1))
    twice_energy = xp.sum(velocity * velocity, 1) - 2 * scales.mu / distance
    eccentricity = xp.sqrt(xp.maximum(1 + momentum_squared * twice_energy / scales.mu**2, 0))
    # This goes as the distance over the speed at periapsis, which sets an orbit's shortest steps.
    pace = momentum_squared**1.5 / (1 + eccentricity) ** 2

    longest = xp.max(xp.where(xp.isfinite(batch.dt), abs(batch.dt), 0))
    era_length = xp.where(longest < scales.short_span, scales.day, longest)
    earliest = xp.min(xp.where(xp.isfinite(batch.epochs), batch.epochs, xp.inf))
    era = xp.floor((batch.epochs - earliest) / era_length)
    return xp.lexsort((pace, xp.broadcast_to(era, pace.shape)))


@functools.partial(jax.jit, static_argnames=("columns", "width"))
def integrate(setting: Setting, batch: Batch, *, columns: Columns | None, width: int) -> Paths:
    """Return the paths of a batch, in blocks of at most `width` orbits."""

    def one_block(part: Batch) -> Paths:
        constants = Constants(setting.forces._replace(parameters=part.parameters))
        return integrate_block(
            setting.system, setting.control, constants, part.states, part.epochs, part.dt, columns
        )

    count = len(batch.states)
    if count <= width:
        return one_block(batch)

    # The blocks are as even as whole vector registers allow. The last orbit fills the last block.
    blocks = -(-count // width)
    registers = -(-count // (_VECTOR_WIDTH * blocks))
    width = min(registers * _VECTOR_WIDTH, width)
    order = order_for_blocks(lax.stop_gradient(batch), setting.system.scales)
    rows = order[np.minimum(np.arange(blocks * width), count - 1)].reshape(blocks, width)
    paths = lax.map(lambda some: one_block(batch.take(some)), rows)
    back = jnp.zeros_like(order).at[order].set(jnp.arange(count, dtype=order.dtype))
    return tree.map(lambda x: x.reshape(blocks * width, *x.shape[2:])[back], paths)


def _merged(size: int, batch: Batch, is_mapped: Batch) -> Batch:
    """Return `size` batches as one. `is_mapped` says which arrays have an axis for them."""
    count = batch.states.shape[-2]

    def in_full(column: Array, mapped: Array | bool) -> Array:
        column = column if mapped else column[None]
        shape = column.shape[2:]
        return jnp.broadcast_to(column, (size, count, *shape)).reshape(size * count, *shape)

    def unless_shared(column: Array, mapped: bool) -> Array:
        return column if not mapped and len(column) == 1 else in_full(column, mapped)

    merged = tree.map(unless_shared, batch, is_mapped)
    return merged._replace(states=in_full(batch.states, is_mapped.states))


@functools.cache
def _mappable(columns: Columns | None, width: int) -> Callable[[Setting, Batch], Paths]:
    """Return `integrate`, such that `vmap` makes its batch larger."""

    def plain(setting: Setting, batch: Batch) -> Paths:
        affordable = most_orbits(batch.dt.shape[1], columns, setting.system.scales.force_bytes)
        in_blocks = functools.partial(integrate, columns=columns, width=min(width, affordable))
        return on_one_thread(in_blocks, setting, batch)

    mappable = custom_vmap(plain)

    @mappable.def_vmap
    def rule(
        size: int, is_mapped: tuple[Setting, Batch], setting: Setting, batch: Batch
    ) -> tuple[Paths, Paths]:
        if any(tree.leaves(is_mapped[0])):  # orbits under different forces have no steps to share
            axes = tree.map(lambda mapped: 0 if mapped else None, tuple(is_mapped))
            paths = jax.vmap(plain, axes)(setting, batch)
        else:
            count = batch.states.shape[-2]
            together = mappable(setting, _merged(size, batch, is_mapped[1]))
            paths = tree.map(lambda x: x.reshape(size, count, *x.shape[1:]), together)
        return paths, tree.map(lambda _: True, paths)

    # Second derivatives go through the loops themselves.
    function = jax.custom_jvp(lambda setting, batch: mappable(setting, batch))
    function.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return function


def trajectories(width: int, setting: Setting, batch: Batch) -> Float[Array, "n m 6"]:
    """Return the states of a batch, differentiable in both modes in it and in the forces."""
    return on_own_rows(_on_one_device, setting, batch, len(batch.states), width=width)


def shaped_trajectories(
    block_size: int | None, setting: Setting, batch: Batch, shape: tuple[int, ...]
) -> Float[Array, "... 6"]:
    """Return `trajectories` in a caller's shape, which may be empty. None is the default block."""
    if not math.prod(shape):
        return jnp.zeros(shape)
    return trajectories(block_size or default_block_size(), setting, batch).reshape(shape)


def _on_one_device(setting: Setting, batch: Batch, *, width: int) -> Float[Array, "n m 6"]:
    return _trajectories(width, setting, batch)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _trajectories(width: int, setting: Setting, batch: Batch) -> Float[Array, "n m 6"]:
    return _mappable(None, width)(setting, batch).states


def _nonzero(tangents: Iterable[tuple[Key, Array]]) -> dict[Key, Array]:
    """Return those of some named tangents in which the caller differentiates."""
    return {
        name: tangent
        for name, tangent in tangents
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def _trajectories_jvp(
    width: int, primals: tuple[Setting, Batch], tangents: tuple[Setting, Batch]
) -> tuple[Array, Array]:
    # Reverse mode cannot pass through the loop. An orbit has few inputs, so their Jacobian is
    # integrated with it. The product with that is linear, and JAX transposes it.
    d_setting, d_batch = tangents
    parameters = _nonzero(d_batch.parameters.items())
    shifts = _nonzero([("epoch_shift", d_batch.epochs), ("time_shift", d_batch.dt)])
    leaves = _nonzero(enumerate(tree.leaves((d_setting.forces.law, d_setting.forces.extra))))
    shapes = tuple((index, leaf.shape) for index, leaf in leaves.items())
    paths = _mappable(Columns(tuple(parameters), tuple(shifts), shapes), width)(*primals)

    change = jnp.zeros_like(paths.states)
    if not isinstance(d_batch.states, SymbolicZero):
        change += jnp.einsum("nmck,nk->nmc", paths.jacobian[..., :6], d_batch.states)
    for column, tangent in enumerate((*parameters.values(), *shifts.values()), 6):
        change += paths.jacobian[..., column] * tangent.reshape(len(tangent), -1, 1)
    if leaves:
        elements = jnp.concatenate([leaf.ravel().astype(float) for leaf in leaves.values()])
        change += paths.jacobian[..., -len(elements) :] @ elements
    # This also keeps what a caller makes of a NaN out of the gradient of what the orbits share.
    return paths.states, jnp.where(jnp.isnan(paths.states), 0.0, change)


_trajectories.defjvp(_trajectories_jvp, symbolic_zeros=True)
