"""The one optimiser loop that every fit runs: any optax optimiser, in whitened parameters.

A step sees a problem only through the triangular factor of its Jacobian, and so knows nothing of
its length or its kind. `compiled_loop.py` repeats the step inside one compiled program, and
`astrometry/solver.py` from the host. optax is imported only when a step is traced, which spares
a run whose programs are on disk a third of a second.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import tree
from jaxtyping import Array, Bool, Float, Int

from jorbit.fitting.levenberg_marquardt import is_damped
from jorbit.runtime.batched_loop import select
from jorbit.runtime.components import dot, product
from jorbit.runtime.linalg import inverse, triangular_factor

if TYPE_CHECKING:
    import optax

# The default limit on steps for optimisers other than Levenberg-Marquardt. Adam at a rate of 0.001
# needs thousands.
FIRST_ORDER_STEPS = 20_000
# A minimisation stops when a further step would gain less than this in chi-square. That is a
# squared distance: 1e-6 is a thousandth of a sigma from the minimum. One last Gauss-Newton step,
# which is free, does the rest. Fits of positions and of astrometry both use this value.
TOLERANCE = 1e-6
# Keeps a singular Jacobian invertible, three digits above its rounding.
RIDGE = 1e-13

# An integrator's noise can stop all progress. A point with less than this to gain in chi-square, a
# tenth of a sigma, also counts as converged, and Levenberg-Marquardt ends there after
# `_STALLED_STEPS` steps with no gain.
_STALLED_TOLERANCE = 1e-2
_STALLED_STEPS = 4
# Whiten again when the Jacobian has changed by this factor. First-order optimisers cope with less.
_STALE = 30.0
# The free last step is skipped if it is longer than this, as along a direction that the data
# hardly constrain.
_LONGEST_CORRECTION = 1e-4


class Linearisation(NamedTuple):
    """A least-squares problem near one point, where its Jacobian is J = QR and its residuals r."""

    factor: Float[Array, "p p"]
    """R."""
    projected: Float[Array, " p"]
    """Qᵀr: the part of the residuals that a step can remove."""
    root: Float[Array, "p p"]
    """R⁻¹. The covariance of the parameters is root·rootᵀ."""
    chi_square: Float[Array, ""]


class Goal(NamedTuple):
    """When a minimisation ends."""

    dof: Int[Array, ""]
    max_steps: Int[Array, ""]
    tolerance: Float[Array, ""] | float = TOLERANCE
    """It has converged if a further step would gain less than this in chi-square, in units of the
    chi-square per degree of freedom. With known sigmas that unit is at least 1."""


class Minimum(NamedTuple):
    """The best point so far."""

    x: Float[Array, " p"]
    chi_square: Float[Array, ""]
    root: Float[Array, "p p"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


class _Frame(NamedTuple):
    """The optimiser's own coordinates z, with x = origin + scaling·z.

    In them the curvature is the identity and the minimum about one unit away, whatever the
    problem, so that one learning rate suits all.
    """

    origin: Float[Array, " p"]
    scaling: Float[Array, "p p"]
    unit: Float[Array, ""]
    """Of the objective."""
    z: Float[Array, " p"]
    optimizer_state: "optax.OptState"


class Progress(NamedTuple):
    """The state of one minimisation."""

    best: Minimum
    frame: _Frame
    stalled: Int[Array, ""]
    """How many steps in a row have failed to improve on the best point."""
    done: Bool[Array, ""]

    @property
    def x(self) -> Float[Array, " p"]:
        """The point to evaluate next."""
        return self.frame.origin + _times(self.frame.scaling, self.frame.z)


class Step(NamedTuple):
    """What `advance` did."""

    progress: Progress
    improved: Bool[Array, ""]
    """Whether the point that was just evaluated is now the best."""
    correction: Float[Array, " p"]
    """What was added to that point, on convergence, without a further evaluation."""


def _times(matrix: Array, vector: Array) -> Array:
    return product(matrix, vector[None])[:, 0]


def factorise(residuals: Float[Array, " n"], columns: Float[Array, "p n"]) -> Linearisation:
    """Return the problem whose Jacobian has these columns.

    This uses QR factors, since normal equations would square a short arc's condition number.
    """
    size = len(columns)
    ridge = RIDGE * jnp.sqrt(jnp.sum(dot(list(columns), list(columns)))) + 1e-100
    with_residuals = jnp.concatenate([columns, residuals[None]])
    augmented = jnp.concatenate([with_residuals, ridge * jnp.eye(size + 1, size)], 1)
    triangle = triangular_factor(augmented, size)
    factor = triangle[:, :size]
    return Linearisation(factor, triangle[:, size], inverse(factor), jnp.sum(residuals**2))


def no_minimum(x: Float[Array, " p"]) -> Minimum:
    """Return the minimum that any real one beats."""
    return Minimum(
        x=x,
        chi_square=jnp.array(jnp.inf, x.dtype),
        root=jnp.full((len(x), len(x)), jnp.nan),
        converged=jnp.array(False),
        steps=jnp.int32(0),
    )


def _new_frame(
    origin: Array, scaling: Array, unit: Array, optimizer: "optax.GradientTransformation"
) -> _Frame:
    z = jnp.zeros_like(origin)
    state = tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), optimizer.init(z))
    return _Frame(origin, scaling, unit, z, state)


def begin(x: Float[Array, " p"], optimizer: "optax.GradientTransformation") -> Progress:
    """Return the state of a minimisation that starts at x."""
    frame = _new_frame(x, jnp.eye(len(x)), jnp.ones((), x.dtype), optimizer)
    return Progress(no_minimum(x), frame, stalled=jnp.int32(0), done=jnp.array(False))


def advance(
    progress: Progress,
    local: Linearisation,
    goal: Goal,
    optimizer: "optax.GradientTransformation",
    *,
    known_sigma: bool = True,
    objective: Callable[[Array], Array] | None = None,
    precision: float = 0.0,
) -> Step:
    """Judge the point `progress.x`, where the problem is `local`, and let the optimiser move on.

    Args:
        known_sigma: whether the residuals are in true sigmas. If not, their scatter is the unit.
        objective: half the chi-square as a function of x, for a line search. By default that
            searches the quadratic model of `local`.
        precision: the change in x that is lost in the model's own noise, if that exceeds rounding.
    """
    x = progress.x
    best = progress.best
    decrement = jnp.sum(local.projected**2)
    variance = local.chi_square / jnp.maximum(goal.dof, 1)
    if known_sigma:
        variance = jnp.maximum(variance, 1)
    rounding = max(8 * float(jnp.finfo(x.dtype).eps), precision) ** 2 * jnp.sum(local.factor**2)
    slack = _STALLED_TOLERANCE * variance + 100 * rounding

    better = (local.chi_square < best.chi_square) & jnp.isfinite(decrement)
    no_worse = (local.chi_square <= best.chi_square + slack) & jnp.isfinite(local.chi_square)
    converged = no_worse & (decrement <= goal.tolerance * variance + rounding)
    newton_step = -_times(local.root, local.projected)
    short = jnp.sum(newton_step**2) < _LONGEST_CORRECTION**2
    correction = jnp.where(converged & short, newton_step, 0)

    close_enough = converged | (decrement <= slack)
    here = Minimum(x + correction, local.chi_square, local.root, close_enough, best.steps)
    improved = better | converged
    best = select(improved, here, best)._replace(steps=best.steps + 1)
    stalled = jnp.where(better, 0, progress.stalled + 1)
    stuck = best.converged & (stalled >= _STALLED_STEPS) & is_damped(optimizer)
    done = converged | stuck | (best.steps >= goal.max_steps) | ~jnp.isfinite(best.chi_square)

    def quadratic_model(point: Array) -> Array:
        remaining = local.factor @ (point - x) + local.projected
        return (local.chi_square - decrement + jnp.sum(remaining**2)) / 2

    frame = progress.frame
    whitened = product(local.factor, frame.scaling.T)
    drift = abs(whitened) / jnp.sqrt(frame.unit)
    stale = (drift.max() > _STALE) | (jnp.diag(drift).min() < 1 / _STALE)
    restart = better & ((best.steps == 1) | stale)
    distance = jnp.sqrt(decrement + 1e-100)
    frame = select(restart, _new_frame(x, distance * local.root, distance**2, optimizer), frame)
    whitened = jnp.where(restart, distance * jnp.eye(len(x)), whitened)
    frame = _move(frame, whitened, local, optimizer, objective or quadratic_model)
    return Step(Progress(best, frame, stalled, done), improved, correction)


def _move(
    frame: _Frame,
    whitened: Float[Array, "p p"],
    local: Linearisation,
    optimizer: "optax.GradientTransformation",
    objective: Callable[[Array], Array],
) -> _Frame:
    """Apply one update of the optimiser. `whitened` is the Jacobian's factor in z."""
    import optax

    grad = _times(whitened.T, local.projected) / frame.unit
    second_order = {}
    if is_damped(optimizer):
        second_order["curvature"] = product(whitened.T, whitened.T) / frame.unit
        second_order["metric"] = product(frame.scaling.T, frame.scaling.T)
    updates, state = optax.with_extra_args_support(optimizer).update(
        grad,
        frame.optimizer_state,
        frame.z,
        value=local.chi_square / 2 / frame.unit,
        grad=grad,
        value_fn=lambda z: objective(frame.origin + frame.scaling @ z) / frame.unit,
        **second_order,
    )
    state = tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, frame.optimizer_state)
    return frame._replace(z=optax.apply_updates(frame.z, updates), optimizer_state=state)
