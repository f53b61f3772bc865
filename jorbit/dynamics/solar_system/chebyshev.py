"""DE440's Chebyshev series for a span of dates, as one table that JAX evaluates."""

import functools
import math
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev

from jorbit import de440
from jorbit.constants import ARCSEC, AU_KM, J2000
from jorbit.dynamics.polynomials import evaluate, in_powers
from jorbit.frames import to_ecliptic
from jorbit.pickles import pickle_as

# DE440 gives each body its own interval, from 4 days to 32, and up to 14 terms. A polynomial can be
# expanded again exactly on a part of its interval, so here all share the shortest.
INTERVAL = 4.0
TERMS = 14
_LONGEST_INTERVAL = 32.0

_NAMES = list(de440.BODIES)
# The bodies whose relativistic terms count. Each other moves Apophis by a metre or less in 8 years.
RELATIVISTIC = np.array([_NAMES.index(x) for x in ("sun", "venus", "earth", "jupiter", "saturn")])

# The vectors of a table, in order.
SUN_VELOCITY = 0
POSITIONS = slice(1, 1 + len(_NAMES))
SUN = POSITIONS.start
EARTH = POSITIONS.start + _NAMES.index("earth")
EARTH_POLE = POSITIONS.stop
VELOCITIES = slice(EARTH_POLE + 1, EARTH_POLE + 1 + len(RELATIVISTIC))
ACCELERATIONS = slice(VELOCITIES.stop, VELOCITIES.stop + len(RELATIVISTIC))
# These two hold a number for each relativistic body: the potential there of all the others.
POTENTIALS = slice(ACCELERATIONS.stop, ACCELERATIONS.stop + 2)
_VECTORS = POTENTIALS.stop

# Tables are padded to this many intervals (45 years, 33 MB) times a power of two, so that nearly
# all arcs share one shape, and so one compiled program. On a CPU the padding takes no memory.
SMALLEST_TABLE = 4096

# An asteroid's place is needed to 100 km only, so all of DE440's span fits in 2 MB of float32.
# experiments/asteroid_table.py derives the file from JPL's sb441-n16 ephemeris.
ASTEROID_FILE = Path(__file__).with_name("asteroids.npy")
ASTEROID_INTERVAL = 448.0


@pickle_as("Series")
class Series(NamedTuple):
    """Barycentric ecliptic polynomials in au, between two TDB Julian dates.

    Each method takes a date in parts, a Julian date and days after it, so that no digit is lost.
    """

    start: Float[Array, ""]
    stop: Float[Array, ""]
    coefficients: Float[Array, "intervals terms columns"]
    asteroid_coefficients: Float[Array, "spans terms 48"]

    def at(
        self, jd: ArrayLike, days: ArrayLike, offset: ArrayLike = 0.0, *, count: int = _VECTORS
    ) -> Float[Array, "count 3 ..."]:
        """Return the table's first `count` vectors."""
        last_row = (self.stop - self.start) / INTERVAL - 1
        return evaluate(self.coefficients, INTERVAL, last_row, count, jd - self.start, days, offset)

    def asteroids(
        self, jd: ArrayLike, days: ArrayLike, offset: ArrayLike = 0.0
    ) -> Float[Array, "16 3 ..."]:
        """Return the places of the massive asteroids."""
        table = self.asteroid_coefficients
        count = len(de440.ASTEROIDS)
        epoch = jd - de440.FIRST_JD
        return evaluate(table, ASTEROID_INTERVAL, len(table) - 1, count, epoch, days, offset)

    def sun(self, jd: ArrayLike, days: ArrayLike) -> Float[Array, "6 ..."]:
        """Return the Sun's barycentric state."""
        vectors = self.at(jd, days, count=SUN + 1)
        return jnp.concatenate([vectors[SUN], vectors[SUN_VELOCITY]])


@functools.cache
def _subdivision(parts: int) -> Float[np.ndarray, "parts terms terms"]:
    """Return the matrices that expand a series again on each of `parts` parts of its interval."""
    matrices = np.zeros((parts, TERMS, TERMS))
    for part in range(parts):
        x = chebyshev.Chebyshev([(2 * part + 1) / parts - 1, 1 / parts])
        previous = x
        current = chebyshev.Chebyshev([1.0])
        for degree in range(TERMS):
            matrices[part, : len(current.coef), degree] = current.coef
            following = 2 * x * current - previous
            previous = current
            current = following
    return matrices


