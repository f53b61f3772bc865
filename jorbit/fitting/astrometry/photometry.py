"""An object's absolute magnitude, from the magnitudes reported with its astrometry."""

import statistics
from collections.abc import Sequence

import numpy as np

from jorbit.fitting.astrometry.arc import Arc
from jorbit.fitting.astrometry.measurement import rough_positions
from jorbit.fitting.astrometry.procedure import Outcome
from jorbit.records.observations import Observations
from jorbit.sky.appearance import DEFAULT_SLOPE, magnitude
from jorbit.sky.error_model import is_comet

# V less the magnitude in each band, for a body of an asteroid's usual colour. Comets' N and T follow no such law.
_TO_V = {
    "V": 0.0,
    "B": -0.8,
    "R": 0.4,
    "I": 0.8,
    "g": -0.3,
    "r": 0.2,
    "i": 0.4,
    "z": 0.4,
    "w": 0.1,
    "o": 0.3,
    "c": 0.0,
    "G": 0.3,
}
_COUNT = 64  # of the magnitudes nearest the anchor, where two bodies give the distances well enough


def _to_visual(band: str) -> float:
    """Of two letters, one names the band and the other a system: Rc and Vj, but Sloan's Sg and ATLAS's Ao."""
    if band in ("VR", "Gb", "Gr"):
        return {"VR": 0.0, "Gb": -0.2, "Gr": 0.8}[band]
    return _TO_V.get(band[:1] if band[:1] in "BVRI" else band[-1:], np.nan)


def absolute_magnitudes(
    observations: Observations, table: Arc, arcs: Sequence[Arc], outcomes: Sequence[Outcome | None]
) -> list[float]:
    """Return each object's median H for G = 0.15, good to about half a magnitude; NaN for a comet, or with no data."""
    bands, which = np.unique(observations.band, return_inverse=True)
    visual = np.full(len(table.row), np.nan)
    visual[: len(observations)] = observations.magnitude + np.array([_to_visual(band) for band in bands])[which]
    visual[np.flatnonzero(is_comet(observations.name))] = np.nan
    known, chosen, states, steps = np.isfinite(visual), [], np.zeros((len(visual), 6)), np.zeros(len(visual))
    for arc, outcome in zip(arcs, outcomes, strict=True):
        rows = arc.row[known[arc.row] & (outcome.used if outcome else False)]
        if outcome:
            states[rows], steps[rows] = outcome.orbit.unknowns[:6], table.times[rows] - arc.times[outcome.anchor]
        chosen.append(rows[np.argsort(abs(steps[rows]))[:_COUNT]])
    if len(rows := np.concatenate(chosen)):
        r = rough_positions(states[rows], steps[rows])
        sight = r - table.observer.position[rows]
        sun_distance, distance = np.linalg.norm([r, sight], axis=-1)
        phase = np.arccos(np.clip(np.sum(r * sight, 1) / (sun_distance * distance), -1, 1))
        visual[rows] -= magnitude(0, DEFAULT_SLOPE, sun_distance, distance, phase)
    return [statistics.median(visual[rows].tolist()) if len(rows) else np.nan for rows in chosen]
