"""Named tuples with fields that are computed only when they are first read."""

import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import jax

Class = TypeVar("Class", bound=type)

# The methods of a tuple that would otherwise hand on a `Deferred`.
_READ_SLOTS = ("__add__", "__mul__", "__rmul__")


class Deferred:
    """Stands in a tuple for several of its fields, which one function returns by name."""

    def __init__(self, compute: Callable[[], Mapping[str, Any]]) -> None:
        self._compute: Callable[[], Mapping[str, Any]] | None = compute
        self._fields: Mapping[str, Any] = {}
        self._lock = threading.Lock()

    def field(self, name: str) -> Any:
        """Return one of the fields. The first call computes them all."""
        with self._lock:
            if self._compute is not None:
                self._fields = self._compute()
                self._compute = None  # which frees whatever the function held
        return self._fields[name]


def _get_item(record: Any, index: int | slice) -> Any:
    """Return `record[index]`, with the value of any field in place of its `Deferred`."""
    if isinstance(index, slice):
        return tuple(record[position] for position in range(len(record))[index])
    value = tuple.__getitem__(record, index)
    return value.field(record._fields[index]) if isinstance(value, Deferred) else value


def _iterate(record: Any) -> Iterator[Any]:
    return (record[position] for position in range(len(record)))


def _on_values(operation: Callable) -> Callable:
    """Return a tuple's method such that it reads computed fields, instead of the tuple's slots."""

    def method(record: Any, other: Any) -> Any:
        return operation(tuple(record), tuple(other) if isinstance(other, tuple) else other)

    return method


def _field(position: int, doc: str | None) -> property:
    return property(lambda record: record[position], doc=doc)


def _flatten(record: Any) -> tuple[list[tuple[Any, Any]], None]:
    keys = map(jax.tree_util.GetAttrKey, record._fields)
    return list(zip(keys, record, strict=True)), None


def with_deferred_fields(cls: Class) -> Class:
    """Let a subclass of a named tuple hold a `Deferred` in any field, unseen by its readers.

    Attributes, indices, unpacking, pickles and JAX's pytrees all get the computed value.
    """
    members: dict[str, Any] = {"__getitem__": _get_item, "__iter__": _iterate}
    for name in _READ_SLOTS:
        members[name] = _on_values(getattr(tuple, name))
    members["__radd__"] = lambda record, other: other + tuple(record)
    for position, name in enumerate(cls._fields):  # type: ignore[attr-defined]
        members[name] = _field(position, getattr(cls, name).__doc__)
    for name, member in members.items():
        setattr(cls, name, member)
    # JAX would otherwise read the tuple's own slots.
    jax.tree_util.register_pytree_with_keys(cls, _flatten, lambda _, fields: cls(*fields))
    return cls
