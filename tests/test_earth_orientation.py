import numpy as np

from jorbit.earth_orientation import _iers_tables, to_celestial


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
