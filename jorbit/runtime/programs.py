"""Compiled programs that are built once: across threads, and for the command line across runs.

JAX's own cache spares a later run the compiler, but not the seconds of tracing that find the cache's key.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import re
import secrets
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

_folder: Path | None = None
# Tracing holds the interpreter and compiling does not. Taking turns lets the first program compile sooner.
_tracing = threading.Lock()


def keep_in(folder: Path) -> None:
    """Keep programs in a folder that only this user can write to.

    Functions among the arguments are told apart by name alone, so this is for callers that pass only ours.
    """
    global _folder
    _folder = folder


@functools.cache
def _environment() -> str:
    """Return everything besides its arguments on which a program depends."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "optax", "diffrax", "equinox")]
    # Machines with different processors often share a home folder.
    machine = (
        platform.node(),
        platform.machine(),
        jax.local_devices()[0].device_kind,
        jax.process_index(),
        os.environ.get("XLA_FLAGS"),
    )
    return repr((hashlib.sha256(b"".join(sources)).hexdigest(), versions, platform.python_version(), machine))


@functools.cache
def _load_linear_algebra() -> None:
    # JAX binds LAPACK when it first lowers a call to it, and a stored program is never lowered.
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _from_disk(function: Callable, leaves: list, description: str, folder: Path, options: dict) -> Callable:
    description = re.sub(r" at 0x[0-9a-fA-F]+", "", description)
    path = folder / hashlib.sha256((_environment() + description).encode()).hexdigest()[:40]
    with contextlib.suppress(Exception):  # whatever is wrong with the file, compiling again mends it
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            _load_linear_algebra()
            code, inputs, outputs = pickle.loads(content[32:])
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=jax.local_devices()[:1]
            )

    # A fresh name keeps JAX's cache out of it: a program that came from there cannot be saved again.
    function.__name__ = f"program_{secrets.token_hex(4)}"
    with _tracing:
        lowered = jax.jit(function).lower(*leaves)
    program = lowered.compile(options)
    with contextlib.suppress(OSError, ValueError, RuntimeError):  # a full disk, or a device that cannot save
        content = pickle.dumps(serialize_executable.serialize(program))
        folder.mkdir(exist_ok=True)
        temporary = path.with_suffix(f".{function.__name__}")
        temporary.write_bytes(hashlib.sha256(content).digest() + content)
        temporary.replace(path)
    return program


def stored(function: Callable, *, static: tuple[str, ...] = (), brief: bool = False) -> Callable:
    """Return `jax.jit(function)`, such that no program is built twice. `static` names keyword arguments.

    A `brief` program runs for less time than it compiles, so the command line leaves it unoptimised.
    """
    options = {"xla_backend_optimization_level": 0} if brief else {}
    jitted, programs, locks = jax.jit(function, static_argnames=static), {}, {}  # type: ignore[var-annotated]

    def call(*args: Any, **kwargs: Any) -> Any:
        fixed = {name: kwargs.pop(name) for name in static}
        leaves, structure = jax.tree.flatten((args, kwargs))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jitted(*args, **kwargs, **fixed)

        def flat(*leaves: Any) -> Any:
            args, kwargs = jax.tree.unflatten(structure, leaves)
            return function(*args, **kwargs, **fixed)

        key = structure, tuple(map(jax.typeof, leaves)), tuple(fixed.items())
        with locks.setdefault(key, threading.Lock()):
            if key not in programs:
                if _folder is None:
                    result = jitted(*args, **kwargs, **fixed)
                    programs[key] = None
                    return result
                programs[key] = _from_disk(flat, leaves, repr((function.__qualname__, key, brief)), _folder, options)
        return jitted(*args, **kwargs, **fixed) if programs[key] is None else programs[key](*leaves)

    return call
