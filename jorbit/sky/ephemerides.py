"""Where to point: a table of orbits seen from a site at a list of times."""

import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jorbit import de440
from jorbit.clock import ExactDates
from jorbit.conics.propagation import propagate
from jorbit.constants import AU_KM, DAY_S
from jorbit.conversions import doubt_dates, julian_dates
from jorbit.dynamics.geocentric import moves_about_the_earth, refuse_degree
from jorbit.dynamics.heliocentric import about_the_sun, choose_dynamics, on_ecliptic, planet_paths
from jorbit.dynamics.planets import Planets
from jorbit.dynamics.screening import rows_to_integrate
from jorbit.dynamics.two_body import on_conics
from jorbit.errors import InputError
from jorbit.frames import to_ecliptic
from jorbit.pickles import pickle_as
from jorbit.records.orbits import Orbits
from jorbit.records.positions import Positions
from jorbit.runtime.arguments import require_float64
from jorbit.runtime.deferred import Deferred, with_deferred_fields
from jorbit.runtime.programs import stored
from jorbit.sky.appearance import DETAILS, ELLIPSE, PLACE, Columns, sky_ellipse
from jorbit.sky.arithmetic import Components
from jorbit.sky.astrometry import as_pytree
from jorbit.sky.conic_grids import SHORT_STRIP, ConicGrid
from jorbit.sky.horizon import Horizon, separation, unit_vectors
from jorbit.sky.observers import Observer, Site, as_site
from jorbit.sky.pair_batching import MANY, Index, look, over_pairs, viewpoints
from jorbit.status import Status

if TYPE_CHECKING:
    from jorbit.dynamics.satellites import Satellites

# Orbits go through the planets in groups whose states and Jacobians hold about this many numbers,
# which is 64 MB.
_PATH_NUMBERS = 1 << 23
_SHOWN = 3  # values of each column, when an ephemeris is printed

Column = Float[np.ndarray, "n m"]


class _Table(NamedTuple):
    ra: Column
    """Astrometric, in the ICRF."""
    dec: Column
    ra_rate: Column
    """The rate of `ra`, times cos(dec)."""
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
    """The direction of the major axis, from north through east."""
    status: Int[np.ndarray, " n"]


@pickle_as("Ephemeris")
@with_deferred_fields
class Ephemeris(_Table):
    """Columns for n orbits at m times, in radians, au and days. NaN means unknown, or not reached.

    `altitude`, `azimuth`, `sun_altitude` and `moon_separation` are not fields, and are computed
    when first read. On a large two-body grid, so are the fields other than `ra`, `dec`, `distance`
    and `status`.
    """

    _viewpoint: tuple[Site, np.ndarray, Observer]
    _sunlit: Bool[np.ndarray, "n m"] | None = None

    def _replace(self, **columns: np.ndarray) -> Self:  # type: ignore[misc]
        table = super()._replace(**columns)
        table._viewpoint = self._viewpoint
        table._sunlit = self._sunlit
        return table

    @functools.cached_property
    def _horizon(self) -> Horizon:
        return Horizon.of(*self._viewpoint)

    @functools.cached_property
    def _pointing(self) -> tuple[Column, Column]:
        return self._horizon.altitude_and_azimuth(unit_vectors(self.ra, self.dec))

    @property
    def altitude(self) -> Column:
        """The apparent altitude, without refraction. NaN from the Earth's centre or from space."""
        altitude, _ = self._pointing
        return altitude

    @property
    def azimuth(self) -> Column:
        """The azimuth, from north through east."""
        _, azimuth = self._pointing
        return azimuth

    @property
    def sun_altitude(self) -> Column:
        """The altitude of the Sun's centre, without refraction."""
        altitude, _ = self._horizon.altitude_and_azimuth(self._horizon.sun)
        return np.broadcast_to(altitude, self.ra.shape)

    @property
    def moon_separation(self) -> Column:
        """The angle from the Moon's centre."""
        return separation(unit_vectors(self.ra, self.dec), self._horizon.moon)

    @property
    def sunlit(self) -> Bool[np.ndarray, "n m"] | None:
        """Whether a satellite of the Earth sees the Sun's centre. None for other orbits."""
        return self._sunlit

    def __repr__(self) -> str:
        if not isinstance(self.ra, np.ndarray) or self.ra.ndim != 2:
            return super().__repr__()
        n, m = self.ra.shape
        size = f"{_counted(n, 'orbit')} at {_counted(m, 'time')}"
        lines = [f"Ephemeris of {size}, in radians, au and days"]
        for name, column in self._asdict().items():
            first = " ".join(f"{value:.9g}" for value in column.flat[:_SHOWN])
            more = " ..." if column.size > _SHOWN else ""
            lines.append(f"  {name:<15}{first}{more}")
        return "\n".join(lines)


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


