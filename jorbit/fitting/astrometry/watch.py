"""The impact watch: whether an object that was last seen near the Earth hits in the days that follow."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from jorbit import de440
from jorbit.dynamics.encounters import Approach, approaches_of
from jorbit.dynamics.tables import planet_paths
from jorbit.fitting.astrometry.measurement import rough_positions
from jorbit.status import Status

if TYPE_CHECKING:
    from jorbit.fitting.astrometry.result import AstrometryFit

# An object last seen within this many au of the Earth is followed for so many days more.
NEARBY, WATCH_DAYS = 0.05, 30.0


def _last_seen(fit: "AstrometryFit") -> float:
    return float(fit.observations.jd_utc[-1] if len(fit.observations) else fit.epoch)


def _distances(states: Float[np.ndarray, "n 6"], epochs: np.ndarray, dates: np.ndarray) -> Float[np.ndarray, " n"]:
    return np.linalg.norm(rough_positions(states, dates - epochs) - de440.body_state("earth", dates)[:, :3], axis=1)


def could_hit(fits: Sequence["AstrometryFit"]) -> Bool[np.ndarray, " n"]:
    """Return whether each fit is a good one among the planets, of an object that may have been near when last seen."""
    states, epochs = np.array([fit.state for fit in fits]), np.array([fit.epoch for fit in fits])
    last = np.array([_last_seen(fit) for fit in fits])
    # After a long arc, two bodies from the epoch say little about where the object is; then look anyway.
    inner = np.linalg.norm(states[:, :3], axis=1) <= 5
    near = np.where(abs(last - epochs) < 365, _distances(states, epochs, last) <= NEARBY, inner)
    return near & [fit.status == Status.CONVERGED and hasattr(fit.dynamics, "paths") for fit in fits]


def impacts(fit: "AstrometryFit") -> list[Approach]:
    """Return the impact, if any, within `WATCH_DAYS` of the last observation."""
    last = _last_seen(fit)
    events = approaches_of(fit.orbits, last, min(last + WATCH_DAYS, de440.LAST_JD), NEARBY)
    return [event for event in events if event.impact]


def share_that_hits(fit: "AstrometryFit", cloud: Float[np.ndarray, "k 6"], weights: Float[np.ndarray, " k"]) -> float:
    """Return the weight of the members of a cloud that hit within `WATCH_DAYS`; zero if most are far away."""
    last = np.full(len(cloud), _last_seen(fit))
    if (
        not hasattr(fit.dynamics, "paths")
        or weights[_distances(cloud, np.asarray(fit.epoch), last) <= NEARBY].sum() < 0.5
    ):
        return 0.0
    members = dataclasses.replace(fit.orbits[np.zeros(len(cloud), int)], state=cloud)
    status = planet_paths(members, np.minimum(last[:1] + WATCH_DAYS, de440.LAST_JD))[2]
    return float(weights[status == Status.IMPACT].sum())
