import socket
import subprocess
import sys

import pytest

from jorbit.cli import app
from jorbit.errors import InputError


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    """Run a command in this process and an empty folder. Return its standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        app(list(map(str, arguments)), standalone_mode=False)
        return capfd.readouterr()

    return run


@pytest.fixture
def refused(run):
    def refused(message, *arguments):
        with pytest.raises(InputError, match=message):
            run(*arguments)

    return refused


@pytest.fixture
def spawn(environment, tmp_path):
    """Start a command as a process of its own."""

    def spawn(*arguments, **variables):
        command = [sys.executable, "-m", "jorbit", *map(str, arguments)]
        return subprocess.Popen(
            command,
            cwd=tmp_path,
            env=environment | variables,
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )

    return spawn


@pytest.fixture
def in_two_processes(spawn):
    """Run a command as two processes that meet on loopback, and wait for both to succeed."""

    def run(*arguments):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            cluster = (
                "--coordinator",
                f"127.0.0.1:{probe.getsockname()[1]}",
                "--processes",
                2,
                "--process-id",
            )
        for process in [spawn(*arguments, *cluster, k) for k in (0, 1)]:
            _, err = process.communicate(timeout=600)
            assert process.returncode == 0, err

    return run
