"""Where to point: a table of orbits seen from a site at a list of times."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jorbit import de440
from jorbit.conics.propagation import propagate
from jorbit.conversions import julian_dates
from jorbit.dynamics.tables import about_the_sun, choose_dynamics, on_ecliptic, planet_paths
from jorbit.errors import InputError
from jorbit.records.orbits import Orbits
from jorbit.runtime.arguments import require_float64
from jorbit.runtime.programs import stored
from jorbit.sky.appearance import Columns, error_ellipse
from jorbit.sky.astrometry import as_pytree
from jorbit.sky.horizon import Horizon, separation, unit_vectors
from jorbit.sky.observers import Observer, Site, as_site
from jorbit.sky.pairs import MANY, Index, look, on_conics, over_pairs
from jorbit.status import Status

# Orbits whose paths are kept are taken in groups of about this many pairs, which bounds the memory for Jacobians.
PAIRS = 1 << 18
# On a large grid, each orbit goes with a strip of its times. That is four times as fast as lone pairs, since
# the times fill the vector registers, but it is another program to compile.
_STRIP = 8

Column = Float[np.ndarray, "n m"]


class _Table(NamedTuple):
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
    """V, or a comet's total magnitude if that is brighter."""
    sigma_major: Column
    """The semi-axes of the 1-sigma error ellipse."""
    sigma_minor: Column
    position_angle: Column
    """Of the major axis, from north through east."""
    status: Int[np.ndarray, " n"]


class Ephemeris(_Table):
    """Columns for n orbits at m times, in radians, au and days. NaN means unknown, or not reached.

    `altitude`, `azimuth`, `sun_altitude` and `moon_separation` are not fields, and are computed when first read.
    """

    _viewpoint: tuple[Site, np.ndarray, Observer]

    def _replace(self, **columns: np.ndarray) -> Self:  # type: ignore[misc]
        table = super()._replace(**columns)
        table._viewpoint = self._viewpoint
        return table

    @functools.cached_property
    def _horizon(self) -> Horizon:
        return Horizon.of(*self._viewpoint)

    @functools.cached_property
    def _pointing(self) -> tuple[Column, Column]:
        return self._horizon.altitude_and_azimuth(unit_vectors(self.ra, self.dec))

    @property
    def altitude(self) -> Column:
        """Apparent, without refraction. NaN from the Earth's centre or from space."""
        return self._pointing[0]

    @property
    def azimuth(self) -> Column:
        """From north through east."""
        return self._pointing[1]

    @property
    def sun_altitude(self) -> Column:
        """Of the Sun's centre, without refraction."""
        return np.broadcast_to(self._horizon.altitude_and_azimuth(self._horizon.sun)[0], self.ra.shape)

    @property
    def moon_separation(self) -> Column:
        """The angle from the Moon's centre."""
        return separation(unit_vectors(self.ra, self.dec), self._horizon.moon)

    def __repr__(self) -> str:
        if not isinstance(self.ra, np.ndarray) or self.ra.ndim != 2:
            return super().__repr__()
        n, m = self.ra.shape
        lines = [f"Ephemeris of {n:,} orbit{'s' * (n != 1)} at {m:,} time{'s' * (m != 1)}, in radians, au and days"]
        for name, column in self._asdict().items():
            first = " ".join(f"{value:.9g}" for value in column.flat[:3])
            lines.append(f"  {name:<15}{first}{' ...' * (column.size > 3)}")
        return "\n".join(lines)


class HoldsOrbits(Protocol):
    """A fit."""

    @property
    def orbits(self) -> Orbits: ...


def as_orbits(given: Orbits | HoldsOrbits) -> Orbits:
    """Return a table of orbits, or that of a fit, alone or in a list of one."""
    table = given[0] if isinstance(given, list | tuple) and len(given) == 1 else given
    if not isinstance(table := getattr(table, "orbits", table), Orbits):
        raise InputError(
            f"Give a table of orbits or one fit of astrometry, not a {type(given).__name__}. "
            "jorbit.read_orbits reads a table from a file, and jorbit.observe takes bare states."
        )
    return table


def in_the_sky(orbits: Orbits) -> Orbits:
    """Return orbits on the ecliptic, and about the Sun if they orbit it. Refuse any that have no place in the sky."""
    if not orbits.dated:
        raise InputError("These orbits have a clock of their own, and so no place in the sky. Give them dates.")
    if orbits.frame == "input" or not de440.is_body(orbits.origin):
        raise InputError(
            "These orbits have a frame or a centre of their own, and so no place in the sky. Give their table the "
            "columns `frame` (ecliptic or equatorial) and `origin` (such as sun or earth)."
        )
    return about_the_sun(on_ecliptic(orbits.in_units("au", "day")))


def _conic_jacobian(state: Array, dt: Array, mu: Array) -> Array:
    return jax.vmap(jax.jacfwd(propagate))(state, dt, mu)


_CONIC = on_conics, stored(_conic_jacobian, serial=True)


@functools.partial(jax.jit, static_argnames="order")
def _custom(dynamics: Callable, state: Array, epoch: Array, dt: Array, order: int) -> Array:
    def move(state: Array, epoch: Array, dt: Array) -> Array:
        return dynamics(state, epoch, dt[None])[0]

    return jax.vmap(jax.jacfwd(move) if order else move)(state, epoch, dt)


