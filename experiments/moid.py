"""The MOID's speed beside two-body propagation, and its misses beside brute force."""

import jax
import numpy as np

import jorbit
from experiments.harness import print_machine, print_table, race, read_settings
from tests.support.conic_pairs import KINDS, brute_force, pairs, states_of

settings, rng = read_settings(__file__), np.random.default_rng(0)
print_machine()
if count := settings["timed_pairs"]:
    a, b, dt = jax.device_put(
        (*map(states_of, pairs("asteroids", count, rng)), rng.uniform(-50, 50, count))
    )
    times = race(
        {"moid": lambda: jorbit.moid(a, b, 1.0), "propagate": lambda: jorbit.propagate(a, dt, 1.0)},
        2,
    )
    figures = [f"{count:,}", f"{times['moid']:.2f} s", f"{times['moid'] / times['propagate']:.0f}×"]
    print_table(["pairs", "time", "that of as many propagations"], [figures])

rows, count = [], settings["checked_pairs"] // len(KINDS)
for kind in KINDS if count else ():
    elements = pairs(kind, count, rng)
    found = jorbit.moid(*(states_of(x, rng.uniform(-1.5, 1.5, count)) for x in elements), 1.0)
    excess = np.asarray(found) - brute_force(*elements, samples=300)
    rows.append(
        [
            kind,
            f"{count:,}",
            str(np.sum(~(excess < 1e-9))),
            f"{excess.max():.0e}",
            str(np.sum(excess < -1e-9)),
        ]
    )
print_table(["kind", "pairs", "missed by over 1e-9", "worst excess", "brute force missed"], rows)
