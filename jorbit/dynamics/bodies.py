"""The state of a planet as a function of the date, on the host or inside compiled code."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jorbit import de440
from jorbit.constants import AU_KM
from jorbit.conversions import in_unit, julian_dates
from jorbit.dynamics.polynomials import evaluate, in_powers
from jorbit.frames import to_ecliptic
from jorbit.runtime.arguments import require_float64
from jorbit.runtime.compilation import is_traced


@functools.cache
def _whole_segment(pair: tuple[int, int]) -> tuple[float, Float[np.ndarray, "intervals terms 3"]]:
    """Return the days in each interval of a DE440 segment, and its polynomials in powers."""
    _, interval, records = de440.kernel()[pair].load_array()
    return float(interval), in_powers(records.transpose(1, 2, 0))


def _traced_state(body: str, jd: Array, days: Array) -> Float[Array, "... 6"]:
    """Return a body's heliocentric ecliptic state in JAX, or NaN at a date outside DE440."""

    def position(days: Array) -> Array:
        km = jnp.zeros((3, *days.shape))
        for sign, name in (1, body), (-1, "sun"):
            for segment in de440.segments_of(name):
                interval, table = _whole_segment(segment)
                last = len(table) - 1
                km += sign * evaluate(table, interval, last, 1, jd - de440.FIRST_JD, days, 0.0)[0]
        return jnp.moveaxis(km, 0, -1) / AU_KM

    place, velocity = jax.jvp(position, (days,), (jnp.ones_like(days),))
    state = to_ecliptic(jnp.concatenate([place, velocity], -1))
    covered = (jd + days >= de440.FIRST_JD) & (jd + days <= de440.LAST_JD)
    return jnp.where(covered[..., None], state, jnp.nan)


def body_state(
    body: str, jd_tdb: ArrayLike, days: ArrayLike = 0.0
) -> Float[np.ndarray | Array, "... 6"]:
    """Return the heliocentric ecliptic state of a planet at `jd_tdb + days`, in au and au/day.

    `body` is "sun", a planet, "moon", "pluto", "emb" (the Earth-Moon barycentre) or "ssb" (the
    solar system's). `days` is kept apart from the date, so it loses no digits. Under `jit` or
    `grad` a date outside DE440 gives NaN, and the program holds the body's whole series, of 7 to 45
    MB.
    """
    jd_tdb = julian_dates(jd_tdb, "tdb", "jd_tdb")
    days = in_unit(days, "day", "days")
    if not is_traced((jd_tdb, days)):
        return de440.body_state(body, jd_tdb, days)
    require_float64()
    return _traced_state(
        body, *jnp.broadcast_arrays(jnp.asarray(jd_tdb, float), jnp.asarray(days, float))
    )
