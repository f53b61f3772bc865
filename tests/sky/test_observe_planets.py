import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jorbit
from jorbit.constants import AU_KM, DAY_S

EPOCH = 2_460_000.5
DATES = EPOCH + np.array([-20.0, 2.9, 3.1, 40])
SCALE = np.repeat([1, 0.02, 3e-3], 3)


def passing(miss_km):
    """Return a state that comes within about this distance of the Earth's centre three days after EPOCH."""
    there = (
        jorbit.body_state("earth", EPOCH + 3)
        + np.array([0, 0, miss_km, 6 * DAY_S, 8 * DAY_S, 0]) / AU_KM
    )
    return np.asarray(jorbit.propagate(there, -3.0, jorbit.GM_SUN))


@pytest.fixture(scope="module")
def setting():
    return jorbit.observer("X05", DATES), jorbit.Planets(EPOCH - 21, EPOCH + 41)


def angles(x, where, planets):
    """Return RA and Dec (n, 2m) for rows of a state, A1, A2 and A3."""
    return jnp.hstack(
        jorbit.observe(x[:, :6], EPOCH, where, planets.replace(A1=x[:, 6], A2=x[:, 7], A3=x[:, 8]))
    )


@pytest.mark.slow
def test_gradients_match_finite_differences_and_an_impact_spoils_no_neighbour(setting):
    belt = np.array([0.3, -2.1, 0.2, 0.011, 0.002, -0.001])
    x = np.hstack([[belt, passing(40_000), passing(0)], np.full((3, 3), 1e-9)])

    def weighted(x, weights, *setting):
        found = angles(x, *setting)
        return jnp.sum(jnp.where(jnp.isnan(found), 0, found * weights)), found

    gradient = jax.jit(jax.grad(weighted, has_aux=True))
    results = [gradient(x, weights[None], *setting) for weights in np.eye(8)]
    jacobian, found = (
        np.stack([result[0] for result in results], axis=1) * SCALE[None, None],
        results[0][1],
    )
    assert np.isnan(found).tolist() == [[False] * 8] * 2 + [[False, False, True, True] * 2]
    assert np.isfinite(jacobian).all()

    for row, h in enumerate([1e-4, 1e-7]):
        steps = h * np.array([1, -1, 2, -2])[:, None, None] * np.diag(SCALE)[None]
        a, b, c, d = jax.jit(angles)((x[None, None, row] + steps).reshape(-1, 9), *setting).reshape(
            4, 9, 8
        )
        expected = np.asarray(8 * (a - b) - (c - d)).T / (12 * h)
        error = np.linalg.norm(jacobian[row] - expected, axis=1) / np.linalg.norm(expected, axis=1)
        assert error.max() < 1e-6
        assert (
            np.linalg.norm(jacobian[row] - expected, axis=0)
            < 1e-6 * np.linalg.norm(expected, axis=0)
        ).all()
        np.testing.assert_allclose(found[row], ((4 * (a + b) - (c + d)) / 6)[0], rtol=0, atol=1e-8)


@pytest.mark.parametrize("perturbed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_observe_and_its_gradient_lower_for_cuda_with_no_callback(setting, perturbed):
    def total(states, where, planets):
        return jnp.sum(sum(jorbit.observe(states, EPOCH, where, planets if perturbed else None)))

    traced = jax.jit(jax.value_and_grad(total)).trace(np.ones((100, 6)), *setting)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_times_outside_the_span_are_refused_with_the_cure(setting):
    where, planets = setting
    state = np.array([0.3, -2.1, 0.2, 0.011, 0.002, -0.001])
    with pytest.raises(jorbit.InputError, match="looks like a Julian date"):
        planets(state, EPOCH, EPOCH + 10)
    with pytest.raises(
        jorbit.InputError, match=r"Planets.of\(planets.force_model, 2460000, 2460501\)"
    ):
        planets(np.tile(state, (3, 1)), np.full(3, EPOCH), [1.0, 500.0])
    with pytest.raises(jorbit.InputError, match="outside the span"):
        jorbit.observe(state, EPOCH, jorbit.observer("X05", DATES + 365), planets)
    with pytest.raises(jorbit.InputError, match="is traced"):
        jax.jit(lambda epoch: jorbit.observe(state, epoch, where, "planets"))(EPOCH)


@pytest.mark.slow
def test_observe_takes_the_planets_by_name(setting):
    state = passing(40_000)
    expected = jorbit.ephemeris(
        jorbit.Orbits("near", EPOCH, state), "X05", DATES, dynamics="planets"
    )
    np.testing.assert_allclose(
        jorbit.observe(state, EPOCH, setting[0], "planets"), [expected.ra[0], expected.dec[0]]
    )


@pytest.mark.slow
def test_a_force_in_a_closure_is_differentiated(setting):
    def height(push):
        pushed = setting[1].replace(forces=[lambda jd, state: jnp.array([0, 0, push])])
        return pushed(np.array([30.0, 0, 0, 0, 0.003, 0]), EPOCH, 10.0)[2]

    # So far from the Sun, a steady push moves a body by t²/2.
    assert jax.grad(height)(1e-9) == pytest.approx(50, rel=1e-5)
