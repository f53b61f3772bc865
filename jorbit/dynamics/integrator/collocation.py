"""The path over one step, from its accelerations at the Gauss-Legendre nodes.

The acceleration is the polynomial through those values, and the path is its second integral. That
is Gauss collocation (Hairer, Lubich and Wanner, Geometric Numerical Integration, section II.1.3).
It is of order 2·NODES at the end of the step, and can be read anywhere within it.

An orbit's state may be given at any moment of the step. So orbits with different epochs share one
clock, and with it one evaluation of the ephemeris.

States are (..., 6, n) and accelerations (..., 3, NODES, n). The variable u runs from −1 at the
start of the step to 1 at its end.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jorbit.dynamics.polynomials import powers
from jorbit.dynamics.vectors import add_up
from jorbit.runtime.compilation import materialised

# Timed in the main belt: from 10 to 14 differ little, and 8 and 16 are slower. With an odd number,
# the rows of a block's arrays do not compete for one line of the processor's cache.
NODES = 11
_PATH_TERMS = NODES + 2  # of the polynomial of the position

_ROOTS, _WEIGHTS = legendre.leggauss(NODES)
FRACTIONS = (_ROOTS + 1) / 2
"""Where the nodes lie, as fractions of the step."""
TO_LEGENDRE = (np.arange(NODES)[:, None] + 0.5) * legendre.legvander(_ROOTS, NODES - 1).T * _WEIGHTS
"""From values at the nodes to the coefficients of their Legendre series."""
ALTERNATE_NODES = slice(None, None, 2)

States = Float[Array, "... 6 n"]
Accelerations = Float[Array, "... 3 nodes n"]


def _integration(times: int) -> Float[np.ndarray, "path_terms nodes"]:
    """Return the matrix that integrates a Legendre series so many times, from the step's start."""
    matrix = legendre.legint(np.eye(NODES), times, lbnd=-1, scl=0.5)
    return np.pad(matrix, [(0, 2 - times), (0, 0)])


def _legendre_to_powers() -> Float[np.ndarray, "path_terms path_terms"]:
    matrix = np.zeros((_PATH_TERMS, _PATH_TERMS))
    for degree in range(_PATH_TERMS):
        matrix[: degree + 1, degree] = legendre.leg2poly([0] * degree + [1])
    return matrix


def sampling(fractions: np.ndarray, integrals: int = 0) -> Float[np.ndarray, "m nodes"]:
    """Return the matrix from values at the nodes to values at other fractions of the step.

    With `integrals` of 1 or 2, it gives the first or second integral there instead.
    """
    polynomials = legendre.legvander(2 * fractions - 1, _PATH_TERMS - 1)
    return polynomials @ _integration(integrals) @ TO_LEGENDRE


# From the accelerations to the changes of position and of velocity, over a step of length 1.
_NODE_POSITIONS = sampling(FRACTIONS, 2)
_NODE_VELOCITIES = sampling(FRACTIONS, 1)
_END_STATE = np.stack([_WEIGHTS / 2 * (1 - FRACTIONS), _WEIGHTS / 2])
# From Legendre coefficients to the same two changes as powers of u. Straight from the nodes, that
# would lose four digits. This way its large entries meet only the small terms of high degree.
_TO_POWERS = np.stack([_legendre_to_powers() @ _integration(times) for times in (2, 1)])


def weigh_nodes(
    matrix: np.ndarray | Array, values: Float[Array, "... nodes n"]
) -> Float[Array, "... rows n"]:
    """Return a matrix (rows, nodes), or one for each orbit, times the values at the nodes."""
    matrix = matrix.reshape((1,) * (values.ndim - 2) + matrix.shape[:2] + (-1,))
    if values.shape[-1] == 1:  # with no orbits to vectorise along, a plain sum compiles sooner
        return jnp.sum(matrix * values[..., None, :, :], -2)
    # At this size a call to a matrix library costs more than the product does, written out.
    return add_up(
        [matrix[..., node, :] * values[..., node, None, :] for node in range(values.shape[-2])]
    )


def from_alternate_nodes(values: Float[Array, "... fewer n"]) -> Float[Array, "... nodes n"]:
    """Return values at all the nodes, interpolated from those at `ALTERNATE_NODES`.

    That keeps about half the digits of anything that is as smooth as the central force.
    """
    some = legendre.legvander(_ROOTS[ALTERNATE_NODES], values.shape[-2] - 1)
    every = legendre.legvander(_ROOTS, values.shape[-2] - 1)
    return weigh_nodes(every @ np.linalg.inv(some), materialised(values))


