"""Control of XLA's compiler on a CPU.

`compiled` is `jax.jit` for a public function, with the settings that a large batch needs.
`isolated` and `materialised` decide where XLA ends one loop and starts the next.
"""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jorbit.errors import InputError
from jorbit.runtime.arguments import require_float64
from jorbit.runtime.memory import in_huge_pages
from jorbit.runtime.unofficial import Tracer
from jorbit.units import consistent

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

# Our loops wait on chains of dependent operations, so AVX-512, where present, makes them half as
# fast again.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
_LARGE = 50_000  # elements; below this, the checks cost more than they save
_ALIGNMENT = 64  # bytes
_signature = functools.cache(inspect.signature)


def is_tracing() -> bool:
    """Return whether a new JAX computation would be recorded instead of run."""
    return isinstance(lax.iota(jnp.int32, 1), Tracer)


def is_traced(values: object) -> bool:
    """Return whether any leaf of a pytree is being traced, and so has no value yet."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(values))


def isolated(function: Callable[..., Result], *arrays: Any) -> Result:
    """Return function(*arrays), computed once and stored.

    On the CPU, XLA otherwise copies the end of a long formula into each loop that reads its result,
    and `optimization_barrier` is gone before that happens. A conditional that it cannot see through
    stops it.
    """

    def never(*arrays: Any) -> Result:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arrays))

    def behind_conditional(*arrays: Any) -> Result:
        return lax.cond(lax.optimization_barrier(jnp.array(True)), function, never, *arrays)

    function = jax.jit(function)  # so that it is traced only once
    return lax.platform_dependent(*arrays, cpu=behind_conditional, default=function)


def on_one_thread(function: Callable[..., Result], *arrays: Any) -> Result:
    """Return function(*arrays), with none of its loops shared among a CPU's threads.

    Sharing a loop of a few microseconds costs more than it saves. XLA shares none that lies behind
    a conditional.
    """
    return isolated(function, *arrays)


def _as_array(value: Any) -> Any:
    """Convert a list or a pandas column, which `jit` would take for a pytree or refuse."""
    if type(value) in (list, tuple, range) or hasattr(value, "to_numpy"):
        return jnp.asarray(value)
    return value


def _aligned(value: Any) -> Any:
    """Copy a large NumPy array to where JAX can read it in place, twice as fast as JAX copies."""
    if not isinstance(value, np.ndarray) or value.size < _LARGE or value.dtype.kind != "f":
        return value
    memory = np.empty(value.nbytes + _ALIGNMENT, np.uint8)
    copy = np.ndarray(value.shape, value.dtype, memory, -memory.ctypes.data % _ALIGNMENT)
    copy[...] = value
    return copy


def _without_units(function: Callable, args: tuple, kwargs: dict) -> tuple[tuple, dict]:
    """Return the arguments, and the fields of any dataclass, as arrays in consistent units."""
    bound = _signature(function).bind(*args, **kwargs)
    if callable(bound.arguments.get("mu")):
        raise InputError(
            "mu must be a number here. To move among the planets, call planets(state, epoch, dt)."
        )
    records: dict[str, Any] = {
        name: value for name, value in bound.arguments.items() if dataclasses.is_dataclass(value)
    }
    fields: dict[str, Any] = {}
    for record in records.values():
        fields.update(vars(record))
    plain = {name: _as_array(value) for name, value in consistent(fields | bound.arguments).items()}
    for name in bound.arguments:
        if name in records:
            record = records[name]
            bound.arguments[name] = type(record)(*(plain[field] for field in vars(record)))
        else:
            bound.arguments[name] = plain[name]
    return bound.args, bound.kwargs


def _grid_size(values: Iterable) -> int | None:
    """Return the product of the arguments' sizes, or None unless all are plain real numbers."""
    size = 1
    for value in values:
        if type(value) in (float, int):
            continue
        is_real_array = type(value) is np.ndarray and value.dtype.kind in "fiu"
        if not (is_real_array or isinstance(value, jax.Array | np.floating)):
            return None
        size *= math.prod(value.shape)
    return size


def compiled(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Return a function of arrays compiled, and able to take lists, quantities and dates too.

    Each call checks that float64 is on.
    """
    plain = jax.jit(function)
    wide = jax.jit(function, compiler_options=WIDE_VECTORS)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Result:
        require_float64()
        size = _grid_size((*args, *kwargs.values()))
        if size is None:
            args, kwargs = _without_units(function, args, kwargs)
            size = math.prod(getattr(value, "size", 1) for value in (*args, *kwargs.values()))
        # Compiler options are refused inside another transformation.
        if size < _LARGE or is_traced((args, kwargs)) or is_tracing():
            return plain(*args, **kwargs)
        keywords = {key: _aligned(value) for key, value in kwargs.items()}
        return in_huge_pages(wide(*map(_aligned, args), **keywords))

    return call


def materialised(x: Array) -> Array:
    """Return x unchanged, but computed once. On a CPU, XLA would repeat it for each use."""
    # jax 0.10 drops the barrier before it fuses loops, but never repeats a division. This divisor
    # is 1 for every number, which the compiler cannot see.
    return lax.optimization_barrier(x / jnp.where(jnp.isnan(x), 2.0, 1.0))
