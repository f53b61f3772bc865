"""Simulated discoveries, and whether a cloud's region for the next night holds the true place."""

import numpy as np

import jorbit
from jorbit.constants import ARCSEC, GM_SUN
from jorbit.de440 import body_state
from jorbit.sky.simulation import simulate
from tests.support.conic_pairs import states_of

# Local midnight at Mount Lemmon, and the days from it of a night's four exposures.
SITE, MIDNIGHT, EXPOSURES, SIGMA = "G96", 2460600.81, np.arange(4) / 96, 0.3 * ARCSEC


def discoveries(population: str, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return the states of objects that are within 60° of opposition and brighter than magnitude 21.5."""
    n, near = 4000 * count, population == "near-Earth"
    if near:
        q, a, h = (
            1.3 * rng.power(2.5, n),
            rng.uniform(1.3, 2.7, n),
            25 + np.log10(rng.random(n)) / 0.35,
        )
    else:
        a, h = rng.uniform(2.2, 3.2, n), 19 + np.log10(rng.random(n)) / 0.35
        q = a * (1 - rng.rayleigh(0.11, n).clip(0, 0.4))
    e, angles = 1 - q / a, rng.uniform(0, 2 * np.pi, (3, n))
    anomaly = angles[2].copy()
    for _ in range(50):
        anomaly = angles[2] + e * np.sin(anomaly)
    elements = np.column_stack([q, e, rng.rayleigh(0.2 if near else 0.12, n), *angles[:2]])
    states = states_of(elements, 2 * np.arctan(np.sqrt((1 + e) / (1 - e)) * np.tan(anomaly / 2)))
    states[:, 3:] *= np.sqrt(GM_SUN)
    earth = body_state("earth", MIDNIGHT)[:3]
    r, distance = np.linalg.norm([states[:, :3], states[:, :3] - earth], axis=2)
    seen = (h + 5 * np.log10(r * distance) + 0.5 < 21.5) & (
        (states[:, :3] - earth) @ earth > 0.5 * distance
    )
    return states[seen][:count]


def _inside(places: np.ndarray, weights: np.ndarray) -> tuple[bool, bool]:
    """Return whether the origin lies in the 95% of a cloud that is densest, and in its 95% ellipse."""
    mean, root = weights @ places, np.linalg.cholesky(np.cov(places.T, aweights=weights))
    points = np.linalg.solve(root, (np.vstack([places, [0, 0]]) - mean).T).T
    gaps = np.sort(np.linalg.norm(points[:, None] - points[:-1], axis=2), 1)
    # The distance to the fifth nearest member measures the density. A member is its own nearest.
    sparseness, radius = np.append(gaps[:-1, 5], gaps[-1, 4]), np.linalg.norm(points, axis=1)
    return weights @ (sparseness[:-1] < sparseness[-1]) < 0.95, weights @ (
        radius[:-1] < radius[-1]
    ) < 0.95


def coverage(
    population: str, nights: int, count: int, members: int, seed: int
) -> list[tuple[bool, bool]]:
    """Return `_inside` for each object, one day after its last night."""
    rng = np.random.default_rng(seed)
    states, dates = (
        discoveries(population, count, rng),
        (MIDNIGHT + np.arange(nights)[:, None] + EXPOSURES).ravel(),
    )
    names, tomorrow = np.arange(len(states)).astype(str), jorbit.observer(SITE, [MIDNIGHT + nights])
    rows = np.repeat(np.arange(len(states)), len(dates))
    observations = simulate(
        names[rows], states[rows], MIDNIGHT, SITE, np.resize(dates, len(rows)), SIGMA, rng
    )
    fits, found = (
        jorbit.fit_astrometry(observations, dynamics="two-body", error_model="independent"),
        [],
    )
    for state, fit in zip(states, fits, strict=True):
        orbit = fit.with_cloud(members, seed=seed)
        cloud, weights = (
            np.vstack([np.resize(orbit.cloud[0], (members, 6)), state]),
            orbit.cloud_weights[0],
        )
        ra, dec = np.array(
            jorbit.observe(cloud, np.append([fit.epoch] * members, MIDNIGHT), tomorrow)
        )[..., 0]
        places = np.column_stack([np.sin(ra - ra[-1]) * np.cos(dec), dec - dec[-1]])[: len(weights)]
        found.append(_inside(places, weights))
    return found
