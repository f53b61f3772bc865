import jax
import numpy as np
import optax
import pytest

import jorbit
from jorbit import Status
from tests.support import workloads

pytestmark = pytest.mark.usefixtures("unoptimised")
COUNT, ROWS = 2000, 30


@jax.jit
def _fit_padded(times, positions, sigma, mask):
    return jorbit.fit_positions(times, positions, 1.0, sigma=sigma, mask=mask, epoch=0.0)


def fit_batch(problems, mask=None):
    """Fit up to COUNT problems of up to ROWS observations, padded with NaN so that all share one program."""
    count, rows = problems.times.shape
    mask = np.ones((count, rows), bool) if mask is None else mask
    arrays = (
        problems.times,
        problems.positions,
        np.broadcast_to(problems.sigma, (count, rows, 1)),
        mask,
    )
    padded = (
        np.pad(
            x,
            [(0, COUNT - count), (0, ROWS - rows), (0, 0)][: x.ndim],
            constant_values=False if x is mask else np.nan,
        )
        for x in arrays
    )
    return jax.tree.map(lambda x: np.asarray(x)[:count], _fit_padded(*padded))


def assert_recovered(problems, fit, share=1.0):
    reached = fit.chi_square <= problems.chi_square
    assert np.mean(reached & (fit.status == Status.CONVERGED)) >= share
    assert not np.any((fit.status == Status.CONVERGED) & ~reached)


def test_the_workload_is_recovered_with_calibrated_covariances():
    problems = workloads.position_fits(COUNT)
    fit = fit_batch(problems)
    assert_recovered(problems, fit, 0.999)
    assert problems.mahalanobis(fit).mean() == pytest.approx(6, abs=0.3)
    predicted = jorbit.propagate(fit.state[:, None], problems.times, 1.0)[..., :3]
    np.testing.assert_allclose(
        fit.residuals[:, :20] / problems.sigma,
        (problems.positions - predicted) / problems.sigma,
        atol=1e-5,
    )
    assert np.isnan(fit.residuals[:, 20:]).all()


def test_exact_parabolas_circles_and_flat_orbits():
    rng = np.random.default_rng(0)
    e, i = rng.choice([0, 1], 300), rng.choice([0, 1, np.pi], 300)
    truth = np.asarray(jorbit.Cometary(1.0, e, i, *rng.uniform(-3, 3, (3, 300))).to_state(0.0, 1.0))
    problems = workloads.observe(truth, rng.uniform(-3, 3, (300, 20)))
    assert_recovered(problems, fit_batch(problems))


@pytest.mark.parametrize("span", [0.3, 1.5, 10])
def test_rectilinear_truths(span):
    rng = np.random.default_rng(1)
    direction = rng.normal(size=(300, 3))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    speed = rng.choice([0, 0.5, 1.2, np.sqrt(2), 3], (300, 1)) * rng.choice([-1, 1], (300, 1))
    problems = workloads.observe(
        np.hstack([direction, speed * direction]), rng.uniform(-span, span, (300, ROWS))
    )
    assert_recovered(problems, fit_batch(problems), 0.99)


@pytest.mark.parametrize(("rows", "noise"), [(30, 1e-5), (12, 1e-5), (30, 1e-3)])
def test_ten_revolutions(rows, noise):
    rng = np.random.default_rng(2)
    e = rng.uniform(0, 0.95, 500)
    truth = np.asarray(
        jorbit.Keplerian(1.0, e, *rng.uniform(0, 3, (3, 500)), rng.uniform(1, 5, 500)).to_state(
            0.0, 1.0
        )
    )
    problems = workloads.observe(
        truth, rng.uniform(-10 * np.pi, 10 * np.pi, (500, rows)), noise=noise
    )
    fit = fit_batch(problems)
    assert_recovered(problems, fit, 0.99)


def test_three_observations_or_a_short_arc():
    truth, rng = workloads.mixed(500)[0], np.random.default_rng(3)
    unit = np.linalg.norm(truth[:, :3], axis=1, keepdims=True) ** 1.5
    for times in rng.uniform(-1, 1, (500, 3)), rng.uniform(-0.002, 0.002, (500, 20)):
        problems = workloads.observe(truth, times * unit)
        assert_recovered(problems, fit_batch(problems), 0.99)


def test_each_member_has_its_own_status_and_spoils_no_other():
    problems = workloads.position_fits(50)
    clean, mask = fit_batch(problems), np.ones((50, 20), bool)
    times, positions, sigma = problems.times, problems.positions, problems.sigma
    positions[0, 3, 1], positions[1, 5], times[2], sigma[3], mask[4, 2:] = np.nan, 0, 1.0, -1, False
    positions[5] = np.random.default_rng(0).normal(size=(20, 3))
    times[6] *= 1e-7
    positions[6] = positions[6, 0]
    mask[7, 9:] = False
    fit = fit_batch(problems, mask)
    assert list(fit.status[:5]) == [Status.INVALID_INPUT] * 5
    assert np.isnan(fit.state[:5]).all()
    assert fit.status[5] in (Status.POOR_FIT, Status.NOT_CONVERGED)
    assert fit.status[6] == Status.UNDETERMINED
    assert np.isnan(fit.covariance[6]).all()
    assert (fit.status[7], fit.used[7].sum(), fit.dof[7]) == (Status.CONVERGED, 9, 21)
    np.testing.assert_array_equal(fit.state[8:], clean.state[8:])


