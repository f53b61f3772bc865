"""Two-body motion, and the interfaces that a law of motion offers to a fit."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Protocol, Self, runtime_checkable

import jax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jorbit.conics.propagation import propagate
from jorbit.pickles import pickle_as
from jorbit.runtime.programs import stored

if TYPE_CHECKING:
    from jorbit.dynamics.integrator.block import Paths


class Dynamics(Protocol):
    """A law of motion.

    It is a pytree, so that one compiled fit serves any values of its constants.
    """

    @property
    def mu(self) -> ArrayLike:
        """The central body's gravitational parameter."""

    @property
    def parameters(self) -> dict[str, ArrayLike]:
        """The constants that a fit may free, by name."""

    def replace(self, **parameters: ArrayLike) -> Self:
        """Return the same law with other constants."""

    def __call__(
        self, state: Float[Array, "6"], epoch: Array, dt: Float[Array, " m"]
    ) -> Float[Array, "m 6"]:
        """Return the states at epoch + dt, with NaN in those that are not reached."""


@runtime_checkable
class IntegratedDynamics(Dynamics, Protocol):
    """A law of motion that is integrated numerically, such as `Planets`.

    Ask with `isinstance(dynamics, IntegratedDynamics)`, which does not import the integrator.
    """

    def paths(
        self,
        states: Float[ArrayLike, "n 6"],
        epochs: Float[ArrayLike, "#n"],
        times: Float[ArrayLike, "*#n m"],
        *,
        nongravitational: Float[ArrayLike, "#n 3"] | None = None,
        derivatives: int = 0,
    ) -> "Paths":
        """Return a batch of orbits' states at Julian dates, with Jacobians and statuses."""


@pickle_as("TwoBody")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TwoBody:
    """Motion about one point mass."""

    mu: ArrayLike

    @property
    def parameters(self) -> dict[str, ArrayLike]:
        return {"mu": self.mu}

    def replace(self, **parameters: ArrayLike) -> Self:
        return dataclasses.replace(self, **parameters)

    def __call__(
        self, state: Float[Array, "6"], epoch: Array, dt: Float[Array, " m"]
    ) -> Float[Array, "m 6"]:
        return propagate(state, dt, self.mu)


@functools.partial(stored, serial=True)
def on_conics(
    state: Float[Array, "k 6"], dt: Float[Array, " lanes"], mu: Float[Array, " k"]
) -> Float[Array, "lanes 6"]:
    """Return the state after each time step, by two-body motion.

    `dt` is cut into k equal runs, one for each orbit in turn.
    """
    return propagate(state[:, None], dt.reshape(len(state), -1), mu[:, None]).reshape(-1, 6)
