"""Reads PNG, which can only be decoded whole."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from io import SEEK_END
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import Details, Header, Samples, Selection, Source
from bigenhance._formats.faults import absurd_size, cut_short, decoding, library_log
from bigenhance._formats.files import picture_axes, selected_alpha
from bigenhance._formats.png import tags as png_tags
from bigenhance._numerics.windows import Window
from bigenhance._storage import storage

LONGEST_SIDE = 1_000_000  # libpng's limit
_SAMPLES = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # in a pixel of each colour type
_PALETTE = 3
_BEST_DEFLATE = 1032


@dataclass(frozen=True)
class PngReader:
    path: Path
    shape: tuple[int, int, int]

    def read(self, frame: int, window: Window) -> Samples:
        with decoding(self.path, frame, window), library_log("imagecodecs"):
            # Pillow would cut 16-bit colour to 8 bits.
            pixels = imagecodecs.png_decode(storage.read_bytes(self.path)).reshape(self.shape)
        part = pixels[window.slices]
        # A view of a small window would keep the whole image alive.
        return (part if part.size == pixels.size else part.copy()).transpose(2, 0, 1)


def open_source(path: Path, selection: Selection) -> Source:
    kinds, chunks, notices, compressed = set(), [], [], 0
    with storage.open_file(path) as file:
        size = file.seek(0, SEEK_END)
        storage.expect(file, [(0, size)])  # chunk headers lie a few kilobytes apart
        for kind, length in _walk(file, size):
            kinds.add(kind)
            if kind == b"IDAT":
                compressed += length
            elif kind == b"IHDR" or kind in png_tags.KINDS:
                data = file.read(min(length, png_tags.LARGEST_CHUNK))
                if file.read(4) == struct.pack(">I", zlib.crc32(kind + data)):
                    chunks.append((kind, data))
                else:
                    notices.append(f"the {kind.decode()} chunk is damaged or too big: not carried")
    if not chunks or chunks[0][0] != b"IHDR":
        raise ValueError("no intact IHDR chunk")

    width, height, depth, colour = struct.unpack(">IIBB3x", chunks[0][1])
    if colour not in _SAMPLES or depth not in (1, 2, 4, 8, 16):
        raise ValueError(f"colour type {colour} with {depth} bits")
    if height * width * _SAMPLES[colour] * depth // 8 > _BEST_DEFLATE * compressed:
        raise absurd_size(height, width, compressed)
    if max(height, width) > LONGEST_SIDE:
        raise InputError(
            f"a PNG side may have {LONGEST_SIDE:,} pixels; convert it to TIFF with vips"
        )
    channels = 3 if colour == _PALETTE else _SAMPLES[colour]
    if b"tRNS" in kinds and channels % 2:
        channels += 1
    if b"acTL" in kinds:
        notices.append("only the still picture of this animated PNG is read")

    axes = picture_axes((height, width), channels)
    alpha = selected_alpha(axes, selection, None if channels % 2 else channels - 1)
    dtype = np.dtype(np.uint16 if depth == 16 else np.uint8)
    tags, remarks = png_tags.read_tags(chunks[1:])
    return Source(
        path=path,
        format="PNG",
        header=Header(axes, dtype, alpha=alpha),
        reader=PngReader(path.absolute(), (height, width, channels)),
        block=(height, width),
        read_memory=size + height * width * channels * dtype.itemsize,
        details=Details(tags=tags),
        notices=(*notices, *remarks),
    )


def _walk(file: BinaryIO, size: int) -> Iterator[tuple[bytes, int]]:
    """Each chunk's kind and length, with the file at the start of its data."""
    position, kind = 8, b""
    while kind != b"IEND":
        file.seek(position)
        length, kind = struct.unpack(">I4s", file.read(8).ljust(8, b"\0"))
        position += length + 12
        if position > size:
            raise cut_short(f"its {size:,} bytes end before the IEND chunk")
        if not kind.isalpha():
            raise ValueError(f"no chunk at byte {file.tell() - 8:,}")
        yield kind, length
