"""Reference orbits, and one padded call so that the tests share a compiled program."""

import json
import re

import jax
import numpy as np

from jorbit.constants import AU_KM, DAY_S
from jorbit.frames import to_ecliptic

KM = 1 / AU_KM
TIMES = 256
EPOCH = 2460000.5
MAIN_BELT = np.array([2.1, 0.9, 0.2, -0.004, 0.0105, 0.001])

_call = jax.jit(lambda planets, *arguments: planets(*arguments))


def run(planets, state, epoch, dt):
    padded = np.pad(np.asarray(dt, float), (0, TIMES - len(dt)))
    return np.asarray(_call(planets, state, np.float64(epoch), padded))[: len(dt)]


def distance(a, b):
    return np.linalg.norm((a - b)[..., :3], axis=-1)


def horizons_vectors(shared, name):
    """Return the dates and ecliptic states of a labelled Horizons table in km and km/s."""
    table = (shared / "data/horizons" / name).read_text().split("$$SOE")[1]
    dates = np.array(re.findall(r"^(\d+\.\d+) =", table, re.M), float)
    states = np.array(re.findall(r"[ V][XYZ] ?= ?(\S+)", table), float).reshape(-1, 6)
    return dates, to_ecliptic(states * np.repeat([KM, KM * DAY_S], 3))


def impactor(shared):
    """Return JPL's state and epoch for 2008 TC3."""
    orbit = json.loads((shared / "data/reference_orbits.json").read_text())["objects"]["2008 TC3"][
        "orbits"
    ][0]
    return to_ecliptic(np.array(orbit["state_au_au_per_day"])), orbit["epoch_jd_tdb"]
