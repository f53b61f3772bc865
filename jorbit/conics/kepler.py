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

# 2π in three parts. The first two are short, so that their products with a count of turns are exact.
_TURN = 6.28125, 0.0019353071693331003, 1.0253376606378076e-11


def _root(mean: Array, e: Array, sign: int) -> Array:
    """Solve q·x + e·G₃(x) = M, where q = |1 − e|. This form of either equation does not cancel near e = 1."""
    q, one = sign * (1 - e), jnp.ones_like(e)
    x = anomaly_from_periapsis(mean, q, e, sign * one, one, bound=sign > 0)
    h = 0.5 * x
    g2, g3 = h * h * stumpff(2, sign * h * h), h**3 * stumpff(3, sign * h * h)
    sine, cosine = h - sign * g3, 1 - sign * g2
    excess = 2 * (g3 + sine * g2)
    if sign < 0:
        far, growth = abs(h) > 2, 0.5 * jnp.exp(h)
        sine, cosine = (
            jnp.where(far, growth - 0.25 / growth, sine),
            jnp.where(far, growth + 0.25 / growth, cosine),
        )
        excess = jnp.where(far, 2 * sine * cosine - x, excess)
    inverse = once(1 / (q + 2 * e * sine * sine))
    c2, c3 = e * sine * cosine * inverse, (inverse - sign) / 6
    x += correction((mean - q * x - e * excess) * inverse, c2, c3, -sign / 12 * c2, -sign / 20 * c3)
    return jnp.where((e >= 0) & (q >= 0), jnp.where(mean == 0, mean, x), jnp.nan)


@jax.custom_jvp
def _eccentric_anomaly(mean: Array, e: Array) -> Array:
    turns = jnp.round(mean / (2 * math.pi))
    reduced = mean - turns * _TURN[0] - turns * _TURN[1] - turns * _TURN[2]
    return _root(jnp.clip(reduced, -3.2, 3.2), e, 1) + (mean - reduced)


@_eccentric_anomaly.defjvp
def _eccentric_anomaly_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (_, e), (d_mean, d_e), x = primals, tangents, _eccentric_anomaly(*primals)
    return x, (d_mean + jnp.sin(x) * d_e) / (1 - e + 2 * e * jnp.sin(x / 2) ** 2)


@jax.custom_jvp
def _hyperbolic_anomaly(mean: Array, e: Array) -> Array:
    return _root(mean, e, -1)


@_hyperbolic_anomaly.defjvp
def _hyperbolic_anomaly_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (_, e), (d_mean, d_e), x = primals, tangents, _hyperbolic_anomaly(*primals)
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
    """Return tan(ν/2) on a parabola: the real root σ of σ + σ³/3 = w, where w = √(mu/2q³)·(t − T)."""
    return _barker_root(*align(w=w))
