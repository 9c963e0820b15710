"""A convolution of the whole image, computed from tiles and one coarse grid."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.fft import next_fast_len

from bigenhance._numerics import splines
from bigenhance._numerics.cells import Cells, Patch
from bigenhance._numerics.jit import Floats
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
        return multiplier.astype(np.float32, copy=False) * splines.sharpening(self.cells.shape)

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
            done = self._convolved(splines.pool(plane, outer, grid))
            splines.add_interpolated(done, window, grid, out)

    @property
    def near_grid(self) -> Cells:
        return Cells.of_side(self.cells.image, self.kernel.grain)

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
    return multiplier if grid.shape == grid.image else multiplier * splines.sharpening(shape)
