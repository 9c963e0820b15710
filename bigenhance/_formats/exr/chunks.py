"""Checks that an OpenEXR file has all its chunks. The library finds out only as it decodes."""

import struct
from io import SEEK_END
from typing import BinaryIO

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.faults import absurd_size, cut_short

MOST_ROWS_A_CHUNK = 256
_TILED, _DEEP, _MULTI_PART = 0x200, 0x800, 0x1000
_LONGEST_NAMES = 512  # bytes in an attribute's name and its type's name together
_BEST_RATIO = {0: 1, 1: 64, 2: 1032, 3: 1032}  # by compression: none, RLE, ZIPS and ZIP
_ANY_RATIO = 2**16
_MOST_ATTRIBUTES = 2**16


def check_chunks(file: BinaryIO) -> None:
    size = file.seek(0, SEEK_END)
    (flags,) = _unpack(file, 4, "<I")
    if flags & _DEEP:
        raise InputError("it holds deep data; flatten it with oiiotool IN.exr --flatten -o OUT.exr")
    if flags & _MULTI_PART:
        raise InputError(
            "it has several parts; take one out with oiiotool IN.exr --subimage 0 -o OUT.exr"
        )
    places, table = _attributes(file)
    left, top, right, bottom = _unpack(file, places[b"dataWindow"], "<4i")
    (compression,) = _unpack(file, places[b"compression"], "B")
    height, width = bottom - top + 1, right - left + 1
    if min(height, width) < 1:
        raise ValueError("the data window is empty")
    least, most = -(-height // MOST_ROWS_A_CHUNK), height
    if flags & _TILED:
        across, down = _unpack(file, places[b"tiles"], "<II")
        least = -(-height // down) * -(-width // across)
        most = 64 * least + 1024  # with every reduced level

    # The table of offsets has no stated length: it ends where the earliest chunk starts.
    count, earliest, latest = 0, size, 0
    while (position := table + 8 * count) < earliest and count < most:
        file.seek(position)
        block = file.read(min(earliest - position, 2**16))
        if len(block) < 8:
            break
        offsets = np.frombuffer(block, "<u8", len(block) // 8).clip(0, size).astype(np.int64)
        starts = position + 8 * np.arange(len(offsets))
        before = np.minimum.accumulate(np.append(earliest, offsets[:-1]))
        offsets = offsets[starts < before]
        count += len(offsets)
        earliest, latest = min(earliest, int(offsets.min())), max(latest, int(offsets.max()))
    if earliest <= table or not count:
        raise cut_short("its table of chunks was never finished")
    chunk = "<16xI" if flags & _TILED else "<4xI"
    end = latest + struct.calcsize(chunk) + _unpack(file, latest, chunk)[0]
    if end > size:
        raise cut_short(f"it has {size:,} of {end:,} bytes")
    if count < least or 2 * height * width > size * _BEST_RATIO.get(compression, _ANY_RATIO):
        raise absurd_size(height, width, size)


def _attributes(file: BinaryIO) -> tuple[dict[bytes, int], int]:
    """Where each attribute's value starts, and where the header ends."""
    places: dict[bytes, int] = {}
    position = 8
    for _ in range(_MOST_ATTRIBUTES):
        if _unpack(file, position, "B") == (0,):
            return places, position + 1
        file.seek(position)
        name, kind, *_ = (file.read(_LONGEST_NAMES) + b"\0").split(b"\0", 2)
        places[name] = position = position + len(name) + len(kind) + 6
        position += _unpack(file, position - 4, "<I")[0]
    raise ValueError("it does not end")


def _unpack(file: BinaryIO, position: int, kinds: str) -> tuple[int, ...]:
    file.seek(position)
    data = file.read(struct.calcsize(kinds))
    if len(data) < struct.calcsize(kinds):
        raise cut_short(f"its {file.seek(0, SEEK_END):,} bytes end before its OpenEXR data does")
    return struct.unpack(kinds, data)
