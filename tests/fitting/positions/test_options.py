import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.stats import multivariate_normal

import jorbit
from jorbit import Status
from tests.support import workloads

pytestmark = pytest.mark.usefixtures("unoptimised")
TRUTH, TIMES = np.array([1, 0.2, -0.3, 0.1, 0.9, 0.3]), np.linspace(-2, 3, 12)
NOISE = np.random.default_rng(0).normal(size=(12, 3))


def exact(state=TRUTH, mu=1.0):
    return np.asarray(jorbit.propagate(state, TIMES, mu))[:, :3]


@pytest.mark.slow
def test_mu_with_correlated_errors_and_unequal_lists():
    problems, rng = workloads.position_fits(300), np.random.default_rng(1)
    root = problems.sigma[..., None] * (np.eye(3) + 0.4 * rng.normal(size=(3, 3)))[None, None]
    positions = np.asarray(jorbit.propagate(problems.truth[:, None], problems.times, 1.0))[..., :3]
    positions = positions + (root @ rng.normal(size=(300, 20, 3, 1)))[..., 0]
    lengths = rng.integers(10, 21, 300)
    times, positions = (
        [row[:n] for row, n in zip(x, lengths, strict=True)] for x in (problems.times, positions)
    )
    fit = jorbit.fit_positions(
        times,
        positions,
        rng.uniform(0.3, 3, 300),
        covariance=root @ root.mT,
        epoch=0.0,
        fit_mu=True,
    )
    assert (fit.status == Status.CONVERGED).all()
    np.testing.assert_array_equal(fit.used.sum(1), lengths)
    error = np.column_stack([fit.state - problems.truth, fit.mu - 1])
    assert workloads.mahalanobis(error, np.asarray(fit.full_covariance)).mean() == pytest.approx(
        7, abs=0.7
    )


@pytest.mark.slow
def test_a_parabola_is_the_five_element_least_squares_solution():
    def positions(x):
        return np.asarray(jorbit.Cometary(x[0], 1.0, *x[1:]).to_state(TIMES, 1.0))[:, :3]

    elements = np.array([0.8, 2.1, 1.0, 4.0, 0.5])
    data = positions(elements) + 1e-3 * NOISE
    peer = least_squares(
        lambda x: (positions(x) - data).ravel() / 1e-3,
        elements,
        jac="3-point",
        xtol=1e-14,
        ftol=1e-14,
    )
    fit = jorbit.fit_positions(TIMES, data, 1.0, sigma=1e-3, parabolic=True)
    free = [0, 2, 3, 4, 5]
    assert (fit.status, fit.dof, fit.elements.e) == (
        Status.CONVERGED,
        31,
        pytest.approx(1, abs=1e-13),
    )
    np.testing.assert_allclose(np.array(list(fit.elements))[free], peer.x, atol=1e-8)
    np.testing.assert_allclose(
        np.asarray(fit.element_covariance)[np.ix_(free, free)],
        np.linalg.inv(peer.jac.T @ peer.jac),
        rtol=1e-4,
        atol=1e-12,
    )


def distance(state, time, station):
    return jnp.linalg.norm(state[:3] - station)


@pytest.mark.slow
def test_ranges_and_a_prior_against_scipy():
    stations, prior = (
        2 * np.random.default_rng(2).normal(size=(12, 3)),
        (TRUTH + 1e-3, 1e-6 * (np.eye(6) + 0.5)),
    )
    ranges = np.linalg.norm(exact() - stations, axis=1) + 1e-3 * NOISE[:, 0]

    def residuals(state):
        misses = (np.linalg.norm(exact(state) - stations, axis=1) - ranges) / 1e-3
        return np.concatenate(
            [misses, np.linalg.solve(np.linalg.cholesky(prior[1]), state - prior[0])]
        )

    def fit(stations, prior):
        return jorbit.fit_measurements(
            TIMES,
            ranges,
            1.0,
            distance,
            context=stations,
            guess=TRUTH * 1.01,
            epoch=0.0,
            sigma=1e-3,
            prior=prior,
        )

    found, peer = (
        fit(stations, prior),
        least_squares(residuals, TRUTH, jac="3-point", xtol=1e-14, ftol=1e-14),
    )
    assert found.status == Status.CONVERGED
    np.testing.assert_allclose(found.state, peer.x, atol=1e-8)
    np.testing.assert_allclose(
        found.covariance, np.linalg.inv(peer.jac.T @ peer.jac), rtol=1e-4, atol=1e-12
    )

    # Distances from the centre say nothing of the orbit's orientation.
    ranges = np.linalg.norm(exact(), axis=1) + 1e-3 * NOISE[:, 0]
    blind = fit(0 * stations, (TRUTH, 1e12 * np.eye(6)))
    assert blind.status == Status.UNDETERMINED
    assert np.isnan(blind.covariance).all()


