"""Horizons' observer table for 17 objects, with their states at the same times."""

import csv
import functools

import erfa
import numpy as np

from jorbit.constants import ARCSEC, MJD_ZERO

MAS = ARCSEC / 1000
OBJECTS, TIMES = 17, 90


def _columns(path):
    with path.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return {key: np.array([row[key] for row in rows]).reshape(OBJECTS, TIMES) for key in rows[0]}


class Table:
    """Columns of shape (object, time). The last object is 1I/'Oumuamua."""

    def __init__(self, shared):
        self.text = _columns(shared / "data/horizons/observer_ephemeris_X05_W84.csv")
        states = _columns(shared / "data/horizons/states_sun_ec.csv")
        assert (states["orbit_id"] == self.text["orbit_id"]).all()
        self.site = self.text["observatory_code"]
        # Horizons reads a fraction of a day as that part of 86,400 s, as the table's calendar dates show.
        # On the one leap-second day here (2016-12-31) ERFA's convention makes it a slightly smaller one.
        day, fraction = np.divmod(self["mjd_utc"], 1)
        year, month, date, _ = erfa.jd2cal(MJD_ZERO, day)
        hour, second = np.divmod(fraction * 86400, 3600)
        minute, second = np.divmod(second, 60)
        self.jd_utc = sum(
            erfa.dtf2d("UTC", year, month, date, hour.astype(int), minute.astype(int), second)
        )
        self.jd_tdb = (
            states["mjd_tdb_day"].astype(float)
            + MJD_ZERO
            + states["nanoseconds"].astype(float) / 864e11
        )
        self.state = np.stack(
            [states[key].astype(float) for key in ("x", "y", "z", "vx", "vy", "vz")], -1
        )

    def __getitem__(self, column):
        return np.where(self.text[column] == "", "nan", self.text[column]).astype(float)

    def miss(self, ra, dec, rows=slice(None)):
        """Return the angle in radians between the table's directions and those given."""
        true_ra, true_dec = np.radians(self["RA"][rows]), np.radians(self["DEC"][rows])
        along = (np.asarray(ra) - true_ra + np.pi) % (2 * np.pi) - np.pi
        return np.hypot(along * np.cos(true_dec), np.asarray(dec) - true_dec)


load = functools.cache(Table)
