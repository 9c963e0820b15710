"""Writes tiled BigTIFF with reduced levels: as SubIFDs, or as a cloud-optimised GeoTIFF."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import pairwise
from math import prod
from pathlib import Path
from typing import Any

from bigenhance._formats import ifd
from bigenhance._formats.base import Round, Sink
from bigenhance._formats.ifd import Field, Flavour
from bigenhance._formats.record import RECORD_BYTES, write_sidecar
from bigenhance._formats.scratch import NPY_HEADER
from bigenhance._formats.tiff import directories
from bigenhance._formats.tiff.directories import Contents, Image
from bigenhance._formats.tiff.levels import (
    TILE,
    LevelEncoder,
    level_shape,
    plan_encoders,
    predictor,
)
from bigenhance._numerics.windows import Shape, count_pieces
from bigenhance._storage import storage

_DEFLATE = 8
_TILE_RECORD = 128  # bytes that assembly holds for each tile of a level


def plan_pyramid(
    path: Path, contents: Contents, described: int, tile: int, scratch: Path, notices: list[str]
) -> Sink:
    """Plan a pyramidal TIFF, whose directories have at most ``described`` bytes of tags each."""
    header, parts = contents.header, len(contents.parts)
    axes, pixel = header.axes, header.axes.channels * header.dtype.itemsize
    encoders = plan_encoders(scratch, header, contents.parts, tile)
    levels = [level for step in encoders for level in step.levels]
    tiles = [count_pieces(level_shape(axes.image, level), (TILE, TILE)) for level in levels]
    tile_bytes = TILE * TILE * pixel * 257 // 256 + 64 * parts  # noise grows a little when deflated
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
    assemble = partial(_assemble, path, encoders, contents)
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


def _assemble(path: Path, encoders: list[LevelEncoder], contents: Contents) -> None:
    def image(frame: int, tags: Mapping[str, Any], full: Shape, part: int, level: int) -> Image:
        size, stored = level_shape(full, level), contents.parts[part]
        step = next(step for step in encoders if level in step.levels)

        def write(out: Callable[[Any], int]) -> Iterator[int]:
            return map(out, step.tiles(frame, level, part, size))

        prediction = 1 if stored.is_mask else predictor(contents.header.dtype)
        shorts = {259: _DEFLATE, 317: prediction, 322: TILE, 323: TILE}
        layout = {code: Field.of(ifd.SHORT, [value]) for code, value in shorts.items()}
        fields = partial(contents.fields, _level_tags(tags, level), stored, size, level)
        count = count_pieces(size, (TILE, TILE))
        return Image(fields, layout, directories.TILE_OFFSETS, count, write, level)

    pages = []
    for frame, (tags, size) in enumerate(contents.frames()):
        for part in range(len(contents.parts)):
            levels = range(encoders[-1].levels.stop)
            page, *page.below = (image(frame, tags, size, part, level) for level in levels)
            pages.append(page)
    if "geotiff" in contents.tags and contents.header.axes.frames == 1 and not contents.first:
        # GDAL's order: the image, its mask, the image's levels, the mask's levels.
        pages += [level for page in pages for level in page.below]
        for page in pages:
            page.below = []
    directories.write_file(path, pages, contents.first, big=True)
