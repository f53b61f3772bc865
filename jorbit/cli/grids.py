"""`jorbit propagate` and `jorbit ephemeris`."""

import sys
from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer

from jorbit.catalogs.chunks import DEFAULT_MEMORY_MB, Chunks, states_at
from jorbit.cli.options import (
    Coordinator,
    Distributed,
    DynamicsName,
    Object,
    OrbitsArgument,
    Processes,
    ProcessId,
    Start,
    Stop,
    Strict,
    join_if_asked,
)
from jorbit.cli.reading import load_orbits
from jorbit.cli.terminal import note, progress_bar
from jorbit.cli.times import read_times
from jorbit.errors import InputError
from jorbit.records.orbits import Orbits

# More orbits than this would only take longer to draw the same picture.
_PLOTTED = {"two-body": 200_000, "planets": 5_000}

At = Annotated[list[str] | None, typer.Option(metavar="DATE", help="A date, ISO or Julian. May repeat.")]
Step = Annotated[float | None, typer.Option(metavar="DAYS", help="The interval from --start to --stop.")]
Out = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A .csv or .parquet file; by default CSV on standard output.")
]
DynamicsOption = Annotated[
    DynamicsName | None, typer.Option(help="By default what the orbit file records, or else two-body.")
]
Memory = Annotated[float, typer.Option(metavar="MB", help="The cap on memory for the results in flight.")]
Cloud = Annotated[
    bool, typer.Option("--cloud", help="Replace each undetermined orbit by its cloud of orbits that fit.")
]


def _require_output(source: Path, out: Path | None) -> None:
    from jorbit.formats.writers import require_writable, table_format

    table_format(out)
    if out is not None:
        require_writable(out, sparing=source)


def _plot_population(orbits: Orbits, time: float, dynamics: DynamicsName | None, source: Path, path: Path) -> None:
    from jorbit import plots
    from jorbit.dynamics.tables import choose_dynamics

    chosen = choose_dynamics(dynamics, orbits)
    some = orbits[:: -(-len(orbits) // _PLOTTED[chosen])]
    states = states_at(some, np.array([time]), chosen, Chunks(len(some), 1, len(some), 1))[0][:, 0]
    if not (there := np.isfinite(states[:, 0])).any():
        raise InputError(f"{path}: no orbit reaches the last date, so there is nothing to draw.")
    title = f"{source.name}: {there.sum():,} of {len(orbits):,} orbits at JD {time:.2f}"
    plots.save(plots.population_figure(title, states[there], some.mu[there], solar=orbits.origin == "sun"), path)


def propagate(
    orbits: OrbitsArgument,
    at: At = None,
    start: Start = None,
    stop: Stop = None,
    step: Step = None,
    out: Out = None,
    dynamics: DynamicsOption = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the population at the last date.")] = None,
    name: Object = None,
    cloud: Cloud = False,
    strict: Strict = False,
    memory: Memory = DEFAULT_MEMORY_MB,
    distributed: Distributed = False,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
) -> None:
    """Write the state of every orbit at every date (TDB). The same command resumes an interrupted run."""
    from jorbit.catalogs.grids import propagate_catalog

    _require_output(orbits, out)
    join_if_asked(distributed, coordinator, processes, process_id)
    if plot is not None:
        from jorbit.plots import require_picture

        require_picture(plot)
    table = load_orbits(orbits, name, strict=strict, cloud=cloud)
    times = read_times(at, start, stop, step, "tdb", table.epoch)
    with progress_bar("Propagating", shown=out is not None or not sys.stdout.isatty()) as progress:
        propagate_catalog(table, times, out, dynamics=dynamics, memory_mb=memory, report=note, progress=progress)
    if plot is not None and jax.process_index() == 0:
        _plot_population(table, times[-1], dynamics, orbits, plot)


def ephemeris(
    orbits: OrbitsArgument,
    site: Annotated[str, typer.Option(metavar="CODE", help="The MPC observatory code; 500 is the Earth's centre.")],
    at: At = None,
    start: Start = None,
    stop: Stop = None,
    step: Step = None,
    out: Out = None,
    dynamics: DynamicsOption = None,
    name: Object = None,
    cloud: Cloud = False,
    strict: Strict = False,
    memory: Memory = DEFAULT_MEMORY_MB,
    distributed: Distributed = False,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
) -> None:
    """Write where every orbit appears from a site at every date (UTC, or "now")."""
    from jorbit.catalogs.grids import write_ephemeris

    _require_output(orbits, out)
    join_if_asked(distributed, coordinator, processes, process_id)
    times = read_times(at, start, stop, step, "utc", None)
    table = load_orbits(orbits, name, strict=strict, cloud=cloud)
    with progress_bar("Computing", shown=out is not None or not sys.stdout.isatty()) as progress:
        write_ephemeris(
            table, site.strip().upper(), times, out, dynamics=dynamics, memory_mb=memory, report=note, progress=progress
        )
