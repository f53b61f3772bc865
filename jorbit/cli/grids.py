"""`jorbit propagate` and `jorbit ephemeris`: a table of every orbit at every date.

The columns of both tables are chosen and computed in `jorbit.catalogs.grids`.
"""

import enum
import math
import sys
from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer

from jorbit.catalogs.chunks import DEFAULT_MEMORY_MB
from jorbit.cli.options import (
    SITE_HELP,
    At,
    Cloud,
    Column,
    Coordinator,
    Degree,
    Distributed,
    DynamicsName,
    DynamicsOption,
    Memory,
    Mu,
    NoAsteroids,
    Object,
    OrbitsArgument,
    Out,
    Processes,
    ProcessId,
    Start,
    Step,
    Stop,
    Strict,
)
from jorbit.cli.preamble import Cluster, prepare
from jorbit.cli.reading import load_orbits_or_paths
from jorbit.cli.sky_tables import ROWS_ON_SCREEN_MB, ephemeris_printer
from jorbit.cli.terminal import note, progress_bar
from jorbit.cli.times import are_julian_dates, date_of_option, read_exact_dates, read_times
from jorbit.clock import ExactDates
from jorbit.constants import DAYS_PER
from jorbit.dynamics.geocentric import moves_about_the_earth, refuse_degree
from jorbit.errors import InputError
from jorbit.records.columns import day_of, span_of
from jorbit.records.orbits import Orbits
from jorbit.records.positions import Positions
from jorbit.runtime.cluster import my_part, my_share
from jorbit.sky.ephemerides import doubtful_fits
from jorbit.sky.observers import as_site

# More orbits than this would only take longer to draw the same picture.
_PLOTTED = {"two-body": 200_000, "planets": 5_000}
# A ground track has a point for each minute, within these limits, and so many tracks are drawn.
_TRACK_POINTS = 100, 10_000
_TRACKS = 100

# The Sun's altitude at the end of nautical twilight, in degrees.
_DARK = -12.0


class FileFormat(enum.StrEnum):
    """The values of --format."""

    MPCORB = "mpcorb"
    COMETELS = "cometels"
    OEM = "oem"


def _plot_population(
    orbits: Orbits,
    time: float,
    dynamics: DynamicsName | None,
    asteroids: bool,
    source: Path,
    path: Path,
) -> None:
    """Save a picture of the orbits at one time, or of an even sample of them if they are many."""
    from jorbit import plots
    from jorbit.catalogs.grids import orbits_at
    from jorbit.dynamics.heliocentric import choose_dynamics

    stride = math.ceil(len(orbits) / _PLOTTED[choose_dynamics(dynamics, orbits)])
    try:
        moved = orbits_at(
            orbits[::stride], time, dynamics=dynamics, asteroids=asteroids, report=lambda _: None
        )
    except InputError:
        # The table has been written from the same input, so nothing else can be wrong.
        raise InputError(
            f"{path}: no orbit reaches the last date, so there is nothing to draw."
        ) from None
    when = day_of(time) if orbits.dated else f"t = {time:g}"
    figure = plots.population_figure(
        f"{source.name}: {len(moved):,} of {len(orbits):,} orbits at {when}",
        moved.state,
        moved.mu,
        solar=moved.origin == "sun",
        unit=moved.length_unit,
        date=time if orbits.dated else None,
    )
    plots.save(figure, path)


def _plot_ground_tracks(
    table: Orbits | Positions,
    dates: ExactDates,
    dynamics: DynamicsName | None,
    degree: int | None,
    source: Path,
    path: Path,
) -> None:
    """Save a map of satellites' tracks from the first date to the last, or of a sample of them."""
    from jorbit import plots
    from jorbit.catalogs.grids import ground_tracks

    first = dates.jd.min()
    last = dates.jd.max()
    fewest, most = _TRACK_POINTS
    minutes = (last - first) / DAYS_PER["min"]
    if minutes > most:
        first = last - most * DAYS_PER["min"]
        note(f"{path}: the ground track shows only the last {last - first:.1f} days.")
    count = int(np.clip(minutes, fewest, most))
    along = ExactDates.of(np.linspace(first, last, count), 0.0, "tdb")
    names, points = ground_tracks(table, along, dynamics=dynamics, degree=degree, most=_TRACKS)
    total = len(table) if isinstance(table, Orbits) else len(set(table.name))
    sample = f"{len(names):,} of {total:,} satellites, " if len(names) < total else ""
    title = f"{source.name}: {sample}{span_of(along.jd)}"
    plots.save(plots.ground_track_figure(title, names.tolist(), points), path)


