"""Which orbits can lie in which fields of one night, and their states at the fields' own times.

Each orbit is carried to three moments: the start, the middle and the end of the night. If its path between them is
smooth, a quintic through those states gives every other, and its place at the middle with a bound on its motion
rules out nearly every field. A path that is not smooth, as in an encounter, is left to the full ephemeris.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit import de440
from jorbit.constants import ARCSEC, SPEED_OF_LIGHT
from jorbit.frames import to_ecliptic
from jorbit.sky.observers import Observer

# Days. Over this span only a path near the Sun or a planet is not smooth, and a main-belt asteroid moves 0.2°.
LONGEST_NIGHT = 0.625
# A path is smooth if a cubic through its ends misses its middle by less than this on the sky. The quintic is better.
_SMOOTH = 0.001 * ARCSEC
_TICK = (
    2.0**-10
)  # days; the three moments are multiples of this, and so evenly spaced without rounding
# Orbits that can move by more than this many radians are sorted apart, so that they widen no slow orbit's block.
_FAST = 0.02
_BLOCK = 512  # orbits that are compared with their fields in one product

_POWERS = np.arange(6)

Rows = Int[np.ndarray, " k"]
States = Float[np.ndarray, "n 3 6"]


def _monomials(x: np.ndarray, half: float) -> Float[np.ndarray, "m 2 6"]:
    """Return the powers of x, which runs from −1 to 1 through the night, and their rates."""
    x = x[:, None]
    return np.stack([x**_POWERS, _POWERS * x ** np.maximum(_POWERS - 1, 0) / half], axis=1)


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...c,...c->...", vectors, vectors))


def _caps(
    centres: Float[np.ndarray, "n 3"], radius: Float[np.ndarray, " n"], sign: int
) -> Float[np.ndarray, "n 5"]:
    """Return vectors whose product, for opposite signs, is cos(angle) − cos(sum of radii): positive if caps meet."""
    caps = np.column_stack([centres, sign * np.cos(radius), np.sin(radius)])
    caps[radius >= np.pi / 2] = 0  # which meets everything
    return caps


class Night(NamedTuple):
    """Fields that are close in time. Vectors are heliocentric and ecliptic."""

    fields: Rows
    moments: Float[np.ndarray, " 3"]
    """TDB Julian dates."""
    weights: Float[np.ndarray, "k 2 6"]
    """From the three positions and velocities to those at each field's time."""
    centres: Float[np.ndarray, "k 3"]
    radius: Float[np.ndarray, " k"]
    viewpoint: Float[np.ndarray, " 6"]
    """The state, at the middle, of a point in uniform motion."""
    stray: float
    """How far any observer is from that point."""

    @classmethod
    def of(
        cls, fields: Rows, observer: Observer, centres: Float[np.ndarray, "f 3"], radius: np.ndarray
    ) -> Self:
        """Return the night of these rows of the other arguments, whose `centres` are ICRF unit vectors."""
        jd, position = np.asarray(observer.jd_tdb)[fields], np.asarray(observer.position)[fields]
        half = _TICK * (math.ceil(np.ptp(jd) / 2 / _TICK) + 1)
        middle = _TICK * round((jd.min() + jd.max()) / 2 / _TICK)
        middle = min(max(middle, de440.FIRST_JD + half), de440.LAST_JD - half)
        x = np.array([-1.0, 0, 1])
        weights = _monomials((jd - middle) / half, half) @ np.linalg.inv(
            _monomials(x, half).reshape(6, 6)
        )
        velocity = np.asarray(observer.velocity)[fields].mean(axis=0)
        places = position - np.outer(jd - middle, velocity)
        viewpoint, stray = (
            np.append(places.mean(axis=0), velocity),
            _length(places - places.mean(axis=0)).max(),
        )
        return cls(
            fields,
            middle + half * x,
            weights,
            to_ecliptic(centres[fields]),
            radius[fields],
            viewpoint,
            stray,
        )

    def smooth(self, states: States) -> Bool[np.ndarray, " n"]:
        """Return which paths `interpolate` can follow. One that ends in the night is not among them."""
        half = self.moments[1] - self.moments[0]
        # The middle's position, and its velocity times `half`, less those of the cubic.
        misses = np.array(
            [[-0.5, -half / 4, 1, 0, -0.5, half / 4], [0.75, half / 4, 0, half, -0.75, half / 4]]
        )
        miss = _length(states.reshape(-1, 18) @ np.kron(misses.T, np.eye(3)))
        return miss < _SMOOTH * _length(states[:, 1, :3] - self.viewpoint[:3])

    def _reach(self, states: States) -> tuple[Float[np.ndarray, "n 3"], Float[np.ndarray, " n"]]:
        """Return the direction of each smooth path at the middle, and an angle that it cannot stray beyond."""
        half, relative = self.moments[1] - self.moments[0], states[:, 1] - self.viewpoint
        distance, change = _length(relative[:, :3]), _length(states[:, 2, 3:] - states[:, 0, 3:])
        shift = (_length(relative[:, 3:]) + change) * half + self.stray
        # Light time turns a direction by at most v/c. The factor covers the Sun's own motion, and rounding.
        lag = 2 * (_length(states[:, 1, 3:]) + change + 1e-4) / SPEED_OF_LIGHT
        return relative[:, :3] / distance[:, None], np.arcsin(np.minimum(shift / distance, 1)) + lag

    def candidates(self, states: States) -> tuple[Rows, Rows]:
        """Return pairs of a smooth path and a place in `fields`, among which are all that match."""
        directions, reach = self._reach(states)
        paths, fields = _caps(directions, reach, 1), _caps(self.centres, self.radius, -1)
        # Two caps that meet also overlap along any one axis, so a block of sorted paths has few fields to try.
        axis = np.argmax(np.ptp(self.centres[:, :2], axis=0))
        height, own = directions[:, axis], self.centres[:, axis]
        reach = np.where(reach < np.pi / 2, reach, np.pi)
        order, low, high = np.argsort(height + 4 * (reach > _FAST)), height - reach, height + reach
        found = [(np.zeros(0, int), np.zeros(0, int))]
        for first in range(0, len(order), _BLOCK):
            rows = order[first : first + _BLOCK]
            near = np.flatnonzero(
                (own + self.radius >= low[rows].min()) & (own - self.radius <= high[rows].max())
            )
            if near.size:
                path, field = np.divmod(
                    np.flatnonzero(paths[rows] @ fields[near].T >= 0), near.size
                )
                found.append((rows[path], near[field]))
        path, field = map(np.concatenate, zip(*found, strict=True))
        return path, field

    def interpolate(self, states: States, places: Rows) -> Float[np.ndarray, "n 6"]:
        """Return the state of each smooth path at the time of one place in `fields`."""
        return (self.weights[places] @ states.reshape(-1, 6, 3)).reshape(-1, 6)


def nights(
    observer: Observer, centres: Float[np.ndarray, "f 3"], radius: Float[np.ndarray, " f"]
) -> list[Night]:
    """Return the fields grouped by time."""
    order = np.argsort(observer.jd_tdb, kind="stable")
    jd, first, groups = np.asarray(observer.jd_tdb)[order], 0, []
    while first < len(jd):
        last = int(np.searchsorted(jd, jd[first] + LONGEST_NIGHT, side="right"))
        groups.append(Night.of(order[first:last], observer, centres, radius))
        first = last
    return groups
