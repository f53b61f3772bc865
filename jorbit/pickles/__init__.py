"""Pickles that outlast the layout of the package.

A class that a result can hold is marked with `@pickle_as(kind)`, and listed in `kinds.KINDS`.
`earlier` opens the pickles that were written before there were kinds.

`import jorbit` loads these modules, so they import NumPy and JAX only inside functions.
"""

import copyreg
import functools
from collections.abc import Callable
from typing import TypeVar

from jorbit.errors import InputError
from jorbit.pickles.earlier import MIGRATIONS, set_state
from jorbit.pickles.kinds import reduce

Class = TypeVar("Class", bound=type)


def pickle_as(kind: str) -> Callable[[Class], Class]:
    """Return a decorator that makes a class pickle as `jorbit.restore(kind, fields)`.

    A subclass is not affected, so a user's own keeps its class.
    """

    def register(cls: Class) -> Class:
        copyreg.pickle(cls, functools.partial(reduce, kind))
        if kind in MIGRATIONS:
            cls.__setstate__ = set_state(kind)  # type: ignore[attr-defined]
        return cls

    return register


# This package raises the error, so the error's module cannot import the decorator.
pickle_as("InputError")(InputError)
