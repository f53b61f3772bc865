"""A batched loop in which a slow member does not hold up the others."""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax, tree
from jaxtyping import Array


class _Finishing(Protocol):
    @property
    def done(self) -> Array: ...


State = TypeVar("State", bound=_Finishing)
Data = TypeVar("Data")
Tree = TypeVar("Tree")


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees. The condition has their leading axes, or none."""

    def choose(x: Array, y: Array) -> Array:
        trailing = (1,) * (jnp.ndim(x) - condition.ndim)
        return jnp.where(condition.reshape(condition.shape + trailing), x, y)

    return tree.map(choose, if_true, if_false)


def run_until_done(
    step: Callable[[State, Data], State], states: State, data: Data, width: int
) -> State:
    """Apply `step(state, datum)` to each member of a batch until its `done` field is true.

    A vmapped `while_loop` would step every member until the last is done. Here each pass gathers
    `width` members that still have work, so the cost follows the sum of the steps, not their
    maximum.
    """
    size = len(states.done)
    width = min(width, size)

    def step_one(states: State) -> State:
        """Step the first unfinished member. Without vmap, `step` keeps its own conditionals."""
        index = jnp.argmin(states.done)
        state, datum = tree.map(lambda x: x[index], (states, data))
        return _put(states, index, step(state, datum))

    def step_several(states: State) -> State:
        (index,) = jnp.nonzero(~states.done, size=width, fill_value=size)
        # Spare places repeat the first member, which adds no work to an inner loop.
        gathered = jnp.where(index < size, index, index[0])
        some_states, some_data = tree.map(lambda x: x[gathered], (states, data))
        return _put(states, index, jax.vmap(step)(some_states, some_data))

    def unfinished(states: State) -> Array:
        return ~states.done.all()

    return lax.while_loop(unfinished, step_one if width == 1 else step_several, states)


def _put(states: Tree, index: Array, new: Tree) -> Tree:
    """Return a batch with the members at some indices replaced. One past the end is ignored."""
    return tree.map(lambda x, y: x.at[index].set(y, mode="drop"), states, new)


def in_groups(function: Callable[[Data], Tree], data: Data, limit: int) -> Tree:
    """Apply a batched function to at most `limit` members at a time, which bounds its memory."""
    size = len(tree.leaves(data)[0])
    groups = math.ceil(size / limit)
    if groups <= 1:
        return function(data)
    members = math.ceil(size / groups)
    jitted = jax.jit(function)  # so that it is traced only once

    def group(start: Array | int) -> Tree:
        # Slices clamp to the end of an array, so the last group overlaps and needs no padding.
        return jitted(tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, members), data))

    def fill(results: Tree, start: Array) -> tuple[Tree, None]:
        def insert(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, part, start, 0)

        return tree.map(insert, results, group(start)), None

    empty = tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), jax.eval_shape(group, 0))
    results, _ = lax.scan(fill, empty, jnp.arange(groups) * members)
    return results
