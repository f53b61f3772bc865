"""Conversions between UTC, TT and TDB, on the host.

Dates are Julian dates. Before 1962 "UTC" means UT, and a leap-second day is 86,401 s long, as in
ERFA. Leap seconds are those of astropy-iers-data, and none is assumed after the last one announced.
"""

from pathlib import Path
from typing import NamedTuple

import astropy_iers_data
import erfa
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jorbit.constants import DAY_S, J2000

UTC_START = 2_437_665.5  # 1962-01-01
TT_MINUS_TAI_S = 32.184
_CENTURY_DAYS = 36_525
# TT − UTC changes by at most a second a day, so each pass of its inversion gains five digits.
_INVERSION_PASSES = 3


class _Era(NamedTuple):
    """A polynomial for ΔT in seconds, whose argument is (year − origin) / unit."""

    first_year: int
    origin: int
    unit: int
    coefficients: tuple[float, ...]
    """From the constant term up."""


# ΔT = TT − UT in seconds, from Espenak and Meeus's Five Millennium Canon of Solar Eclipses (2006).
_DELTA_T = (
    _Era(
        500,
        1000,
        100,
        (1574.2, -556.01, 71.23472, 0.319781, -0.8503463, -0.005050998, 0.0083572073),
    ),
    _Era(1600, 1600, 1, (120, -0.9808, -0.01532, 1 / 7129)),
    _Era(1700, 1700, 1, (8.83, 0.1603, -0.0059285, 0.00013336, -1 / 1_174_000)),
    _Era(
        1800,
        1800,
        1,
        (13.72, -0.332447, 0.0068612, 0.0041116, -3.7436e-4, 1.21272e-5, -1.699e-7, 8.75e-10),
    ),
    _Era(1860, 1860, 1, (7.62, 0.5737, -0.251754, 0.01680668, -0.0004473624, 1 / 233_174)),
    _Era(1900, 1900, 1, (-2.79, 1.494119, -0.0598939, 0.0061966, -0.000197)),
    _Era(1920, 1920, 1, (21.20, 0.84493, -0.076100, 0.0020936)),
    _Era(1941, 1950, 1, (29.07, 0.407, -1 / 233, 1 / 2547)),
    _Era(1961, 1975, 1, (45.45, 1.067, -1 / 260, -1 / 718)),
)

# TDB − TT in seconds as amplitude, radians per century and phase: the largest terms of the
# Fairhead-Bretagnon series. They give 10 µs, and a float64 Julian date resolves 40 µs.
_TDB_TERMS = (
    (0.001657, 628.3076, 6.2401),
    (0.000022, 575.3385, 4.2970),
    (0.000014, 1256.6152, 6.1969),
    (0.000005, 606.9777, 4.0212),
    (0.000005, 52.9691, 0.4444),
    (0.000002, 21.3299, 5.5431),
)


def _learn_leap_seconds(path: str) -> None:
    """Add to ERFA's table the leap seconds in an IERS file that are newer than pyerfa."""
    known = erfa.leap_seconds.get()
    last_known = known["year"][-1], known["month"][-1]
    later = []
    for line in Path(path).read_text(encoding="utf-8").splitlines():
        if line.startswith("#") or not line.strip():
            continue
        _mjd, _day, month, year, tai_minus_utc = line.split()
        if (int(year), int(month)) > last_known:
            later.append((int(year), int(month), float(tai_minus_utc)))
    if later:
        # `erfa.leap_seconds.update` would refuse a negative leap second.
        erfa.ufunc.set_leap_seconds(np.concatenate([known, np.array(later, known.dtype)]))


_learn_leap_seconds(astropy_iers_data.IERS_LEAP_SECOND_FILE)


def _delta_t(jd_ut: np.ndarray) -> np.ndarray:
    """Return TT − UT in seconds, for dates before 1962."""
    year = 2000 + (jd_ut - J2000) / 365.25
    seconds = -20 + 32 * ((year - 1820) / 100) ** 2  # the long-term parabola, before any era
    for era in _DELTA_T:
        in_era = np.polyval(era.coefficients[::-1], (year - era.origin) / era.unit)
        seconds = np.where(year >= era.first_year, in_era, seconds)
    return seconds


def _tai_minus_utc(midnight: np.ndarray, fraction: float) -> np.ndarray:
    """Return TAI − UTC in days, at a fraction of each UTC day."""
    # The bare ufunc returns ERFA's "dubious year" flag, which the wrapper would turn into a
    # warning.
    whole, part, flag = erfa.ufunc.utctai(midnight, fraction)
    return np.where(flag < 0, np.nan, (whole - midnight) + (part - fraction))


def tt_minus_utc(jd_utc: ArrayLike) -> Float[np.ndarray, "..."]:
    """Return the days to add to a UTC date to get TT, with more digits than a date holds."""
    jd = np.asarray(jd_utc, dtype=float)
    atomic = (jd >= UTC_START) & np.isfinite(jd)
    safe = np.where(atomic, jd, J2000)
    # The difference is linear within a day, even one with a leap second, and dates share their
    # days.
    midnight = np.floor(safe - 0.5) + 0.5
    midnights, which = np.unique(midnight, return_inverse=True)
    at_midnight = _tai_minus_utc(midnights, 0.0)
    rate = 2 * (_tai_minus_utc(midnights, 0.5) - at_midnight)
    days = np.asarray(at_midnight[which] + rate[which] * (safe - midnight) + TT_MINUS_TAI_S / DAY_S)
    if not atomic.all():
        days = np.where(atomic, days, _delta_t(np.where(np.isfinite(jd), jd, np.nan)) / DAY_S)
    return days


def tdb_minus_tt(jd: ArrayLike) -> Float[np.ndarray, "..."]:
    """Return the days to add to a TT date to get TDB at the geocentre. `jd` may be in either."""
    centuries = (np.asarray(jd, dtype=float) - J2000) / _CENTURY_DAYS
    # The one term whose amplitude grows with time.
    seconds = 0.000010 * centuries * np.sin(628.3076 * centuries + 4.2490)
    for amplitude, frequency, phase in _TDB_TERMS:
        seconds = seconds + amplitude * np.sin(frequency * centuries + phase)
    return seconds / DAY_S


def tt_to_tdb(jd_tt: ArrayLike) -> Float[np.ndarray, "..."]:
    """Convert TT Julian dates to TDB."""
    return np.asarray(jd_tt, dtype=float) + tdb_minus_tt(jd_tt)


def utc_to_tdb(jd_utc: ArrayLike) -> Float[np.ndarray, "..."]:
    """Convert UTC Julian dates to TDB."""
    jd = np.asarray(jd_utc, dtype=float)
    to_tt = tt_minus_utc(jd)
    return jd + (to_tt + tdb_minus_tt(jd + to_tt))


def tdb_to_utc(jd_tdb: ArrayLike) -> Float[np.ndarray, "..."]:
    """Convert TDB Julian dates to UTC."""
    jd = np.asarray(jd_tdb, dtype=float)
    to_tt = -tdb_minus_tt(jd)
    utc = jd
    for _ in range(_INVERSION_PASSES):
        utc = jd + (to_tt - tt_minus_utc(utc))
    return utc
