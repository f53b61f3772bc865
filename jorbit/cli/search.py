"""`jorbit search`: the objects of a catalogue that lie in some fields."""

import math
import sys
from pathlib import Path
from typing import Annotated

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
    Memory,
    Mu,
    NoAsteroids,
    Object,
    OrbitsArgument,
    Out,
    Processes,
    ProcessId,
    Strict,
)
from jorbit.cli.preamble import Cluster, prepare
from jorbit.cli.reading import load_orbits
from jorbit.cli.sky_tables import Piece, say_matches
from jorbit.cli.terminal import note, progress_bar
from jorbit.cli.times import date_of_option
from jorbit.errors import InputError
from jorbit.records.fields import DEFAULT_RADIUS, Fields
from jorbit.sky.observers import as_site


def _from_file(path: Path, site: str | None, columns: list[str] | None, strict: bool) -> Fields:
    """Read the file of --fields. Its messages name --field-column in place of --column."""
    from jorbit.formats.field_tables import read_fields

    def worded(message: object) -> str:
        return str(message).replace("--column", "--field-column")

    try:
        return read_fields(
            path, strict=strict, report=lambda text: note(worded(text)), columns=columns, site=site
        )
    except InputError as error:
        raise InputError(worded(error)) from None


def _from_options(site: str, at: list[str], ra: str, dec: str) -> Fields:
    """Return one field, with the same centre, for each date of --at."""
    from jorbit.formats.field_tables import read_fields

    columns = {
        "jd_utc": [date_of_option(text, "--at", "utc") for text in at],
        "ra": [ra] * len(at),
        "dec": [dec] * len(at),
    }
    as_site(site)  # refuses a bad site, so that any error below is about the angles
    try:
        return read_fields(columns, strict=True, report=note, site=site)
    except InputError:
        raise InputError(
            f"--ra {ra} --dec {dec} is no direction. Give degrees, or HH:MM:SS and DD:MM:SS."
        ) from None


def search(
    orbits: OrbitsArgument,
    site: Annotated[str | None, typer.Option("--site", metavar="SITE", help=SITE_HELP)] = None,
    at: At = None,
    ra: Annotated[
        str | None, typer.Option(metavar="DEG", help="The field's centre: degrees, or HH:MM:SS.")
    ] = None,
    dec: Annotated[str | None, typer.Option(metavar="DEG", help="Degrees, or DD:MM:SS.")] = None,
    fields: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A table of field, jd_utc, site, ra_deg, dec_deg, radius_deg; or astrometry.",
        ),
    ] = None,
    radius: Annotated[
        float | None,
        typer.Option(
            metavar="DEG",
            help=f"For fields with none of their own; by default {np.degrees(DEFAULT_RADIUS):g}.",
        ),
    ] = None,
    magnitude_limit: Annotated[
        float | None, typer.Option(metavar="MAG", help="Leave out fainter objects.")
    ] = None,
    out: Out = None,
    dynamics: Annotated[
        DynamicsName | None,
        typer.Option(help="By default what the orbit file records, or else the planets."),
    ] = None,
    no_asteroids: NoAsteroids = False,
    name: Object = None,
    cloud: Cloud = False,
    column: Column = None,
    field_column: Annotated[
        list[str] | None,
        typer.Option(metavar="HEADING=MEANING", help="As --column, for the file of fields."),
    ] = None,
    mu: Mu = None,
    strict: Strict = False,
    memory: Memory = DEFAULT_MEMORY_MB,
    distributed: Distributed = False,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
) -> None:
    """List the objects of a catalogue that lie in some fields, or near some observations.

    Dates are UTC.

    \b
    Example:
      jorbit search MPCORB.DAT --site G96 --at 2026-06-01T06:00 --ra 250.1 --dec -20.5 --radius 1
    """
    from jorbit.catalogs.search import usable_fields, write_search

    cluster = Cluster(distributed, coordinator, processes, process_id)
    prepare([orbits, fields], table=out, cluster=cluster)
    if fields is not None and not (at or ra or dec):
        given = _from_file(fields, site, field_column, strict)
    elif fields is None and site and at and ra and dec:
        given = _from_options(site, at, ra, dec)
    else:
        raise InputError("Give either --fields FILE, or all of --site, --at, --ra and --dec.")
    radians = None if radius is None else math.radians(radius)
    usable = usable_fields(given, site=None, radius=radians, strict=strict, report=note)
    table = load_orbits(orbits, name, strict=strict, cloud=cloud, column=column, mu=mu)

    pieces: list[Piece] = []
    on_screen = out is None and sys.stdout.isatty()
    with progress_bar("Searching") as progress:
        write_search(
            table,
            usable,
            pieces.append if on_screen else out,
            magnitude_limit=magnitude_limit,
            dynamics=dynamics,
            asteroids=not no_asteroids,
            memory_mb=memory,
            report=note,
            progress=progress,
        )
    if on_screen:
        say_matches(pieces)
