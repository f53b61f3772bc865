"""What we take each unofficial name to mean. Those for the cache and the cluster are tested with their users."""

import os
import pickle
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jorbit
from jorbit.runtime import unofficial

JAX_MODULES = "_src|core|extend|experimental|interpreters|custom_batching|custom_derivatives|lib"
NAMES = rf"\b(jax\.({JAX_MODULES})|jaxlib\.|numpy\._)"


def test_no_other_module_uses_an_unofficial_name():
    sources = [
        path for path in Path(jorbit.__file__).parent.rglob("*.py") if path.name != "unofficial.py"
    ]
    assert [
        path.name for path in sources if re.search(NAMES, path.read_text(encoding="utf-8"))
    ] == []


def test_a_tracer_is_a_value_that_is_not_yet_known():
    seen = []
    for transform in jax.jit, jax.vmap, jax.grad, lambda function: function:
        transform(lambda x: (seen.append(isinstance(x, unofficial.Tracer)), x.sum())[1])(
            jnp.ones(1)
        )
    assert seen == [True, True, True, False]


def test_a_primitive_compiles_maps_and_differentiates_by_its_own_rules():
    batches = []

    def batch(arrays, axes):
        batches.append(tuple(axes))
        return double.bind(jnp.moveaxis(arrays[0], axes[0], 0))

    double = unofficial.new_primitive("double", lambda x: [2 * x], lambda x: [x], batch)
    unofficial.declare_linear(double, lambda cotangent: [3 * cotangent])
    x = np.arange(6.0).reshape(2, 3)
    np.testing.assert_array_equal(jax.jit(jax.vmap(double.bind, 1))(x)[0], 2 * x.T)
    np.testing.assert_array_equal(jax.vmap(lambda _: double.bind(x)[0])(np.ones(1)), [2 * x])
    assert batches == [(1,)]
    assert jax.jvp(double.bind, (1.0,), (1.0,))[1][0] == 2
    assert jax.grad(lambda x: double.bind(x)[0])(1.0) == 3


def test_custom_vmap_puts_the_batch_first_and_leaves_the_rest():
    seen, function = [], unofficial.custom_vmap(jnp.add)

    @function.def_vmap
    def _(size, batched, x, y):
        seen.append((size, list(batched), x.shape, y.shape))
        return x + y[None], True

    assert jax.vmap(function, (1, None))(jnp.ones((2, 3)), jnp.ones(2)).shape == (3, 2)
    assert seen == [(3, [True, False], (3, 2), (2,))]


def test_a_symbolic_zero_marks_an_argument_that_is_not_varied():
    seen, function = [], jax.custom_jvp(lambda x, y: x + y)

    def rule(primals, tangents):
        seen.extend(isinstance(tangent, unofficial.SymbolicZero) for tangent in tangents)
        return function(*primals), tangents[0]

    function.defjvp(rule, symbolic_zeros=True)
    jax.grad(function)(1.0, 2.0)
    assert seen == [False, True]


def test_a_value_can_be_typed_as_shared_or_as_a_devices_own():
    mesh, seen = jax.make_mesh((1,), ("x",)), []

    @jax.shard_map(mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
    def triple(own):
        shared = unofficial.retyped(own, frozenset())
        seen.append((unofficial.varying_axes(own), unofficial.varying_axes(shared)))
        return unofficial.retyped(3 * shared, frozenset("x"))

    with jax.set_mesh(mesh):
        rows = jax.device_put(np.ones(2), jax.P("x"))
        gradient = jax.jit(jax.grad(lambda rows: triple(rows).sum()))(rows)
    np.testing.assert_array_equal(gradient, [3, 3])
    assert seen == [({"x"}, set())]


def test_a_map_over_a_sharded_axis_is_told_from_any_other():
    sharding, seen = jax.NamedSharding(jax.make_mesh((1,), ("x",)), jax.P("x")), []
    for rows in np.ones(2), jax.device_put(np.ones(2), sharding):
        jax.vmap(lambda _: seen.append(unofficial.is_mapping_sharded_axis()))(rows)
    assert seen == [False, True]


def test_a_program_survives_pickling():
    step = float(os.getpid())  # a program that came from a cache cannot be saved again
    program = (
        jax.jit(lambda x: {"next": x + step})
        .lower(1.0)
        .compile({"xla_backend_optimization_level": 0})
    )
    result = unofficial.program_from_parts(
        pickle.loads(pickle.dumps(unofficial.program_to_parts(program)))
    )(2.0)
    assert result == {"next": 2 + step}
    assert jax.typeof(result["next"]) == jax.typeof(program(2.0)["next"])


def test_the_processors_features_include_those_that_numpy_found():
    features, found = unofficial.processor_features(), np.show_config("dicts")["SIMD Extensions"]
    assert features and set(found.get("found", [])) <= set(features)
    assert not set(found.get("not found", [])) & set(features)
