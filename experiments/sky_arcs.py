"""Fits to simulated astrometry with no guess: how often they succeed, how honest they are, and how fast."""

import functools

import numpy as np

import jorbit
from experiments.harness import print_machine, print_table, read_settings, seconds
from tests.support.workloads import POPULATIONS, judge, sky_arcs

settings = read_settings(__file__)
print_machine()
for dynamics in "two-body", "planets":
    arcs = sky_arcs(settings["arcs"], settings["seed"], dynamics=dynamics)
    fit = functools.partial(jorbit.fit_astrometry, arcs.observations, dynamics=dynamics)
    verdicts = judge(arcs, fit())
    best = min(seconds(fit) for _ in range(settings["repeats"]))
    print(f"{dynamics}: {settings['arcs'] / best:.0f} arcs a second, once compiled\n")
    groups = {name: arcs.population == name for name in POPULATIONS} | {
        "all": np.ones(settings["arcs"], bool)
    }
    rows = (
        [name, *(f"{column[k].mean():.1%}" for column in verdicts.values())]
        for name, k in groups.items()
    )
    print_table(
        [
            "population",
            "reach the truth's χ²",
            "determined",
            "determined, with the truth outside 99.9%",
        ],
        rows,
    )