def _motion(orbits: Orbits, dynamics: str | Callable, jd_tdb: np.ndarray, strip: int) -> Callable[..., np.ndarray]:
    """Return a function from rows and times to heliocentric states, or with `order` 1 to their derivatives."""
    state, epoch, mu = (np.asarray(column, float) for column in (orbits.state, orbits.epoch, orbits.mu))
    centre = None if orbits.origin == "sun" else de440.body_state(orbits.origin, jd_tdb)

    def move(rows: Index, times: Index, order: int = 0) -> np.ndarray:
        dt, rows = jd_tdb[times] - epoch[rows], rows[::strip]
        start = state.take(rows, axis=0)
        if isinstance(dynamics, str):
            moved = _CONIC[order](start, dt, mu[rows])
        else:
            moved = _custom(dynamics, start, epoch[rows], dt, order)
        return moved if order or centre is None else np.asarray(moved) + centre[times]

    return move


def _is_planets(dynamics: str | Callable) -> bool:
    return dynamics == "planets" if isinstance(dynamics, str) else hasattr(dynamics, "paths")


def _columns(orbits: Orbits, dynamics: str | Callable, observer: Observer) -> Columns:
    n, m, jd_tdb, covariance = len(orbits), len(observer.jd_tdb), np.asarray(observer.jd_tdb), orbits.covariance
    width = 0 if covariance is None or np.isnan(covariance[:, 0, 0]).all() else covariance.shape[-1]
    strip = _STRIP if dynamics == "two-body" and not width and n * m >= MANY and m >= _STRIP else 1
    padded = m + -m % strip
    if planets := _is_planets(dynamics):
        given = None if isinstance(dynamics, str) else dynamics
        states, jacobian, status = planet_paths(orbits, jd_tdb, derivatives=width, planets=given)  # type: ignore[arg-type]
    else:
        move = _motion(orbits, dynamics, jd_tdb, strip)

    def seen(pairs: Index) -> Columns:
        rows = pairs // padded
        times = np.minimum(pairs - padded * rows, m - 1)
        if planets:
            return look(orbits, rows, states[rows, times], observer, times)
        moved = move(rows, times)
        return look(orbits, rows, moved, observer, times) | (
            {"state": moved, "jacobian": move(rows, times, 1)} if width else {}
        )

    flat = over_pairs(seen, n * padded)
    columns = {name: column.reshape(n, padded, *column.shape[1:])[:, :m] for name, column in flat.items()}
    if not planets:
        status = np.where(np.isfinite(columns["distance"]).all(axis=1), Status.CONVERGED, Status.INVALID_INPUT)
    if covariance is not None and width:
        if not planets:
            states, jacobian = columns.pop("state"), columns.pop("jacobian")
        # A row that has no covariance for A1, A2 and A3 still has one for its state.
        k = jacobian.shape[-1]
        usable = np.nan_to_num(covariance[:, :k, :k])
        usable[:, :6, :6] = covariance[:, :6, :6]
        columns |= error_ellipse(columns, states[..., 3:] + observer.sun_velocity, jacobian, usable)
    return columns | {"status": status}


def ephemeris(
    orbits: Orbits | HoldsOrbits,
    site: ArrayLike,
    jd_utc: ArrayLike,
    *,
    dynamics: str | Callable | None = None,
    offset: ArrayLike | None = None,
    geodetic: ArrayLike | None = None,
) -> Ephemeris:
    """Return how each orbit of a table, or a fit's, appears from a site at each of the (m,) UTC Julian dates.

    `dynamics` is "two-body", with each row's `mu`; "planets", with each row's own forces; or a dynamics such as a
    `Planets` with options of its own. By default it is what the orbits record, or else two bodies. The site,
    `offset` and `geodetic` are as in `observer`.
    """
    require_float64()
    table, place = in_the_sky(as_orbits(orbits)), as_site(site, offset, geodetic)
    dates = np.atleast_1d(np.asarray(julian_dates(jd_utc, "utc", "jd_utc"), float))
    observer = place.at(dates)
    if observer.jd_tdb.ndim != 1:
        raise InputError(f"The sites and dates must form one list, but have the shape {observer.jd_tdb.shape}.")
    named = dynamics is None or isinstance(dynamics, str)
    law = choose_dynamics(dynamics, table) if named else as_pytree(dynamics)  # type: ignore[arg-type]

    n, m = len(table), len(observer.jd_tdb)
    columns: Columns = {}
    group = max(PAIRS // max(m, 1), 1) if _is_planets(law) or table.covariance is not None else max(n, 1)
    for first in range(0, n if m else 0, group):
        for name, part in _columns(table[first : first + group], law, observer).items():
            if len(part) == n:
                columns[name] = part
                continue
            if name not in columns:
                columns[name] = np.full((n, *part.shape[1:]), 0 if name == "status" else np.nan)
            columns[name][first : first + group] = part
    status = columns.pop("status", np.zeros(n, int))
    result = Ephemeris(
        *(columns[name] if name in columns else np.full((n, m), np.nan) for name in _Table._fields[:-1]), status
    )
    result._viewpoint = place, np.broadcast_to(dates, m), observer
    return result
