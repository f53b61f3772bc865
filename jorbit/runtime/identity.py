"""Names for the functions and constants from which a program is traced, which mean the same in every run."""

import dataclasses
import enum
import functools
import hashlib
import inspect
import types

import jax
import numpy as np

_PACKAGE = __name__.partition(".")[0]


class ForeignError(Exception):
    """A value could mean something else in another run, as a user's function does once it is edited."""


def identify(value: object, within: tuple[int, ...] = ()) -> str:
    """Return text that differs for values that would be traced differently, given the source of this package."""

    def each(*parts: object) -> str:
        return f"{type(value).__name__}({', '.join(identify(part, (*within, id(value))) for part in parts)})"

    if id(value) in within:  # a function that calls itself
        return "itself"
    if (
        value is None
        or type(value) in (bool, int, float, str, bytes)
        or isinstance(value, np.generic | np.dtype)
    ):
        return repr(value)
    if isinstance(value, np.ndarray):
        return each(value.shape, value.dtype, hashlib.sha256(value.tobytes()).hexdigest())
    if isinstance(value, type):
        if value.__module__.partition(".")[0] not in (
            _PACKAGE,
            "builtins",
            "jax",
            "numpy",
            "optax",
        ):
            raise ForeignError(value)
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, enum.Enum):
        return each(type(value), value.name)
    if isinstance(value, tuple | list):
        return each(type(value), *value)
    if isinstance(value, dict):
        return each(*value.items())
    if isinstance(value, jax.tree_util.PyTreeDef):
        return each(value.node_data(), *value.children())
    if dataclasses.is_dataclass(value):
        return each(
            type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))
        )
    if isinstance(value, functools.partial):
        return each(value.func, value.args, value.keywords)
    if isinstance(value, types.MethodType):
        return each(value.__func__, value.__self__)
    if isinstance(value, types.FunctionType) and _is_ours(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        place = value.__module__, value.__qualname__, value.__code__.co_firstlineno
        return each(*place, cells, value.__defaults__, value.__kwdefaults__)
    # JAX's transformations name the function that they wrap, as does the holder of a `tree_util.Partial`.
    inner = getattr(value, "__wrapped__", None) or getattr(value, "fun", None)
    if inner is not None and _maker(value).partition(".")[0] in ("jax", "jaxlib"):
        return each(getattr(getattr(value, "__code__", None), "co_name", ""), inner)
    raise ForeignError(value)


def _maker(value: object) -> str:
    """Return the module whose code a callable runs first. A wrapper's `__module__` is that of what it wraps."""
    return (
        value.__globals__.get("__name__", "")
        if inspect.isfunction(value)
        else type(value).__module__
    )


def _is_ours(function: types.FunctionType) -> bool:
    return _maker(function).partition(".")[0] == _PACKAGE
