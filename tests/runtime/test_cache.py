import functools
import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jorbit
from jorbit.fitting.compiled_loop import Settings
from jorbit.runtime import cache, programs, unofficial
from jorbit.runtime.cache import DiskCache
from jorbit.runtime.programs import UnnamedError, describe

pytestmark = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX owners")


@pytest.fixture
def use_cache(monkeypatch):
    """`use_cache`, leaving this run's own cache in place. It returns the folder and the notes."""
    monkeypatch.setattr(cache, "program_cache", None)
    monkeypatch.setattr(cache, "_set_jax_cache", lambda *_: None)

    def use(*folder):
        notes = []
        return jorbit.use_cache(*folder, report=notes.append), notes

    return use


def test_the_cache_is_made_private_and_can_be_turned_off(use_cache, tmp_path, monkeypatch):
    monkeypatch.delenv("JORBIT_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert use_cache() == (tmp_path / "jorbit", [])
    assert [path.stat().st_mode & 0o777 for path in tmp_path.rglob("*")] == [0o700] * 4
    (tmp_path / "jorbit/xla").chmod(0o775)  # as a umask of 002 leaves it
    assert use_cache() == (tmp_path / "jorbit", [])
    monkeypatch.setenv("JORBIT_CACHE", "")
    assert use_cache() == (None, [])


@pytest.mark.parametrize("part", [".", "programs", "xla"])
def test_a_cache_that_others_can_write_to_is_unused(use_cache, tmp_path, part):
    use_cache(tmp_path)
    (tmp_path / part).chmod(0o777)
    folder, (note,) = use_cache(tmp_path)
    assert folder is None and "others can write" in note


def test_another_users_cache_is_unused(use_cache, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
    assert use_cache(tmp_path)[0] is None


def test_a_program_is_kept_for_one_kind_of_processor(use_cache, tmp_path, monkeypatch):
    use_cache(tmp_path)
    cache.program_cache.put("key", b"code")
    use_cache(tmp_path)
    assert cache.program_cache.get("key") == b"code"
    fewer = unofficial.processor_features()[1:]
    monkeypatch.setattr(unofficial, "processor_features", lambda: fewer)
    use_cache(tmp_path)
    assert cache.program_cache.get("key") is None


def _link(path):
    path.symlink_to(path.rename(path.with_name("elsewhere")))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: os.truncate(path, 34),
        lambda path: os.truncate(path, 0),
        lambda path: path.chmod(0o666),
        _link,
    ],
)
def test_an_entry_that_is_damaged_or_exposed_is_ignored_and_replaced(tmp_path, spoil):
    entries = DiskCache(tmp_path, "")
    entries.put("key", b"code")
    spoil(*tmp_path.iterdir())
    assert entries.get("key") is None
    entries.put("key", b"code")
    assert entries.get("key") == b"code"


def test_old_entries_go_and_then_the_least_recently_used(tmp_path, monkeypatch):
    entries = DiskCache(tmp_path, "")
    (tmp_path / "notes.txt").touch()
    os.utime(tmp_path / "notes.txt", (0, 0))
    for days in 40, 20, 10, 5:
        entries.put(f"{days}", bytes(968))
        os.utime(entries.path(f"{days}"), (time.time() - days * 86_400,) * 2)
    entries.put("0", bytes(968))
    cache.prune(tmp_path)
    assert not entries.get("40") and entries.get("20")
    monkeypatch.setattr(cache, "MAX_BYTES", 3000)
    cache.prune(tmp_path)
    assert [days for days in (20, 10, 5, 0) if entries.get(f"{days}")] == [20, 5, 0]
    assert (tmp_path / "notes.txt").exists()


TRACES = []


def root(matrix, *, scale):
    TRACES.append(scale)
    return {"root": scale * jnp.linalg.cholesky(matrix)}


