"""Set `collision_probability` beside plain draws on simulated encounters, and time it."""

import jax
import numpy as np

import jorbit
from experiments.harness import print_machine, print_table, race, read_settings
from jorbit.conjunctions.probability import Doubt
from tests.support import workloads
from tests.support.conjunctions import MU, count_collisions, encounter


def beside_draws(draws: int, cases: list[dict]) -> None:
    rows = []
    for options in cases:
        case = encounter(**options)
        found = jorbit.assess_collision(*case, MU)
        counted, sigma = count_collisions(case, np.asarray(found.span), draws)
        ours = f"{found.probability / counted:.3f} ± {sigma / counted:.3f}"
        classical = f"{found.probability_2d / counted:.3f}"
        name = ", ".join(f"{key} {value:g}" for key, value in options.items())
        rows.append((name, f"{counted:.3e}", ours, classical, Doubt(int(found.doubt)).name.lower()))
    print_table(
        ["encounter, in km and s", "draws", "ours over that", "the classical over it", "doubt"],
        rows,
    )


def cost(count: int) -> None:
    cases = [encounter(speed) for speed in np.geomspace(0.001, 15, count)]
    batch = [np.array(column) for column in zip(*cases, strict=True)]
    states, dt = jax.device_put(workloads.asteroids(10**6, 0))
    compiled = jax.jit(jorbit.collision_probability)
    runners = {
        "propagate": lambda: jorbit.propagate(states, dt, 1.0),
        "called directly": lambda: jorbit.assess_collision(*batch, MU),
        "under jit": lambda: compiled(*batch, MU),
    }
    best = race(runners, 3)
    unit = best.pop("propagate") / len(dt)
    rows = [
        (name, f"{1e3 * s / count:.2f}", f"{s / count / unit:,.0f}") for name, s in best.items()
    ]
    print_table(["a conjunction in a batch", "ms", "two-body propagations"], rows)


if __name__ == "__main__":
    settings = read_settings(__file__)
    print_machine()
    beside_draws(settings["draws"], settings["cases"])
    if settings["batch"]:
        cost(settings["batch"])
