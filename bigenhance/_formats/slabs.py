"""Reads an array whose chunks are several frames deep, a slab of consecutive frames at a time."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import prod
from weakref import WeakKeyDictionary

from bigenhance._formats.base import Axes, Samples, Source

Index = tuple[int | slice, ...]
LARGEST = 2**28  # bytes in a slab. Deeper chunks are cut into several, and decoded once for each
_FEWEST = 4  # frames that must fit in one. Larger frames gain more from a task for each tile
_MOST_FRAMES = 2**22  # a run refuses more, and listing their slabs would only delay that
_thread = threading.local()


@dataclass(frozen=True, eq=False)
class Slabs:
    """Keeps each thread's last slab of an array, for as long as this object lives."""

    name: str  # of the array
    axes: Axes
    axis: int  # a slab has ``depth`` entries of it, and all of the leading axes after it
    chunk: int
    depth: int
    size: int  # bytes

    @classmethod
    def of(cls, name: str, axes: Axes, chunks: Sequence[int], itemsize: int) -> "Slabs | None":
        """The slabs for chunks of this shape, if they hold several frames that are small enough."""
        frame = prod(axes.image) * axes.channels * itemsize
        if frame * _FEWEST > LARGEST or axes.frames > _MOST_FRAMES:
            return None
        for axis in axes.leading:
            entry = frame * prod(axes.shape[inner] for inner in axes.leading if inner > axis)
            if (depth := min(chunks[axis], axes.shape[axis], LARGEST // entry)) > 1:
                return cls(name, axes, axis, chunks[axis], depth, depth * entry)
        return None

    def read(self, fetch: Callable[[Index], Samples], index: Index) -> Samples:
        """What ``fetch`` would give for an index from ``Axes.index``."""
        places = {axis: at for axis, at in enumerate(index) if isinstance(at, int)}
        at = places[self.axis]
        first = at - at % self.chunk % self.depth
        stop = min(first + self.depth, at - at % self.chunk + self.chunk)
        wanted = list(index)
        within: list[int | slice] = [slice(None)] * len(index)
        for axis, place in places.items():
            outer = axis < self.axis
            wanted[axis], within[axis] = (
                (slice(place, place + 1), 0) if outer else (slice(None), place)
            )
        wanted[self.axis], within[self.axis] = slice(first, stop), at - first

        kept = vars(_thread).setdefault("slabs", WeakKeyDictionary())
        if self not in kept or kept[self][0] != wanted:
            for other in [other for other in kept if other.name == self.name]:
                del kept[other]
            kept[self] = wanted, fetch(tuple(wanted))
        return kept[self][1][tuple(within)].copy()


def in_slabs(source: Source, slabs: Slabs | None) -> Source:
    """The source, with a run of frames for each slab that its reader keeps."""
    if slabs is None:
        return source
    axes = slabs.axes
    length = axes.shape[slabs.axis]
    inner = prod(axes.shape[axis] for axis in axes.leading if axis > slabs.axis)
    firsts = [at for at in range(length) if at % slabs.chunk % slabs.depth == 0]
    starts = [top + at * inner for top in range(0, axes.frames, length * inner) for at in firsts]
    return replace(source, run_starts=starts, read_memory=source.read_memory + slabs.size)
