"""Compiled conversions between elements and states, for the readers and writers of orbits.

Import this module inside the function that needs it, so that other formats do not load JAX.
"""

import jax
import numpy as np
from jaxtyping import Array, Float

from jorbit.conics.elements import Cometary, Keplerian
from jorbit.constants import GM_SUN
from jorbit.runtime.batching import map_fixed
from jorbit.runtime.programs import stored

# Each new shape compiles again, so every catalogue is converted in batches of one of two sizes.
_SMALL_BATCH = 1024
_LARGE_BATCH = 65_536


def _states(columns: Float[Array, "7 ..."], *, keplerian: bool) -> Float[Array, "... 6"]:
    length, e, i, node, peri, phase, mu = columns
    # Times are counted from the epoch or from periapsis, so no Julian date takes up the digits.
    if keplerian:
        return Keplerian(length, e, i, node, peri, phase, 0.0).to_state(0.0, mu)
    return Cometary(length, e, i, node, peri, 0.0).to_state(phase, mu)


def _jacobian(values: Float[Array, " 7"], *, keplerian: bool) -> Float[Array, "6 7"]:
    return jax.jacfwd(lambda x: _states(x, keplerian=keplerian))(values)


def _cometary(states: Float[Array, "n 6"]) -> list[Array]:
    return list(Cometary.from_state(states, 0.0, GM_SUN))


_few_states = stored(_states, static=("keplerian",), quick_compile=True)
_many_states = stored(_states, static=("keplerian",))
_stored_jacobian = stored(_jacobian, static=("keplerian",), quick_compile=True)
_stored_cometary = stored(_cometary, quick_compile=True)


def states_of_elements(
    columns: list[Float[np.ndarray, " n"]], *, keplerian: bool
) -> Float[np.ndarray, "n 6"]:
    """Return the states of one or more orbits.

    Args:
        columns: a, e, i, node, peri, the mean anomaly and mu if `keplerian`. Otherwise q stands
            for a, and the time since periapsis for the mean anomaly.
    """
    few = len(columns[0]) <= _LARGE_BATCH
    program = _few_states if few else _many_states

    def convert(batch: list[np.ndarray], _: np.ndarray) -> np.ndarray:
        return np.asarray(program(np.array(batch), keplerian=keplerian))

    return map_fixed(convert, columns, _SMALL_BATCH if few else _LARGE_BATCH)


def state_jacobian(
    elements: Float[np.ndarray, " 6"], mu: float, *, keplerian: bool
) -> Float[np.ndarray, "6 6"]:
    """Return the derivatives of a state in the six elements that `states_of_elements` takes."""
    return np.asarray(_stored_jacobian(np.append(elements, mu), keplerian=keplerian))[:, :6]


def cometary_elements(states: Float[np.ndarray, "n 6"]) -> Float[np.ndarray, "n 6"]:
    """Return q, e, i, node, peri and tp of heliocentric states, with tp counted from the epoch."""
    if not len(states):
        return np.empty((0, 6))

    def convert(batch: np.ndarray, _: np.ndarray) -> np.ndarray:
        return np.stack(_stored_cometary(batch), axis=-1)

    return map_fixed(convert, states, _SMALL_BATCH)
