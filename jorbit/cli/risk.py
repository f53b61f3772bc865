"""`jorbit risk`: how an object can hit the Earth or the Moon, or satellites collide."""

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

_FOR_MESSAGES = {"files", "radius", "as_json", "plot", "strict"}  # the parameters that apply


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


def _assess_messages(
    files: list[Path], radius: float | None, strict: bool, as_json: bool, plot: Path | None
) -> None:
    """Print the risks of conjunction messages, and draw the likeliest collision."""
    from jorbit.conjunctions.assessment import conjunction_risk
    from jorbit.conjunctions.result import DISCLAIMER

    found = conjunction_risk(files, radius_m=radius, strict=strict, report=note)
    if as_json:
        risks = [one.record() for one in found.risks]
        print_json({"risks": risks, "notes": found.notes, "notice": DISCLAIMER})
        for one in found.risks:
            for remark in one.remarks:
                note(f"{one.file}: {remark}")
        note(DISCLAIMER)
    else:
        for line in str(found).split("\n"):
            say(line)
    if plot is not None:
        from jorbit import plots

        likeliest = max(found.risks, key=lambda one: one.probability)
        if len(found.risks) > 1:
            note(f"{plot}: this shows the likeliest collision, which is in {likeliest.file}.")
        plots.save(plots.encounter_plane_figure(likeliest), plot)


def _refuse_impact_options(context: typer.Context) -> None:
    """Raise if an option that is only for a search for impacts was given, even at its default."""
    for option in context.command.params:
        source = context.get_parameter_source(option.name or "")
        if option.name not in _FOR_MESSAGES and source and source.name != "DEFAULT":
            raise InputError(
                f"{option.opts[0]} applies to one file of orbits or astrometry, and not to "
                "conjunction messages or several files. Leave it out."
            )


def risk(
    context: typer.Context,
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="One file of orbits with covariances, or of astrometry to fit. "
            "Or any number of conjunction messages (CDM).",
        ),
    ],
    stop: Annotated[
        str | None,
        typer.Option(
            metavar="DATE", help="The last date to search for impacts, ISO or Julian (TDB)."
        ),
    ] = None,
    radius: Annotated[
        float | None,
        typer.Option(
            metavar="METRES",
            help="For conjunctions: both objects' hard-body radius, in place of each message's.",
        ),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print JSON instead of a summary.")
    ] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the plane of the likeliest encounter.")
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

    For conjunction messages, find the probability that the two satellites collide.
    It is no official assessment.

    \b
    Examples:
      jorbit risk 2024YR4.ke0 --stop 2033-01-01 --plot plane.png
      jorbit risk *.cdm --radius 10
    """
    from jorbit import formats

    prepare(files, plot=plot)
    file = files[0]
    content = formats.identify(file, columns=column) if len(files) == 1 else "conjunctions"
    if content == "conjunctions":
        _refuse_impact_options(context)
        _assess_messages(files, radius, strict, as_json, plot)
        return
    if radius is not None:
        raise InputError(f"{file}: --radius applies to conjunction messages, and this is none.")
    if stop is None:
        context.fail("Missing option '--stop'. Only conjunction messages need none.")

    from jorbit.de440 import require_covered
    from jorbit.risk.assessment import Source, impact_risk
    from jorbit.risk.result import DISCLAIMER

    last = date_of_option(stop, "--stop", "tdb")
    require_covered(last)
    source: Source
    if content == "observations":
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
