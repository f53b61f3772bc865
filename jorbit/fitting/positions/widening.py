"""Fits about the Earth, driven from the host: a short piece of each arc first, then wider ones.

A satellite makes up to 16 turns a day, so a first orbit predicts only its neighbours, and the whole
arc is costly to integrate. The steps, the starts and the verdicts are those of `search.py`. But the
host calls the integrator between the steps, so that it is compiled once and runs on every core.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import tree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jorbit.errors import InputError
from jorbit.fitting import optimiser
from jorbit.fitting.compiled_loop import Descent, Settings, Solution, begin_descent, descend
from jorbit.fitting.levenberg_marquardt import is_damped
from jorbit.fitting.positions.search import (
    ROUNDS,
    Attempt,
    Job,
    Trials,
    next_used,
    report,
    trials_of,
)
from jorbit.fitting.problem import Data, Model, state_scale
from jorbit.fitting.result import Fit
from jorbit.records.forces import EARTH_PARAMETERS
from jorbit.runtime.batching import concatenate, filled, map_fixed, take
from jorbit.runtime.programs import stored

# The first piece has at least so many times: enough to tell a right start from a wrong one, and if
# outliers are expected, to outvote them.
_FIRST_TIMES = 4
_FIRST_TIMES_IF_ROBUST = 12
# Each piece reaches this many times as far as the last. An error in the period then grows as much,
# and one in the drag by the square, which leaves both nearly linear.
_GROWTH = 8.0
# A start that meets the first piece to this share of its distance is right, and no other is tried.
_CONFIRMED = 1e-4
# A piece that is not the last is *rough*: it only gives a start, and may end a sigma from its best.
_ROUGH_TOLERANCE = 1.0
_ROUGH_STEPS = 40
# The integrator has one program for fewer orbits than this, and another for more.
_FEWEST_IN_A_BLOCK = 8
_LANES = 16
_ROWS_IN_A_STEP = 16_384
_ROWS_IN_A_GROUP = 500_000  # whose Jacobians take 200 MB


def lanes_for(problems: int, observations: int) -> int:
    """Return how many problems go through the small programs at once."""
    many = problems >= _FEWEST_IN_A_BLOCK and _LANES * observations <= _ROWS_IN_A_STEP
    return _LANES if many else 1


class _Linearised(NamedTuple):
    """A law of motion that holds near one integrated path, at the times of that path alone."""

    mu: Float[Array, ""]
    degree: Int[Array, ""]
    parameters: dict[str, ArrayLike]
    reference: Float[Array, " 8"]
    """The state and the parameters that the path began with."""
    states: Float[Array, "m 6"]
    jacobian: Float[Array, "m 6 k"]

    def replace(self, **parameters: ArrayLike) -> Self:
        return self._replace(parameters=self.parameters | parameters)

    def __call__(self, state: Array, epoch: Array, dt: Array) -> Float[Array, "m 6"]:
        strengths = jnp.array([self.parameters[name] for name in EARTH_PARAMETERS])
        change = jnp.append(state, strengths) - self.reference
        return self.states + self.jacobian @ change[: self.jacobian.shape[-1]]


class _Step(NamedTuple):
    """A minimisation between two integrations."""

    descent: Descent
    x: Float[Array, " p"]
    """The point to integrate next."""
    solution: Solution


def _step_of(descent: Descent) -> _Step:
    return _Step(descent, descent.progress.x, descent.solution)


def _first_step(settings: Settings, x: Array, data: Data) -> _Step:
    return _step_of(begin_descent(x, data, jnp.array(True), settings))


def _next_step(
    settings: Settings, model: Model, now: Descent, data: Data, max_steps: Array, tolerance: Array
) -> _Step:
    return _step_of(descend(model, settings, max_steps, now, data, tolerance))


def _trials(settings: Settings, model: Model, job: Job) -> Trials:
    return trials_of(model, settings, job)


def _inliers(
    settings: Settings, model: Model, solution: Solution, data: Data, rounds: Array
) -> Array:
    return next_used(model, settings, solution, data, rounds)


def _report(settings: Settings, model: Model, job: Job, attempt: Attempt) -> Fit:
    return report(model, settings, job, attempt)


@functools.partial(stored, static=("function", "settings"), quick_compile=True)
def _on_lanes(arguments: tuple, *, function: Callable, settings: Settings) -> PyTree:
    return jax.vmap(functools.partial(function, settings))(*arguments)


def _put(whole: PyTree, rows: Int[np.ndarray, " k"], part: PyTree) -> None:
    for column, values in zip(tree.leaves(whole), tree.leaves(part), strict=True):
        column[rows] = values


def _first_piece(data: Data, mu: float, count: int) -> Bool[np.ndarray, " m"]:
    """Return the observations of one problem to begin with: close together, and near the middle."""
    times = np.unique(data.times[data.active])
    if len(times) <= count:
        return np.asarray(data.active)
    firsts = times[: 1 - count]
    lasts = times[count - 1 :]
    centres = (firsts + lasts) / 2
    from_middle = abs(centres - data.anchor) / (times[-1] - times[0])
    best = np.argmin((lasts - firsts) * (1 + from_middle))
    distance = np.linalg.norm(data.values[np.argmin(abs(data.times - centres[best]))])
    radian = np.sqrt(distance**3 / mu)  # the seconds in which a circular orbit turns 1 rad
    first = min(firsts[best], centres[best] - radian)
    last = max(lasts[best], centres[best] + radian)
    return np.asarray(data.active & (data.times >= first) & (data.times <= last))


def _wider_piece(
    data: Data, piece: Bool[np.ndarray, "n m"], whole: Bool[np.ndarray, "n m"]
) -> Bool[np.ndarray, "n m"]:
    """Return the observations to fit after those of `piece`, with at least one more of `whole`."""
    distance = abs(np.asarray(data.times - data.anchor[:, None]))
    reach = np.where(piece, distance, 0).max(1)
    nearest_new = np.where(whole & ~piece, distance, np.inf).min(1)
    reach = np.maximum(_GROWTH * reach, nearest_new)
    # A piece that is most of the arc would cost as much as all of it.
    reach[2 * reach > np.where(whole, distance, 0).max(1)] = np.inf
    return whole & (distance <= reach[:, None])


@dataclasses.dataclass(frozen=True)
class _Fitter:
    """What the problems of a batch share. Every array that its methods take has a row for each."""

    model: Model
    settings: Settings
    max_steps: int
    lanes: int
    fewest_orbits: int
    """A smaller batch is padded to this, so that the last few to converge compile nothing new."""
    most_observations: int
    """Of any problem, not counting its padding."""

    def _each(self, function: Callable, *arguments: PyTree) -> PyTree:
        """Return `function(settings, *arguments)` of each problem."""
        return map_fixed(
            lambda part, _: _on_lanes(part, function=function, settings=self.settings),
            arguments,
            self.lanes,
        )

    @property
    def _without_dynamics(self) -> Model:
        return dataclasses.replace(self.model, dynamics=None)  # type: ignore[arg-type]

    def _linearised(self, x: np.ndarray, data: Data, times: Float[np.ndarray, "n k"]) -> Model:
        """Integrate the orbits x from their anchors, and return models that hold near them."""
        earth = self.model.dynamics
        constants = earth.parameters | self.model.constants(x, data)  # type: ignore[arg-type]
        strengths = {name: np.broadcast_to(constants[name], len(x)) for name in EARTH_PARAMETERS}
        states = x[:, :6] * data.scale

        orbits = filled(np.arange(len(x)), max(len(x), self.fewest_orbits))
        own = {name: strengths[name][orbits] for name in data.parameters}
        # One program serves for any number of times: the observations, a prior's epoch, or fewer.
        wanted = filled(np.arange(times.shape[1]), self.most_observations + 1)
        wanted[-1] = times.shape[1] - 1
        paths = earth.replace(**own).paths(  # type: ignore[attr-defined]
            states[orbits],
            data.anchor[orbits],
            times[orbits][:, wanted],
            derivatives=8 if self.model.free else 6,
        )
        back = np.minimum(np.arange(times.shape[1]), self.most_observations)
        linearised = _Linearised(
            np.full(len(x), earth.mu),  # type: ignore[arg-type]
            np.full(len(x), earth.degree),  # type: ignore[arg-type, attr-defined]
            strengths,  # type: ignore[arg-type]
            np.column_stack([states, *strengths.values()]),  # type: ignore[arg-type]
            paths.states[: len(x), back],
            paths.jacobian[: len(x), back],
        )
        return dataclasses.replace(self.model, dynamics=linearised)

    def _minimise(self, x: np.ndarray, data: Data, rough: Bool[np.ndarray, " n"]) -> Solution:
        """Return the least chi-square of the used observations, starting from x."""
        times = np.where(data.active, data.times, data.anchor[:, None])
        if data.prior is not None:
            times = np.column_stack([times, data.prior.epoch])
        tolerance = np.where(rough, _ROUGH_TOLERANCE, optimiser.TOLERANCE)
        max_steps = np.full(len(x), self.max_steps)
        if is_damped(self.settings.optimizer):
            max_steps[rough] = min(self.max_steps, _ROUGH_STEPS)

        step = self._each(_first_step, x, data)
        while not step.descent.done.all():
            live = np.flatnonzero(~step.descent.done)
            own = take(data, live)
            model = self._linearised(step.x[live], own, times[live])
            descent = take(step.descent, live)
            limits = max_steps[live], tolerance[live]
            _put(step, live, self._each(_next_step, model, descent, own, *limits))
        return step.solution

    def _fit_piece(self, x: np.ndarray, data: Data, rough: Bool[np.ndarray, " n"]) -> Attempt:
        """Fit the active observations, and if the fit is robust, settle which are outliers."""
        data = data._replace(used=np.array(data.used))  # type: ignore[arg-type]
        solution = self._minimise(x, data, rough)
        for rounds in range(ROUNDS if self.settings.leverage else 0):
            count = np.full(len(x), rounds)
            used = self._each(_inliers, self._without_dynamics, solution, data, count)
            again = np.flatnonzero((used != data.used).any(1) & np.isfinite(solution.chi_square))
            if not len(again):
                break
            data.used[again] = used[again]
            better = self._minimise(np.asarray(solution.x[again]), take(data, again), rough[again])
            _put(solution, again, better._replace(steps=better.steps + solution.steps[again]))

        left_out = (data.active & ~data.used).sum(1)
        loss = solution.chi_square / np.maximum(data.used.sum(1), 1) * np.sqrt(1 + left_out)
        return Attempt(solution, np.array(data.anchor), np.array(data.scale), data.used, loss)  # type: ignore[arg-type]

    def _best_start(self, jobs: Job, rough: Bool[np.ndarray, " n"]) -> Attempt:
        """Fit the active observations from each trial orbit in turn, until one is surely right."""
        trials = self._each(_trials, self._without_dynamics, jobs)
        data = jobs.data
        weights = np.sum(data.weight.reshape(*data.times.shape, -1) ** 2, -1) / 3
        sizes = np.where(data.active, weights * np.sum(data.values**2, -1), 0)
        confirmed = _CONFIRMED**2 * sizes.sum(1) / np.maximum(data.active.sum(1), 1)

        def follow(rank: int, rows: np.ndarray) -> Attempt:
            trial = tree.map(lambda column: column[rows, rank], trials)
            used = trial.used if self.settings.leverage else data.active[rows]
            posed = take(data, rows)._replace(anchor=trial.anchor, scale=trial.scale, used=used)
            return self._fit_piece(trial.x, posed, rough[rows])

        best = follow(0, np.arange(len(rough)))
        for rank in range(1, trials.x.shape[1]):
            doubtful = np.flatnonzero(jobs.valid & ~(best.loss < confirmed))
            if not len(doubtful):
                break
            attempt = follow(rank, doubtful)
            better = np.flatnonzero(attempt.loss < best.loss[doubtful])
            _put(best, doubtful[better], take(attempt, better))
        return best

    def _search(self, jobs: Job) -> Attempt:
        """Fit positions with no guess."""
        whole = np.asarray(jobs.data.active)
        count = _FIRST_TIMES_IF_ROBUST if self.settings.leverage else _FIRST_TIMES
        problems = (tree.map(operator.itemgetter(row), jobs) for row in range(len(whole)))
        active = np.array([_first_piece(job.data, job.mu, count) for job in problems])
        first = jobs._replace(data=jobs.data._replace(active=active))  # type: ignore[arg-type]
        best = self._best_start(first, rough=(active != whole).any(1))
        while True:
            rows = np.flatnonzero((active != whole).any(1) & np.isfinite(best.loss))
            if not len(rows):
                return best
            last = take(best, rows)
            data = take(jobs.data, rows)._replace(anchor=last.anchor, scale=last.scale)
            wider = _wider_piece(data, active[rows], whole[rows])
            data = data._replace(active=wider, used=last.used | (wider & ~active[rows]))  # type: ignore[arg-type]
            active[rows] = wider
            rough = (wider != whole[rows]).any(1)
            attempt = self._fit_piece(np.asarray(last.solution.x), data, rough)
            # Too much drag, as a short piece may give, brings a low orbit down.
            fallen = np.flatnonzero(~np.isfinite(attempt.loss) & last.solution.x[:, 6:].any(1))
            if len(fallen):
                x = np.array(last.solution.x[fallen])
                x[:, 6:] = 0
                _put(attempt, fallen, self._fit_piece(x, take(data, fallen), rough[fallen]))
            attempt.solution.steps[:] += last.solution.steps
            _put(best, rows, attempt)

    def _from_guess(self, jobs: Job) -> Attempt:
        """Fit the whole arc at once, since a piece of other measurements may fix no orbit."""
        unmoved = np.zeros((len(jobs.valid), len(self.model.free)))
        at_epoch = jobs.data._replace(anchor=jobs.epoch)
        guess = np.column_stack([jobs.guess, unmoved])  # type: ignore[list-item]
        model = self._linearised(guess, at_epoch, np.asarray(jobs.data.anchor[:, None]))
        states = model.dynamics.states[:, 0]  # type: ignore[attr-defined]
        scale = np.asarray(jax.vmap(state_scale)(states, jobs.mu))
        x = np.column_stack([states / scale, unmoved])
        return self._fit_piece(x, jobs.data._replace(scale=scale), np.zeros(len(x), bool))  # type: ignore[arg-type]

    def fit(self, jobs: Job) -> Fit:
        """Return the fits of some problems."""
        attempt = self._search(jobs) if jobs.guess is None else self._from_guess(jobs)
        x = attempt.solution.x
        failed = ~(np.isfinite(attempt.loss) & jobs.valid)
        x[failed] = np.nan
        attempt.used[failed] = jobs.data.active[failed]  # what was never reached is no outlier
        data = jobs.data._replace(anchor=attempt.anchor, scale=attempt.scale)
        model = self._linearised(np.asarray(x), data, np.asarray(jobs.epoch[:, None]))
        return self._each(_report, model, jobs, attempt)


def _require_loaded(model: Model, jobs: Job) -> None:
    loaded = model.dynamics.environment  # type: ignore[attr-defined]
    times = np.append(jobs.data.times[jobs.valid], jobs.epoch[jobs.valid])
    outside = times[(times < loaded.start) | (times > loaded.stop)]
    if len(outside):
        raise InputError(
            f"The time {outside[0]:.10g} s is outside the span that this Earth was loaded for. "
            "Load a wider span. If that is a Julian date, give earth.seconds(date)."
        )


def fit_jobs(model: Model, jobs: Job, max_steps: int, *, settings: Settings) -> Fit:
    """Fit a flat batch of problems, whose values are known and whose dynamics is an `Earth`."""
    jobs = jax.device_get(jobs)
    _require_loaded(model, jobs)
    problems, observations = jobs.data.times.shape
    fitter = _Fitter(
        model,
        settings,
        max_steps,
        lanes=lanes_for(problems, observations),
        fewest_orbits=_FEWEST_IN_A_BLOCK if problems >= _FEWEST_IN_A_BLOCK else 1,
        most_observations=int(np.flatnonzero(jobs.data.active.any(0)).max(initial=0)) + 1,
    )
    groups = -(-problems * observations // _ROWS_IN_A_GROUP)
    rows = np.array_split(np.arange(problems), min(groups, problems))
    return concatenate([fitter.fit(take(jobs, group)) for group in rows])
