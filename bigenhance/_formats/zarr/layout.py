"""The shape of a zarr output: dimensions, levels, shards, chunks, codecs and coordinates.

Each leading dimension that is flattened into ``t`` keeps a coordinate along it. A coordinate whose
name the layout needs gets the prefix ``source_``. ``_FillValue`` is set only if the image has
nodata, so that xarray otherwise keeps integers. A resolution of 1,000 dpi or more becomes OME's
scale.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import isqrt, log, prod
from typing import Any

import numpy as np
from zarr.codecs import BloscCodec, Crc32cCodec

from bigenhance._errors import InputError
from bigenhance._formats.base import Axes, Coordinate
from bigenhance._numerics.windows import Shape, count_pieces

OWN_ATTR = "bigenhance"  # the root attribute for what neither CF nor OME can say

_CHUNK = 512  # the ideal side of an inner chunk: small, so viewers and halos decode little extra
_SMALLEST_SHARD = 256  # least side for a level written with its tile; less makes too many files
COARSEST = 512  # the pyramid ends once the long side is at most this
_LEVELS_AT_ONCE = 2  # how many reduced levels one task writes
_ROUND_WINDOW = 2048  # the side of the square that a pyramid task reads
_ROUND_BYTES = 64 * 2**20  # that square shrinks until it takes at most this many bytes


def compressors(dtype: np.dtype[Any]) -> tuple[Any, ...]:
    # Without a checksum, a flipped bit can decode to a wrong pixel.
    # One block a chunk is a third faster than Blosc's own choice, and smaller.
    block = _CHUNK**2 * dtype.itemsize
    blosc = BloscCodec(
        cname="zstd", clevel=1, shuffle="bitshuffle", typesize=dtype.itemsize, blocksize=block
    )
    return blosc, Crc32cCodec()


@dataclass(frozen=True)
class ArrayLayout:
    """One array of the pyramid. A shard holds all channels of one frame's rectangle."""

    number: int
    image: Shape
    shard: Shape
    chunk: Shape

    @property
    def path(self) -> str:
        return f"s{self.number}/image" if self.number else "image"

    def frame_bytes(self, channels: int, itemsize: int) -> int:
        """The most that one frame can take, with padding, codec headers and shard indexes."""
        chunks = count_pieces(self.image, self.chunk) * (prod(self.chunk) * itemsize + 20)
        index = 16 * channels * count_pieces(self.shard, self.chunk) + 4
        return channels * chunks + index * count_pieces(self.image, self.shard)


@dataclass(frozen=True)
class Reduction:
    """A round of tasks: each takes a square of ``source`` and writes a shard of each level."""

    source: ArrayLayout
    side: int
    reduced: tuple[ArrayLayout, ...]


def output_dims(axes: Axes) -> dict[str, tuple[int, ...]]:
    """The output's dimensions in order, each with the input axes that it is made of."""
    z = tuple(axis for axis in axes.leading if axes.names[axis].casefold() == "z")[:1]
    dims = {
        "t": tuple(axis for axis in axes.leading if axis not in z),
        "c": () if axes.c is None else (axes.c,),
        "z": z,
        "y": (axes.y,),
        "x": (axes.x,),
    }
    return {name: merged for name, merged in dims.items() if merged}


def output_axes(axes: Axes) -> Axes:
    dims = output_dims(axes)
    names = tuple(dims)
    shape = tuple(prod(axes.shape[axis] for axis in merged) for merged in dims.values())
    channel = names.index("c") if "c" in names else None
    return Axes(names, shape, len(names) - 2, len(names) - 1, channel)


