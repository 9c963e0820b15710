"""Encodes the tiles of a pyramidal TIFF on workers, and keeps them in scratch for assembly."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from math import prod
from pathlib import Path

import imagecodecs
import numpy as np

from bigenhance._formats import masks
from bigenhance._formats.base import Header, Samples
from bigenhance._formats.scratch import Scratch
from bigenhance._formats.tiff.directories import Part, mask_bits
from bigenhance._formats.tiles import check_tile
from bigenhance._numerics.windows import Shape, Window, count_pieces
from bigenhance._storage import storage

TILE = 256
_BLOCK_BYTES = 32 * 2**20
_EFFORT = 3  # deflate level; higher ones gain little on a grainy scan


def level_shape(image: Shape, level: int) -> Shape:
    return -(-image[0] >> level), -(-image[1] >> level)


def predictor(dtype: np.dtype[np.generic]) -> int:
    """The TIFF predictor for a sample type. Few readers support one on 64-bit integers."""
    return 3 if dtype.kind == "f" else 2 if dtype.itemsize < 8 else 1


@dataclass(frozen=True)
class LevelEncoder:
    """Encodes a run of pyramid levels from square blocks of the first. Each block is halved for as
    long as that gives whole TIFF tiles, and what remains goes to the next encoder."""

    folder: Path
    header: Header
    parts: tuple[Part, ...]
    side: int
    levels: range  # empty for blocks that are not whole tiles
    last: bool

    @property
    def image(self) -> Shape:
        return level_shape(self.header.axes.image, self.levels.start)

    @property
    def blocks(self) -> int:
        return self.header.axes.frames * count_pieces(self.image, (self.side, self.side))

    @property
    def rest(self) -> Scratch:
        return Scratch(self.folder / "rest", (self.side >> len(self.levels),) * 2)

    @property
    def block_bytes(self) -> int:
        padded = (min(self.side, n + -n % TILE) for n in self.image)
        return prod(padded) * self.header.axes.channels * self.header.dtype.itemsize

    def write(self, frame: int, window: Window, samples: Samples) -> None:
        check_tile(self.header, self.side, frame, window, samples)
        self.encode(frame, window, samples)

    def encode(self, frame: int, window: Window, samples: Samples) -> None:
        row, column = window.top // self.side, window.left // self.side
        storage.make_folder(self.folder)
        for level in self.levels:
            self._store(self._path(frame, level, row, column), samples)
            samples = masks.halved(samples, self.header)
            window = Window(*((edge + 1) // 2 for edge in window))
        if not self.last:
            self.rest.write(frame, window, samples)

    def tasks(self, source: Scratch) -> list[Callable[[], None]]:
        return [
            partial(self._encode_from, source, frame, window)
            for frame in range(self.header.axes.frames)
            for window in Window.whole(self.image).split((self.side, self.side))
        ]

    def tiles(self, frame: int, level: int, part: int, size: Shape) -> Iterator[bytes]:
        """The encoded tiles of one part of a level, in raster order, as far as ``size``."""
        side = self.side >> (level - self.levels.start)
        height, width = level_shape(self.header.axes.image, level)
        for run in Window.whole(size).split((TILE, side)):
            count = count_pieces(run.shape, (TILE, TILE))
            down = -(-min(side, height - run.top // side * side) // TILE)
            across = -(-min(side, width - run.left) // TILE)
            first = (part * down + run.top % side // TILE) * across
            path = self._path(frame, level, run.top // side, run.left // side)
            with storage.open_file(path, 8 * (first + count + 1)) as file:
                file.seek(8 * first)
                edges = np.frombuffer(file.read(8 * (count + 1)), "<i8").tolist()
                storage.expect(file, [(edges[0], edges[-1])])
                for start, stop in pairwise(edges):
                    storage.fill(file, start, memoryview(tile := bytearray(stop - start)))
                    yield bytes(tile)

    def _encode_from(self, source: Scratch, frame: int, window: Window) -> None:
        self.encode(frame, window, source.read(frame, window))

    def _store(self, path: Path, samples: Samples) -> None:
        """Write a block's file: the offset of each tile and of the end, then the encoded tiles."""
        windows = list(Window.whole(samples.shape[1:]).split((TILE, TILE)))
        with storage.replacing(path) as unfinished, unfinished.open("wb") as file:
            edges = [file.seek(8 * (len(self.parts) * len(windows) + 1))]
            for part, window in product(self.parts, windows):
                tile = self._encoded(part, samples[:, *window.slices])
                edges.append(edges[-1] + file.write(tile))
            file.seek(0)
            file.write(np.array(edges, "<i8").tobytes())

    def _encoded(self, part: Part, planes: Samples) -> bytes:
        tile = np.zeros((TILE, TILE, len(part.channels)), planes.dtype)
        for place, channel in enumerate(part.channels):
            tile[: planes.shape[1], : planes.shape[2], place] = planes[channel]
        if part.is_mask:
            tile = mask_bits(tile, self.header)
        elif (code := predictor(tile.dtype)) > 1:
            tile = (imagecodecs.delta_encode if code == 2 else imagecodecs.floatpred_encode)(
                tile, axis=-2
            )
        return bytes(imagecodecs.deflate_encode(tile.tobytes(), _EFFORT))

    def _path(self, frame: int, level: int, row: int, column: int) -> Path:
        return self.folder / f"{frame}-{level}-{row}-{column}"


def plan_encoders(
    folder: Path, header: Header, parts: tuple[Part, ...], tile: int
) -> list[LevelEncoder]:
    """The chain of encoders, from the output's tiles down to a level that is one TIFF tile."""
    total = 1
    while max(level_shape(header.axes.image, total - 1)) > TILE:
        total += 1
    later = TILE
    while (2 * later) ** 2 * header.axes.channels * header.dtype.itemsize <= _BLOCK_BYTES:
        later *= 2
    encoders: list[LevelEncoder] = []
    start, side = 0, tile
    while start < total:
        stop = start
        while stop < total and side % (TILE << (stop - start)) == 0:
            stop += 1
        place = folder / str(len(encoders))
        encoders.append(LevelEncoder(place, header, parts, side, range(start, stop), stop == total))
        start, side = stop, later
    return encoders
