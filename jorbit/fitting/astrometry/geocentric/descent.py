"""The optimiser loop for satellites: their coordinates and priors, and the host's part in it.

The unknowns are a state, `drag` and `radiation`. The coordinates of the state are those of
`astrometry.chart`, in which a tracklet is nearly linear. Over many turns it is the period that the
data fix, so there the speed is adjusted to make the energy linear in them as well.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import tree
from jaxtyping import Array, Bool, Float, Int

from jorbit.constants import GM_EARTH
from jorbit.dynamics.geospace.atmosphere import EQUATORIAL_RADIUS, REENTRY_HEIGHT
from jorbit.fitting import optimiser
from jorbit.fitting.astrometry.chart import axes_along
from jorbit.fitting.levenberg_marquardt import default_optimizer
from jorbit.runtime.batched_loop import select
from jorbit.runtime.batching import map_fixed, take
from jorbit.runtime.compilation import isolated
from jorbit.runtime.components import product
from jorbit.runtime.programs import stored

if TYPE_CHECKING:
    import optax

SIZE = 8  # unknowns: the state, `drag` and `radiation`
LOWEST_PERIGEE = EQUATORIAL_RADIUS + REENTRY_HEIGHT
LANES = 32  # orbits in one call of a compiled program
_FORCE_UNIT = 10.0  # m²/kg: the most by which one step changes `drag` or `radiation`
# An orbit that hits the Earth, or escapes it, is penalised by up to this many sigmas. So a short
# arc gets a plausible orbit, and good data can still insist on another.
_IMPLAUSIBLE_SIGMAS = 4.0
_DEPTH = 300.0  # km under the lowest perigee, at which half of that applies
_ESCAPE_MARGIN = 0.1  # likewise, in the square of the speed over that of escape
_MANY_TURNS = 0.3  # from this share of a turn on, the energy is made linear

Triangles = Float[np.ndarray, "k 9 9"]
"""The R of the QR factors of the whitened slopes in the unknowns, and then the residuals."""


def energy(state: Float[Any, "... 6"]) -> Float[Any, "..."]:
    """Return the energy of two-body motion. This takes NumPy's arrays too."""
    return (state[..., 3:6] ** 2).sum(-1) / 2 - GM_EARTH / (state[..., :3] ** 2).sum(-1) ** 0.5


def mean_motion(state: Float[np.ndarray, "... 6"]) -> Float[np.ndarray, "..."]:
    """Return the mean motion in radians a second, or zero for an open orbit."""
    return np.maximum(-2 * energy(state), 0) ** 1.5 / GM_EARTH


def perigee(state: Float[Any, "... 6"]) -> Float[Any, "..."]:
    """Return the least distance from the centre on the conic. This takes NumPy's arrays too."""
    r = state[..., :3]
    v = state[..., 3:6]
    latus = ((r**2).sum(-1) * (v**2).sum(-1) - (r * v).sum(-1) ** 2) / GM_EARTH
    return latus / (1 + (abs(1 + 2 * energy(state) * latus / GM_EARTH) + 1e-12) ** 0.5)


def implausibility(state: Float[Array, "6"]) -> Float[Array, "2"]:
    """Return the penalties, in sigmas, for hitting the Earth and for escaping it."""
    depth = (LOWEST_PERIGEE - perigee(state)) / _DEPTH
    escape = energy(state) * jnp.linalg.norm(state[:3]) / GM_EARTH / _ESCAPE_MARGIN
    excess = jnp.maximum(jnp.stack([depth, escape]), 0)
    return _IMPLAUSIBLE_SIGMAS * excess / (1 + excess)


class Problems(NamedTuple):
    """k minimisations."""

    unknowns: Float[np.ndarray, "k 8"]
    """Where each starts."""
    observer: Float[np.ndarray, "k 6"]
    """At the time of the state."""
    duration: Float[np.ndarray, " k"]
    """Of the data, in seconds."""
    dof: Int[np.ndarray, " k"]


class ForcePrior(NamedTuple):
    """The prior on `drag` and `radiation`, in m²/kg."""

    value: Float[np.ndarray, "2"]
    sigma: Float[np.ndarray, "2"]


class Minima(NamedTuple):
    """Where k minimisations ended."""

    unknowns: Float[np.ndarray, "k 8"]
    root: Float[np.ndarray, "k 8 8"]
    """Their covariance is root·rootᵀ."""
    loss: Float[np.ndarray, " k"]
    """The chi-square of the data and the priors; infinite with no orbit."""
    converged: Bool[np.ndarray, " k"]
    steps: Int[np.ndarray, " k"]


class _Chart(NamedTuple):
    """The constants of one orbit's coordinates, which are zero at its start."""

    start: Float[Array, "8"]
    observer: Float[Array, "6"]
    many_turns: Bool[Array, ""]


class _Lane(NamedTuple):
    progress: optimiser.Progress
    chart: _Chart
    unknowns: Float[Array, "8"]
    """Those to evaluate next; once it is done, the best."""
    root: Float[Array, "8 8"]


