"""The folder in which compiled code is kept between runs.

It has two parts. `programs/` holds jorbit's stored programs (see `programs.py`), and `xla/` holds
JAX's own persistent cache, in a folder for each kind of machine. Whoever can write to either could
run code as the user, so both must be private.
"""

import contextlib
import hashlib
import os
import platform
import re
import secrets
import stat
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

from jorbit.constants import DAY_S
from jorbit.runtime import unofficial
from jorbit.runtime.batching import cores
from jorbit.runtime.interrupts import unfinished

# An entry is removed this long after its last use, since an upgrade of jorbit or JAX leaves entries
# that nothing will read again. `use_cache`'s docstring and docs/catalogues.md quote both limits.
MAX_AGE_DAYS = 30
MAX_BYTES = 1_000_000_000  # for each of programs/ and xla/
# JAX's default of a second would leave out the many small programs that a command waits for.
_MIN_COMPILE_SECONDS = 0.02
_NAME_LENGTH = 40  # hexadecimal digits
_CHECKSUM_BYTES = 32
# Our entries, then JAX's. Nothing else is ever removed, in case the folder holds other files.
_ENTRY_NAME = re.compile(r"[0-9a-f]{40}(\.\w+)?|.+-[0-9a-f]{64}-(cache|atime)")
# Follow no link and wait on no pipe, on the systems that have these flags.
_READ_FLAGS = os.O_RDONLY | sum(
    getattr(os, name, 0) for name in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY")
)


class DiskCache:
    """Bytes by key, in a folder. A full disk or a damaged entry costs only a compilation.

    Args:
        machine: a description of the machine. Machines that differ can share the folder.
    """

    def __init__(self, folder: Path, machine: str) -> None:
        self.folder = folder
        self.machine = machine

    def path(self, key: str) -> Path:
        """Return the file that holds a key's entry."""
        return self.folder / _hashed_name(self.machine + key)

    def get(self, key: str) -> bytes | None:
        """Return an entry, or None if it is missing, damaged, or writable by someone else."""
        path = self.path(key)
        try:
            with os.fdopen(os.open(path, _READ_FLAGS), "rb") as file:
                # Asked of the open file, the answer holds even if the folder is swapped meanwhile.
                if not _is_private(os.fstat(file.fileno())):
                    return None
                checksum = file.read(_CHECKSUM_BYTES)
                value = file.read()
        except OSError:
            return None
        if checksum != _checksum(path, value):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return value

    def put(self, key: str, value: bytes) -> None:
        """Add or replace an entry, atomically."""
        path = self.path(key)
        temporary = path.with_suffix(f".{secrets.token_hex(4)}")
        with contextlib.suppress(OSError), unfinished(temporary):
            temporary.touch(0o600, exist_ok=False)
            temporary.write_bytes(_checksum(path, value) + value)
            temporary.replace(path)


program_cache: DiskCache | None = None
"""Where stored programs are kept, once `use_cache` has been called."""


def _hashed_name(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:_NAME_LENGTH]


def _checksum(path: Path, value: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + value).digest()


def _is_private(status: os.stat_result) -> bool:
    """Return whether a file or folder is this user's, and nobody else can write to it."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _entries(folder: str | Path) -> Iterator[tuple[str, os.stat_result]]:
    """Yield the path and status of each cache entry in a folder, or in any folder below it."""
    # Another process may be pruning too, so anything may vanish.
    with contextlib.suppress(OSError), os.scandir(folder) as listing:
        for item in listing:
            with contextlib.suppress(OSError):
                if item.is_dir(follow_symlinks=False):
                    yield from _entries(item.path)
                elif _ENTRY_NAME.fullmatch(item.name):
                    yield item.path, item.stat(follow_symlinks=False)


def prune(folder: Path) -> None:
    """Remove entries that are empty or too old, then the least recently used, to `MAX_BYTES`."""
    entries = dict(_entries(folder))
    last_use = {path: max(status.st_atime, status.st_mtime) for path, status in entries.items()}
    oldest_kept = time.time() - MAX_AGE_DAYS * DAY_S
    total_bytes = 0
    for path in sorted(entries, key=last_use.__getitem__, reverse=True):
        size = entries[path].st_size
        total_bytes += size
        # A full disk or Ctrl-C can leave an entry of JAX's empty, and JAX never replaces one.
        abandoned = size == 0 and path.endswith("-cache")
        if abandoned or total_bytes > MAX_BYTES or last_use[path] < oldest_kept:
            with contextlib.suppress(OSError):
                Path(path).unlink()


def _listed_features() -> str:
    """Return the processor's features as Linux lists them, or else the name of the host."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open(encoding="utf-8") as lines:
        for line in lines:
            if re.match(r"(flags|Features|features|isa)\s*:", line):
                return line
    return platform.node()


