"""What `fit_astrometry` returns for each object."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jorbit.constants import ARCSEC, GM_SUN
from jorbit.dynamics.two_body import Dynamics
from jorbit.errors import InputError
from jorbit.fitting.astrometry.arc import Arc
from jorbit.fitting.astrometry.cloud import Cloud, draw_cloud
from jorbit.fitting.astrometry.engine import Engine
from jorbit.fitting.astrometry.motion import move
from jorbit.fitting.astrometry.procedure import Outcome
from jorbit.fitting.astrometry.satellites import LARGEST_AXIS_KM, geocentric_axis_km
from jorbit.fitting.result import Fit, status_of
from jorbit.records.forces import PARAMETERS, ForceModel
from jorbit.records.observations import Observations, Radar
from jorbit.records.orbits import Orbits
from jorbit.runtime.arguments import require_float64
from jorbit.runtime.labels import labelled
from jorbit.status import Status


class Subject(NamedTuple):
    """One object's data, each table in order of time."""

    name: str
    observations: Observations
    guess: Orbits | None


@dataclasses.dataclass(frozen=True)
class AstrometryFit(Fit):
    """One object's orbit: heliocentric, on the ecliptic of J2000, in au and days, at a TDB Julian date.

    `residuals` are east and north on the sky, in radians, for the rows of `observations` less their `bias`.
    """

    name: str
    observations: Observations
    dynamics: Dynamics
    """With any fitted constants."""
    absolute_magnitude: float
    """H, from the observations' magnitudes; NaN if they have none."""
    radar_residuals: Float[np.ndarray, " k"]
    """Observed less computed, in seconds or Hz, for the rows of `radar`."""
    radar_used: Bool[np.ndarray, " k"]
    _engine: Engine
    """Its table is this object's arc."""
    _outcome: Outcome | None

    @property
    def radar(self) -> Radar | None:
        """The object's radar astrometry."""
        return self.observations.radar

    @property
    def parabolic(self) -> bool:
        """Whether e was held at 1."""
        return self._engine.parabolic

    @property
    def sigmas(self) -> Float[np.ndarray, "m 2"]:
        """Of each observation's whole error under the error model, like `residuals`."""
        return self._engine.table.errors.sigmas[: len(self.used)]

    @property
    def bias(self) -> Float[np.ndarray, "m 2"]:
        """What was subtracted from each observation for its star catalogue, like `residuals`."""
        return self._engine.table.errors.bias[: len(self.used)]

    @property
    def force_model(self) -> ForceModel:
        """The forces, with any fitted constants."""
        return getattr(self.dynamics, "force_model", ForceModel("two-body"))

    @property
    def orbits(self) -> Orbits:
        """The orbit and its forces as a table of one row, for `ephemeris` and `propagate_catalog`."""
        places = [*range(6), *(6 + PARAMETERS.index(name) for name in self.parameters)]
        covariance = np.zeros((10 if "DT" in self.parameters else 9 if self.parameters else 6,) * 2)
        covariance[np.ix_(places, places)] = self.full_covariance
        return Orbits(
            name=np.array([self.name]),
            epoch=np.array([self.epoch]),
            state=np.array([self.state]),
            mu=np.array([self.mu]),
            absolute_magnitude=np.array([self.absolute_magnitude]),
            covariance=covariance[None] if self.determined else None,
            status=np.array([Status(int(self.status)).name.lower()], object),
        ).with_force_models([self.force_model])

    def table(self) -> dict[str, np.ndarray]:
        """Return a row for each observation, optical and then radar, as columns for a file or a DataFrame.

        `kind` is "optical", "delay" or "doppler". A delay is in microseconds and a Doppler shift in Hz.
        """
        optical, radar, sigmas = self.observations, self.radar, self._engine.table.errors.sigmas
        tables: list[Observations | Radar] = [optical] if radar is None else [optical, radar]
        count, sky = len(optical), {"residual": np.asarray(self.residuals), "sigma": self.sigmas, "bias": self.bias}
        doppler = np.zeros(0, bool) if radar is None else radar.doppler
        columns = {
            "name": np.full(len(sigmas), self.name),
            "file": np.concatenate([np.full(len(t), t.source) if t.file is None else t.file for t in tables]),
            "line": np.concatenate([table.line for table in tables]),
            "jd_utc": np.concatenate([table.jd_utc for table in tables]),
            "site": np.concatenate([optical.site, *([] if radar is None else [radar.receiver])]),
            "kind": np.append(np.full(count, "optical"), np.where(doppler, "doppler", "delay")),
            "used": np.append(self.used, self.radar_used),
        }
        for word, values in sky.items():
            padded = np.pad(values / ARCSEC, [(0, len(doppler)), (0, 0)], constant_values=np.nan)
            columns |= {f"ra_{word}_arcsec": padded[:, 0], f"dec_{word}_arcsec": padded[:, 1]}
        for word, echoes in {"residual": self.radar_residuals, "sigma": sigmas[count:, 0]}.items():
            columns[f"radar_{word}"] = np.append(np.full(count, np.nan), echoes * np.where(doppler, 1, 1e6))
        return columns

    def cloud(self, count: int = 100, *, seed: int = 0) -> Float[np.ndarray, "n 6"]:
        """Return up to `count` states at the epoch that all fit. `with_cloud` gives their weights too."""
        return self._cloud(count, seed).states

    def with_cloud(self, count: int = 100, *, seed: int = 0) -> Orbits:
        """Return `orbits` with a `cloud` and its `cloud_weights`. Use them if the orbit is not determined.

        The weights are probabilities, as even as they can be. Their prior is uniform in the distance and the radial
        velocity, over bound orbits.
        """
        if not len((cloud := self._cloud(count, seed)).states):
            return self.orbits
        states, weights = (np.fromiter([column], object) for column in cloud)
        return dataclasses.replace(self.orbits, cloud=states, cloud_weights=weights)

    def _cloud(self, count: int, seed: int) -> Cloud:
        require_float64()
        if count < 1:
            raise InputError(f"A cloud needs a count of at least 1, not {count}.")
        if self._outcome is None:
            return Cloud(np.zeros((0, 6)), np.zeros(0))
        states, weights = draw_cloud(self._engine, self._outcome, count, np.random.default_rng(seed))
        states = self._at_epoch(states)
        reached = np.isfinite(states).all(1)
        return Cloud(states[reached], weights[reached] / weights[reached].sum())

    def _at_epoch(self, states: Float[np.ndarray, "n 6"]) -> Float[np.ndarray, "n 6"]:
        """Carry states from the anchor to the epoch, with the fitted constants."""
        assert self._outcome is not None
        engine, anchor = self._engine, self._engine.table.times[self._outcome.anchor]
        if anchor == self.epoch or not len(states):
            return states
        unknowns = np.hstack([states, np.tile(self._outcome.orbit.unknowns[6:], (len(states), 1))])
        dates = np.full(len(states), anchor), np.full((len(states), 1), self.epoch)
        return move(engine.dynamics, engine.free, unknowns, *dates, shared=engine.many).states[:, 0]

    def __repr__(self) -> str:
        status = Status(int(self.status))
        lines = [f"Fit of {self.name}: {status.name.lower().replace('_', ' ')}"]
        if np.isfinite(self.state).all():
            q, e, i, *_ = map(float, self.elements)
            counts = (
                [f"{self.used.sum()} of {len(self.used)} observations, rms {self.rms / ARCSEC:.2f}″"]
                if self.used.any()
                else []
            )
            counts += [f"{self.radar_used.sum()} of {len(self.radar_used)} radar echoes"] if self.radar else []
            lines += [
                "; ".join(counts),
                f"q = {q:.6g} au, e = {e:.6g}, i = {np.degrees(i):.4f}° at JD {self.epoch:.5f}",
            ]
            sigmas = np.sqrt(np.diag(self.full_covariance))[6:]
            for (name, value), sigma in zip(self.parameters.items(), sigmas, strict=True):
                lines.append(f"{name} = {value:.4g} ± {sigma:.2g} {'days' if name == 'DT' else 'au/day²'}")
        return "\n  ".join(lines if status == Status.CONVERGED else [*lines, status.message])


