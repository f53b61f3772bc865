"""From a table of observations to an orbit about the Earth for each object."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int

from jorbit.clock import ExactDates, exact_dates
from jorbit.constants import GM_EARTH
from jorbit.dynamics.earth import Earth
from jorbit.errors import InputError
from jorbit.fitting.astrometry.geocentric.conclusion import Conclusion, conclude
from jorbit.fitting.astrometry.geocentric.descent import SIZE, ForcePrior
from jorbit.fitting.astrometry.geocentric.refinement import RIVAL_CHI_SQUARE, Setting, refined
from jorbit.fitting.astrometry.geocentric.result import MARGIN, SatelliteFit
from jorbit.fitting.astrometry.geocentric.search import search
from jorbit.fitting.astrometry.geocentric.tracks import Tracks
from jorbit.fitting.astrometry.inputs import Report
from jorbit.fitting.astrometry.objects import Objects
from jorbit.fitting.astrometry.prepared import errors_of
from jorbit.fitting.result import status_of
from jorbit.records.forces import DEFAULT_DEGREE, EARTH_PARAMETERS
from jorbit.records.observations import Observations
from jorbit.runtime.labels import labelled
from jorbit.sky.error_model import AnyErrorModel
from jorbit.status import Status

if TYPE_CHECKING:
    import optax

# The sigmas, in m²/kg, of `drag` and `radiation` before the data. One that is held allows for an
# ordinary spacecraft in air of any likely density, and one that is freed for light debris too.
_HELD_SIGMA = 0.05
_FREE_SIGMA = 1.0
_WANTED_SIGMAS = 4.0  # a force that is held is reported, if the data want another by so many
# An orbit that misses by so many sigmas for want of that force is poor, whatever its covariance.
_GROSS_SIGMAS = 100.0
# A fit that goes badly starts again, for _ATTEMPTS in all. Once it has made _FEWEST_ATTEMPTS, it
# ends if it repeats its best result, since the fault is then in the data.
_ATTEMPTS = 4
_FEWEST_ATTEMPTS = 3
_MANY_REJECTED = 0.1  # a fit that loses this share of its observations may have missed a link
# A batch holds up to so many objects, and so many places in its table of tracks.
_BATCH_OBJECTS = 128
_BATCH_PLACES = 20_000


def batches(objects: Objects) -> Iterator[Int[np.ndarray, " k"]]:
    """Yield groups of objects that have like numbers of observations."""
    order = np.argsort(objects.optical.lengths, kind="stable")
    while len(order):
        lengths = objects.optical.lengths[order[:_BATCH_OBJECTS]]
        count = max(1, np.sum(lengths * np.arange(1, len(lengths) + 1) <= _BATCH_PLACES))
        yield np.sort(order[:count])
        order = order[count:]


def _freed(names: Sequence[str]) -> tuple[str, ...]:
    chosen = {str(name).lower() for name in ([names] if isinstance(names, str) else names)}
    unknown = chosen - set(EARTH_PARAMETERS)
    if unknown:
        raise InputError(
            f"Cannot fit {min(unknown).upper()} about the Earth. Choose from drag and radiation."
        )
    return tuple(name for name in EARTH_PARAMETERS if name in chosen)


def _is_settled(found: Conclusion | None) -> bool:
    return found is not None and found.good and np.mean(~found.used) <= _MANY_REJECTED


def _conclusions(
    setting: Setting, objects: Objects, free: tuple[str, ...]
) -> dict[int, Conclusion]:
    """Return the best orbit of each object that has one, from as many starts as it needs."""
    best: dict[int, Conclusion] = {}
    pending = np.arange(len(objects))
    for attempt in range(_ATTEMPTS):
        part = objects.take(pending)
        errors = errors_of(part.observations, setting.error_model)
        tracks = Tracks.of(part, errors, setting.earth.clock)
        rough, spans = search(tracks, attempt)
        orbits = refined(setting, part.observations, tracks, spans, rough)
        confirmed = []
        for place, found in conclude(orbits, np.isin(EARTH_PARAMETERS, free)).items():
            index = int(pending[place])
            gain = best[index].misfit - found.misfit if index in best else np.inf
            if gain > RIVAL_CHI_SQUARE:
                best[index] = found
            elif gain > -RIVAL_CHI_SQUARE and attempt >= _FEWEST_ATTEMPTS - 1:
                confirmed.append(index)
        settled = [_is_settled(best.get(index)) for index in pending.tolist()]
        pending = pending[~(np.array(settled) | np.isin(pending, confirmed))]
        if not len(pending):
            break
    return best


def _no_orbit(setting: Setting, seen: Observations) -> Conclusion:
    return Conclusion(
        anchor=len(seen) // 2,
        unknowns=np.full(SIZE, np.nan),
        covariance=np.full((SIZE, SIZE), np.nan),
        residuals=np.full((len(seen), 2), np.nan),
        used=np.zeros(len(seen), bool),
        errors=errors_of(seen, setting.error_model),
        chi_square=np.nan,
        steps=0,
        converged=False,
        good=False,
        determined=False,
        misfit=np.inf,
        held_force_sigmas=np.zeros(2),
        rivals=np.zeros((0, SIZE)),
    )


def _result(
    setting: Setting,
    seen: Observations,
    found: Conclusion | None,
    free: tuple[str, ...],
    epoch: ExactDates | None,
) -> SatelliteFit:
    """Return one object's fit, at `epoch` or else at its anchor."""
    if found is None:
        status = Status.NOT_CONVERGED if np.ptp(seen.jd_utc) else Status.INVALID_INPUT
        found = _no_orbit(setting, seen)
    else:
        misses = (found.residuals / found.errors.sigmas)[found.used]
        found = found._replace(good=found.good and np.mean(misses**2) < _GROSS_SIGMAS**2)
        verdicts = np.array([True, found.converged, found.good, found.determined])
        status = Status(int(status_of(*verdicts)))
    date = ExactDates.of(seen.jd_utc[found.anchor], 0.0, "utc")
    candidates = np.vstack([found.unknowns, found.rivals])
    covariance = found.covariance
    if epoch is not None and np.isfinite(found.unknowns).all():
        start, stop = (setting.earth.seconds(one) for one in (date, epoch))
        states, jacobian, ends = setting.paths(candidates, start, np.array([stop]))
        candidates[:, :6] = states[:, 0]
        slopes = np.vstack([jacobian[0, 0], np.eye(SIZE)[6:]])
        covariance = slopes @ covariance @ slopes.T
        if ends[0] != Status.CONVERGED:
            status = Status(int(ends[0]))
            found = _no_orbit(setting, seen)
    date = date if epoch is None else epoch

    unknowns = candidates[0]
    solved = bool(np.isfinite(unknowns).all())
    places = [6 + EARTH_PARAMETERS.index(name) for name in free]
    parameters = dict(zip(free, unknowns[places], strict=True))
    kept = np.ix_([*range(6), *places], [*range(6), *places])
    fields: dict[str, Any] = {
        "state": unknowns[:6],
        "epoch": np.float64(date.jd),
        "mu": np.float64(GM_EARTH),
        "parameters": parameters,
        "full_covariance": np.where(found.determined, covariance[kept], np.nan),
        "residuals": found.residuals,
        "used": found.used,
        "outliers": ~found.used & solved,
        "chi_square": np.float64(found.chi_square),
        "dof": int(2 * found.used.sum() - 6 - len(free)) * solved,
        "steps": found.steps,
        "converged": np.bool_(found.converged),
        "good": np.bool_(found.good),
        "determined": np.bool_(found.determined),
        "status": labelled(np.array(status, np.int32), Status),
        "dynamics": setting.earth.replace(**parameters) if solved else setting.earth,
    }
    return SatelliteFit(
        **fields,
        name=str(seen.name[0]),
        observations=seen,
        absolute_magnitude=np.nan,
        radar_residuals=np.zeros(0),
        radar_used=np.zeros(0, bool),
        _errors=found.errors,
        _parabolic=False,
        _anchor=int(found.anchor),
        _candidates=candidates[np.isfinite(candidates).all(1) & solved],
        epoch_remainder=float(date.remainder),
    )


