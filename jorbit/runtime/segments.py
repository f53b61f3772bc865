"""Lists of different lengths, laid end to end in one array, so that the host needs no loop."""

import functools
from typing import Literal, Self

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

Choice = Int[np.ndarray, " k"] | Bool[np.ndarray, " n"]
"""Some of n things, by their indices or by a mask."""


class Segments:
    """The cutting of m rows into n consecutive runs, of which any may be empty."""

    def __init__(self, lengths: Int[np.ndarray, " n"]) -> None:
        self.lengths = np.asarray(lengths, int)
        self.stops = np.cumsum(self.lengths)
        self.starts = self.stops - self.lengths

    def __len__(self) -> int:
        return len(self.lengths)

    @functools.cached_property
    def owner(self) -> Int[np.ndarray, " m"]:
        """The segment of each row."""
        return self.repeat(np.arange(len(self)))

    @functools.cached_property
    def position(self) -> Int[np.ndarray, " m"]:
        """The place of each row within its segment."""
        return np.arange(self.lengths.sum()) - self.repeat(self.starts)

    def repeat(self, values: Shaped[np.ndarray, "n ..."]) -> Shaped[np.ndarray, "m ..."]:
        """Return each segment's value in each of its rows."""
        return np.repeat(values, self.lengths, axis=0)

    def take(self, which: Choice) -> tuple[Self, Int[np.ndarray, " rows"]]:
        """Return some of the segments, which may repeat, and the rows that they hold."""
        chosen = type(self)(self.lengths[which])
        return chosen, chosen.repeat(self.starts[which]) + chosen.position

    def _reduce(self, operation: np.ufunc, values: np.ndarray, empty: float) -> np.ndarray:
        result = np.full((len(self), *values.shape[1:]), empty, values.dtype)
        filled = self.lengths > 0
        result[filled] = operation.reduceat(values, self.starts[filled])
        return result

    def sum(self, values: Shaped[np.ndarray, "m ..."]) -> Shaped[np.ndarray, "n ..."]:
        """Return each segment's sum."""
        return self._reduce(np.add, values, 0)

    def count(self, mask: Bool[np.ndarray, " m"]) -> Int[np.ndarray, " n"]:
        """Return how many rows of each segment are true."""
        return self.sum(mask.astype(int))

    def any(self, mask: Bool[np.ndarray, " m"]) -> Bool[np.ndarray, " n"]:
        """Return whether any row of each segment is true."""
        return self._reduce(np.logical_or, mask, False)

    def max(self, values: Float[np.ndarray, " m"], where: np.ndarray | bool = True) -> np.ndarray:
        """Return each segment's largest value among the chosen rows; −∞ if there is none."""
        return self._reduce(np.maximum, np.where(where, values, -np.inf), -np.inf)

    def min(self, values: Float[np.ndarray, " m"], where: np.ndarray | bool = True) -> np.ndarray:
        """Return each segment's least value among the chosen rows; ∞ if there is none."""
        return self._reduce(np.minimum, np.where(where, values, np.inf), np.inf)

    def argmax(self, values: Float[np.ndarray, " m"]) -> Int[np.ndarray, " n"]:
        """Return the first row of each segment that holds its largest value."""
        largest = ~(values < self.repeat(self.max(values)))
        return self.min(np.arange(len(values)), largest).astype(int)

    def argsort(self, values: Float[np.ndarray, " m"]) -> Int[np.ndarray, " m"]:
        """Return the order of rows that sorts each segment."""
        return np.lexsort([values, self.owner])

    def middle_values(
        self, values: Float[np.ndarray, " m"], where: Bool[np.ndarray, " m"]
    ) -> Float[np.ndarray, "2 n"]:
        """Return the lower and the upper median of each segment's chosen rows; NaN with none."""
        chosen = type(self)(self.count(where))
        ordered = np.append(values[where][chosen.argsort(values[where])], np.nan)
        middle = chosen.starts + np.stack([chosen.lengths - 1, chosen.lengths]) // 2
        return np.where(chosen.lengths > 0, ordered[middle], np.nan)

    def padded(self, values: Shaped[np.ndarray, "m ..."], blank: float, width: int) -> np.ndarray:
        """Return a table (n, width, ...) with a segment in each line, and `blank` after its end."""
        table = np.full((len(self), width, *values.shape[1:]), blank, values.dtype)
        table[self.owner, self.position] = values
        return table

    def search(
        self,
        values: Float[np.ndarray, " m"],
        targets: Float[np.ndarray, "..."],
        within: Int[np.ndarray, "..."],
        side: Literal["left", "right"] = "left",
    ) -> Int[np.ndarray, "..."]:
        """Return the row at which each target belongs among the sorted values of its segment."""
        # Complex numbers sort by their real part first, and lose no digits of the other.
        return np.searchsorted(self.owner + 1j * values, within + 1j * targets, side)

    def nearest(
        self, values: Float[np.ndarray, " m"], targets: Float[np.ndarray, "n k"]
    ) -> Int[np.ndarray, "n k"]:
        """Return the rows of each sorted segment whose values are nearest to its targets."""
        after = self.search(values, targets, np.arange(len(self))[:, None])
        after = np.minimum(after, self.stops[:, None] - 1)
        before = np.maximum(after - 1, self.starts[:, None])
        return np.where(targets <= (values[before] + values[after]) / 2, before, after)
