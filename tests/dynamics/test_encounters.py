import json
import pickle

import erfa
import numpy as np
import pytest
import spiceypy

from jorbit import read_orbits
from jorbit.constants import DAY_S
from jorbit.de440 import BODIES, body_state
from jorbit.dynamics.encounters import approaches_of, close_approaches
from jorbit.errors import InputError
from tests.dynamics.cases import EPOCH, KM, MAIN_BELT, horizons_vectors, impactor

PUSH = (4.999999873689e-13, -2.901766720242e-14, 0.0)  # JPL's for Apophis


def test_apophis_in_2029(shared):
    dates, states = horizons_vectors(shared, "apophis_vectors.txt")
    earth, moon = close_approaches(states[0], dates[0], dates[0], dates[-1], nongravitational=PUSH)
    assert (earth.body, moon.body, earth.impact, moon.impact) == ("earth", "moon", False, False)
    # JPL's close-approach table for the same solution, number 220. Its 3-sigma range is ±3.3 km.
    assert earth.jd_tdb == pytest.approx(2462240.407091969, abs=0.5 / DAY_S)
    assert earth.distance == pytest.approx(0.000254090910419299, abs=KM)
    assert earth.speed / KM / DAY_S == pytest.approx(7.42253895678452, abs=1e-4)
    assert np.isnan([earth.sigma_time, earth.sigma_distance, earth.sigma_speed]).all()


def test_2008_tc3_hits_the_earth(shared):
    state, epoch = impactor(shared)
    for start in (epoch - 10, epoch + 5):
        hit = close_approaches(state, epoch, start, epoch + 10, nongravitational=PUSH)[-1]
        assert (hit.body, hit.impact) == ("earth", True)
        assert hit.distance == pytest.approx(6378.1366 * KM, abs=0.1 * KM)
        # Its fireball was seen at 02:45:45 UTC (02:46:50 TDB), some seconds short of the ground.
        explosion = sum(erfa.dtf2d("TDB", 2008, 10, 7, 2, 46, 50))
        assert 0 < (hit.jd_tdb - explosion) * DAY_S < 15


@pytest.mark.parametrize("case", ["flyby", "impact"])
def test_sigmas_match_neighbouring_orbits(shared, case):
    dates, states = horizons_vectors(shared, "apophis_vectors.txt")
    state, epoch = (states[110], dates[110]) if case == "flyby" else impactor(shared)
    x = np.concatenate([state, PUSH])
    step = np.array([30 * KM, -20 * KM, 10 * KM, KM, -KM, 2 * KM, 1e-10, -1e-10, 1e-10])

    def first(x, **options):
        return close_approaches(
            x[:6], epoch, epoch, epoch + 200, nongravitational=x[6:], within=1e-3, **options
        )[0]

    expected = np.abs(np.subtract(first(x + step)[1:4], first(x - step)[1:4])) / 2
    found = first(x, covariance=np.outer(step, step))
    assert found.sigma_time == pytest.approx(expected[0], rel=5e-3)
    assert found.sigma_distance == pytest.approx(expected[1], rel=5e-3, abs=0.05 * KM)
    assert found.sigma_speed == pytest.approx(expected[2], rel=5e-3, abs=1e-4 * KM * DAY_S)


def test_a_fall_into_the_sun_in_both_directions():
    hits = close_approaches(
        [0.3, 0, 0.3, 0, 0, 0], EPOCH, EPOCH - 50, EPOCH + 50, nongravitational=PUSH
    )
    assert [(hit.body, hit.impact) for hit in hits] == [("sun", True)] * 2
    fall = np.pi / 2 * np.sqrt(np.hypot(0.3, 0.3) ** 3 / (2 * 2.9591220828e-4))
    np.testing.assert_allclose([hit.jd_tdb - EPOCH for hit in hits], [-fall, fall], rtol=1e-3)


def test_no_approach_and_bad_input():
    assert close_approaches(MAIN_BELT, EPOCH, EPOCH, EPOCH + 500, nongravitational=PUSH) == []
    for state, stop, options, message in [
        (MAIN_BELT, EPOCH + 500, {"max_steps": 3}, "ran out of steps"),
        (MAIN_BELT * np.nan, EPOCH + 500, {}, "not finite"),
        (np.zeros(6), EPOCH + 500, {}, "inside a body"),
        (MAIN_BELT, 2700000.5, {}, "2650-01-25"),
        (MAIN_BELT, EPOCH - 1, {}, "start <= stop"),
        (MAIN_BELT, EPOCH + 1, {"covariance": np.eye(3)}, "covariance"),
    ]:
        with pytest.raises(InputError, match=message):
            close_approaches(state, EPOCH, EPOCH, stop, nongravitational=PUSH, **options)


