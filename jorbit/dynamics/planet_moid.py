"""How near the orbits of a table come to a planet's orbit."""

import numpy as np
from jaxtyping import Float

from jorbit import de440
from jorbit.conics.moid import moid_on_host
from jorbit.constants import GM_SUN
from jorbit.dynamics.heliocentric import about_the_sun
from jorbit.errors import InputError
from jorbit.records.orbits import Orbits


def planet_moid(orbits: Orbits, body: str = "earth") -> Float[np.ndarray, " n"]:
    """Return each orbit's MOID with a planet's, in au. Both are osculating, about the Sun, at the orbit's epoch.

    It is NaN for an orbit that is not in the solar system, or whose epoch DE440 does not cover. Nothing is compiled.
    """
    if body not in de440.BODIES or body in ("sun", "moon"):
        planets = [name for name in de440.BODIES if name not in ("sun", "moon")]
        raise InputError(f"The planet {body!r} is unknown. Choose from {', '.join(planets)}.")
    orbits, distances = about_the_sun(orbits), np.full(len(orbits), np.nan)
    if (orbits.frame, orbits.origin, orbits.length_unit, orbits.time_unit) == (
        "ecliptic",
        "sun",
        "au",
        "day",
    ):
        rows = np.flatnonzero(de440.covers(orbits.epoch) & orbits.dated)
        epochs, index = np.unique(orbits.epoch[rows], return_inverse=True)
        # JPL leaves the planet's own mass out of its osculating orbit.
        mu = np.stack([orbits.mu[rows], np.full(len(rows), GM_SUN)])
        distances[rows] = moid_on_host(
            orbits.state[rows], de440.body_state(body, epochs)[index], mu
        )
    return distances
