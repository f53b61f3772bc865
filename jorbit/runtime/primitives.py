"""Functions that JAX's transformations treat as one operation, compiled for a whole batch."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from jorbit.runtime.unofficial import Primitive, custom_vmap, new_primitive


def rowwise_primitive(
    name: str, function: Callable, *, like: Callable, batched: Callable
) -> Primitive:
    """Return a primitive for a function from arrays with leading batch axes to a list of such.

    The function is traced only when it is compiled, at its final shapes. `like` is a cheap one with
    results of the same types. `vmap` calls `batched`, with one more leading axis on every array.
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
    """Return `function`, made to see its whole batch at once however many `vmap`s build it.

    Its arguments have one batch rank, and the last has batch axes alone. `like` is a cheap function
    with a result of the same type. The function that is returned has no derivative of its own.
    """

    def batched(*arrays: jax.Array) -> list[jax.Array]:
        return primitive.bind(*arrays)

    primitive = rowwise_primitive(
        name, lambda *x: [function(*x)], like=lambda *x: [like(*x)], batched=batched
    )
    # A single row is traced in the open, so that its conditionals show in the caller's program.
    single = custom_vmap(function)

    @single.def_vmap
    def map_single(size: int, mapped: Sequence[bool], *arrays: jax.Array) -> tuple[jax.Array, bool]:
        pairs = zip(arrays, mapped, strict=True)
        [result] = batched(*(x if has_axis else x[None] for x, has_axis in pairs))
        return result, True

    def call(*arrays: jax.Array) -> jax.Array:
        if arrays[-1].ndim == 0:
            return single(*arrays)
        [result] = batched(*arrays)
        return result

    return call
