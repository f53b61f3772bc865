"""The engine: a batch of orbits, sorted into blocks that share their steps, as one pure JAX function.

A block evaluates the ephemeris once for all its orbits. `vmap` adds to the batch instead of copying the loop, and
derivatives in either mode come from a Jacobian that is integrated with the orbits.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, tree
from jaxtyping import Array, Float

from jorbit.constants import GM_SUN
from jorbit.dynamics.chebyshev import Series
from jorbit.dynamics.forces import Forces
from jorbit.dynamics.integration import Paths, integrate_block
from jorbit.dynamics.stepping import Control
from jorbit.dynamics.variations import Constants, Directions
from jorbit.runtime.unofficial import SymbolicZero, custom_vmap

# On a CPU the time for each orbit is flat from 32 to 128 orbits a block. A GPU launches each kernel of a step
# apart, and so wants thousands; that figure has not been tuned on one.
CPU_BLOCK, ACCELERATOR_BLOCK = 64, 8192
# Orbits that go fewer days than this take a step or two, so their dates matter more than their pace.
_SHORT_SPAN = 50.0


class Batch(NamedTuple):
    """What each orbit has of its own. An axis of length 1 is shared by all."""

    states: Float[Array, "n 6"]
    epochs: Float[Array, " #n"]
    dt: Float[Array, "#n m"]
    parameters: dict[str, Float[Array, " #n"]]


class Setting(NamedTuple):
    """What the orbits share. Its forces have no parameters."""

    series: Series
    control: Control
    forces: Forces


def default_block_size() -> int:
    """Return the width of block that suits this platform."""
    return CPU_BLOCK if jax.default_backend() == "cpu" else ACCELERATOR_BLOCK


def like_with_like(batch: Batch) -> Any:
    """Return an order in which neighbours fly at the same dates, and need steps of like length."""
    xp: Any = batch.states.__array_namespace__()  # the host sorts too, before it deals out blocks
    r, v = batch.states[:, :3], batch.states[:, 3:]
    h2, energy = xp.sum(xp.cross(r, v) ** 2, 1), xp.sum(v * v, 1) - 2 * GM_SUN / xp.sqrt(xp.sum(r * r, 1))
    # Perihelion distance over perihelion speed sets an orbit's shortest steps.
    pace = h2**1.5 / (1 + xp.sqrt(xp.maximum(1 + h2 * energy / GM_SUN**2, 0))) ** 2
    longest = xp.max(xp.where(xp.isfinite(batch.dt), abs(batch.dt), 0))
    span = xp.where(longest < _SHORT_SPAN, 1, longest)  # of epochs that count as one
    era = xp.floor((batch.epochs - xp.min(xp.where(xp.isfinite(batch.epochs), batch.epochs, xp.inf))) / span)
    return xp.lexsort((pace, xp.broadcast_to(era, pace.shape)))


@functools.partial(jax.jit, static_argnames=("directions", "width"))
def integrate(setting: Setting, batch: Batch, *, directions: Directions | None, width: int) -> Paths:
    """Return the paths of a batch, in blocks of at most `width` orbits."""
    n = len(batch.states)

    def block(part: Batch) -> Paths:
        constants = Constants(setting.forces._replace(parameters=part.parameters))
        return integrate_block(setting.series, setting.control, constants, *part[:3], directions)

    if n <= width:
        return block(batch)
    count = -(-n // width)
    width = min(-(-n // (8 * count)) * 8, width)  # as even as whole vector registers allow
    order = like_with_like(lax.stop_gradient(batch))
    rows = order[np.minimum(np.arange(count * width), n - 1)].reshape(count, width)
    paths = lax.map(lambda rows: block(tree.map(lambda x: x[rows] if len(x) > 1 else x, batch)), rows)
    back = jnp.zeros_like(order).at[order].set(jnp.arange(n, dtype=order.dtype))
    return tree.map(lambda x: x.reshape(count * width, *x.shape[2:])[back], paths)


@functools.cache
def _mappable(directions: Directions | None, width: int) -> Any:
    """Return `integrate`, such that `vmap` makes its batch larger."""
    plain = functools.partial(integrate, directions=directions, width=width)
    mappable = custom_vmap(lambda setting, batch: plain(setting, batch))

    @mappable.def_vmap
    def merge(size: int, mapped: Sequence[Any], setting: Setting, batch: Batch) -> tuple[Paths, Paths]:
        everywhere = Paths(*[True] * 4)  # type: ignore[arg-type]
        if any(tree.leaves(mapped[0])):  # orbits with different forces or planets have no steps to share
            return jax.vmap(plain, tree.map(lambda flag: 0 if flag else None, tuple(mapped)))(
                setting, batch
            ), everywhere
        n = batch.states.shape[-2]

        def flat(x: Array, has_axis: bool, *, shared: bool = True) -> Array:
            if shared and not has_axis and len(x) == 1:
                return x
            x = x if has_axis else x[None]
            return jnp.broadcast_to(x, (size, n, *x.shape[2:])).reshape(size * n, *x.shape[2:])

        merged = tree.map(flat, batch, mapped[1])._replace(states=flat(batch.states, mapped[1].states, shared=False))
        return tree.map(lambda x: x.reshape(size, n, *x.shape[1:]), mappable(setting, merged)), everywhere

    # Second derivatives go through the loops themselves.
    function = jax.custom_jvp(lambda setting, batch: mappable(setting, batch))
    function.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return function


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def trajectories(width: int, setting: Setting, batch: Batch) -> Float[Array, "n m 6"]:
    """Return the states of a batch, differentiable in both modes in it and in the forces."""
    return _mappable(None, width)(setting, batch).states


def _trajectories_jvp(
    width: int, primals: tuple[Setting, Batch], tangents: tuple[Setting, Batch]
) -> tuple[Array, Array]:
    # Reverse mode cannot pass through the loop. An orbit has few inputs, so their Jacobian is integrated
    # with it; the product with that is linear, and JAX transposes it.
    def moving(named: Any) -> dict[Any, Array]:
        return {key: x for key, x in named if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0}

    d_forces, d_batch = tangents[0].forces, tangents[1]
    parameters = moving(d_batch.parameters.items())
    shifts = moving([("epoch_shift", d_batch.epochs), ("time_shift", d_batch.dt)])
    leaves = moving(enumerate(tree.leaves((d_forces.law, d_forces.extra))))
    directions = Directions(tuple(parameters), tuple(shifts), tuple((k, x.shape) for k, x in leaves.items()))
    states, jacobian, _, _ = _mappable(directions, width)(*primals)

    change = jnp.zeros_like(states)
    if not isinstance(d_batch.states, SymbolicZero):
        change += jnp.einsum("nmck,nk->nmc", jacobian[..., :6], d_batch.states)
    for k, x in enumerate((*parameters.values(), *shifts.values()), 6):
        change += jacobian[..., k] * x.reshape(len(x), -1, 1)
    if leaves:
        flat = jnp.concatenate([x.ravel().astype(float) for x in leaves.values()])
        change += jacobian[..., -len(flat) :] @ flat
    # This also keeps what a caller makes of a NaN out of the gradient of the constants that the orbits share.
    return states, jnp.where(jnp.isnan(states), 0.0, change)


trajectories.defjvp(_trajectories_jvp, symbolic_zeros=True)
