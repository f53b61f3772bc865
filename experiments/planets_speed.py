"""Time main-belt orbits under the planets, in one run: against ASSIST, and each way of calling against the others.

Both programs use every core, and have the same 16 asteroids.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import spiceypy
from adam_assist import ASSISTPropagator
from adam_core.coordinates import CartesianCoordinates, Origin
from adam_core.orbits import Orbits
from adam_core.time import Timestamp

from experiments.harness import print_machine, print_table, race, read_settings
from jorbit.constants import AU_KM, GM_SUN, MJD_ZERO
from jorbit.dynamics.planets import Planets


def draw_states(settings: dict[str, Any]) -> np.ndarray:
    rng, n = np.random.default_rng(settings["seed"]), settings["orbits"]
    a, e, i = (rng.uniform(*settings["population"][key], n) for key in ("a", "e", "i_deg"))
    elements = np.column_stack([a * (1 - e), e, np.radians(i), rng.uniform(0, 2 * np.pi, (n, 3))])
    return np.array([spiceypy.conics([*row, 0.0, GM_SUN], 0.0) for row in elements])


def assist_runner(
    states: np.ndarray, epoch: float, stop: float, **options: float
) -> Callable[[], np.ndarray]:
    n = len(states)
    coordinates = CartesianCoordinates.from_kwargs(
        **dict(zip(("x", "y", "z", "vx", "vy", "vz"), states.T, strict=True)),
        time=Timestamp.from_mjd(np.full(n, epoch - MJD_ZERO), scale="tdb"),
        origin=Origin.from_kwargs(code=["SUN"] * n),
        frame="ecliptic",
    )
    # The result comes back sorted by name.
    orbits = Orbits.from_kwargs(orbit_id=[f"{k:09d}" for k in range(n)], coordinates=coordinates)
    propagator, times = (
        ASSISTPropagator(**options),
        Timestamp.from_mjd([stop - MJD_ZERO], scale="tdb"),
    )
    return lambda: (
        propagator.propagate_orbits(orbits, times, max_processes=os.cpu_count()).coordinates.values
    )


def main() -> None:
    settings = read_settings(__file__)
    states, epoch, days = draw_states(settings), settings["epoch"], settings["days"]
    stop, spread = (
        epoch + days,
        epoch + np.random.default_rng(1).uniform(0, settings["spread_days"], len(states)),
    )
    planets, bare = Planets(epoch, stop), Planets(epoch, stop, asteroids=False)

    def mapped(states: jax.Array, planets: Planets) -> jax.Array:
        return jax.vmap(lambda state: planets(state, epoch, days))(states)

    batch, gradient = (
        jax.jit(mapped),
        jax.jit(jax.grad(lambda *arguments: (mapped(*arguments) ** 2).sum())),
    )
    runners = {
        "Planets.propagate": lambda: planets.propagate(states, epoch, [stop])[0][:, 0],
        "with asteroids=False": lambda: bare.propagate(states, epoch, [stop]),
        f"with epochs spread over {settings['spread_days']} days": lambda: planets.propagate(
            states, spread, [stop]
        ),
        "jit(vmap(planets))": lambda: batch(states, planets),
        "its gradient": lambda: gradient(states, planets),
        "ASSIST": assist_runner(states, epoch, stop),
    }
    best = race(runners, settings["repeats"])
    print_machine()
    print_table(
        [f"{len(states)} orbits over {days} days", "ms an orbit", "ratio"],
        [
            (name, f"{1e3 * s / len(states):.3f}", f"{s / best['Planets.propagate']:.2f}")
            for name, s in best.items()
        ],
    )
    exact = Planets(epoch, stop, tolerance=1e-15).propagate(states, epoch, [stop])[0][:, 0]
    others = {
        "ASSIST": runners["ASSIST"](),
        "ASSIST at an epsilon of 1e-9": assist_runner(states, epoch, stop, epsilon=1e-9)(),
        "jorbit at a tolerance of 1e-15": exact,
    }
    for label, other in others.items():
        km = AU_KM * np.linalg.norm((runners["Planets.propagate"]() - other)[:, :3], axis=1)
        print(f"distance from {label}: median {np.median(km):.3g} km, largest {km.max():.3g} km")


if __name__ == "__main__":
    main()
