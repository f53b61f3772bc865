"""One adaptive step of orbits that share a clock, with a status for each."""

from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jorbit.constants import GM_SUN
from jorbit.dynamics.chebyshev import POSITIONS
from jorbit.dynamics.forces import GM, RADIUS, dot
from jorbit.dynamics.variations import Problem, Stack
from jorbit.status import Status

# diffrax's solver is stepped from our own loop. `diffeqsolve` has one status for the whole state, and
# checks its output times with host callbacks, which neither export for a GPU nor enter JAX's disk cache.
SOLVER = diffrax.Dopri8(scan_kind="lax")
ORDER = 8

SAFETY = 0.8  # the margin on the step that would just meet the tolerance; 0.9 triples the error
SHRINK, GROW = 0.2, 4.0  # the usual limits on the ratio of one step to the last
FIRST_STEP = 0.05  # of the shortest free-fall time to any body: short enough to be accepted, as a rule
IMPACT_PRECISION = 1e-5  # of the body's radius: 64 m, or a few milliseconds, for the Earth
SHORTEST_STEP = 1e-10  # days: far below what an impact needs, so only a singular force gets here

# The weight of each stage in the solver's dense output, as coefficients of θ, θ², ... at the fraction θ
# of a step.
_WEIGHTS = np.asarray(SOLVER.interpolation_cls.eval_coeffs)[:, ::-1].T  # type: ignore[attr-defined]
_POWERS = np.arange(1, len(_WEIGHTS) + 1)


class Control(NamedTuple):
    """The error allowed in a step, and how many steps an orbit may take: `steps + steps_per_day * t`."""

    tolerance: Float[Array, ""]
    steps: Float[Array, ""]
    steps_per_day: Float[Array, ""]


class Progress(NamedTuple):
    """Times and steps are days from the epoch, positive in the direction of travel."""

    t: Float[Array, ""]
    h: Float[Array, ""]
    stack: Stack
    rate: Stack
    planets: Float[Array, "3 bodies 1"]
    status: Int[Array, " n"]
    """CONVERGED for as long as the orbit is running."""
    reached: Float[Array, " n"]
    steps: Int[Array, " n"]
    """The steps whose size this orbit set, so that it is not charged for a neighbour's encounter."""


class Step(NamedTuple):
    """What dense output needs of a step of `h` signed days."""

    h: Float[Array, ""]
    start: Stack
    stages: Float[Array, "stages 1+k 6 n"]

    def at(self, days: Float[Array, " m"]) -> Float[Array, "m 1+k 6 n"]:
        """Return the stack at signed days from the start of the step."""
        fraction = (days / jnp.where(self.h == 0, 1.0, self.h))[:, None]
        powers = jnp.concatenate([fraction ** int(k) for k in _POWERS], axis=1)
        # The solver's interpolant is less accurate than its steps. The integral of its velocity is an
        # order better than its position, so only the accelerations are used.
        weights = jnp.stack([days[:, None] * powers @ (_WEIGHTS / (_POWERS[:, None] + 1)), powers @ _WEIGHTS])
        moved, gained = jnp.tensordot(weights, self.stages[:, :, 3:], 1)
        position, velocity = jnp.split(self.start[None], 2, axis=2)
        return jnp.concatenate([position + (days[:, None, None, None] * velocity + moved), velocity + gained], 2)


def _squared(vectors: Array) -> Array:
    return dot(vectors, vectors)[0]


def _planets(problem: Problem, t: Array | float) -> Float[Array, "3 bodies 1"]:
    vectors = problem.series.at(lax.stop_gradient(problem.inputs.epoch), t)
    return vectors[POSITIONS].T[:, :, None]


def begin(problem: Problem, status: Array) -> Progress:
    """Return the progress of orbits that have yet to move. One that starts inside a body has hit it."""
    stack, planets = problem.initial(), _planets(problem, 0.0)
    squared = _squared(lax.stop_gradient(stack[0, :3, None]) - planets)
    inside = (squared < RADIUS[:, None] ** 2).any(axis=0)
    status = jnp.where(inside & (status == Status.CONVERGED), Status.IMPACT, status).astype(status.dtype)
    free_fall = (squared**3 / GM[:, None] ** 2).min(axis=0)
    h = FIRST_STEP * jnp.where(status == Status.CONVERGED, free_fall, jnp.inf).min() ** 0.25
    rate, reached, steps = jnp.zeros_like(stack), jnp.full(status.shape, -1.0), jnp.zeros_like(status)
    return Progress(jnp.zeros(()), jnp.minimum(h, 10), stack, rate, planets, status, reached, steps)