def test_jpl_table_of_apophis_199(shared):
    path = shared / "data/impacts/99942_sbdb_199.json"
    table = json.loads(path.read_text())["ca_data"]
    table = [row for row in table if row["body"] == "Earth" and "2004" < row["cd"] < "2030"]
    found = [
        a for a in approaches_of(read_orbits(path), 2453005.5, 2462502.5, 0.5) if a.body == "earth"
    ]
    assert len(table) == 13
    for row in table:
        approach = min(found, key=lambda a: abs(a.jd_tdb - float(row["jd"])))
        # JPL's range is of three sigmas. In January 2013 it is 35 m, on DE431; DE440 gives a distance 90 m longer.
        allowed = max((float(row["dist_max"]) - float(row["dist"])) / 3, 0.1 * KM)
        assert approach.distance == pytest.approx(float(row["dist"]), abs=allowed)
        assert approach.v_infinity / KM / DAY_S == pytest.approx(float(row["v_inf"]), abs=1e-4)
        assert approach.target_plane.sigma_major / KM == pytest.approx(
            float(row["unc_major"]), rel=5e-3
        )
        assert approach.target_plane.sigma_minor / KM == pytest.approx(
            float(row["unc_minor"]), rel=5e-3
        )


def test_target_plane_of_a_hyperbola_from_spice():
    gm, q, e = BODIES["earth"].gm, 20_000 * KM, 2.5
    elements = [q, e, 0.4, 1.0, 2.0, 0.0, 0.0, gm]
    earth, far = body_state("earth", EPOCH), spiceypy.conics(elements, -1e6)
    flyby = close_approaches(
        earth + spiceypy.conics(elements, 0.0), EPOCH, EPOCH - 1, EPOCH + 1, within=1e-3
    )[0]
    along = far[3:] / np.linalg.norm(far[3:])
    b = np.cross(along, np.cross(far[:3], far[3:])) / np.linalg.norm(far[3:])
    behind = along * (along @ earth[3:]) - earth[3:]
    behind /= np.linalg.norm(behind)
    plane = flyby.target_plane
    assert flyby.v_infinity == pytest.approx(np.linalg.norm(far[3:]), rel=1e-6)
    np.testing.assert_allclose(
        [plane.xi, plane.zeta], [b @ np.cross(along, behind), b @ behind], rtol=1e-5
    )
    assert np.hypot(plane.b_dot_t, plane.b_dot_r) == pytest.approx(
        q * np.sqrt((e + 1) / (e - 1)), rel=1e-6
    )
    assert plane.capture_radius == pytest.approx(
        6378.1366 * KM * np.sqrt(1 + 2 * 20_000 / 6378.1366 / (e - 1))
    )
    assert flyby.entry is None

    assert len(flyby) == len(flyby._asdict()) == 8
    assert pickle.loads(pickle.dumps(flyby)).target_plane[:5] == plane[:5]
    moonlet = earth + spiceypy.conics([q, 0.5, *elements[2:]], -0.01)
    bound = close_approaches(moonlet, EPOCH, EPOCH, EPOCH + 0.1, within=1e-3)[0]
    assert bound.target_plane is None and np.isnan(bound.v_infinity)


def test_entry_of_2008_tc3(shared):
    state, epoch = impactor(shared)
    step = np.array([3, -2, 1, 1, -1, 2]) * KM
    entry, low, high = (
        close_approaches(
            state + side * step, epoch, epoch, epoch + 10, covariance=np.outer(step, step)
        )[-1].entry
        for side in (0, -1, 1)
    )

    def apart(a, latitude, longitude):
        ends = erfa.gd2gc(
            1, np.radians([a.longitude_deg, longitude]), np.radians([a.latitude_deg, latitude]), 1e5
        )
        return np.linalg.norm(ends[0] - ends[1]) / 1000

    # The published crossing of 100 km.
    assert entry.jd_utc == pytest.approx(
        sum(erfa.dtf2d("UTC", 2008, 10, 7, 2, 45, 30)), abs=1 / DAY_S
    )
    assert apart(entry, 21.0871, 30.5378) < 3
    assert (entry.speed_km_s, entry.angle_deg, entry.heading_deg) == pytest.approx(
        (12.4, 21, 101), rel=0.02
    )
    assert entry.sigma_major_km == pytest.approx(
        apart(low, high.latitude_deg, high.longitude_deg) / 2, rel=0.01
    )
    assert entry.sigma_time_s == pytest.approx(abs(high.jd_utc - low.jd_utc) / 2 * DAY_S, rel=0.01)
    east = (high.longitude_deg - low.longitude_deg) * np.cos(np.radians(entry.latitude_deg))
    azimuth = np.degrees(np.arctan2(east, high.latitude_deg - low.latitude_deg)) % 180
    assert entry.major_azimuth_deg == pytest.approx(azimuth, abs=0.5)
