"""The fits of a batch of objects that share their forces, from observations to results."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit.constants import ARCSEC, GM_SUN
from jorbit.fitting.astrometry import verdicts
from jorbit.fitting.astrometry.arcs import Arcs
from jorbit.fitting.astrometry.central_orbit import centred
from jorbit.fitting.astrometry.estimates import Estimates
from jorbit.fitting.astrometry.motion import move
from jorbit.fitting.astrometry.nights import variance_between_nights
from jorbit.fitting.astrometry.objects import Objects
from jorbit.fitting.astrometry.photometry import absolute_magnitudes
from jorbit.fitting.astrometry.prepared import Prepared, errors_of, prepare
from jorbit.fitting.astrometry.procedure import fit_arcs, has_optical_span
from jorbit.fitting.astrometry.result import AstrometryFit
from jorbit.fitting.astrometry.satellites import LARGEST_AXIS_KM, geocentric_axis_km
from jorbit.fitting.astrometry.solver import Solver
from jorbit.fitting.result import status_of
from jorbit.records.observations import Observations
from jorbit.runtime.labels import labelled
from jorbit.runtime.programs import without_collections
from jorbit.runtime.segments import Segments
from jorbit.sky.whitening import Errors, Shared
from jorbit.status import Status

ErrorsOf = Callable[[Observations], Errors]

# A tracklet that misses its own tiny sigmas, but by less than this, is above all undetermined.
_NEAR_MISS = 2 * ARCSEC
_LABELS = {int(status): labelled(np.array(status, np.int32), Status) for status in Status}


class _Outcomes(NamedTuple):
    """What is reported of each of b objects. One with no orbit has NaN, and no verdict is true."""

    solved: Bool[np.ndarray, " b"]
    epoch: Float[np.ndarray, " b"]
    unknowns: Float[np.ndarray, "b p"]
    covariance: Float[np.ndarray, "b p p"]
    residuals: Float[np.ndarray, "m 2"]
    """Model less data, for the orbits that are reported."""
    converged: Bool[np.ndarray, " b"]
    good: Bool[np.ndarray, " b"]
    determined: Bool[np.ndarray, " b"]
    status: Int[np.ndarray, " b"]


def _arcs(objects: Objects, table: Prepared) -> Arcs:
    """Return each object's rows of the table: its optical ones, then its radar's."""
    owner = np.append(objects.optical.owner, objects.radar.owner)
    segments = Segments(objects.optical.lengths + objects.radar.lengths)
    return Arcs(table, np.argsort(owner, kind="stable"), segments)


def _without_outliers_errors(
    solver: Solver, orbits: Estimates, observations: Observations, error_model: ErrorsOf
) -> None:
    """Fit again the arcs that lost an observation, with the errors of those that are left.

    An outlier is to have no say, not even in where an apparition ends or how fast the object moves.
    """
    arcs = orbits.arcs
    which = orbits.found & arcs.segments.any(arcs.optical & ~orbits.used)
    kept = arcs.rows[arcs.optical & orbits.used & arcs.segments.repeat(which)]
    if not len(kept):
        return
    table = arcs.table.with_errors(kept, errors_of(observations[kept], error_model))
    orbits.arcs = dataclasses.replace(arcs, table=table)
    again = orbits.take(which)
    solver.fit(again, np.ones(len(again), bool))
    orbits.put(np.flatnonzero(which)[again.found], again.take(again.found))


def _conclude(solver: Solver, orbits: Estimates, epoch: float | None) -> _Outcomes:
    """Return the verdicts, and the orbits at `epoch`, or else at their anchors."""
    arcs = orbits.arcs
    good = verdicts.is_good(orbits)
    determined = verdicts.is_linear(solver, orbits) & np.isnan(orbits.rivals[:, 0, 0])
    optical = orbits.used & arcs.optical
    wide_miss = optical & ~(abs(orbits.residuals) < _NEAR_MISS).all(1)
    close = ~determined & arcs.segments.any(optical) & ~arcs.segments.any(wide_miss)
    status = np.array(status_of(np.True_, orbits.converged, good | close, determined))
    axis = geocentric_axis_km(orbits.unknowns[:, :6], orbits.epoch)
    status[determined & good & (axis < LARGEST_AXIS_KM)] = Status.EARTH_SATELLITE
    failure = np.where(has_optical_span(arcs), Status.NOT_CONVERGED, Status.INVALID_INPUT)
    status = np.where(orbits.found, status, failure)

    reported = centred(solver, orbits, status == Status.UNDETERMINED)
    unphysical = orbits.found & verdicts.is_too_fast(reported)
    status[unphysical] = Status.UNPHYSICAL
    good &= ~unphysical

    solved = orbits.found
    unknowns = reported.unknowns.copy()
    variance_scale = np.maximum(orbits.variance_scale, variance_between_nights(orbits))
    root = orbits.root * np.sqrt(variance_scale)[:, None, None]
    epochs = orbits.epoch if epoch is None else np.full(len(orbits), epoch)
    moving = np.flatnonzero(solved & (epochs != orbits.epoch))
    if len(moving):
        starts = unknowns[moving], orbits.epoch[moving]
        path = move(solver.dynamics, solver.free, *starts, epochs[moving, None], shared=solver.wide)
        unknowns[moving, :6] = path.states[:, 0]
        root[moving, :6] = path.jacobian[:, 0] @ root[moving]
        ended = path.status != Status.CONVERGED
        status[moving[ended]] = path.status[ended]
        solved[moving[ended]] = False

    determined &= solved
    return _Outcomes(
        solved=solved,
        epoch=epochs,
        unknowns=np.where(solved[:, None], unknowns, np.nan),
        covariance=np.where(determined[:, None, None], root @ root.mT, np.nan),
        residuals=reported.residuals,
        converged=orbits.converged & solved,
        good=good & solved,
        determined=determined,
        status=status,
    )


def _results(
    solver: Solver, objects: Objects, orbits: Estimates, outcomes: _Outcomes
) -> list[AstrometryFit]:
    """Return a result for each object. Its arrays are views of the batch's."""
    table = objects.observations
    segments = orbits.arcs.segments
    errors = orbits.arcs.table.errors
    solved = outcomes.solved
    reached = segments.repeat(solved)
    residuals = np.where(reached[:, None], -outcomes.residuals, np.nan)
    used = orbits.used & reached
    rejected = ~orbits.used & reached
    chi_square = np.where(solved, orbits.chi_square, np.nan)
    dof = np.where(solved, orbits.dof + solver.parabolic, 0).tolist()
    magnitudes = np.where(outcomes.determined, absolute_magnitudes(table, orbits), np.nan).tolist()
    anchors = segments.sum(
        segments.position * (orbits.arcs.rows == segments.repeat(orbits.anchor))
    ).tolist()
    candidates = np.concatenate([orbits.unknowns[:, None], orbits.rivals], 1)
    candidate_counts = (np.isfinite(candidates[..., 0]).sum(1) * solved).tolist()
    statuses = outcomes.status.tolist()
    mu = np.float64(GM_SUN)

    fits = []
    bounds = zip(
        objects.optical.starts.tolist(),
        objects.optical.stops.tolist(),
        segments.starts.tolist(),
        segments.stops.tolist(),
        strict=True,
    )
    for k, (first_row, end_row, first, end) in enumerate(bounds):
        rows = slice(first_row, end_row)
        optical = slice(first, first + end_row - first_row)
        radar = slice(optical.stop, end)
        observations = table[rows]
        if table.radar is not None:
            echoes = table.radar[objects.radar.starts[k] : objects.radar.stops[k]]
            observations = dataclasses.replace(observations, radar=echoes or None)
        parameters = (
            dict(zip(solver.free, outcomes.unknowns[k, 6:], strict=True)) if solver.free else {}
        )
        dynamics = (
            solver.dynamics.replace(**parameters) if parameters and solved[k] else solver.dynamics
        )
        shared = tuple(Shared(level.shifts[rows], level.group[rows]) for level in errors.shared)
        fit = AstrometryFit(
            state=outcomes.unknowns[k, :6],  # type: ignore[arg-type]
            epoch=outcomes.epoch[k],
            mu=mu,  # type: ignore[arg-type]
            parameters=parameters,
            full_covariance=outcomes.covariance[k],
            residuals=residuals[optical],  # type: ignore[arg-type]
            used=used[optical],
            outliers=rejected[optical],
            chi_square=chi_square[k],
            dof=dof[k],
            steps=orbits.steps[k],
            converged=outcomes.converged[k],
            good=outcomes.good[k],
            determined=outcomes.determined[k],
            status=_LABELS[statuses[k]],
            name=objects.names[k],
            observations=observations,
            dynamics=dynamics,
            absolute_magnitude=magnitudes[k],
            radar_residuals=residuals[radar, 0],
            radar_used=used[radar],
            _errors=Errors(errors.independent[rows], shared, errors.bias[rows]),
            _parabolic=solver.parabolic,
            _anchor=anchors[k],
            _candidates=candidates[k, : candidate_counts[k]],
        )
        fits.append(fit)
    return fits


def fit_batch(
    solver: Solver,
    objects: Objects,
    which: Int[np.ndarray, " n"],
    guesses: Float[np.ndarray, "n 7"],
    error_model: ErrorsOf,
    epoch: float | None,
) -> list[AstrometryFit]:
    """Fit some of the objects. `guesses` are epochs followed by states, or NaN."""
    batch = objects.take(which)
    observations = batch.observations
    table = prepare(observations, errors_of(observations, error_model))
    orbits = fit_arcs(solver, _arcs(batch, table), guesses)
    _without_outliers_errors(solver, orbits, observations, error_model)
    outcomes = _conclude(solver, orbits, epoch)
    with without_collections():
        return _results(solver, batch, orbits, outcomes)