class HoldsOrbits(Protocol):
    """Anything that has a table of orbits, such as a fit."""

    @property
    def orbits(self) -> Orbits: ...


def doubtful_fits(orbits: Orbits) -> Bool[np.ndarray, " n"]:
    """Return which orbits come from fits that did not converge, or are undetermined."""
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
    single = given[0] if isinstance(given, list | tuple) and len(given) == 1 else given
    table = getattr(single, "orbits", single)
    if not isinstance(table, Orbits):
        raise InputError(
            f"Give a table of orbits or one fit of astrometry, not a {type(given).__name__}. "
            "jorbit.read_orbits reads a table from a file, and jorbit.observe takes bare states."
        )
    if table is not given and doubtful_fits(table).any():
        assert table.status is not None
        row = doubtful_fits(table).argmax()
        name = str(table.name[row])
        status = str(table.status[row])
        report(f"The fit of {name!r} has the status {status!r}. Use it with care.")
    return table


def as_table(
    given: Orbits | HoldsOrbits | Positions, report: Callable[[str], object] = warnings.warn
) -> Orbits | Positions:
    """Return what `as_orbits` does, or the tabulated positions of satellites as they are."""
    if isinstance(given, Positions) and given.origin == "earth":
        return given
    return as_orbits(given, report)  # type: ignore[arg-type]


def in_the_sky(orbits: Orbits) -> Orbits:
    """Return orbits on the ecliptic, and about the Sun if they orbit it.

    Orbits with a clock, frame or centre of their own have no place in the sky, and are refused.
    """
    if not orbits.dated:
        raise InputError(
            "These orbits have a clock of their own, and so no place in the sky. Give them dates."
        )
    if orbits.frame == "input" or not de440.is_body(orbits.origin):
        raise InputError(
            "These orbits have a frame or a centre of their own, and so no place in the sky. Give "
            "their table the columns `frame` (ecliptic or equatorial) and `origin` (such as sun or "
            "earth)."
        )
    doubt_dates(orbits.epoch, "epoch")  # two bodies would move from any epoch at all
    return about_the_sun(on_ecliptic(orbits.in_units("au", "day")))


def _conic_jacobian(state: Array, dt: Array, mu: Array) -> Array:
    return jax.vmap(jax.jacfwd(propagate))(state, dt, mu)


_conic_jacobians = stored(_conic_jacobian, serial=True)


@functools.partial(jax.jit, static_argnames="derivatives")
def _under_own_dynamics(
    dynamics: Callable, state: Array, epoch: Array, dt: Array, *, derivatives: bool
) -> Array:
    """Return the state of each pair under a caller's dynamics, or else its Jacobian."""

    def move(state: Array, epoch: Array, dt: Array) -> Array:
        return dynamics(state, epoch, dt[None])[0]

    return jax.vmap(jax.jacfwd(move) if derivatives else move)(state, epoch, dt)


