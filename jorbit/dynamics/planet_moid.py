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
    """Return each orbit's minimum orbit intersection distance with a planet's, in au.

    Both orbits are osculating, about the Sun, at the orbit's epoch. The result is NaN for an orbit
    that is not in the solar system, or whose epoch DE440 does not cover. Nothing is compiled.
    """
    planets = [name for name in de440.BODIES if name not in ("sun", "moon")]
    if body not in planets:
        raise InputError(f"The planet {body!r} is unknown. Choose from {', '.join(planets)}.")
    orbits = about_the_sun(orbits)
    distances = np.full(len(orbits), np.nan)
    heliocentric = orbits.frame == "ecliptic" and orbits.origin == "sun"
    if not (heliocentric and orbits.length_unit == "au" and orbits.time_unit == "day"):
        return distances

    rows = np.flatnonzero(de440.covers(orbits.epoch) & orbits.dated)
    epochs, epoch_of_row = np.unique(orbits.epoch[rows], return_inverse=True)
    planet_states = de440.body_state(body, epochs)[epoch_of_row]
    # JPL leaves the planet's own mass out of its osculating orbit.
    mu = np.stack([orbits.mu[rows], np.full(len(rows), GM_SUN)])
    distances[rows] = moid_on_host(orbits.state[rows], planet_states, mu)
    return distances
