import subprocess
import sys

import erfa
import numpy as np
import pytest

from jorbit.constants import ARCSEC, AU_KM, DAY_S
from jorbit.de440 import body_state
from jorbit.errors import InputError
from jorbit.frames import to_equatorial
from jorbit.records.observations import Observations
from jorbit.sky.observers import locate, observer, screen

METRE = 1e-3 / AU_KM
pytestmark = pytest.mark.filterwarnings("error")


def geocentric(observer):
    state = np.concatenate([observer.position, observer.velocity], axis=-1)
    return to_equatorial(state - body_state("earth", observer.jd_tdb))


@pytest.mark.parametrize(
    ("jd_utc", "x", "y", "ut1_minus_utc"),
    # Rows of the IERS C04 series.
    [(2437666.5, -0.015900, 0.214100, 0.0320547)],
)
def test_erfa_full_model_of_a_roving_observer(jd_utc, x, y, ut1_minus_utc):
    place = np.array([np.radians(289.25), np.radians(-30.24), 2650.0])
    tt = erfa.taitt(*erfa.utctai(jd_utc, 0.0))
    rotation = erfa.c2t06a(*tt, jd_utc, ut1_minus_utc / DAY_S, x * ARCSEC, y * ARCSEC)
    expected = rotation.T @ erfa.gd2gc(erfa.WGS84, *place)
    found = geocentric(locate("247", jd_utc, geodetic=place))[:3] / METRE
    assert np.linalg.norm(found - expected) < 0.05


def test_velocity_is_the_rate_of_position():
    observer = locate("X05", 2460000.5 + np.array([-1, 0, 1]) / 4096)
    rate = (observer.position[2] - observer.position[0]) / (observer.jd_tdb[2] - observer.jd_tdb[0])
    assert np.linalg.norm(rate - observer.velocity[1]) < 2e-3 * METRE * DAY_S


def test_zero_site_constants_are_values():
    centre, greenwich = geocentric(locate(["500", "000"], 2460000.5))[:, :3] / METRE
    assert np.linalg.norm(centre) < 1e-3
    assert np.linalg.norm(greenwich) == pytest.approx(
        6378137 * np.hypot(0.62411, 0.77873), abs=1e-3
    )


def test_a_spacecraft_offset_is_not_rotated():
    offset = np.array([[3e-5, -2e-5, 1e-5], [np.nan] * 3])
    found = geocentric(locate(["250", "X05"], 2460000.5, offset=offset))
    np.testing.assert_allclose(found[0, :3], offset[0], atol=1e-15)
    np.testing.assert_allclose(found[1], geocentric(locate("X05", 2460000.5)), atol=1e-15)


@pytest.mark.parametrize(
    "midnight", [2378861.5, 2437665.5, 2441317.5, 2457754.5, 2470000.5, 2600000.5]
)
def test_the_earth_turns_steadily_through_awkward_dates(midnight):
    """1801, the start of UTC, the start of leap seconds, a leap second, and past the IERS table."""
    observer = locate("X05", midnight + np.linspace(-1.5, 1.5, 301))
    state = geocentric(observer)
    turn = np.linalg.norm(np.diff(state[:, :3], axis=0), axis=1) / np.diff(observer.jd_tdb)
    # A step is 864 s, so this allows a jump of under 0.1 s.
    np.testing.assert_allclose(turn, np.median(turn), rtol=1e-4)


@pytest.mark.parametrize(
    ("site", "jd", "message"),
    [
        ("Z9X", 2460000.5, "'Z9X' is unknown"),
        ("250", 2460000.5, "Hubble"),
        ("500", 2200000.5, "1549-12-31 to 2650-01-25"),
        ("500", np.nan, "1549-12-31 to 2650-01-25"),
    ],
)
def test_bad_input_is_named(site, jd, message):
    with pytest.raises(InputError, match=message):
        locate(site, jd)


def test_screen_names_each_unusable_row_and_keeps_the_rest():
    site = np.array(["X05", "Z9X", "250", "250", "500", "Z9X"])
    offset, geodetic = np.full((2, 6, 3), np.nan)
    offset[3], geodetic[5] = 3e-5, 0.5
    jd = np.where(site == "500", 2200000.5, 2460000.5)
    one, two = np.zeros(6), np.zeros((6, 2))
    table = Observations(
        site,
        jd,
        one,
        one,
        site,
        two,
        one,
        two,
        offset,
        geodetic,
        one,
        site,
        np.arange(11, 17),
        "a.obs",
    )
    usable, messages = screen(table)
    assert usable.line.tolist() == [11, 14, 16]
    assert [message.split(":")[0] for message in messages] == [
        f"a.obs, line {n}" for n in (12, 13, 15)
    ]
    for message, cause in zip(messages, ["unknown", "no fixed place", "2650-01-25"], strict=True):
        assert cause in message
    observer = locate(usable.site, usable.jd_utc, offset=usable.offset, geodetic=usable.geodetic)
    assert np.isfinite(observer.position).all()
    assert screen(table[:0])[1] == []
    assert locate(site[:0], jd[:0]).position.shape == (0, 3)


def test_a_site_is_a_code_or_a_place_in_any_spelling():
    from astropy import units
    from astropy.coordinates import EarthLocation
    from astropy.time import Time

    jd, (latitude, longitude) = 2460000.5, np.radians([32.4, -110.7])
    expected = locate("247", jd, geodetic=[longitude, latitude, 2791]).position
    for found in [
        observer((latitude, longitude, 2791), jd),
        observer(np.array([latitude, longitude, 2791]), "2023-02-25T00:00"),
        observer((32.4 * units.deg, -110.7 * units.deg, 2.791 * units.km), Time(jd, format="jd")),
        observer(EarthLocation.from_geodetic(-110.7, 32.4, 2791), np.datetime64("2023-02-25")),
        observer("247", jd, geodetic=(-110.7 * units.deg, 32.4 * units.deg, 2791 * units.m)),
    ]:
        np.testing.assert_allclose(found.position, expected, rtol=0, atol=1e-15)
    np.testing.assert_array_equal(
        observer([500, 691, 703], jd).position, locate(["500", "691", "703"], jd).position
    )


@pytest.mark.parametrize(
    ("site", "options", "words"),
    [
        ((32.4, -110.7, 2791), {}, "latitude of 32.4 radians"),
        ((32, -110, 2791), {}, "np.radians"),
        ((0.5, -110.7, 2791), {}, "longitude of -110.7"),
        ("247", {"geodetic": [[-1.9, 32.4, 2791]]}, "latitude of 32.4"),
        ((0.5, -1.9), {}, "latitude, longitude, height"),
        ((0.5, np.nan, 0), {}, "finite"),
        (["X05", "G96"], {}, "one for each date"),
    ],
)
def test_an_impossible_site_is_refused(site, options, words):
    with pytest.raises(InputError, match=words):
        observer(site, 2460000.5 + np.arange(3), **options)


def test_light_modules_do_not_import_heavy_ones():
    script = """
import sys, jorbit.dynamics.two_body, jorbit.records.observations, jorbit.sky.astrometry
assert not {"jplephem", "erfa"} & set(sys.modules)
import jorbit.sky.ephemerides
assert not {"pyarrow", "optax"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
