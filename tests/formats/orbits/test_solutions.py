"""Fitted orbits from OrbFit, the MPC and JPL, and the MPC's formats as they are written."""

import dataclasses
import io
import json

import numpy as np
import pytest
import spiceypy

from jorbit.constants import GM_SUN
from jorbit.errors import InputError
from jorbit.formats import orbit_file_text, read_orbits, write_comet_els, write_mpcorb
from jorbit.formats.orbits.orbit_file import orbit_records
from jorbit.records.forces import ForceModel, Law
from jorbit.records.orbits import Orbits
from tests.formats import made_up

EPOCH = 2462897.5


def keplerian(a, e, *angles):
    return spiceypy.conics([a * (1 - e), e, *np.radians(angles), 0, GM_SUN], 0)


def cometary(q, e, i, node, peri, tp):
    return spiceypy.conics([q, e, *np.radians([i, node, peri]), 0, tp - 62897, GM_SUN], 0)


def equinoctial(a, h, k, p, q, longitude):
    node, periapsis, half = np.degrees(
        [np.arctan2(p, q), np.arctan2(h, k), np.arctan(np.hypot(p, q))]
    )
    return keplerian(a, np.hypot(h, k), 2 * half, node, periapsis - node, longitude - periapsis)


@pytest.mark.parametrize(
    ("keyword", "state", "elements"),
    [
        ("KEP", keplerian, (2, 0.25, 40, 30, 20, 10)),
        ("COM", cometary, (1.5, 0.25, 40, 30, 20, 62880)),
        ("EQU", equinoctial, (2, 0.1, -0.2, 0.05, 0.3, 100)),
        ("CAR", lambda *values: np.array(values), (1, -2, 0.5, 0.01, 0.004, -0.001)),
    ],
)
def test_oef_against_spice(save, keyword, state, elements):
    root = np.random.default_rng(0).normal(size=(7, 7)) * 1e-4
    orbits = read_orbits(save(made_up.oef(keyword, elements, root @ root.T)), strict=True)
    assert (orbits.name[0], orbits.epoch[0], orbits.absolute_magnitude[0]) == (
        "2031 AB",
        EPOCH,
        15.2,
    )
    np.testing.assert_allclose(orbits.state[0], state(*elements), rtol=1e-12)
    np.testing.assert_allclose(orbits.nongravitational[0], [0, -2.5e-14, 0])
    mapping, step = np.zeros((9, 7)), 2.0**-16
    mapping[:6, :6] = np.transpose(
        [state(*elements + d) - state(*elements - d) for d in step * np.eye(6)]
    ) / (2 * step)
    mapping[7, 6] = 1e-10
    np.testing.assert_allclose(orbits.covariance[0], mapping @ root @ root.T @ mapping.T, rtol=1e-6)


def test_oef_in_other_forms(save):
    short = (
        "format='OEF2.0'\nrectype='1L'\nelem='KEP'\nrefsys=EQUM J2000\nEND_OF_HEADER\n"
        "'7' 62897 2 .25 40 30 20 10 15 .1 0\n"
    )
    orbits = read_orbits(save(short), strict=True)
    assert (orbits.name[0], orbits.frame, orbits.slope[0]) == ("7", "equatorial", 0.1)
    np.testing.assert_allclose(orbits.state[0], keplerian(2, 0.25, 40, 30, 20, 10), rtol=1e-12)
    with pytest.warns(UserWarning, match="AMRAT"):
        assert len(read_orbits(save(made_up.oef(amr=0.3) + made_up.oef()))) == 2
    for text, cause in (
        (made_up.oef(frame="ECLT OFDATE"), "refsys"),
        (made_up.oef(covariance=np.eye(6)), "needs 28"),
    ):
        with pytest.raises(InputError, match=cause):
            read_orbits(save(text))


@pytest.mark.parametrize("wrap", [lambda orbit: orbit, lambda orbit: [{"mpc_orb": [orbit]}, 200]])
def test_mpc_orb(save, wrap):
    orbits = read_orbits(save(json.dumps(wrap(made_up.mpc_orb()))), strict=True)
    assert (orbits.name[0], orbits.epoch[0], orbits.state[0].tolist()) == (
        "2031 AB",
        EPOCH,
        [1, -2, 0.5, 0.01, 0.004, -0.001],
    )
    np.testing.assert_allclose(orbits.nongravitational[0], [0, -2.5e-14, 0])
    np.testing.assert_allclose(
        np.diag(orbits.covariance[0]) * 1e12, [1, 2, 3, 4, 5, 6, 0, 7e-20, 0]
    )


