"""DE440's Chebyshev series for a span of dates, evaluated in JAX."""

import functools
import math
from pathlib import Path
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

# DE440 gives each body its own interval, from 4 days to 32, and up to 14 terms. A polynomial can be
# re-expanded exactly on a part of its interval, so here all share the shortest and are summed together.
INTERVAL = 4.0
TERMS = 14
_RECORD = 32.0

# The bodies whose relativistic terms count. Each of the others moves Apophis by a metre or less in eight years.
RELATIVISTIC = np.array([list(de440.BODIES).index(name) for name in ("sun", "venus", "earth", "jupiter", "saturn")])

# The vectors in a table. After the Earth's pole come those of the relativistic bodies; the last two vectors hold
# the potential of the other bodies at each.
SUN_VELOCITY, SUN, POSITIONS = 0, 1, slice(1, 1 + len(de440.BODIES))
EARTH, EARTH_POLE = SUN + list(de440.BODIES).index("earth"), POSITIONS.stop
VELOCITIES, ACCELERATIONS = (slice(EARTH_POLE + 1 + k * 5, EARTH_POLE + 6 + k * 5) for k in range(2))
POTENTIALS = slice(ACCELERATIONS.stop, ACCELERATIONS.stop + 2)
_VECTORS = POTENTIALS.stop

# Tables are padded to this many intervals (45 years, 33 MB) times a power of two, so that nearly all
# arcs share one shape, and so one compiled program. On a CPU the padding takes no memory.
SMALLEST_TABLE = 4096

# A perturber's place is needed to 100 km only, so all of DE440's span fits in 2 MB of float32.
# experiments/asteroid_table.py derives the file from JPL's sb441-n16 ephemeris.
ASTEROID_FILE, ASTEROID_INTERVAL = Path(__file__).with_name("asteroids.npy"), 448.0


class Series(NamedTuple):
    """Barycentric ecliptic polynomials, in au and days, on consecutive intervals from `start` to `stop`."""

    start: Float[Array, ""]
    stop: Float[Array, ""]
    coefficients: Float[Array, "intervals terms columns"]
    asteroid_coefficients: Float[Array, "spans terms 48"]

    def at(self, epoch: ArrayLike, t: ArrayLike, h: ArrayLike = 0.0, *, count: int = _VECTORS) -> Array:
        """Return the first `count` vectors, (count, 3, ...), at the Julian dates `epoch + t + h`."""
        last = (self.stop - self.start) / INTERVAL - 1
        return evaluate(self.coefficients, INTERVAL, last, count, epoch - self.start, t, h)

    def asteroids(self, epoch: ArrayLike, t: ArrayLike, h: ArrayLike = 0.0) -> Float[Array, "16 3 ..."]:
        """Return the places of the massive asteroids."""
        table, count = self.asteroid_coefficients, len(de440.ASTEROIDS)
        return evaluate(table, ASTEROID_INTERVAL, len(table) - 1, count, epoch - de440.FIRST_JD, t, h)

    def sun(self, epoch: ArrayLike, t: ArrayLike) -> Float[Array, "6 ..."]:
        """Return the Sun's barycentric state."""
        vectors = self.at(epoch, t, count=2)
        return jnp.concatenate([vectors[SUN], vectors[SUN_VELOCITY]])


@functools.partial(jax.jit, static_argnames=("interval", "count"))
def evaluate(
    table: Float[Array, "intervals terms columns"],
    interval: float,
    last: ArrayLike,
    count: int,
    since: ArrayLike,
    t: ArrayLike,
    h: ArrayLike,
) -> Float[Array, "count 3 ..."]:
    """Return a table's first `count` vectors, `since + t + h` days after its start. `last` is its last row.

    The parts are added only after the start of the interval is taken off. A sum rounded at the size of `t`
    would shake the Earth by millimetres, which an error estimate sees in an encounter.
    """
    since, t, h = jnp.broadcast_arrays(since, t, h)
    index = jnp.clip(jnp.floor(jnp.nan_to_num(lax.stop_gradient(since + t + h)) / interval), 0, last)
    x = (((since - index * interval) + t) + h) * (2 / interval) - 1
    rows = table.at[index.astype(jnp.int32).ravel(), :, : 3 * count].get(mode="promise_in_bounds")
    return jnp.einsum("km,mkc->cm", powers(x.ravel(), table.shape[1]), rows).reshape(count, 3, *index.shape)


