"""The places in an image that are worth a look at full size."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from bigenhance._numerics.jit import Floats
from bigenhance._numerics.windows import Window

CELL = 128
_KEPT = 48  # of each kind: enough that some lie clear of the places of the other kinds

# For each kind of place, the best cells with their scores, best first.
Places = dict[str, list[tuple[float, Window]]]


def rank_cells(grey: Floats, window: Window) -> Places:
    """Score the cells of a window by detail, darkness and brightness. NaN is a missing pixel."""
    rows, columns = (min(CELL, side) for side in grey.shape)
    down, across = grey.shape[0] // rows, grey.shape[1] // columns
    cells = grey[: down * rows, : across * columns].reshape(down, rows, across, columns)
    present = np.count_nonzero(cells == cells, axis=(1, 3))
    mean = np.nansum(cells, axis=(1, 3)) / np.maximum(present, 1)
    # Total variation: unlike the variance, it is small for one long edge between plain areas.
    detail = sum(np.nansum(np.abs(np.diff(cells, axis=axis)), axis=(1, 3)) for axis in (1, 3))
    # A sliver at an edge, or a cell that is mostly missing, wins only where there is nothing else.
    handicap = 2.0 * (present < CELL**2 / 2)
    scores = {"detail": detail / np.maximum(present, 1), "darkest": -mean, "brightest": mean}
    first = Window(window.top, window.left, window.top + rows, window.left + columns)
    seen = np.argwhere(present).tolist()
    found = {
        kind: [
            (float(score[i, j] - handicap[i, j]), first.moved(i * rows, j * columns))
            for i, j in seen
        ]
        for kind, score in scores.items()
    }
    return best_places([found])


def best_places(parts: Sequence[Places]) -> Places:
    """Ties go to the first cell in raster order, so the order of ``parts`` does not matter."""
    return {
        kind: sorted(
            chain.from_iterable(part[kind] for part in parts), key=lambda c: (-c[0], c[1])
        )[:_KEPT]
        for kind in parts[0]
    }


def choose_crops(places: Places, area: Window, side: int, tile: int) -> dict[Window, list[str]]:
    """Squares in ``area`` with the kinds of place that each shows, "seam" being where tiles meet.

    Each is centred on the best cell of its kind that no square before it shows.
    """
    crops: dict[Window, list[str]] = {}
    for kind, ranked in places.items():
        cells = [cell for _, cell in ranked]
        fresh = [cell for cell in cells if not any(cell.overlap(crop) for crop in crops)]
        for cell in (fresh or cells)[:1]:
            centre = (cell.top + cell.bottom) // 2, (cell.left + cell.right) // 2
            crops.setdefault(_around(*centre, side, area), []).append(kind)
    row, column = seam(area, tile)
    if row or column:
        centre = row or (area.top + area.bottom) // 2, column or (area.left + area.right) // 2
        crops.setdefault(_around(*centre, side, area), []).append("seam")
    return crops


def seam(area: Window, tile: int) -> tuple[int | None, int | None]:
    """The row and the column nearest to the area's centre at which a tile starts inside it."""

    def line(start: int, stop: int) -> int | None:
        lines = range((start // tile + 1) * tile, stop, tile)
        return min(lines, key=lambda at: abs(2 * at - start - stop), default=None)

    return line(area.top, area.bottom), line(area.left, area.right)


def _around(row: int, column: int, side: int, area: Window) -> Window:
    height, width = (min(side, length) for length in area.shape)
    top = min(max(row - height // 2, area.top), area.bottom - height)
    left = min(max(column - width // 2, area.left), area.right - width)
    return Window(top, left, top + height, left + width)
