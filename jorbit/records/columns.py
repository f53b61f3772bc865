"""What the tables of orbits, positions and observations share."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np


class Columns:
    """A dataclass whose array fields are columns of equal length, one of them `name`."""

    name: np.ndarray

    def __len__(self) -> int:
        return len(self.name)

    def __getitem__(self, rows: int | np.integer | slice | np.ndarray) -> Self:
        """Return the table of the chosen rows."""
        chosen = np.array([rows]) if isinstance(rows, int | np.integer) else rows
        columns = {key: value[chosen] for key, value in vars(self).items() if isinstance(value, np.ndarray)}
        return dataclasses.replace(self, **columns)  # type: ignore[type-var]

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the tables end to end. A column that one lacks is blank in its rows; all else is the first's."""
        joined = {}
        for key in vars(parts[0]):
            columns = [getattr(part, key) for part in parts]
            if (like := next((one for one in columns if isinstance(one, np.ndarray)), None)) is not None:
                blank = {"f": np.nan, "U": "", "b": False}.get(like.dtype.kind)
                blanks = (np.full((len(part), *like.shape[1:]), blank, like.dtype) for part in parts)
                joined[key] = np.concatenate(
                    [b if one is None else one for one, b in zip(columns, blanks, strict=True)]
                )
        return dataclasses.replace(parts[0], **joined)  # type: ignore[type-var]

    def objects(self, times: np.ndarray) -> list[np.ndarray]:
        """Return the rows of each name in order of time, with the names in order of first appearance."""
        _, first, which = np.unique(self.name, return_index=True, return_inverse=True)
        order = np.lexsort([times, first[which]])
        return np.split(order, np.flatnonzero(np.diff(which[order])) + 1)
