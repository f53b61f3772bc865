"""One least-squares problem: a dynamics, a measurement, and the data."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jorbit.dynamics.two_body import Dynamics
from jorbit.runtime.components import dot, split

Measure = Callable[[Float[Array, "6"], Float[Array, ""], Any], Float[Array, " d"]]
"""What is observed of a state at a time, given that observation's row of the context."""

Chart = Callable[[Float[Array, "6"], Any, Array], tuple[Float[Array, "6"], Float[Array, " k"]]]
"""The state for six coordinates of order 1, given the chart's constants and mu; and any extra residuals."""


class Prior(NamedTuple):
    """A Gaussian belief about the state at an epoch, and perhaps about the freed constants."""

    epoch: Float[Array, ""]
    mean: Float[Array, " k"]
    weight: Float[Array, "k k"]


class Data(NamedTuple):
    """The arrays of one problem, or with a leading axis those of a batch."""

    anchor: Float[Array, ""]
    """The time at which the fitted state holds."""
    constants: Any
    """Those of the chart."""
    times: Float[Array, " m"]
    values: Float[Array, "m d"]
    weight: Float[Array, "m d"] | Float[Array, "m d d"]
    """Inverse sigmas, or matrices that turn an error into independent ones of unit variance."""
    active: Bool[Array, " m"]
    """The observations to compute. The others cost a dynamics nothing and have no residual."""
    used: Bool[Array, " m"]
    """The observations to fit: the active ones, less the outliers."""
    parameters: dict[str, Float[Array, ""]]
    """This problem's constants of the dynamics; for a freed one, the unit in which it is fitted."""
    context: Any = None
    prior: Prior | None = None


class Evaluation(NamedTuple):
    """Weighted residuals, model less data."""

    observations: Float[Array, "m d"]
    extra: Float[Array, " k"]


def position(state: Array, time: Array, context: None) -> Array:
    """The measurement of `fit_positions`."""
    return state[:3]


def state_scale(state: Float[Array, "6"], mu: Array) -> Float[Array, "6"]:
    """Return the sizes against which a change of state is large: the distance, and the orbital speed."""
    distance = jnp.linalg.norm(state[:3])
    return jnp.repeat(
        jnp.stack([distance, jnp.maximum(jnp.linalg.norm(state[3:]), jnp.sqrt(mu / distance))]), 3
    )


def cartesian(x: Array, scale: Array, mu: Array) -> tuple[Array, Array]:
    """The chart that fits every conic: the state itself."""
    return x * scale, jnp.zeros(0)


def parabolic(x: Array, scale: Array, mu: Array) -> tuple[Array, Array]:
    """The chart of parabolas: only the velocity's direction counts, and an extra residual pins its length."""
    r, length = x[:3] * scale[:3], jnp.linalg.norm(x[3:])
    speed = jnp.sqrt(2 * mu / jnp.linalg.norm(r))
    return jnp.concatenate([r, speed * x[3:] / length]), 100 * (length[None] - 1)


def weigh(weight: Array, errors: Float[Array, "... d"]) -> Float[Array, "... d"]:
    """Return errors in units of their sigmas, for either form of `Data.weight`."""
    return (
        weight * errors
        if weight.ndim == errors.ndim
        else dot(split(weight), split(errors[..., None, :]))
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """What the problems of a batch share. The unknowns x are six of the chart, then one for each freed constant."""

    dynamics: Dynamics
    measure: Measure = dataclasses.field(default=position, metadata={"static": True})
    chart: Chart = dataclasses.field(default=cartesian, metadata={"static": True})
    free: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    def orbit(self, x: Array, data: Data) -> tuple[Array, Dynamics, Array]:
        """Return the state at the anchor, the dynamics, and the chart's extra residuals."""
        freed = {name: x[6 + i] * data.parameters[name] for i, name in enumerate(self.free)}
        dynamics = self.dynamics.replace(**(data.parameters | freed))
        state, extra = self.chart(x[:6], data.constants, jnp.asarray(dynamics.mu))
        return state, dynamics, extra

    def unknowns(self, state: Array, dynamics: Dynamics) -> Array:
        """Return a state followed by the freed constants."""
        return jnp.concatenate(
            [state, jnp.array([dynamics.parameters[name] for name in self.free])]
        )

    def evaluate(self, x: Array, data: Data) -> Evaluation:
        """Return the residuals of every active observation, used or not."""
        state, dynamics, extra = self.orbit(x, data)
        steps = jnp.where(data.active, data.times - data.anchor, 0)
        if data.prior is not None:
            steps = jnp.append(steps, data.prior.epoch - data.anchor)
        states = dynamics(state, data.anchor, steps)
        if data.prior is not None:
            states, believed = (
                states[:-1],
                self.unknowns(states[-1], dynamics)[: len(data.prior.mean)],
            )
            extra = jnp.concatenate([extra, weigh(data.prior.weight, believed - data.prior.mean)])
        errors = jax.vmap(self.measure)(states, data.times, data.context) - data.values
        return Evaluation(jnp.where(data.active[:, None], weigh(data.weight, errors), 0), extra)

    def linearise(self, x: Array, data: Data) -> tuple[Evaluation, Evaluation]:
        """Return the residuals and their derivatives, which have the unknowns along a first axis."""
        along = jax.vmap(
            lambda unit: jax.jvp(lambda x: self.evaluate(x, data), (x,), (unit,)),
            out_axes=(None, 0),
        )
        return along(jnp.eye(len(x)))

    def objective(self, x: Array, data: Data) -> Array:
        """Return half the chi-square."""
        return jnp.sum(fitted_rows(self.evaluate(x, data), data.used) ** 2) / 2


def fitted_rows(evaluation: Evaluation, used: Array) -> Array:
    """Return the residuals that count, as one vector."""
    return jnp.concatenate(
        [jnp.where(used[:, None], evaluation.observations, 0).ravel(), evaluation.extra]
    )
