"""A weighted cloud of orbits, for an arc too short to choose among them.

A short arc fixes a direction and its rate, and leaves the distance and the radial velocity open. Those two are drawn,
the other four are fitted to each pair, and the weight is the prior times the likelihood over the density of the draws.
Each round of draws gathers where the earlier ones found weight.

The prior is uniform in the distance and the radial velocity over bound orbits, and in the direction and its rate.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jorbit.constants import AU_KM, DAY_S, GM_SUN
from jorbit.de440 import BODIES
from jorbit.dynamics.target_plane import slopes
from jorbit.fitting.astrometry.arc import take
from jorbit.fitting.astrometry.engine import Engine
from jorbit.fitting.astrometry.least_squares import inverse_triangle, triangle
from jorbit.fitting.astrometry.procedure import Outcome, unbound
from jorbit.runtime.lanes import concatenate
from jorbit.sky.whitening import whitening

_NEAREST, _FARTHEST = 1e-4, 1000.0  # au
# An open orbit, up to twice the speed of the fastest interstellar object, has this share of a bound one's prior.
_OPEN, _FASTEST = 1e-5, 120 * DAY_S / AU_KM

_FIRST_DRAWS, _LEAST_DRAWS, _ROUNDS = 256, 128, 12
_KERNELS = 24  # of each round
# The most that a kernel spans in the logarithm of the distance and in escape speeds. A curved valley wants the smaller.
_SPANS, _SHRINKINGS = np.array([0.4, 0.35]), np.array([1, 1, 0.3, 0.08])
_STEPS = 5
_STRAIGHT = 1e4  # a step that gains less than this chi-square is short enough for the sky to be flat over it
_HOPELESS = 8.0  # sigmas worse than the best orbit
# Two bodies serve where the planets move the object by less than this many sigmas. Beside the Earth's pull they are
# taken to have that of Jupiter from 3 au, in au/day².
_UNFELT, _FAR_PULL = 0.1, 3e-8
_MOST_ROWS = 1 << 16  # residuals that are linearised together


class Cloud(NamedTuple):
    """States that fit, and their probabilities."""

    states: Float[np.ndarray, "n 6"]
    weights: Float[np.ndarray, " n"]


class _Chart(NamedTuple):
    """States from the direction, its rate, the log of the distance, and the radial velocity in escape speeds."""

    site: Float[np.ndarray, " 6"]
    axes: Float[np.ndarray, "3 3"]
    """Across the line of sight, twice, and along it."""

    def escape_speed(self, distance: np.ndarray) -> np.ndarray:
        """Return the speed of escape from the Sun at distances (..., 1) along the line of sight."""
        return (4 * GM_SUN**2 / np.sum((self.site[:3] + distance * self.axes[2]) ** 2, -1, keepdims=True)) ** 0.25

    def states(self, x: Float[np.ndarray, "... 6"]) -> Float[np.ndarray, "... 6"]:
        """Return the states at points of the chart."""
        distance, across, along = np.exp(x[..., 4:5]), self.axes[:2], self.axes[2]
        radial = x[..., 5:] * self.escape_speed(distance) - self.site[3:] @ along
        relative = distance * (along + x[..., :2] @ across), distance * (x[..., 2:4] @ across) + radial * along
        return self.site + np.concatenate(relative, -1)

    def point(self, state: Float[np.ndarray, " 6"]) -> Float[np.ndarray, " 6"]:
        """Return the point of a state."""
        place, velocity = (state - self.site).reshape(2, 3) @ self.axes.T
        radial = state[3:] @ self.axes[2] / self.escape_speed(place[2])[0]
        return np.array([*place[:2] / place[2], *velocity[:2] / place[2], np.log(abs(place[2])), radial])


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
        first, second = x[:, :1] - self.centre[:, 0], x[:, 1:] - self.centre[:, 1]
        squares = np.minimum((a * first + b * second) ** 2 + (c * second) ** 2, 200)
        return np.exp(-squares / 2) @ (self.draws * abs(a * c)) / (2 * math.pi)


@dataclasses.dataclass(frozen=True)
class _Fitter:
    """Fits the first four coordinates of many points."""

    engine: Engine
    outcome: Outcome
    chart: _Chart

    def _factors(self, x: np.ndarray, rough: bool) -> Float[np.ndarray, "n 7 7"]:
        arc, rows = self.engine.table, np.flatnonzero(self.outcome.used)
        unknowns = np.hstack([self.chart.states(x), np.tile(self.outcome.orbit.unknowns[6:], (len(x), 1))])
        epochs = np.full(len(x), arc.times[self.outcome.anchor])
        linear = self.engine.linearise(unknowns, epochs, np.tile(rows, (len(x), 1)), rough)[:, [*range(6), -1]]
        whiten = whitening(take(arc.errors, rows[None]), np.ones((1, len(rows)), bool))[0]
        white = whiten(linear.reshape(1, -1, 2, len(rows))).reshape(len(x), 7, -1) / np.sqrt(self.outcome.inflation)
        white[:, :6] = slopes(self.chart.states, x).mT @ white[:, :6]
        return triangle(white)

    def _descend(self, x: np.ndarray, factors: np.ndarray, rows: np.ndarray, rough: bool) -> None:
        """Improve the given rows in place. One that does not settle is left with no factor."""
        for _ in range(_STEPS):
            for part in np.array_split(rows, len(rows) * len(self.outcome.used) // _MOST_ROWS + 1) if len(rows) else ():
                factors[part] = self._factors(x[part], rough)
            factor = factors[rows]
            x[rows, :4] -= np.vecdot(inverse_triangle(factor[:, :4, :4]), factor[:, None, :4, 6])
            gain = np.sum(factor[:, :4, 6] ** 2, 1)
            rows = rows[(gain > _STRAIGHT) & (self._excess(factor) < _HOPELESS + 0.1 * np.sqrt(gain))]
        factors[rows] = np.nan

    def _excess(self, factors: np.ndarray) -> Float[np.ndarray, " n"]:
        """Return by how many sigmas each fit is worse than the best orbit."""
        return np.sqrt(_misfit(factors)) - math.sqrt(self.outcome.chi_square / self.outcome.inflation)

    def __call__(self, x: np.ndarray) -> tuple[Float[np.ndarray, "n 6"], Float[np.ndarray, "n 7 7"]]:
        """Return the fitted points, and at each the R of the QR factors of its whitened Jacobian and residuals."""
        arc, used, x, factors = self.engine.table, self.outcome.used, x.copy(), np.full((len(x), 7, 7), np.nan)
        state = self.chart.states(x)
        rows = np.flatnonzero(np.linalg.norm(state[:, 3:], axis=1) < 3 * _FASTEST)
        if not self.engine.free and arc.optical.all():
            self._descend(x, factors, rows, rough=True)
            days, distance = abs(arc.times[used] - arc.times[self.outcome.anchor]).max(), np.exp(x[:, 4])
            closing = abs((state - self.chart.site)[:, 3:] @ self.chart.axes[2])
            nearest = np.maximum(distance - days * closing, distance / 10)
            pull = BODIES["earth"].gm / nearest**2 + _FAR_PULL
            sigmas = pull * days**2 / 2 / nearest / arc.errors.sigmas[used].min()
            rows = np.flatnonzero((sigmas > _UNFELT) & (self._excess(factors) < _HOPELESS + sigmas))
        self._descend(x, factors, rows, rough=False)
        return x, factors


def _misfit(factors: np.ndarray) -> Float[np.ndarray, " n"]:
    return np.sum(factors[:, 4:, 6] ** 2, 1)


def _log_posterior(chart: _Chart, x: np.ndarray, factors: np.ndarray) -> Float[np.ndarray, " n"]:
    """Return the log of the density over the last two coordinates, with the first four integrated out."""
    states, distance = chart.states(x), np.exp(x[:, 4])
    escape = chart.escape_speed(distance[:, None])[:, 0]
    allowed = (distance > _NEAREST) & (distance < _FARTHEST) & (np.sum(states[:, 3:] ** 2, 1) < _FASTEST**2 + escape**2)
    prior = allowed * np.where(unbound(states), _OPEN, 1) * distance * escape
    volume = -np.log(abs(np.diagonal(factors, axis1=1, axis2=2)[:, :4])).sum(1)
    return np.nan_to_num(np.log(prior) + volume - _misfit(factors) / 2, nan=-np.inf, neginf=-np.inf)


def _kernels(x: np.ndarray, factors: np.ndarray, draws: int, rng: np.random.Generator) -> _Kernels:
    """Return, near each point, the normal distribution that its own linear fit gives."""
    limit = np.eye(2, 3) / (_SPANS * rng.choice(_SHRINKINGS, (len(x), 1)))[..., None]
    factor = np.linalg.qr(np.concatenate([factors[:, 4:6, 4:] / 1.3, limit], 1), "r")
    centre = x[:, 4:] - np.vecdot(inverse_triangle(factor[:, :2, :2]), factor[:, None, :2, 2])
    return _Kernels(centre, factor[:, :2, :2], np.full(len(x), draws / len(x)))


def _broad_draws(count: int, rng: np.random.Generator) -> Float[np.ndarray, "n 2"]:
    logs = np.log(_NEAREST) + np.log(_FARTHEST / _NEAREST) * (np.arange(count) + rng.random(count)) / count
    return np.column_stack([logs, 0.6 * rng.standard_cauchy(count)])


def _broad_density(x: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, " n"]:
    return 1 / (np.log(_FARTHEST / _NEAREST) * math.pi * 0.6 * (1 + (x[:, 1] / 0.6) ** 2))


def _effective(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _thinned(weights: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return at most `count` distinct rows, and weights for them that keep every expectation.

    The heavy rows are kept as they are. The others are sampled at even steps, and share what weight is left.
    """
    heavy = np.zeros(len(weights), bool)
    while heavy.sum() < min(count, np.count_nonzero(weights)):
        share = weights[~heavy].sum() / (count - heavy.sum())
        if not (more := ~heavy & (weights >= share)).any():
            ticks = np.floor(np.cumsum(np.where(heavy, 0, weights)) / share + rng.random()).clip(0, count - heavy.sum())
            rows = np.flatnonzero(heavy | (np.diff(ticks, prepend=0) > 0))
            return rows, np.maximum(weights[rows], share)
        heavy |= more
    return np.flatnonzero(heavy), weights[heavy]


