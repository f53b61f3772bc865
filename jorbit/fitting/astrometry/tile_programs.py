"""The compiled steps of a fit of astrometry. Each has a few fixed shapes, which serve any arcs.

A *tile* holds some problems, one in each *lane*, and their observations end to end as rows. For
each step, `measurement.conic_offsets` linearises the rows, `reduce` makes one small triangle of
each problem's, and `update` hands that to the optimiser loop.

Columns of a linearisation are the slopes of the residuals in the p unknowns, and then their values.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jorbit.fitting import optimiser, outliers
from jorbit.fitting.astrometry.chart import Conic, Viewpoint, from_chart, to_chart
from jorbit.fitting.levenberg_marquardt import default_optimizer
from jorbit.runtime.batched_loop import select
from jorbit.runtime.compilation import isolated
from jorbit.runtime.components import dot, product
from jorbit.runtime.linalg import group_triangles, in_whole_vectors
from jorbit.sky.whitening import Shared, Whitening, weigh_rows, whitening

if TYPE_CHECKING:
    import optax

_HOLD = 1e6  # the weight of the prior that stands in for the data on a coordinate that is held
# An orbit is vague if its uncertainty exceeds this share of its distance and speed. It lies in a
# long, bent valley, along which the optimiser would crawl to no purpose. So it is left once its
# chi-square is within so many sigmas of the expected one, and either has under one unit to gain or
# has had a few steps.
_VAGUE = 0.3
_PLAUSIBLE_SIGMAS = 2.0
_VAGUE_STEPS = 4


class Best(NamedTuple):
    """What the data say at the best orbit so far, in terms of the state and the freed constants."""

    triangle: Float[Array, "*b p+1 p+1"]
    """The R of the QR factors of the whitened columns."""
    root: Float[Array, "*b p p"]
    """The covariance is root·rootᵀ."""


class Descent(NamedTuple):
    """The state of each lane's minimisation."""

    progress: optimiser.Progress
    view: Viewpoint
    unknowns: Float[Array, "*b p"]
    """Those to evaluate next; once it is done, the best."""
    best: Best


class Task(NamedTuple):
    """What each lane is to do."""

    goal: optimiser.Goal
    conic: Conic
    free: Bool[Array, "*b p"]
    """Which of the chart's coordinates may change."""


def begin(
    unknowns: Float[Array, "b p"],
    observer: Float[Array, "b 6"],
    units: Float[Array, " k"],
    conic: Conic,
    *,
    optimizer: "optax.GradientTransformation | None",
) -> Descent:
    """Return the start of each lane's minimisation, in coordinates centred on its observer."""

    def one(unknowns: Array, observer: Array) -> Descent:
        x, view = isolated(to_chart, unknowns, observer, units)
        size = len(x)
        nothing = Best(jnp.full((size + 1, size + 1), jnp.nan), jnp.full((size, size), jnp.nan))
        progress = optimiser.begin(x, optimizer or default_optimizer())
        return Descent(progress, view, from_chart(x, view, conic)[0], nothing)

    return jax.vmap(one)(unknowns, observer)


def whitener(weight: Float[Array, "m 2 2"], shared: tuple[Shared, ...]) -> Whitening:
    """Return the whitening of a tile's rows."""
    return whitening(weight, shared)[0]


def _widened(conic: Float[Array, "m 2 7"], size: int) -> Float[Array, "m 2 size+1"]:
    """Return a conic's columns with slopes of zero for the freed constants, which it lacks."""
    return jnp.concatenate(
        [conic[..., :6], jnp.zeros((len(conic), 2, size - 6)), conic[..., 6:]], -1
    )


def _corrected(
    conic: Float[Array, "m 2 7"], perturbation: Float[Array, "m 2 p+1"], change: Float[Array, "m p"]
) -> Float[Array, "m 2 p+1"]:
    """Return a conic's columns plus the perturbation, carried linearly over a `change`."""
    size = change.shape[1]
    drift = dot(
        [perturbation[..., k] for k in range(size)], [change[:, k, None] for k in range(size)]
    )
    is_value = jnp.arange(size + 1)[None, None] == size
    return _widened(conic, size) + perturbation + jnp.where(is_value, drift[..., None], 0)


def perturb(
    conic: Float[Array, "m 2 7"],
    local: Float[Array, "m 2 7"],
    jacobian: Float[Array, "m 6 p"],
    weight: Float[Array, "m 2 2"],
    scale: Float[Array, "m p"],
) -> tuple[Float[Array, "m 2 p+1"], Float[Array, "m 2"]]:
    """Return the columns under the full dynamics less the conic's, and two squared sizes.

    The sizes are of the slopes in unknowns of the given `scale`: those of the difference, in
    sigmas, and those of the whole, in the units of the data.

    Args:
        local: the columns in the state at the time of each row.
        jacobian: of that state, in the unknowns.
    """
    slopes = product(local[..., :6], jacobian.mT)
    perturbation = jnp.concatenate([slopes, local[..., 6:]], -1) - _widened(conic, scale.shape[1])
    in_sigmas = weigh_rows(weight, perturbation[..., :-1])
    sizes = [jnp.sum((columns * scale[:, None]) ** 2, (1, 2)) for columns in (in_sigmas, slopes)]
    return perturbation, jnp.stack(sizes, -1)


