"""Where and when a path that hits the Earth meets its atmosphere."""

import math
from typing import NamedTuple

import erfa
import numpy as np
from jaxtyping import Float

from jorbit.constants import AU_KM, DAY_S
from jorbit.dynamics.target_plane import ellipse
from jorbit.earth_orientation import to_celestial
from jorbit.frames import to_ecliptic
from jorbit.timescales import tdb_to_utc

ALTITUDE_KM = 100.0


class Entry(NamedTuple):
    """A path's crossing of 100 km above the WGS84 ellipsoid. Sigmas are linear, and NaN without a covariance."""

    jd_utc: float
    latitude_deg: float
    """Geodetic."""
    longitude_deg: float
    """East, from −180 to 180."""
    altitude_km: float
    speed_km_s: float
    """Relative to the ground, as are the two angles."""
    angle_deg: float
    """Below the horizontal."""
    heading_deg: float
    """The direction of travel, from north through east."""
    sigma_time_s: float
    sigma_major_km: float
    sigma_minor_km: float
    major_azimuth_deg: float


def _earth_fixed(
    relative: Float[np.ndarray, "n 6"], jd_tdb: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return geocentric states in the frame that turns with the Earth, in km and km/s, and the rotations to it."""
    axes = to_ecliptic(
        to_celestial(np.tile(np.eye(3), (len(jd_tdb), 1)), np.repeat(tdb_to_utc(jd_tdb), 3))
    )
    rotation, rate = axes.reshape(-1, 3, 6)[..., :3], axes.reshape(-1, 3, 6)[..., 3:]
    r, v = relative[:, None, :3] * AU_KM, relative[:, None, 3:] * AU_KM
    return np.vecdot(rotation, r), (np.vecdot(rotation, v) + np.vecdot(rate, r)) / DAY_S, rotation


def altitudes_km(
    relative: Float[np.ndarray, "n 6"], jd_tdb: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Return the heights of geocentric states above the ellipsoid."""
    return erfa.gc2gd(erfa.WGS84, 1000 * _earth_fixed(relative, jd_tdb)[0])[2] / 1000


def describe_entry(
    relative: Float[np.ndarray, " 6"], jd_tdb: float, covariance: Float[np.ndarray, "6 6"]
) -> Entry:
    """Return the entry of a geocentric state that lies at `ALTITUDE_KM`, given that state's covariance."""
    [place], [velocity], [rotation] = _earth_fixed(relative[None], np.array([jd_tdb]))
    longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, 1000 * place)
    up, east = erfa.s2c(longitude, latitude), erfa.s2c(longitude + math.pi / 2, 0.0)
    local = np.array([east, np.cross(up, east), up])
    velocity, shift = local @ velocity, local @ rotation * AU_KM
    # A neighbouring path that is higher at this moment crosses later, and further along.
    delay = -shift[2] / velocity[2]
    moved = shift[:2] + np.outer(velocity[:2], delay)
    major, minor, azimuth = ellipse(moved @ covariance[:3, :3] @ moved.T)
    return Entry(
        float(tdb_to_utc(jd_tdb)),
        math.degrees(latitude),
        math.degrees(longitude),
        ALTITUDE_KM,
        math.hypot(*velocity),
        math.degrees(math.atan2(-velocity[2], math.hypot(*velocity[:2]))),
        math.degrees(math.atan2(*velocity[:2])) % 360,
        math.sqrt(abs(delay @ covariance[:3, :3] @ delay)),
        major,
        minor,
        math.degrees(azimuth),
    )
