"""Where and when a path that hits the Earth meets its atmosphere."""

import math
from typing import NamedTuple

import erfa
import numpy as np
from jaxtyping import Float

from jorbit.constants import AU_KM, DAY_S
from jorbit.earth_orientation import to_celestial
from jorbit.frames import to_ecliptic
from jorbit.pickles import pickle_as
from jorbit.runtime.linalg import error_ellipse
from jorbit.timescales import tdb_to_utc

ALTITUDE_KM = 100.0


@pickle_as("Entry")
class Entry(NamedTuple):
    """A path's crossing of 100 km above the WGS84 ellipsoid.

    Sigmas are linear, and NaN without a covariance.
    """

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


class _EarthFixed(NamedTuple):
    """Geocentric states in the frame that turns with the Earth."""

    position_km: Float[np.ndarray, "n 3"]
    velocity_km_s: Float[np.ndarray, "n 3"]
    rotation: Float[np.ndarray, "n 3 3"]
    """From the ecliptic to this frame."""


def _earth_fixed(relative: Float[np.ndarray, "n 6"], jd_tdb: np.ndarray) -> _EarthFixed:
    """Convert geocentric ecliptic states, in au and au/day, to the Earth's own frame."""
    unit_vectors = np.tile(np.eye(3), (len(jd_tdb), 1))
    axes = to_ecliptic(to_celestial(unit_vectors, np.repeat(tdb_to_utc(jd_tdb), 3)))
    rotation, rotation_rate = np.split(axes.reshape(-1, 3, 6), 2, axis=-1)
    r, v = np.split(relative[:, None] * AU_KM, 2, axis=-1)
    velocity = (np.vecdot(rotation, v) + np.vecdot(rotation_rate, r)) / DAY_S
    return _EarthFixed(np.vecdot(rotation, r), velocity, rotation)


def altitudes_km(
    relative: Float[np.ndarray, "n 6"], jd_tdb: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Return the heights of geocentric states above the ellipsoid."""
    position_m = 1000 * _earth_fixed(relative, jd_tdb).position_km
    _, _, height_m = erfa.gc2gd(erfa.WGS84, position_m)
    return height_m / 1000


def describe_entry(
    relative: Float[np.ndarray, " 6"], jd_tdb: float, covariance: Float[np.ndarray, "6 6"]
) -> Entry:
    """Return the entry of a geocentric state at `ALTITUDE_KM`, given that state's covariance."""
    fixed = _earth_fixed(relative[None], np.array([jd_tdb]))
    longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, 1000 * fixed.position_km[0])
    up = erfa.s2c(longitude, latitude)
    east = erfa.s2c(longitude + math.pi / 2, 0.0)
    to_local = np.array([east, np.cross(up, east), up])
    v_east, v_north, v_up = to_local @ fixed.velocity_km_s[0]

    # Derivatives with respect to the ecliptic position. A neighbouring path that is higher at this
    # moment crosses later, and further along.
    d_local = to_local @ fixed.rotation[0] * AU_KM
    d_time = -d_local[2] / v_up
    d_ground = d_local[:2] + np.outer([v_east, v_north], d_time)
    position_covariance = covariance[:3, :3]
    major, minor, azimuth = error_ellipse(d_ground @ position_covariance @ d_ground.T).tolist()
    return Entry(
        jd_utc=float(tdb_to_utc(jd_tdb)),
        latitude_deg=math.degrees(latitude),
        longitude_deg=math.degrees(longitude),
        altitude_km=ALTITUDE_KM,
        speed_km_s=math.hypot(v_east, v_north, v_up),
        angle_deg=math.degrees(math.atan2(-v_up, math.hypot(v_east, v_north))),
        heading_deg=math.degrees(math.atan2(v_east, v_north)) % 360,
        sigma_time_s=math.sqrt(abs(d_time @ position_covariance @ d_time)),
        sigma_major_km=major,
        sigma_minor_km=minor,
        major_azimuth_deg=math.degrees(azimuth),
    )
