"""Close approaches to the planets and the Moon, and impacts."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jorbit.constants import DAY_S
from jorbit.conversions import in_unit, julian_dates
from jorbit.de440 import BODIES, body_state, require_covered
from jorbit.dynamics.entry import ALTITUDE_KM, Entry, altitudes_km, describe_entry
from jorbit.dynamics.heliocentric import about_the_sun, heliocentric_states
from jorbit.dynamics.integrator.block import Paths
from jorbit.dynamics.planets import Planets
from jorbit.dynamics.solar_system.own_orbits import other_bodies
from jorbit.dynamics.target_plane import TargetPlane, excess_squared, target_plane
from jorbit.errors import InputError
from jorbit.records.orbits import Orbits, is_sound_covariance
from jorbit.status import Status

# The distance to a body turns from falling to rising once in a flyby, however fast, so samples need
# only be closer than successive minima. For anything not in orbit round the body, a day is.
SAMPLING = 1.0
# Each pass cuts a bracket into this many parts. Three leave 3 s, over which the motion is uniform.
PARTS, PASSES = 32, 3
# The dates asked of one integration: few enough for one compiled program to serve them all.
_AT_ONCE = 512
# The days over which the relative acceleration is differenced: short beside the minutes of a flyby.
NUDGE = 2.0**-17
# The seconds before an impact among which the entry is looked for. The flattest path takes five minutes.
_DESCENT = np.geomspace(1200, 0.01, 64)


class _Event(NamedTuple):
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


class Approach(_Event):
    """A minimum of the distance to a body's centre, or an impact on its surface.

    Units are au and days. Sigmas are linear in the covariance, and NaN without one. As a tuple it has eight
    fields; the three below are attributes only.
    """

    v_infinity: float = math.nan
    """The speed relative to the body without its pull; NaN in an orbit round it."""
    target_plane: TargetPlane | None = None
    entry: Entry | None = None
    """For an impact on the Earth."""

    def record(self) -> dict[str, Any]:
        """Return everything by name, as `jorbit approaches --json` prints it."""
        parts = {"target_plane": self.target_plane, "entry": self.entry}
        named = {key: part and part._asdict() for key, part in parts.items()}
        return self._asdict() | {"v_infinity": self.v_infinity} | named


class _Path(NamedTuple):
    """One orbit. Its covariance has no rows if it is unknown."""

    planets: Planets
    state: Float[np.ndarray, " 6"]
    epoch: float
    covariance: Float[np.ndarray, "k k"]

    def at(self, dates: np.ndarray) -> tuple[Float[np.ndarray, "m 6"], Float[np.ndarray, "m 6 k"]]:
        """Return the states and their Jacobians."""
        parts = [
            self._reach(self.state, self.epoch, dates[k : k + _AT_ONCE])
            for k in range(0, len(dates), _AT_ONCE)
        ]
        return np.concatenate([part.states[0] for part in parts]), np.concatenate(
            [part.jacobian[0] for part in parts]
        )

    def along(self, grid: np.ndarray) -> Float[np.ndarray, "m 6"]:
        """Return the states at any number of rising dates. Each run of them starts where the last one ended."""
        states = np.empty((len(grid), 6))
        for rows in np.flatnonzero(grid >= self.epoch), np.flatnonzero(grid < self.epoch)[::-1]:
            state, epoch = self.state, self.epoch
            for k in range(0, len(rows), _AT_ONCE):
                run = rows[k : k + _AT_ONCE]
                states[run] = self._reach(state, epoch, grid[run]).states[0]
                state, epoch = states[run[-1]], grid[run[-1]]
        return states

    def ending(self, date: float) -> tuple[Status, float]:
        """Return how the path towards a date ends, and after how many days."""
        path = self._reach(self.state, self.epoch, np.array([date]))
        return Status(int(path.status[0])), float(path.reached[0].max())

    def spread(self, jacobian: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n n"]:
        """Return the covariance of the quantities that have this Jacobian."""
        return jacobian @ self.covariance @ jacobian.T + (0 if self.covariance.size else math.nan)

    def _reach(self, state: np.ndarray, epoch: float, dates: np.ndarray) -> Paths:
        return self.planets.paths(
            state[None], np.array([epoch]), dates, derivatives=len(self.covariance)
        )


def _closing(relative: np.ndarray) -> np.ndarray:
    """Return r·v, which rises through zero at a minimum of the distance."""
    return (relative[..., :3] * relative[..., 3:]).sum(axis=-1)


def _minima(path: _Path, grid: np.ndarray, within: float) -> list[tuple[str, float]]:
    """Return the body and date of each minimum of distance that could lie within the limit."""
    states = path.along(grid)
    bodies, brackets = [], []
    for body in other_bodies(path.state, path.epoch)[1:]:
        relative = states - body_state(body, grid)
        closing = _closing(relative)
        distance, speed = np.linalg.norm(relative.reshape(-1, 2, 3), axis=-1).T
        reachable = distance - 2 * SAMPLING * speed <= within
        for k in np.flatnonzero(
            (closing[:-1] < 0) & (closing[1:] >= 0) & (reachable[:-1] | reachable[1:])
        ):
            bodies.append(body)
            brackets.append(grid[k : k + 2])
    if not bodies:
        return []

    ends, rows = np.array(brackets), np.arange(len(bodies))[:, None]
    for _ in range(PASSES):
        dates = np.linspace(ends[:, 0], ends[:, 1], PARTS + 1, axis=1)
        states = path.at(dates.ravel())[0].reshape(*dates.shape, 6)
        closing = _closing(
            states - np.array([body_state(*pair) for pair in zip(bodies, dates, strict=True)])
        )
        pairs = np.argmax(closing[:, 1:] >= 0, axis=1)[:, None] + np.array([0, 1])
        ends, values = dates[rows, pairs], closing[rows, pairs]
    roots = ends[:, 0] + (ends[:, 1] - ends[:, 0]) * values[:, 0] / (values[:, 0] - values[:, 1])
    return list(zip(bodies, roots, strict=True))


def _entry(path: _Path, impact: float) -> Entry | None:
    """Return the entry before an impact on the Earth, unless the path starts inside the atmosphere."""
    dates = np.maximum(impact - _DESCENT / DAY_S, path.epoch)
    for _ in range(2):
        heights = altitudes_km(path.at(dates)[0] - body_state("earth", dates), dates) - ALTITUDE_KM
        if not (k := np.argmax(heights < 0)):
            return None
        date = dates[k - 1] + (dates[k] - dates[k - 1]) * heights[k - 1] / (
            heights[k - 1] - heights[k]
        )
        dates = np.linspace(dates[k - 1], dates[k], len(dates))
    [state], [jacobian] = path.at(np.array([date]))
    return describe_entry(state - body_state("earth", date), date, path.spread(jacobian))


def _describe(
    path: _Path,
    body: str,
    dates: np.ndarray,
    states: np.ndarray,
    jacobian: np.ndarray,
    impact: bool,
) -> Approach:
    """Describe the event at `dates[0]`. The second date and state are a moment away."""
    centre = body_state(body, dates)
    relative = states - centre
    r, v = relative[0, :3], relative[0, 3:]
    a = (relative[1, 3:] - v) / (dates[1] - dates[0])
    distance, speed = math.hypot(*r), math.hypot(*v)
    dr, dv = jacobian[:3], jacobian[3:]
    # A neighbouring orbit has the event at another time: where |r| is the radius, or where r·v is zero.
    dt = -(r @ dr) / (r @ v) if impact else -(v @ dr + r @ dv) / (v @ v + r @ a)
    gradients = np.array([dt, (r @ dr + r @ v * dt) / distance, (v @ dv + v @ a * dt) / speed])
    sigmas = np.sqrt(np.maximum(np.diag(path.spread(gradients)), 0)).tolist()
    approach = Approach(
        body, float(dates[0]), distance, speed, sigmas[0], sigmas[1], sigmas[2], impact
    )
    if (excess := excess_squared(body, relative[0])[0]) > 0:
        approach.v_infinity = math.sqrt(excess)
    approach.target_plane = target_plane(body, relative[0], centre[0, 3:], path.spread(jacobian))
    if impact and body == "earth" and dates[0] > path.epoch:
        approach.entry = _entry(path, dates[0])
    return approach


def _search(path: _Path, start: float, stop: float, within: float) -> list[Approach]:
    if not start <= stop or not within > 0:
        raise InputError(
            f"Expected start <= stop and within > 0, but got {start}, {stop} and {within}."
        )
    # Each event is a body, a date, a date just beside it that the path also reaches, and whether it hits.
    events, limits, epoch = [], [-math.inf, math.inf], path.epoch
    for side, sign, end in ((1, 1.0, stop), (0, -1.0, start)):
        if sign * (end - epoch) < 0:
            continue
        status, days = path.ending(end)
        if status == Status.CONVERGED:
            continue
        if status != Status.IMPACT:
            raise InputError(f"The path ends at JD {epoch + sign * days:.5f}. {status.message}")
        if days < 2 * NUDGE:
            raise InputError(
                "The state lies inside a body, or on its surface. Check its units and origin."
            )
        # One rounding short of the end, so that the date lies on the path.
        limits[side] = date = np.nextafter(epoch + sign * days, epoch)
        place = path.at(np.array([date]))[0][0, :3]
        radii = {
            name: math.dist(place, body_state(name, date)[:3]) / BODIES[name].radius_km
            for name in BODIES
        }
        events.append((min(radii, key=radii.__getitem__), date, date - sign * NUDGE, True))

    grid = np.linspace(start, stop, math.ceil((stop - start) / SAMPLING) + 1)
    grid = np.unique(np.clip(grid, limits[0] + NUDGE, limits[1] - NUDGE))
    for body, date in _minima(path, grid, within):
        events.append((body, date, date + (NUDGE if date + NUDGE <= grid[-1] else -NUDGE), False))
    if not events:
        return []

    dates = np.array([event[1:3] for event in events])
    states, jacobians = path.at(dates.ravel())
    approaches = [
        _describe(path, body, dates[k], states[2 * k : 2 * k + 2], jacobians[2 * k], impact)
        for k, (body, _, _, impact) in enumerate(events)
    ]
    return sorted(
        (a for a in approaches if a.impact or a.distance <= within), key=lambda a: a.jd_tdb
    )


def _require_sound(covariance: Float[np.ndarray, "k k"]) -> None:
    """Raise unless a matrix is a covariance, or is all NaN like that of an undetermined fit."""
    if not np.isnan(covariance).all() and not is_sound_covariance(covariance):
        raise InputError(
            "the covariance is not symmetric and positive. Correct it, or fit the orbit again."
        )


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

    An impact, also on the Sun, is listed even if it lies between `epoch` and the span, since the path
    then never gets there. `covariance` is that of the state, or with A1, A2, A3, or with DT too.
    Other options are those of `Planets`.

    Raises:
        InputError: for bad input, a date outside DE440, or a path that runs out of steps.
    """
    if np.shape(state) != (6,):
        raise InputError(f"state must have the shape (6,), but has {np.shape(state)}.")
    if covariance is not None and np.shape(covariance) not in ((6, 6), (9, 9), (10, 10)):
        raise InputError(
            f"covariance must have the shape (6, 6), (9, 9) or (10, 10), but has {np.shape(covariance)}."
        )
    if covariance is not None:
        _require_sound(np.asarray(covariance, float))
    dates = {"epoch": epoch, "start": start, "stop": stop}
    epoch, start, stop = (float(julian_dates(date, "tdb", name)) for name, date in dates.items())
    if nongravitational is not None:
        pushes = [in_unit(push, "au/day2", "nongravitational") for push in nongravitational]
        options["nongravitational"] = np.where(np.isnan(pushes), 0.0, pushes)
    planets = Planets(min(epoch, start, stop), max(epoch, start, stop), **options)
    spread = np.zeros((0, 0)) if covariance is None else np.asarray(covariance, float)
    path = _Path(planets, np.asarray(state, float), epoch, spread)
    return _search(path, start, stop, float(in_unit(within, "au", "within")))


def covariance_of(orbit: Orbits) -> Float[np.ndarray, "k k"]:
    """Return the covariance of a table's one row, with no more parameters than it needs; empty if it has none."""
    if orbit.covariance is None or not np.isfinite(orbit.covariance[0, :6, :6]).all():
        return np.zeros((0, 0))
    covariance = np.nan_to_num(orbit.covariance[0])
    _require_sound(covariance)
    size = next(size for size in (6, 9, 10) if not covariance[size:].any())
    return covariance[:size, :size]


def approaches_of(orbit: Orbits, start: float, stop: float, within: float) -> list[Approach]:
    """Do what `close_approaches` does for a table's one row, with its own covariance and forces."""
    orbit, epoch = about_the_sun(orbit), float(orbit.epoch[0])
    state = heliocentric_states(orbit)[0]
    require_covered([epoch, start, stop])
    planets = Planets.of(orbit.force_model(), min(epoch, start, stop), max(epoch, start, stop))
    return _search(_Path(planets, state, epoch, covariance_of(orbit)), start, stop, within)
