import numpy as np
import pytest

import jorbit
from jorbit.records.orbits import is_sound_covariance

STATE = [1.1, 0.2, 0.05, -0.004, 0.016, 0.001]


def unsound():
    """Return a matrix whose correlations are each possible, but not together."""
    matrix = np.eye(6)
    matrix[:3, :3] = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]
    return 1e-14 * matrix


def test_rounded_digits_and_fixed_parameters_are_sound():
    root = np.random.default_rng(0).normal(size=(6, 2)) * np.logspace(-3, -9, 6)[:, None]
    assert is_sound_covariance(np.char.mod("%.4e", root @ root.T).astype(float))
    assert is_sound_covariance(np.pad(np.eye(6), (0, 3)))
    assert is_sound_covariance(np.pad(np.eye(6), (0, 3), constant_values=np.nan))


@pytest.mark.parametrize(
    ("where", "value"), [((0, 1), 0.5), ((5, 5), -1e-30), ((2, 2), np.nan), ((1, 1), np.inf)]
)
def test_a_flaw_is_found(where, value):
    matrices = np.array([np.eye(6)] * 2)
    matrices[1][where] = value
    assert is_sound_covariance(matrices).tolist() == [True, False]


def test_a_reader_leaves_out_what_is_no_covariance():
    table = jorbit.Orbits(
        ["good", "bad"], 2_461_000.5, [STATE] * 2, covariance=[1e-14 * np.eye(6), unsound()]
    )
    notes = []
    found = jorbit.read_orbits(table.to_dict(), report=notes.append)
    assert np.isfinite(found.covariance[0]).all()
    assert np.isnan(found.covariance[1]).all()
    assert any("the covariance of bad is not" in note for note in notes)


def test_approaches_refuse_what_is_no_covariance():
    with pytest.raises(jorbit.InputError, match="not symmetric and positive"):
        jorbit.close_approaches(STATE, 2_461_000.5, 2_461_000.5, 2_461_010.5, covariance=unsound())
