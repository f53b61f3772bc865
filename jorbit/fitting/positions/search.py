"""From trial orbits to a finished fit of positions, in compiled code.

A fit grows its arc from the observations that a start is near, drops outliers, and if it is poor
tries another start.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jorbit.conics.propagation import propagate
from jorbit.dynamics.two_body import TwoBody
from jorbit.fitting import outliers
from jorbit.fitting.compiled_loop import (
    Settings,
    Solution,
    degrees_of_freedom,
    differentiable,
    minimise,
    unsolved,
)
from jorbit.fitting.positions.first_orbit import Starts, starts_from_positions
from jorbit.fitting.positions.sizes import fits_in_a_group
from jorbit.fitting.problem import Data, Model, cartesian, position, state_scale, weigh
from jorbit.fitting.result import (
    DETERMINED_FRACTION,
    POOR_FIT_SIGMAS,
    Fit,
    is_unphysical,
    status_of,
)
from jorbit.runtime.batched_loop import in_groups, select
from jorbit.runtime.linalg import inverse
from jorbit.status import Status
from jorbit.units import implied_speed_unit

# The most starts to try before accepting a poor fit. They are the best of 2 + `_PAIRS` candidates
# (2 + `_ROBUST_PAIRS` if robust; twice as many if mu is fitted), so trying more than that needs
# more pairs too. A caller's guess is the only start.
_ATTEMPTS = 4
ROUNDS = 16  # of growing the arc or dropping outliers, for each start
_PAIRS = 3  # of observations; the transfer orbit between each pair is a candidate start
# With a third of the data bad, all of ten pairs fail three times in a thousand.
_ROBUST_PAIRS = 10
# A miss below this fraction of the distance is nearly linear in the orbit, and safe to fit.
_REACH = 0.2
# An outlier is as rare as a normal deviate this large: one good observation in 4,000 is lost.
_OUTLIER_SIGMAS = 3.5
# With no sigmas, a fit is poor if it misses by this fraction of the size of the data.
_POOR_FRACTION = 0.05
# Where outliers or encounters are expected, a start leaves out misses of this many median ones.
_SAFE_MULTIPLE = 4
_ROUNDING = 1e-24  # a squared miss, against the squared size of the data, that is only rounding
_SINGULAR = 1e20  # a ratio of variances beyond which some direction is not constrained at all


class Job(NamedTuple):
    """One problem, as the user posed it. `data.anchor` is a time in the middle of the arc."""

    data: Data
    mu: Float[Array, ""]
    epoch: Float[Array, ""]
    guess: Float[Array, "6"] | None
    valid: Bool[Array, ""]


class Attempt(NamedTuple):
    """Where one start led."""

    solution: Solution
    anchor: Float[Array, ""]
    scale: Float[Array, "6"]
    used: Bool[Array, " m"]
    loss: Float[Array, ""]
    """The chi-square per degree of freedom, raised for each observation that was left out."""


class _Search(NamedTuple):
    """The state of the loop over starts, and over the rounds of each."""

    best: Attempt
    x: Float[Array, " p"]
    """The unknowns from which the next minimisation starts."""
    used: Bool[Array, " m"]
    attempt: Int[Array, ""]
    """Which of the trials is being followed."""
    rounds: Int[Array, ""]
    steps: Int[Array, ""]
    done: Bool[Array, ""]


class Trials(NamedTuple):
    """The k starts of one problem, best first."""

    anchor: Float[Array, " k"]
    scale: Float[Array, "k 6"]
    x: Float[Array, "k p"]
    used: Bool[Array, "k m"]


def _reach(data: Data) -> Array:
    """Return the chi-square of a miss of _REACH times the distance, at each observation."""
    weight = jnp.sum(data.weight.reshape(len(data.times), -1) ** 2, 1) / 3
    return _REACH**2 * jnp.sum(data.values**2, 1) * weight


def trials_of(model: Model, settings: Settings, job: Job) -> Trials:
    """Return the starts to try, best first, each with the observations that it can begin on."""
    data = job.data
    mu = job.mu
    if job.guess is None:
        pairs = _ROBUST_PAIRS if settings.leverage else _PAIRS
        starts = starts_from_positions(
            data.times, data.values, data.active, mu, pairs=pairs, free_mu="mu" in model.free
        )
    else:
        state = model.dynamics.replace(**data.parameters)(
            job.guess, job.epoch, (data.anchor - job.epoch)[None]
        )
        starts = Starts(data.anchor[None], state, mu[None])
    scale = jax.vmap(state_scale)(starts.state, starts.mu)
    constants = [starts.mu / mu if name == "mu" else 0 * starts.mu for name in model.free]
    x = jnp.column_stack([starts.state / scale, *constants])
    if job.guess is not None:
        return Trials(starts.time, scale, x, data.active[None])

    predicted = propagate(
        starts.state[:, None], data.times[None] - starts.time[:, None], starts.mu[:, None]
    )
    miss = jnp.sum(weigh(data.weight[None], predicted[..., :3] - data.values[None]) ** 2, -1)
    # Logarithms let neither an outlier nor a lost phase at the far end hide a good start.
    score = jnp.sum(jnp.where(data.active[None], jnp.log(miss + 1e-12 * _reach(data)[None]), 0), 1)
    order = jnp.argsort(jnp.where(jnp.isnan(score), jnp.inf, score))[:_ATTEMPTS]

    def safe(miss: Array) -> Array:
        near = miss <= _reach(data)
        # An outlier, or the far side of an encounter with a planet, must wait for a better orbit.
        if settings.leverage or not isinstance(model.dynamics, TwoBody):
            near &= miss <= _SAFE_MULTIPLE * outliers.masked_median(miss, data.active)
        return data.active & (near | ((near & data.active).sum() < 3))

    return Trials(starts.time[order], scale[order], x[order], jax.vmap(safe)(miss[order]))


def _posed(data: Data, anchor: Array, scale: Array, used: Array) -> Data:
    return data._replace(anchor=anchor, scale=scale, used=used)


def _dof(model: Model, data: Data) -> Array:
    extra = (model.chart is not cartesian) + (0 if data.prior is None else len(data.prior.mean))
    return degrees_of_freedom(data, extra, 6 + len(model.free))


def _is_good(model: Model, settings: Settings, solution: Solution, data: Data) -> Array:
    if settings.known_sigma:
        limit = outliers.chi_square_limit(_dof(model, data), POOR_FIT_SIGMAS)
    else:
        limit = _POOR_FRACTION**2 * jnp.sum(jnp.where(data.used[:, None], data.values, 0) ** 2)
    return (solution.chi_square <= limit) & (2 * data.used.sum() > data.active.sum())


def next_used(
    model: Model, settings: Settings, solution: Solution, data: Data, rounds: Array
) -> Array:
    """Return the observations to fit next: the inliers if robust, or else a longer arc."""
    if solution.leverage is not None:
        score = outliers.leave_one_out_scores(solution.residuals, solution.leverage, data.used)
        limit = outliers.chi_square_limit(jnp.array(data.values.shape[-1]), _OUTLIER_SIGMAS)
        # With no sigmas the median sets the limit, and exact data must not lose points to their
        # rounding.
        limit = limit if settings.known_sigma else _ROUNDING * jnp.max(data.values**2)
        limit = jnp.maximum(
            limit, outliers.MEDIAN_MULTIPLE * outliers.masked_median(score, data.active)
        )
        worst = jnp.max(jnp.where(data.used, score, 0))
        return data.active & outliers.is_inlier(score, data.used, limit, worst, rounds)
    if model.measure is not position:
        return data.active
    grown = data.active & (data.used | (jnp.sum(solution.residuals**2, 1) <= _reach(data)))
    return jnp.where((grown == data.used).all() | (rounds == ROUNDS - 2), data.active, grown)


def _review(
    model: Model,
    settings: Settings,
    search: _Search,
    solution: Solution,
    data: Data,
    trials: Trials,
) -> _Search:
    """After a minimisation: go on with other observations, start again elsewhere, or stop."""
    used = next_used(model, settings, solution, data, search.rounds)
    failed = ~jnp.isfinite(solution.chi_square)
    ended = (used == data.used).all() | (search.rounds == ROUNDS - 1) | failed
    left_out = (data.active & ~data.used).sum()
    loss = solution.chi_square / jnp.maximum(_dof(model, data), 1) * (1 + left_out) ** 0.5
    good = _is_good(model, settings, solution, data) & solution.converged
    improved = ended & (good | (loss < search.best.loss))
    latest = Attempt(solution, data.anchor, data.scale, data.used, loss)

    attempt = search.attempt + ended
    following = _Search(
        best=select(improved, latest, search.best),
        x=select(ended, trials.x[attempt], solution.x),
        used=select(ended, trials.used[attempt], used),
        attempt=attempt,
        rounds=jnp.where(ended, 0, search.rounds + 1),
        steps=search.steps + solution.steps,
        done=ended & (good | (attempt == len(trials.x))),
    )
    return select(search.done, search, following)


def _all_trials(model: Model, jobs: Job, max_steps: Array, *, settings: Settings) -> Trials:
    # Reverse mode cannot pass through the search; `differentiable` supplies derivatives at its end.
    model, jobs = lax.stop_gradient((model, jobs))
    return jax.vmap(functools.partial(trials_of, model, settings))(jobs)


def _search(
    trials: Trials, model: Model, jobs: Job, max_steps: Array, *, settings: Settings
) -> Attempt:
    model, jobs = lax.stop_gradient((model, jobs))

    def begin(job: Job, trials: Trials) -> _Search:
        nothing = unsolved(trials.x[0] * jnp.nan, job.data, settings)
        best = Attempt(
            nothing, trials.anchor[0], trials.scale[0], job.data.active, nothing.chi_square
        )
        zero = jnp.int32(0)
        return _Search(best, trials.x[0], trials.used[0], zero, zero, zero, ~job.valid)

    def current(search: _Search, data: Data, trials: Trials) -> Data:
        return _posed(
            data, trials.anchor[search.attempt], trials.scale[search.attempt], search.used
        )

    def one_round(search: _Search) -> _Search:
        data = jax.vmap(current)(search, jobs.data, trials)
        solution = minimise(model, search.x, data, ~search.done, max_steps, settings)
        return jax.vmap(functools.partial(_review, model, settings))(search, solution, data, trials)

    search = lax.while_loop(
        lambda search: ~search.done.all(), one_round, jax.vmap(begin)(jobs, trials)
    )
    return search.best._replace(
        solution=search.best.solution._replace(steps=search.steps, leverage=None)
    )


def report(model: Model, settings: Settings, job: Job, attempt: Attempt) -> Fit:
    """Return the fit that an attempt found, at the job's epoch and with its verdicts."""
    data = _posed(job.data, attempt.anchor, attempt.scale, attempt.used)
    solution = differentiable(model, attempt.solution, data)
    dof = _dof(model, data) + jnp.sum(jnp.diag(solution.root) == 0)
    root = (
        solution.root
        if settings.known_sigma
        else solution.root * jnp.sqrt(solution.chi_square / dof)
    )

    def at_epoch(x: Array) -> Array:
        state, dynamics, _ = model.orbit(x, data)
        return model.unknowns(
            dynamics(state, data.anchor, (job.epoch - data.anchor)[None])[0], dynamics
        )

    def along(column: Array) -> tuple[Array, Array]:
        return jax.jvp(at_epoch, (solution.x,), (column,))

    unknowns, root_at_epoch = jax.vmap(along, 1, (None, 1))(root)
    # The unknowns are of order 1, so their variances are relative ones. Exact data with no sigmas
    # have no variance even where nothing constrains them, which only the rank reveals.
    orbital = len(solution.x) - len(model.free_forces)
    least_variance = jnp.min(jnp.diag(solution.root)[:orbital] ** 2)
    full_rank = jnp.sum(solution.root[:orbital] ** 2) < _SINGULAR * least_variance
    determined = (jnp.sum(root[:orbital] ** 2, 1).max() < DETERMINED_FRACTION**2) & full_rank
    good = _is_good(model, settings, solution, data)
    errors = weigh(
        1 / data.weight if data.weight.ndim == 2 else inverse(data.weight), solution.residuals
    )
    degree = getattr(model.dynamics, "degree", None)  # only the Earth's field has one
    if degree is not None and model.measure is position and not settings.known_sigma:
        from jorbit.fitting.positions.misfit import is_unexplained

        good &= ~is_unexplained(
            unknowns[:6], data.times - job.epoch, data.values, errors, data.used, degree, model.free
        )
    parameters = dict(zip(model.free, unknowns[6:], strict=True))
    unphysical = job.valid & is_unphysical(
        unknowns[:6], parameters.get("mu", job.mu), implied_speed_unit(job.mu)
    )
    status = status_of(job.valid, solution.converged, good, determined)
    return Fit(
        state=unknowns[:6],
        epoch=job.epoch,
        mu=parameters.get("mu", job.mu),
        parameters=parameters,
        full_covariance=jnp.where(determined, root_at_epoch @ root_at_epoch.T, jnp.nan),
        residuals=jnp.where(data.active[:, None], -errors, jnp.nan),
        used=data.used,
        outliers=data.active & ~data.used,
        chi_square=solution.chi_square,
        dof=dof,
        steps=solution.steps,
        converged=solution.converged,
        good=good & ~unphysical,
        determined=determined,
        status=jnp.where(unphysical, jnp.int32(Status.UNPHYSICAL), status),
    )


def _all_reports(
    attempts: Attempt, model: Model, jobs: Job, max_steps: Array, *, settings: Settings
) -> Fit:
    return jax.vmap(functools.partial(report, model, settings))(jobs, attempts)


# The steps of fitting a flat batch. Each after the first takes the result of the one before.
STAGES = _all_trials, _search, _all_reports


def fit_jobs(model: Model, jobs: Job, max_steps: Array, settings: Settings) -> Fit:
    """Fit a flat batch of problems, of any size."""

    def group(jobs: Job) -> Fit:
        trials = _all_trials(model, jobs, max_steps, settings=settings)
        attempts = _search(trials, model, jobs, max_steps, settings=settings)
        return _all_reports(attempts, model, jobs, max_steps, settings=settings)

    return in_groups(group, jobs, fits_in_a_group(jobs.data.times.shape[-1]))
