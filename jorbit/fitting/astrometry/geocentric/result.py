"""What `fit_astrometry` returns for a satellite."""

import dataclasses
from typing import NoReturn

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jorbit.clock import ExactDates
from jorbit.constants import ARCSEC
from jorbit.dynamics.earth import Earth
from jorbit.errors import InputError
from jorbit.fitting.astrometry.cloud import Cloud
from jorbit.fitting.astrometry.result import AstrometryFit
from jorbit.pickles import pickle_as
from jorbit.records.orbits import Orbits
from jorbit.sky.astrometry import observe
from jorbit.sky.observers import Observer

MARGIN = 0.01  # days that are loaded beyond the dates, for the difference between UTC and TDB


@pickle_as("SatelliteAstrometryFit")
@dataclasses.dataclass(frozen=True, repr=False)
class SatelliteFit(AstrometryFit):
    """A satellite's orbit from directions, in the GCRF in km and km/s.

    `epoch` is a TDB Julian date, and `dynamics` is an `Earth`.
    """

    epoch_remainder: float
    """The days that `epoch` leaves out."""

    @property
    def orbits(self) -> Orbits:
        """The orbit and its forces as a table of one row, which `ephemeris` takes."""
        from jorbit.fitting import output

        orbits = output.orbits_of([self])
        return orbits if self.determined else dataclasses.replace(orbits, covariance=None)

    def likelihood(self) -> NoReturn:
        """Raise an error: only a fit about the Sun has this."""
        raise InputError(
            f"{self.name} is a satellite, whose fit has no likelihood(). Build one on fit.observe."
        )

    def observe(
        self, where: Observer, state: Float[ArrayLike, "*n 6"] | None = None
    ) -> tuple[Float[Array, "*n m"], Float[Array, "*n m"]]:
        """Return the right ascension and declination, in radians, under the fit's own forces.

        Args:
            where: `jorbit.observer(site, jd_utc)`, for any dates.
            state: other states at `epoch`; by default the fit's.
        """
        self._require_orbit()
        dates = np.append(getattr(where, "jd_tdb", []), self.epoch)
        earth = Earth.of(self.force_model, dates.min() - MARGIN, dates.max() + MARGIN)
        epoch = earth.seconds(ExactDates(np.asarray(self.epoch), np.asarray(self.epoch_remainder)))
        return observe(self.state if state is None else state, epoch, where, earth)

    def cloud(self, count: int = 100, *, seed: int = 0) -> Float[np.ndarray, "n 6"]:
        """Return draws from the covariance; or if there is none, the few orbits that were found."""
        return self._cloud(count, seed).states

    def with_cloud(self, count: int = 100, *, seed: int = 0) -> Orbits:
        """Return `orbits`. The rival orbits of a satellite have no probabilities to keep."""
        return self.orbits

    def _cloud(self, count: int, seed: int) -> Cloud:
        if count < 1:
            raise InputError(f"A cloud needs a count of at least 1, not {count}.")
        states = self._candidates[:count, :6]
        if self.determined:
            noise = np.random.default_rng(seed).normal(size=(count, 6))
            states = np.asarray(self.state) + noise @ np.linalg.cholesky(self.covariance).T
        return Cloud(states, np.ones(len(states)) / max(len(states), 1))

    def _orbit_lines(self) -> list[str]:
        q, e, i, *_ = map(float, self.elements)
        lines = [
            f"{self.used.sum()} of {len(self.used)} observations, rms {self.rms / ARCSEC:.2f}″",
            f"q = {q:.6g} km, e = {e:.6g}, i = {np.degrees(i):.4f}° about the Earth, "
            f"at JD {self.epoch:.5f}",
        ]
        sigmas = np.sqrt(np.diag(self.full_covariance))[6:]
        for (name, value), sigma in zip(self.parameters.items(), sigmas, strict=True):
            lines.append(f"{name} = {value:.4g} ± {sigma:.2g} m²/kg")
        return lines
