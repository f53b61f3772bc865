import jax
import numpy as np
import pytest
from lamberthub import gooding1990

import jorbit
from jorbit import Status
from tests.support import workloads


@pytest.mark.parametrize(("revolutions", "branch"), [(0, "low"), (2, "low"), (2, "high")])
def test_against_lamberthub_and_by_propagating_back(revolutions, branch):
    start, end, dt = workloads.transfers(10_000 if revolutions == 0 else 1000, revolutions)
    prograde = np.cross(start[:, :3], start[:, 3:])[:, 2] > 0
    found = jorbit.lambert(
        start[:, :3], end[:, :3], dt, 1.0, prograde=prograde, revolutions=revolutions, branch=branch
    )
    assert (found.status == Status.CONVERGED).all()
    landed = np.asarray(jorbit.propagate(np.hstack([start[:, :3], found.departure]), dt, 1.0))
    assert (
        np.linalg.norm(landed[:, :3] - end[:, :3], axis=1) / np.linalg.norm(end[:, :3], axis=1)
    ).max() < 1e-10
    np.testing.assert_allclose(landed[:, 3:], found.arrival, rtol=1e-8, atol=1e-9)
    if revolutions == 0:
        np.testing.assert_allclose(found.departure, start[:, 3:], rtol=1e-8, atol=1e-9)
    for k in range(100):
        peer = gooding1990(
            1.0,
            start[k, :3],
            end[k, :3],
            dt[k],
            revolutions,
            bool(prograde[k]),
            branch == "low",
            100,
            1e-13,
            1e-13,
        )
        np.testing.assert_allclose(
            [np.asarray(found.departure)[k], np.asarray(found.arrival)[k]],
            peer[:2],
            rtol=1e-8,
            atol=1e-9,
        )


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivative_is_the_inverse_of_the_transition_matrix(mode):
    states = np.array(
        [[1, 0.2, -0.3, 0.1, 0.9, 0.3], [1, 0, 0, -1, 0.6, 0.8], [1, 0.2, -0.3, -1.1, 1.5, 0.3]]
    )
    ends = np.asarray(jorbit.propagate(states, 2.0, 1.0))[:, :3]
    derivative = jax.jit(jax.vmap(mode(lambda a, b: jorbit.lambert(a, b, 2.0, 1.0).departure, 1)))(
        states[:, :3], ends
    )
    np.testing.assert_allclose(
        derivative, np.linalg.inv(jorbit.transition_matrix(states, 2.0, 1.0)[:, :3, 3:]), atol=1e-10
    )


def test_statuses():
    start = np.array([0.36, 0.48, 0.8])
    ends = np.array(
        [3 * start, -2 * start, start, [0, 1, 0], [0, 0, 0], [np.nan, 1, 0], [0, 1, 0], [0, 1, 0]]
    )
    found = jorbit.lambert(start, ends, [50, 50, 50, 1, 50, 50, -1, 50], 1.0, revolutions=2)
    assert list(found.status) == [Status.COLLINEAR] * 3 + [Status.NO_SOLUTION] + [
        Status.INVALID_INPUT
    ] * 3 + [Status.CONVERGED]
    assert np.isnan(found.departure[:-1]).all()
    with pytest.raises(jorbit.InputError, match="branch must be"):
        jorbit.lambert(start, ends, 1, 1, branch="left")