@pytest.mark.slow
def test_derivatives_through_a_fit_agree_with_refitting():
    def elements(x):
        fit = jorbit.fit_positions(
            x[:12], x[12:48].reshape(12, 3), x[48], sigma=x[49:], epoch=0.0, guess=TRUTH
        )
        return jnp.concatenate(
            [jnp.stack(list(fit.elements)), jnp.log(jnp.diag(fit.covariance))]
        ), fit

    def refitted(x):
        # The fit's own covariance dates from before its last small step, which differences would magnify.
        fit = both(x)[1]
        slopes = (
            np.asarray(jorbit.transition_matrix(fit.state, x[:12], x[48]))[:, :3]
            / x[49:, None, None]
        ).reshape(-1, 6)
        return np.concatenate(
            [list(fit.elements), np.log(np.diag(np.linalg.inv(slopes.T @ slopes)))]
        )

    # Large residuals, so that the Gauss-Newton approximation of the curvature would fail.
    x = np.concatenate([TIMES, (exact() + 1e-2 * NOISE).ravel(), [1.0], np.full(12, 1e-2)])
    both = jax.jit(jax.jacrev(elements, has_aux=True))
    jacobian = np.asarray(both(x)[0])
    differences = (
        np.transpose([refitted(x + step) - refitted(x - step) for step in 1e-5 * np.eye(len(x))])
        / 2e-5
    )
    for rows in slice(6), slice(6, None):
        assert abs(jacobian - differences)[rows].max() < 1e-5 * abs(jacobian[rows]).max()


def test_log_likelihood_against_scipy():
    covariance = 1e-4 * (np.eye(3) + 0.3)
    data = exact() + 1e-2 * NOISE
    wanted = multivariate_normal(cov=covariance).logpdf(data - exact()).sum()
    function = jax.jit(
        jax.value_and_grad(
            lambda state: jorbit.log_likelihood(
                state, TIMES, data, 1.0, epoch=0.0, covariance=covariance
            )
        )
    )
    value, gradient = function(TRUTH)
    assert value == pytest.approx(wanted, rel=1e-12)
    matrices = np.asarray(jorbit.transition_matrix(TRUTH, TIMES, 1.0))[:, :3]
    np.testing.assert_allclose(
        gradient,
        np.einsum("mij,mi->j", matrices, (data - exact()) @ np.linalg.inv(covariance)),
        rtol=1e-9,
    )


@pytest.mark.slow
def test_vmap_and_float32():
    problems = workloads.position_fits(5)
    times, positions, sigma = (x.astype(np.float32) for x in problems[1:4])
    fit = jax.vmap(lambda t, p, s: jorbit.fit_positions(t, p, 1.0, sigma=s, epoch=0.0))(
        times, positions, sigma
    )
    assert fit.state.dtype == fit.covariance.dtype == np.float32
    assert (fit.status == Status.CONVERGED).all()
    np.testing.assert_allclose(fit.state, problems.truth, atol=1e-3)


@pytest.mark.slow
def test_a_batch_larger_than_one_group():
    problems = workloads.position_fits(4099)
    fit = jorbit.fit_positions(*problems[1:3], 1.0, sigma=problems.sigma, epoch=0.0)
    assert (fit.chi_square <= problems.chi_square).all()
    assert problems.mahalanobis(fit).mean() == pytest.approx(6, abs=0.3)
