"""`fit_astrometry`: from a table of observations to an orbit for each object."""

import collections
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, cast

import jax
import numpy as np
from jaxtyping import Float, Int

from jorbit.conversions import julian_dates
from jorbit.dynamics.two_body import Dynamics
from jorbit.errors import InputError
from jorbit.fitting.astrometry.batch import fit_batch
from jorbit.fitting.astrometry.inputs import (
    Report,
    Source,
    freed,
    guesses,
    load_dynamics,
    read,
    usable,
)
from jorbit.fitting.astrometry.linking import linked
from jorbit.fitting.astrometry.objects import Objects
from jorbit.fitting.astrometry.result import AstrometryFit
from jorbit.fitting.astrometry.solver import Solver
from jorbit.fitting.levenberg_marquardt import check_optimizer
from jorbit.records.forces import TERMS, AnyLaw, ForceModel
from jorbit.records.observations import Observations
from jorbit.records.orbits import Orbits
from jorbit.runtime.arguments import require_float64
from jorbit.runtime.batching import cores, devices_in_use
from jorbit.runtime.compilation import is_traced
from jorbit.sky.error_model import AnyErrorModel, choose_error_model
from jorbit.status import Status

if TYPE_CHECKING:
    import optax

    from jorbit.dynamics.earth import Earth

# A batch holds about this many observations: enough that its slowest arcs fill tiles together, and
# yet only about a second of work.
_BATCH_ROWS = 50_000
_LEAST_ROWS = 16  # a shorter arc counts as this many observations
_FEW = 100  # up to this many objects, wider programs do not repay their compilation
# Compiled calls release the interpreter, but the host's work between them does not.
_MOST_THREADS = 8


def _workers() -> int:
    """Return how many batches run at once: one for each core of a CPU, and for each device."""
    return max(min(cores(), _MOST_THREADS), len(devices_in_use()))


