"""One job across several processes or machines."""

import os
import platform
from collections.abc import Sequence
from pathlib import Path

import jax

from jorbit.errors import InputError
from jorbit.runtime.unofficial import gather_text

# Shares of equal size can still end hours apart, and the first to finish must wait for the rest.
_WAIT_AT_END = 7 * 86_400  # seconds
_WAIT_AT_START = 300  # seconds, as JAX itself waits


def gpu_share(gpus: int, hosts: Sequence[str], process_id: int) -> list[int]:
    """Return the GPUs of its host that a process may use. `hosts` names every process's host."""
    if not gpus:
        return []
    host = hosts[process_id]
    rank_on_host = hosts[:process_id].count(host)
    return list(range(rank_on_host % gpus, gpus, hosts.count(host)))


def _claim_gpus(process_id: int) -> None:
    """Share a host's GPUs among its processes, which would each reserve most of every GPU."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible is None:
        gpus = len(list(Path("/dev").glob("nvidia[0-9]*")))
    else:
        gpus = len(visible.replace(",", " ").split())
    hosts = gather_text(f"{platform.node()} {visible}", _WAIT_AT_START)
    if not gpus or len(set(hosts)) == len(hosts):
        return
    if jax.config.read("jax_cuda_visible_devices") != "all":
        return  # a scheduler, or JAX_LOCAL_DEVICE_IDS, has chosen already
    share = gpu_share(gpus, hosts, process_id)
    jax.config.update("jax_cuda_visible_devices", ",".join(map(str, share)))
    if hosts.count(hosts[process_id]) > gpus:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def join_cluster(
    coordinator: str | None = None, processes: int | None = None, process_id: int | None = None
) -> None:
    """Join the other processes through `jax.distributed`. SLURM and Open MPI need no arguments."""
    given = [value is not None for value in (coordinator, processes, process_id)]
    if any(given) and not all(given):
        raise InputError(
            "Give the coordinator, the number of processes and this process's id together, or none."
        )
    if processes is not None and process_id is not None and not 0 <= process_id < processes:
        raise InputError(f"The process id must be from 0 to {processes - 1}, but is {process_id}.")
    # The processes exchange no arrays, so they need open no port for that.
    jax.config.update("jax_cpu_collectives_implementation", None)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            coordinator_bind_address=coordinator,
            shutdown_timeout_seconds=_WAIT_AT_END,
        )
        if process_id is not None:
            _claim_gpus(process_id)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the other processes: {error} Start under SLURM, or name a coordinator."
        ) from None


def my_share(count: int) -> slice:
    """Return this process's part of `count` items."""
    index = jax.process_index()
    processes = jax.process_count()
    return slice(count * index // processes, count * (index + 1) // processes)


def my_part(out: str | os.PathLike[str] | None) -> Path | None:
    """Return the file that this process writes in place of `out`. None is standard output."""
    processes = jax.process_count()
    if out is None:
        if processes > 1:
            raise InputError("Several processes cannot share standard output. Name an output file.")
        return None
    path = Path(out)
    if processes == 1:
        return path
    return path.with_stem(f"{path.stem}.part-{jax.process_index():05}-of-{processes:05}")
