"""Apply the tables of `kinds` and `earlier` to each module of jorbit as it is imported.

Python sets a module as an attribute of its package as soon as it has run. Our packages notice that,
so no module needs a line for pickling, and none is imported before it is wanted.
"""

import copyreg
import functools
import importlib
import sys
from collections.abc import Callable, Iterable
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from jorbit.pickles.earlier import FORMER, MIGRATIONS, set_state
from jorbit.pickles.kinds import KINDS, find, reduce


class _Package(ModuleType):
    """A package that prepares each of its modules."""

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if isinstance(value, ModuleType) and value.__name__ == f"{self.__name__}.{name}":
            prepare(value.__name__)

    def __reduce__(self) -> tuple[Callable[[str], ModuleType], tuple[str]]:
        # cloudpickle sends a function's modules to other processes, and knows only plain ones.
        return importlib.import_module, (self.__name__,)


def _parent(path: str) -> str:
    return path.rpartition(".")[0]


def _by_parent(paths: Iterable[str]) -> dict[str, set[str]]:
    """Return what lies directly in each module and package, on the way to these dotted paths."""
    children: dict[str, set[str]] = {}
    for path in paths:
        while _parent(path):
            children.setdefault(_parent(path), set()).add(path)
            path = _parent(path)
    return children


_KIND_AT = {place: kind for kind, place in KINDS.items()}
_TODAY = _by_parent(_KIND_AT)
_FORMERLY = _by_parent(FORMER)


def prepare(name: str) -> None:
    """Make an imported module's classes pickle by kind, and let it answer for what it once held."""
    module = sys.modules[name]
    folders = vars(module).get("__path__", [])
    for place in _TODAY.get(name, set()) & _KIND_AT.keys():
        _register(module, place)
    for path in _FORMERLY.get(name, ()):
        if path in FORMER:
            if path.rpartition(".")[2] not in vars(module):
                vars(module).setdefault("__getattr__", functools.partial(_former, name))
        elif path not in sys.modules and not PathFinder.find_spec(path, folders):
            _stand_in(path)
    if folders:
        module.__class__ = _Package
        for child in list(vars(module).values()):  # those that its `__init__` imported
            if isinstance(child, ModuleType) and _parent(child.__name__) == name:
                prepare(child.__name__)


def _register(module: ModuleType, place: str) -> None:
    kind = _KIND_AT[place]
    cls = vars(module).get(place.rpartition(".")[2])
    if cls is None:  # a stale entry fails the tests, and not every import
        return
    copyreg.pickle(cls, functools.partial(reduce, kind))
    if kind in MIGRATIONS:
        cls.__setstate__ = set_state(kind)


def _former(module: str, name: str) -> Any:
    """Return what takes the place of a name that a module has lost. This is its `__getattr__`."""
    path = f"{module}.{name}"
    target = FORMER.get(path, path)
    if target == path:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return find(target) if isinstance(target, str) else target


def _stand_in(name: str) -> None:
    """Put an empty module in the place of one that is gone, and so too for any below it."""
    module = ModuleType(name)
    module.__spec__ = ModuleSpec(name, None)
    sys.modules[name] = module
    prepare(name)
