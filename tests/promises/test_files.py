"""Every file that a release wrote keeps opening, with its meaning, and its commands keep their columns and keys."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet
import pytest

import jorbit
from jorbit.cli import app
from tests.promises import record

RELEASE = Path(__file__).parent / "0.1.0"
READ_BACK = json.loads((RELEASE / "read_back.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", READ_BACK)
def test_an_orbit_is_read_as_the_release_read_it(name):
    today = record.read_back(RELEASE / "files" / name)
    for key, released in READ_BACK[name].items():
        np.testing.assert_array_equal(today[key], released, key)


def test_observations_are_read():
    observations = jorbit.read_observations(RELEASE / "files/asteroid.obs", strict=True)
    assert (len(observations), set(observations.name), set(observations.site)) == (30, {"SIMUL01"}, {"G96"})


@pytest.fixture
def rerun(tmp_path, monkeypatch):
    """Run one of the release's commands on the release's files. Return the paths of both results."""

    def rerun(command):
        monkeypatch.chdir(shutil.copytree(RELEASE / "files", tmp_path / "files"))
        name = command.split()[-1]
        Path(name).unlink()
        app(command.split(), standalone_mode=False)
        return RELEASE / "files" / name, Path(name)

    return rerun


def columns(path):
    return (pyarrow.csv.read_csv if path.suffix == ".csv" else pyarrow.parquet.read_table)(path).to_pydict()


@pytest.mark.slow
@pytest.mark.parametrize("command", record.TABLES, ids=lambda command: command.split()[-1])
def test_a_table_keeps_its_columns_and_values(command, rerun):
    released, today = map(columns, rerun(command))
    assert list(today)[: len(released)] == list(released)
    for key, values in released.items():
        if isinstance(values[0], float):
            tolerance = 1e-4 if "sigma" in key else 0  # the covariance is carried by derivatives of lower order
            np.testing.assert_allclose(today[key], values, rtol=tolerance, atol=1e-8, err_msg=key)
        elif values[0] is not None:  # a blank may since have been filled, as a comet's magnitude is
            assert today[key] == values, key


def keys(value, path=""):
    if isinstance(value, dict):
        return {path}.union(*(keys(inner, f"{path}/{key}") for key, inner in value.items()))
    return {path}.union(*(keys(inner, path) for inner in value)) if isinstance(value, list) else {path}


@pytest.mark.slow
@pytest.mark.parametrize("command", record.FITS, ids=lambda command: command.split()[-1])
def test_a_fit_keeps_its_keys_and_its_orbit(command, rerun):
    # The default epoch is promised only to lie within the arc.
    paths = rerun(command.replace("--out", f"--epoch {READ_BACK[command.split()[-1]]['epoch'][0]!r} --out"))
    if paths[0].suffix == ".json":
        released, today = (json.loads(path.read_text(encoding="utf-8")) for path in paths)
        assert keys(released) - keys(today) == set() and released["version"] == today["version"]
    else:
        released, today = map(columns, paths)
        assert list(today)[: len(released)] == list(released)
    released, today = map(jorbit.read_orbits, paths)
    assert (list(today.name), list(today.epoch)) == (list(released.name), list(released.epoch))
    if released.covariance is not None and np.isfinite(released.covariance[0, 0, 0]):
        assert np.all(abs(today.state - released.state)[0] < np.sqrt(np.diag(released.covariance[0])[:6]))
