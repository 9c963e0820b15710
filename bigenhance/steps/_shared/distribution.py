"""Each channel's distribution over the whole image: one pass for integers, two for floats."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np

from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.ranks import Bins, Counts
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.recipe import Image, Later

_BINS_BYTES = 5 * 2**16


@dataclass(frozen=True)
class Distribution:
    """The histogram of one channel's samples."""

    counts: Counts
    span: Span
    integers: bool
    bins: Bins | None = None  # None in a tile's result, which it would usually outweigh

    def samples(self, ranks: list[int]) -> Floats:
        """``sorted(samples)[rank]``: exact where the bins that hold them were fully divided."""
        assert self.bins
        return self.bins.samples(self.counts.holding(ranks), self.integers)

    def plane(self, tile: Tile, channel: int) -> Array:
        return _as_counted(tile.samples[channel], self.integers)


def measure(
    image: Image,
    divide: Callable[[Counts], Array],
    slots: int,
    view: Callable[[Tile], Tile] | None = None,
) -> Later:
    """A ``Distribution`` for each channel of the image, or of the one in ``view(tile)``.

    For floats, ``divide`` takes a first, coarse histogram and says how many more bits each of its
    bins needs; they may add up to ``slots``.
    """
    integers = image.integers and view is None
    count, channels = partial(_count, view, integers), 1 if view else image.channels
    # Only occupied slots are kept, and there are no more of them than samples.
    size, finer = (12 * channels * min(n, prod(image.shape)) for n in (2**16, slots))
    found = image.gather("histogram", count, _merge, None, planes=2, size=size)
    bins = None
    if not integers:
        bins = image.solve("bins", _divide, divide, found, size=channels * _BINS_BYTES)
        found = image.gather("refine", count, _merge, bins, planes=2, size=finer)
        size = finer + channels * _BINS_BYTES
    return image.solve("distribution", _complete, found, bins, size=size)


def _as_counted(plane: Array, integers: bool) -> Array:
    # A tile with no missing sample may hold integers while its neighbours hold floats.
    return plane if integers else plane.astype(np.float32, copy=False)


def _count(
    view: Callable[[Tile], Tile] | None,
    integers: bool,
    tile: Tile,
    window: Window,
    bins: list[Bins] | None,
) -> list[Distribution]:
    tile = view(tile) if view else tile
    pairs = zip(tile.samples, bins or [Bins.dividing()] * len(tile.samples), strict=True)
    return [Distribution(b.count(_as_counted(p, integers)), tile.span, integers) for p, b in pairs]


def _merge(parts: list[list[Distribution]]) -> list[Distribution]:
    return [
        Distribution(Counts.merged([part.counts for part in same]), same[0].span, same[0].integers)
        for same in zip(*parts, strict=True)
    ]


def _divide(divide: Callable[[Counts], Array], found: list[Distribution]) -> list[Bins]:
    return [Bins.dividing(divide(channel.counts)) for channel in found]


def _complete(found: list[Distribution], bins: list[Bins] | None) -> list[Distribution]:
    pairs = zip(found, bins or [Bins.dividing()] * len(found), strict=True)
    return [Distribution(channel.counts, channel.span, channel.integers, b) for channel, b in pairs]
