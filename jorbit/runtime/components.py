"""Vectors as lists of components, the form in which XLA vectorises arithmetic across a batch.

`split` and `join` are `jnp.unstack` and `jnp.stack` on the last axis. Those, and their transposes
in reverse mode, compile on the CPU to code that repeats the whole computation for each component.
Here a join is a selection on the index, which compiles to one loop, and each of the two is the
other's transpose.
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
    return [
        x[1] * y[2] - x[2] * y[1],
        x[2] * y[0] - x[0] * y[2],
        x[0] * y[1] - x[1] * y[0],
    ]


def combine(a: Array | float, x: Vector, b: Array | float, y: Vector) -> list[Array]:
    """Return a·x + b·y."""
    return [a * xi + b * yi for xi, yi in zip(x, y, strict=True)]


def product(left: Array, right: Array) -> Array:
    """Return left·rightᵀ. For a batch of small matrices this is several times faster than `@`."""
    terms = (left[..., :, None, k] * right[..., None, :, k] for k in range(left.shape[-1]))
    return functools.reduce(jnp.add, terms)


def matrix_times(matrix: Array, vector: Array) -> Array:
    """Return the product of one small matrix and one vector."""
    return product(matrix, vector[None])[:, 0]


def _slices(vectors: Array) -> list[Array]:
    return [vectors[..., i] for i in range(vectors.shape[-1])]


def _selection(*components: Array) -> list[Array]:
    """Return the components stacked on a last axis, by selecting on the index along it."""
    joined, *rest = (component[..., None] for component in components)
    batch_rank = joined.ndim - 1
    index = lax.broadcasted_iota(jnp.int32, (1,) * batch_rank + (len(components),), batch_rank)
    for i, component in enumerate(rest, 1):
        joined = jnp.where(index == i, component, joined)
    return [joined]


def _linear(name: str, function: Callable, transpose: Callable) -> Primitive:
    """Return a primitive for a linear function, with the given transpose."""

    def batch(*arrays: Array) -> list[Array]:
        return primitive.bind(*jnp.broadcast_arrays(*arrays))

    primitive = rowwise_primitive(name, function, like=function, batched=batch)
    declare_linear(primitive, transpose)
    return primitive


_split_p = _linear("jorbit_split", _slices, lambda *components: [join(components)])
_join_p = _linear("jorbit_join", _selection, split)
