"""The batch call as a pure JAX function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jorbit import Orbits, body_state, lambert, shard
from jorbit.constants import AU_KM, GM_SUN
from jorbit.dynamics.heliocentric import about_the_sun, planet_paths
from jorbit.dynamics.integrator import batch
from jorbit.dynamics.planets import Planets
from tests.dynamics.cases import EPOCH, KM, MAIN_BELT, distance, impactor

call = jax.jit(Planets.__call__)


@pytest.fixture(scope="module")
def planets():
    return Planets(2454000.5, 2463000.5)


def belt(count):
    return MAIN_BELT * np.random.default_rng(0).uniform(0.9, 1.1, (count, 6))


def loss(states, planets, epochs, dt):
    return jnp.nansum(jax.vmap(planets, (0, 0, None))(states, epochs, dt)[..., :3] ** 2)


@pytest.mark.slow
def test_the_gradient_of_a_batch_is_each_orbits_own_and_an_impact_spoils_none(shared, planets):
    state, epoch = impactor(shared)
    states, dt = np.vstack([belt(68), state, np.full(6, np.nan)]), np.array([200.0, -90])
    epochs = epoch + np.append(np.linspace(-15, 15, 68), [0, 0])
    gradient = np.asarray(jax.jit(jax.grad(loss))(states, planets, epochs, dt))
    assert np.isfinite(gradient).all() and not gradient[-1].any()
    for k in 0, 40, 67:

        def value(x, k=k):
            return np.sum(planets.propagate([x], epochs[k], epochs[k] + dt)[0][..., :3] ** 2)

        steps = np.diag([1e-5] * 3 + [1e-7] * 3)
        expected = [(value(states[k] + h) - value(states[k] - h)) / (2 * h.max()) for h in steps]
        np.testing.assert_allclose(gradient[k], expected, rtol=1e-6)


def test_the_batch_and_its_gradient_lower_for_cuda_with_no_callback():
    planets = Planets(EPOCH, EPOCH + 100, block_size=batch.ACCELERATOR_BLOCK)
    states, epochs = (jax.ShapeDtypeStruct(shape, float) for shape in ((80_000, 6), (80_000,)))
    text = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])(
        states, planets, epochs, np.ones(3)
    )
    assert "custom_call" not in text.mlir_module()


@pytest.mark.slow
def test_the_accelerators_layout_is_one_call_and_agrees(planets, monkeypatch):
    states, epochs = belt(100_000), EPOCH + np.random.default_rng(1).uniform(0, 30, 100_000)
    expected, _ = planets.propagate(states, epochs, epochs[:, None] + 100)
    with monkeypatch.context() as patch:
        patch.setattr(batch, "is_on_cpu", lambda: False)
        width = batch.default_block_size()
    assert width > 1000
    arguments = jax.device_put(
        (Planets(2454000.5, 2463000.5, block_size=width), states, epochs, np.array([100.0]))
    )
    program = call.lower(*arguments).compile()
    with jax.transfer_guard("disallow"):
        found = program(*arguments).block_until_ready()
    assert distance(np.asarray(found), expected).max() < 1e-3 * KM


@pytest.mark.slow
def test_shard_reaches_the_engine(planets):
    states = belt(16)
    found = shard(lambda states: planets(states, EPOCH, jnp.array([50.0, 100])))(states)
    assert (
        distance(
            np.asarray(found), planets.propagate(states, EPOCH, [EPOCH + 50, EPOCH + 100])[0]
        ).max()
        < 1e-3 * KM
    )


@pytest.mark.slow
def test_second_derivatives(planets):
    def reach(state, planets):
        return planets(state, EPOCH, 300.0)[0]

    along = jax.jit(
        lambda state, planets, v: jax.jvp(lambda x: jax.grad(reach)(x, planets), (state,), (v,))
    )
    v = np.array([1, -2, 1, 0.01, 0.02, -0.01]) * 1e-5
    low, high = (along(MAIN_BELT + sign * v, planets, v)[0] for sign in (-1, 1))
    np.testing.assert_allclose(along(MAIN_BELT, planets, v)[1], (high - low) / 2, rtol=1e-5)


@pytest.mark.slow
def test_a_transfer_is_differentiable_in_its_dates():
    def launch_speed(dates):
        earth, mars = body_state("earth", dates[0]), body_state("mars", dates[1])
        return jnp.linalg.norm(
            lambert(earth[:3], mars[:3], dates[1] - dates[0], GM_SUN)[0] - earth[3:]
        )

    dates, both = np.array([2461345.25, 2461640.125]), jax.jit(jax.value_and_grad(launch_speed))
    expected = [(both(dates + h)[0] - both(dates - h)[0]) / 2**-6 for h in np.eye(2) * 2**-7]
    np.testing.assert_allclose(both(dates)[1], expected, rtol=1e-5)
    traced = jax.jit(lambda jd: body_state("moon", jd))(np.append(dates, 0))
    np.testing.assert_allclose(traced[:2], body_state("moon", dates), rtol=0, atol=1e-14)
    assert np.isnan(traced[2]).all()


def test_a_table_in_kilometres_about_the_earth_is_converted_before_it_meets_the_planets():
    leo = Orbits(
        "leo",
        EPOCH,
        [42_164, 0, 0, 0, 3.0747, 0],
        398_600.4,
        origin="earth",
        length_unit="km",
        time_unit="s",
    )
    assert about_the_sun(leo).origin == "earth"
    [[state]], _, _ = planet_paths(leo, np.array([EPOCH + 0.25]))
    assert distance(state, body_state("earth", EPOCH + 0.25)) * AU_KM == pytest.approx(
        42_164, abs=10
    )
