import platform
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

from jorbit.runtime.memory import in_huge_pages

SCRIPT = """
import resource, jax, jorbit
assert jorbit.reuse_memory()
double, x = jax.jit(lambda x: 2 * x), jax.numpy.ones(20_000_000)
for _ in range(24):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    double(x).block_until_ready()
    print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


def test_huge_pages_change_no_result():
    large, small = jnp.arange(5e6), jnp.ones(3)
    result = in_huge_pages({"large": 2 * large, "small": small, "other": 1.5})
    np.testing.assert_array_equal(result["large"], 2 * np.arange(5e6))
    assert result["small"] is small and result["other"] == 1.5


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_repeated_calls_touch_no_fresh_pages(environment):
    faults = subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment).split()
    assert sorted(map(int, faults))[8] < 20  # 80 MB is 20,000 pages, or 40 huge ones
