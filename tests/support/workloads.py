"""The simulated problems that the benchmarks and the tests share. Two-body ones have mu = 1."""

from typing import NamedTuple

import numpy as np

import jorbit
from jorbit.constants import ARCSEC
from jorbit.sky.observers import locate
from jorbit.sky.simulation import simulate


def _on_conics(rng: np.random.Generator, q: np.ndarray, e: np.ndarray) -> np.ndarray:
    """Return states of random orientation, uniform in true anomaly up to 90% of any asymptote's."""
    limit = np.where(e < 0.96, np.pi, 0.9 * np.arccos(-1 / np.maximum(e, 1)))
    phase, p = np.exp(1j * limit * rng.uniform(-1, 1, len(e))), q * (1 + e)
    in_plane = np.stack([p * phase / (1 + e * phase.real), 1j * (e + phase) / np.sqrt(p)], 1)[
        ..., None
    ]
    first, second = rng.normal(size=(2, len(e), 1, 3))
    second = np.cross(first, second)
    first, second = (
        axis / np.linalg.norm(axis, axis=-1, keepdims=True) for axis in (first, second)
    )
    return (in_plane.real * first + in_plane.imag * second).reshape(-1, 6)


def asteroids(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return main-belt ellipses, and steps of up to ten years."""
    rng = np.random.default_rng(seed)
    q, e, steps = rng.uniform([[1.6], [0], [-60]], [[3.2], [0.35], [60]], (3, count))
    return _on_conics(rng, q, e), steps


def mixed(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return 70% ellipses, 15% orbits within 1e-8 to 1e-2 of a parabola and 15% hyperbolas, and steps."""
    rng = np.random.default_rng(seed)
    closed, log_gap, opened, log_q, steps = rng.uniform(
        [[0], [-8], [1.05], [-1], [-60]], [[0.95], [-2], [5], [1], [60]], (5, count)
    )
    choices = [closed, 1 - 10**log_gap, 1 + 10**log_gap, opened]
    return _on_conics(
        rng, 10**log_q, np.choose(rng.choice(4, count, p=[0.7, 0.075, 0.075, 0.15]), choices)
    ), steps


def transfers(count: int, revolutions: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two ends and the time of flights on `mixed` orbits, with this many whole turns."""
    states = mixed(20 * count, seed=revolutions)[0]
    beta, rng = (
        2 / np.linalg.norm(states[:, :3], axis=1) - np.sum(states[:, 3:] ** 2, 1),
        np.random.default_rng(0),
    )
    period, unit = 2 * np.pi * abs(beta) ** -1.5, np.linalg.norm(states[:, :3], axis=1) ** 1.5
    closed = (beta > 0) & (period < 100 * unit)
    dt = np.where(
        closed,
        period * (revolutions + rng.uniform(0.01, 0.99, len(beta))),
        unit * 10 ** rng.uniform(-2, 1, len(beta)),
    )
    rows = np.flatnonzero(closed | (revolutions == 0))[:count]
    return states[rows], np.array(jorbit.propagate(states[rows], dt[rows], 1.0)), dt[rows]


class PositionFits(NamedTuple):
    """Noisy positions of known orbits, whose states hold at the time 0."""

    truth: np.ndarray
    times: np.ndarray
    positions: np.ndarray
    sigma: np.ndarray
    chi_square: np.ndarray
    """Of the truth."""

    def mahalanobis(self, fit: "jorbit.Fit") -> np.ndarray:
        """Return the truth's squared distance from each fit, in sigmas."""
        return mahalanobis(np.asarray(fit.state) - self.truth, np.asarray(fit.covariance))


def mahalanobis(error: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return errorᵀ·covariance⁻¹·error."""
    return np.sum(error * np.linalg.solve(covariance, error[..., None])[..., 0], -1)


def observe(
    truth: np.ndarray, times: np.ndarray, seed: int = 0, noise: float = 1e-5
) -> PositionFits:
    """Observe each orbit with Gaussian noise of this fraction of its distance at the time 0."""
    sigma = noise * np.linalg.norm(truth[:, :3], axis=1)[:, None, None]
    errors = np.random.default_rng([seed, 1]).normal(size=(*times.shape, 3))
    positions = np.asarray(jorbit.propagate(truth[:, None], times, 1.0))[..., :3] + sigma * errors
    return PositionFits(truth, times, positions, sigma, np.sum(errors**2, (1, 2)))


def position_fits(count: int, seed: int = 0, outliers: int = 0) -> PositionFits:
    """Return `mixed` orbits seen 20 times within ±1.5·r^1.5, `outliers` times with errors of 30 to 100,000 sigma."""
    truth, rng = mixed(count, seed)[0], np.random.default_rng([seed, 2])
    times = (
        rng.uniform(-1.5, 1.5, (count, 20))
        * np.linalg.norm(truth[:, :3], axis=1, keepdims=True) ** 1.5
    )
    fits = observe(truth, times, seed)
    errors = rng.normal(size=(count, outliers, 3))
    errors *= 10 ** rng.uniform(1.5, 5, (count, outliers, 1)) / np.linalg.norm(
        errors, axis=-1, keepdims=True
    )
    fits.positions[:, :outliers] += fits.sigma * errors
    return fits


# Ranges of q (au), e, i (degrees) and days from perihelion.
POPULATIONS = {
    "inside Venus": ((0.3, 0.5), (0.05, 0.17), (0, 30), (-100, 100)),
    "near-Earth": ((0.5, 1.3), (0.1, 0.7), (0, 35), (-150, 150)),
    "main belt": ((1.8, 3.0), (0.0, 0.25), (0, 25), (-900, 900)),
    "at opposition": ((1.3, 3.0), (0.0, 0.3), (0, 12), (-900, 900)),
    "distant": ((8, 45), (0.0, 0.4), (0, 35), (-40_000, 40_000)),
    "parabolic": ((0.3, 5), (1.0, 1.0), (0, 180), (-200, 200)),
    "hyperbolic": ((0.3, 3), (1.05, 5.0), (0, 180), (-100, 100)),
}


class SkyArcs(NamedTuple):
    """Noisy astrometry of known orbits."""

    observations: "jorbit.Observations"
    population: np.ndarray
    truth: np.ndarray
    epoch: np.ndarray
    chi_square: np.ndarray
    dynamics: str


def _move(states: np.ndarray, epochs: np.ndarray, dates: np.ndarray, dynamics: str) -> np.ndarray:
    """Return each state at its own date."""
    if dynamics == "two-body":
        return np.asarray(jorbit.propagate(states, dates - epochs, jorbit.GM_SUN))
    return jorbit.Planets(dates.min() - 60, dates.max() + 60).propagate(
        states, epochs, dates[:, None]
    )[0][:, 0]


def sky_arcs(
    count: int, seed: int = 0, sigma: float = 0.3 * ARCSEC, dynamics: str = "two-body"
) -> SkyArcs:
    """Return arcs of 7 to 60 days from every population, with three observations on each of 4 to 10 nights."""
    rng, tries = np.random.default_rng(seed), 100
    population, epoch = (
        np.resize(list(POPULATIONS), count),
        2_460_000.5 + rng.uniform(0, 1000, count),
    )
    low, high = np.array([POPULATIONS[name] for name in population]).T[..., None]
    q, e, i, since = rng.uniform(low, high, (4, count, tries))
    orbits = jorbit.Cometary(
        q, e, np.radians(i), *rng.uniform(0, 2 * np.pi, (2, count, tries)), -since
    )
    states, earth = (
        np.asarray(orbits.to_state(0.0, jorbit.GM_SUN)),
        locate("500", epoch).position[:, None],
    )
    sight = states[..., :3] - earth
    cosine = (
        -np.sum(sight * earth, -1) / np.linalg.norm(sight, axis=-1) / np.linalg.norm(earth, axis=-1)
    )
    # Take the try nearest to opposition, or else the first that is 60° from the Sun (25° inside
    # Venus's orbit).
    visible = cosine < np.cos(np.radians(np.where(population == "inside Venus", 25, 60)))[:, None]
    truth = states[
        np.arange(count),
        np.where(population == "at opposition", cosine.argmin(1), visible.argmax(1)),
    ]

    days = []
    for span in rng.integers(7, 61, count):
        inner = rng.choice(np.arange(1, span), min(rng.integers(2, 9), span - 1), replace=False)
        days.append(
            (np.sort([0, span, *inner])[:, None] - span / 2 + np.array([0, 0.02, 0.04])).ravel()
        )
    which = np.repeat(np.arange(count), [len(day) for day in days])
    dates, sites = (
        epoch[which] + np.concatenate(days),
        rng.choice(["G96", "F51", "W84"], count)[which],
    )
    where = (
        which.astype(str),
        _move(truth[which], epoch[which], dates, dynamics),
        dates,
        sites,
        dates,
    )
    noisy, exact = simulate(*where, sigma, rng), simulate(*where, 0.0, rng)
    east = np.angle(np.exp(1j * (noisy.ra - exact.ra))) * np.cos(exact.dec)
    chi_square = np.bincount(which, east**2 + (noisy.dec - exact.dec) ** 2) / sigma**2
    return SkyArcs(noisy, population, truth, epoch, chi_square, dynamics)


def judge(arcs: SkyArcs, fits: list) -> dict[str, np.ndarray]:
    """Return for each arc whether its fit reaches the truth's chi-square, is determined, and is so wrongly."""
    epochs = np.array([fit.epoch for fit in fits])
    errors = np.array([fit.state for fit in fits]) - _move(
        arcs.truth, arcs.epoch, epochs, arcs.dynamics
    )
    # Rejected observations count too.
    chi_square = np.array([np.sum((fit.residuals / fit.observations.sigma) ** 2) for fit in fits])
    determined = np.array([fit.determined for fit in fits])
    outside = np.array(
        [
            fit.determined and mahalanobis(error, fit.covariance) > 22.458
            for fit, error in zip(fits, errors, strict=True)
        ]
    )
    return {"reached": chi_square <= arcs.chi_square, "determined": determined, "outside": outside}
