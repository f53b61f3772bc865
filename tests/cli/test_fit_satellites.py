"""`jorbit fit` on positions about the Earth."""

import json

import numpy as np
import pytest

import jorbit
from jorbit.clock import ExactDates

pytestmark = pytest.mark.slow

FIRST_DAY = ("--start", "2016-03-13T00:00 UTC", "--stop", "2016-03-14T00:00 UTC")
FORCES = ("--degree", "20", "--nongravitational", "drag,radiation")


@pytest.fixture
def lageos(shared):
    [path] = (shared / "data/earth/sp3").glob("*lageos2*")
    return path


def test_an_sp3_file_is_fitted_about_the_earth_unasked(run, lageos, tmp_path):
    out, err = run("fit", lageos, *FIRST_DAY, *FORCES, "--out", "orbit.json", "--plot", "fit.png")
    [record] = json.loads((tmp_path / "orbit.json").read_text())["orbits"]
    assert (record["status"], record["dynamics"], record["used"]) == ("converged", "earth", 721)
    assert 2e-5 < record["rms"] < 1e-4 / np.sqrt(3)
    assert record["parameters"]["drag"] == {"value": 0, "sigma": None, "determined": False}
    # The ILRS gives LAGEOS-2 a period of 223 minutes, and an inclination of 52.64°.
    assert record["elements"]["period"] / 60 == pytest.approx(223, abs=1)
    assert record["elements"]["i_deg"] == pytest.approx(52.64, abs=0.15)
    assert abs(record["elements"]["tp"] - record["epoch"]) < 223 / 1440
    assert "perigee" in out
    assert "do not determine drag" in err


def test_a_short_arc_of_a_lunar_transfer_is_fitted_about_the_earth(run, shared):
    out, err = run("fit", shared / "cases/inputs_d4cf773/one_segment.oem", "--json")
    [record] = json.loads(out)["orbits"]
    assert record["status"] == "converged"
    assert record["elements"]["q"] == pytest.approx(6592, abs=0.5)
    assert record["elements"]["e"] == pytest.approx(0.9647, abs=1e-4)
    assert "the degree 70" in err


def test_a_table_is_told_of_the_earths_forces_and_then_fits_as_its_sp3_does(run, lageos, tmp_path):
    table = jorbit.read_positions(lageos)[:721:4]
    dates = ExactDates(table.times, table.remainder).as_text("utc")
    rows = [
        f"{date},{x},{y},{z},earth\n"
        for date, (x, y, z) in zip(dates, table.positions, strict=True)
    ]
    (tmp_path / "lageos.csv").write_text("utc,x_km,y_km,z_km,origin\n" + "".join(rows))
    out, err = run("fit", "lageos.csv", "--json")
    assert json.loads(out)["orbits"][0]["dynamics"] == "two-body"
    assert "--dynamics earth" in err

    epoch = ("--epoch", "2016-03-13T00:00 UTC")
    _, err = run("fit", "lageos.csv", "--dynamics", "earth", *FORCES, *epoch, "--out", "orbit.csv")
    assert "to au" not in err
    orbit = jorbit.read_orbits(tmp_path / "orbit.csv")
    assert np.linalg.norm(orbit.state[0, :3] - table.positions[0]) < 3e-4
    assert (orbit.epoch - table.times[0] + orbit.epoch_remainder) == pytest.approx(
        table.remainder[0], abs=1e-12
    )
