import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

# Each says when to interrupt it, and would then never end.
IMPORTING = """
class Stall:
    def find_spec(self, name, *_):
        if name in ("numpy", "jax", "typer"):
            print(flush=True)
            time.sleep(1000)
sys.meta_path.insert(0, Stall())
sys.argv = ["jorbit", "demo"]
runpy.run_module("jorbit", run_name="__main__")
"""
SWALLOWING = """
from jorbit.runtime.interrupts import exit_on_interrupt
exit_on_interrupt()
while True:
    with contextlib.suppress(BaseException):
        print(flush=True)
        time.sleep(1000)
"""
COMPUTING = """
from jorbit.runtime.interrupts import exit_on_interrupt
exit_on_interrupt()
import jax
from jorbit.formats.writers import atomic_write
endless = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.cos, x)).lower(0.0).compile()
with atomic_write("out.csv"):
    threading.Timer(0.2, print, kwargs={"flush": True}).start()
    float(endless(0.0))
"""


@pytest.mark.parametrize(
    "script", [IMPORTING, SWALLOWING, COMPUTING], ids=["importing", "swallowing", "computing"]
)
def test_ctrl_c_exits_130_quietly_and_leaves_nothing(script, tmp_path, environment):
    start = "import contextlib, runpy, signal, sys, threading, time; signal.signal(2, signal.default_int_handler)"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "-c", start + script], cwd=tmp_path, env=environment, **pipes
    ) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert (process.communicate(timeout=60)[1], process.returncode) == (b"", 130)
        finally:
            process.kill()
    assert list(tmp_path.iterdir()) == []
