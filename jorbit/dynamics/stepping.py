"""One step of orbits that share a clock: its accelerations, its error, and any impact within it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jorbit.constants import GM_SUN
from jorbit.dynamics.chebyshev import POSITIONS, SUN
from jorbit.dynamics.collocation import NODES, TO_LEGENDRE, Step, sampling, weigh_nodes
from jorbit.dynamics.forces import (
    RADIUS,
    Forces,
    Surroundings,
    dot,
    inverse_root,
    perturbation,
    refinement,
    separations,
    sunward,
)

# The acceleration's last Legendre terms may change the velocity by this many tolerances. The terms left out are
# smaller again, and integrate to nearly nothing. Set so that a path read within a step errs by about the tolerance.
_TAIL_ALLOWANCE = 200.0
_ENTRY_ALLOWANCE = 10.0  # an orbit that enters within a step keeps the error of the velocity there for good
_LARGEST_TAIL = 1e-5  # beyond this a step could pass a planet unseen
_SAFETY, _SHRINK, _GROW = 0.9, 0.1, 3.0  # the margin on the next step, and the limits on its ratio to the last
_VERY_EASY = 1.7
_MOST_ROUNDS, _MOST_ITERATIONS = 14, 24  # a step that needs more is too long
_FIRST_ROUND = 1e-7  # the precision of the path on which the planets' pull is first found
# Steps near a body are about as long as its distance, so one that hits it starts or ends within this many radii.
_WATCHED_RADII = 30.0
_SURFACE_SAMPLES = 256  # of the distance over a step; they find the Earth's surface to about 10 m
IMPACT_PRECISION = 1e-5  # of the radius: a path is said to end this far above the surface, 64 m for the Earth


class Control(NamedTuple):
    """The error allowed in a step, and how many steps an orbit may take: `steps + steps_per_day * t`."""

    tolerance: Float[Array, ""]
    steps: Float[Array, ""]
    steps_per_day: Float[Array, ""]


class Solved(NamedTuple):
    """The accelerations at the nodes of a step."""

    pull: Float[Array, "3 nodes n"]
    perturbation: Float[Array, "3 nodes n"]
    ratio: Float[Array, " n"]
    """The error over that allowed; infinite if the iteration failed, and zero for an orbit that is not wanted."""


class _Iteration(NamedTuple):
    """The state of the iteration on the Sun's pull."""

    pull: Float[Array, "3 nodes n"]
    change: Float[Array, " n"]
    changing: Bool[Array, " n"]
    done: Int[Array, ""]
    """How many there have been."""


class _Round(NamedTuple):
    """The state of the iteration on all the other forces."""

    pull: Float[Array, "3 nodes n"]
    perturbation: Float[Array, "3 nodes n"]
    refinement: Float[Array, "3 nodes n"]
    """The faint part of the perturbation."""
    change: Float[Array, " n"]
    changing: Bool[Array, " n"]
    done: Int[Array, ""]
    """How many there have been."""


def next_change(change: Array, earlier: Array) -> Array:
    """Foretell an iteration's next change from its last two. They fall faster than geometrically."""
    return change * jnp.minimum(2 * change / (earlier + 1e-300), 1)


