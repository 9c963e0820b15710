"""How per-pixel loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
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


def _copy_four(typing: Any, source: Any, start: Any, target: Any, at: Any) -> Any:
    """``target[at:at + 4] = source[start:start + 4]`` on float32, as one load and one store.

    numba has no vector types, and its slices cost many times the copy.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def address(which: int) -> Any:
            array = context.make_array(signature.args[which])(context, builder, arguments[which])
            four = ir.VectorType(ir.FloatType(), 4).as_pointer()
            return builder.bitcast(builder.gep(array.data, [arguments[which + 1]]), four)

        builder.store(builder.load(address(0), align=4), address(2), align=4)

    return numba.void(source, numba.int64, target, numba.int64), generate


copy_four: Callable[..., None] = intrinsic(_copy_four)
