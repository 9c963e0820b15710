"""Lays out and writes a TIFF file: all its directories first, then the pixels."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bigenhance._formats import ifd, masks
from bigenhance._formats.base import Coordinate, Header, Samples
from bigenhance._formats.geo.fields import NAN_IS_NODATA
from bigenhance._formats.ifd import Field, Flavour
from bigenhance._formats.sequence import tags as frame_tags
from bigenhance._formats.tiff.colours import MASK, MIN_IS_BLACK, RGB
from bigenhance._formats.tiff.compression import Codec
from bigenhance._formats.tiff.structure import MASK_FLAG, PAGE_FLAG, REDUCED_FLAG
from bigenhance._formats.tiff.tags import write_tags
from bigenhance._numerics.windows import Shape
from bigenhance._storage import storage

ORDER = "<" if sys.byteorder == "little" else ">"
STRIP_OFFSETS, TILE_OFFSETS, _SUB_DIRECTORIES = 273, 324, 330
IMAGE_BYTES = 4096  # of memory for each directory, as the file is written
_COUNTS = {STRIP_OFFSETS: 279, TILE_OFFSETS: 325}


@dataclass(frozen=True)
class Part:
    """The channels of a frame that share a directory."""

    channels: tuple[int, ...]
    extras: tuple[int, ...] = ()  # the kind of each of the last ones
    is_mask: bool = False

    def layout(self, codec: Codec, header: Header) -> dict[int, Field]:
        """The fields that say how its segments are compressed."""
        if self.is_mask:
            return codec.for_masks.fields(np.dtype(bool), 1)
        return codec.fields(header.dtype, len(self.channels))

    def encode(
        self, codec: Codec, header: Header, segment: Samples
    ) -> bytes | bytearray | memoryview:
        """A ``(y, x, c)`` strip or tile of its channels, as it is stored."""
        if self.is_mask:
            return codec.for_masks.encode(segment > masks.mask_values(header)[0])
        return codec.encode(segment)


@dataclass(frozen=True)
class Contents:
    """What the directories of an output say."""

    header: Header
    parts: tuple[Part, ...]
    tags: Mapping[str, Any]
    varying: Sequence[Coordinate]  # the tags that differ between frames
    first: Mapping[int, Any]  # further fields of the first directory, which describe a stack

    def frames(self) -> Iterator[tuple[Mapping[str, Any], Shape]]:
        """Each frame's tags and size."""
        for frame in range(self.header.axes.frames):
            tags = frame_tags.nested(frame_tags.of_frame(self.varying, frame), self.tags)
            yield tags, masks.page_size(tags, self.header.axes.image)

    def fields(self, tags: Mapping[str, Any], part: Part, size: Shape, level: int) -> ifd.Directory:
        """A directory, but for the fields that say how its pixels are cut up and compressed."""
        dtype, samples = self.header.dtype, len(part.channels)
        flags = REDUCED_FLAG * bool(level) | MASK_FLAG * part.is_mask
        model = RGB if samples - len(part.extras) == 3 else MIN_IS_BLACK
        shorts = {
            258: [1] if part.is_mask else [8 * dtype.itemsize] * samples,
            262: [MASK if part.is_mask else model],
            277: [samples],
            284: [1],  # interleaved
            338: part.extras,
            339: [{"i": 2, "f": 3}.get(dtype.kind, 1)] * samples * (not part.is_mask),
        }
        longs = {254: flags or PAGE_FLAG * ("page_size" in tags), 256: size[1], 257: size[0]}
        nodata = self.header.nodata
        if nodata is None and dtype.kind == "f" and NAN_IS_NODATA in self.tags.get("gdal", ()):
            nodata = np.nan
        fields = {} if part.is_mask else write_tags(tags, nodata)
        fields |= {code: Field.of(ifd.SHORT, values) for code, values in shorts.items() if values}
        return fields | {code: Field.of(ifd.LONG, [n]) for code, n in longs.items() if n}


@dataclass(eq=False)
class Image:
    """One directory, with its strips or tiles."""

    fields: Callable[[], ifd.Directory]  # made when needed, as a file may have very many
    layout: Mapping[int, Field]
    offsets_code: int
    count: int  # of its segments
    write: Callable[[Callable[[Any], int]], Iterable[int]]  # writes them, and gives their sizes
    level: int = 0
    below: "list[Image]" = field(default_factory=list)  # its SubIFDs


def write_file(path: Path, pages: list[Image], first: Mapping[int, Any], big: bool) -> None:
    with storage.replacing(path) as unfinished, unfinished.open("wb") as file:
        write_into(file, pages, first, big)


def write_into(file: BinaryIO, pages: list[Image], first: Mapping[int, Any], big: bool) -> None:
    """Smaller levels' pixels come first, as a cloud-optimised GeoTIFF requires."""
    flavour, wide = Flavour(ORDER, big), ifd.LONG8 if big else ifd.LONG
    images = [image for page in pages for image in (page, *page.below)]

    def encoded(image: Image, sizes: Any, start: int, places: Mapping[Image, int]) -> bytes:
        edges = start + np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])
        fields = {
            **image.fields(),
            **image.layout,
            **(first if image is pages[0] else {}),
            image.offsets_code: Field.of(wide, edges[:-1]),
            _COUNTS[image.offsets_code]: Field.of(wide, sizes),
        }
        if image.below:
            fields[_SUB_DIRECTORIES] = Field.of(wide, [places.get(one, 0) for one in image.below])
        following = places.get(after[image], 0) if image in after else 0
        return flavour.encode(fields, places.get(image, 0), following)

    chains = pages, *(page.below for page in pages)
    after = dict(link for chain in chains for link in pairwise(chain))
    lengths = (len(encoded(image, np.zeros(image.count, int), 0, {})) for image in images)
    *starts, end = accumulate(lengths, initial=len(flavour.start()))
    places, end = dict(zip(images, starts, strict=True)), end + -end % 16
    file.write(flavour.start())
    file.seek(end - 1)
    file.write(b"\0")  # the directories' padding, even if no pixels follow
    for image in sorted(images, key=lambda image: -image.level):
        start = file.seek(end)
        sizes = np.fromiter(image.write(file.write), np.int64)
        end = file.tell()
        file.seek(places[image])
        file.write(encoded(image, sizes, start, places))
