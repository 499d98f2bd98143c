"""What a command changes in how its own process manages memory."""

import ctypes
import gc
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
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


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Keep the garbage collector from searching what these imports create, now and at exit.

    Nothing changes in a program that has already loaded torch, or has turned the collector off.
    """
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
