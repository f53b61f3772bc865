"""A satellite's path as a table gives it, interpolated between the table's times."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

# The terms of a polynomial. Ten follow a navigation satellite to millimetres from SP3's 5 minutes.
_TERMS = 10
# An interval is a gap if it is this many times the median of so many around it. A single missing
# row is bridged.
_GAP_RATIO = 2.5
_INTERVALS_COMPARED = 9
# In km, for the error of a polynomial. Above the first, the velocities are tried
# as slopes. Above the second, the rows are too far apart for a polynomial.
_GOOD_ERROR = 1e-3
_LARGEST_ERROR = 0.01
# A time this many seconds beyond the end of a stretch is on it: a Julian date is no more exact.
_ROUNDING_S = 1e-4
_TIMES_AT_ONCE = 16_384


class _Interpolated(NamedTuple):
    value: Float[np.ndarray, "m k"]
    slope: Float[np.ndarray, "m k"]
    error: Float[np.ndarray, " m"]
    """The size of the terms that the last node adds, in the first three components."""


def _newton(
    nodes: Float[np.ndarray, "terms m"],
    values: Float[np.ndarray, "terms m k"],
    slopes: Float[np.ndarray, "terms m k"] | None = None,
) -> _Interpolated:
    """Evaluate at zero the polynomials through some nodes. With `slopes`, each is a double node."""
    if slopes is not None:
        nodes = nodes.repeat(2, axis=0)
        values = values.repeat(2, axis=0)
    first_of_last_node = len(nodes) - (1 if slopes is None else 2)
    nodes = nodes[..., None]
    differences = values
    value = values[0].copy()
    slope = np.zeros_like(value)
    product = np.ones_like(nodes[0])
    product_slope = np.zeros_like(product)
    error = np.zeros(len(value))
    for order in range(1, len(nodes)):
        with np.errstate(invalid="ignore"):
            differences = np.diff(differences, axis=0) / (nodes[order:] - nodes[:-order])
        if order == 1 and slopes is not None:
            differences[::2] = slopes
        product_slope = product - product_slope * nodes[order - 1]
        product = -product * nodes[order - 1]
        term = differences[0] * product
        value += term
        slope += differences[0] * product_slope
        if order >= first_of_last_node:
            error += np.linalg.norm(term[:, :3], axis=1)
    return _Interpolated(value, slope, error)


class Stretch(NamedTuple):
    """Rows with no gap and no manoeuvre between them, in order of time."""

    seconds: Float[np.ndarray, " rows"]
    vectors: Float[np.ndarray, "rows k"]
    """Positions in km (k = 3), or states with velocities in km/s (k = 6)."""
    span: Float[np.ndarray, " 2"]
    """The first and last times that it gives. Rows beyond them only steady the polynomials."""

    def _nearest_rows(self, seconds: Float[np.ndarray, " m"]) -> Int[np.ndarray, "terms m"]:
        """Return the rows around each time, the nearest first."""
        terms = min(_TERMS, len(self.seconds))
        first = np.searchsorted(self.seconds, seconds) - terms // 2
        rows = first.clip(0, len(self.seconds) - terms) + np.arange(terms)[:, None]
        return np.take_along_axis(rows, abs(self.seconds[rows] - seconds).argsort(axis=0), axis=0)

    def holds(self, seconds: Float[np.ndarray, " m"]) -> Bool[np.ndarray, " m"]:
        """Return which times are within the span."""
        first, last = self.span
        return (seconds >= first - _ROUNDING_S) & (seconds <= last + _ROUNDING_S)

    def _polynomials(
        self, seconds: Float[np.ndarray, " m"]
    ) -> tuple[Float[np.ndarray, "m 6"], Float[np.ndarray, " m"]]:
        """Return the interpolated states, and an estimate of each position's error."""
        rows = self._nearest_rows(seconds)
        nodes = self.seconds[rows] - seconds
        # Positions alone come first, since a file's velocities are seldom as exact.
        states, slope, error = _newton(nodes, self.vectors[rows])
        if self.vectors.shape[1] == 3:
            return np.hstack([states, slope]), error
        poor = np.flatnonzero(error > _GOOD_ERROR)
        near = self.vectors[rows[:, poor]]
        hermite = _newton(nodes[:, poor], near[..., :3], near[..., 3:])
        better = hermite.error < error[poor]
        states[poor[better]] = np.hstack([hermite.value, hermite.slope])[better]
        error[poor[better]] = hermite.error[better]
        return states, error

    def at(self, seconds: Float[np.ndarray, " m"]) -> Float[np.ndarray, "m 6"]:
        """Return the states at times within the stretch, or NaN where its rows are too sparse."""
        has_velocities = self.vectors.shape[1] == 6
        if len(self.seconds) == 1:
            return np.tile(
                self.vectors if has_velocities else np.full(6, np.nan), (len(seconds), 1)
            )
        states, _ = self._polynomials(seconds)
        # Near a row the estimate of the error is too low, so an interval is judged at its middle.
        after = np.searchsorted(self.seconds, seconds).clip(1, len(self.seconds) - 1)
        ends = self.seconds[[after - 1, after]]
        middles, interval = np.unique(ends.mean(axis=0), return_inverse=True)
        _, error = self._polynomials(middles)
        given = has_velocities & (abs(ends - seconds).min(axis=0) <= _ROUNDING_S)
        states[(error[interval] > _LARGEST_ERROR) & ~given] = np.nan
        return states


