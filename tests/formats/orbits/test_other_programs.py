"""Orbits as the MPC, JPL, XEphem and Skyfield give them, and files that are known but not read. All are made up."""

import json

import numpy as np
import pytest
import spiceypy

from jorbit.constants import AU_KM, GM_SUN
from jorbit.errors import InputError
from jorbit.formats import identify, inspect, read_orbits, read_positions, write_mpcorb
from jorbit.records.orbits import Orbits
from tests.formats import made_up

EPOCH = 2462897.5  # 2031 January 31
HEADER = "name,epoch,a,e,i,node,peri,M"
ELEMENTS = f"{EPOCH},2,0.25,40,30,20,10"


def state(q=1.5, e=0.25, anomaly=10.0, since=0.0, angles=(40, 30, 20)):
    return spiceypy.conics([q, e, *np.radians([*angles, anomaly]), 0, GM_SUN], since)


def assert_states(orbits, *expected):
    np.testing.assert_allclose(orbits.state, expected, rtol=0, atol=1e-11)


CIRCULAR = """Epoch 2031 Jan. 31.0 TT = JDT 2462897.5                 MPC
M  10.00000              (2000.0)            P               Q
n   0.34846493     Peri.   20.00000     +0.1     -0.1
a   2.0000000      Node    30.00000     +0.1     +0.1
e   0.2500000      Incl.   40.00000     +0.1     +0.1
P   2.83           H   16.5           G   0.15
"""


@pytest.mark.parametrize(
    ("above", "name"),
    [
        ("2031 AB\nEccentricity assumed", "2031 AB"),
        ("2031 AB = 2020 XY3\nId. A. Person\nPerihelic orbit\ne assumed", "2031 AB"),
        ("    P/2031 A1 (Madeup)\nA preliminary orbit", "P/2031 A1 (Madeup)"),
        ("ZX12345\nEccentricity assumed", "ZX12345"),
    ],
)
def test_a_remark_in_a_circular_is_no_name(save, above, name):
    orbits = read_orbits(save(f"Orbital elements:\n2030 YY\n{CIRCULAR}\n{above}\n{CIRCULAR}"))
    assert orbits.name.tolist() == ["2030 YY", name]


def test_a_circulars_other_forces_are_named(save, messages):
    forces = "Nongravitational parameters Y1 = +1.25 +/- 0.06, Y2 = -0.50 +/- 0.03.\n"
    orbits = read_orbits(save(f"P/2031 A1\n{CIRCULAR}{forces}"), report=messages.append)
    assert orbits.nongravitational is None
    assert len(messages) == 1 and "Y1 and the circular's Y2" in messages[0]


def test_the_mpcs_page_gives_a_comets_forces(save, messages):
    rows = {
        "epoch": "2031-01-31.0",
        "perihelion JD": EPOCH,
        "argument of perihelion (°)": 20,
        "ascending node (°)": 30,
    }
    rows |= {"inclination (°)": 40, "eccentricity": 0.25, "perihelion distance (AU)": 1.5}
    rows |= {
        "radial non-grav. param.": 0.25,
        "transverse non-grav. param.": -0.03,
        "residual rms (arc-secs)": 0.4,
    }
    cells = "".join(f"<tr><td>{label}</td><td>{value}</td></tr>" for label, value in rows.items())
    orbits = read_orbits(
        save(f"<html><h3>998P/Madeup</h3><table>{cells}</table></html>"), report=messages.append
    )
    np.testing.assert_allclose(orbits.nongravitational, [[2.5e-9, -3e-10, 0]])
    assert orbits.law.tolist() == ["water-ice"]
    assert len(messages) == 1 and "1e-08 au/day²" in messages[0]


MPC_ORBITS = "unpacked_primary_provisional_designation,epoch_mjd,q,e,i,node,argperi,peri_time,yarkovsky,a1,a2,a3,dt\n"


@pytest.mark.parametrize("pushes", ["40,-2,1", "4e-9,-2e-10,1e-10"])
def test_mpc_orbits_has_its_own_unit(save, messages, pushes):
    orbit = "62897,1.5,.25,40,30,20,62890"
    text = f"{MPC_ORBITS}P/2031 A1,{orbit},,{pushes},12\n2031 AB,{orbit},-0.0005,,,,\n2031 AC,{orbit},,,,,\n"
    orbits = read_orbits(save(text), report=messages.append)
    np.testing.assert_allclose(
        orbits.nongravitational, [[4e-9, -2e-10, 1e-10], [0, -5e-14, 0], [np.nan] * 3]
    )
    assert orbits.law[:2].tolist() == ["water-ice", "inverse-square"]
    assert orbits.delay[0] == 12
    assert len(messages) == ("e" not in pushes)


