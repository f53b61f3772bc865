"""`jorbit risk`: the ways in which an object can hit the Earth or the Moon."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jorbit.cli.options import Column, Errors, Object, Site, Strict
from jorbit.cli.preamble import prepare
from jorbit.cli.reading import load_orbits, rows_named
from jorbit.cli.summary import describe_entry
from jorbit.cli.terminal import note, print_json, progress_bar, say
from jorbit.cli.times import date_of_option
from jorbit.errors import InputError

if TYPE_CHECKING:
    from jorbit.risk.result import Assessment


def _show(assessment: "Assessment", file: Path, as_json: bool) -> None:
    """Print one object's summary. Beside JSON, give only its notes."""
    if assessment.refusal:
        note(f"{file}: {assessment}")
    elif as_json:
        for remark in assessment.notes:
            note(f"{assessment.name}: {remark}")
    else:
        for line in str(assessment).split("\n"):
            say(line)
        for impact in assessment.risks:
            if impact.entry:
                say(f"  {describe_entry(impact.entry._asdict())}")


def _draw_likeliest(assessments: Sequence["Assessment"], plot: Path) -> None:
    """Save the target plane of the object that is likeliest to hit."""
    from jorbit import plots

    assessed = [one for one in assessments if not one.refusal]
    likeliest = max(assessed, key=lambda one: one.probability)
    if len(assessed) > 1:
        note(f"{plot}: this shows {likeliest.name}. Choose another with --object.")
    plots.save(plots.target_plane_figure(likeliest), plot)


def risk(
    file: Annotated[
        Path,
        typer.Argument(metavar="ORBITS", help="Orbits with covariances, or astrometry to fit."),
    ],
    stop: Annotated[
        str, typer.Option(metavar="DATE", help="The last date to search, ISO or Julian (TDB).")
    ],
    as_json: Annotated[
        bool, typer.Option("--json", help="Print JSON instead of a summary.")
    ] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the likeliest impact's target plane.")
    ] = None,
    seed: Annotated[
        int, typer.Option(metavar="N", help="Of the draws. Results repeat for a given one.")
    ] = 0,
    precision: Annotated[
        float | None,
        typer.Option(
            metavar="FRACTION",
            help="The relative sampling error wanted in the largest probability.",
        ),
    ] = None,
    completeness: Annotated[
        float,
        typer.Option(metavar="P", help="Search finely enough to find impacts as likely as this."),
    ] = 1e-7,
    errors: Errors = None,
    name: Object = None,
    strict: Strict = False,
    column: Column = None,
    site: Site = None,
) -> None:
    """Find every way to hit the Earth or the Moon before a date, with its probability.

    It is no official assessment.

    \b
    Example:
      jorbit risk 2024YR4.ke0 --stop 2033-01-01 --plot plane.png
    """
    from jorbit import formats
    from jorbit.de440 import require_covered
    from jorbit.risk.assessment import Source, impact_risk
    from jorbit.risk.result import DISCLAIMER

    last = date_of_option(stop, "--stop", "tdb")
    require_covered(last)
    prepare([file], plot=plot)
    source: Source
    if formats.identify(file, columns=column) == "observations":
        source = formats.read_observations(
            file, strict=strict, report=note, columns=column, site=site
        )
        source = source[rows_named(source.name, name, file)]
    elif errors or site:
        flag = "--errors" if errors else "--site"
        raise InputError(f"{file}: {flag} applies to astrometry, and this file has none.")
    else:
        source = load_orbits(file, name, strict=strict, column=column)
    with progress_bar("Searching") as progress:
        try:
            found = impact_risk(
                source,
                last,
                seed=seed,
                precision=precision,
                completeness=completeness,
                error_model=errors.value if errors else None,
                report=note,
                progress=progress,
            )
        except InputError as error:
            if str(error).startswith(str(file)):
                raise
            raise InputError(f"{file}: {error}") from None

    for assessment in found:
        _show(assessment, file, as_json)
    if as_json:
        risks = [impact.record() for one in found for impact in one.risks]
        objects = [one.record() for one in found]
        print_json({"risks": risks, "objects": objects, "stop": last, "notice": DISCLAIMER})
        note(DISCLAIMER)
    else:
        say(DISCLAIMER)
    if plot is not None:
        _draw_likeliest(found, plot)
