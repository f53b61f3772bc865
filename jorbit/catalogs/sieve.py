"""Which orbits can lie in which fields of one night, and their states at the fields' own times.

Each orbit is carried to three moments: the start, the middle and the end of the night. If its path
between them is smooth, a quintic through those states gives every other, and its place at the
middle with a bound on its motion rules out nearly every field. A path that is not smooth, as in an
encounter, is left to the full ephemeris.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit import de440
from jorbit.constants import ARCSEC, SPEED_OF_LIGHT
from jorbit.frames import to_ecliptic
from jorbit.sky.observers import Observer

# Days. Over this span only a path near the Sun or a planet is not smooth, and a main-belt asteroid
# moves 0.2°.
LONGEST_NIGHT = 0.625
# A path is smooth if a cubic through its ends misses its middle by less than this on the sky. The
# quintic is better.
_SMOOTH = 0.001 * ARCSEC
# Days. The three moments are multiples of this, and so evenly spaced without rounding.
_TICK = 2.0**-10
# Orbits that can move by more than this many radians are sorted apart, so that they widen no slow
# orbit's block.
_FAST = 0.02
_BLOCK = 512  # orbits that are compared with their fields in one product
_SUN_SPEED = 1e-4  # au/day; a generous bound on the Sun's speed about the barycentre

_POWERS = np.arange(6)  # of a quintic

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
    """Return a vector for each cap on the sphere, such that caps meet if their product is positive.

    The two caps must be given opposite signs. The product is then cos(angle between the centres)
    − cos(sum of the radii).
    """
    caps = np.column_stack([centres, sign * np.cos(radius), np.sin(radius)])
    caps[radius >= np.pi / 2] = 0  # which meets everything
    return caps


class Night(NamedTuple):
    """Fields that are close in time. Vectors are heliocentric and ecliptic."""

    fields: Rows
    """Their rows in the table of all fields. A "place" is an index into this."""
    moments: Float[np.ndarray, " 3"]
    """The start, the middle and the end, as TDB Julian dates."""
    weights: Float[np.ndarray, "k 2 6"]
    """From the three positions and velocities to those at each field's time."""
    centres: Float[np.ndarray, "k 3"]
    radius: Float[np.ndarray, " k"]
    viewpoint: Float[np.ndarray, " 6"]
    """The state, at the middle, of a point in uniform motion."""
    observer_offset: float
    """The greatest distance of any observer from that point."""

    @property
    def middle(self) -> float:
        """The second of the three moments."""
        return self.moments[1]

    @property
    def half(self) -> float:
        """The days from the middle to either end."""
        return self.moments[1] - self.moments[0]

    @classmethod
    def of(
        cls, fields: Rows, observer: Observer, centres: Float[np.ndarray, "f 3"], radius: np.ndarray
    ) -> Self:
        """Return the night of some rows of all the fields. `centres` are ICRF unit vectors."""
        jd = np.asarray(observer.jd_tdb)[fields]
        half = _TICK * (math.ceil(np.ptp(jd) / 2 / _TICK) + 1)
        middle = _TICK * round((jd.min() + jd.max()) / 2 / _TICK)
        middle = min(max(middle, de440.FIRST_JD + half), de440.LAST_JD - half)
        nodes = np.array([-1.0, 0, 1])
        states_to_coefficients = np.linalg.inv(_monomials(nodes, half).reshape(6, 6))
        weights = _monomials((jd - middle) / half, half) @ states_to_coefficients

        velocity = np.asarray(observer.velocity)[fields].mean(axis=0)
        at_middle = np.asarray(observer.position)[fields] - np.outer(jd - middle, velocity)
        position = at_middle.mean(axis=0)
        return cls(
            fields=fields,
            moments=middle + half * nodes,
            weights=weights,
            centres=to_ecliptic(centres[fields]),
            radius=radius[fields],
            viewpoint=np.append(position, velocity),
            observer_offset=_length(at_middle - position).max(),
        )

    def smooth(self, states: States) -> Bool[np.ndarray, " n"]:
        """Return which paths `interpolate` can follow. It cannot if one ends in the night."""
        half = self.half
        # The middle's position, and its velocity times `half`, less those of the cubic through the
        # ends: as weights on the position and the velocity at each of the three moments.
        position_miss = [-0.5, -half / 4, 1, 0, -0.5, half / 4]
        velocity_miss = [0.75, half / 4, 0, half, -0.75, half / 4]
        weights = np.kron(np.array([position_miss, velocity_miss]).T, np.eye(3))
        miss = _length(states.reshape(-1, 18) @ weights)
        return miss < _SMOOTH * _length(states[:, 1, :3] - self.viewpoint[:3])

    def _reach(self, states: States) -> tuple[Float[np.ndarray, "n 3"], Float[np.ndarray, " n"]]:
        """Return each smooth path's direction at the middle, and the most that it can turn."""
        relative = states[:, 1] - self.viewpoint
        distance = _length(relative[:, :3])
        speed_change = _length(states[:, 2, 3:] - states[:, 0, 3:])
        shift = (_length(relative[:, 3:]) + speed_change) * self.half + self.observer_offset
        # Light time turns a direction by at most v/c. Twice that leaves room for rounding.
        speed = _length(states[:, 1, 3:]) + speed_change + _SUN_SPEED
        angle = np.arcsin(np.minimum(shift / distance, 1)) + 2 * speed / SPEED_OF_LIGHT
        return relative[:, :3] / distance[:, None], angle

    def candidates(self, states: States) -> tuple[Rows, Rows]:
        """Return pairs of a smooth path and a place in `fields`, among which are all that match."""
        directions, reach = self._reach(states)
        path_caps = _caps(directions, reach, 1)
        field_caps = _caps(self.centres, self.radius, -1)

        # Two caps that meet also overlap along any one axis, so a block of paths that are sorted
        # along it has few fields to try.
        axis = np.argmax(np.ptp(self.centres[:, :2], axis=0))
        field_low = self.centres[:, axis] - self.radius
        field_high = self.centres[:, axis] + self.radius
        height = directions[:, axis]
        reach = np.where(reach < np.pi / 2, reach, np.pi)
        path_low = height - reach
        path_high = height + reach
        # Heights lie within ±1, so this puts the fast paths after all the slow ones.
        order = np.argsort(np.where(reach > _FAST, height + 4, height))

        paths = [np.zeros(0, int)]
        places = [np.zeros(0, int)]
        for first in range(0, len(order), _BLOCK):
            block = order[first : first + _BLOCK]
            overlap = (field_high >= path_low[block].min()) & (field_low <= path_high[block].max())
            near = np.flatnonzero(overlap)
            if near.size:
                meet = path_caps[block] @ field_caps[near].T >= 0
                path, field = np.divmod(np.flatnonzero(meet), near.size)
                paths.append(block[path])
                places.append(near[field])
        return np.concatenate(paths), np.concatenate(places)

    def interpolate(self, states: States, places: Rows) -> Float[np.ndarray, "n 6"]:
        """Return the state of each smooth path at the time of one place in `fields`."""
        return (self.weights[places] @ states.reshape(-1, 6, 3)).reshape(-1, 6)


def nights(
    observer: Observer, centres: Float[np.ndarray, "f 3"], radius: Float[np.ndarray, " f"]
) -> list[Night]:
    """Return the fields grouped by time."""
    order = np.argsort(observer.jd_tdb, kind="stable")
    jd = np.asarray(observer.jd_tdb)[order]
    groups = []
    first = 0
    while first < len(jd):
        last = int(np.searchsorted(jd, jd[first] + LONGEST_NIGHT, side="right"))
        groups.append(Night.of(order[first:last], observer, centres, radius))
        first = last
    return groups
