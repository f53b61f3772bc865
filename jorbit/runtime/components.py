"""Vectors as lists of components, the form in which XLA vectorises arithmetic across a batch.

`split` and `join` are `jnp.unstack` and `jnp.stack` on the last axis. Those, and their transposes in reverse
mode, compile on the CPU to code that repeats the whole computation for each component. Here a join is a
selection on the index, which compiles to one loop, and each of the two is the other's transpose.
"""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jorbit.runtime.elementary import inverse_sqrt
from jorbit.runtime.primitives import rowwise_primitive
from jorbit.runtime.unofficial import Primitive, declare_linear

Vector = Sequence[Array]


def split(vectors: Array) -> list[Array]:
    """Return the components along the last axis."""
    return _split_p.bind(vectors)


def join(components: Vector) -> Array:
    """Return the components, broadcast together, along a new last axis."""
    return _join_p.bind(*jnp.broadcast_arrays(*components))[0]


def dot(x: Vector, y: Vector) -> Array:
    """Return the scalar product."""
    return functools.reduce(jnp.add, (a * b for a, b in zip(x, y, strict=True)))


def length(x: Vector) -> Array:
    """Return the length of a vector that is not zero, without a square root to break the loop."""
    return dot(x, x) * inverse_sqrt(dot(x, x))


def cross(x: Vector, y: Vector) -> list[Array]:
    """Return the vector product."""
    return [x[i - 2] * y[i - 1] - x[i - 1] * y[i - 2] for i in range(3)]


def combine(a: Array | float, x: Vector, b: Array | float, y: Vector) -> list[Array]:
    """Return a·x + b·y."""
    return [a * xi + b * yi for xi, yi in zip(x, y, strict=True)]


def product(left: Array, right: Array) -> Array:
    """Return left·rightᵀ. Written out, a batch of small products is several times faster than by `@`."""
    return functools.reduce(
        jnp.add, (left[..., :, None, k] * right[..., None, :, k] for k in range(left.shape[-1]))
    )


def _slices(vectors: Array) -> list[Array]:
    return [vectors[..., i] for i in range(vectors.shape[-1])]


def _selection(*components: Array) -> list[Array]:
    joined, *rest = (component[..., None] for component in components)
    index = lax.broadcasted_iota(
        jnp.int32, (1,) * (joined.ndim - 1) + (len(components),), joined.ndim - 1
    )
    for i, component in enumerate(rest, 1):
        joined = jnp.where(index == i, component, joined)
    return [joined]


def _linear(name: str, function: Callable, transpose: Callable) -> Primitive:
    def batch(*arrays: Array) -> list[Array]:
        return primitive.bind(*jnp.broadcast_arrays(*arrays))

    primitive = rowwise_primitive(name, function, like=function, batched=batch)
    declare_linear(primitive, transpose)
    return primitive


_split_p = _linear("jorbit_split", _slices, lambda *components: [join(components)])
_join_p = _linear("jorbit_join", _selection, split)