def reduce(
    conic: Float[Array, "m 2 7"],
    perturbation: Float[Array, "m 2 p+1"],
    change: Float[Array, "b p"],
    lane: Int[Array, " m"],
    whiten: Whitening,
) -> Float[Array, "b p+1 p+1"]:
    """Return the triangle of each lane's whitened columns."""
    lanes, size = change.shape
    columns = _corrected(conic, perturbation, change[lane])
    # A row that is left out may not be finite, as when it follows an impact.
    columns = jnp.where(whiten.weight[:, :1, :1] != 0, columns, 0)
    return group_triangles(whiten(in_whole_vectors(columns)), lane, lanes, size + 1)


def _is_good_enough(
    minimum: optimiser.Minimum, local: optimiser.Linearisation, dof: Array
) -> Bool[Array, ""]:
    """Return whether a vague orbit fits so well that no better one need be sought."""
    vague = jnp.sum(minimum.root[:6] ** 2) > _VAGUE**2
    plausible = minimum.chi_square <= outliers.chi_square_limit(dof, _PLAUSIBLE_SIGMAS)
    nearly_there = (jnp.sum(local.projected**2) < 1) & (local.chi_square <= minimum.chi_square)
    return vague & plausible & (nearly_there | (minimum.steps >= _VAGUE_STEPS))


def update(
    descent: Descent,
    triangle: Float[Array, "b p+1 p+1"],
    task: Task,
    wanted: Bool[Array, " b"],
    *,
    optimizer: "optax.GradientTransformation | None",
) -> Descent:
    """Take one step of the optimiser in each wanted lane, whose data give these triangles."""

    def in_chart(x: Array, view: Viewpoint, triangle: Array, task: Task) -> tuple[Array, ...]:
        def values(x: Array) -> tuple[tuple[Array, Array], Array]:
            unknowns, priors = from_chart(x, view, task.conic)
            return (unknowns, priors), priors

        (slopes, prior_slopes), priors = jax.jacfwd(values, has_aux=True)(x)
        columns = jnp.concatenate([product(slopes.T, triangle[:, :-1]), prior_slopes.T], 1)
        holds = jnp.diag(jnp.where(task.free, 0, _HOLD))
        columns = jnp.concatenate([jnp.where(task.free[:, None], columns, 0), holds], 1)
        return jnp.concatenate([triangle[:, -1], priors, jnp.zeros(len(x))]), columns, slopes

    def one(now: Descent, triangle: Array, task: Task) -> Descent:
        residuals, columns, slopes = isolated(in_chart, now.progress.x, now.view, triangle, task)
        local = optimiser.factorise(residuals, columns)
        step = optimiser.advance(now.progress, local, task.goal, optimizer or default_optimizer())
        best = select(step.improved, Best(triangle, product(slopes, local.root.T)), now.best)
        progress = step.progress
        progress = progress._replace(
            done=progress.done | _is_good_enough(progress.best, local, task.goal.dof)
        )
        x = jnp.where(progress.done, progress.best.x, progress.x)
        return Descent(progress, now.view, from_chart(x, now.view, task.conic)[0], best)

    return select(wanted, jax.vmap(one)(descent, triangle, task), descent)


class Judgement(NamedTuple):
    """How each of m observations agrees with its orbit."""

    residuals: Float[Array, "m 2"]
    """Model less data, in the units of the data."""
    chi_square: Float[Array, " m"]
    """By the observation's whole error, as if it shared none."""
    score: Float[Array, " m"]
    """The chi-square against the fit of the other observations; infinite if it has no value."""


def judge(
    conic: Float[Array, "m 2 7"],
    perturbation: Float[Array, "m 2 p+1"],
    change: Float[Array, "m p"],
    root: Float[Array, "m p p"],
    weight: Float[Array, "m 2 2"],
    used: Bool[Array, " m"],
) -> Judgement:
    """Return each row's residuals and outlier score, given its orbit's covariance root."""
    columns = isolated(_corrected, conic, perturbation, change)
    weighted = isolated(weigh_rows, weight, columns)
    misses = weighted[..., -1]
    shifts = isolated(product, weighted[..., :-1], root.mT)
    score = outliers.leave_one_out_scores(misses, product(shifts, shifts), used)
    chi_square = misses[:, 0] ** 2 + misses[:, 1] ** 2
    return Judgement(columns[..., -1], chi_square, jnp.where(jnp.isnan(score), jnp.inf, score))
