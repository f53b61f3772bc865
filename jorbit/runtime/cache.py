"""Where the command line keeps compiled code between runs."""

import os
import stat
from collections.abc import Callable
from pathlib import Path

import jax

from jorbit.runtime import programs


def cache_folder(note: Callable[[str], object]) -> Path | None:
    """Return this user's cache, created if need be; None if it is turned off, or is not private."""
    chosen = os.environ.get("JORBIT_CACHE")
    if chosen == "":
        return None
    try:
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jorbit")
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # no home, or a read-only one: only speed is lost
        return None
    # The cache holds machine code, so whoever can write to it could run code as this user.
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        note(f"{folder}: others can write to this cache, so it is not used. Make it private, or set JORBIT_CACHE.")
        return None
    return folder if os.access(folder, os.W_OK) else None


def use_cache(note: Callable[[str], object]) -> None:
    """Keep compiled code in the user's cache."""
    if folder := cache_folder(note):
        jax.config.update("jax_compilation_cache_dir", str(folder / "xla"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
        programs.keep_in(folder / "programs")
