"""Whether an object that was last seen near the Earth hits it in the days that follow."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import erfa
import numpy as np
from jaxtyping import Bool, Float

from jorbit import de440
from jorbit.constants import GM_SUN
from jorbit.dynamics.encounters import Approach, approaches_of
from jorbit.dynamics.heliocentric import planet_paths
from jorbit.dynamics.planets import Planets
from jorbit.fitting.astrometry.measurement import rough_positions
from jorbit.status import Status

if TYPE_CHECKING:
    from jorbit.fitting.astrometry.result import AstrometryFit

# An object last seen within this many au of the Earth is followed for so many days more.
NEARBY = 0.05
WATCH_DAYS = 30.0
# Two bodies from the epoch say little about where an object is after this many days. It is then
# followed if its perihelion, in au, is below a limit that leaves room beyond the 1.3 of a
# near-Earth object.
_LONG_ARC = 365.0
_FARTHEST_PERIHELION = 1.5
# If most of a cloud hits, its best orbit passes within this many au, which is 23 radii of the
# Earth, without the Earth's pull. The path is taken as straight between so many dates.
_NEAR_MISS = 0.001
_WATCH_DATES = 16
# A track that is straight and steady on the sky fits distant orbits too, and those take most of a
# cloud's weight. It counts as bent if the best orbit gains this much chi-square over such a track.
# The first three observations of 2014 AA, of whose cloud just over half hits, gain 26.
_BENT = 9.0


def _last_seen(fit: "AstrometryFit") -> float:
    return float(fit.observations.jd_utc[-1] if len(fit.observations) else fit.epoch)


def _from_earth(
    states: Float[np.ndarray, "n 6"], epochs: np.ndarray, dates: np.ndarray
) -> Float[np.ndarray, "n 3"]:
    return rough_positions(states, dates - epochs) - de440.body_state("earth", dates)[:, :3]


def _distances(
    states: Float[np.ndarray, "n 6"], epochs: np.ndarray, dates: np.ndarray
) -> Float[np.ndarray, " n"]:
    return np.linalg.norm(_from_earth(states, epochs, dates), axis=1)


def _perihelia(states: Float[np.ndarray, "n 6"]) -> Float[np.ndarray, " n"]:
    position = states[:, :3]
    velocity = states[:, 3:]
    semi_latus = np.sum(np.cross(position, velocity) ** 2, axis=1) / GM_SUN
    binding = 2 / np.linalg.norm(position, axis=1) - np.sum(velocity**2, axis=1) / GM_SUN
    return semi_latus / (1 + np.sqrt(abs(1 - semi_latus * binding)))


def _least_distances(
    states: Float[np.ndarray, "n 6"], epochs: np.ndarray, last: np.ndarray
) -> Float[np.ndarray, " n"]:
    """Return how near the Earth each conic comes within `WATCH_DAYS` of the date `last`."""
    dates = np.minimum(last[:, None] + np.linspace(0, WATCH_DAYS, _WATCH_DATES), de440.LAST_JD)
    places = _from_earth(states.repeat(_WATCH_DATES, 0), epochs.repeat(_WATCH_DATES), dates.ravel())
    places = places.reshape(*dates.shape, 3)
    starts = places[:, :-1]
    chords = np.diff(places, axis=1)
    with np.errstate(invalid="ignore"):  # a chord has no length where DE440 ends
        along = np.nan_to_num(-np.vecdot(starts, chords) / np.vecdot(chords, chords)).clip(0, 1)
    return np.linalg.norm(starts + along[..., None] * chords, axis=-1).min(axis=1)


def _gain_over_steady_motion(fit: "AstrometryFit") -> float:
    """Return by how much chi-square the orbit fits better than uniform motion on the sky."""
    seen = fit.observations[np.asarray(fit.used)]
    directions = erfa.s2c(seen.ra, seen.dec)
    design = np.column_stack([np.ones(len(seen)), seen.jd_utc - fit.epoch])
    steady = design @ np.linalg.lstsq(design, directions)[0]
    misses = np.sum(np.cross(steady, directions) ** 2, axis=1) - np.sum(
        fit.residuals[fit.used] ** 2, axis=1
    )
    return float(np.sum(misses / np.mean(fit.sigmas[fit.used] ** 2, axis=1)))


def could_hit(fits: Sequence["AstrometryFit"]) -> Bool[np.ndarray, " n"]:
    """Return which fits among the planets deserve a closer look, judging all at once by two bodies.

    One that converged does if it may have been near when last seen. One that is undetermined needs
    a cloud, which is dear, so its best orbit must also head for the Earth, along a track that the
    sky shows to be bent.
    """
    status = np.array([int(fit.status) for fit in fits])
    among_planets = np.array([isinstance(fit.dynamics, Planets) for fit in fits], bool)
    rows = np.flatnonzero(
        among_planets & np.isin(status, [Status.CONVERGED, Status.UNDETERMINED])
    ).tolist()
    suspects = np.zeros(len(fits), bool)
    if not rows:
        return suspects
    states = np.array([fits[row].state for row in rows])
    epochs = np.array([fits[row].epoch for row in rows])
    last = np.array([_last_seen(fits[row]) for row in rows])
    near = _perihelia(states) < _FARTHEST_PERIHELION
    recent = near & (abs(last - epochs) < _LONG_ARC)
    if recent.any():
        near[recent] = _distances(states[recent], epochs[recent], last[recent]) <= NEARBY
    vague = near & recent & (status[rows] == Status.UNDETERMINED)
    if vague.any():
        near[vague] = _least_distances(states[vague], epochs[vague], last[vague]) <= _NEAR_MISS
    suspects[rows] = near
    for row in np.flatnonzero(suspects & (status == Status.UNDETERMINED)).tolist():
        suspects[row] = _gain_over_steady_motion(fits[row]) > _BENT
    return suspects


def impacts(fit: "AstrometryFit") -> list[Approach]:
    """Return the impact, if any, within `WATCH_DAYS` of the last observation."""
    last = _last_seen(fit)
    events = approaches_of(fit.orbits, last, min(last + WATCH_DAYS, de440.LAST_JD), NEARBY)
    return [event for event in events if event.impact]


def share_that_hits(
    fit: "AstrometryFit", cloud: Float[np.ndarray, "k 6"], weights: Float[np.ndarray, " k"]
) -> float:
    """Return the weight of a cloud that hits within `WATCH_DAYS`; zero if most is far away."""
    last = np.full(len(cloud), _last_seen(fit))
    if (
        not isinstance(fit.dynamics, Planets)
        or weights[_distances(cloud, np.asarray(fit.epoch), last) <= NEARBY].sum() < 0.5
    ):
        return 0.0
    members = dataclasses.replace(fit.orbits[np.zeros(len(cloud), int)], state=cloud)
    status = planet_paths(members, np.minimum(last[:1] + WATCH_DAYS, de440.LAST_JD))[2]
    return float(weights[status == Status.IMPACT].sum())
