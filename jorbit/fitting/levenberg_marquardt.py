"""The Levenberg-Marquardt method as an optax transformation."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import tree
from jaxtyping import Array, Float

from jorbit.errors import InputError
from jorbit.pickles import pickle_as
from jorbit.runtime.linalg import inverse_cholesky

if TYPE_CHECKING:
    import optax


@pickle_as("LevenbergMarquardtPoint")
class _Point(NamedTuple):
    params: Float[Array, " p"]
    value: Float[Array, ""]
    grad: Float[Array, " p"]
    curvature: Float[Array, "p p"]


@pickle_as("LevenbergMarquardtState")
class LevenbergMarquardtState(NamedTuple):
    """The best point so far, from which every step starts, and the damping."""

    best: _Point
    damping: Float[Array, ""]


def levenberg_marquardt(*, max_step: float = 1.0) -> "optax.GradientTransformationExtraArgs":
    """Return the damped Gauss-Newton method, for a vector of parameters.

    Its `update` takes `value`, `curvature` (JᵀJ) and optionally `metric`, the matrix that measures
    the length of a step. No step is longer than `max_step`. A step that made things worse is taken
    back by the next update, so each update needs one evaluation.
    """
    import optax

    def init(params: Array) -> LevenbergMarquardtState:
        zero = jnp.zeros((), params.dtype)
        start = _Point(
            params, zero + jnp.inf, jnp.zeros_like(params), jnp.eye(len(params), dtype=params.dtype)
        )
        return LevenbergMarquardtState(start, zero)

    def update(
        updates: Array,
        state: LevenbergMarquardtState,
        params: Array,
        *,
        value: Array,
        curvature: Array,
        metric: Array | None = None,
        **_: Any,
    ) -> tuple[Array, LevenbergMarquardtState]:
        best, damping = state
        metric = jnp.eye(len(params), dtype=params.dtype) if metric is None else metric
        taken = params - best.params
        bending = _square(taken, best.curvature)
        length_squared = _square(taken, metric)
        # The fall in the objective, as a share of what the quadratic model foretold.
        gain = (best.value - value) / -(jnp.sum(best.grad * taken) + bending / 2)
        better = (value < best.value) & jnp.isfinite(curvature.sum())

        # The curvature along the last step is the damping that would have halved it. Adding
        # multiples of that, instead of scaling a tiny first value, lets the method start undamped
        # and still back off at once.
        halving = damping + bending / jnp.where(length_squared > 0, length_squared, jnp.inf)
        accepted = jnp.where(
            gain < 0.25, damping + halving / 2, jnp.where(gain > 0.6, damping / 4, damping)
        )
        damping = jnp.where(
            better, jnp.where(jnp.isfinite(best.value), accepted, damping), damping + 2 * halving
        )

        best = tree.map(
            lambda new, old: jnp.where(better, new, old),
            _Point(params, value, updates, curvature),
            best,
        )
        weight = inverse_cholesky(best.curvature + damping * metric)
        step = -jnp.sum(weight * jnp.sum(weight * best.grad[None], 1)[:, None], 0)
        limit = jnp.where(better, max_step, jnp.sqrt(length_squared) / 2)
        step *= jnp.minimum(1, limit / jnp.sqrt(_square(step, metric) + jnp.finfo(step.dtype).tiny))
        return best.params + step - params, LevenbergMarquardtState(best, damping)

    return optax.GradientTransformationExtraArgs(init, update)


@functools.cache
def default_optimizer() -> "optax.GradientTransformation":
    """Return the optimiser of a fit that names none: one object, so that fits share programs."""
    return levenberg_marquardt()


def check_optimizer(optimizer: object) -> None:
    """Raise an error unless an argument is an optax optimiser, or None for the default."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        given = (
            f"the function {optimizer.__name__}"
            if hasattr(optimizer, "__name__")
            else repr(optimizer)
        )
        raise InputError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.1), and not {given}."
        )


@functools.lru_cache(32)
def is_damped(optimizer: "optax.GradientTransformation") -> bool:
    """Return whether an optimiser is or chains `levenberg_marquardt`, and takes its arguments."""
    state = jax.eval_shape(optimizer.init, jax.ShapeDtypeStruct((1,), jnp.float64))
    parts = tree.leaves(state, is_leaf=lambda part: isinstance(part, LevenbergMarquardtState))
    return any(isinstance(part, LevenbergMarquardtState) for part in parts)


def _square(vector: Array, matrix: Array) -> Array:
    """Return the quadratic form vectorᵀ·matrix·vector."""
    return jnp.sum(vector[:, None] * matrix * vector[None, :])
