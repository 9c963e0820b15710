"""Halving an image by 2 x 2 means, for pyramids."""

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from bigenhance._numerics.jit import kernel


def halve(samples: NDArray[Any], nodata: float | None = None) -> NDArray[Any]:
    """Means of the 2 x 2 blocks of a ``(c, y, x)`` array; an odd edge has smaller blocks.

    Integers round to nearest with ties to even, so deep levels do not drift brighter. NaN,
    infinities and ``nodata`` are left out; a block with nothing else keeps its first sample.
    """
    dtype = samples.dtype
    channels, height, width = samples.shape
    # numba has no float16.
    samples = np.ascontiguousarray(samples, np.float32 if dtype == np.float16 else dtype)
    out = np.empty((channels, (height + 1) // 2, (width + 1) // 2), samples.dtype)
    whole = dtype.kind != "f"
    if whole and nodata is None and dtype.itemsize < 8:
        _halve_integers(samples, out)
        return out

    missing = np.nan if nodata is None else float(nodata)
    if whole:
        beside, top = missing + 1, highest(dtype)
    else:
        toward = dtype.type(0 if missing else 1)
        beside, top = float(np.nextafter(dtype.type(missing), toward)), np.inf
    _halve_valid(samples, out, whole, missing, beside, top)
    return out.astype(dtype, copy=False)


def highest(dtype: np.dtype[Any]) -> float:
    """The bound to clip a mean to, so that it can be stored as ``dtype``."""
    top = float(np.finfo(dtype).max if dtype.kind == "f" else np.iinfo(dtype).max)
    # The top of a 64-bit range rounds up to a float that no longer fits the type.
    return float(np.nextafter(top, 0)) if dtype.itemsize == 8 else top


# At an odd edge the kernels count the last row or column twice, which leaves its mean unchanged.


@kernel
def _halve_integers(samples: NDArray[Any], out: NDArray[Any]) -> None:
    channels, height, width = samples.shape
    for c in range(channels):
        for y in range(out.shape[1]):
            upper, lower = samples[c, 2 * y], samples[c, min(2 * y + 1, height - 1)]
            row = out[c, y]
            for x in range(width // 2):
                left = np.int64(upper[2 * x]) + np.int64(lower[2 * x])
                total = left + np.int64(upper[2 * x + 1]) + np.int64(lower[2 * x + 1])
                row[x] = (total + 1 + ((total >> 2) & 1)) >> 2
            if width % 2:
                total = np.int64(upper[-1]) + np.int64(lower[-1])
                row[-1] = (total + ((total >> 1) & 1)) >> 1


@kernel
def _halve_valid(
    samples: NDArray[Any], out: NDArray[Any], whole: bool, nodata: float, beside: float, top: float
) -> None:
    channels, height, width = samples.shape
    for c in range(channels):
        for y in range(out.shape[1]):
            upper, lower = samples[c, 2 * y], samples[c, min(2 * y + 1, height - 1)]
            row = out[c, y]
            for x in range(width // 2):
                block = upper[2 * x], lower[2 * x], upper[2 * x + 1], lower[2 * x + 1]
                row[x] = _mean(block, whole, nodata, beside, top)
            if width % 2:
                block = upper[-1], lower[-1], upper[-1], lower[-1]
                row[-1] = _mean(block, whole, nodata, beside, top)


@njit(inline="always", error_model="numpy")
def _mean(block: Any, whole: bool, nodata: float, beside: float, top: float) -> float:
    a, b = np.float64(block[0]), np.float64(block[1])
    c, d = np.float64(block[2]), np.float64(block[3])
    # Selections in place of branches let the caller's loop be vectorised.
    has_a, has_b = (a != nodata) & (abs(a) < np.inf), (b != nodata) & (abs(b) < np.inf)
    has_c, has_d = (c != nodata) & (abs(c) < np.inf), (d != nodata) & (abs(d) < np.inf)
    total = (a if has_a else 0.0) + (b if has_b else 0.0)
    total += (c if has_c else 0.0) + (d if has_d else 0.0)
    count = np.float64(has_a) + np.float64(has_b) + np.float64(has_c) + np.float64(has_d)
    mean = min(np.rint(total / count), top) if whole else total / count
    # Valid samples must not average to a missing one.
    return a if count == 0 else beside if mean == nodata else mean
