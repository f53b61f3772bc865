"""Arguments that several commands share."""

import enum
from pathlib import Path
from typing import Annotated

import typer

from jorbit.runtime.cluster import join_cluster


class DynamicsName(enum.StrEnum):
    """The values of --dynamics."""

    TWO_BODY = "two-body"
    PLANETS = "planets"


class ErrorModelName(enum.StrEnum):
    """The values of --errors."""

    CALIBRATED = "calibrated"
    INDEPENDENT = "independent"


Errors = Annotated[
    ErrorModelName | None,
    typer.Option(
        help="For astrometry: calibrated errors, the default, or the file's sigmas as independent errors."
    ),
]
NoAsteroids = Annotated[
    bool, typer.Option("--no-asteroids", help="Leave the 16 massive asteroids out of the planets.")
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


def join_if_asked(
    distributed: bool, coordinator: str | None, processes: int | None, process_id: int | None
) -> None:
    """Join the other processes of a job, if any option names one."""
    if distributed or (coordinator, processes, process_id) != (None, None, None):
        join_cluster(coordinator, processes, process_id)
