"""The Earth's orientation, the Sun and the Moon, as polynomials in the seconds of a clock."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev

from jorbit import de440
from jorbit.clock import Clock
from jorbit.constants import AU_KM, DAY_S
from jorbit.dynamics import polynomials
from jorbit.dynamics.vectors import Vector, inner
from jorbit.earth_orientation import orientation
from jorbit.frames import to_equatorial
from jorbit.pickles import pickle_as

# A polynomial of _TERMS terms follows the Earth's rotation over one interval, to rounding.
_INTERVAL = DAY_S / 2
_TERMS = 16
_VECTORS = 5  # three axes, the Sun and the Moon
# A table's length is a power of two from this up, so that most spans share one compiled program.
_SMALLEST_TABLE = 64


class Surroundings(NamedTuple):
    """The Earth, the Sun and the Moon at the nodes of a step, in the GCRF."""

    seconds: Float[Array, " nodes"]
    axes: Float[Array, "3 3 nodes 1"]
    """The Earth's own x, y and z axes."""
    sun: Float[Array, "3 nodes 1"]
    moon: Float[Array, "3 nodes 1"]

    @property
    def pole(self) -> Float[Array, "3 nodes 1"]:
        """The Earth's z axis."""
        return self.axes[2]

    def to_earth_fixed(self, vector: Vector) -> Vector:
        """Return a vector of the GCRF on the Earth's axes."""
        return inner(self.axes.swapaxes(0, 1), vector[:, None])[0]

    def from_earth_fixed(self, vector: Vector) -> Vector:
        """Return an Earth-fixed vector on the axes of the GCRF."""
        return inner(self.axes, vector[:, None])[0]


@pickle_as("EarthEnvironment")
class Environment(NamedTuple):
    """The surroundings over a span of a clock."""

    start: Float[Array, ""]
    stop: Float[Array, ""]
    table: Float[Array, "intervals terms columns"]

    def at(
        self, epoch: ArrayLike, elapsed: ArrayLike, offsets: Float[Array, " nodes"]
    ) -> Surroundings:
        """Return the surroundings at the times `epoch + elapsed + offsets`."""
        last_row = (self.stop - self.start) // _INTERVAL - 1
        since = epoch - self.start, elapsed, offsets
        vectors = polynomials.evaluate(self.table, _INTERVAL, last_row, _VECTORS, *since)[..., None]
        return Surroundings(offsets + elapsed + epoch, vectors[:3], vectors[3], vectors[4])


def _vectors(clock: Clock, seconds: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n vectors 3"]:
    dates = clock.dates(seconds)
    earth = de440.barycentric_state("earth", *dates)
    bodies = [de440.barycentric_state(body, *dates) - earth for body in ("sun", "moon")]
    places = AU_KM * to_equatorial(np.stack(bodies, 1)[..., :3])
    return np.concatenate([orientation(dates).matrix, places], 1)


# The steps of a fit, and the chunks of a catalogue, ask for one span again and again.
@functools.lru_cache(4)
def _load_intervals(clock: Clock, first: int, last: int) -> Environment:
    # These points include an interval's ends, so neighbouring polynomials meet.
    points = chebyshev.chebpts2(_TERMS)
    seconds = _INTERVAL * (np.arange(first, last)[:, None] + (points[None] + 1) / 2)
    values = _vectors(clock, seconds.ravel()).reshape(*seconds.shape, -1)
    series = np.linalg.solve(chebyshev.chebvander(points, _TERMS - 1), values)
    rows = max(_SMALLEST_TABLE, 1 << (len(series) - 1).bit_length())
    table = np.pad(polynomials.in_powers(series), [(0, rows - len(series)), (0, 0), (0, 0)])
    return Environment._make([np.float64(first * _INTERVAL), np.float64(last * _INTERVAL), table])


def load(clock: Clock, start: float, stop: float) -> Environment:
    """Return the surroundings between two times of a clock, with half a day or more to spare."""
    first = math.floor(start / _INTERVAL) - 1
    last = math.ceil(stop / _INTERVAL) + 1
    return _load_intervals(Clock._make(map(float, clock)), first, last)
