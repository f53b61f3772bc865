"""Sparing large arrays the cost of fresh pages: by keeping freed memory, or with huge pages.

glibc gives each large array fresh pages from the system, unless its heap has room. So the heap is
given room, once. Merely forbidding fresh pages would not bound the waste: slivers between aligned
blocks keep them from being reused.
"""

import contextlib
import ctypes
import mmap
import platform
import sys
from typing import TypeVar

import jax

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
# In bytes. glibc learns to reuse the memory of smaller arrays, but never of larger ones.
_ALWAYS_FRESH = 2**25

Result = TypeVar("Result")


def _advise_huge_pages(address: int, size: int) -> None:
    """Ask Linux to map memory 2 MB at a time. The advice changes no content, and may be ignored."""
    with contextlib.suppress(AttributeError):  # this system has no such advice
        start = ctypes.c_void_p(address - address % mmap.PAGESIZE)
        ctypes.CDLL(None).madvise(start, ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)


def in_huge_pages(result: Result) -> Result:
    """Return the result of a call that JAX has just started, with huge pages for its large arrays.

    NumPy asks for huge pages and XLA does not, so it stops for the system at every 4 kB that it
    first writes. JAX returns an array before computing it, which leaves time to ask on its behalf.
    """
    if sys.platform != "linux":
        return result
    for array in jax.tree.leaves(result):
        if not isinstance(array, jax.Array) or array.nbytes < _ALWAYS_FRESH:
            continue
        for shard in array.addressable_shards:
            if shard.device.platform == "cpu":
                _advise_huge_pages(shard.data.unsafe_buffer_pointer(), shard.data.nbytes)
    return result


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
    _advise_huge_pages(room, size)  # which makes even the first use cheap
    libc.free(ctypes.c_void_p(room))
    return True
