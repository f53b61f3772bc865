"""The paths of one block of orbits, each from its own epoch to its own times, on shared steps.

An orbit waits until the block's clock reaches its epoch. It leaves after its last time, on hitting
a body, or when it has used up its steps. One in an encounter shortens everyone's steps for a while.

The clock runs forward and then backward. If an orbit's earlier times all lie within its first step
forward, they are read from that step, so a block of short arcs needs no second pass.

A "stack" is an orbit's state followed by its variations, which are the columns of its Jacobian.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jorbit.dynamics.integrator.collocation import FRACTIONS, Step
from jorbit.dynamics.integrator.step import (
    Lengths,
    StepProblem,
    find_impacts,
    next_lengths,
    solve_step,
)
from jorbit.dynamics.integrator.system import Control, System
from jorbit.dynamics.integrator.variations import Columns, Constants, solve_variations
from jorbit.dynamics.vectors import Vector, inner
from jorbit.pickles import pickle_as
from jorbit.status import Status

_FIRST_STEP = 0.3  # radians of a circular orbit, which is accepted as a rule
# How many states are read from a step at once. A step holds from none of the times asked for to
# thousands, so this trades wasted reading against trips round the loop.
_WINDOW = 64
# A step reaches back to an orbit's earlier times if they span at most this part of it.
_LONGEST_LEAD = 0.6
# An orbit that is wanted only at its epoch still takes one step, of this many times
# `Scales.shortest_step`, because its derivative in time needs the acceleration.
_TOKEN_STEP = 1000

Stack = Float[Array, "1+k 6 n"]


@pickle_as("Paths")
class Paths(NamedTuple):
    """The paths of n orbits at m times."""

    states: Float[Array, "n m 6"]
    """Relative to the central body; NaN where not reached."""
    jacobian: Float[Array, "n m 6 k"]
    status: Int[Array, " n"]
    reached: Float[Array, "n 2"]
    """How long forward and backward the integration went."""


class _Block(NamedTuple):
    """What the two directions of travel share."""

    system: System
    control: Control
    constants: Constants
    columns: Columns | None
    traits: object
    """From `System.admit`."""
    origin: Float[Array, ""]
    """The time from which the others here are counted."""
    epochs: Float[Array, " #n"]
    times: Float[Array, "m #n"]
    """Those asked for, in order; infinite where they cannot be reached."""


class _Course(NamedTuple):
    """One direction of travel. Its times are multiplied by `sign`, so that they always rise."""

    sign: Float[Array, ""]
    goal: Float[Array, " n"]
    """Each orbit's last time; minus infinity if it has none this way."""
    lead: Float[Array, " n"]
    """How long before its epoch an orbit would have its first step start, or infinity."""


class _Progress(NamedTuple):
    """The state of the loop over steps. Its times rise, as those of a `_Course` do."""

    stack: Stack
    """In the inertial frame."""
    time: Float[Array, " n"]
    """At which each orbit's stack holds."""
    perturbation: Float[Array, "3 n"]
    """At the end of the last step: the first guess for the next."""
    status: Int[Array, " n"]
    """CONVERGED means that nothing has gone wrong so far, even if the orbit is still on its way."""
    steps: Int[Array, " n"]
    """The steps whose length this orbit set. It is not charged for a neighbour's encounter."""
    lengths: Lengths
    found: Float[Array, "m 1+k 6 n"]
    """The stacks at the times asked for, relative to the central body."""
    led: Bool[Array, " n"]
    """Whether the times before the epoch have been read too."""


class _Plan(NamedTuple):
    """The step to try next. Its times rise, as those of a `_Course` do."""

    start: Float[Array, ""]
    end: Float[Array, ""]
    step: Step
    wanted: Bool[Array, " n"]
    """Which orbits have a part in it."""
    leading: Bool[Array, " n"]
    """Whether it reaches back to the times before an orbit's epoch."""


class _Outcome(NamedTuple):
    """How each orbit fared in one direction."""

    status: Int[Array, " n"]
    reached: Float[Array, " n"]