def solve_step(
    forces: Forces, around: Surroundings, step: Step, state: Array, guess: Array, wanted: Array, tolerance: Array
) -> Solved:
    """Iterate the accelerations and the path until they agree. `guess` is the perturbation, (3, n), at the start.

    The Sun's pull is cheap and needs many iterations. All the rest is dear but hardly depends on the path, and
    is found again only between rounds of those: twice in all, and its faint part once, unless a planet is near.
    """
    # The circular speed keeps the scale from vanishing where a body comes to rest.
    speed = dot(state[3:], state[3:]) + GM_SUN * inverse_root(dot(state[:3], state[:3]))

    def effect(acceleration: Float[Array, "3 n"]) -> Float[Array, " n"]:
        """Return the relative change of velocity that an acceleration makes over the step."""
        size = lax.stop_gradient(jnp.sqrt(step.h**2 * dot(acceleration, acceleration) / speed))[0]
        return jnp.where(wanted, size, 0.0)

    def relax(pull: Array, rest: Array, change: Array, enough: Array) -> _Iteration:
        def iterate(old: _Iteration) -> _Iteration:
            position, _ = step.at_nodes(state, old.pull)
            new = rest + sunward(around.vectors[SUN], position)
            change = effect((new - old.pull)[:, -1])
            return _Iteration(new, change, next_change(change, old.change) > enough, old.done + 1)

        def unsettled(iteration: _Iteration) -> Array:
            return iteration.changing.any() & (iteration.done < _MOST_ITERATIONS)

        return lax.while_loop(unsettled, iterate, _Iteration(pull, change, jnp.ones_like(wanted), jnp.int32(0)))

    def one_round(old: _Round) -> _Round:
        def anew() -> tuple[Array, Array]:
            nodes = step.at_nodes(state, old.pull)
            keep = (old.done == 2) & guessed
            faint = lax.cond(keep, lambda: old.refinement, lambda: refinement(forces.terms, around, *nodes))
            return faint + perturbation(forces, around, *nodes), faint

        rest, faint = lax.cond(old.done > 0, anew, lambda: (old.perturbation, old.refinement))
        difference = rest - old.perturbation
        change = effect(difference[:, -1]) + effect(difference[:, NODES // 2])
        again = (next_change(change, old.change) > tolerance / 5) | (old.done == 0)
        # Before another round, the Sun's pull need only be well within what that round will change.
        for_now = jnp.where(old.done > 0, change / 1000, _FIRST_ROUND)
        # What an iteration leaves has the same sign at every step, so it must be far below the tolerance.
        enough = jnp.maximum(jnp.where(again.any(), for_now, 0), tolerance / 100)
        relaxed = relax(old.pull + difference, rest, change, enough)
        return _Round(relaxed.pull, rest, faint, change, again | relaxed.changing, old.done + 1)

    def unsettled(latest: _Round) -> Array:
        return latest.changing.any() & (latest.done < _MOST_ROUNDS)

    guessed = ~jnp.any(wanted & (guess[0] == 0))  # an orbit's first step starts from a poorer path
    rest = jnp.repeat(guess[:, None], NODES, 1)
    first = _Round(rest, rest, rest, jnp.zeros(wanted.shape), jnp.ones_like(wanted), jnp.int32(0))
    last = lax.while_loop(unsettled, one_round, first)

    # One term can vanish by symmetry, so the one before it counts too, at about the rate that they fall.
    tail = weigh_nodes(TO_LEGENDRE[-2:], last.pull)
    allowance = jnp.where(step.entry == 0, _TAIL_ALLOWANCE, _ENTRY_ALLOWANCE)
    allowed = jnp.minimum(allowance * lax.stop_gradient(tolerance), _LARGEST_TAIL)
    ratio = (effect(tail[:, 0]) / 8 + effect(tail[:, 1])) / allowed
    failed = jnp.isnan(ratio) | (last.changing & wanted)
    return Solved(last.pull, last.perturbation, jnp.where(failed, jnp.inf, ratio))


def next_length(h: Array, ratio: Array, advised: Array) -> tuple[Array, Array]:
    """Return the length to try after a step with this worst error ratio, and the length that this step advises.

    Mercury's phase makes every other step look easy. So one that is not very easy yields to the last one's advice.
    """
    advice = h * jnp.clip(_SAFETY * ratio ** (-1 / NODES), _SHRINK, _GROW)
    return jnp.where(advice < _VERY_EASY * h, jnp.minimum(advice, advised * 1.02), advice), advice


def heights(places: Array, position: Array, remoteness: Array | np.ndarray) -> Float[Array, "bodies ..."]:
    """Return the squared distance to each body, in units of its radius."""
    squares = separations(places, position) + remoteness
    return squares / (RADIUS**2).reshape((-1,) + (1,) * (position.ndim - 1))


def near_a_body(around: Surroundings, position: Float[Array, "3 nodes n"]) -> Bool[Array, " n"]:
    """Return whether each path comes close enough to a body that it might hit it within the step."""
    ends = slice(None, None, NODES - 1)
    squares = heights(around.vectors[POSITIONS][:, :, ends], position[:, ends], around.remoteness)
    return jnp.any(squares < _WATCHED_RADII**2, (0, 1))


def impacts(around: Surroundings, step: Step, position: Array, wanted: Bool[Array, " n"]) -> Float[Array, "2 n"]:
    """Return the fractions of the step at which each path is just above a surface, and on it; else infinity."""
    places, position = lax.stop_gradient((around.vectors[POSITIONS], position))
    entry, fractions = lax.stop_gradient(step.entry / step.h), np.linspace(0, 1, _SURFACE_SAMPLES + 1)

    def search() -> Array:
        every = heights(places, position, around.remoteness)
        nearest = jnp.take_along_axis(every, every.min(1).argmin(0)[None, None], 0)[0]
        levels = np.array([(1 + IMPACT_PRECISION) ** 2, 1])[:, None, None]
        above = (sampling(fractions) @ nearest)[None] - levels
        below = (above < 0) & (fractions[:, None] > entry[None])[None]
        first = below.argmax(1)
        outside, inside = (jnp.take_along_axis(above, k[:, None], 1)[:, 0] for k in (first - 1, first))
        crossing = (first - jnp.where(outside > 0, inside / (inside - outside), 1)) / _SURFACE_SAMPLES
        return jnp.where((wanted & below[1].any(0))[None], jnp.maximum(crossing, entry[None]), jnp.inf)

    watched = jnp.any(near_a_body(around, position) & wanted)
    return lax.cond(watched, search, lambda: jnp.full((2, len(wanted)), jnp.inf))
