"""A small copy of a picture, as the means of evenly spaced blocks. No tiling changes its bits."""

import numpy as np

from bigenhance._numerics.borders import spread
from bigenhance._numerics.cells import Patch, paste
from bigenhance._numerics.jit import Array, Floats, kernel
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.recipe import Image, Later


def lattice(image: Image, count: int, area: Window | None = None) -> Later:
    """``(c, count, count)`` values from the picture, or from ``area``. Missing ones are NaN."""
    within, area = area, area or image.picture
    # Large enough to quieten grain, and small enough to keep highlights.
    side = min(max(min(area.shape) // 256, 2), 8, *area.shape)
    starts = [at + spread(n - side + 1, count) for at, n in zip(area, area.shape, strict=False)]
    size = 4 * image.channels * count**2
    found = image.gather(
        "points", _points, paste, *starts, side, halo=side - 1, within=within, size=size
    )
    return image.solve("lattice", _values, found, size=size)


def _points(tile: Tile, window: Window, rows: Array, columns: Array, side: int) -> Patch:
    top, bottom = np.searchsorted(rows, [window.top, window.bottom]).tolist()
    left, right = np.searchsorted(columns, [window.left, window.right]).tolist()
    given = rows[top:bottom] - tile.window.top, columns[left:right] - tile.window.left, side
    return Patch(Window(top, left, bottom, right), tile.span.values(_means(tile.samples, *given)))


def _values(found: Patch) -> Floats:
    return found.values


@kernel
def _means(samples: Array, rows: Array, columns: Array, side: int) -> Floats:
    means = np.empty((len(samples), len(rows), len(columns)), np.float32)
    for c, plane in enumerate(samples):
        for i, top in enumerate(rows):
            for j, left in enumerate(columns):
                total = 0.0
                for y in range(top, top + side):
                    for x in range(left, left + side):
                        total += plane[y, x]
                means[c, i, j] = total / side**2
    return means
