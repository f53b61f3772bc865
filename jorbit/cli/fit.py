"""`jorbit fit`: the orbits of the objects in some files.

`fit` gathers its options into a `_Request`, fits, and shows the `_Outcome`. Each kind of input has
one function from a request to an outcome, and `_fitter_for` chooses among them.
"""

import dataclasses
import enum
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, TypeVar

import jax
import numpy as np
import typer

from jorbit.cli.options import (
    Column,
    Coordinator,
    Degree,
    Distributed,
    DynamicsName,
    Errors,
    Mu,
    NoAsteroids,
    Object,
    Processes,
    ProcessId,
    Site,
    Start,
    Stop,
    Strict,
)
from jorbit.cli.preamble import Cluster, prepare
from jorbit.cli.reading import load_orbits, rows_named
from jorbit.cli.summary import say_counts, say_records, tell_impacts
from jorbit.cli.terminal import note, progress_bar, say
from jorbit.cli.times import date_of_option, exact_date_of_option
from jorbit.errors import InputError
from jorbit.records.columns import codes_of
from jorbit.records.forces import EARTH_PARAMETERS
from jorbit.records.observations import Observations
from jorbit.records.positions import Positions
from jorbit.runtime.cluster import my_part, my_share
from jorbit.status import Status

if TYPE_CHECKING:
    from jorbit.catalogs.surveys import Destinations, Summary
    from jorbit.clock import ExactDates

Table = TypeVar("Table", Observations, Positions)


class LawName(enum.StrEnum):
    """The values of --law."""

    INVERSE_SQUARE = "inverse-square"
    WATER_ICE = "water-ice"


class _Selection(NamedTuple):
    """The options that choose which rows are fitted."""

    name: str | None
    start: str | None
    stop: str | None
    exclude: list[str] | None


class _Request(NamedTuple):
    """What was asked of `jorbit fit`. Most fields are the option of the same name."""

    files: list[Path]
    selection: _Selection
    destinations: "Destinations"
    column: list[str] | None
    strict: bool
    epoch: str | None
    dynamics: DynamicsName | None
    asteroids: bool
    degree: int | None
    nongravitational: list[str]
    """The parameters to free, in lower case."""
    parabolic: bool
    # For astrometry:
    guess: Path | None
    errors: Errors
    law: LawName | None
    site: str | None
    # For positions:
    mu: str | None
    robust: bool
    fit_mu: bool


class _Outcome(NamedTuple):
    """What is left to show once the fits are made and written."""

    summary: "Summary"
    advice: list[str]
    """Sentences on what to try for the fits that went badly."""
    angles: bool
    """Whether the residuals are angles, and not lengths."""


def _names_and_times(table: Observations | Positions) -> tuple[np.ndarray, np.ndarray]:
    """Return the object and the time of each row. Radar's rows follow the optical ones."""
    if isinstance(table, Positions):
        return table.name, table.times
    if not table.radar:
        return table.name, table.jd_utc
    names = np.concatenate([table.name, table.radar.name])
    times = np.concatenate([table.jd_utc, table.radar.jd_utc])
    return names, times


def _in_my_share(names: np.ndarray) -> np.ndarray:
    """Return which rows are of this process's objects. If it has none, the command ends."""
    codes = codes_of(names)
    objects = np.unique(codes)
    mine = objects[my_share(len(objects))]
    if not len(mine):
        raise typer.Exit
    return (codes >= mine[0]) & (codes <= mine[-1])


def _select(table: Table, selection: _Selection) -> Table:
    """Return the rows that were asked for, of this process's share of the objects."""
    from jorbit.formats import exclude

    if selection.exclude:
        table = exclude(table, selection.exclude)
    everything = (selection.name, selection.start, selection.stop) == (None, None, None)
    if everything and jax.process_count() == 1 and len(table):
        return table  # a survey's table is too large to copy for nothing
    names, times = _names_and_times(table)
    if not len(times):
        raise InputError(f"{table.source}: --exclude leaves nothing to fit.")

    keep = np.zeros(len(times), bool)
    keep[rows_named(names, selection.name, Path(table.source))] = True
    scale: Literal["tdb", "utc"] = "tdb" if isinstance(table, Positions) else "utc"
    # A date that was converted from another scale may differ from the option's in its last bits.
    rounding = 2 * np.spacing(abs(times))
    if selection.start is not None:
        keep &= times + rounding >= date_of_option(selection.start, "--start", scale, clock=times)
    if selection.stop is not None:
        keep &= times - rounding <= date_of_option(selection.stop, "--stop", scale, clock=times)
    if not keep.any():
        raise InputError(
            f"{table.source}: nothing lies between --start and --stop. "
            f"The times are {times.min()} to {times.max()}."
        )
    keep[np.flatnonzero(keep)] = _in_my_share(names[keep])

    if isinstance(table, Observations) and table.radar:
        optical, radar = np.split(keep, [len(table)])
        return dataclasses.replace(table[optical], radar=table.radar[radar] or None)
    return table[keep]


