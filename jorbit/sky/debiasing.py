"""The errors of old star catalogues, which every position measured against one inherits.

The table is JPL's (Eggl, Farnocchia, Chamberlin and Chesley 2020): for each of 26 catalogues and
49,152 HEALPix cells, the catalogue less Gaia DR2, in position and in proper motion.
"""

import mmap
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jorbit.constants import ARCSEC, J2000
from jorbit.errors import InputError
from jorbit.sky.apparitions import distinct

# The MPC's codes, in the order of the table's columns.
_COLUMNS = "abcdegijlmnopqrtuvwLNQRSUY"
# As JPL does, we leave Tycho-2, ACT, Gaia DR1 and UCAC-5 alone: their entries are within their
# noise.
CORRECTED = tuple(code for code in _COLUMNS if code not in "glUY")
# Gaia's releases, with Gaia_Int and Gaia_2016; and UCAC-5 and ATLAS-2, which are tied to them.
GAIA = tuple("UVWX36YZ")
# The catalogue that each large survey used from each year on, until Gaia's. It is read from the
# MPC's records of other objects, and the years between those from the residuals of main-belt
# asteroids.
_USUAL_CATALOGS = {
    "608": {1995: "c", 2008: ""},
    "644": {2001: "c", 2005: "o", 2008: ""},
    "691": {1999: "a", 2000: "c", 2007: "o", 2018: ""},
    "699": {1999: "c", 2009: ""},
    "703": {2003: "d", 2005: "r", 2013: "u", 2014: "q", 2017: ""},
    "704": {1996: "a", 2000: "c", 2014: ""},
    "E12": {2004: "r", 2014: ""},
    "F51": {2010: "L", 2018: ""},
    "G45": {2013: "R", 2017: ""},
    "G96": {2005: "r", 2013: "u", 2014: "q", 2017: ""},
}
_LAST_USUAL_YEAR = max(max(years) for years in _USUAL_CATALOGS.values())
_NSIDE = 64  # cells along the side of a base pixel
_CELLS = 12 * _NSIDE**2
_FIELDS = 4  # for each catalogue: the offsets east and north, then their proper motions
_YEAR_DAYS = 365.25


def calendar_year(jd: np.ndarray) -> np.ndarray:
    """Return Julian dates as years with a fraction, good to about a day."""
    return 2000 + (jd - J2000) / _YEAR_DAYS


def _read_lines(cells: Int[np.ndarray, " k"]) -> list[list[bytes]]:
    """Return the fields of some cells' lines. The other 37 MB of the file are not read."""
    import jpl_debias_2018

    with (
        Path(jpl_debias_2018.bias_dat).open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text,
    ):
        line = text.readline()
        while line.startswith(b"!") or line.isspace():
            line = text.readline()
        # The lines are of one length to within a byte in all, so each one's middle can be computed.
        length = len(line)
        start = text.tell() - length
        if not line or abs(len(text) - start - _CELLS * length) > length // 4:
            raise InputError(
                f"{file.name} is not JPL's table of 2018. Install jpl-debias-2018 again."
            )
        middles = (start + cells * length + length // 2).tolist()
        return [
            text[text.rfind(b"\n", 0, middle) : text.find(b"\n", middle)].split()
            for middle in middles
        ]


def is_corrected(catalog: Shaped[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Return whether `catalog_bias` has a correction for each catalogue."""
    codes, which = distinct(catalog)
    return np.isin(codes, CORRECTED)[which]


def usual_catalog(
    site: Shaped[np.ndarray, " n"], jd: Float[np.ndarray, " n"]
) -> Shaped[np.ndarray, " n"]:
    """Return the catalogue that each site used as a rule at each date; "" where none is known."""
    year = calendar_year(jd)
    catalog = np.full(len(jd), "", "U1")
    early = np.flatnonzero(year < _LAST_USUAL_YEAR)
    early_sites = site[early]
    for code, by_year in _USUAL_CATALOGS.items():
        rows = early[early_sites == code]
        period = np.searchsorted(list(by_year), year[rows], side="right")
        catalog[rows] = np.array(["", *by_year.values()])[period]
    return catalog


def catalog_bias(
    catalog: Shaped[np.ndarray, " n"],
    ra: Float[np.ndarray, " n"],
    dec: Float[np.ndarray, " n"],
    jd: Float[np.ndarray, " n"],
) -> Float[np.ndarray, "n 2"]:
    """Return the radians east and north to subtract from each position.

    They are zero for a catalogue that has no correction.
    """
    bias = np.zeros((len(catalog), 2))
    rows = np.flatnonzero(is_corrected(catalog) & np.isfinite(ra + dec))
    if not len(rows):
        return bias
    import hpgeom

    latitude = np.clip(np.degrees(dec[rows]), -90, 90)
    cells = hpgeom.angle_to_pixel(_NSIDE, np.degrees(ra[rows]) % 360, latitude, nest=False)
    cells, which = np.unique(cells, return_inverse=True)
    lines = _read_lines(cells)
    starts = (_FIELDS * _COLUMNS.index(code) for code in catalog[rows])
    fields = [lines[k][start : start + _FIELDS] for k, start in zip(which, starts, strict=True)]
    offset_arcsec, motion_mas = np.split(np.array(fields, float), 2, axis=1)
    years = (jd[rows, None] - J2000) / _YEAR_DAYS
    bias[rows] = (offset_arcsec + years * motion_mas / 1000) * ARCSEC
    return bias
