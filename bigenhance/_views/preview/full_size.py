"""Samples of full-size pixels for what averaging hides: extremes, and patches of grain."""

import threading
from collections.abc import Iterator
from itertools import chain, pairwise
from math import ceil, log2, prod

import numpy as np
from scipy import ndimage

from bigenhance._engine.samples import Decoder
from bigenhance._formats.base import Level, Samples
from bigenhance._numerics.jit import Floats
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Shape, Window, spread
from bigenhance._views.preview.texture import CELL, GROUP, cell_extremes

PROBED_SAMPLES = 2**27  # the most samples to decode at full size, if the image has a pyramid
_PROBE = 512  # the side of one probe, a square that is read at full size
_PATCHES = 5  # along each side
_PATCH_CELLS = 16  # on a patch's side, as far as a probe allows
# Guesses at a cell's most extreme pixel: its distance from the cell's mean, in half ranges of the
# cell in the reduced copy; and the weight of the surrounding brightness that is subtracted.
_GUESSES = ((1, 0.1), (3, 0.5), (8, 1.0), (1, 1.0))


class FullSizeSamples:
    """Collects extremes and patches from the tiles given to ``see``, in any order and thread.

    ``extremes`` is ``(2, c, y, x)``: the least and greatest stored colour in each ``GROUP`` square
    of the reduced copy, which has ``shape`` and covers ``view``. It is NaN where nothing was seen.
    """

    def __init__(self, decoder: Decoder, view: Window, region: Window, shape: Shape) -> None:
        self._decoder, self._region, self._lock = decoder, region, threading.Lock()
        self._starts = [
            np.ceil(part.start + np.arange(0, own, GROUP) * (full / own)).astype(int)
            for part, full, own in zip(view.slices, view.shape, shape, strict=True)
        ]
        self.extremes = np.full((2, len(decoder.colours), *map(len, self._starts)), np.nan)
        # A power of two, so that a patch seldom lies across chunks.
        side = min(2 ** ceil(log2(_PATCH_CELLS * CELL * max(view.shape) / max(shape))), _PROBE)
        rows, columns = (
            ((part.start + spread(length, _PATCHES)) // side * side).tolist()
            for part, length in zip(region.slices, region.shape, strict=True)
        )
        squares = (Window(y, x, y + side, x + side) for y in rows for x in columns)
        header = decoder.header
        self.patches = {
            window: np.zeros((header.axes.channels, *window.shape), header.dtype)
            for square in squares
            if (window := square.overlap(region))
        }

    def see(self, tile: Tile) -> None:
        window = tile.window.overlap(self._region)
        if window is None:
            return
        for place, patch in self.patches.items():
            if both := place.overlap(window):
                patch[:, *both.within(place)] = tile.samples[:, *both.within(tile.window)]

        groups, cuts = [], []
        for starts, part in zip(self._starts, window.slices, strict=True):
            first, last = np.searchsorted(starts, [part.start, part.stop - 1], side="right") - 1
            groups.append(slice(first, last + 1))
            cuts.append(np.maximum(starts[first : last + 1] - part.start, 0))
        colour = self._colour(tile.samples[:, *window.within(tile.window)])
        for known, outer in zip(self.extremes, (np.fmin, np.fmax), strict=True):
            found = _each_block(outer, colour, *cuts)
            with self._lock:
                known[:, *groups] = outer(known[:, *groups], found)

    def _colour(self, stored: Samples) -> Samples:
        decoder = self._decoder
        if not decoder.gaps:
            return stored
        colour = stored[decoder.colours]
        missing = decoder.unmeasured(colour)
        if decoder.header.alpha is not None:
            opacity = decoder.opacity(stored)
            missing |= ~(opacity >= 1 if decoder.header.premultiplied else opacity > 0)
        return np.where(missing, np.result_type(colour, np.float32).type(np.nan), colour)


def _each_block(outer: np.ufunc, values: Samples, tops: Samples, lefts: Samples) -> Samples:
    # Across rows, ``reduceat`` is many times slower than ``reduce``.
    bands = (values[:, a : max(b, a + 1)] for a, b in pairwise([*tops, values.shape[1]]))
    return outer.reduceat(np.stack([outer.reduce(b, axis=1) for b in bands], axis=1), lefts, axis=2)


def probes(
    full: Level,
    channels: int,
    patches: list[Window],
    values: Floats,
    view: Window,
    region: Window,
    share: float,
) -> list[Window]:
    """Windows to read at full size, within a budget: the patches, then likely extremes.

    ``values`` is the reduced copy. The list is empty if the patches alone are too slow to decode.
    """

    def cost(window: Window) -> int:
        sides = zip(window.slices, full.block, strict=True)
        return channels * prod((-(-s.stop // n) - s.start // n) * n for s, n in sides)

    spent: float = sum(map(cost, patches))
    if spent > 2 * PROBED_SAMPLES:
        return []
    # A stored tile is decoded whole anyway, so probe all of it. A strip is too wide for that.
    size = (_PROBE, _PROBE)
    if _PROBE < max(full.block) <= 4 * _PROBE:
        size = max(full.block[0], _PROBE), max(full.block[1], _PROBE)
    chosen, spent = dict.fromkeys(patches), min(spent, share * PROBED_SAMPLES / 4)
    for window in _likeliest(values, view, size):
        if (part := window.overlap(region)) and part not in chosen:
            if (spent := spent + cost(part)) > share * PROBED_SAMPLES:
                break
            chosen[part] = None
    return list(chosen)


def _likeliest(values: Floats, view: Window, size: Shape) -> Iterator[Window]:
    """Squares likely to hold extremes: the best for each guess, sign and channel, then the next."""
    low, high = cell_extremes(values)
    mean, half = (low + high) / 2, (high - low) / 2
    squares, starts = [], []
    for part, cells, side in zip(view.slices, mean.shape[1:], size, strict=True):
        centres = part.start + spread(part.stop - part.start, cells)
        square, start = np.unique(centres // side * side, return_index=True)
        squares.append(square.tolist())
        starts.append(start)

    tones = np.nan_to_num(mean[:, starts[0]][:, :, starts[1]], nan=0.5)
    blur = max(tones.shape[1:]) / 16
    around = ndimage.gaussian_filter(tones, (0, blur, blur))
    orders = []
    for sign in (-1, 1):
        for reach, share in _GUESSES:
            scores = (
                _each_block(np.fmax, mean * sign + reach * half, *starts) - sign * share * around
            )
            orders += [np.argsort(-plane, axis=None, kind="stable") for plane in scores]
    for index in chain.from_iterable(zip(*orders, strict=True)):
        row, column = divmod(int(index), len(squares[1]))
        yield Window.whole(size).moved(squares[0][row], squares[1][column])
