import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path, environment):
    def python(*arguments, **options):
        return subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            check=True,
            text=True,
            stdout=subprocess.PIPE,
            **options,
        ).stdout

    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=Path(__file__).parents[1],
        check=True,
    )
    python(
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--target",
        "site",
        *map(os.fspath, tmp_path.glob("*.whl")),
    )
    environment = environment | {"PYTHONPATH": str(tmp_path / "site")}
    assert str(tmp_path / "site") in python(
        "-c", "import jorbit; print(jorbit.__file__)", env=environment
    )

    out = python("site/bin/jorbit", "demo", env=environment)
    assert all(
        words in out
        for words in (
            "1.523",
            "0.093",
            "pull of the other planets",
            "1,000,000 draws",
            "SIMUL01: converged",
        )
    )
    assert {path.name for path in tmp_path.glob("jorbit-demo*")} == {
        "jorbit-demo.png",
        "jorbit-demo-simulated.obs",
        "jorbit-demo-simulated.png",
    }
