"""Grids of orbits and times, streamed to a table: states, or places on the sky."""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jorbit import de440
from jorbit.catalogs.chunks import DEFAULT_MEMORY_MB, Chunks, mixed_states_at
from jorbit.catalogs.jobs import (
    SKY_COLUMNS,
    Failures,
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

Cells = dict[str, np.ndarray | str]
"""Columns that broadcast to (n, m), or one label for all rows.

The first is NaN where a row is left out, and the second where the orbit has no position.
"""


@dataclasses.dataclass(frozen=True)
class _Grid:
    """Orbits, times and a dynamics that are known to suit one another."""

    orbits: Orbits
    times: Float[np.ndarray, " m"]
    dynamics: str
    integrated: Bool[np.ndarray, " n"]
    """The rows that move among the planets although `dynamics` is two bodies."""
    report: Report

    def write(
        self,
        out: Target,
        compute: Callable[[Orbits, np.ndarray, np.ndarray, Chunks], tuple[Cells, np.ndarray]],
        *,
        heading: str,
        numbers: int,
        settings: tuple[object, ...],
        memory_mb: float,
        progress: Progress,
    ) -> int:
        """Write the cells that `compute` gives, with statuses, for each chunk. Return how many rows it computed.

        `compute` takes some orbits, their dates, and which of them are integrated. If any orbit's fit is in doubt,
        the last column is `status`.
        """
        integrated = self.integrated[my_share(len(self.orbits))]
        doubtful = doubtful_fits(self.orbits).any()
        placed: dict[
            int, bool
        ] = {}  # whether any orbit has a position, in each chunk that this run computed
        orbits, times, failures, written = (
            self.orbits[my_share(len(self.orbits))],
            self.times,
            Failures(self.report),
            0,
        )
        out = out if callable(out) else my_part(out)
        if not len(orbits):
            return 0
        chunks = Chunks.under(
            memory_mb, len(orbits), len(times), numbers=numbers, planets=self.dynamics == "planets"
        )
        total = len(orbits) * len(times)
        if not callable(out):
            text = round(
                np.mean([len(str(name)) for name in orbits.name[:: len(orbits) // 1000 + 1]])
            )
            require_space(out, total, numbers, text, in_pieces=len(chunks) > 1)

        def piece(index: int) -> Piece:
            nonlocal written
            rows, columns = chunks[index]
            part, dates = orbits[rows], times[columns]
            cells, status = compute(part, dates, integrated[rows], chunks)
            failures.add(part.name, status)
            placed[index] = bool(np.isfinite(list(cells.values())[1]).any())
            if len(chunks) == 1 and not placed[index]:  # in time to write nothing
                failures.fail()
            wanted = np.isfinite(next(iter(cells.values())))
            keep = slice(None) if wanted.all() else wanted.ravel()
            which = np.repeat(np.arange(len(part), dtype=np.int32), len(dates))[keep]
            written += len(which)

            def column(value: np.ndarray | str) -> pa.Array:
                if isinstance(value, str):
                    return pa.DictionaryArray.from_arrays(np.zeros(len(which), np.int8), [value])
                return pa.array(
                    np.broadcast_to(value, wanted.shape).ravel()[keep], from_pandas=True
                )

            table = {"name": labels(part.name, which)} | {
                k: column(x) for k, x in ({heading: dates} | cells).items()
            }
            return table | {"status": fit_statuses(part, which)} if doubtful else table

        def finished(index: int) -> None:
            rows, columns = chunks[index]
            if progress:
                progress((rows.stop - 1) * len(times) + columns.stop, total)

        layout = (times, chunks.rows, chunks.columns, heading)
        inputs = (*layout, self.dynamics, integrated, *settings, *vars(orbits).values())
        write_pieces(
            out,
            len(chunks),
            piece,
            lambda: fingerprint(*inputs),
            report=self.report,
            finished=finished,
        )
        for index in range(
            len(chunks)
        ):  # of a resumed run, the earlier pieces may be as empty as the later ones
            if index not in placed and not any(placed.values()):
                piece(index)
        if not any(placed.values()):
            failures.fail()
        failures.finish()
        return written


def _grid(
    orbits: Orbits, times: ArrayLike, dynamics: str | None, asteroids: bool, report: Report
) -> _Grid:
    require_float64()
    dates, chosen = np.atleast_1d(np.asarray(times, float)), choose_dynamics(dynamics, orbits)
    if dates.ndim != 1 or not dates.size or not np.isfinite(dates).all():
        raise InputError("The times must be a list of one or more finite numbers.")
    if chosen == "planets":
        if not orbits.dated:
            raise InputError(
                "The planets need dates, but these orbits have a clock of their own. Use two-body dynamics."
            )
        de440.require_covered([dates.min(), dates.max()])
    integrated = (
        np.zeros(len(orbits), bool) if dynamics else rows_to_integrate(orbits, dates, report)
    )
    if integrated.any():
        report(
            f"A planet is near {counted(orbits, integrated)} between the epoch and the dates, so the planets' pull is "
            "integrated there. --dynamics chooses one law for all."
        )
    if not asteroids:
        orbits = without_asteroids(orbits, "planets" if integrated.any() else chosen)
    return _Grid(orbits, dates, chosen, integrated, report)


def _state_grid(
    given: Orbits | HoldsOrbits,
    times: ArrayLike,
    dynamics: str | None,
    asteroids: bool,
    report: Report,
) -> _Grid:
    orbits = about_the_sun(as_orbits(given, report))
    if orbits.dated and orbits.length_unit in ("km", "m") and orbits.time_unit == "day":
        orbits = orbits.in_units(orbits.length_unit, "s")  # dates say nothing of the unit of speed
    times = (
        julian_dates(times, "tdb", "times")
        if orbits.dated
        else in_unit(times, orbits.time_unit or "", "times")
    )
    grid = _grid(orbits, times, dynamics, asteroids, report)
    if grid.dynamics == "planets" and (orbits.origin, orbits.length_unit) != ("sun", "au"):
        report(
            "Among the planets, the states are written from the Sun, on the ecliptic, in au and au/day. That is not "
            f"how they were given, with the origin {orbits.origin!r}. Two-body motion keeps a table's own centre."
        )
    return grid


def _moved(
    orbits: Orbits, times: np.ndarray, states: Float[np.ndarray, "n m 6"], dynamics: str
) -> Orbits:
    """Return the table with a row for each orbit at each time, and without what holds only at the old epoch."""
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
    grid, failures = _state_grid(orbits, time, dynamics, asteroids, report), Failures(report)
    states, status = mixed_states_at(grid.orbits, grid.times, grid.dynamics, grid.integrated)
    failures.add(grid.orbits.name, status)
    if len(states) and not np.isfinite(states).any():
        failures.fail()
    failures.finish()
    return _moved(grid.orbits, grid.times, states, grid.dynamics)[np.isfinite(states[:, 0, 0])]


def _state_headings(orbits: Orbits) -> list[str]:
    """Return the headings of the time and the state. They name any units but the solar system's."""
    length, time = orbits.length_unit, orbits.time_unit
    # Programs know the time of a fitted orbit that names no unit as jd_tdb, whatever its clock.
    clock = (
        "jd_tdb" if orbits.dated or (orbits.dynamics and not time) else f"t_{time}" if time else "t"
    )
    clock = orbits.clock_heading or clock
    if length is None or (orbits.dated and (length, time) == ("au", "day")):
        return [clock, "x", "y", "z", "vx", "vy", "vz"]
    speed = f"_{length}_{time}" if time else ""
    return [clock, *(f"{axis}_{length}" for axis in "xyz"), *(f"v{axis}{speed}" for axis in "xyz")]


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
    """Write the state of every orbit at every time to a .csv or .parquet file, or to standard output.

    The file appears only when whole, and the same call resumes an interrupted run. After
    `jax.distributed.initialize`, each process writes its share of the orbits to a part file of its own.

    Args:
        times: TDB Julian dates, or times on the table's own clock.
        dynamics: "two-body" or "planets"; by default what the orbits record, or else two bodies for all but those
            that pass near a planet on the way.
        asteroids: whether the massive asteroids pull, where a row's forces have them.
        moid: adds the column `earth_moid_au`, for the osculating orbits at each time.
        memory_mb: the cap on the memory for states in flight.
        report: is told of warnings, and of orbits whose paths end early.
        progress: is told the states done so far, and their total.

    Raises:
        InputError: for bad input, or if no orbit reaches any of the times.
    """
    grid = _state_grid(orbits, times, dynamics, asteroids, report)
    table = grid.orbits
    units = _moved(table[:0], grid.times, np.zeros((0, 6)), grid.dynamics)
    heading, *headings = _state_headings(units)
    solar = (units.frame, units.origin, units.dated, units.length_unit) == (
        "ecliptic",
        "sun",
        True,
        "au",
    )
    standard = grid.dynamics == "planets" or (solar and np.allclose(table.mu, GM_SUN, 1e-10, 0))
    if moid and not solar:
        raise InputError(
            "A MOID with the Earth needs dated orbits about the Sun, and these are not."
        )

    def compute(
        part: Orbits, dates: np.ndarray, integrated: np.ndarray, chunks: Chunks
    ) -> tuple[Cells, np.ndarray]:
        states, status = mixed_states_at(part, dates, grid.dynamics, integrated, chunks)
        cells: Cells = dict(zip(headings, np.moveaxis(states, -1, 0), strict=True))
        if not standard:
            cells |= {"mu": part.mu[:, None], "frame": part.frame, "origin": part.origin}
        if moid:
            from jorbit.dynamics.planet_moid import planet_moid

            cells["earth_moid_au"] = planet_moid(
                _moved(part, dates, states, grid.dynamics)
            ).reshape(len(part), -1)
        return cells, status

    numbers = (7 if standard else 9) + moid
    grid.write(
        out,
        compute,
        heading=heading,
        numbers=numbers,
        settings=(moid,),
        memory_mb=memory_mb,
        progress=progress,
    )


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
    """Write `jorbit.ephemeris` at UTC Julian dates as `propagate_catalog` writes states. Unknowns are empty.

    The two altitudes, in radians, leave out the rows in which the object is lower, or the Sun higher.
    """
    table = in_the_sky(as_orbits(orbits, report))
    grid = _grid(table, julian_dates(times, "utc", "times"), dynamics, asteroids, report)
    place, limits = as_site(site), (min_altitude, max_sun_altitude)
    place.at(
        [grid.times.min(), grid.times.max()]
    )  # fails before any output, if the site or a date is unknown
    if limits != (None, None) and not place.on_earth(1).any():
        raise InputError(
            "The Earth's centre has no horizon, so nothing is up or dark there. Give a site on the ground."
        )
    if not all(limit is None or abs(limit) <= np.pi / 2 for limit in limits):
        raise InputError("A limit on altitude must lie between -90° and 90°.")

    def compute(
        part: Orbits, dates: np.ndarray, integrated: np.ndarray, _: Chunks
    ) -> tuple[Cells, np.ndarray]:
        table = seen_from_site(part, place, dates, grid.dynamics, integrated)
        if min_altitude is not None:
            table.ra[table.altitude < min_altitude] = np.nan
        if max_sun_altitude is not None:
            table.ra[table.sun_altitude > max_sun_altitude] = np.nan
        return {
            heading: getattr(table, key) * factor for key, (heading, factor) in SKY_COLUMNS.items()
        }, table.status

    layout = {"heading": "jd_utc", "numbers": len(SKY_COLUMNS) + 1, "settings": (*place, *limits)}
    written = grid.write(out, compute, **layout, memory_mb=memory_mb, progress=progress)  # type: ignore[arg-type]
    if limits != (None, None) and not written:
        report("No row passes the limits on altitude. Try other dates, or a shorter step.")
