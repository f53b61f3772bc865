"""Telling satellites of the Earth from other orbits, and bringing them to the GCRF and km."""

import dataclasses

import numpy as np

from jorbit import de440
from jorbit.constants import AU_KM, AU_PER, DAY_S, DAYS_PER, GM_EARTH, GM_SUN
from jorbit.errors import InputError
from jorbit.frames import to_equatorial
from jorbit.records.orbits import Orbits
from jorbit.records.positions import Positions

# A state that records no dynamics is a satellite's if its semi-major axis is below this many km.
# The Moon, and asteroids that are caught for a while, are beyond it.
_LARGEST_AXIS = 300_000.0
# What mu is, in km³/s², when a table gives none: EGM96's or DE440's.
_KM3_S2 = AU_KM**3 / DAY_S**2
_USUAL_MU = (GM_EARTH, de440.BODIES["earth"].gm * _KM3_S2)
_SAME_MU = 1e-11


def is_about_the_earth(table: Orbits | Positions) -> bool:
    """Return whether a table is geocentric, with axes, dates and units that are known."""
    return (
        table.origin == "earth"
        and table.frame in ("equatorial", "ecliptic")
        and table.dated
        and table.length_unit in AU_PER
        and table.time_unit in DAYS_PER
    )


def in_gcrf(orbits: Orbits) -> Orbits:
    """Return geocentric orbits on the axes of the GCRF, in km and s."""
    orbits = orbits.in_units("km", "s")
    if orbits.frame == "equatorial":
        return orbits
    covariance = orbits.covariance
    if covariance is not None:
        covariance = covariance.astype(float)
        # Rotate the rows, and then the columns, in place.
        for view in (covariance, covariance.swapaxes(1, 2)):
            view[..., :6] = to_equatorial(view[..., :6])
    return dataclasses.replace(
        orbits, state=to_equatorial(orbits.state), covariance=covariance, frame="equatorial"
    )


def are_satellites(orbits: Orbits) -> bool:
    """Return whether a table records a satellite's dynamics, or has an orbit bound to the Earth."""
    if orbits.dynamics in ("earth", "sgp4"):
        return True
    if orbits.dynamics == "planets" or not is_about_the_earth(orbits):
        return False
    distance, speed = np.linalg.norm(orbits.in_units("km", "s").state.reshape(-1, 2, 3), axis=2).T
    with np.errstate(all="ignore"):
        return bool((2 / distance - speed**2 / GM_EARTH > 1 / _LARGEST_AXIS).any())


def has_own_conics(orbits: Orbits) -> bool:
    """Return whether geocentric orbits were fitted as two bodies, or state a mu of their own."""
    if orbits.dynamics:
        return orbits.dynamics == "two-body"
    mu = orbits.in_units("km", "s").mu
    usual = np.isclose(mu[:, None], _USUAL_MU, rtol=_SAME_MU, atol=0).any(axis=1)
    return not (usual | (orbits.mu == GM_SUN)).all()


def moves_about_the_earth(given: Orbits, dynamics: object) -> bool:
    """Return whether a table is to move as satellites, when `dynamics` is asked for."""
    # An `Earth` is known by its clock, so that an asteroid's job need not import it.
    if dynamics in ("earth", "sgp4") or hasattr(dynamics, "clock"):
        return True
    if callable(dynamics):  # a caller's own law for a plain table is followed
        return given.dynamics in ("earth", "sgp4")
    if not are_satellites(given):
        return False
    return dynamics == "planets" or not has_own_conics(given)


def refuse_degree(degree: int | None) -> None:
    """Raise if a degree of the Earth's field was given to a dynamics that has no use for it."""
    if degree is not None:
        raise InputError("--degree applies only with --dynamics earth.")


def refuse_satellites(orbits: Orbits, job: str) -> None:
    """Raise if the orbits are satellites. `job` says what is done only for orbits of the Sun."""
    if are_satellites(orbits):
        raise InputError(
            f"{job} is for orbits about the Sun, and this is a satellite of the Earth. "
            "`jorbit propagate` and `jorbit ephemeris` say where it will be, and if it re-enters."
        )
