"""`fit_astrometry`: from a table of observations to an orbit for each object."""

import itertools
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import optax

from jorbit.dynamics.two_body import Dynamics
from jorbit.errors import InputError
from jorbit.fitting.astrometry.arc import prepare
from jorbit.fitting.astrometry.engine import TWO_BODY, Engine
from jorbit.fitting.astrometry.measurement import offsets
from jorbit.fitting.astrometry.model import perspective
from jorbit.fitting.astrometry.procedure import fit_arc
from jorbit.fitting.astrometry.result import AstrometryFit, conclude
from jorbit.fitting.loop import DEFAULT_OPTIMIZER
from jorbit.fitting.problem import Model
from jorbit.records.forces import DYNAMICS
from jorbit.records.observations import Observations
from jorbit.runtime.arguments import require_float64
from jorbit.runtime.lanes import cores
from jorbit.runtime.scheduler import run_together
from jorbit.sky.observers import screen
from jorbit.status import Status

# A batch holds about this many observations: enough to fill the vectorised steps, and yet only seconds of work.
_BATCH_ROWS, _LEAST_ROWS = 12_000, 20  # the second is what a shorter arc counts as
_FEW = 30  # up to this many objects, vectorised programs do not repay their longer compilation
# The compiled calls are too small to use several cores each, but they release the interpreter.
_THREADS = min(cores(), 8)


def _model(dynamics: str | Dynamics, free: Sequence[str], dates: np.ndarray) -> Model:
    if isinstance(dynamics, str):
        if dynamics not in DYNAMICS:
            raise InputError(f"dynamics must be 'planets', 'two-body' or a Planets object, not {dynamics!r}.")
        if dynamics == "planets":
            from jorbit.dynamics.planets import Planets

            dynamics = Planets(dates.min(), dates.max())
        else:
            dynamics = TWO_BODY.dynamics
    free = tuple(sorted({free} if isinstance(free, str) else set(free)))
    if not set(free) <= set(dynamics.parameters) - {"mu"}:
        raise InputError(f"Cannot fit {', '.join(free)}: only A1, A2 and A3 can be fitted, and only with the planets.")
    return Model(dynamics, offsets, perspective, free)


def _batches(objects: list[np.ndarray]) -> list[list[np.ndarray]]:
    """Return runs of objects with like amounts of work, in a number that keeps every thread busy."""
    work = np.cumsum([max(len(rows), _LEAST_ROWS) for rows in objects])
    count = _THREADS * -(-work[-1] // (_THREADS * _BATCH_ROWS))
    ends = np.unique(np.searchsorted(work, np.linspace(0, work[-1], count + 1), side="right"))
    return [objects[start:stop] for start, stop in itertools.pairwise(ends)]


def fit_astrometry(
    observations: Observations,
    *,
    dynamics: str | Dynamics = "planets",
    nongravitational: Sequence[str] = (),
    epoch: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    report: Callable[[str], None] = warnings.warn,
    progress: Callable[[int, int], None] | None = None,
) -> list[AstrometryFit]:
    """Fit an orbit to each object in a table of observations, with no guess.

    Args:
        observations: from `read_observations`. The fits are in the order in which objects first appear.
        dynamics: "planets", "two-body", or a `Planets` with forces or a law of your own.
        nongravitational: which of "A1", "A2" and "A3" to fit as well.
        epoch: the TDB Julian date of the results; by default the middle of each object's best observed span.
        optimizer: any optax optimiser, for the steps after the first orbit.
        report: is told of each observation that cannot be used, such as one from an unknown site.
        progress: is told the objects done so far, and their total.
    """
    require_float64()
    observations, messages = screen(observations)
    for message in messages:
        report(message)
    if not len(observations):
        raise InputError(f"{observations.source}: no observation can be used.")
    if not (finite := np.isfinite(observations.ra + observations.dec)).all():
        raise InputError(f"{observations.source}, line {observations.line[~finite][0]}: the direction is not finite.")
    everything = prepare(observations)
    objects = observations.objects(everything.times)
    model = _model(dynamics, nongravitational, np.append(everything.times, [] if epoch is None else epoch))
    engine = Engine(model, DEFAULT_OPTIMIZER if optimizer is None else optimizer, len(objects) > _FEW, everything)

    def fit_batch(batch: list[np.ndarray]) -> list[AstrometryFit]:
        arcs = [everything.take(rows) for rows in batch]
        # Wild trial orbits overflow, and are then dropped. A caller may have set float64 for one thread only.
        with np.errstate(all="ignore"), jax.enable_x64(True):
            outcomes = run_together([fit_arc(arc, len(model.free)) for arc in arcs], engine)
        return [
            conclude(engine, observations[rows], arc, outcome, epoch)
            for rows, arc, outcome in zip(batch, arcs, outcomes, strict=True)
        ]

    fits: list[AstrometryFit] = []
    pool = ThreadPoolExecutor(_THREADS)
    try:
        for rough in False, True:
            threading.Thread(target=engine.prepare, args=[everything.take(objects[0])], kwargs={"rough": rough}).start()
        for finished in pool.map(fit_batch, _batches(objects)):
            fits += finished
            if progress:
                progress(len(fits), len(objects))
    finally:
        pool.shutdown(cancel_futures=True)
    for fit in fits:
        if fit.status in (Status.IMPACT, Status.STEP_LIMIT):
            report(f"The path of {fit.name} ends before JD {fit.epoch}. Choose an epoch within its arc.")
    return fits
