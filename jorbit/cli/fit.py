"""`jorbit fit`."""

import dataclasses
import enum
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

import jax
import numpy as np
import typer

from jorbit.cli.options import (
    Coordinator,
    Distributed,
    DynamicsName,
    Errors,
    NoAsteroids,
    Object,
    Processes,
    ProcessId,
    Start,
    Stop,
    Strict,
    join_if_asked,
)
from jorbit.cli.reading import Column, Mu, Site, load_orbits, rows_named
from jorbit.cli.summary import say_counts, say_records, tell_impacts
from jorbit.cli.terminal import note, progress_bar, say
from jorbit.cli.times import read_date
from jorbit.errors import InputError
from jorbit.records.columns import codes_of
from jorbit.records.observations import Observations
from jorbit.records.positions import Positions
from jorbit.runtime.cluster import my_part, my_share
from jorbit.status import Status

if TYPE_CHECKING:
    from jorbit.catalogs.surveys import Summary
    from jorbit.fitting.astrometry.result import AstrometryFit

Table = TypeVar("Table", Observations, Positions)


class LawName(enum.StrEnum):
    """The values of --law."""

    INVERSE_SQUARE = "inverse-square"
    WATER_ICE = "water-ice"


def _chosen(
    table: Table, name: str | None, start: str | None, stop: str | None, excluded: list[str] | None
) -> Table:
    """Return the rows that were asked for, of this process's share of the objects. With no share, the command ends."""
    from jorbit.formats import exclude

    if excluded:
        table = exclude(table, excluded)
    if (name, start, stop) == (None, None, None) and jax.process_count() == 1 and len(table):
        return table  # a survey's table is too large to copy for nothing
    parts: list[Any] = [table, *filter(None, [getattr(table, "radar", None)])]
    names = np.concatenate([part.name for part in parts])
    scale: Literal["tdb", "utc"] = "tdb" if isinstance(table, Positions) else "utc"
    times = np.concatenate([part.times if scale == "tdb" else part.jd_utc for part in parts])
    if not len(times):
        raise InputError(f"{table.source}: --exclude leaves nothing to fit.")
    keep = np.zeros(len(times), bool)
    keep[rows_named(names, name, Path(table.source))] = True
    if start is not None:
        keep &= times >= read_date(start, "--start", scale, clock=times)
    if stop is not None:
        keep &= times <= read_date(stop, "--stop", scale, clock=times)
    if not keep.any():
        raise InputError(
            f"{table.source}: nothing lies between --start and --stop. The times are {times.min()} to {times.max()}."
        )
    codes = codes_of(names[keep])
    objects = np.unique(codes)
    mine = objects[my_share(len(objects))]
    if not len(mine):
        raise typer.Exit
    keep[np.flatnonzero(keep)] = (codes >= mine[0]) & (codes <= mine[-1])
    radar: dict[str, Any] = (
        {"radar": parts[1][keep[len(table) :]] or None} if len(parts) > 1 else {}
    )
    return dataclasses.replace(table[keep[: len(table)]], **radar)


def _refuse(file: Path, kind: str, **options: object) -> None:
    for option in filter(options.get, options):
        raise InputError(f"{file}: --{option.replace('_', '-')} does not apply to {kind}.")


def _advice(fits: "Sequence[AstrometryFit]", **options: Any) -> list[str]:
    from jorbit.fitting.astrometry.diagnosis import advice

    return advice(fits, **options)


def _draw(summary: "Summary", plot: Path) -> None:
    from jorbit import plots

    fit = summary.example
    if fit is None:
        note(
            f"{plot}: nothing is drawn, since an earlier run made all the fits. Choose one with --object."
        )
        return
    if summary.counts.total() > 1:
        note(f"{plot}: this shows {fit.name}. Choose another with --object.")
    title = f"{fit.name} ({Status(int(fit.status)).name.lower().replace('_', ' ')})"
    if hasattr(fit, "observations"):
        cloud = next(
            (record.get("cloud") for record in summary.records if record["name"] == fit.name), None
        )
        if cloud is None:
            cloud = fit.cloud() if fit.status == Status.UNDETERMINED else ()
        plots.save(plots.astrometry_figure(title, fit, cloud), plot)
    else:
        rows = fit.positions
        labels = {
            "solar": rows.origin == "sun",
            "unit": rows.length_unit,
            "clock": rows.time_unit,
            "dated": rows.dated,
        }
        plots.save(plots.positions_figure(title, rows.times, rows.positions, fit, **labels), plot)


