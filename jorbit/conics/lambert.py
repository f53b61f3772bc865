"""Lambert's problem: the conic that joins two positions in a given time.

The unknown is Lancaster and Blanchard's x, with x² = 1 − s/2a for the semi-perimeter s of the
triangle of the centre and the two positions. The geometry enters through λ (`lam`), with
λ² = 1 − chord/s. `chord_ratio` is chord/s, kept apart because 1 − λ² would cancel. Times are in
units of √(s³/2mu).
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
from jorbit.conics.stumpff import ARCSINE_REACH, arcsine_tail
from jorbit.errors import InputError
from jorbit.pickles import pickle_as
from jorbit.runtime.arguments import as_floats, batch_shape, check_trailing
from jorbit.runtime.components import Vector, combine, cross, dot, join, split
from jorbit.status import Status
from jorbit.units import consistent

# Newton needs under ten steps, except beside the fastest transfer of several revolutions, where it
# only halves.
_ITERATIONS = 40
# The x of the fastest transfer with whole revolutions lies a little above 0.
_FASTEST_GUESS = 0.1


@pickle_as("Transfer")
class Transfer(NamedTuple):
    """The velocities at the two ends of a transfer. They are NaN unless the status is CONVERGED."""

    departure: Float[Array, "... 3"]
    arrival: Float[Array, "... 3"]
    status: Int[Array, "..."]


class _Bracket(NamedTuple):
    """Bounds on a root, and the best guess at it so far."""

    low: Array
    high: Array
    guess: Array


def _y_and_eta(x: Array, lam: Array, chord_ratio: Array) -> tuple[Array, Array]:
    """Return y = √(1 − λ²(1 − x²)) and η = y − λx, free of cancellation."""
    y = jnp.sqrt(chord_ratio + (lam * x) ** 2)
    return y, jnp.where(lam * x > 0, chord_ratio / (y + abs(lam * x)), y - lam * x)


def _log_time(x: Array, lam: Array, chord_ratio: Array, revolutions: int) -> Array:
    """Return the logarithm of the time of flight, in a form smooth at the parabola x = 1."""
    y, eta = _y_and_eta(x, lam, chord_ratio)
    energy = (1 - x) * (1 + x)  # s/2a, which is positive on an ellipse
    cosine = x * y + lam * energy
    near = (abs(energy) * eta**2 < ARCSINE_REACH) & ((cosine > 0) | (x > 1))
    k = jnp.sqrt(abs(jnp.where(near, 1, energy)))
    angle = jnp.where(energy > 0, jnp.arctan2(k * eta, cosine), jnp.arcsinh(k * eta))
    series = eta**3 * arcsine_tail(jnp.where(near, energy * eta**2, 0))
    time = jnp.where(near, series, abs(angle - k * eta) / k**3)
    time += (1 + lam) * jnp.where(x > 0, chord_ratio, y - x) / jnp.where(x > 0, x + y, energy)
    if revolutions:
        time += revolutions * math.pi / energy**1.5
    return jnp.log(time)


def _with_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Return the value and the derivative of an elementwise function."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def _falling_root(function: Callable[[Array], Array], first: _Bracket, iterations: int) -> Array:
    """Return the root of a falling function by Newton's steps, bisecting if one goes astray."""

    def step(_: int, bracket: _Bracket) -> _Bracket:
        x = bracket.guess
        value, slope = _with_slope(function, x)
        low = jnp.where(value > 0, x, bracket.low)
        high = jnp.where(value > 0, bracket.high, x)
        newton = x - value / slope
        inside = (newton >= low) & (newton <= high) | negligible(newton - x, 1 + abs(x))
        return _Bracket(low, high, jnp.where(inside, newton, (low + high) / 2))

    return lax.fori_loop(0, iterations, step, first).guess


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4, 5))
def _solve(
    lam: Array, chord_ratio: Array, time: Array, revolutions: int, low_path: bool, iterations: int
) -> Array:
    """Return the x of the transfer that takes this time, or NaN if none is that fast."""
    one = jnp.ones_like(time)

    def lateness(x: Array) -> Array:
        return _log_time(x, lam, chord_ratio, revolutions) - jnp.log(time)

    if not revolutions:
        # The time falls from infinity at x = −1, has slope −2 at x = 0, and is below 2/x far out.
        time_at_zero = jnp.arccos(lam) + lam * jnp.sqrt(chord_ratio)
        spare = time - time_at_zero
        guess = jnp.where(spare > 0, -spare / (spare + 2), -spare * time_at_zero / (2 * time))
        high = 2 + 4 / time
        return _falling_root(lateness, _Bracket(-one, high, jnp.minimum(guess, high)), iterations)

    # The time is infinite at x = ±1, and has one minimum between. A root lies on each side of it.
    def downhill(x: Array) -> Array:
        _, slope = _with_slope(lateness, x)
        return -slope

    fastest = _falling_root(downhill, _Bracket(0 * one, one, _FASTEST_GUESS * one), iterations)
    # Mirrored, the rising side falls too.
    side = -1 if low_path else 1
    bracket = _Bracket(-one, side * fastest, (side * fastest - 1) / 2)
    x = side * _falling_root(lambda x: lateness(side * x), bracket, iterations)
    return jnp.where(lateness(fastest) <= 0, x, jnp.nan)


