"""Recognising one object under two designations, when no record gives both."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jorbit.fitting.astrometry.measurement import rough_positions
from jorbit.fitting.astrometry.result import AstrometryFit
from jorbit.frames import to_ecliptic
from jorbit.records.observations import Observations, Radar
from jorbit.sky.apparitions import sky_axes
from jorbit.sky.observers import locate
from jorbit.status import Status

# A file of one object's history holds a few designations. One of many objects is taken at its word.
_MOST_DESIGNATIONS = 4
# Two bodies and a short arc can be this far off after some years; a chance neighbour then fails the
# joint fit.
_NEAR = np.radians(15)
_LEAST_USED = 0.75  # of each designation's observations, in a joint fit that shows them to be one
_SAMPLED_DATES = 100  # of the other object, in looking for a night that both were seen

Table = TypeVar("Table", Observations, Radar)


def _could_be(main: AstrometryFit, other: AstrometryFit) -> bool:
    """Return whether the main object's orbit passes near where the other object was seen."""
    own_dates = main.observations.jd_utc
    other_dates = other.observations.jd_utc
    if main.status != Status.CONVERGED or not len(own_dates) or not len(other_dates):
        return False
    # Objects seen on the same night were told apart by their observers.
    sample = other_dates[:: len(other_dates) // _SAMPLED_DATES + 1]
    if abs(own_dates[:, None] - sample[None]).min() < 1:
        return False

    row = other.observations[np.argmin(abs(other_dates - main.epoch))]
    observer = locate(row.site, row.jd_utc, offset=row.offset, geodetic=row.geodetic)
    [position] = rough_positions(main.state, np.asarray(observer.jd_tdb - main.epoch))
    predicted = position - observer.position[0]
    seen = to_ecliptic(sky_axes(row.ra, row.dec)[0, 2])
    return bool(predicted @ seen > np.cos(_NEAR) * np.linalg.norm(predicted))


def _renamed(table: Table, names: list[str], name: str) -> Table:
    """Return the rows of some objects, under one name."""
    rows = table[np.isin(table.name, names)]
    return dataclasses.replace(rows, name=np.full(len(rows), name))


def _as_one(observations: Observations, names: list[str], name: str) -> Observations:
    radar = None if observations.radar is None else _renamed(observations.radar, names, name)
    return dataclasses.replace(_renamed(observations, names, name), radar=radar or None)


def _explains_both(joint: AstrometryFit, other: AstrometryFit) -> bool:
    if joint.status != Status.CONVERGED:
        return False
    is_other = np.isin(joint.observations.jd_utc, other.observations.jd_utc)
    return all(joint.used[rows].mean() >= _LEAST_USED for rows in (is_other, ~is_other))


def linked(
    observations: Observations,
    fits: list[AstrometryFit],
    refit: Callable[[Observations], list[AstrometryFit]],
    report: Callable[[str], None],
) -> list[AstrometryFit]:
    """Return the fits, with those that one orbit explains joined to the best observed one."""
    if not 1 < len(fits) <= _MOST_DESIGNATIONS:
        return fits
    main, *others = sorted(fits, key=lambda fit: (fit.status != Status.CONVERGED, -len(fit.used)))
    absorbed: list[str] = []
    for other in others:
        if not _could_be(main, other):
            continue
        [joint] = refit(_as_one(observations, [main.name, *absorbed, other.name], main.name))
        if _explains_both(joint, other):
            report(
                f"{other.name} and {main.name} lie on one orbit, "
                f"and are fitted together as {main.name}."
            )
            main = joint
            absorbed.append(other.name)
    return [main if fit.name == main.name else fit for fit in fits if fit.name not in absorbed]
