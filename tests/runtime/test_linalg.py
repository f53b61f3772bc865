import jax
import mpmath
import numpy as np
import pytest

from jorbit.runtime.linalg import inverse, inverse_cholesky, triangular_factor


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
            np.vecdot(
                np.asarray(jax.jit(inverse)(left)), np.vecdot(left, wanted[:, None])[:, None]
            ),
            wanted,
            rtol=1e-9,
        )


def test_the_triangular_factor_solves_least_squares_that_normal_equations_cannot():
    rng = np.random.default_rng(0)
    left, right = (
        np.linalg.qr(rng.normal(size=(40, 6)))[0],
        np.linalg.qr(rng.normal(size=(6, 6)))[0],
    )
    matrix = left * np.logspace(0, -10, 6) @ right
    values = matrix @ np.ones(6)
    factor = np.asarray(triangular_factor(np.vstack([matrix.T, values]), 6))
    with mpmath.workdps(50):
        exact = mpmath.qr_solve(mpmath.matrix(matrix.tolist()), mpmath.matrix(values.tolist()))[0]
    assert not np.tril(factor, -1).any()
    np.testing.assert_allclose(
        np.linalg.solve(factor[:, :6], factor[:, 6]), [float(x) for x in exact], rtol=1e-5
    )
