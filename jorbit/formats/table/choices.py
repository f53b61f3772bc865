"""What the caller says of a file, where the file is silent or would be misread."""

import dataclasses
from collections.abc import Mapping, Sequence

from jorbit.errors import InputError

Renames = Mapping[str, str] | Sequence[str]
"""What columns hold: a mapping from heading or number to meaning, or texts "HEADING=MEANING"."""

Place = str | Sequence[float]
"""A site: an MPC code, or the text "LATITUDE,LONGITUDE,HEIGHT" in degrees and metres, or those
three numbers in radians and metres."""

IGNORE = "ignore"


@dataclasses.dataclass(frozen=True)
class Choices:
    """The keywords `columns`, `mu` and `site` of the readers."""

    columns: dict[str, str] = dataclasses.field(default_factory=dict)
    mu: str | float | None = None
    site: Place | None = None
    applied: set[str] = dataclasses.field(default_factory=set)
    """The keys of `columns`, and the words "mu" and "site", that some file had a use for."""


def as_renames(columns: Renames | None) -> dict[str, str]:
    """Return the keyword `columns` as a mapping."""
    if isinstance(columns, Mapping):
        return {str(heading).strip(): str(meaning).strip() for heading, meaning in columns.items()}
    if isinstance(columns, str):
        columns = [columns]
    renames = {}
    for text in columns or ():
        heading, equals, meaning = str(text).rpartition("=")
        if not (equals and heading.strip()):
            raise InputError(
                f"--column {text!r} is not HEADING=MEANING. Write it like t=mjd_tai, 3=ra or "
                "id=ignore."
            )
        renames[heading.strip()] = meaning.strip() or IGNORE
    return renames
