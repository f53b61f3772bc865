"""Where to point: a table of orbits seen from a site at a list of times."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jorbit import de440
from jorbit.conics.propagation import propagate
from jorbit.dynamics.tables import about_the_sun, choose_dynamics, on_ecliptic, planet_paths
from jorbit.errors import InputError
from jorbit.records.orbits import Orbits
from jorbit.runtime.arguments import require_float64
from jorbit.runtime.lanes import in_lanes
from jorbit.sky.appearance import DEFAULT_SLOPE, appearance, error_ellipse
from jorbit.sky.observers import Observer, locate
from jorbit.status import Status

# Every (orbit, time) pair is one row of a compiled call of this length, so that tables of any shape
# share one program. A call takes a millisecond or so, which hides the cost of making it.
ROWS = 2048
# Orbits are taken in groups of about this many pairs, which bounds the memory for their Jacobians.
PAIRS = 1 << 18

Column = Float[np.ndarray, "n m"]


class Ephemeris(NamedTuple):
    """Columns for n orbits at m times, in radians, au and days. NaN means unknown, or not reached."""

    ra: Column
    """Astrometric, in the ICRF."""
    dec: Column
    ra_rate: Column
    """Of ra, times cos(dec)."""
    dec_rate: Column
    distance: Column
    """The length of the light's path."""
    distance_rate: Column
    sun_distance: Column
    """The length of the sunlight's path to the object."""
    elongation: Column
    phase: Column
    magnitude: Column
    """V."""
    sigma_major: Column
    """The semi-axes of the 1-sigma error ellipse."""
    sigma_minor: Column
    position_angle: Column
    """Of the major axis, from north through east."""
    status: Int[np.ndarray, " n"]


def _conic(state: Array, epoch: Array, dt: Array, mu: Array) -> Array:
    return propagate(state, dt, mu)


def _custom(dynamics: Any, state: Array, epoch: Array, dt: Array, mu: Array) -> Array:
    return dynamics(state, epoch, dt[None])[0]


@jax.jit
def _move(function: Callable, *rows: Array) -> Array:
    return jax.vmap(function)(*rows)


@jax.jit
def _move_jacobian(function: Callable, *rows: Array) -> Array:
    return jax.vmap(jax.jacfwd(function))(*rows)


_appearance, _error_ellipse = jax.jit(jax.vmap(appearance)), jax.jit(jax.vmap(error_ellipse))


def _over_pairs(kernel: Callable, shape: tuple[int, int], *arguments: Any) -> Any:
    """Apply a kernel on rows to arrays whose first two axes broadcast to `shape`."""

    def call(index: np.ndarray, _: np.ndarray) -> Any:
        pairs = np.unravel_index(index, shape)
        return kernel(*jax.tree.map(lambda a: np.broadcast_to(a, shape + a.shape[2:])[pairs], arguments))

    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), in_lanes(call, np.arange(shape[0] * shape[1]), ROWS))


def _states(orbits: Orbits, dynamics: Any, jd_tdb: np.ndarray, columns: int) -> tuple[Any, Any, np.ndarray]:
    """Return heliocentric states (n, m, 6), their Jacobian if it has any columns, and a status."""
    if isinstance(dynamics, str) and dynamics == "planets":
        return planet_paths(orbits, jd_tdb, derivatives=columns)
    if hasattr(dynamics, "paths"):
        return planet_paths(orbits, jd_tdb, derivatives=columns, planets=dynamics)

    dynamics = Partial(_conic) if isinstance(dynamics, str) else Partial(_custom, dynamics)
    state, epoch, mu = (column[:, None].astype(float) for column in (orbits.state, orbits.epoch, orbits.mu))
    dt = jd_tdb[None] - epoch
    states = _over_pairs(Partial(_move, dynamics), dt.shape, state, epoch, dt, mu)
    jacobian = None
    if columns:
        jacobian = _over_pairs(Partial(_move_jacobian, dynamics), dt.shape, state, epoch, dt, mu)
    if orbits.origin != "sun":
        states = states + de440.body_state(orbits.origin, jd_tdb)
    status = np.where(np.isfinite(states).all(axis=(1, 2)), Status.CONVERGED, Status.INVALID_INPUT)
    return states, jacobian, status


def _columns(orbits: Orbits, dynamics: Any, observer: Observer) -> dict[str, np.ndarray]:
    shape, covariance = (len(orbits), len(observer.jd_tdb)), orbits.covariance
    if covariance is not None and np.isnan(covariance[:, 0, 0]).all():
        covariance = None
    width = 0 if covariance is None else covariance.shape[-1]
    states, jacobian, status = _states(orbits, dynamics, np.asarray(observer.jd_tdb), width)

    unknown = np.full(len(orbits), np.nan)
    h, g = (unknown if column is None else column for column in (orbits.absolute_magnitude, orbits.slope))
    g = np.where(np.isnan(g), DEFAULT_SLOPE, g)
    observer = jax.tree.map(lambda column: column[None], observer)
    columns = _over_pairs(_appearance, shape, states, observer, h[:, None], g[:, None])
    if covariance is not None:
        # A row that has no covariance for A1, A2 and A3 still has one for its state.
        k = jacobian.shape[-1]
        usable = np.nan_to_num(covariance[:, :k, :k])
        usable[:, :6, :6] = covariance[:, :6, :6]
        columns |= _over_pairs(_error_ellipse, shape, states, observer, jacobian, usable[:, None])
    return columns | {"status": status}


def ephemeris(
    orbits: Orbits,
    site: ArrayLike,
    jd_utc: ArrayLike,
    *,
    dynamics: Any = None,
    offset: ArrayLike | None = None,
    geodetic: ArrayLike | None = None,
) -> Ephemeris:
    """Return how each orbit appears from an MPC site at each of the (m,) UTC Julian dates.

    `dynamics` is "two-body", with each row's `mu`; "planets", with each row's A1, A2 and A3; or a
    dynamics such as a `Planets` with options of its own. By default it is what the orbits record, or
    else two bodies. `offset` and `geodetic` place a spacecraft or a roving observer, as in `locate`.
    """
    require_float64()
    observer = locate(site, np.atleast_1d(jd_utc), offset=offset, geodetic=geodetic)
    if observer.jd_tdb.ndim != 1:
        raise InputError(f"The sites and dates must form one list, but have the shape {observer.jd_tdb.shape}.")
    n, m = len(orbits), len(observer.jd_tdb)
    table = {name: np.full((n, m), np.nan) for name in Ephemeris._fields[:-1]} | {"status": np.zeros(n, int)}
    if m:
        orbits = about_the_sun(on_ecliptic(orbits))
        if dynamics is None or isinstance(dynamics, str):
            dynamics = choose_dynamics(dynamics, orbits)
        group = max(PAIRS // m, 1)
        for rows in (slice(first, first + group) for first in range(0, n, group)):
            for name, column in _columns(orbits[rows], dynamics, observer).items():
                table[name][rows] = column
    return Ephemeris(**table)
