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
from jorbit.fitting.astrometry.motion import covariance_size, move, places_in_covariance
from jorbit.fitting.astrometry.prepared import prepare
from jorbit.fitting.result import Fit
from jorbit.pickles import pickle_as
from jorbit.records.forces import ForceModel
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

_MICROSECONDS = 1e6  # in a second


def _files(table: Observations | Radar) -> np.ndarray:
    return np.full(len(table), table.source) if table.file is None else table.file


@pickle_as("AstrometryFit")
@dataclasses.dataclass(frozen=True)
class AstrometryFit(Fit):
    """One object's orbit, in au and days: heliocentric, on the ecliptic of J2000, in TDB.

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
    """The observation at whose time the candidates hold. Radar's follow the optical ones."""
    _candidates: Float[np.ndarray, "k p"]
    """The best state and constants, then any rival's. It is empty if no orbit was found."""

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
        """The orbit and its forces as a table of one row, which `ephemeris` takes."""
        places = places_in_covariance(self.parameters)
        covariance = np.zeros((covariance_size(self.parameters),) * 2)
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
        """Return the log-likelihood that this fit maximised, as a function of the state.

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
        """Return a row for each observation, as columns for a file or a DataFrame.

        Radar follows the optical rows. `kind` is "optical", "delay" or "doppler". A delay is in
        microseconds and a Doppler shift in Hz.
        """
        optical = self.observations
        tables: list[Observations | Radar] = [optical]
        sites = optical.site
        doppler = np.zeros(0, bool)
        radar_sigmas = np.zeros(0)
        if self.radar is not None:
            tables.append(self.radar)
            sites = np.append(sites, self.radar.receiver)
            doppler = self.radar.doppler
            radar_sigmas = echo_sigma(self.radar)

        columns = {
            "name": np.full(len(sites), self.name),
            "file": np.concatenate([_files(table) for table in tables]),
            "line": np.concatenate([table.line for table in tables]),
            "jd_utc": np.concatenate([table.jd_utc for table in tables]),
            "site": sites,
            "kind": np.append(["optical"] * len(optical), np.where(doppler, "doppler", "delay")),
            "used": np.append(self.used, self.radar_used),
        }
        angles = {"residual": np.asarray(self.residuals), "sigma": self.sigmas, "bias": self.bias}
        for word, values in angles.items():
            padded = np.pad(values / ARCSEC, [(0, len(doppler)), (0, 0)], constant_values=np.nan)
            columns[f"ra_{word}_arcsec"] = padded[:, 0]
            columns[f"dec_{word}_arcsec"] = padded[:, 1]
        radar_unit = np.where(doppler, 1, _MICROSECONDS)
        for word, echoes in {"residual": self.radar_residuals, "sigma": radar_sigmas}.items():
            columns[f"radar_{word}"] = np.append(np.full(len(optical), np.nan), echoes * radar_unit)
        return columns

    def cloud(self, count: int = 100, *, seed: int = 0) -> Float[np.ndarray, "n 6"]:
        """Return up to `count` states that all fit. `with_cloud` gives their weights too."""
        return self._cloud(count, seed).states

    def with_cloud(self, count: int = 100, *, seed: int = 0) -> Orbits:
        """Return `orbits` with a `cloud` and its `cloud_weights`, for an undetermined orbit.

        The weights are probabilities, as even as they can be. Their prior is uniform in the
        distance and the radial velocity, over bound orbits.
        """
        cloud = self._cloud(count, seed)
        if not len(cloud.states):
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

    def _orbit_lines(self) -> list[str]:
        counts = []
        if self.used.any():
            used = f"{self.used.sum()} of {len(self.used)} observations"
            counts.append(f"{used}, rms {self.rms / ARCSEC:.2f}″")
        if self.radar:
            counts.append(f"{self.radar_used.sum()} of {len(self.radar_used)} radar echoes")
        q, e, i, *_ = map(float, self.elements)
        lines = [
            "; ".join(counts),
            f"q = {q:.6g} au, e = {e:.6g}, i = {np.degrees(i):.4f}° at JD {self.epoch:.5f}",
        ]
        sigmas = np.sqrt(np.diag(self.full_covariance))[6:]
        for (name, value), sigma in zip(self.parameters.items(), sigmas, strict=True):
            unit = "days" if name == "DT" else "au/day²"
            lines.append(f"{name} = {value:.4g} ± {sigma:.2g} {unit}")
        return lines

    def __repr__(self) -> str:
        status = Status(int(self.status))
        lines = [f"Fit of {self.name}: {status.name.lower().replace('_', ' ')}"]
        if np.isfinite(self.state).all():
            lines += self._orbit_lines()
        if status != Status.CONVERGED:
            lines.append(status.message)
        return "\n  ".join(lines)
