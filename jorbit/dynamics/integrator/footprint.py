"""The memory that an integration takes on its device.

The constants bound what XLA's compiler reports for an A100: see `experiments/gpu_programs.py`.
"""

from jorbit.dynamics.integrator.variations import Columns
from jorbit.runtime.budget import most_at_once

_STATE_BYTES = 48
# A path is held as the loop fills it, turned to the order of the result, and as the result. The
# fourth copy covers the times and their order.
_COPIES_OF_A_PATH = 4
# The arrays of one step, for an orbit's state or one column of its Jacobian.
_STEP_BYTES = 16_000


def orbit_bytes(times: int, columns: Columns | None, force_bytes: int = 0) -> int:
    """Return a bound on the scratch and results for one orbit of a block.

    `force_bytes` is the system's `Scales.force_bytes`.
    """
    vectors = 1 if columns is None else 1 + 6 + len(columns)
    return force_bytes + vectors * (_STEP_BYTES + _COPIES_OF_A_PATH * _STATE_BYTES * times)


def most_orbits(times: int, columns: Columns | None, force_bytes: int) -> int:
    """Return how many orbits can be integrated at once within the budget of memory."""
    return most_at_once(orbit_bytes(times, columns, force_bytes))
