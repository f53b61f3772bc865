import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jorbit
from jorbit.conics.uncertainty import Coordinates, orbit_at, orbit_normal

GM_EARTH = 398_600.435
ROOT = np.random.default_rng(0).normal(size=(7, 7))
ORBITS = {
    "circle": ([1, 0, 0, 0, 1, 0], 1.0, Coordinates.EQUINOCTIAL),
    "retrograde circle": ([1, 0, 0, 0, -1, 0], 1.0, Coordinates.EQUINOCTIAL),
    "ellipse": ([1, 0.2, -0.3, 0.1, 0.9, 0.3], 1.0, Coordinates.EQUINOCTIAL),
    "satellite": ([7000, 100, 0, 0.1, 1, 7.5], GM_EARTH, Coordinates.EQUINOCTIAL),
    "parabola": ([1, 0, 0, -1, 0, 1], 1.0, Coordinates.APSIDAL),
    "hyperbola": ([1, 0.2, 0, -3, 2, 1], 1.0, Coordinates.APSIDAL),
    "line": ([0, 0, 1, 0, 0, 1.2], 1.0, Coordinates.APSIDAL),
    "open line": ([1, 2, 2, 1, 2, 2], 1.0, Coordinates.APSIDAL),
}


@jax.jit
def bent(mean, root, mu, deviates):
    normal = orbit_normal(mean, root, mu)
    return orbit_at(normal, deviates), normal


def scaled(name, size):
    state, mu, _ = ORBITS[name]
    distance = np.linalg.norm(state[:3])
    scale = np.array([distance] * 3 + [np.sqrt(mu / distance)] * 3 + [1])
    return np.append(state, 0.5), size * scale[:, None] * ROOT, mu, scale


@pytest.mark.slow
@pytest.mark.parametrize("name", ORBITS)
def test_small_errors_are_linear(name):
    mean, root, mu, scale = scaled(name, 1e-7)
    for deviates in np.eye(7):
        found, normal = bent(mean, root, mu, deviates)
        np.testing.assert_allclose((found - mean - root @ deviates) / scale, 0, atol=2e-11)
    assert normal.held
    assert normal.coordinates == ORBITS[name][2]


@pytest.mark.slow
@pytest.mark.parametrize("name", ORBITS)
def test_a_draw_is_the_same_body_at_any_epoch(name):
    mean, root, mu, scale = scaled(name, 1e-4)
    dt = (2 if name == "line" else 200) * scale[0] / scale[3]
    later = np.append(jorbit.propagate(mean[:6], dt, mu), 0.5)
    carried = np.vstack([jorbit.transition_matrix(mean[:6], dt, mu) @ root[:6], root[6]])
    expected = jorbit.propagate(bent(mean, root, mu, np.ones(7))[0][:6], dt, mu)
    found = bent(later, carried, mu, np.ones(7))[0]
    np.testing.assert_allclose((found[:6] - expected) / scale[:6], 0, atol=1e-8)


@pytest.mark.slow
def test_the_state_serves_a_short_arc_and_nothing_holds_a_huge_error():
    mean, root, mu, _ = scaled("ellipse", 1e-3)
    root[:3] *= 1e-3
    found, normal = bent(mean, root, mu, np.ones(7))
    np.testing.assert_allclose(found, mean + root.sum(1), atol=1e-15)
    assert normal.held
    assert not bent(mean, ROOT, mu, np.ones(7))[1].held


@pytest.mark.slow
def test_gradients_match_differences():
    def total(*arguments):
        return jnp.sum(bent(*arguments, np.ones(7))[0])

    gradient = jax.jit(jax.grad(total, (0, 2)))
    for name in "circle", "parabola", "hyperbola":
        mean, root, mu, _ = scaled(name, 1e-3)
        by_mean, by_mu = gradient(mean, root, mu)
        step = 1e-6 * ROOT[0]
        difference = total(mean + step, root, mu + 1e-6) - total(mean - step, root, mu - 1e-6)
        np.testing.assert_allclose(by_mean @ step + by_mu * 1e-6, difference / 2, rtol=1e-6)
