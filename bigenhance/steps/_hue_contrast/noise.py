"""Estimates an image's pixel-to-pixel noise from its quieter patches."""

import numpy as np

from bigenhance._numerics.jit import Array, Floats, kernel
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window

PATCH = 8  # pixels on a side
_BINS_AN_OCTAVE, _OCTAVES = 32, 24
_QUIET = 0.25  # the quantile of the patches that stands for the image


def count(tile: Tile, window: Window) -> Array:
    """A histogram of the noise of patches that start in a window. Needs a halo of ``PATCH``."""
    top, left = (start + -start % PATCH for start in window[:2])
    rows, columns = Window(top, left, *window[2:]).within(tile.window)
    found = _deviations(tile.samples, rows.start, rows.stop, columns.start, columns.stop)
    # Clipped, blank and missing patches say nothing about the rest.
    octaves = -np.log2(found[found > 0] / tile.span.width)
    bins = _BINS_AN_OCTAVE * _OCTAVES
    return np.bincount((octaves * _BINS_AN_OCTAVE).clip(0, bins - 1).astype(int), minlength=bins)


def deviation(counts: Array) -> float:
    """The standard deviation of a channel's noise on the 0..1 scale; 0 if no patch had any."""
    if not counts.any():
        return 0.0
    louder = np.concatenate([[0], counts.cumsum()]) / counts.sum()
    position = np.interp(1 - _QUIET, louder, np.arange(len(louder)))
    return float(2 ** (-position / _BINS_AN_OCTAVE))


@kernel
def _deviations(samples: Array, top: int, bottom: int, left: int, right: int) -> Floats:
    """The RMS of Haar's diagonal detail, which shading and upright edges lack, in each patch."""
    channels, height, width = samples.shape
    rows = range(top, min(bottom, height - PATCH + 1), PATCH)
    columns = range(left, min(right, width - PATCH + 1), PATCH)
    squares = np.zeros((len(rows), len(columns)))
    for plane in samples:
        for i, start in enumerate(rows):
            for y in range(start, start + PATCH, 2):
                upper, lower = plane[y, left:], plane[y + 1, left:]
                for x in range(0, PATCH * len(columns), 2):
                    falling = np.float64(upper[x]) + np.float64(lower[x + 1])
                    rising = np.float64(upper[x + 1]) + np.float64(lower[x])
                    squares[i, x // PATCH] += (falling - rising) ** 2
    return np.sqrt(squares / (channels * PATCH * PATCH))
