"""Keeping malloc from returning a tile's buffers to the system, to fault them in for the next."""

import numpy as np

_LARGEST = 2**25  # that glibc will serve from its heap
# For worker processes, in place of dask's own setting.
ENVIRONMENT = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": _LARGEST}


def keep_freed_memory() -> None:
    """For this process. glibc keeps up to twice the largest block that it has seen freed."""
    np.empty(_LARGEST - 2**20, np.uint8)
