"""Tunes the garbage collector, and malloc: freed buffers are kept for the next tile."""

import atexit
import ctypes
import gc
import platform

_LARGEST = 2**25  # bytes: the largest block that glibc will serve from its heap
# For worker processes, in place of dask's own setting.
ENVIRONMENT = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": _LARGEST}


def keep_freed_memory() -> None:
    """Free a large block, as glibc then keeps up to twice that much. Safe in any process."""
    bytes(_LARGEST - 2**20)


def use_one_heap() -> None:
    """Reuse freed buffers of any size. This is permanent, so only for our own processes."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max, arena_max = -1, -4, -8
        for option, value in ((trim_threshold, 2**28), (mmap_max, 0), (arena_max, 1)):
            ctypes.CDLL(None).mallopt(option, value)


def spare_the_collector() -> None:
    """Libraries make half a million lasting objects as they load, and Python would search all of
    them for garbage several times, and again on leaving: a fifth of a short run."""
    gc.set_threshold(20_000, 10, 10)
    atexit.register(gc.freeze)


def dask_setup(worker: object) -> None:
    """dask calls this in each worker process that preloads this module."""
    spare_the_collector()
    use_one_heap()
