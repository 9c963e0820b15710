"""A small copy of a picture, as the means of evenly spaced blocks. No tiling changes its bits."""

import numpy as np

from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.windows import Window, spread
from bigenhance.steps._shared.recipe import Image, Later

_CELLS, _CELL_POINTS = 112, 4  # along a side of the picture, and along a side of one cell


def lattice(image: Image, count: int, area: Window | None = None, block: int = 4) -> Later:
    """``(c, count, count)`` values from the picture, or from ``area``. Missing ones are NaN.

    Each is the mean of a square of at most ``block`` pixels a side.
    """
    where = area or image.picture
    # Large enough to quieten grain, and small enough to keep highlights.
    side = min(max(min(where.shape) // 256, 2), block, *where.shape)
    lines = [spread(n - side + 1, count) + np.arange(side)[:, np.newaxis] for n in where.shape]
    return _sampled(image, where, lines, masked=area is None)


def thumbnail(image: Image, count: int) -> Later:
    """The same, but each value stands for the same share of the picture at any resolution."""
    return _sampled(image, image.picture, _cells(image.picture, count), masked=True)


def thumbnail_of(values: Floats, count: int, area: Window | None = None) -> Floats:
    """The ``thumbnail`` of a ``(c, y, x)`` array."""
    area = area or Window.whole(values.shape[1:])
    return _means(values[:, *area.slices], *_cells(area, count))


def _cells(area: Window, count: int) -> list[Array]:
    offsets = (np.arange(_CELL_POINTS)[:, np.newaxis] + 0.5) / (_CELL_POINTS * _CELLS)
    shares = np.linspace(0, 1 - 1 / _CELLS, count) + offsets
    return [(shares * length).astype(int) for length in area.shape]


def _sampled(image: Image, area: Window, lines: list[Array], masked: bool) -> Later:
    """``lines`` has the area's rows, and its columns, as ``(line of a block, block)``."""
    (rows, by_row), (columns, by_column) = (np.unique(own, return_inverse=True) for own in lines)
    found = image.sample("points", area.top + rows, area.left + columns, masked)
    places = by_row.reshape(lines[0].shape), by_column.reshape(lines[1].shape)
    size = 4 * image.channels * lines[0].shape[1] ** 2
    return image.solve("lattice", _means, found, *places, size=size)


def _means(values: Floats, rows: Array, columns: Array) -> Floats:
    """``rows`` and ``columns`` say where each line of each block lies among the values."""
    down = values[:, rows].mean(axis=1, dtype=float)
    return down[:, :, columns].mean(axis=2).astype(np.float32)
