"""Writes tiled BigTIFF with its reduced levels as SubIFDs."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from math import prod
from pathlib import Path
from typing import Any

import tifffile

from bigenhance._formats.base import Header, Round, Sink
from bigenhance._formats.record import RECORD_BYTES, write_sidecar
from bigenhance._formats.scratch import NPY_HEADER
from bigenhance._formats.tiff import tags as tiff_tags
from bigenhance._formats.tiff.levels import (
    TILE,
    LevelEncoder,
    level_shape,
    plan_encoders,
    predictor,
)
from bigenhance._numerics.windows import count_pieces
from bigenhance._storage import storage

_REDUCED = 1  # TIFF's subfile type
_TILE_RECORD = 256  # bytes that tifffile holds for each tile of a level


def plan_pyramid(
    path: Path,
    header: Header,
    tags: Mapping[str, Any],
    tile: int,
    scratch: Path,
    order: list[int],
    samples: dict[str, Any],
    notices: list[str],
) -> Sink:
    """Plan a pyramidal TIFF. ``samples`` are tifffile's arguments for the pixel format."""
    axes, pixel = header.axes, header.axes.channels * header.dtype.itemsize
    encoders = plan_encoders(scratch, header, order, tile)
    pages = [samples | _page(header, tags, level) for step in encoders for level in step.levels]
    tiles = [count_pieces(page["shape"][:2], (TILE, TILE)) for page in pages]
    tile_bytes = TILE * TILE * pixel * 257 // 256 + 64  # noise grows a little when deflated
    encoded = axes.frames * sum(tiles) * tile_bytes
    headers = axes.frames * sum(1024 + 2 * len(repr(page)) + 6 * axes.channels for page in pages)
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
    memory = 4 * tile_bytes + _TILE_RECORD * tiles[0] + headers
    memory += storage.write_overhead(path, encoded) + storage.read_overhead(scratch)
    assemble = partial(_assemble, path, encoders, pages)
    return Sink(
        format="TIFF",
        header=header,
        writer=encoders[0],
        create=partial(storage.make_folder, path.parent),
        rounds=(*rounds, Round("assemble TIFF", 1, memory, partial(list, [assemble]))),
        seal=partial(write_sidecar, path),
        write_memory=working(encoders[0]),
        size=encoded + headers + RECORD_BYTES,
        files=2,
        scratch=encoded + rests,
        notices=tuple(notices),
    )


def _page(header: Header, tags: Mapping[str, Any], level: int) -> dict[str, Any]:
    if level:
        kept = {name: tags[name] for name in ("icc_profile", "orientation") if name in tags}
        if full := tags.get("resolution"):
            kept["resolution"] = full | {axis: full[axis] / 2**level for axis in "xy"}
        tags = kept
    channels = (header.axes.channels,) if header.axes.channels > 1 else ()
    return tiff_tags.write_tags(tags, header.nodata) | {
        "shape": (*level_shape(header.axes.image, level), *channels),
        "tile": (TILE, TILE),
        "compression": "adobe_deflate",
        "predictor": predictor(header.dtype),
        "subfiletype": _REDUCED if level else 0,
    }


def _assemble(path: Path, encoders: list[LevelEncoder], pages: list[dict[str, Any]]) -> None:
    with (
        storage.replacing(path) as unfinished,
        tifffile.TiffWriter(unfinished, bigtiff=True, ome=False) as tiff,
    ):
        for frame in range(encoders[0].header.axes.frames):
            for step in encoders:
                for level in step.levels:
                    below = None if level else len(pages) - 1
                    tiff.write(step.tiles(frame, level), subifds=below, **pages[level])
