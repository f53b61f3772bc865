"""One batch across every device of this machine."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import tree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jorbit.errors import InputError
from jorbit.runtime.arguments import require_float64

Result = TypeVar("Result")


def shard(
    function: Callable[..., Result], *, devices: Sequence[jax.Device] | None = None
) -> Callable[..., Result]:
    """Return `function` compiled to split its batch over devices, by default all the local ones.

    Every argument and result must have the batch as its first axis; close over anything else. The
    devices exchange nothing while they work, so a slow fit on one holds up no other.

        step = shard(lambda states, dt: propagate(states, dt, mu))
    """

    @functools.cache
    def on_devices() -> tuple[Callable[..., Result], NamedSharding]:
        mesh = Mesh(np.array(devices or jax.local_devices()), "rows")
        rows = PartitionSpec("rows")
        mapped = jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
        return jax.jit(mapped), NamedSharding(mesh, rows)

    def call(*arguments: Any) -> Result:
        require_float64()
        mapped, sharding = on_devices()
        sizes = {np.shape(leaf)[:1] for leaf in tree.leaves(arguments)}
        if len(sizes) != 1 or sizes == {()}:
            raise InputError(
                "Every argument of a sharded function needs the same first axis. "
                "Close over the others."
            )
        ((size,),) = sizes
        spare = -size % sharding.mesh.size

        def place(array: Any) -> jax.Array:
            if spare:
                pad = jnp.pad if isinstance(array, jax.Array) else np.pad
                array = pad(array, [(0, spare)] + [(0, 0)] * (array.ndim - 1), mode="edge")
            return jax.device_put(array, sharding)

        result = mapped(*tree.map(place, arguments))
        return tree.map(lambda x: x[:size], result) if spare else result

    return call
