"""`jorbit fit` on astrometry."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jorbit import de440
from jorbit.cli.terminal import note, progress_bar
from jorbit.constants import ARCSEC
from jorbit.dynamics.encounters import approaches_of
from jorbit.dynamics.tables import planet_paths
from jorbit.errors import InputError
from jorbit.fitting.astrometry.fit import fit_astrometry
from jorbit.fitting.astrometry.linking import link
from jorbit.fitting.astrometry.model import rough_positions
from jorbit.fitting.astrometry.result import AstrometryFit
from jorbit.fitting.records import Record, fit_records, prepare_records
from jorbit.records.observations import Observations
from jorbit.sky.observers import screen
from jorbit.status import Status

_CLOUD_SIZE, _SMALL_CLOUD_SIZE = 100, 24  # for a few objects, and for each of many
# An object last seen within this many au of the Earth is followed for some days more, in case it hits.
_NEARBY, _WATCH_DAYS = 0.05, 30.0


def _could_hit(fits: Sequence[AstrometryFit]) -> np.ndarray:
    """Return whether each object may have been near the Earth when last seen."""
    states, last = np.array([fit.state for fit in fits]), np.array([fit.observations.jd_utc[-1] for fit in fits])
    steps = last - [fit.epoch for fit in fits]
    distance = np.linalg.norm(rough_positions(states, steps) - de440.body_state("earth", last)[:, :3], axis=1)
    # After a long arc, two bodies from the epoch say little about where the object is; then look anyway.
    return np.where(abs(steps) < 365, distance <= _NEARBY, np.linalg.norm(states[:, :3], axis=1) <= 5)


def _impacts(fit: AstrometryFit) -> list[dict[str, Any]]:
    last = fit.observations.jd_utc[-1]
    events = approaches_of(fit.orbits, last, min(last + _WATCH_DAYS, de440.LAST_JD), _NEARBY)
    return [event.record() for event in events if event.impact]


def _warn_of_cloud(fit: AstrometryFit, cloud: np.ndarray) -> None:
    """Say so if most of a cloud hits. It is no posterior, so a few members that do mean little."""
    last = fit.observations.jd_utc[-1]
    places = rough_positions(cloud, np.full(len(cloud), last - fit.epoch)) - de440.body_state("earth", last)[:3]
    if np.median(np.linalg.norm(places, axis=1)) > _NEARBY:
        return
    members = dataclasses.replace(fit.orbits[np.zeros(len(cloud), int)], state=cloud)
    hits = np.sum(planet_paths(members, np.array([min(last + _WATCH_DAYS, de440.LAST_JD)]))[2] == Status.IMPACT)
    if 2 * hits > len(cloud):
        note(
            f"IMPACT likely: {hits} of {len(cloud)} orbits that fit {fit.name} hit a body within "
            f"{_WATCH_DAYS:.0f} days. `jorbit approaches --cloud` says where and when."
        )


def fit_observations(
    observations: Observations,
    *,
    planets: bool,
    epoch: float | None,
    nongravitational: Sequence[str] = (),
    law: str = "inverse-square",
    strict: bool = False,
) -> tuple[list[AstrometryFit], list[Record]]:
    """Fit each object, and return the fits with their records."""
    prepare_records()
    observations, messages = screen(observations)
    for message in messages:
        if strict:
            raise InputError(message)
        note(message)
    dynamics: Any = "planets" if planets else "two-body"
    if planets and law != "inverse-square" and len(observations):
        from jorbit.dynamics.planets import Planets

        dates = np.append(observations.jd_utc, [] if epoch is None else epoch)
        dynamics = Planets(max(dates.min() - 1, de440.FIRST_JD), min(dates.max() + 1, de440.LAST_JD), law=law)
    refit = functools.partial(
        fit_astrometry, dynamics=dynamics, epoch=epoch, nongravitational=nongravitational, report=note
    )
    with progress_bar("Fitting") as progress:
        fits = refit(observations, progress=progress)
    if jax.process_count() == 1:  # a share of many objects can look like the few designations of one
        fits = link(observations, fits, refit, note)
    labels = {"frame": "ecliptic", "origin": "sun", "dynamics": "planets" if planets else "two-body"}
    records = fit_records([fit.name for fit in fits], fits, rms_unit=ARCSEC, **labels)

    with progress_bar("Finishing") as progress:
        for done, fit, record, near in zip(itertools.count(1), fits, records, _could_hit(fits)):
            if np.isfinite(fit.absolute_magnitude):
                record["H"] = round(fit.absolute_magnitude, 2)
            if fit.parameters and record["state"] is not None:
                table = fit.orbits
                record |= {"nongravitational": table.nongravitational[0], "law": law}  # type: ignore[index]
                record["covariance"] = None if table.covariance is None else table.covariance[0]
            if fit.status == Status.UNDETERMINED:
                record["cloud"] = fit.cloud(_CLOUD_SIZE if len(fits) <= 5 else _SMALL_CLOUD_SIZE)
                if planets and len(record["cloud"]):
                    _warn_of_cloud(fit, record["cloud"])
            if planets and near and fit.status == Status.CONVERGED and (impacts := _impacts(fit)):
                record["approaches"] = impacts
            progress(done, len(fits))
    return fits, records
