"""What the caller says of a file, where the file is silent or would be misread."""

import dataclasses
from collections.abc import Mapping, Sequence

Renames = Mapping[str, str] | Sequence[str]
"""From a column's heading or number to what it holds; or the same as texts "HEADING=MEANING"."""

Site = str | Sequence[float]
"""An MPC code; or latitude and east longitude in degrees and a height in metres, as text or numbers."""


@dataclasses.dataclass(frozen=True)
class Choices:
    """The keywords `columns`, `mu` and `site` of the readers."""

    columns: Renames | None = None
    mu: str | float | None = None
    site: Site | None = None
