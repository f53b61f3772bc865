"""Close approaches to the planets, the Moon and Pluto, and impacts on those or the Sun.

The integrator stops a path at a body's surface, which gives the impacts. What is left of the span
is sampled daily, and each minimum of a distance is refined from there.

The bodies are those of `de440.BODIES`. The integrator's forces come from the same table, so a body
that is added there attracts too. Approaches to the massive asteroids are not sought.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jorbit.constants import DAY_S
from jorbit.conversions import in_unit, julian_dates
from jorbit.de440 import BODIES, body_state, require_covered
from jorbit.dynamics.entry import ALTITUDE_KM, Entry, altitudes_km, describe_entry
from jorbit.dynamics.geocentric import refuse_satellites
from jorbit.dynamics.heliocentric import about_the_sun, heliocentric_states
from jorbit.dynamics.integrator.block import Paths
from jorbit.dynamics.planets import Planets
from jorbit.dynamics.solar_system.own_orbits import other_bodies
from jorbit.dynamics.target_plane import TargetPlane, excess_squared, target_plane
from jorbit.errors import InputError
from jorbit.pickles import pickle_as
from jorbit.records.orbits import Orbits, is_sound_covariance
from jorbit.status import Status

# Days. The distance to a body turns from falling to rising once in a flyby, however fast, so
# samples need only be closer than successive minima. For anything not in orbit round the body, a
# day is.
_GRID_DAYS = 1.0
# Each refinement cuts a bracket into parts. Three leave 3 s, over which the motion is uniform.
_PARTS = 32
_REFINEMENTS = 3
# The dates asked of one integration: few enough for one compiled program to serve them all.
_AT_ONCE = 512
# The days over which the relative acceleration is differenced: short beside the minutes of a flyby.
_NUDGE_DAYS = 2.0**-17
# The seconds before an impact at which the entry is sought. The flattest path takes five minutes.
_DESCENT_SECONDS = np.geomspace(1200, 0.01, 64)
_ENTRY_REFINEMENTS = 2
# A covariance is of the state; or of that, A1, A2 and A3; or of those and DT.
_COVARIANCE_SIZES = (6, 9, 10)


class _Event(NamedTuple):
    """The fields of an `Approach` that it has as a tuple."""

    body: str
    jd_tdb: float
    distance: float
    speed: float
    """Relative to the body."""
    sigma_time: float
    sigma_distance: float
    sigma_speed: float
    impact: bool
    """If true the path ends here, at the body's equatorial radius."""


@pickle_as("Approach")
class Approach(_Event):
    """A minimum of the distance to a body's centre, or an impact on its surface.

    Units are au and days. Sigmas are linear in the covariance, and NaN without one. As a tuple it
    has eight fields; the three below are attributes only.
    """

    v_infinity: float = math.nan
    """The speed relative to the body at infinity; NaN in an orbit round it."""
    target_plane: TargetPlane | None = None
    entry: Entry | None = None
    """For an impact on the Earth."""

    def record(self) -> dict[str, Any]:
        """Return everything by name, as `jorbit approaches --json` prints it."""
        return self._asdict() | {
            "v_infinity": self.v_infinity,
            "target_plane": self.target_plane._asdict() if self.target_plane else None,
            "entry": self.entry._asdict() if self.entry else None,
        }


class _Moment(NamedTuple):
    """A minimum of distance or an impact that has been located, but not yet described."""

    body: str
    jd_tdb: float
    nearby: float
    """A date `_NUDGE_DAYS` away that the path also reaches, for differencing the velocity."""
    impact: bool


