"""The headings, frames, centres and units of tables of orbits and positions."""

import json

import numpy as np
import pytest
import spiceypy

from jorbit.constants import AU_KM, GM_SOLAR_SYSTEM, GM_SUN
from jorbit.errors import InputError
from jorbit.formats import read_orbits, read_positions
from jorbit.records.forces import Law
from tests.formats.made_up import VECTORS, horizons

EPOCH, GM_EARTH = 2462897.5, 398600.435507
TP = float(62897 - np.radians(10) / np.sqrt(GM_SUN / 8))


def asteroid(mu=GM_SUN):
    return spiceypy.conics([1.5, 0.25, *np.radians([40, 30, 20, 10]), 0, mu], 0)


STATE = ",".join(map(str, asteroid()))


@pytest.mark.parametrize(
    "text",
    [
        f"ObjID,FORMAT,q,e,inc,node,argPeri,t_p_MJD_TDB,epochMJD_TDB\na,COM,1.5,.25,40,30,20,{TP},62897",
        "ObjID FORMAT a e inc node argPeri ma epochMJD_TDB\na KEP 2 .25 40 30 20 10 62897",
        f"provID,FORMAT,x,y,z,xdot,ydot,zdot,EPOCHMJD_TDB\na,CART,{STATE},62897",
        f"!!OID FORMAT q e i Omega argperi t_p H t_0\na COM 1.5 .25 40 30 20 {TP} 15 62897",
        f"mpcDesignation,ssObjectId,mpcH,epoch,q,e,incl,node,peri,t_p\na,1,15,62897,1.5,.25,40,30,20,{TP}",
        f"unpacked_primary_provisional_designation,epoch_mjd,q,e,i,node,argperi,peri_time\na,62897,1.5,.25,40,30,20,{TP}",
        f"name,Epoch (TT),q,e,i,node,peri,T\na,2031 Jan. 31.0,1.5,.25,40,30,20,{TP + 2400000.5}",
        '[{"designation": "a", "origin": 0, "epoch_jd": "2462897.5", "eccentricity": "0.25", "inclination": 40, '
        '"ascending_node": 30, "argument_of_perihelion": 20, "perihelion_distance": 1.5, "mean_anomaly": null, '
        f'"perihelion_date_jd": {TP + 2400000.5}}}]',
    ],
)
def test_other_programs_tables(save, messages, text):
    orbits = read_orbits(save(text), strict=True, report=messages.append)
    assert (orbits.name[0], orbits.epoch[0], orbits.origin, orbits.frame, messages) == (
        "a",
        EPOCH,
        "sun",
        "ecliptic",
        [],
    )
    np.testing.assert_allclose(orbits.state[0], asteroid(), rtol=1e-10)


@pytest.mark.parametrize(
    ("text", "frame", "state"),
    [
        (
            "FORMAT,a,e,inc,node,argPeri,ma,epochMJD_TDB\nBKEP,2,.25,40,30,20,10,62897",
            "ecliptic",
            asteroid(GM_SOLAR_SYSTEM),
        ),
        (
            "a_bary,e,i_eq,node,peri,ma,mjd\n2,.25,40,30,20,10,62897",
            "equatorial",
            asteroid(GM_SOLAR_SYSTEM),
        ),
        (
            f"FORMAT,x,y,z,xdot,ydot,zdot,epochMJD_TDB\nBCART_EQ,{STATE},62897",
            "equatorial",
            asteroid(),
        ),
        (
            f"x,y,z,vx,vy,vz,mjd,Reference frame,Centre\n{STATE},62897,ICRF,Solar System Barycenter",
            "equatorial",
            asteroid(),
        ),
    ],
)
def test_the_barycentre(save, text, frame, state):
    orbits = read_orbits(save(text), strict=True)
    assert (orbits.origin, orbits.frame, orbits.mu[0]) == ("ssb", frame, GM_SOLAR_SYSTEM)
    np.testing.assert_allclose(orbits.state[0], state, rtol=1e-13)


def test_the_mpcs_comet_json(save):
    comet = {
        "Year_of_perihelion": 2031,
        "Month_of_perihelion": 1,
        "Day_of_perihelion": 1.5,
        "Perihelion_dist": 0.5,
    }
    comet |= {
        "e": 1,
        "Peri": 20,
        "Node": 30,
        "i": 140,
        "H": 9,
        "G": 4,
        "Designation_and_name": "C/2031 A1",
    }
    orbits = read_orbits(
        save(json.dumps([comet | {"Epoch_year": 2031, "Epoch_month": 1, "Epoch_day": 31}, comet]))
    )
    assert (orbits.epoch.tolist(), orbits.comet_magnitude[0].tolist()) == (
        [EPOCH, EPOCH - 29.5],
        [9, 10],
    )
    expected = spiceypy.conics([0.5, 1, *np.radians([140, 30, 20]), 0, 0, GM_SUN], 29.5)
    np.testing.assert_allclose(orbits.state[0], expected, rtol=1e-12)
    assert orbits.absolute_magnitude is None


