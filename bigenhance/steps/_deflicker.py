"""Removes flicker in exposure from the frames of a shot.

From one frame to the next, most blocks of the picture change by the same ratio of light, whatever
moves in the others. The logarithms of those ratios add up to each frame's exposure e, and

    light' = light exp(-(e - trend of e))

The trend is a local straight line. It would round off the start and the end of a fade, so it may
leave the running median of e, which follows any fade exactly, only as far as e is seen to jitter.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from math import log
from typing import ClassVar

import numpy as np
from pydantic import Field

from bigenhance._numerics import light
from bigenhance._numerics.jit import Array, Floats, kernel
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.base import Step
from bigenhance.steps._shared.lattice import lattice
from bigenhance.steps._shared.recipe import Image

_BLOCKS, _POINTS = 16, 4  # blocks on a side of the picture, and points on a side of a block
_DARK, _CLIPPED = 0.03, 0.99  # a block beyond these values says nothing of exposure
_FEWEST = 12  # usable blocks
# Exposures are whole numbers of this, so a frame's gain does not depend on distant frames' bits.
_UNIT = 2**-16
_JITTERS = 1.4  # how far the trend may leave the median, in usual third differences
_MOST = log(2)


class Deflicker(Step):
    """Removes flicker in exposure, and leaves the grade, fades and moving things alone.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> frames = np.full((20, 9, 9), 100, np.uint8)
    >>> frames[10] = 110
    >>> bigenhance.deflicker(frames, dims=["t", "y", "x"])[8:13, 0, 0].tolist()
    [100, 100, 100, 100, 100]
    """

    name: ClassVar[str] = "deflicker"
    compares_frames: ClassVar[bool] = True

    window: int = Field(default=25, ge=3, le=1001)
    """Frames. Changes that last longer than about half of this are kept as meant."""

    def recipe(self, image: Image) -> Image:
        blocks = image.solve("blocks", _blocks, lattice(image, _BLOCKS * _POINTS))
        half = self.window // 2
        gains = image.along("gains", partial(_gains, half), blocks, reach=half)
        image.note("gains", gains)
        return image.map(_exposed, gains, planes=4, cost=10, pointwise=True)


def _blocks(points: Floats) -> Floats:
    """The logarithm of each block's light, as ``(c, block)``. NaN where it is of no use."""
    blocks = points.reshape(len(points), _BLOCKS, _POINTS, _BLOCKS, _POINTS)
    means = light.from_srgb(blocks).mean(axis=(2, 4))
    usable = (blocks.mean(axis=(2, 4)) > _DARK) & (blocks.max(axis=(2, 4)) < _CLIPPED)
    return np.log(np.where(usable, means, np.nan)).reshape(len(points), -1)


def _gains(half: int, blocks: Sequence[Floats]) -> Floats:
    """Each frame's gain in light, as ``(frame, c)``."""
    steps = [_agreed(after - before) for before, after in pairwise(blocks)]
    exposures = np.cumsum(np.rint(np.array([np.zeros(len(blocks[0])), *steps]) / _UNIT), axis=0)
    flicker = np.stack([_flicker(channel.copy(), half) for channel in exposures.T], axis=1)
    return np.exp(-(flicker * _UNIT).clip(-_MOST, _MOST)).round(4)


@kernel
def _agreed(ratios: Floats) -> Floats:
    """For each channel, the mean of the closest half of the blocks' ratios."""
    found = np.zeros(len(ratios))
    for channel, own in enumerate(ratios):
        ordered = np.sort(own[own == own])
        if len(ordered) >= _FEWEST:
            count = len(ordered) // 2
            start = np.argmin(ordered[count:] - ordered[:-count])
            found[channel] = ordered[start : start + count + 1].mean()
    return found


@kernel
def _flicker(exposure: Array, half: int) -> Floats:
    """Each frame's exposure above the trend."""
    count = len(exposure)
    flicker, jitter = np.zeros(count), np.abs(np.diff(exposure, min(count, 3)))
    for t in range(count if count > 2 else 0):
        start, stop = max(t - half, 0), min(t + half + 1, count)
        near, offsets = exposure[start:stop] - exposure[t], np.arange(start - t, stop - t)
        weights = 1 - (offsets / (half + 1)) ** 2
        centre = (weights * offsets).sum() / weights.sum()
        slope = (weights * (offsets - centre) * near).sum()
        slope /= (weights * (offsets - centre) ** 2).sum()
        trend = (weights * near).sum() / weights.sum() - slope * centre
        reach = min(max(half // 2, 1), t, count - 1 - t)
        median = np.median(exposure[t - reach : t + reach + 1]) - exposure[t]
        room = _JITTERS * np.median(jitter[start : stop - 3]) if stop - start > 3 else 0.0
        flicker[t] = -min(max(trend, median - room), median + room)
    return flicker


def _exposed(tile: Tile, window: Window, gains: Floats) -> Tile:
    result = tile.blank(window)
    for channel, gain in enumerate(gains.tolist()):
        values = tile.values(channel)
        exposed = values if gain == 1 else light.to_srgb(light.from_srgb(values) * gain)
        result.samples[channel] = exposed
    return result
