"""One least-squares problem: a dynamics, a measurement, and the data."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jorbit.dynamics.two_body import Dynamics
from jorbit.runtime.components import dot, split

Measure = Callable[[Float[Array, "6"], Float[Array, ""], PyTree], Float[Array, " d"]]
"""What is observed of a state at a time, given that observation's row of the context."""

Chart = Callable[[Float[Array, "6"], Array, Array], tuple[Float[Array, "6"], Float[Array, " k"]]]
"""The coordinates in which a state is fitted.

It is a function of six numbers of order 1, the size of each component of the state, and mu. It
returns the state, and the residuals of any constraint on it.
"""

# A parabola's chart holds the length of its velocity coordinates at 1, to one part in this many.
_PARABOLIC_PIN = 100.0


class Prior(NamedTuple):
    """A normal prior on the state at an epoch, and perhaps on the freed constants."""

    epoch: Float[Array, ""]
    mean: Float[Array, " k"]
    weight: Float[Array, "k k"]


class Data(NamedTuple):
    """The arrays of one problem, or with a leading axis those of a batch."""

    anchor: Float[Array, ""]
    """The time at which the fitted state holds."""
    scale: Float[Array, "6"]
    """The size of each component of the state, which the chart multiplies its coordinates by."""
    times: Float[Array, " m"]
    values: Float[Array, "m d"]
    weight: Float[Array, "m d"] | Float[Array, "m d d"]
    """Inverse sigmas, or matrices that turn an error into independent ones of unit variance."""
    active: Bool[Array, " m"]
    """The observations to compute. The others cost a dynamics nothing and have no residual."""
    used: Bool[Array, " m"]
    """The observations to fit: the active ones, less the outliers."""
    parameters: dict[str, Float[Array, ""]]
    """This problem's constants of the dynamics; for a freed one, the value that it starts from."""
    context: PyTree = None
    """Arrays with a row for each observation, which the measurement is given."""
    prior: Prior | None = None


class Evaluation(NamedTuple):
    """Weighted residuals, model less data."""

    observations: Float[Array, "m d"]
    extra: Float[Array, " k"]
    """Of the chart's constraint, and then of the prior."""


def position(state: Array, time: Array, context: None) -> Array:
    """Return the position, which is the measurement of `fit_positions`."""
    return state[:3]


def state_scale(state: Float[Array, "6"], mu: Array) -> Float[Array, "6"]:
    """Return the sizes against which a change of state is large: the distance, and the speed."""
    distance = jnp.linalg.norm(state[:3])
    speed = jnp.maximum(jnp.linalg.norm(state[3:]), jnp.sqrt(mu / distance))
    return jnp.repeat(jnp.stack([distance, speed]), 3)


def cartesian(x: Array, scale: Array, mu: Array) -> tuple[Array, Array]:
    """Return the state in the chart that holds every conic, which is the scaled state itself."""
    return x * scale, jnp.zeros(0)


def parabolic(x: Array, scale: Array, mu: Array) -> tuple[Array, Array]:
    """Return the state in the chart of parabolas, and the residual of its constraint.

    The last three coordinates give only the direction of the velocity, so their length is held.
    """
    position = x[:3] * scale[:3]
    length = jnp.linalg.norm(x[3:])
    escape_speed = jnp.sqrt(2 * mu / jnp.linalg.norm(position))
    state = jnp.concatenate([position, escape_speed * x[3:] / length])
    return state, _PARABOLIC_PIN * (length[None] - 1)


def weigh(weight: Array, errors: Float[Array, "... d"]) -> Float[Array, "... d"]:
    """Return errors in units of their sigmas, for either form of `Data.weight`."""
    if weight.ndim == errors.ndim:
        return weight * errors
    return dot(split(weight), split(errors[..., None, :]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """What the problems of a batch share. Unknowns are the chart's six, then the constants."""

    dynamics: Dynamics
    measure: Measure = dataclasses.field(default=position, metadata={"static": True})
    chart: Chart = dataclasses.field(default=cartesian, metadata={"static": True})
    free: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    @property
    def free_forces(self) -> tuple[str, ...]:
        """The freed strengths of forces, such as `drag`. They are the last unknowns."""
        return tuple(name for name in self.free if name != "mu")

    def constants(self, x: Array, data: Data) -> dict[str, Array]:
        """Return the dynamics' constants. The unknown multiplies mu, and adds to a strength."""
        constants = dict(data.parameters)
        for place, name in enumerate(self.free, 6):
            given = constants[name]
            constants[name] = given * x[..., place] if name == "mu" else given + x[..., place]
        return constants

    def orbit(self, x: Array, data: Data) -> tuple[Array, Dynamics, Array]:
        """Return the state at the anchor, the dynamics, and the chart's extra residuals."""
        dynamics = self.dynamics.replace(**self.constants(x, data))
        state, extra = self.chart(x[:6], data.scale, jnp.asarray(dynamics.mu))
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
            at_prior = self.unknowns(states[-1], dynamics)[: len(data.prior.mean)]
            extra = jnp.concatenate([extra, weigh(data.prior.weight, at_prior - data.prior.mean)])
            states = states[:-1]
        errors = jax.vmap(self.measure)(states, data.times, data.context) - data.values
        return Evaluation(jnp.where(data.active[:, None], weigh(data.weight, errors), 0), extra)

    def linearise(self, x: Array, data: Data) -> tuple[Evaluation, Evaluation]:
        """Return the residuals, and their derivatives with the unknowns along a first axis."""

        def along(direction: Array) -> tuple[Evaluation, Evaluation]:
            return jax.jvp(lambda x: self.evaluate(x, data), (x,), (direction,))

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(x)))

    def objective(self, x: Array, data: Data) -> Array:
        """Return half the chi-square."""
        return jnp.sum(fitted_rows(self.evaluate(x, data), data.used) ** 2) / 2


def fitted_rows(evaluation: Evaluation, used: Array) -> Array:
    """Return the residuals that count, as one vector."""
    return jnp.concatenate(
        [jnp.where(used[:, None], evaluation.observations, 0).ravel(), evaluation.extra]
    )