class _Motion(NamedTuple):
    """Functions of pairs, which are given as the orbits' rows and the indices of the times."""

    states: Callable[[Index, Index], np.ndarray | Array]
    """Returns heliocentric states."""
    jacobians: Callable[[Index, Index], np.ndarray | Array]
    """Returns their derivatives in the variables of the orbit's covariance."""


def _pairwise_motion(orbits: Orbits, dynamics: str | Callable, jd_tdb: np.ndarray) -> _Motion:
    """Return the motion on conics, or under a caller's dynamics, which moves each pair alone."""
    state = np.asarray(orbits.state, float)
    epoch = np.asarray(orbits.epoch, float)
    mu = np.asarray(orbits.mu, float)
    centre = None if orbits.origin == "sun" else de440.body_state(orbits.origin, jd_tdb)

    def move(rows: Index, times: Index, *, derivatives: bool) -> np.ndarray | Array:
        dt = jd_tdb.take(times) - epoch.take(rows)
        start = state.take(rows, axis=0)
        if not isinstance(dynamics, str):
            return _under_own_dynamics(dynamics, start, epoch[rows], dt, derivatives=derivatives)
        if derivatives:
            return _conic_jacobians(start, dt, mu[rows])
        return on_conics(start, dt, mu[rows])

    def states(rows: Index, times: Index) -> np.ndarray | Array:
        moved = move(rows, times, derivatives=False)
        return moved if centre is None else np.asarray(moved) + centre[times]

    return _Motion(states, functools.partial(move, derivatives=True))


def _covariance_size(orbits: Orbits) -> int:
    """Return how many variables the covariance has, or 0 if no row has one."""
    if orbits.covariance is None or np.isnan(orbits.covariance[:, 0, 0]).all():
        return 0
    return orbits.covariance.shape[-1]


def _columns(orbits: Orbits, motion: _Motion, observer: Observer) -> Columns:
    """Return the columns for every orbit at every time. The pairs are numbered orbit by orbit."""
    n = len(orbits)
    m = len(observer.jd_tdb)
    covariance = orbits.covariance if _covariance_size(orbits) else None

    # As a rule every call starts at the first time, and so has the same layout.
    @functools.lru_cache(1)
    def layout(first_time: int, size: int) -> tuple[Index, Index, Components]:
        rows, times = np.divmod(np.arange(first_time, first_time + size), m)
        return rows, times, viewpoints(observer, times)

    def seen(pairs: Index) -> Columns:
        first_row, first_time = divmod(int(pairs[0]), m)
        rows, times, seen_from = layout(first_time, len(pairs))
        rows = np.minimum(first_row + rows, n - 1)
        states = motion.states(rows, times)
        found = look(orbits, rows, states, seen_from)
        if covariance is None:
            return found | dict.fromkeys(ELLIPSE, np.broadcast_to(np.nan, pairs.shape))
        velocity = np.asarray(states)[:, 3:] + observer.sun_velocity[times]
        jacobians = np.asarray(motion.jacobians(rows, times))
        return found | sky_ellipse(found, velocity, jacobians, covariance[rows])

    return {name: column.reshape(n, m) for name, column in over_pairs(seen, n * m, m).items()}


def _integrated_group(orbits: Orbits, planets: Planets | None, observer: Observer) -> Columns:
    """Return the columns of as many orbits as can go through the planets at once."""
    states, jacobians, status = planet_paths(
        orbits, np.asarray(observer.jd_tdb), derivatives=_covariance_size(orbits), planets=planets
    )
    motion = _Motion(
        states=lambda rows, times: states[rows, times],
        jacobians=lambda rows, times: jacobians[rows, times],
    )
    return _columns(orbits, motion, observer) | {"status": status}


