"""Least squares for a batch of orbits: the optimiser loop, driven from the host.

A loop inside one program would hold the integrator, and be compiled anew for each length of arc.
Here the host packs the orbits that still have work into tiles, and calls the same few programs on
each. It looks only at who is done, and at who needs another integration.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from jax import tree
from jaxtyping import Array, Bool, Float, Int

from jorbit.constants import GM_SUN
from jorbit.dynamics.two_body import Dynamics, TwoBody
from jorbit.fitting import optimiser
from jorbit.fitting.astrometry import perturbations, tile_programs
from jorbit.fitting.astrometry.chart import UNITS, Conic
from jorbit.fitting.astrometry.estimates import Estimates, Selection
from jorbit.fitting.astrometry.measurement import conic_offsets
from jorbit.fitting.astrometry.motion import is_conic
from jorbit.fitting.astrometry.prepared import Sightlines
from jorbit.fitting.astrometry.tile_programs import Descent, Task
from jorbit.fitting.astrometry.tiles import TileShape, pack, shape_for
from jorbit.fitting.levenberg_marquardt import is_damped
from jorbit.runtime.batching import filled, map_fixed, on_device, take
from jorbit.runtime.programs import stored
from jorbit.sky.whitening import Whitening, relabelled, row_weights

if TYPE_CHECKING:
    import optax

TWO_BODY = TwoBody(np.float64(GM_SUN))
MAX_STEPS = 40  # of any one minimisation by Levenberg-Marquardt
# A tenth of a sigma from the minimum is near enough for an orbit that is only a start.
ROUGH_TOLERANCE = 1e-2
# A tile is left when only this share of its orbits can go on. They are then packed with others.
_LEAST_OCCUPANCY = 0.5

_whitener = stored(tile_programs.whitener, serial=True)
_reduce = stored(tile_programs.reduce, serial=True)
_judge = stored(tile_programs.judge, serial=True)


@functools.cache
def _lanewise(program: Callable[..., Descent], *, wide: bool) -> Callable[..., Descent]:
    """Return a program that works on lanes. Only a wide fit repays its optimisation."""
    return stored(program, static=("optimizer",), serial=True, quick_compile=not wide)


class _Tile(NamedTuple):
    """What stays the same while the orbits of one tile take their steps."""

    lane: Int[np.ndarray, " m"]
    dt: Float[np.ndarray, " m"]
    lines: Sightlines
    perturbation: Float[Array, "m 2 p+1"]
    whiten: Whitening
    task: Task


@dataclasses.dataclass(frozen=True)
class Solver:
    """The choices that a batch of fits shares."""

    dynamics: Dynamics = TWO_BODY
    free: tuple[str, ...] = ()
    """The constants of the dynamics to fit."""
    parabolic: bool = False
    wide: bool = False
    """Whether there are so many objects that larger programs repay their compilation."""
    optimizer: "optax.GradientTransformation | None" = None
    rough: bool = False
    """Whether to ignore the sharing of errors, stop early, and hold a parabola only loosely."""

    def roughly(self) -> Self:
        """Return the solver of first orbits: two bodies, and the default optimiser."""
        return type(self)(parabolic=self.parabolic, wide=self.wide, rough=True)

    @property
    def constants(self) -> Float[np.ndarray, " k"]:
        """The first values of the unknowns that follow the state."""
        return np.array([self.dynamics.parameters.get(name, 0) for name in self.free], float)

    def fit(self, orbits: Estimates, which: Bool[np.ndarray, " b"]) -> None:
        """Minimise the chosen orbits, and find their residuals and outlier scores."""
        self.descend(orbits, which)
        self.assess(orbits, which & orbits.found)

    def descend(
        self,
        orbits: Estimates,
        which: Bool[np.ndarray, " b"],
        *,
        max_steps: Int[np.ndarray, " b"] | int | None = None,
        tolerance: Float[np.ndarray, " b"] | float | None = None,
        coordinates: int | None = None,
    ) -> None:
        """Move the chosen orbits to the least chi-square of the observations that they use.

        Args:
            tolerance: the gain in chi-square that is not worth a further step.
            coordinates: how many of the chart's may change; by default all.
        """
        chosen = np.flatnonzero(which)
        if not len(chosen):
            return
        task = take(self._task(orbits, max_steps, tolerance, coordinates), chosen)
        lengths = orbits.arcs.segments.count(orbits.used)[chosen]
        descent = self._begin(orbits, chosen)
        while not descent.progress.done.all():
            live = np.flatnonzero(~descent.progress.done)
            unknowns = np.asarray(descent.unknowns)
            root = np.asarray(descent.best.root)
            self._refresh(orbits, chosen[live], unknowns[live], root[live])
            shape = shape_for(len(live), lengths[live].sum(), wide=self.wide)
            for run, rows in pack(lengths[live], shape):
                members = live[run]
                lanes = filled(members, shape.lanes)
                tile = self._tile(orbits, chosen[members], take(task, lanes), rows, shape)
                wanted = np.arange(shape.lanes) < len(members)
                moved = self._step_tile(
                    orbits, chosen[lanes], wanted, take(descent, lanes), tile, shape
                )
                for whole, part in zip(tree.leaves(descent), tree.leaves(moved), strict=True):
                    whole[members] = np.asarray(part)[: len(members)]

        minimum = descent.progress.best
        orbits.unknowns[chosen] = descent.unknowns
        orbits.root[chosen] = descent.best.root
        orbits.triangle[chosen] = descent.best.triangle
        orbits.loss[chosen] = minimum.chi_square
        orbits.converged[chosen] = minimum.converged
        orbits.steps[chosen] += minimum.steps

    def assess(self, orbits: Estimates, which: Bool[np.ndarray, " b"]) -> None:
        """Find the residuals and outlier scores of the chosen orbits' active observations."""
        chosen = np.flatnonzero(which)
        if not len(chosen):
            return
        self._refresh(orbits, chosen, orbits.unknowns[chosen], orbits.root[chosen])
        table = orbits.arcs.table
        seen = orbits.select(chosen, orbits.active)
        shape = shape_for(0, len(seen.rows), wide=self.wide)
        change = np.nan_to_num(orbits.unknowns - orbits.reference)

        def judge(part: Selection, _: np.ndarray) -> tile_programs.Judgement:
            states = orbits.unknowns[part.orbit, :6]
            return _judge(
                conic_offsets(states, part.dt, table.sightlines(part.rows), shape),
                orbits.perturbation.take(part.places, 0),
                change.take(part.orbit, 0),
                orbits.root.take(part.orbit, 0),
                table.weight.take(part.rows, 0),
                orbits.used[part.places],
            )

        judged = map_fixed(judge, seen._replace(segments=None), shape.rows)  # type: ignore[arg-type]
        orbits.residuals[seen.places] = judged.residuals
        orbits.scores[seen.places] = judged.score
        misses = np.where(orbits.used[seen.places], judged.chi_square, 0)
        orbits.scatter[chosen] = seen.segments.sum(misses)

    @property
    def _conic(self) -> Conic:
        return Conic(np.float64(self.parabolic), np.float64(self.parabolic and not self.rough))

    def _task(
        self,
        orbits: Estimates,
        max_steps: np.ndarray | int | None,
        tolerance: np.ndarray | float | None,
        coordinates: int | None,
    ) -> Task:
        """Return what every orbit is to do, with the defaults filled in."""
        count, size = orbits.unknowns.shape
        if max_steps is None:
            damped = self.optimizer is None or is_damped(self.optimizer)
            max_steps = MAX_STEPS if damped else optimiser.FIRST_ORDER_STEPS
        if tolerance is None:
            tolerance = ROUGH_TOLERANCE if self.rough else optimiser.TOLERANCE
        changing = size if coordinates is None else coordinates
        dof = orbits.dof + size - changing
        goal = optimiser.Goal(dof, np.full(count, max_steps, int), np.full(count, tolerance))  # type: ignore[arg-type]
        conic = tree.map(lambda flag: np.full(count, flag), self._conic)
        return Task(goal, conic, np.tile(np.arange(size) < changing, (count, 1)))  # type: ignore[arg-type]

    def _begin(self, orbits: Estimates, chosen: Int[np.ndarray, " k"]) -> Descent:
        program = _lanewise(tile_programs.begin, wide=self.wide)
        units = np.array([UNITS[name] for name in self.free], float)
        starts = orbits.unknowns[chosen], orbits.arcs.table.observer_states(orbits.anchor[chosen])
        lanes = shape_for(len(chosen), 0, wide=self.wide).lanes
        return map_fixed(
            lambda part, _: program(*part, units, self._conic, optimizer=self.optimizer),
            starts,
            lanes,
        )

    def _is_perturbed(self, orbits: Estimates) -> bool:
        """Return whether any residual can differ from that of a conic's direction."""
        radar = orbits.arcs.table.echoes is not None and not self.rough
        return radar or not is_conic(self.dynamics)

    def _refresh(
        self, orbits: Estimates, which: np.ndarray, unknowns: np.ndarray, root: np.ndarray
    ) -> None:
        """Integrate those of some orbits whose perturbations do not hold at these unknowns."""
        if not self._is_perturbed(orbits):
            return
        stale = perturbations.is_stale(orbits, which, unknowns, root)
        if stale.any():
            perturbations.integrate(
                orbits, which[stale], unknowns[stale], self.dynamics, self.free, wide=self.wide
            )

    def _tile(
        self,
        orbits: Estimates,
        members: Int[np.ndarray, " k"],
        task: Task,
        size: int,
        shape: TileShape,
    ) -> _Tile:
        """Lay the used observations of some orbits in `size` rows. Spare rows weigh nothing."""
        table = orbits.arcs.table
        seen = orbits.select(members, orbits.used)
        real = np.arange(size) < len(seen.rows)
        if not real.any():
            seen = orbits.select(members[:1], np.ones(len(orbits.used), bool))
        padding = filled(np.arange(len(seen.rows)), size)
        rows = seen.rows[padding]
        lane = seen.segments.owner[padding].astype(np.int32)

        if self.rough:
            weight = table.weight.take(rows, 0) * real[:, None, None]
            whiten = Whitening(weight, np.zeros((0, size, 2)), np.zeros((0, size), np.int32))  # type: ignore[arg-type]
        else:
            weight = row_weights(table.errors.independent.take(rows, 0)) * real[:, None, None]
            whiten = _whitener(weight, relabelled(take(table.errors.shared, rows), lane))
        lines = table.sightlines(rows)
        if size == shape.rows:  # a longer tile is cut up on the host at each step
            lines = on_device(lines)
        perturbation = orbits.perturbation.take(seen.places[padding], 0)
        return _Tile(lane, seen.dt[padding], lines, *on_device((perturbation, whiten, task)))

    def _step_tile(
        self,
        orbits: Estimates,
        lanes: Int[np.ndarray, " lanes"],
        wanted: Bool[np.ndarray, " lanes"],
        descent: Descent,
        tile: _Tile,
        shape: TileShape,
    ) -> Descent:
        """Step the orbits in a tile's lanes, until most are done or need another integration."""
        update = _lanewise(tile_programs.update, wide=self.wide)
        fewest = _LEAST_OCCUPANCY * wanted.sum()
        reference = orbits.reference[lanes]
        unknowns = np.asarray(descent.unknowns)
        while wanted.sum() > fewest:
            conic = conic_offsets(unknowns[:, :6].take(tile.lane, 0), tile.dt, tile.lines, shape)
            change = np.where(np.isnan(reference), 0, unknowns - reference)
            triangle = _reduce(conic, tile.perturbation, change, tile.lane, tile.whiten)
            descent = update(descent, triangle, tile.task, wanted, optimizer=self.optimizer)
            unknowns = np.asarray(descent.unknowns)
            wanted = wanted & ~np.asarray(descent.progress.done)
            if self._is_perturbed(orbits):
                wanted &= ~perturbations.is_stale(
                    orbits, lanes, unknowns, np.asarray(descent.best.root)
                )
        return descent
