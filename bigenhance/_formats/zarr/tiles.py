"""Writes the tiles and the pyramid of a zarr output."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from bigenhance._formats.base import Header, Samples
from bigenhance._formats.masks import halved
from bigenhance._formats.tiles import check_tile
from bigenhance._formats.zarr.chunks import Chunks, for_numcodecs
from bigenhance._formats.zarr.layout import ArrayLayout, Reduction, compressors
from bigenhance._numerics.windows import Window
from bigenhance._storage import storage


@dataclass(frozen=True)
class ZarrWriter:
    """Writes a tile and its reductions. Frames are numbered as in the input."""

    path: Path
    header: Header
    tiles: Reduction
    # The length of the input's z axis, and its stride in frames. In the output, z varies fastest.
    depth: int = 1
    stride: int = 1

    def write(self, frame: int, window: Window, samples: Samples) -> None:
        check_tile(self.header, self.tiles.side, frame, window, samples)
        # A worker that does not share the output's disk would otherwise fill a folder of its own.
        if not storage.is_file(self.path / "zarr.json"):
            raise FileNotFoundError(2, "The zarr output is gone", str(self.path))
        frame = self.stored_frame(frame)
        _store(self.path, self.header, self.tiles.source, frame, window, samples)
        _store_reduced(self.path, self.header, self.tiles, frame, window, samples)

    def stored_frame(self, frame: int) -> int:
        outer, inner = divmod(frame, self.stride)
        outer, z = divmod(outer, self.depth)
        return (outer * self.stride + inner) * self.depth + z


def pyramid_tasks(path: Path, header: Header, step: Reduction) -> list[Callable[[], None]]:
    return [
        partial(_reduce, path, header, step, frame, window)
        for frame in range(header.axes.frames)
        for window in Window.whole(step.source.image).split((step.side, step.side))
    ]


def _reduce(path: Path, header: Header, step: Reduction, frame: int, window: Window) -> None:
    axes = header.axes
    samples = axes.planes(level_chunks(path, header, step.source).read(axes.index(frame, window)))
    _store_reduced(path, header, step, frame, window, samples)


def _store_reduced(
    path: Path, header: Header, step: Reduction, frame: int, window: Window, samples: Samples
) -> None:
    for level in step.reduced:
        samples = halved(samples, header)
        window = Window(*((edge + 1) // 2 for edge in window))
        _store(path, header, level, frame, window, samples)


def _store(
    path: Path, header: Header, level: ArrayLayout, frame: int, window: Window, samples: Samples
) -> None:
    level_chunks(path, header, level).write(header.axes.index(frame, window), samples)


def level_chunks(path: Path, header: Header, level: ArrayLayout) -> Chunks:
    """A level's chunk layout. Its zarr metadata is made from this, so tasks need not read it."""
    axes, dtype = header.axes, header.dtype
    outer = axes.shape[:-2]
    blank = np.nan if dtype.kind == "f" else 0
    return Chunks(
        folder=path / level.path,
        shape=(*outer, *level.image),
        dtype=dtype.newbyteorder("<"),
        fill=dtype.type(blank if header.nodata is None else header.nodata),
        chunk=(*(1 for _ in outer), *level.chunk),
        shard=(*(n if axis == axes.c else 1 for axis, n in enumerate(outer)), *level.shard),
        key="c" + "/{}" * len(axes.shape),
        compressor=for_numcodecs(compressors(dtype)[0].to_dict()),
        checksum=True,
    )
