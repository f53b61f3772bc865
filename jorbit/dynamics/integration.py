"""The paths of one block of orbits, each from its own epoch to its own times, on steps that they share.

An orbit waits until the block's clock reaches its epoch, and leaves after its last time, on hitting a body, or when
it has used up its steps. One in an encounter shortens the block's steps for a while.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jorbit.constants import GM_SUN, SPEED_OF_LIGHT
from jorbit.dynamics.chebyshev import POSITIONS, Series
from jorbit.dynamics.collocation import FRACTIONS, Step
from jorbit.dynamics.forces import ASTEROID_GM, Surroundings, dot, separations
from jorbit.dynamics.stepping import Control, heights, impacts, next_length, solve_step
from jorbit.dynamics.variations import Constants, Directions, varied_pull
from jorbit.status import Status

_FIRST_STEP, _LONGEST_FIRST_STEP = 0.3, 50.0  # radians of a circular orbit, and days: accepted, as a rule
_SHORTEST_STEP = 1e-10  # days: far below what an impact needs, so only a singular force gets here
# How many states are read from a step at once. It holds from none of the times asked for to thousands, so this
# trades wasted reading against trips round the loop.
_WINDOW = 64
# An orbit that starts within this distance (au) and speed (au/day) of a massive asteroid is that asteroid, or a
# clone of it. Among a million others, the chance that any one comes as close in both is under 1 in 1,000.
_SAME_PLACE, _SAME_VELOCITY = 0.01, 1e-4


class Paths(NamedTuple):
    """The paths of n orbits at m times."""

    states: Float[Array, "n m 6"]
    """Heliocentric; NaN where not reached."""
    jacobian: Float[Array, "n m 6 k"]
    status: Int[Array, " n"]
    reached: Float[Array, "n 2"]
    """How many days forward and backward the integration went."""


class _Block(NamedTuple):
    """What the two directions share. Times are days from `origin`, a Julian date."""

    series: Series
    control: Control
    constants: Constants
    asteroid_gm: Float[Array, "16 1 n"]
    origin: Float[Array, ""]
    epochs: Float[Array, " #n"]
    times: Float[Array, "m #n"]
    """In order, and infinite where not wanted."""


class _Flight(NamedTuple):
    """Times here are positive in the direction of travel."""

    stack: Float[Array, "1+k 6 n"]
    """The barycentric states, then their variations."""
    time: Float[Array, " n"]
    """At which each orbit's stack holds."""
    perturbation: Float[Array, "3 n"]
    status: Int[Array, " n"]
    steps: Int[Array, " n"]
    """The steps whose length this orbit set, so that it is not charged for a neighbour's encounter."""
    lengths: tuple[Float[Array, ""], Float[Array, ""]]
    """Those of `next_length`."""
    found: Float[Array, "m 1+k 6 n"]


