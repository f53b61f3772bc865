import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest

import jorbit

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    """Give the workers and subprocesses of a run one cache of compiled code, which is new unless one is named."""
    if not os.environ.get("JORBIT_TEST_CACHE"):
        folder = tempfile.TemporaryDirectory(prefix="jorbit-tests-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JORBIT_TEST_CACHE"] = folder.name
    os.environ["JORBIT_CACHE"] = os.environ["JORBIT_TEST_CACHE"]
    jorbit.use_cache()
    # The quick tests mostly compile, and this more than halves that. Any other run has the compiler that users get.
    if config.option.markexpr == "not slow":
        jax.config.update("jax_disable_most_optimizations", True)
        if jax.__version_info__ < (0, 11):
            os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    os.environ.setdefault(
        "NUMBA_DISABLE_JIT", "1"
    )  # lamberthub would compile for longer than it runs
    gc.set_threshold(100_000, 20, 100)  # tracing makes millions of objects, and little garbage


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and real data, which lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        reason = "the reference data folder ../shared is absent"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture(scope="module")
def unoptimised():
    """Compile a third faster, for slow tests that spend their time compiling. Stored programs are not affected."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="session")
def environment():
    """The environment of a command run by a test."""
    return os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
