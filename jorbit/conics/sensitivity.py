"""How a change or an uncertainty of the initial state moves the final one.

For two bodies the transition matrix Φ has a closed form. The final state is a combination of the
initial position and velocity, whose coefficients depend on the state only through the three
invariants σ, p and m of `universal`. So Φ is a simple matrix D plus a correction U·K·Uᵀ of rank
four, and a covariance is propagated through those factors without forming Φ.

Among the planets, Φ is the derivative of the integration.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeGuard, cast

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

    def __call__(self, state: Array, epoch: ArrayLike, dt: Array) -> Array:
        """Return the states `dt` after `epoch`."""


class _Factors(NamedTuple):
    """The transition matrix, as D + U·K·Uᵀ.

    The 6×4 matrix U holds the two vectors of `basis` once for positions and once for velocities.
    """

    diagonal: Float[Array, "... 2 2"]
    """D: the multiple of the identity in each 3×3 block."""
    basis: Float[Array, "... 2 3"]
    """r, and the velocity across it."""
    core: Float[Array, "... 4 4"]
    """K."""


def _matrix(entries: list[Array], rows: int) -> Array:
    """Return a batch of matrices, from their entries row by row."""
    joined = join(entries)
    return joined.reshape(*joined.shape[:-1], rows, len(entries) // rows)


def _unit_changes(orbit: Invariants) -> list[Invariants]:
    """Return a unit change of each invariant in turn: σ, p and log m."""
    return [Invariants(*(jnp.full_like(x, i == k) for i, x in enumerate(orbit))) for k in range(3)]


def _slopes(state: Array, dt: Array, mu: Array, a: Array, b: Array) -> Float[Array, "... 6"]:
    """Return the derivatives of Levi-Civita's a and b along σ, then along p, then along log m."""
    orbit, _, _ = describe(state, mu)
    slopes: list[Array] = []
    for change in _unit_changes(orbit):
        slopes += variation(a, b, orbit, dt, change, 0 * dt)
    return join(slopes)


def _factor_entries(
    state: Array, mu: Array, a: Array, b: Array, slopes: Array
) -> tuple[list[Array], list[Array], list[Array]]:
    """Return the entries of the diagonal, the basis and the core of `_Factors`, row by row."""
    r = split(state)[:3]
    orbit, inverse, across = describe(state, mu)

    def gradient(by_sigma: Array, by_p: Array, by_m: Array) -> list[Array]:
        """Turn slopes along σ, p and log m into gradients in r and in v, on the basis."""
        in_position = [
            -orbit.sigma * by_sigma - 2 * orbit.p * by_p - 3 * by_m,
            by_sigma - 2 * orbit.sigma * by_p,
        ]
        in_velocity = [by_sigma, 2 * by_p]
        return [x * inverse**2 for x in (*in_position, *in_velocity)]

    def coefficient_slopes(change: Invariants, d_a: Array, d_b: Array) -> tuple[Array, ...]:
        absolute = change._replace(m=orbit.m * change.m)
        _, derivatives = jax.jvp(coefficients, (a, b, orbit), (d_a, d_b, absolute))
        return derivatives

    by_sigma, by_p, by_m = map(
        coefficient_slopes, _unit_changes(orbit), split(slopes)[::2], split(slopes)[1::2]
    )
    values = coefficients(a, b, orbit)
    diagonal = []
    core = []
    # The new position is f·r + g·(v − σr). The new velocity has that form too, plus the old one.
    for of_f, of_g, old_velocity in (0, 1, 0.0), (2, 3, 1.0):
        f = values[of_f]
        g = values[of_g]
        diagonal += [f - g * orbit.sigma, g + old_velocity]
        core += gradient(by_sigma[of_f] - g, by_p[of_f], by_m[of_f])
        core += gradient(by_sigma[of_g], by_p[of_g], by_m[of_g])
    return diagonal, [*r, *across], core


def _factors(state: Array, mu: Array, a: Array, b: Array, slopes: Array) -> _Factors:
    diagonal, basis, core = _factor_entries(state, mu, a, b, slopes)
    return _Factors(_matrix(diagonal, 2), _matrix(basis, 2), _matrix(core, 4))


