"""The one optimiser loop that every fit runs: any optax optimiser, in whitened parameters."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import tree
from jaxtyping import Array, Bool, Float, Int

from jorbit.fitting.levenberg_marquardt import is_damped, levenberg_marquardt
from jorbit.fitting.problem import Data, Model, fitted_rows
from jorbit.runtime.compilation import isolated
from jorbit.runtime.components import dot, product
from jorbit.runtime.elimination import inverse, inverse_cholesky, triangular_factor
from jorbit.runtime.queue import run_until_done, select

DEFAULT_OPTIMIZER = levenberg_marquardt()
FIRST_ORDER_STEPS = 20_000  # the default limit for other optimisers; Adam at a rate of 0.001 needs thousands

# Stop within a thousandth of a sigma of the minimum. One last Gauss-Newton step, which is free, does the rest.
_TOLERANCE = 1e-6
# An integrator's noise can stop all progress short of that; within a tenth of a sigma, that is the minimum too.
_STALLED_TOLERANCE, _STALLED_STEPS = 1e-2, 4
# Whiten again when the Jacobian has changed by this factor. First-order optimisers cope with less.
_STALE = 30.0
# Keeps a singular Jacobian invertible, three digits above its rounding.
_RIDGE = 1e-13


class Solution(NamedTuple):
    """The best point that a minimisation reached."""

    x: Float[Array, " p"]
    chi_square: Float[Array, ""]
    root: Float[Array, "p p"]
    """The covariance of x is root·rootᵀ. It is the inverse of the Jacobian's triangular factor."""
    residuals: Float[Array, "m d"]
    """Weighted, model less data."""
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    leverage: Float[Array, "m d d"] | None = None
    """The covariance of each weighted prediction, for judging outliers."""


class Settings(NamedTuple):
    """The compile-time choices of a minimisation."""

    optimizer: optax.GradientTransformation = DEFAULT_OPTIMIZER
    known_sigma: bool = True
    leverage: bool = False
    width: int = 1
    """How many problems to step together."""


class _Progress(NamedTuple):
    best: Solution
    origin: Array
    whitening: Array  # x = origin + whitening·z
    unit: Array  # of the objective
    z: Array
    optimizer_state: Any
    stalled: Array
    done: Array


def degrees_of_freedom(data: Data, extra: int, unknowns: int) -> Array:
    """Return the number of residuals that count, less the number of unknowns."""
    return data.used.sum(-1) * data.values.shape[-1] + extra - unknowns


def factorise(rows: Float[Array, " n"], columns: Float[Array, "p n"]) -> tuple[Array, Array, Array]:
    """Return R and Qᵀr for J = QR, and R⁻¹. Normal equations would square a short arc's condition number."""
    size = len(columns)
    ridge = _RIDGE * jnp.sqrt(jnp.sum(dot(list(columns), list(columns)))) + 1e-100
    augmented = jnp.concatenate([jnp.concatenate([columns, rows[None]]), ridge * jnp.eye(size + 1, size)], 1)
    factor = triangular_factor(augmented, size)
    return factor[:, :size], factor[:, size], inverse(factor[:, :size])


def _times(matrix: Array, vector: Array) -> Array:
    return product(matrix, vector[None])[:, 0]


def _spread(slopes: Float[Array, "p m d"], root: Float[Array, "p p"]) -> Float[Array, "p m d"]:
    """Return how far each prediction moves along each independent one-sigma direction of the unknowns."""
    return dot(list(root[:, :, None, None]), list(slopes[:, None]))


