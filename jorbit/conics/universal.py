"""The universal Kepler equation, in Levi-Civita's coordinates, and its derivative.

Units make the starting distance and mu both 1. An orbit is then two numbers: the radial speed σ and
the squared transverse speed p (the semi-latus rectum). β = 2 − σ² − p is 1/a, k is √|β|, and τ is
the time step.

Write the position in the orbit's plane as the square of the complex number a + ib√p. Against the
anomaly s, where ds = dt/r, both a and b are harmonic: b = G₁(h) and a = G₀(h) + σb, with h = s/2.
The distance r = a² + pb² never cancels, and nothing is singular at e = 0, at e = 1 or at p = 0.

`g2` and `g3` are the universal functions Gₙ(h) = hⁿcₙ(βh²), where cₙ is Stumpff's series. On an
ellipse G₀ = cos kh, G₁ = sin(kh)/k, G₂ = (1 − G₀)/β and G₃ = (h − G₁)/β.

Keep the order of the arithmetic: both the accuracy and XLA's fusion depend on it. `once(x)` is x,
marked so that XLA does not compute it again for each use.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jorbit.conics.anomaly import guess_anomaly, guess_on_ellipse, within_half_period
from jorbit.conics.stumpff import central_binomial, stumpff
from jorbit.runtime.elementary import once, polynomial, reciprocal

# Below this |βb²| the derivative comes from a series. Above it, the closed form loses under two
# digits.
_SERIES_REACH = 0.05
# The series of φ′(z), where G₃ = b³φ(βb²). Its 14 terms converge within that reach.
_PHI_SLOPE = [4 * n * central_binomial(n) / (2 * n + 3) for n in range(1, 15)]
# The reverted series of `correction` diverges once its first two terms add up to about this.
_DIVERGENT = 0.3


class Invariants(NamedTuple):
    """An orbit in units of its starting distance r₀, for any unit of time."""

    sigma: Array
    """The radial speed over r₀."""
    p: Array
    """The square of the transverse speed over r₀."""
    m: Array
    """mu/r₀³."""


def inverse_distance(a: Array, b: Array, p: Array) -> Array:
    """Return r₀/r."""
    return reciprocal(a * a + p * b * b)


def _rates(a: Array, b: Array, sigma: Array, two_minus_p: Array) -> tuple[Array, Array]:
    """Return the derivatives of a and b with respect to s/2."""
    return sigma * a - two_minus_p * b, a - sigma * b


def _radial_rate(a: Array, b: Array, sigma: Array, p: Array) -> Array:
    """Return dr/ds."""
    return sigma * (a * a - p * b * b) + 2 * (p - 1) * a * b


def _evaluate(
    s: Array, sigma: Array, p: Array, beta: Array, inverse_k: Array, bound: bool
) -> tuple[Array, Array, Array]:
    """Return a, b and the time at the anomaly s. `bound` leaves out the case of a hyperbola."""
    h = 0.5 * s
    z = beta * h * h
    g2 = h * h * stumpff(2, z)
    g3 = h**3 * stumpff(3, z)
    b = h - beta * g3
    a = 1 - beta * g2 + sigma * b
    near = a, b, 2 * (b * (a + g2) + g3)
    if bound:
        return near

    # Far along a hyperbola, a = exp(−k|h|) + (k ± σ)|b|. Inbound, k ± σ cancels, but k² − σ² = p −
    # 2 does not.
    k = -beta * inverse_k
    outward = jnp.where(s < 0, -sigma, sigma)
    growth = once(jnp.exp(k * abs(h)))
    decay = once(1 / growth)
    size = 0.5 * inverse_k * (growth - decay)
    a = decay + size * jnp.where(outward < 0, (p - 2) / (k - outward), k + outward)
    b = jnp.copysign(size, s)
    far = a, b, (_radial_rate(a, b, sigma, p) - sigma - s) * inverse_k**2

    a, b, time = (jnp.where(z < -1, x, y) for x, y in zip(far, near, strict=True))
    return a, b, time


def correction(x: Array, c2: Array, c3: Array, c4: Array, c5: Array) -> Array:
    """Return the small root δ of δ + c₂δ² + c₃δ³ + c₄δ⁴ + c₅δ⁵ = x, to an error of order x⁶."""
    # Lagrange's reversion of the series, with each coefficient scaled by its power of x.
    c2 = c2 * x
    c3 = c3 * x**2
    c4 = c4 * x**3
    c5 = c5 * x**4
    square = c2 * c2
    series = (2 * square - c3) + (5 * c2 * (c3 - square) - c4)
    series += square * (14 * square - 21 * c3) + (6 * c2 * c4 + 3 * c3 * c3 - c5)
    # Within a few roundings of a collision the series diverges, and the guess is as good as the
    # input.
    return jnp.where(abs(c2) + abs(c3) > _DIVERGENT, 0, x + x * (series - c2))


def solve(
    sigma: Array, p: Array, beta: Array, tau: Array, *, bound: bool = False
) -> tuple[Array, Array]:
    """Return a and b after the time τ, up to a common sign, by a guess and one sixth-order step.

    Differentiate this with `variation`. `bound` promises that every β exceeds PARABOLIC_ENERGY,
    which spares the work for open orbits.
    """
    k = once(jnp.sqrt(jnp.maximum(abs(beta), jnp.finfo(beta.dtype).eps ** 2)))
    inverse_k = once(1 / k)
    tau = within_half_period(tau, beta, inverse_k)
    if bound:
        s = guess_on_ellipse(sigma, p, beta, tau, k, inverse_k)
    else:
        s = guess_anomaly(sigma, p, beta, tau, inverse_k)
    a, b, time = _evaluate(s, sigma, p, beta, inverse_k, bound)

    # The Taylor series of the time about s follows from dt/ds = r and d²r/ds² = 1 − βr.
    # c2 to c5 are its coefficients over r, and are not Stumpff's functions.
    inverse_r = once(1 / (a * a + p * b * b))
    c2 = _radial_rate(a, b, sigma, p) * inverse_r / 2
    c3 = (inverse_r - beta) / 6
    newton_step = (tau - time) * inverse_r
    c4 = -beta / 12 * c2
    c5 = -beta / 20 * c3
    h = 0.5 * correction(newton_step, c2, c3, c4, c5)

    # Advance the harmonic pair by the small h, with the series of 1 − G₀(h) and of G₁(h).
    z = beta * h * h
    versine = z * (1 / 2 - z / 24)
    sine = h - h * z * (1 / 6 - z / 120)
    # Of the two equal forms of 2 − p, the first keeps the digits of a tiny β, and the second those
    # of a fast fall.
    two_minus_p = jnp.where(abs(sigma) < 1, beta + sigma * sigma, 2 - p)
    a_rate, b_rate = _rates(a, b, sigma, two_minus_p)
    return a + (a_rate * sine - a * versine), b + (b_rate * sine - b * versine)


def variation(
    a: Array, b: Array, orbit: Invariants, dt: Array, change: Invariants, d_dt: Array
) -> tuple[Array, Array]:
    """Return the change of the solution (a, b) for a small change of the orbit and the time step.

    This is the implicit function theorem on the time equation dt = 2ab + m·G₃(s). First vary the
    orbit while holding a convenient measure of the anomaly fixed; then move along the orbit to
    restore the time. `change.m` is the relative change of m.
    """
    sigma, p, m = orbit
    beta = 2 * m - p - sigma * sigma
    d_beta = 2 * m * change.m - change.p - 2 * sigma * change.sigma
    a_rate, b_rate = _rates(a, b, sigma, 2 * m - p)
    near = (abs(beta * b * b) < _SERIES_REACH) & (beta * (beta * dt) ** 2 < 4 * m * m)
    # Each case needs one reciprocal, so they share it: 1/G₀ if near, else 1/β.
    inverse = reciprocal(jnp.where(near, b_rate, beta))

    # On a short or nearly parabolic arc, hold b. There G₃ = b³φ(z) with z = βb², and 3φ + 2zφ′ =
    # 4/G₀.
    short = jnp.where(near, b, 0)
    z = beta * short * short
    d_z = short * short * d_beta
    slope = polynomial(z, _PHI_SLOPE)
    near_a = short * change.sigma - 0.5 * inverse * d_z
    near_g3 = (
        m * short * short * short * (slope * d_z + (4 / 3 * inverse - 2 / 3 * z * slope) * change.m)
    )

    # Elsewhere hold ks, the change of eccentric anomaly, so that b and G₃ scale as 1/k and 1/k³.
    far_a = b * inverse * ((2 * m - p) * change.sigma + sigma * (0.5 * change.p - m * change.m))
    far_g3 = (dt - 2 * a * b) * (change.m - 1.5 * inverse * d_beta)

    d_a = jnp.where(near, near_a, far_a)
    d_b = jnp.where(near, 0, -0.5 * b * inverse) * d_beta
    d_time = 2 * (b * d_a + a * d_b) + jnp.where(near, near_g3, far_g3)
    d_h = 0.5 * (d_dt - d_time) * inverse_distance(a, b, p)
    return d_a + a_rate * d_h, d_b + b_rate * d_h
