"""Which orbits are those of the massive bodies themselves.

A body must not attract its own orbit, or stand in its way. It is known by its state and not by its
name, so that a fit's trial orbits and a cloud's members count too.
"""

import numpy as np
from jaxtyping import Array, Bool, Float

from jorbit import de440
from jorbit.constants import AU_KM, DAY_S
from jorbit.dynamics.vectors import squared_distances

_NAMES = list(de440.BODIES)
_EARTH = _NAMES.index("earth")
_MOON = _NAMES.index("moon")
_MOON_SHARE = de440.BODIES["moon"].gm / (de440.BODIES["earth"].gm + de440.BODIES["moon"].gm)

# An orbit is a planet's own if it starts within this share of the planet's distance from the Sun,
# which leaves room for a fit's errors and for a textbook's elements.
_PLANET_PLACE = 0.005
# It must also keep pace with the planet to 100 m/s. So near, a satellite or a passing body is
# faster: the slowest known is Pluto's Hydra, at 120 m/s.
_PLANET_VELOCITY = 0.1 * DAY_S / AU_KM
# Spacecraft and captured asteroids do linger round the Earth and the Moon, so an orbit must start
# inside those two. Nothing is taken for the Sun.
_SHARES = np.where(np.isin(_NAMES, ["sun", "earth", "moon"]), 0.0, _PLANET_PLACE)
_RADII = np.array([body.radius_km / AU_KM * (name != "sun") for name, body in de440.BODIES.items()])

# An orbit that starts within this many au and au/day of a massive asteroid is that asteroid. Among
# a million others, the chance that any comes as close in both is under 1 in 1,000.
_ASTEROID_PLACE = 0.01
_ASTEROID_VELOCITY = 1e-4


def same_as_bodies(
    bodies: Float[Array | np.ndarray, "bodies 6 #n"], states: Float[Array | np.ndarray, "6 n"]
) -> Bool[Array | np.ndarray, "bodies n"]:
    """Return whether each state is that of each of `de440.BODIES`, given from the same origin.

    The barycentre of the Earth and the Moon counts as both of them.
    """
    apart = (bodies - states[None]) ** 2
    distance_squared = apart[:, :3].sum(1)
    from_sun_squared = ((bodies[:, :3] - bodies[:1, :3]) ** 2).sum(1)
    near = distance_squared < _SHARES[:, None] ** 2 * from_sun_squared + _RADII[:, None] ** 2
    same = near & (apart[:, 3:].sum(1) < _PLANET_VELOCITY**2)

    earth = bodies[_EARTH, :3]
    barycentre = earth + _MOON_SHARE * (bodies[_MOON, :3] - earth)
    nearer_barycentre = ((states[:3] - barycentre) ** 2).sum(0) < distance_squared[_EARTH]
    is_moon = np.arange(len(_NAMES)) == _MOON
    return same | (is_moon[:, None] & (same[_EARTH] & nearer_barycentre)[None])


def same_as_asteroids(
    places: Float[Array, "16 3 #n"],
    velocities: Float[Array, "16 3 #n"],
    states: Float[Array, "6 n"],
) -> Bool[Array, "16 n"]:
    """Return whether each state is that of each massive asteroid."""
    near = squared_distances(places, states[:3]) < _ASTEROID_PLACE**2
    return near & (squared_distances(velocities, states[3:]) < _ASTEROID_VELOCITY**2)


def other_bodies(state: Float[np.ndarray, " 6"], epoch: float) -> list[str]:
    """Return the names of the bodies of DE440, less any whose own heliocentric state this is."""
    bodies = np.array([de440.body_state(name, epoch) for name in _NAMES])
    same = same_as_bodies(bodies[..., None], state[:, None])[:, 0]
    return [name for name, own in zip(_NAMES, same, strict=True) if not own]
