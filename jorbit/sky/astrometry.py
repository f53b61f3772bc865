"""The measurement: from a state at the time of observation to the direction in which it is seen.

Directions are astrometric, like those measured against a star catalogue: they include light time,
but neither aberration nor the bending of light.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from jorbit.conics.propagation import propagate
from jorbit.constants import GM_SUN, OBLIQUITY, SPEED_OF_LIGHT
from jorbit.conversions import in_unit, is_date, is_plain, julian_dates
from jorbit.dynamics.two_body import IntegratedDynamics
from jorbit.errors import InputError
from jorbit.frames import to_equatorial
from jorbit.runtime.arguments import as_floats, batch_shape, check_trailing, with_rank
from jorbit.runtime.compilation import compiled, is_traced
from jorbit.runtime.components import combine
from jorbit.sky.arithmetic import Components, angle, dot, inverse_sqrt, length, reciprocal

if TYPE_CHECKING:
    from jorbit.sky.observers import Observer


def _components(vectors: ArrayLike, shape: tuple[int, ...]) -> Components:
    array = jnp.asarray(vectors)
    return [jnp.broadcast_to(array[..., k], shape) for k in range(array.shape[-1])]


def sight_components(state: ArrayLike, observer: "Observer") -> Components:
    """Return the ecliptic components of the vector from the observer to where the light left."""
    shape = jnp.broadcast_shapes(jnp.shape(state)[:-1], jnp.shape(observer.position)[:-1])
    return sight_from(
        _components(state, shape),
        _components(observer.position, shape),
        _components(observer.sun_velocity, shape),
    )


def sight_from(state: Components, site: Components, sun_velocity: Components) -> Components:
    """Return the vector from a site to where the object was when the light left it.

    The state and the site are heliocentric, at the time of observation. The Sun's velocity is
    barycentric. All are lists of components on the same axes.
    """
    r = state[:3]
    v = state[3:]
    separation = [r[k] - site[k] for k in range(3)]
    barycentric_velocity = [v[k] + sun_velocity[k] for k in range(3)]

    # The light time of uniform motion, to first order in v/c.
    squared = dot(separation, separation)
    delay = squared * reciprocal(
        SPEED_OF_LIGHT * length(separation) + dot(separation, barycentric_velocity)
    )

    # Lagrange's f − 1 and g + delay, to the fourth power of the step back.
    inverse_r = inverse_sqrt(dot(r, r))
    gravity = GM_SUN * inverse_r**3 * delay**2
    radial = dot(r, v) * inverse_r**2 * delay
    kinetic = dot(v, v) * inverse_r**2 * delay**2
    f = gravity * ((3 * kinetic - 2 * gravity - 15 * radial**2) / 24 - (1 + radial) / 2)
    g = gravity * delay * (1 / 6 + radial / 4)
    sight = [
        separation[k] - delay * barycentric_velocity[k] + f * r[k] + g * v[k] for k in range(3)
    ]

    # What the first light time missed is so short that the motion over it is uniform.
    missed = length(sight) / SPEED_OF_LIGHT - delay
    return combine(1, sight, -missed, barycentric_velocity)


def line_of_sight(state: Float[ArrayLike, "... 6"], observer: "Observer") -> Float[Array, "... 3"]:
    """Return the ICRF vector, in au, from the observer to where the object's light left it.

    `state` is heliocentric and ecliptic, at `observer.jd_tdb`; the two broadcast. The step back
    over the light time is a series under the Sun's gravity, good to 1 mas beyond 0.025 au from the
    Sun.
    """
    return to_equatorial(jnp.stack(sight_components(state, observer), axis=-1))


def on_equator(vector: Components) -> Components:
    """Turn components from the ecliptic to the ICRF equator."""
    x, y, z = vector
    cos = math.cos(OBLIQUITY)
    sin = math.sin(OBLIQUITY)
    return [x, cos * y - sin * z, sin * y + cos * z]


def direction(sight: Components) -> tuple[Array, Array]:
    """Return the right ascension, from 0 to 2π, and the declination of an ICRF vector."""
    x, y, z = sight
    ra = angle(y, x)
    turns = (ra < 0).astype(ra.dtype)
    return ra + 2 * math.pi * turns, angle(z, length([x, y]))


def radec(
    state: Float[ArrayLike, "... 6"], observer: "Observer"
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Return the astrometric right ascension and declination of states at the observer's times."""
    return direction(on_equator(sight_components(state, observer)))


def as_pytree(dynamics: Callable) -> Callable:
    """Return a dynamics in a form that a compiled function takes as an argument."""
    if not callable(dynamics):
        raise InputError(
            "dynamics must be a law of motion, such as jorbit.Planets(start, stop), "
            f"not {dynamics!r}."
        )
    return Partial(dynamics) if jax.tree_util.all_leaves([dynamics]) else dynamics


@compiled
def _observe_conics(
    state: Array, epoch: Array, jd_tdb: Array, where: "Observer"
) -> tuple[Array, Array]:
    """Return the right ascension and declination of two-body orbits about the Sun."""
    time_axes = (1,) * jd_tdb.ndim
    epoch = epoch.reshape(epoch.shape + time_axes)
    state = state.reshape(*state.shape[:-1], *time_axes, 6)
    return radec(propagate(state, with_rank(jd_tdb, epoch.ndim) - epoch, GM_SUN), where)


