"""The rotation of the Earth, from the IERS tables and ERFA."""

import functools
import math
from pathlib import Path
from typing import NamedTuple, Self

import astropy_iers_data
import erfa
import numpy as np
from jaxtyping import Float, Int, Shaped

from jorbit.clock import ExactDates
from jorbit.constants import ARCSEC, DAY_S, J2000, MJD_ZERO
from jorbit.timescales import UTC_START, tt_minus_utc

ROTATION_RATE = 2 * math.pi * 1.00273781191135448  # radians a day

# Interpolating the celestial pole linearly over this many days misses the fortnightly nutation by
# 0.2 mas, which is 6 mm on the ground. Observations cluster in nights, so they share few nodes.
POLE_SPACING = 0.25

# ΔT = TT − UT1 follows the parabola −320 s + 32.5 s × (centuries since 1825)² over the millennia
# (Stephenson, Morrison and Hohenkerk 2016), and strays from it for centuries at a time. As in
# Skyfield, a forecast takes eight to return.
_PARABOLA = np.polynomial.Polynomial([-320, 0, 32.5])
_PARABOLA_ORIGIN = J2000 - 175 * 365.25
_RETURN_CENTURIES = 8
_CENTURY = 36_525
_TREND_DAYS = 365  # a whole year, so that the seasons cancel


class _Table(NamedTuple):
    """An IERS file: a line of fixed width for each day."""

    lines: Shaped[np.ndarray, "days width"]
    """Single bytes."""
    spans: tuple[tuple[int, int], ...]
    """Where a line has the modified Julian date, the pole's x and y, and UT1 − UTC."""

    @classmethod
    def read(cls, path: str, spans: tuple[tuple[int, int], ...]) -> Self:
        """Return the lines on which the last column is filled in. No number is parsed yet."""
        first, last = spans[-1]
        lines = np.array(Path(path).read_bytes().splitlines(), f"S{last}")
        letters = lines.view("S1").reshape(-1, last)
        filled = (letters[:, first:].view(np.uint8) > ord(" ")).any(axis=1)
        return cls(letters[filled & (letters[:, 0] != b"#")], spans)

    def columns(self, days: Int[np.ndarray, " n"]) -> Float[np.ndarray, "4 n"]:
        """Return the numbers on some lines."""
        lines = self.lines[days]
        fields = [lines[:, start:stop].view(f"S{stop - start}")[:, 0] for start, stop in self.spans]
        return np.array([field.astype(float) for field in fields])

    def on(self, mjd: Float[np.ndarray, " n"]) -> Float[np.ndarray, "4 n"]:
        """Return the numbers for some whole days, or for the nearest that the file has."""
        first = self.columns(np.array([0]))[0]
        return self.columns(np.clip(mjd - first, 0, len(self.lines) - 1).astype(int))


@functools.cache
def _iers_tables() -> tuple[_Table, _Table]:
    """Return the measured values, from 1962, and the rapid ones, which end with predictions."""
    measured = _Table.read(astropy_iers_data.IERS_B_FILE, ((16, 26), (26, 38), (38, 50), (50, 62)))
    rapid = _Table.read(astropy_iers_data.IERS_A_FILE, ((7, 15), (18, 27), (37, 46), (58, 68)))
    return measured, rapid


@functools.cache
def _forecast() -> tuple[float, np.polynomial.Polynomial]:
    """Return the TT date at which the IERS predictions end, and the forecast of ΔT after it.

    The forecast maps the centuries since that date to the seconds gained. It is the cubic that has
    the value and slope of the predictions at one end, and of the parabola at the other.
    """
    _, rapid = _iers_tables()
    mjd, _, _, ut1_minus_utc = rapid.columns(np.array([-1 - _TREND_DAYS, -1]))
    to_tt = tt_minus_utc(mjd + MJD_ZERO)
    earlier, last = to_tt * DAY_S - ut1_minus_utc
    end = float(mjd[1] + MJD_ZERO + to_tt[1])
    slope = (last - earlier) * _CENTURY / _TREND_DAYS

    joined = (end - _PARABOLA_ORIGIN) / _CENTURY + _RETURN_CENTURIES
    mean_slope = (_PARABOLA(joined) - last) / _RETURN_CENTURIES
    final_slope = _PARABOLA.deriv()(joined)
    quadratic = (3 * mean_slope - 2 * slope - final_slope) / _RETURN_CENTURIES
    cubic = (slope + final_slope - 2 * mean_slope) / _RETURN_CENTURIES**2
    return end, np.polynomial.Polynomial([0, slope, quadratic, cubic])


