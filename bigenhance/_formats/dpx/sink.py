"""Writes DPX of one image element, a band of rows at a time.

Words are filled by method A, rows are padded, and the byte order is the input's or else big-endian.
The depth is ``output.bits``; or the input's 10 or 12, also by way of zarr; or 8 for uint8; or 16. A
description holds 32 bytes, and user data 16 MiB. Timecode at 48 to 60 a second is stored in pairs
of frames (SMPTE 12M).
"""

import struct
import zlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from bigenhance._errors import InputError
from bigenhance._formats.base import Details, Header, Options, Sink
from bigenhance._formats.dpx import tags as dpx_tags
from bigenhance._formats.dpx.rows import DEPTHS, METHOD_A, PACKED, Rows
from bigenhance._formats.dpx.source import GENERIC_HEADER, LUMA, RGB, RGBA
from bigenhance._formats.files import StagedTiles, alpha_last, file_sink, one_picture
from bigenhance._formats.scratch import Scratch
from bigenhance._formats.tags import left_behind
from bigenhance._numerics.windows import Window
from bigenhance._storage.storage import replacing

_DESCRIPTORS = {(1, False): LUMA, (3, False): RGB, (4, True): RGBA}


def plan_sink(
    path: Path, header: Header, details: Details, tile: int, scratch: Path, options: Options
) -> Sink:
    header, notices = one_picture("DPX", ".dpx", header)
    axes, earlier = header.axes, details.tags.get("dpx", {})
    if header.dtype.name not in ("uint8", "uint16"):
        raise InputError(
            f"DPX cannot hold {header.dtype}; set output.dtype to uint16, or write .exr"
        )
    descriptor = _DESCRIPTORS.get((axes.channels, header.alpha is not None))
    if descriptor is None:
        raise InputError(
            f"DPX holds grey, RGB, or RGB and alpha, not these {axes.channels} channels; "
            "check input.alpha_channel, or write .tif, .exr or .zarr"
        )
    bits = options.bits or header.bits or 8 * header.dtype.itemsize
    if not options.bits and bits == 16 and earlier.get("bits") in (10, 12):
        bits = earlier["bits"]
    if bits not in DEPTHS:
        raise InputError(f"DPX cannot hold {bits} bits; set output.bits to 8, 10, 12 or 16")

    rows = Rows(
        axes.image, axes.channels, bits, "<" if earlier.get("byte_order") == "little" else ">"
    )
    start, remarks = _header_bytes(rows, descriptor, details)
    notices += remarks + left_behind("DPX", details, dpx_tags.SUPPORTED_TAGS)
    held = bits if bits in (10, 12) else None
    header = replace(header, dtype=rows.dtype, bits=held, premultiplied=False)
    staged = StagedTiles(Scratch(scratch, (tile, tile)), header)
    assemble = partial(_assemble, path, staged, rows, start)
    size = len(start) + axes.image[0] * rows.padded
    return file_sink("DPX", path, staged, assemble, rows.memory, size, notices)


def _header_bytes(rows: Rows, descriptor: int, details: Details) -> tuple[bytes, list[str]]:
    """The bytes before the pixels (the header and user data), and notices."""
    try:
        tags, notices = _without_scanner_names(details.tags, rows)
        header, remarks = dpx_tags.write_tags(tags, rows.order, rows.bits)
        user = dpx_tags.user_data(details.tags)
    except (
        ValueError,
        TypeError,
        AttributeError,
        OverflowError,
        struct.error,
        zlib.error,
    ) as error:
        raise InputError(f"the input's tags do not fit DPX ({error}); correct them") from None
    start = len(header) + len(user) + -len(user) % 4
    size = start + rows.image[0] * rows.padded
    if size >= 2**32 - 1:
        raise InputError("a DPX file must be smaller than 4 GiB; write .tif or .zarr")
    packing = METHOD_A if rows.bits in (10, 12) else PACKED
    lengths = GENERIC_HEADER, len(header) - GENERIC_HEADER, len(user)
    for offset, kinds, *values in (
        (0, "II8sII3I", int.from_bytes(b"SDPX"), start, b"V2.0", size, 1, *lengths),
        (660, "I", 2**32 - 1),  # not encrypted
        (770, "HII", 1, rows.image[1], rows.image[0]),
        (800, "B", descriptor),
        (803, "BHHI", rows.bits, packing, 0, start),
    ):
        struct.pack_into(rows.order + kinds, header, offset, *values)
    return bytes(header + user).ljust(start, b"\0"), notices + remarks


def _without_scanner_names(
    tags: Mapping[str, Any], rows: Rows
) -> tuple[Mapping[str, Any], list[str]]:
    """The tags, with a space before any name that would make FFmpeg shear these rows; notices."""
    fields, notices = dict(tags.get("dpx", {})), []
    for key, (_, name) in dpx_tags.UNPADDED_SCANNERS.items():
        if rows.ends_inside_a_word and fields.get(key, "").encode().startswith(name):
            fields[key] = f" {fields[key]}"
            notices.append(
                f"a space is put before the {key} '{name.decode()}', "
                "which FFmpeg would take to mean that rows are not padded"
            )
    return {**tags, "dpx": fields}, notices


def _assemble(path: Path, staged: StagedTiles, rows: Rows, start: bytes) -> None:
    order = alpha_last(staged.header)
    with replacing(path) as unfinished, unfinished.open("wb") as file:
        file.write(start)
        for window in Window.whole(rows.image).split((rows.band, rows.image[1])):
            planes = staged.scratch.read(0, window)
            file.write(rows.pack(planes if order == sorted(order) else planes[order]).data)
