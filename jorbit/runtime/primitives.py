"""Functions that JAX's transformations treat as one operation, and that see a whole batch when they compile."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from jorbit.runtime.unofficial import Primitive, custom_vmap, new_primitive


def rowwise_primitive(
    name: str, function: Callable, *, like: Callable, batched: Callable
) -> Primitive:
    """Return a primitive for a function that maps arrays with leading batch axes to a list of such arrays.

    The function is traced only when it is compiled, at its final shapes. `like` is a cheap one with results
    of the same types. `vmap` calls `batched`, with one more leading axis on every array.
    """

    def batch(arrays: Sequence[jax.Array], axes: Sequence[int | None]) -> list[jax.Array]:
        pairs = zip(arrays, axes, strict=True)
        return batched(
            *(x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
        )

    types = functools.lru_cache(lambda *types: jax.make_jaxpr(like)(*types).out_avals)
    return new_primitive(name, function, types, batch)


def as_one_batch(
    name: str, function: Callable[..., jax.Array], *, like: Callable
) -> Callable[..., jax.Array]:
    """Return a function of arrays of one batch rank, which sees a whole batch however many `vmap`s build it.

    The last array has batch axes alone. `like` is as in `rowwise_primitive`. The result has no derivative of its own.
    """

    def batched(*arrays: jax.Array) -> list[jax.Array]:
        return primitive.bind(*arrays)

    primitive = rowwise_primitive(
        name, lambda *x: [function(*x)], like=lambda *x: [like(*x)], batched=batched
    )
    # A single row is traced in the open, so that its conditionals show in the caller's program.
    single = custom_vmap(function)

    @single.def_vmap
    def _(size: int, mapped: Sequence[bool], *arrays: jax.Array) -> tuple[jax.Array, bool]:
        return batched(
            *(x if has_axis else x[None] for x, has_axis in zip(arrays, mapped, strict=True))
        )[0], True

    return lambda *arrays: batched(*arrays)[0] if arrays[-1].ndim else single(*arrays)
