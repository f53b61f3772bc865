"""An object's absolute magnitude, from the magnitudes reported with its astrometry."""

import numpy as np
from jaxtyping import Float

from jorbit.designations import is_comet
from jorbit.fitting.astrometry.estimates import Estimates
from jorbit.fitting.astrometry.measurement import rough_positions
from jorbit.records.observations import Observations
from jorbit.sky.apparitions import distinct
from jorbit.sky.appearance import DEFAULT_SLOPE, magnitude

# V less the magnitude in each band, for a body of an asteroid's usual colour. Comets' N and T
# follow no such law.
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
    # The rest are from the MPC's table of band conversions. C is clear, and W is wide.
    "C": 0.4,
    "W": 0.4,
    "U": -1.3,
    "v": 0.0,
    "y": 0.3,
    "Y": 0.7,
    "J": 1.2,
    "H": 1.4,
    "K": 1.7,
    "L": 0.2,
    # That table adds 2.5 to u, but sunlight is fainter in u than in V, and an asteroid more so.
    "u": -1.9,
}
_TWO_LETTERS_TO_V = {"VR": 0.0, "Gb": -0.2, "Gr": 0.8, "Ks": 1.7}
# The MPC takes a magnitude with no band for a plate's, which is blue. Since plates went out of use
# it is a detector's, and is taken for V.
_LAST_PLATES = 2_449_718.5  # 1995-01-01
_COUNT = 64  # of the magnitudes nearest the anchor, where two bodies give the distances well enough


def _to_visual(band: str) -> float:
    """Return what turns a magnitude in this band into V, or NaN if the band is unknown."""
    if band in _TWO_LETTERS_TO_V:
        return _TWO_LETTERS_TO_V[band]
    if len(band) > 2:
        return np.nan
    # Of two letters, one names the band and the other a system: Rc and Vj, but Sloan's Sg.
    return _TO_V.get(band[:1] if band[:1] in "UBVRI" else band[-1:], np.nan)


def visual_magnitudes(observations: Observations) -> Float[np.ndarray, " n"]:
    """Return each magnitude in V. It is NaN for a comet, and in a band that is not known."""
    visual = np.full(len(observations), np.nan)
    measured = np.flatnonzero(np.isfinite(observations.magnitude))
    bands, which = np.unique(observations.band[measured], return_inverse=True)
    colour = np.array([_to_visual(band) for band in bands.tolist()])[which]
    unstated = np.where(observations.jd_utc[measured] < _LAST_PLATES, _TO_V["B"], _TO_V["V"])
    colour = np.where((bands == "")[which], unstated, colour)
    visual[measured] = observations.magnitude[measured] + colour
    names, body = distinct(observations.name)
    comet = np.array([is_comet(str(name)) for name in names.tolist()], bool)
    return np.where(comet[body], np.nan, visual)


def absolute_magnitudes(observations: Observations, orbits: Estimates) -> Float[np.ndarray, " b"]:
    """Return each object's median H for G = 0.15, good to about half a magnitude.

    It is NaN for a comet, and with no magnitudes. `observations` are the optical rows of the table.
    """
    table = orbits.arcs.table
    visual = np.full(len(table.times), np.nan)
    visual[: len(observations)] = visual_magnitudes(observations)

    usable = (
        orbits.used
        & np.isfinite(visual[orbits.arcs.rows])
        & orbits.arcs.segments.repeat(orbits.found)
    )
    seen = orbits.select(np.arange(len(orbits)), usable)
    if not len(seen.rows):
        return np.full(len(orbits), np.nan)
    near = np.ones(len(seen.rows), bool)
    if seen.segments.lengths.max() > _COUNT:
        near[seen.segments.argsort(abs(seen.dt))] = seen.segments.position < _COUNT

    position = rough_positions(orbits.unknowns[seen.orbit[near], :6], seen.dt[near])
    sight = position - table.observer.position[seen.rows[near]]
    sun_distance = np.sqrt(np.vecdot(position, position))
    distance = np.sqrt(np.vecdot(sight, sight))
    phase = np.arccos(np.clip(np.vecdot(position, sight) / (sun_distance * distance), -1, 1))
    absolute = visual[seen.rows]
    absolute[near] -= magnitude(0, DEFAULT_SLOPE, sun_distance, distance, phase)
    return seen.segments.middle_values(absolute, near).mean(0)
