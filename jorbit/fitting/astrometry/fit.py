"""`fit_astrometry`: from a table of observations to an orbit for each object."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jorbit.conversions import julian_dates
from jorbit.dynamics.two_body import Dynamics
from jorbit.errors import InputError
from jorbit.fitting.astrometry.batch import Fitter
from jorbit.fitting.astrometry.inputs import Report, Source, choose_dynamics, freed, guesses, read, usable
from jorbit.fitting.astrometry.linking import linked
from jorbit.fitting.astrometry.measurement import rough_positions
from jorbit.fitting.astrometry.motion import move
from jorbit.fitting.astrometry.result import AstrometryFit, Subject
from jorbit.records.forces import TERMS, AnyLaw, ForceModel
from jorbit.records.observations import Observations
from jorbit.records.orbits import Orbits
from jorbit.runtime.arguments import require_float64
from jorbit.runtime.lanes import cores
from jorbit.sky.error_model import AnyErrorModel, choose_error_model
from jorbit.status import Status

if TYPE_CHECKING:
    import optax

# A batch holds about this many observations: enough to fill the vectorised steps, and yet only seconds of work.
_BATCH_ROWS, _LEAST_ROWS = 12_000, 20  # the second is what a shorter arc counts as
_FEW = 100  # up to this many objects, wider programs do not repay their compilation
# The compiled calls are too small to use several cores each, but they release the interpreter.
_THREADS = min(cores(), 8)

_Rows = tuple[np.ndarray, np.ndarray]  # an object's, in the optical table and in the radar's


def _objects(observations: Observations) -> dict[str, _Rows]:
    """Return each object's rows in order of time, with the objects in order of first appearance."""
    none, radar = np.zeros(0, int), observations.radar
    optical, echoed = (
        {str(table.name[rows[0]]): rows for rows in table.objects(table.jd_utc)} if table else {}
        for table in (observations, radar)
    )
    return {name: (optical.get(name, none), echoed.get(name, none)) for name in optical | echoed}


def _rows_of(observations: Observations, rows: _Rows) -> Observations:
    chosen, radar = observations[rows[0]], observations.radar
    return chosen if radar is None else dataclasses.replace(chosen, radar=radar[rows[1]] or None)


