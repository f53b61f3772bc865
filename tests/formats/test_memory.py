"""Records made of lists and DataFrames, and how records and files describe themselves."""

import json
import pickle

import numpy as np
import pytest

from jorbit import formats
from jorbit.constants import GM_SUN
from jorbit.errors import InputError
from jorbit.records.observations import Observations
from jorbit.records.orbits import Orbits
from tests.formats import made_up

STATE = [1, 0, 0, 0, 0.02, 0]


def test_records_of_a_few_lists():
    seen = Observations(
        "a", ["2031-01-02T06:00", "2031-01-03T06:00"], [1, 1.1], [0, -0.1], "G96", sigma=1e-6
    )
    assert (seen.jd_utc.tolist(), seen.site.tolist(), seen.line.tolist()) == (
        [2462868.75, 2462869.75],
        ["G96"] * 2,
        [1, 2],
    )
    assert (seen.sigma.tolist(), np.isnan(seen.offset).all(), len(seen[1:])) == (
        [[1e-6] * 2] * 2,
        True,
        1,
    )
    assert (
        repr(pickle.loads(pickle.dumps(seen)))
        == "<Observations: 2 of 'a', 2031-01-02 to 2031-01-03, from 'G96'>"
    )
    assert Observations("a", 2462868.75, 1, 0, [46, 703]).site.tolist() == ["046", "703"]
    orbits = Orbits("a", "2031-01-31", STATE)
    with pytest.raises(AttributeError, match=r"Cometary\.from_state"):
        _ = orbits.q
    assert (orbits.epoch.tolist(), orbits.state.tolist(), orbits.mu.tolist()) == (
        [2462897.5],
        [STATE],
        [GM_SUN],
    )
    assert (
        repr(orbits)
        == "<Orbits: 1 ('a') at 2031-01-31; origin 'sun', frame 'ecliptic', in au and day>"
    )


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: Observations("a", 2462868.75, 45.0, 1.0, "500"), r"np.radians\(ra\)"),
        (
            lambda: Observations("a", [2462868.75] * 3, [1, 1], 0, "500"),
            "ra must have the shape .*jd_utc has 3",
        ),
        (lambda: Observations("a", 2462868.75, "03:00:00", 0, "500"), "ra is a date or text"),
        (lambda: Observations("night.csv"), "jorbit.read_observations"),
        (lambda: Orbits("a", 2462897.5, [1, 2, 3]), "six numbers"),
        (lambda: Orbits("a", 2462897.5, STATE)["state"], "table.state"),
        (lambda: Orbits("a", 0, STATE, length_unit=None).in_units("km", "s"), "no stated length"),
        (lambda: formats.read_orbits(Orbits("a", 2462897.5, STATE)), "already read"),
        (lambda: formats.read_orbits(np.zeros((2, 6))), "not ndarray"),
        (lambda: formats.read_observations(made_up.record()), "This is text"),
        (
            lambda: formats.read_positions({"t": [1, 2], "x": [1, 2, 3], "y": 0, "z": 0}),
            "differ in length",
        ),
    ],
)
def test_natural_mistakes(mistake, cause):
    with pytest.raises(InputError, match=cause):
        mistake()


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (formats.read_observations, made_up.PSV),
        (formats.read_observations, made_up.RWO.partition(" 2031AB    R")[0]),
        (formats.read_observations, made_up.OBSERVER_TABLE),
        (formats.read_positions, made_up.horizons(made_up.VECTORS)),
        (
            formats.read_positions,
            "name,utc,x_km,y_km,z_km,sigma,mu\na,2031-01-01,7000,0,0,1,398600\n",
        ),
        (formats.read_orbits, json.dumps(made_up.mpc_orb())),
        (
            formats.read_orbits,
            "name,t_s,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s,mu\na,0,7000,0,0,0,8,0,398600\n",
        ),
    ],
    ids=["psv", "rwo", "roving", "vectors", "km", "covariance", "seconds"],
)
def test_to_and_from_a_dataframe(save, messages, read, text):
    pytest.importorskip("pandas")
    table = read(save(text))
    again = read(table.to_dataframe().set_index("name"), report=messages.append)
    assert not messages
    for key, value in vars(table).items():
        if key not in ("line", "source") and value is not None:
            numeric = np.asarray(value).dtype.kind == "f"
            (np.testing.assert_allclose if numeric else np.testing.assert_array_equal)(
                getattr(again, key), value, err_msg=key
            )


def test_columns_keep_their_units_and_scales():
    pandas, units = pytest.importorskip("pandas"), pytest.importorskip("astropy.units")
    from astropy.table import QTable
    from astropy.time import Time

    sky = {"ra": [3] * units.hourangle, "dec": [-30] * units.arcmin}
    times = [Time(["2020-01-02T06:00:37"], scale="tai"), np.array(["2020-01-02T06:00"], "M8[s]")]
    tables = [
        formats.read_observations(QTable({"time": time, **sky}), site="500") for time in times
    ]
    tables += [Observations("a", time, **sky, site="500") for time in times]
    zoned = pandas.DataFrame(
        {"time": [pandas.Timestamp("2020-01-02T08:00+02:00")], "ra": 45, "dec": -0.5}
    )
    for table in [*tables, formats.read_observations(zoned, site="500")]:
        np.testing.assert_allclose(
            [table.jd_utc[0], *np.degrees([table.ra[0], table.dec[0]])],
            [2458850.75, 45, -0.5],
            rtol=1e-15,
        )
    vectors = {"t": np.array([2], "m8[m]"), "x": [7e6] * units.m, "y": [1] * units.km, "z": 0}
    positions = formats.read_positions(vectors, mu=398600 * units.km**3 / units.s**2)
    np.testing.assert_allclose(
        [positions.times[0], *positions.positions[0], positions.mu], [120, 7e6, 1e3, 0, 3.986e14]
    )


def test_inspect(save):
    path = save("who,Date,UT,RA,Dec,airmass\na\x07,2031-01-02,06:00,03:00:00,-00:30:00,1.5\n")
    found = formats.inspect(path, columns=["who=name"], site="G96")
    assert (found.content, found.ignored, found.error, len(found.table)) == (
        "observations",
        ["airmass"],
        None,
        1,
    )
    assert found.columns["RA"] == "right ascension, in sexagesimal"
    for fact in "the time, in UTC", r"1: a\x07", "2031-01-02T06:00:00 UTC", "sites    1: G96":
        assert fact in str(found)
    failed = formats.inspect(path)
    assert (failed.table, "--site" in failed.error, "Date" in failed.columns) == (None, True, True)


def test_a_few_states_are_inspected_as_orbits(save):
    rows = [f"a,{2462897.5 + k},1,0,0,0,0.02,0\n" for k in range(3)]
    contents = [
        formats.inspect(save("name,jd_tdb,x,y,z,vx,vy,vz\n" + "".join(rows[:count]))).content
        for count in (1, 3)
    ]
    assert contents == ["orbits", "positions"]
