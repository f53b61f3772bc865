"""Time `read_orbits` on a generated MPCORB, beside Python's reading and splitting of the same lines."""

import tempfile
import time
from collections.abc import Callable, Sized
from pathlib import Path

import jax
import numpy as np

from experiments.harness import read_settings
from jorbit.constants import GM_SUN
from jorbit.designations import pack
from jorbit.formats import read_orbits


def write_catalogue(path: Path, rows: int, seed: int) -> None:
    """Write made-up main-belt orbits, with a header and blank lines as in the real file."""
    random = np.random.default_rng(seed)
    columns = random.uniform([10, 0, 0, 0, 0, 0, 2], [20, 360, 360, 360, 30, 0.35, 3.5], (rows, 7))
    with path.open("w") as file:
        file.write("MADE-UP ORBITS IN THE MPCORB FORMAT\n\n" + "-" * 160 + "\n")
        for number, row in enumerate(columns, 1):
            h, anomaly, peri, node, i, e, a = row.tolist()
            motion = np.degrees((GM_SUN / a**3) ** 0.5)
            file.write(
                f"{pack(str(number))[:7]} {h:5.2f}  0.15 K2555 {anomaly:9.5f}  {peri:9.5f}  {node:9.5f}  "
                f"{i:9.5f}  {e:9.7f} {motion:11.8f} {a:11.7f}  0 MadeUp      100  10 2000-2025 0.50 M-v 3Ek "
                f"MadeUp     0000 {f'({number})':>8} {'Made Up':19}20250101\n"
            )
            if number == rows // 2:
                file.write("\n")


def seconds(work: Callable[[], Sized], rows: int) -> float:
    """Return how long `work` takes to give at least `rows` rows."""
    start = time.perf_counter()
    result = work()
    elapsed = time.perf_counter() - start
    if len(result) < rows:
        raise RuntimeError(f"only {len(result)} of {rows} rows were read")
    return elapsed


def main() -> None:
    settings = read_settings(__file__)
    rows, repeats = settings["rows"], settings["repeats"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "MPCORB.DAT"
        write_catalogue(path, rows, settings["seed"])
        print(f"{rows:,} rows, {path.stat().st_size / 1e6:.0f} MB, jax {jax.__version__}")
        floor = min(seconds(lambda: path.read_text().splitlines(), rows) for _ in range(repeats))
        first, *later = (
            seconds(lambda: read_orbits(path, strict=True), rows) for _ in range(repeats + 1)
        )
    for label, taken in (
        ("read_text().splitlines()", floor),
        ("read_orbits, with compiling", first),
        ("read_orbits", min(later)),
    ):
        print(f"{label:28} {taken:6.2f} s {taken / floor:5.1f}×")


if __name__ == "__main__":
    main()
