"""A caller's own optax optimiser, run in the compiled loop on one orbit at a time."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jorbit.fitting.astrometry.arc import take
from jorbit.fitting.astrometry.likelihood import Misfit
from jorbit.fitting.astrometry.model import Start, Viewpoint, perspective
from jorbit.fitting.levenberg_marquardt import is_damped
from jorbit.fitting.loop import FIRST_ORDER_STEPS, Settings, minimise
from jorbit.fitting.problem import Data, Evaluation, Model
from jorbit.sky.whitening import Whitening

if TYPE_CHECKING:
    from jorbit.fitting.astrometry.engine import Engine


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _SkyModel(Model):
    """A model whose errors are shared between rows. Its context is a `Misfit`, and its constants a `Viewpoint`."""

    parabolic: bool = dataclasses.field(default=False, metadata={"static": True})

    def evaluate(self, x: Array, data: Data) -> Evaluation:
        unknowns, beliefs = perspective(x, data.constants, self.parabolic, rough=False)
        dynamics = self.dynamics.replace(**dict(zip(self.free, jnp.unstack(unknowns[6:]), strict=True)))
        return Evaluation(data.context(dynamics, unknowns[:6], data.anchor), beliefs)


def optimise(
    engine: "Engine", start: Start, x: Float[np.ndarray, "b p"], view: Viewpoint, whiten: Whitening, max_steps: int
) -> tuple[Float[np.ndarray, "b p"], Bool[np.ndarray, " b"], Int[np.ndarray, " b"]]:
    """Return the point that the engine's optimiser reaches from each start, whether it converged, and its steps."""
    assert engine.optimizer is not None
    model, settings = (
        _SkyModel(engine.dynamics, free=engine.free, parabolic=engine.parabolic),
        Settings(engine.optimizer),
    )
    limit, found = np.int32(max_steps if is_damped(engine.optimizer) else FIRST_ORDER_STEPS), []
    for k, (rows, used) in enumerate(zip(start.rows, start.used, strict=True)):
        arc, blank = engine.table.take(rows), np.zeros((len(rows), 2))
        misfit = Misfit.of(arc, engine.echoes, used, take(whiten, slice(k, k + 1)))
        columns: tuple = arc.times, blank, blank, used, used
        data = Data._make([engine.table.times[start.anchor[k]], take(view, k), *columns, {}, misfit, None])
        best = minimise(model, x[k, None], take(data, None), np.ones(1, bool), limit, settings=settings)
        found.append((best.x, best.converged, best.steps))
    x, converged, steps = map(np.concatenate, zip(*found, strict=True))
    return x, converged, steps
