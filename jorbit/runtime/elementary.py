"""Elementary functions written in arithmetic alone.

XLA's CPU back end calls the C library for `cbrt`, `arctan2` and (on some versions) `log`, one
element at a time, and one such call stops a whole loop from being vectorised. The approximations
here serve first guesses, which are never differentiated.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

# arctan(t)/t as a series in t². The tail is below 1e-16 for |t| ≤ tan(π/8), and after 10 terms for
# |t| ≤ 0.172.
_ARCTAN = [(-1) ** n / (2 * n + 1) for n in range(19)]
_TAN_EIGHTH = math.sqrt(2) - 1
_LOG_TERMS = 11  # of the same series, for artanh(t) with |t| ≤ 0.2

# A float's bits, read as an integer, are nearly its scaled logarithm, so scaling them guesses a
# power. These offsets, in units of the exponent, centre each guess's error: ±3.5% for the last.
_RECIPROCAL_OFFSET = 0.101
_INVERSE_SQRT_OFFSET = 0.0676
_INVERSE_CBRT_OFFSET = 0.066
# A guess y is then corrected by the binomial series of (1 − e)^(−1/n), where e = 1 − x·yⁿ.
_RECIPROCAL_SERIES = [1] * 8
_INVERSE_SQRT_SERIES = [math.comb(2 * n, n) / 4**n for n in range(8)]
_INVERSE_CBRT_SERIES = [1, 1 / 3, 2 / 9, 14 / 81]


def polynomial(x: Float[Array, "..."], coefficients: Sequence[float]) -> Float[Array, "..."]:
    """Return Σ coefficients[n]·xⁿ.

    Estrin's pairing makes the chain of dependent operations logarithmic, and that chain limits the
    speed.
    """
    terms: list = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x
    return terms[0]


def once(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return x unchanged. Use it on a quotient, root or exponential that is used more than once.

    jax 0.10 breaks a loop, and those around it, at any costly operation with several users. This
    gives it one. Wrap a root that divides, too: XLA would fuse the two into `rsqrt`, which without
    AVX-512 stops vectorisation.
    """
    info = jnp.finfo(x.dtype)
    return lax.reduce_precision(x, info.nexp, info.nmant)


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))


def _guess_power(x: Array, n: int, offset: float, bits_over_n: Array) -> Array:
    """Return x^(−1/n) to a few per cent, given the bits of x divided by n."""
    info = jnp.finfo(x.dtype)
    exponent_bias = info.maxexp - 1
    constant = int(((n + 1) / n * exponent_bias - offset) * 2**info.nmant)
    return lax.bitcast_convert_type(constant - bits_over_n, x.dtype)


@jax.custom_jvp
def reciprocal(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return 1/x to a rounding, with no division, which would make XLA break its loop."""
    y = _guess_power(x, 1, _RECIPROCAL_OFFSET, _bits(x))
    y = y * polynomial(1 - x * y, _RECIPROCAL_SERIES)
    return y + y * (1 - x * y)  # a step of Newton's method


@jax.custom_jvp
def inverse_sqrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return 1/√x to a rounding, with no division or root, which would make XLA break its loop."""
    y = _guess_power(x, 2, _INVERSE_SQRT_OFFSET, _bits(x) >> 1)
    y = y * polynomial(1 - x * y * y, _INVERSE_SQRT_SERIES)
    return y + 0.5 * y * (1 - x * y * y)  # a step of Newton's method


reciprocal.defjvps(lambda dx, y, x: -(dx * y) * y)
inverse_sqrt.defjvps(lambda dx, y, x: (dx * (y * y)) * (-0.5 * y))


def inverse_cbrt(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return x^(−1/3) for x > 0, to 2e-5."""
    bits = _bits(x)
    # The upper half of the bits is enough, and can be divided by 3 with a multiplication.
    half = jnp.finfo(x.dtype).bits // 2
    third_of_bits = lax.shift_right_logical(bits, bits.dtype.type(half)) * (2**half // 3)
    y = _guess_power(x, 3, _INVERSE_CBRT_OFFSET, third_of_bits)
    return y * polynomial(1 - (x * y) * (y * y), _INVERSE_CBRT_SERIES)


def log_ratio(top: Float[Array, "..."], bottom: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return log(top/bottom) for positive arguments, to about 1e-15."""
    # Scale by a power of two, so that the ratio lies within a factor of 1.5 of 1.
    width = jnp.finfo(top.dtype).nmant
    twos = (_bits(top) - _bits(bottom) + (1 << (width - 1))) >> width
    scaled = lax.bitcast_convert_type(_bits(bottom) + (twos << width), top.dtype)
    t = once((top - scaled) / (top + scaled))
    return twos.astype(top.dtype) * math.log(2) + 2 * t * polynomial(-t * t, _ARCTAN[:_LOG_TERMS])


def arctan2(y: Float[Array, "..."], x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return the angle of the point (x, y), to about 1e-15. The origin has the angle 0."""
    small = jnp.minimum(abs(x), abs(y))
    large = jnp.maximum(abs(x), abs(y))
    # Beyond π/8, measure the angle from the diagonal, which keeps the series short.
    turn = small > _TAN_EIGHTH * large
    bottom = jnp.where(turn, small + large, large + jnp.finfo(x.dtype).tiny)
    t = once(jnp.where(turn, small - large, small) / bottom)
    angle = t * polynomial(t * t, _ARCTAN)
    angle = jnp.where(turn, angle + math.pi / 4, angle)
    angle = jnp.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(x < 0, math.pi - angle, angle), y)
