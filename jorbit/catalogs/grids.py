"""Grids of orbits and times, streamed to a table: states, or places on the sky."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Float, Int, Shaped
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
from jorbit.clock import ExactDates, exact_dates
from jorbit.constants import AU_KM, GM_SUN
from jorbit.conversions import in_unit, julian_dates
from jorbit.dates import GivenScale
from jorbit.dynamics.geocentric import (
    are_satellites,
    is_about_the_earth,
    moves_about_the_earth,
    refuse_degree,
    refuse_satellites,
)
from jorbit.dynamics.heliocentric import about_the_sun, choose_dynamics
from jorbit.dynamics.screening import counted, rows_to_integrate
from jorbit.errors import InputError
from jorbit.formats.orbits.fit_tables import terms_column
from jorbit.formats.table.decoding import PathLike
from jorbit.records.forces import EARTH_PARAMETERS
from jorbit.records.orbits import Orbits
from jorbit.records.positions import Positions
from jorbit.runtime.arguments import require_float64
from jorbit.runtime.cluster import my_part, my_share
from jorbit.sky.ephemerides import (
    HoldsOrbits,
    as_orbits,
    as_table,
    doubtful_fits,
    in_the_sky,
    satellites_from_site,
    seen_from_site,
)
from jorbit.sky.observers import as_site

if TYPE_CHECKING:
    from jorbit.dynamics.satellites import Satellites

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
    satellites: "Satellites | None" = None
    """How the orbits move, if they are satellites of the Earth. `dynamics` is then their law."""
    remainder: Float[np.ndarray, " m"] | None = None
    """For satellites, the days that each Julian date in `times` leaves out."""

    def part(self, rows: slice, times: slice = slice(None)) -> "_Grid":
        """Return the grid of some of the orbits, at some of the times."""
        return _Grid(
            self.orbits[rows],
            self.times[times],
            self.dynamics,
            self.integrated[rows],
            None if self.satellites is None else self.satellites[rows],
            None if self.remainder is None else self.remainder[times],
        )


class _Layout(NamedTuple):
    """The table that a job makes of a grid."""

    time_heading: str
    numbers: int
    """About how many numbers a row holds, for estimates of memory and disk."""
    compute: Callable[[_Grid, Chunks], _Cells]
    """Returns the cells of one chunk of the grid."""
    settings: tuple[object, ...]
    """What else the cells depend on. A run with other settings is not resumed."""
    as_text: Callable[[_Grid, _Cells, bool], list[str]] | None = None
    """Given a chunk of whole paths and whether it is the first, returns the text that is written in
    place of a table."""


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
    planets = grid.dynamics in ("planets", "earth")
    chunks = Chunks.under(
        memory_mb, len(grid.orbits), len(grid.times), numbers=layout.numbers, planets=planets
    )
    as_text = layout.as_text is not None
    if as_text:
        chunks = dataclasses.replace(chunks, columns=len(grid.times))
    total = len(grid.orbits) * len(grid.times)
    if not callable(out):
        name_length = _mean_name_length(grid.orbits)
        require_space(
            out, total, layout.numbers, name_length, in_pieces=len(chunks) > 1, as_text=as_text
        )

    satellites = grid.satellites
    failed = FailedOrbits(report, {} if satellites is None else satellites.reasons)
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
        if layout.as_text is not None:
            return {"text": pa.array(layout.as_text(chunk, cells, index == 0), pa.large_string())}
        return _as_piece(chunk, cells, layout.time_heading, with_status=doubtful)

    def finished(index: int) -> None:
        rows, times = chunks[index]
        if progress:
            progress((rows.stop - 1) * len(grid.times) + times.stop, total)

    def identity() -> str:
        shape = (grid.times, chunks.rows, chunks.columns, layout.time_heading)
        orbits = [*vars(grid.orbits).values()]
        if satellites is not None:
            orbits += [grid.remainder, *satellites.contents]
        return fingerprint(*shape, grid.dynamics, grid.integrated, *layout.settings, *orbits)

    write_pieces(
        out, len(chunks), piece, identity, report=report, finished=finished, as_text=as_text
    )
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
    if not (dynamics or orbits.dynamics) and are_satellites(orbits):
        report(
            "The table states its own mu, so these satellites move as two bodies. In a low orbit "
            "that is hundreds of km off within a day. --dynamics earth has the real forces."
        )
    if not asteroids and (chosen == "planets" or integrated.any()):
        orbits = without_asteroids(orbits)
    return _Grid(orbits, dates, chosen, integrated)


def _satellite_grid(
    given: Orbits | Positions,
    dates: ExactDates,
    dynamics: str | None,
    degree: int | None,
    report: Report,
) -> _Grid:
    """Check the dates, and decide how some satellites of the Earth move."""
    from jorbit.dynamics.satellites import as_satellites

    require_float64()
    jd, remainder = map(np.atleast_1d, dates)
    satellites = as_satellites(given, jd, dynamics, degree, report)
    none = np.zeros(len(satellites), bool)
    return _Grid(satellites.orbits, jd, satellites.law, none, satellites, remainder)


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
    if moves_about_the_earth(orbits, dynamics):
        refuse_satellites(orbits, "A change of epoch")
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


def _satellite_layout(grid: _Grid) -> _Layout:
    """Return the layout of a table of satellites' states, which reads back with the same forces."""
    headings = _state_headings(grid.orbits)
    integrated = grid.dynamics == "earth"
    forces = [
        name
        for name in ("degree", *EARTH_PARAMETERS, "terms")
        if integrated and getattr(grid.orbits, name) is not None
    ]

    def compute(chunk: _Grid, _: Chunks) -> _Cells:
        assert chunk.satellites is not None and chunk.remainder is not None
        orbits = chunk.orbits
        paths = chunk.satellites.at(ExactDates(chunk.times, chunk.remainder))
        columns: dict[str, np.ndarray | str]
        columns = dict(zip(headings, np.moveaxis(paths.states, -1, 0), strict=True))
        columns |= {"mu": orbits.mu[:, None], "frame": orbits.frame, "origin": orbits.origin}
        columns["epoch_remainder"] = chunk.remainder
        if integrated:
            columns["dynamics"] = "earth"
        for name in forces:
            column = getattr(orbits, name)
            columns[name] = (terms_column(column) if name == "terms" else column)[:, None]
        has_position = np.isfinite(paths.states[..., 0])
        return _Cells(columns, has_position, bool(has_position.any()), paths.status)

    # The time and its remainder, the state, the GM, and the labels, which are as long as two more.
    return _Layout("jd_tdb", 11 + len(forces), compute, settings=())


