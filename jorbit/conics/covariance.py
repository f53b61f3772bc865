"""Checking, transforming and sampling covariance matrices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jorbit.conics.uncertainty import orbit_at, orbit_normal
from jorbit.errors import InputError
from jorbit.runtime.arguments import with_rank
from jorbit.runtime.compilation import is_traced, isolated
from jorbit.runtime.components import product
from jorbit.runtime.elementary import reciprocal


def is_covariance(matrix: Float[Array, "... n n"]) -> Bool[Array, "..."]:
    """Return whether each matrix is symmetric and positive semi-definite.

    The tolerance is half the digits of the matrix's type, and is free of the units.
    """
    size = matrix.shape[-1]
    info = jnp.finfo(matrix.dtype)
    slack = float(info.eps) ** 0.5
    lower = [[matrix[..., i, j] for j in range(i + 1)] for i in range(size)]
    symmetric = [
        (lower[i][j] - matrix[..., j, i]) ** 2 <= slack**2 * lower[i][i] * lower[j][j]
        for i in range(size)
        for j in range(i + 1)
    ]
    # Gaussian elimination. Unlike that of `runtime.linalg`, it is unrolled, so that it vectorises
    # over the batch, and it raises each pivot a little, so that a singular matrix passes.
    positive = []
    for k in range(size):
        pivot = lower[k][k] + slack * matrix[..., k, k] + info.tiny / info.eps
        positive.append(pivot > 0)
        for i in range(k + 1, size):
            factor = lower[i][k] * reciprocal(pivot)
            for j in range(k + 1, i + 1):
                lower[i][j] -= factor * lower[j][k]
    return functools.reduce(jnp.logical_and, symmetric + positive)


def require_covariance(valid: Bool[Array, "..."], name: str = "covariance") -> None:
    """Raise an error that names the first matrix that `is_covariance` found not `valid`.

    Inside compiled code `valid` is not yet known, and nothing happens.
    """
    if is_traced(valid) or np.all(valid):
        return
    if valid.ndim:
        first = np.argwhere(~np.asarray(valid))[0]
        name += str(first.tolist())
    raise InputError(f"{name} is not a finite, symmetric, positive semi-definite matrix.")


@jax.jit
def _transform_or_nan(jacobian: Array, covariance: Array) -> tuple[Array, Array]:
    """Return J·C·Jᵀ, with NaN for each C that is not a covariance, and whether each C is one."""
    valid = isolated(is_covariance, covariance)
    rank = max(jacobian.ndim, covariance.ndim)
    jacobian = with_rank(jacobian, rank)
    covariance = with_rank(covariance, rank)
    result = product(isolated(product, jacobian, covariance), jacobian)
    return jnp.where(with_rank(valid[..., None, None], rank), result, jnp.nan), valid


def transform(
    jacobian: Float[Array, "... m n"], covariance: Float[Array, "... n n"]
) -> Float[Array, "... m m"]:
    """Return J·C·Jᵀ. A C that is no covariance is an error, or NaN inside compiled code."""
    result, valid = _transform_or_nan(jacobian, covariance)
    require_covariance(valid)
    return result


def covariance_root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return an L with L·Lᵀ = covariance, which may be singular."""
    # The correlations have eigenvalues of like size, whatever the units.
    scale = jnp.sqrt(jnp.diagonal(covariance))
    divisor = jnp.where(scale > 0, scale, 1)
    values, vectors = jnp.linalg.eigh(covariance / divisor[:, None] / divisor[None, :])
    return scale[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))[None, :]


@functools.partial(jax.jit, static_argnames="count")
def draw(
    key: PRNGKeyArray,
    mean: Float[Array, "... n"],
    covariance: Float[Array, "... n n"],
    mu: Float[Array, "..."],
    count: int,
) -> Float[Array, "count ... n"]:
    """Return `count` states, with any further parameters, drawn as normal in elements."""
    size = mean.shape[-1]
    batch = jnp.broadcast_shapes(mean.shape[:-1], covariance.shape[:-2], mu.shape)
    means = jnp.broadcast_to(mean, (*batch, size)).reshape(-1, size)
    covariances = jnp.broadcast_to(covariance, (*batch, size, size)).reshape(-1, size, size)
    # One at a time, since a batch of LAPACK calls can deadlock: see `runtime.linalg`.
    roots = jax.lax.map(covariance_root, covariances)
    normals = jax.vmap(orbit_normal)(means, roots, jnp.broadcast_to(mu, batch).ravel())
    deviates = jax.random.normal(key, (count, *means.shape), mean.dtype)
    draws = jax.vmap(jax.vmap(orbit_at), in_axes=(None, 0))(normals, deviates)
    return draws.reshape(count, *batch, size)
