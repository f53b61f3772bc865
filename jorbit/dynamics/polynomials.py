"""Tables of vectors as polynomials in the time, on consecutive intervals of one length."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev


def powers(x: Float[Array, " m"], count: int) -> Float[Array, "count m"]:
    """Return 1, x, x² and so on. As products of repeated squares they take one loop."""
    exponents = np.arange(count)[:, None]
    result = jnp.ones(())
    square = x[None]
    for bit in range((count - 1).bit_length()):
        result = result * jnp.where(exponents >> bit & 1, square, 1.0)
        square = square * square
    return result


def in_powers(
    series: Float[np.ndarray, "... terms columns"],
) -> Float[np.ndarray, "... terms columns"]:
    """Return Chebyshev series as plain polynomials.

    That loses no digits so long as the terms fall fast, as those of an ephemeris do.
    """
    count = series.shape[-2]
    conversion = np.zeros((count, count))
    for degree in range(count):
        conversion[: degree + 1, degree] = chebyshev.cheb2poly([0] * degree + [1])
    return conversion @ series


@functools.partial(jax.jit, static_argnames=("interval", "count"))
def evaluate(
    table: Float[Array, "intervals terms columns"],
    interval: float,
    last_row: ArrayLike,
    count: int,
    epoch: ArrayLike,
    elapsed: ArrayLike,
    offset: ArrayLike,
) -> Float[Array, "count 3 ..."]:
    """Return a table's first `count` vectors, at `epoch + elapsed + offset` from its start.

    The three parts are added only after the start of the interval is taken off. A sum rounded at
    the size of the first would shake the Earth by millimetres, which the integrator's estimate of
    its error sees in an encounter.
    """
    epoch, elapsed, offset = jnp.broadcast_arrays(epoch, elapsed, offset)
    time = jnp.nan_to_num(lax.stop_gradient(epoch + elapsed + offset))
    row = jnp.clip(jnp.floor(time / interval), 0, last_row)
    within = ((epoch - row * interval) + elapsed) + offset
    x = within * (2 / interval) - 1
    rows = table.at[row.astype(jnp.int32).ravel(), :, : 3 * count].get(mode="promise_in_bounds")
    values = jnp.einsum("km,mkc->cm", powers(x.ravel(), table.shape[1]), rows)
    return values.reshape(count, 3, *row.shape)