@jax.jit
def _observe_under(
    dynamics: Callable, state: Array, epoch: Array, where: "Observer"
) -> tuple[Array, Array]:
    """Return the right ascension and declination of orbits that move by any dynamics."""
    batch = jnp.broadcast_shapes(state.shape[:-1], epoch.shape)
    state = jnp.broadcast_to(state, (*batch, 6))
    dt = with_rank(jnp.ravel(where.jd_tdb), epoch.ndim + 1) - epoch[..., None]
    if not isinstance(dynamics, IntegratedDynamics):  # which would take a batch of its own accord
        dynamics = jnp.vectorize(dynamics, signature="(k),(),(m)->(m,k)")
        epoch = jnp.broadcast_to(epoch, batch)
        dt = jnp.broadcast_to(dt, batch + dt.shape[-1:])
    states = dynamics(state, epoch, dt).reshape(*batch, *jnp.shape(where.jd_tdb), 6)
    # A stand-in keeps the NaN of a path that has ended out of the gradient of shared parameters.
    reached = ~jnp.isnan(states[..., 0])
    ra, dec = radec(jnp.where(reached[..., None], states, 1.0), where)
    return jnp.where(reached, ra, jnp.nan), jnp.where(reached, dec, jnp.nan)


def _law_of_motion(dynamics: str | Callable, epoch: ArrayLike, jd_tdb: ArrayLike) -> Callable:
    """Return the dynamics that an argument stands for, ready for these TDB Julian dates."""
    # The planets import jplephem and erfa, which two-body motion has no need to wait for.
    from jorbit.dynamics.planets import Planets, require_loaded

    if isinstance(dynamics, str):
        if dynamics != "planets":
            raise InputError(
                "dynamics must be 'two-body', 'planets' or a law of motion such as "
                f"jorbit.Planets(start, stop), but is {dynamics!r}."
            )
        if is_traced((epoch, jd_tdb)):
            raise InputError(
                "dynamics='planets' loads the dates that it needs, but the epoch or the observer "
                "is traced. Make jorbit.Planets(start, stop) outside the transformed function, and "
                "pass that."
            )
        dates = np.append(np.asarray(epoch, float), np.asarray(jd_tdb, float))
        dynamics = Planets(np.nanmin(dates), np.nanmax(dates))
    if isinstance(dynamics, Planets):
        require_loaded(dynamics, epoch, jd_tdb)
    return as_pytree(dynamics)


def _observe_about_earth(
    state: ArrayLike, epoch: ArrayLike, where: "Observer", earth: Any
) -> tuple[Array, Array]:
    from jorbit.sky.satellite_directions import observe_satellites

    if not is_plain(state):
        raise InputError("The states must be plain numbers, in km and km/s.")
    (state,) = as_floats(state)
    dated = not is_plain(epoch) and is_date(epoch)
    seconds = jnp.asarray(earth.seconds(epoch) if dated else in_unit(epoch, "s", "epoch"), float)
    check_trailing("state", state, 6)
    batch_shape(state=state.shape[:-1], epoch=seconds.shape)
    return observe_satellites(state, seconds, where, earth)


def observe(
    state: Float[ArrayLike, "*n 6"],
    epoch: Float[ArrayLike, "*#n"],
    where: "Observer",
    dynamics: str | Callable | None = None,
) -> tuple[Float[Array, "*n m"], Float[Array, "*n m"]]:
    """Return the astrometric right ascension and declination of orbits, in radians.

    This is a plain JAX function, which can be compiled, vectorised and differentiated.

    Args:
        state: (..., 6), heliocentric, on the ecliptic of J2000, in au and au/day.
        epoch: its TDB Julian date: one, or one for each state.
        where: `jorbit.observer(site, jd_utc)`, for m observations.
        dynamics: "planets", or a `Planets` that spans the epoch and the dates. The default is
            "two-body": motion about the Sun alone, whatever the state was fitted with, and however
            near a planet it passes. With an `Earth`, the state is a satellite's, in the GCRF in km
            and km/s, and `epoch` is in seconds on that Earth's clock.

    Both results have the shape (..., m), and are NaN where a path does not reach.
    """
    if not hasattr(where, "sun_velocity"):
        raise InputError(
            f"where must come from jorbit.observer(site, jd_utc), but is a {type(where).__name__}."
        )
    if hasattr(state, "to_state") or hasattr(state, "state"):
        raise InputError(
            "state must be an array (..., 6): give `orbits.state`, `fit.state` or "
            "`elements.to_state(...)`."
        )
    if hasattr(dynamics, "clock"):  # an Earth, which nobody else need import
        return _observe_about_earth(state, epoch, where, dynamics)
    (state,) = as_floats(state)
    dates = julian_dates(epoch, "tdb", "epoch")
    epoch = jnp.asarray(dates, float)
    check_trailing("state", state, 6)
    batch_shape(state=state.shape[:-1], epoch=epoch.shape)
    if dynamics is None or (isinstance(dynamics, str) and dynamics == "two-body"):
        return _observe_conics(state, epoch, jnp.asarray(where.jd_tdb), where)
    return _observe_under(_law_of_motion(dynamics, dates, where.jd_tdb), state, epoch, where)
