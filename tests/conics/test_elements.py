import jax
import numpy as np
import pytest
import spiceypy

import jorbit
from jorbit import Cometary, Equinoctial, Keplerian
from tests import oracle
from tests.support import workloads

SETS = [Cometary, Keplerian, Equinoctial]


def relative(found, wanted):
    error, size = (
        np.linalg.norm(np.reshape(x, (-1, 2, 3)), axis=-1)
        for x in (np.asarray(found) - wanted, wanted)
    )
    return (error / size).max(1)


@pytest.mark.parametrize("frame", ["ec", "eq"])
@pytest.mark.parametrize(
    ("origin", "mu"), [("sun", 2.95912208284120e-4), ("ssb", 2.96309274939681e-4)]
)
def test_against_horizons(shared, origin, mu, frame):
    path = shared / "data" / "horizons" / f"state_and_elements_{origin}_{frame}.csv"
    table = np.genfromtxt(path, delimiter=",", names=True)
    state, t = (
        np.column_stack([table[key] for key in ("x", "y", "z", "vx", "vy", "vz")]),
        table["mjd_tdb"],
    )
    angles = np.radians([table[key] for key in ("incl", "Omega", "w", "M")])
    assert (
        relative(Keplerian(table["a"], table["e"], *angles, t).to_state(t, mu), state).max() < 1e-11
    )
    comet = Cometary(table["q"], table["e"], *angles[:3], -table["M"] / table["n"])
    assert relative(comet.to_state(0.0, mu), state).max() < 1e-11

    a, e, *found, _ = Keplerian.from_state(state, t, mu)
    np.testing.assert_allclose(
        [a, e, Cometary.from_state(state, t, mu).q],
        [table["a"], table["e"], table["q"]],
        rtol=1e-11,
    )
    assert abs(np.angle(np.exp(1j * (np.array(found) - angles)))).max() < 1e-11


def test_cometary_against_spice():
    states, steps = workloads.mixed(100)
    elements = Cometary.from_state(states, 0.0, 1.0)
    expected = [
        spiceypy.conics([*row[:5], 0, row[5], 1], t)
        for row, t in zip(np.transpose(list(elements)), steps, strict=True)
    ]
    assert relative(elements.to_state(steps, 1.0), np.array(expected)).max() < 1e-10
    assert (
        relative(
            elements.to_state(steps, 1.0), np.asarray(jorbit.propagate(states, steps, 1.0))
        ).max()
        < 1e-10
    )


@pytest.mark.parametrize("kind", SETS)
def test_round_trip_of_the_reference_states(cases, kind):
    back = np.asarray(kind.from_state(cases.state, 0.0, cases.mu).to_state(0.0, cases.mu))
    scaled = cases.state / cases.scale
    error = np.linalg.norm(back / cases.scale - scaled, axis=1) / np.linalg.norm(scaled, axis=1)
    p, beta = (
        np.sum(np.cross(scaled[:, :3], scaled[:, 3:]) ** 2, 1),
        2 - np.sum(scaled[:, 3:] ** 2, 1),
    )
    # Every set rounds 1 − e, which matters as the angular momentum vanishes.
    assert np.all((error < 2e-14 * (1 + 1 / p.clip(1e-300)) * (1 + abs(beta)))[p > 1e-8])
    line = np.asarray(jorbit.orbit_kind(cases.state, cases.mu)) >= jorbit.Kind.RECTILINEAR_ELLIPSE
    if kind is Keplerian:
        assert error[line & (beta != 0) & (abs(beta) > 1e-14)].max() < 1e-14
    if kind is Cometary:
        assert error[line & (abs(beta) < 1e-14)].max() < 1e-14
        assert error.max() < 1e-5


@pytest.mark.parametrize("kind", SETS)
def test_round_trip_of_circles_parabolas_and_flat_orbits(kind):
    e, i = np.reshape(
        np.meshgrid([0, 1e-15, 1e-9, 0.5, 1], [0, 1e-15, 1e-9, 1, np.pi - 1e-9, np.pi]), (2, -1)
    )
    exact = [[2, 0, 0, 0, 1, 0], [2, 0, 0, 0, -1, 0], [0, -1, 0, -1, 0, 0], [0, 0, 1, 1, 0, 0]]
    states = np.concatenate([Cometary(1.5, e, i, 2.0, 4.0, 0.3).to_state(1.0, 1.0), exact])
    assert relative(kind.from_state(states, 1.0, 1.0).to_state(1.0, 1.0), states).max() < 2e-14


def test_conventions():
    circle = Cometary.from_state(Cometary(1, 0, 0.5, 1, 2, 0).to_state(0.5, 1), 0.5, 1)
    np.testing.assert_allclose(list(circle), [1, 0, 0.5, 1, 0, -2], atol=1e-14)
    flat = Cometary.from_state(Cometary(1, 0.5, 0, 1, 2, 0).to_state(0.5, 1), 0.5, 1)
    np.testing.assert_allclose(list(flat), [1, 0.5, 0, 0, 3, 0], atol=1e-14)
    line = Keplerian.from_state([0, 0, 1, 0, 0, 0], 0, 1)
    assert (line.a, line.e, abs(line.mean_anomaly)) == (0.5, 1, pytest.approx(np.pi))


