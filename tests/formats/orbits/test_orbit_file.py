import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from jorbit.errors import InputError
from jorbit.formats import identify, orbit_file_text, read_orbits
from jorbit.status import Status

VERSION_1 = Path(__file__).with_name("orbits_v1.json")  # made up; it must stay readable as it is
RECORD = json.loads(VERSION_1.read_text())["orbits"][0]


def test_version_1(messages):
    orbits = read_orbits(VERSION_1, report=messages.append)
    assert identify(VERSION_1) == "orbits"
    assert orbits.name.tolist() == ["made-up A", "made-up B"]
    assert (orbits.frame, orbits.origin, orbits.dynamics) == ("ecliptic", "sun", "two-body")
    assert (orbits.epoch.tolist(), orbits.mu.tolist()) == ([2462868.5, 2462869.5], [0.0003] * 2)
    assert orbits.state[1].tolist() == [2, 0, 0, 0, 0.01, 0.001]
    assert orbits.covariance[0, 5, 5] == 6e-16
    assert np.isnan(orbits.covariance[1]).all()
    np.testing.assert_array_equal(orbits.absolute_magnitude, [18.5, np.nan])
    np.testing.assert_array_equal(orbits.nongravitational, [[np.nan] * 3, [1e-9, 2e-10, 0]])
    assert "orbit 3: 'made-up C': there is no state" in messages[0]
    assert "'made-up B' has the status 'undetermined'" in messages[1]
    with pytest.raises(InputError, match="orbit 3"):
        read_orbits(VERSION_1, strict=True)


def test_version_1_as_a_fit_writes_it(messages):
    path = VERSION_1.with_name("orbits_v1_simulated_fit.json")  # it too must stay as it is
    orbits, records = (
        read_orbits(path, report=messages.append),
        json.loads(path.read_text())["orbits"],
    )
    assert (orbits.dynamics, orbits.law.tolist()) == ("planets", ["inverse-square"] * 2)
    assert orbits.state.tolist() == [record["state"] for record in records]
    assert orbits.nongravitational.tolist() == [record["nongravitational"] for record in records]
    assert (orbits.covariance[0].tolist(), orbits.cloud[1].tolist()) == (
        records[0]["covariance"],
        records[1]["cloud"],
    )


def test_text_is_strict_json_and_keeps_every_bit(save):
    state = np.random.default_rng(0).normal(size=6)
    first = RECORD | {
        "state": jnp.asarray(state),
        "rms": np.nan,
        "status": Status.CONVERGED,
        "used": np.int64(3),
    }
    text = orbit_file_text([first, RECORD | {"covariance": np.eye(9), "sigmas": {"q": np.inf}}])
    document = json.loads(text, parse_constant=pytest.fail)
    assert (document["format"], document["version"]) == ("jorbit-orbits", 1)
    assert [document["orbits"][0][key] for key in ("rms", "status", "used")] == [
        None,
        "converged",
        3,
    ]
    orbits = read_orbits(save(text))
    np.testing.assert_array_equal(orbits.state[0], state)
    np.testing.assert_array_equal(
        orbits.covariance, [np.pad(RECORD["covariance"], (0, 3)), np.eye(9)]
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"state": [1, 2, 3]}, "'state'"),
        ({"state": [1, 2, 3, 4, 5, None]}, "'state'"),
        ({"epoch": "soon"}, "'epoch'"),
        ({"mu": 0}, "'mu'"),
        ({"covariance": [[1]]}, "6×6 or 9×9"),
        ({"frame": "galactic"}, "'frame'"),
        ({"frame": "equatorial"}, "separate files"),
        ({"origin": "ssb"}, "separate files"),
        ({"dynamics": "planets"}, "separate files"),
    ],
)
def test_bad_records(save, change, cause):
    with pytest.raises(InputError, match=f"orbit 2: .*{cause}"):
        read_orbits(save(orbit_file_text([RECORD, RECORD | change])), strict=True)


def test_a_newer_version_and_an_empty_file(save):
    with pytest.raises(InputError, match=r"version 2.*Update jorbit"):
        read_orbits(save(VERSION_1.read_text().replace('"version": 1', '"version": 2')))
    with pytest.raises(InputError, match="no data rows"):
        read_orbits(save(orbit_file_text([])))
