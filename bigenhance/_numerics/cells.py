"""Coarse grids over an image, and the patches of them that tiles contribute."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy.fft import next_fast_len

from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.windows import Shape, Window, hull


@dataclass(frozen=True)
class Cells:
    """Equal cells that cover an image exactly, so that grid and image mirror at the same edges.

    A cell need not be a whole number of pixels. It owns the pixels whose centres lie in it.
    """

    image: Shape
    shape: Shape

    @classmethod
    def of_side(cls, image: Shape, side: float) -> "Cells":
        """Cells of at most ``side`` pixels, in counts for which the DCT is fast."""
        side = max(side, 1)
        rows, columns = (min(n, next_fast_len(ceil(n / side - 1e-9), real=True)) for n in image)
        return cls(image, (rows, columns))

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def sides(self) -> tuple[float, float]:
        return self.image[0] / self.shape[0], self.image[1] / self.shape[1]

    def owners(self, window: Window) -> tuple[Array, Array]:
        """The cell of each row, and of each column."""
        rows, columns = (
            (2 * np.arange(part.start, part.stop) + 1) * cells // (2 * pixels)
            for part, cells, pixels in zip(window.slices, self.shape, self.image, strict=True)
        )
        return rows, columns

    def covering(self, window: Window) -> Window:
        """The cells that own a window's pixels."""
        ends = window.top, window.left, window.bottom - 1, window.right - 1
        pairs = zip(ends, self.shape * 2, self.image * 2, strict=True)
        top, left, bottom, right = ((2 * at + 1) * n // (2 * pixels) for at, n, pixels in pairs)
        return Window(top, left, bottom + 1, right + 1)

    def positions(self, window: Window) -> tuple[Floats, Floats]:
        """Where each row and each column lies, with cell centres at whole numbers."""
        rows, columns = (
            (np.arange(part.start, part.stop) + 0.5) / side - 0.5
            for part, side in zip(window.slices, self.sides, strict=True)
        )
        return rows, columns

    def pixels(self, cells: Window) -> Window:
        """The pixels that a window of cells owns."""
        edges = zip(cells, self.shape * 2, self.image * 2, strict=True)
        return Window(*((2 * edge * pixels + n - 1) // (2 * n) for edge, n, pixels in edges))


@dataclass(frozen=True)
class Patch:
    """Values on a window of a grid, which is in the last two axes."""

    window: Window
    values: Array


def paste(patches: Sequence[Patch], combine: np.ufunc = np.add, empty: float = 0) -> Patch:
    """One patch over all of ``patches``, combining them in order where they overlap."""
    if len(patches) == 1:
        return patches[0]
    window, first = hull([patch.window for patch in patches]), patches[0].values
    values = np.full((*first.shape[:-2], *window.shape), empty, first.dtype)
    for patch in patches:
        part = values[..., *patch.window.within(window)]
        combine(part, patch.values, out=part)
    return Patch(window, values)
