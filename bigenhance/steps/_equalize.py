"""Histogram equalisation (Getreuer 2012, eq. 1).

In each channel I:

    u(x) = (the number of pixels y with I(y) <= I(x)) / (the number of pixels)
"""

from functools import partial
from math import prod
from typing import ClassVar

import numpy as np

from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.base import Step
from bigenhance.steps._shared.distribution import Counts, Distribution, measure
from bigenhance.steps._shared.recipe import MIDDLE, Image

_SLOTS = 2**20  # floats are counted in at least this many bins of about equal mass
_POINTS = 2**12  # on a curve that is pooled over pictures
_SHARES = np.linspace(0, 1, 257)  # the quantiles that are smoothed over a reel's frames


class Equalize(Step):
    """Histogram equalisation: each sample becomes the share of samples that are no brighter.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> bigenhance.equalize(np.float32([[0.1, 0.2], [0.3, 0.9]])).tolist()
    [[0.25, 0.5], [0.75, 1.0]]
    """

    name: ClassVar[str] = "equalize"

    def recipe(self, image: Image) -> Image:
        if image.scope != "image":
            found = measure(image, partial(_divide, 2**16), 3 * 2**16)
            return image.map(_follow, found.take("curves", _curves), cost=20, pointwise=True)
        slots = 2**16 if image.integers else 2 * _SLOTS + 2**16
        size = 12 * image.channels * min(slots, prod(image.shape))
        own = measure(image, partial(_divide, _SLOTS), slots).take("distribution", list, size=size)
        quantiles = None
        if image.steadied:
            quantiles = image.steady(image.solve("quantiles", _quantiles, own), MIDDLE)
        tables = image.solve("cumulate", _tables, own, quantiles, size=4 * slots * image.channels)
        return image.map(_look_up, own, tables, planes=1, cost=2)


def _divide(slots: int, counts: Counts) -> Array:
    bits = np.zeros(2**16, np.uint8)
    if total := counts.total:
        bits[counts.slots] = np.ceil(np.log2(counts.counts * (slots / total))).clip(0, 16)
        bits[counts.slots[0]] = 16  # so that a constant channel is known exactly
    return bits


def _curves(found: list[Distribution]) -> list[Floats]:
    """For each channel, values and their results. Unlike a table, they serve unseen samples too."""
    curves = []
    for channel in found:
        assert channel.bins
        counts = channel.counts
        values = channel.span.values(channel.bins.samples(counts.slots, channel.integers))
        shares = counts.counts.cumsum() / max(counts.total, 1)
        # Both ends of each step of 1 / _POINTS are kept, so a common value keeps its jump.
        rises = np.diff(np.floor(shares * _POINTS), prepend=-1, append=-1) != 0
        curve = np.stack([values, shares])[:, rises[:-1] | rises[1:]]
        curves.append(np.array(curve if len(values) > 1 else [[0, 1], [0, 1]], np.float32))
    return curves


def _follow(tile: Tile, window: Window, curves: list[Floats]) -> Tile:
    result = tile.blank(window)
    for channel, curve in enumerate(curves):
        result.samples[channel] = np.interp(tile.values(channel), *curve)
    return result


def _quantiles(found: list[Distribution]) -> Floats:
    quantiles = np.full((len(found), len(_SHARES)), np.nan)
    for row, channel in zip(quantiles, found, strict=True):
        if total := channel.counts.total:
            row[:] = channel.samples(np.rint(_SHARES * (total - 1)).astype(int).tolist())
    return quantiles


def _tables(found: list[Distribution], quantiles: Floats | None) -> list[Floats]:
    tables = []
    for c, channel in enumerate(found):
        assert channel.bins
        counts, table = channel.counts, np.full(channel.bins.size + 1, np.nan, np.float32)
        if len(counts.slots) == 1:
            table[counts.slots] = channel.span.values(np.array(channel.samples([0]), np.float32))
        elif quantiles is not None:
            samples = channel.bins.samples(counts.slots, channel.integers)
            table[counts.slots] = np.interp(samples, quantiles[c], _SHARES)
        else:
            table[counts.slots] = counts.counts.cumsum() / max(counts.total, 1)
        tables.append(table)
    return tables


def _look_up(tile: Tile, window: Window, found: list[Distribution], tables: list[Floats]) -> Tile:
    result = tile.blank(window)
    for c, (channel, table) in enumerate(zip(found, tables, strict=True)):
        assert channel.bins
        channel.bins.look_up(channel.plane(tile, c), table, result.samples[c])
    return result