def propagate_with_adjoint(
    state: Float[Array, "m 6"], dt: Float[Array, " m"], mu: Float[Array, " #m"]
) -> tuple[Float[Array, "m 6"], Callable[[Vector], list[Array]]]:
    """Return the states after `dt`, and a map from a gradient in them to one in the initial states.

    The map takes and returns six components. It is `jax.vjp` in closed form, which compiles sooner
    and runs faster.
    """
    a, b = advance(state, dt, mu)
    slopes = isolated(_slopes, state, dt, mu, a, b)

    def adjoint(gradient: Vector) -> list[Array]:
        diagonal, basis, core = _factor_entries(state, mu, a, b, slopes)
        radial = basis[:3]
        across = basis[3:]
        in_position = gradient[:3]
        in_velocity = gradient[3:]
        on_basis = [
            dot(part, axis) for part in (in_position, in_velocity) for axis in (radial, across)
        ]
        core_columns = [core[k::4] for k in range(4)]
        result = []
        for block in range(2):  # the initial position, then the initial velocity
            direct = combine(diagonal[block], in_position, diagonal[2 + block], in_velocity)
            along_radial = dot(on_basis, core_columns[2 * block])
            along_across = dot(on_basis, core_columns[2 * block + 1])
            result += combine(1, direct, 1, combine(along_radial, radial, along_across, across))
        return result

    return isolated(assemble, state, mu, a, b), adjoint


def _transition(state: Array, dt: Array, mu: Array, a: Array, b: Array) -> _Factors:
    """Return the factors of the transition matrix, given Levi-Civita's a and b after dt."""
    slopes = isolated(_slopes, state, dt, mu, a, b)
    return isolated(_factors, state, mu, a, b, slopes)


def _entries(matrix: Array) -> list[list[Array]]:
    """Return a matrix's entries, each with a last axis along which to broadcast."""
    rows, columns = matrix.shape[-2:]
    return [[matrix[..., i, j, None] for j in range(columns)] for i in range(rows)]


def _cross_term(factors: _Factors, cov: Array) -> Float[Array, "... 4 6"]:
    """Return the Y for which Φ·C·Φᵀ = D·C·Dᵀ + U·Y + (U·Y)ᵀ.

    Its transpose is (D + U·K·Uᵀ/2)·C·U·Kᵀ. Each product below is a list of its rows.
    """
    diagonal = _entries(factors.diagonal)
    r, across = _entries(factors.basis)
    core = _entries(factors.core)
    k0, k1, k2, k3 = split(factors.core)
    u_k = [*combine(k0, r, k1, across), *combine(k2, r, k3, across)]
    c_u_k = [dot(row, u_k) for row in _entries(cov)]
    upper = c_u_k[:3]
    lower = c_u_k[3:]
    half_on_basis = [dot(axis, part) / 2 for part in (upper, lower) for axis in (r, across)]
    rows = []
    for (f, g), on_r, on_across in zip(diagonal, core[::2], core[1::2], strict=True):
        through_core = combine(dot(on_r, half_on_basis), r, dot(on_across, half_on_basis), across)
        rows += combine(1, combine(f, upper, g, lower), 1, through_core)
    return join(rows)


def _final_covariance(factors: _Factors, cross_term: Array, cov: Array) -> Float[Array, "... 6 6"]:
    """Return D·C·Dᵀ + U·Y + (U·Y)ᵀ, where Y is the `cross_term`.

    Each index of six is cut in two: position or velocity, then the component. Every term has the
    axes (row's block, row's component, column's block, column's component).
    """
    diagonal, basis, _ = factors
    y = cross_term.reshape(*cross_term.shape[:-2], 2, 2, 2, 3)
    cov = cov.reshape(*cov.shape[:-2], 2, 3, 2, 3)
    terms = []
    for m in range(2):
        u_y = basis[..., None, m, :, None, None] * y[..., :, m, None, :, :]
        u_transposed = basis[..., None, None, None, m, :]
        y_transposed = jnp.moveaxis(y[..., m, :, :], -3, -1)[..., None]
        terms += [u_y, u_transposed * y_transposed]
        for n in range(2):
            weight = diagonal[..., :, m, None, None, None] * diagonal[..., None, None, :, n, None]
            terms.append(weight * cov[..., None, m, :, None, n, :])
    return _from_blocks(functools.reduce(jnp.add, terms))


def _from_blocks(blocks: Float[Array, "... 2 3 2 3"]) -> Float[Array, "... 6 6"]:
    return blocks.reshape(*blocks.shape[:-4], 6, 6)


def _is_integrated(mu: "ArrayLike | Integrated", epoch: ArrayLike | None) -> TypeGuard[Integrated]:
    """Return whether `mu` is a dynamics. Raise unless an epoch is given exactly when it is."""
    if callable(mu) and epoch is None:
        raise InputError(
            "Motion among the planets depends on the date. Give the state's, as epoch=."
        )
    if not callable(mu) and epoch is not None:
        raise InputError(
            "Two-body motion has no use for an epoch. Leave it out, or give a Planets for mu."
        )
    return callable(mu)


