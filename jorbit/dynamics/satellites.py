"""Moving a table of satellites, each kind by its own law. All is in the GCRF, km and s."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jorbit import de440
from jorbit.clock import Clock, ExactDates
from jorbit.conics.propagation import propagate
from jorbit.constants import GM_EARTH
from jorbit.dynamics.earth import Earth
from jorbit.dynamics.geocentric import in_gcrf, is_about_the_earth, refuse_degree
from jorbit.dynamics.geospace.atmosphere import EQUATORIAL_RADIUS
from jorbit.dynamics.screening import counted
from jorbit.dynamics.tabulated import Stretch, TabulatedPath
from jorbit.errors import InputError
from jorbit.records.forces import EARTH_PARAMETERS, HIGHEST_DEGREE
from jorbit.records.orbits import Orbits
from jorbit.records.positions import Positions
from jorbit.sgp4_model import DECAYED, sgp4_states
from jorbit.status import Status

Report = Callable[[str], object]

# Beyond this many days from its epoch, a low satellite's TLE is commonly tens of km off.
_FRESH_DAYS = 14
# Below this height at perigee, in km, drag moves a satellite by a kilometre or so within days.
_DRAG_HEIGHT = 700.0
_DRAG_PER_B_STAR = 12.741621  # m²/kg for each inverse Earth radius, by SGP4's reference density
_JACOBIAN_DEGREE = 8  # SGP4 has no derivatives, so a covariance goes through this much of the field
# In km. If the paths from two neighbouring rows differ by more, some other force acted between.
# Rows that were made by SGP4 differ by some hundreds of metres.
_LARGEST_MISMATCH = 1.0

_REENTRY = "It comes down into the atmosphere, or hits the Moon, and its path ends there."
_SGP4_REASONS = {
    Status.IMPACT: "By SGP4 it has come down into the atmosphere.",
    Status.INVALID_INPUT: (
        "SGP4 fails so far from the epoch, as it does after a decay. Use newer elements."
    ),
}
_UNTABULATED = (
    "The file's paths run from {} to {} UTC, and a date is beyond them, in a gap, or between rows "
    "that no smooth path joins. Fit an orbit with `jorbit fit FILE --dynamics earth --out "
    "orbit.json`, and use that."
)


class SatellitePaths(NamedTuple):
    """Where n satellites are at m dates. What is not reached is NaN."""

    states: Float[np.ndarray, "n m 6"]
    jacobians: Float[np.ndarray, "n m 6 k"]
    """In the variables of the orbits' covariance."""
    status: Int[np.ndarray, " n"]


def _epochs(orbits: Orbits) -> ExactDates:
    remainder = 0.0 if orbits.epoch_remainder is None else np.nan_to_num(orbits.epoch_remainder)
    return ExactDates(orbits.epoch, remainder + np.zeros(len(orbits)))


def _status_of(states: Float[np.ndarray, "n m 6"], failure: Status) -> Int[np.ndarray, " n"]:
    return np.where(np.isfinite(states[..., 0]).all(axis=1), Status.CONVERGED, failure)


def _rows_by_force_model(orbits: Orbits) -> list[Int[np.ndarray, " rows"]]:
    """Return the rows of each set of orbits whose forces differ only in their parameters."""
    degrees = None if orbits.degree is None else np.nan_to_num(orbits.degree, nan=-1)
    columns = [
        [None] * len(orbits) if column is None else column.tolist()
        for column in (degrees, orbits.terms, orbits.extra)
    ]
    groups = collections.defaultdict(list)
    for row, forces in enumerate(zip(*columns, strict=True)):
        groups[forces].append(row)
    return [np.array(rows) for rows in groups.values()]


