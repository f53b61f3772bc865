"""One step of orbits that share a clock: its accelerations, its error, and any impact within it."""

from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jorbit.dynamics.integrator.collocation import (
    FRACTIONS,
    NODES,
    TO_LEGENDRE,
    Step,
    sampling,
    weigh_nodes,
)
from jorbit.dynamics.integrator.system import Forces, Surroundings, System
from jorbit.dynamics.vectors import Vector, inner, inverse_length
from jorbit.runtime.compilation import materialised

# The acceleration's last Legendre terms may change the velocity by this many tolerances. The terms
# left out are smaller again, and integrate to nearly nothing. With this value, a path that is read
# within a step errs by about the tolerance.
_TAIL_ALLOWANCE = 200.0
# An orbit that enters within a step keeps the error of the velocity there for good.
_ENTRY_ALLOWANCE = 10.0
_LARGEST_TAIL = 1e-5  # beyond this a step could pass a planet unseen
_TERM_RATIO = 8.0  # about how much smaller each Legendre term is than the one before

# A round finds the perturbation once, and then iterates the central force with that held.
_MOST_ROUNDS = 14  # a step that needs more is too long
_MOST_ITERATIONS = 24  # of the central force, within one round
_FIRST_PRECISION = 1e-9  # of the path on which the perturbation is first found
# A round is the last if the next would change the velocity by less than this share of the
# tolerance.
_ROUND_SHARE = 1 / 5
# Before another round, the central force need only settle to this share of the last round's change.
_INTERIM_SHARE = 1 / 1000
# What an iteration leaves has the same sign at every step, so it must be far below the tolerance.
_FINAL_SHARE = 1 / 100

_SAFETY = 0.9  # the margin on the length of the next step
_MOST_SHRINKING = 0.1
_MOST_GROWTH = 3.0
# A step that could have been this many times longer was easy beyond doubt.
_VERY_EASY = 1.7
# After any other step, the next is at most this many times what the step before it advised.
_CAUTIOUS_GROWTH = 1.02

_SURFACE_SAMPLES = 256  # of the distance over a step; they find the Earth's surface to about 10 m
# A path is said to end this share of the radius above the surface, which is 64 m for the Earth.
IMPACT_PRECISION = 1e-5


class Solved(NamedTuple):
    """The accelerations at the nodes of a step."""

    acceleration: Vector
    perturbation: Vector
    """All but the central force."""
    error_ratio: Float[Array, " n"]
    """The error over that allowed: infinite if the iteration failed, and zero if not wanted."""


class StepProblem(NamedTuple, Generic[Surroundings]):
    """The equations of one step: the accelerations must be those on the path that they give."""

    system: System
    forces: Forces
    around: Surroundings
    step: Step
    state: Float[Array, "6 n"]
    wanted: Bool[Array, " n"]
    """Which orbits have a part in the step."""

    def effect(self, acceleration: Float[Array, "3 n"]) -> Float[Array, " n"]:
        """Return the relative change of velocity that an acceleration makes over the step."""
        position, velocity = jnp.split(self.state, 2)
        # The circular speed keeps the scale from vanishing where a body comes to rest.
        circular = self.system.scales.mu * inverse_length(inner(position, position))
        speed_squared = inner(velocity, velocity) + circular
        square = self.step.length**2 * inner(acceleration, acceleration) / speed_squared
        return jnp.where(self.wanted, lax.stop_gradient(jnp.sqrt(square))[0], 0.0)


class _Iteration(NamedTuple):
    """The state of the iteration on the central force."""

    acceleration: Vector
    change: Float[Array, " n"]
    changing: Bool[Array, " n"]
    repeats: Int[Array, ""]


class _Round(NamedTuple):
    """The state of the iteration on all the other forces."""

    acceleration: Vector
    perturbation: Vector
    refinement: Vector
    """The faint part of the perturbation."""
    change: Float[Array, " n"]
    changing: Bool[Array, " n"]
    repeats: Int[Array, ""]


class Lengths(NamedTuple):
    """What the steps so far say of the next."""

    next: Float[Array, ""]
    """The length to try."""
    advised: Float[Array, ""]
    """The length that the last step's error alone would give."""


def next_change(change: Array, earlier: Array) -> Array:
    """Predict an iteration's next change from its last two. They fall ever faster."""
    return change * jnp.minimum(2 * change / (earlier + 1e-300), 1)


