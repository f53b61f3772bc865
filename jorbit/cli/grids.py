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
from jorbit.cli.reading import load_orbits
from jorbit.cli.sky_tables import ROWS_ON_SCREEN_MB, ephemeris_printer
from jorbit.cli.terminal import note, progress_bar
from jorbit.cli.times import are_julian_dates, date_of_option, read_times
from jorbit.errors import InputError
from jorbit.records.columns import day_of
from jorbit.records.orbits import Orbits
from jorbit.runtime.cluster import my_part, my_share
from jorbit.sky.ephemerides import doubtful_fits
from jorbit.sky.observers import as_site

# More orbits than this would only take longer to draw the same picture.
_PLOTTED = {"two-body": 200_000, "planets": 5_000}

# The Sun's altitude at the end of nautical twilight, in degrees.
_DARK = -12.0


class LineFormat(enum.StrEnum):
    """The values of --format."""

    MPCORB = "mpcorb"
    COMETELS = "cometels"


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


def _write_mpc_lines(
    orbits: Orbits,
    at: list[str] | None,
    form: LineFormat,
    out: Path | None,
    dynamics: DynamicsName | None,
    asteroids: bool,
) -> None:
    """Write this process's share of the orbits as the MPC's lines, at the date of --at if any."""
    from jorbit.catalogs.grids import orbits_at
    from jorbit.formats.orbits.catalog_writers import write_comet_els, write_mpcorb

    orbits = orbits[my_share(len(orbits))]
    if at:
        epoch = date_of_option(at[0], "--at", "tdb")
        orbits = orbits_at(orbits, epoch, dynamics=dynamics, asteroids=asteroids, report=note)
    if doubtful_fits(orbits).any():
        note(
            f"--format {form} has no place for a fit's status, "
            "so the lines look like those of good orbits."
        )
    write = write_mpcorb if form == LineFormat.MPCORB else write_comet_els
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
        LineFormat | None,
        typer.Option(
            "--format",
            help="Write the MPC's lines for planetarium programs: "
            "at one date, or else as they are.",
        ),
    ] = None,
    dynamics: DynamicsOption = None,
    no_asteroids: NoAsteroids = False,
    moid: Annotated[
        bool, typer.Option("--moid", help="Add the least distance from the Earth's orbit.")
    ] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the population at the last date.")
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

    The same command resumes an interrupted run.

    \b
    Example:
      jorbit propagate orbit.json --start 2026-01-01 --stop 2027-01-01 --step 10 --out states.csv
    """
    from jorbit.catalogs.grids import propagate_catalog
    from jorbit.formats.writers import Failures

    several_dates = len(at or ()) > 1 or (start, stop, step) != (None, None, None)
    if form is not None and (moid or plot or several_dates):
        raise InputError(
            f"--format {form} holds each orbit once. "
            "Give one --at or none, and no --moid or --plot."
        )
    cluster = Cluster(distributed, coordinator, processes, process_id)
    if form is None:
        prepare([orbits], table=out, plot=plot, cluster=cluster)
    else:
        prepare([orbits], other=out, cluster=cluster)
    table = load_orbits(orbits, name, strict=strict, cloud=cloud, column=column, mu=mu)
    if form is not None:
        _write_mpc_lines(table, at, form, out, dynamics, asteroids=not no_asteroids)
        return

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
            asteroids=not no_asteroids,
            moid=moid,
            memory_mb=memory,
            report=note,
            progress=progress,
        )
    with failures, failures.deferred():
        if plot is not None and jax.process_index() == 0:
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

    A pipe or a file gets every column and digit.

    \b
    Example:
      jorbit ephemeris orbit.json --site G96 --start today --stop tomorrow --step 1h --up --dark
    """
    from jorbit.catalogs.grids import write_ephemeris

    prepare([orbits], table=out, cluster=Cluster(distributed, coordinator, processes, process_id))
    times = read_times(at, start, stop, step, "utc")
    place = as_site(site)
    table = load_orbits(orbits, name, strict=strict, cloud=cloud, column=column, mu=mu)
    on_screen = out is None and sys.stdout.isatty()
    with progress_bar("Computing", shown=not on_screen) as progress:
        write_ephemeris(
            table,
            place,
            times,
            ephemeris_printer(site, one_object=len(table) == 1) if on_screen else out,
            dynamics=dynamics,
            asteroids=not no_asteroids,
            min_altitude=_altitude_limit(min_altitude, up, usual=0),
            max_sun_altitude=_altitude_limit(max_sun_altitude, dark, usual=_DARK),
            memory_mb=min(memory, ROWS_ON_SCREEN_MB) if on_screen else memory,
            report=note,
            progress=progress,
        )
