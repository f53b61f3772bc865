"""Elementary functions written in arithmetic alone.

XLA's CPU back end calls the C library for `cbrt`, `arctan2` and (on some versions) `log`, one element at a
time, and one such call stops a whole loop from being vectorised.
The approximations here serve first guesses, which are never differentiated.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

# arctan(t)/t as a series in t². The tail is below 1e-16 for |t| ≤ tan(π/8), and after 10 terms for |t| ≤ 0.172.
_ARCTAN = [(-1) ** n / (2 * n + 1) for n in range(19)]
_TAN_EIGHTH = math.sqrt(2) - 1


def polynomial(x: Float[Array, "..."], coefficients: Sequence[float]) -> Float[Array, "..."]:
    """Return Σ coefficients[n]·xⁿ.

    Estrin's pairing makes the chain of dependent operations logarithmic, and that chain limits the speed.
    """
    terms: list = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def once(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return x unchanged. Wrap in this a quotient, root or exponential that is used more than once.

    jax 0.10 breaks a loop, and those around it, at any costly operation with several users. This gives it one.
    Wrap a root that divides, too: XLA would fuse the two into `rsqrt`, which without AVX-512 stops vectorisation.
    """
    info = jnp.finfo(x.dtype)
    return lax.reduce_precision(x, info.nexp, info.nmant)


@jax.custom_jvp
def reciprocal(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return 1/x to a rounding, with no division, so that XLA keeps it inside the loop that uses it."""
    info = jnp.finfo(x.dtype)
    y = lax.bitcast_convert_type(
        int((2 * (info.maxexp - 1) - 0.101) * 2**info.nmant) - _bits(x), x.dtype
    )
    y = y * polynomial(1 - x * y, [1] * 8)
    return y + y * (1 - x * y)


@jax.custom_jvp
def inverse_sqrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return 1/√x to a rounding, in the manner of `reciprocal`."""
    info = jnp.finfo(x.dtype)
    y = lax.bitcast_convert_type(
        int((1.5 * (info.maxexp - 1) - 0.0676) * 2**info.nmant) - (_bits(x) >> 1), x.dtype
    )
    y = y * polynomial(1 - x * y * y, [math.comb(2 * n, n) / 4**n for n in range(8)])
    return y + 0.5 * y * (1 - x * y * y)


reciprocal.defjvps(lambda dx, y, x: -(dx * y) * y)
inverse_sqrt.defjvps(lambda dx, y, x: (dx * (y * y)) * (-0.5 * y))


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))


def inverse_cbrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return x^(−1/3) for x > 0, to 2e-5."""
    # A float's bits are nearly its scaled logarithm. The offset 0.066 centres the error, at ±3.5%.
    info, bits = jnp.finfo(x.dtype), _bits(x)
    offset, half = int((4 / 3 * (info.maxexp - 1) - 0.066) * 2**info.nmant), info.bits // 2
    y = lax.bitcast_convert_type(
        offset - lax.shift_right_logical(bits, bits.dtype.type(half)) * (2**half // 3), x.dtype
    )
    return y * polynomial(1 - (x * y) * (y * y), [1, 1 / 3, 2 / 9, 14 / 81])


def log_ratio(top: Float[Array, "..."], bottom: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return log(top/bottom) for positive arguments, to about 1e-15."""
    # Scale by a power of two, so that the ratio lies within a factor of 1.5 of 1.
    width = jnp.finfo(top.dtype).nmant
    twos = (_bits(top) - _bits(bottom) + (1 << width - 1)) >> width
    scaled = lax.bitcast_convert_type(_bits(bottom) + (twos << width), top.dtype)
    t = once((top - scaled) / (top + scaled))
    return twos.astype(top.dtype) * math.log(2) + 2 * t * polynomial(-t * t, _ARCTAN[:11])


def arctan2(y: Float[Array, "..."], x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return the angle of the point (x, y), to about 1e-15. The origin has the angle 0."""
    small, large = jnp.minimum(abs(x), abs(y)), jnp.maximum(abs(x), abs(y))
    turn = small > _TAN_EIGHTH * large
    bottom = jnp.where(turn, small + large, large + jnp.finfo(x.dtype).tiny)
    t = once(jnp.where(turn, small - large, small) / bottom)
    angle = t * polynomial(t * t, _ARCTAN)
    angle = jnp.where(turn, angle + math.pi / 4, angle)
    angle = jnp.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(x < 0, math.pi - angle, angle), y)
