"""Recognising a satellite of the Earth among asteroids."""

import erfa
import numpy as np
from jaxtyping import ArrayLike, Float

from jorbit import de440
from jorbit.constants import AU_KM
from jorbit.records.observations import Observations
from jorbit.sky.apparitions import NIGHT_GAP, labels

# Natural bodies that the Earth captures for a while stay beyond the Moon, and their orbits about
# the Sun still serve.
LARGEST_AXIS_KM = 200_000.0
# A satellite at the Moon's distance moves 0.5° an hour, and one in a navigation orbit 30°. An
# asteroid keeps up this rate for some hours only, and then has an ordinary fit.
SLOWEST_RATE = np.radians(5) * 24
# Even at the apogee of a very high orbit, a satellite moves this fast.
SLOWEST_HIGH_RATE = np.radians(0.15) * 24
# A body that is not this near to 1 au from the Sun is nowhere near the Earth.
_NEAR_ONE_AU = 0.03


def geocentric_axis_km(
    state: Float[np.ndarray, "... 6"], epoch: Float[ArrayLike, "..."]
) -> Float[np.ndarray, "..."]:
    """Return the semi-major axes about the Earth of heliocentric states; inf if unbound."""
    dates = np.asarray(epoch, float)
    near = (abs(np.linalg.norm(state[..., :3], axis=-1) - 1) < _NEAR_ONE_AU) & de440.covers(dates)
    relative = state[near] - de440.body_state("earth", dates[near])
    distance, speed = np.linalg.norm(relative.reshape(-1, 2, 3), axis=2).T
    binding = 2 / distance - speed**2 / de440.BODIES["earth"].gm
    axis = np.full(dates.shape, np.inf)
    axis[near] = np.where(binding > 0, AU_KM / binding, np.inf)
    return axis[()]


def typical_rate(seen: Observations) -> float:
    """Return the median rate between one site's observations, in radians a day; 0 with no pair."""
    places = labels(seen.site, *np.nan_to_num(seen.geodetic).T)
    order = np.lexsort([seen.jd_utc, places])
    ra = seen.ra[order]
    dec = seen.dec[order]
    angles = erfa.seps(ra[1:], dec[1:], ra[:-1], dec[:-1])
    days = np.diff(seen.jd_utc[order])
    pairs = (days > 0) & (np.diff(places[order]) == 0)
    # A satellite may come back to the same stars each night.
    if (pairs & (days < NIGHT_GAP)).any():
        pairs &= days < NIGHT_GAP
    return float(np.median(angles[pairs] / days[pairs])) if pairs.any() else 0.0