def _refuse_options(file: Path, kind: str, options: dict[str, object]) -> None:
    """Raise if any of these options, which do not apply to this kind of input, was given."""
    given = [flag for flag, value in options.items() if value]
    if given:
        raise InputError(f"{file}: {given[0]} does not apply to {kind}.")


def _dynamics_for(request: _Request, observations: Observations, error_model: str) -> str:
    """Return the dynamics that was asked for, or else the one that suits the objects."""
    from jorbit.fitting.astrometry.diagnosis import are_satellites

    if request.dynamics is not None:
        return request.dynamics.value
    if request.degree is not None or set(request.nongravitational) & set(EARTH_PARAMETERS):
        return DynamicsName.EARTH.value
    about_the_sun = request.guess or request.law or request.parabolic or request.nongravitational
    if about_the_sun or not are_satellites(observations, error_model):
        return DynamicsName.PLANETS.value
    names = observations.name
    subject = names[0] if (names == names[0]).all() else "Every object"
    note(f"{subject} seems to orbit the Earth, and is fitted with --dynamics earth.")
    return DynamicsName.EARTH.value


def _fit_astrometry(request: _Request) -> _Outcome:
    """Fit optical and radar astrometry, and write the results."""
    from jorbit import formats
    from jorbit.catalogs.surveys import fit_survey
    from jorbit.fitting.astrometry.diagnosis import advice

    misplaced: dict[str, object] = {"--mu": request.mu is not None, "--fit-mu": request.fit_mu}
    _refuse_options(request.files[0], "astrometry", misplaced)
    observations = formats.read_observations(
        request.files, strict=request.strict, report=note, columns=request.column, site=request.site
    )
    observations = _select(observations, request.selection)
    planets = request.dynamics != DynamicsName.TWO_BODY
    # The advice tries other fits, which must share these options.
    options: dict[str, Any] = {
        "asteroids": request.asteroids,
        "error_model": request.errors.value if request.errors else "calibrated",
        "parabolic": request.parabolic,
        "epoch": None if request.epoch is None else date_of_option(request.epoch, "--epoch", "tdb"),
    }
    dynamics = _dynamics_for(request, observations, options["error_model"])
    if dynamics == DynamicsName.EARTH:
        misplaced = {
            "--guess": request.guess,
            "--law": request.law,
            "--parabolic": request.parabolic,
        }
        _refuse_options(request.files[0], "a fit about the Earth", misplaced)
        options["degree"] = request.degree
    else:
        _refuse_options(
            request.files[0], "a fit about the Sun", {"--degree": request.degree is not None}
        )
    guess = None
    if request.guess is not None:
        guess = load_orbits(request.guess, None, strict=request.strict)
    json_on_screen = request.destinations.printed and sys.stdout.isatty()
    with progress_bar("Fitting", shown=not json_on_screen) as progress:
        summary = fit_survey(
            observations,
            request.destinations,
            dynamics=dynamics,
            nongravitational=[name.upper() for name in request.nongravitational],
            law=request.law.value if request.law and planets else None,
            guess=guess,
            strict=request.strict,
            report=note,
            progress=progress,
            **options,
        )
    return _Outcome(summary, advice(summary.fits, **options), angles=True)


def _fit_positions(request: _Request) -> _Outcome:
    """Fit a table of positions, and write the results."""
    from jorbit import formats
    from jorbit.catalogs.surveys import write_fits
    from jorbit.fitting.positions.table_fit import default_dynamics, fit_table
    from jorbit.formats.orbits.table_units import CONVERSION_NOTE

    [file] = request.files
    misplaced: dict[str, object] = {
        "--guess": request.guess,
        "--errors": request.errors,
        "--site": request.site,
    }
    _refuse_options(file, "positions", misplaced)

    def report(message: str) -> None:
        # A fit about the Earth is in km, whatever unit the table was kept in.
        if request.dynamics != DynamicsName.EARTH or CONVERSION_NOTE not in message:
            note(message)

    table = formats.read_positions(
        file, strict=request.strict, report=report, columns=request.column, mu=request.mu
    )
    selected = _select(table, request.selection)
    dynamics = request.dynamics.value if request.dynamics else default_dynamics(table)
    epoch: float | ExactDates | None = None
    if request.epoch is not None and dynamics == "earth":
        epoch = exact_date_of_option(request.epoch, "--epoch")
    elif request.epoch is not None:
        epoch = date_of_option(request.epoch, "--epoch", "tdb", clock=table.times)
    fits = fit_table(
        selected,
        dynamics=dynamics,
        asteroids=request.asteroids,
        degree=request.degree,
        nongravitational=request.nongravitational,
        epoch=epoch,
        robust=request.robust,
        parabolic=request.parabolic,
        fit_mu=request.fit_mu,
        report=note,
    )
    summary = write_fits(fits, request.destinations, report=note)
    return _Outcome(summary, advice=[], angles=False)


