"""The relative state of two uncertain orbits, linearised where they are likeliest to touch.

Each orbit is normal in elements, so its cloud of positions is curved. Only the small part of each
cloud that meets the other matters to a collision, and that part is straight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jorbit.conjunctions.cloud import Cloud, state_and_slopes
from jorbit.runtime.compilation import materialised
from jorbit.runtime.components import product

# The deviates are kept within this many sigmas. A first step is often hundreds, since it takes the
# curve of a long cloud for a miss in its narrowest direction.
_FARTHEST = 1000.0
# The sphere is stood in for by a normal distribution whose sigma is this share of its radius.
_BLUR = 0.5


class Relative(NamedTuple):
    """The second body's state less the first's: mean + root·deviates."""

    mean: Float[Array, " 6"]
    root: Float[Array, "6 j"]


class Overlap(NamedTuple):
    """Where two distributions overlap most, at one time."""

    relative: Relative
    deviates: Float[Array, " 12"]
    """Those of the likeliest pair of orbits that touch."""
    chi_square: Float[Array, ""]
    """The square of that pair's distance from the means, in sigmas."""
    change: Float[Array, ""]
    """What the last iteration did to `chi_square`."""


def times(matrix: Float[Array, "m n"], vector: Float[Array, " n"]) -> Float[Array, " m"]:
    """Return the product of a small matrix and a vector."""
    return product(matrix, vector[None])[:, 0]


def inverse_3x3(matrix: Float[Array, "3 3"]) -> Float[Array, "3 3"]:
    """Return the inverse of a positive definite matrix, from its triangular factors."""
    whiten, _ = whitening_3x3(matrix)
    return materialised(product(whiten.T, whiten.T))


def whitening_3x3(matrix: Float[Array, "3 3"]) -> tuple[Float[Array, "3 3"], Float[Array, "3 3"]]:
    """Return the inverse of a positive definite matrix's Cholesky factor, and that factor."""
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


def _linearised(pair: Cloud, deviates: Float[Array, " 12"], time: Array) -> Relative:
    """Return the relative state at a time, to first order about some deviates."""
    states, slopes = jax.vmap(state_and_slopes, (0, 0, None))(pair, deviates.reshape(2, 6), time)
    root = materialised(jnp.concatenate([-slopes[0], slopes[1]], 1))
    return Relative(materialised(states[1] - states[0] - times(root, deviates)), root)


def peak_overlap(pair: Cloud, radius: Array, time: Array, iterations: int) -> Overlap:
    """Return the overlap at a time after the epoch, by Gauss and Newton's iteration.

    Args:
        pair: the two orbits, stacked along a first axis.
    """

    def iterate(old: Overlap, _: None) -> tuple[Overlap, None]:
        relative = _linearised(pair, old.deviates, time)
        miss = relative.mean[:3]
        root = relative.root[:3]
        covariance = product(root, root) + (_BLUR * radius) ** 2 * jnp.eye(3)
        weighted = materialised(times(inverse_3x3(materialised(covariance)), miss))
        chi_square = jnp.sum(miss * weighted)
        deviates = (
            -times(root.T, weighted) * _FARTHEST / jnp.sqrt(jnp.maximum(chi_square, _FARTHEST**2))
        )
        return Overlap(relative, deviates, chi_square, chi_square - old.chi_square), None

    unknown = Relative(jnp.zeros(6), jnp.zeros((6, 12)))
    first = Overlap(unknown, jnp.zeros(12), jnp.zeros(()), jnp.zeros(()))
    last, _ = lax.scan(iterate, first, length=iterations)
    return last
