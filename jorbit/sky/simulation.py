"""Simulated astrometry of a two-body orbit, for demonstrations and studies."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jorbit.conics.propagation import propagate
from jorbit.constants import GM_SUN
from jorbit.frames import to_equatorial
from jorbit.records.observations import Observations
from jorbit.runtime.components import split
from jorbit.sky.astrometry import sight_components
from jorbit.sky.light_bending import bent_direction
from jorbit.sky.observers import Observer, locate


@jax.jit
def _directions(
    state: jax.Array, epoch: jax.Array, observer: Observer
) -> tuple[jax.Array, jax.Array]:
    sight = sight_components(propagate(state, observer.jd_tdb - epoch, GM_SUN), observer)
    bent = bent_direction(sight, split(jnp.asarray(observer.position)))
    x, y, z = jnp.unstack(to_equatorial(jnp.stack(bent, -1)), axis=-1)
    return jnp.arctan2(y, x), jnp.arctan2(z, jnp.hypot(x, y))


def simulate(
    name: ArrayLike,
    state: ArrayLike,
    epoch: ArrayLike,
    site: ArrayLike,
    jd_utc: ArrayLike,
    sigma: float,
    rng: np.random.Generator,
) -> Observations:
    """Return a simulated observation at each of the (n,) dates.

    The light is bent by the Sun, and the errors are Gaussian, of `sigma` radians. The name, the
    heliocentric ecliptic state, its epoch and the site are one for all, or one for each.
    """
    dates = np.asarray(jd_utc, float)
    ra, dec = np.asarray(_directions(np.asarray(state), np.asarray(epoch), locate(site, dates)))
    count = len(dates)
    east, north = rng.normal(0, sigma, (2, count))
    return Observations(
        name=np.resize(name, count),
        jd_utc=dates,
        ra=(ra + east / np.cos(dec)) % (2 * np.pi),
        dec=dec + north,
        site=np.resize(site, count),
        sigma=np.full((count, 2), sigma),
        correlation=np.zeros(count),
        rounding=np.zeros((count, 2)),
        offset=np.full((count, 3), np.nan),
        geodetic=np.full((count, 3), np.nan),
        magnitude=np.full(count, np.nan),
        band=np.full(count, ""),
        line=np.arange(1, count + 1),
        source="simulated observations",
    )
