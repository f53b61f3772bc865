"""Which orbits are those of the planets themselves, which must not pull on them or stand in their way."""

import numpy as np
from jaxtyping import Array, Bool, Float

from jorbit import de440
from jorbit.constants import AU_KM, DAY_S

_NAMES = list(de440.BODIES)
_EARTH = _NAMES.index("earth")
_MOON = _NAMES.index("moon")
_MOON_SHARE = de440.BODIES["moon"].gm / (de440.BODIES["earth"].gm + de440.BODIES["moon"].gm)

# An orbit is a planet's own if it starts within this share of the planet's distance from the Sun, which leaves
# room for a fit's errors and for a textbook's elements,
_SAME_PLACE = 0.005
# and if it keeps pace with the planet to 100 m/s. So near, a satellite or a passing body is faster: the slowest
# known is Pluto's Hydra, at 120 m/s.
_SAME_KM_S = 0.1
# Jupiter's and Saturn's satellites are so fast that those two can have more room, in km/s, which the fit of a few
# weeks needs. It is a seventh of the circular speed at the edge of their places.
_WIDER_KM_S = {"jupiter": 0.8, "saturn": 0.33}
_SPEEDS = np.array([_WIDER_KM_S.get(name, _SAME_KM_S) for name in _NAMES]) * DAY_S / AU_KM
# Spacecraft and captured asteroids do linger round the Earth and the Moon, so an orbit must start inside those
# two. Nothing is taken for the Sun.
_SHARES = np.array([0.0 if name in ("sun", "earth", "moon") else _SAME_PLACE for name in _NAMES])
_RADII = np.array([0.0 if name == "sun" else body.radius_km / AU_KM for name, body in de440.BODIES.items()])


def same_as_bodies(
    bodies: Float[Array | np.ndarray, "bodies 6 #n"], states: Float[Array | np.ndarray, "6 n"]
) -> Bool[Array | np.ndarray, "bodies n"]:
    """Return whether each state is that of each of `de440.BODIES`, whose states have the same origin.

    The barycentre of the Earth and the Moon is both of them.
    """
    apart = (bodies - states[None]) ** 2
    distance_squared = apart[:, :3].sum(1)
    from_sun_squared = ((bodies[:, :3] - bodies[:1, :3]) ** 2).sum(1)
    near = distance_squared < _SHARES[:, None] ** 2 * from_sun_squared + _RADII[:, None] ** 2
    same = near & (apart[:, 3:].sum(1) < _SPEEDS[:, None] ** 2)

    barycentre = bodies[_EARTH, :3] + _MOON_SHARE * (bodies[_MOON, :3] - bodies[_EARTH, :3])
    both = same[_EARTH] & (((states[:3] - barycentre) ** 2).sum(0) < distance_squared[_EARTH])
    return same | (both[None] & (np.arange(len(_NAMES)) == _MOON)[:, None])


def other_bodies(state: Float[np.ndarray, " 6"], epoch: float) -> list[str]:
    """Return the names of the bodies of DE440, less any whose own heliocentric state this is."""
    bodies = np.array([de440.body_state(name, epoch) for name in _NAMES])
    same = same_as_bodies(bodies[..., None], state[:, None])[:, 0]
    return [name for name, own in zip(_NAMES, same, strict=True) if not own]
