"""From a near pass to a virtual impactor, by Newton's method on the miss in the target plane.

The impact is treated as one more observation, of the target's centre, and the likeliest orbit is fitted to it. While
the miss is large that observation is given a large error, so that only directions in which the region is long are
used to close it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jorbit.constants import GM_SUN
from jorbit.de440 import body_state
from jorbit.dynamics.target_plane import miss, plane_axes, slopes
from jorbit.risk.ensemble import TARGETS, WINDOW
from jorbit.risk.region import Points, Region
from jorbit.risk.scan import Seeds
from jorbit.runtime.batching import concatenate

# The days from the expected pass at which an orbit is read. The nearest that it reaches is used.
_LADDER = np.array([-8, -2, -0.5, -0.1, 0, 0.5, 2, 8])
_TOGETHER = 64  # orbits of like date, so that few fly on for a neighbour's sake
_ITERATIONS = 10
# The error of the pretended observation: in capture radii, and as a share of the present miss.
_LEAST_ERROR, _ERROR_SHARE = 0.5, 0.1
_LINEAR = 2.0  # capture radii: a step that moves the pass by less need not be checked
_FARTHEST = 12.0  # sigmas from the nominal orbit
_LONGEST_SHIFT = 60.0  # days by which a step may move the pass
_WITHIN_REACH = (
    20.0  # capture radii: from this near, the linear model says whether there is an impact
)


class Aims(NamedTuple):
    """Passes, each with the linear model of its miss."""

    point: Float[np.ndarray, "n k"]
    target: Int[np.ndarray, " n"]
    jd: Float[np.ndarray, " n"]
    miss: Float[np.ndarray, "n 2"]
    """In capture radii; NaN if the orbit did not come by."""
    slope: Float[np.ndarray, "n 2 k"]
    jd_slope: Float[np.ndarray, "n k"]

    def take(self, rows: np.ndarray) -> "Aims":
        """Return the chosen rows."""
        return Aims(*(column[rows] for column in self))


def _solar_pull(states: np.ndarray) -> np.ndarray:
    return -GM_SUN * states[:, :3] / np.linalg.norm(states[:, :3], axis=1, keepdims=True) ** 3


def _aim(region: Region, points: Points, jd: np.ndarray, target: np.ndarray) -> Aims:
    """Return the passes of points by their targets near the given dates."""
    dates = (jd[:, None] + _LADDER).clip(region.flights.epoch, region.flights.stop)
    states, jacobians = region.follow(points, dates)
    centres = np.array([body_state(body, dates) for body in TARGETS])[target, np.arange(len(jd))]
    distances = np.linalg.norm((states - centres)[..., :3], axis=2)
    nearest = np.arange(len(points)), np.nan_to_num(distances, nan=np.inf).argmin(1)
    state, jacobian, centre = states[nearest], jacobians[nearest], centres[nearest]
    relative = state - centre
    r, v = relative[:, :3], relative[:, 3:]
    wait = (-np.vecdot(r, v) / np.vecdot(v, v)).clip(-_LONGEST_SHIFT, _LONGEST_SHIFT)
    jd_slope = -np.einsum("nc,nck->nk", np.hstack([v, r]), jacobian) / np.vecdot(v, v)[:, None]
    # A neighbour passes at another time, by which the Sun has bent its hyperbola.
    jacobian[:, 3:] += (_solar_pull(state) - _solar_pull(centre))[:, :, None] * jd_slope[:, None]
    offset, slope = np.full((len(jd), 2), np.nan), np.zeros((len(jd), 2, region.size))
    for k, body in enumerate(TARGETS):
        rows = (target == k) & (distances[nearest] < 2 * WINDOW) & np.isfinite(jacobian).all((1, 2))
        place = functools.partial(
            miss, body, axes=plane_axes(body, relative[rows], centre[rows, 3:])
        )
        offset[rows], slope[rows] = (
            place(relative[rows]),
            slopes(place, relative[rows]) @ jacobian[rows],
        )
    return Aims(points, target, dates[nearest] + wait, offset, slope, jd_slope)


def _aim_all(region: Region, points: Points, jd: np.ndarray, target: np.ndarray) -> Aims:
    parts = (slice(k, k + _TOGETHER) for k in range(0, len(jd), _TOGETHER))
    with np.errstate(all="ignore"):  # a step can lose the pass, and is then taken back
        return concatenate([_aim(region, points[part], jd[part], target[part]) for part in parts])


def _step(aims: Aims, error: Float[np.ndarray, "n 1"]) -> Points:
    """Return the step to the likeliest orbit that the linear model sends to the target's centre."""
    left, sizes, right = np.linalg.svd(aims.slope, full_matrices=False)
    needed = sizes * np.vecdot(right, aims.point[:, None]) - np.vecdot(left.mT, aims.miss[:, None])
    return np.einsum("nj,njk->nk", needed * sizes / (sizes**2 + error**2), right) - aims.point


def _cost(aims: Aims, error: np.ndarray) -> Float[np.ndarray, " n"]:
    return np.vecdot(aims.point, aims.point) + np.vecdot(aims.miss, aims.miss) / error**2


def find_impactors(region: Region, seeds: Seeds, progress: Callable[[float], None]) -> list[Aims]:
    """Return the passes to which the seeds lead, if they come near enough to a target for a linear model.

    The nearest, whose model is the best, comes first.
    """
    if not len(seeds.jd):
        return []
    seeds = seeds.take(np.argsort(seeds.jd))
    best = _aim_all(region, seeds.point, seeds.jd, seeds.target)
    best = best.take(np.isfinite(best.miss).all(1))
    stride, rows = np.ones(len(best.jd)), np.arange(len(best.jd))
    for iteration in range(_ITERATIONS):
        progress(1 - 0.6 ** (iteration + 1))
        now = best.take(rows)
        size = np.linalg.norm(now.miss, axis=1)
        error = np.maximum(_ERROR_SHARE * size, _LEAST_ERROR)
        step = _step(now, error[:, None])
        gain = np.linalg.norm(np.vecdot(now.slope, step[:, None]), axis=1)
        # A draw that hits has yet to move to the likeliest orbit that does, and the move can widen its miss at first.
        astray = (size < _WITHIN_REACH) & (np.vecdot(step, step) > 1)
        going = (gain > np.maximum(0.3 * size, _LINEAR)) | astray
        going &= (stride[rows] > 0.2) & (np.linalg.norm(now.point + step, axis=1) < _FARTHEST)
        if not going.any():
            break
        rows, now, step, error = rows[going], now.take(going), step[going], error[going]
        shift = np.vecdot(now.jd_slope, step)
        share = np.minimum(stride[rows], _LONGEST_SHIFT / (abs(shift) + 1e-300))
        trial = _aim_all(
            region, now.point + share[:, None] * step, now.jd + share * shift, now.target
        )
        better = (_cost(trial, error) < _cost(now, error)) | (astray[going] & (iteration == 0))
        better &= np.isfinite(trial.miss).all(1)
        for column, new in zip(best, trial, strict=True):
            column[rows[better]] = new[better]
        stride[rows] = np.where(better, np.minimum(2 * stride[rows], 1), stride[rows] / 3)
    sizes = np.linalg.norm(best.miss, axis=1)
    return [best.take(k) for k in np.argsort(sizes) if sizes[k] < _WITHIN_REACH]
