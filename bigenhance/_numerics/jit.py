"""How per-pixel loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Array = NDArray[Any]
_Result = TypeVar("_Result")

# Unsigned indices spare numba its check for negative ones, which stops vectorisation.
index = np.uint32


def kernel(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Compile on first use, release the GIL, and keep NaN semantics: NaN marks missing data."""
    options: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no folder to cache in, as in a read-only container
        return numba.njit(function, **options)
