"""Time this checkout against another, in one run: `python -m experiments.against PATH [BENCHMARK ...]`.

Each checkout runs in a process of its own, with no cache, and the two take turns so that noise
falls on both alike. The benchmarks use the first release's interface alone. All are simulated but
the two surveys, which need ../shared.
"""

import contextlib
import inspect
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jorbit
from experiments import real_data
from experiments.harness import ROOT, print_machine, print_table, seconds, with_package_of
from tests.support import workloads

EPOCH, MILLION = 2_460_000.5, 1_000_000
BUDGET, MOST_REPEATS = 3.0, 30  # seconds of timing for each benchmark, after at least three turns
Work = Callable[[], object]


def _propagation(function: Callable, states: np.ndarray, steps: np.ndarray) -> Work:
    arrays = jax.device_put((states, steps))
    return lambda: function(*arrays, 1.0)


def _belt(count: int) -> np.ndarray:
    return workloads.asteroids(count)[0] * np.repeat([1, jorbit.GM_SUN**0.5], 3)


def asteroids() -> Work:
    return _propagation(jorbit.propagate, *workloads.asteroids(MILLION))


def mixed() -> Work:
    return _propagation(jorbit.propagate, *workloads.mixed(MILLION))


def grid() -> Work:
    states, steps = workloads.asteroids(1000)
    return _propagation(jorbit.propagate, states[:, None], steps[None])


def gradient() -> Work:
    slope = jax.jit(jax.grad(lambda *arguments: (jorbit.propagate(*arguments) ** 2).sum()))
    return _propagation(slope, *workloads.mixed(MILLION))


def numpy_input() -> Work:
    states, steps = workloads.asteroids(MILLION)
    return lambda: jorbit.propagate(states, steps, 1.0)


def single_states() -> Work:
    one = _propagation(jorbit.propagate, *(x[0] for x in workloads.asteroids(1)))
    return lambda: [one().block_until_ready() for _ in range(1000)][-1]  # type: ignore[attr-defined]


def covariances() -> Work:
    (states, steps), root = (
        workloads.asteroids(100_000),
        np.random.default_rng(0).normal(0, 1e-5, (100_000, 6, 6)),
    )
    arrays = jax.device_put((states, root @ root.mT, steps))
    return lambda: jorbit.propagate_covariance(*arrays, 1.0)


def position_fits() -> Work:
    _, times, positions, sigma, _ = workloads.position_fits(10_000)
    return lambda: jorbit.fit_positions(times, positions, 1.0, sigma=sigma, epoch=0.0)


def planets() -> Work:
    """The same forces in both checkouts, so no asteroids."""
    options = (
        {"asteroids": False} if "asteroids" in inspect.signature(jorbit.Planets).parameters else {}
    )
    dynamics, states = jorbit.Planets(EPOCH, EPOCH + 3652.5, **options), _belt(1000)
    return lambda: dynamics.propagate(states, EPOCH, [EPOCH + 3652.5])


def ephemeris() -> Work:
    orbits = jorbit.Orbits(
        np.arange(1000).astype(str), np.full(1000, EPOCH), _belt(1000), np.full(1000, jorbit.GM_SUN)
    )
    return lambda: (
        jorbit.ephemeris(orbits, "G96", EPOCH + np.arange(1000.0), dynamics="two-body").ra
    )


def sky_arcs() -> Work:
    observations = workloads.sky_arcs(70).observations
    return lambda: len(jorbit.fit_astrometry(observations, dynamics="two-body"))


def ztf_arcs() -> Work:
    observations = real_data.survey_arcs(days=15, nights=3, least_arcs=5000)
    return lambda: len(jorbit.fit_astrometry(observations))


def des_arcs() -> Work:
    observations = real_data.read(["astrometry/des_tnos_multi.obs"])
    return lambda: len(jorbit.fit_astrometry(observations))


def reading() -> Work:
    from experiments.read_speed import write_catalogue

    folder = tempfile.TemporaryDirectory()
    write_catalogue(Path(folder.name) / "MPCORB.DAT", 200_000, 0)
    return lambda: len(jorbit.read_orbits(Path(folder.name) / "MPCORB.DAT"))


def small_fit() -> Work:
    """Its first call is the figure that matters."""
    angles = np.linspace(0, 1, 20)
    positions = np.column_stack(
        [np.cos(angles), np.sin(angles), np.random.default_rng(0).normal(0, 1e-6, 20)]
    )
    return lambda: jorbit.fit_positions(angles, positions, 1.0, sigma=1e-6)


BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        *(small_fit, asteroids, mixed, grid, gradient, numpy_input, single_states, covariances),
        *(position_fits, planets, ephemeris, sky_arcs, ztf_arcs, des_arcs, reading),
    )
}


def serve() -> None:
    """Time one call of each benchmark that standard input names."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    assert callable(jorbit.fit_positions)  # so that no first call pays for the imports
    current, work = None, None
    for line in sys.stdin:
        if line != current:
            current, work = line, BENCHMARKS[line.strip()]()
        print(seconds(work), flush=True)  # type: ignore[arg-type]


def _ask(server: subprocess.Popen, name: str) -> float:
    print(name, file=server.stdin, flush=True)
    return float(server.stdout.readline())  # type: ignore[union-attr]


def main(other: Path, names: list[str]) -> None:
    command, pipes = (
        [sys.executable, "-P", __file__, "--serve"],
        {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE},
    )
    rows = []
    with contextlib.ExitStack() as stack:
        environments = [stack.enter_context(with_package_of(root)) for root in (ROOT, other)]
        ours, theirs = (
            stack.enter_context(subprocess.Popen(command, env=environment, text=True, **pipes))
            for environment in environments
        )
        for name in names:
            first, turns = [_ask(server, name) for server in (ours, theirs)], []  # type: ignore[var-annotated]
            while len(turns) < 3 or (np.sum(turns) < BUDGET and len(turns) < MOST_REPEATS):
                turns.append([_ask(server, name) for server in (ours, theirs)])
            here, there = np.min(turns, 0)
            cells = f"{here * 1e3:.3g}", f"{there * 1e3:.3g}", f"{here / there:.2f}"
            rows.append(
                [name, *cells, f"{first[0]:.1f}", f"{first[1]:.1f}", f"{first[0] / first[1]:.2f}"]
            )
    print_machine()
    print_table(
        ["benchmark", "ms here", "ms there", "ratio", "first call here, s", "there", "ratio"], rows
    )


if __name__ == "__main__":
    if sys.argv[1:] == ["--serve"]:
        serve()
    elif (
        len(sys.argv) > 1
        and (Path(sys.argv[1]) / "jorbit").is_dir()
        and set(sys.argv[2:]) <= set(BENCHMARKS)
    ):
        main(Path(sys.argv[1]), sys.argv[2:] or list(BENCHMARKS))
    else:
        sys.exit(
            f"Give the path of another checkout, and optionally some of: {', '.join(BENCHMARKS)}."
        )