class _Request(NamedTuple):
    """A summary of the times that are asked of each orbit."""

    ahead: Float[Array, " #n"]
    """The longest forward; minus infinity if there are none."""
    behind: Float[Array, " #n"]
    """The longest backward; minus infinity if there are none."""
    undefined: Bool[Array, " #n"]
    """Whether any is NaN."""
    unloaded: Bool[Array, " #n"]
    """Whether any lies outside the system's span."""
    disordered: Bool[Array, " #n"]


class _Reading(NamedTuple):
    """The next row of times to read, and the stacks found so far."""

    row: Int[Array, ""]
    found: Float[Array, "m 1+k 6 n"]


def _stacks_at(
    block: _Block, step: Step, start: Array, polynomial: Array, times: Float[Array, "window #n"]
) -> Float[Array, "window 1+k 6 n"]:
    """Return the stacks, relative to the central body, at some times within a step."""

    def centre(constants: Constants) -> Float[Array, "window 6 #n"]:
        shift = constants.time_shift + constants.epoch_shift
        return block.system.centre(block.origin, times + shift).swapaxes(0, 1)

    def relative_state(constants: Constants) -> Float[Array, "window 6 n"]:
        elapsed = times - start + constants.time_shift
        return step.sample(polynomial[:, 0], elapsed) - centre(constants)

    # The state and its variations are read in one loop. Joining two would not be vectorised.
    is_state = np.eye(polynomial.shape[1], 1)[None, :, :, None]
    stacks = step.sample(polynomial, times - start) - is_state * centre(block.constants)[:, None]
    if block.columns is not None and block.columns.shifts:
        slopes = jnp.asarray(block.columns.derivatives(relative_state, block.constants))
        stacks = stacks.at[:, 1:].add(slopes.swapaxes(0, 1))
    return stacks


