"""An orbit with Gaussian errors in its elements, in a form that is cheap to move and differentiate.

What bends a cloud of orbits is their spread along the track, which is a spread in time. So each
member is written as a state near the mean one, and the time by which the member is ahead of that
state. The time is linear in the deviates. The state is so nearly linear that a quadratic through a
few members of `conics/uncertainty.py` follows it.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jorbit.conics.propagation import propagate
from jorbit.conics.uncertainty import orbit_at, orbit_normal
from jorbit.records.orbits import PRINTED_ROUNDING
from jorbit.runtime.compilation import materialised
from jorbit.runtime.components import matrix_times, product

# The members lie this many sigmas out, along each axis and each pair of axes.
_SAMPLED_SIGMAS = 2.0
_AXES = np.eye(6)
_PAIRS = np.array([first + second for first, second in itertools.combinations(_AXES, 2)])
_MEMBERS = _SAMPLED_SIGMAS * np.concatenate([_AXES, -_AXES, _PAIRS, -_PAIRS])

_LEAST_PIVOT = 1e-14  # a smaller share of a variance counts as none


class Cloud(NamedTuple):
    """An uncertain orbit, as a function of six standard normal deviates u.

    The member at u is the state mean + (slopes + bends·u)·u, propagated by the time lead·u.
    """

    mean: Float[Array, " 6"]
    root: Float[Array, "6 6"]
    """The state's covariance is root·rootᵀ."""
    mu: Float[Array, ""]
    held: Bool[Array, ""]
    """False if the cloud is too wide for any elements, and so is normal in the state."""
    lead: Float[Array, " 6"]
    slopes: Float[Array, "6 6"]
    bends: Float[Array, "6 6 6"]


def triangular_root(matrix: Float[Array, "6 6"]) -> tuple[Float[Array, "6 6"], Bool[Array, ""]]:
    """Return a covariance's Cholesky factor, and whether the matrix is a covariance, to rounding.

    A direction with no variance left gets a column of zeros. Unlike a root from eigenvectors, this
    one has a derivative where variances are equal.
    """
    variances = jnp.diag(matrix)
    sigmas = jnp.sqrt(jnp.where(variances == 0, 1.0, abs(variances)))
    correlations = matrix / jnp.outer(sigmas, sigmas)

    def take_column(rest: Array, index: Array) -> tuple[Array, Array]:
        left = jnp.diag(rest)
        usable = left[index] > _LEAST_PIVOT
        column = rest[index] / jnp.sqrt(jnp.where(usable, left[index], 1.0))
        # Only a matrix that rounding has spoilt asks a column for more variance than is left.
        most = jnp.sqrt(jnp.maximum(left, 0) + _LEAST_PIVOT)
        column = jnp.where(usable & (np.arange(6) >= index), jnp.clip(column, -most, most), 0.0)
        return rest - jnp.outer(column, column), column

    _, columns = lax.scan(take_column, (correlations + correlations.T) / 2, jnp.arange(6))
    misfit = abs(product(columns.T, columns.T) - correlations)
    return sigmas[:, None] * columns.T, jnp.all(misfit <= PRINTED_ROUNDING)


def _to_coefficients() -> Float[np.ndarray, "42 members"]:
    """Return the matrix from values at the members to a quadratic's slopes and symmetric bends."""
    products = _MEMBERS[:, :, None] * _MEMBERS[:, None, :]
    return np.linalg.pinv(np.hstack([_MEMBERS, products.reshape(len(_MEMBERS), -1)]))


def cloud_of(state: Float[Array, " 6"], root: Float[Array, "6 6"], mu: Array) -> Cloud:
    """Return the cloud that has this mean and, to first order, the covariance root·rootᵀ."""
    normal = orbit_normal(state, root, mu)
    velocity = state[3:]
    lead = velocity @ root[:3] / jnp.sum(velocity * velocity)
    members = jax.vmap(orbit_at, (None, 0))(normal, jnp.asarray(_MEMBERS))
    set_back = propagate(members, -(_MEMBERS @ lead), mu)
    coefficients = (_to_coefficients() @ (set_back - state[None])).T
    slopes, bends = jnp.split(coefficients, [6], 1)
    return Cloud(state, root, mu, normal.held, lead, slopes, bends.reshape(6, 6, 6))


def state_and_slopes(
    cloud: Cloud, deviates: Float[Array, " 6"], time: Array
) -> tuple[Float[Array, " 6"], Float[Array, "6 6"]]:
    """Return one member's state at a time after the epoch, and its derivatives in the deviates."""
    bending = materialised(product(cloud.bends, deviates[None, None])[..., 0])
    start = materialised(cloud.mean + matrix_times(cloud.slopes + bending, deviates))
    elapsed = time + jnp.sum(cloud.lead * deviates)
    move = functools.partial(propagate, mu=cloud.mu)

    def along(change: Array, delay: Array) -> tuple[Array, Array]:
        return jax.jvp(move, (start, elapsed), (change, delay))

    return jax.vmap(along, (1, 0), (None, 1))(cloud.slopes + 2 * bending, cloud.lead)
