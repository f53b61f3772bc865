"""What `fit_astrometry` returns for each object."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jorbit.constants import ARCSEC
from jorbit.dynamics.planets import Planets
from jorbit.dynamics.two_body import Dynamics
from jorbit.errors import InputError
from jorbit.fitting.astrometry.arcs import Arcs
from jorbit.fitting.astrometry.cloud import MANY_DRAWS, Cloud, Fitted, draw_cloud
from jorbit.fitting.astrometry.motion import move
from jorbit.fitting.astrometry.prepared import prepare
from jorbit.fitting.result import Fit
from jorbit.records.forces import PARAMETERS, ForceModel
from jorbit.records.observations import Observations, Radar
from jorbit.records.orbits import Orbits
from jorbit.runtime.arguments import require_float64
from jorbit.runtime.batching import take
from jorbit.runtime.segments import Segments
from jorbit.sky.astrometry import observe
from jorbit.sky.observers import Observer
from jorbit.sky.radar import echo_sigma
from jorbit.sky.whitening import Errors
from jorbit.status import Status

if TYPE_CHECKING:
    from jorbit.fitting.astrometry.likelihood import Likelihood


@dataclasses.dataclass(frozen=True)
class AstrometryFit(Fit):
    """One object's orbit: heliocentric, on the ecliptic of J2000, in au and days, at a TDB Julian date.

    `residuals` are east and north on the sky, in radians, for the rows of `observations` less their
    `bias`.

    If the orbit is undetermined, `state` and `residuals` are those of a central member of its
    cloud. `chi_square` is always the least that any orbit reached.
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
    _errors: Errors
    """Of the optical observations."""
    _parabolic: bool
    _anchor: int
    """The observation, counting the optical ones and then radar's, at whose time the candidates hold."""
    _candidates: Float[np.ndarray, "k p"]
    """The best state and constants, then those of any rivals. There are none if no orbit was found."""

    @property
    def radar(self) -> Radar | None:
        """The object's radar astrometry."""
        return self.observations.radar

    @property
    def parabolic(self) -> bool:
        """Whether e was held at 1."""
        return self._parabolic

    @property
    def sigmas(self) -> Float[np.ndarray, "m 2"]:
        """Of each observation's whole error under the error model, like `residuals`."""
        return self._errors.sigmas

    @property
    def bias(self) -> Float[np.ndarray, "m 2"]:
        """What was subtracted from each observation for its star catalogue, like `residuals`."""
        return self._errors.bias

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

    def likelihood(self) -> "Likelihood":
        """Return the log-likelihood that this fit maximised, as a JAX function of the state at `epoch`.

        It has the fit's own forces and errors, and only the observations that the fit used.
        """
        from jorbit.fitting.astrometry.likelihood import likelihood_of

        self._require_orbit()
        kept = self.observations[np.asarray(self.used)]
        if self.radar is not None:
            kept = dataclasses.replace(kept, radar=self.radar[self.radar_used] or None)
        errors = take(self._errors, np.flatnonzero(self.used))
        return likelihood_of(prepare(kept, errors), float(self.epoch), self.dynamics)

    def observe(
        self, where: Observer, state: Float[ArrayLike, "*n 6"] | None = None
    ) -> tuple[Float[Array, "*n m"], Float[Array, "*n m"]]:
        """Return the right ascension and declination, in radians, under the fit's own forces.

        Args:
            where: `jorbit.observer(site, jd_utc)`, for any dates.
            state: other states at `epoch`, such as those of `cloud()`; by default the fit's.
        """
        self._require_orbit()
        dynamics = self.dynamics
        if isinstance(dynamics, Planets) and isinstance(where, Observer):
            dates = np.append(where.jd_tdb, self.epoch)
            dynamics = dynamics.with_span(dates.min(), dates.max())
        return observe(self.state if state is None else state, self.epoch, where, dynamics)

    def _require_orbit(self) -> None:
        if not np.isfinite(self.state).all():
            raise InputError(f"{self.name} has no orbit. {Status(int(self.status)).message}")

    def table(self) -> dict[str, np.ndarray]:
        """Return a row for each observation, optical and then radar, as columns for a file or a DataFrame.

        `kind` is "optical", "delay" or "doppler". A delay is in microseconds and a Doppler shift in
        Hz.
        """
        optical = self.observations
        radar = self.radar
        radar_sigmas = np.zeros(0) if radar is None else echo_sigma(radar)
        tables: list[Observations | Radar] = [optical] if radar is None else [optical, radar]
        count, sky = (
            len(optical),
            {"residual": np.asarray(self.residuals), "sigma": self.sigmas, "bias": self.bias},
        )
        doppler = np.zeros(0, bool) if radar is None else radar.doppler
        columns = {
            "name": np.full(count + len(doppler), self.name),
            "file": np.concatenate(
                [np.full(len(t), t.source) if t.file is None else t.file for t in tables]
            ),
            "line": np.concatenate([table.line for table in tables]),
            "jd_utc": np.concatenate([table.jd_utc for table in tables]),
            "site": np.concatenate([optical.site, *([] if radar is None else [radar.receiver])]),
            "kind": np.append(np.full(count, "optical"), np.where(doppler, "doppler", "delay")),
            "used": np.append(self.used, self.radar_used),
        }
        for word, values in sky.items():
            padded = np.pad(values / ARCSEC, [(0, len(doppler)), (0, 0)], constant_values=np.nan)
            columns |= {f"ra_{word}_arcsec": padded[:, 0], f"dec_{word}_arcsec": padded[:, 1]}
        for word, echoes in {"residual": self.radar_residuals, "sigma": radar_sigmas}.items():
            columns[f"radar_{word}"] = np.append(
                np.full(count, np.nan), echoes * np.where(doppler, 1, 1e6)
            )
        return columns

    def cloud(self, count: int = 100, *, seed: int = 0) -> Float[np.ndarray, "n 6"]:
        """Return up to `count` states at the epoch that all fit. `with_cloud` gives their weights too."""
        return self._cloud(count, seed).states

    def with_cloud(self, count: int = 100, *, seed: int = 0) -> Orbits:
        """Return `orbits` with a `cloud` and its `cloud_weights`. Use them if the orbit is not determined.

        The weights are probabilities, as even as they can be. Their prior is uniform in the
        distance and the radial velocity, over bound orbits.
        """
        if not len((cloud := self._cloud(count, seed)).states):
            return self.orbits
        states, weights = (np.fromiter([column], object) for column in cloud)
        return dataclasses.replace(self.orbits, cloud=states, cloud_weights=weights)

    def _cloud(self, count: int, seed: int) -> Cloud:
        require_float64()
        if count < 1:
            raise InputError(f"A cloud needs a count of at least 1, not {count}.")
        if not len(self._candidates):
            return Cloud(np.zeros((0, 6)), np.zeros(0))
        table = prepare(self.observations, self._errors)
        rows = np.flatnonzero(np.append(self.used, self.radar_used))
        arc = Arcs(table, rows, Segments(np.array([len(rows)])))
        dof = int(self.dof) - self._parabolic
        fitted = Fitted(
            arc, self._anchor, self._candidates[:, :6], self.dynamics, float(self.chi_square), dof
        )
        states, weights = draw_cloud(fitted, count, np.random.default_rng(seed))

        drawn_at = np.full(len(states), table.times[self._anchor])
        if drawn_at[0] != self.epoch:
            dates = np.full((len(states), 1), self.epoch)
            states = move(
                self.dynamics, (), states, drawn_at, dates, shared=count > MANY_DRAWS
            ).states[:, 0]
        reached = np.isfinite(states).all(1)
        return Cloud(states[reached], weights[reached] / weights[reached].sum())

    def __repr__(self) -> str:
        status = Status(int(self.status))
        lines = [f"Fit of {self.name}: {status.name.lower().replace('_', ' ')}"]
        if np.isfinite(self.state).all():
            q, e, i, *_ = map(float, self.elements)
            counts = (
                [
                    f"{self.used.sum()} of {len(self.used)} observations, rms {self.rms / ARCSEC:.2f}″"
                ]
                if self.used.any()
                else []
            )
            counts += (
                [f"{self.radar_used.sum()} of {len(self.radar_used)} radar echoes"]
                if self.radar
                else []
            )
            lines += [
                "; ".join(counts),
                f"q = {q:.6g} au, e = {e:.6g}, i = {np.degrees(i):.4f}° at JD {self.epoch:.5f}",
            ]
            sigmas = np.sqrt(np.diag(self.full_covariance))[6:]
            for (name, value), sigma in zip(self.parameters.items(), sigmas, strict=True):
                lines.append(
                    f"{name} = {value:.4g} ± {sigma:.2g} {'days' if name == 'DT' else 'au/day²'}"
                )
        return "\n  ".join(lines if status == Status.CONVERGED else [*lines, status.message])
