"""A batched loop in which a slow member does not hold up the others."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax, tree
from jaxtyping import Array

State = TypeVar("State")


def select(condition: Array, if_true: State, if_false: State) -> State:
    """Choose between two pytrees. The condition has their leading axes, or none."""

    def choose(x: Array, y: Array) -> Array:
        return jnp.where(
            condition.reshape(condition.shape + (1,) * (jnp.ndim(x) - condition.ndim)), x, y
        )

    return tree.map(choose, if_true, if_false)


def run_until_done(step: Callable[[Any, Any], Any], states: State, data: Any, width: int) -> State:
    """Apply `step(state, datum)` to each member of a batch until its `done` field is true.

    A vmapped `while_loop` would step every member until the last is done. Here each pass gathers `width`
    members that still have work, so the total cost follows the sum of the steps rather than their maximum.
    """
    size = len(states.done)  # type: ignore[attr-defined]
    width = min(width, size)

    def one_pass(states: Any) -> Any:
        if width == 1:  # Without vmap, the step keeps its own conditionals and loops.
            index = jnp.argmin(states.done)
            return _put(states, index, step(*tree.map(lambda x: x[index], (states, data))))
        (index,) = jnp.nonzero(~states.done, size=width, fill_value=size)
        # Spare lanes repeat the first member, so that they add no work to any inner loop; they are not stored.
        lanes = jnp.where(index < size, index, index[0])
        return _put(states, index, jax.vmap(step)(*tree.map(lambda x: x[lanes], (states, data))))

    return lax.while_loop(lambda states: ~states.done.all(), one_pass, states)  # type: ignore[attr-defined]


def _put(states: State, index: Array, new: State) -> State:
    return tree.map(lambda x, y: x.at[index].set(y, mode="drop"), states, new)


def in_groups(function: Callable[[Any], Any], data: Any, limit: int) -> Any:
    """Apply a batched function to at most `limit` members at a time, which bounds its memory."""
    size = len(tree.leaves(data)[0])
    groups = -(-size // limit)
    if groups <= 1:
        return function(data)
    members = -(-size // groups)

    def group(start: jax.Array | int) -> Any:
        # Slices clamp to the end of an array, so the last group overlaps its neighbour and needs no padding.
        return function(tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, members), data))

    def fill(results: Any, start: jax.Array) -> tuple[Any, None]:
        return tree.map(
            lambda x, y: lax.dynamic_update_slice_in_dim(x, y, start, 0), results, group(start)
        ), None

    function = jax.jit(function)  # so that it is traced only once
    empty = tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), jax.eval_shape(group, 0))
    return lax.scan(fill, empty, jnp.arange(groups) * members)[0]
