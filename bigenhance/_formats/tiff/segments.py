"""Reads a window's stored samples from the segments (strips or tiles) of one TIFF page."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray

from bigenhance._errors import InputError
from bigenhance._formats.base import Samples
from bigenhance._formats.faults import absurd_size, cut_short
from bigenhance._formats.tiff.colours import YCBCR, decodes_to_rgb
from bigenhance._numerics.windows import Shape, Window, count_pieces
from bigenhance._storage.storage import expect, read_into

# --- Decoding one segment to (y, x, c): by tifffile, or here where tifffile errs or refuses ---

JPEG, _LERC = 7, 34887
_LERC_PARAMETERS = 50674

Decode = Callable[[bytearray, int], Samples]  # given the bytes and the segment's index


def subsampling(page: Any) -> Shape:
    """The rows and columns that share their chroma, where the codec does not undo that."""
    if page.photometric != YCBCR or decodes_to_rgb(page):
        return 1, 1
    across, down = page.subsampling or (2, 2)
    return down, across


def _decoder(page: Any, width: int) -> Decode:
    """The decoder for a ``tifffile.TiffPage`` whose segments have this width."""
    if page.compression == JPEG and page.planarconfig != 1:
        return partial(_jpeg_plane, page.jpegtables)
    if page.compression == _LERC:
        outer = (None, imagecodecs.zlib_decode, imagecodecs.zstd_decode)
        unwrap = outer[page.tags.valueof(_LERC_PARAMETERS, (0, 0))[1]]
        return partial(_lerc, unwrap, width, page.shaped[-1])
    if (shared := subsampling(page)) != (1, 1):
        return partial(_subsampled, tifffile.TIFF.DECOMPRESSORS[page.compression], width, shared)
    decode = partial(page.decode, jpegtables=page.jpegtables, jpegheader=page.jpegheader)
    return partial(_by_tifffile, decode)


def _by_tifffile(decode: Callable[..., Any], data: bytearray, index: int) -> Samples:
    return decode(data, index)[0][0]


def _jpeg_plane(tables: bytes | None, data: bytearray, index: int) -> Samples:
    return imagecodecs.jpeg_decode(data, tables=tables)[..., np.newaxis]


def _lerc(
    unwrap: Callable[..., Any] | None, width: int, samples: int, data: bytearray, index: int
) -> Samples:
    """LERC keeps NaN, and alpha that is all or nothing, in a mask."""
    values, valid = imagecodecs.lerc_decode(unwrap(data) if unwrap else data, masks=True)
    # Each sample may have a plane and a mask of its own.
    if values.ndim == 3 and values.shape[2] == width > samples:
        values = values.transpose(1, 2, 0)
    values = np.atleast_3d(values)
    if valid is None:
        valid = np.ones(values.shape[:2], bool)
    valid = valid.reshape(-1, *values.shape[:2]).transpose(1, 2, 0)
    if values.shape[2] < samples:
        return np.dstack([values * valid, valid * np.uint8(255)])
    return np.where(valid, values, values.dtype.type(np.nan if values.dtype.kind == "f" else 0))


def _subsampled(
    decompress: Callable[..., Any], width: int, shared: Shape, data: bytearray, index: int
) -> Samples:
    """Each unit holds a block of luma, then the two chroma samples that the block shares."""
    (down, across), stored = shared, np.frombuffer(decompress(data), np.uint8)
    shape = -(-width // across), down * across + 2
    rows = len(stored) // (shape[0] * shape[1])
    units = stored[: rows * shape[0] * shape[1]].reshape(rows, *shape)
    luma = units[..., :-2].reshape(rows, -1, down, across).swapaxes(1, 2).reshape(rows * down, -1)
    return np.dstack([luma, units[..., -2:].repeat(down, 0).repeat(across, 1)])[:, :width]


# --- A page's layout ---

_LZW = 5
HUGE_STRIP = 64 * 2**20  # bytes, decoded; a larger one is streamed if its codec allows
_STREAMABLE = (_LZW, 8, 32946)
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
    streamed: int | None  # the compression code, if ``read_streamed`` reads this page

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
        read_into(file, int(self.offsets[index]), memoryview(data))
        if self.jpeg and data.rfind(b"\xff\xd9") < 0:  # libjpeg would pad it with grey
            raise ValueError("a JPEG segment ends early")
        return self.decode(data, index)

    def _read_plain(self, file: BinaryIO, index: int, inside: Window, target: Samples) -> None:
        # A memory map would leave the file's pages in this process's resident memory.
        stride = self.row_bytes
        start = int(self.offsets[index]) + inside.top * stride
        start += inside.left * self.samples * self.dtype.itemsize
        if inside.shape[1] == self.segment[1] and target.flags.c_contiguous:
            read_into(file, start, target.data)
        else:
            for y, row in enumerate(target):
                read_into(file, start + y * stride, row.data)
        if not self.dtype.isnative:
            target.byteswap(inplace=True)

    def _read_packed(self, file: BinaryIO, index: int, inside: Window, target: Samples) -> None:
        left = inside.left - inside.left % 8  # every eighth pixel starts on a byte
        run = (inside.right - left) * self.samples
        start = int(self.offsets[index]) + left * self.samples * self.bits // 8
        packed = bytearray(-(-run * self.bits // 8))
        for y, row in enumerate(target, inside.top):
            read_into(file, start + y * self.row_bytes, memoryview(packed))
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
        decode=None if raw else _decoder(page, segment[1]),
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


# --- Streaming compressed strips that are too large to decode whole ---

_PIECE = 2**20  # bytes that are read, inflated or unpacked at once
_LZW_MEMORY = 3 * 10 * 2**20  # the LZW buffer, a copy of it, and the rest of the previous copy


def streaming_memory(segments: Segments) -> int:
    """Bytes that ``read_streamed`` holds besides a window."""
    codec = _LZW_MEMORY if segments.streamed == _LZW else 0
    return segments.planes * (6 * _PIECE + codec) + 4 * max(_PIECE, _unpacked_row_bytes(segments))


def read_streamed(
    segments: Segments, file: BinaryIO, windows: Iterable[Window]
) -> Iterator[Samples]:
    """Yield each window as ``(c, y, x)``. Each window must lie below the one before."""
    height, width = segments.image
    rows, step = segments.segment[0], max(_PIECE // _unpacked_row_bytes(segments), 1)
    planes: list[_Plane] = []
    for window in windows:
        if not planes:
            top = window.top - window.top % rows
            planes = [_Plane(segments, file, n, top // rows) for n in range(segments.planes)]
        assert top <= window.top < height
        shape = (segments.planes, *window.shape, segments.samples)
        out = np.empty(shape, segments.dtype.newbyteorder("="))
        for plane, target in zip(planes, out, strict=True):
            for skipped in range(top, window.top, step):
                plane.take(min(step, window.top - skipped))
            for band in window.split((step, width)):
                samples = _unpacked(segments, plane.take(band.shape[0]))
                target[band.within(window)] = samples[:, window.left : window.right]
        top = window.bottom
        yield out[0].transpose(2, 0, 1) if segments.planes == 1 else out[..., 0]
        del out, target  # or two windows would be held at once


class _Plane:
    """The decompressed rows of one plane, from the top of a strip on."""

    def __init__(self, segments: Segments, file: BinaryIO, plane: int, first: int) -> None:
        height, rows = segments.image[0], segments.segment[0]
        count = -(-height // rows)
        self._row, self._held = segments.row_bytes, bytearray()
        self._pieces = (
            piece
            for n in range(first, count)
            for piece in _strip(segments, file, plane * count + n, min(rows, height - n * rows))
        )

    def take(self, rows: int) -> bytearray:
        while len(self._held) < rows * self._row:
            self._held += next(self._pieces)
        taken = self._held[: rows * self._row]
        del self._held[: len(taken)]
        return taken


def _strip(segments: Segments, file: BinaryIO, index: int, rows: int) -> Iterator[bytes]:
    stored = _stored(file, int(segments.offsets[index]), int(segments.counts[index]))
    if segments.streamed == _LZW:
        # Opening a file should not wait for numba to load.
        from bigenhance._formats.tiff.lzw import decode

        pieces = decode(stored)
    else:
        pieces = _inflated(stored)
    left = rows * segments.row_bytes
    for piece in pieces:
        if len(piece) >= left:
            for _ in pieces:  # deflate's checksum comes last
                pass
            yield piece[:left]
            return
        left -= len(piece)
        yield piece
    raise ValueError("a strip ends early")


def _stored(file: BinaryIO, start: int, count: int) -> Iterator[bytes]:
    for at in range(0, count, _PIECE):
        piece = bytearray(min(_PIECE, count - at))
        read_into(file, start + at, memoryview(piece))
        yield bytes(piece)


def _inflated(pieces: Iterator[bytes]) -> Iterator[bytes]:
    stream = zlib.decompressobj()
    while not stream.eof:
        data = stream.unconsumed_tail or next(pieces, b"")
        inflated = stream.decompress(data, _PIECE)
        if not (data or inflated or stream.eof):
            raise ValueError("a strip ends early")
        yield inflated


def _unpacked(segments: Segments, data: bytearray) -> Samples:
    native, shape = segments.dtype.newbyteorder("="), (-1, segments.image[1], segments.samples)
    if segments.bits < 8 * native.itemsize:
        run = shape[1] * shape[2]
        return imagecodecs.packints_decode(data, native, segments.bits, runlen=run).reshape(shape)
    if segments.predictor == 3:  # the floating-point predictor ignores the file's byte order
        return imagecodecs.floatpred_decode(np.frombuffer(data, native).reshape(shape), axis=-2)
    samples = np.frombuffer(data, segments.dtype).reshape(shape).astype(native, copy=False)
    if segments.predictor == 2:
        imagecodecs.delta_decode(samples, axis=-2, out=samples)
    return samples


def _unpacked_row_bytes(segments: Segments) -> int:
    return segments.image[1] * segments.samples * segments.dtype.itemsize