def _in_order(dates: ExactDates) -> ExactDates:
    """Return the distinct dates, from the earliest."""
    return ExactDates(*np.unique(np.column_stack([*map(np.ravel, dates)]), axis=0).T)


def _oem_layout(grid: _Grid, report: Report) -> _Layout:
    """Return the layout of an OEM, with a segment for each unbroken run of a satellite's states."""
    from jorbit.formats.satellites.oem_writer import Segment, oem_header, segment_texts

    assert grid.remainder is not None
    dates = ExactDates(grid.times, grid.remainder)
    if doubtful_fits(grid.orbits).any():
        report("An OEM has no place for a fit's status, so it looks like that of a good orbit.")
    # Dates that were given in UTC are whole milliseconds of it, and are written as they were given.
    [first] = ExactDates(grid.times[:1], grid.remainder[:1]).as_text("utc", 9)
    scale: GivenScale = "utc" if first.endswith("000000") else "tdb"
    table = _satellite_layout(grid)

    def segments(chunk: _Grid, cells: _Cells) -> Iterator[Segment]:
        states = np.stack([cells.columns[key] for key in _state_headings(grid.orbits)], axis=-1)
        for name, path, reached in zip(chunk.orbits.name, states, cells.wanted, strict=True):
            edges = np.flatnonzero(np.diff(reached, prepend=False, append=False))
            for start, stop in edges.reshape(-1, 2):
                run = slice(start, stop)
                yield Segment(name, ExactDates(dates.jd[run], dates.remainder[run]), path[run])

    def as_text(chunk: _Grid, cells: _Cells, is_first: bool) -> list[str]:
        header = oem_header() if is_first else ""
        return [header, *segment_texts(segments(chunk, cells), scale=scale)]

    return table._replace(settings=("oem",), as_text=as_text)


