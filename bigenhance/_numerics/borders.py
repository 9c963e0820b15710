"""Finding the picture inside plain black or white borders."""

import numpy as np

from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.windows import Window

POINTS = 128  # samples along each row and each column
_RUN = 8  # samples in each median, which ignores grain and dust
_PLAIN = 0.06  # of the picture's range: how far a border may stray from its tone
_NEAR_AN_END = 0.2  # of the range: how close that tone is to the darkest or the lightest
_WIDEST = 0.45  # the widest border, as a share of the image's side


def spread(length: int, count: int) -> Array:
    """The indices of ``count`` evenly spaced pixels along ``length``."""
    return (2 * np.arange(count) + 1) * length // (2 * count)


def find_picture(rows: Floats, columns: Floats) -> Window | None:
    """The window inside the borders, from ``POINTS`` samples of each line. None if all is blank."""
    lines = np.nan_to_num(rows), np.nan_to_num(columns)
    low, high = np.quantile(
        np.concatenate([_medians(part).ravel() for part in lines]), [0.002, 0.998]
    )
    if high - low <= 0.02 * max(abs(high), abs(low)):
        return None
    ends = [[0, len(part)] for part in lines]
    # A border is plain only between the borders that cross it, and a mount may have a mask inside.
    changed = True
    while changed:
        changed = False
        for axis, part in enumerate(lines):
            across, (start, stop) = spread(len(lines[1 - axis]), POINTS), ends[1 - axis]
            inside = _medians(part[slice(*ends[axis]), (across >= start) & (across < stop)])
            for side, view in enumerate((inside, inside[::-1])):
                used = len(part) - ends[axis][1] if side else ends[axis][0]
                width = _border(view, low, high)
                if 0 < width <= _WIDEST * len(part) - used:
                    ends[axis][side] += -width if side else width
                    changed = True
    return Window(ends[0][0], ends[1][0], ends[0][1], ends[1][1])


def _medians(lines: Floats) -> Floats:
    runs = max(lines.shape[1] // _RUN, 1)
    return np.stack([np.median(run, axis=1) for run in np.array_split(lines, runs, axis=1)], axis=1)


def _border(lines: Floats, low: float, high: float) -> int:
    """The number of leading rows or columns that form a plain border."""
    tone = np.median(lines[0])
    if min(tone - low, high - tone) > _NEAR_AN_END * (high - low):
        return 0
    differing = (np.abs(lines - tone) > _PLAIN * (high - low)).mean(axis=1)
    width = int(np.argmax(differing > 0.1))
    # A border ends abruptly along a straight edge, whereas a clear sky ends gradually.
    return width if differing[width : width + 3 + len(lines) // 100].max() >= 0.5 else 0
