"""Grids of orbits and times, streamed to a table: states, or places on the sky."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jorbit import de440
from jorbit.catalogs.chunks import DEFAULT_MEMORY_MB, Chunks, mixed_states_at
from jorbit.catalogs.jobs import (
    SKY_COLUMNS,
    FailedOrbits,
    Progress,
    Report,
    fingerprint,
    fit_statuses,
    labels,
    without_asteroids,
)
from jorbit.catalogs.resumable import Piece, Target, require_space, write_pieces
from jorbit.constants import GM_SUN
from jorbit.conversions import in_unit, julian_dates
from jorbit.dynamics.heliocentric import about_the_sun, choose_dynamics
from jorbit.dynamics.screening import counted, rows_to_integrate
from jorbit.errors import InputError
from jorbit.formats.table.decoding import PathLike
from jorbit.records.orbits import Orbits
from jorbit.runtime.arguments import require_float64
from jorbit.runtime.cluster import my_part, my_share
from jorbit.sky.ephemerides import HoldsOrbits, as_orbits, doubtful_fits, in_the_sky, seen_from_site
from jorbit.sky.observers import as_site

# The mean length of the names, for the size of a file, is taken from about this many.
_NAMES_SAMPLED = 1000


class _Cells(NamedTuple):
    """What is computed for a chunk of n orbits at m times."""

    columns: dict[str, np.ndarray | str]
    """Under each heading: an array that broadcasts to (n, m), or one label for all rows."""
    wanted: Bool[np.ndarray, "n m"]
    """The rows to write."""
    any_position: bool
    """Whether any orbit has a position at any time, wanted or not."""
    status: Int[np.ndarray, " n"]


@dataclasses.dataclass(frozen=True)
class _Grid:
    """Orbits, times and a dynamics that are known to suit one another."""

    orbits: Orbits
    times: Float[np.ndarray, " m"]
    dynamics: str
    integrated: Bool[np.ndarray, " n"]
    """The rows that move among the planets although `dynamics` is two bodies."""

    def part(self, rows: slice, times: slice = slice(None)) -> "_Grid":
        """Return the grid of some of the orbits, at some of the times."""
        return _Grid(self.orbits[rows], self.times[times], self.dynamics, self.integrated[rows])


class _Layout(NamedTuple):
    """The table that a job makes of a grid."""

    time_heading: str
    numbers: int
    """About how many numbers a row holds, for estimates of memory and disk."""
    compute: Callable[[_Grid, Chunks], _Cells]
    """Returns the cells of one chunk of the grid."""
    settings: tuple[object, ...]
    """What else the cells depend on. A run with other settings is not resumed."""


def _as_piece(chunk: _Grid, cells: _Cells, time_heading: str, *, with_status: bool) -> Piece:
    """Return the wanted rows of a chunk: the name, the time, the cells, and perhaps the status."""
    keep = slice(None) if cells.wanted.all() else cells.wanted.ravel()
    orbit_rows = np.repeat(np.arange(len(chunk.orbits), dtype=np.int32), len(chunk.times))[keep]

    def column(value: np.ndarray | str) -> pa.Array:
        if isinstance(value, str):
            return pa.DictionaryArray.from_arrays(np.zeros(len(orbit_rows), np.int8), [value])
        values = np.broadcast_to(value, cells.wanted.shape).ravel()[keep]
        return pa.array(values, from_pandas=True)  # which makes NaN an empty cell

    piece = {"name": labels(chunk.orbits.name, orbit_rows), time_heading: column(chunk.times)}
    piece |= {heading: column(value) for heading, value in cells.columns.items()}
    if with_status:
        piece["status"] = fit_statuses(chunk.orbits, orbit_rows)
    return piece


def _mean_name_length(orbits: Orbits) -> int:
    sample = orbits.name[:: len(orbits) // _NAMES_SAMPLED + 1]
    return round(np.mean([len(str(name)) for name in sample]))


def _write_grid(
    whole: _Grid,
    layout: _Layout,
    out: Target,
    *,
    memory_mb: float,
    report: Report,
    progress: Progress,
) -> bool:
    """Write this process's share of a grid, and return whether its table has any row.

    If any orbit's fit is in doubt, the last column is `status`.
    """
    grid = whole.part(my_share(len(whole.orbits)))
    out = out if callable(out) else my_part(out)
    if not len(grid.orbits):
        return False
    doubtful = bool(doubtful_fits(whole.orbits).any())
    planets = grid.dynamics == "planets"
    chunks = Chunks.under(
        memory_mb, len(grid.orbits), len(grid.times), numbers=layout.numbers, planets=planets
    )
    total = len(grid.orbits) * len(grid.times)
    if not callable(out):
        name_length = _mean_name_length(grid.orbits)
        require_space(out, total, layout.numbers, name_length, in_pieces=len(chunks) > 1)

    failed = FailedOrbits(report)
    any_position: dict[int, bool] = {}  # for each chunk that this run computed
    any_row = False

    def piece(index: int) -> Piece:
        nonlocal any_row
        chunk = grid.part(*chunks[index])
        cells = layout.compute(chunk, chunks)
        failed.add(chunk.orbits.name, cells.status)
        any_position[index] = cells.any_position
        if len(chunks) == 1 and not cells.any_position:  # in time to write nothing
            failed.fail()
        any_row |= bool(cells.wanted.any())
        return _as_piece(chunk, cells, layout.time_heading, with_status=doubtful)

    def finished(index: int) -> None:
        rows, times = chunks[index]
        if progress:
            progress((rows.stop - 1) * len(grid.times) + times.stop, total)

    def identity() -> str:
        shape = (grid.times, chunks.rows, chunks.columns, layout.time_heading)
        orbits = vars(grid.orbits).values()
        return fingerprint(*shape, grid.dynamics, grid.integrated, *layout.settings, *orbits)

    write_pieces(out, len(chunks), piece, identity, report=report, finished=finished)
    # If a resumed run found no row, the pieces of the earlier run may still have one.
    for index in range(len(chunks)):
        if index not in any_position and not any_row:
            piece(index)
    if not any(any_position.values()):
        failed.fail()
    failed.finish()
    return any_row


def _grid(
    orbits: Orbits, times: ArrayLike, dynamics: str | None, asteroids: bool, report: Report
) -> _Grid:
    """Check the times, and decide how each orbit moves."""
    require_float64()
    dates = np.atleast_1d(np.asarray(times, float))
    chosen = choose_dynamics(dynamics, orbits)
    if dates.ndim != 1 or not dates.size or not np.isfinite(dates).all():
        raise InputError("The times must be a list of one or more finite numbers.")
    if chosen == "planets":
        if not orbits.dated:
            raise InputError(
                "The planets need dates, but these orbits have a clock of their own. "
                "Use two-body dynamics."
            )
        de440.require_covered([dates.min(), dates.max()])
    if dynamics:
        integrated = np.zeros(len(orbits), bool)
    else:
        integrated = rows_to_integrate(orbits, dates, report)
    if integrated.any():
        report(
            f"A planet is near {counted(orbits, integrated)} between the epoch and the dates, so "
            "the planets' pull is integrated there. --dynamics chooses one law for all."
        )
    if not asteroids and (chosen == "planets" or integrated.any()):
        orbits = without_asteroids(orbits)
    return _Grid(orbits, dates, chosen, integrated)


def _state_grid(
    given: Orbits | HoldsOrbits,
    times: ArrayLike,
    dynamics: str | None,
    asteroids: bool,
    report: Report,
) -> _Grid:
    """Return the grid for a table of states, with the orbits and times in that table's units."""
    orbits = about_the_sun(as_orbits(given, report))
    if orbits.dated and orbits.length_unit in ("km", "m") and orbits.time_unit == "day":
        orbits = orbits.in_units(orbits.length_unit, "s")  # dates say nothing of the unit of speed
    if orbits.dated:
        times = julian_dates(times, "tdb", "times")
    else:
        times = in_unit(times, orbits.time_unit or "", "times")
    grid = _grid(orbits, times, dynamics, asteroids, report)
    if grid.dynamics == "planets" and (orbits.origin, orbits.length_unit) != ("sun", "au"):
        report(
            "Among the planets, the states are written from the Sun, on the ecliptic, in au and "
            f"au/day. That is not how they were given, with the origin {orbits.origin!r}. "
            "Two-body motion keeps a table's own centre."
        )
    return grid


