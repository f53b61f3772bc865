"""The verdicts on a satellite's fit, and a covariance that holds what the fit leaves out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit.fitting.astrometry import verdicts
from jorbit.fitting.astrometry.geocentric.descent import SIZE
from jorbit.fitting.astrometry.geocentric.refinement import Refinement, angular_rate
from jorbit.fitting.astrometry.geocentric.search import sizes
from jorbit.fitting.result import DETERMINED_FRACTION, POOR_FIT_SIGMAS
from jorbit.runtime.batching import take
from jorbit.sky.whitening import Errors, row_weights

# The region of good orbits is curved, so it is probed along the two longest axes of the covariance.
# An orbit is determined only if the region departs from a straight line by less than _MOST_BENDING
# of the probes' distance. The covariance is widened to put those departures at _BENDING_SIGMAS.
_MOST_BENDING = 0.05
_BENDING_SIGMAS = 1.5
# The largest sigma of a determined orbit, as a share of its distance or speed. It is strict, since
# a site's own errors can mimic the curve of a short track, as for an asteroid within one night.
_LARGEST_SHARE = DETERMINED_FRACTION / 10


class Conclusion(NamedTuple):
    """What is reported of one satellite, at the time of its anchor."""

    anchor: int
    unknowns: Float[np.ndarray, "8"]
    covariance: Float[np.ndarray, "8 8"]
    residuals: Float[np.ndarray, "m 2"]
    """Observed less computed."""
    used: Bool[np.ndarray, " m"]
    errors: Errors
    chi_square: float
    steps: int
    converged: bool
    good: bool
    determined: bool
    misfit: float
    """The loss plus a penalty for each rejection, by which two fits of one track are compared."""
    held_force_sigmas: Float[np.ndarray, "2"]
    """By how many sigmas the data want another `drag` and `radiation` than those that were held."""
    rivals: Float[np.ndarray, "k 8"]
    """The unknowns of other orbits that fit about as well."""


def _root(orbits: Refinement, triangles: Float[np.ndarray, "j 9 9"]) -> Float[np.ndarray, "j 8 8"]:
    """Return a root of the covariance that the data and the prior on the forces give."""
    prior = np.eye(SIZE)[6:] / orbits.setting.prior.sigma[:, None]
    slopes = np.concatenate([triangles[..., :SIZE], np.tile(prior, (len(triangles), 1, 1))], 1)
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    _, values, axes = np.linalg.svd(np.nan_to_num(slopes / lengths), full_matrices=False)
    return axes.mT / np.maximum(values, np.finfo(float).eps)[:, None] / lengths.mT


def _bends(
    orbits: Refinement, lanes: np.ndarray, root: np.ndarray, steps: Float[np.ndarray, "j 6 8"]
) -> Float[np.ndarray, "j 6 8"]:
    """Return how far from the best orbit a linear fit would place the data of each probe."""
    errors = orbits.row_errors(lanes, orbits.used[lanes])
    columns = orbits.columns(lanes, orbits.unknowns[lanes])
    centre = columns[..., SIZE].copy()
    bends = np.zeros_like(steps)
    for index, step in enumerate(steps.swapaxes(0, 1)):
        probed = orbits.integrate(lanes, orbits.unknowns[lanes] + step).columns[..., SIZE]
        columns[..., SIZE] = probed - centre - np.vecdot(columns[..., :SIZE], step[:, None, None])
        triangles = orbits.triangles(lanes, columns, errors)
        whitened = (triangles[..., :SIZE] @ root).mT @ triangles[..., SIZE:]
        bends[:, index] = (root @ whitened)[..., 0]
    return bends


def _covariances(
    orbits: Refinement, lanes: np.ndarray, root: np.ndarray, scale: Float[np.ndarray, " j"]
) -> tuple[Float[np.ndarray, "j 8 8"], Bool[np.ndarray, " j"]]:
    """Return covariances with their variances times `scale`, and whether an ellipsoid will do."""
    states = orbits.unknowns[lanes, :6]
    size = sizes(states)
    wide = root * np.sqrt(scale)[:, None, None]
    _, shares, axes = np.linalg.svd(np.nan_to_num(wide[:, :6] / size[..., None]), False)
    linear = shares[:, 0] < _LARGEST_SHARE
    covariance = wide @ wide.mT
    # In a very small ellipsoid no second-order term can reach even the thinnest axis.
    doubtful = linear & ((verdicts.PROBED_SIGMAS * shares[:, 0]) ** 2 >= shares[:, -1] / 3)
    if doubtful.any():
        steps = (verdicts.PROBES[1:] @ (axes[:, :2] @ wide.mT))[doubtful]
        bends = _bends(orbits, lanes[doubtful], root[doubtful], steps)
        departure = np.linalg.norm(bends[..., :6] / size[doubtful, None], axis=2).max(1)
        linear[doubtful] = departure < _MOST_BENDING * verdicts.PROBED_SIGMAS * shares[doubtful, 0]
        covariance[doubtful] += bends.mT @ bends / (2 * _BENDING_SIGMAS**2)

    # The true state also swings about the fitted path, under the forces that are left out.
    swing = orbits.force_errors[lanes, None] * np.where(
        np.arange(6) < 3, 1, angular_rate(states)[:, None]
    )
    covariance[:, np.arange(6), np.arange(6)] += scale[:, None] * swing**2
    return covariance, linear


def _change_to_hold(
    orbits: Refinement, lanes: np.ndarray, root: np.ndarray, held: Int[np.ndarray, " h"]
) -> Float[np.ndarray, "j 8"]:
    """Return the change that puts some parameters back at their given values, at least cost."""
    excess = orbits.unknowns[lanes][:, held] - orbits.setting.prior.value[held - 6]
    return -(root @ np.linalg.pinv(root[:, held]) @ excess[..., None])[..., 0]


def conclude(orbits: Refinement, free: Bool[np.ndarray, "2"]) -> dict[int, Conclusion]:
    """Return what is known of each track that has an orbit, by its index.

    `drag` and `radiation` were fitted in any case, and the verdicts rest on that fit. Those that
    are not `free` now return to their given values, and the covariance takes in that change.
    """
    lanes = orbits.leaders()
    if not len(lanes):
        return {}
    used = orbits.used[lanes]
    present = orbits.tracks.present[orbits.owner[lanes]]
    columns = orbits.columns(lanes, orbits.unknowns[lanes])
    errors = orbits.row_errors(lanes, used)
    triangles = orbits.triangles(lanes, columns, errors)
    chi_square = (triangles[..., SIZE] ** 2).sum(1)
    misses = (row_weights(errors.covariance) @ columns[used][..., SIZE:]) ** 2
    scatter = np.bincount(np.nonzero(used)[0], misses.sum((1, 2)))
    dof = orbits.dof[lanes]
    good = np.maximum(chi_square, scatter) <= verdicts.allowed_chi_square(dof, POOR_FIT_SIGMAS)
    good &= used.sum(1) >= verdicts.LEAST_USED * present.sum(1)

    root = _root(orbits, triangles)
    covariance, linear = _covariances(
        orbits, lanes, root, np.maximum(1, chi_square / np.maximum(dof, 1))
    )
    sigmas = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)[:, 6:])
    held_force_sigmas = (
        ~free * abs(orbits.unknowns[lanes, 6:] - orbits.setting.prior.value) / sigmas
    )
    change = _change_to_hold(orbits, lanes, root, 6 + np.flatnonzero(~free))
    # A linear change is safe only within an ellipsoid.
    change[~linear, :6] = 0
    covariance += change[:, :, None] * change[:, None]
    unknowns = orbits.unknowns[lanes] + change
    unknowns[:, 6:] = np.where(free, unknowns[:, 6:], orbits.setting.prior.value)
    residuals = -orbits.columns(lanes, unknowns)[..., SIZE]

    misfit = orbits.misfit
    conclusions = {}
    for row, lane in enumerate(lanes.tolist()):
        index = int(orbits.owner[lane])
        others = orbits.alive & (orbits.owner == index)
        others[lane] = False
        own = present[row]
        conclusions[index] = Conclusion(
            anchor=orbits.spans.anchor[index],
            unknowns=unknowns[row],
            covariance=covariance[row],
            residuals=residuals[row, own],
            used=used[row, own],
            errors=take(orbits.errors, orbits.tracks.rows[index, own]),
            chi_square=chi_square[row],
            steps=orbits.steps[lane],
            converged=orbits.converged[lane],
            good=good[row],
            determined=linear[row] & ~others.any(),
            misfit=misfit[lane],
            held_force_sigmas=held_force_sigmas[row],
            rivals=orbits.unknowns[others],
        )
    return conclusions
