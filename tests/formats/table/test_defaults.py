"""What a table says beside its best-known columns is read, or named."""

import json
import re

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
        (f"yr,mo,dy,hrs,mins,secs,ra,dec\n2031,1,2,6,1,30.5,{RA},{DEC}", None),
        (f"jd,RA_geo,Dec_geo\n{JD},{RA},{DEC}", "'RA_geo'"),
        (f"local_time,jd,ra,dec,ra_app\n2031-01-01T23:01:30.5,{JD},{RA},{DEC},46", None),
        (f"Date,Time,UT,ra,dec\n2031-01-02,01:01:30.5,06:01:30.5,{RA},{DEC}", "'Time'"),
        (
            f"Date,Local Time,Time,ra,dec\n2031-01-02,01:01:30.5,06:01:30.5,{RA},{DEC}",
            "'Local Time'",
        ),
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
        (
            f"ObjID,fieldMJD_TAI,RA_deg,Dec_deg,q,e,inc,node,epochMJD_TDB\na,{TAI},{RA},{DEC},1,0,3,4,61000.3",
            None,
        ),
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


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("jd1,jd2", f"2462868.0,{JD - 2462868}"),
        ("mjd,dt", f"62868,{JD - 2462868.5}"),
        ("MJD,SoD", "62868,21690.5"),
        ("date,dayfrac", f"2031-01-02,{JD - 2462868.5}"),
        ("date,hora", f"2031-01-02,{(JD - 2462868.5) * 24}"),
        ("date,Uhrzeit", "2031-01-02,06:01:30.5"),
        ("date,ExpStart", "2031-01-02,06:01:30.5"),
        ("date,hour,MM,SS", "2031-01-02,6,01,30.5"),
        ("date,HH,MM,SS", "2031-01-02,6,01,30.5"),
        ("date,UT,s", "2031-01-02,06:01,30.5"),
        ("date,sec", "2031-01-02 06:01,30.5"),
        ("jd,hemisphere", f"{JD},S"),
        ("jd,sign", f"{JD},-1"),
    ],
)
def test_a_part_of_the_time_or_a_sign_is_named_and_the_advice_reads_it(save, header, row):
    dec = -DEC if header.endswith(("hemisphere", "sign")) else DEC
    path, columns = save(f"{header},ra,dec\n{row},{RA},{dec}"), {}
    for _ in header.split(","):
        messages = []
        seen = read_observations(path, site="G96", columns=columns, report=messages.append)
        columns |= dict(re.findall(r"as in --column '(\w+)=(\w+)'", "".join(messages[:1])))
    assert columns and not messages
    assert (seen.jd_utc[0], np.degrees(seen.dec[0])) == (
        pytest.approx(JD, abs=1e-8),
        pytest.approx(DEC),
    )


@pytest.mark.parametrize(("sign", "dec"), [("+", "-0.5"), ("2", "0.5"), ("E", "0.5")])
def test_a_sign_that_makes_no_sense_is_a_bad_row(save, sign, dec):
    with pytest.raises(InputError, match="dec_sign"):
        read_observations(save(f"jd,ra,dec_sign,dec\n{JD},{RA},{sign},{dec}"), site="G96")


