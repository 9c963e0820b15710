"""A small copy of a picture, as the means of evenly spaced blocks. No tiling changes its bits."""

import numpy as np

from bigenhance._numerics.borders import spread
from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.recipe import Image, Later


def lattice(image: Image, count: int, area: Window | None = None) -> Later:
    """``(c, count, count)`` values from the picture, or from ``area``. Missing ones are NaN."""
    area = area or image.picture
    # Large enough to quieten grain, and small enough to keep highlights.
    side = min(max(min(area.shape) // 256, 2), 4, *area.shape)
    (rows, by_row), (columns, by_column) = (
        np.unique(spread(n - side + 1, count) + np.arange(side)[:, np.newaxis], return_inverse=True)
        for n in area.shape
    )
    found = image.sample("points", area.top + rows, area.left + columns)
    places = by_row.reshape(side, count), by_column.reshape(side, count)
    return image.solve("lattice", _means, found, *places, size=4 * image.channels * count**2)


def _means(values: Floats, rows: Array, columns: Array) -> Floats:
    """``rows`` and ``columns`` say where each line of each block lies among the values."""
    down = values[:, rows].mean(axis=1, dtype=float)
    return down[:, :, columns].mean(axis=2).astype(np.float32)
