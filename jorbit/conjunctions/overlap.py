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
from jorbit.runtime.components import matrix_times, product
from jorbit.runtime.linalg import inverse_3x3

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


def _linearised(pair: Cloud, deviates: Float[Array, " 12"], time: Array) -> Relative:
    """Return the relative state at a time, to first order about some deviates."""
    states, slopes = jax.vmap(state_and_slopes, (0, 0, None))(pair, deviates.reshape(2, 6), time)
    root = materialised(jnp.concatenate([-slopes[0], slopes[1]], 1))
    return Relative(materialised(states[1] - states[0] - matrix_times(root, deviates)), root)


def peak_overlap(pair: Cloud, radius: Array, time: Array, iterations: int) -> Overlap:
    """Return the overlap at a time after the epoch, by Gauss-Newton iteration.

    Args:
        pair: the two orbits, stacked along a first axis.
    """

    def iterate(old: Overlap, _: None) -> tuple[Overlap, None]:
        relative = _linearised(pair, old.deviates, time)
        miss = relative.mean[:3]
        root = relative.root[:3]
        covariance = product(root, root) + (_BLUR * radius) ** 2 * jnp.eye(3)
        weighted = materialised(matrix_times(inverse_3x3(materialised(covariance)), miss))
        chi_square = jnp.sum(miss * weighted)
        shortening = _FARTHEST / jnp.sqrt(jnp.maximum(chi_square, _FARTHEST**2))
        deviates = -shortening * matrix_times(root.T, weighted)
        return Overlap(relative, deviates, chi_square, chi_square - old.chi_square), None

    unknown = Relative(jnp.zeros(6), jnp.zeros((6, 12)))
    first = Overlap(unknown, jnp.zeros(12), jnp.zeros(()), jnp.zeros(()))
    last, _ = lax.scan(iterate, first, length=iterations)
    return last