@pytest.mark.slow
def test_outliers_are_flagged():
    problems = workloads.position_fits(COUNT, outliers=2)
    fit = jorbit.fit_positions(
        problems.times, problems.positions, 1.0, sigma=problems.sigma, epoch=0.0, robust=True
    )
    assert np.mean((problems.mahalanobis(fit) < 22.458) & (fit.status == Status.CONVERGED)) >= 0.99
    assert fit.outliers[:, :2].mean() > 0.999
    assert fit.outliers[:, 2:].mean() < 0.002


@pytest.mark.slow
def test_mars_from_de440():
    times = 2_460_000.5 + np.linspace(0, 687, 60)
    fit = jorbit.fit_positions(times, jorbit.body_state("mars", times)[:, :3], jorbit.GM_SUN)
    q, e, *_ = fit.elements
    assert fit.status == Status.CONVERGED
    assert (q / (1 - e), e) == pytest.approx((1.5237, 0.0933), abs=1e-4)
    assert np.sqrt(3) * fit.rms * jorbit.AU_KM == pytest.approx(8000, rel=0.1)
    with_sigmas = np.sqrt(np.diag(fit.element_covariance))
    assert 1e-6 < with_sigmas[1] < 1e-4

    # Exact data, in other units, have no noise to set a scale by.
    truth, steps = np.array([7000, 100, -50, 0.3, 7.2, 2.5]), np.linspace(0, 9000, 60)
    exact = jorbit.fit_positions(steps, jorbit.propagate(truth, steps, 398_600.0)[:, :3], 398_600.0)
    assert exact.status == Status.CONVERGED
    np.testing.assert_allclose(
        exact.state, jorbit.propagate(truth, exact.epoch, 398_600.0), rtol=1e-11
    )


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
@pytest.mark.slow
def test_other_optimisers_reach_the_default_answer(optimizer):
    problems = workloads.position_fits(6)
    default, guess = fit_batch(problems), problems.truth * 1.003
    fit = jorbit.fit_positions(
        *problems[1:3], 1.0, sigma=problems.sigma, epoch=0.0, guess=guess, optimizer=optimizer
    )
    assert (fit.status == Status.CONVERGED).all()
    assert workloads.mahalanobis(fit.state - default.state, default.covariance).max() < 1e-8
    cut = jorbit.fit_positions(
        *problems[1:3],
        1.0,
        sigma=problems.sigma,
        epoch=0.0,
        guess=guess,
        optimizer=optimizer,
        max_steps=1,
    )
    assert (cut.status == Status.NOT_CONVERGED).all()


TIMES, POSITIONS = np.arange(5.0), np.ones((5, 3))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mu": 0.0}, "mu is not positive"),
        ({"times": np.array([0, 1, np.nan, 3, 4])}, "observation 2: the time is not finite"),
        ({"times": np.array([0, 0, 0, 1, 1.0])}, "too few distinct times"),
        ({"times": TIMES[:2], "positions": POSITIONS[:2]}, "too few distinct times"),
        (
            {"positions": POSITIONS * np.array([[1], [0], [1], [1], [1]])},
            "observation 1: the position is zero",
        ),
        (
            {"positions": np.array([POSITIONS, POSITIONS * np.nan])},
            "problem 1, observation 0: positions holds",
        ),
        ({"positions": POSITIONS.T}, r"positions must have the shape \(\.\.\., 3\)"),
        ({"positions": POSITIONS[:4]}, r"times \(5,\) and positions \(4, 3\)"),
        ({"sigma": np.array([1, 1, 1, 0, 1.0])}, "observation 3: sigma is not positive"),
        ({"sigma": np.ones(4)}, r"sigma \(4,\) does not broadcast"),
        ({"covariance": np.diag([1, -1, 1.0])}, "covariance is not symmetric positive definite"),
        ({"covariance": np.eye(3), "sigma": 1.0}, "not both"),
        ({"prior": (np.ones(6), np.eye(6)), "sigma": 1.0}, "needs `epoch`"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(jorbit.InputError, match=message):
        jorbit.fit_positions(**{"times": TIMES, "positions": POSITIONS, "mu": 1.0} | change)


def test_the_fit_lowers_for_cuda():
    problems = workloads.position_fits(4)
    state = jax.jit(
        lambda times, positions: jorbit.fit_positions(times, positions, 1.0, robust=True).state
    )
    assert (
        "callback" not in jax.export.export(state, platforms=["cuda"])(*problems[1:3]).mlir_module()
    )
