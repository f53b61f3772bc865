"""The paths of one block of orbits, each from its own epoch to its own times, on steps that they share.

An orbit waits until the block's clock reaches its epoch, and leaves after its last time, on hitting a body, or when
it has used up its steps. One in an encounter shortens the block's steps for a while.

The clock runs forward and then backward. An orbit whose earlier times all lie within its first step forward has them
read from that step, so a block of short arcs needs no second pass.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jorbit.constants import GM_SUN, SPEED_OF_LIGHT
from jorbit.dynamics.chebyshev import POSITIONS, SUN, SUN_VELOCITY, Series
from jorbit.dynamics.collocation import FRACTIONS, Step
from jorbit.dynamics.forces import ABSENT, ASTEROID_GM, Surroundings, dot, separations
from jorbit.dynamics.identity import same_as_bodies
from jorbit.dynamics.stepping import Control, heights, impacts, near_a_body, next_length, solve_step
from jorbit.dynamics.variations import Constants, Directions, varied_pull
from jorbit.status import Status

_FIRST_STEP, _LONGEST_FIRST_STEP = 0.3, 50.0  # radians of a circular orbit, and days: accepted, as a rule
_SHORTEST_STEP = 1e-10  # days: far below what an impact needs, so only a singular force gets here
# How many states are read from a step at once. It holds from none of the times asked for to thousands, so this
# trades wasted reading against trips round the loop.
_WINDOW = 64
# A step reaches back to an orbit's earlier times if they span at most this part of it.
_LONGEST_LEAD = 0.6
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
    remoteness: Float[Array, "bodies 1 n"]
    origin: Float[Array, ""]
    epochs: Float[Array, " #n"]
    times: Float[Array, "m #n"]
    """In order, and infinite where not wanted."""


class _Course(NamedTuple):
    """One direction of travel, in which its times are positive."""

    sign: Float[Array, ""]
    goal: Float[Array, " n"]
    """Each orbit's last time; minus infinity if it has none this way."""
    lead: Float[Array, " n"]
    """The days before its epoch that an orbit would have its first step cover, or infinity."""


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
    led: Bool[Array, " n"]
    """Whether the times before the epoch have been read too."""


class _Outcome(NamedTuple):
    """How each orbit fared in one direction."""

    status: Int[Array, " n"]
    reached: Float[Array, " n"]


class _Request(NamedTuple):
    """What the times that are asked of each orbit come to."""

    ahead: Float[Array, " #n"]
    """The most days forward; minus infinity if there are none."""
    behind: Float[Array, " #n"]
    """The most days backward, likewise."""
    undefined: Bool[Array, " #n"]
    unloaded: Bool[Array, " #n"]
    disordered: Bool[Array, " #n"]


class _Reading(NamedTuple):
    """The stacks found so far, and the next row of times to read."""

    row: Int[Array, ""]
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
    earliest = times.min(1)
    latest = jnp.where(jnp.isfinite(times), times, -jnp.inf).max(1)
    first = lax.argmax(latest >= due[0].min(), 0, jnp.int32)

    def is_due(row: Array) -> Array:
        return (row < len(times)) & (lax.dynamic_index_in_dim(earliest, row, keepdims=False) <= due[1].max())

    def fill(found: Array) -> Array:
        polynomial = step.polynomial(stack, pull)

        def one_window(reading: _Reading) -> _Reading:
            some, old = (lax.dynamic_slice_in_dim(x, reading.row, window) for x in (times, reading.found))
            wanted, some = (some >= due[:1]) & (some <= due[1:]), jnp.where(jnp.isfinite(some), some, t)

            def sun(constants: Constants) -> Float[Array, "window 6 #n"]:
                shift = constants.time_shift + constants.epoch_shift
                return block.series.sun(block.origin, some + shift).swapaxes(0, 1)

            def heliocentric(constants: Constants) -> Float[Array, "window 6 n"]:
                return step.sample(polynomial[:, 0], some - t + constants.time_shift) - sun(constants)

            # The state and its variations are read in one loop, which joining them would not vectorise.
            is_state = np.eye(len(stack), 1)[None, :, :, None]
            new = step.sample(polynomial, some - t) - is_state * sun(block.constants)[:, None]
            if directions is not None and directions.shifts:
                slopes = jnp.asarray(directions.slopes(heliocentric, block.constants))
                new = new.at[:, 1:].add(slopes.swapaxes(0, 1))
            new = jnp.where(wanted[:, None, None], new, old)
            return _Reading(reading.row + window, lax.dynamic_update_slice_in_dim(reading.found, new, reading.row, 0))

        return lax.while_loop(lambda reading: is_due(reading.row), one_window, _Reading(first, found)).found

    return lax.cond(is_due(first) & (latest[first] >= due[0].min()), fill, lambda found: found, found)


