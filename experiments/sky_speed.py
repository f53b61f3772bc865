"""The cost of `observe` and `ephemeris` on a two-body grid of simulated orbits, in units of `propagate`."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jorbit
from experiments.harness import print_machine, print_table, race, read_settings
from tests.support.workloads import asteroids

settings = read_settings(__file__)
count, epoch = settings["orbits"], 2_460_000.5
states = asteroids(count)[0] * np.repeat([1, jorbit.GM_SUN**0.5], 3)
dates = epoch + np.arange(float(settings["times"]))
orbits = jorbit.Orbits(
    np.arange(count).astype(str),
    np.full(count, epoch),
    states,
    np.full(count, jorbit.GM_SUN),
    absolute_magnitude=np.full(count, 15.0),
)
where, column, steps = (
    jorbit.observer("X05", dates),
    jnp.asarray(states[:, None]),
    jnp.asarray(dates - epoch),
)


def places() -> tuple[np.ndarray, ...]:
    seen = jorbit.ephemeris(orbits, "X05", dates)
    return seen.ra, seen.dec, seen.distance


calls = {
    "propagate": lambda: jorbit.propagate(column, steps, jorbit.GM_SUN),
    "observe": lambda: jorbit.observe(states, epoch, where),
    "ephemeris: ra, dec and distance": places,
    "ephemeris: every column": lambda: tuple(jorbit.ephemeris(orbits, "X05", dates)),
}

print_machine()
clock, cpu = race(calls, settings["repeats"]), dict.fromkeys(calls, 0.0)
for name in [*calls] * settings["repeats"]:
    cpu[name] -= time.process_time()
    jax.block_until_ready(calls[name]())
    cpu[name] += time.process_time()
print_table(
    ["call", "ns a pair", "in units of propagate", "the same in CPU time"],
    (
        [
            name,
            f"{1e9 * t / count / len(dates):.0f}",
            f"{t / clock['propagate']:.2f}",
            f"{cpu[name] / cpu['propagate']:.2f}",
        ]
        for name, t in clock.items()
    ),
)
