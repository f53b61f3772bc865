"""The checks and conversions that every public function applies to its arguments."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jorbit.conversions import is_plain
from jorbit.errors import InputError


def require_float64() -> None:
    """Raise unless JAX has float64 on. Without it, JAX silently rounds every input to float32."""
    if not jax.config.jax_enable_x64:
        raise RuntimeError(
            "jorbit needs float64. Add this line before the first call:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


def as_floats(*values: ArrayLike) -> tuple[Array, ...]:
    """Return arrays of one type: float32 if every typed float among them is, or else float64."""
    if not all(map(is_plain, values)):
        raise InputError(
            "An argument is a quantity, a date or text, where plain numbers are needed."
        )
    require_float64()
    arrays = [jnp.asarray(value) for value in values]
    dtype = float_type(arrays)
    return tuple(array.astype(dtype) for array in arrays)


def float_type(values: Iterable[ArrayLike]) -> np.dtype:
    """Return the type that `as_floats` gives to arrays and numbers, without touching a device."""
    require_float64()
    floats = []
    for value in values:
        dtype = jnp.result_type(value)
        if dtype.kind == "c":
            raise InputError("jorbit takes real numbers, but an argument is complex.")
        if jnp.issubdtype(dtype, jnp.floating):
            floats.append(value)
    return jnp.promote_types(jnp.result_type(*floats, float), jnp.float32)


def batch_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape to which the named batch shapes broadcast."""
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(
            f"The batch shapes do not broadcast: {listed}. "
            "For a grid of orbits and times, use state[:, None]."
        ) from None


def check_trailing(name: str, array: Array, *trailing: int) -> None:
    """Raise unless the array's last axes have the given lengths."""
    if array.shape[-len(trailing) :] != trailing:
        wanted = ", ".join(map(str, trailing))
        raise InputError(f"{name} must have the shape (..., {wanted}), but has {array.shape}.")


def with_rank(array: Array, rank: int) -> Array:
    """Prepend axes of length 1. Unlike broadcasting, this repeats no work on a shared value."""
    return array.reshape((1,) * (rank - array.ndim) + array.shape)


def align(**values: ArrayLike) -> tuple[Array, ...]:
    """Return the arguments as floats of one batch rank. A `state` also has a last axis of six."""
    arrays = dict(zip(values, as_floats(*values.values()), strict=True))
    if "state" in arrays:
        check_trailing("state", arrays["state"], 6)
    shapes = {
        name: array.shape[:-1] if name == "state" else array.shape for name, array in arrays.items()
    }
    rank = len(batch_shape(**shapes))
    return tuple(
        with_rank(array, rank + 1 if name == "state" else rank) for name, array in arrays.items()
    )