@pytest.mark.parametrize(
    ("header", "row", "law"),
    [
        ("pdes,name", "999P,Made Up", "water-ice"),
        ("pdes,prefix", "2031 A1,C", "water-ice"),
        ("pdes,prefix", "2031 A1,A", "inverse-square"),
        ("name,ALN,NK,NM,R0", "999P,1,0,2,1", "inverse-square"),
        ("name,R0", "a,5", Law(0.1112620426, 2.15, 5.093, 4.6142, 5)),
    ],
)
def test_the_law(save, header, row, law):
    orbits = read_orbits(
        save(f"{header},epoch,a,e,i,node,peri,M,A2\n{row},{EPOCH},2,.25,40,30,20,10,1e-10")
    )
    assert orbits.force_model().law == law


@pytest.mark.parametrize(
    ("header", "row", "named"),
    [
        ("name,osculates", "a,62897", "'osculates' was not read, and may give the epoch"),
        ("name,epoch", "a,n/a", "'epoch' is 'n/a' on line 2"),
        ("name,epoch,plane", f"a,{EPOCH},equator", "'plane' was not read, and may give the frame"),
        ("name,epoch,about", f"a,{EPOCH},Jupiter", "'about' was not read, and may give the centre"),
        ("label,epoch", f"Eros,{EPOCH}", "'label' was not read, and may give the object"),
        ("name,epoch,AMRAT", f"a,{EPOCH},2e-6", "AMRAT, which jorbit does not model"),
        ("name,epoch,A2", f"a,{EPOCH},-2.5e-4", "'A2' is too large"),
        ("full_name,epoch", f"a,{EPOCH}", "full-prec=true"),
    ],
)
def test_notes(save, header, row, named):
    with pytest.warns(UserWarning, match=named):
        read_orbits(save(f"{header},q,e,i,om,w,tp\n{row},1.5,.25,40,30,20,{EPOCH}"))


def circle(header, clock, scale=1.0, extra=""):
    """Return a table of a circular orbit of 7,000 km."""
    seconds = 300.0 * np.arange(8)
    angle = seconds * np.sqrt(GM_EARTH / 7000**3)
    rows = zip(
        clock(seconds), 7000 * scale * np.cos(angle), 7000 * scale * np.sin(angle), strict=True
    )
    return header + "\n" + "".join(f"{t},{x},{y},0{extra}\n" for t, x, y in rows)


def dates(seconds):
    return EPOCH + seconds / 86400


@pytest.mark.parametrize(
    ("text", "mu", "units", "note"),
    [
        (circle("jd,x_km,y_km,z_km", dates), GM_EARTH, ("km", "day"), None),
        (circle("jd,x_km,y_km,z_km", dates), "Earth", ("km", "day"), None),
        (circle("jd,x_km,y_km,z_km,mu", dates, extra=f",{GM_EARTH}"), None, ("km", "day"), None),
        (
            circle("jd,x_m,y_m,z_m,mu (km^3/s^2)", dates, 1e3, f",{GM_EARTH}"),
            None,
            ("m", "day"),
            None,
        ),
        (circle("jd,x_km,y_km,z_km", dates), GM_EARTH * 86400**2, ("km", "day"), "km³/day²"),
        (
            circle("jd,x_km,y_km,z_km", dates),
            GM_EARTH * 86400**2 / AU_KM**3,
            ("au", "day"),
            "au³/day²",
        ),
        (circle("jd,x_au,y_au,z_au", dates, 1 / AU_KM), GM_EARTH, ("au", "day"), "km³/s²"),
        (circle("jd,x,y,z", dates), GM_EARTH, ("km", "day"), "taken to be in km"),
        (circle("t_min,x_km,y_km,z_km", lambda s: s / 60), "earth", ("km", "min"), None),
        (circle("t_s,x_km,y_km,z_km,origin", list, extra=",earth"), None, ("km", "s"), None),
        (circle("t,x,y,z", list), "earth", ("km", "s"), "km and s"),
        (circle("t,x,y,z", list, 1e3), "earth", ("m", "s"), "m and s"),
    ],
    ids=lambda value: value.partition("\n")[0] if isinstance(value, str) else None,
)
def test_positions_about_the_earth(save, messages, text, mu, units, note):
    table = read_positions(save(text), mu=mu, report=messages.append)
    assert (table.length_unit, table.time_unit) == units
    # A quarter of the way along, the angle is what Kepler's third law gives.
    angle = (table.times[4] - table.times[0]) * np.sqrt(table.mu / table.positions[0, 0] ** 3)
    assert np.arctan2(*table.positions[4, 1::-1]) == pytest.approx(angle, rel=1e-7)
    assert note in messages[0] if note else not messages