Bridge = Callable[[Stretch, Float[np.ndarray, " m"]], Float[np.ndarray, "m 6"]]


def _after_gaps(seconds: Float[np.ndarray, " rows"]) -> Int[np.ndarray, " gaps"]:
    """Return the rows that follow a gap."""
    intervals = np.diff(seconds)
    if not len(intervals):
        return np.zeros(0, int)
    padded = np.pad(intervals, _INTERVALS_COMPARED // 2, mode="reflect")
    usual = np.median(sliding_window_view(padded, _INTERVALS_COMPARED), axis=1)
    return np.flatnonzero(intervals > _GAP_RATIO * usual) + 1


@dataclasses.dataclass(frozen=True)
class TabulatedPath:
    """One satellite's stretches. Where two hold a time, the later in the table is used."""

    stretches: tuple[Stretch, ...]

    @classmethod
    def of(
        cls,
        seconds: Float[np.ndarray, " rows"],
        vectors: Float[np.ndarray, "rows k"],
        segments: Int[np.ndarray, " rows"],
        usable: Float[np.ndarray, "rows 2"],
    ) -> Self:
        """Return the path of some rows, cut at gaps and wherever their segment changes.

        `usable` has the first and last times at which each row's segment holds, or NaN.
        """
        stretches = []
        for segment in np.unique(segments):
            rows = np.flatnonzero(segments == segment)
            _, first = np.unique(seconds[rows], return_index=True)
            rows = rows[first]
            for part in np.split(rows, _after_gaps(seconds[rows])):
                start, stop = usable[part[0]]
                span = np.array(
                    [np.fmax(seconds[part[0]], start), np.fmin(seconds[part[-1]], stop)]
                )
                stretches.append(Stretch(seconds[part], vectors[part], span))
        return cls(tuple(stretches))

    @property
    def ends(self) -> Float[np.ndarray, " 2"]:
        """The first time and the last."""
        ends = np.array([stretch.span for stretch in self.stretches])
        return np.array([ends.min(), ends.max()])

    def at(self, seconds: Float[np.ndarray, " m"], bridge: Bridge) -> Float[np.ndarray, "m 6"]:
        """Return the states at some times, with NaN where the table does not give one.

        `bridge` is asked for those between states that are too far apart for a polynomial.
        """
        states = np.full((len(seconds), 6), np.nan)
        for stretch in self.stretches:
            times = np.flatnonzero(stretch.holds(seconds))
            for start in range(0, len(times), _TIMES_AT_ONCE):
                part = times[start : start + _TIMES_AT_ONCE]
                states[part] = stretch.at(seconds[part])
                sparse = part[np.isnan(states[part, 0])]
                if len(sparse) and stretch.vectors.shape[1] == 6:
                    states[sparse] = bridge(stretch, seconds[sparse])
        return states
