"""The orbits that an ephemeris gives without a fit."""

import numpy as np

from jorbit.formats.table.reporting import Log
from jorbit.records.orbits import Orbits
from jorbit.records.positions import Positions


def last_states(positions: Positions, log: Log) -> Orbits:
    """Return each object's latest state as its orbit, in the order of their first rows."""
    if positions.velocities is None:
        log.fail(
            "the file has positions but not their velocities, so it holds no orbit. "
            "Fit one with `jorbit fit`."
        )
    latest = dict.fromkeys(positions.name.tolist(), 0)
    in_time = np.argsort(positions.times, kind="stable")
    latest.update(zip(positions.name[in_time].tolist(), in_time.tolist(), strict=True))
    rows = np.array(list(latest.values()))
    if len(rows) < len(positions):
        log.note(
            "each object's last state was taken as its orbit. "
            "For one that follows all its states, use `jorbit fit`."
        )
    return Orbits(
        name=positions.name[rows],
        epoch=positions.times[rows],
        state=np.hstack([positions.positions[rows], positions.velocities[rows]]),
        mu=np.full(len(rows), positions.mu),
        frame=positions.frame,
        origin=positions.origin,
        length_unit=positions.length_unit,
        time_unit=positions.time_unit,
        epoch_remainder=None if positions.remainder is None else positions.remainder[rows],
    )