def _integrate(
    dynamics: Integrated, state: Array, dt: Array, epoch: ArrayLike | None
) -> Float[Array, "... 6"]:
    """Return the states after `dt`, with the arguments broadcast as in `propagate`."""
    epoch = julian_dates(epoch, "tdb", "epoch")
    if state.ndim == 1 and not np.ndim(epoch):
        return dynamics(state, epoch, dt)
    shape = batch_shape(state=state.shape[:-1], dt=dt.shape, epoch=np.shape(epoch))
    states = jnp.broadcast_to(state, (*shape, 6))
    return dynamics(states, epoch, jnp.broadcast_to(dt, shape)[..., None])[..., 0, :]


def _integrated_transition(
    dynamics: Integrated, state: Array, dt: Array, epoch: ArrayLike | None
) -> tuple[Array, Array]:
    """Return the states after `dt` and their transition matrices, both NaN if not reached."""

    def moved(offset: Array) -> tuple[Array, Array]:
        final = _integrate(dynamics, state + with_rank(offset, state.ndim), dt, epoch)
        return final, final

    matrix, final = jax.jacfwd(moved, has_aux=True)(jnp.zeros(6, state.dtype))
    return final, jnp.where(jnp.isnan(final)[..., None], jnp.nan, matrix)


def transition_matrix(
    state: ArrayLike, dt: ArrayLike, mu: "ArrayLike | Integrated", *, epoch: ArrayLike | None = None
) -> Float[Array, "... 6 6"]:
    """Return ∂(final state)/∂(initial state) over the time `dt`.

    `state` is (..., 6), and its leading axes broadcast with `dt` and `mu`. With a number for `mu`
    the result is in closed form. A `Planets` in its place needs the state's `epoch`.
    """
    if not _is_integrated(mu, epoch):
        return _conic_transition(state, dt, cast(ArrayLike, mu))
    plain = consistent({"state": state, "dt": dt, "mu": mu.mu})
    state, dt = as_floats(plain["state"], plain["dt"])
    check_trailing("state", state, 6)
    _, matrix = _integrated_transition(mu, state, dt, epoch)
    return matrix


@compiled
def _conic_transition(state: ArrayLike, dt: ArrayLike, mu: ArrayLike) -> Float[Array, "... 6 6"]:
    state, dt, mu = align(state=state, dt=dt, mu=mu)
    diagonal, basis, core = _transition(state, dt, mu, *advance(state, dt, mu))
    identity = with_rank(jnp.eye(3, dtype=state.dtype)[:, None], state.ndim + 3)
    blocks = diagonal[..., :, None, :, None] * identity
    for m, n in itertools.product(range(2), repeat=2):
        outer = basis[..., None, m, :, None, None] * basis[..., None, None, None, n, :]
        blocks += core[..., m::2, None, n::2, None] * outer
    return _from_blocks(blocks)


def _checked(
    state: ArrayLike, covariance: ArrayLike, dt: ArrayLike, mu: ArrayLike
) -> tuple[Array, ...]:
    """Return the arguments as plain arrays in consistent units. Raise if their shapes clash."""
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
    """Return the two-body state and covariance after `dt`, and whether each `cov` is valid."""
    state, cov, dt, mu = _checked(state, cov, dt, mu)
    rank = max(state.ndim - 1, cov.ndim - 2, dt.ndim, mu.ndim)
    state = with_rank(state, rank + 1)
    dt = with_rank(dt, rank)
    mu = with_rank(mu, rank)
    a, b = advance(state, dt, mu)
    factors = _transition(state, dt, mu, a, b)
    valid = isolated(is_covariance, cov)
    cov = with_rank(cov, rank + 2)
    result = _final_covariance(factors, isolated(_cross_term, factors, cov), cov)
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

    A `cov` that is not symmetric positive semi-definite is an error, or gives NaN inside compiled
    code. A `Planets` in the place of `mu` needs the state's `epoch`.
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
    """Return `count` draws from the Gaussian (state, cov), each propagated exactly.

    The draws lie along a new first axis. The Gaussian is one of elements, so they bend with the
    orbit. A draw is one body: it is the same for every time that `dt` holds for its state. A
    `Planets` for `mu` needs the state's `epoch`.
    """
    central = mu.mu if _is_integrated(mu, epoch) else cast(ArrayLike, mu)
    state, cov, dt, central = _checked(state, cov, dt, central)
    valid = jax.jit(is_covariance)(cov)
    require_covariance(valid, "cov")
    rank = max(state.ndim - 1, cov.ndim - 2, dt.ndim, central.ndim)
    cov = jnp.where(valid[..., None, None], cov, jnp.nan)
    draws = draw(key, with_rank(state, rank + 1), cov, central, count)
    return _integrate(mu, draws, dt, epoch) if callable(mu) else propagate(draws, dt, central)
