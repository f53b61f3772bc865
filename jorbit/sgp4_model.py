"""SGP4, the theory that gives the mean elements of a TLE or an OMM their meaning."""

import numpy as np
from jaxtyping import Float, Int
from sgp4.api import WGS72, Satrec

from jorbit.clock import ExactDates
from jorbit.constants import DAY_S
from jorbit.dates import utc_day_seconds
from jorbit.earth_frames import to_gcrf

DECAYED = 6
NOT_FINITE = 7
SGP4_ERRORS = {
    1: "its mean eccentricity has left the range from 0 to 1",
    2: "its mean motion is not positive",
    3: "its perturbed eccentricity has left the range from 0 to 1",
    4: "its semi-latus rectum is negative",
    DECAYED: "it has decayed",
    NOT_FINITE: "its state is not finite",
}
"""Why SGP4 has no state for a satellite, by error code. All but the last are SGP4's own."""

_DAY_ZERO = 2_433_281.5  # 1949 December 31, from which SGP4 counts its epochs
# Some time after a decay, SGP4's polynomial for drag brings a satellite back with no error. The
# spell of errors before that lasts at least as long again as the time to the decay, so one of
# these days from the epoch falls in it.
_PROBE_DAYS = 0.25 * 1.5 ** np.arange(32)


def _clock_days(dates: ExactDates) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
    """Return the start of each UTC day, and the time of day as a fraction of 86,400 s."""
    whole, part = dates.in_scale("utc")
    start = np.floor(whole + part - 0.5) + 0.5
    return start, ((whole - start) + part) * (utc_day_seconds(start) / DAY_S)


def _satellite(mean_elements: list[float], epoch: float) -> Satrec:
    """Return the model of one satellite, whose epoch is in days since `_DAY_ZERO`."""
    motion, e, i, node, perigee, anomaly, bstar = mean_elements
    satellite = Satrec()
    # SGP4 makes no use of the catalogue number, nor of the derivatives of the mean motion.
    satellite.sgp4init(WGS72, "i", 0, epoch, bstar, 0.0, 0.0, e, perigee, i, anomaly, motion, node)
    return satellite


def _probes_within(elapsed: Float[np.ndarray, "..."]) -> Float[np.ndarray, " k"]:
    """Return the signed days, each side in outward order, at which to look for a decay."""
    after = _PROBE_DAYS[np.nanmax(elapsed, initial=0) > _PROBE_DAYS]
    before = _PROBE_DAYS[np.nanmax(-elapsed, initial=0) > _PROBE_DAYS]
    return np.concatenate([after, -before])


def sgp4_states(
    mean_elements: Float[np.ndarray, "n 7"], epochs: ExactDates, dates: ExactDates
) -> tuple[Float[np.ndarray, "n m 6"], Int[np.ndarray, "n m"]]:
    """Return states in the GCRF, in km and km/s, and an error code for each.

    The code is 0 for a good state. Otherwise it is a key of `SGP4_ERRORS`, and the state is NaN.
    As is the custom, the time since the epoch is a difference of UTC, with no leap seconds.

    Args:
        mean_elements: as in `Orbits.mean_elements`.
        epochs: of the elements, with the shape (n,).
        dates: (m,) for all satellites, or (n, m) for each its own.
    """
    epoch_start, epoch_fraction = _clock_days(epochs)
    start, fraction = _clock_days(dates)
    elapsed = (start - epoch_start[:, None]) + (fraction - epoch_fraction[:, None])
    probes = _probes_within(elapsed)
    count = elapsed.shape[1]

    states = np.empty((*elapsed.shape, 6))
    errors = np.empty((len(elapsed), count + len(probes)), np.uint8)
    since_day_zero = ((epoch_start - _DAY_ZERO) + epoch_fraction).tolist()
    for row, elements in enumerate(np.asarray(mean_elements, float).tolist()):
        satellite = _satellite(elements, since_day_zero[row])
        days = np.concatenate([elapsed[row], probes])
        whole = np.full(len(days), satellite.jdsatepoch)
        errors[row], positions, velocities = satellite.sgp4_array(
            whole, satellite.jdsatepochF + days
        )
        states[row, :, :3] = positions[:count]
        states[row, :, 3:] = velocities[:count]

    codes = errors[:, :count].astype(int)
    for probe, probed in zip(probes, errors[:, count:].T, strict=True):
        rows = np.flatnonzero(probed)
        revived = (codes[rows] == 0) & (elapsed[rows] / probe > 1)
        codes[rows] = np.where(revived, probed[rows, None], codes[rows])
    codes[(codes == 0) & ~np.isfinite(states).all(axis=-1)] = NOT_FINITE
    states[codes != 0] = np.nan
    return to_gcrf(states, "TEME", dates), codes
