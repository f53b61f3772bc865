from pathlib import Path

import astropy_iers_data
import erfa
import numpy as np
import pytest

from jorbit import timescales
from jorbit.constants import DAY_S, MJD_ZERO
from jorbit.dates import parse_date
from jorbit.timescales import tdb_minus_tt, tdb_to_utc, tt_minus_utc, tt_to_tdb, utc_to_tdb

pytestmark = pytest.mark.filterwarnings("error")


def test_iers_leap_seconds():
    lines = Path(astropy_iers_data.IERS_LEAP_SECOND_FILE).read_text().splitlines()
    mjd, *_, tai_minus_utc = np.loadtxt(lines).T
    np.testing.assert_allclose(
        tt_minus_utc(mjd + MJD_ZERO) * DAY_S, tai_minus_utc + 32.184, atol=1e-6
    )


def test_a_leap_second_lasts_one_second():
    clock = [(2016, 12, 31, 23, 59, 59.5), (2016, 12, 31, 23, 59, 60.5), (2017, 1, 1, 0, 0, 0.5)]
    tdb = utc_to_tdb([sum(erfa.dtf2d("UTC", *time)) for time in clock])
    np.testing.assert_allclose(np.diff(tdb) * DAY_S, 1, atol=1e-4)


def test_erfa_series_for_tdb():
    jd = np.linspace(2378496.5, 2524593.5, 2000)
    expected = erfa.dtdb(jd, 0.0, 0.0, 0.0, 0.0, 0.0)
    np.testing.assert_allclose(tdb_minus_tt(jd) * DAY_S, expected, atol=1.2e-5)
    np.testing.assert_allclose((tt_to_tdb(jd) - jd) * DAY_S, expected, atol=4e-5)


@pytest.mark.parametrize(
    ("year", "seconds"), [(1800, 13.1), (1850, 6.8), (1880, -5.5), (1900, -2.8), (1950, 29.1)]
)
def test_meeus_table_of_delta_t(year, seconds):
    assert tt_minus_utc(sum(erfa.cal2jd(year, 1, 1))) * DAY_S == pytest.approx(seconds, abs=0.7)


def test_the_pieces_of_delta_t_meet_each_other_and_utc():
    seconds = tt_minus_utc(np.arange(2287184.5, 2441317.5)) * DAY_S
    assert np.abs(np.diff(seconds)).max() < 0.3


def test_round_trip():
    jd = np.concatenate(
        [np.linspace(2290000.3, 2680000.3, 999), 2457754.5 + np.linspace(-2e-3, 2e-3, 999)]
    )
    np.testing.assert_allclose(tdb_to_utc(utc_to_tdb(jd)), jd, rtol=0, atol=5e-10)


def test_a_missing_date_stays_missing():
    assert np.isnan(utc_to_tdb([np.nan, np.inf, 2460000.5])).tolist() == [True, True, False]


@pytest.mark.parametrize("step", [1, -1])
def test_a_leap_second_that_erfa_lacks_is_learned(tmp_path, step):
    known = erfa.leap_seconds.get()
    before = known["tai_utc"][-1]
    (tmp_path / "leaps").write_text(
        f"# made up\n\n  57754.0  1  1 2017  37\n  88069.0  1  1 2100  {before + step}\n"
    )
    try:
        timescales._learn_leap_seconds(tmp_path / "leaps")
        seconds = tt_minus_utc(np.array([88068, 88069]) + MJD_ZERO) * DAY_S
        last_second = parse_date(f"2099-12-31T23:59:{59 + step}", "utc")
    finally:
        erfa.ufunc.set_leap_seconds(known)
    np.testing.assert_allclose(seconds - 32.184, [before, before + step], atol=1e-6)
    assert (88069 + MJD_ZERO - last_second) * DAY_S == pytest.approx(1, abs=1e-3)