@pytest.mark.parametrize(
    ("text", "name"), [(made_up.CIRCULAR, "2031 AB"), (made_up.OBJECT_PAGE, "(7) Made Up")]
)
def test_the_mpcs_pages(save, messages, text, name):
    orbits = read_orbits(save(text), strict=True, report=messages.append)
    assert (orbits.name[0], orbits.epoch[0], orbits.absolute_magnitude[0], messages) == (
        name,
        EPOCH,
        15.2,
        [],
    )
    np.testing.assert_allclose(orbits.state[0], keplerian(2, 0.25, 40, 30, 20, 10), rtol=1e-12)


def test_horizons_gives_the_whole_law(save, messages):
    extra = (
        " M1= 9.5  k1= 8.\n AMRAT= 2.E-6  DT= -14.5\n A1= 4.E-9  A2= -1.E-9  A3= 0.\n"
        " ALN= .04  NK= 2.6  NM= 2.  NN= 3.  R0= 5.\n"
    )
    orbits = read_orbits(
        save(made_up.horizons(made_up.VECTORS, centre="Pluto (999)", extra=extra)),
        report=messages.append,
    )
    assert orbits.force_model() == ForceModel(
        nongravitational=(4e-9, -1e-9, 0), law=Law(0.04, 2, 3, 2.6, 5), delay=-14.5
    )
    assert orbits.comet_magnitude.tolist() == [[9.5, 8]]
    assert "2,140 km from the barycentre" in messages[0]
    assert "AMRAT" in messages[1]


def test_horizons_tp_counted_from_the_epoch(save):
    text = made_up.horizons(
        f"{EPOCH}, A.D., 1, .5, 140, 30, 20, 17.5, 0, 1e99,\n",
        names="JDTDB, Date, EC, QR, IN, OM, W, Tp, MA, A,",
        extra="Output type: elements\n",
    )
    np.testing.assert_allclose(
        read_orbits(save(text)).state[0], cometary(0.5, 1, 140, 30, 20, 62914.5), rtol=1e-12
    )


def test_the_orbit_file_holds_a_whole_table(save):
    random = np.random.default_rng(1)
    root, state = random.normal(size=(2, 10, 10)), random.normal(size=(2, 6))
    models = [
        ForceModel("planets", ("asteroids",), (1e-9, 0, 0), Law(1, 2, 3, 4, 5), 3.5),
        ForceModel(nongravitational=(0, 1e-9, 0)),
    ]
    clouds = {
        key: np.fromiter([one, None], object)
        for key, one in (("cloud", state), ("cloud_weights", np.array([0.25, 0.75])))
    }
    orbits = Orbits(
        ["a", "b"],
        5.0,
        state,
        4.0,
        covariance=root + root.mT + 20 * np.eye(10),
        length_unit="km",
        dated=False,
        **clouds,
    )
    text = orbit_file_text(orbit_records(orbits.with_force_models(models)))
    assert np.shape(json.loads(text)["orbits"][0]["covariance"]) == (9, 9)
    again = read_orbits(save(text), strict=True)
    assert ([again.force_model(row) for row in (0, 1)], again.length_unit, again.dated) == (
        models,
        "km",
        False,
    )
    np.testing.assert_array_equal(again.covariance, orbits.covariance)
    assert (again.cloud_weights[0].tolist(), again.cloud[0].tolist(), again.cloud[1]) == (
        [0.25, 0.75],
        state.tolist(),
        None,
    )
    with pytest.raises(InputError, match="is a function"):
        orbit_records(orbits.with_force_models([ForceModel(law=np.sqrt)] * 2))


def test_a_record_without_terms_has_none(save):
    record = {
        "epoch": EPOCH,
        "mu": GM_SUN,
        "state": [1, 0, 0, 0, 0.02, 0],
        "frame": "ecliptic",
        "origin": "sun",
    }
    assert (
        read_orbits(save(orbit_file_text([record | {"dynamics": "planets"}]))).force_model().terms
        == ()
    )


