import astropy.units as u
import numpy as np
import pytest
from astropy import coordinates
from astropy.time import Time
from astropy.utils import iers

from jorbit.clock import ExactDates, exact_dates
from jorbit.earth_frames import frame_named, from_gcrf, to_gcrf
from jorbit.errors import InputError

STATES = np.array([[-2757.3, -4173.5, 4566.0, 6.626, -1.012, 3.07], [42164.0, 0, 0, 0, 0, 0]])
DATES = ["2004-04-06T07:51:28.386", "2016-12-31T23:59:60.5"]


@pytest.mark.slow
@pytest.mark.parametrize(("frame", "theirs"), [("ITRF", "ITRS"), ("TEME", "TEME")])
def test_states_agree_with_astropy(frame, theirs):
    with iers.conf.set_temp("auto_download", False):
        time = Time(DATES, scale="utc")
        velocity = coordinates.CartesianDifferential(STATES[:, 3:].T * u.km / u.s)
        given = coordinates.CartesianRepresentation(STATES[:, :3].T * u.km, differentials=velocity)
        gcrs = getattr(coordinates, theirs)(given, obstime=time).transform_to(
            coordinates.GCRS(obstime=time)
        )
    ours = to_gcrf(STATES, frame, exact_dates(time, "dates"))
    np.testing.assert_allclose(ours[:, :3], gcrs.cartesian.xyz.value.T, rtol=0, atol=1e-5)
    # astropy counts the slow turning of TEME, which by convention is left out.
    tolerance = 1e-7 if frame == "ITRF" else 1e-6
    np.testing.assert_allclose(ours[:, 3:], gcrs.velocity.d_xyz.value.T, rtol=0, atol=tolerance)


def test_eme2000_has_the_frame_bias_of_skyfield():
    from skyfield.framelib import ICRS_to_J2000

    ours = from_gcrf(STATES, "EME2000", ExactDates.of(2451545.0, 0.0, "tdb"))
    expected = (STATES.reshape(-1, 3) @ ICRS_to_J2000.T).reshape(-1, 6)
    assert abs(ours - STATES).max() > 1e-3
    np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("frame", "state"),
    [
        ("MOD", [5094.0290167, 6127.8709363, 6380.2478885, -4.746262495, 0.786014149, 5.531791025]),
        ("TOD", [5094.5147804, 6127.3664612, 6380.3445328, -4.746088567, 0.786077222, 5.531931288]),
    ],
)
def test_the_frames_of_date_agree_with_vallados_example(frame, state):
    """This is example 3-15 of Fundamentals of Astrodynamics, with no corrections to IAU 1980."""
    date = exact_dates("2004-04-06T07:51:28.386009Z", "date")
    ours = from_gcrf(to_gcrf(np.array(state), frame, date), "EME2000", date)
    np.testing.assert_allclose(ours[:3], [5102.5096, 6123.01152, 6378.1363], rtol=0, atol=1e-6)
    np.testing.assert_allclose(ours[3:], [-4.7432196, 0.7905366, 5.53375619], rtol=0, atol=1e-8)


@pytest.mark.parametrize("frame", ["GCRF", "EME2000", "MOD", "TOD", "TEME", "ITRF"])
def test_the_way_back_and_positions_alone(frame):
    dates = exact_dates([date + "Z" for date in DATES], "dates")
    there = to_gcrf(STATES, frame, dates)
    np.testing.assert_allclose(from_gcrf(there, frame, dates), STATES, rtol=0, atol=1e-10)
    np.testing.assert_allclose(to_gcrf(STATES[:, :3], frame, dates), there[:, :3], atol=1e-10)


def test_frames_are_known_or_refused_by_name():
    names = {"ITRF-97": "ITRF", "IGb14": "ITRF", "icrf": "GCRF", "J2000": "EME2000"}
    assert {name: frame_named(name) for name in names} == names
    for name in ("MCI", "ECLIPJ2000", "RTN"):
        with pytest.raises(InputError, match=f"the frame '{name}' is not"):
            frame_named(name)
