"""Measures grain, as the deviation within small patches, and warns when a result is mostly that."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bigenhance._numerics.jit import Array, Floats, kernel
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.recipe import Image, Later

PATCH = 8  # pixels on a side
HALO = PATCH - 1
_SAMPLE = 6 * PATCH  # the side of each window that the warning looks at
# Where those windows lie, in sixteenths of the picture: no two share a row or a column.
_PLACES = (1, 7), (3, 13), (5, 1), (7, 9), (9, 5), (11, 15), (13, 3), (15, 11)
# A result is mostly grain if its usual patch has this deviation, this share of the whole picture's,
# and this many times what it had.
_LOUD, _MOST_OF_IT, _RAISED = 0.04, 0.75, 3


def patches(tile: Tile, window: Window, picture: Window) -> Floats:
    """``(patch, channel, mean and variance)`` for the picture's patches that start in a window.

    The tile needs a margin of ``HALO``. Patches with missing samples are NaN.
    """
    top, left = (n + (edge - n) % PATCH for n, edge in zip(window[:2], picture, strict=False))
    bottom, right = (min(n, edge - HALO) for n, edge in zip(window[2:], picture[2:], strict=True))
    rows = np.arange(top, bottom, PATCH) - tile.window.top
    found = _moments(tile.samples, rows, np.arange(left, right, PATCH) - tile.window.left)
    return (found - [tile.span.black, 0]) / [tile.span.width, tile.span.width**2]


def deviations(found: Floats) -> Floats:
    """Each patch's deviation, over all its channels."""
    return np.sqrt(found[..., 1].mean(axis=1))


def warning(before: Image, after: Image, earlier: Any) -> Later:
    """A warning if ``after`` is mostly the grain of ``before``, following any ``earlier`` one."""
    where, whole = list(dict.fromkeys(_windows(before.picture))), Window.whole(before.shape)
    given: dict[str, Any] = {"halo": HALO, "where": where, "within": whole}
    found = (
        image.gather("sample", patches, np.concatenate, image.picture, **given)
        for image in (before, after)
    )
    return after.solve("warning", _warning, *found, earlier)


def _windows(picture: Window) -> Iterator[Window]:
    for place in _PLACES:
        starts = (
            max(n - _SAMPLE, 0) * at // 16 for n, at in zip(picture.shape, place, strict=True)
        )
        window = Window.whole((_SAMPLE, _SAMPLE)).moved(*starts).moved(*picture[:2])
        yield window.overlap(picture) or picture


def _warning(before: Floats, after: Floats, earlier: str | None) -> str | None:
    before, after = (found[np.isfinite(found).all(axis=(1, 2))] for found in (before, after))
    if not (len(before) and len(after)):
        return earlier
    was, now = (float(np.median(deviations(found))) for found in (before, after))
    overall = np.sqrt(after[..., 0].var(axis=0).mean() + after[..., 1].mean())
    if now < max(_LOUD, _MOST_OF_IT * overall, _RAISED * was):
        return earlier
    text = (
        "the result is mostly amplified noise. Give the steps a 'max_gain', such as 3; or, for "
        "leader and blank pages among other pictures, 'scope: all'"
    )
    return f"{earlier}; and {text}" if earlier else text


@kernel
def _moments(samples: Array, rows: Array, columns: Array) -> Floats:
    found = np.empty((len(rows) * len(columns), len(samples), 2))
    for c, plane in enumerate(samples):
        for i, top in enumerate(rows):
            for j, left in enumerate(columns):
                pivot, total, squares = np.float64(plane[top, left]), 0.0, 0.0
                for y in range(top, top + PATCH):
                    for x in range(left, left + PATCH):
                        offset = plane[y, x] - pivot
                        total, squares = total + offset, squares + offset * offset
                mean, own = total / PATCH**2, found[i * len(columns) + j, c]
                own[0], own[1] = pivot + mean, abs(squares / PATCH**2 - mean * mean)
    return found
