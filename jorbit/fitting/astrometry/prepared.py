"""Observations made ready to fit: placed in the solar system, debiased, and given their errors."""

from typing import NamedTuple

import numpy as np
from jax import tree
from jaxtyping import Array, Bool, Float, Int

from jorbit.errors import InputError
from jorbit.frames import to_ecliptic
from jorbit.records.observations import Observations
from jorbit.runtime.batching import concatenate, take
from jorbit.sky.apparitions import sky_axes
from jorbit.sky.error_model import AnyErrorModel, choose_error_model
from jorbit.sky.light_bending import is_still_bent, star_bending
from jorbit.sky.observers import Observer, locate
from jorbit.sky.radar import Echoes, echo_sigma, echoes
from jorbit.sky.whitening import Errors, Shared, row_weights


class Sightlines(NamedTuple):
    """From where, and in which direction, each of m observations was made. All is ecliptic."""

    site: Float[np.ndarray | Array, "m 3"]
    sun_velocity: Float[np.ndarray | Array, "m 3"]
    axes: Float[np.ndarray, "m 3 3"]
    """East, north, and the observed direction."""


class Prepared(NamedTuple):
    """A table of optical observations and then radar's, as rows of two residuals.

    A delay or a Doppler shift is a row's first residual, and the second is zero.
    """

    observer: Observer
    axes: Float[np.ndarray, "m 3 3"]
    """East, north and the debiased direction, on the ecliptic; zero for radar."""
    errors: Errors
    weight: Float[np.ndarray, "m 2 2"]
    """Whitens a row's whole error, as if it shared none."""
    echo: Int[np.ndarray, " m"]
    """Each row's place in `echoes`; −1 if it is optical."""
    echoes: Echoes | None = None

    @property
    def times(self) -> Float[np.ndarray, " m"]:
        """TDB Julian dates."""
        return np.asarray(self.observer.jd_tdb)

    @property
    def optical(self) -> Bool[np.ndarray, " m"]:
        return self.echo < 0

    def sightlines(self, rows: Int[np.ndarray, " k"]) -> Sightlines:
        """Return the geometry of some rows."""
        site, sun_velocity = map(np.asarray, (self.observer.position, self.observer.sun_velocity))
        return take(Sightlines(site, sun_velocity, self.axes), rows)

    def observer_states(self, rows: Int[np.ndarray, "..."]) -> Float[np.ndarray, "... 6"]:
        """Return the heliocentric state of the observer in some rows."""
        return np.concatenate([self.observer.position[rows], self.observer.velocity[rows]], -1)

    def with_errors(self, rows: Int[np.ndarray, " k"], errors: Errors) -> "Prepared":
        """Return the table with other errors in some rows. Their bias stays."""

        def put(column: np.ndarray, values: np.ndarray) -> np.ndarray:
            column = column.copy()
            column[rows] = values
            return column

        changed = tree.map(put, self.errors, errors)._replace(bias=self.errors.bias)
        return self._replace(
            errors=changed, weight=put(self.weight, row_weights(errors.covariance))
        )


def errors_of(observations: Observations, error_model: AnyErrorModel) -> Errors:
    """Return what an error model says of the observations, once it is seen to make sense."""
    errors = choose_error_model(error_model)(observations)
    if not isinstance(errors, Errors) or np.shape(errors.independent) != (len(observations), 2, 2):
        raise InputError(
            "An error model must return Errors with a row for each observation, "
            "as ErrorModel() does."
        )
    return errors


def _bending_left(observations: Observations, observer: Observer) -> Float[np.ndarray, "n 2"]:
    """Return the star's bending that a reduction takes out of a position, where it has not."""
    bending = np.zeros((len(observations), 2))
    rows = is_still_bent(observations)
    if rows.any():
        axes = to_ecliptic(sky_axes(observations.ra[rows], observations.dec[rows]))
        bending[rows] = star_bending(axes, np.asarray(observer.position)[rows])
    return bending


def prepare(observations: Observations, errors: Errors) -> Prepared:
    """Return the observations in their own order, and then their radar. `errors` are optical."""
    observer = locate(
        observations.site,
        observations.jd_utc,
        offset=observations.offset,
        geodetic=observations.geodetic,
    )
    east, north = (errors.bias + _bending_left(observations, observer)).T
    ra = observations.ra - east / np.cos(observations.dec)
    axes = to_ecliptic(sky_axes(ra, observations.dec - north))
    optical = Prepared(observer, axes, errors, row_weights(errors.covariance), np.full(len(ra), -1))
    if not observations.radar:
        return optical

    stations = echoes(observations.radar)
    count = len(observations.radar)
    covariance = np.tile(np.eye(2), (count, 1, 1))
    covariance[:, 0, 0] = echo_sigma(observations.radar) ** 2
    nothing_shared = tuple(
        Shared(np.zeros((count, *level.shifts.shape[1:])), np.zeros(count, int))
        for level in errors.shared
    )
    radar = Prepared(
        observer=stations.receiver,
        axes=np.zeros((count, 3, 3)),
        errors=Errors(covariance, nothing_shared, bias=np.zeros((count, 2))),
        weight=row_weights(covariance),
        echo=np.arange(count),
    )
    return concatenate([optical, radar])._replace(echoes=stations)
