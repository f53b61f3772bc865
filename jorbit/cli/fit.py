"""`jorbit fit`."""

import enum
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import typer

from jorbit.cli.approaches import describe_approach
from jorbit.cli.options import (
    Coordinator,
    Distributed,
    DynamicsName,
    Object,
    Processes,
    ProcessId,
    Start,
    Stop,
    Strict,
    join_if_asked,
)
from jorbit.cli.reading import rows_named
from jorbit.cli.summary import say_records
from jorbit.cli.terminal import note
from jorbit.cli.times import read_date
from jorbit.errors import InputError
from jorbit.runtime.processes import my_part, my_share
from jorbit.status import Status


class LawName(enum.StrEnum):
    """The values of --law."""

    INVERSE_SQUARE = "inverse-square"
    WATER_ICE = "water-ice"


def _chosen(
    table: Any, times: np.ndarray, name: str | None, start: str | None, stop: str | None, scale: Literal["tdb", "utc"]
) -> Any:
    """Return the rows of the object and the dates that were asked for."""
    keep = np.zeros(len(table), bool)
    keep[rows_named(table.name, name, table.source)] = True
    if start is not None:
        keep &= times >= read_date(start, "--start", scale, clock=times)
    if stop is not None:
        keep &= times <= read_date(stop, "--stop", scale, clock=times)
    if not keep.any():
        raise InputError(
            f"{table.source}: nothing lies between --start and --stop. The times are {times.min()} to {times.max()}."
        )
    return table[keep]


def _my_objects(table: Any, times: np.ndarray) -> Any:
    """Return the rows of this process's share of the objects. With none, the command ends."""
    objects = table.objects(times)
    if not (mine := objects[my_share(len(objects))]):
        raise typer.Exit
    return table[np.sort(np.concatenate(mine))]


def _refuse(file: Path, kind: str, **options: object) -> None:
    for option in filter(options.get, options):
        raise InputError(f"{file}: --{option.replace('_', '-')} does not apply to {kind}.")


def _first_orbit(records: list[dict[str, Any]], plot: Path) -> int:
    index = next(k for k, record in enumerate(records) if record["state"] is not None)
    if len(records) > 1:
        note(f"{plot}: this shows {records[index]['name']}. Choose another with --object.")
    return index


def fit(
    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="Astrometry (MPC or ADES), a table of positions, or Horizons vectors."),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print the orbit file instead of a table.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the orbit file; or for .csv and .parquet, the states.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the orbit and the residuals.")] = None,
    epoch: Annotated[
        str | None, typer.Option(metavar="DATE", help="Of the result (TDB); by default within the arc.")
    ] = None,
    start: Start = None,
    stop: Stop = None,
    name: Object = None,
    mu: Annotated[
        float | None, typer.Option("--mu", metavar="MU", help="For positions: the centre's GM, in their units.")
    ] = None,
    dynamics: Annotated[
        DynamicsName | None, typer.Option(help="By default planets for astrometry, two-body for positions.")
    ] = None,
    nongravitational: Annotated[
        str, typer.Option(metavar="A1,A2,A3", help="For astrometry: fit these accelerations too.")
    ] = "",
    law: Annotated[LawName, typer.Option(help="How they depend on distance.")] = LawName.INVERSE_SQUARE,
    robust: Annotated[
        bool, typer.Option("--robust", help="For positions: reject outliers, as astrometry always does.")
    ] = False,
    parabolic: Annotated[bool, typer.Option("--parabolic", help="For positions: hold e = 1.")] = False,
    fit_mu: Annotated[bool, typer.Option("--fit-mu", help="For positions: fit the GM too.")] = False,
    strict: Strict = False,
    distributed: Distributed = False,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
) -> None:
    """Find the orbit of each object in a file. No guess is needed."""
    from jorbit import formats
    from jorbit.fitting.records import fit_records, write_records
    from jorbit.formats.writers import require_writable

    if out is not None:
        require_writable(out, sparing=file)
    join_if_asked(distributed, coordinator, processes, process_id)
    out, plot = my_part(out), plot and my_part(plot)
    if plot is not None:
        from jorbit import plots

        plots.require_picture(plot)

    if formats.identify(file) == "observations":
        from jorbit.cli.fit_astrometry import fit_observations

        _refuse(file, "astrometry", mu=mu is not None, parabolic=parabolic, fit_mu=fit_mu)
        observations = formats.read_observations(file, strict=strict, report=note)
        observations = _chosen(observations, observations.jd_utc, name, start, stop, "utc")
        fits, records = fit_observations(
            _my_objects(observations, observations.jd_utc),
            planets=dynamics != DynamicsName.TWO_BODY,
            epoch=None if epoch is None else read_date(epoch, "--epoch", "tdb"),
            nongravitational=nongravitational.upper().replace(",", " ").split(),
            law=law.value,
            strict=strict,
        )
        units = "au", "″"

        def figure(k: int, title: str) -> Any:
            return plots.astrometry_figure(title, fits[k], records[k].get("cloud", ()))
    else:
        from jorbit.cli.fit_positions import choose_centre, fit_table

        _refuse(file, "positions", nongravitational=nongravitational)
        table = formats.read_positions(file, strict=strict, report=note)
        table = choose_centre(_chosen(table, table.times, name, start, stop, "tdb"), mu)
        when = None if epoch is None else read_date(epoch, "--epoch", "tdb", clock=table.times)
        pairs = fit_table(
            _my_objects(table, table.times),
            planets=dynamics == DynamicsName.PLANETS,
            epoch=when,
            robust=robust,
            parabolic=parabolic,
            fit_mu=fit_mu,
        )
        labels = {"frame": table.frame, "origin": table.origin, "dynamics": str(dynamics or DynamicsName.TWO_BODY)}
        records = fit_records([str(rows.name[0]) for rows, _ in pairs], [one for _, one in pairs], rms_unit=1, **labels)
        units = (table.length_unit or "",) * 2

        def figure(k: int, title: str) -> Any:
            return plots.positions_figure(
                title, pairs[k][0].times, pairs[k][0].positions, pairs[k][1], solar=table.origin == "sun"
            )

    if all(record["state"] is None for record in records):
        raise InputError(f"{file}: no orbit was found. {Status[records[0]['status'].upper()].message}")
    if out is not None:
        write_records(records, out)
    if as_json:
        sys.stdout.write(formats.orbit_file_text(records))
        for record in records:
            for approach in record.get("approaches", ()):
                note(describe_approach(record["name"], approach))
    else:
        say_records(records, *units)
    if plot is not None:
        index = _first_orbit(records, plot)
        plots.save(figure(index, f"{records[index]['name']} ({records[index]['status'].replace('_', ' ')})"), plot)