class _Path(NamedTuple):
    """One orbit among the planets. Its covariance has no rows if it is unknown."""

    planets: Planets
    state: Float[np.ndarray, " 6"]
    epoch: float
    covariance: Float[np.ndarray, "k k"]

    def at(self, dates: np.ndarray) -> tuple[Float[np.ndarray, "m 6"], Float[np.ndarray, "m 6 k"]]:
        """Return the states at the dates and their Jacobians, all integrated from the epoch."""
        parts = [
            self._integrate(self.state, self.epoch, dates[k : k + _AT_ONCE])
            for k in range(0, len(dates), _AT_ONCE)
        ]
        states = np.concatenate([part.states[0] for part in parts])
        jacobians = np.concatenate([part.jacobian[0] for part in parts])
        return states, jacobians

    def along(self, grid: np.ndarray) -> Float[np.ndarray, "m 6"]:
        """Return the states at rising dates. Unlike in `at`, each leg starts where one ended."""
        states = np.empty((len(grid), 6))
        forward = np.flatnonzero(grid >= self.epoch)
        backward = np.flatnonzero(grid < self.epoch)[::-1]
        for rows in forward, backward:
            state = self.state
            epoch = self.epoch
            for k in range(0, len(rows), _AT_ONCE):
                leg = rows[k : k + _AT_ONCE]
                states[leg] = self._integrate(state, epoch, grid[leg]).states[0]
                state = states[leg[-1]]
                epoch = grid[leg[-1]]
        return states

    def status_and_days_covered(self, date: float) -> tuple[Status, float]:
        """Return the status of the path towards a date, and how many days it covers.

        The days are never negative, even towards the past. `CONVERGED` means that it got there.
        """
        path = self._integrate(self.state, self.epoch, np.array([date]))
        return Status(int(path.status[0])), float(path.reached[0].max())

    def mapped_covariance(self, jacobian: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n n"]:
        """Return the covariance of the quantities that have this Jacobian, or NaN if unknown."""
        if not self.covariance.size:
            return np.full((len(jacobian), len(jacobian)), math.nan)
        return jacobian @ self.covariance @ jacobian.T

    def _integrate(self, state: np.ndarray, epoch: float, dates: np.ndarray) -> Paths:
        return self.planets.paths(
            state[None], np.array([epoch]), dates, derivatives=len(self.covariance)
        )


def _r_dot_v(relative: np.ndarray) -> np.ndarray:
    """Return r·v, which is negative on the way in and zero at a minimum of the distance."""
    return (relative[..., :3] * relative[..., 3:]).sum(axis=-1)


def _secant_root(
    dates: Float[np.ndarray, "2 ..."], values: Float[np.ndarray, "2 ..."]
) -> np.ndarray:
    """Return the date at which the line through two values crosses zero."""
    return dates[0] + (dates[1] - dates[0]) * values[0] / (values[0] - values[1])


def _bracket_minima(
    path: _Path, grid: np.ndarray, within: float
) -> tuple[list[str], Float[np.ndarray, "minima 2"]]:
    """Return the body, and the dates on either side, of each minimum that could be near enough."""
    states = path.along(grid)
    bodies = []
    brackets = []
    for body in other_bodies(path.state, path.epoch)[1:]:  # the first is the Sun
        relative = states - body_state(body, grid)
        r_dot_v = _r_dot_v(relative)
        turns = (r_dot_v[:-1] < 0) & (r_dot_v[1:] >= 0)
        distance = np.linalg.norm(relative[:, :3], axis=1)
        speed = np.linalg.norm(relative[:, 3:], axis=1)
        reachable = distance - 2 * _GRID_DAYS * speed <= within
        for k in np.flatnonzero(turns & (reachable[:-1] | reachable[1:])):
            bodies.append(body)
            brackets.append(grid[k : k + 2])
    return bodies, np.array(brackets)


def _minima(path: _Path, grid: np.ndarray, within: float) -> list[_Moment]:
    """Return each minimum of the distance to a body that could lie within the limit."""
    bodies, brackets = _bracket_minima(path, grid, within)
    if not bodies:
        return []

    rows = np.arange(len(bodies))[:, None]
    for _ in range(_REFINEMENTS):
        dates = np.linspace(brackets[:, 0], brackets[:, 1], _PARTS + 1, axis=1)
        states, _ = path.at(dates.ravel())
        centres = np.array([body_state(*pair) for pair in zip(bodies, dates, strict=True)])
        r_dot_v = _r_dot_v(states.reshape(centres.shape) - centres)
        rising = r_dot_v[:, 1:] >= 0
        # The bracket's end is known to rise. If the minimum lies just there, rounding may deny it.
        rising[:, -1] = True
        last_falling = np.argmax(rising, axis=1)
        around = last_falling[:, None] + np.array([0, 1])
        brackets = dates[rows, around]

    roots = _secant_root(brackets.T, r_dot_v[rows, around].T)
    nearby = roots + np.where(roots + _NUDGE_DAYS <= grid[-1], _NUDGE_DAYS, -_NUDGE_DAYS)
    return [_Moment(*row, impact=False) for row in zip(bodies, roots, nearby, strict=True)]


def _impact(path: _Path, end: float, direction: int) -> _Moment | None:
    """Return the impact, if any, between the epoch and `end`, going forward (1) or back (−1)."""
    if direction * (end - path.epoch) < 0:
        return None
    status, days = path.status_and_days_covered(end)
    if status == Status.CONVERGED:
        return None
    last = path.epoch + direction * days
    if status != Status.IMPACT:
        raise InputError(f"The path ends at JD {last:.5f}. {status.message}")
    if days < 2 * _NUDGE_DAYS:
        raise InputError(
            "The state lies inside a body, or on its surface. Check its units and origin."
        )
    # One rounding short of the end, so that the date lies on the path.
    date = np.nextafter(last, path.epoch)
    [state], _ = path.at(np.array([date]))

    def distance_over_radius(body: str) -> float:
        return math.dist(state[:3], body_state(body, date)[:3]) / BODIES[body].radius_km

    body = min(BODIES, key=distance_over_radius)
    return _Moment(body, date, date - direction * _NUDGE_DAYS, impact=True)


def _entry(path: _Path, impact: float) -> Entry | None:
    """Return the entry before an impact on the Earth, or None if the path starts below it."""
    dates = np.maximum(impact - _DESCENT_SECONDS / DAY_S, path.epoch)
    for _ in range(_ENTRY_REFINEMENTS):
        states, _ = path.at(dates)
        heights = altitudes_km(states - body_state("earth", dates), dates) - ALTITUDE_KM
        below = np.argmax(heights < 0)
        if below == 0:
            return None
        around = [below - 1, below]
        date = float(_secant_root(dates[around], heights[around]))
        dates = np.linspace(dates[below - 1], dates[below], len(dates))
    [state], [jacobian] = path.at(np.array([date]))
    return describe_entry(state - body_state("earth", date), date, path.mapped_covariance(jacobian))


def _describe(
    path: _Path,
    moment: _Moment,
    states: Float[np.ndarray, "2 6"],
    jacobian: Float[np.ndarray, "6 k"],
) -> Approach:
    """Return the approach at a moment, given the states at its two dates and the Jacobian."""
    body, date, nearby, impact = moment
    centres = body_state(body, np.array([date, nearby]))
    relative, relative_nearby = states - centres
    r, v = np.split(relative, 2)
    acceleration = (relative_nearby[3:] - v) / (nearby - date)
    distance = math.hypot(*r)
    speed = math.hypot(*v)

    # A neighbouring orbit has the event at another time: where |r| is the radius, or r·v is zero.
    dr, dv = np.split(jacobian, 2)
    d_time = -(r @ dr) / (r @ v) if impact else -(v @ dr + r @ dv) / (v @ v + r @ acceleration)
    d_distance = (r @ dr + r @ v * d_time) / distance
    d_speed = (v @ dv + v @ acceleration * d_time) / speed
    variances = np.diag(path.mapped_covariance(np.array([d_time, d_distance, d_speed])))
    sigma_time, sigma_distance, sigma_speed = np.sqrt(np.maximum(variances, 0)).tolist()

    approach = Approach(
        body, float(date), distance, speed, sigma_time, sigma_distance, sigma_speed, impact
    )
    [v_infinity_squared] = excess_squared(body, relative)
    if v_infinity_squared > 0:
        approach.v_infinity = math.sqrt(v_infinity_squared)
    covariance = path.mapped_covariance(jacobian)
    approach.target_plane = target_plane(body, relative, centres[0, 3:], covariance)
    if impact and body == "earth" and date > path.epoch:
        approach.entry = _entry(path, date)
    return approach


def _search(path: _Path, start: float, stop: float, within: float) -> list[Approach]:
    """Return a path's impacts, and its approaches between two dates, in order of time."""
    if not start <= stop or not within > 0:
        raise InputError(
            f"Expected start <= stop and within > 0, but got {start}, {stop} and {within}."
        )
    future_impact = _impact(path, stop, 1)
    past_impact = _impact(path, start, -1)
    earliest = past_impact.nearby if past_impact else -math.inf
    latest = future_impact.nearby if future_impact else math.inf
    grid = np.linspace(start, stop, math.ceil((stop - start) / _GRID_DAYS) + 1)
    grid = np.unique(np.clip(grid, earliest, latest))

    moments = [impact for impact in (future_impact, past_impact) if impact]
    moments += _minima(path, grid, within)
    if not moments:
        return []

    dates = np.array([[moment.jd_tdb, moment.nearby] for moment in moments])
    states, jacobians = path.at(dates.ravel())
    approaches = []
    for moment, pair, jacobian in zip(
        moments, states.reshape(-1, 2, 6), jacobians[::2], strict=True
    ):
        approach = _describe(path, moment, pair, jacobian)
        if approach.impact or approach.distance <= within:
            approaches.append(approach)
    return sorted(approaches, key=lambda approach: approach.jd_tdb)


def _require_sound(covariance: Float[np.ndarray, "k k"]) -> None:
    """Raise unless a matrix is a covariance, or is all NaN like that of an undetermined fit."""
    if not np.isnan(covariance).all() and not is_sound_covariance(covariance):
        raise InputError(
            "the covariance is not symmetric and positive. Correct it, or fit the orbit again."
        )


def _checked_covariance(covariance: ArrayLike | None) -> Float[np.ndarray, "k k"]:
    """Return a caller's covariance as an array, which is empty for None. Raise if it is unsound."""
    if covariance is None:
        return np.zeros((0, 0))
    if np.shape(covariance) not in [(size, size) for size in _COVARIANCE_SIZES]:
        raise InputError(
            "covariance must have the shape (6, 6), (9, 9) or (10, 10), "
            f"but has {np.shape(covariance)}."
        )
    matrix = np.asarray(covariance, float)
    _require_sound(matrix)
    return matrix


def close_approaches(
    state: Float[ArrayLike, " 6"],
    epoch: float,
    start: float,
    stop: float,
    *,
    covariance: Float[ArrayLike, "k k"] | None = None,
    nongravitational: Sequence[float] | np.ndarray | None = None,
    within: float = 0.05,
    **options: Any,
) -> list[Approach]:
    """List, in order of time, the approaches closer than `within` au between two TDB Julian dates.

    The bodies are the planets, the Moon and Pluto. An impact on one of them or on the Sun is listed
    even if it lies between `epoch` and the span, since the path then never gets there. `covariance`
    is that of the state, or with A1, A2, A3, or with DT too. Other options are those of `Planets`.

    Raises:
        InputError: for bad input, a date outside DE440, or a path that runs out of steps.
    """
    if np.shape(state) != (6,):
        raise InputError(f"state must have the shape (6,), but has {np.shape(state)}.")
    matrix = _checked_covariance(covariance)
    epoch = float(julian_dates(epoch, "tdb", "epoch"))
    start = float(julian_dates(start, "tdb", "start"))
    stop = float(julian_dates(stop, "tdb", "stop"))
    if nongravitational is not None:
        parameters = [in_unit(value, "au/day2", "nongravitational") for value in nongravitational]
        options["nongravitational"] = np.where(np.isnan(parameters), 0.0, parameters)
    planets = Planets(min(epoch, start, stop), max(epoch, start, stop), **options)
    path = _Path(planets, np.asarray(state, float), epoch, matrix)
    return _search(path, start, stop, float(in_unit(within, "au", "within")))


def covariance_of(orbit: Orbits) -> Float[np.ndarray, "k k"]:
    """Return the covariance of a table's one row, or an empty matrix if it has none.

    Trailing parameters of the forces that have no uncertainty are left out.
    """
    if orbit.covariance is None or not np.isfinite(orbit.covariance[0, :6, :6]).all():
        return np.zeros((0, 0))
    covariance = np.nan_to_num(orbit.covariance[0])
    _require_sound(covariance)
    size = next(size for size in _COVARIANCE_SIZES if not covariance[size:].any())
    return covariance[:size, :size]


def approaches_of(orbit: Orbits, start: float, stop: float, within: float) -> list[Approach]:
    """List the close approaches of a table's one row, under its own covariance and forces.

    `start` and `stop` are TDB Julian dates, and `within` is the greatest distance, in au.
    """
    refuse_satellites(orbit, "a search for close approaches")
    orbit = about_the_sun(orbit)
    epoch = float(orbit.epoch[0])
    state = heliocentric_states(orbit)[0]
    require_covered([epoch, start, stop])
    planets = Planets.of(orbit.force_model(), min(epoch, start, stop), max(epoch, start, stop))
    return _search(_Path(planets, state, epoch, covariance_of(orbit)), start, stop, within)
