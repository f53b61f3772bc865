"""What `fit_astrometry` returns for each object."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jorbit.conics.propagation import propagate
from jorbit.conics.sensitivity import transition_matrix
from jorbit.constants import ARCSEC, GM_SUN
from jorbit.dynamics.two_body import Dynamics, TwoBody
from jorbit.errors import InputError
from jorbit.fitting.astrometry.arc import Arc
from jorbit.fitting.astrometry.cloud import draw_cloud
from jorbit.fitting.astrometry.engine import Engine
from jorbit.fitting.astrometry.photometry import absolute_magnitude
from jorbit.fitting.astrometry.procedure import Outcome
from jorbit.fitting.result import Fit, status_of
from jorbit.records.observations import Observations
from jorbit.records.orbits import Orbits
from jorbit.runtime.scheduler import run_together
from jorbit.status import Status


def _places(free: Iterable[str]) -> list[int]:
    """Return the place of each unknown in a covariance or Jacobian that has room for the state, A1, A2 and A3."""
    return [*range(6), *(5 + int(name[1]) for name in free)]


@dataclasses.dataclass(frozen=True)
class AstrometryFit(Fit):
    """One object's orbit: heliocentric, on the ecliptic of J2000, in au and days, at a TDB Julian date.

    `residuals` are east and north on the sky, in radians, for the rows of `observations`.
    """

    name: str
    observations: Observations
    dynamics: Dynamics
    """With any fitted constants."""
    absolute_magnitude: float
    """H, from the observations' magnitudes; NaN if they have none."""
    _draw: Callable[[int, int], np.ndarray] = dataclasses.field(repr=False)

    def cloud(self, count: int = 100, *, seed: int = 0) -> Float[np.ndarray, "n 6"]:
        """Return up to `count` states at the epoch that all fit. Use them if the orbit is not determined."""
        if count < 1:
            raise InputError(f"A cloud needs a count of at least 1, not {count}.")
        return self._draw(count, seed)

    @property
    def orbits(self) -> Orbits:
        """The orbit as a table of one row, for `ephemeris` and `propagate_catalog`."""
        planets = not isinstance(self.dynamics, TwoBody)
        places = _places(self.parameters)
        covariance = np.zeros((9, 9) if self.parameters else (6, 6))
        covariance[np.ix_(places, places)] = self.full_covariance
        return Orbits(
            name=np.array([self.name]),
            epoch=np.array([self.epoch]),
            state=np.array([self.state]),
            mu=np.array([self.mu]),
            dynamics="planets" if planets else "two-body",
            absolute_magnitude=np.array([self.absolute_magnitude]),
            covariance=covariance[None] if self.determined else None,
            nongravitational=np.array([list(self.dynamics.parameters.values())[:3]], float) if planets else None,
        )


def _moved(
    dynamics: Any, states: np.ndarray, start: float, stop: float, free: Sequence[str] | None = None
) -> tuple[np.ndarray, np.ndarray, Status]:
    """Return states at another time; the first one's derivative in its unknowns, if `free` is given; and its status."""
    jacobian = np.eye(6 + len(free or ()))
    if stop == start or not np.isfinite(states).all():
        return states, jacobian, Status.CONVERGED
    if isinstance(dynamics, TwoBody):
        jacobian = np.asarray(transition_matrix(states[0], stop - start, GM_SUN))
        return np.asarray(propagate(states, stop - start, GM_SUN)), jacobian, Status.CONVERGED
    paths = dynamics.paths(states, start, [stop], derivatives=0 if free is None else 9 if free else 6)
    if free is not None:
        jacobian[:6] = paths.jacobian[0, 0][:, _places(free)]
    return paths.states[:, 0], jacobian, Status(paths.status[0])


def _failure(observations: Observations, epoch: float, dynamics: Dynamics, free: Sequence[str]) -> AstrometryFit:
    """Return the fit of an object for which no orbit was found."""
    count, size, no = len(observations), 6 + len(free), np.False_
    fields: dict[str, Any] = {
        "state": np.full(6, np.nan),
        "epoch": np.float64(epoch),
        "mu": np.float64(GM_SUN),
        "parameters": dict.fromkeys(free, np.nan),
        "full_covariance": np.full((size, size), np.nan),
        "residuals": np.full((count, 2), np.nan),
        "used": np.zeros(count, bool),
        "outliers": np.zeros(count, bool),
        "chi_square": np.nan,
        "dof": 0,
        "steps": 0,
        "status": status_of(np.ptp(observations.jd_utc) > 0, no, no, no),
    } | dict.fromkeys(("converged", "good", "determined"), no)
    return AstrometryFit(
        **fields,
        name=str(observations.name[0]),
        observations=observations,
        dynamics=dynamics,
        absolute_magnitude=np.nan,
        _draw=lambda count, seed: np.zeros((0, 6)),
    )


def conclude(
    engine: Engine, observations: Observations, arc: Arc, outcome: Outcome | None, epoch: float | None
) -> AstrometryFit:
    """Return the fit at `epoch`, or else at its anchor. One whose path ends before the epoch has no state."""
    free, dynamics = engine.model.free, engine.model.dynamics
    anchor = arc.times[outcome.anchor if outcome else len(observations) // 2]
    epoch = anchor if epoch is None else epoch
    blank = _failure(observations, epoch, dynamics, free)
    if not outcome:
        return blank
    orbit, used = outcome.orbit, outcome.used
    parameters = dict(zip(free, orbit.unknowns[6:], strict=True))
    dynamics = dynamics.replace(**parameters) if free else dynamics
    [state], jacobian, ending = _moved(dynamics, orbit.unknowns[None, :6], anchor, epoch, free)
    if ending != Status.CONVERGED:
        return dataclasses.replace(blank, status=np.int32(ending))  # type: ignore[arg-type]

    def draw(count: int, seed: int) -> np.ndarray:
        [states] = run_together([draw_cloud(arc, outcome, count, np.random.default_rng(seed))], engine)
        states = _moved(dynamics, states, anchor, epoch)[0]
        return states[np.isfinite(states).all(1)]

    residuals, spread = -np.linalg.solve(arc.weight, orbit.residuals[..., None])[..., 0], jacobian @ outcome.spread
    converged, good, determined = np.array([orbit.converged, outcome.good, outcome.linear and not outcome.rivals])
    # A tracklet that misses its own tiny sigmas by a little is still, above all, undetermined.
    close = np.all(abs(residuals[used]) < 2 * ARCSEC) & ~determined
    fields: dict[str, Any] = {
        "state": state,
        "parameters": parameters,
        "full_covariance": spread @ spread.T if determined else blank.full_covariance,
        "residuals": residuals,
        "used": used,
        "outliers": ~used,
        "chi_square": outcome.chi_square,
        "dof": outcome.dof,
        "steps": orbit.steps,
        "converged": converged,
        "good": good,
        "determined": determined,
        "status": status_of(np.True_, converged, good | close, determined),
        "absolute_magnitude": absolute_magnitude(observations, arc, outcome) if determined else np.nan,
    }
    return dataclasses.replace(blank, **fields, dynamics=dynamics, _draw=draw)