def _read_out(
    block: _Block,
    directions: Directions | None,
    step: Step,
    t: Array,
    stack: Array,
    pull: Array,
    due: Array,
    found: Array,
) -> Array:
    """Fill in the heliocentric stacks at those times of the step from `t` that lie between the two rows of `due`."""
    times, window = block.times, min(max(_WINDOW // stack.shape[-1], 1), len(block.times))
    latest, rows = jnp.where(jnp.isfinite(times), times, -jnp.inf).max(1), jnp.arange(len(times))
    touched = (latest >= due[0].min()) & (times.min(1) <= due[1].max())
    first, last = jnp.where(touched, rows, len(times)).min(), jnp.where(touched, rows + 1, 0).max()

    def fill(found: Array) -> Array:
        polynomial = step.polynomial(stack, pull)

        def one_window(k: Array, found: Array) -> Array:
            some, old = (lax.dynamic_slice_in_dim(x, first + k * window, window) for x in (times, found))
            wanted, some = (some >= due[:1]) & (some <= due[1:]), jnp.where(jnp.isfinite(some), some, t)

            def heliocentric(constants: Constants) -> Array:
                sun = block.series.sun(block.origin, some + constants.time_shift + constants.epoch_shift)
                return step.sample(polynomial[:, 0], some - t + constants.time_shift) - sun.swapaxes(0, 1)

            new = heliocentric(block.constants)[:, None]
            if directions is not None:
                varied = directions.slopes(heliocentric, block.constants).swapaxes(0, 1)
                new = jnp.concatenate([new, varied + step.sample(polynomial[:, 1:], some - t)], 1)
            new = jnp.where(wanted[:, None, None], new, old)
            return lax.dynamic_update_slice_in_dim(found, new, first + k * window, 0)

        return lax.fori_loop(0, (last - first + window - 1) // window, one_window, found)

    return lax.cond(last > first, fill, lambda found: found, found)


def _try_step(block: _Block, directions: Directions | None, sign: Array, goal: Array, now: _Flight) -> _Flight:
    """Try one step. It is taken if every orbit that has a part in it accepts it."""
    time, begin = lax.stop_gradient((now.time, sign * block.epochs))
    running = (now.status == Status.CONVERGED) & (time < goal)
    t = jnp.where(running, time, jnp.inf).min()
    end = jnp.minimum(t + now.lengths[0], jnp.where(running, goal, -jnp.inf).max())
    h, wanted = end - t, running & (time < end)  # h is rounded, so that the clock keeps exact time
    step = Step.of(sign * h, sign * jnp.where(wanted, now.time - t, 0.0))

    def surroundings(constants: Constants) -> Surroundings:
        dates = block.origin, sign * t, step.h * FRACTIONS + constants.epoch_shift
        places = block.series.at(*dates)[..., None], block.series.asteroids(*dates)[..., None]
        return Surroundings(sum(dates[1:], dates[0]), *places, block.asteroid_gm)

    around, state, control = surroundings(block.constants), now.stack[0], block.control
    solved = solve_step(block.constants.forces, around, step, state, now.perturbation, wanted, control.tolerance)
    worst = solved.ratio.max()
    moves, nodes = wanted & (worst <= 1), step.at_nodes(state, solved.pull)
    pull = solved.pull[None]
    if directions is not None:
        varied = varied_pull(directions, block.constants, surroundings, around, step, nodes, now.stack[1:], moves)
        pull = jnp.concatenate([pull, varied])

    above, surface = t + h * impacts(around, step, nodes[0], moves)
    # Forward, a time at the epoch itself is due; backward, it has been read already.
    span = jnp.stack([jnp.where(moves, time, jnp.inf), jnp.where(moves, jnp.minimum(end, surface), -jnp.inf)])
    found = _read_out(
        block, directions, step, sign * t, now.stack, pull, jnp.where(sign > 0, span, -span[::-1]), now.found
    )

    steps, hits = now.steps + (wanted & (solved.ratio == worst)), surface < goal
    tired = wanted & ~(moves & (end >= goal)) & (steps >= control.steps + control.steps_per_day * (time - begin))
    status = jnp.where((solved.ratio > 1) & (h < _SHORTEST_STEP), Status.INVALID_INPUT, now.status)
    return _Flight(
        stack=jnp.where(moves[None, None], step.at_end(now.stack, pull), now.stack),
        time=jnp.where(hits, above, jnp.where(moves, end, now.time)),
        perturbation=jnp.where(moves[None], solved.perturbation[:, -1], now.perturbation),
        status=jnp.where(hits, Status.IMPACT, jnp.where(tired, Status.STEP_LIMIT, status)).astype(now.status.dtype),
        steps=steps,
        lengths=next_length(h, worst, now.lengths[1]),
        found=found,
    )


def _screen(series: Series, epochs: Array, state: Array) -> tuple[Bool[Array, " n"], Bool[Array, "16 n"]]:
    """Return whether each barycentric state lies inside a body, and whether it is each massive asteroid."""
    inside = (heights(series.at(epochs, 0.0, count=POSITIONS.stop)[POSITIONS], state[:3]) < 1).any(0)
    places, velocities = jax.jvp(functools.partial(series.asteroids, epochs), (0.0,), (1.0,))
    near = separations(places, state[:3]) < _SAME_PLACE**2
    return inside, near & (separations(velocities, state[3:]) < _SAME_VELOCITY**2)


def _order(dt: Float[Array, "m #n"]) -> tuple[Int[Array, "m #n"], Int[Array, "m #n"]]:
    """Return the permutation that sorts each column, and its inverse. Sorting costs more than reading a path."""
    rows = lax.broadcasted_iota(jnp.int32, dt.shape, 0)

    def sort() -> tuple[Array, Array]:
        order = lax.sort((dt, rows), dimension=0, num_keys=1)[1]
        return order, jnp.put_along_axis(rows, order, rows, 0, inplace=False)

    return lax.cond(jnp.all(dt[1:] >= dt[:-1]), lambda: (rows, rows), sort)


def integrate_block(
    series: Series,
    control: Control,
    constants: Constants,
    states: Float[Array, "n 6"],
    epochs: Float[Array, " #n"],
    dt: Float[Array, "#n m"],
    directions: Directions | None,
) -> Paths:
    """Carry heliocentric states by the steps `dt`. With `directions` there is a Jacobian, zero where not reached."""
    n, dt = len(states), dt.T

    def loaded(days: Array | float) -> Array:
        return (days >= (series.start - epochs)[None]) & (days <= (series.stop - epochs)[None])

    def barycentric(constants: Constants) -> Array:
        return states.T + series.sun(epochs, constants.epoch_shift)

    stack = barycentric(constants)[None]
    if directions is not None:
        identity = jnp.eye(6 + len(directions), 6)[..., None]
        stack = jnp.concatenate([stack, identity + directions.slopes(barycentric, constants)])
    state = lax.stop_gradient(stack[0])
    inside, is_asteroid = _screen(series, lax.stop_gradient(epochs), state)
    valid = jnp.isfinite(states).all(1) & (dot(state[3:], state[3:])[0] < SPEED_OF_LIGHT**2)
    status = jnp.where(loaded(0.0)[0], jnp.where(inside, Status.IMPACT, Status.CONVERGED), Status.OUT_OF_RANGE)
    unloaded = ~loaded(0.0)[0] & jnp.isfinite(epochs)  # then the Sun's place, and so `valid`, means nothing
    status = jnp.where(valid | unloaded, status, Status.INVALID_INPUT).astype(jnp.int32)

    origin = lax.stop_gradient(jnp.where(loaded(0.0)[0], epochs, series.stop).min())
    wanted = jnp.where(loaded(dt) & loaded(0.0), dt, jnp.inf)
    order, back = _order(lax.stop_gradient(wanted))
    times = (epochs - origin)[None] + jnp.take_along_axis(wanted, order, 0)
    masses = jnp.where(is_asteroid, 0.0, constants.forces.terms["asteroids"] * ASTEROID_GM[:, None])[:, None]
    block = _Block(
        series, control, constants, masses, origin, epochs - origin, jnp.where(jnp.isnan(times), jnp.inf, times)
    )
    free_fall = (
        jnp.where(status == Status.CONVERGED, dot(state[:3], state[:3])[0] ** 1.5 / GM_SUN, jnp.inf).min() ** 0.5
    )
    h = jnp.clip(_FIRST_STEP * free_fall, 1e-3, _LONGEST_FIRST_STEP)

    def one_way(found: Array, sign: Array) -> tuple[Array, tuple[Array, Array]]:
        begin = jnp.broadcast_to(sign * block.epochs, n)
        days = jnp.where(jnp.isfinite(wanted) & ((wanted >= 0) == (sign > 0)), sign * wanted, -jnp.inf).max(0)
        # Even a time of zero takes a step, from which its derivative in the time is read.
        goal = lax.stop_gradient(begin + jnp.where(days == 0, 1e3 * _SHORTEST_STEP, days))
        goal = jnp.where(days >= 0, jnp.maximum(goal, lax.stop_gradient(begin) + _SHORTEST_STEP), goal)
        end = lax.while_loop(
            lambda now: jnp.any((now.status == Status.CONVERGED) & (now.time < goal)),
            functools.partial(_try_step, block, directions, sign, goal),
            _Flight(stack, begin, jnp.zeros((3, n)), status, jnp.zeros_like(status), (h, 2 * h), found),
        )
        return end.found, (end.status, jnp.nan_to_num(jnp.minimum(end.time - begin, days)).clip(0))

    # A scan, so that the program holds the integrator once.
    blank = jnp.zeros((len(dt), *stack.shape)).at[:, 0].set(jnp.nan)
    found, outcome = lax.scan(one_way, blank, jnp.array([1.0, -1.0]))
    ends, reached = outcome
    found = jnp.take_along_axis(found.transpose(3, 0, 2, 1), back.T[:, :, None, None], 1, mode="promise_in_bounds")

    asked = jnp.where(loaded(dt).all(0), Status.CONVERGED, Status.OUT_OF_RANGE)
    asked = jnp.where(jnp.isnan(dt).any(0), Status.INVALID_INPUT, asked)
    status = jnp.where(ends[0] != Status.CONVERGED, ends[0], jnp.where(ends[1] != Status.CONVERGED, ends[1], asked))
    return Paths(found[..., 0], found[..., 1:], status.astype(jnp.int32), reached.T)
