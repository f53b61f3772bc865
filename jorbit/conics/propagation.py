"""Two-body propagation from state to state.

A batch compiles to one long loop that solves for Levi-Civita's pair (a, b), and one that assembles
the six components. docs/design.md says what keeps XLA to that layout.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jorbit.conics.anomaly import PARABOLIC_ENERGY
from jorbit.conics.universal import Invariants, inverse_distance, solve, variation
from jorbit.runtime.arguments import align
from jorbit.runtime.compilation import compiled, isolated
from jorbit.runtime.components import combine, dot, join, split
from jorbit.runtime.elementary import inverse_sqrt, once, reciprocal
from jorbit.runtime.primitives import as_one_batch

# From this many states up, a second copy of the solver for batches of ellipses repays its
# compilation.
_LARGE_BATCH = 50_000


def position_and_velocity(state: Array) -> tuple[list[Array], list[Array]]:
    """Return the three components of a state's position, and the three of its velocity."""
    return split(state)[:3], split(state)[3:]


def _solve(state: Array, dt: Array, mu: Array, bound: bool = False) -> Array:
    """Return Levi-Civita's pair after dt as a + ib, with b in the caller's unit of time.

    `bound` is a promise that every orbit is an ellipse with β above `PARABOLIC_ENERGY`, so that no
    other branch is compiled. False means any conic, ellipses included.
    """
    r, v = position_and_velocity(state)
    distance = once(jnp.sqrt(dot(r, r)))
    expansion_rate = once(dot(r, v) / dot(r, r))
    across = combine(1, v, -expansion_rate, r)

    # Change to the units of `universal`, in which the circular speed here is 1.
    inverse_circular_squared = once(distance / mu)
    time_unit = distance * once(jnp.sqrt(inverse_circular_squared))
    sigma = expansion_rate * time_unit
    p = dot(across, across) * inverse_circular_squared
    beta = 2 - dot(v, v) * inverse_circular_squared
    a, b = solve(sigma, p, beta, once(dt / time_unit), bound=bound)
    # XLA gives each result a loop of its own, but a complex number counts as one.
    return lax.complex(a, b * time_unit)


def _solve_batch(state: Array, dt: Array, mu: Array) -> Array:
    """Solve a batch, by a shorter route if it is large and holds only ellipses."""
    if math.prod(jnp.broadcast_shapes(state.shape[:-1], dt.shape, mu.shape)) < _LARGE_BATCH:
        return isolated(_solve, state, dt, mu)
    # Vector code runs every branch for every row, unless the whole batch can skip some.
    # The barrier keeps this loop from sharing, and so storing, values that a derivative also uses.
    components = split(lax.optimization_barrier(state))
    r, v = components[:3], components[3:]
    # This is β ≤ PARABOLIC_ENERGY, squared so that it needs no root.
    any_open = jnp.any(dot(v, v) ** 2 * dot(r, r) >= ((2 - PARABOLIC_ENERGY) * mu) ** 2)
    return lax.cond(any_open, _solve, functools.partial(_solve, bound=True), state, dt, mu)


def _like_solution(state: Array, dt: Array, mu: Array) -> Array:
    """Return an array with the shape and type of `_solve`'s result, which is quick to trace."""
    part = state[..., 0] * dt * mu
    return lax.complex(part, part)


# Under `vmap` too, the solver sees the whole batch, and so can choose its route.
_solve_any = as_one_batch("jorbit_solve", _solve_batch, like=_like_solution)


def describe(state: Array, mu: Array) -> tuple[Invariants, Array, list[Array]]:
    """Return the orbit's invariants, 1/r₀, and the part of the velocity across the radius."""
    r, v = position_and_velocity(state)
    inverse = inverse_sqrt(dot(r, r))
    sigma = dot(r, v) * inverse**2
    across = combine(1, v, -sigma, r)
    p = dot(across, across) * inverse**2
    m = mu * inverse * inverse**2
    return Invariants(sigma, p, m), inverse, across


@jax.custom_jvp
def advance(state: Array, dt: Array, mu: Array) -> tuple[Array, Array]:
    """Return Levi-Civita's a and b after dt, with b in the caller's unit of time."""
    pair = _solve_any(state, dt, mu)
    return pair.real, pair.imag


@advance.defjvp
def _advance_jvp(
    primals: tuple, tangents: tuple
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    state, dt, mu = primals
    d_state, d_dt, d_mu = tangents
    a, b = advance(state, dt, mu)
    description, d_description = jax.jvp(describe, (state, mu), (d_state, d_mu))
    orbit, inverse, _ = description
    change, _, _ = d_description
    d_log_m = d_mu * reciprocal(mu) - 3 * inverse**2 * dot(split(state)[:3], split(d_state)[:3])
    return (a, b), variation(a, b, orbit, dt, change._replace(m=d_log_m), d_dt)


def coefficients(a: Array, b: Array, orbit: Invariants) -> tuple[Array, Array, Array, Array]:
    """Return f, g and their rates, on the basis of r and the velocity w across it.

    The new position is f·r + g·w, and the velocity changes by f_rate·r + g_rate·w. Lagrange's
    basis, r and v, would cancel for a body that comes in from far away.
    """
    rate = -2 * b * orbit.m * inverse_distance(a, b, orbit.p)
    f = a * a - orbit.p * b * b
    g = 2 * a * b
    return f, g, rate * a, rate * b


@compiled
def propagate(state: ArrayLike, dt: ArrayLike, mu: ArrayLike) -> Float[Array, "... 6"]:
    """Return the state after the time `dt`, on whichever conic it lies.

    Args:
        state: position and velocity, (..., 6), in any consistent units.
        dt: time step of either sign, (...).
        mu: gravitational parameter, (...).

    The leading axes broadcast: `propagate(states[:, None], steps, mu)` is a grid of orbits and
    times. A rectilinear orbit turns back at the centre. A row with mu ≤ 0, a zero position or a
    value that is not finite gives NaN, and leaves the other rows alone.
    """
    state, dt, mu = align(state=state, dt=dt, mu=mu)
    return assemble(state, mu, *advance(state, dt, mu))


def assemble(state: Array, mu: Array, a: Array, b: Array) -> Float[Array, "... 6"]:
    """Return the final state, from the initial one and Levi-Civita's a and b."""
    return join(final_components(state, mu, a, b))


def final_components(state: Array, mu: Array, a: Array, b: Array) -> list[Array]:
    """Return the six components of the state that `assemble` does."""
    r, v = position_and_velocity(state)
    orbit, _, across = describe(state, mu)
    f, g, f_rate, g_rate = coefficients(a, b, orbit)
    position = combine(f, r, g, across)
    velocity = combine(1, v, 1, combine(f_rate, r, g_rate, across))
    return [*position, *velocity]
