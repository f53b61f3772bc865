"""Compile the hot programs for an NVIDIA A100, with no device: `python -m experiments.gpu_programs`.

XLA's own CUDA compiler runs, so this needs the `cuda` extra. Nothing is executed, and no time is
measured. Arguments choose the groups of programs, as in `... gpu_programs conics passes`. The
description of an absent device uses private names of jax 0.12.

To add a row to the table in docs/gpu.md, yield a `Program` from a function marked `@group`.
"""

import argparse
import functools
import os
import sys
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import xla_bridge

import jorbit
from experiments.gpu_listing import read_listing
from jorbit.dynamics.integrator import arguments, host
from jorbit.dynamics.integrator.batch import ACCELERATOR_BLOCK
from jorbit.dynamics.integrator.footprint import orbit_bytes
from jorbit.dynamics.integrator.variations import Columns
from jorbit.fitting import optimiser
from jorbit.fitting.astrometry import tile_programs, tiles, trial_orbits
from jorbit.fitting.astrometry.chart import Conic
from jorbit.fitting.astrometry.first_orbits import ACCELERATOR_SEARCH_LANES
from jorbit.fitting.astrometry.measurement import conic_offsets
from jorbit.fitting.astrometry.prepared import Sightlines
from jorbit.fitting.positions.sizes import fits_in_a_group
from jorbit.risk.passes import scan_paths
from jorbit.runtime import budget
from jorbit.sky.whitening import Whitening

MEMORY = 85_100_068_864
A100 = f"""
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
dnn_version_info {{ major: 9 minor: 10 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 8 }}
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  device_memory_size: {MEMORY} memory_bandwidth: 2039040000000 l2_cache_size: 41943040
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}}
"""
JAX_SHARE = 0.75  # of a GPU's memory, which JAX takes by default and states as its limit
BUDGET = int(budget.SHARE * JAX_SHARE * MEMORY)
# What jorbit is told of its device, so that it chooses the sizes that it would on an A100.
STAND_IN = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": JAX_SHARE * MEMORY})
EPOCH = 2460000.5


class Program(NamedTuple):
    """A function, arguments of the shapes to compile it for, and the bytes that jorbit expects."""

    name: str
    function: Callable
    arguments: tuple
    foreseen: int = BUDGET


Group = Callable[[], Iterator[Program]]
GROUPS: dict[str, Group] = {}


def group(programs: Group) -> Group:
    """Add some programs to the table, under their function's name."""
    GROUPS[programs.__name__] = programs
    return programs


@group
def conics() -> Iterator[Program]:
    states = np.ones((1_000_000, 6))
    yield Program("`propagate`, 1,000,000 orbits", jorbit.propagate, (states, states[:, 0], 1.0))
    where = jorbit.observer("500", EPOCH + np.arange(100.0))
    yield Program(
        "`observe`, 10,000 orbits × 100 dates", jorbit.observe, (states[:10_000], EPOCH, where)
    )


@group
def moid() -> Iterator[Program]:
    states = np.ones((10_000_000, 6))
    yield Program("`moid`, 10,000,000 pairs", jorbit.moid, (states, states, 1.0))


@group
def positions() -> Iterator[Program]:
    def fit(times: jax.Array, positions: jax.Array, mask: jax.Array) -> jorbit.Fit:
        return jorbit.fit_positions(times, positions, mu=1.0, mask=mask)

    count = fits_in_a_group(20)
    given = np.ones((count, 20)), np.ones((count, 20, 3)), np.ones((count, 20), bool)
    yield Program(f"`fit_positions`, {count:,} × 20 positions", fit, given)


@group
def first_orbits() -> Iterator[Program]:
    def sample(lanes: int, rows: int) -> tuple[trial_orbits.Sample]:
        days = np.ones((lanes, rows))
        vectors = np.ones((lanes, rows, 3))
        return (trial_orbits.Sample(days, vectors, vectors, days > 0),)

    lanes = tiles.ACCELERATOR.lanes
    gauss = jax.vmap(trial_orbits.gauss_orbits)
    yield Program(f"Astrometry: Gauss's method on {lanes:,} arcs", gauss, sample(lanes, 3))
    lanes = ACCELERATOR_SEARCH_LANES
    search = jax.vmap(trial_orbits.search)
    yield Program(f"Astrometry: trial orbits for {lanes:,} arcs", search, sample(lanes, 6))


