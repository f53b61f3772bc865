"""The simplest law of motion, and the interface that every law offers to a fit."""

import dataclasses
import functools
from typing import Protocol, Self

import jax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jorbit.conics.propagation import propagate
from jorbit.runtime.programs import stored


class Dynamics(Protocol):
    """A law of motion. It is a pytree, so that one compiled fit serves any values of its constants."""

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
    """Return the states after two-body motion. Each orbit takes an equal strip of `dt`."""
    return propagate(state[:, None], dt.reshape(len(state), -1), mu[:, None]).reshape(-1, 6)
