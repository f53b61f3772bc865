"""Small matrices in batches: factorisations with no pivoting, groups of rows, and error ellipses.

They call no LAPACK. On jax 0.10 a batch of such calls waits, in one of XLA's threads, for the
others, so two batches at once can fill the pool and wait for ever.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jorbit.runtime.compilation import materialised
from jorbit.runtime.components import product

_VECTOR_LENGTH = 8  # doubles in the widest register of a CPU


def _reduce(matrix: Array, *, divisor: Callable[[Array], Array], above: bool) -> Array:
    """Return the product of the row operations that clear a matrix below its diagonal.

    Args:
        divisor: gives, from the pivot, what to divide the pivot's row by.
        above: whether to clear above the diagonal too, as in Gauss-Jordan elimination.
    """
    size = matrix.shape[-1]
    index = jnp.arange(size).reshape((1,) * (matrix.ndim - 2) + (size, 1))

    def clear(k: Array, rows: Array) -> Array:
        row = lax.dynamic_index_in_dim(rows, k, rows.ndim - 2)
        column = lax.dynamic_index_in_dim(rows, k, rows.ndim - 1)
        pivot = lax.dynamic_index_in_dim(row, k, rows.ndim - 1)
        cleared = jnp.where((index > k) | above, rows - column / pivot * row, rows)
        return jnp.where(index == k, row / divisor(pivot), cleared)

    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype), matrix.shape)
    rows = jnp.concatenate([matrix, identity], -1)
    return lax.fori_loop(0, size, clear, rows)[..., size:]


def inverse_cholesky(matrix: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """Return the lower triangular W with W·matrix·Wᵀ = 1; not finite unless positive definite."""
    return _reduce((matrix + matrix.mT) / 2, divisor=jnp.sqrt, above=False)


def inverse(matrix: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """Return the inverse of a matrix that is triangular or positive definite."""
    return _reduce(matrix, divisor=lambda pivot: pivot, above=True)


def inverse_3x3(matrix: Float[Array, "3 3"]) -> Float[Array, "3 3"]:
    """Return the inverse of a positive definite matrix, from its triangular factors."""
    whiten, _ = whitening_3x3(matrix)
    return materialised(product(whiten.T, whiten.T))


def whitening_3x3(matrix: Float[Array, "3 3"]) -> tuple[Float[Array, "3 3"], Float[Array, "3 3"]]:
    """Return the inverse of a positive definite matrix's Cholesky factor, and that factor.

    Written out, this is faster than `inverse_cholesky`, and has no loop to differentiate.
    """
    xx = jnp.sqrt(matrix[0, 0])
    yx = matrix[1, 0] / xx
    zx = matrix[2, 0] / xx
    yy = jnp.sqrt(matrix[1, 1] - yx * yx)
    zy = (matrix[2, 1] - zx * yx) / yy
    zz = jnp.sqrt(matrix[2, 2] - zx * zx - zy * zy)
    corner = (yx * zy - yy * zx) / (xx * yy * zz)
    inverse = [[1 / xx, 0, 0], [-yx / (xx * yy), 1 / yy, 0], [corner, -zy / (yy * zz), 1 / zz]]
    factor = [[xx, 0, 0], [yx, yy, 0], [zx, zy, zz]]
    return materialised(jnp.array(inverse)), materialised(jnp.array(factor))


def triangular_factor(columns: Float[Array, "p n"], count: int) -> Float[Array, "count p"]:
    """Return the first `count` rows of R, with a positive diagonal, where QR has these columns.

    This is modified Gram-Schmidt. Its Q can be far from orthogonal, but its R is as accurate as
    Householder's.
    """
    rest = columns
    rows = []
    for done in range(count):  # unrolled, so that each pass has only the columns that are left
        products = rest @ rest[0]
        rows.append(jnp.pad(products / jnp.sqrt(products[0]), (done, 0)))
        rest = rest[1:] - (products[1:] / products[0])[:, None] * rest[:1]
    return jnp.stack(rows)


def in_whole_vectors(values: Float[Array, "... c"]) -> Float[Array, "... padded"]:
    """Pad the last axis with zeros to whole registers, which makes `group_totals` 3× as fast."""
    spare = -values.shape[-1] % _VECTOR_LENGTH
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, spare)])


def group_totals(
    values: Float[Array, "m ..."], group: Int[Array, " m"], count: int
) -> Float[Array, "count ..."]:
    """Return the sum of each group's rows. Every label must lie below `count`."""
    zeros = jnp.zeros((count, *values.shape[1:]), values.dtype)
    return zeros.at[group].add(values, mode="promise_in_bounds")


def group_triangles(
    columns: Float[Array, "m 2 c"], group: Int[Array, " m"], count: int, size: int
) -> Float[Array, "count size size"]:
    """Return the R of the QR factors of each group's rows, for the first `size` columns.

    This is modified Gram-Schmidt. A column that is zero,
    as in a group with no rows, gives a row of zeros.
    """

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        pivot = lax.dynamic_index_in_dim(rest, index, axis=2)
        products = group_totals(pivot[:, 0] * rest[:, 0] + pivot[:, 1] * rest[:, 1], group, count)
        square = lax.dynamic_index_in_dim(products, index, axis=1)
        shares = products / jnp.where(square == 0, 1, square)
        return rest - pivot * shares[group][:, None], shares * jnp.sqrt(square)

    _, rows = lax.scan(eliminate, columns, jnp.arange(size))
    return jnp.triu(rows.swapaxes(0, 1)[..., :size])


def error_ellipse(covariance: Float[np.ndarray, "... 2 2"]) -> Float[np.ndarray, "3 ..."]:
    """Return the major and minor semi-axes of covariances, and the major one's angle, on the host.

    The angle lies in [0, π), and runs from the second coordinate axis towards the first.
    """
    first = covariance[..., 0, 0]
    second = covariance[..., 1, 1]
    both = covariance[..., 0, 1]
    mean = (first + second) / 2
    half_difference = np.hypot((second - first) / 2, both)
    major = np.sqrt(np.maximum(mean + half_difference, 0))
    minor = np.sqrt(np.maximum(mean - half_difference, 0))
    return np.array([major, minor, np.arctan2(2 * both, second - first) / 2 % np.pi])
