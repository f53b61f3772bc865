"""The time and peak memory of streaming a large grid of simulated orbits to Parquet."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

import jorbit
from experiments.harness import peak_memory_gb, print_machine, read_settings, seconds
from tests.support.workloads import asteroids

settings = read_settings(__file__)
count, times = settings["orbits"], np.arange(float(settings["times"]))
states = asteroids(count)[0] * np.repeat([1, jorbit.GM_SUN**0.5], 3)
orbits = jorbit.Orbits(
    np.arange(count).astype(str), np.zeros(count), states, np.full(count, jorbit.GM_SUN)
)

print_machine()
with tempfile.TemporaryDirectory() as folder:
    out = Path(folder) / "grid.parquet"
    elapsed = seconds(lambda: jorbit.propagate_catalog(orbits, times, out))
    print(
        f"{pq.read_metadata(out).num_rows:,} states, {out.stat().st_size / 1e9:.1f} GB, in {elapsed:.0f} s"
    )
    print(f"peak memory {peak_memory_gb():.2f} GB")