def _batches(objects: Objects, which: Int[np.ndarray, " k"]) -> list[Int[np.ndarray, " batch"]]:
    """Return runs of objects with like amounts of work, enough to keep every thread busy."""
    work = np.cumsum(np.maximum(objects.optical.lengths[which], _LEAST_ROWS))
    count = _workers() * -(-work[-1] // (_workers() * _BATCH_ROWS))
    ends = np.unique(np.searchsorted(work, np.linspace(0, work[-1], count + 1), side="right"))
    return [which[start:stop] for start, stop in itertools.pairwise(ends)]


def _refuse_tracers(*arguments: object) -> None:
    fields = [getattr(argument, "__dict__", None) for argument in arguments]
    if is_traced((arguments, fields)):
        raise InputError(
            "fit_astrometry makes choices on the host, so it cannot run under jit, vmap or grad. "
            "Fit first, and then differentiate fit.likelihood(); or use fit_measurements."
        )


def _forces(guess: Orbits | None, law: AnyLaw | None, asteroids: bool) -> ForceModel:
    """Return the forces among the planets. An object keeps its guess's non-gravitational terms."""
    known = ForceModel() if guess is None or guess.dynamics == "two-body" else guess.force_model()
    terms = tuple(term for term in TERMS if asteroids or term != "asteroids")
    return dataclasses.replace(known, terms=terms, law=known.law if law is None else law)


def _with_a_start(objects: Objects, known: dict[str, Orbits], report: Report) -> Objects:
    """Return the objects that have optical astrometry or a guess, and report the others."""
    wanted = objects.optical.lengths > 0
    for index in np.flatnonzero(~wanted):
        name = objects.names[index]
        if name in known:
            wanted[index] = True
            continue
        message = (
            f"{name} has only radar astrometry, from which no first orbit can be found. "
            "Add optical, or --guess."
        )
        if len(objects) == 1:
            raise InputError(f"{objects.observations.source}: {message}")
        report(message)
    return objects if wanted.all() else objects.take(np.flatnonzero(wanted))


def _check_force_options(dynamics: str | Dynamics, law: AnyLaw | None, asteroids: bool) -> None:
    by_name = isinstance(dynamics, str)
    if by_name and dynamics == "planets":
        return
    if law is not None or not (asteroids or by_name):
        raise InputError(
            "law and asteroids go with dynamics='planets'. A Planets object has its own."
        )


def _refuse_about_earth(**given: bool) -> None:
    for name, is_given in given.items():
        if is_given:
            raise InputError(f"{name} does not apply to a fit about the Earth. Leave it out.")


def _checked_epoch(epoch: float | None) -> float | None:
    if epoch is None:
        return None
    jd = float(julian_dates(epoch, "tdb", "epoch"))
    if not np.isfinite(jd):
        raise InputError(f"epoch must be a Julian date, not {jd}.")
    return jd


def _starts(objects: Objects, known: dict[str, Orbits]) -> Float[np.ndarray, "n 7"]:
    """Return the epoch and then the state of each object's guess; NaN if it has none."""
    starts = np.full((len(objects), 7), np.nan)
    if known:
        for index, name in enumerate(objects.names):
            if name in known:
                starts[index] = np.append(known[name].epoch, known[name].state)
    return starts


def _all_dates(table: Observations, known: dict[str, Orbits], epoch: float | None) -> np.ndarray:
    """Return every date at which the dynamics will be needed."""
    dates = [table.jd_utc, *(orbit.epoch for orbit in known.values())]
    if table.radar:
        dates.append(table.radar.jd_utc)
    if epoch is not None:
        dates.append(np.array([epoch]))
    return np.concatenate(dates)


def _grouped_by_forces(
    objects: Objects, known: dict[str, Orbits], law: AnyLaw | None, asteroids: bool
) -> Mapping[ForceModel, Sequence[int]]:
    """Return the objects that move under each set of forces."""
    if not known:
        return {_forces(None, law, asteroids): range(len(objects))}
    groups = collections.defaultdict(list)
    for index, name in enumerate(objects.names):
        groups[_forces(known.get(name), law, asteroids)].append(index)
    return groups


def _report_ended_paths(fits: Sequence[AstrometryFit], report: Report) -> None:
    for fit in fits:
        if fit.status in (Status.IMPACT, Status.STEP_LIMIT):
            report(
                f"The path of {fit.name} ends before JD {fit.epoch}. "
                "Choose an epoch within its arc."
            )


def _on_every_device(
    jobs: Sequence[Callable[[], list[AstrometryFit]]],
) -> Iterator[list[AstrometryFit]]:
    """Yield the results of the jobs in order, from threads that take the local devices in turn."""
    devices = devices_in_use()

    def run(index: int) -> list[AstrometryFit]:
        device = devices[index % len(devices)]
        usual = device == jax.local_devices()[0]
        # A thread does not inherit the caller's settings. Wild trial orbits overflow, and are
        # dropped.
        placement = jax.default_device(None if usual else device)
        with placement, jax.enable_x64(True), np.errstate(all="ignore"):
            return jobs[index]()

    pool = ThreadPoolExecutor(_workers())
    try:
        yield from pool.map(run, range(len(jobs)))
    finally:
        pool.shutdown(cancel_futures=True)


def fit_astrometry(
    observations: Source,
    *,
    dynamics: str | Dynamics = "planets",
    degree: int | None = None,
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
        observations: from `read_observations`, or the path of a file, or a list of paths. The fits
            are in the order in which objects first appear.
        dynamics: "planets", "two-body", or a `Planets` with forces of your own. For satellites,
            "earth" or an `Earth`: the states are then in the GCRF, in km and km/s.
        degree: of the Earth's gravity field, with "earth"; by default 36.
        nongravitational: which of "A1", "A2", "A3" and "DT" to fit as well; or about the Earth,
            which of "drag" and "radiation".
        law: their dependence on distance, as for `Planets`; by default the guess's, or else
            "inverse-square".
        asteroids: whether the 16 massive asteroids pull.
        parabolic: whether to hold e at 1, in the middle of the best observed span.
        error_model: an `ErrorModel`; "calibrated" for the default one, or "independent" for a
            file's sigmas as they stand.
        guess: known orbits or earlier fits to start from, matched by name. They carry no weight in
            the result, but an object keeps the non-gravitational terms of its guess that are not
            fitted.
        link: whether to join, in a table of a few designations, those that one orbit explains.
        epoch: the TDB Julian date of the results; by default the middle of each object's best
            observed span.
        optimizer: any optax optimiser, for the steps after the first orbit.
        report: is told of each observation that cannot be used, such as one from an unknown site.
        progress: is told the objects done so far, and their total.
    """
    require_float64()
    check_optimizer(optimizer)
    _refuse_tracers(observations, dynamics, error_model, guess, epoch)
    about_earth = hasattr(dynamics, "clock") or (isinstance(dynamics, str) and dynamics == "earth")
    if degree is not None and not (about_earth and isinstance(dynamics, str)):
        raise InputError("degree goes with dynamics='earth'. An Earth object has its own.")
    if about_earth:
        _refuse_about_earth(law=law is not None, parabolic=parabolic, guess=guess is not None)
    _check_force_options(dynamics, law, asteroids)
    errors = choose_error_model(error_model)
    table = usable(read(observations, report), report)
    if about_earth:
        from jorbit.fitting.astrometry.geocentric.fit import fit_satellites

        _checked_epoch(epoch)
        satellites = fit_satellites(
            table,
            earth=None if isinstance(dynamics, str) else cast("Earth", dynamics),
            degree=degree,
            nongravitational=nongravitational,
            error_model=errors,
            epoch=epoch,
            optimizer=optimizer,
            report=report,
            progress=progress,
        )
        _report_ended_paths(satellites, report)
        return list(satellites)
    epoch = _checked_epoch(epoch)
    objects = Objects.of(table)
    known = {} if guess is None else guesses(guess, objects.names, report)
    objects = _with_a_start(objects, known, report)
    starts = _starts(objects, known)
    dates = _all_dates(table, known, epoch)

    batches = []
    jobs = []
    # Only the planets, chosen by name, take non-gravitational terms from a guess.
    inherited = known if isinstance(dynamics, str) and dynamics == "planets" else {}
    for forces, members in _grouped_by_forces(objects, inherited, law, asteroids).items():
        chosen = load_dynamics(dynamics, dates, forces)
        free = freed(nongravitational, chosen)
        solver = Solver(chosen, free, bool(parabolic), len(members) > _FEW, optimizer)
        for batch in _batches(objects, np.array(members, int)):
            batches.append(batch)
            arguments = solver, objects, batch, starts[batch], errors, epoch
            jobs.append(functools.partial(fit_batch, *arguments))

    fits: dict[int, AstrometryFit] = {}
    for batch, finished in zip(batches, _on_every_device(jobs), strict=True):
        fits.update(zip(batch.tolist(), finished, strict=True))
        if progress:
            progress(len(fits), len(objects))
    found = [fits[index] for index in range(len(objects))]
    if epoch is not None:
        _report_ended_paths(found, report)
    if not link:
        return found
    refit = functools.partial(
        fit_astrometry,
        dynamics=dynamics,
        nongravitational=nongravitational,
        law=law,
        asteroids=asteroids,
        parabolic=parabolic,
        error_model=errors,
        epoch=epoch,
        optimizer=optimizer,
        report=report,
    )
    return linked(table, found, refit, report)
