"""The optimiser loop as one compiled program, for problems that JAX can trace whole."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jorbit.fitting import optimiser
from jorbit.fitting.problem import Data, Model, fitted_rows
from jorbit.runtime.batched_loop import run_until_done, select
from jorbit.runtime.compilation import isolated
from jorbit.runtime.components import dot
from jorbit.runtime.linalg import inverse, inverse_cholesky

if TYPE_CHECKING:
    import optax


class Solution(NamedTuple):
    """The best point that a minimisation reached, with its residuals."""

    x: Float[Array, " p"]
    chi_square: Float[Array, ""]
    root: Float[Array, "p p"]
    """The covariance of x is root·rootᵀ. It is the inverse of the Jacobian's triangular factor."""
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    residuals: Float[Array, "m d"]
    """Weighted, model less data."""
    leverage: Float[Array, "m d d"] | None = None
    """The covariance of each weighted prediction, for judging outliers."""


class Settings(NamedTuple):
    """The compile-time choices of a minimisation."""

    optimizer: "optax.GradientTransformation"
    known_sigma: bool = True
    """Whether the weights are true inverse sigmas. If not, the residuals' scatter is the unit."""
    leverage: bool = False
    """Whether to find `Solution.leverage`. This is the caller's `robust`: a fit of positions
    rejects outliers exactly when it is set."""
    width: int = 1
    """How many problems to step together."""


class _Descent(NamedTuple):
    """The loop's progress, with the residuals and leverage of its best point."""

    progress: optimiser.Progress
    residuals: Float[Array, "m d"]
    leverage: Float[Array, "m d d"] | None

    @property
    def done(self) -> Bool[Array, ""]:
        return self.progress.done


def degrees_of_freedom(data: Data, extra: int, unknowns: int) -> Array:
    """Return the number of residuals that count, less the number of unknowns."""
    return data.used.sum(-1) * data.values.shape[-1] + extra - unknowns


def _sigma_shifts(
    slopes: Float[Array, "p m d"], root: Float[Array, "p p"]
) -> Float[Array, "p m d"]:
    """Return how far each prediction moves along each independent one-sigma direction."""
    return dot(list(root[:, :, None, None]), list(slopes[:, None]))


def _step(
    model: Model, settings: Settings, max_steps: Array, now: _Descent, data: Data
) -> _Descent:
    x = now.progress.x
    residuals, slopes = isolated(Model.linearise, model, x, data)
    rows = fitted_rows(residuals, data.used)
    local = optimiser.factorise(rows, jax.vmap(fitted_rows, (0, None))(slopes, data.used))
    goal = optimiser.Goal(degrees_of_freedom(data, len(residuals.extra), len(x)), max_steps)
    step = optimiser.advance(
        now.progress,
        local,
        goal,
        settings.optimizer,
        known_sigma=settings.known_sigma,
        objective=lambda x: model.objective(x, data),
    )

    moved = residuals.observations + dot(list(slopes.observations), list(step.correction))
    leverage = None
    if settings.leverage:
        shifts = isolated(_sigma_shifts, slopes.observations, local.root)
        leverage = dot(list(shifts[..., None]), list(shifts[:, :, None]))
    kept = select(step.improved, (moved, leverage), (now.residuals, now.leverage))
    return _Descent(step.progress, *kept)


def unsolved(x: Array, data: Data, settings: Settings) -> Solution:
    """Return the solution that any real one beats."""
    residuals = jnp.full_like(data.values, jnp.nan)
    leverage = jnp.zeros((*data.values.shape, data.values.shape[-1])) if settings.leverage else None
    return Solution(*optimiser.no_minimum(x), residuals, leverage)


@functools.partial(jax.jit, static_argnames="settings")
def minimise(
    model: Model,
    x: Float[Array, "b p"],
    data: Data,
    wanted: Bool[Array, " b"],
    max_steps: Array,
    settings: Settings,
) -> Solution:
    """Minimise each wanted problem of a batch, from its row of x. The others cost nothing."""

    def begin(x: Array, data: Data, wanted: Array) -> _Descent:
        nothing = unsolved(x, data, settings)
        progress = optimiser.begin(x, settings.optimizer)._replace(done=~wanted)
        return _Descent(progress, nothing.residuals, nothing.leverage)

    step = functools.partial(_step, model, settings, max_steps)
    end = run_until_done(step, jax.vmap(begin)(x, data, wanted), data, settings.width)
    return Solution(*end.progress.best, end.residuals, end.leverage)


@jax.custom_jvp
def differentiable(model: Model, solution: Solution, data: Data) -> Solution:
    """Return a problem's solution unchanged, with the derivatives that the data give it."""
    return solution


@differentiable.defjvp
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    # The gradient is zero at the minimum for any data, which fixes how the minimum moves.
    model, solution, data = primals
    d_model, d_solution, d_data = tangents
    best = differentiable(*primals)
    root = jax.lax.stop_gradient(solution.root)

    def gradient(z: Array, model: Model, data: Data) -> Array:
        return jax.jacfwd(lambda z: model.objective(best.x + root @ z, data))(z)

    def outputs(x: Array, model: Model, data: Data) -> tuple[Array, Array, Array]:
        residuals, slopes = model.linearise(x, data)
        # Whitened by the root already found, the normal matrix is the identity, and is safe to
        # form.
        whitened = root.T @ jax.vmap(fitted_rows, (0, None))(slopes, data.used)
        change = inverse_cholesky(whitened @ whitened.T + optimiser.RIDGE * jnp.eye(len(x)))
        return (
            jnp.sum(fitted_rows(residuals, data.used) ** 2),
            root @ change.T,
            residuals.observations,
        )

    zero = jnp.zeros_like(best.x)
    _, push = jax.jvp(functools.partial(gradient, zero), (model, data), (d_model, d_data))
    d_x = -root @ inverse(jax.jacfwd(gradient)(zero, model, data)) @ push
    _, (d_chi_square, d_root, d_residuals) = jax.jvp(
        outputs, (best.x, model, data), (d_x, d_model, d_data)
    )
    return best, d_solution._replace(
        x=d_x, chi_square=d_chi_square, root=d_root, residuals=d_residuals
    )
