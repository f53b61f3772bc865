"""Many versions of one orbit, flown past the Earth and the Moon.

A version, or member, is a row of ten numbers: the state at the epoch, then A1, A2, A3 and DT. Every flight here has
one of two shapes, with derivatives or without, so that an assessment compiles two programs at most.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit.de440 import body_state
from jorbit.dynamics.planets import Planets
from jorbit.dynamics.target_plane import miss, plane_axes
from jorbit.records.forces import PARAMETERS
from jorbit.records.orbits import Orbits
from jorbit.runtime.batching import concatenate
from jorbit.status import Status

TARGETS = ("earth", "moon")
MISSED = -1
# A pass within this many au of the Earth is noted: as far out as a miss is still nearly linear in the orbit.
WINDOW = 0.2

# The dates of one leg, and the most days between them: far less than lies between two minima of the distance.
_DATES, _SPACING = 128, 4.0
_AT_ONCE, _FEWEST = (
    4096,
    8,
)  # members: the first bounds the memory, and fewer than the second would fly alone
_AIMED = 16  # orbits with derivatives in one block: there are few, and each is dear
_NEAR = 1e-3  # au: an impact that is placed this close to a target is on it
# The narrowest ways to hit are decimetres wide at the flyby before them. At this tolerance Apophis's place in 2029
# depends on its neighbours in a block by 0.1 m, which is rounding; at 1e-13 it does by 3 m.
_TOLERANCE = 1e-15

Members = Float[np.ndarray, "n 10"]


class Flown(NamedTuple):
    """What `Planets.paths` returns, on the host."""

    states: Float[np.ndarray, "n m 6"]
    jacobian: Float[np.ndarray, "n m 6 k"]
    status: Int[np.ndarray, " n"]
    reached: Float[np.ndarray, "n 2"]


class Passes(NamedTuple):
    """Approaches to the Earth, and impacts on either target, one row each."""

    member: Int[np.ndarray, " p"]
    jd: Float[np.ndarray, " p"]
    """Of the impact, or roughly of the least distance."""
    hit: Int[np.ndarray, " p"]
    """A place in `TARGETS`, or `MISSED`."""
    state: Float[np.ndarray, "p 6"]
    """Heliocentric, at a moment near that."""
    state_jd: Float[np.ndarray, " p"]

    def take(self, rows: np.ndarray) -> "Passes":
        """Return the chosen rows."""
        return Passes(*(column[rows] for column in self))

    def relative(self, target: int) -> tuple[Float[np.ndarray, "p 6"], Float[np.ndarray, "p 3"]]:
        """Return the states from a target, and its own velocity."""
        dates, index = np.unique(self.state_jd, return_inverse=True)
        centre = body_state(TARGETS[target], dates)[index]
        return self.state - centre, centre[:, 3:]

    def misses(self, target: int) -> Float[np.ndarray, "p 2"]:
        """Return the places in a target's plane, in capture radii."""
        body, (relative, motion) = TARGETS[target], self.relative(target)
        return miss(body, relative, plane_axes(body, relative, motion))


class Survey(NamedTuple):
    """What became of some members over the whole span."""

    passes: Passes
    track: Float[np.ndarray, "n legs 3"]
    """The positions at the end of each leg; NaN after the path's own end."""
    lost: Bool[np.ndarray, " n"]
    """Whether the integration gave up."""


def _no_passes() -> Passes:
    return Passes(np.zeros(0, int), np.zeros(0), np.zeros(0, int), np.zeros((0, 6)), np.zeros(0))


