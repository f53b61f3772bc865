"""The input of a command: its file, and the rows that were asked for."""

from pathlib import Path

import numpy as np

from jorbit.cli.terminal import note
from jorbit.designations import aliases, readable
from jorbit.errors import InputError
from jorbit.records.orbits import Orbits, with_clouds
from jorbit.records.positions import Positions

_MOST_NAMES_LISTED = 8


def _words(name: str) -> list[str]:
    """Return the words of a name, in lower case and without brackets or slashes."""
    return name.casefold().replace("(", " ").replace(")", " ").replace("/", " ").split()


def _matching_names(known: list[str], wanted: str) -> list[str]:
    """Return the names that match in full; or else by a designation; or else by whole words."""
    wanted_words = _words(wanted)
    in_full = [name for name in known if "".join(_words(name)) == "".join(wanted_words)]
    if in_full:
        return in_full
    designation = readable(wanted.strip())
    by_designation = [name for name in known if designation in aliases(name)]
    if by_designation:
        return by_designation
    phrase = f" {' '.join(wanted_words)} "
    return [name for name in known if phrase in f" {' '.join(_words(name))} "]


def rows_named(names: np.ndarray, wanted: str | None, source: Path) -> np.ndarray | slice:
    """Return the rows of one object. "Eros", "433" and "(433) Eros" all find "(433) Eros"."""
    if wanted is None:
        return slice(None)
    known = np.unique(names).tolist()
    found = _matching_names(known, wanted)
    if len(found) == 1:
        return names == found[0]
    choices = found or known
    listed = ", ".join(map(repr, choices[:_MOST_NAMES_LISTED]))
    if len(choices) > _MOST_NAMES_LISTED:
        listed += ", ..."
    problem = "several objects match" if found else "no object matches"
    raise InputError(f"{source}: {problem} {wanted!r}. Choose from {listed}")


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
            f"{path}: there is no cloud for {counted(orbits, bare)}, so --cloud gives just one of "
            "the many orbits that fit. An orbit file holds the cloud: "
            "use `jorbit fit --out FILE.json`."
        )


def _chosen(orbits: Orbits, name: str | None, cloud: bool, path: Path) -> Orbits:
    """Return the rows that --object and --cloud ask for."""
    orbits = orbits[rows_named(orbits.name, name, path)]
    if not cloud:
        return orbits
    _note_missing_clouds(orbits, path)
    return with_clouds(orbits)


def load_orbits(
    path: Path,
    name: str | None,
    *,
    strict: bool,
    cloud: bool = False,
    column: list[str] | None = None,
    mu: str | None = None,
) -> Orbits:
    """Read the orbits that a command was given: about the Sun, unless they are satellites."""
    from jorbit.dynamics.geocentric import are_satellites
    from jorbit.dynamics.heliocentric import about_the_sun
    from jorbit.formats import read_orbits

    orbits = read_orbits(path, strict=strict, report=note, columns=column, mu=mu)
    orbits = _chosen(orbits, name, cloud, path)
    return orbits if are_satellites(orbits) else about_the_sun(orbits)


def load_orbits_or_paths(
    path: Path,
    name: str | None,
    *,
    strict: bool,
    cloud: bool,
    column: list[str] | None,
    mu: str | None,
) -> Orbits | Positions:
    """Read the orbits that a command was given, or satellites' tabulated paths, as they stand."""
    from jorbit.formats.readers import read_orbits_or_paths

    table = read_orbits_or_paths(path, strict=strict, report=note, columns=column, mu=mu)
    if isinstance(table, Positions):
        return table[rows_named(table.name, name, path)]
    return _chosen(table, name, cloud, path)
