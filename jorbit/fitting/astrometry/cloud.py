"""A weighted cloud of orbits, for an arc too short to choose among them.

The distance and the radial velocity are drawn, and the other four coordinates of `ranging.py` are
fitted to each pair. A draw's weight is the posterior over the density of the draws. Each round of
draws gathers where the earlier ones found weight.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit.de440 import BODIES
from jorbit.dynamics.two_body import Dynamics
from jorbit.fitting.astrometry.arcs import Arcs
from jorbit.fitting.astrometry.chart import FASTEST, ON_THE_SKY
from jorbit.fitting.astrometry.estimates import Estimates
from jorbit.fitting.astrometry.motion import is_conic
from jorbit.fitting.astrometry.ranging import (
    FARTHEST,
    NEAREST,
    Pointing,
    Ranged,
    describe,
    states_at,
)
from jorbit.fitting.astrometry.solver import ROUGH_TOLERANCE, Solver
from jorbit.runtime.batching import concatenate, take

MANY_DRAWS = 1000  # a larger cloud repays the compilation of wider programs
_FIRST_DRAWS = 256
_LEAST_DRAWS = 128  # of each later round
_ROUNDS = 12
_KERNELS = 24  # of each round
_RADIAL_WIDTH = 0.6  # of the first draws' Cauchy distribution, in escape speeds
# The most that a kernel spans, in the logarithm of the distance and in escape speeds; and the
# factors on that among which each chooses, since a curved valley wants the smaller.
_SPANS = np.array([0.4, 0.35])
_SHRINKINGS = np.array([1, 1, 0.3, 0.08])
_WIDENING = 1.3  # of a kernel over the posterior near it, so that it covers the tails
_STEPS = 6  # of each draw's fit, which is nearly linear
_HOPELESS = 8.0  # sigmas worse than the best orbit
_LEAST_WEIGHT = 1e-5  # of a member, against the heaviest
# Two bodies serve where the planets move the object by less than this many sigmas. Beside the
# Earth's attraction they are taken to have that of Jupiter from 3 au, in au/day².
_UNFELT = 0.1
_FAR_ACCELERATION = 3e-8
_MOST_ROWS = 1 << 18  # observations of the draws that are fitted together, which bounds the memory


class Cloud(NamedTuple):
    """States that fit, and their probabilities."""

    states: Float[np.ndarray, "n 6"]
    weights: Float[np.ndarray, " n"]


@dataclasses.dataclass(frozen=True)
class Fitted:
    """One object's fit, round which a cloud is drawn."""

    arc: Arcs
    """One arc, of the observations that the fit used."""
    anchor: int
    """The row of the table at whose time the states hold."""
    states: Float[np.ndarray, "k 6"]
    """The best orbit, then its rivals."""
    dynamics: Dynamics
    chi_square: float
    dof: int

    @property
    def pointing(self) -> Pointing:
        observer = self.arc.table.observer_states(np.array(self.anchor))
        return Pointing(observer, self.states[0, :3] - observer[:3])

    @property
    def variance_scale(self) -> float:
        """The factor on the errors' covariance, for residuals that are larger than their sigmas."""
        return max(1, self.chi_square / max(self.dof, 1))


class _Kernels(NamedTuple):
    """Normal distributions over the last two coordinates."""

    centre: Float[np.ndarray, "k 2"]
    factor: Float[np.ndarray, "k 2 2"]
    """Upper triangular, and whitens."""
    draws: Float[np.ndarray, " k"]
    """How many draws each is expected to give."""

    def density(self, x: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, " n"]:
        """Return the draws that they give for each unit of area."""
        (a, b), (_, c) = self.factor.transpose(1, 2, 0)
        first = x[:, :1] - self.centre[:, 0]
        second = x[:, 1:] - self.centre[:, 1]
        squares = np.minimum((a * first + b * second) ** 2 + (c * second) ** 2, 200)
        return np.exp(-squares / 2) @ (self.draws * abs(a * c)) / (2 * math.pi)


