"""A night's fields searched in a simulated catalogue, against one planetary ephemeris of that catalogue."""

import time

import numpy as np

import jorbit
from experiments.harness import peak_memory_gb, print_machine, print_table, read_settings
from jorbit.frames import to_equatorial

settings, rng, epoch = read_settings(__file__), np.random.default_rng(0), 2_461_000.5


def catalogue(count: int) -> jorbit.Orbits:
    """Return a main belt, in which one orbit in forty comes near the Earth's."""
    near = rng.random(count) < 1 / 40
    e = np.where(near, rng.uniform(0.2, 0.7, count), rng.uniform(0, 0.3, count))
    q = np.where(near, rng.uniform(0.3, 1.3, count), rng.uniform(2.1, 3.3, count) * (1 - e))
    perihelion = epoch + rng.uniform(-0.5, 0.5, count) * 365.25 * (q / (1 - e)) ** 1.5
    elements = np.stack(
        [q, e, rng.rayleigh(0.12, count), *rng.uniform(0, 2 * np.pi, (2, count)), perihelion]
    )
    states = [
        jorbit.Cometary(*part).to_state(epoch, jorbit.GM_SUN)
        for part in np.split(elements, 10, axis=1)
    ]
    columns = np.full(count, epoch), np.concatenate(states), np.full(count, jorbit.GM_SUN)
    return jorbit.Orbits(
        np.arange(count).astype("U8"), *columns, absolute_magnitude=rng.uniform(14, 20, count)
    )


def survey(night: float, count: int) -> dict[str, object]:
    """Return ten hours of fields, within 60° of opposition and 30° of the ecliptic."""
    x, y = jorbit.body_state("earth", night)[:2]
    longitude, latitude = (
        np.arctan2(y, x) + np.radians(rng.uniform(-60, 60, count)),
        np.radians(rng.uniform(-30, 30, count)),
    )
    x, y, z = to_equatorial(
        np.stack([np.cos(longitude), np.sin(longitude), np.tan(latitude)], axis=1)
    ).T
    centres = {"ra_rad": np.arctan2(y, x) % (2 * np.pi), "dec_rad": np.arctan2(z, np.hypot(x, y))}
    return centres | {
        "site": "X05",
        "jd_utc": night + np.linspace(0, 10 / 24, count),
        "radius_deg": settings["radius_deg"],
    }


orbits, night = catalogue(settings["orbits"]), epoch + settings["days_from_epoch"]
fields = survey(night, settings["fields"])
calls = {
    "search": lambda some: len(jorbit.search_catalog(some, fields)),
    "ephemeris": lambda some: jorbit.ephemeris(some, "X05", [night], dynamics="planets").ra.size,
}
print_machine()
rows = []
for name, call in calls.items():
    for size in (100_000, 1000, 1):  # compiles every program
        call(orbits[:size])
    start = np.array([time.perf_counter(), time.process_time()])
    count = call(orbits)
    rows.append(
        (
            name,
            count,
            *(np.array([time.perf_counter(), time.process_time()]) - start),
            peak_memory_gb(),
        )
    )
print_table(
    ["call", "rows", "seconds", "CPU seconds", "peak GB so far"],
    (
        [name, f"{count:,}", *(f"{figure:.2f}" for figure in figures)]
        for name, count, *figures in rows
    ),
)
print(
    f"search / ephemeris: {rows[0][2] / rows[1][2]:.2f} in time, {rows[0][3] / rows[1][3]:.2f} in CPU time"
)
