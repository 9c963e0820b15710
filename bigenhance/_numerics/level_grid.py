"""ACE's response from per-cell histograms: level interpolation (Getreuer 2012, section 5) with
each level's convolution on a coarse grid, and a trilinear look-up at every pixel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigenhance._numerics import dct
from bigenhance._numerics.cells import Cells, Patch
from bigenhance._numerics.jit import Array, Floats, copy_four, index, kernel
from bigenhance._numerics.level_histogram import Histogram, Levels
from bigenhance._numerics.tiles import Span
from bigenhance._numerics.windows import Window

_STRIP = 256  # columns at a time: their working arrays stay in the first-level cache
_BLOCK = 8  # cells on the side of a window that is searched for extremes


@dataclass(frozen=True)
class Sums:
    """Each cell's sum of s(L - I) for every level L, ready to be convolved."""

    slopes: Floats  # (level, y, x)
    multiplier: Floats
    # One over the weight of all samples present. Dividing by it keeps missing samples out, and
    # evens out cells that own a row or column more than their neighbours.
    share: Floats

    @classmethod
    def of(cls, histogram: Histogram, multiplier: Floats) -> "Sums":
        slopes, counts = _slope_sums(histogram.weights.values, max(int(histogram.levels.steps), 1))
        total = dct.convolve(counts, multiplier)
        return cls(slopes, multiplier, 1 / np.maximum(total, max(total.max(), 1) * 1e-7))

    def convolve(self, level: int) -> Floats:
        """R(x; L) of eq. 15 at the cells' centres, divided by the total weight."""
        response = dct.convolve(self.slopes[level], self.multiplier)
        response *= self.share
        return response