def _integrated(
    orbits: Orbits, dates: ExactDates, derivatives: int, given: Earth | None = None
) -> SatellitePaths:
    """Return the paths of orbits, each under the forces that it records.

    The forces of a `given` dynamics replace those, except for the rows' drag and radiation.
    """
    orbits = dataclasses.replace(orbits, dynamics="earth")
    states = np.empty((len(orbits), len(dates.jd), 6))
    found = SatellitePaths(
        states, np.empty((*states.shape, derivatives)), np.empty(len(orbits), int)
    )
    for rows in _rows_by_force_model(orbits):
        group = orbits[rows]
        span = np.concatenate([dates.jd, group.epoch[de440.covers(group.epoch)]])
        earth = given or Earth.of(group.force_model(), span.min(), span.max())
        for name in EARTH_PARAMETERS:
            column = getattr(group, name)
            if column is not None and np.nan_to_num(column).any():
                earth = earth.replace(**{name: np.nan_to_num(column)})
        paths = earth.paths(
            group.state,
            earth.clock.seconds(_epochs(group)),
            earth.clock.seconds(dates),
            derivatives=derivatives,
        )
        found.states[rows] = paths.states
        found.jacobians[rows] = paths.jacobian
        found.status[rows] = paths.status
    return found


@jax.jit
def _conic_jacobians(states: Float[Array, "n 6"], dt: Float[Array, "n m"]) -> Array:
    return jax.vmap(jax.jacfwd(propagate), (0, 0, None))(states, dt, GM_EARTH)


def _on_conics(orbits: Orbits, dates: ExactDates, derivatives: int) -> SatellitePaths:
    clock = Clock(dates.jd[0], 0.0)
    dt = clock.seconds(dates)[None] - clock.seconds(_epochs(orbits))[:, None]
    states = np.asarray(propagate(orbits.state[:, None], dt, GM_EARTH))
    jacobians = np.zeros((*states.shape, derivatives))
    if derivatives:
        jacobians[..., :6] = _conic_jacobians(orbits.state, dt)
    return SatellitePaths(states, jacobians, _status_of(states, Status.INVALID_INPUT))


def _by_sgp4(orbits: Orbits, dates: ExactDates, derivatives: int) -> SatellitePaths:
    assert orbits.mean_elements is not None
    states, codes = sgp4_states(orbits.mean_elements, _epochs(orbits), dates)
    status = _status_of(states, Status.INVALID_INPUT)
    status[(codes == DECAYED).any(axis=1)] = Status.IMPACT
    jacobians = np.zeros((*states.shape, 0))
    if derivatives:
        coarse = dataclasses.replace(orbits, degree=np.full(len(orbits), _JACOBIAN_DEGREE))
        jacobians = _integrated(coarse, dates, derivatives).jacobians
    return SatellitePaths(states, jacobians, status)


