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
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jorbit.dynamics.collocation import Step
from jorbit.dynamics.forces import Forces, Surroundings, acceleration, dot
from jorbit.runtime.fusion import materialised

# The relative change at which the iteration ends; what is then left is ten times smaller.
_PRECISION, _MOST_ITERATIONS = 1e-11, 40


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

    def slopes(self, function: Callable[[Constants], Array], constants: Constants) -> Float[Array, "k ..."]:
        """Return the derivative of a function of the constants alone, for every column. The first six are zero."""
        zeros = jnp.zeros((6, *jax.eval_shape(function, constants).shape))
        if not len(self):
            return zeros
        slopes = jax.jacfwd(lambda nudge: function(self.nudged(constants, nudge)))(jnp.zeros(len(self)))
        return jnp.concatenate([zeros, jnp.moveaxis(slopes, -1, 0)])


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

    def pull(position: Array, velocity: Array, nudge: Array) -> Array:
        nudged = columns.nudged(constants, nudge)
        return acceleration(
            nudged.forces, surroundings(nudged) if "epoch_shift" in columns.shifts else around, position, velocity
        )

    # Each pull depends on its own node's state alone, so one shift of them all gives every derivative.
    def shifted(shift: Array) -> Array:
        return pull(nodes[0] + shift[:3, None, None], nodes[1] + shift[3:6, None, None], shift[6:])

    slopes = materialised(
        jax.vmap(lambda unit: jax.jvp(shifted, (np.zeros(len(unit)),), (unit,))[1])(jnp.eye(6 + len(columns)))
    )
    direct = slopes.at[:6].set(0)

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, _, count = carry
        moved, gained = step.at_nodes(variations, old)
        new = direct + sum(
            slopes[None, k] * moved[:, k, None] + slopes[None, 3 + k] * gained[:, k, None] for k in range(3)
        )
        last, change = (x[:, :, -1].swapaxes(0, 1) for x in (new, new - old))
        return new, jnp.any(wanted[None, None] & (dot(change, change) > _PRECISION**2 * dot(last, last))), count + 1

    first = jnp.zeros_like(direct), jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < _MOST_ITERATIONS), iterate, first)[0]