def plan_reductions(image: Shape, tile: int, pixel_bytes: int) -> list[Reduction]:
    """The reduction done as tiles are written, then the rounds that finish the pyramid."""
    window = _ROUND_WINDOW
    while window > _SMALLEST_SHARD and window**2 * pixel_bytes > _ROUND_BYTES:
        window //= 2
    with_tile = sum(
        tile % 2**depth == 0 and tile >> depth >= _SMALLEST_SHARD
        for depth in range(1, _LEVELS_AT_ONCE + 1)
    )

    reductions = []
    source, side, depth = _level(0, image, tile), tile, with_tile
    while True:
        chain = [source]
        while len(chain) <= depth and max(chain[-1].image) > COARSEST:
            height, width = chain[-1].image
            half = (height + 1) // 2, (width + 1) // 2
            chain.append(_level(chain[-1].number + 1, half, side >> len(chain)))
        reductions.append(Reduction(source, side, tuple(chain[1:])))
        source, side, depth = chain[-1], window, _LEVELS_AT_ONCE
        if max(source.image) <= COARSEST:
            return reductions


def _level(number: int, image: Shape, side: int) -> ArrayLayout:
    shard, chunk = zip(*(_cut(length, side) for length in image), strict=True)
    return ArrayLayout(number, image, shard, chunk)


def _cut(length: int, side: int) -> tuple[int, int]:
    """The shard and chunk lengths along one axis, for tasks that own ``side`` pixels each."""
    if length < side:
        # One task owns the whole axis, so there is no need to encode a tile's worth of padding.
        count = max(round(length / _CHUNK), 1)
        chunk = -(-length // count)
        return count * chunk, chunk
    small = [n for n in range(1, isqrt(side) + 1) if side % n == 0]
    return side, min([side // n for n in small] + small, key=lambda n: abs(log(n / _CHUNK)))


# --- Moving an input's coordinates onto the output's dimensions ---

_MOST_COORDINATE_BYTES = 2**31  # once repeated for every frame; the driver holds all of it


def output_coords(axes: Axes, coords: Mapping[str, Coordinate]) -> dict[str, Coordinate]:
    """The output's coordinates. One that indexes a renamed dimension appears under both names."""
    made_of = {dim: [axes.names[i] for i in merged] for dim, merged in output_dims(axes).items()}
    renamed = {old: dim for dim, merged in made_of.items() for old in merged}
    sizes = dict(zip(axes.names, axes.shape, strict=True))
    stacked = {old: sizes[old] for old in made_of.get("t", ())}
    if len(stacked) > 1:
        # With a position for each flattened dimension, the stack can be undone.
        positions = {old: Coordinate((old,), np.arange(n), {}) for old, n in stacked.items()}
        coords = {**positions, **coords}

    reserved = {*made_of, "image", *(f"s{level}" for level in range(1, 33))}
    out = {}
    for name, coordinate in coords.items():
        if len(stacked) > 1 and stacked.keys() & coordinate.dims:
            coordinate = _flattened(name, coordinate, stacked)
        dims = tuple(
            renamed.get(dim, f"source_{dim}" if dim in reserved else dim) for dim in coordinate.dims
        )
        moved = Coordinate(dims, coordinate.values, coordinate.attrs)
        indexes = len(dims) == 1 and made_of.get(dims[0]) == [name]
        if indexes:
            out[dims[0]] = moved
        if not (indexes and name == dims[0]):
            out[f"source_{name}" if name in reserved else name.replace("/", "_")] = moved
    return out


def _flattened(name: str, coordinate: Coordinate, stacked: dict[str, int]) -> Coordinate:
    """Repeat the values over all the ``stacked`` dimensions, which become one leading one."""
    rest = [dim for dim in coordinate.dims if dim not in stacked]
    absent = [dim for dim in stacked if dim not in coordinate.dims]
    dims = [*absent, *coordinate.dims]
    shape = (*(stacked[dim] for dim in absent), *coordinate.values.shape)
    values = np.broadcast_to(coordinate.values, shape)
    if values.nbytes > _MOST_COORDINATE_BYTES:
        raise InputError(
            f"coordinate '{name}' would take {values.nbytes / 2**30:,.1f} GiB when repeated for "
            f"each frame, past the limit of {_MOST_COORDINATE_BYTES >> 30} GiB; "
            "drop it from the input, or enhance the frames in parts"
        )
    values = values.transpose([dims.index(dim) for dim in (*stacked, *rest)])
    values = values.reshape(prod(stacked.values()), *values.shape[len(stacked) :])
    return Coordinate((next(iter(stacked)), *rest), values, coordinate.attrs)