def _try_step(block: _Block, directions: Directions | None, course: _Course, now: _Flight) -> _Flight:
    """Try one step. It is taken if every orbit that has a part in it accepts it."""
    sign, goal, lead = course
    time, begin = lax.stop_gradient((now.time, sign * block.epochs))
    length, advised = now.lengths
    running = (now.status == Status.CONVERGED) & (time < goal)
    alone = len(time) == 1
    if alone:  # its steps start at its own time, which spares the program all that entering one takes
        leading = jnp.zeros(1, bool)
        since = time
        t = now.time[0]
    else:
        leading = (time == begin) & (lead < _LONGEST_LEAD * length)
        since = jnp.where(leading, time - lead, time)
        t = jnp.where(running, since, jnp.inf).min()
    end = lax.stop_gradient(jnp.minimum(t + length, jnp.where(running, goal, -jnp.inf).max()))
    h = end - t  # rounded, so that the clock keeps exact time
    wanted = running & (time < end)
    if alone:
        step = Step(sign * h, jnp.zeros(1), None)
    else:
        step = Step.of(sign * h, sign * jnp.where(wanted, now.time - t, 0.0))

    def surroundings(constants: Constants) -> Surroundings:
        dates = block.origin, sign * t, step.h * FRACTIONS + constants.epoch_shift
        places = block.series.at(*dates)[..., None], block.series.asteroids(*dates)[..., None]
        return Surroundings(sum(dates[1:], dates[0]), *places, block.asteroid_gm, block.remoteness)

    around, state, control = surroundings(block.constants), now.stack[0], block.control
    solved = solve_step(block.constants.forces, around, step, state, now.perturbation, wanted, control.tolerance)
    worst = solved.ratio.max()
    moves, nodes = wanted & (worst <= 1), step.at_nodes(state, solved.pull)
    pull = solved.pull[None]
    if directions is not None:
        varied = varied_pull(directions, block.constants, surroundings, around, step, nodes, now.stack[1:], moves)
        pull = jnp.concatenate([pull, varied])

    above, surface = t + h * impacts(around, step, nodes[0], moves)
    # Impacts are sought only after the entry, so near a body the earlier times wait for the backward pass.
    led = leading & moves & ~near_a_body(around, nodes[0])
    first = jnp.where(led, since, time)
    span = jnp.stack([jnp.where(moves, first, jnp.inf), jnp.where(moves, jnp.minimum(end, surface), -jnp.inf)])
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
        lengths=next_length(lax.stop_gradient(h), worst, advised),
        found=found,
        led=now.led | led,
    )


def _screen(
    series: Series, epochs: Array, state: Array
) -> tuple[Bool[Array, " n"], Float[Array, "bodies n"], Bool[Array, "16 n"]]:
    """Return whether barycentric states lie inside a body, their remoteness, and which massive asteroid each is."""
    bodies, rates = jax.jvp(lambda t: series.at(epochs, t, count=POSITIONS.stop)[POSITIONS], (0.0,), (1.0,))
    remoteness = jnp.where(same_as_bodies(jnp.concatenate([bodies, rates], 1), state), ABSENT, 0.0)
    inside = (heights(bodies, state[:3], remoteness) < 1).any(0)
    places, velocities = jax.jvp(functools.partial(series.asteroids, epochs), (0.0,), (1.0,))
    near = separations(places, state[:3]) < _SAME_PLACE**2
    return inside, remoteness, near & (separations(velocities, state[3:]) < _SAME_VELOCITY**2)


def _summarise(dt: Float[Array, "m #n"], loaded: Bool[Array, "m #n"], wanted: Float[Array, "m #n"]) -> _Request:
    """Return what each column of times asks for. One reduction compiles sooner than five."""
    each = _Request(
        ahead=jnp.where(jnp.isfinite(wanted) & (wanted >= 0), wanted, -jnp.inf),
        behind=jnp.where(wanted < 0, -wanted, -jnp.inf),
        undefined=jnp.broadcast_to(jnp.isnan(dt), wanted.shape),
        unloaded=~loaded,
        disordered=wanted < jnp.concatenate([wanted[:1], wanted[:-1]]),
    )
    nothing = _Request(*map(np.asarray, (-np.inf, -np.inf, False, False, False)))  # type: ignore[arg-type]
    return lax.reduce(lax.stop_gradient(each), nothing, functools.partial(jax.tree.map, lax.max), (0,))