@group
def astrometry() -> Iterator[Program]:
    shape = tiles.ACCELERATOR
    lanes, rows = shape
    states = np.ones((rows, 6))
    lines = Sightlines(states[:, :3], states[:, :3], np.ones((rows, 3, 3)))
    columns = np.ones((rows, 2, 7))
    weight = np.ones((rows, 2, 2))
    matrices = np.ones((rows, 6, 6))
    lane = np.zeros(rows, np.int32)
    whiten = Whitening(weight, np.ones((2, rows, 2)), np.stack([lane, lane]))
    each = np.ones(lanes)
    counts = np.ones(lanes, int)
    goal = optimiser.Goal(counts, counts, each)
    task = tile_programs.Task(goal, Conic(each, each), np.ones((lanes, 6), bool))
    begin = functools.partial(tile_programs.begin, optimizer=None)
    starts = states[:lanes], states[:lanes], np.ones(0), Conic(np.float64(0), np.float64(0))

    yield Program(
        f"Astrometry: linearise {rows:,} rows",
        functools.partial(conic_offsets, shape=shape),
        (states, states[:, 0], lines),
    )
    yield Program(
        f"Astrometry: reduce them to {lanes:,} triangles",
        tile_programs.reduce,
        (columns, columns, states[:lanes], lane, whiten),
    )
    yield Program(
        f"Astrometry: update {lanes:,} orbits",
        functools.partial(tile_programs.update, optimizer=None),
        (jax.eval_shape(begin, *starts), np.ones((lanes, 7, 7)), task, each > 0),
    )
    yield Program(f"Astrometry: begin {lanes:,} orbits", begin, starts)
    yield Program(
        f"Astrometry: perturb {rows:,} rows",
        tile_programs.perturb,
        (columns, columns, matrices, weight, states),
    )
    yield Program(
        f"Astrometry: judge {rows:,} rows",
        tile_programs.judge,
        (columns, columns, states, matrices, weight, lane > 0),
    )


@group
def passes() -> Iterator[Program]:
    states = np.ones((ACCELERATOR_BLOCK, 128, 6))
    each = np.zeros(len(states), np.int32)
    yield Program(
        f"Search for passes, {len(states):,} paths × 128 dates",
        scan_paths,
        (states, states[0], np.True_, each, each),
    )


def piece_of_paths(count: int, dates: int, columns: Columns | None) -> Program:
    """Return the piece that `Planets.paths` would give to an A100."""
    shape = host.piece_shape(count, dates, columns, ACCELERATOR_BLOCK, workers=1)
    planets = jorbit.Planets(EPOCH, EPOCH + 3653)
    parameters = planets.parameters if columns is None else {}
    times = np.full(shape.times, EPOCH)
    batch = arguments.host_batch(np.ones((shape.orbits, 6)), np.array([EPOCH]), times, parameters)
    name = "`Planets`" if columns is None else "`Planets` with the Jacobian"
    return Program(
        f"{name}, {count:,} × {dates:,} dates, as {shape.orbits:,} × {shape.times:,}",
        functools.partial(host.integrate_piece, columns=columns, width=shape.width),
        (planets._setting(), batch),
        shape.orbits * orbit_bytes(shape.times, columns),
    )


@group
def planets() -> Iterator[Program]:
    yield piece_of_paths(100_000, 2, None)


@group
def jacobian() -> Iterator[Program]:
    yield piece_of_paths(4100, 600, Columns())


@group
def gradient() -> Iterator[Program]:
    def loss(states: jax.Array, planets: jorbit.Planets) -> jax.Array:
        return jnp.sum(planets(states, EPOCH, 3652.5) ** 2)

    given = np.ones((100_000, 6)), jorbit.Planets(EPOCH, EPOCH + 3653)
    yield Program("`jax.grad` through `Planets`, 100,000 orbits", jax.grad(loss), given)


