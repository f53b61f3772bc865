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

# A force's strength, in m²/kg, is held unless the data give it to better than this. Most satellites
# have 0.01 to 0.05.
_USEFUL_SIGMA = 0.1
# A larger sigma serves if it is under this share of the strength, as for a sheet of foil.
_USEFUL_SHARE = 0.1
_LARGEST_STRENGTH = 100.0


class Solution(NamedTuple):
    """The best point that a minimisation reached, with its residuals."""

    x: Float[Array, " p"]
    chi_square: Float[Array, ""]
    root: Float[Array, "p p"]
    """The covariance of x is root·rootᵀ. It is the inverse of the Jacobian's triangular factor.

    The row and the column of an unknown that was held are zero.
    """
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
    precision: float = 0.0
    """The relative change of an orbit that is lost in the noise of its dynamics."""


class Descent(NamedTuple):
    """The loop's progress, with the residuals and leverage of its best point."""

    progress: optimiser.Progress
    residuals: Float[Array, "m d"]
    leverage: Float[Array, "m d d"] | None
    held: Bool[Array, " p"]

    @property
    def done(self) -> Bool[Array, ""]:
        return self.progress.done

    @property
    def solution(self) -> Solution:
        best = self.progress.best
        root = jnp.where(self.held[..., None], 0, best.root)
        return Solution(*best._replace(root=root), self.residuals, self.leverage)


def degrees_of_freedom(data: Data, extra: int, unknowns: int) -> Array:
    """Return the number of residuals that count, less the number of unknowns."""
    return data.used.sum(-1) * data.values.shape[-1] + extra - unknowns


def _sigma_shifts(
    slopes: Float[Array, "p m d"], root: Float[Array, "p p"]
) -> Float[Array, "p m d"]:
    """Return how far each prediction moves along each independent one-sigma direction."""
    return dot(list(root[:, :, None, None]), list(slopes[:, None]))


def _undetermined_forces(
    model: Model, settings: Settings, x: Array, local: optimiser.Linearisation, dof: Array
) -> Bool[Array, " p"]:
    """Return which unknowns are strengths of forces that the data can say nothing of.

    Left free, the drag on a high satellite would take any size, to mimic some other force.
    """
    variance = (local.chi_square - jnp.sum(local.projected**2)) / jnp.maximum(dof, 1)
    variance = jnp.maximum(variance, 1 if settings.known_sigma else 0)
    noise = settings.precision**2 * jnp.sum(local.factor**2) / jnp.maximum(dof, 1)
    sigma = jnp.sqrt((variance + noise) * jnp.sum(local.root**2, 1))
    strength = jnp.minimum(x - local.root @ local.projected, _LARGEST_STRENGTH)
    useful = (dof > 0) & (sigma < jnp.maximum(_USEFUL_SIGMA, _USEFUL_SHARE * strength))
    is_force = jnp.arange(len(x)) >= len(x) - len(model.free_forces)
    return is_force & ~useful


def descend(
    model: Model,
    settings: Settings,
    max_steps: Array,
    now: Descent,
    data: Data,
    tolerance: Array | float = optimiser.TOLERANCE,
) -> Descent:
    """Evaluate one problem at `now.progress.x`, and take one step of the optimiser."""
    x = now.progress.x
    residuals, slopes = isolated(Model.linearise, model, x, data)
    rows = fitted_rows(residuals, data.used)
    columns = jax.vmap(fitted_rows, (0, None))(slopes, data.used)
    local = optimiser.factorise(rows, columns)
    dof = degrees_of_freedom(data, len(residuals.extra), len(x))
    held = now.held
    if model.free_forces:
        held = _undetermined_forces(model, settings, x, local, dof)
        # A held unknown moves no residual but one of its own, which is already zero.
        factor = jnp.where(held[:, None], 0, local.factor.T)
        pinned = jnp.concatenate([factor, jnp.diag(held.astype(float))], 1)
        reduced = optimiser.factorise(jnp.append(local.projected, jnp.zeros(len(x))), pinned)
        local = reduced._replace(chi_square=local.chi_square)
    goal = optimiser.Goal(dof, max_steps, tolerance)
    step = optimiser.advance(
        now.progress,
        local,
        goal,
        settings.optimizer,
        known_sigma=settings.known_sigma,
        objective=lambda x: model.objective(x, data),
        precision=settings.precision,
    )

    moved = residuals.observations + dot(list(slopes.observations), list(step.correction))
    leverage = None
    if settings.leverage:
        root = jnp.where(held[:, None], 0, local.root)
        shifts = isolated(_sigma_shifts, slopes.observations, root)
        leverage = dot(list(shifts[..., None]), list(shifts[:, :, None]))
    kept = select(step.improved, (moved, leverage, held), (now.residuals, now.leverage, now.held))
    return Descent(step.progress, *kept)


def unsolved(x: Array, data: Data, settings: Settings) -> Solution:
    """Return the solution that any real one beats."""
    residuals = jnp.full_like(data.values, jnp.nan)
    leverage = jnp.zeros((*data.values.shape, data.values.shape[-1])) if settings.leverage else None
    return Solution(*optimiser.no_minimum(x), residuals, leverage)


def begin_descent(x: Array, data: Data, wanted: Array, settings: Settings) -> Descent:
    """Return the state of one problem's minimisation from x, which is done unless it is wanted."""
    nothing = unsolved(x, data, settings)
    progress = optimiser.begin(x, settings.optimizer)._replace(done=~wanted)
    return Descent(progress, nothing.residuals, nothing.leverage, held=jnp.zeros(len(x), bool))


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
    first = jax.vmap(functools.partial(begin_descent, settings=settings))(x, data, wanted)
    step = functools.partial(descend, model, settings, max_steps)
    return run_until_done(step, first, data, settings.width).solution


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
    held = jnp.diag((jnp.diag(root) == 0).astype(root.dtype))  # keeps the matrices invertible

    def gradient(z: Array, model: Model, data: Data) -> Array:
        return jax.jacfwd(lambda z: model.objective(best.x + root @ z, data))(z)

    def outputs(x: Array, model: Model, data: Data) -> tuple[Array, Array, Array]:
        residuals, slopes = model.linearise(x, data)
        # Whitened by the root already found, the normal matrix is the identity, and is safe to
        # form.
        whitened = root.T @ jax.vmap(fitted_rows, (0, None))(slopes, data.used)
        change = inverse_cholesky(whitened @ whitened.T + held + optimiser.RIDGE * jnp.eye(len(x)))
        return (
            jnp.sum(fitted_rows(residuals, data.used) ** 2),
            root @ change.T,
            residuals.observations,
        )

    zero = jnp.zeros_like(best.x)
    _, push = jax.jvp(functools.partial(gradient, zero), (model, data), (d_model, d_data))
    d_x = -root @ inverse(jax.jacfwd(gradient)(zero, model, data) + held) @ push
    _, (d_chi_square, d_root, d_residuals) = jax.jvp(
        outputs, (best.x, model, data), (d_x, d_model, d_data)
    )
    return best, d_solution._replace(
        x=d_x, chi_square=d_chi_square, root=d_root, residuals=d_residuals
    )
