import datetime
import warnings

import astropy.units as u
import jax
import numpy as np
import pandas as pd
import pytest
from astropy import constants
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from astropy.time import Time

import jorbit
from jorbit import GM_SUN, InputError
from jorbit.catalogs.search import usable_fields

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ASTEROID, SATELLITE, GM_EARTH = (
    np.array([2, 0, 0, 0, 0.012, 0.001]),
    np.array([7000.0, 0, 0, 0, 7.5, 1]),
    398_600.4,
)


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize(
    "day", [24 * u.hour, 1 * u.day, datetime.timedelta(1), np.timedelta64(24, "h")]
)
def test_a_step_is_put_in_the_units_of_a_well_known_mu(day):
    same(jorbit.propagate(ASTEROID, day, GM_SUN), jorbit.propagate(ASTEROID, 1.0, GM_SUN))
    same(
        jorbit.propagate(SATELLITE, dt=day, mu=GM_EARTH),
        jorbit.propagate(SATELLITE, 86_400.0, GM_EARTH),
    )


def test_a_mu_with_a_unit_sets_the_others():
    parts = [*(SATELLITE[:3] * u.km).to("m"), *(SATELLITE[3:] * u.km / u.s).to("km/h")]
    expected = jorbit.propagate(SATELLITE, 600.0, GM_EARTH)
    same(jorbit.propagate(parts, 10 * u.min, GM_EARTH * u.km**3 / u.s**2), expected)
    same(
        jorbit.propagate(ASTEROID, 1.0, GM_SUN * u.au**3 / u.day**2),
        jorbit.propagate(ASTEROID, 1.0, GM_SUN),
    )
    with pytest.warns(UserWarning, match="state must be in those of mu: 'm' and 's'"):
        jorbit.propagate(ASTEROID, 1 * u.day, constants.G * (1 * u.M_sun))


def test_an_unknown_mu_keeps_the_given_unit_and_warns():
    with pytest.warns(UserWarning, match="mu has no unit.*'h'"):
        same(jorbit.propagate(ASTEROID, 24 * u.hour, 1e-3), jorbit.propagate(ASTEROID, 24.0, 1e-3))
    with pytest.warns(UserWarning, match="mu has no unit"):
        jax.eval_shape(lambda mu: jorbit.propagate(ASTEROID, 24 * u.hour, mu), GM_SUN)


def test_elements_take_angles_lengths_and_dates():
    perihelion = Time(2_460_000.5, format="jd", scale="tdb")
    given = jorbit.Cometary(
        jorbit.AU_KM * u.km, 50 * u.percent, 90 * u.deg, 1.0, 0.5 * u.rad, perihelion
    )
    plain = jorbit.Cometary(1.0, 0.5, np.pi / 2, 1.0, 0.5, 2_460_000.5)
    same(given.to_state("2023-03-07", GM_SUN), plain.to_state(2_460_010.5, GM_SUN))
    same(given.a.to_value("au"), 2)
    same(given.period(GM_SUN), plain.period(GM_SUN))
    same(jorbit.solve_kepler(90 * u.deg, 0.0), np.pi / 2)


@pytest.mark.slow
def test_the_other_functions_convert_too():
    ends = np.array([[1.0, 0, 0], [0, 1.5, 0.1]])
    same(
        jorbit.lambert(*(ends * u.au).to("km"), 4800 * u.h, GM_SUN)[0],
        jorbit.lambert(*ends, 200.0, GM_SUN)[0],
    )
    key, cov = jax.random.key(0), np.zeros((6, 6))
    moved = jorbit.propagate_samples(key, ASTEROID, cov, 24 * u.hour, GM_SUN, count=1)[0]
    same(moved, jorbit.propagate(ASTEROID, 1.0, GM_SUN))


def test_what_cannot_be_converted_is_named():
    for message, step, mu in [
        ("dt is in 'km'", 1 * u.km, GM_SUN),
        ("dt is a date", np.datetime64("2020-01-01"), GM_SUN),
        ("mu is in 'kg'", 1.0, 1 * u.kg),
    ]:
        with pytest.raises(InputError, match=message):
            jorbit.propagate(ASTEROID, step, mu)
    with pytest.raises(InputError, match="t holds dates"):
        jorbit.Cometary.from_state(SATELLITE, "2020-01-01", GM_EARTH)


def test_a_dataframe_is_read_by_its_headings():
    frame = pd.DataFrame([ASTEROID], columns=["x", "y", "z", "vx", "vy", "vz"])[
        ["x", "vx", "y", "vy", "z", "vz"]
    ]
    same(jorbit.propagate(frame, 1.0, GM_SUN)[0], jorbit.propagate(ASTEROID, 1.0, GM_SUN))


@pytest.mark.parametrize(
    ("slip", "word"),
    [
        (
            lambda: jorbit.Cometary(1.0, 0.5, 30, 80, 73, 0.0).to_state(1.0, GM_SUN),
            "inclination of 30",
        ),
        (lambda: jorbit.observer("G96", np.float32([2_460_310.6])), "float32"),
        (
            lambda: jorbit.observe(ASTEROID, 60_310.0, jorbit.observer("G96", [2_460_310.6])),
            "modified",
        ),
        (
            lambda: jorbit.ephemeris(
                jorbit.Orbits("a", 60_310.0, ASTEROID), "G96", 2_460_310.6, dynamics="two-body"
            ),
            "modified",
        ),
        (lambda: jorbit.Observations("a", 2_460_310.6, 1.0, 0.5, "G96", sigma=0.2), "arcseconds"),
        (
            lambda: usable_fields(
                {"jd": 2_460_310.6, "ra": 99, "dec": 9}, "G96", 1.75, True, warnings.warn
            ),
            "100°",
        ),
    ],
)
def test_a_plain_number_in_the_wrong_unit_is_doubted(slip, word):
    with pytest.warns(UserWarning, match=word):
        slip()


def test_a_column_of_sky_coordinates_is_read_if_it_is_astrometric():
    table = QTable(
        {"jd": [2_460_310.6], "place": SkyCoord([3] * u.hourangle, [-0.5] * u.rad), "site": ["G96"]}
    )
    seen = jorbit.read_observations(table)
    same([seen.ra[0], seen.dec[0]], [np.pi / 4, -0.5])
    table["place"] = table["place"].galactic
    with pytest.raises(InputError, match="galactic"):
        jorbit.read_observations(table)


def test_a_site_may_be_a_whole_number():
    same(
        jorbit.observer(46, [2_460_310.6]).position, jorbit.observer("046", [2_460_310.6]).position
    )
