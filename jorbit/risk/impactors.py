"""From a near pass to a virtual impactor, by Newton's method on the miss in the target plane.

The impact is treated as one more observation, of the target's centre, and the likeliest orbit is
fitted to it, as in Roa, Farnocchia and Chesley (2021, Astronomical Journal 162, 277). While the
miss is large that pseudo-observation is given a large error, so that only directions in which the
region is long are used to close it.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit.constants import GM_SUN
from jorbit.de440 import body_state
from jorbit.dynamics.target_plane import miss, plane_axes, slopes
from jorbit.risk.ensemble import TARGETS, Progress
from jorbit.risk.passes import WINDOW
from jorbit.risk.region import Points, Region
from jorbit.risk.scan import TINY, Seeds
from jorbit.runtime.batching import concatenate

# The days from the expected pass at which an orbit is read. The nearest to the target is used.
_TRIAL_DAYS = np.array([-8, -2, -0.5, -0.1, 0, 0.5, 2, 8])
_GROUP_SIZE = 64  # orbits of like date, so that few are integrated further for a neighbour's sake
_ITERATIONS = 10
_WORK_LEFT = 0.6  # the share of the work that is thought to remain after each, for progress
# The error of the pseudo-observation is this share of the present miss, or at least so many radii.
_ERROR_SHARE = 0.1
_LEAST_ERROR = 0.5
# A step is tried only if it moves the pass by this share of its miss, and by so many capture radii.
# Over less than that the linear model needs no check.
_LEAST_GAIN_SHARE = 0.3
_LEAST_GAIN = 2.0
_SHORTEST_STRIDE = 0.2  # of a Newton step: two failures in a row end a search
_FARTHEST = 12.0  # sigmas from the nominal orbit
_LONGEST_SHIFT = 60.0  # days by which a step may move the pass
_WITHIN_REACH = 20.0  # capture radii: from this near, the linear model says if there is an impact


class LinearPasses(NamedTuple):
    """Passes by a target, each with a linear model of its miss and its date in the deviates."""

    point: Float[np.ndarray, "n k"]
    target: Int[np.ndarray, " n"]
    jd: Float[np.ndarray, " n"]
    miss: Float[np.ndarray, "n 2"]
    """ξ and ζ in capture radii; NaN if the orbit did not come by."""
    slope: Float[np.ndarray, "n 2 k"]
    """The derivatives of the miss."""
    jd_slope: Float[np.ndarray, "n k"]
    """The derivatives of the date."""

    def take(self, rows: np.ndarray) -> "LinearPasses":
        """Return the chosen rows."""
        return LinearPasses(*(column[rows] for column in self))


def _solar_acceleration(states: Float[np.ndarray, "n 6"]) -> Float[np.ndarray, "n 3"]:
    return -GM_SUN * states[:, :3] / np.linalg.norm(states[:, :3], axis=1, keepdims=True) ** 3


def _linearise_group(
    region: Region, points: Points, jd: np.ndarray, target: np.ndarray
) -> LinearPasses:
    """Return the passes of a few points by their targets near the given dates."""
    count = len(points)
    dates = (jd[:, None] + _TRIAL_DAYS).clip(region.ensemble.epoch, region.ensemble.stop)
    states, jacobians = region.follow(points, dates)
    centres = np.array([body_state(body, dates) for body in TARGETS])[target, np.arange(count)]
    distances = np.linalg.norm((states - centres)[..., :3], axis=2)
    nearest = np.arange(count), np.nan_to_num(distances, nan=np.inf).argmin(1)
    state = states[nearest]
    jacobian = jacobians[nearest]
    centre = centres[nearest]

    relative = state - centre
    r = relative[:, :3]
    v = relative[:, 3:]
    wait = (-np.vecdot(r, v) / np.vecdot(v, v)).clip(-_LONGEST_SHIFT, _LONGEST_SHIFT)
    jd_slope = -np.einsum("nc,nck->nk", np.hstack([v, r]), jacobian) / np.vecdot(v, v)[:, None]
    # A neighbour passes at another time, by which the Sun has bent its hyperbola.
    tide = _solar_acceleration(state) - _solar_acceleration(centre)
    jacobian[:, 3:] += tide[:, :, None] * jd_slope[:, None]

    came_by = (distances[nearest] < 2 * WINDOW) & np.isfinite(jacobian).all((1, 2))
    misses = np.full((count, 2), np.nan)
    slope = np.zeros((count, 2, region.size))
    for index, body in enumerate(TARGETS):
        rows = came_by & (target == index)
        axes = plane_axes(body, relative[rows], centre[rows, 3:])
        miss_of = functools.partial(miss, body, axes=axes)
        misses[rows] = miss_of(relative[rows])
        slope[rows] = slopes(miss_of, relative[rows]) @ jacobian[rows]
    return LinearPasses(points, target, dates[nearest] + wait, misses, slope, jd_slope)


def _linearise(region: Region, points: Points, jd: np.ndarray, target: np.ndarray) -> LinearPasses:
    """Return the passes of points by their targets near the given dates, which are in order."""
    groups = (slice(k, k + _GROUP_SIZE) for k in range(0, len(jd), _GROUP_SIZE))
    with np.errstate(all="ignore"):  # a step can lose the pass, and is then taken back
        return concatenate(
            [_linearise_group(region, points[rows], jd[rows], target[rows]) for rows in groups]
        )


def _newton_step(passes: LinearPasses, error: Float[np.ndarray, "n 1"]) -> Points:
    """Return the step to the likeliest orbit that the linear model sends to the target's centre."""
    left, sizes, right = np.linalg.svd(passes.slope, full_matrices=False)
    along_axes = np.vecdot(right, passes.point[:, None])
    needed = sizes * along_axes - np.vecdot(left.mT, passes.miss[:, None])
    return np.einsum("nj,njk->nk", needed * sizes / (sizes**2 + error**2), right) - passes.point


