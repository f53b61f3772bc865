"""An ensemble of versions of one orbit, integrated past the Earth and the Moon.

A version, or member, is a row of ten numbers: the state at the epoch, then A1, A2, A3 and DT. Every
integration here has one of two shapes, with derivatives or without, so that an assessment compiles
two programs at most.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit.de440 import body_state
from jorbit.dynamics.integrator.block import Paths
from jorbit.dynamics.planets import Planets, read_paths
from jorbit.dynamics.target_plane import miss, plane_axes
from jorbit.records.forces import PARAMETERS
from jorbit.records.orbits import Orbits
from jorbit.risk.passes import Minima, PathEnds, search_paths
from jorbit.runtime.batching import concatenate, take
from jorbit.status import Status

TARGETS = ("earth", "moon")
EARTH = TARGETS.index("earth")
MISSED = -1
MEMBER_SIZE = 6 + len(PARAMETERS)

_DATES_IN_LEG = 128
_MOST_SPACING = 4.0  # days between those dates: far less than between two minima of the distance
_FEWEST_AT_ONCE = 8  # fewer members would be integrated one by one, by another program
_DERIVATIVE_BLOCK = 16  # orbits with derivatives in one block: there are few, and each is costly
_ON_TARGET = 1e-3  # au: an impact that is placed this close to a target is on it
# The narrowest keyholes are decimetres wide. At this tolerance Apophis's place in 2029 depends on
# its neighbours in a block by 0.1 m, which is rounding; at 1e-13 it does by 3 m.
_TOLERANCE = 1e-15

Members = Float[np.ndarray, "n 10"]
Progress = Callable[[float], None]
"""Is called with the share of some work that is done, from 0 to 1."""


class Passes(NamedTuple):
    """Approaches to the Earth, and impacts on either target, one row each."""

    member: Int[np.ndarray, " p"]
    jd: Float[np.ndarray, " p"]
    """The date of the impact, or roughly that of the least distance."""
    hit: Int[np.ndarray, " p"]
    """An index into `TARGETS`, or `MISSED`."""
    state: Float[np.ndarray, "p 6"]
    """The heliocentric state at `state_jd`, which is near `jd`."""
    state_jd: Float[np.ndarray, " p"]

    def take(self, rows: np.ndarray) -> "Passes":
        """Return the chosen rows."""
        return Passes(*(column[rows] for column in self))

    def _target_states(self, target: int) -> Float[np.ndarray, "p 6"]:
        dates, index = np.unique(self.state_jd, return_inverse=True)
        return body_state(TARGETS[target], dates)[index]

    def relative(self, target: int) -> Float[np.ndarray, "p 6"]:
        """Return the states relative to a target."""
        return self.state - self._target_states(target)

    def misses(self, target: int) -> Float[np.ndarray, "p 2"]:
        """Return ξ and ζ in a target's plane, in capture radii."""
        body = TARGETS[target]
        centre = self._target_states(target)
        relative = self.state - centre
        return miss(body, relative, plane_axes(body, relative, centre[:, 3:]))


class Histories(NamedTuple):
    """What became of some members over the whole span."""

    passes: Passes
    track: Float[np.ndarray, "n legs 3"]
    """The positions at the end of each leg; NaN after the path's own end."""
    lost: Bool[np.ndarray, " n"]
    """Whether the integration gave up."""


def _enough_rows(count: int) -> Int[np.ndarray, " k"]:
    """Return the indices of so many members, repeated if they are too few for a block."""
    return np.resize(np.arange(count), max(count, _FEWEST_AT_ONCE))


def _no_passes() -> Passes:
    return Passes(np.zeros(0, int), np.zeros(0), np.zeros(0, int), np.zeros((0, 6)), np.zeros(0))


class _Fates(NamedTuple):
    """How each member's path through some dates ended."""

    ends: PathEnds
    status: Int[np.ndarray, " n"]
    days: Float[np.ndarray, " n"]
    """How long after the epoch."""


def _approaches(minima: Minima, dates: np.ndarray, earth: Float[np.ndarray, "m 6"]) -> Passes:
    """Return the minima of the distance from the Earth as passes, each with a closer date."""
    relative = minima.state - earth[minima.nearer]
    r = relative[:, :3]
    v = relative[:, 3:]
    days_past = np.einsum("pc,pc->p", r, v) / np.sum(v**2, 1)
    return Passes(
        member=minima.path,
        jd=dates[minima.nearer] - days_past.clip(-_MOST_SPACING, _MOST_SPACING),
        hit=np.full(len(days_past), MISSED),
        state=minima.state,
        state_jd=dates[minima.nearer],
    )


