import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import spiceypy
from jax.sharding import Mesh, PartitionSpec

import jorbit
from tests import oracle
from tests.support import workloads

ROOT_2 = np.sqrt(2)
# name: (state, dt), with mu = 1
SPECIAL = {
    "ellipse": ([1, 0.2, -0.3, 0.1, 0.9, 0.3], 7.3),
    "circle in the plane": ([1, 0, 0, 0, 1, 0], 2.0),
    "retrograde circle": ([1, 0, 0, 0, -1, 0], -9.0),
    "half a turn from apoapsis": ([1, 0, 0, 0, 0.5, 0], np.pi / 1.75**1.5),
    "exact parabola": ([2, 0, 0, 0, 1, 0], 30.0),
    "parabola past periapsis": ([1, 0, 0, -1, 0, 1], 4.0),
    "barely bound": ([1, 0, 0, 0.3, np.sqrt(1.91 - 1e-9), 0], 50.0),
    "hyperbola": ([1, 0.2, -0.3, -1.1, 1.5, 0.3], 3.0),
    "far along a hyperbola": ([1, 0.2, -0.3, -2.1, 1.5, 0.3], 80.0),
    "fall from rest": ([0, 0, 1, 0, 0, 0], 0.7),
    "bounce": ([0.6, 0, 0.8, -0.3, 0, -0.4], 1.3),
    "line of zero energy": ([2, 0, 0, 1, 0, 0], 5.0),
    "escaping line": ([1, 0, 0, -3, 0, 0], 2.0),
    "no step": ([1, 0.2, -0.3, 0.1, 0.9, 0.3], 0.0),
    "no step on a parabola": ([2, 0, 0, 0, 1, 0], 0.0),
    "tiny step": ([1, 0.2, -0.3, 0.1, 1.9, 0.3], 1e-9),
}


def packed(x):
    return jorbit.propagate(x[:6], x[6], x[7])


def roundings(final, state, dt, mu):
    error = np.linalg.norm(np.reshape(final - oracle.propagate(state, dt, mu), (2, 3)), axis=1)
    return np.max(error / oracle.noise(state, dt, mu))


@pytest.mark.parametrize("copies", [1, 60], ids=["small batch", "large batch"])
def test_reference_cases(cases, copies):
    final = jorbit.propagate(
        np.tile(cases.state, (copies, 1)), np.tile(cases.dt, copies), np.tile(cases.mu, copies)
    )
    assert cases.roundings(final[-1040:]).max() < 10


def test_reference_ellipses_on_the_path_for_bound_batches(cases):
    beta = 2 - np.sum((cases.state / cases.scale)[:, 3:] ** 2, 1)
    rows = np.resize(np.flatnonzero(beta > 0.011), 60 * 1040)
    chosen = type(cases)(*(column[rows] for column in cases))
    assert chosen.roundings(jorbit.propagate(chosen.state, chosen.dt, chosen.mu)).max() < 10


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_reference_transition_matrices(cases, mode):
    errors = cases.matrix_error(
        jax.jit(jax.vmap(mode(jorbit.propagate)))(cases.state, cases.dt, cases.mu)
    )
    assert errors.max() <= 1e-7
    assert np.median(errors) <= 1e-13


@pytest.mark.slow
def test_extremes_against_mpmath():
    """Axis-aligned input has less rounding noise to hide in than the tilted reference cases."""
    rng, rows = np.random.default_rng(0), []
    for speed in (
        0,
        1e-6,
        0.5,
        1,
        np.sqrt(1.99),
        ROOT_2 - 1e-12,
        ROOT_2,
        ROOT_2 + 1e-7,
        np.sqrt(2.01),
        3,
        100,
        1e4,
    ):
        for across in 0, 1e-9, 1e-3, 0.7, 1:
            for sign in 1, -1:
                step = rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 4)
                rows.append(
                    [1, 0, 0, sign * speed * np.sqrt(1 - across**2), speed * across, 0, step, 1]
                )
    # Arrivals ever nearer to the collision of a fall from rest.
    rows += [
        [1, 0, 0, 0, 0, 0, np.pi / 8**0.5 * (1 + sign * 10.0**-n), 1]
        for n in range(2, 13, 2)
        for sign in (1, -1)
    ]
    finals = np.asarray(jax.vmap(packed)(np.array(rows, float)))
    assert (
        max(roundings(final, row[:6], *row[6:]) for final, row in zip(finals, rows, strict=True))
        < 20
    )


def test_agrees_with_spice():
    states, steps = workloads.mixed(200)
    expected = [
        spiceypy.prop2b(1.0, state, step) for state, step in zip(states, steps, strict=True)
    ]
    np.testing.assert_allclose(
        jorbit.propagate(states, steps, 1.0), expected, rtol=1e-9, atol=1e-10
    )


@pytest.fixture(scope="module")
def special_derivatives():
    return np.array([[*state, dt, 1] for state, dt in SPECIAL.values()], float), [
        oracle.derivatives(*case, 1) for case in SPECIAL.values()
    ]


