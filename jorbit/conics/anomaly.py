"""A first guess at the universal anomaly, with one branch for each kind of conic.

Units make the starting distance and mu both 1. σ is the radial speed, p the semi-latus rectum,
β = 1/a and k = √|β|. The anomaly u counts from periapsis: it is E/k on an ellipse and H/k on a
hyperbola. The order of the arithmetic matters here as it does in `universal`.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jorbit.conics.stumpff import arcsine_tail
from jorbit.runtime.elementary import arctan2, inverse_cbrt, log_ratio, once

_Result = TypeVar("_Result")

# Below this energy, E − e sin E would lose more than two digits, and the series about the parabola
# has converged.
PARABOLIC_ENERGY = 0.01
# A step over which the body moves less than a thousandth of its distance is its own best guess.
_SHORT_STEP_SQUARED = 1e-6
# Below this |β|s², Kepler's equation is near enough to Barker's cubic for a guess.
_NEARLY_CUBIC = 1e-3
# The coefficient of the fifth-order term that Mikkola fitted to mend the cubic on an ellipse.
_MIKKOLA_ELLIPTIC = 0.078


class _Branches(NamedTuple, Generic[_Result]):
    """One function for each kind of conic. `lax.cond` gives all three the same operands."""

    elliptic: Callable[..., _Result]
    parabolic: Callable[..., _Result]
    hyperbolic: Callable[..., _Result]


def _by_energy(
    energy: Array, margin: float, branches: _Branches[_Result], *operands: Array
) -> _Result:
    """Apply to each orbit the branch for its kind of conic.

    `energy` is positive for a bound orbit. Within `margin` of zero it counts as parabolic.
    """

    def choose(energy: Array, *operands: Array) -> _Result:
        def not_bound(*operands: Array) -> _Result:
            return lax.cond(energy < -margin, branches.hyperbolic, branches.parabolic, *operands)

        return lax.cond(energy > margin, branches.elliptic, not_bound, *operands)

    return jnp.vectorize(choose)(*jnp.broadcast_arrays(energy, *operands))


def cubic_root(p: Float[Array, "..."], q: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return the real root of x³ + 3px = 2q for p ≥ 0, to 5e-5."""
    # Cardano's formula, rearranged so that nothing cancels.
    cube = abs(q) + jnp.sqrt(q * q + p * p * p) + jnp.finfo(q.dtype).tiny
    inverse = inverse_cbrt(cube)
    return once(2 * q / (cube * inverse + p + (p * inverse) ** 2))


def _elliptic_anomaly(s: Array, time: Array, beta: Array, e: Array, inverse_k: Array) -> Array:
    """Return u on an ellipse from the cubic's root s."""
    s = s - _MIKKOLA_ELLIPTIC * (beta * s * s) ** 2 * s / (1 + e)
    return beta * time + e * s * (3 - 4 * beta * s * s)


def _parabolic_anomaly(s: Array, time: Array, beta: Array, e: Array, inverse_k: Array) -> Array:
    """Return u near a parabola from the cubic's root s, by the series of the arcsine."""
    return s * (3 + 0.5 * beta * s * s)


def _hyperbolic_anomaly(s: Array, time: Array, beta: Array, e: Array, inverse_k: Array) -> Array:
    """Return u on a hyperbola from the cubic's root s. The decimals are Mikkola's fit."""
    z = -beta * s * s
    x = abs(s * beta * inverse_k) * (1 + 0.071 * z * z / ((1 + 0.45 * z) * (1 + 4 * z) * e))
    return jnp.copysign(3 * inverse_k, s) * log_ratio(x + jnp.sqrt(1 + x * x), jnp.ones_like(x))


def anomaly_from_periapsis(
    time: Array, q: Array, e: Array, beta: Array, inverse_k: Array, *, bound: bool
) -> Array:
    """Return the anomaly at a time since periapsis (at most half a period), to 0.2%.

    This is the method of Mikkola (1987, Celestial Mechanics 40, 329), with his fitted corrections.
    In s = sin(ku/3)/k, Kepler's equation is nearly a cubic; at β = 0 that cubic is Barker's
    equation.

    `bound` is a promise that every orbit is an ellipse, so that no other branch is compiled. False
    means any conic, ellipses included.
    """
    scale = once(1 / (4 * e + 0.5))
    s = cubic_root(q * scale, 0.5 * time * scale)
    if bound:
        return _elliptic_anomaly(s, time, beta, e, inverse_k)
    # Over a long enough step any energy matters, so it is weighed by the distance travelled.
    branches = _Branches(_elliptic_anomaly, _parabolic_anomaly, _hyperbolic_anomaly)
    return _by_energy(beta * s * s, _NEARLY_CUBIC, branches, s, time, beta, e, inverse_k)