def _step(model: Model, settings: Settings, max_steps: Array, progress: _Progress, data: Data) -> _Progress:
    best, origin, whitening, unit, z, optimizer_state, stalled, _ = progress
    x = origin + _times(whitening, z)
    residuals, slopes = isolated(Model.linearise, model, x, data)
    rows = fitted_rows(residuals, data.used)
    factor, projected, root = factorise(rows, jax.vmap(fitted_rows, (0, None))(slopes, data.used))
    chi_square, decrement = jnp.sum(rows**2), jnp.sum(projected**2)

    variance = chi_square / jnp.maximum(degrees_of_freedom(data, len(residuals.extra), len(x)), 1)
    variance = jnp.maximum(variance, 1) if settings.known_sigma else variance
    rounding = (8 * jnp.finfo(x.dtype).eps) ** 2 * jnp.sum(factor**2)
    better = (chi_square < best.chi_square) & jnp.isfinite(decrement)
    no_worse = chi_square <= best.chi_square + _STALLED_TOLERANCE * variance + 100 * rounding
    converged = (decrement <= _TOLERANCE * variance + rounding) & no_worse & jnp.isfinite(chi_square)

    # The last step is skipped along a direction that the data hardly constrain, where it need not be small.
    last = -_times(root, projected)
    last = jnp.where(converged & (jnp.sum(last**2) < 1e-8), last, 0)
    spread = isolated(_spread, slopes.observations, root) if settings.leverage else None
    here = Solution(
        x + last,
        chi_square,
        root,
        residuals.observations + sum(slope * step for slope, step in zip(slopes.observations, last, strict=True)),
        converged | (decrement <= _STALLED_TOLERANCE * variance + 100 * rounding),
        best.steps,
        None if spread is None else dot(list(spread[..., None]), list(spread[:, :, None])),
    )
    best = select(better | converged, here, best)._replace(steps=best.steps + 1)
    stalled = jnp.where(better, 0, stalled + 1)
    stuck = best.converged & (stalled >= _STALLED_STEPS) & is_damped(settings.optimizer)
    done = converged | stuck | (best.steps >= max_steps) | ~jnp.isfinite(best.chi_square)

    # In z the curvature is the identity and the minimum about one unit away, whatever the problem.
    optimizer, whitened = optax.with_extra_args_support(settings.optimizer), product(factor, whitening.T)
    drift = abs(whitened) / jnp.sqrt(unit)
    restart = better & ((best.steps == 1) | (drift.max() > _STALE) | (jnp.diag(drift).min() < 1 / _STALE))
    distance, start = jnp.sqrt(decrement + 1e-100), jnp.zeros_like(z)
    origin, whitening, unit, z, optimizer_state = select(
        restart,
        (x, distance * root, distance**2, start, _initial_state(settings, start)),
        (origin, whitening, unit, z, optimizer_state),
    )
    whitened = jnp.where(restart, distance * jnp.eye(len(x)), whitened)
    grad = _times(whitened.T, projected) / unit
    second_order = {"curvature": product(whitened.T, whitened.T) / unit, "metric": product(whitening.T, whitening.T)}
    updates, new_state = optimizer.update(
        grad,
        optimizer_state,
        z,
        value=chi_square / 2 / unit,
        grad=grad,
        value_fn=lambda z: model.objective(origin + whitening @ z, data) / unit,
        **(second_order if is_damped(settings.optimizer) else {}),
    )
    new_state = tree.map(lambda new, old: jnp.asarray(new, old.dtype), new_state, optimizer_state)
    return _Progress(best, origin, whitening, unit, z + updates, new_state, stalled, done)


def _initial_state(settings: Settings, z: Array) -> Any:
    return tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), settings.optimizer.init(z))


def unsolved(x: Array, data: Data, settings: Settings) -> Solution:
    """Return the solution that any real one beats."""
    leverage = jnp.zeros((*data.values.shape, data.values.shape[-1])) if settings.leverage else None
    root, residuals = jnp.full((len(x), len(x)), jnp.nan), jnp.full_like(data.values, jnp.nan)
    return Solution(x, jnp.array(jnp.inf, x.dtype), root, residuals, jnp.array(False), jnp.int32(0), leverage)


@functools.partial(jax.jit, static_argnames="settings")
def minimise(
    model: Model, x: Float[Array, "b p"], data: Data, wanted: Bool[Array, " b"], max_steps: Array, settings: Settings
) -> Solution:
    """Minimise each wanted problem of a batch, from its row of x. The others cost nothing."""

    def begin(x: Array, data: Data, wanted: Array) -> _Progress:
        z, one = jnp.zeros_like(x), jnp.ones((), x.dtype)
        start = unsolved(x, data, settings)
        return _Progress(start, x, jnp.eye(len(x)), one, z, _initial_state(settings, z), jnp.int32(0), ~wanted)

    step = functools.partial(_step, model, settings, max_steps)
    return run_until_done(step, jax.vmap(begin)(x, data, wanted), data, settings.width).best


@jax.custom_jvp
def differentiable(model: Model, solution: Solution, data: Data) -> Solution:
    """Return a problem's solution unchanged, with the derivatives that the data give it."""
    return solution


@differentiable.defjvp
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    # The gradient is zero at the minimum for any data, which fixes how the minimum moves.
    (model, solution, data), (d_model, unchanged, d_data) = primals, tangents
    best, root = differentiable(*primals), jax.lax.stop_gradient(solution.root)

    def gradient(z: Array, model: Model, data: Data) -> Array:
        return jax.jacfwd(lambda z: model.objective(best.x + root @ z, data))(z)

    def outputs(x: Array, model: Model, data: Data) -> tuple[Array, Array, Array]:
        residuals, slopes = model.linearise(x, data)
        # Whitened by the root already found, the normal matrix is the identity, and is safe to form.
        whitened = root.T @ jax.vmap(fitted_rows, (0, None))(slopes, data.used)
        change = inverse_cholesky(whitened @ whitened.T + _RIDGE * jnp.eye(len(x)))
        return jnp.sum(fitted_rows(residuals, data.used) ** 2), root @ change.T, residuals.observations

    zero = jnp.zeros_like(best.x)
    _, push = jax.jvp(functools.partial(gradient, zero), (model, data), (d_model, d_data))
    d_x = -root @ inverse(jax.jacfwd(gradient)(zero, model, data)) @ push
    _, (d_chi_square, d_root, d_residuals) = jax.jvp(outputs, (best.x, model, data), (d_x, d_model, d_data))
    return best, unchanged._replace(x=d_x, chi_square=d_chi_square, root=d_root, residuals=d_residuals)
