"""Packs and unpacks the uncompressed rows of DPX and Cineon files.

OpenImageIO silently misreads rows that are padded to 32 bits at 8, 12 and 16 bits, and most
10-bit grey files. It also decodes only from a local file. So this module does the unpacking.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import Details, Header, Samples, Selection, Source
from bigenhance._formats.faults import absurd_size, cut_short, decoding
from bigenhance._formats.files import picture_axes, selected_alpha
from bigenhance._numerics.windows import Shape, Window
from bigenhance._storage import storage

# Codes end to end, or with the spare bits of each word at its low (A) or its high (B) end.
PACKED, METHOD_A, METHOD_B = range(3)
DEPTHS = (8, 10, 12, 16)
_BAND_BYTES = 2**19  # stays in the processor's cache from one shift to the next
_BAND_COPIES = 12  # packed codes pass through several 32-bit arrays


@dataclass(frozen=True)
class Rows:
    """The layout of one row of interleaved code values."""

    image: Shape
    channels: int
    bits: int
    order: str  # "<" or ">"
    packing: int = METHOD_A

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.uint8 if self.bits == 8 else np.uint16)

    @cached_property
    def length(self) -> int:
        """Bytes in a row, before padding."""
        if self.bits in (10, 12) and self.packing == PACKED:
            return -(-self._codes * self.bits // 32) * 4
        return -(-self._codes // 3) * 4 if self.bits == 10 else self._codes * self.dtype.itemsize

    @cached_property
    def padded(self) -> int:
        return self.length + -self.length % 4

    @property
    def ends_inside_a_word(self) -> bool:
        return self.bits == 10 and self.packing != PACKED and self._codes % 3 > 0

    @cached_property
    def band(self) -> int:
        """The number of rows to convert at once."""
        return min(max(_BAND_BYTES // self.padded, 1), self.image[0])

    @property
    def memory(self) -> int:
        return _BAND_COPIES * self.band * self.padded

    def unpack(self, data: Samples, columns: slice, out: Samples) -> None:
        """Unpack ``columns`` of the rows of bytes in ``data`` into the ``(c, y, x)`` ``out``."""
        data = data[:, : self.length]
        if self.bits in (10, 12) and self.packing == PACKED:
            stream = data.view(f"{self.order}u4").astype("<u4").view(np.uint8)
            byte, shift = np.divmod(np.arange(self._codes, dtype=np.uint32) * self.bits, 8)
            pairs = stream[:, byte + 1].astype(np.uint16) << 8 | stream[:, byte]
            codes = pairs >> shift & 2**self.bits - 1
        elif self.bits == 10:
            words = data.view(f"{self.order}u4")
            if self.channels == 3:
                return self._split(words[:, columns], out)
            codes = np.empty((*words.shape, 3), np.uint16)
            self._split(words, codes.transpose(2, 0, 1))
            codes = codes.reshape(len(data), -1)[:, : self._codes]
        else:
            codes = data.view(self.dtype.newbyteorder(">" if self.order == ">" else "<"))
            if self.bits == 12:
                codes = codes >> 4 if self.packing == METHOD_A else codes & 4095
        out[...] = codes.reshape(len(data), -1, self.channels)[:, columns].transpose(2, 0, 1)

    def fills_last_word(self, words: Samples) -> bool:
        """Whether any of these last words of 10-bit rows, as bytes, has a code in its padding."""
        spare = sum(1023 << shift for shift in self._shifts[self._codes % 3 :])
        return bool((words.view(f"{self.order}u4") & spare).any())

    def pack(self, planes: Samples) -> Samples:
        """Pack ``(c, y, x)`` samples into padded rows, by method A."""
        if self.bits == 10 and self.channels == 3:
            return self._join(planes)
        height = planes.shape[1]
        count = self.padded // 4 * 3 if self.bits == 10 else self.padded // self.dtype.itemsize
        codes = np.zeros((height, count), self.dtype)
        for channel, plane in enumerate(planes):
            codes[:, channel : self._codes : self.channels] = plane
        if self.bits == 10:
            return self._join(codes.reshape(height, -1, 3).transpose(2, 0, 1))
        if self.bits == 12:
            codes <<= 4
        return codes.astype(f"{self.order}u{codes.itemsize}", copy=False)

    @property
    def _codes(self) -> int:
        return self.image[1] * self.channels

    @property
    def _shifts(self) -> list[int]:
        # Scanners and FFmpeg fill a word from its high end for colour, but its low end for grey.
        shifts = (0, 10, 20) if self.channels == 1 else (20, 10, 0)
        return [shift + 2 * (self.packing == METHOD_A) for shift in shifts]

    def _split(self, words: Samples, thirds: Samples) -> None:
        from bigenhance._formats.dpx.words import split  # reading a header need not load numba

        split(words.view(np.uint32), not words.dtype.isnative, (*self._shifts,), thirds)

    def _join(self, thirds: Samples) -> Samples:
        from bigenhance._formats.dpx.words import join

        stored = np.dtype(f"{self.order}u4")
        return join(thirds, not stored.isnative, (*self._shifts,)).view(stored)


@dataclass(frozen=True)
class RowReader:
    path: Path
    rows: Rows
    start: int
    stride: int | None  # None if 10-bit rows follow each other inside a word
    reverse: bool = False  # the channels are stored as ABGR

    def read(self, frame: int, window: Window) -> Samples:
        out = np.empty((self.rows.channels, *window.shape), self.rows.dtype)
        stored = out[::-1] if self.reverse else out
        if self.stride is None:
            with decoding(self.path, frame, window), storage.open_file(self.path, 1) as file:
                self._read_unpadded(file, window, stored)
            return out
        buffer = np.empty((self.rows.band, self.stride), np.uint8)
        with decoding(self.path, frame, window), storage.open_file(self.path, 1) as file:
            first, last = (self.start + row * self.stride for row in (window.top, window.bottom))
            storage.expect(file, [(first, last)])
            for top in range(0, window.shape[0], len(buffer)):
                part = stored[:, top : top + len(buffer)]
                data = buffer[: part.shape[1]]
                storage.read_into(file, first + top * self.stride, data.data)
                self.rows.unpack(data, window.slices[1], part)
        return out

    def _read_unpadded(self, file: BinaryIO, window: Window, out: Samples) -> None:
        """Three rows always fill whole words, so a band that starts on a third is one long row."""
        width, channels = self.rows.image[1], self.rows.channels
        for band in window.split((self.rows.band, width)):
            top = band.top - band.top % 3
            long = replace(self.rows, image=(1, (band.bottom - top) * width))
            data = np.empty((1, long.length), np.uint8)
            storage.read_into(file, self.start + top * width * channels // 3 * 4, data.data)
            codes = np.empty((channels, *long.image), out.dtype)
            long.unpack(data, slice(None), codes)
            rows = codes.reshape(channels, -1, width)[:, band.top - top :, window.slices[1]]
            out[:, *band.within(window)] = rows


def refuse_unreadable(format: str, features: Mapping[str, bool], advice: str) -> None:
    """Raise ``InputError`` for the first unsupported feature that is true in ``features``."""
    for feature, present in features.items():
        if present:
            raise InputError(f"{format} with {feature} cannot be read; {advice}")


def row_stride(rows: Rows, start: int, padding: int, size: int, declared: int) -> int:
    """Bytes from row to row. The standards pad rows to 32 bits, but many writers do not.

    ``size`` is the file's, and ``declared`` what its header says that should be.
    """
    height, stored = rows.image[0], max(size - start, 0)
    if 0 in rows.image:
        raise ValueError("the image has no pixels")
    for stride in (rows.length + padding, rows.padded + padding):
        if height * stride == stored and not size < declared < 2**32 - 1:
            return stride
    if height * (rows.padded + padding) <= stored:
        return rows.padded + padding
    if declared == size and height * (rows.length + padding) <= stored:
        return rows.length + padding
    if declared == size or prod(rows.image) > 2**32:
        raise absurd_size(*rows.image, stored)
    raise cut_short(f"it has {size:,} of {start + height * (rows.padded + padding):,} bytes")


def row_source(
    path: Path,
    format: str,
    reader: RowReader,
    selection: Selection,
    tags: dict[str, Any],
    notices: list[str],
) -> Source:
    rows = reader.rows
    axes = picture_axes(rows.image, rows.channels)
    alpha = selected_alpha(axes, selection, 3 if rows.channels == 4 else None)
    return Source(
        path=path,
        format=format,
        header=Header(axes, rows.dtype, rows.bits if rows.bits in (10, 12) else None, alpha),
        reader=reader,
        block=(1, rows.image[1]),
        read_memory=rows.memory + rows.band * (reader.stride or 0) + storage.read_overhead(path),
        details=Details(tags=tags),
        notices=tuple(notices),
    )
