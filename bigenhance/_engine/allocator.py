"""Keeping malloc from returning a tile's buffers to the system, to fault them in for the next."""

import ctypes
import platform

_LARGEST = 2**25  # that glibc will serve from its heap
# For worker processes, in place of dask's own setting.
ENVIRONMENT = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": _LARGEST}


def keep_freed_memory() -> None:
    """In anyone's process: glibc keeps up to twice the largest block that it has seen freed."""
    bytes(_LARGEST - 2**20)


def use_one_heap() -> None:
    """Only in a process of our own, for it is lasting: reuse memory for buffers of any size."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max, arena_max = -1, -4, -8
        for option, value in ((trim_threshold, 2**28), (mmap_max, 0), (arena_max, 1)):
            ctypes.CDLL(None).mallopt(option, value)
