"""The minimum orbit intersection distance: how near two conics come, wherever the bodies are on them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jorbit.conics.nearest import Carry, Values, nearest_points, universal_functions
from jorbit.conics.plane import safe_sqrt
from jorbit.runtime.arguments import as_floats, batch_shape, check_trailing
from jorbit.runtime.compilation import compiled

# The pairs searched at once on a CPU: few enough that the search stays in its cache.
_BLOCK = 512


def _search(states: Float[Array, "2 n 6"]) -> Float[Array, "3 n"]:
    """Return the fields of `Nearest`."""

    def search(states: Array) -> Array:
        return jnp.stack(nearest_points(jnp, lax.fori_loop, states))  # type: ignore[arg-type]

    n = states.shape[1]
    if n <= _BLOCK or jax.default_backend() != "cpu":
        return search(states)
    blocks = jnp.pad(states, [(0, 0), (0, -n % _BLOCK), (0, 0)]).reshape(2, -1, _BLOCK, 6)
    return lax.map(search, blocks.swapaxes(0, 1)).swapaxes(0, 1).reshape(3, -1)[:, :n]


def _curve(states: Array, t: Array) -> tuple[Array, Array, Array]:
    """Return the point at t from a state, and its two derivatives in the anomaly. No element is singular here."""
    r, v = states[..., :3], states[..., 3:]
    distance, sigma = jnp.linalg.norm(r, axis=-1, keepdims=True), jnp.sum(r * v, -1, keepdims=True)
    beta = 2 / distance - jnp.sum(v * v, -1, keepdims=True)
    g0, g1, g2 = universal_functions(t[..., None], beta)
    along, bend = distance * v, sigma * v - r / distance
    return r + g1 * along + g2 * bend, g0 * along + g1 * bend, g0 * bend - beta * g1 * along


def _near_minimum(states: Array, t: Float[Array, "2 n"]) -> Float[Array, " n"]:
    """Return the least distance to second order in the states, given the ends t of it at their present values."""
    places, along, bend = _curve(states, t)
    gaps = places - places[::-1]
    slope = jnp.sum(gaps * along, -1)
    own, coupling = lax.stop_gradient((jnp.sum(along * along + gaps * bend, -1), jnp.sum(along[0] * along[1], -1)))
    # The slopes are zero, so what Newton's step would gain counts only in the second derivative.
    slope -= lax.stop_gradient(slope)
    determinant = own[0] * own[1] - coupling**2
    gain = own[1] * slope[0] ** 2 + 2 * coupling * slope[0] * slope[1] + own[0] * slope[1] ** 2
    isolated = determinant > 1e-14 * coupling**2
    return safe_sqrt(jnp.sum(gaps[0] ** 2, -1) - jnp.where(isolated, gain, 0) / jnp.where(isolated, determinant, 1))


@jax.custom_jvp
def _least_distance(states: Float[Array, "2 n 6"]) -> Float[Array, " n"]:
    return _search(states)[0]


@_least_distance.defjvp
def _least_distance_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = _search(lax.stop_gradient(primals[0]))
    value, change = jax.jvp(lambda states: _near_minimum(states, found[1:]), primals, tangents)
    return found[0] + (value - lax.stop_gradient(value)), change


@compiled
def moid(state_a: ArrayLike, state_b: ArrayLike, mu: ArrayLike) -> Float[Array, "..."]:
    """Return the least distance between the conics of two states: their minimum orbit intersection distance.

    Args:
        state_a, state_b: positions and velocities, (..., 6), about one centre and in any consistent units.
        mu: its gravitational parameter, (...).

    The leading axes broadcast. Any conic will do, and the work is the same for each pair. Where two minima tie, the
    derivative is that of one of them. A row with mu ≤ 0, a zero position or a value that is not finite gives NaN.
    """
    a, b, mu = as_floats(state_a, state_b, mu)
    check_trailing("state_a", a, 6)
    check_trailing("state_b", b, 6)
    shape = batch_shape(state_a=a.shape[:-1], state_b=b.shape[:-1], mu=mu.shape)
    states = jnp.stack([jnp.broadcast_to(x.astype(float), (*shape, 6)) for x in (a, b)]).reshape(2, -1, 6)
    mu = jnp.broadcast_to(mu.astype(float), shape).reshape(1, -1, 1)
    speed = jnp.sqrt(jnp.where((mu > 0) & (mu < jnp.inf), mu, jnp.nan))
    states = jnp.concatenate([states[..., :3], states[..., 3:] / speed], -1)
    return _least_distance(states).reshape(shape).astype(a.dtype)


def moid_on_host(
    state_a: Float[np.ndarray, "n 6"], state_b: Float[np.ndarray, "n 6"], mu: Float[np.ndarray, "2 n"]
) -> Float[np.ndarray, " n"]:
    """Return `moid` by the same search in NumPy, which compiles nothing. Each conic has a mu of its own."""

    def loop(first: int, last: int, step: Callable[[Values, Carry], Carry], carry: Carry) -> Carry:
        for k in range(first, last):
            carry = step(np.array(k), carry)
        return carry

    states = np.stack([state_a, state_b]).astype(float)
    with np.errstate(all="ignore"):
        states[..., 3:] /= np.sqrt(mu)[..., None]
        parts = np.array_split(states, states.shape[1] // (2 * _BLOCK) + 1, axis=1)
        return np.concatenate([nearest_points(np, loop, part).distance for part in parts])
