import json

import numpy as np
import pytest
import spiceypy

from jorbit.constants import AU_KM, GM_SOLAR_SYSTEM, GM_SUN
from jorbit.errors import InputError
from jorbit.formats import identify, read_orbits, read_positions
from tests.formats.made_up import VECTORS, assert_same, horizons

STATE = np.array([1, -2, 0.5, 0.01, 0.004, -0.001])
PLAIN = horizons(VECTORS)
CSV = horizons(
    "2462867.5, A.D. 2031-Jan-01 00:00:00.0000, 1.0, -2.0, 0.5, 0.01, 0.004, -0.001,\n",
    names="JDTDB, Calendar Date (TDB), X, Y, Z, VX, VY, VZ,",
)
UNLABELLED = horizons(VECTORS.split("\n")[0] + "\n 1.0 -2.0 0.5\n 0.01 0.004 -0.001\n")


def test_labelled_vectors(save):
    table = read_positions(save(PLAIN))
    np.testing.assert_array_equal(np.hstack([table.positions, table.velocities]), [STATE])
    assert (table.name[0], table.times[0], table.line[0], table.mu) == (
        "2031 AB",
        2462867.5,
        14,
        GM_SUN,
    )
    assert (table.frame, table.origin, table.units_known, table.dated) == (
        "ecliptic",
        "sun",
        True,
        True,
    )


@pytest.mark.parametrize(
    "text", [CSV, CSV.replace(",", ";"), UNLABELLED, json.dumps({"result": PLAIN})]
)
def test_other_forms(save, text):
    assert_same(read_positions(save(text)), read_positions(save(PLAIN)))


@pytest.mark.parametrize(
    ("frame", "spice"),
    [
        ("ICRF", "J2000"),
        (
            "ICRF/J2000.0\nCoordinate systm: Earth Mean Equator and Equinox of Reference Epoch",
            "J2000",
        ),
        (
            "ICRF/J2000.0\nCoordinate systm: Ecliptic and Mean Equinox of Reference Epoch",
            "ECLIPJ2000",
        ),
        ("FK4/B1950.0", "FK4"),
        ("Ecliptic of B1950.0", "ECLIPB1950"),
    ],
)
def test_planes_match_spice(save, messages, frame, spice):
    orbits = read_orbits(save(horizons(VECTORS, frame=frame, units="KM-S")), report=messages.append)
    expected = spiceypy.sxform(spice, "ECLIPJ2000", 0) @ STATE * np.repeat([1, 86400], 3) / AU_KM
    np.testing.assert_allclose(orbits.state[0], expected, rtol=1e-10)


def test_a_moving_plane_is_kept(save, messages):
    table = read_positions(
        save(horizons(VECTORS, frame="Mars mean equator and node of date")), report=messages.append
    )
    assert (table.frame, table.positions[0].tolist()) == ("input", [1, -2, 0.5])
    assert "axes were kept" in messages[0]


@pytest.mark.parametrize(
    ("centre", "origin", "mu"),
    [
        ("Solar System Barycenter (0)", "ssb", GM_SOLAR_SYSTEM),
        ("Earth (399)", "earth", GM_SUN / 332946.0487),
    ],
)
def test_centres(save, centre, origin, mu):
    table = read_positions(save(horizons(VECTORS, centre=centre)))
    assert (table.origin, table.positions[0].tolist()) == (origin, [1, -2, 0.5])
    assert table.mu == pytest.approx(mu, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    "text", [horizons(VECTORS, centre="Made Up (-999)"), PLAIN.replace("BODY CENTER", "A hill")]
)
def test_unknown_centres(save, messages, text):
    assert read_positions(save(text), report=messages.append).mu is None
    assert "no mu is known" in messages[0]
    with pytest.raises(InputError, match="no mu is known"):
        read_orbits(save(text))


def test_ut_becomes_tdb(save):
    table = read_positions(save(PLAIN.replace("JDTDB", "JDUT").replace("2462867.5", "2458849.5")))
    assert (table.times[0] - 2458849.5) * 86400 == pytest.approx(69.184, abs=2e-3)


def test_several_answers_in_one_file(save):
    path = save(
        PLAIN
        + horizons(VECTORS, extra=" H= 19.1  G= .240\n A2= -2.9E-14\n").replace(
            "2031 AB", "2031 AC"
        )
    )
    assert read_positions(path).name.tolist() == ["2031 AB", "2031 AC"]
    orbits = read_orbits(path)
    np.testing.assert_array_equal(orbits.absolute_magnitude, [np.nan, 19.1])
    assert orbits.nongravitational[1].tolist() == [0, -2.9e-14, 0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLAIN.split("$$EOE")[0], "cut short"),
        (PLAIN[PLAIN.index("$$SOE") :], "header.* is missing"),
        (PLAIN.replace("AU-D", ""), "Output units"),
        (PLAIN.replace("Y =-2.0", "Y =-2.x"), "line 14: Y is"),
        (horizons(VECTORS + VECTORS.split("\n", 1)[1]), "line 14: .*too many"),
        (horizons(""), "no data rows"),
        (horizons("", names=" Date__(UT)__HR:MN  R.A._(ICRF)_DEC"), "holds astrometry"),
        (PLAIN + horizons(VECTORS, centre="Earth (399)"), "differ in centre"),
        (json.dumps({"result": "No matches found.\n"}), "No matches found"),
    ],
)
def test_unusable_answers(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_positions(save(text))


def test_elements_use_the_stated_gm_and_units(save):
    mu, q, angles = 398600.4, 7000.0, np.radians([30, 40, 50])
    rows, expected = "", []
    for e in (0.3, 1.0, 2.0):
        a = q / (1 - e) if e != 1 else 9.999999999999998e99
        motion = np.sqrt(mu / abs(a) ** 3) if e != 1 else np.sqrt(mu / 2 / q**3)
        anomaly = np.degrees(motion * 864) if e != 1 else 0
        rows += f"2462867.5, A.D., {e}, {q}, 30, 40, 50, 2462867.49, {anomaly}, {a},\n"
        expected.append(
            spiceypy.conics([q, e, *angles, 0, 0, mu], 864) * np.repeat([1, 86400], 3) / AU_KM
        )
    extra = (
        "Keplerian GM    : 3.986004E+05 km^3/s^2\nOutput type     : GEOMETRIC osculating elements\n"
    )
    names = "JDTDB, Calendar Date (TDB), EC, QR, IN, OM, W, Tp, MA, A,"
    path = save(horizons(rows, names, "Earth (399)", "KM-S, deg", extra=extra))
    assert identify(path) == "orbits"
    np.testing.assert_allclose(read_orbits(path).state, expected, rtol=1e-11)
