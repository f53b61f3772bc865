"""How the paths of a block vary with their initial states, and with chosen constants.

A variation is one column of the Jacobian. Over a step it obeys a linear equation, whose
coefficients are the derivatives of the acceleration at the nodes. Those are found once for all
columns, so a variation costs far less than an orbit.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jorbit.dynamics.integrator.collocation import NODES
from jorbit.dynamics.integrator.step import StepProblem, next_change
from jorbit.dynamics.integrator.system import Forces
from jorbit.dynamics.vectors import Tensor, Vector, inner
from jorbit.runtime.compilation import materialised

# The iteration ends when the next relative change is foreseen to be below this.
_PRECISION = 1e-10
_MOST_ITERATIONS = 40


class Constants(NamedTuple):
    """The inputs of an integration, other than the initial states, that can have derivatives."""

    forces: Forces
    epoch_shift: Float[Array, ""] | float = 0.0
    """Added to every epoch, and always zero. Each path depends on its own epoch alone, so the
    derivative in this one number is each path's derivative in its own epoch."""
    time_shift: Float[Array, ""] | float = 0.0
    """Added in the same way to every time at which a state is wanted."""


@dataclasses.dataclass(frozen=True)
class Columns:
    """The columns of a Jacobian after the six of the initial state, in this order."""

    parameters: tuple[str, ...] = ()
    """Keys of `Forces.parameters`."""
    shifts: tuple[str, ...] = ()
    """Fields of `Constants`."""
    leaves: tuple[tuple[int, tuple[int, ...]], ...] = ()
    """Arrays that the law or the caller's forces hold, each as its place among their leaves and
    its shape. Each element has a column."""

    def __len__(self) -> int:
        elements = sum(math.prod(shape) for _, shape in self.leaves)
        return len(self.parameters) + len(self.shifts) + elements

    def nudged(self, constants: Constants, nudge: Float[Array, " columns"]) -> Constants:
        """Return the constants, each changed by its element of `nudge`."""
        forces = constants.forces
        start = len(self.parameters) + len(self.shifts)
        amounts = iter(jnp.unstack(nudge[:start]))
        parameters = dict(forces.parameters)
        for name in self.parameters:
            parameters[name] = parameters[name] + next(amounts)
        shifts = {name: next(amounts) for name in self.shifts}

        leaves, structure = jax.tree.flatten((forces.law, forces.extra))
        for index, shape in self.leaves:
            stop = start + math.prod(shape)
            leaves[index] = leaves[index] + nudge[start:stop].reshape(shape)
            start = stop
        law, extra = jax.tree.unflatten(structure, leaves)
        return Constants(Forces(parameters, law, extra, forces.terms), **shifts)

    def derivatives(
        self, function: Callable[[Constants], Array], constants: Constants
    ) -> Float[Array, "6+columns ..."] | float:
        """Return the derivative of a function of the constants, for every column of the Jacobian.

        The first six, those of the initial state, are zero. If there are no others, the result is
        a plain zero and the function is not traced.
        """
        if not len(self):
            return 0.0

        def of_nudge(nudge: Array) -> Array:
            return function(self.nudged(constants, nudge))

        slopes = jnp.moveaxis(jax.jacfwd(of_nudge)(jnp.zeros(len(self))), -1, 0)
        return jnp.concatenate([jnp.zeros((6, *slopes.shape[1:])), slopes])


class _Iteration(NamedTuple):
    """The state of the fixed-point iteration for the variations' accelerations."""

    accelerations: Float[Array, "k 3 nodes n"]
    held: Float[Array, "k 3 nodes n"]
    """Their part that does not come from the variation of the position."""
    change: Float[Array, "k n"]
    """The square of the last relative change, at the last node."""
    changing: Bool[Array, ""]
    repeats: Int[Array, ""]


def automatic_gradients(
    force: Callable[[Vector, Vector], Vector], position: Vector, velocity: Vector
) -> tuple[Tensor, Tensor]:
    """Return the derivatives of a force in the position and in the velocity, by JAX."""

    # Each acceleration depends on its own state alone, so one shift of them all gives every slope.
    def along(shift: Float[Array, "2 3 1 1"]) -> Vector:
        shifts = tuple(jnp.broadcast_to(part, position.shape) for part in shift)
        _, slope = jax.jvp(force, (position, velocity), shifts)
        return slope

    slopes = materialised(jax.vmap(along)(jnp.eye(6).reshape(6, 2, 3, 1, 1)))
    return slopes[:3], slopes[3:]


def _square_at_end(accelerations: Float[Array, "k 3 nodes n"]) -> Float[Array, "k n"]:
    last = lax.stop_gradient(accelerations[:, :, -1]).swapaxes(0, 1)
    return inner(last, last)[0]


def _response(gradient: Tensor, variations: Float[Array, "k 3 nodes n"]) -> Array:
    """Return the change of the acceleration for each variation of the position or the velocity."""
    x, y, z = (gradient[None, axis] * variations[:, axis, None] for axis in range(3))
    return x + y + z


def solve_variations(
    problem: StepProblem,
    nodes: tuple[Vector, Vector],
    variations: Float[Array, "k 6 n"],
    forcing: Float[Array, "k 3 nodes n"] | float,
) -> Float[Array, "k 3 nodes n"]:
    """Return the variations' accelerations over a step.

    Args:
        nodes: the positions and the velocities of the paths.
        forcing: the derivative of the acceleration in each column's constant, with the path held.
    """
    in_position, in_velocity = problem.system.gradients(problem.forces, problem.around, *nodes)

    # A relative change of the accelerations comes back through the velocity so much smaller.
    feedback = abs(problem.step.length) * abs(in_velocity[:, :, NODES // 2]).max((0, 1))

    def iterate(old: _Iteration) -> _Iteration:
        def through_velocity() -> Array:
            _, velocity = problem.step.at_nodes(variations, old.accelerations)
            return jnp.add(forcing, _response(in_velocity, velocity))

        # Most forces hardly depend on the velocity, so their part soon needs no more work.
        felt = lax.stop_gradient(feedback[None] ** 2 * old.change) > _PRECISION**2
        outdated = (old.repeats == 0) | jnp.any(problem.wanted[None] & felt)
        held = lax.cond(outdated, through_velocity, lambda: old.held)
        position, _ = problem.step.at_nodes(variations, old.accelerations)
        new = held + _response(in_position, position)
        change = _square_at_end(new - old.accelerations) / (_square_at_end(new) + 1e-300)
        changing = problem.wanted[None] & (next_change(change, old.change) > _PRECISION**2)
        return _Iteration(new, held, change, changing.any(), old.repeats + 1)

    def unsettled(iteration: _Iteration) -> Array:
        return iteration.changing & (iteration.repeats < _MOST_ITERATIONS)

    count, _, orbits = variations.shape
    first = _Iteration(
        accelerations=jnp.zeros((count, *nodes[0].shape)),
        held=jnp.zeros((count, *nodes[0].shape)),
        change=jnp.zeros((count, orbits)),
        changing=jnp.array(True),
        repeats=jnp.int32(0),
    )
    return lax.while_loop(unsettled, iterate, first).accelerations
