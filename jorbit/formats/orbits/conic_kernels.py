"""The conics as the readers and writers need them. It is imported where it is used, so that no other loads JAX."""

import jax
from jaxtyping import Array, Float

from jorbit.conics.elements import Cometary, Keplerian
from jorbit.constants import GM_SUN
from jorbit.runtime.programs import stored


def _states(columns: Float[Array, "7 ..."], *, keplerian: bool) -> Float[Array, "... 6"]:
    """Return the states of a or q, e, i, node, peri, the mean anomaly or the time since periapsis, and mu."""
    length, e, i, node, peri, phase, mu = columns
    # Times are counted from the epoch or from periapsis, so no Julian date takes up the digits.
    if keplerian:
        return Keplerian(length, e, i, node, peri, phase, 0.0).to_state(0.0, mu)
    return Cometary(length, e, i, node, peri, 0.0).to_state(phase, mu)


def _jacobian(values: Float[Array, " 7"], *, keplerian: bool) -> Float[Array, "6 7"]:
    return jax.jacfwd(lambda x: _states(x, keplerian=keplerian))(values)


def _cometary(states: Float[Array, "n 6"]) -> list[Array]:
    return list(Cometary.from_state(states, 0.0, GM_SUN))


few_states = stored(_states, static=("keplerian",), quick_compile=True)
many_states = stored(_states, static=("keplerian",))
state_jacobian = stored(_jacobian, static=("keplerian",), quick_compile=True)
cometary_elements = stored(_cometary, quick_compile=True)