@pytest.mark.parametrize("unit", [1, 1e-10])
def test_mpc_orb_gives_the_delay(save, messages, unit):
    sigmas = np.array([1e-8] * 6 + [1e-11 / unit] * 3 + [2])
    block = {
        "coefficient_names": ["x", "y", "z", "vx", "vy", "vz", "A1", "A2", "A3", "DT"],
        "coefficient_values": [*state(), 3e-9 / unit, 1e-9 / unit, 0, -20],
        "covariance": {
            f"cov{i}{j}": sigmas[i] ** 2 * (i == j) for i in range(10) for j in range(i, 10)
        },
    }
    document = made_up.mpc_orb() | {
        "CAR": block,
        "non_grav_booleans": {"non_grav_model": {"yc": True}},
    }
    orbits = read_orbits(save(json.dumps(document)), report=messages.append)
    assert orbits.delay.tolist() == [-20]
    np.testing.assert_allclose(orbits.nongravitational, [[3e-9, 1e-9, 0]])
    np.testing.assert_allclose(np.diag(orbits.covariance[0]) ** 0.5, [1e-8] * 6 + [1e-11] * 3 + [2])
    assert len(messages) == (unit != 1)


def test_a_comets_h_and_g_are_its_total_magnitude(save, messages):
    rows = [("C/2031 A1", "11,4"), ("P/2031 A2", "17,0.15"), ("2031 AB", "15,4")]
    text = f"{HEADER},H,G\n" + "".join(f"{name},{ELEMENTS},{values}\n" for name, values in rows)
    orbits = read_orbits(save(text), report=messages.append)
    np.testing.assert_array_equal(orbits.comet_magnitude, [[11, 10], [np.nan] * 2, [np.nan] * 2])
    np.testing.assert_array_equal(orbits.absolute_magnitude, [np.nan, 17, 15])
    np.testing.assert_array_equal(orbits.slope, [np.nan, 0.15, np.nan])
    assert "'C/2031 A1'" in messages[0] and "'2031 AB'" in messages[1]


@pytest.mark.parametrize(
    "text",
    [
        f"{HEADER},H,G\na,{ELEMENTS},99.00,0.00",
        f"{HEADER},M1,K1\na,{ELEMENTS},99.9,10",
        f"2031 AB\n{CIRCULAR.replace('16.5', '99.9')}",
        json.dumps(made_up.mpc_orb() | {"magnitude_data": {"H": 99.99, "G": 0.15}}),
    ],
)
def test_a_magnitude_of_99_is_none(save, text):
    orbits = read_orbits(save(text))
    assert (
        orbits.absolute_magnitude is None
        and orbits.slope is None
        and orbits.comet_magnitude is None
    )


def with_covariance(header, values, matrix):
    entries = {f"cov_{i}_{j}": matrix[i, j] for i, j in np.ndindex(6, 6)}
    return f"epoch,{header},{','.join(entries)}\n" + ",".join(
        map(str, [EPOCH, *values, *entries.values()])
    )


@pytest.mark.parametrize(
    ("header", "values", "to_state"),
    [
        (
            "q,e,i,node,peri,tp",
            [1.5, 0.25, 40, 30, 20, EPOCH - 8],
            lambda x: state(*x[:2], 0, EPOCH - x[5], x[2:5]),
        ),
        (
            "a_km,e,i_rad,node,peri,M",
            [2 * AU_KM, 0.25, 0.7, 30, 20, 10],
            lambda x: state(x[0] / AU_KM * (1 - x[1]), x[1], x[5], 0, [np.degrees(x[2]), *x[3:5]]),
        ),
    ],
)
def test_a_covariance_of_elements_against_spice(save, messages, header, values, to_state):
    steps = np.array([1e-5 * values[0], 1e-5, 1e-5, 1e-3, 1e-3, 2.0**-10])
    correlation = 0.7 * np.eye(6) + 0.3
    text = with_covariance(header, values, correlation * np.outer(steps, steps))
    orbits = read_orbits(save(text), report=messages.append)
    changes = (
        np.array([to_state(values + step) - to_state(values - step) for step in np.diag(steps)]) / 2
    )
    np.testing.assert_allclose(orbits.covariance[0], changes.T @ correlation @ changes, rtol=1e-5)
    assert len(messages) == 1 and "covariance was taken to be of" in messages[0]


