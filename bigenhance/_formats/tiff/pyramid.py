"""Writes tiled BigTIFF with reduced levels: as SubIFDs, or as pages, as in a cloud GeoTIFF.

Levels are 2 x 2 means without missing samples, down to one tile of 256. Scratch holds the
compressed tiles, up to 4/3 of the image's size with deflate. If ``output.tile`` is no multiple of
256, it also holds an uncompressed copy, which a further round compresses.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from bigenhance._formats import ifd, masks
from bigenhance._formats.base import Header, Round, Samples, Sink, check_tile
from bigenhance._formats.ifd import Field, Flavour
from bigenhance._formats.record import RECORD_BYTES, write_sidecar
from bigenhance._formats.scratch import NPY_HEADER, Scratch
from bigenhance._formats.tiff import directories
from bigenhance._formats.tiff.compression import Codec
from bigenhance._formats.tiff.directories import Contents, Image, Part
from bigenhance._numerics.windows import Shape, Window, count_pieces
from bigenhance._storage import storage

# --- Encoding tiles on workers, into scratch ---

_TILE = 256
_BLOCK_BYTES = 32 * 2**20


def _level_shape(image: Shape, level: int) -> Shape:
    return -(-image[0] >> level), -(-image[1] >> level)


@dataclass(frozen=True)
class LevelEncoder:
    """Encodes a run of pyramid levels from square blocks of the first. Each block is halved for as
    long as that gives whole TIFF tiles, and what remains goes to the next encoder."""

    folder: Path
    header: Header
    parts: tuple[Part, ...]
    codec: Codec
    side: int
    levels: range  # empty for blocks that are not whole tiles
    last: bool

    @property
    def image(self) -> Shape:
        return _level_shape(self.header.axes.image, self.levels.start)

    @property
    def blocks(self) -> int:
        return self.header.axes.frames * count_pieces(self.image, (self.side, self.side))

    @property
    def rest(self) -> Scratch:
        return Scratch(self.folder / "rest", (self.side >> len(self.levels),) * 2)

    @property
    def block_bytes(self) -> int:
        padded = (min(self.side, n + -n % _TILE) for n in self.image)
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
        height, width = _level_shape(self.header.axes.image, level)
        for run in Window.whole(size).split((_TILE, side)):
            count = count_pieces(run.shape, (_TILE, _TILE))
            down = -(-min(side, height - run.top // side * side) // _TILE)
            across = -(-min(side, width - run.left) // _TILE)
            first = (part * down + run.top % side // _TILE) * across
            path = self._path(frame, level, run.top // side, run.left // side)
            with storage.open_file(path, 8 * (first + count + 1)) as file:
                file.seek(8 * first)
                edges = np.frombuffer(file.read(8 * (count + 1)), "<i8").tolist()
                storage.expect(file, [(edges[0], edges[-1])])
                for start, stop in pairwise(edges):
                    storage.read_into(file, start, memoryview(tile := bytearray(stop - start)))
                    yield bytes(tile)

    def _encode_from(self, source: Scratch, frame: int, window: Window) -> None:
        self.encode(frame, window, source.read(frame, window))

    def _store(self, path: Path, samples: Samples) -> None:
        """Write a block's file: the offset of each tile and of the end, then the encoded tiles."""
        windows = list(Window.whole(samples.shape[1:]).split((_TILE, _TILE)))
        with storage.replacing(path) as unfinished, unfinished.open("wb") as file:
            edges = [file.seek(8 * (len(self.parts) * len(windows) + 1))]
            for part, window in product(self.parts, windows):
                tile = self._encoded(part, samples[:, *window.slices])
                edges.append(edges[-1] + file.write(tile))
            file.seek(0)
            file.write(np.array(edges, "<i8").tobytes())

    def _encoded(self, part: Part, planes: Samples) -> bytes | bytearray | memoryview:
        _, height, width = planes.shape
        tile = np.zeros((_TILE, _TILE, len(part.channels)), planes.dtype)
        for place, channel in enumerate(part.channels):
            tile[:height, :width, place] = planes[channel]
        if self.codec.name == "jpeg":  # a step to black would ring into the image's last pixels
            tile[:height, width:] = tile[:height, width - 1 : width]
            tile[height:] = tile[height - 1]
        return part.encode(self.codec, self.header, tile)

    def _path(self, frame: int, level: int, row: int, column: int) -> Path:
        return self.folder / f"{frame}-{level}-{row}-{column}"


def _plan_encoders(
    folder: Path, header: Header, parts: tuple[Part, ...], codec: Codec, tile: int
) -> list[LevelEncoder]:
    """The chain of encoders, from the output's tiles down to a level that is one TIFF tile."""
    total = 1
    while max(_level_shape(header.axes.image, total - 1)) > _TILE:
        total += 1
    later = _TILE
    while (2 * later) ** 2 * header.axes.channels * header.dtype.itemsize <= _BLOCK_BYTES:
        later *= 2
    encoders: list[LevelEncoder] = []
    start, side = 0, tile
    while start < total:
        stop = start
        while stop < total and side % (_TILE << (stop - start)) == 0:
            stop += 1
        place, levels = folder / str(len(encoders)), range(start, stop)
        encoders.append(LevelEncoder(place, header, parts, codec, side, levels, stop == total))
        start, side = stop, later
    return encoders