@pytest.mark.parametrize(
    ("header", "row", "named"),
    [
        ("a,e,i,node,peri,M", "2.7,0.2,10.1,80.2,73.3,40.4", None),
        ("a,e,i,node,peri,M", "2.7,0.2,1.5,0,0,0", None),
        ("a,q,Q,e,i,node,peri,M,nu,tp", "2.7,2.16,3.24,0.2,10,80,73,40,57,2462620.4", None),
        ("Q,E,I,NODE,PERI,M", "2.16,0.2,10,80,73,40", None),
        ("Q,e,i,node,peri,M", "3.24,0.2,10,80,73,40", "apoapsis"),
        ("a,q,e,i,node,peri,M", "2.7,0.5,0.2,10,80,73,40", "'q' disagrees"),
        ("a,e,i,node,peri,M,tp", "2.7,0.2,10,80,73,15.2,2462620.4", "'M' disagrees"),
        ("a,e,i,node,peri,M", "2.7,0.2,0.17,1.39,1.27,0.69", "radians"),
        ("a,e,i,node,peri,m,nu", "2.7,0.2,10,80,73,1e-12,57", "'nu'"),
        ("a,e,i,node,Peri,omega,M", "2.7,0.2,10,80,2.16,73,40", "'omega'"),
        ("a,e,i,node,peri,M,frame", "2.7,0.2,10,80,73,40,J2000", "equator"),
        ("a,e,i,node,peri,M", "7000,0.01,10,80,73,40", "--mu earth"),
        ("x,y,z,vx,vy,vz,frame,origin", "1.5e8,0,0,0,30,0,ecliptic,sun", "x_km"),
        ("x_au,y_au,z_au,vx,vy,vz,frame,origin", "1,0,0,0,6.28,0,ecliptic,sun", "vx_km_s"),
    ],
)
def test_numbers_that_do_not_suit_their_headings_are_named(save, messages, header, row, named):
    read_orbits(save(f"name,epoch,{header}\nx,2462800.5,{row}"), report=messages.append)
    assert [named in message for message in messages] == [True] * bool(named)


def test_km_under_our_own_headings_are_doubted(save, messages):
    read_orbits(
        save("name,jd_tdb,x,y,z,vx,vy,vz\nx,2462800.5,7000,0,0,0,7.5,0"), report=messages.append
    )
    assert ["--mu earth" in message for message in messages] == [True]


@pytest.mark.parametrize(
    ("cell", "origin"), [("500@0", "ssb"), ("@10", "sun"), ("399", "earth"), ("Moon (301)", "moon")]
)
def test_a_centre_may_be_a_naif_code(save, cell, origin):
    text = f"epoch,x_au,y_au,z_au,vx_au_d,vy_au_d,vz_au_d,frame,center\n2462800.5,1,0,0,0,0.01,0,ecliptic,{cell}"
    assert read_orbits(save(text)).origin == origin


@pytest.mark.parametrize("cell", ["Ceres (1)", "Vesta (4)", "Mars (399)"])
def test_a_number_that_its_name_contradicts_is_no_naif_code(save, cell):
    text = f"epoch,x_au,y_au,z_au,vx_au_d,vy_au_d,vz_au_d,frame,center\n2462800.5,1,0,0,0,0.01,0,ecliptic,{cell}"
    with pytest.raises(InputError, match="no mu is known"):
        read_orbits(save(text))


@pytest.mark.parametrize(
    ("columns", "named"),
    [
        ({"which": "A A B B"}, "which"),
        ({"link": "-1 -1 -2 -2"}, "link"),
        ({"cand": "1.0 2.0 1.0 2.0"}, "cand"),
        ({"airmass": "1.1 1.1 1.2 1.2"}, None),
        ({"name": "73P 73P 73P 73P", "fragment": "B B C C"}, "fragment"),
        ({"name": "a.fits b.fits c.fits d.fits", "tgt": "a1 a1 b1 b1"}, "tgt"),
        ({"e_RA": ".2 .2 .2 .2"}, "e_RA"),
        ({"RA": "50.1 50.2 50.3 50.4"}, "RA"),
    ],
)
def test_a_column_that_may_part_or_weigh_the_rows_is_named(messages, columns, named):
    table = {"jd": JD + np.arange(4), "ra": [RA] * 4, "dec": [DEC] * 4} | {
        k: v.split() for k, v in columns.items()
    }
    read_observations(table, site="G96", report=messages.append)
    assert [f"'{named}'" in message for message in messages] == [True] * bool(named)


