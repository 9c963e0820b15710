"""Reads the images that a pipeline names, such as a mask or a reference, reduced if need be."""

import zlib
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from bigenhance._engine.planning.limits import check_image
from bigenhance._engine.reduced import read_reduced
from bigenhance._engine.samples import Decoder
from bigenhance._errors import InputError
from bigenhance._formats import open_source
from bigenhance._formats.base import Selection
from bigenhance._formats.encoding import space_of
from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.profiles import Space, as_srgb
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Shape, Window
from bigenhance._storage import storage
from bigenhance._storage.faults import retried
from bigenhance.steps._shared.base import NamedFile

_MASK_SIDE = 2048
_WHITE = 0.5
_WHOLLY_WHITE = 0.9  # in a reduced mask, whose cells may straddle an edge


def read_image(named: NamedFile, side: int, in_srgb: bool) -> Floats:
    """``(c, y, x)`` colours from 0 to 1, at most ``side`` long. Missing ones are NaN."""
    values, _, space = _read(named.file, named.sha256, side)
    return as_srgb(space, values) if in_srgb else values


@lru_cache(maxsize=4)
def _read(file: str, sha256: str | None, side: int) -> tuple[Floats, Shape, Space | None]:
    """The colours, the full size and the space. The digest tells the file's versions apart."""
    source = retried(partial(open_source, storage.locate(file), Selection()))
    check_image(axes := source.header.axes)
    if axes.frames > 1:
        raise InputError(f"{file} holds {axes.frames:,} images; give a file with just one")
    samples, decoder = retried(partial(read_reduced, source, 0, side)), Decoder(source.header)
    window = Window.whole(samples.shape[1:])
    tile = decoder.decode(Tile(window, samples), window, decoder.span)
    return (
        tile.span.values(tile.samples),
        axes.image,
        space_of(source.details.tags, len(tile.samples)),
    )


@dataclass(frozen=True)
class Mask:
    """Where statistics may be taken. It is packed, since the tasks of every frame carry it."""

    packed: bytes
    shape: Shape
    image: Shape  # that it is stretched over
    corner: Shape = (0, 0)  # where in the image the steps' rows and columns start

    @classmethod
    def read(cls, named: NamedFile, image: Shape) -> "Mask":
        values, full, _ = _read(named.file, named.sha256, _MASK_SIDE)
        grey = np.nan_to_num(values).mean(axis=0)
        white = grey >= (_WHITE if grey.shape == full else max(_WHOLLY_WHITE * grey.max(), _WHITE))
        return cls(zlib.compress(np.packbits(white).tobytes()), white.shape, image)

    def within(self, region: Window) -> "Mask":
        return replace(self, corner=(region.top, region.left))

    def bounds(self, region: Window) -> Window:
        """The smallest window of a region that holds all its white."""
        white, (rows, columns) = _unpacked(self.packed, self.shape), self._cells(region)
        inside = white[np.ix_(np.unique(rows), np.unique(columns))]
        found = [
            np.flatnonzero(np.isin(cells, np.unique(cells)[inside.any(axis=1 - axis)]))
            for axis, cells in enumerate((rows, columns))
        ]
        if not found[0].size:
            raise InputError("input.mask is nowhere white, or only outside input.region")
        edges = found[0][0], found[1][0], found[0][-1] + 1, found[1][-1] + 1
        return Window(*map(int, edges)).moved(region.top, region.left)

    def applied(self, tile: Tile, lines: tuple[Array, Array] | None = None) -> Tile:
        """The tile with NaN where the mask is black. It may be a part of a grid of ``lines``."""
        rows, columns = self._cells(tile.window, lines)
        white = _unpacked(self.packed, self.shape)[rows].take(columns, axis=1)
        return replace(tile, samples=np.where(white, tile.samples, np.float32(np.nan)))

    def _cells(self, window: Window, lines: tuple[Array, Array] | None = None) -> list[Array]:
        found = []
        for axis, part in enumerate(window.slices):
            pixels = self.corner[axis] + (
                lines[axis][part] if lines else np.arange(part.start, part.stop)
            )
            found.append((2 * pixels + 1) * self.shape[axis] // (2 * self.image[axis]))
        return found


@lru_cache(maxsize=2)
def _unpacked(packed: bytes, shape: Shape) -> Array:
    bits = np.unpackbits(
        np.frombuffer(zlib.decompress(packed), np.uint8), count=shape[0] * shape[1]
    )
    return bits.reshape(shape).view(bool)
