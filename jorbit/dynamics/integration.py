"""Dense output from orbits that share an epoch, and its derivatives."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from jorbit.constants import SPEED_OF_LIGHT
from jorbit.dynamics.chebyshev import Series
from jorbit.dynamics.stepping import SHORTEST_STEP, Control, Progress, begin, try_step
from jorbit.dynamics.variations import Inputs, Problem
from jorbit.status import Status

# How many states are interpolated at once. A step holds anything from none of the times asked for to
# hundreds, so this trades wasted interpolation against trips round the loop.
WINDOW = 16


class Path(NamedTuple):
    """Heliocentric states and their variations, and how each orbit ended."""

    states: Float[Array, "m 6 n"]
    """NaN where not reached."""
    variations: Float[Array, "m k 6 n"]
    """Zero where not reached, so that those rows cannot spoil a gradient."""
    status: Int[Array, " n"]
    reached: Float[Array, "2 n"]
    """How many days forward and backward the integration went."""
    steps: Int[Array, " n"]


def _sweep(
    problem: Problem, control: Control, start: Progress, sign: Array, days: Float[Array, " m"]
) -> tuple[Float[Array, "m 1+k 6 n"], Progress]:
    """Integrate one way, and return barycentric stacks at `days`, which are infinite where not wanted."""
    m, n = len(days), len(start.status)
    window = min(m, max(WINDOW // n, 1))
    order = jnp.argsort(lax.stop_gradient(days))
    queue = jnp.concatenate([days[order], jnp.full(window, jnp.inf)])
    # The last step ends on the last time, where the velocity is then better than an interpolated one:
    # that is the state from which a caller starts again. Even a time of zero takes one step.
    goal = jnp.maximum(jnp.where(jnp.isfinite(days), days, 0.0).max(), SHORTEST_STEP)

    def pending(now: Progress, cursor: Array) -> Bool[Array, ""]:
        return jnp.isfinite(queue[cursor]) & (now.status == Status.CONVERGED).any()

    def one_step(carry: tuple[Progress, Array, Array]) -> tuple[Progress, Array, Array]:
        before, cursor, saved = carry
        now, step = try_step(problem, control, sign, goal, before, pending(before, cursor))
        passed = jnp.where(now.t > before.t, now.t, -1.0)

        def save(inner: tuple[Array, Array]) -> tuple[Array, Array]:
            cursor, saved = inner
            times = lax.dynamic_slice_in_dim(queue, cursor, window)
            due = times <= passed
            # Rows not yet due get placeholders, which a later step overwrites.
            stacks = step.at(sign * jnp.where(due, times - before.t, 0.0))
            return cursor + due.sum(), lax.dynamic_update_slice_in_dim(saved, stacks, cursor, 0)

        return now, *lax.while_loop(lambda c: unvmap_any(queue[c[0]] <= passed), save, (cursor, saved))

    # Under vmap, a loop with one condition for each member copies all its output at every step. With
    # one condition for all it does not, and the body leaves finished members as they are.
    first = (start, jnp.zeros((), int), jnp.zeros((m + window, *start.stack.shape)))
    end, _, saved = lax.while_loop(lambda c: unvmap_any(pending(c[0], c[1])), one_step, first)
    return saved[jnp.zeros_like(order).at[order].set(jnp.arange(m, dtype=order.dtype))], end


def integrate(problem: Problem, control: Control, dt: Float[Array, " m"]) -> Path:
    """Carry the states from their epoch by each of the steps `dt`.

    Only the last step in each direction depends on `dt`, so other times sample the same path.
    """
    series, (states, epoch, _) = problem.series, problem.inputs

    def loaded(days: Array | float) -> Array:
        return (days >= series.start - epoch) & (days <= series.stop - epoch)

    valid = jnp.isfinite(states).all(axis=0) & ((states[3:] ** 2).sum(axis=0) < SPEED_OF_LIGHT**2)
    status = jnp.where(loaded(0.0), Status.CONVERGED, Status.OUT_OF_RANGE)
    status = jnp.where(valid & jnp.isfinite(epoch), status, Status.INVALID_INPUT).astype(jnp.int32)
    start, inside = begin(problem, status), loaded(dt)

    def one_way(_: None, sign: Array) -> tuple[None, Any]:
        days = jnp.where(inside & ((dt >= 0) == (sign > 0)), sign * dt, jnp.inf)
        found, end = _sweep(problem, control, start, sign, days)
        covered = days[:, None] <= end.reached[None]
        # An orbit that met its end only after the last time asked for has not failed.
        failed = (jnp.isfinite(days)[:, None] & ~covered).any(axis=0)
        return None, (found, covered, jnp.where(failed, end.status, status), end.reached, end.steps)

    # A scan, so that the program holds the integrator once.
    _, (found, covered, ends, reached, steps) = lax.scan(one_way, None, jnp.array([1.0, -1.0]))
    stacks = jnp.where((dt >= 0)[:, None, None, None], found[0], found[1])
    stacks = jax.vmap(problem.heliocentric)(jnp.where(inside, dt, 0.0), stacks)
    covered = covered.any(axis=0)

    asked = jnp.where(inside.all(), Status.CONVERGED, Status.OUT_OF_RANGE)
    asked = jnp.where(jnp.isnan(dt).any(), Status.INVALID_INPUT, asked)
    status = jnp.where(ends[0] != Status.CONVERGED, ends[0], ends[1])
    return Path(
        states=jnp.where(covered[:, None], stacks[:, 0], jnp.nan),
        variations=jnp.where(covered[:, None, None], stacks[:, 1:], 0.0),
        status=jnp.where(status != Status.CONVERGED, status, asked).astype(jnp.int32),
        reached=jnp.maximum(reached, 0.0),
        steps=steps.sum(axis=0),
    )


# JAX keeps the trace of a compiled function, so a caller's second use of the integrator costs nothing.
_integrate = jax.jit(integrate)


@jax.custom_jvp
def trajectory(series: Series, control: Control, inputs: Inputs, dt: Float[Array, " m"]) -> Float[Array, "m 6"]:
    """Return the states of one orbit, differentiable in both modes in `inputs` and `dt`."""
    return _integrate(Problem(series, inputs, {}), control, dt).states[..., 0]


def _heliocentric_rate(series: Series, inputs: Inputs, t: Array, state: Array) -> Float[Array, " 6"]:
    reached = jnp.isfinite(state).all()
    t, state = jnp.where(reached, t, 0.0), jnp.where(reached, state, 1.0)
    sun, sun_rate = jax.jvp(lambda t: series.sun(inputs.epoch, t), (t,), (jnp.ones_like(t),))
    rate = Problem(series, inputs, {}).rate(t, 0.0, (state + sun)[None, :, None])[0, :, 0]
    return jnp.where(reached, rate - sun_rate, 0.0)


def _trajectory_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # Reverse mode cannot pass through the loop. There are few inputs, so their Jacobian is integrated
    # with the orbit; the product with it is linear, and JAX transposes that.
    series, control, inputs, dt = primals
    moving = {
        k: tangent
        for k, tangent in enumerate(jax.tree.leaves(tangents[2]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    edges = [0, *itertools.accumulate(tangent.size for tangent in moving.values())]
    directions = {
        k: jnp.eye(edges[-1], tangent.size, -edge, tangent.dtype).reshape(edges[-1], *tangent.shape)
        for edge, (k, tangent) in zip(edges, moving.items(), strict=False)
    }
    path = _integrate(Problem(series, inputs, directions), control, dt)
    states = path.states[..., 0]

    change = jnp.zeros_like(states)
    if moving:
        flat = jnp.concatenate([tangent.ravel().astype(float) for tangent in moving.values()])
        change = jnp.einsum("mkc,k->mc", path.variations[..., 0], flat)
    if not isinstance(tangents[3], SymbolicZero):
        rates = jax.vmap(_heliocentric_rate, in_axes=(None, None, 0, 0))(series, inputs, dt, states)
        change = change + rates * tangents[3][:, None]
    return states, change


trajectory.defjvp(_trajectory_jvp, symbolic_zeros=True)
