"""Reads WebP, which can only be decoded whole."""

import struct
from dataclasses import replace
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np

from bigenhance._formats.base import Header, Inventory, Selection, Source
from bigenhance._formats.faults import cut_short
from bigenhance._formats.files import box_name, metadata_tags, picture_axes, whole_source
from bigenhance._storage import storage

_HAS_ALPHA = 0x10


def open_source(path: Path, selection: Selection) -> Source:
    data = storage.read_bytes(path)
    if len(data) < (end := 8 + int.from_bytes(data[4:8], "little")):
        raise cut_short(f"it has {len(data):,} of {end:,} bytes")
    chunks, at = Inventory[bytes]("these parts of the WebP file are not read: {}"), 12
    while at + 8 <= end:
        kind, length = struct.unpack_from("<4sI", data, at)
        name = "its later frames" if kind == b"ANMF" else box_name(kind)
        chunks.add(kind, data[at + 8 : at + 8 + length], name)
        at += 8 + length + length % 2

    extended, lossy, lossless = map(chunks.take, (b"VP8X", b"VP8 ", b"VP8L"))
    if extended:
        width, height = (int.from_bytes(extended[n : n + 3], "little") + 1 for n in (4, 7))
        alpha = bool(extended[0] & _HAS_ALPHA)
        for kind in (b"ALPH", b"ANIM", b"ANMF"):
            chunks.take(kind)
    elif lossless:
        bits = int.from_bytes(lossless[1:5], "little")
        width, height, alpha = bits % 2**14 + 1, (bits >> 14) % 2**14 + 1, bool(bits >> 28 & 1)
    elif lossy:
        (width, height), alpha = (n % 2**14 for n in struct.unpack_from("<HH", lossy, 6)), False
    else:
        raise ValueError("it has no picture")

    tags, notices = metadata_tags(*map(chunks.take, (b"EXIF", b"XMP ", b"ICCP")))
    axes = picture_axes((height, width), 3 + alpha)
    header = Header(axes, np.dtype(np.uint8), alpha=3 if alpha else None)
    decode = partial(imagecodecs.webp_decode, index=0, hasalpha=alpha)
    source = whole_source(path, "WebP", header, selection, decode, 3, len(data), tags)
    return replace(source, notices=tuple(notices), found=(chunks,))
