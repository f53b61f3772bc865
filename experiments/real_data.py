"""Real astrometry for the studies of the error model. It lies in ../shared, which is not distributed."""

import dataclasses
import sys
from collections.abc import Iterable

import numpy as np

import jorbit
from experiments.harness import ROOT
from jorbit.sky.apparitions import APPARITION_GAP, LONGEST_APPARITION
from jorbit.sky.observers import screen

DATA = ROOT.parent / "shared" / "data"
SINCE = 2_447_892.5  # 1990-01-01


def read(paths: Iterable[str]) -> jorbit.Observations:
    """Return the optical observations since 1990 in these files."""
    if not DATA.is_dir():
        sys.exit(f"This needs the real astrometry in {DATA}.")
    table = jorbit.Observations.join(
        [jorbit.read_observations(DATA / path, report=lambda _: None) for path in paths]
    )
    return screen(dataclasses.replace(table[table.jd_utc >= SINCE], radar=None))[0]


def survey_arcs(days: float, nights: int, least_arcs: int) -> jorbit.Observations:
    """Return ZTF's asteroids cut into arcs of so many days, and repeated under other names.

    Arcs with fewer nights than `nights`, or with one observation, are left out.
    """
    table = read(["survey/ztf_15_asteroids.csv"])
    # A whole Julian date falls within the site's night, and this shift moves the cut to its day.
    night = np.floor(table.jd_utc - 0.3)
    piece = ((night - night.min()) // days).astype(int).astype(str)
    table = dataclasses.replace(table, name=np.strings.add(np.strings.add(table.name, " "), piece))
    arcs = [
        rows
        for rows in table.objects(table.jd_utc)
        if len(rows) > 1 and len(set(night[rows])) >= nights
    ]
    table = table[np.concatenate(arcs)]
    names = (np.strings.add(table.name, f" {copy}") for copy in range(-(-least_arcs // len(arcs))))
    return jorbit.Observations.join([dataclasses.replace(table, name=name) for name in names])


def apparitions(times: np.ndarray) -> list[np.ndarray]:
    """Return the rows of each apparition in sorted times that has 12 observations over 20 days, and under a fifth."""
    starts = [0]
    for row in range(1, len(times)):
        if (
            times[row] - times[row - 1] > APPARITION_GAP
            or times[row] - times[starts[-1]] > LONGEST_APPARITION
        ):
            starts.append(row)
    found = np.split(np.arange(len(times)), starts[1:])
    return [
        rows for rows in found if 12 <= len(rows) < len(times) / 5 and np.ptp(times[rows]) >= 20
    ]