def _machine() -> str:
    """Return all that decides whether code that was compiled elsewhere runs here, and runs well."""
    features = unofficial.processor_features()
    return repr((platform.system(), platform.machine(), features, _listed_features(), cores()))


def _make_private(folder: Path, parts: list[Path]) -> bool:
    """Make a folder and its parts, and return whether this user alone can write to them all."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    top = folder.stat()
    if not _is_private(top):
        return False
    for part in parts:
        part.mkdir(0o700, exist_ok=True)
        mode = part.lstat().st_mode
        # A common umask lets the group write, which was harmless if the group could not enter.
        was_exposed = mode & stat.S_IWOTH or top.st_mode & stat.S_IXGRP
        if stat.S_ISDIR(mode) and mode & stat.S_IWGRP and not was_exposed:
            part.chmod(0o700)
        if part.is_symlink() or not _is_private(part.lstat()):
            return False
    return True


def _default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jorbit"


def _set_jax_cache(folder: Path) -> None:
    """Point JAX's persistent cache at a folder."""
    unofficial.reset_jax_cache()  # first, since it may fail
    # XLA's own caches for GPUs would put files in the folder that are never pruned.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _MIN_COMPILE_SECONDS)
    jax.config.update("jax_compilation_cache_dir", str(folder))


def use_cache(
    folder: str | os.PathLike[str] | None = None, *, report: Callable[[str], object] = warnings.warn
) -> Path | None:
    """Keep compiled code on disk, so that later runs start at once.

    Return the folder, or None if none is used. This sets `jax_compilation_cache_dir`, so your own
    compiled functions are kept too. It removes the entries that were not used for 30 days, and
    trims each of the cache's two parts to 1 GB.

    Args:
        folder: by default $JORBIT_CACHE, where an empty value turns the cache off, or else
            ~/.cache/jorbit.
        report: is told if the folder is not private. Whoever can write to it could run code as
            you, so it is not used.
    """
    global program_cache
    chosen = os.environ.get("JORBIT_CACHE") if folder is None else folder
    if chosen == "":
        return None
    try:
        machine = _machine()
        folder = Path(chosen or _default_folder()).expanduser().absolute()
        programs = folder / "programs"
        xla = folder / "xla"
        xla_for_machine = xla / _hashed_name(machine)
        if not _make_private(folder, [programs, xla, xla_for_machine]):
            report(
                f"{folder}: others can write to this cache, so it is not used. "
                "Make it private, or set JORBIT_CACHE."
            )
            return None
        if not os.access(xla_for_machine, os.W_OK):  # JAX would warn of every entry
            program_cache = DiskCache(programs, machine)
            return folder
        _set_jax_cache(xla_for_machine)
    except (OSError, RuntimeError):  # no home, or a read-only one: only speed is lost
        return None
    except unofficial.NAME_LOST as error:
        report(
            "The cache of compiled code does not work with this JAX or NumPy, "
            f"so it is not used: {error}"
        )
        return None
    prune(programs)
    prune(xla)
    program_cache = DiskCache(programs, machine)
    return folder