def fit(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="Optical and radar astrometry, as one set; or one table of positions.",
        ),
    ],
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the orbit file instead of a table.")
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write the orbit file; or for .csv and .parquet, a table."
        ),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the orbit and the residuals.")
    ] = None,
    residuals: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="List each observation's residual, as .csv or .parquet."),
    ] = None,
    epoch: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="Of the result (TDB); by default within the arc."),
    ] = None,
    start: Start = None,
    stop: Stop = None,
    exclude: Annotated[
        list[str] | None,
        typer.Option(
            metavar="WHAT",
            help="Leave out line:12-20, site:G96 or date:2023-03-01..2023-03-05. May repeat.",
        ),
    ] = None,
    name: Object = None,
    dynamics: Annotated[
        DynamicsName | None,
        typer.Option(help="By default planets for astrometry, two-body for positions."),
    ] = None,
    no_asteroids: NoAsteroids = False,
    parabolic: Annotated[
        bool, typer.Option("--parabolic", help="Hold e = 1, as for a new comet.")
    ] = False,
    guess: Annotated[
        Path | None,
        typer.Option(metavar="ORBITS", help="For astrometry: known orbits to start from."),
    ] = None,
    errors: Errors = None,
    nongravitational: Annotated[
        str,
        typer.Option(
            metavar="A1,A2,A3,DT", help="For astrometry: fit these non-gravitational terms too."
        ),
    ] = "",
    law: Annotated[
        LawName | None,
        typer.Option(
            help="How they depend on distance; by default as the guess's, or inverse-square."
        ),
    ] = None,
    site: Site = None,
    mu: Mu = None,
    robust: Annotated[
        bool,
        typer.Option("--robust", help="For positions: reject outliers, as astrometry always does."),
    ] = False,
    fit_mu: Annotated[
        bool, typer.Option("--fit-mu", help="For positions: fit the GM too.")
    ] = False,
    column: Column = None,
    strict: Strict = False,
    distributed: Distributed = False,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
) -> None:
    """Find the orbit of each object in some files. No guess is needed. The same command resumes a long run.

    \b
    Example:
      jorbit fit demo/simulated-asteroid.obs --out orbit.json --plot fit.png --residuals residuals.csv
    """
    from jorbit import formats
    from jorbit.catalogs.surveys import Destinations, fit_survey, write_fits
    from jorbit.formats.writers import require_writable, table_format

    outputs = [path for path in (out, residuals, plot) if path is not None]
    if len(set(map(Path.resolve, outputs))) < len(outputs):
        raise InputError("--out, --residuals and --plot need different files.")
    for path in outputs:
        for file in files:
            require_writable(path, sparing=file)
    table_format(residuals)
    join_if_asked(distributed, coordinator, processes, process_id)
    out, plot, residuals = my_part(out), plot and my_part(plot), residuals and my_part(residuals)
    if plot is not None:
        from jorbit import plots

        plots.require_picture(plot)

    first = files[0]
    destinations = Destinations(out, residuals, printed=as_json)
    angles = len(files) > 1 or formats.identify(first, columns=column) == "observations"
    advice = []
    if angles:
        _refuse(first, "astrometry", mu=mu is not None, fit_mu=fit_mu)
        observations = formats.read_observations(
            files, strict=strict, report=note, columns=column, site=site
        )
        observations = _chosen(observations, name, start, stop, exclude)
        planets, free = (
            dynamics != DynamicsName.TWO_BODY,
            nongravitational.upper().replace(",", " ").split(),
        )
        options: dict[str, Any] = {
            "asteroids": not no_asteroids,
            "error_model": errors.value if errors else "calibrated",
            "parabolic": parabolic,
            "epoch": None if epoch is None else read_date(epoch, "--epoch", "tdb"),
        }
        known = None if guess is None else load_orbits(guess, None, strict=strict)
        with progress_bar("Fitting", shown=not (as_json and sys.stdout.isatty())) as progress:
            summary = fit_survey(
                observations,
                destinations,
                dynamics="planets" if planets else "two-body",
                nongravitational=free,
                law=law.value if law and planets else None,
                guess=known,
                strict=strict,
                report=note,
                progress=progress,
                **options,
            )
        advice = _advice(summary.fits, **options)
    else:
        from jorbit.fitting.positions.table_fit import fit_table

        _refuse(
            first,
            "positions",
            nongravitational=nongravitational,
            guess=guess,
            errors=errors,
            site=site,
        )
        table = formats.read_positions(first, strict=strict, report=note, columns=column, mu=mu)
        fits = fit_table(
            _chosen(table, name, start, stop, exclude),
            dynamics=(dynamics or DynamicsName.TWO_BODY).value,
            asteroids=not no_asteroids,
            epoch=None if epoch is None else read_date(epoch, "--epoch", "tdb", clock=table.times),
            robust=robust,
            parabolic=parabolic,
            fit_mu=fit_mu,
            report=note,
        )
        summary = write_fits(fits, destinations, report=note)

    if not summary.found:
        status = (
            int(summary.fits[0].status)
            if summary.fits
            else Status[summary.counts.most_common()[0][0].upper()]
        )
        raise InputError(
            f"{first}: no orbit was found. {' '.join(advice) or Status(status).message}"
        )
    if summary.records and not as_json:
        say_records(summary.records, angles=angles)
    elif not as_json:
        say_counts(summary.counts)
        if out is None:
            note("The orbits were not kept. For a table with a row for each, add --out orbits.csv.")
    tell_impacts(summary.impacts, note if as_json else say)
    for sentence in advice:
        note(sentence)
    with summary.failures as failures, failures.deferred():
        if plot is not None:
            _draw(summary, plot)