@dataclasses.dataclass(frozen=True)
class Satellites:
    """Satellites, and how they move."""

    orbits: Orbits
    """For a tabulated path, the row holds only its name and its first date."""
    law: str
    """Either "earth", "sgp4" or "two-body"; or "table", for no motion but the tabulated."""
    tabulated: Shaped[np.ndarray, " n"] | None = None
    """A `TabulatedPath` for each row. Under "earth", it is integrated beyond its two ends."""
    clock: Clock | None = None
    """On which the tabulated paths count their seconds."""
    earth: Earth | None = None
    """A caller's own dynamics, for the law "earth"."""

    def __len__(self) -> int:
        return len(self.orbits)

    def __getitem__(self, rows: slice) -> Self:
        tabulated = None if self.tabulated is None else self.tabulated[rows]
        return dataclasses.replace(self, orbits=self.orbits[rows], tabulated=tabulated)

    @property
    def derivatives(self) -> int:
        """How many variables of the covariance a path depends on, or 0 if no row has one."""
        covariance = self.orbits.covariance
        if covariance is None or np.isnan(covariance[:, 0, 0]).all():
            return 0
        with_parameters = 6 + len(EARTH_PARAMETERS)
        return with_parameters if covariance.shape[-1] == with_parameters else 6

    @property
    def reasons(self) -> dict[Status, str]:
        """What a status means for these satellites, where its usual message does not say."""
        if self.law == "sgp4":
            return _SGP4_REASONS
        if self.tabulated is None:
            return {Status.IMPACT: _REENTRY}
        assert self.clock is not None
        ends = np.array([path.ends for path in self.tabulated])
        span = self.clock.dates([ends.min(), ends.max()]).as_text("utc", 3)
        return {Status.IMPACT: _REENTRY, Status.OUT_OF_RANGE: _UNTABULATED.format(*span)}

    @property
    def contents(self) -> list[object]:
        """All that the paths depend on, other than `orbits`."""
        paths = () if self.tabulated is None else self.tabulated
        arrays = [array for path in paths for stretch in path.stretches for array in stretch]
        return [self.law, *arrays]

    def at(self, dates: ExactDates, derivatives: int = 0) -> SatellitePaths:
        """Return every satellite's state at each of m dates, with so many columns of a Jacobian."""
        if self.tabulated is not None:
            return self._from_tables(dates)
        if self.law == "earth":
            return _integrated(self.orbits, dates, derivatives, self.earth)
        move = _by_sgp4 if self.law == "sgp4" else _on_conics
        return move(self.orbits, dates, derivatives)

    def _from_tables(self, dates: ExactDates) -> SatellitePaths:
        assert self.tabulated is not None and self.clock is not None
        seconds = self.clock.seconds(dates)
        states = np.stack([path.at(seconds, self._bridge) for path in self.tabulated])
        status = np.full(len(self), Status.OUT_OF_RANGE)
        if self.law == "earth":
            first, last = np.array([path.ends for path in self.tabulated]).T
            before = seconds < first[:, None]
            after = seconds > last[:, None]
            for end, beyond in (first, before), (last, after):
                self._continue(end, beyond & np.isnan(states[..., 0]), dates, states, status)
        status[np.isfinite(states[..., 0]).all(axis=1)] = Status.CONVERGED
        return SatellitePaths(states, np.zeros((*states.shape, 0)), status)

    def _bridge(
        self, stretch: Stretch, seconds: Float[np.ndarray, " m"]
    ) -> Float[np.ndarray, "m 6"]:
        """Return states between sparse rows: a blend of the paths integrated from each side."""
        assert self.clock is not None
        after = np.searchsorted(stretch.seconds, seconds).clip(1, len(stretch.seconds) - 1)
        rows = np.concatenate([after - 1, after])
        model = dataclasses.replace(self.orbits[0], dynamics="earth").force_model()
        earth = Earth.of(model, *self.clock.dates(stretch.seconds[[rows.min(), rows.max()]]).jd)
        shift = earth.clock.seconds(self.clock.origin)
        times = np.tile(seconds, 2)[:, None]
        states, _ = earth.propagate(
            stretch.vectors[rows], stretch.seconds[rows] + shift, times + shift
        )
        forward, backward = np.split(states[:, 0], 2)
        first, last = np.split(stretch.seconds[rows], 2)
        blend = forward + ((seconds - first) / (last - first))[:, None] * (backward - forward)
        mismatch = np.linalg.norm((backward - forward)[:, :3], axis=1, keepdims=True)
        return np.where(mismatch < _LARGEST_MISMATCH, blend, np.nan)

    def _continue(
        self,
        end: Float[np.ndarray, " n"],
        wanted: Bool[np.ndarray, "n m"],
        dates: ExactDates,
        states: Float[np.ndarray, "n m 6"],
        status: Int[np.ndarray, " n"],
    ) -> None:
        """Fill in the `wanted` states, and any failure, by integrating from an end of a path."""
        assert self.tabulated is not None and self.clock is not None
        rows = np.flatnonzero(wanted.any(axis=1))
        times = np.flatnonzero(wanted.any(axis=0))
        if not len(rows):
            return
        epochs = self.clock.dates(end[rows])
        orbits = dataclasses.replace(
            self.orbits[rows],
            epoch=epochs.jd,
            epoch_remainder=epochs.remainder,
            state=np.concatenate(
                [self.tabulated[row].at(end[[row]], self._bridge) for row in rows]
            ),
        )
        beyond = ExactDates(dates.jd[times], dates.remainder[times])
        paths = _integrated(orbits, beyond, 0, self.earth)
        block = np.ix_(rows, times)
        states[block] = np.where(wanted[block][..., None], paths.states, states[block])
        failed = paths.status != Status.CONVERGED
        status[rows[failed]] = paths.status[failed]


