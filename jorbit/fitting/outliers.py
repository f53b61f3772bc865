"""Which observations to leave out, and which to take back.

Fitting the rest by least squares minimises a truncated quadratic loss, and leaves the covariance
calibrated.
"""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

# The rules are plain comparisons, which serve compiled code and the host alike.
Values = TypeVar("Values", Array, np.ndarray)

# While the fit is still rough, or the sigmas too small, nothing within this multiple of the median
# score goes.
MEDIAN_MULTIPLE = 9.0
# After this many rounds observations can only leave, so the rounds must end.
FREE_ROUNDS = 8
# An outlier returns only when clearly inside the limit, so that none goes back and forth.
_RETURN_FRACTION = 0.85
# One gross outlier raises the scores of its neighbours, so a round removes only scores within this
# factor of the worst.
_WORST_FIRST = 10.0
# A fit with no observation to spare has a leverage of 1. This keeps its scores finite.
_MOST_LEVERAGE = 0.999


def chi_square_limit(dof: Values, sigmas: float) -> Values:
    """Return the chi-square that is as rare as a normal deviate of `sigmas`.

    This is Wilson and Hilferty's cube root. Fewer degrees of freedom than one count as one.
    """
    dof = dof + (dof < 1) * (1 - dof)
    return dof * (1 - 2 / (9 * dof) + sigmas * (2 / (9 * dof)) ** 0.5) ** 3


def masked_median(values: Float[Array, " m"], mask: Bool[Array, " m"]) -> Float[Array, ""]:
    """Return the upper median of the chosen values, with NaN counted as infinite."""
    return jnp.sort(jnp.where(mask & ~jnp.isnan(values), values, jnp.inf))[mask.sum() // 2]


def leave_one_out_scores(
    residuals: Float[Array, "m d"], leverage: Float[Array, "m d d"], used: Bool[Array, " m"]
) -> Float[Array, " m"]:
    """Return each observation's chi-square against the fit of all the others.

    A fit bends toward the observations that it uses and is uncertain about the rest. Allowing for
    both gives an observation the same score in or out (Carpino, Milani and Chesley 2003, Icarus
    166, 248).
    """
    size = residuals.shape[-1]
    sign = jnp.where(used, -_MOST_LEVERAGE, 1)
    covariance = jnp.eye(size)[None] + sign[:, None, None] * leverage
    total = jnp.zeros(len(residuals))
    for k in range(size):  # Gaussian elimination; the matrices are too small for a library call
        column = covariance[:, :, k] / covariance[:, k, k, None]
        total += residuals[:, k] ** 2 / covariance[:, k, k]
        residuals = residuals - column * residuals[:, k, None]
        covariance = covariance - column[:, :, None] * covariance[:, None, k]
    return total


def is_inlier(
    score: Values, used: Values, limit: Values, worst: Values, rounds: Values | int
) -> Values:
    """Return whether to use each observation next.

    Args:
        limit: the score beyond which an observation is an outlier.
        worst: the highest score among those that the fit uses.
        rounds: how many times the choice has been revised already.
    """
    stays = (score <= limit) | (score <= worst / _WORST_FIRST)
    returns = (score <= _RETURN_FRACTION * limit) & (rounds < FREE_ROUNDS)
    return (used & stays) | (~used & returns)
