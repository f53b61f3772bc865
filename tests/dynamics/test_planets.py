import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jorbit.de440 import body_state
from jorbit.dynamics.planets import Planets
from jorbit.errors import InputError
from jorbit.records.forces import Law
from jorbit.sky.astrometry import radec
from jorbit.sky.observers import locate
from tests.dynamics.cases import EPOCH, KM, MAIN_BELT, distance, horizons_vectors, impactor, run
from tests.sky import horizons

# From the header of JPL's table in horizons/oumuamua_ranges.txt.
OUMUAMUA_PUSH = 2.790193367004e-7, 1.441264152527e-8, 1.573922634125e-8
OUMUAMUA_LAW = Law(0.04083733261, 2, 3, 2.6, 5)
APOPHIS_PUSH = {"A1": 4.999999873689e-13, "A2": -2.901766720242e-14}


@pytest.fixture(scope="module")
def planets():
    return Planets(2454000.5, 2463000.5)


def test_horizons_ra_and_dec_over_58_days(shared):
    table = horizons.load(shared)
    observer, states = locate(table.site, table.jd_utc), []
    for k, dates in enumerate(observer.jd_tdb):
        push = OUMUAMUA_PUSH if k == horizons.OBJECTS - 1 else (0, 0, 0)
        planets = Planets(dates.min(), dates.max(), nongravitational=push, law=OUMUAMUA_LAW)
        states.append(
            run(planets, table.state[k, 45], table.jd_tdb[k, 45], dates - table.jd_tdb[k, 45])
        )
    assert table.miss(*jax.jit(radec)(np.array(states), observer)).max() < horizons.MAS


def test_horizons_2024_yr4_across_its_earth_approach(shared, planets):
    dates, states = horizons_vectors(shared, "2024YR4_vectors.txt")
    assert len(dates) == 256
    assert distance(run(planets, states[80], dates[80], dates - dates[80]), states).max() < 20 * KM


def test_horizons_apophis_through_2029(shared, planets):
    dates, states = horizons_vectors(shared, "apophis_vectors.txt")
    dynamics = planets.replace(**APOPHIS_PUSH)
    before = dates < 2462240.5
    assert distance(run(dynamics, states[0], dates[0], dates - dates[0]), states)[before].max() < KM
    # From the last row before the flyby. Without the Earth's J2 this misses by a thousand kilometres. Unlike
    # JPL's fitted orbit (test_series.py), Horizons has no relativistic term for the Earth, which makes 19 km.
    dynamics = Planets.of(
        dataclasses.replace(dynamics.force_model, terms=("asteroids",)), dates[0], dates[-1]
    )
    last = before.sum() - 1
    assert (
        distance(run(dynamics, states[last], dates[last], dates - dates[last]), states).max()
        < 5 * KM
    )


def test_times_in_any_order_sample_one_path(planets):
    dt = np.array([300.0, -20, 0, 300, 1e-9, -900, 0, 17])
    states = run(planets, MAIN_BELT, EPOCH, dt)
    order = np.argsort(dt)
    np.testing.assert_allclose(
        run(planets, MAIN_BELT, EPOCH, dt[order]), states[order], rtol=0, atol=2e-15
    )
    # Alone, each time ends a step instead of being interpolated.
    alone = [run(planets, MAIN_BELT, EPOCH, [days])[0] for days in dt]
    assert distance(states, alone).max() < 1e-3 * KM
    np.testing.assert_allclose(states[2], MAIN_BELT, rtol=0, atol=1e-15)
    assert distance(run(planets, states[5], EPOCH - 900, [900.0])[0], MAIN_BELT) < 1e-3 * KM


def test_the_error_follows_the_tolerance():
    dt = np.linspace(-2000, 2000, 201)
    *paths, exact = (
        run(Planets(EPOCH - 2000, EPOCH + 2000, tolerance=tolerance), MAIN_BELT, EPOCH, dt)
        for tolerance in (1e-8, 1e-10, 1e-12, 1e-15)
    )
    errors = np.array([distance(path, exact).max() for path in paths])
    assert (errors[1:] < errors[:-1] / 20).all()
    assert errors[-1] < 0.005 * KM


def test_tiny_changes_of_state_change_the_path_smoothly(shared, planets):
    dates, states = horizons_vectors(shared, "apophis_vectors.txt")
    dt = np.linspace(-7000, 0, 200)
    paths = [run(planets, states[0] * (1 + k * 1e-11), dates[0], dt) for k in range(8)]
    # A metre is 0.01 mas at Apophis's least distance in these years.
    assert np.abs(np.diff(paths, 2, axis=0)).max() < 1e-3 * KM


def test_rows_not_reached_are_nan_and_the_others_are_kept(shared, planets):
    state, epoch = impactor(shared)
    found = run(planets, state, epoch, [0.86, 0.87, -100, 50, -5000, np.nan, np.inf])
    assert np.isfinite(found).all(axis=1).tolist() == [
        True,
        False,
        True,
        False,
        False,
        False,
        False,
    ]
    assert np.isnan(found[[1, 3, 4, 5, 6]]).all()


def unpack(planets, x, epoch, dt):
    """The state, A1 to A3 in units of 1e-6, a shift of the epoch, and a stretch of the times."""
    dynamics = planets.replace(A1=1e-6 * x[6], A2=1e-6 * x[7], A3=1e-6 * x[8])
    return dynamics(x[:6], epoch + x[9], dt * (1 + x[10]))


