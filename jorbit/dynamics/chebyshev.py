"""DE440's Chebyshev series for a span of dates, evaluated in JAX."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev

from jorbit import de440
from jorbit.constants import ARCSEC, AU_KM, J2000
from jorbit.frames import to_ecliptic
from jorbit.runtime.fusion import materialised

# DE440 gives each body its own interval, from 4 days to 32, and up to 14 terms. A polynomial can be
# re-expanded exactly on a part of its interval, so here all share the shortest and are summed together.
INTERVAL = 4.0
TERMS = 14
_RECORD = 32.0

# The vectors in a table: the Sun's velocity, the bodies (the Sun first), and the Earth's pole.
SUN_VELOCITY, SUN, POSITIONS, EARTH_POLE = 0, 1, slice(1, -1), -1
_VECTORS = len(de440.BODIES) + 2

# Tables are padded to this many intervals (45 years, 18 MB) times a power of two, so that nearly all
# arcs share one shape, and so one compiled program. On a CPU the padding takes no memory.
SMALLEST_TABLE = 4096


class Series(NamedTuple):
    """Barycentric ecliptic series, in au and days, on consecutive intervals from `start` to `stop`."""

    start: Float[Array, ""]
    stop: Float[Array, ""]
    coefficients: Float[Array, "intervals terms columns"]

    def at(self, epoch: ArrayLike, t: ArrayLike, h: ArrayLike = 0.0, *, count: int = _VECTORS) -> Array:
        """Return the first `count` vectors, (count, 3), at the Julian date `epoch + t + h`.

        The parts are added only after the start of the interval is taken off. A sum rounded at the
        size of `t` would shake the Earth by millimetres, which an error estimate sees in an encounter.
        """
        since = epoch - self.start
        last = (self.stop - self.start) / INTERVAL - 1
        index = jnp.clip(jnp.floor(lax.stop_gradient(since + t + h) / INTERVAL), 0, last)
        x = (((since - index * INTERVAL) + t) + h) * (2 / INTERVAL) - 1
        corner = jnp.int32(0)
        terms = lax.dynamic_slice(self.coefficients, (index.astype(jnp.int32), corner, corner), (1, TERMS, 3 * count))
        return materialised(_clenshaw(terms[0], x)).reshape(count, 3)

    def sun(self, epoch: ArrayLike, t: ArrayLike) -> Float[Array, " 6"]:
        """Return the Sun's barycentric state."""
        vectors = self.at(epoch, t, count=2)
        return jnp.concatenate([vectors[SUN], vectors[SUN_VELOCITY]])


@jax.jit
def _clenshaw(terms: Array, x: Array) -> Array:
    twice = 2 * x
    near, far = terms[-2] + twice * terms[-1], terms[-1]
    for k in range(TERMS - 3, 0, -1):
        near, far = terms[k] + twice * near - far, near
    return terms[0] + x * near - far


@functools.cache
def _subdivision(parts: int) -> Float[np.ndarray, "parts terms terms"]:
    """Return the matrices that re-expand a series on each of `parts` equal parts of its interval."""
    matrices = np.zeros((parts, TERMS, TERMS))
    for part in range(parts):
        inner = chebyshev.Chebyshev([(2 * part + 1) / parts - 1, 1 / parts])
        previous, current = inner, chebyshev.Chebyshev([1.0])
        for k in range(TERMS):
            matrices[part, : len(current.coef), k] = current.coef
            previous, current = current, 2 * inner * current - previous
    return matrices


def _segment(pair: tuple[int, int], start: float, stop: float) -> Float[np.ndarray, "intervals terms 3"]:
    first, length, records = de440.kernel()[pair].load_array()
    chosen = records[:, round((start - first) / length) : round((stop - first) / length)]
    ecliptic = to_ecliptic(chosen.transpose(1, 2, 0) / AU_KM)
    matrices = _subdivision(round(length / INTERVAL))[..., : ecliptic.shape[1]]
    return (matrices @ ecliptic[:, None]).reshape(-1, TERMS, 3)


def _earth_pole(jd: np.ndarray) -> Float[np.ndarray, "n 3"]:
    """Return the mean pole of date from the leading terms of precession: ample for the pull of J2."""
    centuries = (jd - J2000) / 36_525
    x = (2004.1919 - 0.4298 * centuries) * centuries * ARCSEC
    y = -22.4073 * centuries**2 * ARCSEC
    return to_ecliptic(np.stack([x, y, np.sqrt(1 - x * x - y * y)], axis=-1))


def _aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Return zeros that start on a 64-byte boundary, which JAX on a CPU then uses without a copy."""
    spare = np.zeros(math.prod(shape) + 8)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + math.prod(shape)].reshape(shape)


def load(start_jd: float, stop_jd: float) -> Series:
    """Load the series for a span of TDB dates, widened to whole 32-day records of DE440."""
    de440.require_covered([start_jd, stop_jd])
    # A day to spare on each side covers the difference between time scales.
    first, last = ((jd - de440.FIRST_JD) / _RECORD for jd in (start_jd - 1, stop_jd + 1))
    start = max(de440.FIRST_JD + _RECORD * math.floor(first), de440.FIRST_JD)
    stop = min(de440.FIRST_JD + _RECORD * math.ceil(last), de440.LAST_JD)
    count = round((stop - start) / INTERVAL)

    table = _aligned_zeros((max(SMALLEST_TABLE, 1 << (count - 1).bit_length()), TERMS, _VECTORS, 3))
    used = table[:count]
    for column, body in enumerate(de440.BODIES.values(), SUN):
        used[:, :, column] = sum(_segment(pair, start, stop) for pair in body.segments)
    used[:, :-1, SUN_VELOCITY] = chebyshev.chebder(used[:, :, SUN], scl=2 / INTERVAL, axis=1)
    poles = _earth_pole(start + INTERVAL * np.arange(count + 1))
    used[:, 0, EARTH_POLE], used[:, 1, EARTH_POLE] = (poles[1:] + poles[:-1]) / 2, np.diff(poles, axis=0) / 2
    columns = table.reshape(len(table), TERMS, -1)
    return Series(*jax.device_put((np.float64(start), np.float64(stop), columns)))
