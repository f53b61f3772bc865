"""The compiled programs that answer the requests of `procedure`."""

import contextlib
import dataclasses
import threading
from typing import Any

import jax
import numpy as np
import optax

from jorbit.constants import GM_SUN
from jorbit.dynamics.two_body import TwoBody
from jorbit.fitting.astrometry.arc import Arc
from jorbit.fitting.astrometry.measurement import offsets
from jorbit.fitting.astrometry.model import perspective, pose, read_solutions, rough_positions
from jorbit.fitting.astrometry.procedure import MAX_STEPS, Refine, refine
from jorbit.fitting.astrometry.ranging import trial_orbits
from jorbit.fitting.levenberg_marquardt import is_damped
from jorbit.fitting.loop import DEFAULT_OPTIMIZER, FIRST_ORDER_STEPS, Settings, minimise
from jorbit.fitting.problem import Model
from jorbit.runtime.lanes import in_lanes
from jorbit.runtime.programs import stored
from jorbit.runtime.scheduler import run_together

_LANE_ROWS = 1024  # observations in one vectorised step

TWO_BODY = Model(TwoBody(np.float64(GM_SUN)), offsets, perspective)

_minimise = {brief: stored(minimise, static=("settings",), brief=brief) for brief in (False, True)}
# On jax 0.10 a batch of QR factorisations waits, in one of XLA's threads, for the others. Programs that do so must
# take turns, or they can fill the pool and wait for ever.
_vectorised = threading.Lock()
_trial_orbits = {brief: stored(jax.vmap(trial_orbits), brief=brief) for brief in (False, True)}


@dataclasses.dataclass(frozen=True)
class Engine:
    """Runs requests on the rows of `table`, in vectorised programs if the objects are `many`."""

    model: Model
    optimizer: optax.GradientTransformation
    many: bool
    table: Arc

    def __call__(self, kind: Refine | None, rows: Any) -> Any:
        rows = rows._replace(arc=self.table.take(rows.arc))
        if kind is None:
            return in_lanes(lambda rows, _: _trial_orbits[not self.many](rows), rows, 16 if self.many else 1)
        model, optimizer = (TWO_BODY, DEFAULT_OPTIMIZER) if kind.rough else (self.model, self.optimizer)
        max_steps = FIRST_ORDER_STEPS if not is_damped(optimizer) and kind.max_steps == MAX_STEPS else kind.max_steps
        # An integrator takes its own steps for each orbit, so orbits gain nothing from sharing a call.
        width = max(_LANE_ROWS // kind.size, 1) if self.many and isinstance(model.dynamics, TwoBody) else 1
        settings = Settings(optimizer, leverage=not kind.rough, width=width)
        program = _minimise[kind.rough and not self.many]

        def run(problems: Any, wanted: np.ndarray) -> Any:
            return program(model, *problems, wanted, np.int32(max_steps), settings=settings)

        with np.errstate(all="ignore"):  # wild trial orbits overflow, and are then dropped
            x, data = pose(rows, model.free)
            with _vectorised if width > 1 else contextlib.nullcontext():
                solutions = in_lanes(run, (x, data), 8 * width if self.many and kind.size <= _LANE_ROWS else 1)
            return read_solutions(solutions, data.constants)

    def prepare(self, arc: Arc, *, rough: bool) -> None:
        """Compile the least squares that this arc will need."""
        rows = np.arange(1 if rough else len(arc.times))
        unknowns = np.full((1, 6 if rough else 6 + len(self.model.free)), np.nan)
        with jax.enable_x64(True):
            run_together([refine(arc, unknowns, 0, rows, rough=rough, max_steps=1)], self)
            rough_positions(np.ones(6), np.ones(1))
