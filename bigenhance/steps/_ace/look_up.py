"""Reading a level grid's table, ``(y, x, level)``, at every pixel.

``origin`` and ``gain`` turn a sample into a position among the levels. ``rows`` and ``columns``
each hold the window's first pixel, a cell's side and the table's first cell. ``ramp`` is applied
to results as they are stored, which saves the final stretch a trip through memory.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from bigenhance._numerics.jit import Array, Floats, index, kernel
from bigenhance._numerics.level_histogram import FINER
from bigenhance._numerics.pointwise import Ramp, put

_STRIP = 384  # columns at a time: their working arrays stay in the first-level cache
_PAIRS = 32  # numbers for each code in a strip: two for each of 16 cells


@kernel
def _between(pixel: int, axis: tuple[int, float, int]) -> tuple[int, np.float32]:
    """The table's cell before a window's row or column, and how far past its centre that lies."""
    start, side, corner = axis
    position = (start + pixel + 0.5) / side - 0.5 - corner
    return int(position), np.float32(position - int(position))


@kernel
def _step_below(position: np.float32, count: int) -> tuple[np.int32, np.float32]:
    """The finer step below a position, and the fraction past it. NaN gives a NaN fraction."""
    position, last = position * np.float32(FINER), np.float32((count - 1) * FINER - 1)
    inside = position if position > 0 else np.float32(0)
    step = np.int32(inside if inside < last else last)
    return step, np.float32(position - np.float32(step))


@kernel
def _eased(position: np.float32, count: int, easing: Floats) -> tuple[np.int32, np.float32]:
    """The level below a position, and the share of the next level in its response."""
    step, upward = _step_below(position, count)
    return step // FINER, easing[2 * step] + upward * easing[2 * step + 1]


@kernel
def _columns(
    left: int, run: int, axis: tuple[int, float, int], pitch: int, cell: Array, rightward: Floats
) -> int:
    """Fill each column's table offset (``pitch`` a cell) and fraction. Returns the first cell."""
    first = _between(left, axis)[0]
    for x in range(run):
        own, rightward[x] = _between(left + x, axis)
        cell[x] = (own - first) * pitch
    return first


