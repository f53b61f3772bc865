import socket
import subprocess
import sys

import pytest

from jorbit.runtime.cluster import gpu_share


@pytest.mark.parametrize(
    ("gpus", "hosts", "shares"),
    [
        (4, "aa", [[0, 2], [1, 3]]),
        (2, "abab", [[0], [0], [1], [1]]),
        (2, "aab", [[0], [1], [0, 1]]),
        (2, "aaa", [[0], [1], [0]]),
        (0, "aa", [[], []]),
    ],
)
def test_a_hosts_gpus_are_dealt_out(gpus, hosts, shares):
    assert [gpu_share(gpus, list(hosts), k) for k in range(len(hosts))] == shares


SCRIPT = """
import jax, sys
from jorbit.runtime.cluster import join_cluster
join_cluster(sys.argv[1], 2, int(sys.argv[2]))
print(jax.config.read("jax_cuda_visible_devices"))
"""


def test_processes_on_one_host_claim_different_gpus(environment):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        command = [sys.executable, "-c", SCRIPT, f"127.0.0.1:{probe.getsockname()[1]}"]
    environment = environment | {"CUDA_VISIBLE_DEVICES": "4,5,7"}
    runs = [
        subprocess.Popen([*command, k], env=environment, stdout=subprocess.PIPE, text=True)
        for k in "01"
    ]
    assert [run.communicate(timeout=300)[0].strip() for run in runs] == ["0,2", "1"]
