"""Close approaches to the planets and the Moon, and impacts."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jorbit.de440 import BODIES, body_state
from jorbit.dynamics.blocks import Paths
from jorbit.dynamics.planets import Planets
from jorbit.errors import InputError
from jorbit.status import Status

# The distance to a body turns from falling to rising once in a flyby, however fast, so samples need
# only be closer than successive minima. For anything not in orbit round the body, a day is.
SAMPLING = 1.0
# Each pass cuts a bracket into this many parts. Three leave 3 s, over which the motion is uniform.
PARTS, PASSES = 32, 3
# Every integration is padded to at least this many times (11 years of samples), to share one program.
FEWEST_TIMES = 4096
# The days over which the relative acceleration is differenced: short beside the minutes of a flyby.
NUDGE = 2.0**-17


class Approach(NamedTuple):
    """A minimum of the distance to a body's centre, or an impact on its surface.

    Units are au and days. Sigmas are linear in the covariance, and NaN without one.
    """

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


Sampler = Callable[..., Paths]


def _closing(relative: np.ndarray) -> np.ndarray:
    """Return r·v, which rises through zero at a minimum of the distance."""
    return (relative[..., :3] * relative[..., 3:]).sum(axis=-1)


def _minima(sample: Sampler, grid: np.ndarray, within: float) -> list[tuple[str, float]]:
    """Return the body and date of each minimum of distance that could lie within the limit."""
    states = sample(grid).states[0]
    bodies, brackets = [], []
    for body in list(BODIES)[1:]:
        relative = states - body_state(body, grid)
        closing = _closing(relative)
        distance, speed = np.linalg.norm(relative.reshape(-1, 2, 3), axis=-1).T
        reachable = distance - 2 * SAMPLING * speed <= within
        for k in np.flatnonzero((closing[:-1] < 0) & (closing[1:] >= 0) & (reachable[:-1] | reachable[1:])):
            bodies.append(body)
            brackets.append(grid[k : k + 2])
    if not bodies:
        return []

    ends, rows = np.array(brackets), np.arange(len(bodies))[:, None]
    for _ in range(PASSES):
        dates = np.linspace(ends[:, 0], ends[:, 1], PARTS + 1, axis=1)
        states = sample(dates.ravel()).states.reshape(*dates.shape, 6)
        closing = _closing(states - np.array([body_state(*pair) for pair in zip(bodies, dates, strict=True)]))
        pairs = np.argmax(closing[:, 1:] >= 0, axis=1)[:, None] + np.array([0, 1])
        ends, values = dates[rows, pairs], closing[rows, pairs]
    roots = ends[:, 0] + (ends[:, 1] - ends[:, 0]) * values[:, 0] / (values[:, 0] - values[:, 1])
    return list(zip(bodies, roots, strict=True))


def _describe(
    body: str, dates: np.ndarray, states: np.ndarray, jacobian: np.ndarray, covariance: np.ndarray, impact: bool
) -> Approach:
    """Describe the event at `dates[0]`. The second date and state are a moment away."""
    relative = states - body_state(body, dates)
    r, v = relative[0, :3], relative[0, 3:]
    a = (relative[1, 3:] - v) / (dates[1] - dates[0])
    distance, speed = math.hypot(*r), math.hypot(*v)
    dr, dv = jacobian[:3], jacobian[3:]
    # A neighbouring orbit has the event at another time: where |r| is the radius, or where r·v is zero.
    dt = -(r @ dr) / (r @ v) if impact else -(v @ dr + r @ dv) / (v @ v + r @ a)
    gradients = np.array([dt, (r @ dr + r @ v * dt) / distance, (v @ dv + v @ a * dt) / speed])
    sigmas = np.sqrt(np.maximum(np.diag(gradients @ covariance @ gradients.T), 0))
    time, reach, pace = sigmas.tolist() if covariance.size else [math.nan] * 3
    return Approach(body, float(dates[0]), distance, speed, time, reach, pace, impact)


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
    then never gets there. `covariance` is that of the state, or of the state and A1, A2, A3. Other
    options are those of `Planets`.

    Raises:
        InputError: for bad input, a date outside DE440, or a path that runs out of steps.
    """
    if np.shape(state) != (6,):
        raise InputError(f"state must have the shape (6,), but has {np.shape(state)}.")
    if not start <= stop or not within > 0:
        raise InputError(f"Expected start <= stop and within > 0, but got {start}, {stop} and {within}.")
    if covariance is not None and np.shape(covariance) not in ((6, 6), (9, 9)):
        raise InputError(f"covariance must have the shape (6, 6) or (9, 9), but has {np.shape(covariance)}.")
    spread = np.zeros((0, 0)) if covariance is None else np.asarray(covariance, dtype=float)
    planets = Planets(min(epoch, start), max(epoch, stop), **options)
    push = None if nongravitational is None else np.asarray(nongravitational, dtype=float)
    grid = np.linspace(start, stop, math.ceil((stop - start) / SAMPLING) + 1)
    size = max(FEWEST_TIMES, len(grid) + 2)

    def sample(dates: np.ndarray, derivatives: int = 0) -> Paths:
        count = len(dates)
        padded = np.pad(dates, (0, max(size - count, 0)), mode="edge")
        found = planets.paths(np.asarray(state)[None], epoch, padded, nongravitational=push, derivatives=derivatives)
        return found._replace(states=found.states[:, :count], jacobian=found.jacobian[:, :count])

    # Each event is a body, a date, a date just beside it that the path also reaches, and whether it hits.
    events, limits = [], [-math.inf, math.inf]
    for side, sign, end in ((1, 1.0, stop), (0, -1.0, start)):
        if sign * (end - epoch) < 0:
            continue
        path = sample(np.array([end]))
        status, days = Status(path.status[0]), path.reached[0, 1 - side]
        if status == Status.CONVERGED:
            continue
        if status != Status.IMPACT:
            raise InputError(f"The path ends at JD {epoch + sign * days:.5f}. {status.message}")
        if days < 2 * NUDGE:
            raise InputError("The state lies inside a body, or on its surface. Check its units and origin.")
        # One rounding short of the end, so that the date lies on the path.
        limits[side] = date = np.nextafter(epoch + sign * days, epoch)
        place = sample(np.array([date])).states[0, 0, :3]
        radii = {name: math.dist(place, body_state(name, date)[:3]) / BODIES[name].radius_km for name in BODIES}
        events.append((min(radii, key=radii.__getitem__), date, date - sign * NUDGE, True))

    grid = np.unique(np.clip(grid, limits[0], limits[1]))
    for body, date in _minima(sample, grid, within):
        events.append((body, date, date + (NUDGE if date + NUDGE <= grid[-1] else -NUDGE), False))
    if not events:
        return []

    dates = np.array([event[1:3] for event in events])
    found = sample(dates.ravel(), len(spread))
    states, jacobians = found.states.reshape(-1, 2, 6), found.jacobian[0, ::2]
    approaches = [
        _describe(body, dates[k], states[k], jacobians[k], spread, impact)
        for k, (body, _, _, impact) in enumerate(events)
    ]
    return sorted((a for a in approaches if a.impact or a.distance <= within), key=lambda a: a.jd_tdb)
