"""`jorbit inspect`: how a file is understood."""

from pathlib import Path
from typing import Annotated

import typer

from jorbit.cli.options import Column, Mu, Site
from jorbit.cli.terminal import say
from jorbit.errors import InputError


def inspect(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Any file that another command reads.")
    ],
    column: Column = None,
    mu: Mu = None,
    site: Site = None,
) -> None:
    """Show what a file is taken to be, how each column is read, and its objects, dates and sites.

    Example: jorbit inspect night.csv --column t=mjd_tai --site G96
    """
    from jorbit import formats

    found = formats.inspect(file, columns=column, mu=mu, site=site)
    for line in str(found).split("\n"):
        say(line)
    if found.error:
        raise InputError(found.error)
