"""What a table says beside its best-known columns is read, or named."""

import json

import numpy as np
import pytest

from jorbit.errors import InputError
from jorbit.formats import identify, read_observations, read_orbits, read_positions
from tests.formats import made_up

JD = 2462868.75 + 90.5 / 86400  # 2031-01-02T06:01:30.5 UTC
TAI = JD - 2400000.5 + 37 / 86400
RA, DEC = 45.25625, -0.5125  # 03 01 01.5 and -00 30 45
PARTS = "3,1,1.5,-00,30,45"


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (f"date,timestamp,ra,dec\n2031-01-02,2031-01-02T06:01:30.5,{RA},{DEC}", None),
        (f"yr,mo,day,hr,min,sec,ra,dec\n2031,1,2,6,1,30.5,{RA},{DEC}", None),
        (f"local_time,jd,ra,dec,ra_app\n2031-01-01T23:01:30.5,{JD},{RA},{DEC},46", None),
        (f"Date,Time,UT,ra,dec\n2031-01-02,01:01:30.5,06:01:30.5,{RA},{DEC}", "'Time'"),
        (f"Date,Local Time,Time,ra,dec\n2031-01-02,01:01:30.5,06:01:30.5,{RA},{DEC}", "'Local Time'"),
        (f"jd,RAh,RAm,RAs,Decd,Decm,Decs\n{JD},{PARTS}", None),
        (f"jd,RA_hh,RA_mm,RA_ss,Dec_dd,Dec_mm,Dec_ss\n{JD},{PARTS}", None),
        (f"jd,RA (h),RA (m),RA (s),Dec (°),Dec ('),Dec (\")\n{JD},{PARTS}", None),
        (f"jd,RA,,,Dec,,\n,h,m,s,d,m,s\n{JD},{PARTS}", None),
        (f"jd,RA (hh.hhh),Dec (dd.ddd)\n{JD},{RA / 15},{DEC}", None),
        (f"# Times are UT\njd,ra,dec\n{JD},{RA},{DEC}", None),
        (f"# Times are TT\njd,ra,dec\n{JD},{RA},{DEC}", "'TT'"),
        (f"jd,ra,dec\n# equinox B1950\n{JD},{RA},{DEC}", "'B1950'"),
        (
            f"ObjID,fieldMJD_TAI,RA_deg,Dec_deg,x,y,z,xdot,ydot,zdot,epochMJD_TDB\na,{TAI},{RA},{DEC},1,2,3,0,0,0,6.1e4",
            None,
        ),
        (f"ObjID,fieldMJD_TAI,RA_deg,Dec_deg,q,e,inc,node,epochMJD_TDB\na,{TAI},{RA},{DEC},1,0,3,4,61000.3", None),
        (
            f"ssObjectId,midpointMjdTai,ra,dec,x,y,heliocentricX,heliocentricY,heliocentricZ\n7,{TAI},{RA},{DEC},9,9,1,2,3",
            None,
        ),
    ],
)
def test_the_right_columns_are_read(save, messages, text, named):
    path = save(text)
    seen = read_observations(path, site="G96", strict=True, report=messages.append)
    assert identify(path) == "observations"
    assert seen.jd_utc[0] == pytest.approx(JD, abs=1e-8)
    np.testing.assert_allclose(np.degrees([seen.ra[0], seen.dec[0]]), [RA, DEC], rtol=1e-12)
    assert [named in message for message in messages] == [True] * bool(named)


@pytest.mark.parametrize("heading", ["Time_EDT", "Local Time"])
def test_a_local_clock_is_refused(save, heading):
    with pytest.raises(InputError, match=heading):
        read_observations(save(f"Date,{heading},ra,dec\n2031-01-02,01:01:30.5,{RA},{DEC}"), site="G96")


def test_parts_of_an_angle_without_headings_are_named(save, messages):
    read_observations(save(f"jd,RA,,,Dec,,\n{JD},{PARTS}"), site="G96", report=messages.append)
    assert any("'3', '4', '6', '7'" in message for message in messages)


@pytest.mark.parametrize(
    ("title", "epoch", "named"),
    [
        ("Heliocentric ecliptic elements (TT)", "epoch", []),
        ("Barycentric equatorial elements", "epoch", ["'equatorial'", "'Barycentric'"]),
        ("Angles in radians", "epoch", ["'radians'"]),
        ("", "Date observed", ["'Date observed'"]),
    ],
)
def test_doubts_about_orbits(save, messages, title, epoch, named):
    text = f"# {title}\nname,q,e,i,node,peri,tp,{epoch}\na,1,0.2,1,2,3,2462900.5,2462800.5"
    read_orbits(save(text), report=messages.append)
    assert all(word in message for word, message in zip(named, messages, strict=True))