@dataclasses.dataclass(frozen=True)
class Ensemble:
    """What the members of one object share: the forces, and the span of the search."""

    planets: Planets
    epoch: float
    stop: float
    nominal: Float[np.ndarray, " 10"]
    free: tuple[str, ...]
    """The parameters that differ among the members."""

    @classmethod
    def of(cls, orbit: Orbits, stop: float, size: int = 6) -> Self:
        """Return the ensemble of one heliocentric orbit, with `size` uncertain numbers."""
        epoch = float(orbit.epoch[0])
        model = orbit.force_model()
        nominal = np.array([*orbit.state[0], *model.nongravitational, model.delay], float)
        planets = Planets.of(model, epoch, stop, tolerance=_TOLERANCE)
        return cls(planets, epoch, stop, nominal, PARAMETERS[: size - 6])

    def _dynamics(self, members: Members) -> Planets:
        return self.planets.replace(**dict(zip(self.free, members[:, 6:].T, strict=False)))

    def paths(
        self, members: Members, epoch: float, dates: np.ndarray, *, derivatives: bool = False
    ) -> Paths:
        """Return the paths, on the host, of members at `epoch`. The dates are (m,) or (n, m)."""
        count = len(members)
        rows = _enough_rows(count)
        paths = self._dynamics(members[rows]).paths(
            members[rows, :6],
            np.array([epoch]),
            dates[rows] if dates.ndim == 2 else dates,
            derivatives=6 + len(self.free) if derivatives else 0,
            block_size=_DERIVATIVE_BLOCK if derivatives else None,
        )
        return jax.tree.map(lambda field: np.asarray(field)[:count], paths)

    def _follow(
        self,
        members: Members,
        epoch: float,
        dates: np.ndarray,
        *,
        is_last: bool = False,
        until: Float[np.ndarray, " n"] | float = np.inf,
    ) -> tuple[Passes, _Fates]:
        """Return the members' approaches and fates. Their paths stay on the device.

        A member's latest date is the last that it reaches before `until`.
        """
        count = len(members)
        rows = _enough_rows(count)
        earth = body_state("earth", dates)
        dates_that_count = np.searchsorted(dates, np.broadcast_to(until, count))[rows]

        def read(piece: np.ndarray, paths: Paths) -> tuple[np.ndarray, Minima, _Fates]:
            counts = np.resize(dates_that_count[piece], len(paths.states))
            minima, ends = search_paths(paths.states, earth, counts, is_last=is_last)
            fates = _Fates(ends, np.asarray(paths.status), np.asarray(paths.reached)[:, 0])
            real = np.flatnonzero(piece < count)
            minima = take(minima, np.flatnonzero(np.isin(minima.path, real)))
            return piece[real], minima._replace(path=piece[minima.path]), take(fates, real)

        pieces = read_paths(self._dynamics(members[rows]), members[rows, :6], epoch, dates, read)
        member, minima, fates = concatenate(pieces)
        minima = take(minima, np.argsort(minima.path, kind="stable"))
        return _approaches(minima, dates, earth), take(fates, np.argsort(member))

    def _impacts(self, members: Members, first: float, last: float, ends: np.ndarray) -> Passes:
        """Return the impacts on a target among members whose paths end at the dates `ends`.

        The members' states hold at `first`, and every path ends before `last`.
        """
        dates = np.linspace(first, last, _DATES_IN_LEG)
        _, fates = self._follow(members, first, dates, until=ends)
        latest = np.maximum(fates.ends.latest, 0)
        member = np.arange(len(members))
        state = fates.ends.latest_state
        place = state[:, :3] + state[:, 3:] * (ends - dates[latest])[:, None]
        distances = np.array(
            [np.linalg.norm(place - body_state(body, ends)[:, :3], axis=1) for body in TARGETS]
        )
        passes = Passes(member, ends, distances.argmin(0), state, dates[latest])
        return passes.take(distances.min(0) < _ON_TARGET)

    def _leg(
        self, members: Members, epoch: float, dates: np.ndarray, *, is_last: bool
    ) -> tuple[Passes, _Fates]:
        """Return the passes between the first date and the last, and how each path ended."""
        approaches, fates = self._follow(members, epoch, dates, is_last=is_last)
        found = [approaches]

        # The interval in which a path ends is integrated again, finely, to see what it hit.
        ends = epoch + fates.days
        latest = fates.ends.latest
        hits = (fates.status == Status.IMPACT) & (latest >= 0) & (latest < len(dates) - 1)
        for k in np.unique(latest[hits]):
            rows = np.flatnonzero(hits & (latest == k))
            restarted = np.hstack([fates.ends.latest_state[rows], members[rows, 6:]])
            impacts = self._impacts(restarted, dates[k], dates[k + 1], ends[rows])
            found.append(impacts._replace(member=rows[impacts.member]))
        return concatenate(found), fates

    def nearest_passes(self, members: Members, first: float, last: float) -> Passes:
        """Return each member's impact between two dates, or else its nearest pass, if any."""
        dates = np.linspace(max(first, self.epoch), min(last, self.stop), _DATES_IN_LEG)
        if not len(members):
            return _no_passes()
        passes, _ = self._leg(members, self.epoch, dates, is_last=True)
        distance = np.linalg.norm(passes.relative(EARTH)[:, :3], axis=1)
        passes = passes.take(np.lexsort((distance, passes.hit == MISSED)))
        _, first_of_each = np.unique(passes.member, return_index=True)
        return passes.take(first_of_each)

    def histories(self, members: Members, progress: Progress) -> Histories:
        """Integrate members over the whole span, a leg at a time, and return their passes."""
        intervals = _DATES_IN_LEG - 1
        legs = math.ceil((self.stop - self.epoch) / (_MOST_SPACING * intervals))
        grid = np.linspace(self.epoch, self.stop, legs * intervals + 1)
        members = members.copy()
        track = np.full((len(members), legs, 3), np.nan)
        lost = np.zeros(len(members), bool)
        found = [_no_passes()]
        for leg in range(legs):
            dates = grid[leg * intervals :][:_DATES_IN_LEG]
            rows = np.flatnonzero(np.isfinite(members[:, 0]))
            if len(rows):
                passes, fates = self._leg(members[rows], dates[0], dates, is_last=leg == legs - 1)
                found.append(passes._replace(member=rows[passes.member]))
                members[rows, :6] = fates.ends.final_state
                track[rows, leg] = fates.ends.final_state[:, :3]
                lost[rows] = ~np.isin(fates.status, (Status.CONVERGED, Status.IMPACT))
            progress((leg + 1) / legs)
        return Histories(concatenate(found), track, lost)
