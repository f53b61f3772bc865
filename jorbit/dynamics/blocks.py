"""Many orbits, integrated in blocks that share their steps.

A block evaluates the ephemeris once for all its orbits, and its arithmetic runs in vector registers.
An orbit in an encounter shortens its block's steps for a while, which costs less than integrating it
again alone. One that hits a body or uses up its steps leaves the block, and the others go on.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jorbit.constants import GM_SUN
from jorbit.dynamics.chebyshev import Series
from jorbit.dynamics.forces import Forces
from jorbit.dynamics.integration import integrate
from jorbit.dynamics.stepping import Control
from jorbit.dynamics.variations import Inputs, Problem
from jorbit.runtime.lanes import cores

# On a CPU the time for each orbit is flat from 32 to 128 orbits a block, and grows on either side.
BLOCK_SIZE = 64
# A full block costs about as much as this many orbits alone, so smaller groups are not worth one.
SMALLEST_GROUP = 6

# XLA's CPU back end otherwise leaves half of an AVX-512 register unused.
_integrate = jax.jit(integrate, compiler_options={"xla_cpu_prefer_vector_width": 512})


class Paths(NamedTuple):
    """The paths of n orbits at m times, NaN where not reached."""

    states: Float[np.ndarray, "n m 6"]
    jacobian: Float[np.ndarray, "n m 6 k"]
    status: Int[np.ndarray, " n"]
    reached: Float[np.ndarray, "n 2"]
    """How many days forward and backward the integration went."""


def _perihelion_time(states: np.ndarray) -> Float[np.ndarray, " n"]:
    """Return perihelion distance over perihelion speed, which sets an orbit's shortest steps."""
    r, v = states[:, :3], states[:, 3:]
    with np.errstate(all="ignore"):
        h2 = (np.cross(r, v) ** 2).sum(axis=1)
        energy = (v * v).sum(axis=1) - 2 * GM_SUN / np.linalg.norm(r, axis=1)
        e = np.sqrt(np.maximum(1 + h2 * energy / GM_SUN**2, 0))
        return h2**1.5 / (GM_SUN * (1 + e)) ** 2


def _plan(states: np.ndarray, clocks: np.ndarray, size: int) -> list[tuple[np.ndarray, int]]:
    """Return the rows and the width of each block: like orbits together, among those with one clock."""
    _, group, counts = np.unique(clocks, axis=0, return_inverse=True, return_counts=True)
    order = np.lexsort((_perihelion_time(states), group.ravel()))
    blocks = []
    for rows in np.split(order, np.cumsum(counts)[:-1]):
        width = size if len(rows) >= SMALLEST_GROUP else 1
        blocks += [(rows[first : first + width], width) for first in range(0, len(rows), width)]
    return blocks


def _directions(count: int, width: int) -> dict[int, Any]:
    """Return unit directions along the state (leaf 0 of Inputs) and, for nine, A1 to A3 (leaf 2)."""
    units = np.repeat(np.eye(count)[:, :, None], width, axis=2)
    return {leaf: part for leaf, part in ((0, units[:, :6]), (2, units[:, 6:])) if part.size}


def propagate_blocks(
    series: Series,
    control: Control,
    forces: Forces,
    states: Float[np.ndarray, "n 6"],
    epochs: Float[np.ndarray, " n"],
    times: Float[np.ndarray, "#n m"],
    nongravitational: Float[np.ndarray, "n 3"],
    *,
    derivatives: int = 0,
    block_size: int = BLOCK_SIZE,
) -> Paths:
    """Integrate every orbit to the Julian dates `times`, with a Jacobian of 0, 6 or 9 columns."""
    n, m = len(states), times.shape[1]
    paths = Paths(np.empty((n, m, 6)), np.empty((n, m, 6, derivatives)), np.zeros(n, int), np.zeros((n, 2)))
    if n * m == 0:
        return paths
    blocks = _plan(states, np.column_stack([epochs, times] if len(times) > 1 else [epochs]), block_size)
    times = np.broadcast_to(times, (n, m))
    pushed = derivatives == 9 or nongravitational.any()
    # Few shapes, so few compilations.
    padded = max(8, 1 << (m - 1).bit_length())

    def solve(rows: np.ndarray, width: int, dt: np.ndarray) -> Any:
        filled = np.resize(rows, width)
        push: Any = nongravitational[filled].T if pushed else None
        start: Any = states[filled].T
        inputs = Inputs(start, epochs[rows[0]], forces._replace(nongravitational=push))
        # A thread does not inherit a setting that the caller made in a `with` block.
        with jax.enable_x64(True):
            problem = Problem(series, inputs, _directions(derivatives, width))
            return jax.device_get(_integrate(problem, control, np.pad(dt, (0, padded - m), mode="edge")))

    def run(block: tuple[np.ndarray, int]) -> None:
        rows, width = block
        path, count = solve(rows, width, times[rows[0]] - epochs[rows[0]]), len(rows)
        found = path.states[:m, :, :count].transpose(2, 0, 1)
        jacobian = path.variations[:m, :, :, :count].transpose(3, 0, 2, 1)
        paths.states[rows], paths.jacobian[rows] = found, np.where(np.isnan(found[..., None]), np.nan, jacobian)
        paths.status[rows], paths.reached[rows] = path.status[:count], path.reached.T[:count]

    # Compile each width here, on no times at all, or every thread would compile it.
    for width, rows in {width: rows for rows, width in blocks}.items():
        solve(rows, width, np.full(m, np.nan))
    # XLA runs a loop of small kernels on one core, so the blocks are dealt out to threads.
    pool = ThreadPoolExecutor(cores())
    try:
        list(pool.map(run, blocks))
    finally:
        pool.shutdown(cancel_futures=True)
    return paths
