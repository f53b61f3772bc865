"""Where to point: a table of orbits seen from a site at a list of times."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jorbit import de440
from jorbit.conics.propagation import propagate
from jorbit.conversions import doubt_dates, julian_dates
from jorbit.dynamics.heliocentric import about_the_sun, choose_dynamics, on_ecliptic, planet_paths
from jorbit.dynamics.planets import Planets
from jorbit.dynamics.screening import rows_to_integrate
from jorbit.dynamics.two_body import on_conics
from jorbit.errors import InputError
from jorbit.records.orbits import Orbits
from jorbit.runtime.arguments import require_float64
from jorbit.runtime.programs import stored
from jorbit.sky.appearance import ELLIPSE, Columns, error_ellipse
from jorbit.sky.arithmetic import Components
from jorbit.sky.astrometry import as_pytree
from jorbit.sky.horizon import Horizon, separation, unit_vectors
from jorbit.sky.observers import Observer, Site, as_site
from jorbit.sky.pair_batching import MANY, Index, look, over_pairs, viewpoints
from jorbit.status import Status

# Orbits go through the planets in groups whose states and Jacobians hold about this many numbers, which is 64 MB.
_PATH_NUMBERS = 1 << 23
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
        return np.broadcast_to(
            self._horizon.altitude_and_azimuth(self._horizon.sun)[0], self.ra.shape
        )

    @property
    def moon_separation(self) -> Column:
        """The angle from the Moon's centre."""
        return separation(unit_vectors(self.ra, self.dec), self._horizon.moon)

    def __repr__(self) -> str:
        if not isinstance(self.ra, np.ndarray) or self.ra.ndim != 2:
            return super().__repr__()
        n, m = self.ra.shape
        lines = [
            f"Ephemeris of {n:,} orbit{'s' * (n != 1)} at {m:,} time{'s' * (m != 1)}, in radians, au and days"
        ]
        for name, column in self._asdict().items():
            first = " ".join(f"{value:.9g}" for value in column.flat[:3])
            lines.append(f"  {name:<15}{first}{' ...' * (column.size > 3)}")
        return "\n".join(lines)


class HoldsOrbits(Protocol):
    """A fit."""

    @property
    def orbits(self) -> Orbits: ...


def doubtful_fits(orbits: Orbits) -> Bool[np.ndarray, " n"]:
    """Return which orbits come from fits that did not converge, or that their data do not determine."""
    if orbits.status is None:
        return np.zeros(len(orbits), bool)
    return np.array(
        [status not in ("converged", "", None) for status in orbits.status.tolist()], bool
    )


def as_orbits(
    given: Orbits | HoldsOrbits, report: Callable[[str], object] = warnings.warn
) -> Orbits:
    """Return a table of orbits, or that of a fit, alone or in a list of one.

    `report` is told of a fit that did not converge, as it is when a table is read.
    """
    table = given[0] if isinstance(given, list | tuple) and len(given) == 1 else given
    if not isinstance(table := getattr(table, "orbits", table), Orbits):
        raise InputError(
            f"Give a table of orbits or one fit of astrometry, not a {type(given).__name__}. "
            "jorbit.read_orbits reads a table from a file, and jorbit.observe takes bare states."
        )
    if table is not given and doubtful_fits(table).any():
        row = doubtful_fits(table).argmax()
        assert table.status is not None
        report(
            f"The fit of {str(table.name[row])!r} has the status {str(table.status[row])!r}. Use it with care."
        )
    return table


def in_the_sky(orbits: Orbits) -> Orbits:
    """Return orbits on the ecliptic, and about the Sun if they orbit it. Refuse any that have no place in the sky."""
    if not orbits.dated:
        raise InputError(
            "These orbits have a clock of their own, and so no place in the sky. Give them dates."
        )
    if orbits.frame == "input" or not de440.is_body(orbits.origin):
        raise InputError(
            "These orbits have a frame or a centre of their own, and so no place in the sky. Give their table the "
            "columns `frame` (ecliptic or equatorial) and `origin` (such as sun or earth)."
        )
    doubt_dates(orbits.epoch, "epoch")  # two bodies would move from any epoch at all
    return about_the_sun(on_ecliptic(orbits.in_units("au", "day")))


def _conic_jacobian(state: Array, dt: Array, mu: Array) -> Array:
    return jax.vmap(jax.jacfwd(propagate))(state, dt, mu)


_CONIC = on_conics, stored(_conic_jacobian, serial=True)


@functools.partial(jax.jit, static_argnames="order")
def _custom(dynamics: Callable, state: Array, epoch: Array, dt: Array, order: int) -> Array:
    def move(state: Array, epoch: Array, dt: Array) -> Array:
        return dynamics(state, epoch, dt[None])[0]

    return jax.vmap(jax.jacfwd(move) if order else move)(state, epoch, dt)


Motion = Callable[[Index, Index, int], np.ndarray]
"""From rows, times and an order to heliocentric states (order 0), or to their derivatives (1)."""


