"""Lambert's problem: the conic that joins two positions in a given time.

The unknown is Lancaster and Blanchard's x, with x² = 1 − s/2a for the semi-perimeter s of the triangle of the
centre and the two positions. The geometry enters through λ, with λ² = 1 − chord/s.
"""

import functools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jorbit.conics.geometry import negligible
from jorbit.conics.stumpff import arcsine_tail
from jorbit.errors import InputError
from jorbit.runtime.arguments import as_floats, batch_shape, check_trailing
from jorbit.runtime.components import combine, cross, dot, join, split
from jorbit.status import Status
from jorbit.units import consistent

# Newton needs under ten steps, except beside the fastest flight of several revolutions, where it only halves.
_ITERATIONS = 40


class Transfer(NamedTuple):
    """The velocities at the two ends of a transfer. They are NaN unless the status is CONVERGED."""

    departure: Float[Array, "... 3"]
    arrival: Float[Array, "... 3"]
    status: Int[Array, "..."]


def _y_and_eta(x: Array, lam: Array, chord: Array) -> tuple[Array, Array]:
    """Return y = √(1 − λ²(1 − x²)) and y − λx, where `chord` is 1 − λ²."""
    y = jnp.sqrt(chord + (lam * x) ** 2)
    return y, jnp.where(lam * x > 0, chord / (y + abs(lam * x)), y - lam * x)


def _log_time(x: Array, lam: Array, chord: Array, revolutions: int) -> Array:
    """Return the logarithm of the scaled time of flight, in a form that is smooth at the parabola x = 1."""
    (y, eta), square = _y_and_eta(x, lam, chord), (1 - x) * (1 + x)
    cosine = x * y + lam * square
    near = (abs(square) * eta**2 < 0.025) & ((cosine > 0) | (x > 1))
    k = jnp.sqrt(abs(jnp.where(near, 1, square)))
    angle = jnp.where(square > 0, jnp.arctan2(k * eta, cosine), jnp.arcsinh(k * eta))
    series = eta**3 * arcsine_tail(jnp.where(near, square * eta**2, 0))
    time = jnp.where(near, series, abs(angle - k * eta) / k**3)
    time += (1 + lam) * jnp.where(x > 0, chord, y - x) / jnp.where(x > 0, x + y, square)
    return jnp.log(time + revolutions * math.pi / square**1.5 if revolutions else time)


def _with_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def _descend(
    function: Callable[[Array], Array], low: Array, high: Array, x: Array, iterations: int
) -> Array:
    """Return the root of a falling function, by Newton steps that bisect whenever they leave the bracket."""

    def step(_: int, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, x = bracket
        value, slope = _with_slope(function, x)
        low, high, newton = (
            jnp.where(value > 0, x, low),
            jnp.where(value > 0, high, x),
            x - value / slope,
        )
        inside = (newton >= low) & (newton <= high) | negligible(newton - x, 1 + abs(x))
        return low, high, jnp.where(inside, newton, (low + high) / 2)

    return lax.fori_loop(0, iterations, step, (low, high, x))[2]


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4, 5))
def _solve(
    lam: Array, chord: Array, time: Array, revolutions: int, low_path: bool, iterations: int
) -> Array:
    """Return x, or NaN if no transfer is that fast."""
    one = jnp.ones_like(time)

    def excess(x: Array) -> Array:
        return _log_time(x, lam, chord, revolutions) - jnp.log(time)

    if not revolutions:
        # The time falls from infinity at x = −1, has the slope −2 at x = 0, and is below 2/x far out.
        slowest = jnp.arccos(lam) + lam * jnp.sqrt(chord)
        late = time - slowest
        guess = jnp.where(late > 0, -late / (late + 2), -late * slowest / (2 * time))
        high = 2 + 4 / time
        return _descend(excess, -one, high, jnp.minimum(guess, high), iterations)

    fastest = _descend(lambda x: -_with_slope(excess, x)[1], 0 * one, one, 0.1 * one, iterations)
    side = -1 if low_path else 1
    x = side * _descend(
        lambda x: excess(side * x), -one, side * fastest, (side * fastest - 1) / 2, iterations
    )
    return jnp.where(excess(fastest) <= 0, x, jnp.nan)


@_solve.defjvp
def _solve_jvp(
    revolutions: int, low_path: bool, iterations: int, primals: tuple, tangents: tuple
) -> tuple:
    x, (lam, chord, _) = _solve(*primals, revolutions, low_path, iterations), primals
    _, slope = _with_slope(lambda x: _log_time(x, lam, chord, revolutions), x)
    _, change = jax.jvp(
        lambda lam, chord, t: _log_time(x, lam, chord, revolutions) - jnp.log(t), primals, tangents
    )
    return x, -change / slope


