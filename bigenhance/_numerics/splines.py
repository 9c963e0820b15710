"""Resamples between pixels and a coarse grid by cubic B-splines, mirrored at the image's edges."""

import numpy as np

from bigenhance._numerics.cells import Cells, Patch
from bigenhance._numerics.jit import Array, Floats, kernel
from bigenhance._numerics.windows import Shape, Window

_STRIP = 32  # rows that are transposed at a time, within the cache
_Taps = tuple[Array, Floats]  # four cells and four weights for each row or column


def pool(plane: Floats, window: Window, cells: Cells) -> Patch:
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


def sharpening(shape: Shape) -> Floats:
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
