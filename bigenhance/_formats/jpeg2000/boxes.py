"""What the boxes of a JP2 or JPX file say about its codestream (ITU-T T.800, annex I)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, BinaryIO

from bigenhance._errors import InputError
from bigenhance._formats import tags as names
from bigenhance._formats.faults import cut_short
from bigenhance._formats.jpeg2000.codestream import CONVERT, read_span

_XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_LARGEST_BOX = 32 * 2**20
_SRGB, _GREY = 16, 17
_SPACES = {12: "CMYK", 14: "Lab", 18: "sYCC", 24: "e-sYCC"}
_COLOUR, _STRAIGHT, _PREMULTIPLIED = 0, 1, 2


@dataclass
class Boxes:
    codestream: tuple[int, int] | None = None
    shape: tuple[int, ...] | None = None  # rows, columns and channels
    roles: list[tuple[int, ...]] = field(default_factory=list)  # channel, kind and colour
    tags: dict[str, Any] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    def layout(self, channels: int) -> tuple[list[int], int | None, bool]:
        """The channel order (colours first), alpha's index in it, and if it is premultiplied."""
        if not self.roles:
            return list(range(channels)), None, False
        roles = {channel: (kind, colour) for channel, kind, colour in self.roles}
        order = sorted(range(channels), key=lambda channel: roles.get(channel, (2**16, 0)))
        for place, channel in enumerate(order):
            kind = roles.get(channel, (_COLOUR, 0))[0]
            if place and kind in (_STRAIGHT, _PREMULTIPLIED):
                return order, place, kind == _PREMULTIPLIED
        return order, None, False


def read_boxes(file: BinaryIO, size: int) -> Boxes:
    boxes, colours = Boxes(), []
    for kind, start, stop in _walk(file, 0, size):
        if kind == b"jp2c":
            if boxes.codestream:
                boxes.notices.append("only the first of its codestreams is read")
            boxes.codestream = boxes.codestream or (start, stop)
        elif kind in (b"pclr", b"cmap"):
            raise InputError(f"its samples are indices into a palette; {CONVERT}")
        elif kind == b"ftbl":
            raise InputError(f"its codestream is in fragments; {CONVERT}")
        elif kind in (b"ihdr", b"colr", b"cdef", b"resc", b"resd", b"uuid", b"xml ", b"asoc"):
            data = read_span(file, start, stop) if stop - start <= _LARGEST_BOX else b""
            if kind == b"colr":
                colours.append(data)
            else:
                _take(boxes, kind, data)
    if boxes.codestream is None:
        raise cut_short(f"its {size:,} bytes end before any pixel data")
    boxes.tags |= _colour(colours)
    return boxes


def _walk(file: BinaryIO, at: int, end: int, depth: int = 0) -> Iterator[tuple[bytes, int, int]]:
    while at + 8 <= end:
        length, kind = struct.unpack(">I4s", read_span(file, at, at + 8))
        start = at + (16 if length == 1 else 8)
        if length == 1:
            length = int.from_bytes(read_span(file, at + 8, start))
        at = at + length if length else end
        if at > end:
            raise cut_short(f"it has {end:,} of at least {at:,} bytes")
        if at < start:
            raise ValueError("a box is shorter than its own header")
        if kind in (b"jp2h", b"res ", b"jpch", b"jplh", b"cgrp") and depth < 2:
            yield from _walk(file, start, at, depth + 1)
        else:
            yield kind, start, at


def _take(boxes: Boxes, kind: bytes, data: bytes) -> None:
    if kind == b"ihdr":
        boxes.shape = boxes.shape or struct.unpack_from(">IIH", data)
    elif kind == b"cdef":
        boxes.roles = boxes.roles or list(struct.iter_unpack(">HHH", data[2:]))
    elif kind in (b"resc", b"resd"):
        found = _resolution(data)
        # The capture resolution takes precedence over the display resolution.
        boxes.tags = boxes.tags | found if kind == b"resc" else found | boxes.tags
    elif kind == b"uuid" and data.startswith(_XMP):
        boxes.tags["xmp"] = names.as_text(data[len(_XMP) :])
    elif kind == b"xml " and b"adobe:ns:meta/" in data[:1024]:
        boxes.tags.setdefault("xmp", names.as_text(data))
    else:
        boxes.notices.append("boxes other than XMP, such as Exif, IPTC and GeoJP2, are not carried")


def _resolution(data: bytes) -> dict[str, Any]:
    rows, per_row, columns, per_column, row_power, column_power = struct.unpack(">4H2b", data)
    if not per_row or not per_column:
        return {}
    return names.per_metre(columns / per_column * 10**column_power, rows / per_row * 10**row_power)


def _colour(boxes: list[bytes]) -> dict[str, Any]:
    """The ICC profile tag from the ``colr`` boxes, if any. Raises unless all are RGB or grey."""
    spaces = [int.from_bytes(box[3:7]) for box in boxes if box[0] == 1]
    profiles = [box[3:] for box in boxes if box[0] in (2, 3)]
    unknown = [_SPACES.get(n, f"colour space {n}") for n in spaces if n not in (_SRGB, _GREY)]
    unknown += [
        names.as_text(p[16:20]).strip() for p in profiles if p[16:20] not in (b"RGB ", b"GRAY")
    ]
    if unknown:
        raise InputError(f"its samples are in {unknown[0]}, not RGB or grey; {CONVERT}")
    return {"icc_profile": names.encoded(profiles[0])} if profiles else {}