def transfer_velocities(
    start: Array,
    end: Array,
    dt: Array,
    mu: Array | float,
    way: Array | int = 1,
    revolutions: int = 0,
    low_path: bool = True,
    iterations: int = _ITERATIONS,
) -> tuple[Array, Array]:
    """Return both velocities for the short way (1) or the long way (−1). A fall along one ray is allowed."""
    r1, r2 = split(start), split(end)
    d1, d2, gap = jnp.sqrt(dot(r1, r1)), jnp.sqrt(dot(r2, r2)), combine(1, r2, -1, r1)
    u1, u2, c = [x / d1 for x in r1], [x / d2 for x in r2], jnp.sqrt(dot(gap, gap))
    s, bisector = (d1 + d2 + c) / 2, combine(1, u1, 1, u2)
    half_cosine = way * jnp.sqrt(dot(bisector, bisector)) / 2
    lam, chord = jnp.sqrt(d1 * d2) * half_cosine / s, c / s
    x = _solve(lam, chord, jnp.sqrt(2 * mu / s) / s * dt, revolutions, low_path, iterations)

    y, eta = _y_and_eta(x, lam, chord)
    scale, rho = jnp.sqrt(mu * s / 2), -dot(gap, combine(1, r1, 1, r2)) / ((d1 + d2) * c)
    across = chord / eta * jnp.sqrt(d1 * d2) / (c * half_cosine)

    def velocity(unit: list[Array], distance: Array, sign: int) -> Array:
        radial = (lam * y - x) - sign * rho * (lam * y + x)
        # The part of the other direction that is perpendicular to this one, free of cancellation at 0° and 180°.
        other = combine(sign, u2 if sign > 0 else u1, -sign * jnp.sign(dot(u1, u2)), unit)
        sideways = combine(1, other, -dot(other, unit), unit)
        return join(
            combine(sign * scale * radial / distance, unit, scale * across / distance, sideways)
        )

    return velocity(u1, d1, 1), velocity(u2, d2, -1)


@functools.partial(jax.jit, static_argnames=("revolutions", "low_path"))
def _lambert(
    start: Array,
    end: Array,
    dt: Array,
    mu: Array,
    prograde: Array,
    revolutions: int,
    low_path: bool,
) -> Transfer:
    r1, r2 = split(start), split(end)
    normal, size = cross(r1, r2), jnp.sqrt(dot(r1, r1)) * jnp.sqrt(dot(r2, r2))
    valid = (dt > 0) & (mu > 0) & (size > 0) & jnp.isfinite(size + dt + mu)
    collinear = negligible(sum(map(abs, normal)) / size)
    way = jnp.where(((normal[2] >= 0) | negligible(normal[2] / size)) == prograde, 1, -1)
    departure, arrival = transfer_velocities(start, end, dt, mu, way, revolutions, low_path)
    found = jnp.isfinite(departure).all(-1)
    failures = [Status.INVALID_INPUT, Status.COLLINEAR, Status.NO_SOLUTION]
    status = jnp.select([~valid, collinear, ~found], failures, Status.CONVERGED).astype(jnp.int32)
    solved = (status == Status.CONVERGED)[..., None]
    return Transfer(
        jnp.where(solved, departure, jnp.nan), jnp.where(solved, arrival, jnp.nan), status
    )


def lambert(
    start: ArrayLike,
    end: ArrayLike,
    dt: ArrayLike,
    mu: ArrayLike,
    *,
    prograde: ArrayLike = True,
    revolutions: int = 0,
    branch: Literal["low", "high"] = "low",
) -> Transfer:
    """Return the velocities that carry a body from `start` to `end`, both (..., 3), in the time `dt` > 0.

    Args:
        prograde: whether the motion is anticlockwise seen from +z. In a plane that holds the z axis, true
            picks the shorter way round.
        revolutions: the number of whole turns on the way.
        branch: with whole turns there are two transfers. The "low" path is the one with the larger x of
            Lancaster and Blanchard, as in lamberthub's `low_path`.
    """
    if branch not in ("low", "high"):
        raise InputError(f"branch must be 'low' or 'high', not {branch!r}.")
    if revolutions < 0 or revolutions != int(revolutions):
        raise InputError(f"revolutions must be a whole number from 0 up, not {revolutions!r}.")
    start, end, dt, mu = as_floats(
        *consistent({"start": start, "end": end, "dt": dt, "mu": mu}).values()
    )
    prograde = jnp.asarray(prograde, bool)
    check_trailing("start", start, 3)
    check_trailing("end", end, 3)
    shape = batch_shape(
        start=start.shape[:-1],
        end=end.shape[:-1],
        dt=dt.shape,
        mu=mu.shape,
        prograde=prograde.shape,
    )
    ends = (jnp.broadcast_to(x, (*shape, 3)) for x in (start, end))
    return _lambert(
        *ends,
        *(jnp.broadcast_to(x, shape) for x in (dt, mu, prograde)),
        int(revolutions),
        branch == "low",
    )
