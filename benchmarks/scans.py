"""Test pictures of any size, with real content and film grain."""

from functools import cache

import numpy as np
from skimage import data


@cache
def _photograph() -> np.ndarray:
    """Four photographs from scikit-image's package, side by side and somewhat faded."""
    parts = [data.astronaut(), data.rocket(), data.coffee(), data.chelsea()]
    a, b, c, d = (part[:300, :450].astype(np.float32) / 255 for part in parts)
    mosaic = np.concatenate([np.concatenate([a, b], 1), np.concatenate([c, d], 1)])
    return (mosaic * [0.85, 0.75, 0.7] + [0.1, 0.08, 0.12]).astype(np.float32)


def scan(shape: tuple[int, int], rows: slice, columns: slice, dtype: type) -> np.ndarray:
    """A ``(c, y, x)`` window of the photograph, enlarged to ``shape``, with 1% of grain."""
    values = _photograph().transpose(2, 0, 1)
    for axis, part in ((2, columns), (1, rows)):
        last = values.shape[axis] - 1
        position = np.arange(shape[axis - 1])[part] * last / shape[axis - 1]
        before = position.astype(int)
        share = (position - before).astype(np.float32).reshape((-1, 1) if axis == 1 else -1)
        values = values.take(before, axis) * (1 - share) + values.take(before + 1, axis) * share
    rng = np.random.default_rng([rows.start or 0, columns.start or 0])
    values += 0.01 * rng.standard_normal(values.shape, np.float32)
    return np.rint(values.clip(0, 1) * np.iinfo(dtype).max).astype(dtype)


def rgb_scan(shape: tuple[int, int]) -> np.ndarray:
    """The whole of it as 8-bit ``(y, x, c)``."""
    return np.ascontiguousarray(scan(shape, slice(None), slice(None), np.uint8).transpose(1, 2, 0))
