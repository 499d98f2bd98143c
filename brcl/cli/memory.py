"""Having the C allocator reuse the memory of one batch for the next."""

import ctypes
import os
import platform
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_IDLE_BYTES = 2**29
_LARGEST_BLOCK_BYTES = 2**25  # glibc's own upper limit


@cache
def keep_freed_memory() -> None:
    """Let glibc's malloc hold up to 512 MiB of freed memory, for the rest of the process.

    By default it hands memory back once at most 64 MiB lie idle, so a loop over equal batches
    faults the same pages in again on every pass. Nothing changes under another C library, or if
    the environment already tunes malloc.
    """
    tuned = "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "") or any(
        name.startswith("MALLOC_") and name.endswith("_") for name in os.environ
    )
    if platform.libc_ver()[0] == "glibc" and not tuned:
        mallopt = ctypes.CDLL(None).mallopt
        # Setting either threshold stops the other from adapting, so both are set or neither.
        if mallopt(_M_MMAP_THRESHOLD, _LARGEST_BLOCK_BYTES):
            mallopt(_M_TRIM_THRESHOLD, _IDLE_BYTES)
