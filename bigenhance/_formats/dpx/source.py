"""Reads DPX code values unconverted, whatever the transfer and gamma fields say.

Rows are padded to 32 bits or not, as the file's size or a Scanity or Lasergraphics name shows. A
data offset of 0 means that the pixels follow the user data.
"""

import struct
from dataclasses import replace
from functools import lru_cache, partial
from io import SEEK_END
from math import ceil
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import Selection, Source
from bigenhance._formats.dpx import tags as dpx_tags
from bigenhance._formats.dpx.rows import (
    DEPTHS,
    METHOD_A,
    METHOD_B,
    PACKED,
    RowReader,
    Rows,
    refuse_unreadable,
    row_source,
    row_stride,
)
from bigenhance._formats.dpx.tags import HEADER, FilmHeader
from bigenhance._storage import storage

GENERIC_HEADER = 1664  # the film and television parts after it are optional
_HEADER = FilmHeader("DPX", GENERIC_HEADER)
LUMA, RGB, RGBA, _ABGR = 6, 50, 51, 52
_CHANNELS = {**dict.fromkeys((0, 1, 2, 3, 4, LUMA, 8), 1), RGB: 3, RGBA: 4, _ABGR: 4}
_UNSET = (0, 2**32 - 1)
_ROWS_TRIED = 16
_LAYOUT = slice(770, 808)


def open_source(path: Path, selection: Selection) -> Source:
    with storage.open_file(path, HEADER) as file:
        header, size = _HEADER.read(file)
        order = ">" if header.startswith(b"SDPX") else "<"
        offset, declared, user = struct.unpack_from(f"{order}I8xI12xI", header, 4)
        own_offset, padding = struct.unpack_from(f"{order}II", header, 808)
        rows, notices = _rows(header[_LAYOUT], order), []

        # Writers leave either offset unset, or both.
        after_headers = HEADER + (0 if user in _UNSET else user)
        start = next(n for n in (own_offset, offset, after_headers) if n not in _UNSET)
        _HEADER.fields(header, start)  # refuses a start inside the header
        filled = rows if rows.packing == METHOD_A else replace(rows, packing=METHOD_A)
        if rows.padded != filled.padded and size - start == rows.image[0] * filled.padded:
            rows = filled
            notices.append(
                "the header says packed, but the data is read as filled: it has that size"
            )
        stride = None
        if not _rows_are_unpadded(file, rows, header, start, declared):
            stride = row_stride(rows, start, 0 if padding in _UNSET else padding, size, declared)
        tags, remarks = _tags(file, header, rows, start, user)

    reader = RowReader(path.absolute(), rows, start, stride, header[800] == _ABGR)
    source = row_source(path, "DPX", reader, selection, tags, notices + remarks)
    if rows.ends_inside_a_word:  # then the layout may depend on names and pixels too
        return source
    alike = partial(_tags_of_alike, _structure(header, size), rows, start, user)
    return replace(source, tags_of_alike=alike)


def _tags(
    file: BinaryIO, header: bytes, rows: Rows, start: int, user: int
) -> tuple[dict[str, Any], list[str]]:
    tags = dpx_tags.read_tags(_HEADER.fields(header, start), rows.order)
    tags["dpx"]["bits"] = rows.bits
    carried, notices = dpx_tags.read_user_data(file, user, start)
    return tags | carried, notices


def _structure(header: bytes, size: int) -> tuple[bytes, bytes, int]:
    """All that says where and how the pixels are stored."""
    return header[:36], header[770:820], size


def _tags_of_alike(
    structure: tuple[bytes, bytes, int], rows: Rows, start: int, user: int, path: Path
) -> dict[str, Any] | None:
    with storage.open_file(path, HEADER) as file:
        header = file.read(HEADER)
        alike = _structure(header, file.seek(0, SEEK_END)) == structure
        return _tags(file, header, rows, start, user)[0] if alike else None


@lru_cache(maxsize=8)
def _rows(layout: bytes, order: str) -> Rows:
    fields = struct.unpack(f"{order}HIII16xB2xBHH", layout)
    elements, width, height, signed, descriptor, bits, packing, encoding = fields
    if 1 < elements <= 8:
        raise InputError(
            f"it holds {elements} image elements, such as stereo views or separate planes; "
            "take one out with oiiotool IN.dpx --subimage 0 -o OUT.dpx"
        )
    if bits in (8, 16):
        packing = METHOD_A
    unreadable = {
        f"descriptor {descriptor} (neither grey, RGB nor RGBA)": descriptor not in _CHANNELS,
        f"{bits}-bit samples": bits not in DEPTHS,
        "signed samples": signed == 1,
        "run-length encoding": encoding == 1,
        f"packing {packing}": packing not in (PACKED, METHOD_A, METHOD_B),
    }
    refuse_unreadable(
        "DPX", unreadable, "convert it to RGB TIFF or OpenEXR with ffmpeg or oiiotool"
    )
    return Rows((height, width), _CHANNELS[descriptor], bits, order, packing)


def _rows_are_unpadded(
    file: BinaryIO, rows: Rows, header: bytes, start: int, declared: int
) -> bool:
    """Whether 10-bit rows start inside a word. ``declared`` is the file's size by its header."""
    if not rows.ends_inside_a_word:
        return False
    (height, width), size = rows.image, file.seek(0, SEEK_END)
    unpadded = start + ceil(height * width * rows.channels / 3) * 4
    if size < start + height * rows.padded:
        # With no size declared, only an exact fit tells such rows from a file that is cut short.
        return size == unpadded if declared in _UNSET else max(declared, unpadded) <= size
    if not any(header.startswith(name, at) for at, name in dpx_tags.UNPADDED_SCANNERS.values()):
        return False
    # Other programs copy those scanners' names into padded files, where the padding is blank.
    ends = np.empty((min(height, _ROWS_TRIED), 4), np.uint8)
    for row, word in zip(np.linspace(1, height, len(ends), dtype=int), ends, strict=True):
        storage.read_into(file, start + int(row) * rows.padded - 4, word.data)
    return rows.fills_last_word(ends)
