"""Finds the cuts in a reel, and smooths a statistic over the frames of each shot."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bigenhance._numerics.jit import Floats

POINTS = 96  # samples on a side from which a frame's thumbnail is made
_BLOCKS = 16
# A cut changes the picture by this share of its contrast, and by this many times as much as the
# frames on either side do. The second rule keeps pans, fades and flicker from counting.
_CHANGE, _SUDDEN, _UNRELATED = 0.3, 3.0, 0.9
_AROUND, _AT_ONCE = 5, 32
REACH = _AROUND + 1  # frames each way that decide whether one starts a shot
_FAINTEST = 0.01  # contrast that is added to any picture's, so that grain on leader is no change


def thumbnail(points: Floats) -> Floats:
    """Reduce ``(c, 96, 96)`` samples to the means of ``(c, 256)`` blocks."""
    blocks = points.reshape(len(points), _BLOCKS, -1, _BLOCKS, POINTS // _BLOCKS)
    return np.nan_to_num(blocks).mean(axis=(2, 4)).reshape(len(points), -1).astype(np.float32)


def find_cuts(thumbnails: Sequence[Floats]) -> list[int]:
    """The index of each frame that starts a new shot."""
    if len(thumbnails) < 2:
        return []
    starts = range(0, len(thumbnails) - 1, _AT_ONCE)
    stacks = (np.stack(thumbnails[start : start + _AT_ONCE + 1]) for start in starts)
    amounts, shares = np.concatenate([_changes(own[:-1], own[1:]) for own in stacks], axis=1)
    cuts = []
    for at in np.flatnonzero((shares > _CHANGE).any(axis=1)).tolist():
        sides = amounts[max(at - _AROUND, 0) : at], amounts[at + 1 : at + 1 + _AROUND]
        usual = np.max([np.median(side, axis=0) for side in sides if len(side)] + [np.zeros(3)], 0)
        # Between unrelated pictures, twice the change of the very next frames is enough.
        if shares[at, 0] > _UNRELATED:
            nearest = max([*sides[0][-1:, 0], *sides[1][:1, 0], 0])
            usual[0] = min(usual[0], nearest) * 2 / _SUDDEN
        if not (sudden := (shares[at] > _CHANGE) & (amounts[at] > _SUDDEN * usual)).any():
            continue
        # The change must last, unlike that of a flash or a blot.
        ends = thumbnails[max(at - 1, 0)], thumbnails[min(at + 2, len(thumbnails) - 1)]
        lasting = _changes(*(end[np.newaxis] for end in ends))[0, 0] > 0.75 * amounts[at]
        if (sudden & lasting).any():
            cuts.append(at + 1)
    return cuts


def _changes(before: Floats, after: Floats) -> Floats:
    """How much the layout, the histogram and the brightness change: as amounts, and as shares.

    Takes stacks of thumbnails, and gives ``(2, frame, 3)``. Motion leaves the histogram alone, so a
    cut shows during a pan too. The shares of the first two allow for a change of exposure.
    """

    def size(values: Floats) -> Floats:
        return np.abs(values).mean(axis=(1, 2), keepdims=True)

    means = [own.mean(axis=2, keepdims=True) for own in (before, after)]
    layouts = before - means[0], after - means[1]
    brightness = np.maximum((size(means[0]) + size(means[1])) / 2, 1e-9)
    faintest = _FAINTEST * np.maximum(brightness, 1)
    contrasts = [size(own) + faintest for own in layouts]
    allowed = np.clip(contrasts[1] / contrasts[0], 2 / 3, 3 / 2) ** 0.5
    found = [
        [size(new - old), size(new / allowed - old * allowed) / np.mean(contrasts, axis=0)]
        for old, new in (layouts, np.sort(layouts))
    ]
    step = size(means[1] - means[0])
    found.append([step, step / (1.5 * brightness + 4 * faintest)])
    return np.array(found)[..., 0, 0].transpose(1, 2, 0)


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
