import jax
import numpy as np
import pytest

import jorbit
from jorbit.frames import to_equatorial
from tests.support import workloads

STATE = np.array([1, 0.2, -0.3, 0.1, 0.9, 0.3])
ROOT = np.random.default_rng(0).normal(size=(6, 6)) * 1e-8
COVARIANCE = ROOT @ ROOT.T


def test_closed_form_matrix_meets_the_reference(cases):
    errors = cases.matrix_error(jorbit.transition_matrix(cases.state, cases.dt, cases.mu))
    assert errors.max() <= 1e-7
    assert np.median(errors) <= 1e-13


def test_covariance_follows_the_reference_matrix(cases):
    scaling = cases.scale[:, :, None] * cases.scale[:, None, :]
    state, found = jorbit.propagate_covariance(
        cases.state, COVARIANCE * scaling, cases.dt, cases.mu
    )
    wanted = cases.matrix @ (COVARIANCE * scaling) @ cases.matrix.swapaxes(1, 2)
    error, size = (np.linalg.norm(x / scaling, axis=(1, 2)) for x in (found - wanted, wanted))
    assert (error / size).max() < 1e-7
    assert cases.roundings(state).max() < 10
    assert (np.linalg.norm((found - found.mT) / scaling, axis=(1, 2)) / size).max() < 1e-12


@pytest.mark.slow
def test_matrix_broadcasts_and_differentiates():
    states, steps = workloads.mixed(3)
    assert jorbit.transition_matrix(states[:, None], steps[:2], 1.0).shape == (3, 2, 6, 6)
    second = jax.jit(jax.jacrev(jorbit.transition_matrix))(STATE, 3.0, 1.0)
    np.testing.assert_allclose(second, second.swapaxes(1, 2), atol=1e-10)


def test_samples_match_the_linear_covariance_when_it_is_small():
    steps = np.array([0.0, 20.0])
    draws = np.asarray(
        jorbit.propagate_samples(jax.random.key(0), STATE, COVARIANCE, steps, 1.0, count=20_000)
    )
    for k, (mean, covariance) in enumerate(
        zip(*jorbit.propagate_covariance(STATE, COVARIANCE, steps, 1.0), strict=True)
    ):
        assert workloads.mahalanobis(
            draws[:, k] - np.asarray(mean), np.asarray(covariance)
        ).mean() == pytest.approx(6, abs=0.1)
    np.testing.assert_allclose(
        jorbit.propagate(draws[:50, 0], 20.0, 1.0), draws[:50, 1], atol=1e-12
    )


def test_singular_covariances_are_allowed():
    for covariance in (
        np.zeros((6, 6)),
        np.outer(ROOT[0], ROOT[0]),
        np.diag([1e-6, 0, 0, 0, 0, 1e-20]),
    ):
        assert np.isfinite(jorbit.propagate_covariance(STATE, covariance, 1.0, 1.0)[1]).all()
        assert np.isfinite(
            jorbit.propagate_samples(jax.random.key(0), STATE, covariance, 1.0, 1.0, count=3)
        ).all()


@pytest.mark.parametrize(
    ("where", "value"),
    [((0, 1), 0.5), ((5, 5), -1e-30), ((2, 2), np.nan), (([3, 4], [4, 3]), 1.01), ((1, 1), np.inf)],
)
def test_a_bad_covariance_is_an_error_or_nan(where, value):
    batch = np.array([np.eye(6)] * 2)
    batch[1][where] = value
    with pytest.raises(
        jorbit.InputError, match=r"cov\[1\] is not .* symmetric, positive semi-definite"
    ):
        jorbit.propagate_covariance(STATE, batch, 1.0, 1.0)
    found = jax.jit(jorbit.propagate_covariance)(STATE, batch, 1.0, 1.0)[1]
    assert np.isfinite(found[0]).all()
    assert np.isnan(found[1]).all()


@pytest.mark.slow
def test_the_planets_stand_in_for_mu():
    epoch = 2_460_000.5
    planets = jorbit.Planets(epoch, epoch + 200)
    state = np.array([1.5, 0.2, -0.3, 0.001, 0.013, 0.002])
    steps = 1e-6 * np.diag([1, 1, 1, 0.01, 0.01, 0.01])
    ahead, behind = np.split(
        planets.propagate(state + np.vstack([steps, -steps]), epoch, [epoch + 200])[0][:, 0], 2
    )
    expected = (ahead - behind).T / (2 * np.diag(steps))
    np.testing.assert_allclose(
        jorbit.transition_matrix(state, 200.0, planets, epoch=epoch), expected, rtol=1e-6
    )
    final, covariance = jorbit.propagate_covariance(state, COVARIANCE, 200.0, planets, epoch=epoch)
    np.testing.assert_allclose(final, (ahead + behind)[0] / 2, atol=1e-10)
    np.testing.assert_allclose(covariance, expected @ COVARIANCE @ expected.T, rtol=1e-4)


def test_mistaken_arguments_are_named():
    planets = jorbit.Planets(2_460_000.5, 2_460_001.5)
    for call, message in [
        (lambda: jorbit.transition_matrix(STATE, 1.0, planets), "as epoch="),
        (lambda: jorbit.transition_matrix(STATE, 1.0, 1.0, epoch=0.0), "no use for an epoch"),
        (lambda: jorbit.propagate(STATE, 1.0, planets), r"planets\(state, epoch, dt\)"),
        (
            lambda: jorbit.propagate(STATE, 10.0, "earth"),
            "mu is the text 'earth', but must be a number",
        ),
        (
            lambda: jorbit.propagate(jorbit.Orbits(["a"], [2_460_000.5], [STATE]), 1.0, 1.0),
            "propagate_catalog",
        ),
        (lambda: jorbit.propagate(jorbit.Cometary(1, 0.5, 0, 0, 0, 0), 1.0, 1.0), "to_state"),
    ]:
        with pytest.raises(jorbit.InputError, match=message):
            call()


@pytest.mark.slow
def test_a_circle_has_no_sigma_of_e():
    with pytest.warns(UserWarning, match="Equinoctial"):
        covariance = jorbit.Keplerian.from_state_covariance(
            [1, 0, 0, 0, 0.8, 0.6], COVARIANCE, 0.0, 1.0
        )
    variances = np.diag(covariance)
    assert np.isnan(variances[[1, 4]]).all()
    assert (variances[[0, 2, 3]] > 0).all()


def test_float32_rotations_ask_for_full_precision():
    assert "HIGHEST" in str(jax.make_jaxpr(to_equatorial)(STATE.astype(np.float32)))
