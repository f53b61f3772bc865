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
from tests.promises.releases import RELEASES, entries, recorded


@pytest.mark.parametrize(("release", "name", "released"), entries("read_back.json"))
def test_an_orbit_is_read_as_the_release_read_it(release, name, released):
    today = record.read_back(release / "files" / name)
    for key, values in released.items():
        np.testing.assert_array_equal(today[key], values, key)


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_observations_are_read(release):
    observations = jorbit.read_observations(release / "files/asteroid.obs", strict=True)
    assert (len(observations), set(observations.name), set(observations.site)) == (
        30,
        {"SIMUL01"},
        {"G96"},
    )


def written_by(command):
    """Return what each release that ran a command wrote, oldest first."""
    paths = [release / "files" / command.split()[-1] for release in RELEASES]
    return [path for path in paths if path.exists()]


@pytest.fixture
def rerun(tmp_path, monkeypatch):
    """Run a command once, on the files of the first release that ran it. Return the path of the result."""

    def rerun(command):
        first = written_by(command)[0]
        monkeypatch.chdir(shutil.copytree(first.parent, tmp_path / "files"))
        Path(first.name).unlink()
        app(command.split(), standalone_mode=False)
        return Path(first.name)

    return rerun


def had_the_same_input(command, path):
    """Return whether the release that wrote `path` read what `rerun` does."""
    source = command.split()[1]
    return (path.parent / source).read_bytes() == Path(source).read_bytes()


def columns(path):
    return (pyarrow.csv.read_csv if path.suffix == ".csv" else pyarrow.parquet.read_table)(
        path
    ).to_pydict()


def check_values(today, released):
    for key, values in released.items():
        if isinstance(values[0], float):
            tolerance = (
                1e-4 if "sigma" in key else 0
            )  # the covariance is carried by derivatives of lower order
            np.testing.assert_allclose(today[key], values, rtol=tolerance, atol=1e-8, err_msg=key)
        elif values[0] is not None:  # a blank may since have been filled, as a comet's magnitude is
            assert today[key] == values, key


@pytest.mark.slow
@pytest.mark.parametrize("command", record.TABLES, ids=lambda command: command.split()[-1])
def test_a_table_keeps_its_columns_and_values(command, rerun):
    today = columns(rerun(command))
    for path in written_by(command):
        released = columns(path)
        assert list(today)[: len(released)] == list(released)
        if had_the_same_input(command, path):
            check_values(today, released)


def keys(value, path=""):
    if isinstance(value, dict):
        return {path}.union(*(keys(inner, f"{path}/{key}") for key, inner in value.items()))
    return (
        {path}.union(*(keys(inner, path) for inner in value)) if isinstance(value, list) else {path}
    )


@pytest.mark.slow
@pytest.mark.parametrize("command", record.FITS, ids=lambda command: command.split()[-1])
def test_a_fit_keeps_its_keys_and_its_orbit(command, rerun):
    paths = written_by(command)
    first = paths[0]
    orbit = recorded(first.parents[1], "read_back.json").get(first.name)
    if orbit:  # the default epoch is promised only to lie within the arc
        command = command.replace("--out", f"--epoch {orbit['epoch'][0]!r} --out")
    result = rerun(command)
    for path in paths:
        if path.suffix == ".json":
            released, today = (
                json.loads(one.read_text(encoding="utf-8")) for one in (path, result)
            )
            assert keys(released) - keys(today) == set() and released["version"] == today["version"]
        else:
            released, today = map(columns, (path, result))
            assert list(today)[: len(released)] == list(released)
    if not orbit:  # a table of residuals
        return
    released, today = map(jorbit.read_orbits, (first, result))
    assert (list(today.name), list(today.epoch)) == (list(released.name), list(released.epoch))
    if released.covariance is not None and np.isfinite(released.covariance[0, 0, 0]):
        assert np.all(
            abs(today.state - released.state)[0] < np.sqrt(np.diag(released.covariance[0])[:6])
        )
