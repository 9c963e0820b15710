"""Arrays as sources, and sources as dask arrays."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from bigenhance._engine.checkpoints import Pinned
from bigenhance._formats.base import Axes, Details, Header, Samples, Source
from bigenhance._numerics.pointwise import copy_planes
from bigenhance._numerics.windows import Shape, Window, count_pieces
from bigenhance._storage.faults import retried

_SIDE = 512  # of a dask array's chunks, where the source reads any window equally well
_LEAST_SIDE, _MOST_CHUNKS = 32, 2**16  # of a frame
_BAND_PIXELS = 2**22  # in a chunk of whole strips


@dataclass(frozen=True)
class ArrayReader:
    array: Any
    axes: Axes

    def read(self, frame: int, window: Window) -> Samples:
        """Of a NumPy array, this is a view."""
        return self.axes.planes(np.asarray(self.array[self.axes.index(frame, window)]))


def array_source(array: Any, header: Header, details: Details | None = None) -> Source:
    reader, block = ArrayReader(array, header.axes), (1, 1)
    if chunks := getattr(array, "chunksize", None):
        block = header.axes.block(chunks)
    return Source(Path("array"), "array", header, reader, block, 0, details or Details())


def array_of(source: Source) -> Any:
    assert isinstance(source.reader, ArrayReader)
    return source.reader.array


def chunk_shape(source: Source, halo: int = 0) -> Shape:
    """A rectangle to read at once: the source's own blocks, unless they are tiny or too many."""
    image = source.header.axes.image
    tall, wide = (1, image[1]) if source.stream else source.block
    if max(tall, wide) < _LEAST_SIDE:
        tall, wide = (n * (_SIDE // n) for n in (tall, wide))
    elif wide >= image[1]:
        tall *= max(_BAND_PIXELS // (tall * wide), 1)
    tall, wide = (n * -(-max(4 * halo, _LEAST_SIDE) // n) for n in (tall, wide))
    while count_pieces(image, (tall, wide)) > _MOST_CHUNKS:
        tall, wide = 2 * tall, 2 * wide
    return min(tall, image[0]), min(wide, image[1])


def as_dask_array(source: Source, name: str, pinned: Pinned | None = None, halo: int = 0) -> Any:
    """A source's samples, with its own axes. ``name`` must identify them."""
    import dask.array as da

    axes = source.header.axes
    chunks = [1 if axis in axes.leading else -1 for axis in range(len(axes.shape))]
    chunks[axes.y], chunks[axes.x] = chunk_shape(source, halo)
    meta = np.empty((0,) * len(chunks), source.header.dtype)
    stored = _Stored(source.reader, axes, source.header.dtype, pinned)
    return da.from_array(stored, chunks, name, getitem=_Stored.chunk, fancy=False, meta=meta)


@dataclass(frozen=True)
class _Stored:
    """A reader in the form that ``dask.array.from_array`` takes."""

    reader: Any
    axes: Axes
    dtype: np.dtype[Any]
    pinned: Pinned | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.axes.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def chunk(self, index: tuple[slice, ...], **_: Any) -> Samples:
        axes = self.axes
        frame = sum(
            index[axis].start * prod(axes.shape[later] for later in axes.leading[n + 1 :])
            for n, axis in enumerate(axes.leading)
        )
        rows, columns = index[axes.y], index[axes.x]
        window = Window(rows.start, columns.start, rows.stop, columns.stop)
        with self.pinned.enforced() if self.pinned else nullcontext():
            planes = retried(partial(self.reader.read, frame, window))
        out = np.empty([part.stop - part.start for part in index], self.dtype)
        copy_planes(planes, axes.planes(out[axes.index(0, Window.whole(window.shape))]))
        return out
