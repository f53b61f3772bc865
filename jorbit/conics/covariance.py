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
    """Return whether each matrix is symmetric and positive semi-definite, to half the digits of its type."""
    # Gaussian elimination, unrolled so that it vectorises over the batch. Every test is free of the units.
    size, info = matrix.shape[-1], jnp.finfo(matrix.dtype)
    slack = float(info.eps) ** 0.5
    rows = [[matrix[..., i, j] for j in range(i + 1)] for i in range(size)]
    tests = [
        (rows[i][j] - matrix[..., j, i]) ** 2 <= slack**2 * rows[i][i] * rows[j][j]
        for i in range(size)
        for j in range(i + 1)
    ]
    for k in range(size):
        pivot = rows[k][k] + slack * matrix[..., k, k] + info.tiny / info.eps
        tests.append(pivot > 0)
        for i in range(k + 1, size):
            factor = rows[i][k] * reciprocal(pivot)
            for j in range(k + 1, i + 1):
                rows[i][j] -= factor * rows[j][k]
    return functools.reduce(jnp.logical_and, tests)


def require_covariance(valid: Bool[Array, "..."], name: str = "covariance") -> None:
    """Raise unless `valid` is true throughout. Inside compiled code it is not yet known, and nothing happens."""
    if not is_traced(valid) and not np.all(valid):
        index = f"[{', '.join(map(str, np.argwhere(~np.asarray(valid))[0]))}]" if valid.ndim else ""
        raise InputError(
            f"{name}{index} is not a finite, symmetric, positive semi-definite matrix."
        )


@jax.jit
def _transform_or_nan(jacobian: Array, covariance: Array) -> tuple[Array, Array]:
    """Return J·C·Jᵀ, which is NaN where C is no covariance, and where C is one."""
    valid, rank = isolated(is_covariance, covariance), max(jacobian.ndim, covariance.ndim)
    jacobian, covariance = with_rank(jacobian, rank), with_rank(covariance, rank)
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
    """Return `count` states, with any further parameters, from a normal distribution of elements."""
    size = mean.shape[-1]
    batch = jnp.broadcast_shapes(mean.shape[:-1], covariance.shape[:-2], mu.shape)
    means = jnp.broadcast_to(mean, (*batch, size)).reshape(-1, size)
    covariances = jnp.broadcast_to(covariance, (*batch, size, size)).reshape(-1, size, size)
    # One at a time, since a batch of LAPACK calls can deadlock: see `runtime.elimination`.
    roots = jax.lax.map(covariance_root, covariances)
    normals = jax.vmap(orbit_normal)(means, roots, jnp.broadcast_to(mu, batch).ravel())
    deviates = jax.random.normal(key, (count, *means.shape), mean.dtype)
    draws = jax.vmap(jax.vmap(orbit_at), in_axes=(None, 0))(normals, deviates)
    return draws.reshape(count, *batch, size)
