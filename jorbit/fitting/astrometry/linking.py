"""Recognising one object under two designations, when no record gives both."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jorbit.fitting.astrometry.measurement import rough_positions
from jorbit.fitting.astrometry.result import AstrometryFit
from jorbit.frames import to_ecliptic
from jorbit.records.observations import Observations
from jorbit.sky.apparitions import sky_axes
from jorbit.sky.observers import locate
from jorbit.status import Status

# A file of one object's history holds a few designations. One of many objects is taken at its word.
_MOST_DESIGNATIONS = 4
# Two bodies and a short arc can be this far off after some years; a chance neighbour then fails the
# joint fit.
_NEAR = np.radians(15)


def _could_be(main: AstrometryFit, other: AstrometryFit) -> bool:
    own, theirs = main.observations.jd_utc, other.observations.jd_utc
    if main.status != Status.CONVERGED or not len(own) * len(theirs):
        return False
    # Objects seen on the same night were told apart by their observers.
    if abs(own[:, None] - theirs[None, :: len(theirs) // 100 + 1]).min() < 1:
        return False
    nearest = other.observations[np.argmin(abs(theirs - main.epoch))]
    observer = locate(
        nearest.site, nearest.jd_utc, offset=nearest.offset, geodetic=nearest.geodetic
    )
    sight = (
        rough_positions(main.state, np.asarray(observer.jd_tdb - main.epoch))[0]
        - observer.position[0]
    )
    seen = to_ecliptic(sky_axes(nearest.ra, nearest.dec)[0, 2])
    return bool(sight @ seen > np.cos(_NEAR) * np.linalg.norm(sight))


def _renamed(table: Any, names: list[str], name: str) -> Any:
    """Return the rows of some objects, optical or radar, under one name; None if there are none."""
    rows = table and table[np.isin(table.name, names)]
    return dataclasses.replace(rows, name=np.full(len(rows), name)) if rows else None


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
    joined = {main.name}
    for other in filter(lambda other: _could_be(main, other), others):
        rows, radar = (
            _renamed(table, [*joined, other.name], main.name)
            for table in (observations, observations.radar)
        )
        [joint] = refit(dataclasses.replace(rows, radar=radar))
        theirs = np.isin(joint.observations.jd_utc, other.observations.jd_utc)
        if (
            joint.status == Status.CONVERGED
            and min(joint.used[theirs].mean(), joint.used[~theirs].mean()) >= 0.75
        ):
            report(
                f"{other.name} and {main.name} lie on one orbit, and are fitted together as {main.name}."
            )
            main, joined = joint, joined | {other.name}
    return [
        main if fit.name == main.name else fit
        for fit in fits
        if fit.name == main.name or fit.name not in joined
    ]
