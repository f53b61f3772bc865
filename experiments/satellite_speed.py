"""Time a day of simulated low orbits under several forces, and find the memory that a constellation takes."""

import numpy as np

import jorbit
from experiments.harness import peak_memory_gb, print_machine, print_table, race, seconds

START = "2024-03-20"
STOP = "2024-03-22"
DAY = [86_400.0]
ORBITS = 256
CONSTELLATION = 30_000


def low_orbits(count: int) -> np.ndarray:
    low, high = [6900, 0, 0, 0, 0, 0], [7500, 0.02, 1.8, *[2 * np.pi] * 3]
    elements = np.random.default_rng(0).uniform(low, high, (count, 6)).T
    return np.asarray(jorbit.Keplerian(*elements, np.zeros(count)).to_state(0.0, jorbit.GM_EARTH))


def main() -> None:
    print_machine()
    plain = jorbit.Earth(START, STOP, 20)
    elapsed = seconds(lambda: plain.propagate(low_orbits(CONSTELLATION), 0.0, DAY))
    print(
        f"{CONSTELLATION:,} orbits: {elapsed:.0f} s with compiling, and a peak of {peak_memory_gb():.2f} GB\n"
    )

    states = low_orbits(ORBITS)
    pushed = plain.replace(drag=0.02, radiation=0.02)
    finer = {degree: jorbit.Earth(START, STOP, degree) for degree in (36, 70)}
    runners = {
        "degree 20": lambda: plain.propagate(states, 0.0, DAY),
        "with drag and radiation": lambda: pushed.propagate(states, 0.0, DAY),
        "with those and the Jacobian": lambda: pushed.paths(states, 0.0, DAY, derivatives=8),
        "degree 36": lambda: finer[36].propagate(states, 0.0, DAY),
        "degree 70": lambda: finer[70].propagate(states, 0.0, DAY),
    }
    best = race(runners, 2)
    rows = [
        (name, f"{1e3 * s / ORBITS:.2f}", f"{s / best['degree 20']:.1f}")
        for name, s in best.items()
    ]
    print_table(["a low orbit's day", "ms", "ratio"], rows)
    exact, _ = jorbit.Earth(START, STOP, 20, 0.02, 0.02, tolerance=1e-14).propagate(
        states, 0.0, DAY
    )
    mm = 1e6 * np.linalg.norm((pushed.propagate(states, 0.0, DAY)[0] - exact)[:, 0, :3], axis=1)
    print(
        f"distance from a tolerance of 1e-14: median {np.median(mm):.2g} mm, largest {mm.max():.2g} mm"
    )


if __name__ == "__main__":
    main()
