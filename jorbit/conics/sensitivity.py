"""How a change or an uncertainty of the initial state moves the final one."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jorbit.conics.covariance import draw, is_covariance, require_covariance, transform
from jorbit.conics.propagation import advance, assemble, coefficients, describe, propagate
from jorbit.conics.universal import Invariants, variation
from jorbit.conversions import julian_dates
from jorbit.errors import InputError
from jorbit.runtime.arguments import align, as_floats, batch_shape, check_trailing, with_rank
from jorbit.runtime.compilation import compiled, isolated
from jorbit.runtime.components import Vector, combine, dot, join, split
from jorbit.units import consistent


class Integrated(Protocol):
    """A dynamics that depends on the date, such as `Planets`."""

    @property
    def mu(self) -> float:
        """The central body's gravitational parameter."""

    def __call__(self, state: Any, epoch: Any, dt: Any) -> Array:
        """Return the states `dt` after `epoch`."""


class _Factors(NamedTuple):
    """The transition matrix D + U·K·Uᵀ, in which U holds `basis` once for positions and once for velocities."""

    diagonal: Float[Array, "... 2 2"]
    """D: the multiple of the identity in each 3×3 block."""
    basis: Float[Array, "... 2 3"]
    """r, and the velocity across it."""
    core: Float[Array, "... 4 4"]
    """K."""


