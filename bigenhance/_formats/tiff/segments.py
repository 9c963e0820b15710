"""Reads a window's stored samples from the strips or tiles of one TIFF page."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from bigenhance._errors import InputError
from bigenhance._formats.base import Samples
from bigenhance._formats.faults import absurd_size, cut_short
from bigenhance._formats.tiff.codecs import JPEG, Decode, decoder, subsampling
from bigenhance._numerics.windows import Shape, Window, count_pieces
from bigenhance._storage.storage import expect, fill

LZW = 5
HUGE_STRIP = 64 * 2**20  # bytes, decoded; a larger one is streamed if its codec allows
_STREAMABLE = (LZW, 8, 32946)
# The best that LZW, deflate and PackBits can do; other codecs have no useful bound.
_BEST_RATIO = {5: 2731, 8: 1032, 32946: 1032, 32773: 64}
_ANY_RATIO = 2**22


@dataclass(frozen=True)
class Segments:
    """A page's layout. It holds no open file, so threads can share it."""

    image: Shape
    segment: Shape
    planes: int  # sample planes, stored one after the other
    samples: int  # samples per pixel in each plane
    dtype: np.dtype[Any]  # in the file's byte order
    bits: int
    offsets: NDArray[np.int64]
    counts: NDArray[np.int64]  # 0 for a segment that a sparse file leaves out
    decode: Decode | None  # None if rows can be read straight from the file
    jpeg: bool
    reversed_bits: bool
    predictor: int
    streamed: int | None  # the compression code, if ``strips.py`` streams this page

    @property
    def row_bytes(self) -> int:
        return -(-self.segment[1] * self.samples * self.bits // 8)

    @property
    def block(self) -> Shape:
        """The shape that is decoded at once."""
        return self.segment if self.decode else (1, 1)

    def read(self, file: BinaryIO, window: Window, blank: float) -> Samples:
        """The window as ``(c, y, x)`` in native byte order."""
        out = np.empty((self.planes, *window.shape, self.samples), self.dtype.newbyteorder("="))
        expect(file, self._spans(window))
        for plane, part, index, inside in self._touched(window):
            target = out[plane, *part.within(window)]
            if not self.counts[index]:
                target[...] = blank
            elif self.decode is not None:
                target[...] = self._decoded(file, index)[inside.slices]
            elif self.bits == 8 * self.dtype.itemsize:
                self._read_plain(file, index, inside, target)
            else:
                self._read_packed(file, index, inside, target)
        return out[0].transpose(2, 0, 1) if self.planes == 1 else out[..., 0]

    def _touched(self, window: Window) -> Iterator[tuple[int, Window, int, Window]]:
        """For each segment in a window: the plane, the overlap, its index, the overlap in it."""
        height, width = self.segment
        across, in_plane = -(-self.image[1] // width), count_pieces(self.image, self.segment)
        for plane in range(self.planes):
            for part in window.split(self.segment):
                (row, top), (column, left) = divmod(part.top, height), divmod(part.left, width)
                inside = Window(top, left, top + part.shape[0], left + part.shape[1])
                yield plane, part, plane * in_plane + row * across + column, inside

    def _spans(self, window: Window) -> Iterator[tuple[int, int]]:
        for _, _, index, inside in self._touched(window):
            start, count = int(self.offsets[index]), int(self.counts[index])
            if count and self.decode is None:
                yield start + inside.top * self.row_bytes, start + inside.bottom * self.row_bytes
            elif count:
                yield start, start + count

    def _decoded(self, file: BinaryIO, index: int) -> Samples:
        assert self.decode is not None
        data = bytearray(int(self.counts[index]))
        fill(file, int(self.offsets[index]), memoryview(data))
        if self.jpeg and data.rfind(b"\xff\xd9") < 0:  # libjpeg would pad it with grey
            raise ValueError("a JPEG segment ends early")
        return self.decode(data, index)

    def _read_plain(self, file: BinaryIO, index: int, inside: Window, target: Samples) -> None:
        # A memory map would leave the file's pages in this process's resident memory.
        stride = self.row_bytes
        start = int(self.offsets[index]) + inside.top * stride
        start += inside.left * self.samples * self.dtype.itemsize
        if inside.shape[1] == self.segment[1] and target.flags.c_contiguous:
            fill(file, start, target.data)
        else:
            for y, row in enumerate(target):
                fill(file, start + y * stride, row.data)
        if not self.dtype.isnative:
            target.byteswap(inplace=True)

    def _read_packed(self, file: BinaryIO, index: int, inside: Window, target: Samples) -> None:
        left = inside.left - inside.left % 8  # every eighth pixel starts on a byte
        run = (inside.right - left) * self.samples
        start = int(self.offsets[index]) + left * self.samples * self.bits // 8
        packed = bytearray(-(-run * self.bits // 8))
        for y, row in enumerate(target, inside.top):
            fill(file, start + y * self.row_bytes, memoryview(packed))
            data = imagecodecs.bitorder_decode(packed) if self.reversed_bits else packed
            values = imagecodecs.packints_decode(data, target.dtype, self.bits, runlen=run)
            row[...] = values[:run].reshape(-1, self.samples)[inside.left - left :]


def segments_of(page: Any, file_size: int) -> Segments:
    """The layout of a ``tifffile.TiffPage``, checked against the size of its file."""
    planes, _, height, width, samples = page.shaped
    segment = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, width)
    dtype = np.dtype(np.uint8 if page.dtype == bool else page.dtype)
    plain = page.bitspersample == 8 * dtype.itemsize
    shared = prod(subsampling(page))
    raw = page.compression == page.predictor == shared == 1
    raw = raw and (page.fillorder == 1 if plain else dtype.kind == "u")

    needed = planes * count_pieces((height, width), segment)
    if min(len(page.dataoffsets), len(page.databytecounts)) < needed:
        raise absurd_size(height, width, sum(page.databytecounts))
    offsets = np.array(page.dataoffsets[:needed], np.int64)
    counts = np.where(offsets > 0, np.array(page.databytecounts[:needed], np.int64), 0)
    if (end := int((offsets + counts).max())) > file_size:
        raise cut_short(f"it has {file_size:,} of at least {end:,} bytes")
    if not counts.any():
        raise InputError("the file has a header but no pixel data; was its writing interrupted?")

    segments = Segments(
        image=(height, width),
        segment=segment,
        planes=planes,
        samples=samples,
        dtype=dtype.newbyteorder(page.parent.byteorder),
        bits=page.bitspersample,
        offsets=offsets,
        counts=counts,
        decode=None if raw else decoder(page, segment[1]),
        jpeg=page.compression == JPEG,
        reversed_bits=page.fillorder == 2,
        predictor=int(page.predictor),
        streamed=int(page.compression) if counts.all() and _streams(page, dtype) else None,
    )
    tops = np.arange(0, height, segment[0])
    rows = np.minimum(height - tops, segment[0]).repeat(-(-width // segment[1]))
    ratio = 1 if raw else _BEST_RATIO.get(page.compression, _ANY_RATIO) * min(shared, 3)
    short = counts * float(ratio) < np.tile(rows, planes) * float(segments.row_bytes)
    if (short & (counts > 0)).any():
        raise absurd_size(height, width, int(counts.sum()))
    return segments


def _streams(page: Any, dtype: np.dtype[Any]) -> bool:
    if page.is_tiled or page.compression not in _STREAMABLE or page.fillorder != 1:
        return False
    if subsampling(page) != (1, 1):
        return False
    if page.bitspersample == 8 * dtype.itemsize:
        usual = page.predictor in (1, 3 if dtype.kind == "f" else 2)
    else:
        usual = page.predictor == 1 and dtype.kind == "u"
    strip = page.rowsperstrip * page.imagewidth * page.samplesperpixel * dtype.itemsize
    return usual and strip > HUGE_STRIP