NAMES = {
    "(433) Eros": "00433",
    "2031 AB12": "K31A12B",
    "620001": "~0001",
    "A801 AA": "I01A00A",
    "my own object": "myownob",
}


def test_mpcorb_as_skyfield_reads_it(tmp_path):
    mpc = pytest.importorskip("skyfield.data.mpc")
    elements = np.random.default_rng(2).uniform(
        [0.6, 0.01, 1, 0, 0, 0], [60, 0.95, 179, 360, 360, 360], (5, 6)
    )
    elements[4, 0] = 1500
    orbits = Orbits(
        [*NAMES],
        EPOCH + 0.25,
        [keplerian(*row) for row in elements],
        absolute_magnitude=[10.4, np.nan, 1, -1.2, 25],
    )
    write_mpcorb(tmp_path / "out", orbits)
    table = mpc.load_mpcorb_dataframe(io.BytesIO((tmp_path / "out").read_bytes()))
    assert (table.designation_packed.tolist(), {*table.epoch_packed}) == (
        [*NAMES.values()],
        {"K311V"},
    )
    keys = (
        "semimajor_axis_au eccentricity inclination_degrees longitude_of_ascending_node_degrees "
        "argument_of_perihelion_degrees mean_anomaly_degrees"
    )
    elements[:, 5] -= 0.25 * np.degrees(np.sqrt(GM_SUN / elements[:, 0] ** 3))
    assert (
        abs(table[keys.split()].to_numpy(float) - elements)
        <= 0.501 * np.array([1e-7] * 2 + [1e-5] * 4)
    ).all()
    np.testing.assert_array_equal(table.magnitude_H, orbits.absolute_magnitude)
    assert read_orbits(tmp_path / "out", strict=True).name.tolist() == [
        name.replace("620001", "(620001)") for name in NAMES
    ]


def test_comet_els_as_skyfield_reads_it(tmp_path):
    mpc = pytest.importorskip("skyfield.data.mpc")
    elements = np.array(
        [
            [0.5, 1, 140, 30, 20, 62866.99999],
            [11.2345678, 3.4, 4, 355.5, 0.01, 63000.5],
            [1, 0.6, 9, 8, 7, 62900.25],
        ]
    )
    names = ["C/2031 A1 (Made Up)", "999P/Made Up-B", "2031 AB"]
    orbits = Orbits(
        names,
        EPOCH,
        [cometary(*row) for row in elements],
        comet_magnitude=[[9.5, 8], [12, 10], [np.nan] * 2],
    )
    write_comet_els(tmp_path / "out", orbits)
    text = (tmp_path / "out").read_bytes()
    assert [line[:12] for line in text.decode().splitlines()] == [
        "    CK31A010",
        "0999P      b",
        "    AK31A00B",
    ]
    keys = (
        "perihelion_distance_au eccentricity inclination_degrees longitude_of_ascending_node_degrees "
        "argument_of_perihelion_degrees"
    )
    for table in (
        mpc.load_comets_dataframe(io.BytesIO(text)),
        mpc.load_comets_dataframe_slow(io.BytesIO(text)),
    ):
        assert table.designation.tolist() == names
        assert (
            abs(table[keys.split()].to_numpy(float) - elements[:, :5])
            <= 0.501 * np.array([1e-6] * 2 + [1e-4] * 3)
        ).all()
        dates = (
            table[["perihelion_year", "perihelion_month", "perihelion_day"]]
            .to_numpy(float)
            .tolist()
        )
        assert dates == [[2031, 1, 1], [2031, 5, 14.5], [2031, 2, 3.25]]
    np.testing.assert_array_equal(
        read_orbits(tmp_path / "out", strict=True).comet_magnitude, orbits.comet_magnitude
    )
    with pytest.raises(InputError, match="only ellipses"):
        write_mpcorb(tmp_path / "out", orbits)
    with pytest.raises(InputError, match="about the Sun"):
        write_comet_els(tmp_path / "out", dataclasses.replace(orbits, origin="earth"))
    assert (tmp_path / "out").read_bytes() == text