def _iers_values(jd_utc: np.ndarray, jd_tt: np.ndarray) -> list[Float[np.ndarray, " n"]]:
    """Return the pole's x and y in radians, and UT1 − TT in days, at dates given in both scales."""
    measured, rapid = _iers_tables()
    day = np.unique(np.floor(np.nan_to_num(jd_utc) - MJD_ZERO))
    days = np.union1d(day, day + 1)
    rows = measured.on(days)
    measured_mjd = rows[0]
    recent = days > measured_mjd
    rows[:, recent] = rapid.on(days[recent])
    mjd, x, y, ut1_minus_utc = rows
    # UT1 − UTC jumps at a leap second; UT1 − TT is smooth enough to interpolate.
    to_tt = tt_minus_utc(mjd + MJD_ZERO)
    columns = x * ARCSEC, y * ARCSEC, ut1_minus_utc / DAY_S - to_tt
    x, y, ut1_minus_tt = (np.interp(jd_tt, mjd + MJD_ZERO + to_tt, column) for column in columns)
    end, gain = _forecast()
    return [x, y, ut1_minus_tt - gain(np.maximum(jd_tt - end, 0) / _CENTURY) / DAY_S]


def _celestial_to_intermediate(jd_tt: np.ndarray) -> Float[np.ndarray, "n 3 3"]:
    """Return the rotation for precession and nutation, from the ICRF to the intermediate frame."""
    cell, fraction = np.divmod((jd_tt - J2000) / POLE_SPACING, 1)
    nodes = np.union1d(cell, cell + 1)
    # IAU 2000B is within a milliarcsecond of the full nutation series, at a tenth of the cost.
    pole = np.array(erfa.xys00b(J2000, nodes * POLE_SPACING))
    before = np.searchsorted(nodes, cell)
    return erfa.c2ixys(*(pole[:, before] * (1 - fraction) + pole[:, before + 1] * fraction))


def to_celestial(
    position: Float[np.ndarray, "n 3"], jd_utc: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "n 6"]:
    """Return the geocentric ICRF position, and velocity per day, of points fixed to the Earth.

    Past the end of the IERS predictions ΔT is forecast, and the pole stays where it is. Before 1962
    the date is UT1 itself, and polar motion is zero.
    """
    if not len(jd_utc):
        return np.zeros((0, 6))
    dates, which = np.unique(jd_utc, return_inverse=True)
    to_tt = tt_minus_utc(dates)
    jd_tt = dates + to_tt
    x, y, ut1_minus_tt = _iers_values(dates, jd_tt)
    x, y, to_ut1 = np.where(dates < UTC_START, 0.0, [x, y, to_tt + ut1_minus_tt])

    to_terrestrial = erfa.rxr(erfa.pom00(x, y, 0.0), erfa.rz(erfa.era00(dates, to_ut1), np.eye(3)))
    intermediate = erfa.trxp(to_terrestrial[which], position)
    velocity = erfa.pxp([0.0, 0.0, ROTATION_RATE], intermediate)
    to_intermediate = _celestial_to_intermediate(jd_tt)[which]
    return np.hstack(
        [erfa.trxp(to_intermediate, intermediate), erfa.trxp(to_intermediate, velocity)]
    )


class Orientation(NamedTuple):
    """The three rotations that lead from the GCRF to the Earth's own frame, the ITRF."""

    precession: Float[np.ndarray, "... 3 3"]
    """With nutation."""
    spin: Float[np.ndarray, "... 3 3"]
    polar_motion: Float[np.ndarray, "... 3 3"]
    ut1: tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]
    """The two parts of the UT1 Julian date."""

    @property
    def matrix(self) -> Float[np.ndarray, "... 3 3"]:
        """The whole rotation. Its rows are the Earth's axes in the GCRF."""
        return self.polar_motion @ self.spin @ self.precession


def orientation(dates: ExactDates) -> Orientation:
    """Return the Earth's orientation to the centimetres that a satellite needs.

    This is the IAU's 2006/2000A model with the daily values of the IERS. It leaves out the
    observed offsets of the celestial pole and the tides within a day, each under a milliarcsecond.
    """
    whole, part = dates.in_scale("tt")
    jd_utc = np.add(*dates.in_scale("utc"))
    x, y, ut1_minus_tt = _iers_values(jd_utc, whole + part)
    before_iers = [np.zeros_like(x), np.zeros_like(y), -tt_minus_utc(jd_utc)]
    x, y, ut1_minus_tt = np.where(jd_utc < UTC_START, before_iers, [x, y, ut1_minus_tt])
    ut1 = whole, part + ut1_minus_tt
    return Orientation(
        precession=erfa.c2i06a(whole, part),
        spin=erfa.rz(erfa.era00(*ut1), np.eye(3)),
        polar_motion=erfa.pom00(x, y, erfa.sp00(whole, part)),
        ut1=ut1,
    )
