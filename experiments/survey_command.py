"""The time for each arc and the peak memory of `jorbit fit` on a survey of simulated arcs, once compiled."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jorbit
from experiments.harness import ROOT, print_machine, print_table, read_settings
from jorbit.formats import TableWriter
from tests.support.workloads import sky_arcs

# A child's peak memory starts from that of the process that forked it, so a small one stands
# between.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6))
"""


class Cost(NamedTuple):
    """What a command took, and its summary."""

    seconds: float
    cpu_seconds: float
    peak_gb: float
    summary: list[str]


def write_survey(path: Path, observations: jorbit.Observations, arcs: int) -> int:
    """Write so many arcs as CSV, repeating those given under new names. Return the number of rows."""
    numbers = observations.name.astype(int)
    rows = 0
    with TableWriter(path, "csv") as writer:
        for first in range(0, arcs, numbers.max() + 1):
            wanted = first + numbers < arcs
            names = np.strings.add("sim", (first + numbers[wanted]).astype(str))
            writer.write(observations[wanted].to_dict() | {"name": names})
            rows += len(names)
    return rows


def run(folder: Path, *arguments: str) -> Cost:
    """Run `jorbit fit` as a process of its own."""
    environment = os.environ | {"JORBIT_CACHE": str(folder / "cache"), "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", MEASURE, sys.executable, "-m", "jorbit", "fit", *arguments]
    start = time.perf_counter()
    output = subprocess.check_output(command, cwd=folder, env=environment, text=True)
    seconds = time.perf_counter() - start
    *summary, usage = output.splitlines()
    cpu_seconds, peak_gb = map(float, usage.split())
    return Cost(seconds, cpu_seconds, peak_gb, summary)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    settings = read_settings(__file__)
    observations = sky_arcs(settings["distinct"], dynamics=settings["dynamics"]).observations
    command = "survey.csv", "--dynamics", settings["dynamics"], "--out", settings["out"]
    table = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_survey(folder / "survey.csv", observations, settings["warm_up"])
        run(folder, *command)
        for arcs in settings["arcs"]:
            rows = write_survey(folder / "survey.csv", observations, arcs)
            cost = run(folder, *command)
            print(*cost.summary, sep="\n", file=sys.stderr)
            each = [
                f"{1e3 * seconds / arcs:.2f} ms" for seconds in (cost.seconds, cost.cpu_seconds)
            ]
            table.append(
                [f"{arcs:,}", f"{rows:,}", f"{cost.seconds:.0f} s", *each, f"{cost.peak_gb:.2f} GB"]
            )
    print_machine()
    print_table(
        ["simulated arcs", "observations", "time", "an arc", "CPU time an arc", "peak memory"],
        table,
    )


if __name__ == "__main__":
    main()
