"""Years and decades against JPL's own trajectories."""

import json

import numpy as np
import pytest

from jorbit import de440
from jorbit.dynamics.planets import Planets
from jorbit.frames import to_ecliptic
from jorbit.records.forces import Law
from tests.dynamics.cases import KM, distance


def miss_km(shared, name, **options):
    case = json.loads((shared / f"data/series/{name}.json").read_text())
    table, epoch = np.array(case["jd_tdb_and_barycentric_icrf_km"]), case["epoch_jd_tdb"]
    if given := case["nongrav"]:
        law = Law(*(given[key] for key in ("ALN", "NM", "NN", "NK", "R0")))
        options |= {
            "nongravitational": [given[f"A{k}"] for k in (1, 2, 3)],
            "law": law,
            "delay": given["DT"],
        }
    dates, state = table[:, 0], to_ecliptic(np.array(case["state_heliocentric_icrf_au_au_d"]))
    found, _ = Planets(dates.min(), max(dates.max(), epoch), **options).propagate(
        [state], epoch, dates
    )
    barycentric = found[0, :, :3] + de440.barycentric_state("sun", dates)[:, :3]
    return distance(barycentric, to_ecliptic(table[:, 1:]) * KM).max() / KM


@pytest.mark.parametrize("name", ["6_hebe", "2_pallas", "10_hygiea"])
def test_horizons_asteroids_over_26_years(shared, name):
    assert miss_km(shared, name) < 10
    assert miss_km(shared, name, asteroids=False) > 40


@pytest.mark.slow
@pytest.mark.parametrize("name", ["2P", "46P", "67P"])
def test_horizons_comets_with_their_laws(shared, name):
    assert miss_km(shared, name) < 20


def apophis_miss_km(shared, row=0):
    table = np.loadtxt(shared / "data/series/99942_apophis_220.csv", delimiter=",", skiprows=1)
    dates, states = table[:, 0], to_ecliptic(table[:, 1:] * np.repeat([KM, KM * 86_400], 3))
    planets = Planets(
        dates[0], dates[-1], nongravitational=(4.999999873689e-13, -2.901766720242e-14, 0)
    )
    return dates - 2462240.407, distance(
        planets.propagate(states[[row]], dates[row], dates)[0][0], states
    ) / KM


def test_jpl_apophis_through_its_flyby(shared):
    since_flyby, miss = apophis_miss_km(shared)
    assert miss[since_flyby <= 0].max() < 0.2
    assert miss[since_flyby < 366].max() < 100
    _, miss = apophis_miss_km(shared, np.searchsorted(since_flyby, -10) - 1)
    assert miss[(since_flyby > 0) & (since_flyby < 366)].max() < 1


def test_a_massive_asteroid_pulls_on_no_clone_of_itself(shared):
    case = json.loads((shared / "data/series/2_pallas.json").read_text())
    epoch, state = (
        case["epoch_jd_tdb"],
        to_ecliptic(np.array(case["state_heliocentric_icrf_au_au_d"])),
    )
    planets, nudge = Planets(epoch, epoch + 1000), np.array([3000 * KM, 0, 0, 0, 0, 0])
    ends = planets.propagate([state - nudge, state, state + nudge], epoch, [epoch + 1000])[0][:, 0]
    assert distance((ends[0] + ends[2]) / 2, ends[1]) < 5 * KM
