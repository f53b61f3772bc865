"""Settings, timing and tables for the experiments."""

import contextlib
import os
import platform
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

ROOT = Path(__file__).parents[1]


def read_settings(script: str) -> dict[str, Any]:
    """Return the settings named on the command line, or else the script's own in configs/."""
    path = (
        Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "configs" / f"{Path(script).stem}.toml"
    )
    return tomllib.loads(path.read_text(encoding="utf-8"))


@contextlib.contextmanager
def with_package_of(checkout: Path) -> Iterator[dict[str, str]]:
    """Yield an environment in which `python -P` runs these experiments on another checkout's jorbit."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "jorbit").symlink_to(checkout.resolve() / "jorbit")
        yield os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(ROOT)])}


def seconds(function: Callable[[], Any]) -> float:
    """Return the time of one call, waiting for its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    elapsed = time.perf_counter() - start
    del result
    return elapsed


def race(functions: dict[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """Return each function's best time after a first call. They take turns, so that noise falls on all alike."""
    times = [[seconds(function) for function in functions.values()] for _ in range(repeats + 1)]
    return dict(zip(functions, np.min(times[1:], 0), strict=True))


def print_machine() -> None:
    """Print what the figures were measured on."""
    device = jax.local_devices()[0].device_kind
    print(
        f"Python {platform.python_version()}, jax {jax.__version__}, device {device}, {os.cpu_count()} CPU threads\n"
    )


def print_table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    """Print a Markdown table."""
    header = list(header)
    for row in header, ["---"] * len(header), *rows:
        print(f"| {' | '.join(row)} |")
    print(flush=True)


def peak_memory_gb() -> float:
    """Return the most memory that this process has held."""
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
