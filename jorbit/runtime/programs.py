"""Compiled programs that are built once: across threads, and with the cache across runs.

JAX's own cache spares a later run the compiler, but not the seconds of tracing that find the cache's key.
"""

import contextlib
import dataclasses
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
from typing import Any

import jax
import numpy as np

from jorbit.runtime.compilation import WIDE_VECTORS, is_traced
from jorbit.runtime.disk_cache import Shelf
from jorbit.runtime.identity import ForeignError, identify
from jorbit.runtime.unofficial import NAME_LOST, program_from_parts, program_to_parts

# XLA's defaults, stated so that a program that is kept does not depend on `jax_disable_most_optimizations`.
_THOROUGH = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
# The older code generator of jax 0.10 takes half the time, and loses only on loops long enough to vectorise.
_NARROW = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
# This saves a further third or more of the compiler's time. The code runs half as fast.
_QUICK = _NARROW | {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
_SERIAL = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_shelf: Shelf | None = None
# Tracing holds the interpreter and compiling does not. Taking turns lets the first program compile sooner.
_tracing = threading.RLock()
_thread = threading.local()


@dataclasses.dataclass
class _ForJax:
    """A shelf for JAX's cache, which must not see our programs: one that came from there cannot be saved again."""

    shelf: Shelf

    def get(self, key: str) -> bytes | None:
        return None if getattr(_thread, "storing", False) else self.shelf.get(key)

    def put(self, key: str, value: bytes) -> None:
        if not getattr(_thread, "storing", False):
            self.shelf.put(key, value)


def keep_on(shelf: Shelf) -> None:
    """Keep stored programs on this shelf."""
    global _shelf
    _shelf = shelf


def for_jax(shelf: Shelf) -> _ForJax:
    """Return a shelf as the cache for all else that JAX compiles."""
    return _ForJax(shelf)


@functools.cache
def _environment() -> str:
    """Return everything besides its arguments and the processor on which a program depends."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    versions = (
        [sys.modules[name].__version__ for name in ("jax", "jaxlib", "numpy")],
        platform.python_version(),
    )
    device = jax.local_devices()[0]
    place = (
        device.device_kind,
        device.client.platform_version,
        device.id,
        os.environ.get("XLA_FLAGS"),
    )
    return repr((hashlib.sha256(b"".join(sources)).hexdigest(), versions, place))


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """Pause the garbage collector, for work that makes many objects and little garbage, as tracing does."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _compile(lowered: jax.stages.Lowered, options: dict) -> jax.stages.Compiled:
    _thread.storing = True
    return lowered.compile(options if jax.default_backend() == "cpu" else {})


def _build(
    stages: Sequence[Callable], leaves: list, name: str, options: dict
) -> list[jax.stages.Compiled]:
    """Return the compiled stages, from the shelf if they are there. Each compiles while the next is traced."""
    shelf = _shelf
    if shelf is not None and (content := shelf.get(_environment() + name)):
        with contextlib.suppress(
            Exception
        ):  # whatever is wrong with the entry, compiling again mends it
            return [program_from_parts(parts) for parts in pickle.loads(content)]
    with ThreadPoolExecutor(len(stages)) as pool:
        before, compiling = (), []
        with _tracing, without_collections():
            for stage in stages:
                lowered = jax.jit(stage).lower(before, leaves)
                before = (lowered.out_info,)  # type: ignore[assignment]
                compiling.append(pool.submit(_compile, lowered, options))
        compiled = [future.result() for future in compiling]
    if shelf is not None:
        # A device that cannot save its programs, or a JAX that has dropped the means, only costs time.
        with contextlib.suppress(ValueError, RuntimeError, NotImplementedError, *NAME_LOST):
            shelf.put(
                _environment() + name,
                pickle.dumps([program_to_parts(program) for program in compiled]),
            )
    return compiled


def _in_turn(stages: Sequence[Callable], arguments: object) -> Any:
    before = ()
    for stage in stages:
        before = (stage(before, arguments),)  # type: ignore[assignment]
    return before[0]  # type: ignore[misc]


def _is_routine(leaves: list) -> bool:
    """Return whether a call is simply to be run, on this process's first device."""
    if is_traced(leaves) or jax.config.jax_disable_jit or jax.config.jax_default_device is not None:
        return False
    if jax.default_backend() == "cpu" and jax.device_count() == 1:
        return True
    home = {jax.local_devices()[0]}
    return all(leaf.devices() == home for leaf in leaves if isinstance(leaf, jax.Array))


def _type_of(leaf: Any) -> Hashable:
    """Return what a program may assume of an argument. This is several times quicker than `jax.typeof`."""
    if isinstance(leaf, bool | int | float) and not isinstance(leaf, np.generic):
        return type(leaf).__name__
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


def stored(
    *functions: Callable,
    static: tuple[str, ...] = (),
    quick_compile: bool = False,
    serial: bool = False,
    narrow: bool = False,
) -> Callable:
    """Return `jax.jit(function)`, such that no program is built twice. `static` names keyword arguments.

    Several functions are the stages of one, and compile side by side. Each after the first takes the result of
    the one before, and then the same arguments.

    A `quick_compile` program runs for less time than it compiles, so it is compiled quickly, for slower code.
    A `narrow` one works on too few numbers at a time to gain from vector instructions.
    A `serial` one keeps to one thread, since its loops are short and its callers fill the cores.
    A call that involves a user's own function or class is left to JAX, since a name does not say what those do.
    """
    options = (
        (_QUICK if quick_compile else _THOROUGH)
        | (_NARROW if narrow else WIDE_VECTORS)
        | (_SERIAL if serial else {})
    )

    def whole(*args: Any, **kwargs: Any) -> Any:
        return _in_turn(
            [lambda before, _, f=f: f(*before, *args, **kwargs) for f in functions], None
        )

    jitted, caller = jax.jit(whole, static_argnames=static), sys._getframe(1)
    origin = (
        caller.f_globals["__name__"],
        caller.f_lineno,
    )  # tells apart two transformations of one function
    programs: dict[Hashable, list[jax.stages.Compiled] | None] = {}
    locks: dict[Hashable, threading.Lock] = {}

    def call(*args: Any, **kwargs: Any) -> Any:
        fixed = {name: kwargs.pop(name) for name in static}
        leaves, structure = jax.tree.flatten((args, kwargs))
        if not _is_routine(leaves):
            return jitted(*args, **kwargs, **fixed)

        def stage(function: Callable, before: tuple, leaves: list) -> Any:
            args, kwargs = jax.tree.unflatten(structure, leaves)
            return function(*before, *args, **kwargs, **fixed)

        key = (
            structure,
            tuple(map(_type_of, leaves)),
            tuple(fixed.items()),
            jax.config.jax_enable_x64,
        )
        with locks.setdefault(key, threading.Lock()):
            if key not in programs:
                try:
                    name = identify((origin, functions, structure, repr(key[1]), *key[2:], options))
                except ForeignError:
                    name = None
                stages = [functools.partial(stage, function) for function in functions]
                programs[key] = None if name is None else _build(stages, leaves, name, options)
        program = programs[key]
        return jitted(*args, **kwargs, **fixed) if program is None else _in_turn(program, leaves)

    return call
