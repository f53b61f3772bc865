import subprocess
import sys

import numpy as np
import pytest

import jorbit

SCRIPT = """
import jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
import numpy as np
import jorbit
from tests.support import workloads

states, steps = workloads.mixed(1000)
moved = jorbit.shard(lambda s, t: jorbit.propagate(s, t, 1.0))(states, steps)
assert len(moved.sharding.device_set) == 2
np.testing.assert_allclose(moved, jorbit.propagate(states, steps, 1.0), rtol=1e-11)
np.testing.assert_allclose(jorbit.propagate(moved, -steps, 1.0), states, atol=1e-7)

def fit(times, positions, sigma):
    return jorbit.fit_positions(times, positions, 1.0, sigma=sigma, epoch=0.0)

# Enough problems that LAPACK spreads each step over threads, which could deadlock.
data = workloads.position_fits(1001)[1:4]
sharded, single = jorbit.shard(fit)(*data), fit(*data)
np.testing.assert_array_equal(sharded.status, single.status)
np.testing.assert_allclose(sharded.state, single.state, atol=1e-11)
"""


@pytest.mark.slow
def test_two_devices_give_the_single_device_result(environment):
    subprocess.run([sys.executable, "-c", SCRIPT], env=environment, check=True, timeout=900)


def test_every_argument_needs_the_batch_axis():
    with pytest.raises(jorbit.InputError, match="same first axis"):
        jorbit.shard(jorbit.propagate)(np.ones((4, 6)), np.ones(4), 1.0)