def _motion(orbits: Orbits, dynamics: str | Callable, jd_tdb: np.ndarray, strip: int) -> Motion:
    state, epoch, mu = (
        np.asarray(column, float) for column in (orbits.state, orbits.epoch, orbits.mu)
    )
    centre = None if orbits.origin == "sun" else de440.body_state(orbits.origin, jd_tdb)

    def move(rows: Index, times: Index, order: int) -> np.ndarray:
        dt, rows = jd_tdb.take(times) - epoch.take(rows), rows[::strip]
        if isinstance(dynamics, str):
            moved = _CONIC[order](state.take(rows, axis=0), dt, mu[rows])
        else:
            moved = _custom(dynamics, state.take(rows, axis=0), epoch[rows], dt, order)
        return moved if order or centre is None else np.asarray(moved) + centre[times]

    return move


def _width(orbits: Orbits) -> int:
    """Return how many variables the covariance has, or 0 if no row has one."""
    return (
        0
        if orbits.covariance is None or np.isnan(orbits.covariance[:, 0, 0]).all()
        else orbits.covariance.shape[-1]
    )


def _columns(orbits: Orbits, move: Motion, observer: Observer, strip: int = 1) -> Columns:
    n, m, covariance = (
        len(orbits),
        len(observer.jd_tdb),
        orbits.covariance if _width(orbits) else None,
    )
    padded = m + -m % strip

    @functools.lru_cache(
        1
    )  # as a rule every call starts at the first time, and so has the same ones
    def layout(first: int, lanes: int) -> tuple[Index, Index, Components]:
        rows, times = np.divmod(np.arange(first, first + lanes), padded)
        times = np.minimum(times, m - 1)
        return rows, times, viewpoints(observer, times)

    def seen(pairs: Index) -> Columns:
        row, first = divmod(int(pairs[0]), padded)
        rows, times, seen_from = layout(first, len(pairs))
        rows = np.minimum(row + rows, n - 1)
        states = move(rows, times, 0)
        found = look(orbits, rows, states, seen_from)
        if covariance is None:
            return found | dict.fromkeys(ELLIPSE, np.broadcast_to(np.nan, pairs.shape))
        velocity = np.asarray(states)[:, 3:] + observer.sun_velocity[times]
        return found | error_ellipse(
            found, velocity, np.asarray(move(rows, times, 1)), covariance[rows]
        )

    table = over_pairs(seen, n * padded, padded)
    return {name: column.reshape(n, padded)[:, :m] for name, column in table.items()}


def _among_planets(orbits: Orbits, planets: Planets | None, observer: Observer) -> Columns:
    *paths, status = planet_paths(
        orbits, np.asarray(observer.jd_tdb), derivatives=_width(orbits), planets=planets
    )
    return _columns(orbits, lambda rows, times, order: paths[order][rows, times], observer) | {
        "status": status
    }


def _table(orbits: Orbits, dynamics: str | Callable, observer: Observer) -> Columns:
    n, m = len(orbits), len(observer.jd_tdb)
    if not n * m:
        return {name: np.zeros((n, m)) for name in _Table._fields} | {"status": np.zeros(n, int)}
    if isinstance(dynamics, Planets) or dynamics == "planets":
        group = max(_PATH_NUMBERS // (6 * m * (1 + _width(orbits))), 1)
        planets = dynamics if isinstance(dynamics, Planets) else None
        parts = [
            _among_planets(orbits[first : first + group], planets, observer)
            for first in range(0, n, group)
        ]
        return {name: np.concatenate([part.pop(name) for part in parts]) for name in _Table._fields}
    strip = (
        _STRIP
        if dynamics == "two-body" and not _width(orbits) and n * m >= MANY and m >= _STRIP
        else 1
    )
    columns = _columns(
        orbits, _motion(orbits, dynamics, np.asarray(observer.jd_tdb), strip), observer, strip
    )
    reached = np.isfinite(columns["distance"]).all(axis=1)
    return columns | {"status": np.where(reached, Status.CONVERGED, Status.INVALID_INPUT)}


def seen_from_site(
    orbits: Orbits,
    site: Site,
    jd_utc: np.ndarray,
    dynamics: str | Callable,
    integrated: Bool[np.ndarray, " n"],
) -> Ephemeris:
    """Return the ephemeris of orbits that are `in_the_sky`. The `integrated` rows move among the planets."""
    observer = site.at(jd_utc)
    if observer.jd_tdb.ndim != 1:
        raise InputError(
            f"The sites and dates must form one list, but have the shape {observer.jd_tdb.shape}."
        )
    columns = _table(orbits, "planets" if integrated.all() and len(orbits) else dynamics, observer)
    if integrated.any() and not integrated.all():
        for name, column in _table(orbits[integrated], "planets", observer).items():
            columns[name][integrated] = column
    result = Ephemeris(**columns)
    result._viewpoint = site, np.broadcast_to(jd_utc, observer.jd_tdb.shape), observer
    return result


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
    `Planets` with options of its own. By default it is what the orbits record, or else two bodies for all
    but those that pass near a planet on the way. The site, `offset` and `geodetic` are as in `observer`.
    """
    require_float64()
    table, place = in_the_sky(as_orbits(orbits)), as_site(site, offset, geodetic)
    dates = np.atleast_1d(np.asarray(julian_dates(jd_utc, "utc", "jd_utc"), float))
    named = dynamics is None or isinstance(dynamics, str)
    law = choose_dynamics(dynamics, table) if named else as_pytree(dynamics)  # type: ignore[arg-type]
    integrated = (
        rows_to_integrate(table, dates, warnings.warn)
        if dynamics is None
        else np.zeros(len(table), bool)
    )
    return seen_from_site(table, place, dates, law, integrated)
