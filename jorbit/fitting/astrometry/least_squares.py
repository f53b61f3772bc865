"""The damped Gauss-Newton method for a batch of orbits, steered from the host.

It follows `levenberg_marquardt`. A compiled loop would hold the integrator, and be built anew for each length of arc.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

# Rounding can stall all progress; within a tenth of a sigma, that is the minimum too.
_STALLED_TOLERANCE, _STALLED_STEPS = 1e-2, 4
_RIDGE = 1e-13  # keeps a singular Jacobian invertible, three digits above its rounding
_LONGEST_STEP = 1.0
# A step needs no further evaluation if a generous bound on its second-order terms is under this many sigmas.
_BEND = 1e-2


class Point(NamedTuple):
    """What a batch of problems gives at the parameters x."""

    x: Float[np.ndarray, "b p"]
    slope: Float[np.ndarray, "b p p"]
    """Of the unknowns: a row for each parameter."""
    linear: Float[np.ndarray, "b p+1 2 m"]
    """As in `Estimate`."""
    factor: Float[np.ndarray, "b p+1 p+1"]
    """The R of `triangle`."""


class Minimum(NamedTuple):
    """The best point that was evaluated, and the step from it that needs no evaluation."""

    point: Point
    last: Float[np.ndarray, "b p"]
    chi_square: Float[np.ndarray, " b"]
    converged: Bool[np.ndarray, " b"]
    steps: Int[np.ndarray, " b"]


def triangle(columns: Float[np.ndarray, "b p+1 n"]) -> Float[np.ndarray, "b p+1 p+1"]:
    """Return R of [J r] = QR. Normal equations would square a short arc's condition number."""
    size = columns.shape[1]
    ridge = _RIDGE * np.sqrt(np.einsum("bpn,bpn->b", columns[:, :-1], columns[:, :-1])) + 1e-100
    return np.linalg.qr(np.concatenate([columns, ridge[:, None, None] * np.eye(size)], 2).mT, "r")


def inverse_triangle(upper: Float[np.ndarray, "b p p"]) -> Float[np.ndarray, "b p p"]:
    """Return the inverses by back substitution, which unlike LAPACK lets one bad matrix pass as NaN."""
    matrix, inverse = upper.transpose(1, 2, 0).copy(), np.zeros(upper.shape[::-1])
    for k in reversed(range(len(matrix))):
        inverse[k, k] = 1 / matrix[k, k]
        inverse[k, k + 1 :] = np.sum(matrix[k, k + 1 :, None] * inverse[k + 1 :, k + 1 :], 0) * -inverse[k, k]
    return inverse.transpose(2, 0, 1)


def _newton(factor: np.ndarray) -> tuple[Float[np.ndarray, "b p"], Float[np.ndarray, "b p p"]]:
    """Return the Gauss-Newton step, and a root of the covariance."""
    root = inverse_triangle(factor[:, :-1, :-1])
    return -np.vecdot(root, factor[:, None, :-1, -1]), root


def _size(values: np.ndarray) -> Float[np.ndarray, " b"]:
    flat = values.reshape(len(values), -1)
    return np.sqrt(np.vecdot(flat, flat))


def _is_straight(point: Point, step: np.ndarray, root: np.ndarray, decrement: np.ndarray) -> Bool[np.ndarray, " b"]:
    """Return whether a step is so short that the problem is linear over it, in the chart and on the sky."""
    straight = _size(step) * (_size(step) + _size(root)) * _size(point.factor[:, :-1, :-1]) < _BEND
    if straight.any():
        shifts = np.einsum(
            "bp,bpq,bqam->bam",
            *(x[straight] for x in (step, point.slope, point.linear[:, :-1])),
            optimize=["einsum_path", (0, 1), (0, 1)],
        )
        straight[straight] = np.nan_to_num(abs(shifts)).max((1, 2)) * np.sqrt(decrement[straight]) < _BEND
    return straight


def minimise(
    evaluate: Callable[[Int[np.ndarray, " k"], Float[np.ndarray, "k p"]], Point],
    first: Point,
    dof: Int[np.ndarray, " b"],
    max_steps: int,
    tolerance: float,
) -> Minimum:
    """Minimise each problem from its first point. `evaluate` takes those that still have work, and their parameters.

    A problem has converged if a further step would gain less than `tolerance` in chi-square.
    """
    count, size = first.x.shape
    best = Minimum(first, np.zeros((count, size)), np.full(count, np.inf), np.zeros(count, bool), np.zeros(count, int))
    live, here, damping, stalled = np.arange(count), first, np.zeros(count), np.zeros(count, int)
    expected, bending, length = np.ones((3, count))
    for steps in range(1, max_steps + 1):
        (step, root), least = _newton(here.factor), best.chi_square[live]
        chi_square, decrement = _size(here.factor[:, :, -1]) ** 2, _size(here.factor[:, :-1, -1]) ** 2
        variance = np.maximum(chi_square / np.maximum(dof[live], 1), 1)
        rounding = (8 * np.finfo(float).eps * _size(here.factor[:, :-1, :-1])) ** 2
        slack, better = _STALLED_TOLERANCE * variance + 100 * rounding, chi_square < least
        straight = _is_straight(here, step, root, decrement) & (max_steps > 1)
        arrived = (straight | (decrement <= tolerance * variance + rounding)) & (chi_square <= least + slack)

        kept = better | arrived
        for field, value in zip(best.point, here, strict=True) if steps > 1 else ():
            field[live[kept]] = value[kept]
        # The last step is skipped along a direction that the data hardly constrain, where it need not be small.
        free = arrived & (straight | (_size(step) < 1e-4)) & (max_steps > 1)
        best.last[live[free]], best.steps[live] = step[free], steps
        best.chi_square[live[kept]] = (chi_square - free * decrement)[kept]
        best.converged[live[kept]] = (arrived | (decrement <= slack))[kept]

        # The curvature along the last step is the damping that would have halved it.
        if steps > 1:
            gain, halving = (least - chi_square) / expected, damping + bending / length**2
            accepted = np.where(gain < 0.25, damping + halving / 2, np.where(gain > 0.6, damping / 4, damping))
            damping = np.where(better, accepted, damping + 2 * halving)
        stalled, limit = np.where(better, 0, stalled + 1), np.where(better, _LONGEST_STEP, length / 2)
        stuck = best.converged[live] & (stalled >= _STALLED_STEPS)
        going = ~(arrived | stuck) & np.isfinite(best.chi_square[live]) & np.isfinite(damping)
        live, damping, stalled, limit, step = (x[going] for x in (live, damping, stalled, limit, step))
        if not len(live) or steps == max_steps:
            break

        factor, damped = best.point.factor[live], damping > 0
        if damped.any():
            brake = np.sqrt(damping[damped])[:, None, None] * np.eye(size, size + 1)
            step[damped] = _newton(np.linalg.qr(np.concatenate([factor[damped], brake], 1), "r"))[0]
        step *= np.minimum(1, limit / _size(step))[:, None]
        change = np.vecdot(factor[:, :-1, :-1], step[:, None])
        length, bending = _size(step), _size(change) ** 2
        expected = -2 * np.vecdot(change, factor[:, :-1, -1]) - bending
        here = evaluate(live, best.point.x[live] + step)
    return best
