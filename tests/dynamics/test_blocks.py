import numpy as np
import pytest

from jorbit.constants import GM_SUN
from jorbit.de440 import body_state
from jorbit.dynamics.planets import FREE_STEPS, Planets
from jorbit.status import Status
from tests.dynamics.cases import EPOCH, KM, MAIN_BELT, distance, impactor, run


@pytest.fixture(scope="module")
def planets():
    return Planets(2454000.5, 2463000.5)


def belt(count):
    return MAIN_BELT * np.random.default_rng(0).uniform(0.9, 1.1, (count, 6))


def test_blocks_agree_with_orbits_integrated_alone(planets):
    states, times = belt(80), EPOCH + np.array([900.0, -400, 0])
    epochs = np.where(np.arange(80) % 9 == 0, EPOCH + 30, EPOCH)
    push = np.random.default_rng(1).normal(size=(80, 3)) * 1e-9
    push[4] = np.nan
    found, status = planets.propagate(states, epochs, times, nongravitational=push)
    assert (status == Status.CONVERGED).all()
    for k, (a1, a2, a3) in enumerate(np.nan_to_num(push)):
        alone = run(planets.replace(A1=a1, A2=a2, A3=a3), states[k], epochs[k], times - epochs[k])
        assert distance(found[k], alone).max() < 0.005 * KM


def test_short_arcs_at_scattered_epochs_agree_with_orbits_integrated_alone(planets):
    random = np.random.default_rng(2)
    states = belt(40)
    epochs = EPOCH + random.uniform(0, 200, 40)
    times = epochs[:, None] + random.uniform(-1, 1, (40, 2)) * random.choice([0.1, 8, 40], (40, 1))
    paths = planets.paths(states, epochs, times)
    assert (paths.status == Status.CONVERGED).all()
    dt = times - epochs[:, None]
    np.testing.assert_allclose(
        paths.reached, np.stack([dt.max(1), -dt.min(1)], 1).clip(0), rtol=0, atol=1e-12
    )
    for k in range(40):
        assert (
            distance(paths.states[k], run(planets, states[k], epochs[k], dt[k])).max() < 1e-4 * KM
        )


def test_a_short_arc_in_a_block_finds_an_impact_just_before_its_epoch(planets):
    # It rose from the Earth's surface about a minute before.
    rising = body_state("earth", EPOCH) + np.array([7500, 0, 0, 20 * 86_400, 0, 0]) * KM
    states = np.vstack([belt(9), rising])
    found, status = planets.propagate(
        states, EPOCH, np.tile(EPOCH + np.array([-70, 70]) / 86_400, (10, 1))
    )
    assert status.tolist() == [Status.CONVERGED] * 9 + [Status.IMPACT]
    assert np.isfinite(found[-1, :, 0]).tolist() == [False, True]


def test_each_failure_is_a_status_of_that_orbit_alone(shared, planets):
    state, epoch = impactor(shared)
    bad = [
        (state, Status.IMPACT),
        ([1, 0, 0, 0, 0, 0], Status.IMPACT),
        (np.zeros(6), Status.IMPACT),
        (body_state("jupiter", epoch) + np.array([0, 0, 0, 1e-3, 0, 0]), Status.IMPACT),
        ([0.01, 0, 0, 0, np.sqrt(GM_SUN / 0.01), 0], Status.STEP_LIMIT),
        (np.full(6, np.nan), Status.INVALID_INPUT),
        ([1, 0, 0, 1e3, 0, 0], Status.INVALID_INPUT),
    ]
    states, times = np.vstack([belt(10), *(row for row, _ in bad)]), epoch + np.array([0.5, 300])
    push = np.array([1e-12, 0, 0])
    found, status = planets.propagate(states, epoch, times, nongravitational=push)
    assert status.tolist() == [Status.CONVERGED] * 10 + [expected for _, expected in bad]
    assert np.isnan(found[10:, 1]).all()
    assert np.isfinite(found[10:12, 0]).all()
    undisturbed, _ = planets.propagate(states[:10], epoch, times, nongravitational=push)
    assert distance(found[:10], undisturbed).max() < 0.001 * KM


def test_a_trapped_orbit_is_stopped_early(planets):
    trapped = np.tile([0.01, 0, 0, 0, np.sqrt(GM_SUN / 0.01), 0], (6, 1))
    paths = planets.replace(A1=1e-12).paths(trapped, EPOCH, [EPOCH + 2900])
    # Its period is a third of a day, and it takes three or four steps in each.
    assert 0 < paths.reached[0, 0] < FREE_STEPS / 8


def test_limits_of_steps_and_dates():
    planets = Planets(EPOCH, EPOCH + 2000, max_steps=20, nongravitational=(1e-12, 0, 0))
    epochs = np.repeat([EPOCH, EPOCH, EPOCH, EPOCH - 500, EPOCH], 6)
    times = EPOCH + np.repeat([[1, 2], [1, 2000], [1, 3000], [1, 2], [1, np.inf]], 6, axis=0)
    found, status = planets.propagate(np.tile(MAIN_BELT, (30, 1)), epochs, times)
    assert status[::6].tolist() == [Status.CONVERGED, Status.STEP_LIMIT, *[Status.OUT_OF_RANGE] * 3]
    assert np.isfinite(found[::6, :, 0]).tolist() == [[1, 1], [1, 0], [1, 0], [0, 0], [1, 0]]


def test_empty_tables(planets):
    assert planets.propagate(np.zeros((0, 6)), EPOCH, [EPOCH])[0].shape == (0, 1, 6)
    assert planets.propagate(belt(2), EPOCH, [])[0].shape == (2, 0, 6)
