"""Where compiled code is kept between runs."""

import contextlib
import os
import platform
import re
import stat
import warnings
from collections.abc import Callable
from pathlib import Path

from jorbit.runtime import programs
from jorbit.runtime.batching import cores
from jorbit.runtime.disk_cache import Shelf, is_private
from jorbit.runtime.unofficial import NAME_LOST, processor_features, replace_jax_cache

_PARTS = "programs", "xla"


def _machine() -> str:
    """Return what decides whether machine code that was compiled elsewhere runs here, and runs well."""
    listed = (
        platform.node()
    )  # where the system lists no features, no two hosts are taken to be alike
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open(encoding="utf-8") as lines:
        listed = next(
            (line for line in lines if re.match(r"(flags|Features|features|isa)\s*:", line)), listed
        )
    return repr((platform.system(), platform.machine(), processor_features(), listed, cores()))


def _is_safe(folder: Path) -> bool:
    """Make the cache's parts, and return whether this user alone can write to it and to them."""
    if not is_private(top := folder.stat()):
        return False
    for part in (folder / name for name in _PARTS):
        part.mkdir(0o700, exist_ok=True)
        # A common umask lets the group write, which is harmless in a folder that the group cannot enter.
        mode = part.lstat().st_mode
        if (
            stat.S_ISDIR(mode)
            and mode & stat.S_IWGRP
            and not (mode & stat.S_IWOTH or top.st_mode & stat.S_IXGRP)
        ):
            part.chmod(0o700)
        if part.is_symlink() or not is_private(part.lstat()):
            return False
    return True


def use_cache(
    folder: str | os.PathLike[str] | None = None, *, report: Callable[[str], object] = warnings.warn
) -> Path | None:
    """Keep compiled code on disk, so that later runs start at once. Return the folder, or None if none is used.

    This replaces JAX's own persistent cache for the whole process, so your own compiled functions are kept too.
    Entries are removed after 30 days without use, or when either of the two parts exceeds 1 GB.

    Args:
        folder: by default $JORBIT_CACHE, where an empty value turns the cache off, or else ~/.cache/jorbit.
        report: is told if the folder is not private. Whoever can write to it could run code as you, so it is not used.
    """
    chosen = os.environ.get("JORBIT_CACHE") if folder is None else folder
    if chosen == "":
        return None
    try:
        folder = Path(
            chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jorbit"
        )
        folder = folder.expanduser().absolute()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        safe = _is_safe(folder)
    except (OSError, RuntimeError):  # no home, or a read-only one: only speed is lost
        return None
    if not safe:
        report(
            f"{folder}: others can write to this cache, so it is not used. Make it private, or set JORBIT_CACHE."
        )
        return None
    try:
        ours, others = (Shelf(folder / name, _machine()) for name in _PARTS)
        replace_jax_cache(programs.for_jax(others), others.folder)
    except NAME_LOST as error:
        report(
            f"The cache of compiled code does not work with this JAX or NumPy, so it is not used: {error}"
        )
        return None
    programs.keep_on(ours)
    return folder
