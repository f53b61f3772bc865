"""Keeping freed memory for the next array.

glibc gives each large array fresh pages from the system, unless its heap has room. So the heap is
given room, once. Merely forbidding fresh pages would not bound the waste: slivers between aligned
blocks keep them from being reused.
"""

import contextlib
import ctypes
import mmap
import platform

from jorbit.errors import InputError

# The options of mallopt, by their numbers in malloc.h.
_TRIM_THRESHOLD = -1
_TOP_PAD = -2
_MMAP_THRESHOLD = -3
_MMAP_MAX = -4
_ARENA_MAX = -8

_MOST_MB = 2000  # an option's value is an int
_DEFAULT_MMAP_MAX = 65_536
_THREAD_HEAP = 2**26  # bytes


def reuse_memory(memory_mb: float = _MOST_MB) -> bool:
    """Keep freed memory for the next array, which makes repeated calls on large batches faster.

    Otherwise each large result lies in fresh pages, which the system must first map and clear. The
    setting holds for the rest of the process and for every library in it. Call this once, before
    the first computation: later, the largest arrays gain nothing. Return whether it took effect,
    which needs Linux with glibc.

    Args:
        memory_mb: about how much to keep, up to 2,000. Nothing is taken from the system until
            an array uses it.
    """
    if not 0 < memory_mb <= _MOST_MB:
        raise InputError(f"memory_mb must be above 0 and at most {_MOST_MB}, but is {memory_mb}.")
    if platform.libc_ver()[0] != "glibc":
        return False
    size = int(memory_mb * 1e6)
    libc = ctypes.CDLL(None)
    libc.malloc.restype = ctypes.c_void_p
    libc.mallopt(_ARENA_MAX, 1)  # new threads share the main heap
    libc.mallopt(_TOP_PAD, _THREAD_HEAP)  # and older ones keep their own
    libc.mallopt(_MMAP_THRESHOLD, _THREAD_HEAP // 2)
    libc.mallopt(_TRIM_THRESHOLD, size + 2 * _THREAD_HEAP)
    # With mapping forbidden for a moment, one large allocation grows the heap itself.
    libc.mallopt(_MMAP_MAX, 0)
    room = libc.malloc(ctypes.c_size_t(size))
    libc.mallopt(_MMAP_MAX, _DEFAULT_MMAP_MAX)
    if room is None:
        return False
    with contextlib.suppress(AttributeError):  # huge pages make even the first use cheap
        libc.madvise(
            ctypes.c_void_p(room - room % mmap.PAGESIZE), ctypes.c_size_t(size), mmap.MADV_HUGEPAGE
        )
    libc.free(ctypes.c_void_p(room))
    return True
