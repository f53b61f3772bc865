"""Control over where XLA ends one loop and starts the next."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def materialised(x: Array) -> Array:
    """Return x unchanged, but computed once. XLA's CPU back end would repeat it for each element using it."""
    # jax 0.10 drops the barrier before it fuses loops, but never repeats a division. This divisor is 1
    # for every number, which the compiler cannot see.
    return lax.optimization_barrier(x / jnp.where(jnp.isnan(x), 2.0, 1.0))
