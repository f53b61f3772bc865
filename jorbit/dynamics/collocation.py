"""The path over one step, from its accelerations at the Gauss-Legendre nodes.

The acceleration is the polynomial through those values, and the path is its second integral. That is of order
2·NODES at the end of the step, and can be read anywhere within it. An orbit's state may be given at any moment of
the step, so orbits with different epochs share one clock, and with it one evaluation of the ephemeris.

States are (..., 6, n) and accelerations (..., 3, NODES, n): the orbit is last, so that the arithmetic runs along it.
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jorbit.dynamics.chebyshev import powers
from jorbit.runtime.fusion import materialised

# Timed in the main belt: from 10 to 14 differ little, and 8 and 16 are slower. With an odd number, the rows of a
# block's arrays do not compete for one line of the processor's cache.
NODES = 11

_ROOTS, _WEIGHTS = legendre.leggauss(NODES)  # on u from −1 to 1
FRACTIONS = (_ROOTS + 1) / 2
TO_LEGENDRE = (np.arange(NODES)[:, None] + 0.5) * legendre.legvander(_ROOTS, NODES - 1).T * _WEIGHTS


def _integral(times: int) -> Float[np.ndarray, "degree nodes"]:
    """Return the Legendre series of each Legendre polynomial's repeated integral over the fraction of the step."""
    return np.pad(legendre.legint(np.eye(NODES), times, lbnd=-1, scl=0.5), [(0, 2 - times), (0, 0)])


def sampling(fractions: np.ndarray, integrals: int = 0) -> Float[np.ndarray, "m nodes"]:
    """Return the matrix from values at the nodes to their polynomial, or its integral, at fractions of the step."""
    return legendre.legvander(2 * fractions - 1, NODES + 1) @ _integral(integrals) @ TO_LEGENDRE


_MOVED, _GAINED = sampling(FRACTIONS, 2), sampling(FRACTIONS, 1)
_AT_END = np.stack([_WEIGHTS / 2 * (1 - FRACTIONS), _WEIGHTS / 2])
# From Legendre coefficients to the powers of u in the two integrals. Straight from the nodes, that would lose four
# digits; this way its large entries meet only the small coefficients of high degree.
_MONOMIALS = np.array([np.pad(legendre.leg2poly([0] * k + [1]), (0, NODES + 1 - k)) for k in range(NODES + 2)]).T
_TO_POWERS = np.stack([_MONOMIALS @ _integral(2), _MONOMIALS @ _integral(1)])


def weigh_nodes(matrix: np.ndarray | Array, values: Float[Array, "... nodes n"]) -> Float[Array, "... rows n"]:
    """Return a matrix (rows, nodes), or one (rows, nodes, n) for each orbit, times the values at the nodes."""
    matrix = matrix.reshape((1,) * (values.ndim - 2) + matrix.shape[:2] + (-1,))
    if values.shape[-1] == 1:  # with no orbits to vectorise along, a plain sum compiles sooner
        return jnp.sum(matrix * values[..., None, :, :], -2)
    # At this size a call to a matrix library costs more than the product, written out, does.
    return functools.reduce(jnp.add, (matrix[..., j, :] * values[..., j, None, :] for j in range(NODES)))


def _like(x: Array, other: Array) -> Array:
    return x.reshape((1,) * (other.ndim - x.ndim) + x.shape)


class Step(NamedTuple):
    """A step of `h` days, of either sign. Each orbit's state is known `entry` days after its start."""

    h: Float[Array, ""]
    entry: Float[Array, " n"]
    to_start: Float[Array, "2 nodes n"] | None
    """The weights of the accelerations in going back from there to the position, and the velocity, at the start.

    None if the states are those at the start.
    """

    @classmethod
    def of(cls, h: Array, entry: Array) -> Self:
        since_start = powers(2 * entry / h - 1, NODES + 2) - (-1.0) ** np.arange(NODES + 2)[:, None]
        moved, gained = weigh_nodes(TO_LEGENDRE.T, jnp.einsum("ikd,kn->idn", _TO_POWERS, since_start))
        return cls(h, entry, jnp.stack([h * (entry[None] * gained - h * moved), -h * gained]))

    def opening(self, state: Array, pull: Array) -> tuple[Float[Array, "... 3 1 n"], Float[Array, "... 3 1 n"]]:
        """Return the position and velocity at the start of the step."""
        position, velocity = jnp.split(state[..., None, :], 2, -3)
        if self.to_start is None:
            return position, velocity
        straight = jnp.concatenate([position - _like(self.entry, velocity) * velocity, velocity], -2)
        position, velocity = jnp.split(materialised(straight + weigh_nodes(self.to_start, pull)), 2, -2)
        return position, velocity

    def at_nodes(self, state: Array, pull: Array) -> tuple[Array, Array]:
        """Return the positions and the velocities at the nodes."""
        position, velocity = self.opening(state, pull)
        days = _like(self.h * FRACTIONS[:, None], pull)
        moved = days * velocity + self.h**2 * weigh_nodes(_MOVED, pull)
        return materialised(position + moved), materialised(velocity + self.h * weigh_nodes(_GAINED, pull))

    def at_end(self, state: Array, pull: Array) -> Float[Array, "... 6 n"]:
        """Return the state at the end of the step."""
        position, velocity = self.opening(state, pull)
        moved, gained = jnp.split(weigh_nodes(_AT_END, pull), 2, -2)
        ends = position + self.h * (velocity + self.h * moved), velocity + self.h * gained
        return jnp.concatenate(ends, -3)[..., 0, :]

    def polynomial(self, state: Array, pull: Array) -> Float[Array, "powers ... 6 n"]:
        """Return the state as a polynomial in u, for `sample`."""
        position, velocity = (x[..., 0, :] for x in self.opening(state, pull))
        moved, gained = jnp.tensordot(_TO_POWERS, jnp.tensordot(TO_LEGENDRE, pull, (1, pull.ndim - 2)), 1)
        constant, linear = np.eye(2, len(moved)).reshape(2, -1, *(1,) * position.ndim)
        drift = self.h / 2 * velocity
        positions = self.h**2 * moved + constant * (position + drift)[None] + linear * drift[None]
        return jnp.concatenate([positions, self.h * gained + constant * velocity[None]], -2)

    def sample(self, polynomial: Array, days: Float[Array, "m n"]) -> Float[Array, "m ... 6 n"]:
        """Return the states at some days from the start of the step."""
        u = materialised(2 * days / self.h - 1).reshape(len(days), *(1,) * (polynomial.ndim - 2), -1)
        return functools.reduce(lambda total, term: total * u + term, jnp.unstack(polynomial[::-1, None]))
