"""The three classical time equations: Kepler's for the ellipse and the hyperbola, and Barker's."""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jorbit.conics.anomaly import anomaly_from_periapsis
from jorbit.conics.stumpff import stumpff
from jorbit.conics.universal import correction
from jorbit.runtime.arguments import align
from jorbit.runtime.compilation import compiled
from jorbit.runtime.elementary import once

# 2π in three parts. The first two are short, so their products with a count of turns are exact.
_TURN_HIGH = 6.28125
_TURN_MIDDLE = 0.0019353071693331003
_TURN_LOW = 1.0253376606378076e-11
# A little over π. Only a mean anomaly too large to be reduced exactly is clipped to it.
_MOST_REDUCED = 3.2
# Beyond this half anomaly, sinh and cosh come from the exponential instead of Stumpff's series.
_SERIES_REACH = 2


def _root(mean: Array, e: Array, sign: int) -> Array:
    """Return the root x of Kepler's equation, for an ellipse (sign 1) or a hyperbola (sign −1).

    Both are written q·x + e·excess = M, where q = |1 − e| and the excess is x − sin x or
    sinh x − x. That form does not cancel near e = 1. A guess is followed by one sixth-order step.
    """
    q = sign * (1 - e)
    one = jnp.ones_like(e)
    x = anomaly_from_periapsis(mean, q, e, sign * one, one, bound=sign > 0)

    # For the half angle h, g2 is 1 − cos h and g3 is h − sin h, or cosh h − 1 and sinh h − h.
    h = 0.5 * x
    g2 = h * h * stumpff(2, sign * h * h)
    g3 = h**3 * stumpff(3, sign * h * h)
    sine = h - sign * g3
    cosine = 1 - sign * g2
    excess = 2 * (g3 + sine * g2)
    if sign < 0:
        far = abs(h) > _SERIES_REACH
        growth = 0.5 * jnp.exp(h)
        sine = jnp.where(far, growth - 0.25 / growth, sine)
        cosine = jnp.where(far, growth + 0.25 / growth, cosine)
        excess = jnp.where(far, 2 * sine * cosine - x, excess)

    # c2 to c5 are the Taylor coefficients of M about x, each over the slope dM/dx.
    inverse_slope = once(1 / (q + 2 * e * sine * sine))
    c2 = e * sine * cosine * inverse_slope
    c3 = (inverse_slope - sign) / 6
    newton_step = (mean - q * x - e * excess) * inverse_slope
    c4 = -sign / 12 * c2
    c5 = -sign / 20 * c3
    x += correction(newton_step, c2, c3, c4, c5)
    return jnp.where((e >= 0) & (q >= 0), jnp.where(mean == 0, mean, x), jnp.nan)


@jax.custom_jvp
def _eccentric_anomaly(mean: Array, e: Array) -> Array:
    turns = jnp.round(mean / (2 * math.pi))
    reduced = mean - turns * _TURN_HIGH - turns * _TURN_MIDDLE - turns * _TURN_LOW
    return _root(jnp.clip(reduced, -_MOST_REDUCED, _MOST_REDUCED), e, 1) + (mean - reduced)


@_eccentric_anomaly.defjvp
def _eccentric_anomaly_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    mean, e = primals
    d_mean, d_e = tangents
    x = _eccentric_anomaly(mean, e)
    return x, (d_mean + jnp.sin(x) * d_e) / (1 - e + 2 * e * jnp.sin(x / 2) ** 2)


@jax.custom_jvp
def _hyperbolic_anomaly(mean: Array, e: Array) -> Array:
    return _root(mean, e, -1)


@_hyperbolic_anomaly.defjvp
def _hyperbolic_anomaly_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    mean, e = primals
    d_mean, d_e = tangents
    x = _hyperbolic_anomaly(mean, e)
    return x, (d_mean - jnp.sinh(x) * d_e) / (e - 1 + 2 * e * jnp.sinh(x / 2) ** 2)


@compiled
def solve_kepler(mean_anomaly: ArrayLike, e: ArrayLike) -> Float[Array, "..."]:
    """Return the root E of E − e sin E = M, in the same revolution as M. NaN unless 0 ≤ e ≤ 1."""
    return _eccentric_anomaly(*align(mean_anomaly=mean_anomaly, e=e))


@compiled
def solve_kepler_hyperbolic(mean_anomaly: ArrayLike, e: ArrayLike) -> Float[Array, "..."]:
    """Return the root H of e sinh H − H = M. NaN unless e ≥ 1."""
    return _hyperbolic_anomaly(*align(mean_anomaly=mean_anomaly, e=e))


@jax.custom_jvp
def _barker_root(w: Array) -> Array:
    x = 2 * jnp.sinh(jnp.arcsinh(1.5 * w) / 3)
    # For large w, the rounding of arcsinh is magnified by its size; one Newton step removes it.
    return x - (x + x**3 / 3 - w) / (1 + x * x)


_barker_root.defjvps(lambda dw, x, w: dw / (1 + x * x))


@compiled
def solve_barker(w: ArrayLike) -> Float[Array, "..."]:
    """Return tan(ν/2) on a parabola: the real root σ of σ + σ³/3 = w.

    Here w = √(mu/2q³)·(t − T), and T is the time of periapsis.
    """
    return _barker_root(*align(w=w))