def _write_mpc_lines(
    orbits: Orbits,
    at: list[str] | None,
    form: FileFormat,
    out: Path | None,
    dynamics: DynamicsName | None,
    asteroids: bool,
) -> None:
    """Write this process's share of the orbits as the MPC's lines, at the date of --at if any."""
    from jorbit.catalogs.grids import orbits_at
    from jorbit.dynamics.heliocentric import about_the_sun
    from jorbit.formats.orbits.catalog_writers import write_comet_els, write_mpcorb

    orbits = about_the_sun(orbits)[my_share(len(orbits))]
    if at:
        epoch = date_of_option(at[0], "--at", "tdb")
        orbits = orbits_at(orbits, epoch, dynamics=dynamics, asteroids=asteroids, report=note)
    if doubtful_fits(orbits).any():
        note(
            f"--format {form} has no place for a fit's status, "
            "so the lines look like those of good orbits."
        )
    write = write_mpcorb if form == FileFormat.MPCORB else write_comet_els
    write(my_part(out) or "/dev/stdout", orbits)


def _times_on_clock_of(
    orbits: Orbits, at: list[str] | None, start: str | None, stop: str | None, step: str | None
) -> np.ndarray:
    """Return the times that were asked for: TDB Julian dates, or on the orbits' own clock."""
    if orbits.dated and are_julian_dates(orbits.epoch):
        return read_times(at, start, stop, step, "tdb")
    unit = None if orbits.dated else orbits.time_unit
    return read_times(at, start, stop, step, None, unit)


def propagate(
    orbits: OrbitsArgument,
    at: At = None,
    start: Start = None,
    stop: Stop = None,
    step: Step = None,
    out: Out = None,
    form: Annotated[
        FileFormat | None,
        typer.Option(
            "--format",
            help="Write the MPC's lines for planetarium programs: "
            "at one date, or else as they are. Or write satellites' paths as a CCSDS OEM.",
        ),
    ] = None,
    dynamics: DynamicsOption = None,
    degree: Degree = None,
    no_asteroids: NoAsteroids = False,
    moid: Annotated[
        bool, typer.Option("--moid", help="Add the least distance from the Earth's orbit.")
    ] = False,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Draw the population at the last date, or satellites' ground tracks.",
        ),
    ] = None,
    name: Object = None,
    cloud: Cloud = False,
    column: Column = None,
    mu: Mu = None,
    strict: Strict = False,
    memory: Memory = DEFAULT_MEMORY_MB,
    distributed: Distributed = False,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
) -> None:
    """Write the state of every orbit at every date (TDB).

    Satellites of the Earth, from a TLE, OMM, OPM, OEM or SP3 file too, are written in the GCRF, in
    km. The same command resumes an interrupted run.

    \b
    Example:
      jorbit propagate orbit.json --start 2026-01-01 --stop 2027-01-01 --step 10 --out states.csv
    """
    from jorbit.catalogs.grids import propagate_catalog
    from jorbit.formats.writers import Failures

    if form is None and out is not None and out.suffix.lower() == ".oem":
        form = FileFormat.OEM
    as_lines = form in (FileFormat.MPCORB, FileFormat.COMETELS)
    several_dates = len(at or ()) > 1 or (start, stop, step) != (None, None, None)
    if as_lines and (moid or plot or several_dates):
        raise InputError(
            f"--format {form} holds each orbit once. "
            "Give one --at or none, and no --moid or --plot."
        )
    cluster = Cluster(distributed, coordinator, processes, process_id)
    if form is None:
        prepare([orbits], table=out, plot=plot, cluster=cluster)
    else:
        prepare([orbits], other=out, plot=plot, cluster=cluster)
    table = load_orbits_or_paths(orbits, name, strict=strict, cloud=cloud, column=column, mu=mu)
    as_satellites = isinstance(table, Positions) or moves_about_the_earth(table, dynamics)
    if as_lines:
        if as_satellites:
            raise InputError(
                f"--format {form} is for orbits about the Sun. For satellites, use --format oem."
            )
        assert isinstance(table, Orbits) and form is not None
        refuse_degree(degree)
        _write_mpc_lines(table, at, form, out, dynamics, asteroids=not no_asteroids)
        return

    times: np.ndarray | ExactDates
    if isinstance(table, Positions) or as_satellites or form == FileFormat.OEM:
        times = read_exact_dates(at, start, stop, step)
    else:
        times = _times_on_clock_of(table, at, start, stop, step)
    on_screen = out is None and sys.stdout.isatty()
    # The picture is still drawn if the table cannot be written.
    failures = Failures()
    with failures.deferred(), progress_bar("Propagating", shown=not on_screen) as progress:
        propagate_catalog(
            table,
            times,
            out,
            dynamics=dynamics,
            degree=degree,
            asteroids=not no_asteroids,
            moid=moid,
            oem=form == FileFormat.OEM,
            memory_mb=memory,
            report=note,
            progress=progress,
        )
    with failures, failures.deferred():
        if plot is not None and jax.process_index() == 0:
            if isinstance(times, ExactDates):
                _plot_ground_tracks(table, times, dynamics, degree, orbits, plot)
            else:
                assert isinstance(table, Orbits)
                _plot_population(table, times[-1], dynamics, not no_asteroids, orbits, plot)