# --- Planning and assembling the file ---

_INDEX_BYTES = 16  # at most, for each tile in a block's file
_TILE_RECORD = 128  # bytes that assembly holds for each tile of a level


def plan_pyramid(
    path: Path,
    contents: Contents,
    codec: Codec,
    as_pages: bool,
    described: int,
    tile: int,
    scratch: Path,
    notices: list[str],
) -> Sink:
    """Plan a pyramidal TIFF, whose directories have at most ``described`` bytes of tags each."""
    header, parts = contents.header, len(contents.parts)
    axes, pixel = header.axes, header.axes.channels * header.dtype.itemsize
    encoders = _plan_encoders(scratch, header, contents.parts, codec, tile)
    levels = [level for step in encoders for level in step.levels]
    tiles = [count_pieces(_level_shape(axes.image, level), (_TILE, _TILE)) for level in levels]
    tile_bytes = codec.most_bytes(_TILE * _TILE * pixel, parts) + _INDEX_BYTES * parts
    encoded = axes.frames * sum(tiles) * tile_bytes
    images = axes.frames * parts * len(levels)
    first = len(Flavour().encode(contents.first, 0))
    rests = sum(
        axes.frames * pixel * prod(after.image) + NPY_HEADER * before.blocks
        for before, after in pairwise(encoders)
    )

    def working(step: LevelEncoder) -> int:
        """Bytes to encode a block: a contiguous or float32 copy, its half, and tile buffers."""
        block = step.block_bytes * (3 if header.dtype == "float16" else 2)
        return block + 4 * tile_bytes + storage.write_overhead(scratch, step.block_bytes)

    rounds = [
        Round(
            f"pyramid level {step.levels.start}",
            step.blocks,
            step.block_bytes + working(step) + storage.read_overhead(scratch),
            partial(step.tasks, before.rest),
        )
        for before, step in pairwise(encoders)
    ]
    memory = 4 * tile_bytes + _TILE_RECORD * tiles[0] + images * directories.IMAGE_BYTES
    memory += 4 * (described + first)
    memory += storage.write_overhead(path, encoded) + storage.read_overhead(scratch)
    assemble = partial(_assemble, path, encoders, contents, as_pages)
    return Sink(
        format="TIFF",
        header=header,
        writer=encoders[0],
        create=partial(storage.make_folder, path.parent),
        rounds=(*rounds, Round("assemble TIFF", 1, memory, partial(list, [assemble]))),
        seal=partial(write_sidecar, path),
        write_memory=working(encoders[0]),
        size=encoded + images * described + first + RECORD_BYTES,
        files=2,
        scratch=encoded + rests,
        notices=tuple(notices),
    )


def _level_tags(tags: Mapping[str, Any], level: int) -> Mapping[str, Any]:
    if not level:
        return tags
    kept = {name: tags[name] for name in ("icc_profile", "orientation") if name in tags}
    if full := tags.get("resolution"):
        kept["resolution"] = full | {axis: full[axis] / 2**level for axis in "xy"}
    return kept


def _assemble(path: Path, encoders: list[LevelEncoder], contents: Contents, as_pages: bool) -> None:
    def image(frame: int, tags: Mapping[str, Any], full: Shape, part: int, level: int) -> Image:
        size, stored = _level_shape(full, level), contents.parts[part]
        step = next(step for step in encoders if level in step.levels)

        def write(out: Callable[[Any], int]) -> Iterator[int]:
            return map(out, step.tiles(frame, level, part, size))

        side = Field.of(ifd.SHORT, [_TILE])
        layout = stored.layout(step.codec, contents.header) | {322: side, 323: side}
        fields = partial(contents.fields, _level_tags(tags, level), stored, size, level)
        count = count_pieces(size, (_TILE, _TILE))
        return Image(fields, layout, directories.TILE_OFFSETS, count, write, level)

    pages = []
    for frame, (tags, size) in enumerate(contents.frames()):
        for part in range(len(contents.parts)):
            levels = range(encoders[-1].levels.stop)
            page, *page.below = (image(frame, tags, size, part, level) for level in levels)
            pages.append(page)
    is_map = "geotiff" in contents.tags and contents.header.axes.frames == 1 and not contents.first
    if as_pages or is_map:
        # GDAL's order: the image, its mask, the image's levels, the mask's levels.
        pages += [level for page in pages for level in page.below]
        for page in pages:
            page.below = []
    directories.write_file(path, pages, contents.first, big=True)
