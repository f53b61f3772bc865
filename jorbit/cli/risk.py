"""`jorbit risk`."""

from pathlib import Path
from typing import Annotated

import typer

from jorbit.cli.approaches import describe_entry, print_json
from jorbit.cli.options import Errors, Object, Strict
from jorbit.cli.reading import Column, Site, load_orbits, rows_named
from jorbit.cli.terminal import note, progress_bar, say
from jorbit.cli.times import read_date
from jorbit.errors import InputError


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
    """Find every way to hit the Earth or the Moon before a date, with its probability. It is no official assessment.

    \b
    Example:
      jorbit risk 2024YR4.ke0 --stop 2033-01-01 --plot plane.png
    """
    from jorbit import formats
    from jorbit.de440 import require_covered
    from jorbit.risk.assessment import Source, impact_risk
    from jorbit.risk.result import DISCLAIMER

    require_covered(last := read_date(stop, "--stop", "tdb"))
    if plot is not None:
        from jorbit import plots

        plots.require_picture(plot)
    source: Source
    if formats.identify(file, columns=column) == "observations":
        source = formats.read_observations(
            file, strict=strict, report=note, columns=column, site=site
        )
        source = source[rows_named(source.name, name, file)]
    elif errors or site:
        raise InputError(
            f"{file}: {'--errors' if errors else '--site'} applies to astrometry, and this file has none."
        )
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
                error_model=errors and str(errors),
                report=note,
                progress=progress,
            )
        except InputError as error:
            raise InputError(
                str(error) if str(error).startswith(str(file)) else f"{file}: {error}"
            ) from None

    for one in found:
        if one.refusal:
            note(f"{file}: {one}")
        elif as_json:
            for remark in one.notes:
                note(f"{one.name}: {remark}")
        else:
            entries = [
                f"  {describe_entry(risk.entry._asdict())}" for risk in one.risks if risk.entry
            ]
            for line in *str(one).split("\n"), *entries:
                say(line)
    if as_json:
        risks = [risk.record() for one in found for risk in one.risks]
        print_json(
            {
                "risks": risks,
                "objects": [one.record() for one in found],
                "stop": last,
                "notice": DISCLAIMER,
            }
        )
    (note if as_json else say)(DISCLAIMER)
    if plot is not None:
        assessed = [one for one in found if not one.refusal]
        shown = max(assessed, key=lambda one: one.probability)
        if len(assessed) > 1:
            note(f"{plot}: this shows {shown.name}. Choose another with --object.")
        plots.save(plots.target_plane_figure(shown), plot)
