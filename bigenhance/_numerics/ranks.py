"""Ranks of samples, from histograms that can be merged across tiles.

Every sample has a 32-bit key in the order of its value. The key's high half is an integer's code,
or a float's sign, exponent and first digits, so far outliers cost no precision. A first histogram
counts high halves, which is exact for integers. A second divides the bins that matter further.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigenhance._numerics.jit import Array, Floats, index, kernel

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
        _count(_bits(plane), self.dropped, self.first, dense)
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
def _count(bits: Array, dropped: Array, first: Array, dense: Array) -> None:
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