def _altitude_limit(degrees: float | None, flag: bool, *, usual: float) -> float | None:
    """Return a limit in radians: the one given, or else the usual one if its flag is set."""
    if degrees is not None:
        return math.radians(degrees)
    return math.radians(usual) if flag else None


def ephemeris(
    orbits: OrbitsArgument,
    site: Annotated[str, typer.Option("--site", metavar="SITE", help=SITE_HELP)],
    at: At = None,
    start: Start = None,
    stop: Stop = None,
    step: Step = None,
    up: Annotated[
        bool, typer.Option("--up", help="Keep the rows in which the object is above the horizon.")
    ] = False,
    dark: Annotated[
        bool, typer.Option("--dark", help=f"Keep the rows in which the Sun is below {_DARK:g}°.")
    ] = False,
    min_altitude: Annotated[
        float | None,
        typer.Option(
            metavar="DEG", help="Keep the rows in which the object is above this altitude."
        ),
    ] = None,
    max_sun_altitude: Annotated[
        float | None,
        typer.Option(metavar="DEG", help="Keep the rows in which the Sun is below this altitude."),
    ] = None,
    out: Out = None,
    dynamics: DynamicsOption = None,
    degree: Degree = None,
    no_asteroids: NoAsteroids = False,
    name: Object = None,
    cloud: Cloud = False,
    column: Column = None,
    mu: Mu = None,
    strict: Strict = False,
    memory: Memory = DEFAULT_MEMORY_MB,
    distributed: Distributed = False,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
) -> None:
    """Show where every orbit appears from a site at every date (UTC).

    A pipe or a file gets every column and digit. Satellites add whether they are sunlit.

    \b
    Example:
      jorbit ephemeris orbit.json --site G96 --start today --stop tomorrow --step 1h --up --dark
    """
    from jorbit.catalogs.grids import write_ephemeris

    prepare([orbits], table=out, cluster=Cluster(distributed, coordinator, processes, process_id))
    times = read_times(at, start, stop, step, "utc")
    place = as_site(site)
    table = load_orbits_or_paths(orbits, name, strict=strict, cloud=cloud, column=column, mu=mu)
    one_object = len(table) == 1 or (isinstance(table, Positions) and len(set(table.name)) == 1)
    on_screen = out is None and sys.stdout.isatty()
    with progress_bar("Computing", shown=not on_screen) as progress:
        write_ephemeris(
            table,
            place,
            times,
            ephemeris_printer(site, one_object=one_object) if on_screen else out,
            dynamics=dynamics,
            degree=degree,
            asteroids=not no_asteroids,
            min_altitude=_altitude_limit(min_altitude, up, usual=0),
            max_sun_altitude=_altitude_limit(max_sun_altitude, dark, usual=_DARK),
            memory_mb=min(memory, ROWS_ON_SCREEN_MB) if on_screen else memory,
            report=note,
            progress=progress,
        )
