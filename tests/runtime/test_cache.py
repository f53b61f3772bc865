import os

import jax.numpy as jnp
import numpy as np
import pytest

from jorbit.runtime import programs
from jorbit.runtime.cache import cache_folder


def test_the_cache_is_private_or_unused(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("JORBIT_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder(print) == tmp_path / "jorbit"
    assert cache_folder(print).stat().st_mode & 0o777 == 0o700
    (tmp_path / "jorbit").chmod(0o777)
    assert cache_folder(print) is None
    assert "others can write" in capsys.readouterr().out
    monkeypatch.setenv("JORBIT_CACHE", "")
    assert cache_folder(print) is None


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX owners")
def test_another_users_cache_is_unused(tmp_path, monkeypatch):
    monkeypatch.setenv("JORBIT_CACHE", str(tmp_path))
    monkeypatch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
    assert cache_folder(print) is None


def test_a_stored_program_is_not_traced_again_unless_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "_folder", tmp_path)
    traces = []

    def root(matrix, *, scale):
        traces.append(scale)
        return {"root": scale * jnp.linalg.cholesky(matrix)}

    def fresh(scale):
        return programs.stored(root, static=("scale",))(4 * np.eye(2), scale=scale)["root"][0, 0]

    assert (fresh(1), fresh(1), fresh(3), traces) == (2, 2, 6, [1, 3])
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert (fresh(1), traces) == (2, [1, 3, 1])