def _elliptic_start(
    sigma: Array, beta: Array, e: Array, q: Array, inverse_k: Array
) -> tuple[Array, Array]:
    """Return the starting anomaly u on an ellipse, and the time since periapsis."""
    u = arctan2(sigma * beta * inverse_k, 1 - beta) * inverse_k
    return u, (u - sigma) * inverse_k**2


def _parabolic_start(
    sigma: Array, beta: Array, e: Array, q: Array, inverse_k: Array
) -> tuple[Array, Array]:
    """Return the starting anomaly u near a parabola, and the time since periapsis."""
    s = once(sigma / e)
    tail = s**3 * arcsine_tail(beta * s * s)
    return s + beta * tail, q * s + tail


def _hyperbolic_start(
    sigma: Array, beta: Array, e: Array, q: Array, inverse_k: Array
) -> tuple[Array, Array]:
    """Return the starting anomaly u on a hyperbola, and the time since periapsis."""
    u = jnp.copysign(inverse_k, sigma) * log_ratio(1 - beta - abs(sigma) * beta * inverse_k, e)
    return u, (sigma - u) * inverse_k**2


def within_half_period(time: Array, beta: Array, inverse_k: Array) -> Array:
    """Take whole periods off a time. An open orbit has none."""
    # XLA never repeats a division, so every loop that counts turns agrees on an exact half.
    period = 2 * math.pi * inverse_k**3
    turns = jnp.round(time / period)
    return jnp.where(beta > 0, time - turns * period, time)


def _unless_short(change: Array, tau: Array, beta: Array) -> Array:
    """Return a guessed change of anomaly, or τ itself if the step is very short."""
    # 3 − β is one more than the squared speed, and so allows for the acceleration.
    return jnp.where(tau * tau * (3 - beta) < _SHORT_STEP_SQUARED, tau, change)


def guess_anomaly(sigma: Array, p: Array, beta: Array, tau: Array, inverse_k: Array) -> Array:
    """Return the change of anomaly over a time τ of at most half a period."""
    e = once(jnp.sqrt(jnp.where(beta > 0, (1 - beta) ** 2 + beta * sigma**2, 1 - beta * p)))
    q = once(p / (1 + e))
    # The start must be exact: for an arrival near periapsis, its time nearly cancels τ.
    orbit = (sigma, beta, e, q, inverse_k)
    branches = _Branches(_elliptic_start, _parabolic_start, _hyperbolic_start)
    start, since_periapsis = _by_energy(beta, PARABOLIC_ENERGY, branches, *orbit)
    time = within_half_period(since_periapsis + tau, beta, inverse_k)
    end = anomaly_from_periapsis(time, q, e, beta, inverse_k, bound=False)
    # Put back the whole period that was taken off, over which the anomaly grows by β times as much.
    end += beta * (since_periapsis + tau - time)
    return _unless_short(end - start, tau, beta)


def guess_on_ellipse(
    sigma: Array, p: Array, beta: Array, tau: Array, k: Array, inverse_k: Array
) -> Array:
    """Return what `guess_anomaly` does, given that every β exceeds PARABOLIC_ENERGY.

    An ellipse can be solved in its own angles, the eccentric anomaly E and the mean anomaly M. That
    shortens the chain of dependent operations, which is what limits the speed.
    """
    e_cos_start = 1 - beta
    e_sin_start = sigma * k
    e = once(jnp.sqrt(e_cos_start**2 + beta * sigma**2))
    inverse_one_plus_e = once(1 / (1 + e))
    scale = once(1 / (4 * e + 0.5))

    # By Kepler's equation, E grows by this much plus e·sin E at the end.
    known_change = tau * (beta * k) - e_sin_start
    mean_anomaly = arctan2(e_sin_start, e_cos_start) + known_change
    mean_anomaly -= 2 * math.pi * jnp.round(mean_anomaly * (0.5 / math.pi))

    # Mikkola's cubic in s = sin(E/3), with 1 − e in a form that does not cancel.
    one_minus_e = p * beta * inverse_one_plus_e
    s = cubic_root(one_minus_e * scale, mean_anomaly * (0.5 * scale))
    s = s - (s * s) ** 2 * (s * (_MIKKOLA_ELLIPTIC * inverse_one_plus_e))
    e_sin_end = (e * s) * (3 - 4 * s * s)
    return _unless_short((known_change + e_sin_end) * inverse_k, tau, beta)
