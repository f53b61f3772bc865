import jax
import numpy as np
import pytest
import spiceypy

import jorbit
from jorbit.constants import GM_SUN, SPEED_OF_LIGHT
from jorbit.frames import to_equatorial
from jorbit.sky.arithmetic import angle
from jorbit.sky.astrometry import line_of_sight, radec
from jorbit.sky.observers import Observer, locate
from tests.sky import horizons
from tests.sky.horizons import MAS


def test_horizons_ra_and_dec_to_one_mas(shared):
    table = horizons.load(shared)
    observer = locate(table.site, table.jd_utc)
    # The states were tabulated by ERFA's convention, up to 0.04 s late on the leap-second day.
    late = table.jd_tdb - observer.jd_tdb
    assert np.abs(late[np.floor(table["mjd_utc"]) != 57753]).max() < 1e-9
    state = table.state.copy()
    state[..., :3] -= late[..., None] * state[..., 3:]
    ra, dec = jax.jit(radec)(state, observer)
    assert table.miss(ra, dec).max() < MAS
    assert ((ra >= 0) & (ra <= 2 * np.pi)).all()


@pytest.mark.parametrize(
    ("distance", "limit"), [(0.01, 100), (0.025, 1), (0.1, 0.005), (1.2, 1e-3), (90, 1e-3)]
)
def test_spice_light_time_on_parabolas(distance, limit):
    directions = np.random.default_rng(0).normal(size=(2, 100, 3))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    states = np.hstack([distance * directions[0], np.sqrt(2 * GM_SUN / distance) * directions[1]])
    observer = locate("500", 2460000.5)

    def iterated(state):
        delay = 0.0
        for _ in range(8):
            earlier = spiceypy.prop2b(GM_SUN, state, -delay)[:3] - delay * observer.sun_velocity
            delay = np.linalg.norm(earlier - observer.position) / SPEED_OF_LIGHT
        return to_equatorial(earlier - observer.position)

    expected = np.array([iterated(state) for state in states])
    miss = np.linalg.norm(jax.jit(line_of_sight)(states, observer) - expected, axis=-1)
    assert (miss / np.linalg.norm(expected, axis=-1)).max() < limit * MAS


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_derivatives_match_finite_differences(differentiate):
    state = np.array([0.3, -1.1, 0.2, 0.012, 0.006, -0.003])
    observer = locate("X05", 2460000.5)
    angles = jax.jit(lambda state: jax.numpy.stack(radec(state, observer)))
    expected = np.stack(
        [(angles(state + h) - angles(state - h)) / 2e-5 for h in 1e-5 * np.eye(6)], axis=-1
    )
    np.testing.assert_allclose(
        jax.jit(differentiate(angles))(state), expected, rtol=1e-6, atol=1e-10
    )


def test_states_broadcast_against_observers_and_keep_float32():
    observer = Observer(
        *(column.astype("f4") for column in locate("X05", 2460000.5 + np.arange(4)))
    )
    sight = jax.eval_shape(line_of_sight, np.ones((5, 1, 6), "f4"), observer)
    assert (sight.shape, sight.dtype) == ((5, 4, 3), np.float32)


EPOCH, STATE = 2460000.5, np.array([0.3, -1.1, 0.2, 0.012, 0.006, -0.003])


def test_observe_matches_horizons_from_each_state_at_its_own_epoch(shared):
    table, k = horizons.load(shared), 3
    ra, dec = jorbit.observe(
        table.state[k], table.jd_tdb[k], jorbit.observer(table.site[k], table.jd_utc[k])
    )
    assert ra.shape == (horizons.TIMES, horizons.TIMES)
    assert table.miss(np.diagonal(ra), np.diagonal(dec), k).max() < MAS


@pytest.mark.parametrize(
    "dynamics", [None, lambda state, epoch, dt: jorbit.propagate(state, dt, GM_SUN)]
)
@pytest.mark.parametrize(("batch", "epochs"), [((), ()), ((2, 3), ()), ((2, 3), (3,)), ((), (4,))])
@pytest.mark.parametrize("dates", [(), (5,)])
def test_observe_puts_the_batch_before_the_dates(dynamics, batch, epochs, dates):
    where = jorbit.observer("X05", np.full(dates, EPOCH))
    ra, dec = jax.eval_shape(
        lambda *x: jorbit.observe(*x, dynamics), np.ones((*batch, 6)), np.ones(epochs), where
    )
    assert ra.shape == dec.shape == np.broadcast_shapes(batch, epochs) + dates


def test_the_derivative_of_an_angle_is_right_on_the_axes():
    y, x = np.array([[0.0, 0, 2, -2, 1], [2, -2, 0, 0, 1]])
    for ours, exact in zip(
        *(jax.vmap(jax.grad(f, (0, 1)))(y, x) for f in (angle, jax.numpy.arctan2)), strict=True
    ):
        np.testing.assert_allclose(ours, exact, atol=1e-15)


def test_observe_says_what_it_needs():
    where = jorbit.observer("X05", [EPOCH])
    for arguments, words in [
        ((STATE, EPOCH, "X05"), "jorbit.observer"),
        ((STATE, EPOCH, where, "moons"), "jorbit.Planets"),
        ((STATE[:3], EPOCH, where), "shape"),
        ((jorbit.Cometary(1.0, 0.1, 0, 0, 0, EPOCH), EPOCH, where), "to_state"),
    ]:
        with pytest.raises(jorbit.InputError, match=words):
            jorbit.observe(*arguments)
