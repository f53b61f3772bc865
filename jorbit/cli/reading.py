"""The input of a command: its file, and the rows that were asked for."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from jorbit.cli.terminal import note
from jorbit.designations import aliases, readable
from jorbit.errors import InputError
from jorbit.records.orbits import Orbits, with_clouds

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


def rows_named(names: np.ndarray, wanted: str | None, source: Path) -> np.ndarray | slice:
    """Return the rows of one object. "Eros", "433" and "(433) Eros" all find "(433) Eros"."""
    if wanted is None:
        return slice(None)

    def words(name: str) -> str:
        return (
            " "
            + " ".join(
                name.casefold().replace("(", " ").replace(")", " ").replace("/", " ").split()
            )
            + " "
        )

    known, key = np.unique(names).tolist(), words(wanted)
    found = [name for name in known if words(name).replace(" ", "") == key.replace(" ", "")]
    designation = readable(wanted.strip())
    found = found or [name for name in known if designation in aliases(name)]
    found = found or [name for name in known if key in words(name)]
    if len(found) == 1:
        return names == found[0]
    listed = ", ".join(map(repr, (found or known)[:8])) + (
        ", ..." if len(found or known) > 8 else ""
    )
    raise InputError(
        f"{source}: {'several objects match' if found else 'no object matches'} {wanted!r}. Choose from {listed}"
    )


def _note_missing_clouds(orbits: Orbits, path: Path) -> None:
    """Name the undetermined orbits for which --cloud has nothing to give."""
    from jorbit.dynamics.screening import counted

    if orbits.status is None:
        return
    bare = orbits.status == "undetermined"
    if orbits.cloud is not None:
        bare &= np.array([members is None for members in orbits.cloud], bool)
    if bare.any():
        note(
            f"{path}: there is no cloud for {counted(orbits, bare)}, so --cloud gives just one of the many orbits "
            "that fit. An orbit file holds the cloud: use `jorbit fit --out FILE.json`."
        )


def load_orbits(
    path: Path,
    name: str | None,
    *,
    strict: bool,
    cloud: bool = False,
    column: list[str] | None = None,
    mu: str | None = None,
) -> Orbits:
    """Read the orbits that a command was given, in the frame of its results."""
    from jorbit.dynamics.heliocentric import about_the_sun
    from jorbit.formats import read_orbits

    orbits = read_orbits(path, strict=strict, report=note, columns=column, mu=mu)
    orbits = orbits[rows_named(orbits.name, name, path)]
    if cloud:
        _note_missing_clouds(orbits, path)
    return about_the_sun(with_clouds(orbits) if cloud else orbits)