@pytest.mark.parametrize("unit", ["Mkm", "Mm", "mm", "Gm", "k km", "x1000 km", "Mio km"])
def test_a_multiple_of_a_unit_is_not_the_unit(save, unit):
    with pytest.raises(InputError, match="unit"):
        read_orbits(save(f"epoch,a ({unit}),e,i,node,peri,M\n2462800.5,400,0.2,10,80,73,40"))


def test_positions_dated_to_the_day_name_a_column_that_may_be_their_clock(save, messages):
    read_positions(
        save("date,zeit,x,y,z\n2031-01-02,6.5,1,0,0\n2031-01-05,7.25,1,0.1,0"),
        report=messages.append,
    )
    assert ["'zeit=plus_hours'" in message for message in messages] == [True]


@pytest.mark.parametrize("heading", ["Time_EDT", "Local Time"])
def test_a_local_clock_is_refused(save, heading):
    with pytest.raises(InputError, match=heading):
        read_observations(
            save(f"Date,{heading},ra,dec\n2031-01-02,01:01:30.5,{RA},{DEC}"), site="G96"
        )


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
    assert read_observations(path, report=messages.append).jd_utc.tolist() == [
        2462868.75,
        2462869.75,
    ]
    assert (read_orbits(path).state == read_orbits(save(made_up.OBJECT_PAGE, "whole")).state).all()


def test_an_inertial_apparent_place_is_no_astrometry(save):
    with pytest.raises(InputError, match="no astrometric"):
        read_observations(save(made_up.OBSERVER_TABLE.replace("_____(ICRF)_", "(ICRF-a-app)")))


def test_mpc_orb_gives_marsdens_terms(save, messages):
    orbit = made_up.mpc_orb() | {"non_grav_booleans": {"non_grav_model": {"marsden": True}}}
    orbit["CAR"]["coefficient_names"][6], orbit["CAR"]["coefficient_values"][6] = "A1", 2e-9
    orbits = read_orbits(save(json.dumps(orbit)), report=messages.append)
    assert (orbits.nongravitational.tolist(), orbits.law[0], messages) == (
        [[2e-9, 0, 0]],
        "water-ice",
        [],
    )
    np.testing.assert_allclose(np.diag(orbits.covariance[0])[6:], [7e-12, 0, 0])


def test_columns_of_estimates_are_no_local_times(save, messages):
    text = "t,x,y,z,x_est,vx_est,vy_est,vz_est,mu_est\n0,1,0,0,5,1,2,3,4\n1,1,2,0,5,1,2,3,4"
    assert read_positions(save(text), report=messages.append).positions.tolist() == [
        [1, 0, 0],
        [1, 2, 0],
    ]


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
    assert (orbits.name.tolist(), orbits.law[1], messages) == (
        ["C/2031 A1", "C/2031 A2"],
        "water-ice",
        [],
    )
    np.testing.assert_allclose(np.linalg.norm(orbits.state[:, :3], axis=-1), 1.5)
    np.testing.assert_allclose(orbits.nongravitational, [[np.nan] * 3, [1.25e-8, -5e-10, 0]])


def test_a_perihelion_millions_of_days_away(save):
    text = "ObjID,FORMAT,q,e,inc,node,argPeri,t_p_MJD_TDB,epochMJD_TDB\na,COM,1,1,3,4,5,{},60000"
    coming, gone = (
        read_orbits(save(text.format(60000 + days))).state[0, :3] for days in (4e6, -4e6)
    )
    assert np.linalg.norm(coming) == pytest.approx(np.linalg.norm(gone))
    with pytest.raises(InputError, match="full Julian date"):
        read_orbits(save(text.format(2460100.5)))


def test_the_frame_of_a_submission_raises_no_doubt(save, messages):
    text = (
        f"provID,obsTime,ra,dec,stn,subFrm\n2031 AB,2031-01-02T06:01:30.5Z,{RA},{DEC},G96,B1950.0"
    )
    assert (read_observations(save(text), report=messages.append).ra[0], messages) == (
        pytest.approx(np.radians(RA)),
        [],
    )
