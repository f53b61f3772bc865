import datetime
import subprocess
import sys

import astropy.units as u
import jax
import numpy as np
import pandas as pd
import pytest
from astropy.table import Column, MaskedColumn
from astropy.time import Time, TimeDelta
from astropy.utils import iers

from jorbit import InputError
from jorbit.conversions import in_unit, julian_dates

iers.conf.auto_download = False
MOMENT = Time("2016-12-31T18:30:00", scale="utc")  # on a day with a leap second


def test_numbers_and_tracers_pass_untouched():
    for value in 1.5, [1, 2.0], np.ones(3), pd.Series([1.0]), None:
        assert in_unit(value, "day", "x") is value and julian_dates(value, "tdb", "x") is value
    assert jax.jit(lambda x: julian_dates(in_unit(x, "au", "x"), "utc", "x"))(2.0) == 2


@pytest.mark.parametrize(
    "value",
    [
        36 * u.hour,
        [36 * u.hour, 2160 * u.min],
        Column([36], unit="h"),
        TimeDelta(129_600, format="sec"),
        datetime.timedelta(hours=36),
        np.array([36], "timedelta64[h]"),
        pd.Timedelta("36h"),
        pd.Series(pd.to_timedelta(["36h"])),
    ],
)
def test_durations(value):
    np.testing.assert_allclose(in_unit(value, "day", "dt"), 1.5, rtol=1e-15)


def test_other_quantities():
    assert in_unit(180 * u.deg, "rad", "x") == pytest.approx(np.pi)
    assert in_unit(1 * u.km / u.s**2, "au/day2", "x") == pytest.approx(86_400**2 / 149_597_870.7)
    np.testing.assert_equal(
        in_unit(MaskedColumn([1, 2], mask=[0, 1], unit="km"), "m", "x"), [1000, np.nan]
    )


@pytest.mark.parametrize(
    "value", [1 * u.km, MOMENT, "soon", np.datetime64("2020-01-01"), np.timedelta64(1, "M")]
)
def test_what_is_no_duration_is_refused_by_name(value):
    with pytest.raises(InputError, match=r"^dt is"):
        in_unit(value, "day", "dt")


@pytest.mark.parametrize("scale", ["utc", "tdb"])
def test_dates_agree_with_astropy(scale):
    stamp = pd.Timestamp("2016-12-31T18:30:00")
    for value in (
        *(getattr(MOMENT, name) for name in ("utc", "tai", "tt", "tdb", "tcb")),
        [MOMENT, MOMENT.tt],
        stamp,
        stamp.to_pydatetime(),
        stamp.to_datetime64(),
        stamp.tz_localize("UTC").tz_convert("+05:30"),
        pd.Series([stamp]),
        pd.Series([stamp]).dt.tz_localize("UTC").dt.tz_convert("-03:00"),
        pd.Series(["2016-12-31T18:30Z"]),
        np.array([["2016-12-31 18:30:00 UTC", "2017-01-01T00:00+05:30"]]),
        f"{MOMENT.tai.isot} TAI",
        getattr(MOMENT, scale).isot,
    ):
        np.testing.assert_allclose(
            julian_dates(value, scale, "t"), getattr(MOMENT, scale).jd, rtol=0, atol=1e-8
        )


def test_missing_dates_are_nan():
    assert np.isnan(
        julian_dates(np.array(["NaT", "2020-01-01"], "datetime64[D]"), "tdb", "t")
    ).tolist() == [1, 0]


@pytest.mark.parametrize(
    "value", ["2023-02-29", "2020-01-01T10:00:60", "01/02/2020", "2020", 3 * u.hour]
)
def test_what_is_no_date_is_refused_by_name(value):
    with pytest.raises(InputError, match=r"^start"):
        julian_dates(value, "utc", "start")


def test_neither_astropy_nor_pandas_is_imported():
    script = (
        "import sys, datetime; from jorbit.conversions import *; julian_dates('2020-01-01', 'tdb', 't');"
        "in_unit(datetime.timedelta(1), 'day', 't'); sys.exit('astropy' in sys.modules or 'pandas' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
