"""Each channel's distribution over the whole image: one pass for integers, two for floats.

Every sample has a 32-bit key in the order of its value. The key's high half is an integer's code,
or a float's sign, exponent and first digits, so far outliers cost no precision. A first histogram
counts high halves, which is exact for integers. A second divides the bins that matter further.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from bigenhance._numerics.jit import Array, Floats, index, kernel
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.recipe import Image, Later

# --- Histograms that can be merged across tiles ---

_HALF = 16
_SIGN = 0x80000000
_RUN = 2048  # samples at a time, whose keys stay in the first-level cache


@dataclass(frozen=True)
class Bins:
    """Histogram slots. A key's high half h has ``2 ** (16 - dropped[h])``, from ``first[h]`` on."""

    dropped: Array
    first: Array

    @classmethod
    def dividing(cls, bits: Array | int = 0) -> "Bins":
        """Bins that also tell apart the first ``bits`` of the low half."""
        bits = np.broadcast_to(bits, 2**_HALF).astype(np.int64)
        first = np.concatenate([[0], np.cumsum(1 << bits)])
        return cls((_HALF - bits).astype(np.uint8), first.astype(index))

    @property
    def size(self) -> int:
        return int(self.first[-1])

    def count(self, plane: Array) -> "Counts":
        dense = np.zeros(self.size + 1, np.uint32)
        _count_slots(_bits(plane), self.dropped, self.first, dense)
        return Counts.of(dense[:-1])

    def look_up(self, plane: Array, table: Floats, out: Floats) -> None:
        """Write each sample's entry of ``table``, which has one per slot and a last for NaN."""
        _look_up(_bits(plane), self.dropped, self.first, table, out.reshape(-1))

    def samples(self, slots: Array, integers: bool) -> Floats:
        """The least sample in each slot."""
        high = np.searchsorted(self.first, slots, "right") - 1
        key = high << _HALF | (slots - self.first[high]).astype(np.int64) << self.dropped[high]
        bits = np.where(key & _SIGN, key ^ _SIGN, ~key).astype(np.uint32)
        return (high if integers else bits.view(np.float32)).astype(np.float64)


@dataclass(frozen=True)
class Counts:
    """A histogram's occupied slots, in order."""

    slots: Array
    counts: Array

    @classmethod
    def of(cls, dense: Array) -> "Counts":
        slots = np.flatnonzero(dense != 0)
        return cls(slots.astype(index), dense[slots])

    @classmethod
    def merged(cls, parts: Sequence["Counts"]) -> "Counts":
        dense = np.zeros(max(int(part.slots.max(initial=0)) for part in parts) + 1, np.int64)
        for part in parts:
            dense[part.slots] += part.counts
        return cls.of(dense)

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    def holding(self, ranks: Sequence[int]) -> Array:
        """The slot of each ``sorted(samples)[rank]``."""
        return self.slots[np.searchsorted(self.counts.cumsum(), ranks, "right")]


def _bits(plane: Array) -> Array:
    return (plane.view(np.uint32) if plane.dtype == np.float32 else plane).reshape(-1)


@kernel
def _slots(bits: Array, dropped: Array, first: Array, slots: Array) -> None:
    """Each sample's slot. NaN gets the one past the last."""
    if bits.itemsize < 4:
        for i in range(len(bits)):
            slots[i] = bits[i]
        return
    for i in range(len(bits)):
        size = bits[i] & index(_SIGN - 1)
        key = _SIGN - 1 - size if bits[i] > _SIGN else _SIGN + size  # -0 is 0
        slots[i] = key if size <= 0x7F800000 else 0xFFFFFFFF
    missing = first[-1]
    if missing == 2**_HALF:  # no bin is divided
        for i in range(len(bits)):
            slots[i] = slots[i] >> index(_HALF) if slots[i] != 0xFFFFFFFF else missing
        return
    for i in range(len(bits)):
        high = slots[i] >> index(_HALF)
        slot = first[high] + ((slots[i] & index(0xFFFF)) >> dropped[high])
        slots[i] = slot if slots[i] != 0xFFFFFFFF else missing


@kernel
def _count_slots(bits: Array, dropped: Array, first: Array, dense: Array) -> None:
    slots = np.empty(_RUN, index)
    for start in range(0, len(bits), _RUN):
        run = bits[start : start + _RUN]
        _slots(run, dropped, first, slots)
        # Neighbours often share a slot, and would each wait for the last one's count to be stored.
        quarter = len(run) // 4
        for i in range(quarter):
            for k in range(4):
                dense[slots[index(i + k * quarter)]] += 1
        for i in range(4 * quarter, len(run)):
            dense[slots[i]] += 1


@kernel
def _look_up(bits: Array, dropped: Array, first: Array, table: Floats, out: Floats) -> None:
    slots = np.empty(_RUN, index)
    for start in range(0, len(bits), _RUN):
        run, result = bits[start : start + _RUN], out[start : start + _RUN]
        _slots(run, dropped, first, slots)
        for i in range(len(run)):
            result[i] = table[slots[i]]


# --- Measuring an image ---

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