@group
def satellites() -> Iterator[Program]:
    for degree, columns in (20, None), (70, None), (70, Columns(("drag", "radiation"))):
        earth = jorbit.Earth(EPOCH, EPOCH + 2, degree, drag=0.02, radiation=0.02)
        setting = earth._setting()
        force_bytes = setting.system.scales.force_bytes
        shape = host.piece_shape(30_000, 2, columns, ACCELERATOR_BLOCK, 1, force_bytes)
        batch = arguments.host_batch(
            np.ones((shape.orbits, 6)), np.zeros(1), np.ones(shape.times), earth.parameters
        )
        name = f"`Earth` at degree {degree}" + (" with the Jacobian" if columns else "")
        yield Program(
            f"{name}, 30,000 × 2 dates, as {shape.orbits:,} × {shape.times}",
            functools.partial(host.integrate_piece, columns=columns, width=shape.width),
            (setting, batch),
            shape.orbits * orbit_bytes(shape.times, columns, force_bytes),
        )


@group
def collisions() -> Iterator[Program]:
    states = np.ones((10_000, 6))
    covariances = np.ones((10_000, 6, 6))
    given = states, covariances, states, covariances, 0.01, jorbit.GM_EARTH
    yield Program(
        "`collision_probability`, 10,000 conjunctions", jorbit.collision_probability, given
    )


@functools.cache
def absent_device() -> jax.sharding.Sharding:
    jax.devices()
    topology = xla_bridge._topology_factories["cuda"]("", target_config=A100, topology="1x1x1")
    return jax.sharding.make_single_device_sharding(topology._make_compile_only_devices()[0])


def describe(program: Program, *, each_loop: bool) -> bool:
    """Print a program's row of the table, and return whether its memory is as foreseen."""

    def on_device(x: np.ndarray) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x), sharding=absent_device())

    shapes = jax.tree.map(on_device, program.arguments)
    compiled = jax.jit(program.function).lower(*shapes).compile()
    top = read_listing(compiled.as_text())
    stretches = [stretch for _, stretch in top.flattened()]
    memory = compiled.memory_analysis()
    cells = [
        program.name,
        sum(stretch.kernels for stretch in stretches),
        len(stretches) - 1,
        sum(stretch.waits for stretch in stretches),
        f"{memory.temp_size_in_bytes / 1e6:,.1f}",
        f"{memory.output_size_in_bytes / 1e6:,.1f}",
    ]
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    if each_loop:
        for depth, stretch in top.flattened():
            counts = f"{stretch.kernels} kernels, {stretch.waits} waits"
            print(f"{'  ' * (depth + 1)}{counts}, {stretch.written / 1e6:,.1f} MB written")
    return memory.temp_size_in_bytes + memory.output_size_in_bytes <= program.foreseen


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; all by default")
    parser.add_argument("--loops", action="store_true", help="list one pass through each loop")
    options = parser.parse_args()
    if not set(options.groups) <= set(GROUPS):
        parser.error(f"choose from {', '.join(GROUPS)}")
    # JAX reads both when it first looks for devices. Tuning and CUB's sort would need a real one.
    jax.config.update("jax_platforms", "cpu")
    os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"
    absent_device()

    print(f"Compiled for an A100 by jax {jax.__version__}, and not run.")
    print(f"The budget of a piece is {BUDGET / 1e6:,.0f} MB.\n")
    print("| Program | Kernels | Loops | Waits | Scratch, MB | Results, MB |")
    print("| --- " * 6 + "|")
    programs = (program for name in options.groups or GROUPS for program in GROUPS[name]())
    with mock.patch.object(jax, "local_devices", return_value=[STAND_IN]):
        too_large = [one.name for one in programs if not describe(one, each_loop=options.loops)]
    if too_large:
        sys.exit(f"These take more memory than was foreseen: {'; '.join(too_large)}.")


if __name__ == "__main__":
    main()