def _report_wanted_forces(name: str, found: Conclusion | None, report: Report) -> None:
    if found is None or not (found.good and found.determined):
        return
    wanted = np.array(EARTH_PARAMETERS)[found.held_force_sigmas > _WANTED_SIGMAS]
    if len(wanted):
        report(
            f"{name} feels a force that is not fitted, and its covariance allows for that. "
            f"For a better orbit, add --nongravitational {','.join(wanted)}."
        )


def fit_satellites(
    table: Observations,
    *,
    earth: Earth | None,
    degree: int | None,
    nongravitational: Sequence[str],
    error_model: AnyErrorModel,
    epoch: object,
    optimizer: "optax.GradientTransformation | None",
    report: Report,
    progress: Callable[[int, int], None] | None,
) -> list[SatelliteFit]:
    """Do the work of `fit_astrometry` about the Earth. With no `earth`, one is loaded."""
    free = _freed(nongravitational)
    if table.radar:
        raise InputError(f"{table.source}: radar astrometry cannot be fitted about the Earth.")
    if earth is not None and any(np.ndim(value) for value in earth.parameters.values()):
        raise InputError("An Earth for a fit must have one drag and one radiation for all orbits.")
    date = None if epoch is None else exact_dates(epoch, "epoch")
    given = [0.0 if earth is None else earth.parameters[name] for name in EARTH_PARAMETERS]
    sigma = np.where(np.isin(EARTH_PARAMETERS, free), _FREE_SIGMA, _HELD_SIGMA)
    prior = ForcePrior(np.array(given, float), sigma)

    objects = Objects.of(dataclasses.replace(table, radar=None))
    fits = {}
    for batch in batches(objects):
        part = objects.take(batch)
        dates = np.append(part.observations.jd_utc, [] if date is None else date.jd)
        dynamics = earth or Earth(
            dates.min() - MARGIN, dates.max() + MARGIN, DEFAULT_DEGREE if degree is None else degree
        )
        setting = Setting(dynamics, prior, error_model, optimizer)
        with np.errstate(all="ignore"):  # wild trial orbits overflow, and are dropped
            found = _conclusions(setting, part, free)
        for place, index in enumerate(batch.tolist()):
            seen = part.observations[part.optical.starts[place] : part.optical.stops[place]]
            fits[index] = _result(setting, seen, found.get(place), free, date)
            _report_wanted_forces(part.names[place], found.get(place), report)
        if progress:
            progress(len(fits), len(objects))
    return [fits[index] for index in range(len(objects))]
