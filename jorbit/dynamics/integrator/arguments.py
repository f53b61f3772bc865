"""A caller's states, times, forces and limits, checked and put in the integrator's forms."""

import math
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from jorbit.dynamics.integrator.batch import Batch
from jorbit.dynamics.integrator.system import Control
from jorbit.dynamics.vectors import Vector
from jorbit.errors import InputError
from jorbit.records.forces import Force

_TOLERANCES = 1e-16, 1e-3


def as_number(value: ArrayLike) -> Array:
    """Return a value as floats: JAX's if it is JAX's, and else NumPy's, which need no device."""
    if isinstance(value, jax.Array):
        return value.astype(float)
    return np.asarray(value, float)[()]  # type: ignore[return-value]


def checked_control(
    tolerance: float, max_steps: int | None, default_steps: tuple[float, float]
) -> Control:
    """Return the limits of an integration.

    Args:
        default_steps: `Control.steps` and `Control.steps_per_day`, for when `max_steps` is None.
    """
    if not _TOLERANCES[0] <= tolerance <= _TOLERANCES[1]:
        raise InputError(f"tolerance must lie between 1e-16 and 1e-3, but is {tolerance}.")
    if max_steps is not None and not 1 <= max_steps < math.inf:
        raise InputError(f"max_steps must be a positive number, but is {max_steps}.")
    steps, steps_per_day = default_steps if max_steps is None else (max_steps, 0)
    return Control(as_number(tolerance), as_number(steps), as_number(steps_per_day))


def check_block_size(block_size: int | None) -> None:
    """Raise an error unless a block's size is positive, or None for the default."""
    if block_size is not None and block_size < 1:
        raise InputError(f"block_size must be at least 1, but is {block_size}.")


def function_as_pytree(function: Callable) -> Callable:
    """Return a function in a form that compiled code takes as an argument."""
    leaves = jax.tree.leaves(function)
    is_plain = len(leaves) == 1 and leaves[0] is function
    return Partial(function) if is_plain else function


def _with_captured(
    converted: Callable, function: Callable, captured: list[Array], *arguments: Array
) -> Array:
    return converted(function, *arguments, *captured)


def with_closure_opened(function: Callable, *examples: ArrayLike) -> Callable | None:
    """Return a function as a pytree whose leaves are the traced values that its closure holds.

    JAX can differentiate in those only if they are arguments. If there are none, return None.
    """

    def call(inner: Callable, *arguments: Array) -> Array:
        return inner(*arguments)

    converted, captured = jax.closure_convert(call, function, *examples)
    return Partial(_with_captured, Partial(converted), function, captured) if captured else None


def checked_forces(forces: Sequence[Force], clock: str, example_time: float) -> tuple[Force, ...]:
    """Return a caller's forces as pytrees. `clock` names their first argument, for a message."""
    if callable(forces) or not all(map(callable, forces)):
        raise InputError(f"forces must be a list of functions force({clock}, state).")
    examples = np.float64(example_time), np.ones(6)
    checked = []
    for force in map(function_as_pytree, forces):
        opened = with_closure_opened(force, *examples) or force
        shape = jnp.shape(jax.eval_shape(opened, *examples))
        if shape != (3,):
            raise InputError(
                f"A force must return an acceleration of shape (3,), but one returns {shape}."
            )
        checked.append(opened)
    return tuple(checked)


def _broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def traced_batch(
    state: Float[Array, "*n 6"],
    epoch: Float[Array, "*#n"],
    dt: Float[Array, "..."],
    parameters: Mapping[str, ArrayLike],
) -> tuple[Batch, tuple[int, ...]]:
    """Return the arguments of a call as a flat batch, and the shape that its result should have."""
    if state.shape[-1:] != (6,):
        raise InputError(f"state must have the shape (6,) or (n, 6), but has {state.shape}.")
    orbits = state.shape[:-1]
    times = dt.shape[-1:] if orbits else dt.shape

    def as_rows(name: str, x: Array, *row_shape: int) -> Array:
        given = x.shape[: x.ndim - len(row_shape)]
        if not _broadcasts_to(given, orbits):
            raise InputError(
                f"{name} has the shape {x.shape}, which does not suit the states' {state.shape}."
            )
        if math.prod(given) == 1:
            return x.astype(float).reshape(1, *row_shape)
        in_full = jnp.broadcast_to(x, orbits + row_shape)
        return in_full.astype(float).reshape(math.prod(orbits), *row_shape)

    flat_times = dt.reshape(*dt.shape[: dt.ndim - len(times)], math.prod(times))
    batch = Batch(
        states=as_rows("state", state, 6),
        epochs=as_rows("epoch", epoch),
        dt=as_rows("dt", flat_times, math.prod(times)),
        parameters={name: as_rows(name, jnp.asarray(x)) for name, x in parameters.items()},
    )
    return batch, (*orbits, *times, 6)


def check_rows(name: str, shape: tuple[int, ...], count: int, *row_shape: int) -> None:
    """Raise an error unless an argument has a row for each orbit, or one for all."""
    if shape not in (row_shape, (1, *row_shape), (count, *row_shape)):
        wanted = (count, *row_shape)
        raise InputError(f"{name} must have the shape {wanted} or one row, but has {shape}.")


def host_batch(
    states: Float[np.ndarray, "n 6"],
    epochs: Float[np.ndarray, " #n"],
    times: Float[np.ndarray, "*#n m"],
    parameters: Mapping[str, ArrayLike],
) -> Batch:
    """Return a batch of NumPy's arrays. `times` are on the clock of the epochs."""
    if states.ndim != 2 or states.shape[1] != 6:
        raise InputError(f"states must have the shape (n, 6), but has {states.shape}.")
    count = len(states)
    times = np.atleast_2d(times)
    check_rows("epochs", epochs.shape, count)
    check_rows("times", times.shape, count, times.shape[-1])
    for name, value in parameters.items():
        check_rows(name, np.shape(value), count)

    # Orbits that share their epoch and times also share the places of the central body.
    epochs = epochs.ravel()
    shared = len(times) == 1 and (epochs == epochs[:1]).all()
    epochs = epochs[:1] if shared else np.broadcast_to(epochs, count)
    own = {name: np.broadcast_to(value, count) for name, value in parameters.items()}
    return Batch._make([states, epochs, times - epochs[:, None], own])


def sum_of_extra_forces(
    forces: Sequence[Force], times: Float[Array, " nodes"], position: Vector, velocity: Vector
) -> Vector:
    """Return the sum of a caller's forces, each a function of one time and one state."""
    total = jnp.zeros_like(position)
    for force in forces:
        for_each_orbit = jax.vmap(force, (None, 1), 1)
        for_each_node = jax.vmap(for_each_orbit, (0, 1), 1)
        total += for_each_node(times, jnp.concatenate([position, velocity]))
    return total
