"""One batch across several devices.

`shard` splits a batch for the caller. `on_own_rows` lets our loops take a batch that the caller has
split by JAX's own means: on a mesh, or inside `jax.shard_map`.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, tree
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jorbit.errors import InputError
from jorbit.runtime.arguments import require_float64
from jorbit.runtime.batching import devices_in_use
from jorbit.runtime.compilation import is_traced
from jorbit.runtime.unofficial import is_mapping_sharded_axis, retyped, varying_axes

Result = TypeVar("Result")


def shard(
    function: Callable[..., Result], *, devices: Sequence[jax.Device] | None = None
) -> Callable[..., Result]:
    """Return `function` compiled to split its batch over devices, by default all the local ones.

    Inside `jax.default_device`, the default is that device alone.

    Every argument and result must have the batch as its first axis; close over anything else. The
    devices exchange nothing while they work, so a slow fit on one holds up no other.

        step = shard(lambda states, dt: propagate(states, dt, mu))
    """

    @functools.cache
    def on_devices(chosen: tuple[jax.Device, ...]) -> tuple[Callable[..., Result], NamedSharding]:
        mesh = Mesh(np.array(chosen), "rows")
        rows = PartitionSpec("rows")
        mapped = jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
        return jax.jit(mapped), NamedSharding(mesh, rows)

    def call(*arguments: Any) -> Result:
        require_float64()
        mapped, sharding = on_devices(tuple(devices or devices_in_use()))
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


def mesh_of(values: object) -> AbstractMesh | None:
    """Return the mesh that is set, or else one that holds an array of a pytree, if there is any."""
    arrays = [leaf for leaf in tree.leaves(values) if isinstance(leaf, jax.Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    return next((mesh for mesh in meshes if not mesh.empty), None)


def on_own_rows(
    function: Callable[..., Result], shared: Any, rows: Any, count: int, **static: Hashable
) -> Result:
    """Return `function(shared, rows, **static)`, with each device working on the rows that it has.

    The function then meets no sharding, so its loops, sorts and gathers need not allow for any,
    and no device waits for another inside them. With no mesh this is a plain call.

    Args:
        function: one that treats rows independently, and whose results have them as a first axis.
            It is compiled once for a mesh, so it should not be made anew for each call.
        shared: a pytree that every device needs whole.
        rows: a pytree of arrays whose first axis has the length `count`, or 1 if all rows share it.
        count: the number of rows. If it is 1, the arrays and results need no such axis.
    """
    mesh = mesh_of((shared, rows))
    if mesh is None:
        return function(shared, rows, **static)

    def on_free_axes(shared: Any, rows: Any) -> Result:
        if mesh.are_all_axes_manual:
            return function(shared, rows, **static)
        if is_mapping_sharded_axis():  # JAX allows no `shard_map` over that axis
            return _left_to_compiler(functools.partial(function, **static), mesh, shared, rows)
        return _split(function, mesh, count, tuple(static.items()), shared, rows)

    return _as_if_alone(on_free_axes, shared, rows)


def _as_if_alone(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function that exchanges nothing, out of sight of the checks of a caller's `shard_map`.

    Those refuse a loop that starts from a constant and goes on with a device's own values, and a
    conditional of which only one branch reads them. Here no value is typed as a device's own.
    """
    axes = frozenset().union(*map(varying_axes, tree.leaves(arguments)))
    if not axes:
        return function(*arguments)

    def hide(value: Any) -> Any:
        if not is_traced(value):
            return value
        # In reverse mode, this cast sums the gradient of a shared value over the devices.
        own = lax.pcast(value, tuple(sorted(axes - varying_axes(value))), to="varying")
        return retyped(own, frozenset())

    results = function(*tree.map(hide, arguments))
    return tree.map(lambda result: retyped(result, axes), results)


def _left_to_compiler(
    function: Callable[..., Result], mesh: AbstractMesh, *arguments: Any
) -> Result:
    """Call a function with a mesh's explicit axes made automatic."""
    if not mesh.explicit_axes:
        return function(*arguments)
    automatic = jax.sharding.auto_axes(
        function, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
    )

    @jax.jit  # only traced code may set a mesh that names no devices
    def on_mesh(*arguments: Any) -> Result:
        with jax.sharding.use_abstract_mesh(mesh):
            return automatic(*arguments)

    return on_mesh(*arguments)


def _axes_of_rows(mesh: AbstractMesh, arrays: list[jax.Array], count: int) -> Hashable:
    """Return the axes of a mesh over which to split some arrays' rows, or None to split nothing."""
    for array in arrays:
        explicit = jax.typeof(array).sharding.spec[0]
        if explicit is not None:
            return explicit
    # Types do not say how automatic axes are used. Left to itself, the compiler would gather the
    # rows and repeat the work on every device.
    devices = math.prod(mesh.shape[axis] for axis in mesh.auto_axes)
    return mesh.auto_axes if arrays and devices > 1 and count % devices == 0 else None


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _split(
    function: Callable[..., Result],
    mesh: AbstractMesh,
    count: int,
    static: tuple[tuple[str, Hashable], ...],
    shared: Any,
    rows: Any,
) -> Result:
    """Return what `on_own_rows` does, by a `shard_map` over the axes that are not yet manual."""

    def has_rows(array: jax.Array) -> bool:
        return count > 1 and len(array) == count

    whole = PartitionSpec()
    split = PartitionSpec(_axes_of_rows(mesh, list(filter(has_rows, tree.leaves(rows))), count))
    if split[0] is None:
        split = whole
    specs = (
        tree.map(lambda _: whole, shared),
        tree.map(lambda array: split if has_rows(array) else whole, rows),
    )

    def place(array: jax.Array, spec: PartitionSpec) -> jax.Array:
        if not mesh.explicit_axes:
            return array
        explicit = whole if spec == PartitionSpec(mesh.auto_axes) else spec
        return jax.reshard(array, NamedSharding(mesh, explicit))

    mapped = jax.shard_map(
        functools.partial(function, **dict(static)),
        mesh=mesh,
        in_specs=specs,
        out_specs=split,
        axis_names={*mesh.explicit_axes, *mesh.auto_axes},
        check_vma=False,
    )
    return mapped(*tree.map(place, (shared, rows), specs))
