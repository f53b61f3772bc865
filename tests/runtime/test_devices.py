import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jorbit


@pytest.mark.slow
def test_two_devices_give_the_single_device_result(environment):
    script = Path(__file__).with_name("two_devices.py")
    if jax.__version_info__ < (0, 11):  # its older code generator takes half the time
        flags = os.environ.get("XLA_FLAGS", "")
        environment = environment | {"XLA_FLAGS": f"{flags} --xla_cpu_use_fusion_emitters=false"}
    subprocess.run([sys.executable, script], env=environment, check=True, timeout=900)


def test_every_argument_needs_the_batch_axis():
    with pytest.raises(jorbit.InputError, match="same first axis"):
        jorbit.shard(jorbit.propagate)(np.ones((4, 6)), np.ones(4), 1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": "abacus"}, "no device 'abacus'. It has cpu:0"),
        ({"device": "cpu:99"}, "no device 'cpu:99'"),
        ({"device": "cpu:"}, "no device 'cpu:'"),
        ({"jobs": ["fits"]}, "no job 'fits'"),
        ({"orbits": 0}, "at least 1"),
    ],
)
def test_the_check_of_a_device_refuses_what_it_does_not_know(options, message):
    with pytest.raises(jorbit.InputError, match=message):
        jorbit.check_device(**options)
