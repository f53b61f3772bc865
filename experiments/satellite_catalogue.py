"""The time and peak memory of `propagate` and `ephemeris` on 30,000 simulated low satellites.

Run as `python experiments/satellite_catalogue.py`. Each command is a process of its own.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from sgp4.io import fix_checksum

COUNT = 30_000
START = "--start 2024-04-09T12:00"
DAY = f"{START} --stop 2024-04-10T12:00"
JOBS = [
    f"propagate all.tle {DAY} --step 10min --out states.parquet",
    f"propagate all.tle {DAY} --step 30min --out states.oem",
    f"ephemeris all.tle --site G96 {DAY} --step 10min --up --out sky.parquet",
    f"propagate all.tle {DAY} --step 10min --dynamics earth --degree 8 --out earth.parquet",
]


def element_sets() -> str:
    """Return the text of the simulated TLEs."""
    rng = np.random.default_rng(0)
    lines = []
    for number in range(10_000, 10_000 + COUNT):
        i = rng.uniform(0, 100)
        node, anomaly = rng.uniform(0, 360, 2)
        motion = rng.uniform(14, 15.5)
        lines += [
            f"1 {number}U 24001A   24100.50000000  .00000000  00000-0  20000-3 0  999",
            f"2 {number} {i:8.4f} {node:8.4f} 0005000  40.0000 {anomaly:8.4f} {motion:11.8f}    1",
        ]
    return "".join(f"{fix_checksum(line)}\n" for line in lines)


def main() -> None:
    """Run each job, and print what it took."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "all.tle").write_text(element_sets(), encoding="utf-8")
        for job in JOBS:
            start = time.perf_counter()
            process = subprocess.Popen([sys.executable, "-m", "jorbit", *job.split()], cwd=folder)
            _, status, usage = os.wait4(process.pid, 0)
            print(
                f"{job}\n  status {status}, {time.perf_counter() - start:.0f} s, "
                f"{usage.ru_utime + usage.ru_stime:.0f} s of CPU, {usage.ru_maxrss / 1e3:,.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()