def propagate_catalog(
    orbits: Orbits | HoldsOrbits | Positions,
    times: ArrayLike | ExactDates,
    out: PathLike | None,
    *,
    dynamics: str | None = None,
    degree: int | None = None,
    asteroids: bool = True,
    moid: bool = False,
    oem: bool = False,
    memory_mb: float = DEFAULT_MEMORY_MB,
    report: Report = warnings.warn,
    progress: Progress = None,
) -> None:
    """Write the state of every orbit at every time to a .csv or .parquet file, or standard output.

    The file appears only when whole, and the same call resumes an interrupted run. After
    `jax.distributed.initialize`, each process writes its share of the orbits to a part file of its
    own.

    Satellites of the Earth are written in the GCRF, in km and km/s. A TLE or an OMM moves by SGP4,
    another orbit by `Earth` with the forces that it records, and `Positions` are interpolated.

    Args:
        times: TDB Julian dates, or times on the table's own clock. For satellites, text, datetimes
            and astropy times keep all their digits.
        out: the file, or None for standard output.
        dynamics: "two-body", "planets" or "earth"; by default what the orbits record, or else two
            bodies for all but those that pass near a planet on the way.
        degree: of the Earth's gravity field, in place of the satellites' own.
        asteroids: whether to include the massive asteroids, where a row's forces have them.
        moid: adds the column `earth_moid_au`, for the osculating orbits at each time.
        oem: whether to write satellites as a CCSDS OEM, as a name that ends in .oem also asks.
        memory_mb: the cap on the memory for states that are not yet written.
        report: is told of warnings, and of orbits whose paths end early.
        progress: is told the states done so far, and their total.

    Raises:
        InputError: for bad input, or if no orbit reaches any of the times.
    """
    given = as_table(orbits, report)
    oem = oem or (out is not None and Path(out).suffix.lower() == ".oem")
    if oem and isinstance(given, Orbits) and not moves_about_the_earth(given, dynamics):
        if not is_about_the_earth(given):
            raise InputError("An OEM is written only for satellites of the Earth. Write a table.")
        raise InputError(
            "These orbits move as two bodies with their own mu. For an OEM, give --dynamics earth."
        )
    if isinstance(given, Positions) or moves_about_the_earth(given, dynamics):
        if moid:
            raise InputError("A MOID with the Earth is for orbits about the Sun, not satellites.")
        dates = exact_dates(times, "times")
        grid = _satellite_grid(given, _in_order(dates) if oem else dates, dynamics, degree, report)
        layout = _oem_layout(grid, report) if oem else _satellite_layout(grid)
    else:
        refuse_degree(degree)
        grid = _state_grid(given, times, dynamics, asteroids, report)
        layout = _state_layout(grid, moid)
    _write_grid(grid, layout, out, memory_mb=memory_mb, report=report, progress=progress)


def ground_tracks(
    given: Orbits | Positions,
    dates: ExactDates,
    *,
    dynamics: str | None = None,
    degree: int | None = None,
    most: int,
) -> tuple[Shaped[np.ndarray, " n"], Float[np.ndarray, "n m 2"]]:
    """Return the names of some satellites, and the east longitude and latitude beneath each.

    If there are more than `most`, they are an even sample.
    """
    from jorbit.sky.satellite_views import ground_points

    satellites = _satellite_grid(given, dates, dynamics, degree, lambda _: None).satellites
    assert satellites is not None
    sample = satellites[:: math.ceil(len(satellites) / most)]
    return sample.orbits.name, ground_points(sample.at(dates).states, dates)


def write_ephemeris(
    orbits: Orbits | HoldsOrbits | Positions,
    site: ArrayLike,
    times: ArrayLike,
    out: Target,
    *,
    dynamics: str | None = None,
    degree: int | None = None,
    asteroids: bool = True,
    min_altitude: float | None = None,
    max_sun_altitude: float | None = None,
    memory_mb: float = DEFAULT_MEMORY_MB,
    report: Report = warnings.warn,
    progress: Progress = None,
) -> None:
    """Write where every orbit appears from a site at every UTC Julian date. Unknowns are empty.

    The same call resumes an interrupted run, and each process of a job writes its own share.
    Satellites of the Earth move as in `propagate_catalog`, and add `sunlit` and `distance_km`.

    Args:
        out: a .csv or .parquet file, a function that takes each piece, or None for standard output.
        min_altitude: in radians; leaves out the rows in which the object is lower.
        max_sun_altitude: in radians; leaves out the rows in which the Sun is higher.
    """
    given = as_table(orbits, report)
    jd_utc = np.asarray(julian_dates(times, "utc", "times"), float)
    if isinstance(given, Positions) or moves_about_the_earth(given, dynamics):
        # These dates are exact as they stand, and stay in UTC until the observer is placed.
        dates = ExactDates(jd_utc, np.zeros_like(jd_utc))
        grid = _satellite_grid(given, dates, dynamics, degree, report)
    else:
        refuse_degree(degree)
        grid = _grid(in_the_sky(given), jd_utc, dynamics, asteroids, report)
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
        if chunk.satellites is None:
            seen = seen_from_site(
                chunk.orbits, place, chunk.times, chunk.dynamics, chunk.integrated
            )
        else:
            seen = satellites_from_site(chunk.satellites, place, chunk.times)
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
        if seen.sunlit is not None:
            columns |= {"sunlit": seen.sunlit, "distance_km": seen.distance * AU_KM}
        return _Cells(columns, wanted, any_position, seen.status)

    settings = (*place, min_altitude, max_sun_altitude)
    numbers = len(SKY_COLUMNS) + (1 if grid.satellites is None else 3)
    layout = _Layout("jd_utc", numbers, compute, settings)
    any_row = _write_grid(grid, layout, out, memory_mb=memory_mb, report=report, progress=progress)
    if limits and not any_row:
        report("No row passes the limits on altitude. Try other dates, or a shorter step.")