@dataclass(frozen=True)
class Table:
    """R(x; L) on a window of the grid."""

    cells: Cells
    levels: Levels
    # (y, x, level), with a border of one mirrored cell so that look-ups need no special cases.
    responses: Patch

    @classmethod
    def of(cls, cells: Cells, histogram: Histogram, planes: Sequence[Floats]) -> "Table":
        top, left, bottom, right = histogram.weights.window
        values = _bordered(np.stack(planes, axis=1))
        window = Window(top - 1, left - 1, bottom + 1, right + 1)
        return cls(cells, histogram.levels, Patch(window, values))

    def look_up(self, samples: Array, span: Span, window: Window, out: Floats) -> None:
        """Write R(x; I(x)) for one channel of a window (eq. 16)."""
        corner = self.responses.window
        (tall, wide), located = self.cells.sides, self.levels.locate(span)
        rows, columns = (window.top, tall, corner.top), (window.left, wide, corner.left)
        _look_up(samples, *located, self.responses.values, rows, columns, out)

    def suspects(self, histogram: Histogram) -> list[Window]:
        """The few windows of the image that can hold the least or the greatest response.

        R rises with the level, and a pixel blends cells next to its own. So the look-ups of a
        cell's brightest sample in the nine cells around it bracket the cell's greatest response.
        """
        found = np.zeros(self.cells.shape, bool)
        for sign, extremes in ((-1, histogram.low), (1, histogram.high)):
            at_least, at_most = _bracket(
                extremes.values, *self.levels.locate(Span()), self.responses.values, sign
            )
            found |= at_most > at_least.max()
            found.flat[at_least.argmax()] = True
        blocks: dict[tuple[int, int], list[tuple[int, int]]] = {}
        for y, x in np.argwhere(found).tolist():
            blocks.setdefault((y // _BLOCK, x // _BLOCK), []).append((y, x))
        spans = (zip(*block, strict=True) for block in blocks.values())
        return [self.cells.pixels(Window(min(y), min(x), max(y) + 1, max(x) + 1)) for y, x in spans]


@kernel
def _slope_sums(weights: Floats, steps: int) -> tuple[Floats, Floats]:
    """The sum over k of s(L_j - L_k) weights[k] for each j, and the plain sum.

    s is a ramp, so the result grows from one level to the next by a sliding sum of weights.
    """
    count, height, width = weights.shape
    slopes, counts = np.empty_like(weights), np.empty((height, width), np.float32)
    for y in range(height):
        total, sliding, ramp = np.zeros(width), np.zeros(width), np.zeros(width)
        for level in range(count):
            row, slope = weights[level, y], min(level / steps, 1.0)
            for x in range(width):
                total[x] += row[x]
                ramp[x] -= slope * row[x]
                sliding[x] += row[x] if level < steps else 0.0
        counts[y] = total
        for level in range(count):
            entering, leaving = level + steps, level - steps
            enters, leaves = np.float32(entering < count), np.float32(leaving >= 0)
            new, old = weights[min(entering, count - 1), y], weights[max(leaving, 0), y]
            out = slopes[level, y]
            for x in range(width):
                out[x] = ramp[x]
                sliding[x] += np.float64(enters * new[x]) - np.float64(leaves * old[x])
                ramp[x] += sliding[x] * (1 / steps)
    return slopes, counts


@kernel
def _bordered(responses: Floats) -> Floats:
    """From (y, level, x) to the layout of ``Table``."""
    height, count, width = responses.shape
    table = np.empty((height + 2, width + 2, count), np.float32)
    for y in range(height + 2):
        source = responses[min(max(y - 1, 0), height - 1)]
        for x in range(width + 2):
            column = index(min(max(x - 1, 0), width - 1))
            for level in range(count):
                table[y, x, level] = source[level, column]
    return table


@kernel
def _between(pixel: int, axis: tuple[int, float, int]) -> tuple[int, np.float32]:
    """The table's cell before a window's row or column, and how far past its centre that lies."""
    start, side, corner = axis
    position = (start + pixel + 0.5) / side - 0.5 - corner
    return int(position), np.float32(position - int(position))


@kernel
def _rung(position: float, count: int) -> tuple[np.int32, np.float32]:
    """The level below a position, and the way from it to the next. NaN stays in the latter."""
    last = np.float32(count - 2)
    inside = position if position > 0 else np.float32(0)
    level = np.int32(inside if inside < last else last)
    return level, np.float32(position - np.float32(level))


@kernel
def _look_up(
    samples: Array,
    origin: float,
    gain: float,
    table: Floats,
    rows: tuple[int, float, int],
    columns: tuple[int, float, int],
    out: Floats,
) -> None:
    """Trilinear interpolation, in four loops of which all but the shortest vectorise."""
    height, width = samples.shape
    count = table.shape[2]
    flat = table.reshape(len(table), -1)
    cell, rightward = np.empty(_STRIP, np.int32), np.empty(_STRIP, np.float32)
    slots, upward = np.empty(_STRIP, index), np.empty(_STRIP, np.float32)
    corners = np.empty(4 * _STRIP, np.float32)
    for left in range(0, width, _STRIP):
        run = min(_STRIP, width - left)
        first = _between(left, columns)[0]
        for x in range(run):
            cell[x], rightward[x] = _between(left + x, columns)
            cell[x] = (cell[x] - first) * count
        start, size = first * count, cell[run - 1] + count
        # One image row's blend of two grid rows. Each entry is followed by its step to the next
        # cell, so a pixel's four corners are adjacent.
        blend = np.empty(2 * size, np.float32)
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
                rung, upward[x] = _rung((np.float32(row[x]) - origin) * gain, count)
                slots[x] = index(2 * (cell[x] + rung))
            for x in range(run):
                copy_four(blend, slots[x], corners, 4 * x)
            for x in range(run):
                below = corners[4 * x] + rightward[x] * corners[4 * x + 1]
                over = corners[4 * x + 2] + rightward[x] * corners[4 * x + 3]
                result[x] = below + upward[x] * (over - below)


@kernel
def _bracket(
    extremes: Floats, origin: float, gain: float, table: Floats, sign: int
) -> tuple[Floats, Floats]:
    """Bounds on ``sign`` times the response at each cell's extreme sample."""
    at_least = np.full(extremes.shape, -np.inf, np.float32)
    at_most = at_least.copy()
    for y in range(extremes.shape[0]):
        for x in range(extremes.shape[1]):
            level, upward = _rung((extremes[y, x] - origin) * gain, table.shape[2])
            if upward == upward:
                least, most = np.float32(np.inf), np.float32(-np.inf)
                for i in range(3):
                    for k in range(3):
                        below, above = table[y + i, x + k, level], table[y + i, x + k, level + 1]
                        value = np.float32(sign) * (below + upward * (above - below))
                        least, most = min(least, value), max(most, value)
                at_least[y, x], at_most[y, x] = least, most
    return at_least, at_most
