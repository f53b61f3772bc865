"""Errors against the reference cases, by family, and Lambert's solver against lamberthub."""

import contextlib

import jax
import numpy as np
from lamberthub import izzo2015

import jorbit
from experiments.harness import ROOT, print_machine, print_table, read_settings
from tests.support.reference import read_cases
from tests.support.workloads import transfers

settings = read_settings(__file__)
print_machine()
if (path := ROOT / settings["cases"]).exists():
    cases = read_cases(path)
    arguments = cases.state, cases.dt, cases.mu
    roundings = cases.roundings(jorbit.propagate(*arguments))
    methods = (
        *(jax.jit(jax.vmap(mode(jorbit.propagate))) for mode in (jax.jacfwd, jax.jacrev)),
        jorbit.transition_matrix,
    )
    errors = np.array([cases.matrix_error(method(*arguments)) for method in methods])
    groups = {name.replace("_", " "): cases.family == name for name in cases.family} | {
        "all": np.ones(len(roundings), bool)
    }
    rows = [
        [
            name,
            f"{roundings[m].max():.1f}",
            f"{np.median(errors[:, m], 1).max():.0e}",
            f"{errors[:, m].max():.0e}",
        ]
        for name, m in groups.items()
    ]
    print_table(["family", "worst roundings", "matrix error: median", "worst"], rows)
else:
    print(f"The reference cases are not at {settings['cases']}, so they are skipped.\n")

rows = []
for revolutions, branch in (0, "low"), (2, "low"), (2, "high"):
    start, end, dt = transfers(settings["transfers"], revolutions)
    prograde, r1, r2 = (
        np.cross(start[:, :3], start[:, 3:])[:, 2] > 0,
        start[:, :3].copy(),
        end[:, :3].copy(),
    )
    ours = np.asarray(
        jorbit.lambert(
            r1, r2, dt, 1.0, prograde=prograde, revolutions=revolutions, branch=branch
        ).departure
    )
    assert np.isfinite(ours).all()
    peer = np.full_like(ours, np.nan)
    for k, problem in enumerate(zip(r1, r2, dt, strict=True)):
        with contextlib.suppress(
            ValueError, RuntimeError
        ):  # such refusals are counted in the table
            peer[k] = izzo2015(
                1.0, *problem, revolutions, prograde[k], branch == "low", 100, 1e-10, 1e-10
            )[0]
    landed = np.asarray(jorbit.propagate(np.hstack([r1, ours]), dt, 1.0))[:, :3]
    worst = (
        np.nanmax(np.linalg.norm(x - y, axis=1) / np.linalg.norm(y, axis=1))
        for x, y in ((peer, ours), (landed, r2))
    )
    rows.append(
        [
            f"{revolutions}, {branch}",
            f"{len(dt):,}",
            str(np.isnan(peer[:, 0]).sum()),
            *(f"{error:.0e}" for error in worst),
        ]
    )
print_table(
    [
        "revolutions, branch",
        "transfers",
        "refused by lamberthub",
        "worst velocity against lamberthub",
        "worst miss of the target",
    ],
    rows,
)
