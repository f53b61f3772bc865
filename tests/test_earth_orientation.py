import numpy as np
from skyfield.timelib import build_delta_t

from jorbit.constants import DAY_S, J2000, MJD_ZERO
from jorbit.earth_orientation import _iers_tables, _iers_values, to_celestial
from jorbit.timescales import tt_minus_utc


def test_the_iers_files_have_one_line_for_each_day():
    for table in _iers_tables():
        mjd = table.columns(np.arange(len(table.lines)))[0]
        assert (np.diff(mjd) == 1).all()


def test_a_date_turns_the_earth_alike_alone_and_among_others():
    # Before the tables, twice in a day with a leap second, an ordinary day, and after the predictions.
    dates = np.array([2430000.3, 2457754.4, 2457754.4, 2460000.7, 2480000.1])
    places = np.random.default_rng(0).normal(size=(5, 3))
    alone = [to_celestial(places[[k]], dates[[k]])[0] for k in range(5)]
    np.testing.assert_allclose(to_celestial(places, dates), alone, rtol=0, atol=1e-14)


def test_skyfields_forecast_of_delta_t_from_the_same_table():
    rapid = _iers_tables()[1]
    mjd, _, _, ut1_minus_utc = rapid.columns(np.arange(len(rapid.lines)))
    to_tt = tt_minus_utc(mjd + MJD_ZERO)
    forecast = build_delta_t((mjd + MJD_ZERO + to_tt, to_tt * DAY_S - ut1_minus_utc))
    jd = np.array(
        [mjd[-1] + MJD_ZERO + 1, J2000 + 50 * 365.25, J2000 + 100 * 365.25, J2000 + 200 * 365.25]
    )
    ours = -_iers_values(jd, jd)[2] * DAY_S
    # Skyfield joins the parabola at a round century, which moves its forecast by a few percent of the change.
    np.testing.assert_allclose(ours - ours[0], forecast(jd) - forecast(jd[0]), rtol=0.1)
    assert abs(ours[0] - forecast(jd[0])) < 0.01