def _fitter_for(request: _Request) -> Callable[[_Request], _Outcome]:
    """Return the function that fits this kind of input. Only astrometry comes in several files."""
    from jorbit.formats import identify

    if len(request.files) > 1:
        return _fit_astrometry
    if identify(request.files[0], columns=request.column) == "observations":
        return _fit_astrometry
    return _fit_positions


def _require_an_orbit(outcome: _Outcome, file: Path) -> None:
    """Raise, with the likeliest reason, if no object has an orbit."""
    summary = outcome.summary
    if summary.found:
        return
    if summary.fits:
        status = Status(int(summary.fits[0].status))
    else:
        [(commonest, _)] = summary.counts.most_common(1)
        status = Status[commonest.upper()]
    reason = " ".join(outcome.advice) or status.message
    raise InputError(f"{file}: no orbit was found. {reason}")


def _show(outcome: _Outcome, destinations: "Destinations") -> None:
    """Print the orbits or their counts, unless JSON was printed; then any impacts and advice."""
    summary = outcome.summary
    if destinations.printed:
        tell_impacts(summary.impacts, note)
    else:
        if summary.records:
            say_records(summary.records, angles=outcome.angles)
        else:
            say_counts(summary.counts)
        if not summary.records and destinations.out is None:
            note("The orbits were not kept. For a table with a row for each, add --out orbits.csv.")
        tell_impacts(summary.impacts, say)
    for sentence in outcome.advice:
        note(sentence)


def _cloud_of_example(summary: "Summary") -> Sequence[np.ndarray]:
    """Return the states that fit as well as the example does: none, unless it is undetermined."""
    example = summary.example
    for record in summary.records:
        if record["name"] == example.name and record.get("cloud") is not None:
            return record["cloud"]
    return example.cloud() if example.status == Status.UNDETERMINED else ()


def _draw(outcome: _Outcome, plot: Path) -> None:
    """Save a picture of the first fit that has an orbit."""
    from jorbit import plots

    example = outcome.summary.example
    if example is None:
        note(
            f"{plot}: nothing is drawn, since an earlier run made all the fits. "
            "Choose one with --object."
        )
        return
    if outcome.summary.counts.total() > 1:
        note(f"{plot}: this shows {example.name}. Choose another with --object.")
    status = Status(int(example.status)).name.lower().replace("_", " ")
    title = f"{example.name} ({status})"
    if outcome.angles:
        figure = plots.astrometry_figure(title, example, _cloud_of_example(outcome.summary))
    else:
        table = example.positions
        figure = plots.positions_figure(
            title,
            table.times,
            table.positions,
            example,
            solar=table.origin == "sun",
            unit=table.length_unit,
            clock=table.time_unit,
            dated=table.dated,
        )
    plots.save(figure, plot)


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
        typer.Option(
            help="By default planets for astrometry, two-body for positions, earth for satellites."
        ),
    ] = None,
    no_asteroids: NoAsteroids = False,
    degree: Degree = None,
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
            metavar="TERMS",
            help="Fit these too: A1,A2,A3,DT for astrometry, or drag,radiation for satellites.",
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
    """Find the orbit of each object in some files. No guess is needed.

    The same command resumes a long run.

    \b
    Example:
      jorbit fit demo/simulated-asteroid.obs --out orbit.json --plot fit.png --residuals res.csv
    """
    from jorbit.catalogs.surveys import Destinations

    outputs = [path.resolve() for path in (out, residuals, plot) if path is not None]
    if len(set(outputs)) < len(outputs):
        raise InputError("--out, --residuals and --plot need different files.")
    cluster = Cluster(distributed, coordinator, processes, process_id)
    prepare(files, table=residuals, plot=plot, other=out, cluster=cluster)
    destinations = Destinations(
        out=my_part(out),
        residuals=my_part(residuals) if residuals else None,
        printed=as_json,
    )
    picture = my_part(plot) if plot else None
    request = _Request(
        files=files,
        selection=_Selection(name, start, stop, exclude),
        destinations=destinations,
        column=column,
        strict=strict,
        epoch=epoch,
        dynamics=dynamics,
        asteroids=not no_asteroids,
        degree=degree,
        nongravitational=nongravitational.lower().replace(",", " ").split(),
        parabolic=parabolic,
        guess=guess,
        errors=errors,
        law=law,
        site=site,
        mu=mu,
        robust=robust,
        fit_mu=fit_mu,
    )

    outcome = _fitter_for(request)(request)
    _require_an_orbit(outcome, files[0])
    _show(outcome, destinations)
    # An output that could not be written is an error only once all the others have been.
    with outcome.summary.failures as failures, failures.deferred():
        if picture is not None:
            _draw(outcome, picture)
