"""ACE's response from per-cell histograms: level interpolation (Getreuer 2012, section 5) with
each level's convolution on a coarse grid, and a trilinear look-up at every pixel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigenhance._numerics import dct
from bigenhance._numerics.cells import Cells, Patch
from bigenhance._numerics.jit import Array, Floats, kernel
from bigenhance._numerics.level_histogram import FINER, Histogram, Levels
from bigenhance._numerics.pointwise import Ramp
from bigenhance._numerics.tiles import Span
from bigenhance._numerics.windows import Window
from bigenhance.steps._ace import look_up

_IDENTITY = tuple(np.array([0, 1, 0, -1, 1], np.float32))
_BLOCK = 8  # cells on the side of a window that is searched for extremes


@dataclass(frozen=True)
class Sums:
    """Each cell's sum of s(L - I) for every level L, ready to be convolved."""

    slopes: Floats  # (y, x, level)
    multiplier: Floats
    # One over the weight of all samples present. Dividing by it keeps missing samples out, and
    # evens out cells that own a row or column more than their neighbours.
    share: Floats

    @classmethod
    def of(cls, histogram: Histogram, multiplier: Floats) -> "Sums":
        slopes, counts = _slope_sums(histogram.weights.values, max(int(histogram.levels.steps), 1))
        total = dct.convolve(counts, multiplier)
        return cls(slopes, multiplier, 1 / np.maximum(total, max(total.max(), 1) * 1e-7))

    def convolve(self, levels: slice = slice(None)) -> Floats:
        """R(x; L) of eq. 15 at the cells' centres, divided by the total weight."""
        response = dct.convolve(self.slopes[..., levels], self.multiplier)
        response *= self.share[..., np.newaxis]
        return response


@dataclass(frozen=True)
class Table:
    """R(x; L) on a window of the grid."""

    cells: Cells
    levels: Levels
    # (y, x, level), with a border of one mirrored cell so that look-ups need no special cases.
    responses: Patch
    easing: Floats  # see ``_easing``

    @classmethod
    def of(
        cls, cells: Cells, histogram: Histogram, parts: Sequence[Floats], *, eased: bool
    ) -> "Table":
        """Build the table from the results of ``Sums.convolve``, in order of level."""
        top, left, bottom, right = histogram.weights.window
        values = np.empty((bottom - top + 2, right - left + 2, histogram.levels.count), np.float32)
        np.concatenate(parts, axis=2, out=values[1:-1, 1:-1])
        values[[0, -1]] = values[[1, -2]]
        values[:, [0, -1]] = values[:, [1, -2]]
        window = Window(top - 1, left - 1, bottom + 1, right + 1)
        return cls(cells, histogram.levels, Patch(window, values), _easing(histogram, eased))

    def look_up(
        self, samples: Array, span: Span, window: Window, out: Array, ramp: Ramp = _IDENTITY
    ) -> None:
        """Write R(x; I(x)) for one channel of a window (eq. 16)."""
        corner = self.responses.window
        (tall, wide), located = self.cells.sides, self.levels.locate(span)
        rows, columns = (window.top, tall, corner.top), (window.left, wide, corner.left)
        # Tabulating every code pays once a cell has about as many pixels as there are codes.
        by_code = samples.dtype == np.uint8 and tall * wide >= 256
        interpolate = look_up.by_code if by_code else look_up.by_level
        interpolate(samples, *located, self.easing, self.responses.values, rows, columns, ramp, out)

    def candidates(self, histogram: Histogram) -> list[Window]:
        """The few windows of the image that can hold the least or the greatest response.

        R rises with the level, and a pixel blends cells next to its own. So the look-ups of a
        cell's brightest sample in the nine cells around it bracket the cell's greatest response.
        """
        found = np.zeros(self.cells.shape, bool)
        for sign, extremes in ((-1, histogram.low), (1, histogram.high)):
            given = *self.levels.locate(Span()), self.easing, self.responses.values
            at_least, at_most = look_up.bracket(extremes.values, *given, sign)
            found |= at_most > at_least.max()
            found.flat[at_least.argmax()] = True
        blocks: dict[tuple[int, int], list[tuple[int, int]]] = {}
        for y, x in np.argwhere(found).tolist():
            blocks.setdefault((y // _BLOCK, x // _BLOCK), []).append((y, x))
        spans = (zip(*block, strict=True) for block in blocks.values())
        return [self.cells.pixels(Window(min(y), min(x), max(y) + 1, max(x) + 1)) for y, x in spans]


def _easing(histogram: Histogram, eased: bool) -> Floats:
    """The interpolation curve between levels: its value and its rise at each finer step.

    Between two levels R bends wherever the histogram has a peak 1 / alpha away. Most of the weight
    is far from any pixel, so all pixels see about the same bends: those of the overall histogram.
    Following them in place of a straight line is worth about twice the levels.
    """
    finer = histogram.levels.finer
    curve = np.arange(finer.count, dtype=float)
    if eased and histogram.levels.steps >= 1:  # else the slope's ramp is narrower than a level
        steps = int(finer.steps)
        slopes, total = _slope_sums(histogram.overall, steps)
        # A little of the straight line keeps the curve rising where the histogram is empty.
        curve = slopes.ravel() * (steps / max(total.item(), 1)) + 1e-3 * curve
    gains = np.maximum(np.diff(curve.astype(float)), 1e-6).reshape(-1, FINER)
    gains /= gains.sum(axis=1, keepdims=True)
    return np.stack([gains.cumsum(axis=1) - gains, gains], axis=-1).astype(np.float32).ravel()


@kernel
def _slope_sums(weights: Floats, steps: int) -> tuple[Floats, Floats]:
    """The sum over k of s(L_j - L_k) weights[k] for each j, as (y, x, j); and the plain sum.

    s is a ramp, so the result grows from one level to the next by a sliding sum of weights.
    """
    count, height, width = weights.shape
    slopes = np.empty((height, width, count), np.float32)
    counts, found = np.empty((height, width), np.float32), np.empty((count, width), np.float32)
    for y in range(height):
        total, sliding, ramp = np.zeros(width), np.zeros(width), np.zeros(width)
        for level in range(count):
            row, slope = weights[level, y], min(level / steps, 1.0)
            for x in range(width):
                total[x] += row[x]
                ramp[x] -= slope * row[x]
                sliding[x] += row[x] if level < steps else 0.0
        for level in range(count):
            entering, leaving = level + steps, level - steps
            enters, leaves = np.float32(entering < count), np.float32(leaving >= 0)
            new, old = weights[min(entering, count - 1), y], weights[max(leaving, 0), y]
            out = found[level]
            for x in range(width):
                out[x] = ramp[x]
                sliding[x] += np.float64(enters * new[x]) - np.float64(leaves * old[x])
                ramp[x] += sliding[x] * (1 / steps)
        for x in range(width):
            counts[y, x] = total[x]
            for level in range(count):
                slopes[y, x, level] = found[level, x]
    return slopes, counts