def _batches(names: list[str], objects: dict[str, _Rows]) -> list[list[str]]:
    """Return runs of objects with like amounts of work, in a number that keeps every thread busy."""
    work = np.cumsum([max(len(objects[name][0]), _LEAST_ROWS) for name in names])
    count = _THREADS * -(-work[-1] // (_THREADS * _BATCH_ROWS))
    ends = np.unique(np.searchsorted(work, np.linspace(0, work[-1], count + 1), side="right"))
    return [names[start:stop] for start, stop in itertools.pairwise(ends)]


def _forces(guess: Orbits | None, law: AnyLaw | None, asteroids: bool) -> ForceModel:
    """Return the forces among the planets. An object keeps the push that its guess has."""
    known = ForceModel() if guess is None or guess.dynamics == "two-body" else guess.force_model()
    terms = tuple(term for term in TERMS if asteroids or term != "asteroids")
    return dataclasses.replace(known, terms=terms, law=known.law if law is None else law)


def _compile_meanwhile(fitter: Fitter, date: float) -> None:
    """Start on the programs that follow the search for first orbits."""

    def integrator() -> None:
        count = 8 if fitter.many else 1
        unknowns, dates = np.full((count, 6 + len(fitter.free)), np.nan), np.full((count, 1), date)
        move(fitter.dynamics, fitter.free, unknowns, dates[:, 0], dates, shared=fitter.many)

    def quietly(job: Callable[[], None]) -> None:
        with contextlib.suppress(Exception), jax.enable_x64(True):  # the fit meets the same error, and raises it
            job()

    for job in [integrator] * hasattr(fitter.dynamics, "paths") + [lambda: rough_positions(np.ones(6), np.ones(1))]:
        thread = threading.Thread(target=quietly, args=[job])
        thread.start()
        if job is integrator:  # it takes the longest, so it gets a head start to the tracer
            thread.join(0.3)


def fit_astrometry(
    observations: Source,
    *,
    dynamics: str | Dynamics = "planets",
    nongravitational: Sequence[str] = (),
    law: AnyLaw | None = None,
    asteroids: bool = True,
    parabolic: bool = False,
    error_model: AnyErrorModel = "calibrated",
    guess: Orbits | AstrometryFit | Sequence[AstrometryFit] | None = None,
    link: bool = True,
    epoch: float | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    report: Report = warnings.warn,
    progress: Callable[[int, int], None] | None = None,
) -> list[AstrometryFit]:
    """Fit an orbit to each object in a table of optical and radar astrometry. No guess is needed.

    Args:
        observations: from `read_observations`, or the path of a file, or a list of paths. The fits are in the order
            in which objects first appear.
        dynamics: "planets", "two-body", or a `Planets` with forces of your own.
        nongravitational: which of "A1", "A2", "A3" and "DT" to fit as well.
        law: their dependence on distance, as for `Planets`; by default the guess's, or else "inverse-square".
        asteroids: whether the 16 massive asteroids pull.
        parabolic: whether to hold e at 1, in the middle of the best observed span.
        error_model: an `ErrorModel`; "calibrated" for the default one, or "independent" for a file's sigmas as they
            stand.
        guess: known orbits or earlier fits to start from, matched by name. They carry no weight in the result, but
            an object keeps the non-gravitational terms of its guess that are not fitted.
        link: whether to join, in a table of a few designations, those that one orbit explains.
        epoch: the TDB Julian date of the results; by default the middle of each object's best observed span.
        optimizer: any optax optimiser, for the steps after the first orbit.
        report: is told of each observation that cannot be used, such as one from an unknown site.
        progress: is told the objects done so far, and their total.
    """
    require_float64()
    planets = isinstance(dynamics, str) and dynamics == "planets"
    if not planets and (law is not None or not (asteroids or isinstance(dynamics, str))):
        raise InputError("law and asteroids go with dynamics='planets'. A Planets object has its own.")
    errors, table = choose_error_model(error_model), usable(read(observations, report), report)
    if epoch is not None and not np.isfinite(epoch := float(julian_dates(epoch, "tdb", "epoch"))):
        raise InputError(f"epoch must be a Julian date, not {epoch}.")
    objects = _objects(table)
    known = {} if guess is None else guesses(guess, list(objects), report)
    for name in [name for name, rows in objects.items() if not len(rows[0]) and name not in known]:
        message = f"{name} has only radar astrometry, from which no first orbit can be found. Add optical, or --guess."
        if len(objects) == 1:
            raise InputError(f"{table.source}: {message}")
        report(message)
        del objects[name]

    dates = [table.jd_utc, table.radar.jd_utc if table.radar else [], [] if epoch is None else [epoch]]
    span = np.concatenate([*dates, *(orbit.epoch for orbit in known.values())])
    alike, usual = collections.defaultdict(list), _forces(None, law, asteroids)
    for name in objects:
        alike[_forces(known[name], law, asteroids) if planets and name in known else usual].append(name)
    jobs = []
    for forces, names in alike.items():
        chosen = choose_dynamics(dynamics, span, forces)
        free, many = freed(nongravitational, chosen), len(names) > _FEW
        fitter = Fitter(chosen, free, bool(parabolic), many, optimizer, errors, epoch, report)
        jobs += [(fitter, batch) for batch in _batches(names, objects)]
    _compile_meanwhile(jobs[0][0], span[0])

    def fit_batch(fitter: Fitter, names: list[str]) -> list[AstrometryFit]:
        optical, radar = map(np.concatenate, zip(*(objects[name] for name in names), strict=True))
        subjects = [Subject(name, _rows_of(table, objects[name]), known.get(name)) for name in names]
        return fitter(_rows_of(table, (optical, radar)), subjects)

    fits: dict[str, AstrometryFit] = {}
    pool = ThreadPoolExecutor(_THREADS)
    try:
        for finished in pool.map(fit_batch, *zip(*jobs, strict=True)):
            fits |= {fit.name: fit for fit in finished}
            if progress:
                progress(len(fits), len(objects))
    finally:
        pool.shutdown(cancel_futures=True)
    for fit in fits.values():
        if fit.status in (Status.IMPACT, Status.STEP_LIMIT):
            report(f"The path of {fit.name} ends before JD {fit.epoch}. Choose an epoch within its arc.")
    found = [fits[name] for name in objects]
    if not link:
        return found
    same: dict[str, Any] = {
        "dynamics": dynamics,
        "nongravitational": nongravitational,
        "law": law,
        "asteroids": asteroids,
    }
    same |= {"parabolic": parabolic, "error_model": errors, "epoch": epoch, "optimizer": optimizer, "report": report}
    return linked(table, found, functools.partial(fit_astrometry, **same), report)
