"""Fits of astrometry once compiled: a survey's many real arcs, and one simulated object with ever more observations."""

import functools
import time
import tracemalloc
from collections.abc import Callable

import numpy as np

import jorbit
from experiments.harness import print_machine, print_table, read_settings, seconds
from experiments.real_data import DATA
from jorbit.constants import ARCSEC
from jorbit.sky.observers import locate
from jorbit.sky.simulation import simulate

EPOCH = 2_458_000.5


def long_arc(count: int) -> jorbit.Observations:
    """Return ten years of a main-belt asteroid, in runs of four observations from three sites."""
    rng = np.random.default_rng(0)
    dates = (EPOCH + np.sort(rng.uniform(-1800, 1800, count // 4))[:, None] + np.arange(4) / 100).ravel()
    sites = np.repeat(rng.choice(["G96", "F51", "703"], count // 4), 4)
    state = np.asarray(jorbit.Cometary(2.2, 0.15, 0.2, 1.0, 2.0, EPOCH).to_state(EPOCH, jorbit.GM_SUN))
    tdb, planets = locate(sites, dates).jd_tdb, jorbit.Planets(EPOCH - 1900, EPOCH + 1900)
    path = [planets.propagate(state[None], EPOCH, part)[0][0] for part in np.array_split(tdb, count // 500 + 1)]
    return simulate("simulated", np.concatenate(path), tdb, sites, dates, 0.3 * ARCSEC, rng)


def row(name: str, fit: Callable[[], list], repeats: int) -> list[str]:
    """Return the objects that converge, the best time by the clock and of the processor, and NumPy's peak memory."""
    converged = sum(one.status == jorbit.Status.CONVERGED for one in fit())
    times = [(-time.process_time(), seconds(fit), time.process_time()) for _ in range(repeats)]
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    clock, processor = np.min([(wall, before + after) for before, wall, after in times], 0)
    return [name, str(converged), f"{clock:.2f} s", f"{processor:.2f} s", f"{peak / 1e6:.0f} MB"]


settings = read_settings(__file__)
print_machine()
tables = {f"{count:,} simulated observations": long_arc(count) for count in settings["counts"]}
if DATA.is_dir():
    tables[settings["survey"]] = jorbit.read_observations(DATA / settings["survey"], report=lambda _: None)
rows = (
    row(name, functools.partial(jorbit.fit_astrometry, table), settings["repeats"]) for name, table in tables.items()
)
print_table(["astrometry", "converged", "time", "CPU time", "memory"], rows)