def radiation(strength, jd, state):
    """A user's force that equals A1, and fails unless it is given a Julian date."""
    return strength * jnp.where(jd > 2.4e6, state[:3], jnp.nan) / jnp.linalg.norm(state[:3]) ** 3


def with_forces(forces, x, epoch, dt, planets):
    planets = copy.copy(planets)
    planets.forces = forces
    return unpack(planets, x, epoch, dt)


forward, reverse = jax.jit(jax.jacfwd(unpack, 1)), jax.jit(jax.jacrev(with_forces, (0, 1)))


@pytest.fixture(scope="module")
def pushed():
    return Planets(2454000.5, 2463000.5, forces=[Partial(radiation, np.float64(0))])


@pytest.mark.slow
def test_both_modes_match_finite_differences_across_an_encounter(shared, planets, pushed):
    dates, states = horizons_vectors(shared, "2024YR4_vectors.txt")
    x = np.concatenate([states[80], [1e-3, 2e-3, -1e-3, 0, 0]])
    epoch, dt = dates[80], np.array([-150.0, 0, 200])

    def value(x):
        dynamics = planets.replace(A1=1e-6 * x[6], A2=1e-6 * x[7], A3=1e-6 * x[8])
        return run(dynamics, x[:6], epoch + x[9], dt * (1 + x[10]))

    jacobian = np.asarray(forward(planets, x, epoch, dt))
    for k, h in enumerate([1e-6] * 3 + [1e-8] * 3 + [1e-4] * 3 + [2.0**-13, 1e-4]):
        far_low, low, high, far_high = (
            value(x + step * h * np.eye(11)[k]) for step in (-2, -1, 1, 2)
        )
        expected = (8 * (high - low) - (far_high - far_low)) / (12 * h)
        assert np.abs(jacobian[..., k] - expected).max() < 1e-6 * np.abs(expected).max(), k

    in_strength, in_x = reverse(pushed.forces, x, epoch, dt, pushed)
    np.testing.assert_allclose(in_x, jacobian, rtol=1e-7, atol=1e-15)
    np.testing.assert_allclose(
        1e-6 * in_strength[0].args[0], jacobian[..., 6], rtol=1e-7, atol=1e-15
    )


def test_an_impact_leaves_the_derivatives_of_reached_rows_finite(shared, planets, pushed):
    state, epoch = impactor(shared)
    arguments = np.concatenate([state, np.zeros(5)]), np.float64(epoch), np.array([0.86, 1, -1])
    for jacobian in (forward(planets, *arguments), reverse(pushed.forces, *arguments, pushed)[1]):
        assert np.isfinite(jacobian).all()
        assert np.any(jacobian[0]) and not np.any(jacobian[1])


def test_members_under_vmap_are_independent(shared, planets):
    state, epoch = impactor(shared)
    states = np.array([MAIN_BELT, state, np.full(6, np.nan), MAIN_BELT])
    epochs = np.array([EPOCH, epoch, EPOCH, EPOCH - 50])
    dt = np.array([[400.0, -3, 0], [0.5, 2, -40], [1, 2, 3], [0, 0, 0]])
    together = jax.jit(jax.vmap(Planets.__call__, (None, 0, 0, 0)))(planets, states, epochs, dt)
    alone = [run(planets, *member) for member in zip(states, epochs, dt, strict=True)]
    np.testing.assert_allclose(together, alone, rtol=0, atol=1e-12)


def test_it_lowers_for_cuda_with_no_callback(pushed):
    arguments = pushed.forces, np.ones(11), np.float64(EPOCH), np.ones(3), pushed
    exported = jax.export.export(reverse, platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    assert "stablehlo.custom_call" not in exported.mlir_module()


def test_it_pickles_and_prints_in_a_line(planets):
    original = planets.replace(A2=1e-13, DT=3.0)
    again = pickle.loads(pickle.dumps(original))
    assert (again.force_model, again.series.start) == (original.force_model, original.series.start)
    assert len(pickle.dumps(original)) < 10_000
    assert "1e-13" in repr(again) and len(repr(again)) < 300


def test_float32_in_gives_float32_out(planets):
    assert (
        jax.eval_shape(
            Planets.__call__, planets, MAIN_BELT.astype("f4"), EPOCH, np.ones(256, "f4")
        ).dtype
        == "f4"
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Planets(2200000, EPOCH), "1549-12-31 to 2650-01-25"),
        (lambda: Planets(EPOCH, np.nan), "1549-12-31 to 2650-01-25"),
        (lambda: Planets(EPOCH, EPOCH, law="ice"), "water-ice"),
        (lambda: Planets(EPOCH, EPOCH, tolerance=0), "tolerance"),
        (lambda: Planets(EPOCH, EPOCH, max_steps=0), "max_steps"),
        (lambda: Planets(EPOCH, EPOCH, nongravitational=[1.0]), "A1, A2, A3"),
        (lambda: Planets(EPOCH, EPOCH, forces=[lambda jd, state: state]), r"shape \(3,\)"),
        (lambda: Planets(EPOCH, EPOCH).replace(mu=1.0), "no parameter 'mu'"),
        (
            lambda: Planets(EPOCH, EPOCH)(body_state("mars", [EPOCH] * 2), np.full(3, EPOCH), 1.0),
            "epoch has",
        ),
        (lambda: Planets(EPOCH, EPOCH).propagate(MAIN_BELT, EPOCH, EPOCH), r"\(n, 6\)"),
        (lambda: Planets(EPOCH, EPOCH).propagate([MAIN_BELT], [EPOCH] * 2, EPOCH), "epochs"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
