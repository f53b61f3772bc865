"""What observations show with no orbit: their nights, their apparitions, and the motion."""

import numpy as np
from jaxtyping import Float, Int, Shaped

from jorbit.records.observations import Observations

# A gap of this many days ends a night, wherever on the Earth the site is.
NIGHT_GAP = 1 / 3
APPARITION_GAP = 120.0  # days without an observation that end an apparition
LONGEST_APPARITION = 300.0  # days
# The motion is read over at least this many days: from one site in one night, or else from any.
_BASELINE_IN_NIGHT = 1 / 1440
_BASELINE_ANYWHERE = 0.01
_SLACK = 0.99  # times are rounded, so this share of a baseline counts as the whole

Labels = Int[np.ndarray, " n"]
"""For each row of a table, the number of its group."""
_Rows = Int[np.ndarray, " rows"]
"""Indices of rows in a table."""


def distinct(column: Shaped[np.ndarray, " n"]) -> tuple[Shaped[np.ndarray, " k"], Labels]:
    """Return a column's distinct values in order, and the place of each row's value among them.

    Equal values tend to be neighbours in a table, so only the first of each stretch is sorted.
    """
    column = np.asarray(column)
    changes = np.ones(len(column), bool)
    changes[1:] = column[1:] != column[:-1]
    values, which = np.unique(column[changes], return_inverse=True)
    return values, which[np.cumsum(changes) - 1]


def labels(first: np.ndarray, *others: np.ndarray) -> Labels:
    """Return a label for each row. Rows share one if they agree in every column."""
    _, label = distinct(first)
    for column in others:
        values, which = distinct(column)
        _, label = distinct(label * len(values) + which)
    return label


def _in_order(group: Labels, times: Float[np.ndarray, " n"]) -> _Rows:
    """Return the indices that sort the rows by group and then by time."""
    # Complex numbers sort in that way, and one stable sort gains from the order that is there.
    return np.argsort(group + 1j * times, kind="stable")


def runs(group: Labels, times: Float[np.ndarray, " n"], gap: float, longest: float) -> Labels:
    """Split each group into runs of times, such as nights, and return each row's run.

    A run ends at a pause of more than `gap` days, or once it has lasted `longest` days.
    """
    order = _in_order(group, times)
    times = times[order]
    new = (np.diff(times, prepend=-np.inf) > gap) | (np.diff(group[order], prepend=-1) != 0)
    start = times[new][np.cumsum(new) - 1]
    part = np.floor((times - start) / longest)
    run = np.empty(len(order), int)
    run[order] = np.cumsum(new | (np.diff(part, prepend=0) != 0)) - 1
    return run


def sky_axes(
    ra: Float[np.ndarray, " n"], dec: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "n 3 3"]:
    """Return the ICRF vectors east, north and along each direction."""
    cos_ra, cos_dec = np.cos([ra, dec])
    sin_ra, sin_dec = np.sin([ra, dec])
    axes = [
        [-sin_ra, cos_ra, 0 * cos_ra],
        [-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec],
        [cos_dec * cos_ra, cos_dec * sin_ra, sin_dec],
    ]
    return np.moveaxis(np.array(axes), -1, 0)


def _partners(group: Labels, times: Float[np.ndarray, " n"], least: float, rows: _Rows) -> _Rows:
    """Return for each of `rows` the nearest in time of its group, at least `least` days away.

    A row that has no such partner gets its own index.
    """
    order = _in_order(group, times)
    keys = group + 1j * times
    ordered = keys[order]
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    earlier = place[rows] - 1
    later = place[rows] + 1
    # As a rule the next row is far enough, and only the others need a search.
    close = ordered.take(earlier, mode="clip") > keys[rows] - 1j * least
    earlier[close] = ordered.searchsorted(keys[rows[close]] - 1j * least, "right") - 1
    close = ordered.take(later, mode="clip") < keys[rows] + 1j * least
    later[close] = ordered.searchsorted(keys[rows[close]] + 1j * least)
    found = order[np.clip([earlier, later], 0, len(times) - 1)]
    gaps = abs(times[found] - times[rows])
    gaps[(group[found] != group[rows]) | (gaps < _SLACK * least)] = np.inf
    nearest = np.where(gaps[0] <= gaps[1], found[0], found[1])
    return np.where(np.isfinite(gaps.min(0)), nearest, rows)


def apparent_rates(
    observations: Observations, body: Labels, night: Labels
) -> Float[np.ndarray, "n 2"]:
    """Return the motion east and north at each observation, in radians a day.

    It is read from a neighbouring observation of the same body, and is zero if there is none.
    """
    times = observations.jd_utc
    rows = np.arange(len(times))
    other = _partners(night, times, _SLACK * _BASELINE_IN_NIGHT, rows)
    alone = rows[other == rows]
    other[alone] = _partners(body, times, _BASELINE_ANYWHERE, alone)
    axes = sky_axes(observations.ra, observations.dec)
    moved = np.einsum("nac,nc->na", axes[:, :2], axes[other, 2])
    days = times[other] - times
    return moved / np.where(days == 0, np.inf, days)[:, None]
