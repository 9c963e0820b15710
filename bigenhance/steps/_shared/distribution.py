"""Each channel's distribution over the whole image: one pass for integers, two for floats."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.ranks import Bins, Counts
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.recipe import Image, Later

_BINS_BYTES = 5 * 2**16
_UNDIVIDED = Bins.dividing()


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


@dataclass(frozen=True)
class Measured:
    """An image's histograms, from which a step takes what it needs."""

    image: Image
    found: Later
    bins: Later | None

    def take(self, name: str, function: Callable[..., Any], *given: Any, size: int = 0) -> Later:
        """``function(distributions, *given)``, with a ``Distribution`` of each channel's scope."""
        complete = partial(_complete, function)
        return self.image.pool(name, complete, _merge, self.found, self.bins, *given, size=size)


def measure(
    image: Image,
    divide: Callable[[Counts], Array],
    slots: int,
    view: Callable[[Tile], Tile] | None = None,
) -> Measured:
    """Count the samples of each channel of the image, or of the one in ``view(tile)``.

    For floats, ``divide`` takes a first, coarse histogram and says how many more bits each of its
    bins needs; they may add up to ``slots``.
    """
    integers = image.integers and view is None
    count, channels = partial(_count, view, integers), 1 if view else image.channels
    # Only occupied slots are kept, and there are no more of them than samples.
    size, finer = (12 * channels * min(n, prod(image.shape)) for n in (2**16, slots))
    found = image.gather("histogram", count, _merge, None, planes=2, size=size, additive=True)
    if integers:
        return Measured(image, found, None)
    bins = image.pool("bins", _divide, _merge, found, divide, size=channels * _BINS_BYTES)
    return Measured(
        image,
        image.gather("refine", count, _merge, bins, planes=2, size=finer, additive=True),
        bins,
    )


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
    pairs = zip(tile.samples, bins or [_UNDIVIDED] * len(tile.samples), strict=True)
    return [Distribution(b.count(_as_counted(p, integers)), tile.span, integers) for p, b in pairs]


def _merge(parts: list[list[Distribution]]) -> list[Distribution]:
    return [
        Distribution(Counts.merged([part.counts for part in same]), same[0].span, same[0].integers)
        for same in zip(*parts, strict=True)
    ]


def _divide(found: list[Distribution], divide: Callable[[Counts], Array]) -> list[Bins]:
    return [Bins.dividing(divide(channel.counts)) for channel in found]


def _complete(
    function: Callable[..., Any], found: list[Distribution], bins: list[Bins] | None, *given: Any
) -> Any:
    pairs = zip(found, bins or [_UNDIVIDED] * len(found), strict=True)
    return function([replace(channel, bins=own) for channel, own in pairs], *given)
