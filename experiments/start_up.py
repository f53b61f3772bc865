"""Time whole commands on simulated observations, in units of Python's starting JAX, from an empty cache."""

import compileall
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jorbit
from experiments.harness import ROOT, print_machine, print_table, read_settings
from jorbit.formats import write_mpc80
from jorbit.sky.simulation import simulate

EPOCH = 2_460_000.5
UNIT = "-c", "import jax; jax.numpy.ones(1)"


def write_observations(path: Path, count: int) -> None:
    """Write a main-belt orbit's observations: three a night, over a longer arc the more there are."""
    rng = np.random.default_rng(count)
    state = np.asarray(
        jorbit.Cometary(2.1, 0.15, 0.2, 2.5, rng.uniform(0, 0.5), EPOCH).to_state(
            EPOCH, jorbit.GM_SUN
        )
    )
    nights = np.sort(rng.integers(-(20 + count // 5), 20 + count // 5, count // 3))
    dates = (EPOCH + nights[:, None] + rng.uniform(0.2, 0.4, (len(nights), 3))).ravel().round(5)
    paths = jorbit.Planets(dates.min() - 1, dates.max() + 1).propagate(state[None], EPOCH, dates)[
        0
    ][0]
    write_mpc80(path, simulate("SIMUL01", paths, dates, "G96", dates, 2e-6, rng))


def run(folder: Path, *arguments: str) -> np.ndarray:
    """Return the wall and CPU seconds of a Python process."""
    environment = os.environ | {"JORBIT_CACHE": str(folder / "cache"), "PYTHONPATH": str(ROOT)}
    wall, cpu = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True
    )
    return np.array(
        [time.perf_counter() - wall, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu]
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    settings = read_settings(__file__)
    compileall.compile_dir(ROOT / "jorbit", quiet=1)
    (first, *others), repeats = settings["observations"], settings["repeats"]
    row = "ephemeris orbit.json --site G96 --at 2023-06-01"
    steps = [
        (f"a first fit, of {first} observations", f"fit {first}.obs --out orbit.json", 1),
        ("the same again", f"fit {first}.obs --out orbit.json", repeats),
        *((f"another object, of {count:,}", f"fit {count}.obs", 1) for count in others),
        ("a first ephemeris row", row, 1),
        ("the same again", row, repeats),
    ]
    with tempfile.TemporaryDirectory() as name:
        folder, units, times = Path(name), [], []
        for count in first, *others:
            write_observations(folder / f"{count}.obs", count)
        for _, command, count in steps:
            units.append(run(folder, *UNIT))
            times.append(
                np.min([run(folder, "-m", "jorbit", *command.split()) for _ in range(count)], 0)
            )
    unit = np.median(units, 0)
    print_machine()
    print_table(
        ["command", "seconds", f"units of {unit[0]:.2f} s", "and in CPU time"],
        [
            [step[0], f"{taken[0]:.1f}", *(f"{ratio:.1f}" for ratio in taken / unit)]
            for step, taken in zip(steps, times, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
