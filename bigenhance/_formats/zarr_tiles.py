"""Writes the tiles and the pyramid of a zarr output."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bigenhance._formats.base import Header, Samples
from bigenhance._formats.tiles import check_tile
from bigenhance._formats.zarr_chunks import Chunks
from bigenhance._formats.zarr_layout import Level, Pass
from bigenhance._formats.zarr_nodes import open_node
from bigenhance._numerics.windows import Window


@dataclass(frozen=True)
class ZarrWriter:
    """Writes a tile and its reductions. Frames are numbered as in the input."""

    path: Path
    header: Header
    tiles: Pass
    # The input's count of z, and of frames from one z to the next. The output has z last.
    depth: int = 1
    stride: int = 1

    def write(self, frame: int, window: Window, samples: Samples) -> None:
        check_tile(self.header, self.tiles.side, frame, window, samples)
        outer, inner = divmod(frame, self.stride)
        outer, z = divmod(outer, self.depth)
        frame = (outer * self.stride + inner) * self.depth + z
        _store(self.path, self.header, self.tiles.source, frame, window, samples)
        _store_reduced(self.path, self.header, self.tiles, frame, window, samples)


def pyramid_jobs(path: Path, header: Header, step: Pass) -> list[Callable[[], None]]:
    return [
        partial(_reduce, path, header, step, frame, window)
        for frame in range(header.axes.frames)
        for window in Window.whole(step.source.image).split((step.side, step.side))
    ]


def _reduce(path: Path, header: Header, step: Pass, frame: int, window: Window) -> None:
    axes = header.axes
    samples = axes.planes(_open(path, step.source).read(axes.index(frame, window)))
    _store_reduced(path, header, step, frame, window, samples)


def _store_reduced(
    path: Path, header: Header, step: Pass, frame: int, window: Window, samples: Samples
) -> None:
    for level in step.reduced:
        # Planning an output should not wait for numba to load.
        from bigenhance._numerics.halve import halve

        samples = halve(samples, header.nodata)
        window = Window(*((edge + 1) // 2 for edge in window))
        _store(path, header, level, frame, window, samples)


def _store(
    path: Path, header: Header, level: Level, frame: int, window: Window, samples: Samples
) -> None:
    _open(path, level).write(header.axes.index(frame, window), samples)


def _open(path: Path, level: Level) -> Chunks:
    chunks = Chunks.of(path / level.path, open_node(path / level.path))
    assert chunks
    return chunks
