"""Sums over the cells of a coarser grid, whose edges need not fall between pixels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

_BAND = 32  # rows that are transposed at once, within the cache


@dataclass(frozen=True)
class Shares:
    """Weights along one axis: the fraction of each cell that each of a range of pixels covers."""

    cells: slice
    matrix: Any  # sparse, (cell, pixel)

    @classmethod
    def of(cls, edges: NDArray[Any], pixels: slice, dtype: np.dtype[Any]) -> "Shares":
        """The weights of ``pixels``. ``edges`` has every cell's edges, ascending, in pixels."""
        cuts = np.union1d(edges, np.arange(pixels.start, pixels.stop + 1))
        cuts = cuts[(cuts >= max(pixels.start, edges[0])) & (cuts <= min(pixels.stop, edges[-1]))]
        cell = np.searchsorted(edges, cuts[:-1], side="right") - 1
        share = (np.diff(cuts) / np.diff(edges)[cell]).astype(dtype)
        places = cell - cell[0], cuts[:-1].astype(np.int64) - pixels.start
        shape = cell[-1] + 1 - cell[0], pixels.stop - pixels.start
        return cls(
            slice(int(cell[0]), int(cell[-1]) + 1), scipy.sparse.csr_array((share, places), shape)
        )


def area_sums(plane: NDArray[Any], rows: Shares, columns: Shares) -> NDArray[Any]:
    """The contribution of a piece of an image to the mean of each cell that it touches."""
    lower = rows.matrix @ np.ascontiguousarray(plane, rows.matrix.dtype)
    sums = np.empty((len(lower), columns.matrix.shape[0]), lower.dtype)
    for top in range(0, len(lower), _BAND):
        sums[top : top + _BAND] = (columns.matrix @ lower[top : top + _BAND].T).T
    return sums
