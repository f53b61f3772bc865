"""Fits with no guess to directions that Skyfield simulates, with 0.5″ of noise, from random sites.

The paths are the precise orbits of SP3 files. Those marked * are made by jorbit's own integrator.
"""

import re
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import jorbit
from experiments.harness import print_machine, print_table, read_settings
from tests.support import satellite_sky as sky

INSIDE = 22.46  # the chi-square that holds 99.9% in six dimensions
GEOSTATIONARY = 42_164


class Case(NamedTuple):
    kind: str
    days: float
    step: float
    """Seconds between observations."""
    night: bool = True
    sites: int = 1
    rows: int | None = None
    """Of each tracklet, if a pass is not followed throughout."""
    every: float = 0.0
    """Seconds from one tracklet to the next within a pass."""
    tracklets: int | None = None


CASES = {
    "GPS, a day, every 10 min": Case("GPS", 1, 600, night=False),
    "GPS, a night, every 5 min": Case("GPS", 1, 300),
    "GPS, a night, 3 sites": Case("GPS", 1, 900, sites=3),
    "GPS, 3 in 2 min": Case("GPS", 1, 60, rows=3, tracklets=1),
    "geosynchronous, a night": Case("geosynchronous", 1, 600),
    "geostationary*, 2 nights, 3 every 3 h": Case("geostationary", 2, 60, rows=3, every=10_800),
    "geosynchronous, 30 min": Case("geosynchronous", 1, 180, rows=10, tracklets=1),
    "LAGEOS-2, one pass": Case("lageos", 2, 60, tracklets=1),
    "LAGEOS-2, 3 nights": Case("lageos", 3, 120),
    "LAGEOS-2, 5 nights, 4 a pass": Case("lageos", 5, 30, rows=4),
    "Sentinel-3A, one pass": Case("sentinel", 2, 10, tracklets=1),
    "Sentinel-3A, a day": Case("sentinel", 1, 30, night=False),
    "Sentinel-3A, 4 nights": Case("sentinel", 4, 20),
    "Sentinel-3A, 2 tracklets of 20 s": Case("sentinel", 4, 5, rows=5, tracklets=2),
    "Sentinel-3A, 3 days, 3 a pass": Case("sentinel", 3, 10, night=False, rows=3),
    "Molniya*, 3 nights, 3 every 2 h": Case("Molniya", 3, 120, rows=3, every=7200),
    "very high*, 20 nights, 4 a night": Case("very high", 20, 600, rows=4),
}


def integrated(
    axis: float, eccentricity: float, days: float, step: float, rng: Generator
) -> sky.Truth:
    earth = jorbit.Earth(2459000.5, 2459001.5 + days, degree=settings["degree"], radiation=0.02)
    angles = rng.uniform(0, 2 * np.pi, 3)
    elements = jorbit.Keplerian(
        axis, eccentricity, 0.0 if axis == GEOSTATIONARY else np.radians(63.4), *angles
    )
    seconds = np.arange(0, days * 86400, step)
    state = np.asarray(elements.to_state(0.0, jorbit.GM_EARTH))
    paths = earth.paths(state[None], 0.0, seconds, derivatives=8)
    return sky.Truth(sky.timescale().tdb_jd(2459000.5), seconds, paths.states[0, :, :3])


def truths(kind: str, rng: Generator) -> list[sky.Truth]:
    if kind == "Molniya":
        return [integrated(26_560, 0.72, 3, 130.0, rng) for _ in range(6)]
    if kind == "geostationary":
        return [integrated(GEOSTATIONARY, 2e-4, 2, 300.0, rng) for _ in range(6)]
    if kind == "very high":
        return [integrated(rng.uniform(1e5, 2.5e5), 0.6, 20, 900.0, rng) for _ in range(6)]
    paths = sky.read_sp3(
        Path(settings["sp3"], sky.SP3_FILES.get(kind, sky.SP3_FILES["navigation"]))
    )
    if kind == "GPS":
        return [path for name, path in paths.items() if name.startswith("G")]
    if kind == "geosynchronous":  # BeiDou's and QZSS's, which are inclined
        radii = {name: np.linalg.norm(path.positions[0]) for name, path in paths.items()}
        return [path for name, path in paths.items() if abs(radii[name] - GEOSTATIONARY) < 1000]
    return list(paths.values())


def schedule(case: Case, truth: sky.Truth, site: tuple) -> np.ndarray:
    dates = truth.visible(site, case.step, case.days, night=case.night)
    passes = np.split(dates, 1 + np.flatnonzero(np.diff(dates) * 86400 > 1.5 * case.step))
    stride = round(case.every / case.step) or len(dates) + 1
    tracklets = [one[k:][: case.rows] for one in passes for k in range(0, len(one), stride)]
    return np.concatenate([[], *tracklets[: case.tracklets]])


def observed(name: str, case: Case, truth: sky.Truth, rng: Generator) -> dict:
    tables = []
    while len(tables) < case.sites:
        site = rng.uniform(-60, 60), rng.uniform(-180, 180), rng.uniform(0, 3000)
        dates = schedule(case, truth, site)
        if len(dates) >= (case.rows or 6):
            tables.append(sky.simulated(name, truth, site, dates, rng))
    return sky.joined(tables)


def row(title: str, case: Case) -> list[str]:
    rng = np.random.default_rng(settings["seed"])
    paths = truths(case.kind, rng)
    paths = [paths[k % len(paths)] for k in range(settings["objects"])]
    tables = [observed(f"S{k}", case, truth, rng) for k, truth in enumerate(paths)]
    start = time.process_time()
    fits = jorbit.fit_astrometry(
        jorbit.Observations(**sky.joined(tables)),
        dynamics="earth",
        degree=settings["degree"],
        error_model=settings["error_model"],
        report=lambda _: None,
    )
    seconds = (time.process_time() - start) / len(fits)
    statuses = np.array([int(fit.status) for fit in fits])
    pairs = [pair for pair in zip(fits, paths, strict=True) if pair[0].status == 0]
    km = [np.linalg.norm((truth.state(fit.epoch) - fit.state)[:3]) for fit, truth in pairs]
    chi_squares = np.array([sky.distance_in_sigmas_squared(*pair) for pair in pairs])
    undetermined = np.sum(statuses == jorbit.Status.UNDETERMINED)
    return [
        title,
        *map(str, (len(pairs), undetermined, len(fits) - len(pairs) - undetermined)),
        f"{np.median(km):.2g}, {max(km):.2g}" if pairs else "",
        f"{np.median(chi_squares):.1f}, {max(chi_squares):.1f}" if pairs else "",
        str(np.sum(chi_squares > INSIDE)),
        f"{seconds:.2f}",
    ]


settings = read_settings(__file__)
print_machine()
print_table(
    [
        "simulated directions",
        "converged",
        "undetermined",
        "other",
        "km from the truth: median, worst",
        "its chi-square: median, worst",
        "outside 99.9%",
        "CPU s each",
    ],
    [row(title, case) for title, case in CASES.items() if re.search(settings["only"], title)],
)