def _read_out(
    block: _Block,
    step: Step,
    start: Array,
    now: _Progress,
    accelerations: Float[Array, "1+k 3 nodes n"],
    due: Float[Array, "2 n"],
) -> Float[Array, "m 1+k 6 n"]:
    """Return the stacks found so far, with those at the times between the two rows of `due`."""
    times = block.times
    window = min(max(_WINDOW // len(now.time), 1), len(times))
    earliest = times.min(1)
    latest = jnp.where(jnp.isfinite(times), times, -jnp.inf).max(1)
    first_row = lax.argmax(latest >= due[0].min(), 0, jnp.int32)

    def is_due(reading: _Reading) -> Array:
        time = lax.dynamic_index_in_dim(earliest, reading.row, keepdims=False)
        return (reading.row < len(times)) & (time <= due[1].max())

    def read(first: _Reading) -> Array:
        polynomial = step.polynomial(now.stack, accelerations)

        def one_window(reading: _Reading) -> _Reading:
            some = lax.dynamic_slice_in_dim(times, reading.row, window)
            old = lax.dynamic_slice_in_dim(reading.found, reading.row, window)
            wanted = (some >= due[:1]) & (some <= due[1:])
            finite = jnp.where(jnp.isfinite(some), some, start)
            stacks = _stacks_at(block, step, start, polynomial, finite)
            new = jnp.where(wanted[:, None, None], stacks, old)
            found = lax.dynamic_update_slice_in_dim(reading.found, new, reading.row, 0)
            return _Reading(reading.row + window, found)

        return lax.while_loop(is_due, one_window, first).found

    first = _Reading(first_row, now.found)
    any_due = is_due(first) & (latest[first_row] >= due[0].min())
    return lax.cond(any_due, read, lambda reading: reading.found, first)


def _is_running(course: _Course, now: _Progress) -> Bool[Array, " n"]:
    return (now.status == Status.CONVERGED) & (now.time < course.goal)


def _plan_step(block: _Block, course: _Course, now: _Progress) -> _Plan:
    """Return the next step, which starts at the time of the orbit that is furthest behind."""
    time = lax.stop_gradient(now.time)
    running = _is_running(course, now)
    # Orbits of one epoch keep one time, which spares their program all that entering a step takes.
    in_unison = len(block.epochs) == 1
    if in_unison:
        leading = jnp.zeros(len(time), bool)
        start = jnp.where(running, now.time, jnp.inf).min()
    else:
        at_epoch = time == lax.stop_gradient(course.sign * block.epochs)
        leading = at_epoch & (course.lead < _LONGEST_LEAD * now.lengths.next)
        since = jnp.where(leading, time - course.lead, time)
        start = jnp.where(running, since, jnp.inf).min()

    last_goal = jnp.where(running, course.goal, -jnp.inf).max()
    end = lax.stop_gradient(jnp.minimum(start + now.lengths.next, last_goal))
    length = course.sign * (end - start)  # rounded, so that the clock keeps exact time
    wanted = running & (time < end)
    if in_unison:
        step = Step(length, jnp.zeros(1), None)
    else:
        step = Step.of(length, course.sign * jnp.where(wanted, now.time - start, 0.0))
    return _Plan(start, end, step, wanted, leading)


def _surroundings(block: _Block, start: Array, step: Step, constants: Constants) -> object:
    offsets = step.length * FRACTIONS + constants.epoch_shift
    return block.system.surroundings(block.traits, block.origin, start, offsets)


def _forcing(
    block: _Block, problem: StepProblem, start: Array, nodes: tuple[Vector, Vector]
) -> Float[Array, "k 3 nodes n"] | float:
    """Return the derivative of the acceleration in each column's constant, with the path held."""
    assert block.columns is not None
    system = block.system
    shifted = "epoch_shift" in block.columns.shifts

    def acceleration(constants: Constants) -> Vector:
        if not shifted:
            return system.perturbation(constants.forces, problem.around, *nodes)
        around = _surroundings(block, start, problem.step, constants)
        small = system.refinement(constants.forces, around, *nodes)
        small += system.perturbation(constants.forces, around, *nodes)
        return small + system.central(around, nodes[0])

    return block.columns.derivatives(acceleration, block.constants)


def _try_step(block: _Block, course: _Course, now: _Progress) -> _Progress:
    """Try one step. It is taken if every orbit that has a part in it accepts it."""
    scales = block.system.scales
    plan = _plan_step(block, course, now)
    step = plan.step
    start = course.sign * plan.start
    length = plan.end - plan.start
    time = lax.stop_gradient(now.time)

    around = _surroundings(block, start, step, block.constants)
    forces = block.constants.forces
    problem = StepProblem(block.system, forces, around, step, now.stack[0], plan.wanted)
    solved = solve_step(problem, now.perturbation, block.control.tolerance)
    worst = solved.error_ratio.max()
    moves = plan.wanted & (worst <= 1)
    nodes = step.at_nodes(now.stack[0], solved.acceleration)

    accelerations = solved.acceleration[None]
    if block.columns is not None:
        forcing = _forcing(block, problem, start, nodes)
        varied = solve_variations(problem._replace(wanted=moves), nodes, now.stack[1:], forcing)
        accelerations = jnp.concatenate([accelerations, varied])

    above, surface = plan.start + length * find_impacts(problem, nodes[0], moves)
    hits = surface < course.goal
    # Impacts are sought only after an orbit's entry, so near a body its earlier times must wait.
    led = plan.leading & moves & ~block.system.near_a_surface(around, nodes[0])
    since = jnp.where(moves, jnp.where(led, time - course.lead, time), jnp.inf)
    until = jnp.where(moves, jnp.minimum(plan.end, surface), -jnp.inf)
    due = jnp.where(course.sign > 0, jnp.stack([since, until]), -jnp.stack([until, since]))

    steps = now.steps + (plan.wanted & (solved.error_ratio == worst))
    days = (time - lax.stop_gradient(course.sign * block.epochs)) / scales.day
    arrives = moves & (plan.end >= course.goal)
    exhausted = steps >= block.control.steps + block.control.steps_per_day * days
    singular = (solved.error_ratio > 1) & (length < scales.shortest_step)
    status = jnp.where(singular, Status.INVALID_INPUT, now.status)
    status = jnp.where(plan.wanted & exhausted & ~arrives, Status.STEP_LIMIT, status)
    status = jnp.where(hits, Status.IMPACT, status)

    return _Progress(
        stack=jnp.where(moves[None, None], step.at_end(now.stack, accelerations), now.stack),
        time=jnp.where(hits, above, jnp.where(moves, plan.end, now.time)),
        perturbation=jnp.where(moves[None], solved.perturbation[:, -1], now.perturbation),
        status=status.astype(now.status.dtype),
        steps=steps,
        lengths=next_lengths(lax.stop_gradient(length), worst, now.lengths),
        found=_read_out(block, step, start, now, accelerations, due),
        led=now.led | led,
    )


def _one_way(
    block: _Block, request: _Request, first: _Progress, earlier: _Progress, sign: Array
) -> tuple[_Progress, _Outcome]:
    """Carry the orbits from `first` in one direction, adding to what the `earlier` one found."""
    count = len(first.time)
    shortest = block.system.scales.shortest_step
    begin = jnp.broadcast_to(sign * block.epochs, count)
    span = jnp.broadcast_to(jnp.where(sign > 0, request.ahead, request.behind), count)
    travel = jnp.maximum(jnp.where(span == 0, _TOKEN_STEP * shortest, span), shortest)
    goal = jnp.where((span >= 0) & ~earlier.led, lax.stop_gradient(begin) + travel, -jnp.inf)
    lead = jnp.where((sign > 0) & (request.behind > 0), request.behind, jnp.inf)
    course = _Course(sign, goal, lead)

    last = lax.while_loop(
        lambda now: _is_running(course, now).any(),
        functools.partial(_try_step, block, course),
        first._replace(time=begin, found=earlier.found),
    )
    reached = jnp.where(earlier.led, span, jnp.minimum(last.time - begin, span))
    return last, _Outcome(last.status, jnp.nan_to_num(reached).clip(0))


def _summarise(
    dt: Float[Array, "m #n"], loaded: Bool[Array, "m #n"], wanted: Float[Array, "m #n"]
) -> _Request:
    """Return what each column of times asks for. One reduction compiles sooner than five."""
    each = _Request(
        ahead=jnp.where(jnp.isfinite(wanted) & (wanted >= 0), wanted, -jnp.inf),
        behind=jnp.where(wanted < 0, -wanted, -jnp.inf),
        undefined=jnp.broadcast_to(jnp.isnan(dt), wanted.shape),
        unloaded=~loaded,
        disordered=wanted < jnp.concatenate([wanted[:1], wanted[:-1]]),
    )
    nothing = _Request._make(map(np.asarray, (-np.inf, -np.inf, False, False, False)))
    larger = functools.partial(jax.tree.map, lax.max)
    return lax.reduce(lax.stop_gradient(each), nothing, larger, (0,))


def _order(
    dt: Float[Array, "m #n"], disordered: Array
) -> tuple[Int[Array, "m #n"], Int[Array, "m #n"]]:
    """Return the permutation that sorts each column, and its inverse."""
    rows = lax.broadcasted_iota(jnp.int32, dt.shape, 0)

    def sort() -> tuple[Array, Array]:
        _, order = lax.sort((dt, rows), dimension=0, num_keys=1)
        return order, jnp.put_along_axis(rows, order, rows, 0, inplace=False)

    # Sorting costs more than reading a path, and times are usually in order.
    return lax.cond(disordered, sort, lambda: (rows, rows))


def _is_loaded(system: System, epochs: Array, dt: Array | float) -> Bool[Array, "m #n"]:
    start, stop = system.span
    return (dt >= (start - epochs)[None]) & (dt <= (stop - epochs)[None])


def _first_stack(
    system: System, constants: Constants, columns: Columns | None, states: Array, epochs: Array
) -> Stack:
    def inertial(constants: Constants) -> Float[Array, "6 n"]:
        return states.T + system.centre(epochs, constants.epoch_shift)

    stack = inertial(constants)[None]
    if columns is None:
        return stack
    identity = np.repeat(np.eye(6 + len(columns), 6)[..., None], len(states), -1)
    return jnp.concatenate([stack, identity + columns.derivatives(inertial, constants)])


def _first_status(
    system: System, states: Array, epochs: Array, inertial: Array, inside: Array
) -> Int[Array, " n"]:
    loaded = _is_loaded(system, epochs, 0.0)[0]
    slower_than_light = inner(inertial[3:], inertial[3:])[0] < system.scales.speed_of_light**2
    valid = jnp.isfinite(states).all(1) & slower_than_light
    status = jnp.where(inside, Status.IMPACT, Status.CONVERGED)
    status = jnp.where(valid & loaded, status, Status.INVALID_INPUT)
    return jnp.where(~loaded & jnp.isfinite(epochs), Status.OUT_OF_RANGE, status).astype(jnp.int32)


def _first_progress(system: System, stack: Stack, status: Array, times: int) -> _Progress:
    count = len(status)
    position = lax.stop_gradient(stack[0, :3])
    cubes = jnp.where(status == Status.CONVERGED, inner(position, position)[0] ** 1.5, jnp.inf)
    radian = (cubes.min() / system.scales.mu) ** 0.5
    length = jnp.clip(_FIRST_STEP * radian, *system.scales.first_step)

    # Where a path does not reach, its state is NaN and its Jacobian zero.
    unreached = np.zeros((1, len(stack), 1, 1))
    unreached[:, 0] = np.nan
    return _Progress(
        stack=stack,
        time=jnp.zeros(count),
        perturbation=jnp.zeros((3, count)),
        status=status,
        steps=jnp.zeros_like(status),
        lengths=Lengths(length, 2 * length),
        found=jnp.broadcast_to(unreached, (times, *stack.shape)),
        led=jnp.zeros(count, bool),
    )


def _last_status(request: _Request, outcomes: _Outcome) -> Int[Array, " n"]:
    """Return the first fault of each orbit: going forward, going backward, or in its times."""
    forward, backward = outcomes.status
    status = jnp.where(request.unloaded, Status.OUT_OF_RANGE, Status.CONVERGED)
    status = jnp.where(request.undefined, Status.INVALID_INPUT, status)
    status = jnp.where(backward != Status.CONVERGED, backward, status)
    return jnp.where(forward != Status.CONVERGED, forward, status).astype(jnp.int32)


def integrate_block(
    system: System,
    control: Control,
    constants: Constants,
    states: Float[Array, "n 6"],
    epochs: Float[Array, " #n"],
    dt: Float[Array, "#n m"],
    columns: Columns | None,
) -> Paths:
    """Return the states at the times `dt` after the epochs, and with `columns` their Jacobian."""
    stack = _first_stack(system, constants, columns, states, epochs)
    inertial = lax.stop_gradient(stack[0])
    inside, traits = system.admit(constants.forces, lax.stop_gradient(epochs), inertial)
    status = _first_status(system, states, epochs, inertial, inside)

    dt = dt.T
    epoch_loaded = _is_loaded(system, epochs, 0.0)
    time_loaded = _is_loaded(system, epochs, dt)
    wanted = jnp.where(time_loaded & epoch_loaded, dt, jnp.inf)
    request = _summarise(dt, time_loaded, wanted)
    order, back = _order(lax.stop_gradient(wanted), request.disordered.any())

    origin = lax.stop_gradient(jnp.where(epoch_loaded[0], epochs, system.span[1]).min())
    times = (epochs - origin)[None] + jnp.take_along_axis(wanted, order, 0)
    times = jnp.where(jnp.isnan(times), jnp.inf, times)
    block = _Block(system, control, constants, columns, traits, origin, epochs - origin, times)

    first = _first_progress(system, stack, status, len(dt))
    one_way = functools.partial(_one_way, block, request, first)
    # A scan over the two directions, so that the program holds the integrator once.
    last, outcomes = lax.scan(one_way, first, jnp.array([1.0, -1.0]))

    by_orbit = last.found.transpose(3, 0, 2, 1)
    found = jnp.take_along_axis(by_orbit, back.T[:, :, None, None], 1, mode="promise_in_bounds")
    return Paths(found[..., 0], found[..., 1:], _last_status(request, outcomes), outcomes.reached.T)