def _feels_the_planets(fitted: Fitted, orbits: Estimates) -> Bool[np.ndarray, " n"]:
    """Return whether the planets could move each two-body fit enough to matter to the cloud."""
    relative = orbits.unknowns - fitted.pointing.observer
    distance = np.linalg.norm(relative[:, :3], axis=1)
    closing = abs(np.vecdot(relative[:, :3], relative[:, 3:])) / distance
    days = abs(fitted.arc.times - fitted.arc.table.times[fitted.anchor]).max()
    nearest = np.maximum(distance - days * closing, distance / 10)
    acceleration = BODIES["earth"].gm / nearest**2 + _FAR_ACCELERATION
    sigma = fitted.arc.table.errors.sigmas[fitted.arc.rows].min()
    shift = acceleration * days**2 / 2 / nearest / sigma
    worse_by = (np.sqrt(orbits.chi_square) - math.sqrt(fitted.chi_square)) / math.sqrt(
        fitted.variance_scale
    )
    return (shift > _UNFELT) & (worse_by < _HOPELESS + shift)


def _fit_on_the_sky(fitted: Fitted, states: Float[np.ndarray, "n 6"], wide: bool) -> Ranged:
    """Fit the first four coordinates of some states. One that does not settle has no posterior."""
    count = len(states)
    most = max(_MOST_ROWS // len(fitted.arc.rows), 1)
    if count > most:
        parts = np.array_split(states, -(-count // most))
        return concatenate([_fit_on_the_sky(fitted, part, wide) for part in parts])

    def fit(solver: Solver, which: np.ndarray) -> None:
        solver.descend(
            orbits, which, max_steps=_STEPS, tolerance=ROUGH_TOLERANCE, coordinates=ON_THE_SKY
        )

    orbits = Estimates.start(
        fitted.arc.take(np.zeros(count, int)), np.full(count, fitted.anchor), states
    )
    wanted = np.linalg.norm(states[:, 3:], axis=1) < 3 * FASTEST
    if fitted.arc.table.echoes is None:
        fit(Solver(wide=wide), wanted)
        wanted &= _feels_the_planets(fitted, orbits) & (not is_conic(fitted.dynamics))
    fit(Solver(fitted.dynamics, wide=wide), wanted)
    triangles = np.where(orbits.converged[:, None, None], orbits.triangle, np.nan)
    return describe(orbits.unknowns, triangles / math.sqrt(fitted.variance_scale), fitted.pointing)


def _solve(
    upper: Float[np.ndarray, "n 2 2"], values: Float[np.ndarray, "n 2"]
) -> Float[np.ndarray, "n 2"]:
    second = values[:, 1] / upper[:, 1, 1]
    return np.stack([(values[:, 0] - upper[:, 0, 1] * second) / upper[:, 0, 0], second], 1)


def _kernels(leaders: Ranged, draws: int, rng: np.random.Generator) -> _Kernels:
    """Return, near each leading point, the normal distribution that its own linear fit gives."""
    count = len(leaders.x)
    limit = np.eye(2, 3) / (_SPANS * rng.choice(_SHRINKINGS, (count, 1)))[..., None]
    factor = np.linalg.qr(np.concatenate([leaders.factor[:, 4:6, 4:] / _WIDENING, limit], 1), "r")
    centre = leaders.x[:, 4:] - _solve(factor, factor[:, :2, 2])
    return _Kernels(centre, factor[:, :2, :2], np.full(count, draws / count))


def _broad_draws(count: int, rng: np.random.Generator) -> Float[np.ndarray, "n 2"]:
    """Return draws of the last two coordinates, spread evenly in the log of the distance."""
    fractions = (np.arange(count) + rng.random(count)) / count
    logs = np.log(NEAREST) + np.log(FARTHEST / NEAREST) * fractions
    return np.column_stack([logs, _RADIAL_WIDTH * rng.standard_cauchy(count)])


def _broad_density(x: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, " n"]:
    cauchy = 1 / (math.pi * _RADIAL_WIDTH * (1 + (x[:, 1] / _RADIAL_WIDTH) ** 2))
    return cauchy / np.log(FARTHEST / NEAREST)


def _effective(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _thinned(
    weights: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return at most `count` distinct rows, and weights for them that keep every expectation.

    The heavy rows are kept as they are. The others are sampled at even steps, and share what weight
    is left.
    """
    heavy = np.zeros(len(weights), bool)
    while heavy.sum() < min(count, np.count_nonzero(weights)):
        share = weights[~heavy].sum() / (count - heavy.sum())
        more = ~heavy & (weights >= share)
        if not more.any():
            ticks = np.floor(np.cumsum(np.where(heavy, 0, weights)) / share + rng.random()).clip(
                0, count - heavy.sum()
            )
            rows = np.flatnonzero(heavy | (np.diff(ticks, prepend=0) > 0))
            return rows, np.maximum(weights[rows], share)
        heavy |= more
    return np.flatnonzero(heavy), weights[heavy]


def _leaders(
    log_weights: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> Int[np.ndarray, " k"]:
    """Return the draws round which the next round gathers."""
    # While a few draws hold all the weight, the runners-up lead too.
    ranked = np.argsort(-log_weights)[: min(_KERNELS // 2, np.isfinite(log_weights).sum())]
    if not len(ranked):
        return ranked
    if _effective(weights) > _KERNELS / 4:
        ranked = ranked[:2]
    return np.append(ranked, _thinned(weights, _KERNELS - len(ranked), rng)[0])


def _draw(
    fitted: Fitted, count: int, rng: np.random.Generator
) -> tuple[Ranged, Float[np.ndarray, " n"]]:
    """Return draws and their weights, worth at least twice `count` even ones if possible."""
    wide = count > MANY_DRAWS
    pointing = fitted.pointing
    own = _fit_on_the_sky(fitted, fitted.states, wide)
    broad = _FIRST_DRAWS + count // 8
    x = np.hstack([np.tile(own.x[0, :ON_THE_SKY], (broad, 1)), _broad_draws(broad, rng)])
    draws = _fit_on_the_sky(fitted, states_at(x, pointing), wide)
    density = broad * _broad_density(draws.x[:, 4:])

    rounds: list[_Kernels] = []
    while True:
        log_weights = np.nan_to_num(
            draws.log_posterior - np.log(density), nan=-np.inf, neginf=-np.inf
        )
        weights = np.nan_to_num(np.exp(log_weights - log_weights.max()))
        if len(rounds) == _ROUNDS or (len(rounds) > 1 and _effective(weights) > 2 * count):
            return draws, weights
        leaders = take(draws, _leaders(log_weights, weights, rng))
        if not rounds:  # the fit's own orbits were not drawn, and have no weight, but they lead
            usable = np.flatnonzero(np.isfinite(own.factor).all((1, 2)))
            leaders = concatenate([take(own, usable.repeat(len(_SHRINKINGS))), leaders])
        if not len(leaders.x):
            return draws, weights

        each = -(-max(_LEAST_DRAWS, count) // len(leaders.x))
        which = np.tile(np.arange(len(leaders.x)), each)
        kernels = _kernels(leaders, len(which), rng)
        rounds.append(kernels)
        x = leaders.x[which]
        x[:, 4:] = kernels.centre[which] + _solve(
            kernels.factor[which], rng.normal(size=(len(x), 2))
        )
        new = _fit_on_the_sky(fitted, states_at(x, pointing), wide)
        new_density = broad * _broad_density(new.x[:, 4:]) + concatenate(rounds).density(
            new.x[:, 4:]
        )
        density = np.append(density + kernels.density(draws.x[:, 4:]), new_density)
        draws = concatenate([draws, new])


def draw_cloud(fitted: Fitted, count: int, rng: np.random.Generator) -> Cloud:
    """Return up to `count` states at the fit's anchor, with weights as even as they can be."""
    with np.errstate(all="ignore"):  # wild orbits overflow, and then have no weight
        draws, weights = _draw(fitted, count, rng)
    if not weights.any():
        return Cloud(fitted.states[:1], np.ones(1))
    # In order of distance, even steps through the draws cover it evenly.
    order = np.argsort(draws.x[:, 4])
    rows, weights = _thinned(np.where(weights > _LEAST_WEIGHT, weights, 0)[order], count, rng)
    members = take(draws, order[rows])
    # The members scatter on the sky as the errors allow, about their exact minimum there.
    noise = rng.normal(size=(len(rows), ON_THE_SKY)) - members.factor[:, :ON_THE_SKY, 6]
    members.x[:, :ON_THE_SKY] += np.vecdot(members.sky_root, noise[:, None])
    shuffled = rng.permutation(len(rows))
    return Cloud(states_at(members.x, fitted.pointing)[shuffled], weights[shuffled] / weights.sum())