@kernel
def by_level(
    samples: Array,
    origin: float,
    gain: float,
    easing: Floats,
    table: Floats,
    rows: tuple[int, float, int],
    columns: tuple[int, float, int],
    ramp: Ramp,
    out: Array,
) -> None:
    """Trilinear interpolation, in several short loops so that each can be vectorised."""
    height, width = samples.shape
    count = table.shape[2]
    flat = table.reshape(len(table), -1)
    cell, rightward = np.empty(_STRIP, np.int32), np.empty(_STRIP, np.float32)
    slots, steps = np.zeros(_STRIP, index), np.empty(_STRIP, index)
    upward, corners = np.empty(_STRIP, np.float32), np.empty(4 * _STRIP, np.float32)
    ease = np.empty(2 * _STRIP, np.float32)
    ease_pairs, easing_pairs = ease.view(np.uint64), easing.copy().view(np.uint64)
    for left in range(0, width, _STRIP):
        run = min(_STRIP, width - left)
        first = _columns(left, run, columns, count, cell, rightward)
        start, size = first * count, cell[run - 1] + count
        # One image row's blend of two grid rows. Each entry is followed by its step to the next
        # cell, so a pixel's four corners are adjacent.
        blend = np.empty(2 * size, np.float32)
        slots[run:] = 0
        for y in range(height):
            above, downward = _between(y, rows)
            upper, lower = flat[above, start:], flat[above + 1, start:]
            next_upper, next_lower = upper[count:], lower[count:]
            for i in range(size):
                here = upper[i] + downward * (lower[i] - upper[i])
                there = next_upper[i] + downward * (next_lower[i] - next_upper[i])
                blend[2 * i], blend[2 * i + 1] = here, there - here
            row, result = samples[y, left:], out[y, left:]
            for x in range(run):
                step, upward[x] = _step_below((np.float32(row[x]) - origin) * gain, count)
                slots[x], steps[x] = index(2 * (cell[x] + index(step) // index(FINER))), step
            for x in range(0, run, _LANES):
                fetch_fours(blend, slots, x, corners, _STRIP)
            for x in range(run):
                ease_pairs[x] = easing_pairs[steps[x]]
            for x in range(run):
                below = corners[x] + rightward[x] * corners[x + _STRIP]
                over = corners[x + 2 * _STRIP] + rightward[x] * corners[x + 3 * _STRIP]
                share = ease[2 * x] + upward[x] * ease[2 * x + 1]
                put(result, x, ramp, below + share * (over - below))


@kernel
def by_code(
    samples: Array,
    origin: float,
    gain: float,
    easing: Floats,
    table: Floats,
    rows: tuple[int, float, int],
    columns: tuple[int, float, int],
    ramp: Ramp,
    out: Array,
) -> None:
    """``by_level`` for 8 bits: the levels are interpolated once a code, not once a pixel."""
    height, width = samples.shape
    count = table.shape[2]
    level, upward = np.empty(256, index), np.empty(256, np.float32)
    for code in range(256):
        level[code], upward[code] = _eased((np.float32(code) - origin) * gain, count, easing)
    cell, rightward = np.empty(_STRIP, np.int32), np.empty(_STRIP, np.float32)
    slots, corners = np.zeros(_STRIP, index), np.empty(4 * _STRIP, np.float32)
    # For a strip of two grid rows: each cell's value and its step to the row below, side by side.
    levels, codes = np.zeros(count * _PAIRS, np.float32), np.empty(256 * _PAIRS, np.float32)
    stride = min(_STRIP, int((_PAIRS // 2 - 2) * columns[1]) // 16 * 16 or 1)
    for left in range(0, width, stride):
        run = min(stride, width - left)
        first = _columns(left, run, columns, 2, cell, rightward)
        loaded = -1
        for y in range(height):
            above, downward = _between(y, rows)
            if above != loaded:
                loaded = above
                _tabulate(table, above, first, level, upward, levels, codes)
            row, result = samples[y, left:], out[y, left:]
            for x in range(run):
                slots[x] = index(row[x] * _PAIRS + cell[x])
            for x in range(0, run, _LANES):
                fetch_fours(codes, slots, x, corners, _STRIP)
            for x in range(run):
                here = corners[x] + downward * corners[x + _STRIP]
                there = corners[x + 2 * _STRIP] + downward * corners[x + 3 * _STRIP]
                put(result, x, ramp, here + rightward[x] * (there - here))


@kernel
def _tabulate(
    table: Floats, row: int, first: int, level: Array, upward: Floats, levels: Floats, codes: Floats
) -> None:
    """Fill ``codes`` for the cells from ``first`` on. ``levels`` is a work buffer."""
    _, across, count = table.shape
    upper, lower = table[row].ravel(), table[row + 1].ravel()
    for j in range(count):
        for x in range(_PAIRS // 2):
            at = index(min(first + x, across - 1) * count + j)
            levels[j * _PAIRS + 2 * x] = upper[at]
            levels[j * _PAIRS + 2 * x + 1] = lower[at] - upper[at]
    for code in range(256):
        start, share = np.int64(level[code]) * _PAIRS, upward[code]
        # With the constant ``_PAIRS`` as its bound, this loop would be unrolled, not vectorised.
        for i in range(len(codes) // 256):
            below, over = levels[start + i], levels[start + i + _PAIRS]
            codes[code * _PAIRS + i] = below + share * (over - below)


@kernel
def bracket(
    extremes: Floats, origin: float, gain: float, easing: Floats, table: Floats, sign: int
) -> tuple[Floats, Floats]:
    """Bounds on ``sign`` times the response at each cell's extreme sample."""
    at_least = np.full(extremes.shape, -np.inf, np.float32)
    at_most = at_least.copy()
    for y in range(extremes.shape[0]):
        for x in range(extremes.shape[1]):
            level, upward = _eased((extremes[y, x] - origin) * gain, table.shape[2], easing)
            if upward == upward:
                least, most = np.float32(np.inf), np.float32(-np.inf)
                for i in range(3):
                    for k in range(3):
                        below, above = table[y + i, x + k, level], table[y + i, x + k, level + 1]
                        value = np.float32(sign) * (below + upward * (above - below))
                        least, most = min(least, value), max(most, value)
                at_least[y, x], at_most[y, x] = least, most
    return at_least, at_most


# --- A look-up in vector instructions, as LLVM IR because numba has no vector types ---

_LANES = 16


def _fetch_fours(typing: Any, table: Any, slots: Any, at: Any, planes: Any, pitch: Any) -> Any:
    """``planes[k * pitch + x] = table[slots[x] + k]`` for k below 4 and ``_LANES`` x from ``at``.

    ``table`` and ``planes`` are contiguous float32, and ``slots`` uint32. Nothing is checked.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        wide = ir.IntType(64)

        def address(which: int, offset: Any, count: int = 0) -> Any:
            array = context.make_array(signature.args[which])(context, builder, arguments[which])
            item = builder.gep(array.data, [offset])
            vector = ir.VectorType(ir.FloatType(), count).as_pointer()
            return builder.bitcast(item, vector) if count else item

        def shuffle(first: Any, second: Any, order: Sequence[int]) -> Any:
            mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
            return builder.shuffle_vector(first, second, mask)

        def joined(parts: list[Any]) -> Any:
            if len(parts) == 1:
                return parts[0]
            first, second = joined(parts[: len(parts) // 2]), joined(parts[len(parts) // 2 :])
            return shuffle(first, second, range(2 * first.type.count))

        def zipped(first: Any, second: Any, *picks: int) -> Any:
            """Shuffle each group of four lanes alike: picks 0-3 are ``first``, 4-7 ``second``."""
            starts = range(0, _LANES, 4)
            return shuffle(
                first, second, [s + p % 4 + p // 4 * _LANES for s in starts for p in picks]
            )

        start, step = arguments[2], arguments[4]
        found = (builder.load(address(1, builder.add(start, wide(x)))) for x in range(_LANES))
        fours = [builder.load(address(0, builder.zext(slot, wide), 4), align=4) for slot in found]
        # A 4 x 4 transposition in each group of four lanes.
        a, b, c, d = (joined(fours[row::4]) for row in range(4))
        halves = [(zipped(a, b, *p), zipped(c, d, *p)) for p in ((0, 4, 1, 5), (2, 6, 3, 7))]
        columns = (zipped(*half, *p) for half in halves for p in ((0, 1, 4, 5), (2, 3, 6, 7)))
        for k, column in enumerate(columns):
            offset = builder.add(start, builder.mul(step, wide(k)))
            builder.store(column, address(3, offset, _LANES), align=4)

    return numba.void(table, slots, numba.int64, planes, numba.int64), generate


fetch_fours: Callable[..., None] = intrinsic(_fetch_fours)