def test_a_stored_program_is_not_traced_again_unless_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "program_cache", DiskCache(tmp_path, ""))
    monkeypatch.setattr(programs, "_OUR_PACKAGE", __name__.partition(".")[0])

    def fresh(scale):
        return programs.stored(root, static=("scale",))(4 * np.eye(2), scale=scale)["root"][0, 0]

    assert (fresh(1), fresh(1), fresh(3), TRACES) == (2, 2, 6, [1, 3])
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert (fresh(1), fresh(1), TRACES) == (2, 2, [1, 3, 1])


def test_a_stored_program_runs_inside_other_compiled_code():
    quick = programs.stored(jorbit.solve_barker, quick_compile=True)
    assert jax.jit(lambda x: x + quick(np.float64(4 / 3)) + quick(x))(0.0) == pytest.approx(1)


def test_our_functions_are_told_apart_by_what_they_hold_and_a_users_are_never_kept():
    first, again, other = (
        Settings(jorbit.levenberg_marquardt(max_step=step)) for step in (1.0, 1.0, 2.0)
    )
    assert describe(first) == describe(again) != describe(other)
    assert describe(jax.tree.structure(jax.tree_util.Partial(jorbit.propagate)))
    disguised = functools.wraps(jorbit.propagate)(lambda *_: 0)
    for foreign in (
        root,
        jax.jit(root),
        disguised,
        Settings(optax.sgd(0.1)),
        jax.tree_util.Partial(root),
    ):
        with pytest.raises(UnnamedError):
            describe(
                jax.tree.structure(foreign) if isinstance(foreign, functools.partial) else foreign
            )


def test_two_transformations_of_one_function_have_different_keys():
    function = jorbit.solve_barker
    variants = [
        function,
        jax.vmap(function),
        jax.vmap(function, in_axes=1),
        jax.vmap(function, out_axes=1),
        jax.grad(function),
        jax.jacfwd(function),
        jax.jacfwd(function, argnums=1),
    ]
    assert len(set(map(describe, variants))) == len(variants)
    assert describe(jax.vmap(function)) == describe(jax.vmap(function))


SCRIPT = """
import jax, jorbit, sys
from jorbit.runtime.programs import stored
jax.config.update("jax_enable_x64", True)
jax.jit(lambda x: x - 1)(1.0)  # JAX has now looked for a cache, and found none
folder = jorbit.use_cache(sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
assert stored(jorbit.solve_barker)(0.0).item() == 0
assert len(list(folder.glob("programs/*"))) == 1 and not list(folder.glob("xla/*/jit_stage*"))
jax.monitoring.register_event_listener(lambda event, **_: event.endswith("cache_hits") and print("hit"))
for run in range(3):
    jax.clear_caches()
    assert jax.jit(lambda x: x + 1)(1.0).item() == 2
    if run == 0:
        for entry in folder.glob("xla/*/jit__lambda*"):
            entry.write_bytes(b"")
            print("emptied")
        jorbit.use_cache(folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
"""


def test_jax_keeps_a_users_programs_but_not_ours_and_an_empty_entry_goes(tmp_path, environment):
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT, tmp_path], env=environment, capture_output=True, text=True
    )
    assert (run.stdout.split(), run.stderr) == (["emptied", "hit"], "")


@pytest.mark.parametrize(
    "path",
    [
        "jax._src.config.persistent_cache_min_compile_time_secs",
        "jax.experimental.compilation_cache.compilation_cache.reset_cache",
    ],
)
def test_a_lost_name_of_jax_turns_the_cache_off(tmp_path, monkeypatch, path):
    monkeypatch.setattr(cache, "program_cache", None)
    monkeypatch.delattr(path)
    before = jax.config.jax_compilation_cache_dir
    notes = []
    assert jorbit.use_cache(tmp_path, report=notes.append) is None
    assert path.rpartition(".")[2] in notes[0]
    assert (cache.program_cache, jax.config.jax_compilation_cache_dir) == (None, before)


def test_a_program_runs_though_jax_cannot_save_it(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "program_cache", DiskCache(tmp_path, ""))
    monkeypatch.delattr("jax.experimental.serialize_executable.serialize")
    assert programs.stored(jorbit.solve_barker)(4 / 3) == pytest.approx(1)
    assert not list(tmp_path.iterdir())