@_solve.defjvp
def _solve_jvp(
    revolutions: int, low_path: bool, iterations: int, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    """Differentiate the root by the implicit function theorem."""
    lam, chord_ratio, time = primals
    x = _solve(lam, chord_ratio, time, revolutions, low_path, iterations)

    def lateness(lam: Array, chord_ratio: Array, time: Array) -> Array:
        return _log_time(x, lam, chord_ratio, revolutions) - jnp.log(time)

    _, slope = _with_slope(lambda x: _log_time(x, lam, chord_ratio, revolutions), x)
    _, change = jax.jvp(lateness, primals, tangents)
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
    """Return the velocities at the two ends of a transfer, without checking the input.

    `way` is 1 for the short way round, and −1 for the long. A fall along one ray is allowed.
    """
    r1 = split(start)
    r2 = split(end)
    distance1 = jnp.sqrt(dot(r1, r1))
    distance2 = jnp.sqrt(dot(r2, r2))
    gap = combine(1, r2, -1, r1)
    unit1 = [x / distance1 for x in r1]
    unit2 = [x / distance2 for x in r2]
    chord = jnp.sqrt(dot(gap, gap))
    s = (distance1 + distance2 + chord) / 2
    bisector = combine(1, unit1, 1, unit2)
    half_cosine = way * jnp.sqrt(dot(bisector, bisector)) / 2  # of half the transfer angle
    lam = jnp.sqrt(distance1 * distance2) * half_cosine / s
    chord_ratio = chord / s
    x = _solve(lam, chord_ratio, jnp.sqrt(2 * mu / s) / s * dt, revolutions, low_path, iterations)

    y, eta = _y_and_eta(x, lam, chord_ratio)
    scale = jnp.sqrt(mu * s / 2)
    # This is (distance1 − distance2)/chord, in a form that does not cancel.
    rho = -dot(gap, combine(1, r1, 1, r2)) / ((distance1 + distance2) * chord)
    across = chord_ratio / eta * jnp.sqrt(distance1 * distance2) / (chord * half_cosine)

    def velocity(unit: Vector, other: Vector, distance: Array, sign: int) -> Array:
        radial = (lam * y - x) - sign * rho * (lam * y + x)
        # The part of the other end's direction that is perpendicular to this one's, free of
        # cancellation at 0° and 180°.
        difference = combine(sign, other, -sign * jnp.sign(dot(unit1, unit2)), unit)
        sideways = combine(1, difference, -dot(difference, unit), unit)
        radial_speed = sign * scale * radial / distance
        return join(combine(radial_speed, unit, scale * across / distance, sideways))

    return velocity(unit1, unit2, distance1, 1), velocity(unit2, unit1, distance2, -1)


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
    """Return the transfers, each with a status, for arguments that share one batch shape."""
    r1 = split(start)
    r2 = split(end)
    normal = cross(r1, r2)
    size = jnp.sqrt(dot(r1, r1)) * jnp.sqrt(dot(r2, r2))
    valid = (dt > 0) & (mu > 0) & (size > 0) & jnp.isfinite(size + dt + mu)
    collinear = negligible(sum(map(abs, normal)) / size)
    short_is_prograde = (normal[2] >= 0) | negligible(normal[2] / size)
    way = jnp.where(short_is_prograde == prograde, 1, -1)
    departure, arrival = transfer_velocities(start, end, dt, mu, way, revolutions, low_path)
    found = jnp.isfinite(departure).all(-1)
    failures = [Status.INVALID_INPUT, Status.COLLINEAR, Status.NO_SOLUTION]
    status = jnp.select([~valid, collinear, ~found], failures, Status.CONVERGED).astype(jnp.int32)
    solved = (status == Status.CONVERGED)[..., None]
    return Transfer(
        departure=jnp.where(solved, departure, jnp.nan),
        arrival=jnp.where(solved, arrival, jnp.nan),
        status=status,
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
    """Return the velocities that carry a body from `start` to `end` in the time `dt` > 0.

    Args:
        start, end: positions, (..., 3).
        prograde: whether the motion is anticlockwise seen from +z. In a plane that holds the z
            axis, true picks the shorter way round.
        revolutions: the number of whole turns on the way.
        branch: with whole turns there are two transfers. The "low" path is the one with the larger
            x of Lancaster and Blanchard, as in lamberthub's `low_path`.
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
    start, end = (jnp.broadcast_to(x, (*shape, 3)) for x in (start, end))
    dt, mu, prograde = (jnp.broadcast_to(x, shape) for x in (dt, mu, prograde))
    return _lambert(start, end, dt, mu, prograde, int(revolutions), low_path=branch == "low")
