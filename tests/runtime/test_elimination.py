import jax
import numpy as np
import pytest

from jorbit.runtime.elimination import inverse, inverse_cholesky


@pytest.mark.parametrize("size", [1, 3, 7])
def test_against_numpy_in_any_units(size):
    rng = np.random.default_rng(size)
    units = 10 ** rng.uniform(-8, 8, (50, size))
    root, x = units[..., None] * rng.normal(size=(50, size, size + 3)), rng.normal(size=(50, size))
    matrix = root @ root.mT
    weight = np.asarray(jax.jit(inverse_cholesky)(matrix))
    assert abs(weight @ np.linalg.cholesky(matrix) - np.eye(size)).max() < 1e-11
    for left, wanted in (matrix, x / units), (weight, x * units):
        np.testing.assert_allclose(
            np.vecdot(np.asarray(jax.jit(inverse)(left)), np.vecdot(left, wanted[:, None])[:, None]), wanted, rtol=1e-9
        )
