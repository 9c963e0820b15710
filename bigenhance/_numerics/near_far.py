"""A convolution of the whole image, computed from tiles and one coarse grid."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.fft import next_fast_len

from bigenhance._numerics.cells import Cells, Patch
from bigenhance._numerics.jit import Array, Floats, kernel
from bigenhance._numerics.weights import Kernel
from bigenhance._numerics.windows import Shape, Window

# A cell's side, and the most bytes that all planes of the grid may take with it. Larger cells
# need wider halos, so the grid is allowed to grow as well.
_SIDES = ((16, 2**27), (32, 2**28), (64, 2**29))
_WIDEST = 128
# 1/r has a crease where mirror images meet, which a few cells across a thin image would miss.
_FEWEST_CELLS = 48


@dataclass(frozen=True)
class Split:
    """A kernel as a near part, applied to a tile and its halo, and a far part on ``cells``."""

    kernel: Kernel
    cells: Cells
    blur: float

    @classmethod
    def choose(cls, kernel: Kernel, image: Shape, planes: int) -> "Split":
        size = 4 * planes * image[0] * image[1]
        side = next((side for side, most in _SIDES if size <= most * side**2), _WIDEST)
        rows, columns = (
            max(n, min(pixels, _FEWEST_CELLS))
            for n, pixels in zip(Cells.of_side(image, side).shape, image, strict=True)
        )
        return cls(kernel, Cells(image, (rows, columns)), 2.0 * side)

    @property
    def halo(self) -> int:
        return self.kernel.halo(self.blur)

    def far_multiplier(self) -> Floats:
        multiplier = self.kernel.far(self.cells, self.blur)
        return multiplier.astype(np.float32, copy=False) * _sharpening(self.cells.shape)

    def near(self, plane: Floats, outer: Window, window: Window, out: Floats) -> None:
        """Write the near part on ``window`` to ``out``. ``plane`` covers ``outer``, with halo."""
        grid = self.near_grid
        if plane.flat[0] == plane.flat[-1] and plane.min() == plane.max():
            gain = _near_multiplier(self, _padded(grid.covering(outer), grid.shape).shape)[0, 0]
            out[...] = plane.flat[0] * gain
        elif grid.shape == grid.image:
            done = self._convolved(Patch(outer, plane))
            out[...] = done.values[window.within(done.window)]
        else:
            out[...] = 0
            done = self._convolved(pool_by_splines(plane, outer, grid))
            add_interpolated(done, window, grid, out)

    @property
    def near_grid(self) -> Cells:
        return Cells.of_side(self.cells.image, self.kernel.near_cell_side)

    def _convolved(self, patch: Patch) -> Patch:
        padded, plane = _padded(patch.window, self.near_grid.shape), patch.values
        if padded != patch.window:
            plane = np.zeros(padded.shape, np.float32)
            plane[patch.window.within(padded)] = patch.values
        return Patch(padded, self.kernel.apply_near(plane, _near_multiplier(self, padded.shape)))


def _padded(window: Window, whole: Shape) -> Window:
    """Pad a window to fast DCT lengths, but never at an image edge, where the DCT must mirror."""
    starts, stops = [], []
    for part, end in zip(window.slices, whole, strict=True):
        length = part.stop - part.start
        extra = next_fast_len(length, real=True) - length
        starts.append(part.start - (extra if part.stop == end and part.start > 0 else 0))
        stops.append(part.stop + (extra if part.stop < end else 0))
    return Window(*starts, *stops)


@lru_cache(maxsize=4)
def _near_multiplier(split: Split, shape: Shape) -> Floats:
    grid = split.near_grid
    multiplier = split.kernel.near(shape, grid, split.blur).astype(np.float32, copy=False)
    return multiplier if grid.shape == grid.image else multiplier * _sharpening(shape)


# --- Resampling between pixels and the grid by cubic B-splines, mirrored at the image's edges ---

_STRIP = 32  # rows that are transposed at a time, within the cache
_Taps = tuple[Array, Floats]  # four cells and four weights for each row or column


def pool_by_splines(plane: Floats, window: Window, cells: Cells) -> Patch:
    """A window's share of each cell's spline-weighted mean."""
    covered, rows, columns = _taps(window, cells)
    # Poisson solves magnify any rounding in these sums by the image's size.
    partial = _scatter_rows(np.ascontiguousarray(plane), *rows, covered.shape[0])
    pooled = np.empty(covered.shape)
    for top in range(0, len(pooled), _STRIP):
        strip = np.ascontiguousarray(partial[top : top + _STRIP].T)
        pooled[top : top + _STRIP] = _scatter_rows(strip, *columns, covered.shape[1]).T
    return Patch(covered, (pooled / (cells.sides[0] * cells.sides[1])).astype(np.float32))


def add_interpolated(grid: Patch, window: Window, cells: Cells, out: Floats) -> None:
    """Add the spline through ``grid`` at each pixel of a window."""
    covered, rows, columns = _taps(window, cells)
    partial = np.zeros((window.shape[1], covered.shape[0]), np.float32)
    _add_rows(np.ascontiguousarray(grid.values[covered.within(grid.window)].T), *columns, partial)
    _add_rows(np.ascontiguousarray(partial.T), *rows, out)


def _sharpening(shape: Shape) -> Floats:
    """The multiplier that undoes the blur of pooling and of interpolating: sinc^4 each."""
    y, x = (np.sinc(np.arange(n, dtype=np.float32) / (2 * n)) ** -8 for n in shape)
    return np.outer(y, x)


def _taps(window: Window, cells: Cells) -> tuple[Window, _Taps, _Taps]:
    taps, starts, stops = [], [], []
    for position, count in zip(cells.positions(window), cells.shape, strict=True):
        before = np.floor(position)
        t, u = position - before, 1 - (position - before)
        weights = np.stack([u**3, 3 * t**3 - 6 * t**2 + 4, 3 * u**3 - 6 * u**2 + 4, t**3], 1) / 6
        cell = (before.astype(np.int64)[:, np.newaxis] + np.arange(-1, 3)) % (2 * count)
        cell = np.minimum(cell, 2 * count - 1 - cell)
        starts.append(int(cell.min()))
        stops.append(int(cell.max()) + 1)
        taps.append((cell - starts[-1], weights))
    return Window(*starts, *stops), taps[0], taps[1]


@kernel
def _scatter_rows(source: Floats, cell: Array, weights: Floats, count: int) -> Floats:
    height, width = source.shape
    out = np.zeros((count, width), np.float64)
    for y in range(height):
        row = source[y]
        for tap in range(4):
            into, weight = out[cell[y, tap]], weights[y, tap]
            for x in range(width):
                into[x] += weight * row[x]
    return out


@kernel
def _add_rows(source: Floats, cell: Array, weights: Floats, out: Floats) -> None:
    height, width = out.shape
    for y in range(height):
        a, b, c, d = source[cell[y, 0]], source[cell[y, 1]], source[cell[y, 2]], source[cell[y, 3]]
        p, q = np.float32(weights[y, 0]), np.float32(weights[y, 1])
        r, s = np.float32(weights[y, 2]), np.float32(weights[y, 3])
        row = out[y]
        for x in range(width):
            row[x] += p * a[x] + q * b[x] + r * c[x] + s * d[x]