def _alone(engine: Engine, arc: Arc) -> Engine:
    """Return an engine that holds one object's rows, and nothing that cannot be pickled."""
    return dataclasses.replace(engine, table=arc._replace(row=np.arange(len(arc.row))), optimizer=None)


def failure(engine: Engine, subject: Subject, arc: Arc, epoch: float | None, status: Status) -> AstrometryFit:
    """Return the fit of an object that has no orbit."""
    count, size = len(subject.observations), 6 + len(engine.free)
    fields: dict[str, Any] = {
        "state": np.full(6, np.nan),
        "epoch": np.float64(arc.times[count // 2] if epoch is None else epoch),
        "mu": np.float64(GM_SUN),
        "parameters": dict.fromkeys(engine.free, np.nan),
        "full_covariance": np.full((size, size), np.nan),
        "residuals": np.full((count, 2), np.nan),
        "used": np.zeros(count, bool),
        "outliers": np.zeros(count, bool),
        "chi_square": np.nan,
        "dof": 0,
        "steps": 0,
        "status": labelled(np.array(status, np.int32), Status),
        "radar_residuals": np.full(len(arc.row) - count, np.nan),
        "radar_used": np.zeros(len(arc.row) - count, bool),
    } | dict.fromkeys(("converged", "good", "determined"), np.False_)
    return AstrometryFit(
        **fields,
        name=subject.name,
        observations=subject.observations,
        dynamics=engine.dynamics,
        absolute_magnitude=np.nan,
        _engine=_alone(engine, arc),
        _outcome=None,
    )


def conclude(
    engine: Engine, subject: Subject, arc: Arc, outcome: Outcome | None, magnitude: float, epoch: float | None
) -> AstrometryFit:
    """Return the fit at `epoch`, or else at its anchor. One whose path ends before the epoch has no state."""
    count, free = len(subject.observations), engine.free
    if not outcome:
        searched = count and arc.times[count - 1] > arc.times[0]
        return failure(engine, subject, arc, epoch, Status.NOT_CONVERGED if searched else Status.INVALID_INPUT)
    orbit, used, anchor = outcome.orbit, outcome.used[:count], arc.times[outcome.anchor]
    state, spread = orbit.unknowns[:6], outcome.spread
    if epoch is not None and epoch != anchor:
        path = move(engine.dynamics, free, orbit.unknowns[None], anchor[None], np.array([[epoch]]))
        if path.status[0] != Status.CONVERGED:
            return failure(engine, subject, arc, epoch, Status(path.status[0]))
        state, spread = path.states[0, 0], np.vstack([path.jacobian[0, 0] @ spread, spread[6:]])

    assert orbit.linear is not None
    residuals, parameters = -orbit.linear[-1].T, dict(zip(free, orbit.unknowns[6:], strict=True))
    converged, good, determined = np.array([orbit.converged, outcome.good, outcome.linear and not outcome.rivals])
    # A tracklet that misses its own tiny sigmas by a little is still, above all, undetermined.
    close = ~determined and np.all(abs(residuals[:count][used]) < 2 * ARCSEC) & used.any()
    status = status_of(np.True_, converged, good | close, determined)
    if determined and good and geocentric_axis_km(orbit.unknowns[:6], anchor) < LARGEST_AXIS_KM:
        status = np.full_like(status, Status.EARTH_SATELLITE)  # type: ignore[assignment]
    fields: dict[str, Any] = {
        "state": state,
        "epoch": np.float64(anchor if epoch is None else epoch),
        "mu": np.float64(GM_SUN),
        "parameters": parameters,
        "full_covariance": spread @ spread.T if determined else np.full(spread.shape, np.nan),
        "residuals": residuals[:count],
        "used": used,
        "outliers": ~used,
        "chi_square": outcome.chi_square,
        "dof": outcome.dof + engine.parabolic,
        "steps": orbit.steps,
        "converged": converged,
        "good": good,
        "determined": determined,
        "status": labelled(status, Status),
    }
    return AstrometryFit(
        **fields,
        name=subject.name,
        observations=subject.observations,
        dynamics=engine.dynamics.replace(**parameters) if free else engine.dynamics,
        absolute_magnitude=magnitude if determined else np.nan,
        radar_residuals=residuals[count:, 0],
        radar_used=outcome.used[count:],
        _engine=_alone(engine, arc),
        _outcome=outcome._replace(orbit=orbit._replace(linear=None, scores=None)),
    )
