"""Per-sample loops that every run passes through."""

import numpy as np

from bigenhance._numerics.jit import Array, Floats, index, kernel

# A clipped linear map, in float32: origin, gain, base, floor, and white (1, or the top code).
Ramp = tuple[np.float32, ...]


@kernel
def put(out: Array, at: int, ramp: Ramp, sample: np.float32) -> None:
    """Store ``base + (sample - origin) * gain``, clipped between the floor and 1. NaN stays NaN."""
    origin, gain, base, floor, white = ramp
    value = base + (sample - origin) * gain
    value = floor if value < floor else value
    value = np.float32(1) if value > 1 else value
    if white > 1:
        out[at] = np.int32(np.rint(value * white))
    else:
        out[at] = value


@kernel
def rescale(samples: Array, ramp: Ramp, out: Array) -> None:
    source, target = samples.ravel(), out.reshape(-1)
    for i in range(source.size):
        put(target, i, ramp, np.float32(source[i]))


@kernel
def quantise(values: Floats, white: float, out: Array) -> None:
    """Round 0..1 to the nearest of the codes 0..white, at most 65535. NaN gives 0."""
    source, target = values.ravel(), out.reshape(-1)
    for i in range(source.size):
        code = np.rint(source[i] * white)
        code = code if code > 0 else np.float32(0)
        target[i] = np.int32(code if code < white else white)


@kernel
def take(table: Array, codes: Array, out: Array) -> None:
    """``out[...] = table[codes]``. A code past the table's end gets its last entry."""
    source, target, last = codes.ravel(), out.reshape(-1), index(len(table) - 1)
    for i in range(source.size):
        target[i] = table[min(index(source[i]), last)]


def copy_planes(source: Array, target: Array) -> None:
    """``target[...] = source`` for ``(c, y, x)`` arrays, quickly where one is packed RGB."""
    if source.dtype == target.dtype and source.dtype.char in "BHf":
        if _is_packed_rgb(source) and target.flags.c_contiguous:
            return _unpack(_rows(source), target)
        if _is_packed_rgb(target) and source.strides[2] == source.itemsize:
            return _pack(source, _rows(target))
    target[...] = source
    return None


def _is_packed_rgb(planes: Array) -> bool:
    return len(planes) == 3 and planes.strides[::2] == (planes.itemsize, 3 * planes.itemsize)


def _rows(planes: Array) -> Array:
    return planes.transpose(1, 2, 0).reshape(planes.shape[1], -1)


@kernel
def _unpack(rows: Array, planes: Array) -> None:
    for y in range(len(rows)):
        # No copy: this only tells the compiler that the row is contiguous.
        row = np.ascontiguousarray(rows[y])
        red, green, blue = planes[0, y], planes[1, y], planes[2, y]
        for x in range(len(red)):
            red[x], green[x], blue[x] = row[3 * x], row[3 * x + 1], row[3 * x + 2]


@kernel
def _pack(planes: Array, rows: Array) -> None:
    for y in range(len(rows)):
        row, red = np.ascontiguousarray(rows[y]), np.ascontiguousarray(planes[0, y])
        green, blue = np.ascontiguousarray(planes[1, y]), np.ascontiguousarray(planes[2, y])
        for x in range(len(red)):
            row[3 * x], row[3 * x + 1], row[3 * x + 2] = red[x], green[x], blue[x]
