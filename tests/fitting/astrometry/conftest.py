import numpy as np
import pytest

import jorbit
from jorbit.constants import ARCSEC
from jorbit.sky.simulation import simulate

EPOCH = 2_460_000.5


@pytest.fixture(scope="session")
def read(shared):
    return lambda name: jorbit.read_observations(
        shared / "data" / "astrometry" / name, report=lambda _: None
    )


@pytest.fixture(scope="session")
def arc_of():
    """Return a function from an eccentricity to a state at `EPOCH`, and three simulated observations a night of it."""

    def make(e=0.4, nights=(-15, -10, -4, 0, 5, 9, 15), name="simulated", seed=0):
        state = np.asarray(
            jorbit.Cometary(1.2, e, 0.3, 2.5, 0.3, EPOCH).to_state(EPOCH, jorbit.GM_SUN)
        )
        dates = EPOCH + np.add.outer(nights, [0, 0.02, 0.04]).ravel()
        sites = np.resize(np.repeat(["G96", "F51"], 3), len(dates))
        return state, simulate(
            name, state, EPOCH, sites, dates, 0.3 * ARCSEC, np.random.default_rng(seed)
        )

    return make
