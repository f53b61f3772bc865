"""The direction and distance at which a satellite of the Earth is seen, in the GCRF and km.

The stars of a catalogue are displaced by the aberration of the Earth's motion round the Sun, and a
satellite, which shares that motion, is not. So its place among them is found in the barycentric
frame, where the Earth moves on while the light travels. That is worth up to 20″.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jorbit import de440
from jorbit.clock import Clock, ExactDates
from jorbit.constants import AU_KM, DAY_S, SPEED_OF_LIGHT_KM_S
from jorbit.frames import ECLIPTIC_TO_EQUATORIAL
from jorbit.runtime.compilation import is_traced
from jorbit.timescales import tdb_to_utc

if TYPE_CHECKING:
    from jorbit.dynamics.earth import Earth
    from jorbit.sky.observers import Observer


class Station(NamedTuple):
    """An observer as seen from the Earth's centre, in km and s on the axes of the GCRF."""

    seconds: Float[np.ndarray | Array, "..."]
    """On the clock of an `Earth`."""
    position: Float[np.ndarray | Array, "... 3"]
    velocity: Float[np.ndarray | Array, "... 3"]
    earth_velocity: Float[np.ndarray | Array, "... 3"]
    """Barycentric."""


def exact_times(where: "Observer") -> ExactDates:
    """Return an observer's dates as they were given in UTC, before `jd_tdb` rounded them."""
    return ExactDates.of(tdb_to_utc(where.jd_tdb), 0.0, "utc")


def _station_on_host(where: "Observer", clock: Clock) -> Station:
    where = jax.tree.map(np.asarray, where)
    earth = de440.body_state("earth", where.jd_tdb)
    to_km = ECLIPTIC_TO_EQUATORIAL.T * AU_KM
    return Station(
        seconds=np.asarray(Clock(*map(float, clock)).seconds(exact_times(where))),
        position=(where.position - earth[..., :3]) @ to_km,
        velocity=(where.velocity - earth[..., 3:]) @ to_km / DAY_S,
        earth_velocity=(where.sun_velocity + earth[..., 3:]) @ to_km / DAY_S,
    )


def station(where: "Observer", clock: Clock) -> Station:
    """Return an observer about the Earth's centre. No derivative passes through this."""
    if not is_traced((where, clock)):
        return _station_on_host(where, clock)
    shape = jnp.shape(where.jd_tdb)
    vector = jax.ShapeDtypeStruct((*shape, 3), float)
    result = Station(jax.ShapeDtypeStruct(shape, float), vector, vector, vector)  # type: ignore[arg-type]
    arguments = jax.lax.stop_gradient((where, clock))
    return jax.pure_callback(_station_on_host, result, *arguments, vmap_method="sequential")


def sight(
    state: Float[Any, "... 6"],
    site: Float[Any, "... 3"],
    earth_velocity: Float[Any, "... 3"] | float,
) -> Float[Any, "... 3"]:
    """Return the vector from a site to where a satellite was when the light left it.

    The arguments hold at the time of observation, and may be NumPy's arrays or JAX's. With the
    Earth's barycentric velocity the direction is astrometric. With zero it is that in the Earth's
    frame, as an altitude, an azimuth or a measured range needs it.

    The motion is taken as uniform over the light time, which errs by under 3 mm.
    """
    separation = state[..., :3] - site
    velocity = state[..., 3:] + earth_velocity
    squared = (separation**2).sum(-1)
    receding = (separation * velocity).sum(-1)
    light = SPEED_OF_LIGHT_KM_S**2 - (velocity**2).sum(-1)
    delay = squared / (receding + (receding**2 + light * squared) ** 0.5)
    return separation - delay[..., None] * velocity


def direction_and_distance(
    state: Float[Any, "... 6"], seen_from: Station
) -> tuple[Float[Any, "..."], Float[Any, "..."], Float[Any, "..."]]:
    """Return the astrometric right ascension and declination, and the distance in km.

    The distance is the light's path in the Earth's frame. NumPy's arrays give NumPy's.
    """
    vector = sight(state, seen_from.position, seen_from.earth_velocity)
    xp = vector.__array_namespace__()
    x, y, z = (vector[..., k] for k in range(3))
    distance = (sight(state, seen_from.position, 0.0) ** 2).sum(-1) ** 0.5
    return xp.arctan2(y, x) % (2 * np.pi), xp.arctan2(z, xp.hypot(x, y)), distance


@jax.jit
def _directions(states: Float[Array, "... 6"], seen_from: Station) -> tuple[Array, Array]:
    # A stand-in keeps the NaN of a path that has ended out of the gradient of shared parameters.
    reached = ~jnp.isnan(states[..., 0])
    with jax.numpy_rank_promotion("allow"):
        ra, dec, _ = direction_and_distance(jnp.where(reached[..., None], states, 1.0), seen_from)
    return jnp.where(reached, ra, jnp.nan), jnp.where(reached, dec, jnp.nan)


def observe_satellites(
    state: Float[Array, "*n 6"], t: Float[Array, "*#n"], where: "Observer", earth: "Earth"
) -> tuple[Float[Array, "*n m"], Float[Array, "*n m"]]:
    """Return the right ascension and declination of states at the time `t` on the Earth's clock."""
    seen_from = station(where, earth.clock)
    batch = jnp.broadcast_shapes(state.shape[:-1], t.shape)
    state = jnp.broadcast_to(state, (*batch, 6))
    dt = seen_from.seconds.reshape((1,) * t.ndim + (-1,)) - t[..., None]
    states = earth(state, t, dt)
    return _directions(states.reshape(*batch, *seen_from.seconds.shape, 6), seen_from)
