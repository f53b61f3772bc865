"""A folder of compiled code, whose entries are written whole, checked when read, and removed when long unused."""

import contextlib
import hashlib
import os
import re
import secrets
import stat
import time
from pathlib import Path

from jorbit.runtime.interrupts import unfinished

# Every upgrade of jorbit or JAX orphans the entries before it.
MAX_AGE_DAYS, MAX_BYTES = 30, 1_000_000_000
# Nothing else is ever removed, in case the folder is not ours alone. The second form is that of JAX's own cache.
_ENTRY = re.compile(r"[0-9a-f]{40}(\.\w+)?|.+-[0-9a-f]{64}-(cache|atime)")
_DIGEST = 32  # bytes


def is_private(status: os.stat_result) -> bool:
    """Return whether a file or folder is this user's, and nobody else can write to it."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


class Shelf:
    """Bytes by key. Whatever goes wrong, from a full disk to a damaged entry, costs only a compilation.

    Args:
        machine: all that an entry depends on besides its key. Machines that differ can then share the folder.
    """

    def __init__(self, folder: Path, machine: str) -> None:
        self.folder, self.machine, self.pruned = folder, machine, False

    def _file(self, key: str) -> Path:
        return self.folder / hashlib.sha256((self.machine + key).encode()).hexdigest()[:40]

    def get(self, key: str) -> bytes | None:
        """Return an entry, unless it is missing, damaged, or could have been written by someone else."""
        path = self._file(key)
        try:
            with os.fdopen(
                os.open(path, os.O_RDONLY | _flags("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY")), "rb"
            ) as file:
                # Asked of the open file, the answer holds even if the folder is swapped meanwhile.
                content = file.read() if is_private(os.fstat(file.fileno())) else None
        except OSError:
            return None
        if not content or _digest(path, content[_DIGEST:]) != content[:_DIGEST]:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return content[_DIGEST:]

    def put(self, key: str, value: bytes) -> None:
        """Add an entry, or replace one."""
        path = self._file(key)
        with (
            contextlib.suppress(OSError),
            unfinished(path.with_suffix(f".{secrets.token_hex(4)}")) as temporary,
        ):
            temporary.touch(0o600, exist_ok=False)
            temporary.write_bytes(_digest(path, value) + value)
            temporary.replace(path)
        if not self.pruned:  # a run that adds nothing need not spend the time
            self.pruned = True
            self.prune()

    def prune(self) -> None:
        """Remove the entries that are too old, and then the least recently used, down to the limit on size."""
        entries, total = [], 0
        for path in self.folder.glob("*"):
            with contextlib.suppress(OSError):  # another process may be pruning too
                if _ENTRY.fullmatch(path.name):
                    entries.append((path.lstat(), path))
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > MAX_BYTES or time.time() - status.st_mtime > MAX_AGE_DAYS * 86_400:
                with contextlib.suppress(OSError):
                    path.unlink()


def _digest(path: Path, value: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + value).digest()


def _flags(*names: str) -> int:
    """Return those of the flags for `os.open` that this system has."""
    return sum(getattr(os, name, 0) for name in names)