def _settle_central_force(
    problem: StepProblem, start: Vector, perturbation: Vector, change: Array, precision: Array
) -> _Iteration:
    """Iterate the path and the central force until they agree, with the perturbation held."""

    def iterate(old: _Iteration) -> _Iteration:
        position, _ = problem.step.at_nodes(problem.state, old.acceleration)
        new = perturbation + problem.system.central(problem.around, position)
        change = problem.effect((new - old.acceleration)[:, -1])
        changing = next_change(change, old.change) > precision
        return _Iteration(new, change, changing, old.repeats + 1)

    def unsettled(iteration: _Iteration) -> Array:
        return iteration.changing.any() & (iteration.repeats < _MOST_ITERATIONS)

    first = _Iteration(start, change, jnp.ones_like(problem.wanted), jnp.int32(0))
    return lax.while_loop(unsettled, iterate, first)


def _one_round(problem: StepProblem, tolerance: Array, guessed: Array, old: _Round) -> _Round:
    """Find the perturbation on the latest path, and settle the central force under it."""

    def evaluate() -> tuple[Vector, Vector]:
        position, velocity = problem.step.at_nodes(problem.state, old.acceleration)

        def refine() -> Vector:
            # Found again here, the velocity is never found for a perturbation that ignores it.
            _, velocity = problem.step.at_nodes(problem.state, old.acceleration)
            return problem.system.refinement(problem.forces, problem.around, position, velocity)

        # The second evaluation is usually the last, and the faint part has not changed for it.
        refinement = lax.cond((old.repeats == 2) & guessed, lambda: old.refinement, refine)
        rest = problem.system.perturbation(problem.forces, problem.around, position, velocity)
        return refinement + rest, refinement

    def keep_guess() -> tuple[Vector, Vector]:
        return old.perturbation, old.refinement

    is_first = old.repeats == 0
    perturbation, refinement = lax.cond(is_first, keep_guess, evaluate)
    difference = perturbation - old.perturbation
    change = problem.effect(difference[:, -1]) + problem.effect(difference[:, NODES // 2])
    again = is_first | (next_change(change, old.change) > _ROUND_SHARE * tolerance)

    interim = jnp.where(is_first, _FIRST_PRECISION, _INTERIM_SHARE * change)
    precision = jnp.maximum(jnp.where(again.any(), interim, 0), _FINAL_SHARE * tolerance)
    start = old.acceleration + difference
    settled = _settle_central_force(problem, start, perturbation, change, precision)
    changing = again | settled.changing
    return _Round(settled.acceleration, perturbation, refinement, change, changing, old.repeats + 1)


def _error_ratio(problem: StepProblem, acceleration: Vector, tolerance: Array) -> Array:
    """Return each orbit's error over that allowed, from the last terms of its acceleration."""
    tail = weigh_nodes(TO_LEGENDRE[-2:], acceleration)
    # The last term can vanish by symmetry, so the one before it counts too.
    error = problem.effect(tail[:, 0]) / _TERM_RATIO + problem.effect(tail[:, 1])
    allowance = jnp.where(problem.step.entry == 0, _TAIL_ALLOWANCE, _ENTRY_ALLOWANCE)
    return error / jnp.minimum(allowance * lax.stop_gradient(tolerance), _LARGEST_TAIL)


def _two_body_guess(problem: StepProblem) -> Vector:
    """Return the central force at the nodes, on Lagrange's f and g series of the fifth order."""
    t = (problem.step.length * FRACTIONS[:, None] - problem.step.entry[None])[None]
    centre = problem.system.centre_at_nodes(problem.around)
    centre_velocity = (centre[:, -1:] - centre[:, :1]) / (t[:, -1:] - t[:, :1])
    position = problem.state[:3, None] - (centre[:, :1] - centre_velocity * t[:, :1])
    velocity = problem.state[3:, None] - centre_velocity

    # These are Lagrange's three invariants, and the series' terms of the fourth and fifth order.
    inverse_square = 1 / inner(position, position)
    u = problem.system.scales.mu * inverse_square * jnp.sqrt(inverse_square)
    p = inner(position, velocity) * inverse_square
    q = inner(velocity, velocity) * inverse_square - u
    f4 = u * (u - 15 * p * p + 3 * q) / 24
    f5 = u * p * (7 * p * p - u - 3 * q) / 8
    g5 = u * (u - 45 * p * p + 9 * q) / 120
    u, p, f4, f5, g5 = materialised(jnp.stack([u, p, f4, f5, g5]))

    f = 1 + t * t * (-u / 2 + t * (u * p / 2 + t * (f4 + t * f5)))
    g = t * (1 + t * t * (-u / 6 + t * (u * p / 4 + t * g5)))
    path = materialised(f * position + g * velocity)
    return -problem.system.scales.mu * inverse_length(inner(path, path)) ** 3 * path


def solve_step(problem: StepProblem, guess: Float[Array, "3 n"], tolerance: Array) -> Solved:
    """Iterate the accelerations and the path until they agree.

    The central force is cheap and needs many iterations. The others are dear but hardly depend on
    the path, and are found again only between rounds of those: twice in all, and their faint part
    once, unless a planet is near.

    Args:
        guess: the perturbation at the start of the step; zero on an orbit's first step.
    """
    guessed = ~jnp.any(problem.wanted & (guess[0] == 0))
    constant = jnp.repeat(guess[:, None], NODES, 1)
    first = _Round(
        acceleration=constant + lax.stop_gradient(_two_body_guess(problem)),
        perturbation=constant,
        refinement=constant,
        change=jnp.zeros(problem.wanted.shape),
        changing=jnp.ones_like(problem.wanted),
        repeats=jnp.int32(0),
    )

    def unsettled(latest: _Round) -> Array:
        return latest.changing.any() & (latest.repeats < _MOST_ROUNDS)

    def advance(latest: _Round) -> _Round:
        return _one_round(problem, tolerance, guessed, latest)

    last = lax.while_loop(unsettled, advance, first)
    ratio = _error_ratio(problem, last.acceleration, tolerance)
    failed = jnp.isnan(ratio) | (last.changing & problem.wanted)
    return Solved(last.acceleration, last.perturbation, jnp.where(failed, jnp.inf, ratio))


def next_lengths(length: Array, error_ratio: Array, earlier: Lengths) -> Lengths:
    """Return the length to try after a step whose worst orbit had this ratio of errors.

    Much of the error comes from Mercury, whose period is about two steps. It is thus large and
    small by turns, and a step that grew after each small one would then fail. So unless a step was
    very easy, the next is hardly longer than the step before it advised.
    """
    growth = jnp.clip(_SAFETY * error_ratio ** (-1 / NODES), _MOST_SHRINKING, _MOST_GROWTH)
    advised = length * growth
    cautious = jnp.minimum(advised, _CAUTIOUS_GROWTH * earlier.advised)
    return Lengths(jnp.where(advised < _VERY_EASY * length, cautious, advised), advised)


def find_impacts(
    problem: StepProblem, position: Vector, wanted: Bool[Array, " n"]
) -> Float[Array, "2 n"]:
    """Return the fractions of the step at which each path is just above a surface, and on it.

    Both are infinite for a path that hits nothing.
    """
    around, position = lax.stop_gradient((problem.around, position))
    entry = lax.stop_gradient(problem.step.entry / problem.step.length)
    fractions = np.linspace(0, 1, _SURFACE_SAMPLES + 1)
    levels = np.array([(1 + IMPACT_PRECISION) ** 2, 1])[:, None, None]

    def search() -> Array:
        heights = problem.system.heights(around, position)
        nearest_body = heights.min(1).argmin(0)
        nearest = jnp.take_along_axis(heights, nearest_body[None, None], 0)[0]
        clearance = (sampling(fractions) @ nearest)[None] - levels
        below = (clearance < 0) & (fractions[:, None] > entry[None])[None]

        first_below = below.argmax(1)
        before = jnp.take_along_axis(clearance, first_below[:, None] - 1, 1)[:, 0]
        after = jnp.take_along_axis(clearance, first_below[:, None], 1)[:, 0]
        overshoot = jnp.where(before > 0, after / (after - before), 1)
        crossing = jnp.maximum((first_below - overshoot) / _SURFACE_SAMPLES, entry[None])
        hits = wanted & below[1].any(0)
        return jnp.where(hits[None], crossing, jnp.inf)

    def nothing() -> Array:
        return jnp.full((2, len(wanted)), jnp.inf)

    watched = problem.system.near_a_surface(around, position) & wanted
    return lax.cond(watched.any(), search, nothing)