def _among_planets(orbits: Orbits, planets: Planets | None, observer: Observer) -> Columns:
    """Return the columns of orbits that move among the planets, a group at a time."""
    numbers_per_orbit = 6 * len(observer.jd_tdb) * (1 + _covariance_size(orbits))
    group = max(_PATH_NUMBERS // numbers_per_orbit, 1)
    parts = [
        _integrated_group(orbits[first : first + group], planets, observer)
        for first in range(0, len(orbits), group)
    ]
    # Each column is taken out of its parts as it is joined, which frees their memory.
    return {name: np.concatenate([part.pop(name) for part in parts]) for name in _Table._fields}


def _satellite_group(satellites: "Satellites", dates: ExactDates, observer: Observer) -> Columns:
    """Return the columns of as many satellites as can be moved at once, with `sunlit`."""
    from jorbit.sky.satellite_views import seen_in_earth_frame

    paths = satellites.at(dates, satellites.derivatives)
    earth = de440.body_state("earth", observer.jd_tdb)
    to_solar = to_ecliptic(np.diag(np.repeat([1, DAY_S], 3) / AU_KM))  # acts on rows
    motion = _Motion(
        states=lambda rows, times: (
            np.einsum("ni,ij->nj", paths.states[rows, times], to_solar) + earth[times]
        ),
        jacobians=lambda rows, times: to_solar.T @ paths.jacobians[rows, times],
    )
    columns = _columns(satellites.orbits, motion, observer) | {"status": paths.status}
    return columns | seen_in_earth_frame(paths.states, observer)


def satellites_from_site(satellites: "Satellites", site: Site, jd_utc: np.ndarray) -> Ephemeris:
    """Return the ephemeris of satellites of the Earth."""
    observer = _observer_of(site, jd_utc)
    jd_utc = np.broadcast_to(jd_utc, observer.jd_tdb.shape)
    dates = ExactDates.of(jd_utc, 0.0, "utc")
    group = max(_PATH_NUMBERS // (6 * len(jd_utc) * (1 + satellites.derivatives)), 1)
    parts = [
        _satellite_group(satellites[first : first + group], dates, observer)
        for first in range(0, len(satellites), group)
    ]
    columns = {name: np.concatenate([part.pop(name) for part in parts]) for name in [*parts[0]]}
    sunlit = columns.pop("sunlit")
    result = Ephemeris(**columns)
    result._viewpoint = site, jd_utc, observer
    result._sunlit = sunlit
    return result


def _goes_in_strips(orbits: Orbits, dynamics: str | Callable, observer: Observer) -> bool:
    """Return whether a grid is large, and of conics that have no covariance."""
    m = len(observer.jd_tdb)
    is_large = len(orbits) * m >= MANY and m >= SHORT_STRIP
    return is_large and dynamics == "two-body" and not _covariance_size(orbits)


def _with_status(columns: Columns) -> Columns:
    """Add the status of orbits that were not integrated."""
    reached = np.isfinite(columns["distance"]).all(axis=1)
    return columns | {"status": np.where(reached, Status.CONVERGED, Status.INVALID_INPUT)}


def _with_no_ellipse(columns: Columns) -> Columns:
    """Add the error ellipse of orbits that have no covariance."""
    return columns | {name: np.full(columns["magnitude"].shape, np.nan) for name in ELLIPSE}


def _table(orbits: Orbits, dynamics: str | Callable, observer: Observer) -> Columns:
    """Return all the columns of an ephemeris, for orbits that share one dynamics."""
    n = len(orbits)
    m = len(observer.jd_tdb)
    if not n * m:
        return {name: np.zeros((n, m)) for name in _Table._fields} | {"status": np.zeros(n, int)}
    if isinstance(dynamics, Planets):
        return _among_planets(orbits, dynamics, observer)
    if dynamics == "planets":
        return _among_planets(orbits, None, observer)
    if _goes_in_strips(orbits, dynamics, observer):
        return _with_status(
            _with_no_ellipse(ConicGrid.of(orbits, observer).columns(PLACE + DETAILS))
        )
    motion = _pairwise_motion(orbits, dynamics, np.asarray(observer.jd_tdb))
    return _with_status(_columns(orbits, motion, observer))


def _observer_of(site: Site, jd_utc: np.ndarray) -> Observer:
    observer = site.at(jd_utc)
    if observer.jd_tdb.ndim != 1:
        raise InputError(
            f"The sites and dates must form one list, but have the shape {observer.jd_tdb.shape}."
        )
    return observer


def seen_from_site(
    orbits: Orbits,
    site: Site,
    jd_utc: np.ndarray,
    dynamics: str | Callable,
    integrated: Bool[np.ndarray, " n"],
    *,
    defer: bool = False,
) -> Ephemeris:
    """Return the ephemeris of orbits that `in_the_sky` has prepared.

    The rows marked `integrated` move among the planets, and the others by `dynamics`. With `defer`,
    a large two-body grid computes only its places until another column is read.
    """
    observer = _observer_of(site, jd_utc)
    among_planets: Columns = {}
    if integrated.all() and len(orbits):
        dynamics = "planets"
    elif integrated.any():
        among_planets = _table(orbits[integrated], "planets", observer)

    def with_integrated(columns: Columns) -> Columns:
        for name in columns.keys() & among_planets.keys():
            columns[name][integrated] = among_planets[name]
        return columns

    fields: dict[str, Any]
    if defer and _goes_in_strips(orbits, dynamics, observer):
        grid = ConicGrid.of(orbits, observer)
        later = Deferred(lambda: with_integrated(_with_no_ellipse(grid.columns(DETAILS))))
        fields = dict.fromkeys(_Table._fields, later)
        fields.update(with_integrated(_with_status(grid.columns(PLACE))))
    else:
        fields = with_integrated(_table(orbits, dynamics, observer))
    result = Ephemeris(**fields)
    result._viewpoint = site, np.broadcast_to(jd_utc, observer.jd_tdb.shape), observer
    return result


def ephemeris(
    orbits: Orbits | HoldsOrbits | Positions,
    site: ArrayLike,
    jd_utc: ArrayLike,
    *,
    dynamics: str | Callable | None = None,
    degree: int | None = None,
    offset: ArrayLike | None = None,
    geodetic: ArrayLike | None = None,
) -> Ephemeris:
    """Return how each orbit appears from a site at each date.

    Args:
        orbits: a table of orbits, one fit of astrometry, or satellites' tabulated positions.
        site: an MPC observatory code, or any other form of site that `jorbit.observer` takes.
        jd_utc: (m,) UTC Julian dates.
        dynamics: "two-body", with each row's `mu`; "planets", with each row's own forces; or a
            dynamics such as a `Planets` with options of its own. By default it is what the orbits
            record, or else two bodies for all but those that pass near a planet on the way.
            Satellites of the Earth move as in `propagate_catalog`, or by an `Earth` that is given.
        degree: of the Earth's gravity field, in place of the satellites' own.
        offset: a spacecraft's geocentric ICRF position in au. Where finite, it replaces the site.
        geodetic: east longitude and latitude in radians, and height in metres, on WGS84. Where
            finite, it replaces the site.
    """
    require_float64()
    given = as_table(orbits)
    place = as_site(site, offset, geodetic)
    dates = np.atleast_1d(np.asarray(julian_dates(jd_utc, "utc", "jd_utc"), float))
    if isinstance(given, Positions) or moves_about_the_earth(given, dynamics):
        from jorbit.dynamics.satellites import as_satellites

        satellites = as_satellites(given, dates, dynamics, degree, warnings.warn)
        return satellites_from_site(satellites, place, dates)
    refuse_degree(degree)
    table = in_the_sky(given)
    law: str | Callable
    if dynamics is None or isinstance(dynamics, str):
        law = choose_dynamics(dynamics, table)
    else:
        law = as_pytree(dynamics)
    if dynamics is None:
        integrated = rows_to_integrate(table, dates, warnings.warn)
    else:
        integrated = np.zeros(len(table), bool)
    return seen_from_site(table, place, dates, law, integrated, defer=True)