def _tabulated(positions: Positions, law: str) -> Satellites:
    """Return the satellites of a table of positions."""
    if (positions.frame, positions.length_unit, positions.time_unit) != ("equatorial", "km", "s"):
        raise InputError(
            f"{positions.source}: only positions in the GCRF, in km and s, can be interpolated. "
            "Fit an orbit to these with `jorbit fit`."
        )
    clock = Clock(float(positions.times.min()), 0.0)
    remainder = np.zeros(len(positions)) if positions.remainder is None else positions.remainder
    seconds = clock.seconds(ExactDates(positions.times, remainder))
    vectors = positions.positions
    if positions.velocities is not None:
        vectors = np.hstack([vectors, positions.velocities])
    segments = np.zeros(len(positions), int) if positions.segment is None else positions.segment
    usable = np.full((len(positions), 2), np.nan)
    if positions.usable is not None:
        stated = np.isfinite(positions.usable)
        usable[stated] = clock.seconds(ExactDates.of(positions.usable[stated], 0.0, "tdb"))
    objects = positions.objects(seconds)
    paths = (
        TabulatedPath.of(seconds[rows], vectors[rows], segments[rows], usable[rows])
        for rows in objects
    )
    first = np.array([rows[0] for rows in objects])
    orbits = Orbits(
        name=positions.name[first],
        epoch=positions.times[first],
        state=np.full((len(first), 6), np.nan),
        mu=np.full(len(first), GM_EARTH),
        frame="equatorial",
        origin="earth",
        length_unit="km",
        time_unit="s",
    )
    return Satellites(orbits, law, np.fromiter(paths, object), clock)


def _law(given: Orbits | Positions, dynamics: object, report: Report) -> str:
    """Return the law that was asked for, or else the one that suits a table."""
    if dynamics == "planets":
        report(
            "The planets' dynamics is for orbits about the Sun. These are satellites, so they "
            "move as with --dynamics earth, which has the Sun and the Moon."
        )
        dynamics = "earth"
    if isinstance(given, Positions):
        if dynamics not in (None, "earth"):
            raise InputError(
                f"{given.source}: a tabulated path is interpolated, and takes no dynamics "
                f"{dynamics!r}. --dynamics earth continues it beyond its ends."
            )
        return str(dynamics or "table")
    own = "sgp4" if given.dynamics == "sgp4" else "earth"
    if dynamics not in (None, own, "earth", "two-body"):
        raise InputError(
            "For these satellites dynamics must be 'earth', 'two-body' or a jorbit.Earth, "
            f"but is {dynamics!r}."
        )
    return str(dynamics or own)


def _with_parameters_of(earth: Earth, orbits: Orbits) -> Orbits:
    """Return the orbits with the drag and radiation of a dynamics, where it has any."""
    given: dict[str, Any] = {
        name: np.asarray(value) for name, value in earth.parameters.items() if np.any(value)
    }
    return dataclasses.replace(orbits, **given)


def _perigee_height(states: Float[np.ndarray, "n 6"]) -> Float[np.ndarray, " n"]:
    position = states[:, :3]
    momentum = np.cross(position, states[:, 3:])
    outward = position / np.linalg.norm(position, axis=1, keepdims=True)
    eccentricity = np.linalg.norm(np.cross(states[:, 3:], momentum) / GM_EARTH - outward, axis=1)
    return (momentum**2).sum(axis=1) / GM_EARTH / (1 + eccentricity) - EQUATORIAL_RADIUS


