"""How many fits of a batch are in flight at once, on a CPU and on an accelerator."""

from jorbit.runtime.batching import is_on_cpu
from jorbit.runtime.budget import most_at_once

# These count observations. On a CPU, those that are stepped together stay in the cache.
_CPU_STEP = 6_000
_CPU_GROUP = 80_000
# A step launches the same kernels whatever its size. This gives a row to each thread of an A100.
_ACCELERATOR_STEP = 240_000
# A bound on the scratch for one observation: see `experiments/gpu_programs.py`.
_OBSERVATION_BYTES = 8_000


def fits_in_a_step(observations: int) -> int:
    """Return how many fits, of so many observations each, the optimiser advances together."""
    return max((_CPU_STEP if is_on_cpu() else _ACCELERATOR_STEP) // observations, 1)


def fits_in_a_group(observations: int) -> int:
    """Return how many fits are finished before more are begun, which bounds the memory."""
    affordable = most_at_once(observations * _OBSERVATION_BYTES)
    return min(affordable, max(_CPU_GROUP // observations, 1)) if is_on_cpu() else affordable