@pytest.mark.parametrize("inner", [pytest.param(jax.jacfwd, marks=pytest.mark.slow), jax.jacrev])
@pytest.mark.parametrize("outer", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
def test_first_and_second_derivatives_against_mpmath(special_derivatives, inner, outer):
    points, expected = special_derivatives
    both = jax.jit(outer(lambda x: (inner(packed)(x),) * 2, has_aux=True))
    for name, point, exact in zip(SPECIAL, points, expected, strict=True):
        for found, wanted in zip(both(point)[::-1], exact, strict=True):
            np.testing.assert_allclose(
                found, wanted, rtol=0, atol=1e-11 * abs(wanted).max(), err_msg=name
            )


def test_no_step_is_the_identity(cases):
    np.testing.assert_array_equal(
        jorbit.propagate(cases.state, 0 * cases.dt, cases.mu), cases.state
    )


def test_broadcasting_and_vmap_agree():
    states, steps = workloads.mixed(7)
    grid = jorbit.propagate(states[:, None], steps[:5], 1.0)
    assert grid.shape == (7, 5, 6)
    mapped = jax.vmap(jax.vmap(jorbit.propagate, (None, 0, None)), (0, None, None))(
        states, steps[:5], 1.0
    )
    np.testing.assert_allclose(grid, mapped, rtol=1e-11)
    np.testing.assert_allclose(
        grid[3, 2], jorbit.propagate(list(states[3]), steps[2], 1), rtol=1e-11
    )
    assert jorbit.propagate(np.zeros((0, 6)), 1.0, 1.0).shape == (0, 6)


def test_a_large_batch_works_inside_other_transformations():
    states, steps = workloads.mixed(60_000)
    direct = jorbit.propagate(states, steps, 1.0)
    np.testing.assert_allclose(
        jax.jit(lambda: jorbit.propagate(states, steps, 1.0))(), direct, rtol=1e-7, atol=1e-9
    )


def test_works_under_shard_map():
    states, steps = workloads.mixed(8)
    rows, mesh = PartitionSpec("rows"), Mesh(np.array(jax.devices()[:1]), "rows")
    mapped = jax.shard_map(
        lambda s, t: jorbit.propagate(s, t, 1.0), mesh=mesh, in_specs=rows, out_specs=rows
    )
    np.testing.assert_allclose(
        jax.jit(mapped)(states, steps), jorbit.propagate(states, steps, 1.0), rtol=1e-11
    )


def test_float32_stays_float32():
    states, steps = (x.astype(np.float32) for x in workloads.asteroids(200))
    for length, time in (
        (1, 1),
        (1.5e11, 5e6),
    ):  # the second is SI, where cubes of lengths nearly overflow
        scale = np.repeat([length, length / time], 3).astype(np.float32)[None]
        final = jorbit.propagate(states * scale, steps * np.float32(time), length**3 / time**2)
        assert final.dtype == np.float32
        np.testing.assert_allclose(
            final / scale, jorbit.propagate(states.astype(float), steps, 1.0), atol=2e-4
        )


def test_a_bad_row_is_nan_and_alone():
    states, steps = workloads.mixed(200)
    rows = np.column_stack([states, steps, np.ones(200)])
    good = jax.vmap(packed)(rows)
    faults = [
        (7, 0),
        (7, -1),
        (7, np.inf),
        (slice(0, 3), 0),
        (1, np.nan),
        (4, np.inf),
        (0, np.inf),
        (6, np.nan),
        (6, np.inf),
    ]
    bad = np.arange(200) < 180
    for row in np.flatnonzero(bad):
        column, value = faults[row % len(faults)]
        rows[row, column] = value
    final = jax.vmap(packed)(rows)
    assert np.isnan(final[bad]).all()
    np.testing.assert_array_equal(final[~bad], good[~bad])


def test_wrong_shapes_are_named():
    with pytest.raises(
        jorbit.InputError, match=r"state must have the shape \(\.\.\., 6\), but has \(5,\)"
    ):
        jorbit.propagate(np.ones(5), 1.0, 1.0)
    with pytest.raises(jorbit.InputError, match=r"state \(3,\), dt \(4,\)"):
        jorbit.propagate(np.ones((3, 6)), np.ones(4), 1.0)


def test_without_float64_the_error_gives_the_line():
    with (
        jax.enable_x64(False),
        pytest.raises(RuntimeError, match=r'jax\.config\.update\("jax_enable_x64", True'),
    ):
        jorbit.propagate(np.ones(6), 1.0, 1.0)


def test_import_loads_only_the_core():
    script = (
        "import sys, jax, jorbit; assert not jax.config.jax_enable_x64;"
        "assert not {'optax', 'diffrax', 'pyarrow', 'matplotlib', 'erfa', 'jplephem', 'typer'} & set(sys.modules);"
        "assert not jax._src.xla_bridge._backends"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_exported_name_exists():
    assert all(hasattr(jorbit, name) for name in jorbit.__all__)


def test_the_conic_is_chosen_by_a_conditional():
    """`lax.cond` is in the traced program, and is still a branch in what the compiler gets."""
    traced = jax.jit(jorbit.propagate).trace(np.ones(6), 1.0, 1.0)
    assert " cond[" in str(traced.jaxpr)
    assert "stablehlo.case" in traced.lower().as_text()


def test_lowers_for_cuda():
    def loss(states, steps):
        return jnp.sum(jorbit.propagate(states, steps, 1.0) ** 2)

    for function in loss, jax.grad(loss):
        module = jax.export.export(jax.jit(function), platforms=["cuda"])(
            *workloads.mixed(8)
        ).mlir_module()
        assert "callback" not in module