def _report_doubts(satellites: Satellites, jd: Float[np.ndarray, " m"], report: Report) -> None:
    """Say where the law may give a position that is far off."""
    orbits = satellites.orbits
    if satellites.tabulated is not None:
        if satellites.law == "earth":
            report(
                "Beyond its ends, a path is integrated from the state there, with no drag and no "
                "radiation pressure. `jorbit fit` gives an orbit that predicts better."
            )
        return
    days = np.maximum(jd.max() - orbits.epoch, orbits.epoch - jd.min())
    stale = days > _FRESH_DAYS
    if orbits.dynamics == "sgp4" and stale.any():
        report(
            f"The dates are up to {days.max():,.0f} days from the epoch of "
            f"{counted(orbits, stale)}. A TLE's error grows by kilometres a day, and faster with "
            "time. Use elements nearer to the dates."
        )
    if orbits.dynamics == "sgp4" and satellites.law != "sgp4":
        drag = ", with the drag that B* implies" if satellites.law == "earth" else ""
        report(
            f"These elements were made for SGP4. They are moved from its state at the epoch{drag}, "
            "and can drift from it by tens of kilometres a day or more."
        )
    elif satellites.law == "earth":
        with np.errstate(all="ignore"):
            doubtful = (_perigee_height(orbits.state) < _DRAG_HEIGHT) & (days >= 1)
        if orbits.drag is not None:
            doubtful &= np.isnan(orbits.drag)
        if doubtful.any():
            report(
                f"No drag acts on {counted(orbits, doubtful)}, which is low enough to feel it. "
                "A table's column `drag` gives Cd·A/m in m²/kg."
            )


def as_satellites(
    given: Orbits | Positions,
    jd: Float[np.ndarray, " m"],
    dynamics: object,
    degree: int | None,
    report: Report,
) -> Satellites:
    """Return a table as satellites that are ready to move to some Julian dates.

    Args:
        given: orbits about the Earth, or tabulated paths.
        dynamics: "earth", "two-body" or an `Earth`. By default mean elements move by SGP4, other
            orbits by `Earth`, and tabulated paths are interpolated.
        degree: of the gravity field, in place of the rows' own.
        report: is told where the answer may be far off.
    """
    if not is_about_the_earth(given):
        raise InputError(
            f"Only a table about the Earth can move as satellites, and this has the origin "
            f"{given.origin!r} and the frame {given.frame!r}. It needs dates, units as in x_km and "
            "vx_km_s, and the columns `origin` (earth) and `frame` (equatorial)."
        )
    if not len(given):
        raise InputError("The table holds no satellite.")
    if jd.ndim != 1 or not jd.size or not np.isfinite(jd).all():
        raise InputError("The times must be a list of one or more finite numbers.")
    de440.require_covered([jd.min(), jd.max()])
    earth = dynamics if isinstance(dynamics, Earth) else None
    law = _law(given, dynamics if earth is None else "earth", report)
    if isinstance(given, Positions):
        satellites = _tabulated(given, law)
    else:
        satellites = Satellites(in_gcrf(given), law)
    orbits = dataclasses.replace(satellites.orbits, mu=np.full(len(satellites), GM_EARTH))
    if earth is not None:
        orbits = _with_parameters_of(earth, orbits)
    if law != "earth" or earth is not None:
        refuse_degree(degree)
    elif degree is not None:
        if not 0 <= degree <= HIGHEST_DEGREE:
            raise InputError(f"--degree must be from 0 to {HIGHEST_DEGREE}, but is {degree}.")
        orbits = dataclasses.replace(orbits, degree=np.full(len(orbits), float(degree)))
    if law == "earth" and orbits.mean_elements is not None and orbits.drag is None:
        b_star = orbits.mean_elements[:, -1]
        orbits = dataclasses.replace(orbits, drag=_DRAG_PER_B_STAR * b_star.clip(0))
    satellites = dataclasses.replace(satellites, orbits=orbits, earth=earth)
    _report_doubts(satellites, jd, report)
    return satellites