def powers(x: Float[Array, " m"], count: int) -> Float[Array, "count m"]:
    """Return 1, x, x², ..., as products of repeated squares, which makes one loop."""
    exponents, result, x = np.arange(count)[:, None], jnp.ones(()), x[None]
    for bit in range((count - 1).bit_length()):
        result, x = result * jnp.where(exponents >> bit & 1, x, 1.0), x * x
    return result


def in_powers(series: Float[np.ndarray, "... terms columns"]) -> Float[np.ndarray, "... terms columns"]:
    """Return Chebyshev series as plain polynomials. Their terms fall so fast that this loses no digits."""
    count = series.shape[-2]
    return np.array([np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, count - 1 - k)) for k in range(count)]).T @ series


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


def _potential(places: Float[np.ndarray, "n bodies 3"], body: int) -> Float[np.ndarray, " n"]:
    distances = np.linalg.norm(np.delete(places, body, 1) - places[:, body, None], axis=-1)
    return (1 / distances) @ np.delete([other.gm for other in de440.BODIES.values()], body)


@functools.cache
def _asteroid_table() -> Float[np.ndarray, "spans terms 48"]:
    return in_powers(np.load(ASTEROID_FILE))


def load(start_jd: float, stop_jd: float) -> Series:
    """Load the series for a span of TDB dates, widened to whole 32-day records of DE440."""
    de440.require_covered([start_jd, stop_jd])
    # A day to spare on each side covers the difference between time scales.
    first, last = ((jd - de440.FIRST_JD) / _RECORD for jd in (start_jd - 1, stop_jd + 1))
    start = max(de440.FIRST_JD + _RECORD * math.floor(first), de440.FIRST_JD)
    return _load_records(start, min(de440.FIRST_JD + _RECORD * math.ceil(last), de440.LAST_JD))


@functools.lru_cache(2)  # the chunks of a catalogue, and the steps of a search, ask for one span again and again
def _load_records(start: float, stop: float) -> Series:
    count = round((stop - start) / INTERVAL)
    table = _aligned_zeros((max(SMALLEST_TABLE, 1 << (count - 1).bit_length()), TERMS, _VECTORS, 3))
    used = table[:count]
    for column, body in enumerate(de440.BODIES.values(), SUN):
        used[:, :, column] = sum(_segment(pair, start, stop) for pair in body.segments)
    derivative = chebyshev.chebder(np.eye(TERMS), scl=2 / INTERVAL)
    for columns, rates in (SUN + RELATIVISTIC, VELOCITIES), (VELOCITIES, ACCELERATIONS):
        used[:, :-1, rates] = np.einsum("jk,nkbc->njbc", derivative, used[:, :, columns], optimize=True)
    used[:, :, SUN_VELOCITY] = used[:, :, VELOCITIES.start]
    poles = _earth_pole(start + INTERVAL * np.arange(count + 1))
    used[:, 0, EARTH_POLE], used[:, 1, EARTH_POLE] = (poles[1:] + poles[:-1]) / 2, np.diff(poles, axis=0) / 2
    for k, body in enumerate(RELATIVISTIC):  # they change by a part in a thousand over an interval
        used[:, 0, POTENTIALS.start + k // 3, k % 3] = _potential(used[:, 0, POSITIONS], body)
    table = table.reshape(len(table), TERMS, -1)
    table[:count] = in_powers(table[:count])
    arrays = np.float64(start), np.float64(stop), table, _asteroid_table()
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):  # a pickle may be opened before float64 is on
        return Series(*jax.device_put(arrays))