def test_a_covariance_of_elements_in_another_order_needs_its_format(save, messages):
    text = with_covariance("e,q,tp,node,peri,i", [0.25, 1.5, EPOCH, 30, 20, 40], 1e-10 * np.eye(6))
    assert read_orbits(save(text), report=messages.append).covariance is None
    assert "covariance was not read" in messages[0]
    named = with_covariance(
        "e,q,tp,node,peri,i,FORMAT", [0.25, 1.5, EPOCH, 30, 20, 40, "COM"], 1e-10 * np.eye(6)
    )
    usual = with_covariance("q,e,i,node,peri,tp", [1.5, 0.25, 40, 30, 20, EPOCH], 1e-10 * np.eye(6))
    first, second = (
        read_orbits(save(one), report=messages.append).covariance for one in (named, usual)
    )
    assert first.shape == (1, 6, 6) and (first == second).all()


@pytest.mark.parametrize("separator", [",", " "])
def test_a_comment_with_every_field_is_named(save, messages, separator):
    text = f'{HEADER}\n# 2 orbits follow\n#1,{ELEMENTS}\n"#2",{ELEMENTS}\n'.replace(",", separator)
    assert read_orbits(save(text), report=messages.append).name.tolist() == ["#2"]
    assert len(messages) == 1 and "line 3 starts as a comment" in messages[0]


def test_mpcorb_designations_are_distinct(tmp_path):
    names = [f"2116361137594352{k:02d}" for k in range(12)] + ["21163-2", "433 Eros", "433 Eros"]
    write_mpcorb(tmp_path / "out", Orbits(names, EPOCH, state()))
    designations = [line[:7] for line in (tmp_path / "out").read_text().splitlines()]
    assert len(set(designations)) == 14 and designations[-2:] == ["00433  "] * 2
    assert read_orbits(tmp_path / "out").name[:13].tolist() == names[:13]


OBJECT_DATA = """JPL/HORIZONS                     (2031 AB)                2031-May-03 00:24:44
IAU76/J2000 helio. ecliptic osc. elements (au, days, deg., period=Julian yrs):
  EPOCH=  2462897.5 ! 2031-Jan-31.00 (TDB)         Residual RMS= .1
   EC= .25                 QR= 1.5                 TP= 2462889.5
   OM= 30.                 W=  20.                 IN= 40.
   A= 2.                   MOID= .5                TP= 2031-Jan-23.0
   H= 21.5                 G= .150                 B-V= n.a.
   A1= 0.                  A2= -2.5E-14            A3= 0.
"""


def test_horizons_object_data(save):
    orbits = read_orbits(save(OBJECT_DATA + OBJECT_DATA.replace("(2031 AB)", "7 Madeup (2031 AC)")))
    assert orbits.name.tolist() == ["2031 AB", "7 Madeup (2031 AC)"]
    assert_states(orbits, *[state(anomaly=0, since=8)] * 2)
    assert (orbits.epoch[0], orbits.absolute_magnitude[0], orbits.nongravitational[0, 1]) == (
        EPOCH,
        21.5,
        -2.5e-14,
    )


@pytest.mark.parametrize(
    "text",
    [
        OBJECT_DATA + 'No ephemeris for target "(2031 AB)" after A.D. 2500',
        OBJECT_DATA.partition("0.\n")[0],
    ],
)
def test_a_failed_horizons_answer_is_no_object_data(save, text):
    with pytest.raises(InputError, match="Ask Horizons again"):
        read_orbits(save(text))


def test_xephem(save, messages):
    text = """# From MPO000000
2031 AB|Madeup,e,40,30,20,2,0.3484649,0.25,10,01/31.0/2031|1/1/2031|3/1/2031,2000,H17.00,0.15
P/2031 A1,e,40,30,20,2,,0.25,10,1/31/2031,2000,g 12.0,4.0
C/2031 A2,h,01/31.25/2031,40,30,20,1.2,1.5,2000,9.0,2.0
C/2031 A3,p,01/31.25/2031,40,20,1.5,30,2000,8.0,6.0
Star,f|S|A0,18:36:56,38:47:01,0.03,2000
Old,e,40,30,20,2,0.3484649,0.25,10,01/31.0/2031,1950,H17.00,0.15
Short,e,40,30,20
"""
    orbits = read_orbits(save(text), report=messages.append)
    assert orbits.name.tolist() == ["2031 AB", "P/2031 A1", "C/2031 A2", "C/2031 A3"]
    assert orbits.epoch.tolist() == [EPOCH, EPOCH, EPOCH + 0.25, EPOCH + 0.25]
    assert_states(orbits, state(), state(), state(e=1.2, anomaly=0), state(e=1, anomaly=0))
    np.testing.assert_array_equal(orbits.comet_magnitude, [[np.nan] * 2, [12, 10], [9, 5], [8, 15]])
    assert orbits.absolute_magnitude[0] == 17
    assert (
        "line 7: the equinox" in messages[0]
        and "line 8" in messages[1]
        and "fixed-object" in messages[2]
    )