@dataclasses.dataclass(frozen=True)
class Flights:
    """One object's forces, from its epoch to the end of the search."""

    planets: Planets
    epoch: float
    stop: float
    nominal: Float[np.ndarray, " 10"]
    free: tuple[str, ...]
    """The parameters that differ among the members."""

    @classmethod
    def of(cls, orbit: Orbits, stop: float, size: int = 6) -> Self:
        """Return the flights of a heliocentric table's one row, whose first `size` numbers are uncertain."""
        epoch, model = float(orbit.epoch[0]), orbit.force_model()
        nominal = np.array([*orbit.state[0], *model.nongravitational, model.delay], float)
        return cls(
            Planets.of(model, epoch, stop, tolerance=_TOLERANCE),
            epoch,
            stop,
            nominal,
            PARAMETERS[: size - 6],
        )

    def paths(
        self, members: Members, epoch: float, dates: np.ndarray, *, derivatives: bool = False
    ) -> Flown:
        """Return the paths of members whose states hold at `epoch`, at dates (m,) or (n, m)."""
        rows = np.resize(np.arange(len(members)), max(len(members), _FEWEST))
        planets = self.planets.replace(**dict(zip(self.free, members[rows, 6:].T, strict=False)))
        dates, size = dates[rows] if dates.ndim == 2 else dates, derivatives * (6 + len(self.free))
        paths = planets.paths(
            members[rows, :6],
            np.array([epoch]),
            dates,
            derivatives=size,
            block_size=_AIMED if size else None,
        )
        return Flown(*(np.asarray(field)[: len(members)] for field in paths))

    def _impacts(self, members: Members, first: float, last: float, ends: np.ndarray) -> Passes:
        """Return what members hit at the dates `ends`. Their states hold at `first`, and `last` is after them all."""
        dates = np.linspace(first, last, _DATES)
        states = self.paths(members, first, dates).states
        k = np.maximum(np.sum(np.isfinite(states[..., 0]) & (dates < ends[:, None]), 1) - 1, 0)
        state = states[np.arange(len(members)), k]
        place = state[:, :3] + state[:, 3:] * (ends - dates[k])[:, None]
        distances = np.array(
            [np.linalg.norm(place - body_state(body, ends)[:, :3], axis=1) for body in TARGETS]
        )
        passes = Passes(np.arange(len(members)), ends, distances.argmin(0), state, dates[k])
        return passes.take(distances.min(0) < _NEAR)

    def _leg(
        self, members: Members, epoch: float, dates: np.ndarray, *, last: bool
    ) -> tuple[Passes, Flown]:
        """Return the passes between the first date and the last. On the `last` leg, one under way counts too."""
        paths = self.paths(members, epoch, dates)
        relative = paths.states - body_state("earth", dates)
        r, v = relative[..., :3], relative[..., 3:]
        squares, closing = np.einsum("nmc,nmc->nm", r, r), np.einsum("nmc,nmc->nm", r, v)
        turns = (closing[:, :-1] < 0) & (closing[:, 1:] >= 0)
        turns[:, -1] |= last & (closing[:, -1] < 0)
        member, k = np.nonzero(turns & (np.minimum(squares[:, :-1], squares[:, 1:]) < WINDOW**2))
        k = k + (squares[member, k + 1] < squares[member, k])
        jd = dates[k] - (closing[member, k] / np.sum(v[member, k] ** 2, 1)).clip(
            -_SPACING, _SPACING
        )
        found = [Passes(member, jd, np.full(len(k), MISSED), paths.states[member, k], dates[k])]

        ends = epoch + paths.reached[:, 0]
        before = np.sum(np.isfinite(squares), 1) - 1
        hits = (paths.status == Status.IMPACT) & (before >= 0) & (before < len(dates) - 1)
        for k in np.unique(before[hits]):
            rows = np.flatnonzero(hits & (before == k))
            late = np.hstack([paths.states[rows, k], members[rows, 6:]])
            impacts = self._impacts(late, dates[k], dates[k + 1], ends[rows])
            found.append(impacts._replace(member=rows[impacts.member]))
        return concatenate(found), paths

    def visit(self, members: Members, first: float, last: float) -> Passes:
        """Return each member's impact or else its nearest pass between two dates, if it has either."""
        dates = np.linspace(max(first, self.epoch), min(last, self.stop), _DATES)
        found = [_no_passes()]
        for start in range(0, len(members), _AT_ONCE):
            passes = self._leg(members[start : start + _AT_ONCE], self.epoch, dates, last=True)[0]
            found.append(passes._replace(member=passes.member + start))
        passes = concatenate(found)
        distance = np.linalg.norm(passes.relative(0)[0][:, :3], axis=1)
        passes = passes.take(np.lexsort((distance, passes.hit == MISSED)))
        return passes.take(np.unique(passes.member, return_index=True)[1])

    def survey(
        self, members: Members, progress: Callable[[float], None] = lambda share: None
    ) -> Survey:
        """Fly members over the whole span. `progress` is told the share that is done."""
        legs = math.ceil((self.stop - self.epoch) / (_SPACING * (_DATES - 1)))
        grid, members = np.linspace(self.epoch, self.stop, legs * (_DATES - 1) + 1), members.copy()
        track, lost = np.full((len(members), legs, 3), np.nan), np.zeros(len(members), bool)
        found = [_no_passes()]
        for leg in range(legs):
            dates = grid[leg * (_DATES - 1) :][:_DATES]
            flying = np.flatnonzero(np.isfinite(members[:, 0]))
            for start in range(0, len(flying), _AT_ONCE):
                rows = flying[start : start + _AT_ONCE]
                passes, paths = self._leg(members[rows], dates[0], dates, last=leg == legs - 1)
                found.append(passes._replace(member=rows[passes.member]))
                members[rows, :6], track[rows, leg] = paths.states[:, -1], paths.states[:, -1, :3]
                lost[rows] = ~np.isin(paths.status, (Status.CONVERGED, Status.IMPACT))
            progress((leg + 1) / legs)
        return Survey(concatenate(found), track, lost)