def test_equinoctial_definitions():
    q, e, i, node, peri = 1.2, 0.3, 0.8, 1.1, 2.2
    found = Equinoctial.from_state(Cometary(q, e, i, node, peri, 5).to_state(5, 1), 5, 1)
    shape, tilt = e * np.exp(1j * (node + peri)), np.tan(i / 2) * np.exp(1j * node)
    np.testing.assert_allclose(
        list(found), [q * (1 + e), shape.real, shape.imag, tilt.real, tilt.imag, node + peri, 5]
    )


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivative_with_respect_to_e_through_the_parabola(mode):
    derivative = jax.jit(mode(lambda e, dt: Cometary(0.7, e, 0.0, 0.0, 0.0, 0.0).to_state(dt, 2.0)))
    for e in 0.0, 0.9, 1 - 1e-9, 1.0, 1 + 1e-9, 1.1:
        for dt in 0.0, 0.4, -300.0:
            exact = oracle.eccentricity_derivative(0.7, e, dt, 2.0)
            np.testing.assert_allclose(
                derivative(e, dt), exact, rtol=0, atol=1e-12 * abs(exact).max()
            )


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.slow
def test_jacobians_and_covariances_are_inverse(kind):
    states = np.array(
        [[1, 0.2, -0.3, 0.1, 0.9, 0.3], [1, 0.2, -0.3, -1.1, 1.5, 0.3], [1, 0, 0, -1, 0.6, 0.8]]
    )
    states = states[:2] if kind is Keplerian else states  # a parabola has no a
    orbit, inward = kind.from_state(states, 3.0, 1.0), kind.from_state_jacobian(states, 3.0, 1.0)
    np.testing.assert_allclose(
        orbit.to_state_jacobian(3.0, 1.0) @ inward, [np.eye(6)] * len(states), atol=1e-12
    )
    covariance = np.diag(np.arange(1.0, 7))
    back = orbit.to_state_covariance(
        kind.from_state_covariance(states, covariance, 3.0, 1.0), 3.0, 1.0
    )
    np.testing.assert_allclose(back, [covariance] * len(states), atol=1e-10)

    step = 1e-6
    difference = (orbit.to_state(7.0, 1 + step) - orbit.to_state(7.0, 1 - step)) / (2 * step)
    np.testing.assert_allclose(orbit.sensitivity(7.0, 1.0)["mu"], difference, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("kind", SETS)
def test_reverse_mode_is_finite_on_a_flat_circle(kind):
    gradient = jax.jit(jax.grad(lambda state: sum(kind.from_state(state, 0.0, 1.0))))(
        np.array([1.0, 0, 0, 0, 1, 0])
    )
    assert np.isfinite(gradient).all()


def test_impossible_elements_give_nan():
    assert np.isnan(
        Cometary([-1, 1, 0, 1], [0.5, -1, 0.5, 0.5], 1, 1, 1, 0).to_state(1, [1, 1, 1, 0])
    ).all()
    assert np.isnan(Keplerian([1, -1], [1.5, 0.5], 1, 1, 1, 1).to_state(0, 1)).all()


def test_cometary_elements_continue_smoothly_through_the_circle():
    def state(e):
        return Cometary(1.3, e, 0.4, 1.0, 2.0, 0.5).to_state(7.0, 1.0)

    e = np.array([-0.9, -0.3, -1e-9, 0.0])
    turned = Keplerian(1.3 / (1 - e), -e, 0.4, 1.0, 2.0 + np.pi, np.pi, 0.5)
    np.testing.assert_allclose(state(e), turned.to_state(7.0, 1.0), rtol=0, atol=1e-12)
    slopes = jax.jvp(state, (np.array([-1e-9, 0, 1e-9, 0]),), (np.ones(4),))[1]
    ends = state(np.array([1e-6, -1e-6, 0, 0]))
    np.testing.assert_allclose(slopes, np.tile((ends[0] - ends[1]) / 2e-6, (4, 1)), atol=1e-6)


def test_elements_give_a_and_the_period():
    e = np.array([0, 0.5, 1, 3])
    for orbit in Cometary(2, e, 0, 0, 0, 0), jorbit.Equinoctial(2 * (1 + e), 0, e, 0, 0, 0):
        np.testing.assert_allclose(orbit.a, [2, 4, np.inf, -1])
        np.testing.assert_allclose(orbit.period(4.0), np.pi * np.array([8**0.5, 8, np.inf, np.inf]))
    assert Keplerian(1, 0.1, 0, 0, 0, 0).period(jorbit.GM_SUN) == pytest.approx(365.256898)
