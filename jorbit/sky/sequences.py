"""What a table of observations shows with no orbit: its nights, its apparitions, and each object's motion."""

import numpy as np
from jaxtyping import Float, Int

from jorbit.records.observations import Observations

# A gap of this many days ends a night, wherever on the Earth the site is.
NIGHT_GAP = 1 / 3
# An apparition ends at a gap of the first number of days, or after the second.
APPARITION_GAP, LONGEST_APPARITION = 120.0, 300.0
# The motion is read over at least this many days: from one site in one night, or failing that from any.
_SHORTEST_BASELINES = 1 / 1440, 0.01

Labels = Int[np.ndarray, " n"]


def labels(*columns: np.ndarray) -> Labels:
    """Return a number for each distinct combination of the columns' values."""
    label = np.zeros(len(columns[0]), int)
    for column in columns:
        values, which = np.unique(column, return_inverse=True)
        label = np.unique(label * len(values) + which, return_inverse=True)[1]
    return label


def runs(group: Labels, times: Float[np.ndarray, " n"], gap: float, longest: float) -> Labels:
    """Return a number for each run of a group's times. A run ends at a `gap`, or after the `longest` span."""
    order = np.lexsort([times, group])
    times = times[order]
    new = (np.diff(times, prepend=-np.inf) > gap) | (np.diff(group[order], prepend=-1) != 0)
    part = (times - times[new][np.cumsum(new) - 1]) // longest
    run = np.empty(len(order), int)
    run[order] = np.cumsum(new | (np.diff(part, prepend=0) != 0)) - 1
    return run


def sky_axes(ra: Float[np.ndarray, " n"], dec: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n 3 3"]:
    """Return the ICRF vectors east, north and along each direction."""
    (cos_ra, cos_dec), (sin_ra, sin_dec) = np.cos([ra, dec]), np.sin([ra, dec])
    axes = [
        [-sin_ra, cos_ra, 0 * cos_ra],
        [-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec],
        [cos_dec * cos_ra, cos_dec * sin_ra, sin_dec],
    ]
    return np.moveaxis(np.array(axes), -1, 0)


def _partners(group: Labels, times: Float[np.ndarray, " n"], least: float) -> Labels:
    """Return the nearest row of the same group that is `least` days away; the row itself if there is none."""
    keys, rows = group + 1j * times, np.arange(len(times))  # complex numbers sort by group and then by time
    order = np.argsort(keys, kind="stable")
    sides = keys[order].searchsorted(keys - 1j * least, "right") - 1, keys[order].searchsorted(keys + 1j * least)
    found = order[np.clip(sides, 0, len(rows) - 1)]
    gaps = abs(times[found] - times)
    gaps[(group[found] != group) | (gaps < 0.99 * least)] = np.inf
    return np.where(np.isfinite(gaps.min(0)), found[gaps.argmin(0), rows], rows)


def apparent_rates(observations: Observations, body: Labels, night: Labels) -> Float[np.ndarray, "n 2"]:
    """Return the motion east and north at each observation, in radians a day, from a neighbouring one."""
    times, (short, long) = observations.jd_utc, _SHORTEST_BASELINES
    other = _partners(night, times, 0.99 * short)
    alone = other == np.arange(len(times))
    other[alone] = _partners(body, times, long)[alone]
    axes, days = sky_axes(observations.ra, observations.dec), times[other] - times
    return np.vecdot(axes[:, :2], axes[other, 2:]) / np.where(days == 0, np.inf, days)[:, None]
