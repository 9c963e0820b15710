"""How per-pixel loops are compiled."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Array = NDArray[Any]
_Result = TypeVar("_Result")

# Unsigned indices spare numba its check for negative ones, which stops vectorisation.
index = np.uint32


class _Announcer(event.Listener):
    """Explains the wait, once."""

    said = False

    def on_start(self, compiling: Any) -> None:
        if not self.said and compiling.data["dispatcher"].__module__.startswith("bigenhance"):
            self.said = True
            logging.getLogger("bigenhance").info("compiling for this machine: slow this time only")

    def on_end(self, compiled: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def kernel(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Compile on first use, release the GIL, and keep NaN semantics: NaN marks missing data."""
    options: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no folder to cache in, as in a read-only container
        return numba.njit(function, **options)
