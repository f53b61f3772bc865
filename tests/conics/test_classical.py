import pickle

import jax
import mpmath
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jorbit
from jorbit import Kind

MEANS = np.array([0, 1e-30, 1e-12, 1e-5, 0.01, 0.3, 1, 2, 3, np.pi, 4, 2 * np.pi, 6.3, 100, 1e6])


@mpmath.workdps(60)
def polished(equation, x):
    return (
        float(
            mpmath.findroot(
                equation, mpmath.mpf(float(x)), solver="newton", tol=1e-100, verify=False
            )
        )
        if x
        else 0.0
    )


@pytest.mark.parametrize("e", [0, 1e-9, 0.3, 0.9, 0.999999, 1 - 1e-15, 1])
def test_kepler_against_mpmath(e):
    means = np.concatenate([MEANS, -MEANS])
    roots = np.asarray(jorbit.solve_kepler(means, e))
    exact = [
        polished(lambda x, m=m: x - e * mpmath.sin(x) - m, x)
        for m, x in zip(means, roots, strict=True)
    ]
    np.testing.assert_allclose(roots, exact, rtol=2e-15)
    np.testing.assert_allclose(roots - e * np.sin(roots), means, rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize("e", [1, 1 + 1e-15, 1.000001, 1.2, 5, 1e6])
def test_hyperbolic_kepler_against_mpmath(e):
    means = np.concatenate([MEANS, -MEANS, [1e30]])
    roots = np.asarray(jorbit.solve_kepler_hyperbolic(means, e))
    exact = [
        polished(lambda x, m=m: e * mpmath.sinh(x) - x - m, x)
        for m, x in zip(means, roots, strict=True)
    ]
    np.testing.assert_allclose(roots, exact, rtol=2e-15)
    np.testing.assert_allclose(e * np.sinh(roots) - roots, means, rtol=1e-13, atol=1e-15)


def test_barker():
    roots = np.array([0, 1e-20, -0.3, 2, -1e30])
    np.testing.assert_allclose(jorbit.solve_barker(roots + roots**3 / 3), roots, rtol=1e-15)
    assert jax.grad(jax.grad(jorbit.solve_barker))(2 + 8 / 3) == pytest.approx(-4 / 125, rel=1e-14)


def test_an_eccentricity_of_the_wrong_conic_is_nan():
    assert np.isnan(jorbit.solve_kepler(1.0, [-0.1, 1.1, np.nan])).all()
    assert np.isnan(jorbit.solve_kepler([np.nan, np.inf, -np.inf], 0.5)).all()
    assert np.isnan(jorbit.solve_kepler_hyperbolic(1.0, 0.9))


@pytest.mark.parametrize(
    ("solver", "equation", "e"),
    [
        (jorbit.solve_kepler, lambda x, e: x - e * mpmath.sin(x), 0.0),
        (jorbit.solve_kepler, lambda x, e: x - e * mpmath.sin(x), 0.8),
        (jorbit.solve_kepler_hyperbolic, lambda x, e: e * mpmath.sinh(x) - x, 1.7),
    ],
)
@mpmath.workdps(30)
def test_second_derivatives_against_mpmath(solver, equation, e):
    def root(m, e):
        return mpmath.findroot(lambda x: equation(x, e) - m, 1.5)

    exact = [
        [float(mpmath.diff(root, (1.1, e), (2 - i - j, i + j))) for j in (0, 1)] for i in (0, 1)
    ]
    np.testing.assert_allclose(jax.hessian(solver, (0, 1))(1.1, e), exact, rtol=1e-12, atol=1e-14)


def test_orbital_coordinates_follow_each_conics_formula():
    x, a, mu = 1.3, 2.0, 3.0
    n = np.sqrt(mu / a**3)
    rows = [
        (a * 0.4, 0.6, (x - 0.6 * np.sin(x)) / n, a * (np.cos(x) - 0.6), a * 0.8 * np.sin(x)),
        (
            a * 0.25,
            1.25,
            (1.25 * np.sinh(x) - x) / n,
            a * (1.25 - np.cosh(x)),
            a * 0.75 * np.sinh(x),
        ),
        (a, 1, (x + x**3 / 3) * np.sqrt(2) / n, a * (1 - x * x), 2 * a * x),
        (0, 1, x, -np.cbrt(4.5 * mu * x * x), 0),
    ]
    q, e, dt, *expected = np.transpose(rows)
    np.testing.assert_allclose(jorbit.orbital_coordinates(q, e, dt, mu), expected, rtol=1e-14)


def test_the_polar_route_and_the_matrix_agree():
    q, e, dt, (i, node, peri) = 1.3, np.array([0, 0.5, 1, 2]), -2.7, (2.0, 4.0, 0.7)
    matrix = np.asarray(jorbit.orientation(i, node, peri))
    np.testing.assert_allclose(
        matrix, Rotation.from_euler("ZXZ", [node, i, peri]).as_matrix(), atol=1e-15
    )
    by_axes = np.transpose(jorbit.orbital_coordinates(q, e, dt, 1.0)) @ matrix[:, :2].T
    r, _, u = map(np.asarray, jorbit.polar_coordinates(q, e, peri, dt, 1.0))
    by_angles = Rotation.from_euler("ZX", [node, i]).apply(
        np.transpose([r * np.cos(u), r * np.sin(u), 0 * r])
    )
    np.testing.assert_allclose(by_axes, by_angles, atol=1e-14)
    np.testing.assert_allclose(
        jorbit.Cometary(q, e, i, node, peri, 0).to_state(dt, 1.0)[:, :3], by_axes, atol=1e-14
    )


def test_kinds_and_times_to_the_centre():
    along, across = np.array([0.36, 0.48, 0.8]), np.array([0.8, -0.6, 0])
    fall, root_2 = np.pi / 8**0.5, np.sqrt(2)
    rows = [
        (across, Kind.ELLIPSE, np.inf),
        (root_2 * across, Kind.PARABOLA, np.inf),
        (2 * across, Kind.HYPERBOLA, np.inf),
        (1e-12 * across - along, Kind.ELLIPSE, np.inf),
        (0 * along, Kind.RECTILINEAR_ELLIPSE, fall),
        (-along, Kind.RECTILINEAR_ELLIPSE, np.pi / 2 - 1),
        (along, Kind.RECTILINEAR_ELLIPSE, 3 * np.pi / 2 + 1),
        (-root_2 * along, Kind.RECTILINEAR_PARABOLA, root_2 / 3),
        (root_2 * along, Kind.RECTILINEAR_PARABOLA, np.inf),
        (-np.sqrt(3) * along, Kind.RECTILINEAR_HYPERBOLA, np.sqrt(3) - np.arccosh(2)),
        (3 * along, Kind.RECTILINEAR_HYPERBOLA, np.inf),
        (np.nan * along, Kind.INVALID, np.nan),
    ]
    velocities, kinds, times = zip(*rows, strict=True)
    states = np.hstack([np.tile(along, (len(rows), 1)), velocities])
    np.testing.assert_array_equal(jorbit.orbit_kind(states, 1.0), kinds)
    np.testing.assert_allclose(jorbit.time_to_centre(states, 1.0), times, rtol=1e-14)
    assert jax.grad(jorbit.time_to_centre, 1)(states[4], 1.0) == pytest.approx(-fall / 2)
    assert np.isfinite(jax.grad(jorbit.time_to_centre)(states[7], 1.0)).all()


def test_a_kind_prints_its_name_and_is_still_an_array():
    kind = jorbit.orbit_kind([1, 0, 0, 0, 2, 0], 1.0)
    for same in kind, pickle.loads(pickle.dumps(kind)), Kind.HYPERBOLA:
        assert (str(same), f"{same}", same.name, f"{same:d}") == ("HYPERBOLA",) * 3 + ("2",)
    assert (kind.shape, kind.item(), Kind(kind), kind.block_until_ready()) == (
        (),
        2,
        Kind.HYPERBOLA,
        2,
    )
    assert (str(kind == 2), str(kind + 1), str(kind[None]), jax.jit(abs)(kind)) == (
        "True",
        "3",
        "[2]",
        2,
    )
