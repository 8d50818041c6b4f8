"""Has the C library give freed memory back, which suits a process that runs for months."""

import ctypes
from contextlib import suppress

_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_LARGE_BYTES = 128 * 1024


def return_freed_memory() -> None:
    """Left alone, glibc keeps as much as the largest array ever freed, and a heap for each thread.

    Other C libraries have no such settings, and need none.
    """
    with suppress(AttributeError, OSError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
        mallopt(_M_ARENA_MAX, 1)
