"""The rotation of the Earth, from the IERS tables and ERFA."""

import functools
import math
from pathlib import Path

import astropy_iers_data
import erfa
import numpy as np
from jaxtyping import Float

from jorbit.constants import ARCSEC, DAY_S, J2000, MJD_ZERO
from jorbit.timescales import UTC_START, tt_minus_utc

ROTATION_RATE = 2 * math.pi * 1.00273781191135448  # radians a day

# Interpolating the celestial pole linearly over this many days misses the fortnightly nutation by
# 0.2 mas, which is 6 mm on the ground. Observations cluster in nights, so they share few nodes.
POLE_SPACING = 0.25


def _read_columns(path: str, spans: tuple[tuple[int, int], ...]) -> Float[np.ndarray, "columns rows"]:
    """Read fixed-width columns, from the lines on which the last of them is filled in."""
    first, last = spans[-1]
    lines = [line for line in Path(path).read_bytes().splitlines() if line[:1] != b"#"]
    lines = [line for line in lines if line[first:last].strip()]
    return np.array([[float(line[start:stop]) for line in lines] for start, stop in spans])


@functools.cache
def _iers_table() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the TT date, the pole's x and y in radians, and UT1 − TT in days, from 1962 on."""
    measured = _read_columns(astropy_iers_data.IERS_B_FILE, ((16, 26), (26, 38), (38, 50), (50, 62)))
    rapid = _read_columns(astropy_iers_data.IERS_A_FILE, ((7, 15), (18, 27), (37, 46), (58, 68)))
    mjd, x, y, ut1_minus_utc = np.hstack([measured, rapid[:, rapid[0] > measured[0, -1]]])
    # UT1 − UTC jumps at a leap second; UT1 − TT is smooth enough to interpolate.
    to_tt = tt_minus_utc(mjd + MJD_ZERO)
    return mjd + MJD_ZERO + to_tt, x * ARCSEC, y * ARCSEC, ut1_minus_utc / DAY_S - to_tt


def _celestial_to_intermediate(jd_tt: np.ndarray) -> Float[np.ndarray, "n 3 3"]:
    cell, fraction = np.divmod((jd_tt - J2000) / POLE_SPACING, 1)
    nodes = np.union1d(cell, cell + 1)
    # IAU 2000B is within a milliarcsecond of the full nutation series, at a tenth of the cost.
    pole = np.array(erfa.xys00b(J2000, nodes * POLE_SPACING))
    before = np.searchsorted(nodes, cell)
    return erfa.c2ixys(*(pole[:, before] * (1 - fraction) + pole[:, before + 1] * fraction))


def to_celestial(position: Float[np.ndarray, "n 3"], jd_utc: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n 6"]:
    """Return the geocentric ICRF position, and velocity per day, of points fixed to the Earth.

    Past the end of the IERS predictions their last values hold. Before 1962 the date is UT1 itself,
    and polar motion is zero.
    """
    to_tt = tt_minus_utc(jd_utc)
    jd_tt = jd_utc + to_tt
    dates, *columns = _iers_table()
    x, y, ut1_minus_tt = (np.interp(jd_tt, dates, column) for column in columns)
    x, y, to_ut1 = np.where(jd_utc < UTC_START, 0.0, [x, y, to_tt + ut1_minus_tt])

    to_terrestrial = erfa.c2tcio(np.eye(3), erfa.era00(jd_utc, to_ut1), erfa.pom00(x, y, 0.0))
    intermediate = erfa.trxp(to_terrestrial, position)
    velocity = np.cross([0.0, 0.0, ROTATION_RATE], intermediate)
    to_intermediate = _celestial_to_intermediate(jd_tt)
    return np.hstack([erfa.trxp(to_intermediate, intermediate), erfa.trxp(to_intermediate, velocity)])
