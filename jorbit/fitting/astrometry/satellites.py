"""Recognising a satellite of the Earth among asteroids."""

import math

import numpy as np
from jaxtyping import Float

from jorbit import de440
from jorbit.constants import AU_KM
from jorbit.records.observations import Observations

# Natural bodies that the Earth captures for a while stay beyond the Moon, and their orbits about the Sun still serve.
LARGEST_AXIS_KM = 200_000.0
# A satellite at the Moon's distance moves 0.5° an hour, and one in a navigation orbit 30°. An asteroid keeps up
# this rate for some hours only, and then has an ordinary fit.
SLOWEST_RATE = np.radians(5) * 24


def geocentric_axis_km(state: Float[np.ndarray, " 6"], epoch: float) -> float:
    """Return the semi-major axis about the Earth of a heliocentric state; infinite if it is not bound there."""
    if not 0.97 < math.hypot(*state[:3]) < 1.03 or not de440.covers(epoch):
        return math.inf
    r, v = np.linalg.norm((state - de440.body_state("earth", epoch)).reshape(2, 3), axis=1)
    binding = 2 / r - v * v / de440.BODIES["earth"].gm
    return AU_KM / binding if binding > 0 else math.inf


def typical_rate(seen: Observations) -> float:
    """Return the median motion on the sky between one site's observations, in radians a day; 0 with no pair."""
    cosines = np.sin(seen.dec[1:]) * np.sin(seen.dec[:-1])
    cosines += np.cos(seen.dec[1:]) * np.cos(seen.dec[:-1]) * np.cos(np.diff(seen.ra))
    days = np.diff(seen.jd_utc)
    pairs = (days > 0) & (seen.site[1:] == seen.site[:-1])
    return float(np.median(np.arccos(cosines.clip(-1, 1))[pairs] / days[pairs])) if pairs.any() else 0.0
