"""What answers the requests of `procedure`, for many objects at once."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jorbit.constants import GM_SUN
from jorbit.dynamics.two_body import Dynamics, TwoBody
from jorbit.fitting import outliers
from jorbit.fitting.astrometry.arc import Arc, take
from jorbit.fitting.astrometry.least_squares import Minimum, Point, inverse_triangle, minimise, triangle
from jorbit.fitting.astrometry.measurement import linear_echoes, linear_offsets
from jorbit.fitting.astrometry.model import Estimate, Start, Viewpoint, perspective, pose
from jorbit.fitting.astrometry.motion import is_conic, move
from jorbit.fitting.astrometry.procedure import Refine
from jorbit.fitting.astrometry.ranging import Sample, trial_orbits
from jorbit.runtime.lanes import concatenate, in_lanes
from jorbit.runtime.programs import stored
from jorbit.sky.radar import Echoes
from jorbit.sky.whitening import Whitening, whitening

if TYPE_CHECKING:
    import optax

TWO_BODY = TwoBody(np.float64(GM_SUN))

# Stop within a thousandth of a sigma of the minimum; or within a tenth, for an orbit that is only a start.
_TOLERANCE, _ROUGH_TOLERANCE = 1e-6, 1e-2
_MOST_ROWS = 1 << 16  # of the problems that are solved together, which bounds the memory
_IMAGINARY_STEP = 1e-30

_trial_orbits = {brief: stored(jax.vmap(trial_orbits), brief=brief, serial=True) for brief in (False, True)}


@dataclasses.dataclass(frozen=True)
class Engine:
    """Runs requests on the rows of `table`, in wider programs if the objects are `many`."""

    table: Arc
    echoes: Echoes | None = None
    dynamics: Dynamics = TWO_BODY
    free: tuple[str, ...] = ()
    parabolic: bool = False
    many: bool = False
    optimizer: "optax.GradientTransformation | None" = None

    def __call__(self, kind: Refine | None, rows: Any) -> Any:
        if kind is None:
            return self._trials(rows)
        count, group = len(rows.anchor), max(_MOST_ROWS // kind.size, 1)
        with np.errstate(all="ignore"):  # wild trial orbits overflow, and are then dropped
            if count <= group:
                return self._refine(kind, rows)
            return concatenate([self._refine(kind, take(rows, slice(k, k + group))) for k in range(0, count, group)])

    def _trials(self, samples: Sample) -> tuple[np.ndarray, np.ndarray]:
        observer, rows = self.table.observer, samples.rows
        columns = samples, observer.jd_tdb[rows], observer.position[rows], self.table.axes[rows, 2]
        return in_lanes(lambda part, _: _trial_orbits[not self.many](*part), columns, 16 if self.many else 1)

    def linearise(
        self, unknowns: Float[np.ndarray, "b p"], epochs: np.ndarray, rows: Int[np.ndarray, "b m"], rough: bool = False
    ) -> Float[np.ndarray, "b p+1 2 m"]:
        """Return the slopes of the raw residuals in the unknowns, and then their values."""
        (count, size), times, echo = rows.shape, self.table.times[rows], self.table.echo[rows]
        radar = echo >= 0
        if rough or (is_conic(self.dynamics) and not radar.any()):
            states, dt = np.repeat(unknowns, size, 0), (times - epochs[:, None]).ravel()
            return linear_offsets(self.table, rows.ravel(), states, dt).reshape(7, 2, count, size).transpose(2, 0, 1, 3)
        # Rows that only pad an arc repeat its last one. With no time, they cost the integrator nothing.
        times[:, 1:][rows[:, 1:] == rows[:, :-1]] = np.nan
        states, jacobian, _ = move(self.dynamics, self.free, unknowns, epochs, times, shared=self.many)
        local = linear_offsets(self.table, rows.ravel(), states.reshape(-1, 6), np.zeros(rows.size))
        local = local.T.reshape(count, size, 2, 7)
        if self.echoes is not None and radar.any():
            local[radar, 0] = linear_echoes(self.echoes, echo[radar], states[radar])
        return np.concatenate([local[..., :6] @ jacobian, local[..., 6:]], -1).transpose(0, 3, 2, 1)

    def _refine(self, kind: Refine, start: Start) -> Estimate:
        table, size, used = self.table, start.unknowns.shape[1], start.used
        site = np.hstack([table.observer.position[start.anchor], table.observer.velocity[start.anchor]])
        x, view = pose(start.unknowns, site, start.pin, () if kind.rough else self.free)
        epochs, weight = table.times[start.anchor], np.moveaxis(table.weight[start.rows], 1, -1)
        whiten = (
            Whitening(weight * used[:, None, None])
            if kind.rough
            else whitening(take(table.errors, start.rows), used)[0]
        )
        noise = None if start.noise is None else start.noise.mT * used[:, None]

        def evaluate(which: np.ndarray | slice, x: np.ndarray, linear: np.ndarray | None = None) -> Point:
            # An imaginary step differentiates the chart exactly.
            near = Viewpoint(*(field[which, None] for field in view))
            unknowns, beliefs = perspective(
                x[:, None] + 1j * _IMAGINARY_STEP * np.eye(size), near, self.parabolic, kind.rough
            )
            if linear is None:
                linear = self.linearise(unknowns[:, 0].real, epochs[which], start.rows[which], kind.rough)
            white = take(whiten, which)(np.where(used[which, None, None], linear, 0))
            if noise is not None:
                white[:, -1] += noise[which]
            white, slope = white.reshape(len(x), size + 1, -1), unknowns.imag / _IMAGINARY_STEP
            white[:, :-1] = slope @ white[:, :-1]
            beliefs = np.concatenate([beliefs.imag / _IMAGINARY_STEP, beliefs[:, :1].real], 1)
            return Point(x, slope, linear, triangle(np.concatenate([white, beliefs], 2)))

        dof = (used * (1 + table.optical[start.rows])).sum(1) - size
        if self.optimizer is None or kind.rough or kind.max_steps == 1:
            first, tolerance = evaluate(slice(None), x, start.linear), _ROUGH_TOLERANCE if kind.rough else _TOLERANCE
            best = minimise(evaluate, first, dof, kind.max_steps, tolerance)
        else:
            from jorbit.fitting.astrometry.optimisers import optimise  # optax takes a third of a second to import

            x, converged, steps = optimise(self, start, x, view, whiten, kind.max_steps)
            best = minimise(evaluate, evaluate(slice(None), x), dof, 1, _TOLERANCE)._replace(
                converged=converged, steps=steps
            )
        unknowns = perspective(best.point.x + best.last, view, self.parabolic, kind.rough)[0]
        return _estimate(best, unknowns, used, whiten, noise, None if kind.rough else Whitening(weight))


def _estimate(
    best: Minimum,
    unknowns: np.ndarray,
    used: np.ndarray,
    whiten: Whitening,
    noise: np.ndarray | None,
    alone: Whitening | None,
) -> Estimate:
    """Return a minimum in the unknowns. `alone` whitens each row by itself, for judging outliers."""
    _, slope, linear, factor = best.point
    count, size = unknowns.shape
    spread, slopes = slope.mT @ inverse_triangle(factor[:, :-1, :-1]), linear[:, :-1].reshape(count, size, -1)
    linear = linear.copy()
    linear[:, -1] += (best.last[:, None] @ slope @ slopes).reshape(count, 2, -1)
    residuals = whiten(np.where(used[:, None, None], linear[:, -1:], 0))[:, 0] + (0 if noise is None else noise)
    estimate = Estimate(unknowns, spread, best.chi_square, residuals.mT, best.converged, best.steps, None, None)
    if alone is None:
        return estimate
    moves = alone((spread.mT @ slopes).reshape(count, size, 2, -1))
    leverage, misses = np.einsum("bpim,bpjm->bmij", moves, moves), alone(linear[:, -1:])[:, 0].mT
    scores = outliers.surprise(misses.reshape(-1, 2), leverage.reshape(-1, 2, 2), used.ravel()).reshape(used.shape)
    return estimate._replace(linear=linear, scores=np.fmin(scores, np.inf))
