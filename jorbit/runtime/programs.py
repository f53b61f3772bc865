"""Compiled programs that are built once: across threads, and with the cache across runs.

JAX's own cache spares a later run the compiler, but not the seconds of tracing that find the
cache's key. Here the key needs no tracing. It is made of the function's name, its static arguments,
the types of its other arguments, and a hash of jorbit's source. A user's function is not in that
source, so a call that involves one is left to `jax.jit`.
"""

import contextlib
import dataclasses
import enum
import functools
import gc
import hashlib
import os
import pickle
import platform
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import FunctionType, MethodType, NoneType
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from jorbit.runtime import cache, unofficial
from jorbit.runtime.compilation import WIDE_VECTORS, is_traced
from jorbit.runtime.sharding import mesh_of

# XLA's defaults, stated so that a stored program ignores `jax_disable_most_optimizations`.
_THOROUGH = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
# The older code generator of jax 0.10 takes half the time, and loses only on long loops.
_NARROW = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
# This saves a further third or more of the compiler's time. The code runs half as fast.
_QUICK = _NARROW | {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
_SERIAL = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

_OUR_PACKAGE = "jorbit"
_JAX_PACKAGES = "jax", "jaxlib"
_LIBRARIES = "builtins", "jax", "numpy", "optax"  # whose classes may appear in a key
_LITERALS = NoneType, bool, int, float, str, bytes

# Tracing holds the interpreter and compiling does not. Taking turns lets the first program
# compile sooner.
_tracing = threading.RLock()


class UnnamedError(Exception):
    """A value has no name that must mean the same in the next run: a user's function, for one."""


def describe(value: object, parents: tuple[int, ...] = ()) -> str:
    """Return text that is the same in every run, and differs for values that trace differently.

    Args:
        parents: the ids of the values that hold this one, to end the description of a cycle.
    """
    if id(value) in parents:
        return "itself"
    if type(value) in _LITERALS or isinstance(value, np.generic | np.dtype):
        return repr(value)
    if isinstance(value, type):
        if _package(value.__module__) not in (_OUR_PACKAGE, *_LIBRARIES):
            raise UnnamedError(value)
        return f"{value.__module__}.{value.__qualname__}"
    parts = (describe(part, (*parents, id(value))) for part in _parts(value))
    return f"{type(value).__name__}({', '.join(parts)})"


def _package(module: str) -> str:
    return module.partition(".")[0]


def _parts(value: object) -> Sequence[object]:
    """Return the simpler values that determine a value."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, enum.Enum):
        return type(value), value.name
    if isinstance(value, tuple | list):
        return type(value), *value
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value.node_data(), *value.children()
    if dataclasses.is_dataclass(value):
        return type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if _package(type(value).__module__) in _JAX_PACKAGES:  # such as the result of `jax.jit`
        return [_wrapped(value)]
    raise UnnamedError(value)


def _home(function: FunctionType) -> str:
    """Return the module that defines a function. `functools.wraps` overwrites `__module__`."""
    return function.__globals__.get("__name__", "")


def _captured(function: FunctionType) -> list[object]:
    return [cell.cell_contents for cell in function.__closure__ or ()]


def _function_parts(function: FunctionType) -> Sequence[object]:
    """Return a function's name, with the settings that it was made with if it is a closure."""
    module = _home(function)
    if _package(module) in _JAX_PACKAGES:
        return _wrapped(function), _transformation(function)
    name = function.__code__.co_qualname
    if _package(module) != _OUR_PACKAGE or "<lambda>" in name:
        raise UnnamedError(function)
    return module, name, _captured(function), function.__defaults__, function.__kwdefaults__


def _transformation(wrapper: FunctionType) -> list[object]:
    """Return the name and options of a transformation by JAX, such as the axes of a `vmap`."""
    found: list[object] = [wrapper.__code__.co_qualname]
    for value in _captured(wrapper):
        if isinstance(value, FunctionType) and _package(_home(value)) in _JAX_PACKAGES:
            found.append(_transformation(value))
        elif all(type(leaf) in _LITERALS for leaf in jax.tree.leaves(value)):
            found.append(value)
    return found


def _wrapped(wrapper: object) -> object:
    """Return the function inside one of JAX's transformations, or inside a `Partial`'s holder."""
    inner = getattr(wrapper, "__wrapped__", None) or getattr(wrapper, "fun", None)
    if inner is None:
        raise UnnamedError(wrapper)
    return inner


@functools.cache
def _environment() -> str:
    """Return all that a program depends on, besides its function, its arguments and the machine."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    device = jax.local_devices()[0]
    facts = [
        source.hexdigest(),
        platform.python_version(),
        *(sys.modules[name].__version__ for name in ("jax", "jaxlib", "numpy")),
        device.device_kind,
        device.client.platform_version,
        device.id,
        os.environ.get("XLA_FLAGS"),
    ]
    return repr(facts)


def _load(key: str) -> list[Compiled] | None:
    """Return a program's stages from the disk, or None if they must be compiled."""
    if cache.program_cache is None:
        return None
    content = cache.program_cache.get(_environment() + key)
    if content is None:
        return None
    try:
        return [unofficial.program_from_parts(parts) for parts in pickle.loads(content)]
    except Exception:  # whatever is wrong with the entry, compiling again mends it
        return None


def _save(key: str, stages: list[Compiled]) -> None:
    """Write a program's stages to the disk, if the cache is on and JAX can serialise them."""
    if cache.program_cache is None:
        return
    with contextlib.suppress(ValueError, RuntimeError, NotImplementedError, *unofficial.NAME_LOST):
        content = pickle.dumps([unofficial.program_to_parts(stage) for stage in stages])
        cache.program_cache.put(_environment() + key, content)


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """Pause the garbage collector, for work that makes many objects and little garbage."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _compile(stages: Sequence[Callable], leaves: list, options: dict) -> list[Compiled]:
    """Return the stages compiled, each while the next is being traced."""

    def compile_stage(lowered: Lowered) -> Compiled:
        # A program that came from JAX's cache cannot be serialised again, so ours stay out of it.
        with unofficial.without_jax_cache() if cache.program_cache else contextlib.nullcontext():
            return lowered.compile(options if jax.default_backend() == "cpu" else {})

    previous: tuple = ()
    compiling = []
    with ThreadPoolExecutor(len(stages)) as pool:
        with _tracing, without_collections():
            for stage in stages:
                lowered = jax.jit(stage).lower(previous, leaves)
                previous = (lowered.out_info,)
                compiling.append(pool.submit(compile_stage, lowered))
        return [future.result() for future in compiling]


def _can_run_stored(leaves: list) -> bool:
    """Return whether a call is simply to be run, on this process's first device."""
    if is_traced(leaves) or jax.config.jax_disable_jit or jax.config.jax_default_device is not None:
        return False
    if mesh_of(leaves) is not None:
        return False
    if jax.default_backend() == "cpu" and jax.device_count() == 1:
        return True
    first_device = {jax.local_devices()[0]}
    return all(leaf.devices() == first_device for leaf in leaves if isinstance(leaf, jax.Array))


def _type_of(leaf: Any) -> Hashable:
    """Return what a program may assume of an argument, several times faster than `jax.typeof`."""
    if isinstance(leaf, bool | int | float) and not isinstance(leaf, np.generic):
        return type(leaf).__name__
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


class _StoredFunction:
    """A function with its compiled programs, one for each signature that it was called with."""

    def __init__(self, functions: Sequence[Callable], static: Sequence[str], options: dict) -> None:
        def whole(*args: Any, **kwargs: Any) -> Any:
            result = functions[0](*args, **kwargs)
            for function in functions[1:]:
                result = function(result, *args, **kwargs)
            return result

        self.functions = functions
        self.static = static
        self.options = options
        self.jitted = jax.jit(whole, static_argnames=static)
        self.programs: dict[Hashable, list[Compiled] | None] = {}
        self.locks: dict[Hashable, threading.Lock] = {}

    def call(self, *args: Any, **kwargs: Any) -> Any:
        """Run the program for these arguments, loading or compiling it first if need be."""
        static = {name: kwargs.pop(name) for name in self.static}
        leaves, structure = jax.tree.flatten((args, kwargs))
        if not _can_run_stored(leaves):
            return self.jitted(*args, **kwargs, **static)

        types = tuple(map(_type_of, leaves))
        signature = structure, types, tuple(static.items()), jax.config.jax_enable_x64
        with self.locks.setdefault(signature, threading.Lock()):
            if signature not in self.programs:
                self.programs[signature] = self._build(signature, structure, leaves, static)
        stages = self.programs[signature]
        if stages is None:
            return self.jitted(*args, **kwargs, **static)

        result = stages[0]((), leaves)
        for stage in stages[1:]:
            result = stage((result,), leaves)
        return result

    def _build(
        self, signature: Hashable, structure: jax.tree_util.PyTreeDef, leaves: list, static: dict
    ) -> list[Compiled] | None:
        """Return the compiled stages, from the disk if they are there; None if they have no key."""

        def stage(function: Callable, previous: tuple, leaves: list) -> Any:
            args, kwargs = jax.tree.unflatten(structure, leaves)
            return function(*previous, *args, **kwargs, **static)

        try:
            key = describe((self.functions, signature, self.options))
        except UnnamedError:
            return None
        compiled = _load(key)
        if compiled is None:
            stages = [functools.partial(stage, function) for function in self.functions]
            compiled = _compile(stages, leaves, self.options)
            _save(key, compiled)
        return compiled


def stored(
    *functions: Callable,
    static: tuple[str, ...] = (),
    quick_compile: bool = False,
    serial: bool = False,
    narrow: bool = False,
) -> Callable:
    """Return `jax.jit(function)`, such that no program is built twice.

    A call that involves a lambda, or a user's own function or class, is left to `jax.jit`, since
    a name does not say what those do.

    Args:
        functions: one function, or the stages of one, which compile side by side. Each stage after
            the first takes the result of the one before, and then the same arguments.
        static: the keyword arguments that are fixed at compile time.
        quick_compile: compile quickly to slower code, for a program that has little work to do.
        serial: keep to one thread, for a program with short loops whose callers fill the cores.
        narrow: for a program that has too few numbers at a time to gain from vector instructions.
    """
    options: dict[str, object] = dict(_QUICK if quick_compile else _THOROUGH)
    options.update(_NARROW if narrow else WIDE_VECTORS)
    if serial:
        options.update(_SERIAL)
    return _StoredFunction(functions, static, options).call
