import datetime

import numpy as np
import pytest
from astropy.time import Time
from astropy.utils import iers

from jorbit import InputError
from jorbit.clock import Clock, exact_dates

iers.conf.auto_download = False

ORIGIN = "2016-12-30T05:06:07.123456"


@pytest.fixture(scope="module")
def clock():
    return Clock(*map(float, exact_dates(f"{ORIGIN} UTC", "start")))


@pytest.mark.parametrize(
    "text",
    ["2016-12-31T23:59:60.500001", "2017-01-01T00:00:00.000001", "2016-11-03T17:00:59.999999"],
)
def test_astropy_counts_the_same_seconds_across_a_leap_second(clock, text):
    time = Time(text, scale="utc")
    expected = (time.tt - Time(ORIGIN, scale="utc").tt).sec
    for date in f"{text} UTC", time, time.tai, f"{Time(time.tt, precision=9).isot} TT":
        assert clock.seconds(exact_dates(date, "date")) == pytest.approx(expected, abs=2e-9, rel=0)
    assert clock.dates(expected).as_text("utc") == [text]


def test_every_kind_of_date_keeps_its_microseconds(clock):
    later = datetime.datetime(2016, 12, 30, 5, 6, 8, 123457)
    zoned = later.replace(hour=7, tzinfo=datetime.timezone(datetime.timedelta(hours=2)))
    gps = "2016-12-30T05:06:25.123457 GPS"
    kinds = [
        later,
        zoned,
        np.datetime64(later),
        np.array([later], "datetime64[ns]"),
        [later, gps],
        np.array([gps]),
    ]
    for date in kinds:
        np.testing.assert_allclose(
            clock.seconds(exact_dates(date, "date")), 1.000001, rtol=0, atol=1e-9
        )


def test_a_julian_date_as_text_keeps_digits_that_a_float_loses():
    clock = Clock(*map(float, exact_dates("2460000.5 TT", "start")))
    assert clock.seconds(exact_dates("2460000.5000000001 TT", "date")) == pytest.approx(
        8.64e-6, abs=1e-10
    )


def test_a_bad_date_is_named():
    with pytest.raises(InputError, match=r"stop: .*does not exist"):
        exact_dates("2023-02-30", "stop")