def _chi_square(passes: LinearPasses, error: np.ndarray) -> Float[np.ndarray, " n"]:
    """Return the chi-square of each point, with that of its pseudo-observation."""
    return np.vecdot(passes.point, passes.point) + np.vecdot(passes.miss, passes.miss) / error**2


def _worth_trying(passes: LinearPasses, step: Points) -> Bool[np.ndarray, " n"]:
    """Return whether each step would move its pass far enough to be worth an integration."""
    gain = np.linalg.norm(np.vecdot(passes.slope, step[:, None]), axis=1)
    distance = np.linalg.norm(passes.miss, axis=1)
    return gain > np.maximum(_LEAST_GAIN_SHARE * distance, _LEAST_GAIN)


def _after_step(
    region: Region, passes: LinearPasses, step: Points, stride: np.ndarray
) -> LinearPasses:
    """Return the passes after the share `stride` of a step, or less if the date would move far."""
    shift = np.vecdot(passes.jd_slope, step)
    share = np.minimum(stride, _LONGEST_SHIFT / (abs(shift) + TINY))
    points = passes.point + share[:, None] * step
    return _linearise(region, points, passes.jd + share * shift, passes.target)


def find_impactors(region: Region, seeds: Seeds, progress: Progress) -> list[LinearPasses]:
    """Return the passes to which the seeds lead, if they come near enough for a linear model.

    Each is one row. The nearest to its target, whose model is the best, comes first.
    """
    if not len(seeds.jd):
        return []
    seeds = seeds.take(np.argsort(seeds.jd))
    best = _linearise(region, seeds.point, seeds.jd, seeds.target)
    best = best.take(np.isfinite(best.miss).all(1))
    stride = np.ones(len(best.jd))
    rows = np.arange(len(best.jd))
    for iteration in range(_ITERATIONS):
        progress(1 - _WORK_LEFT ** (iteration + 1))
        now = best.take(rows)
        distance = np.linalg.norm(now.miss, axis=1)
        error = np.maximum(_ERROR_SHARE * distance, _LEAST_ERROR)
        step = _newton_step(now, error[:, None])
        # A draw that hits has yet to move to the likeliest orbit that does, and the move can widen
        # its miss at first.
        unlikely_hit = (distance < _WITHIN_REACH) & (np.vecdot(step, step) > 1)
        going = _worth_trying(now, step) | unlikely_hit
        going &= stride[rows] > _SHORTEST_STRIDE
        going &= np.linalg.norm(now.point + step, axis=1) < _FARTHEST
        if not going.any():
            break
        rows = rows[going]
        now = now.take(going)
        trial = _after_step(region, now, step[going], stride[rows])
        better = _chi_square(trial, error[going]) < _chi_square(now, error[going])
        if iteration == 0:
            better |= unlikely_hit[going]
        better &= np.isfinite(trial.miss).all(1)
        for column, new in zip(best, trial, strict=True):
            column[rows[better]] = new[better]
        stride[rows] = np.where(better, np.minimum(2 * stride[rows], 1), stride[rows] / 3)
    distance = np.linalg.norm(best.miss, axis=1)
    return [best.take(row) for row in np.argsort(distance) if distance[row] < _WITHIN_REACH]
