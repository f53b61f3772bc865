"""The sky as seen from the ground: altitude and azimuth, the Sun and the Moon.

Altitudes are apparent and airless: they include aberration, but not refraction.
"""

from typing import NamedTuple, Self

import erfa
import numpy as np
from jaxtyping import Float

from jorbit import de440
from jorbit.constants import AU_KM, SPEED_OF_LIGHT
from jorbit.earth_orientation import to_celestial
from jorbit.frames import to_equatorial
from jorbit.sky.observers import Observer, Site

Angles = Float[np.ndarray, "... m"]


def unit_vectors(ra: np.ndarray, dec: np.ndarray) -> Float[np.ndarray, "... 3"]:
    """Return the ICRF directions with these coordinates."""
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def separation(
    a: Float[np.ndarray, "... 3"], b: Float[np.ndarray, "... 3"]
) -> Float[np.ndarray, "..."]:
    """Return the angle between vectors."""
    return np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.sum(a * b, axis=-1))


def _towards(body: str, observer: Observer) -> Float[np.ndarray, "m 3"]:
    """Return the astrometric direction of the Sun or Moon, with light time to first order."""
    state = de440.body_state(body, observer.jd_tdb)
    sight = state[:, :3] - observer.position
    light_time = np.linalg.norm(sight, axis=1, keepdims=True) / SPEED_OF_LIGHT
    sight -= light_time * (state[:, 3:] + observer.sun_velocity)
    return to_equatorial(sight / np.linalg.norm(sight, axis=1, keepdims=True))


class Horizon(NamedTuple):
    """A site's surroundings at m times, in the ICRF."""

    axes: Float[np.ndarray, "m 3 3"]
    """East, north and up. NaN for the Earth's centre and in space, which have no horizon."""
    velocity: Float[np.ndarray, "m 3"]
    """Barycentric, in units of the speed of light."""
    sun: Float[np.ndarray, "m 3"]
    """The astrometric direction of the Sun."""
    moon: Float[np.ndarray, "m 3"]
    """The astrometric direction of the Moon."""

    @classmethod
    def of(cls, site: Site, jd_utc: Float[np.ndarray, " m"], observer: Observer) -> Self:
        """Return the horizon of `observer`, which is `site.at(jd_utc)`."""
        place = site.on_earth(len(jd_utc))
        longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, place * (1000 * AU_KM))
        east = to_celestial(unit_vectors(longitude + np.pi / 2, 0 * latitude), jd_utc)[:, :3]
        up = to_celestial(unit_vectors(longitude, latitude), jd_utc)[:, :3]
        axes = np.stack([east, np.cross(up, east), up], axis=1)
        axes[~place.any(axis=1)] = np.nan
        barycentric = np.asarray(observer.velocity + observer.sun_velocity)
        velocity = to_equatorial(barycentric) / SPEED_OF_LIGHT
        return cls(axes, velocity, _towards("sun", observer), _towards("moon", observer))

    def altitude_and_azimuth(
        self, directions: Float[np.ndarray, "... m 3"]
    ) -> tuple[Angles, Angles]:
        """Return the altitude, and the azimuth east of north, of astrometric unit vectors."""
        # Aberration to first order, which is good to a milliarcsecond.
        east, north, up = np.einsum("mac,...mc->a...m", self.axes, directions + self.velocity)
        return np.arctan2(up, np.hypot(east, north)), np.arctan2(east, north) % (2 * np.pi)
