"""Lines up small square pictures by optical flow (Lucas and Kanade 1981), from coarse to fine."""

from functools import cache

import numpy as np

from bigenhance._numerics.jit import Floats, kernel

_COARSEST, _ROUNDS = 16, 2  # pixels on a side of the first level, and refinements on each level
# Deviations of Gaussians, in pixels of a level.
_SHARP, _SHADING, _WINDOW = 0.6, 2.0, 2.5
_OUTLIER = 0.1  # a difference of logarithms at which a pixel's weight is halved
_FLAT = 1e-4  # with a squared gradient below this, a place moves as its surroundings do


def flow(pictures: Floats) -> Floats:
    """The motion between neighbours in ``(frame, y, x)`` logarithms of light.

    Gives ``(2, pair, y, x)``, down and across, in sides of the picture. Shading is taken off each
    level, so a smooth change of the light does not look like motion.
    """
    side = _COARSEST
    motion = np.zeros((2, len(pictures) - 1, side, side), np.float32)
    while side <= pictures.shape[-1]:
        level = _blurred(pictures, side, _SHARP / side)
        level -= _blurred(level, side, _SHADING / side)
        motion = _enlarged(motion, side)
        for _ in range(_ROUNDS):
            motion = _refined(level, motion)
        side *= 2
    return motion


def aligned(pictures: Floats, motion: Floats) -> tuple[Floats, Floats]:
    """The first and the second of each pair, moved to meet halfway. NaN is beyond the edge."""
    return _moved(pictures[:-1], motion, -0.5), _moved(pictures[1:], motion, 0.5)


def _refined(level: Floats, motion: Floats) -> Floats:
    side = level.shape[-1]
    before, after = aligned(level, motion)
    sums = _blurred(
        _products((before + after) / 2, after - before, side * motion), _COARSEST, _WINDOW / side
    )
    yy, xx, xy, y, x = sums
    around = side * _blurred(motion, _COARSEST, _WINDOW / side)
    yy, xx, y, x = yy + _FLAT, xx + _FLAT, y + _FLAT * around[0], x + _FLAT * around[1]
    solved = np.stack([xx * y - xy * x, yy * x - xy * y]) / (yy * xx - xy * xy)
    return _enlarged(solved / side, side)


def _enlarged(values: Floats, side: int) -> Floats:
    return _blurred(values, side, _SHARP / values.shape[-1])


def _blurred(values: Floats, side: int, deviation: float) -> Floats:
    """Gaussian means on a grid of another ``side``. The deviation is in sides of the picture."""
    weights = _gaussian(side, values.shape[-1], deviation)
    return weights @ values @ weights.T


@cache
def _gaussian(new: int, old: int, deviation: float) -> Floats:
    distances = np.subtract.outer((np.arange(new) + 0.5) / new, (np.arange(old) + 0.5) / old)
    weights = np.exp(-((distances / deviation) ** 2) / 2).round(6)  # tiny numbers are slow
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def _products(mean: Floats, change: Floats, pixels: Floats) -> Floats:
    """Each pixel's terms of the normal equations, for its whole motion in ``pixels``."""
    down, across = np.gradient(mean, axis=(1, 2))
    whole = down * pixels[0] + across * pixels[1] - change
    terms = np.stack([down * down, across * across, down * across, down * whole, across * whole])
    terms /= 1 + (change / _OUTLIER) ** 2
    np.copyto(terms, 0, where=np.isnan(whole))
    return terms


@kernel
def _moved(pictures: Floats, motion: Floats, share: float) -> Floats:
    """The pictures at each pixel plus a share of its motion, by bilinear interpolation."""
    side = pictures.shape[-1]
    moved = np.empty_like(pictures)
    for t, picture in enumerate(pictures):
        for y in range(side):
            for x in range(side):
                row = y + share * side * motion[0, t, y, x]
                column = x + share * side * motion[1, t, y, x]
                moved[t, y, x] = np.nan
                if -0.5 <= row <= side - 0.5 and -0.5 <= column <= side - 0.5:
                    row, column = min(max(row, 0), side - 1), min(max(column, 0), side - 1)
                    i, j = min(int(row), side - 2), min(int(column), side - 2)
                    down, across = row - i, column - j
                    upper = picture[i, j] * (1 - across) + picture[i, j + 1] * across
                    lower = picture[i + 1, j] * (1 - across) + picture[i + 1, j + 1] * across
                    moved[t, y, x] = upper * (1 - down) + lower * down
    return moved