def _crossing(
    before: Array, after: Array, planets_before: Array, planets_after: Array
) -> tuple[Bool[Array, " n"], Bool[Array, " n"]]:
    """Return whether each step's chord enters a body, and whether it is short enough to be the impact."""
    # Component by component, so that this becomes one loop over bodies and orbits.
    start = [before[k][None] - planets_before[k] for k in range(3)]
    chord = [after[k][None] - planets_after[k] - start[k] for k in range(3)]
    length = chord[0] ** 2 + chord[1] ** 2 + chord[2] ** 2
    inward = jnp.clip(-(start[0] * chord[0] + start[1] * chord[1] + start[2] * chord[2]), 0, length)
    # The nearest point is start + chord * inward / length; multiplied out, it needs no division.
    x, y, z = (start[k] * length + chord[k] * inward for k in range(3))
    radius = RADIUS[:, None] ** 2
    enters = x * x + y * y + z * z < radius * length**2
    short = length < IMPACT_PRECISION**2 * radius
    # A sum written out, since XLA's reductions over this axis are not vectorised.
    score = sum(jnp.unstack(lax.optimization_barrier(jnp.where(enters, jnp.where(short, 100.0, 1.0), 0.0))))
    return jnp.greater(score, 0), jnp.greater_equal(score, 100)


def _error_ratio(state: Array, error: Array, tolerance: Array) -> Float[Array, " n"]:
    """Return the squared error of each orbit over that allowed; infinite where it is not a number."""
    distance = _squared(state[:3])
    # The circular speed keeps the scale from vanishing where a body comes to rest.
    speed = _squared(state[3:]) + GM_SUN * lax.rsqrt(distance)
    ratio = (_squared(error[:3]) / distance + _squared(error[3:]) / speed) / tolerance**2
    return jnp.where(jnp.isnan(ratio), jnp.inf, ratio)


def try_step(
    problem: Problem, control: Control, sign: Array, goal: Array, now: Progress, wanted: Array
) -> tuple[Progress, Step]:
    """If `wanted`, try a step toward `sign * goal` days. Time moves if every running orbit accepts it."""
    t_next = lax.stop_gradient(jnp.minimum(now.t + now.h, goal))
    h = t_next - now.t  # rounded, so that the clock keeps exact time

    def field(since: Any, stack: Stack, _: None) -> Stack:
        return problem.rate(sign * now.t, since, stack)

    # A step begins with the rate that ended the last; the flag has the solver find the very first.
    stack, error, dense, carried, _ = SOLVER.step(
        diffrax.ODETerm(field), 0.0, sign * h, now.stack, None, (now.t == 0, now.rate), False
    )
    assert carried is not None

    running = wanted & (now.status == Status.CONVERGED)
    before, after, error, tolerance = lax.stop_gradient((now.stack[0], stack[0], error[0], control.tolerance))
    planets = _planets(problem, sign * t_next)
    crosses, hits = _crossing(before, after, now.planets, planets)
    # A step that enters a body counts as a large error, so the steps close in on its surface.
    ratio = jnp.where(running, jnp.where(crosses, jnp.inf, _error_ratio(before, error, tolerance)), 0.0)
    worst = ratio.max()
    accepted = wanted & (worst <= 1)
    steps = now.steps + (running & (ratio == worst))

    stalled = (ratio > 1) & (h < SHORTEST_STEP)
    status = jnp.where(steps >= control.steps + control.steps_per_day * now.t, Status.STEP_LIMIT, now.status)
    status = jnp.where(hits, Status.IMPACT, jnp.where(stalled, Status.INVALID_INPUT, status))
    moves = accepted & running
    following = Progress(
        t=jnp.where(accepted, t_next, now.t),
        h=jnp.where(wanted, h * jnp.clip(SAFETY * worst ** (-0.5 / ORDER), SHRINK, GROW), now.h),
        stack=jnp.where(moves[None, None], stack, now.stack),
        rate=jnp.where(moves[None, None], carried[1], now.rate),
        planets=jnp.where(accepted, planets, now.planets),
        status=jnp.where(running, status, now.status).astype(now.status.dtype),
        reached=jnp.where(moves, t_next, now.reached),
        steps=steps,
    )
    return following, Step(sign * h, now.stack, dense["k"])
