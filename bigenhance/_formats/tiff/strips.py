"""Reads compressed strips that are too large to decode whole, from the top down."""

import zlib
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import imagecodecs
import numpy as np

from bigenhance._formats.base import Samples
from bigenhance._formats.tiff.segments import LZW, Segments
from bigenhance._numerics.windows import Window
from bigenhance._storage.storage import fill

_PIECE = 2**20  # bytes that are read, inflated or unpacked at once
_LZW_MEMORY = 3 * 10 * 2**20  # the LZW buffer, a copy of it, and the rest of the previous copy


def memory(segments: Segments) -> int:
    """Bytes that ``read`` holds besides a window."""
    codec = _LZW_MEMORY if segments.streamed == LZW else 0
    return segments.planes * (6 * _PIECE + codec) + 4 * max(_PIECE, _row_bytes(segments))


def read(segments: Segments, file: BinaryIO, windows: Iterable[Window]) -> Iterator[Samples]:
    """Yield each window as ``(c, y, x)``. Each window must lie below the one before."""
    height, width = segments.image
    rows, step = segments.segment[0], max(_PIECE // _row_bytes(segments), 1)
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
    if segments.streamed == LZW:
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
        fill(file, start + at, memoryview(piece))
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


def _row_bytes(segments: Segments) -> int:
    return segments.image[1] * segments.samples * segments.dtype.itemsize