def _segment(
    pair: tuple[int, int], start: float, stop: float
) -> Float[np.ndarray, "intervals terms 3"]:
    """Return the series of one body about another, by their NAIF codes, on our intervals."""
    first, length, records = de440.kernel()[pair].load_array()
    chosen = records[:, round((start - first) / length) : round((stop - first) / length)]
    ecliptic = to_ecliptic(chosen.transpose(1, 2, 0) / AU_KM)
    matrices = _subdivision(round(length / INTERVAL))[..., : ecliptic.shape[1]]
    return (matrices @ ecliptic[:, None]).reshape(-1, TERMS, 3)


def _earth_pole(jd: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n 3"]:
    """Return the mean pole of date from the leading terms of precession, which is ample for J2."""
    centuries = (jd - J2000) / 36_525
    x = (2004.1919 - 0.4298 * centuries) * centuries * ARCSEC
    y = -22.4073 * centuries**2 * ARCSEC
    return to_ecliptic(np.stack([x, y, np.sqrt(1 - x * x - y * y)], axis=-1))


def _aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Return zeros that start on a 64-byte boundary, which JAX on a CPU uses without a copy."""
    spare = np.zeros(math.prod(shape) + 8)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + math.prod(shape)].reshape(shape)


def _potential(places: Float[np.ndarray, "n bodies 3"], body: int) -> Float[np.ndarray, " n"]:
    """Return the sum of GM/r over all other bodies, at one of them."""
    distances = np.linalg.norm(np.delete(places, body, 1) - places[:, body, None], axis=-1)
    return (1 / distances) @ np.delete([other.gm for other in de440.BODIES.values()], body)


@functools.cache
def _asteroid_table() -> Float[np.ndarray, "spans terms 48"]:
    return in_powers(np.load(ASTEROID_FILE))


def _fill(
    series: Float[np.ndarray, "intervals terms vectors 3"], start: float, stop: float
) -> None:
    """Write the Chebyshev series of every vector."""
    for column, body in enumerate(de440.BODIES.values(), POSITIONS.start):
        series[:, :, column] = sum(_segment(pair, start, stop) for pair in body.segments)

    def rates(of: np.ndarray) -> np.ndarray:
        derivative = chebyshev.chebder(np.eye(TERMS), scl=2 / INTERVAL)
        return np.einsum("jk,nkbc->njbc", derivative, of, optimize=True)

    series[:, :-1, VELOCITIES] = rates(series[:, :, POSITIONS.start + RELATIVISTIC])
    series[:, :-1, ACCELERATIONS] = rates(series[:, :, VELOCITIES])
    series[:, :, SUN_VELOCITY] = series[:, :, VELOCITIES.start]

    poles = _earth_pole(start + INTERVAL * np.arange(len(series) + 1))
    series[:, 0, EARTH_POLE] = (poles[1:] + poles[:-1]) / 2
    series[:, 1, EARTH_POLE] = np.diff(poles, axis=0) / 2
    # A potential changes by a part in a thousand over an interval, so a constant serves.
    for place, body in enumerate(RELATIVISTIC):
        vector, component = divmod(place, 3)
        potential = _potential(series[:, 0, POSITIONS], body)
        series[:, 0, POTENTIALS.start + vector, component] = potential


# The chunks of a catalogue, and the steps of a search, ask for one span again and again.
@functools.lru_cache(2)
def _load_records(start: float, stop: float, device: jax.Device | str | None) -> Series:
    count = round((stop - start) / INTERVAL)
    rows = max(SMALLEST_TABLE, 1 << (count - 1).bit_length())
    table = _aligned_zeros((rows, TERMS, _VECTORS, 3))
    _fill(table[:count], start, stop)
    table = table.reshape(rows, TERMS, -1)
    table[:count] = in_powers(table[:count])
    arrays = np.float64(start), np.float64(stop), table, _asteroid_table()
    # A pickle may be opened before float64 is on.
    with jax.ensure_compile_time_eval(), jax.enable_x64(True), jax.default_device(device):
        return Series(*jax.device_put(arrays))


def load(start_jd: float, stop_jd: float) -> Series:
    """Load the series for a span of TDB dates, widened to whole 32-day records of DE440."""
    de440.require_covered([start_jd, stop_jd])
    # A day to spare on each side covers the difference between time scales.
    first_record = math.floor((start_jd - 1 - de440.FIRST_JD) / _LONGEST_INTERVAL)
    last_record = math.ceil((stop_jd + 1 - de440.FIRST_JD) / _LONGEST_INTERVAL)
    start = max(de440.FIRST_JD + _LONGEST_INTERVAL * first_record, de440.FIRST_JD)
    stop = min(de440.FIRST_JD + _LONGEST_INTERVAL * last_record, de440.LAST_JD)
    return _load_records(start, stop, jax.config.jax_default_device)
