"""The arguments and options that several commands share, as types for their parameters."""

import enum
from pathlib import Path
from typing import Annotated

import typer


class DynamicsName(enum.StrEnum):
    """The values of --dynamics."""

    TWO_BODY = "two-body"
    PLANETS = "planets"
    EARTH = "earth"


class ErrorModelName(enum.StrEnum):
    """The values of --errors."""

    CALIBRATED = "calibrated"
    INDEPENDENT = "independent"


Errors = Annotated[
    ErrorModelName | None,
    typer.Option(
        help="For astrometry: calibrated errors, the default, "
        "or the file's sigmas as independent errors."
    ),
]
NoAsteroids = Annotated[
    bool, typer.Option("--no-asteroids", help="Leave the 16 massive asteroids out of the planets.")
]
Degree = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="Of the Earth's gravity field, up to 70. By default 36, or as a fit's positions need.",
    ),
]
OrbitsArgument = Annotated[
    Path,
    typer.Argument(
        metavar="ORBITS", help="An orbit file, a catalogue, or a table of states or elements."
    ),
]
Object = Annotated[
    str | None, typer.Option("--object", metavar="NAME", help="Use only this object.")
]
Strict = Annotated[
    bool, typer.Option("--strict", help="Make a bad row an error instead of skipping it.")
]
Start = Annotated[str | None, typer.Option(metavar="DATE", help="The first date, ISO or Julian.")]
Stop = Annotated[str | None, typer.Option(metavar="DATE", help="The last date.")]
Distributed = Annotated[
    bool, typer.Option("--distributed", help="Share the objects among the tasks of a SLURM job.")
]
Coordinator = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Without SLURM: the address of process 0.")
]
Processes = Annotated[
    int | None, typer.Option(metavar="N", help="Without SLURM: the number of processes.")
]
ProcessId = Annotated[
    int | None, typer.Option(metavar="K", help="Without SLURM: this process, from 0.")
]


Column = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="HEADING=MEANING",
        help="Read a column as another, like t=mjd_tai, 3=ra_deg or id=ignore. May repeat.",
    ),
]
Mu = Annotated[
    str | None,
    typer.Option(
        "--mu",
        metavar="MU",
        help="A table's centre: a body such as earth, or its GM in the table's units.",
    ),
]
Site = Annotated[
    str | None,
    typer.Option(
        "--site",
        metavar="SITE",
        help="For astrometry that names no site: an MPC code, or LAT,LON,HEIGHT.",
    ),
]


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
        help="By default what the orbit file records, or else two-body except near a planet. "
        "Satellites take earth, and a TLE takes SGP4."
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
SITE_HELP = (
    "An MPC code (500 is the Earth's centre), "
    "or LAT,LON,HEIGHT in degrees north and east, and metres."
)