SKYFIELD_ANGLES = "argument_of_perihelion_degrees,longitude_of_ascending_node_degrees,inclination_degrees,eccentricity"


@pytest.mark.parametrize(
    ("header", "values", "since"),
    [
        ("", "", 0),
        (
            ",perturbed_epoch_year,perturbed_epoch_month,perturbed_epoch_day",
            ",2031.0,1.0,31.0",
            7.75,
        ),
    ],
)
def test_skyfields_comets(save, header, values, since):
    text = (
        f"designation,perihelion_year,perihelion_month,perihelion_day,perihelion_distance_au,{SKYFIELD_ANGLES},"
        f"magnitude_g,magnitude_k,designation{header}\n998P,2031,1,23.25,1.5,20,30,40,0.25,11.5,6,998P{values}\n"
    )
    orbits = read_orbits(save(text))
    assert orbits.epoch.tolist() == [EPOCH - 7.75 + since]
    assert_states(orbits, state(anomaly=0, since=since))
    assert orbits.comet_magnitude.tolist() == [[11.5, 15]]


def test_skyfields_mpcorb(save):
    text = (
        f",designation_packed,magnitude_H,magnitude_G,epoch_packed,mean_anomaly_degrees,{SKYFIELD_ANGLES},"
        "mean_daily_motion_degrees,semimajor_axis_au,uncertainty,observations,rms_residual_arcseconds,designation,"
        "last_observation_date\n0,K31A00B,17,0.2,K311V,10,20,30,40,0.25,0.348,2,0,30,0.4,2031 AB,20310201\n"
    )
    orbits = read_orbits(save(text))
    assert (orbits.name[0], orbits.epoch[0], orbits.absolute_magnitude[0], orbits.slope[0]) == (
        "2031 AB",
        EPOCH,
        17,
        0.2,
    )
    assert_states(orbits, state())


def test_unknown_headings_above_a_row_of_units(save):
    path = save(
        "Craft.Elapsed Craft.X Craft.Y Craft.Z\nMinutes Km Km Km\n0 7000 0 0\n1 6985 452 0\n2 6941 903 0\n"
    )
    with pytest.raises(InputError, match=r"line 1: the column names 'Craft\.Elapsed'"):
        read_positions(path, mu="earth")
    columns = {"Craft.Elapsed": "t", "Craft.X": "x", "Craft.Y": "y", "Craft.Z": "z"}
    positions = read_positions(path, mu="earth", columns=columns)
    assert (positions.length_unit, positions.time_unit, positions.times.tolist()) == (
        "km",
        "min",
        [0, 1, 2],
    )


def test_two_clocks_that_agree_leave_no_doubt(save):
    rows = "".join(
        f"a,2031-Jan-{day} 00:00,{EPOCH - 31 + day},3.3,{day},5.5,8.7\n" for day in (10, 20, 30)
    )
    assert (
        inspect(save("targetname,datetime_str,datetime_jd,H,RA,DEC,V\n" + rows), site="500").notes
        == []
    )


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (
            '<?xml version="1.0"?>\n<VOTABLE version="1.4"><RESOURCE><TABLE></TABLE></RESOURCE></VOTABLE>',
            "VOTable",
        ),
        *(
            (f"CCSDS_{kind}_VERS = 2.0\n2031-01-31T00:00:00 7000 0 0 0 7.5 0\n", kind)
            for kind in ("OCM", "TDM")
        ),
        *((f'<ndm>\n<{kind.lower()} version="2.0"/></ndm>', kind) for kind in ("OCM", "TDM")),
    ],
)
def test_a_format_that_is_not_read_is_named(save, text, name):
    with pytest.raises(InputError, match=rf"this is .*{name}.*, which jorbit does not read"):
        identify(save(text))
