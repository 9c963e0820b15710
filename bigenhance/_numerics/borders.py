"""Finds the picture inside black or white borders, with whatever they hold.

A border ends in a plain band, at a sharp edge that may be ragged. Perforations, a soundtrack and
edge numbers lie outside such a band, or are themselves only black and white.
"""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.windows import Window

POINTS = 128  # samples along each row and each column
_RUN = 8  # samples in each median, which ignores grain and dust
_PLAIN = 0.06  # of the picture's range: how far a border may stray from its tone
_NEAR_AN_END = 0.2  # of the range: how close that tone is to the darkest or the lightest
# As shares of the image's side: the widest border, the widest with things in it, and how far a
# ragged edge may wander.
_WIDEST, _WIDEST_BUSY, _RAGGED = 0.45, 0.3, 0.04

_Range = tuple[float, float]


def spread(length: int, count: int) -> Array:
    """The indices of ``count`` evenly spaced pixels along ``length``."""
    return (2 * np.arange(count) + 1) * length // (2 * count)


def find_picture(rows: Floats, columns: Floats) -> Window | None:
    """The window inside the borders, from ``POINTS`` samples of each line. None if all is blank."""
    lines = np.nan_to_num(rows), np.nan_to_num(columns)
    middles = [part[len(part) // 4 : -len(part) // 4, POINTS // 4 : -POINTS // 4] for part in lines]
    whole, middle = _range(lines), _range(middles)
    if whole[1] - whole[0] <= 0.02 * max(map(abs, whole)):
        return None
    ends = [[0, len(part)] for part in lines]

    def peel(find: Callable[..., int]) -> bool:
        before = [*map(list, ends)]
        for (axis, part), side in product(enumerate(lines), (0, 1)):
            across, (start, stop) = spread(len(lines[1 - axis]), POINTS), ends[1 - axis]
            inside = part[slice(*ends[axis]), (across >= start) & (across < stop)]
            used = len(part) - ends[axis][1] if side else ends[axis][0]
            if inside.size:
                width = find(inside[:: -1 if side else 1], used, len(part), whole, middle)
                ends[axis][side] += -width if side else width
        return ends != before

    # A border is plain only between the borders that cross it, and a mount may have a mask inside.
    bordered = False
    while peel(_border):
        bordered = True
    if bordered:
        peel(_ragged)
    return Window(ends[0][0], ends[1][0], ends[0][1], ends[1][1])


def _range(parts: Sequence[Floats]) -> _Range:
    values = np.concatenate([_medians(part).ravel() for part in parts])
    low, high = np.quantile(values, [0.002, 0.998]).tolist() if values.size else (0, 0)
    return low, high


def _medians(lines: Floats) -> Floats:
    runs = max(lines.shape[1] // _RUN, 1)
    return np.stack([np.median(run, axis=1) for run in np.array_split(lines, runs, axis=1)], axis=1)


def _border(lines: Floats, used: int, side: int, whole: _Range, middle: _Range) -> int:
    """The number of leading lines that are border, when ``used`` of the ``side`` already are."""
    medians, (low, high) = _medians(lines), whole
    tone, stray = np.median(medians[0]), _PLAIN * (high - low)
    if min(tone - low, high - tone) <= _NEAR_AN_END * (high - low):
        width = _band(lines, medians, stray, side)
        if 0 < width <= _WIDEST * side - used:
            return width

    # Further in, a band could be a part of the picture, so it must be as stark as anything in the
    # picture's middle, and have the light of a perforation or a soundtrack outside it.
    outer = lines[: max(int(_WIDEST_BUSY * side) - used, 0)]
    margin = _PLAIN * (middle[1] - middle[0])
    dark, light = (outer <= middle[0] + margin).mean(axis=1), (outer >= middle[1]).mean(axis=1)
    stark = dark + light >= 0.9
    beyond = np.logical_or.accumulate(stark & (dark > 0.05) & (light > 0.05))
    for start in np.flatnonzero(beyond & (dark >= 0.9))[::-1][: 2 + int(_RAGGED * side)].tolist():
        if width := _band(lines[start:], medians[start:], stray, side):
            return start + width
    return int(np.argmin(stark)) if beyond[: np.argmin([*stark, False])].any() else 0


def _band(lines: Floats, medians: Floats, stray: float, side: int) -> int:
    """The width of the leading plain band. It is 0 if the band fades away, as a clear sky does."""
    tone = np.median(medians[0])
    differing = (np.abs(medians - tone) > stray).mean(axis=1)
    width = int(np.argmax(differing > 0.1))
    beyond = np.abs(medians[width : width + 3 + len(lines) // 100] - tone) > 2 * stray
    straight = beyond.mean(axis=1).max() >= 0.5
    ragged = width and _sharp(lines[width - 1 :], tone, stray, side).mean() >= 0.5
    return width if straight or ragged else 0


def _ragged(lines: Floats, used: int, side: int, whole: _Range, middle: _Range) -> int:
    """The number of leading lines that a border reaches into, along only a part of their length."""
    reach, stray, found = int(_RAGGED * side) + 1, _PLAIN * (whole[1] - whole[0]), 0
    for tone in whole if len(lines) > 4 * reach else ():
        shares = (np.abs(lines[: 2 * reach] - tone) <= stray).mean(axis=1)
        excess = shares[:reach] - shares[reach:].max()
        if excess[0] > 0.1 and _sharp(lines, tone, stray, side).mean() >= 0.6 * excess[0]:
            found = max(found, int(np.argmin([*(excess > 0.01), False])))
    return found


def _sharp(lines: Floats, tone: float, stray: float, side: int) -> Array:
    """For each place along the lines: whether it starts at the tone, and soon steps away."""
    soon = 2 + side // 400
    away = np.abs(lines[: int(_RAGGED * side) + 1 + soon] - tone)
    first = np.argmax(away > stray, axis=0)
    after = away[np.minimum(first + soon, len(away) - 1), np.arange(len(first))]
    return (first > 0) & (after > 2 * stray)