def test_a_page_on_one_line_with_its_orbit_in_two_tables(save, messages):
    row = "<tr><td>2031 01 03.25</td><td>03 00 24.0</td><td>+00 30 00</td><td></td><td>G96</td><td>x</td></tr>"
    page = made_up.OBJECT_PAGE.replace("</table></body>", f"{row}</table></body>").replace("\n", "")
    path = save(page.replace("<tr><td>eccentricity", "</table><table><tr><td>eccentricity"))
    assert read_observations(path, report=messages.append).jd_utc.tolist() == [2462868.75, 2462869.75]
    assert (read_orbits(path).state == read_orbits(save(made_up.OBJECT_PAGE, "whole")).state).all()


def test_an_inertial_apparent_place_is_no_astrometry(save):
    with pytest.raises(InputError, match="no astrometric"):
        read_observations(save(made_up.OBSERVER_TABLE.replace("_____(ICRF)_", "(ICRF-a-app)")))


def test_mpc_orb_gives_marsdens_terms(save, messages):
    orbit = made_up.mpc_orb() | {"non_grav_booleans": {"non_grav_model": {"marsden": True}}}
    orbit["CAR"]["coefficient_names"][6], orbit["CAR"]["coefficient_values"][6] = "A1", 2e-9
    orbits = read_orbits(save(json.dumps(orbit)), report=messages.append)
    assert (orbits.nongravitational.tolist(), orbits.law[0], messages) == ([[2e-9, 0, 0]], "water-ice", [])
    np.testing.assert_allclose(np.diag(orbits.covariance[0])[6:], [7e-12, 0, 0])


def test_columns_of_estimates_are_no_local_times(save, messages):
    text = "t,x,y,z,x_est,vx_est,vy_est,vz_est,mu_est\n0,1,0,0,5,1,2,3,4\n1,1,2,0,5,1,2,3,4"
    assert read_positions(save(text), report=messages.append).positions.tolist() == [[1, 0, 0], [1, 2, 0]]


def test_a_circulars_comets(save, messages):
    block = (
        "T 2031 Feb.  3.00000 TT                                 MPC\n"
        "q   1.5000000            (2000.0)            P               Q\n"
        "                   Peri.   20.00000     +0.68279       -0.65611\n"
        "                   Node    30.00000     +0.69675       +0.45240\n"
        "e   1.0            Incl.   40.00000     +0.21985       +0.60402\n"
    )
    text = (
        f"M.P.E.C. 2031-A02\n\nC/2031 A1\n{block}\nC/2031 A2 = C/1931 A1\nId. A. Person\n{block}"
        "From 99 observations.\n     Nongravitational parameters A1 = +1.25, A2 = -0.0500.\n"
    )
    orbits = read_orbits(save(text), strict=True, report=messages.append)
    assert (orbits.name.tolist(), orbits.law[1], messages) == (["C/2031 A1", "C/2031 A2"], "water-ice", [])
    np.testing.assert_allclose(np.linalg.norm(orbits.state[:, :3], axis=-1), 1.5)
    np.testing.assert_allclose(orbits.nongravitational, [[np.nan] * 3, [1.25e-8, -5e-10, 0]])


def test_a_perihelion_millions_of_days_away(save):
    text = "ObjID,FORMAT,q,e,inc,node,argPeri,t_p_MJD_TDB,epochMJD_TDB\na,COM,1,1,3,4,5,{},60000"
    coming, gone = (read_orbits(save(text.format(60000 + days))).state[0, :3] for days in (4e6, -4e6))
    assert np.linalg.norm(coming) == pytest.approx(np.linalg.norm(gone))
    with pytest.raises(InputError, match="full Julian date"):
        read_orbits(save(text.format(2460100.5)))


def test_the_frame_of_a_submission_raises_no_doubt(save, messages):
    text = f"provID,obsTime,ra,dec,stn,subFrm\n2031 AB,2031-01-02T06:01:30.5Z,{RA},{DEC},G96,B1950.0"
    assert (read_observations(save(text), report=messages.append).ra[0], messages) == (
        pytest.approx(np.radians(RA)),
        [],
    )