def _order(dt: Float[Array, "m #n"], disordered: Array) -> tuple[Int[Array, "m #n"], Int[Array, "m #n"]]:
    """Return the permutation that sorts each column, and its inverse. Sorting costs more than reading a path."""
    rows = lax.broadcasted_iota(jnp.int32, dt.shape, 0)

    def sort() -> tuple[Array, Array]:
        order = lax.sort((dt, rows), dimension=0, num_keys=1)[1]
        return order, jnp.put_along_axis(rows, order, rows, 0, inplace=False)

    return lax.cond(disordered, sort, lambda: (rows, rows))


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

    vectors = series.at(epochs, 0.0, count=POSITIONS.stop)
    stack = (states.T + jnp.concatenate([vectors[SUN], vectors[SUN_VELOCITY]]))[None]
    if directions is not None:
        identity = np.repeat(np.eye(6 + len(directions), 6)[..., None], n, -1)
        stack = jnp.concatenate([stack, identity + directions.slopes(barycentric, constants)])
    state = lax.stop_gradient(stack[0])
    inside, remoteness, is_asteroid = _screen(series, lax.stop_gradient(epochs), state)
    valid = jnp.isfinite(states).all(1) & (dot(state[3:], state[3:])[0] < SPEED_OF_LIGHT**2)
    status = jnp.where(loaded(0.0)[0], jnp.where(inside, Status.IMPACT, Status.CONVERGED), Status.OUT_OF_RANGE)
    unloaded = ~loaded(0.0)[0] & jnp.isfinite(epochs)  # then the Sun's place, and so `valid`, means nothing
    status = jnp.where(valid | unloaded, status, Status.INVALID_INPUT).astype(jnp.int32)

    origin = lax.stop_gradient(jnp.where(loaded(0.0)[0], epochs, series.stop).min())
    wanted = jnp.where(loaded(dt) & loaded(0.0), dt, jnp.inf)
    request = _summarise(dt, loaded(dt), wanted)
    order, back = _order(lax.stop_gradient(wanted), request.disordered.any())
    times = (epochs - origin)[None] + jnp.take_along_axis(wanted, order, 0)
    masses = jnp.where(is_asteroid, 0.0, constants.forces.terms["asteroids"] * ASTEROID_GM[:, None])[:, None]
    times = jnp.where(jnp.isnan(times), jnp.inf, times)
    block = _Block(series, control, constants, masses, remoteness[:, None], origin, epochs - origin, times)
    free_fall = (
        jnp.where(status == Status.CONVERGED, dot(state[:3], state[:3])[0] ** 1.5 / GM_SUN, jnp.inf).min() ** 0.5
    )
    h = jnp.clip(_FIRST_STEP * free_fall, 1e-3, _LONGEST_FIRST_STEP)

    def one_way(last: _Flight, sign: Array) -> tuple[_Flight, _Outcome]:
        begin = jnp.broadcast_to(sign * block.epochs, n)
        days = jnp.broadcast_to(jnp.where(sign > 0, request.ahead, request.behind), n)
        # Even a time of zero takes a step, from which its derivative in the time is read.
        goal = lax.stop_gradient(begin) + jnp.maximum(jnp.where(days == 0, 1e3 * _SHORTEST_STEP, days), _SHORTEST_STEP)
        goal = jnp.where((days >= 0) & ~last.led, goal, -jnp.inf)
        lead = jnp.where((sign > 0) & (request.behind > 0), request.behind, jnp.inf)
        end = lax.while_loop(
            lambda now: jnp.any((now.status == Status.CONVERGED) & (now.time < goal)),
            functools.partial(_try_step, block, directions, _Course(sign, goal, lead)),
            start._replace(time=begin, found=last.found),
        )
        reached = jnp.where(last.led, days, jnp.minimum(end.time - begin, days))
        return end, _Outcome(end.status, jnp.nan_to_num(reached).clip(0))

    blank = np.zeros((1, len(stack), 1, 1))
    blank[:, 0] = np.nan
    start = _Flight(
        stack=stack,
        time=jnp.zeros(n),
        perturbation=jnp.zeros((3, n)),
        status=status,
        steps=jnp.zeros_like(status),
        lengths=(h, 2 * h),
        found=jnp.broadcast_to(blank, (len(dt), *stack.shape)),
        led=jnp.zeros(n, bool),
    )
    # A scan, so that the program holds the integrator once.
    end, outcomes = lax.scan(one_way, start, jnp.array([1.0, -1.0]))
    found = jnp.take_along_axis(end.found.transpose(3, 0, 2, 1), back.T[:, :, None, None], 1, mode="promise_in_bounds")

    asked = jnp.where(request.unloaded, Status.OUT_OF_RANGE, Status.CONVERGED)
    asked = jnp.where(request.undefined, Status.INVALID_INPUT, asked)
    forward, backward = outcomes.status
    status = jnp.where(backward != Status.CONVERGED, backward, asked)
    status = jnp.where(forward != Status.CONVERGED, forward, status)
    return Paths(found[..., 0], found[..., 1:], status.astype(jnp.int32), outcomes.reached.T)