def _moved(
    orbits: Orbits, times: np.ndarray, states: Float[np.ndarray, "n m 6"], dynamics: str
) -> Orbits:
    """Return a row for each orbit at each time, without what holds only at the old epoch."""
    rows = dataclasses.replace(orbits, covariance=None, cloud=None, cloud_weights=None)
    rows = rows[np.repeat(np.arange(len(orbits)), len(times))]
    if dynamics == "planets":
        rows = dataclasses.replace(
            rows, mu=np.full(len(rows), GM_SUN), origin="sun", length_unit="au", time_unit="day"
        )
    return dataclasses.replace(rows, epoch=np.tile(times, len(orbits)), state=states.reshape(-1, 6))


def orbits_at(
    orbits: Orbits,
    time: float,
    *,
    dynamics: str | None = None,
    asteroids: bool = True,
    report: Report = warnings.warn,
) -> Orbits:
    """Return the orbits that reach another epoch, at that epoch."""
    grid = _state_grid(orbits, time, dynamics, asteroids, report)
    states, status = mixed_states_at(grid.orbits, grid.times, grid.dynamics, grid.integrated)
    failed = FailedOrbits(report)
    failed.add(grid.orbits.name, status)
    if len(states) and not np.isfinite(states).any():
        failed.fail()
    failed.finish()
    return _moved(grid.orbits, grid.times, states, grid.dynamics)[np.isfinite(states[:, 0, 0])]


