"""Orbits about the Earth, written as an orbit file or a table, and read back."""

import dataclasses
import json

import numpy as np
import pytest

import jorbit
from jorbit.records.forces import ForceModel

MODELS = [
    ForceModel("earth", degree=20, drag=0.021, radiation=0.013),
    ForceModel("earth", ("tides",), degree=70),
]


@pytest.fixture
def satellites():
    root = np.random.default_rng(0).normal(size=(2, 8, 8)) * 1e-4
    orbits = jorbit.Orbits(
        name=["low", "high"],
        epoch=[2458245.123456789, 2458245.987654321],
        epoch_remainder=[1.7e-10, -2.1e-10],
        state=[[7000, 0, 0, 0, 4.5276, 6.0368], [0, 26000, 0, -3, 0, 2.5]],
        mu=jorbit.GM_EARTH,
        covariance=root @ root.mT,
        frame="equatorial",
        origin="earth",
        length_unit="km",
        time_unit="s",
    )
    return orbits.with_force_models(MODELS)


@pytest.mark.parametrize("suffix", ["json", "csv", "parquet"])
def test_the_centre_the_forces_and_the_exact_epoch_come_back(satellites, tmp_path, suffix):
    path = tmp_path / f"satellites.{suffix}"
    jorbit.write_orbits(path, satellites)
    back = jorbit.read_orbits(path, report=pytest.fail)
    assert (back.length_unit, back.time_unit) == ("km", "s")
    assert (back.dynamics, back.origin, back.frame) == ("earth", "earth", "equatorial")
    assert [back.force_model(row) for row in range(2)] == MODELS
    np.testing.assert_array_equal(back.epoch, satellites.epoch)
    np.testing.assert_array_equal(back.epoch_remainder, satellites.epoch_remainder)
    for key in ("state", "mu", "covariance"):
        np.testing.assert_allclose(getattr(back, key), getattr(satellites, key), rtol=1e-14)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"degree": 71}, "'degree' is 71"),
        ({"degree": 2.5}, "'degree' is 2.5"),
        ({"terms": ["asteroids"]}, "any of tides, relativity"),
        ({"origin": "sun"}, "'origin' is 'sun'"),
        ({"drag": "much"}, "'drag' is missing or is not a finite number"),
    ],
)
def test_a_record_with_impossible_forces_is_refused(satellites, tmp_path, change, message):
    path = tmp_path / "satellites.json"
    jorbit.write_orbits(path, satellites)
    document = json.loads(path.read_text())
    document["orbits"][0] |= change
    path.write_text(json.dumps(document))
    with pytest.raises(jorbit.InputError, match=message):
        jorbit.read_orbits(path, strict=True)


def test_a_row_with_an_impossible_degree_is_refused(satellites):
    columns = dataclasses.replace(satellites, degree=[20, 360]).to_dict()
    with pytest.raises(jorbit.InputError, match="degree is not a whole number from 0 to 70"):
        jorbit.read_orbits(columns, strict=True)
