"""`jorbit propagate` and `jorbit ephemeris`."""

import enum
import math
import sys
from pathlib import Path
from typing import Annotated

import jax
import typer

from jorbit.catalogs.chunks import DEFAULT_MEMORY_MB
from jorbit.cli.options import (
    Coordinator,
    Distributed,
    DynamicsName,
    NoAsteroids,
    Object,
    OrbitsArgument,
    Processes,
    ProcessId,
    Start,
    Stop,
    Strict,
    join_if_asked,
)
from jorbit.cli.reading import Column, Mu, load_orbits
from jorbit.cli.sky_tables import ROWS_ON_SCREEN_MB, ephemeris_printer
from jorbit.cli.terminal import note, progress_bar
from jorbit.cli.times import read_date, read_times
from jorbit.errors import InputError
from jorbit.records.columns import day_of
from jorbit.records.orbits import Orbits
from jorbit.runtime.cluster import my_part, my_share
from jorbit.sky.ephemerides import doubtful_fits
from jorbit.sky.observers import Site, as_site

# More orbits than this would only take longer to draw the same picture.
_PLOTTED = {"two-body": 200_000, "planets": 5_000}

At = Annotated[
    list[str] | None,
    typer.Option(metavar="DATE", help="A date: ISO, Julian, now or today. May repeat."),
]
Step = Annotated[
    str | None,
    typer.Option(metavar="INTERVAL", help="From --start to --stop: in days, or like 1h or 10min."),
]
Out = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A .csv or .parquet file; by default standard output."),
]
DynamicsOption = Annotated[
    DynamicsName | None,
    typer.Option(
        help="By default what the orbit file records, or else two-body except near a planet."
    ),
]
Memory = Annotated[
    float, typer.Option(metavar="MB", help="The cap on memory for the results in flight.")
]
Cloud = Annotated[
    bool,
    typer.Option(
        "--cloud", help="Replace each undetermined orbit by its cloud of orbits that fit."
    ),
]
SITE_HELP = "An MPC code (500 is the Earth's centre), or LAT,LON,HEIGHT in degrees north and east, and metres."

# The Sun's altitude at the end of nautical twilight, in degrees.
_DARK = -12.0


class LineFormat(enum.StrEnum):
    """The values of --format."""

    MPCORB = "mpcorb"
    COMETELS = "cometels"


def require_output(source: Path, out: Path | None, *, table: bool = True) -> None:
    """Refuse, before any work, a result that could not be written."""
    from jorbit.formats.writers import require_writable, table_format

    if table:
        table_format(out)
    if out is not None:
        require_writable(out, sparing=source)


def read_site(text: str) -> Site:
    """Return the site that --site names."""
    return as_site(text)


def _plot_population(
    orbits: Orbits,
    time: float,
    dynamics: DynamicsName | None,
    asteroids: bool,
    source: Path,
    path: Path,
) -> None:
    from jorbit import plots
    from jorbit.catalogs.grids import orbits_at
    from jorbit.dynamics.heliocentric import choose_dynamics

    chosen = choose_dynamics(dynamics, orbits)
    some = orbits[:: -(-len(orbits) // _PLOTTED[chosen])]
    try:
        there = orbits_at(some, time, dynamics=dynamics, asteroids=asteroids, report=lambda _: None)
    except (
        InputError
    ):  # the table has been written from the same input, so nothing else can be wrong
        raise InputError(
            f"{path}: no orbit reaches the last date, so there is nothing to draw."
        ) from None
    when = day_of(time) if orbits.dated else f"t = {time:g}"
    title = f"{source.name}: {len(there):,} of {len(orbits):,} orbits at {when}"
    labels = {"unit": there.length_unit, "date": time if orbits.dated else None}
    plots.save(
        plots.population_figure(
            title, there.state, there.mu, solar=there.origin == "sun", **labels
        ),
        path,
    )  # type: ignore[arg-type]


def _write_lines(orbits: Orbits, form: LineFormat, out: Path | None) -> None:
    from jorbit.formats.orbits.catalog_writers import write_comet_els, write_mpcorb

    (write_mpcorb if form == LineFormat.MPCORB else write_comet_els)(
        my_part(out) or "/dev/stdout", orbits
    )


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
            help="Write the MPC's lines for planetarium programs: at one date, or else as they are.",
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
    """Write the state of every orbit at every date (TDB). The same command resumes an interrupted run.

    \b
    Example: jorbit propagate orbit.json --start 2026-01-01 --stop 2027-01-01 --step 10 --out states.csv
    """
    from jorbit.catalogs.grids import orbits_at, propagate_catalog
    from jorbit.formats.writers import Failures

    require_output(orbits, out, table=form is None)
    if form is not None and (
        moid or plot or len(at or ()) > 1 or (start, stop, step) != (None, None, None)
    ):
        raise InputError(
            f"--format {form} holds each orbit once. Give one --at or none, and no --moid or --plot."
        )
    join_if_asked(distributed, coordinator, processes, process_id)
    if plot is not None:
        from jorbit.plots import require_picture

        require_picture(plot)
    table = load_orbits(orbits, name, strict=strict, cloud=cloud, column=column, mu=mu)
    dated = table.dated and abs(table.epoch).max() > 1e6
    if form is not None:
        table = table[my_share(len(table))]
        if at:
            epoch = read_date(at[0], "--at", "tdb")
            table = orbits_at(
                table, epoch, dynamics=dynamics, asteroids=not no_asteroids, report=note
            )
        if doubtful_fits(table).any():
            note(
                f"--format {form} has no place for a fit's status, so the lines look like those of good orbits."
            )
        _write_lines(table, form, out)
        return
    unit = None if table.dated else table.time_unit
    times = read_times(at, start, stop, step, "tdb" if dated else None, "day" if dated else unit)
    failures = Failures()
    with (
        failures.deferred(),
        progress_bar("Propagating", shown=out is not None or not sys.stdout.isatty()) as progress,
    ):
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


def _limit(degrees: float | None, asked: bool, usual: float) -> float | None:
    return (
        math.radians(usual if degrees is None else degrees)
        if asked or degrees is not None
        else None
    )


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
        float | None, typer.Option(metavar="DEG", help="As --up, with another limit.")
    ] = None,
    max_sun_altitude: Annotated[
        float | None, typer.Option(metavar="DEG", help="As --dark, with another.")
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
    """Show where every orbit appears from a site at every date (UTC). A pipe or a file gets every column and digit.

    \b
    Example: jorbit ephemeris orbit.json --site G96 --start today --stop tomorrow --step 1h --up --dark
    """
    from jorbit.catalogs.grids import write_ephemeris

    require_output(orbits, out)
    join_if_asked(distributed, coordinator, processes, process_id)
    times, place = read_times(at, start, stop, step, "utc"), read_site(site)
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
            min_altitude=_limit(min_altitude, up, 0),
            max_sun_altitude=_limit(max_sun_altitude, dark, _DARK),
            memory_mb=min(memory, ROWS_ON_SCREEN_MB) if on_screen else memory,
            report=note,
            progress=progress,
        )