def _with_rank_of(x: Array, other: Array) -> Array:
    return x.reshape((1,) * (other.ndim - x.ndim) + x.shape)


class Step(NamedTuple):
    """One step of a block of n orbits."""

    length: Float[Array, ""]
    """Negative for a step back in time."""
    entry: Float[Array, " n"]
    """The time from the start of the step to that at which each orbit's state is known."""
    to_start: Float[Array, "2 nodes n"] | None
    """The weights of the accelerations in going back from the entry to the start: for the position,
    and for the velocity. None if the states are those at the start."""

    @classmethod
    def of(cls, length: Array, entry: Array) -> Self:
        """Return a step that the orbits enter at these times after its start."""
        at_entry = powers(2 * entry / length - 1, _PATH_TERMS)
        at_start = (-1.0) ** np.arange(_PATH_TERMS)[:, None]
        by_degree = jnp.einsum("ikd,kn->idn", _TO_POWERS, at_entry - at_start)
        position_change, velocity_change = weigh_nodes(TO_LEGENDRE.T, by_degree)
        to_position = length * (entry[None] * velocity_change - length * position_change)
        to_velocity = -length * velocity_change
        return cls(length, entry, jnp.stack([to_position, to_velocity]))

    def at_start(
        self, state: States, accelerations: Accelerations
    ) -> tuple[Float[Array, "... 3 1 n"], Float[Array, "... 3 1 n"]]:
        """Return the position and the velocity at the start of the step."""
        position, velocity = jnp.split(state[..., None, :], 2, -3)
        if self.to_start is None:
            return position, velocity
        coasted = position - _with_rank_of(self.entry, velocity) * velocity
        straight = jnp.concatenate([coasted, velocity], -2)
        both = materialised(straight + weigh_nodes(self.to_start, accelerations))
        position, velocity = jnp.split(both, 2, -2)
        return position, velocity

    def at_nodes(
        self, state: States, accelerations: Accelerations
    ) -> tuple[Float[Array, "... 3 nodes n"], Float[Array, "... 3 nodes n"]]:
        """Return the positions and the velocities at the nodes."""
        position, velocity = self.at_start(state, accelerations)
        elapsed = _with_rank_of(self.length * FRACTIONS[:, None], accelerations)
        bending = self.length**2 * weigh_nodes(_NODE_POSITIONS, accelerations)
        gain = self.length * weigh_nodes(_NODE_VELOCITIES, accelerations)
        return materialised(position + (elapsed * velocity + bending)), materialised(
            velocity + gain
        )

    def at_end(self, state: States, accelerations: Accelerations) -> States:
        """Return the state at the end of the step."""
        position, velocity = self.at_start(state, accelerations)
        bending, gain = jnp.split(weigh_nodes(_END_STATE, accelerations), 2, -2)
        last_position = position + self.length * (velocity + self.length * bending)
        last_velocity = velocity + self.length * gain
        return jnp.concatenate([last_position, last_velocity], -3)[..., 0, :]

    def polynomial(
        self, state: States, accelerations: Accelerations
    ) -> Float[Array, "path_terms ... 6 n"]:
        """Return the state as a polynomial in u, for `sample`."""
        position, velocity = (part[..., 0, :] for part in self.at_start(state, accelerations))
        series = jnp.tensordot(TO_LEGENDRE, accelerations, (1, accelerations.ndim - 2))
        bending, gain = jnp.tensordot(_TO_POWERS, series, 1)
        constant, linear = np.eye(2, _PATH_TERMS).reshape(2, -1, *(1,) * position.ndim)
        half_way = self.length / 2 * velocity
        positions = self.length**2 * bending + constant * (position + half_way)[None]
        positions += linear * half_way[None]
        velocities = self.length * gain + constant * velocity[None]
        return jnp.concatenate([positions, velocities], -2)

    def sample(
        self, polynomial: Float[Array, "path_terms ... 6 n"], elapsed: Float[Array, "m n"]
    ) -> Float[Array, "m ... 6 n"]:
        """Return the states at some times after the start of the step."""
        u = materialised(2 * elapsed / self.length - 1)
        u = u.reshape(len(elapsed), *(1,) * (polynomial.ndim - 2), -1)
        total, *lower_terms = jnp.unstack(polynomial[::-1, None])
        for term in lower_terms:
            total = total * u + term
        return total
