"""How closely jorbit fits real precise orbits, with no guess, a day at a time.

    python experiments/precise_orbits.py FOLDER

FOLDER holds SP3 files. Each whole day of each is fitted with drag and radiation free, at the degree
that its height needs and at `Earth`'s default. The rms is that of the distance, in metres.
"""

import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

import jorbit
from jorbit.fitting.positions.geocentric import degree_for, lowest_distance
from jorbit.records.forces import DEFAULT_DEGREE

SECOND = 1 / 86_400


def days_of(table: jorbit.Positions) -> Iterator[jorbit.Positions]:
    """Yield the positions of each whole day, counted from the first position."""
    elapsed = table.times - table.times.min()
    for day in range(round(elapsed.max())):
        yield table[(elapsed > day - SECOND) & (elapsed < day + 1 + SECOND)]


def show(label: str, fits: Sequence[jorbit.Fit], seconds: float) -> None:
    distances = np.array([1000 * np.sqrt(3) * fit.rms for fit in fits])
    converged = sum(fit.status == jorbit.Status.CONVERGED for fit in fits)
    drag = np.median([fit.parameters["drag"] for fit in fits])
    radiation = np.median([fit.parameters["radiation"] for fit in fits])
    print(
        f"{label:28} {converged:3}/{len(fits):<3} {np.median(distances):8.3f} "
        f"{distances.max():8.3f} {drag:9.5f} {radiation:9.5f} {seconds:7.1f}",
        flush=True,
    )


def main(folder: str) -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"{'':26} converged   median     most      drag radiation   CPU s")
    for path in sorted(Path(folder).iterdir()):
        table = jorbit.read_positions(path)
        needed = degree_for(lowest_distance(table))
        print(path.name)
        for degree in needed, DEFAULT_DEGREE:
            for day, rows in enumerate(days_of(table), 1):
                start = time.process_time()
                fits = jorbit.fit_table(
                    rows,
                    degree=degree,
                    nongravitational=("drag", "radiation"),
                    report=lambda _: None,
                )
                seconds = time.process_time() - start
                show(f"  degree {degree}, day {day}", fits, seconds)
                gps = [fit for fit in fits if fit.name.startswith("G")]
                if gps:
                    show("    GPS alone", gps, np.nan)


if __name__ == "__main__":
    main(sys.argv[1])
