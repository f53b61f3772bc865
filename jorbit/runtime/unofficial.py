"""Every name that we use and that JAX or NumPy does not promise to keep.

tests/runtime/test_unofficial.py fails if the meaning of one changes, or if another module reaches
for such a name. Those that serve only the cache, a mesh or a cluster are imported when used, so
that losing one cannot break anything else.
"""

import copyreg
import importlib
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

import jax
from jax.core import ShapedArray, Tracer
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

__all__ = ["Primitive", "SymbolicZero", "Tracer", "custom_vmap"]

Arrays = Sequence[jax.Array]

NAME_LOST = ImportError, AttributeError, TypeError
"""What the use of a name raises once it is gone, or takes other arguments."""


def new_primitive(
    name: str, function: Callable, types: Callable, batch: Callable[..., Arrays]
) -> Primitive:
    """Return a primitive that compiles to `function`, which returns a list of arrays.

    `types` maps the types of the arguments to those of the results. `batch(arrays, axes)` is the
    rule for `vmap`, and returns results whose first axis is the mapped one.
    """

    def rule(
        _: object, arrays: Arrays, axes: Sequence[int | None]
    ) -> tuple[Arrays, list[int | None]]:
        mapped = any(axis is not None for axis in axes)
        results = batch(arrays, axes) if mapped else primitive.bind(*arrays)
        return results, [0 if mapped else None] * len(results)

    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(jax.jit(function))
    primitive.def_abstract_eval(types)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=True))
    batching.fancy_primitive_batchers[primitive] = rule
    return primitive


def declare_linear(primitive: Primitive, transpose: Callable[..., Arrays]) -> None:
    """Give a linear primitive its derivatives in both modes."""

    def jvp(values: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
        return primitive.bind(*values), primitive.bind(*map(ad.instantiate_zeros, tangents))

    def transpose_rule(cotangents: Arrays, *_: object) -> Arrays:
        return transpose(*map(ad.instantiate_zeros, cotangents))

    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = transpose_rule


def varying_axes(value: ArrayLike) -> frozenset[str]:
    """Return the axes of an enclosing `shard_map` along which a value's type lets it differ."""
    return jax.typeof(value).mat.varying


def is_mapping_sharded_axis() -> bool:
    """Return whether an enclosing `vmap` runs over an axis that is explicitly sharded."""
    from jax._src import core

    return bool(core.get_axis_env().explicit_mesh_axis_names)


def retyped(value: ArrayLike, axes: frozenset[str]) -> jax.Array:
    """Return a value unchanged, but typed as differing along exactly these axes of a `shard_map`.

    Unlike `lax.pcast` this can remove an axis, and its transpose sums nothing over devices.
    """
    before = varying_axes(value)
    return value if before == axes else _retype.bind(value, before=before, after=axes)  # type: ignore[return-value]


def _retype_primitive() -> Primitive:
    def result_type(given: ShapedArray, *, before: frozenset, after: frozenset) -> ShapedArray:
        return given.update(manual_axis_type=given.mat.update(varying=after))

    def transpose(cotangent: jax.Array, _: object, *, before: frozenset, after: frozenset) -> list:
        return [primitive.bind(cotangent, before=after, after=before)]

    primitive = Primitive("jorbit_retype")
    primitive.def_impl(lambda value, **_: value)
    primitive.def_abstract_eval(result_type)
    mlir.register_lowering(primitive, lambda _context, value, **_: [value])
    ad.deflinear2(primitive, transpose)
    batching.defvectorized(primitive)
    return primitive


_retype = _retype_primitive()


def program_to_parts(program: jax.stages.Compiled) -> tuple:
    """Return a compiled program in a form that can be pickled."""
    from jax._src import layout
    from jax.experimental import serialize_executable

    # jax 0.12 would pickle a copy of this constant. The types of a loaded program's results would
    # then equal no others.
    if hasattr(layout, "AutoLayoutSingleton"):
        copyreg.pickle(layout.AutoLayoutSingleton, lambda _: "AutoLayout")
    return serialize_executable.serialize(program)


def program_from_parts(parts: tuple) -> jax.stages.Compiled:
    """Load what `program_to_parts` returned onto this process's first device."""
    from jax.experimental import serialize_executable

    code, inputs, outputs = parts
    # JAX binds LAPACK when it first lowers a call to it, and this program is never lowered.
    if b"lapack_" in code:
        jax.jit(jax.numpy.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, execution_devices=jax.local_devices()[:1]
    )


def without_jax_cache() -> AbstractContextManager:
    """Return a context in which JAX's persistent cache keeps nothing that this thread compiles."""
    from jax._src import config

    return config.persistent_cache_min_compile_time_secs(math.inf)


def reset_jax_cache() -> None:
    """Have JAX read its cache's settings again. Raise if the cache cannot be used as we need."""
    from jax.experimental.compilation_cache import compilation_cache

    with without_jax_cache():  # stored programs will need this, so learn now if it is gone
        compilation_cache.reset_cache()


def processor_features() -> list[str]:
    """Return the instruction sets that the processor reports. An emulator's /proc shows others."""
    features = importlib.import_module("numpy._core._multiarray_umath").__cpu_features__
    return sorted(name for name, present in features.items() if present)


def gather_text(text: str, seconds: int) -> list[str]:
    """Return the text that each process of a cluster passes. Call it once; it starts no device."""
    try:
        from jax._src.distributed import global_state

        client = global_state.client
    except NAME_LOST:  # each process then acts as if it had its host to itself
        client = None
    if client is None:
        return [text]
    client.key_value_set(f"jorbit/{global_state.process_id}", text)
    return [
        client.blocking_key_value_get(f"jorbit/{k}", 1000 * seconds)
        for k in range(global_state.num_processes)
    ]