def _time_heading(orbits: Orbits) -> str:
    """Return the heading of the times in a table of states."""
    if orbits.clock_heading:
        return orbits.clock_heading
    if orbits.dated:
        return "jd_tdb"
    if orbits.time_unit:
        return f"t_{orbits.time_unit}"
    # Programs know the time of a fitted orbit that names no unit as jd_tdb, whatever its clock.
    return "jd_tdb" if orbits.dynamics else "t"


def _state_headings(orbits: Orbits) -> list[str]:
    """Return the six headings of a state. They name any units but the solar system's."""
    length = orbits.length_unit
    time = orbits.time_unit
    if length is None or (orbits.dated and length == "au" and time == "day"):
        return ["x", "y", "z", "vx", "vy", "vz"]
    speed = f"_{length}_{time}" if time else ""
    return [f"{axis}_{length}" for axis in "xyz"] + [f"v{axis}{speed}" for axis in "xyz"]


def _state_layout(grid: _Grid, moid: bool) -> _Layout:
    """Return the layout of a table of states, with the Earth's MOID if `moid`.

    `compute` makes the columns in their order, and `_as_piece` puts the name and the time before
    them and any `status` after. A new column must also be counted in `numbers`, and an option that
    turns it on belongs in `settings`, so that a run without it is not resumed.
    """
    # A table with no rows, for the frame and the units of the results.
    result = _moved(grid.orbits[:0], grid.times, np.zeros((0, 6)), grid.dynamics)
    headings = _state_headings(result)
    heliocentric = result.frame == "ecliptic" and result.origin == "sun"
    solar = heliocentric and result.dated and result.length_unit == "au"
    if moid and not solar:
        raise InputError(
            "A MOID with the Earth needs dated orbits about the Sun, and these are not."
        )
    # A reader assumes the Sun's GM, the ecliptic and the Sun, so only others are written.
    standard = grid.dynamics == "planets" or (
        solar and np.allclose(grid.orbits.mu, GM_SUN, rtol=1e-10, atol=0)
    )

    def compute(chunk: _Grid, chunks: Chunks) -> _Cells:
        orbits = chunk.orbits
        states, status = mixed_states_at(
            orbits, chunk.times, chunk.dynamics, chunk.integrated, chunks
        )
        columns: dict[str, np.ndarray | str]
        columns = dict(zip(headings, np.moveaxis(states, -1, 0), strict=True))
        if not standard:
            columns |= {"mu": orbits.mu[:, None], "frame": orbits.frame, "origin": orbits.origin}
        if moid:
            from jorbit.dynamics.planet_moid import planet_moid

            osculating = _moved(orbits, chunk.times, states, chunk.dynamics)
            columns["earth_moid_au"] = planet_moid(osculating).reshape(len(orbits), -1)
        has_position = np.isfinite(states[..., 0])
        return _Cells(columns, has_position, bool(has_position.any()), status)

    numbers = 7 if standard else 9  # the time and the state, and then the GM and the labels
    if moid:
        numbers += 1
    return _Layout(_time_heading(result), numbers, compute, settings=(moid,))


