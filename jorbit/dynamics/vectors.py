"""Vectors whose components lie along the first axis, and whose orbits lie along the last.

In that layout every operation runs along the orbits, which XLA turns into vector instructions.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Vector = Float[Array, "3 nodes n"]
"""A vector at each node of a step, for each of n orbits."""
Tensor = Float[Array, "3 3 nodes n"]
"""The derivative of a vector. The first axis is the direction of the change."""

IDENTITY = np.eye(3)[:, :, None, None]


def inner(a: Float[Array, "3 ..."], b: Float[Array, "3 ..."]) -> Float[Array, "1 ..."]:
    """Return the scalar product, with a first axis of length 1 so that it multiplies a vector."""
    # Written out, the sum shares a loop with its neighbours. `jnp.sum` would get its own.
    product = a * b
    x, y, z = (lax.slice_in_dim(product, k, k + 1) for k in range(3))
    return x + y + z


def outer(change: Vector, component: Vector) -> Tensor:
    """Return the outer product of two vectors."""
    return change[:, None] * component[None]


def squared_distances(
    places: Float[Array, "bodies 3 ..."], position: Float[Array, "3 ..."]
) -> Float[Array, "bodies ..."]:
    """Return the squared distance from a position to each body."""
    apart = places.swapaxes(0, 1) - position[:, None]
    return inner(apart, apart)[0]


@jax.custom_jvp
def inverse_length(square: Array) -> Array:
    """Return one over a length, given the length's square."""
    # XLA would replace 1/√x by its own instruction, which keeps a loop from being vectorised.
    return jnp.sqrt(square) / square


inverse_length.defjvps(lambda change, inverse, _: -0.5 * inverse**3 * change)


def add_up(terms: Sequence[Array]) -> Array:
    """Return a sum as three running totals, which the processor can add to side by side."""
    totals = [functools.reduce(jnp.add, terms[first::3]) for first in range(min(3, len(terms)))]
    return functools.reduce(jnp.add, totals)


def add_if(condition: Array, total: Array, term: Callable[[], Array]) -> Array:
    """Return a total with one more term, which is not even computed unless a condition holds."""

    def with_term(total: Array) -> Array:
        return total + term()

    return lax.cond(condition, with_term, lambda total: total, total)


def sum_over_bodies(term: Callable[..., Array], *bodies: Float[Array, "bodies ... #n"]) -> Array:
    """Return the sum of `term`, called with each body's row of the arrays."""
    if all(array.shape[-1] == 1 for array in bodies):
        # Written out, a sum is vectorised along the orbits. For one orbit that only slows the
        # compiler.
        return jax.vmap(term)(*bodies).sum(0)
    rows = zip(*map(jnp.unstack, bodies), strict=True)
    return add_up([term(*row) for row in rows])