def _matrix(entries: list[Array], rows: int) -> Array:
    joined = join(entries)
    return joined.reshape(*joined.shape[:-1], rows, len(entries) // rows)


def _slopes(state: Array, dt: Array, mu: Array, a: Array, b: Array) -> Float[Array, "... 6"]:
    """Return the derivatives of a and b along σ, p and log m, through which alone the state moves them."""
    orbit = describe(state, mu)[0]
    return join(
        [slope for change in _units(orbit) for slope in variation(a, b, orbit, dt, change, 0 * dt)]
    )


def _units(orbit: Invariants) -> list[Invariants]:
    return [Invariants(*(jnp.full_like(x, i == k) for i, x in enumerate(orbit))) for k in range(3)]


def _factor_entries(
    state: Array, mu: Array, a: Array, b: Array, slopes: Array
) -> tuple[list[Array], list[Array], list[Array]]:
    """Return the entries of the three `_Factors`, row by row."""
    r, (orbit, inverse, across) = split(state)[:3], describe(state, mu)

    def gradient(sigma: Array, p: Array, m: Array) -> list[Array]:
        """Turn slopes along σ, p and log m into gradients in position and in velocity, on the basis."""
        of_position = -orbit.sigma * sigma - 2 * orbit.p * p - 3 * m, sigma - 2 * orbit.sigma * p
        return [x * inverse**2 for x in (*of_position, sigma, 2 * p)]

    by_sigma, by_p, by_m = (
        jax.jvp(coefficients, (a, b, orbit), (d_a, d_b, change._replace(m=orbit.m * change.m)))[1]
        for change, d_a, d_b in zip(
            _units(orbit), split(slopes)[::2], split(slopes)[1::2], strict=True
        )
    )
    values, diagonal, core = coefficients(a, b, orbit), [], []
    for k in 0, 2:  # the position, then the change of velocity: each is f·r + g·(v − σr)
        f, g = values[k : k + 2]
        diagonal += [f - g * orbit.sigma, g + k / 2]
        core += gradient(by_sigma[k] - g, by_p[k], by_m[k]) + gradient(
            by_sigma[k + 1], by_p[k + 1], by_m[k + 1]
        )
    return diagonal, r + across, core


def _factors(state: Array, mu: Array, a: Array, b: Array, slopes: Array) -> _Factors:
    diagonal, basis, core = _factor_entries(state, mu, a, b, slopes)
    return _Factors(_matrix(diagonal, 2), _matrix(basis, 2), _matrix(core, 4))


def propagate_with_adjoint(
    state: Float[Array, "m 6"], dt: Float[Array, " m"], mu: Float[Array, " #m"]
) -> tuple[Float[Array, "m 6"], Callable[[Vector], list[Array]]]:
    """Return the states after `dt`, and the map from a gradient in those to one in the first states.

    The map takes and returns six components. It is `jax.vjp` in closed form, which compiles sooner
    and runs faster.
    """
    a, b = advance(state, dt, mu)
    slopes = isolated(_slopes, state, dt, mu, a, b)

    def adjoint(gradient: Vector) -> list[Array]:
        diagonal, basis, core = _factor_entries(state, mu, a, b, slopes)
        radial, across = basis[:3], basis[3:]
        in_position, in_velocity = gradient[:3], gradient[3:]
        on_basis = [
            dot(part, axis) for part in (in_position, in_velocity) for axis in (radial, across)
        ]
        result = []
        for block in range(2):
            direct = combine(diagonal[block], in_position, diagonal[2 + block], in_velocity)
            along_radial, along_across = (dot(on_basis, core[2 * block + k :: 4]) for k in range(2))
            result += combine(1, direct, 1, combine(along_radial, radial, along_across, across))
        return result

    return isolated(assemble, state, mu, a, b), adjoint


def _transition(state: Array, dt: Array, mu: Array, a: Array, b: Array) -> _Factors:
    return isolated(_factors, state, mu, a, b, isolated(_slopes, state, dt, mu, a, b))


def _entries(matrix: Array) -> list[list[Array]]:
    """Return a matrix's entries, each with a last axis along which to broadcast."""
    return [
        [matrix[..., i, j, None] for j in range(matrix.shape[-1])] for i in range(matrix.shape[-2])
    ]


def _wings(factors: _Factors, cov: Array) -> Float[Array, "... 4 6"]:
    """Return the Y for which Φ·C·Φᵀ = D·C·Dᵀ + U·Y + (U·Y)ᵀ. Its transpose is (D + U·K·Uᵀ/2)·C·U·Kᵀ."""
    (diagonal, (r, across), core), columns = map(_entries, factors), split(factors.core)
    rows = combine(columns[0], r, columns[1], across) + combine(columns[2], r, columns[3], across)
    x = [dot(row, rows) for row in _entries(cov)]
    shadows = [dot(axis, part) / 2 for part in (x[:3], x[3:]) for axis in (r, across)]
    components = []
    for (f, g), on_r, on_across in zip(diagonal, core[::2], core[1::2], strict=True):
        bend = combine(dot(on_r, shadows), r, dot(on_across, shadows), across)
        components += combine(1, combine(f, x[:3], g, x[3:]), 1, bend)
    return join(components)


def _spread(factors: _Factors, wings: Array, cov: Array) -> Float[Array, "... 6 6"]:
    """Return D·C·Dᵀ + U·Y + (U·Y)ᵀ. Each index of six is cut into a block and a component."""
    diagonal, basis, _ = factors
    wings, cov = (
        wings.reshape(*wings.shape[:-2], 2, 2, 2, 3),
        cov.reshape(*cov.shape[:-2], 2, 3, 2, 3),
    )
    terms = []
    for m in range(2):
        terms.append(basis[..., None, m, :, None, None] * wings[..., :, m, None, :, :])
        terms.append(
            basis[..., None, None, None, m, :]
            * jnp.moveaxis(wings[..., m, :, :], -3, -1)[..., None]
        )
        for n in range(2):
            weight = diagonal[..., :, m, None, None, None] * diagonal[..., None, None, :, n, None]
            terms.append(weight * cov[..., None, m, :, None, n, :])
    return _square(functools.reduce(jnp.add, terms))


def _square(blocks: Float[Array, "... 2 3 2 3"]) -> Float[Array, "... 6 6"]:
    return blocks.reshape(*blocks.shape[:-4], 6, 6)


def _is_integrated(mu: "ArrayLike | Integrated", epoch: ArrayLike | None) -> TypeGuard[Integrated]:
    """Return whether a dynamics stands in the place of mu, and check that it alone has an epoch."""
    if callable(mu) and epoch is None:
        raise InputError(
            "Motion among the planets depends on the date. Give the state's, as epoch=."
        )
    if not callable(mu) and epoch is not None:
        raise InputError(
            "Two-body motion has no use for an epoch. Leave it out, or give a Planets for mu."
        )
    return callable(mu)


def _integrate(dynamics: Integrated, state: Array, dt: Array, epoch: Any) -> Float[Array, "... 6"]:
    """Return the states after `dt`, with the arguments broadcast as in `propagate`."""
    epoch = julian_dates(epoch, "tdb", "epoch")
    if state.ndim == 1 and not np.ndim(epoch):
        return dynamics(state, epoch, dt)
    shape = batch_shape(state=state.shape[:-1], dt=dt.shape, epoch=np.shape(epoch))
    states = jnp.broadcast_to(state, (*shape, 6))
    return dynamics(states, epoch, jnp.broadcast_to(dt, shape)[..., None])[..., 0, :]


def _integrated_transition(
    dynamics: Integrated, state: Array, dt: Array, epoch: Any
) -> tuple[Array, Array]:
    """Return the states after `dt` and their transition matrices, which are NaN where the states are."""

    def moved(offset: Array) -> tuple[Array, Array]:
        final = _integrate(dynamics, state + with_rank(offset, state.ndim), dt, epoch)
        return final, final

    matrix, final = jax.jacfwd(moved, has_aux=True)(jnp.zeros(6, state.dtype))
    return final, jnp.where(jnp.isnan(final)[..., None], jnp.nan, matrix)


def transition_matrix(
    state: ArrayLike, dt: ArrayLike, mu: "ArrayLike | Integrated", *, epoch: ArrayLike | None = None
) -> Float[Array, "... 6 6"]:
    """Return ∂(final state)/∂(initial state). Arguments are as in `propagate`.

    With a number for `mu` it is in closed form. A `Planets` in its place needs the state's `epoch`.
    """
    if not _is_integrated(mu, epoch):
        return _conic_transition(state, dt, cast(ArrayLike, mu))
    state, dt = as_floats(*list(consistent({"state": state, "dt": dt, "mu": mu.mu}).values())[:2])
    check_trailing("state", state, 6)
    return _integrated_transition(mu, state, dt, epoch)[1]


@compiled
def _conic_transition(state: ArrayLike, dt: ArrayLike, mu: ArrayLike) -> Float[Array, "... 6 6"]:
    state, dt, mu = align(state=state, dt=dt, mu=mu)
    diagonal, basis, core = _transition(state, dt, mu, *advance(state, dt, mu))
    blocks = diagonal[..., :, None, :, None] * with_rank(
        jnp.eye(3, dtype=state.dtype)[:, None], state.ndim + 3
    )
    for m, n in itertools.product(range(2), repeat=2):
        outer = basis[..., None, m, :, None, None] * basis[..., None, None, None, n, :]
        blocks += core[..., m::2, None, n::2, None] * outer
    return _square(blocks)


def _checked(
    state: ArrayLike, covariance: ArrayLike, dt: ArrayLike, mu: ArrayLike
) -> tuple[Array, ...]:
    state, covariance, dt, mu = as_floats(
        *consistent({"state": state, "cov": covariance, "dt": dt, "mu": mu}).values()
    )
    check_trailing("state", state, 6)
    check_trailing("covariance", covariance, 6, 6)
    batch_shape(state=state.shape[:-1], covariance=covariance.shape[:-2], dt=dt.shape, mu=mu.shape)
    return state, covariance, dt, mu


@compiled
def _propagate_covariance(
    state: ArrayLike, cov: ArrayLike, dt: ArrayLike, mu: ArrayLike
) -> tuple[Array, ...]:
    state, cov, dt, mu = _checked(state, cov, dt, mu)
    rank = max(state.ndim - 1, cov.ndim - 2, dt.ndim, mu.ndim)
    state, dt, mu = with_rank(state, rank + 1), with_rank(dt, rank), with_rank(mu, rank)
    a, b = advance(state, dt, mu)
    factors, cov, valid = (
        _transition(state, dt, mu, a, b),
        with_rank(cov, rank + 2),
        isolated(is_covariance, cov),
    )
    result = _spread(factors, isolated(_wings, factors, cov), cov)
    result = jnp.where(with_rank(valid, rank)[..., None, None], result, jnp.nan)
    return jnp.broadcast_to(assemble(state, mu, a, b), result.shape[:-1]), result, valid


def propagate_covariance(
    state: ArrayLike,
    cov: ArrayLike,
    dt: ArrayLike,
    mu: "ArrayLike | Integrated",
    *,
    epoch: ArrayLike | None = None,
) -> tuple[Float[Array, "... 6"], Float[Array, "... 6 6"]]:
    """Return the state after `dt` and its covariance, to first order.

    A `cov` that is not symmetric positive semi-definite is an error, or gives NaN inside compiled code.
    A `Planets` in the place of `mu` needs the state's `epoch`.
    """
    if _is_integrated(mu, epoch):
        state, cov, dt, _ = _checked(state, cov, dt, mu.mu)
        final, matrix = _integrated_transition(mu, state, dt, epoch)
        cov = transform(matrix, cov)
        return jnp.broadcast_to(final, cov.shape[:-1]), cov
    state, cov, valid = _propagate_covariance(state, cov, dt, cast(ArrayLike, mu))
    require_covariance(valid, "cov")
    return state, cov


def propagate_samples(
    key: PRNGKeyArray,
    state: ArrayLike,
    cov: ArrayLike,
    dt: ArrayLike,
    mu: "ArrayLike | Integrated",
    *,
    count: int,
    epoch: ArrayLike | None = None,
) -> Float[Array, "count ... 6"]:
    """Return `count` draws from the Gaussian (state, cov), each propagated exactly, along a new first axis.

    The Gaussian is one of elements, so the draws bend with the orbit. A draw is one body: it is the
    same for every time that `dt` holds for its state. A `Planets` for `mu` needs the state's `epoch`.
    """
    central = mu.mu if _is_integrated(mu, epoch) else cast(ArrayLike, mu)
    state, cov, dt, central = _checked(state, cov, dt, central)
    valid = jax.jit(is_covariance)(cov)
    require_covariance(valid, "cov")
    rank = max(state.ndim - 1, cov.ndim - 2, dt.ndim, central.ndim)
    cov = jnp.where(valid[..., None, None], cov, jnp.nan)
    draws = draw(key, with_rank(state, rank + 1), cov, central, count)
    return _integrate(mu, draws, dt, epoch) if callable(mu) else propagate(draws, dt, central)