def propagate_catalog(
    orbits: Orbits | HoldsOrbits,
    times: ArrayLike,
    out: PathLike | None,
    *,
    dynamics: str | None = None,
    asteroids: bool = True,
    moid: bool = False,
    memory_mb: float = DEFAULT_MEMORY_MB,
    report: Report = warnings.warn,
    progress: Progress = None,
) -> None:
    """Write the state of every orbit at every time to a .csv or .parquet file, or standard output.

    The file appears only when whole, and the same call resumes an interrupted run. After
    `jax.distributed.initialize`, each process writes its share of the orbits to a part file of its
    own.

    Args:
        times: TDB Julian dates, or times on the table's own clock.
        out: the file, or None for standard output.
        dynamics: "two-body" or "planets"; by default what the orbits record, or else two bodies
            for all but those that pass near a planet on the way.
        asteroids: whether to include the massive asteroids, where a row's forces have them.
        moid: adds the column `earth_moid_au`, for the osculating orbits at each time.
        memory_mb: the cap on the memory for states that are not yet written.
        report: is told of warnings, and of orbits whose paths end early.
        progress: is told the states done so far, and their total.

    Raises:
        InputError: for bad input, or if no orbit reaches any of the times.
    """
    grid = _state_grid(orbits, times, dynamics, asteroids, report)
    layout = _state_layout(grid, moid)
    _write_grid(grid, layout, out, memory_mb=memory_mb, report=report, progress=progress)


def write_ephemeris(
    orbits: Orbits | HoldsOrbits,
    site: ArrayLike,
    times: ArrayLike,
    out: Target,
    *,
    dynamics: str | None = None,
    asteroids: bool = True,
    min_altitude: float | None = None,
    max_sun_altitude: float | None = None,
    memory_mb: float = DEFAULT_MEMORY_MB,
    report: Report = warnings.warn,
    progress: Progress = None,
) -> None:
    """Write where every orbit appears from a site at every UTC Julian date. Unknowns are empty.

    The same call resumes an interrupted run, and each process of a job writes its own share.

    Args:
        out: a .csv or .parquet file, a function that takes each piece, or None for standard output.
        min_altitude: in radians; leaves out the rows in which the object is lower.
        max_sun_altitude: in radians; leaves out the rows in which the Sun is higher.
    """
    table = in_the_sky(as_orbits(orbits, report))
    grid = _grid(table, julian_dates(times, "utc", "times"), dynamics, asteroids, report)
    place = as_site(site)
    # This fails before any output, if the site or a date is unknown.
    place.at([grid.times.min(), grid.times.max()])
    limits = [limit for limit in (min_altitude, max_sun_altitude) if limit is not None]
    if limits and not place.on_earth(1).any():
        raise InputError(
            "The Earth's centre has no horizon, so nothing is up or dark there. "
            "Give a site on the ground."
        )
    if not all(abs(limit) <= np.pi / 2 for limit in limits):
        raise InputError("A limit on altitude must lie between -90° and 90°.")

    def compute(chunk: _Grid, _: Chunks) -> _Cells:
        seen = seen_from_site(chunk.orbits, place, chunk.times, chunk.dynamics, chunk.integrated)
        wanted = np.isfinite(seen.ra)
        any_position = bool(wanted.any())
        if min_altitude is not None:
            wanted[seen.altitude < min_altitude] = False
        if max_sun_altitude is not None:
            wanted[seen.sun_altitude > max_sun_altitude] = False
        columns = {
            column.heading: getattr(seen, key) * column.factor
            for key, column in SKY_COLUMNS.items()
        }
        return _Cells(columns, wanted, any_position, seen.status)

    settings = (*place, min_altitude, max_sun_altitude)
    layout = _Layout("jd_utc", len(SKY_COLUMNS) + 1, compute, settings)
    any_row = _write_grid(grid, layout, out, memory_mb=memory_mb, report=report, progress=progress)
    if limits and not any_row:
        report("No row passes the limits on altitude. Try other dates, or a shorter step.")
