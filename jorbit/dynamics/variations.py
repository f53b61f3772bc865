"""How the paths of a block vary with their initial states, and with chosen constants.

Over a step the variations obey a linear equation. Its coefficients are the force's derivatives at the nodes, which
are found once, so a variation costs far less than an orbit.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jorbit.dynamics.collocation import Step
from jorbit.dynamics.forces import Forces, Surroundings, acceleration, dot
from jorbit.dynamics.gradients import gradients
from jorbit.dynamics.stepping import next_change

# The iteration ends when the next relative change is foreseen to be below this.
_PRECISION = 1e-12
_MOST_ITERATIONS = 40


class Constants(NamedTuple):
    """All besides its first state that a path can be differentiated in."""

    forces: Forces
    epoch_shift: Float[Array, ""] | float = 0.0
    """Zero. Each orbit depends on its own epoch alone, so one shift of them all gives every derivative."""
    time_shift: Float[Array, ""] | float = 0.0
    """Likewise for the times asked for."""


@dataclasses.dataclass(frozen=True)
class Directions:
    """The columns of a Jacobian after the six of the state, in this order."""

    parameters: tuple[str, ...] = ()
    """Of `Forces.parameters`."""
    shifts: tuple[str, ...] = ()
    """Of the fields of `Constants`."""
    leaves: tuple[tuple[int, tuple[int, ...]], ...] = ()
    """The place and shape of each array among the leaves of the law and the extra forces; a column for each element."""

    def __len__(self) -> int:
        return len(self.parameters) + len(self.shifts) + sum(math.prod(shape) for _, shape in self.leaves)

    def nudged(self, constants: Constants, nudge: Float[Array, " p"]) -> Constants:
        """Return the constants, each changed by its element of `nudge`."""
        forces, amounts = constants.forces, iter(jnp.unstack(nudge[: len(self.parameters) + len(self.shifts)]))
        parameters = forces.parameters | {name: forces.parameters[name] + next(amounts) for name in self.parameters}
        shifts = {name: next(amounts) for name in self.shifts}
        (leaves, structure), start = jax.tree.flatten((forces.law, forces.extra)), len(self.parameters) + len(shifts)
        for index, shape in self.leaves:
            leaves[index] = leaves[index] + nudge[start : start + math.prod(shape)].reshape(shape)
            start += math.prod(shape)
        law, extra = jax.tree.unflatten(structure, leaves)
        return Constants(Forces(parameters, law, extra, forces.terms), **shifts)

    def slopes(self, function: Callable[[Constants], Array], constants: Constants) -> Float[Array, "k ..."] | float:
        """Return the derivative of a function of the constants alone, for every column. The first six are zero.

        If those are all, the result is a plain zero, and the function is not traced.
        """
        if not len(self):
            return 0.0
        slopes = jax.jacfwd(lambda nudge: function(self.nudged(constants, nudge)))(jnp.zeros(len(self)))
        slopes = jnp.moveaxis(slopes, -1, 0)
        return jnp.concatenate([jnp.zeros((6, *slopes.shape[1:])), slopes])


class _Iteration(NamedTuple):
    """The state of the fixed-point iteration for the variations' accelerations."""

    accelerations: Float[Array, "k 3 nodes n"]
    change: Float[Array, "k n"]
    """The square of the last relative change, at the last node."""
    changing: Bool[Array, ""]
    done: Int[Array, ""]
    """How many there have been."""


def varied_pull(
    columns: Directions,
    constants: Constants,
    surroundings: Callable[[Constants], Surroundings],
    around: Surroundings,
    step: Step,
    nodes: tuple[Array, Array],
    variations: Float[Array, "k 6 n"],
    wanted: Bool[Array, " n"],
) -> Float[Array, "k 3 nodes n"]:
    """Return the variations' accelerations over a step, along paths with these positions and velocities."""

    def at_nodes(nudged: Constants) -> Array:
        moved = surroundings(nudged) if "epoch_shift" in columns.shifts else around
        return acceleration(nudged.forces, moved, *nodes)

    direct = columns.slopes(at_nodes, constants)
    in_position, in_velocity = gradients(constants.forces, around, *nodes)

    def square_at_end(accelerations: Array) -> Float[Array, "k n"]:
        last = lax.stop_gradient(accelerations[:, :, -1]).swapaxes(0, 1)
        return dot(last, last)[0]

    def iterate(old: _Iteration) -> _Iteration:
        moved, gained = step.at_nodes(variations, old.accelerations)
        coupled = sum(
            in_position[None, k] * moved[:, k, None] + in_velocity[None, k] * gained[:, k, None] for k in range(3)
        )
        new = jnp.add(direct, coupled)
        change = square_at_end(new - old.accelerations) / (square_at_end(new) + 1e-300)
        changing = jnp.any(wanted[None] & (next_change(change, old.change) > _PRECISION**2))
        return _Iteration(new, change, changing, old.done + 1)

    def unsettled(iteration: _Iteration) -> Array:
        return iteration.changing & (iteration.done < _MOST_ITERATIONS)

    count, _, n = variations.shape
    first = _Iteration(jnp.zeros((count, *nodes[0].shape)), jnp.zeros((count, n)), jnp.array(True), jnp.int32(0))
    return lax.while_loop(unsettled, iterate, first).accelerations
