"""Histogram equalisation (Getreuer 2012, eq. 1)."""

from typing import ClassVar

import numpy as np

from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.ranks import Counts
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window
from bigenhance._steps.base import Step
from bigenhance._steps.distribution import Distribution, measure
from bigenhance._steps.recipe import Image

_SLOTS = 2**20  # floats are counted in at least this many bins of about equal mass


class Equalize(Step):
    """Histogram equalisation: each sample becomes the share of samples that are no brighter."""

    name: ClassVar[str] = "equalize"

    def recipe(self, image: Image) -> Image:
        slots = 2**16 if image.integers else 2 * _SLOTS + 2**16
        found = measure(image, _divide, slots)
        tables = image.solve("cumulate", _tables, found, size=4 * slots * image.channels)
        return image.map(_look_up, found, tables, planes=1, cost=2)


def _divide(counts: Counts) -> Array:
    bits = np.zeros(2**16, np.uint8)
    if total := counts.total:
        bits[counts.slots] = np.ceil(np.log2(counts.counts * (_SLOTS / total))).clip(0, 16)
        bits[counts.slots[0]] = 16  # so that a constant channel is known exactly
    return bits


def _tables(found: list[Distribution]) -> list[Floats]:
    tables = []
    for channel in found:
        assert channel.bins
        counts, table = channel.counts, np.full(channel.bins.size + 1, np.nan, np.float32)
        if len(counts.slots) == 1:
            table[counts.slots] = channel.span.values(np.array(channel.samples([0]), np.float32))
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
