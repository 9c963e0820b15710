"""Finds the cuts in a reel, and smooths a statistic over the frames of each shot."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bigenhance._numerics.jit import Floats

POINTS = 96  # samples on a side from which a frame's thumbnail is made
_BLOCKS = 8
# A cut changes the picture by this share of its contrast, and by this many times as much as the
# frames around it do. The second rule keeps pans and flicker from counting.
_CHANGE, _SUDDEN = 0.3, 3.0
_AROUND = 4


def thumbnail(points: Floats) -> Floats:
    """Reduce ``(c, 96, 96)`` samples to ``(c, 64)`` block medians, robust to dust and grain."""
    blocks = points.reshape(len(points), _BLOCKS, -1, _BLOCKS, POINTS // _BLOCKS).swapaxes(2, 3)
    return np.median(np.nan_to_num(blocks).reshape(len(points), _BLOCKS**2, -1), axis=-1)


def find_cuts(thumbnails: Sequence[Floats]) -> list[int]:
    """The index of each frame that starts a new shot."""
    blocks = np.stack(thumbnails)
    means = blocks.mean(axis=2, keepdims=True)
    brightness = np.abs(means).mean(axis=(1, 2)) + 1e-9
    contrast = blocks.std(axis=2).mean(axis=1) + 0.02 * brightness
    # Flicker moves the means by much of a faded picture's contrast, so they are judged apart.
    # Sorted, a thumbnail is a histogram: motion leaves it alone, so a cut shows during a pan too.
    views = (blocks - means, contrast), (np.sort(blocks) - means, contrast), (means, brightness / 2)
    cuts = set()
    for view, scale in views:
        change = np.abs(np.diff(view, axis=0)).mean(axis=(1, 2)) / ((scale[1:] + scale[:-1]) / 2)
        for at in np.flatnonzero(change > _CHANGE).tolist():
            others = [*change[max(at - _AROUND, 0) : at], *change[at + 1 : at + 1 + _AROUND]]
            if change[at] > _SUDDEN * np.median(others or [0]):
                cuts.add(at + 1)
    return sorted(cuts)


def steady(series: Sequence[Floats], window: int, shares: Sequence[float]) -> Floats:
    """Smooth the ``(c, k)`` values of one shot's frames.

    First comes a running quantile, ``shares[k]``, and then a running mean, so that no change can
    arrive faster than over the window.
    """
    values = np.stack(series)
    robust = _quantile(_windows(values, window), shares)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        result = np.nanmean(_windows(robust, window), axis=-1, dtype=float).astype(values.dtype)
    return np.where(np.isfinite(values), result, values)


def typical(values: Floats, shares: Sequence[float]) -> Floats:
    """The quantile ``shares[k]`` of ``(frame, c, k)`` values over all the frames."""
    return _quantile(np.moveaxis(values, 0, -1), shares)


def _quantile(values: Floats, shares: Sequence[float]) -> Floats:
    ordered = np.sort(values, axis=-1)  # NaN goes last
    present = np.maximum((ordered == ordered).sum(axis=-1) - 1, 0)
    ranks = np.rint(present * np.asarray(shares)).astype(int)[..., np.newaxis]
    return np.take_along_axis(ordered, ranks, axis=-1)[..., 0]


def _windows(values: Floats, window: int) -> Floats:
    half = min(window // 2, len(values))
    padded = np.pad(values, ((half, half), (0, 0), (0, 0)), mode="symmetric")
    return sliding_window_view(padded, 2 * half + 1, axis=0)
