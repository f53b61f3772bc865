import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jorbit import AU_KM, InputError, assess_collision, collision_probability, propagate_covariance
from jorbit.conjunctions.probability import Doubt
from tests.support.conjunctions import MU, count_collisions, encounter

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "options",
    [
        {"speed": 0.001, "along": 0.05, "radial": 0.01, "across": 0.01},
        {"speed": 0.01, "radius": 0.05},
        {"speed": 0.1, "along": 5, "radius": 0.5},
        {"speed": 10, "radius": 0.05},
        {"speed": 15, "along": 30, "radius": 0.2},
        {"speed": 7, "along": 0.005, "radial": 0.001, "across": 0.001, "miss": 4},
    ],
)
def test_plain_draws_from_a_metre_to_fifteen_kilometres_a_second(options):
    case = encounter(**options)
    found = assess_collision(*case, MU)
    counted, sigma = count_collisions(case, np.asarray(found.span), 150_000, samples=5)
    assert found.doubt == Doubt.NONE
    assert sigma < 0.02 * counted
    assert abs(found.probability - counted) < 3 * sigma


@pytest.mark.parametrize(
    ("sigma", "miss"), [(1.0, 0.0), (10.0, 10.0), (0.01, 1.02), (0.3, 2.5), (0.1, 0.2)]
)
@pytest.mark.parametrize("speed", [0.5, 10.0])  # the faster is a hyperbola
def test_round_errors_at_speed_give_the_noncentral_chi_square(sigma, miss, speed):
    radius = 0.01
    first = np.array([7000.0, 0, 0, 0, 7.5, 0])
    second = first + np.array([miss * radius, 0, 0.003, 0, 0, speed])
    covariance = np.diag([(sigma * radius) ** 2] * 3 + [0.0] * 3)
    found = assess_collision(first, covariance, second, np.zeros((6, 6)), radius, MU)
    expected = stats.ncx2.cdf(sigma**-2, 2, (miss / sigma) ** 2)
    assert found.probability == pytest.approx(expected, rel=1e-3 if expected < 1e-6 else 1e-4)
    assert found.probability_2d == pytest.approx(expected, rel=1e-5)


def test_units_order_and_the_epoch_do_not_matter():
    case = encounter(3.0, along=10.0)
    expected = float(collision_probability(*case, MU))
    scale = np.repeat([1, 86_400], 3) / AU_KM
    square = np.outer(scale, scale)
    in_au = (
        case.state_a * scale,
        case.covariance_a * square,
        case.state_b * scale,
        case.covariance_b * square,
    )
    mu = MU * 86_400**2 / AU_KM**3
    assert collision_probability(*in_au, case.radius / AU_KM, mu) == pytest.approx(
        expected, rel=1e-6
    )
    assert collision_probability(*case[2:4], *case[:2], case.radius, MU) == pytest.approx(
        expected, rel=1e-6
    )
    earlier = [part for k in (0, 2) for part in propagate_covariance(*case[k : k + 2], -40.0, MU)]
    assert collision_probability(*earlier, case.radius, MU) == pytest.approx(expected, rel=1e-4)


def test_satellites_that_fly_together_get_a_warning():
    case = encounter(2e-5, along=0.1)
    with pytest.warns(UserWarning, match="fly together"):
        collision_probability(*case, MU)
    # Two that are known to be in one place do touch, though neither enters the other's sphere.
    same = case.state_a, 1e-6 * case.covariance_a
    found = assess_collision(*same, *same, case.radius, MU)
    assert found.probability == pytest.approx(1)
    assert pickle.loads(pickle.dumps(found)).doubt == Doubt.FLYING_TOGETHER


def test_errors_too_wide_for_elements_get_a_warning():
    with pytest.warns(UserWarning, match="too large"):
        collision_probability(*encounter(10.0, radial=900.0, miss=0.0), MU)


def test_batch_axes_broadcast_and_a_point_hits_nothing():
    case = encounter(10.0)
    radii = np.linspace(0, 0.002, 12).reshape(3, 4)
    found = collision_probability(*case[:4], radii, MU)
    assert found[0, 0] == 0
    np.testing.assert_allclose(found, found[-1, -1] * (radii / 0.002) ** 2, rtol=2e-3)
    assert collision_probability(*case[:4], np.zeros(0), MU).shape == (0,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"radius": [0.01, -1.0]}, r"radius must be finite, and not negative.* index \(1,\)"),
        ({"covariance_b": -np.eye(6)}, "covariance_b must be"),
        ({"covariance_a": np.ones((6, 6)) - np.eye(6) / 2}, "covariance_a must be"),
        ({"covariance_a": np.eye(3)}, r"covariance_a must have the shape \(\.\.\., 6, 6\)"),
        ({"state_a": np.full(6, np.nan)}, "state_a must be finite"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        collision_probability(*encounter(10.0)._replace(**change), MU)


def test_the_gradient_under_vmap_matches_finite_differences_and_a_bad_row_spoils_none(unoptimised):
    def changed(x, case):
        scales = 1 + x[12:]
        first = case.state_a + x[:6], case.covariance_a * scales[0]
        second = case.state_b + x[6:12], case.covariance_b * scales[1]
        return *first, *second, case.radius * scales[2]

    def log_probability(x, case):
        return jnp.log(collision_probability(*changed(x, case), MU))

    cases = [encounter(0.002, along=0.1), encounter(0.5, along=3.0), encounter(15.0, along=30.0)]
    batch = jax.tree.map(lambda *parts: np.array(parts), *cases, cases[0]._replace(radius=np.nan))
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(log_probability), (None, 0)))(
        np.zeros(15), batch
    )
    assert np.isnan(values[-1])

    steps = np.array(([1e-4] * 3 + [1e-6] * 3) * 2 + [1e-3] * 3)
    shifts = np.concatenate([np.diag(steps), -np.diag(steps), np.zeros((1, 15))])
    for case, value, gradient in zip(cases, values, gradients, strict=False):
        rows = (
            np.array(column) for column in zip(*(changed(x, case) for x in shifts), strict=True)
        )
        *moved, centre = np.log(collision_probability(*rows, MU))
        slopes = np.subtract(*np.split(np.array(moved), 2)) / (2 * steps)
        assert value == pytest.approx(centre, abs=1e-8)
        for ours, theirs in zip(gradient.reshape(5, 3), slopes.reshape(5, 3), strict=True):
            assert np.linalg.norm(ours - theirs) < 1e-4 * np.linalg.norm(theirs)
