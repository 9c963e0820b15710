"""Reads PNG, which can only be decoded whole."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from io import SEEK_END
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import Header, Selection, Source
from bigenhance._formats.containers import whole_source
from bigenhance._formats.faults import absurd_size, cut_short
from bigenhance._formats.files import picture_axes
from bigenhance._formats.inventory import Inventory
from bigenhance._formats.png import tags as png_tags
from bigenhance._storage import storage

LONGEST_SIDE = 1_000_000  # libpng's limit
_SAMPLES = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # in a pixel of each colour type
_PALETTE = 3
_ANIMATION = (b"acTL", b"fcTL", b"fdAT")
_BEST_DEFLATE = 1032


def open_source(path: Path, selection: Selection) -> Source:
    chunks = Inventory[bytes]("these parts of the PNG file are not carried: {}")
    notices, compressed = [], 0
    with storage.open_file(path) as file:
        size = file.seek(0, SEEK_END)
        storage.expect(file, [(0, size)])  # chunk headers lie a few kilobytes apart
        for kind, length in _walk(file, size):
            if kind == b"IDAT":
                compressed += length
            elif kind == b"IHDR" or kind in png_tags.KINDS:
                data = file.read(min(length, png_tags.LARGEST_CHUNK))
                if file.read(4) == struct.pack(">I", zlib.crc32(kind + data)):
                    chunks.add(kind, data, kind.decode())
                else:
                    notices.append(f"the {kind.decode()} chunk is damaged or too big: not carried")
            else:
                chunks.add(
                    kind, b"", "its animated frames" if kind in _ANIMATION else kind.decode()
                )
        if (rest := size - file.tell() - 4) > 0:
            chunks.add("trailer", b"", f"{rest:,} bytes after the picture")
    if not (first := chunks.take(b"IHDR")):
        raise ValueError("no intact IHDR chunk")

    width, height, depth, colour = struct.unpack(">IIBB3x", first)
    if colour not in _SAMPLES or depth not in (1, 2, 4, 8, 16):
        raise ValueError(f"colour type {colour} with {depth} bits")
    if height * width * _SAMPLES[colour] * depth // 8 > _BEST_DEFLATE * compressed:
        raise absurd_size(height, width, compressed)
    if max(height, width) > LONGEST_SIDE:
        raise InputError(
            f"a PNG side may have {LONGEST_SIDE:,} pixels; convert it to TIFF with vips"
        )
    channels = 3 if colour == _PALETTE else _SAMPLES[colour]
    if chunks.take_all(b"tRNS") and channels % 2:
        channels += 1
    chunks.take_all(b"PLTE", b"IEND")

    axes, dtype = picture_axes((height, width), channels), np.dtype("u2" if depth == 16 else "u1")
    header = Header(axes, dtype, alpha=None if channels % 2 else channels - 1)
    tags, remarks = png_tags.take_tags(chunks)
    # Pillow would cut 16-bit colour to 8 bits.
    source = whole_source(path, "PNG", header, selection, imagecodecs.png_decode, 0, size, tags)
    return replace(source, notices=(*notices, *remarks), found=(chunks,))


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
