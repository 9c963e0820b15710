"""Finds the cuts in a reel, and smooths a statistic over the frames of each shot.

A change must be three times that of the frames on either side. Flicker of a stop, and a bump of the
camera by 15% of the frame, are not cuts. Within one scene, only a large and lasting change between
steady frames is.
"""

import warnings
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from bigenhance._numerics.jit import Array, Floats

POINTS = 96  # samples on a side from which a frame's thumbnail is made
_BLOCKS, _CELLS = 16, 32  # on a side of a thumbnail's tones, and of its detail
# A cut changes the picture by this share of its contrast, and by this many times as much as the
# frames on either side usually do. The second rule keeps pans and fades from counting.
_CHANGE, _SUDDEN, _UNRELATED = 0.3, 3.0, 0.9
_STEADY = 6.0  # within one scene, this many times as much as any of those frames, unlike flicker
_AROUND, _AT_ONCE = 5, 32
REACH = _AROUND + 1  # frames each way that decide whether one starts a shot
_FAINTEST = 0.01  # contrast that is added to any picture's, so that grain on leader is no change
_BUMP = 5  # cells by which the camera may jump
_ALIKE = 0.28  # details that correlate by more show one scene; others reach half of this by chance


class Thumbnail(NamedTuple):
    tones: Floats  # the means of ``(c, 256)`` blocks
    detail: Array


def thumbnail(points: Floats) -> Thumbnail:
    """Reduce ``(c, 96, 96)`` samples."""
    points = np.nan_to_num(points)
    tones = cell_means(points, _BLOCKS).reshape(len(points), -1)
    return Thumbnail(tones.astype(np.float32), detail(points.mean(axis=0)))


def cell_means(values: Floats, cells: int) -> Floats:
    """The means of ``cells`` x ``cells`` equal squares of the last two axes."""
    side = values.shape[-1] // cells
    rows = reduce(np.add, (values[..., n::side, :] for n in range(side)))
    return reduce(np.add, (rows[..., n::side] for n in range(side))) / side**2


def detail(grey: Floats) -> Array:
    """A square picture's fine pattern, which neither exposure nor uneven light changes."""
    cells = cell_means(grey.astype(float), _CELLS)
    fine = cells - scipy.ndimage.uniform_filter(cells, 3)
    # Straight bars and borders are common to all shots, so they must not count.
    fine -= np.median(fine, axis=0)
    fine -= np.median(fine, axis=1, keepdims=True)
    size = np.sqrt(scipy.ndimage.uniform_filter(fine**2, 5).clip(0)) + _FAINTEST
    return np.rint(127 * np.tanh(fine / size)).astype(np.int8)


def same_scene(before: Array, after: Array) -> bool:
    """Whether two details show one scene."""
    return bool(_correlations(before, after).max() > _ALIKE)


def find_cuts(thumbnails: Sequence[Thumbnail]) -> list[int]:
    """The index of each frame that starts a new shot."""
    if len(thumbnails) < 2:
        return []
    tones, details = zip(*thumbnails, strict=True)
    starts = range(0, len(tones) - 1, _AT_ONCE)
    stacks = (np.stack(tones[start : start + _AT_ONCE + 1]) for start in starts)
    amounts, shares = np.concatenate([_changes(own[:-1], own[1:]) for own in stacks], axis=1)
    changed = np.flatnonzero((shares > _CHANGE).any(axis=1)).tolist()
    return [at + 1 for at in changed if _is_cut(at, tones, details, amounts, shares[at])]


def _is_cut(
    at: int, tones: Sequence[Floats], details: Sequence[Array], amounts: Floats, shares: Floats
) -> bool:
    """Whether the large change that follows frame ``at`` is a cut."""
    sides = amounts[max(at - _AROUND, 0) : at], amounts[at + 1 : at + 1 + _AROUND]
    alike = _correlations(details[at], details[at + 1])
    if alike.max() > _ALIKE:
        moved = alike[_BUMP, _BUMP] < alike.max()
        if moved or min(map(len, sides)) < 2:  # or too few frames to show that it is steady
            return False
        usual = _STEADY * np.concatenate(sides).max(axis=0)
    elif _detail_breaks(details, at):
        return True
    else:
        medians = [np.median(side, axis=0) for side in sides if len(side)]
        usual = _SUDDEN * np.max([*medians, np.zeros(3)], axis=0)
        # Between unrelated pictures, twice the change of the very next frames is enough.
        if shares[0] > _UNRELATED:
            nearest = max([*sides[0][-1:, 0], *sides[1][:1, 0], 0])
            usual[0] = 2 * min(usual[0] / _SUDDEN, nearest)
    # The change must last, unlike that of a flash or a blot.
    ends = tones[max(at - 1, 0)], tones[min(at + 2, len(tones) - 1)]
    lasting = _changes(*(end[np.newaxis] for end in ends))[0, 0] > 0.75 * amounts[at]
    return bool(((shares > _CHANGE) & (amounts[at] > usual) & lasting).any())


def _detail_breaks(details: Sequence[Array], at: int) -> bool:
    """Whether one scene clearly ends at a frame, and another follows. Flicker cannot hide that."""
    if not 0 < at < len(details) - 2:
        return False
    before, across, after = (
        _correlations(details[n], details[n + 1]).max() for n in (at - 1, at, at + 1)
    )
    return bool(min(before, after) > _SUDDEN * max(across, _ALIKE / 2))


def _correlations(before: Array, after: Array) -> Floats:
    """The correlation of two details, for each shift of up to ``_BUMP`` cells."""
    one, other = before.astype(float), after.astype(float)
    shifted = sliding_window_view(np.pad(other, _BUMP), one.shape)
    return np.einsum("ijyx,yx->ij", shifted, one) / max(
        np.sqrt(np.sum(one**2) * np.sum(other**2)), 1
    )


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
