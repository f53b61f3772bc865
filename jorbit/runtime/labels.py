"""A code that compiled code returned, which prints as its name."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jorbit.pickles import pickle_as
from jorbit.runtime.compilation import is_traced


@pickle_as("Labelled")
class Labelled(np.ndarray):
    """An array of no axes that prints as a member of an enumeration, and has its attributes."""

    member: enum.IntEnum | None = None  # a view or a copy has none, and is a mere number

    def __str__(self) -> str:
        return str(np.asarray(self)) if self.member is None else self.member.name

    def __repr__(self) -> str:
        return repr(np.asarray(self) if self.member is None else self.member)

    def __format__(self, spec: str) -> str:
        return format(np.asarray(self), spec) if spec else str(self)

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(self.item())

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if hasattr(self.member, name):
            return getattr(self.member, name)
        return getattr(jnp.asarray(np.asarray(self)), name)

    def __array_wrap__(self, array: np.ndarray, *_: object) -> np.ndarray:  # type: ignore[override]
        return np.asarray(array)[()]


def labelled(codes: Int[Array | np.ndarray, "..."], names: type[enum.IntEnum]) -> Any:
    """Return a single code as an array that prints its name, and a batch or a tracer unchanged."""
    if is_traced(codes) or np.ndim(codes):
        return codes
    label = np.array(codes).view(Labelled)
    label.member = names(int(codes))
    label.flags.writeable = False
    return label
