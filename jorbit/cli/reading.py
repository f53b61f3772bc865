"""The input of a command: its file, and the rows that were asked for."""

from pathlib import Path

import numpy as np

from jorbit.cli.terminal import note
from jorbit.errors import InputError
from jorbit.records.orbits import Orbits


def rows_named(names: np.ndarray, wanted: str | None, source: Path) -> np.ndarray | slice:
    """Return the rows of one object. "Eros", "433" and "(433) Eros" all find "(433) Eros"."""
    if wanted is None:
        return slice(None)

    def words(name: str) -> str:
        return " " + " ".join(name.casefold().replace("(", " ").replace(")", " ").replace("/", " ").split()) + " "

    known, key = np.unique(names).tolist(), words(wanted)
    found = [name for name in known if words(name).replace(" ", "") == key.replace(" ", "")]
    found = found or [name for name in known if key in words(name)]
    if len(found) == 1:
        return names == found[0]
    listed = ", ".join(map(repr, (found or known)[:8])) + (", ..." if len(found or known) > 8 else "")
    raise InputError(
        f"{source}: {'several objects match' if found else 'no object matches'} {wanted!r}. Choose from {listed}"
    )


def load_orbits(path: Path, name: str | None, *, strict: bool, cloud: bool = False) -> Orbits:
    """Read the orbits that a command was given, in the frame of its results."""
    from jorbit.dynamics.tables import about_the_sun
    from jorbit.formats import read_orbits
    from jorbit.formats.orbits.orbit_file import with_clouds

    orbits = read_orbits(path, strict=strict, report=note)
    orbits = orbits[rows_named(orbits.name, name, path)]
    return about_the_sun(with_clouds(orbits) if cloud else orbits)