def draw_cloud(engine: Engine, outcome: Outcome, count: int, rng: np.random.Generator) -> Cloud:
    """Return up to `count` states at the anchor of the engine's one arc, with weights as even as they can be."""
    observer, found = take(engine.table.observer, outcome.anchor), [outcome.orbit.unknowns, *outcome.rivals]
    along = (found[0][:3] - observer.position) / math.dist(found[0][:3], observer.position)
    chart = _Chart(np.append(observer.position, observer.velocity), np.linalg.svd(along[None])[2][::-1].copy())
    chart.axes[2] = along
    fit = _Fitter(dataclasses.replace(engine, many=engine.many or count > 1000), outcome, chart)
    with np.errstate(all="ignore"):  # wild orbits overflow, and then have no weight
        starts = np.array([chart.point(state[:6]) for state in found])
        broad = _FIRST_DRAWS + count // 8
        x, factors = fit(np.vstack([starts, np.hstack([np.tile(starts[0, :4], (broad, 1)), _broad_draws(broad, rng)])]))
        logs, density = _log_posterior(chart, x, factors), broad * _broad_density(x[:, 4:])
        # The fit's own orbits were not drawn. They have no weight, but lead the first round.
        leaders, logs[: len(starts)] = np.flatnonzero(np.isfinite(factors[: len(starts)]).all((1, 2))), -np.inf
        rounds: list[_Kernels] = []
        for done in range(_ROUNDS + 1):
            relative = logs - np.log(density)
            weights = np.nan_to_num(np.exp(relative - relative.max()))
            if done == _ROUNDS or (done > 1 and _effective(weights) > 2 * count):
                break
            # While a few draws hold all the weight, the runners-up lead too.
            ranked = np.argsort(-relative)[: min(_KERNELS // 2, np.isfinite(relative).sum())]
            if len(ranked) and _effective(weights) > _KERNELS / 4:
                ranked = ranked[:2]
            drawn = _thinned(weights, _KERNELS - len(ranked), rng)[0] if weights.any() else ranked
            if not len(leaders := np.concatenate([leaders.repeat(4) if not done else drawn[:0], ranked, drawn])):
                break
            draws = -(-max(_LEAST_DRAWS, count) // len(leaders)) * len(leaders)
            rounds.append(kernels := _kernels(x[leaders], factors[leaders], draws, rng))
            which = np.arange(draws) % len(leaders)
            new = x[leaders[which]]
            noise = np.vecdot(inverse_triangle(kernels.factor)[which], rng.normal(size=(draws, 1, 2)))
            new[:, 4:] = kernels.centre[which] + noise
            new, more = fit(new)
            fresh = broad * _broad_density(new[:, 4:]) + concatenate(rounds).density(new[:, 4:])
            density = np.append(density + kernels.density(x[:, 4:]), fresh)
            x, factors = np.vstack([x, new]), np.vstack([factors, more])
            logs = np.append(logs, _log_posterior(chart, new, more))
    if not weights.any():
        return Cloud(np.array(found)[:1, :6], np.ones(1))
    # In order of distance, even steps through the draws cover it evenly.
    order = np.argsort(x[:, 4])
    rows, weights = _thinned(np.where(weights > 1e-5, weights, 0)[order], count, rng)
    x, roots = x[order[rows]], inverse_triangle(factors[order[rows], :4, :4])
    x[:, :4] += np.vecdot(roots, rng.normal(size=(len(x), 1, 4)))
    shuffled = rng.permutation(len(x))
    return Cloud(chart.states(x)[shuffled], weights[shuffled] / weights.sum())
