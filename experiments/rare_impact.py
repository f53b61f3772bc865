"""Importance sampling beside plain draws, on 2024 YR4 with its mean moved away from the Earth. It reads ../shared.

A plain draw is flown only if its linear miss is under `flown_within` capture radii. Set that to inf
to fly them all.
"""

import dataclasses
import time

import numpy as np

import jorbit
from experiments.harness import ROOT, print_machine, print_table, read_settings
from jorbit.de440 import body_state

settings, stop = read_settings(__file__), 2463598.5
orbit = jorbit.read_orbits(ROOT.parent / "shared/data/impacts/2024YR4_neocc_2025-01-29.ke0")
epoch, root = orbit.epoch[0], np.linalg.cholesky(orbit.covariance[0] * (1 + 1e-12 * np.eye(6)))
planets = jorbit.Planets(epoch, stop)


def zeta(state: np.ndarray) -> float:
    plane = jorbit.close_approaches(state, epoch, stop - 30, stop, within=0.1)
    return next(
        a.target_plane.zeta / a.target_plane.capture_radius for a in plane if a.body == "earth"
    )


slope = (
    np.array(
        [
            zeta(orbit.state[0] + column / 10) - zeta(orbit.state[0] - column / 10)
            for column in root.T
        ]
    )
    * 5
)
mean = (
    orbit.state[0]
    + root
    @ slope
    / np.linalg.norm(slope)
    * np.sign(zeta(orbit.state[0]))
    * settings["shift_sigmas"]
)
orbit = dataclasses.replace(orbit, state=mean[None])


def estimate(seed: int, precision: float) -> tuple[float, float, float]:
    start = time.process_time()
    [found] = jorbit.impact_risk(orbit, stop, seed=seed, precision=precision)
    [risk] = [risk for risk in found.risks if risk.body == "earth"]
    return risk.probability, risk.probability_sigma, time.process_time() - start


def hit_the_earth(deviates: np.ndarray) -> np.ndarray:
    states = mean + deviates @ root.T
    paths = planets.paths(states, epoch, [stop])
    ends, hits = epoch + paths.reached[:, 0] - 0.002, paths.status == jorbit.Status.IMPACT
    if hits.any():  # some hit the Moon
        places = planets.paths(states[hits], epoch, ends[hits, None]).states[:, 0]
        hits[hits] = (
            np.linalg.norm((places - body_state("earth", ends[hits]))[:, :3], axis=1) < 1e-4
        )
    return hits


print_machine()
best, sigma, _ = estimate(0, 0.01)
deviates = np.random.default_rng(0).normal(size=(settings["plain_draws"], 6))
linear = abs(zeta(mean) + deviates @ slope)
flown = linear < settings["flown_within"]
hits = hit_the_earth(deviates[flown])
print(
    f"{flown.sum():,} plain draws were flown. Those that hit had linear misses up to {linear[flown][hits].max():.1f}.\n"
)
start = time.process_time()
planets.paths(mean + deviates[: settings["timed_draws"]] @ root.T, epoch, [stop])
plain_time = (time.process_time() - start) / settings["timed_draws"] * 100 / best
runs = np.array([estimate(seed, 0.1) for seed in range(1, settings["seeds"] + 1)])
scores, own_time = (runs[:, 0] - best) / runs[:, 1], np.median(runs[:, 2])
print_table(
    ["method", "probability", "CPU time to a 10% error"],
    [
        [
            "plain draws",
            f"{hits.sum() / len(flown):.2e} ± {hits.sum() ** 0.5 / len(flown):.1e}",
            f"{plain_time:.0f} s",
        ],
        [
            "`impact_risk`",
            f"{best:.3e} ± {sigma:.1e}",
            f"{own_time:.1f} s, {plain_time / own_time:.0f}× sooner",
        ],
    ],
)
print(
    f"Over {len(runs)} seeds the errors, in stated sigmas, have the mean {scores.mean():.2f} and rms ",
    end="",
)
print(
    f"{np.sqrt(np.mean(scores**2)):.2f}. The stated error is {np.median(runs[:, 1] / runs[:, 0]):.1%}."
)
