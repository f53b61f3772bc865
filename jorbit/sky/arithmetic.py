"""Arithmetic on the components of vectors, for NumPy's arrays as for JAX's.

So one formula serves twice: fused into vectorised loops for a large batch, and with no compiling
for a small one.
"""

import functools
import operator
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array

from jorbit.runtime import compilation, components, elementary

# XLA fuses a formula on lists of components into one loop over the batch, which sums over an axis
# of three break up.
Components = list[Array]
Result = TypeVar("Result")


def _jax_or_numpy(
    compiled: Callable[..., Result], plain: Callable[..., object]
) -> Callable[..., Result]:
    """Return a function that calls `plain` if its last array is NumPy's, and else `compiled`."""

    def call(*arguments: object) -> Result:
        if isinstance(jax.tree.leaves(arguments)[-1], np.ndarray):
            return cast("Result", plain(*arguments))
        return compiled(*arguments)

    return call


@jax.custom_jvp
def _angle(y: Array, x: Array) -> Array:
    return elementary.arctan2(y, x)


@_angle.defjvp
def _angle_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The series has corners on the axes, where the angle itself has none.
    y, x = primals
    dy, dx = tangents
    return _angle(y, x), (x * dy - y * dx) * elementary.reciprocal(x * x + y * y)


angle = _jax_or_numpy(_angle, np.arctan2)
reciprocal = _jax_or_numpy(elementary.reciprocal, np.reciprocal)
inverse_sqrt = _jax_or_numpy(elementary.inverse_sqrt, lambda x: 1 / np.sqrt(x))
isolated = _jax_or_numpy(compilation.isolated, operator.call)
materialised = _jax_or_numpy(compilation.materialised, np.asarray)
split = _jax_or_numpy(components.split, lambda vectors: list(np.ascontiguousarray(vectors.T)))


def dot(x: Components, y: Components) -> Array:
    """Return the scalar product."""
    return functools.reduce(operator.add, map(operator.mul, x, y))


def length(x: Components) -> Array:
    """Return the length of a vector that is not zero."""
    return dot(x, x) * inverse_sqrt(dot(x, x))