@pytest.mark.parametrize(
    ("text", "mu", "dated"),
    [
        (
            f"t_s,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s,mu\n0,7000,0,0,0,8,0,{GM_EARTH}",
            None,
            False,
        ),
        ("t_s,x_m,y_m,z_m,vx_km_s,vy_m_s,vz_km_s\n0,7e6,0,0,0,8000,0", "earth", False),
        ("t,x,y,z,vx,vy,vz\n0,7000,0,0,0,8,0", "earth", False),
        ("utc,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s\n2031-01-01,7000,0,0,0,8,0", GM_EARTH, True),
        ("utc,x_km,y_km,z_km,vx,vy,vz\n2031-01-01,7000,0,0,0,8,0", GM_EARTH, True),
        (f"epoch,x,y,z,vx,vy,vz,mu\n{EPOCH},7000,0,0,0,8,0,{GM_EARTH}", None, True),
        (
            f"epoch,q_km,e,i,raan,argp,M\n{EPOCH},7000,{7000 * 64 / GM_EARTH - 1},0,0,0,0",
            GM_EARTH,
            True,
        ),
        (
            f"epoch,q,e,i,raan,argp,M\n{EPOCH},7000,{7000 * 64 / GM_EARTH - 1},0,0,0,0",
            "earth",
            True,
        ),
        (f"t_s,q_km,e,i,raan,argp,M\n0,7000,{7000 * 64 / GM_EARTH - 1},0,0,0,0", "earth", False),
    ],
)
def test_orbits_about_the_earth(save, messages, text, mu, dated):
    orbits = read_orbits(save(text), mu=mu, strict=True, report=messages.append)
    assert (orbits.frame, orbits.origin, orbits.dated) == (
        "input",
        "earth" if mu == "earth" else "input",
        dated,
    )
    assert orbits.length_unit in ("km", "m")
    orbits = orbits.in_units("km", "s")
    np.testing.assert_allclose(
        [*orbits.state[0], orbits.mu[0]], [7000, 0, 0, 0, 8, 0, GM_EARTH], atol=1e-12, rtol=1e-13
    )


def test_a_table_with_its_own_mu_and_no_units_keeps_its_clock_and_centre(save):
    orbits = read_orbits(save("name,t,x,y,z,vx,vy,vz,mu\na,5,7000,0,0,0,8,0,398600"))
    assert (orbits.origin, orbits.frame, orbits.length_unit, orbits.time_unit) == (
        "input",
        "input",
        None,
        None,
    )
    assert (orbits.dated, orbits.epoch[0], orbits.mu[0]) == (False, 5, 398600)


@pytest.mark.parametrize(
    ("text", "mu", "cause"),
    [
        (
            "utc,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s\n2031-01-01,7000,0,0,0,8,0",
            None,
            "inside the Sun. Give --mu",
        ),
        ("t_s,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s\n0,7000,0,0,0,8,0", None, "Give --mu"),
        ("t,x,y,z,vx,vy,vz\n0,1,0,0,0,1,0", "earth", "in no usual units"),
        ("t,x,y,z,vx,vy,vz\n0,1,0,0,0,1,0", "vulcan", "neither a number"),
        ("t,x,y,z,vx,vy,vz\n0,1,0,0,0,1,0", "-1", "positive"),
        (horizons(VECTORS), "earth", "centre is 'sun'"),
        (
            f"FORMAT,x,y,z,xdot,ydot,zdot,mjd\nCART,{STATE},1\nBCART,{STATE},1",
            None,
            "disagree in their origin",
        ),
        (f"FORMAT,x,y,z,xdot,ydot,zdot,mjd\nGCART,{STATE},1", None, "FORMAT is 'GCART'"),
        (f"x (ECEF),y,z,vx,vy,vz,mjd\n{STATE},1", None, "cannot be used"),
    ],
)
def test_refusals(save, text, mu, cause):
    with pytest.raises(InputError, match=cause):
        read_orbits(save(text), mu=mu)


def test_our_own_table_may_call_its_clock_jd_tdb(save):
    path = save(
        "name,jd_tdb,x,y,z,vx,vy,vz,mu,frame,origin\na,600,7000,0,0,0,8,0,398600.4,input,input"
    )
    orbits = read_orbits(path)
    assert (orbits.dated, orbits.epoch[0], orbits.state[0, 4], orbits.mu[0]) == (
        False,
        600,
        8,
        398600.4,
    )
    assert read_positions(path).mu == 398600.4


@pytest.mark.parametrize(
    ("header", "row", "origin", "speed"),
    [
        ("vx,vy,vz,origin", "0,0.01,0,earth", "earth", 0.01),
        ("vx,vy,vz,origin,mu", "0,0.01,0,earth,8.8877e-10", "earth", 0.01),
        ("vx_km_s,vy_km_s,vz_km_s,year", "0,30,0,1999", "sun", 30 * 86400 / AU_KM),
    ],
)
def test_an_asteroids_state_is_in_au_from_any_centre(save, messages, header, row, origin, speed):
    path = save(f"name,jd,x,y,z,{header}\na,{EPOCH},1.2,0,0,{row}\na,{EPOCH + 1},1.2,0.01,0,{row}")
    orbits = read_orbits(path, report=messages.append)
    assert (orbits.origin, orbits.frame, orbits.length_unit, orbits.time_unit) == (
        origin,
        "ecliptic",
        "au",
        "day",
    )
    np.testing.assert_allclose(orbits.state[0], [1.2, 0, 0, 0, speed, 0])
    assert read_positions(path, report=messages.append).positions[0, 0] == 1.2
