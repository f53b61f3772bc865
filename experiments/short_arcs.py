"""How often tomorrow's true place lies in the 95% region of a weighted cloud, on simulated short arcs."""

import numpy as np

from experiments.harness import print_machine, print_table, read_settings
from tests.support.tracklets import coverage

settings = read_settings(__file__)
print_machine()
rows = []
for population in "main belt", "near-Earth":
    for nights in 1, 2:
        inside = coverage(
            population, nights, settings["objects"], settings["members"], settings["seed"]
        )
        rows.append(
            [
                population,
                str(nights),
                str(len(inside)),
                *(f"{share:.1%}" for share in np.mean(inside, 0)),
            ]
        )
print_table(
    ["simulated objects", "nights", "arcs", "inside the densest 95%", "inside the 95% ellipse"],
    rows,
)