def _from_chart(x: Float[Array, "8"], chart: _Chart) -> Float[Array, "8"]:
    """Return the unknowns at the optimiser's coordinates x."""
    position, velocity = (chart.start[:6] - chart.observer).reshape(2, 3)
    first, second, along = axes_along(position)
    radius = jnp.linalg.norm(chart.start[:3])
    distance = jnp.linalg.norm(position)
    moved = distance * (x[0] * first + x[1] * second)
    hastened = jnp.sqrt(GM_EARTH / radius) * (x[2] * first + x[3] * second + x[5] * along)
    relative = jnp.concatenate([position + moved, velocity + hastened])
    state = chart.observer + relative / (1 + x[4])

    change = jnp.concatenate([moved - x[4] * position, hastened - x[4] * velocity])
    gradient = jnp.concatenate([GM_EARTH * chart.start[:3] / radius**3, chart.start[3:6]])
    surplus = energy(state) - energy(chart.start) - jnp.sum(gradient * change)
    slowing = jnp.sqrt(1 - jnp.where(chart.many_turns, 2 * surplus, 0) / jnp.sum(state[3:] ** 2))
    return jnp.concatenate([state[:3], slowing * state[3:], chart.start[6:] + _FORCE_UNIT * x[6:]])


def _begin(chart: _Chart, *, optimizer: "optax.GradientTransformation | None") -> _Lane:
    def one(chart: _Chart) -> _Lane:
        progress = optimiser.begin(jnp.zeros(SIZE), optimizer or default_optimizer())
        return _Lane(progress, chart, chart.start, jnp.full((SIZE, SIZE), jnp.nan))

    return jax.vmap(one)(chart)


def _update(
    lanes: _Lane,
    triangles: Array,
    goals: optimiser.Goal,
    prior: ForcePrior,
    *,
    optimizer: "optax.GradientTransformation | None",
) -> _Lane:
    """Take one step of the optimiser in each lane, whose data give these triangles."""

    def in_chart(x: Array, chart: _Chart, triangle: Array, prior: ForcePrior) -> tuple[Array, ...]:
        def values(x: Array) -> tuple[tuple[Array, Array], Array]:
            unknowns = _from_chart(x, chart)
            forces = (unknowns[6:] - prior.value) / prior.sigma
            priors = jnp.concatenate([implausibility(unknowns[:6]), forces])
            return (unknowns, priors), priors

        (slopes, prior_slopes), priors = jax.jacfwd(values, has_aux=True)(x)
        columns = jnp.concatenate([product(slopes.T, triangle[:, :-1]), prior_slopes.T], 1)
        return jnp.concatenate([triangle[:, -1], priors]), columns, slopes

    def one(lane: _Lane, triangle: Array, goal: optimiser.Goal) -> _Lane:
        residuals, columns, slopes = isolated(
            in_chart, lane.progress.x, lane.chart, triangle, prior
        )
        local = optimiser.factorise(residuals, columns)
        step = optimiser.advance(lane.progress, local, goal, optimizer or default_optimizer())
        progress = step.progress
        root = select(step.improved, product(slopes, local.root.T), lane.root)
        x = jnp.where(progress.done, progress.best.x, progress.x)
        return _Lane(progress, lane.chart, _from_chart(x, lane.chart), root)

    return jax.vmap(one)(lanes, triangles, goals)


_begin_lanes = stored(_begin, static=("optimizer",), serial=True, quick_compile=True)
_update_lanes = stored(_update, static=("optimizer",), serial=True, quick_compile=True)


def descend(
    evaluate: Callable[[Int[np.ndarray, " k"], Float[np.ndarray, "k 8"]], Triangles],
    problems: Problems,
    prior: ForcePrior,
    *,
    max_steps: int,
    tolerance: float,
    optimizer: "optax.GradientTransformation | None" = None,
) -> Minima:
    """Minimise some problems. `evaluate` takes the indices of some of them, and their unknowns."""
    count = len(problems.unknowns)
    turns = mean_motion(problems.unknowns) * problems.duration / (2 * np.pi)
    charts = _Chart(problems.unknowns, problems.observer, turns > _MANY_TURNS)  # type: ignore[arg-type]
    goals = optimiser.Goal(problems.dof, np.full(count, max_steps), np.full(count, tolerance))  # type: ignore[arg-type]
    lanes = map_fixed(lambda part, _: _begin_lanes(part, optimizer=optimizer), charts, LANES)
    lanes = tree.map(np.array, lanes)
    while not lanes.progress.done.all():
        live = np.flatnonzero(~lanes.progress.done)
        work = take(lanes, live), evaluate(live, lanes.unknowns[live]), take(goals, live)
        moved = map_fixed(
            lambda part, _: _update_lanes(*part, prior, optimizer=optimizer), work, LANES
        )
        for whole, part in zip(tree.leaves(lanes), tree.leaves(moved), strict=True):
            whole[live] = part
    best = lanes.progress.best
    return Minima(lanes.unknowns, lanes.root, best.chi_square, best.converged, best.steps)
