"""Reads JPEG 2000 tile by tile. A file of one tile can only be decoded whole.

So can a file with its packet headers in the main header (PPM). Signed samples of other than 8 or 16
bits need ``input.range``. The resolution is that of capture, or else that for display.
"""

import struct
from dataclasses import dataclass, field
from functools import lru_cache, partial
from io import SEEK_END
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats import exif
from bigenhance._formats import tags as names
from bigenhance._formats.base import Details, Header, Inventory, Level, Samples, Selection, Source
from bigenhance._formats.faults import cut_short, decoding, library_log, reading_header
from bigenhance._formats.files import (
    box_name,
    guessed_alpha,
    iso_boxes,
    metadata_tags,
    picture_axes,
    selected_alpha,
)
from bigenhance._formats.geo import gdal
from bigenhance._formats.geo.fields import in_tiff
from bigenhance._formats.jpeg2000.codestream import (
    CONVERT,
    START,
    Codestream,
    levels_of,
    parse_codestream,
    read_span,
)
from bigenhance._formats.tags import WHITE
from bigenhance._numerics.windows import Window
from bigenhance._storage import storage

# --- The boxes of a JP2 or JPX file (ITU-T T.800, annex I) ---

_XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_GEOTIFF = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")
_IPTC = bytes.fromhex("33c7a4d2b81d4723a0baf1a3e097ad38")
_EXIF = b"JpgTiffExif->JP2"
_GML = "GMLJP2"
_CONTAINERS = (b"jp2h", b"res ", b"jpch", b"jplh", b"cgrp")
_LARGEST_BOX = 32 * 2**20
_SRGB, _GREY = 16, 17
_SPACES = {12: "CMYK", 14: "Lab", 18: "sYCC", 24: "e-sYCC"}
_COLOUR, _STRAIGHT, _PREMULTIPLIED = 0, 1, 2


@dataclass
class _Boxes:
    codestream: tuple[int, int] | None = None
    shape: tuple[int, ...] | None = None  # rows, columns and channels
    roles: list[tuple[int, ...]] = field(default_factory=list)  # channel, kind and colour
    grey: bool = False  # so that any further channels are bands
    tags: dict[str, Any] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    found: Inventory[bytes] = field(
        default_factory=partial(Inventory, "these boxes are not carried: {}")
    )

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


def _read_boxes(file: BinaryIO, size: int) -> _Boxes:
    boxes = _Boxes()
    found = boxes.found
    for kind, start, stop in iso_boxes(file, 0, size, _CONTAINERS):
        if kind in (b"pclr", b"cmap"):
            raise InputError(f"its samples are indices into a palette; {CONVERT}")
        if kind == b"ftbl":
            raise InputError(f"its codestream is in fragments; {CONVERT}")
        if kind == b"jp2c":
            if boxes.codestream:
                found.add(kind, b"", "its further codestreams")
            boxes.codestream = boxes.codestream or (start, stop)
            continue
        data = read_span(file, start, stop) if stop - start <= _LARGEST_BOX else b""
        if kind == b"uuid":
            found.add(data[:16], data[16:], f"uuid {data[:16].hex()}")
        elif kind == b"xml " and b"adobe:ns:meta/" in data[:1024]:
            found.add(_XMP, data, "xml")
        elif kind == b"asoc" and b"gml.data" in data[:32]:
            found.add(_GML, data)
        else:
            found.add(kind, data, box_name(kind))
    if boxes.codestream is None:
        raise cut_short(f"its {size:,} bytes end before any pixel data")

    found.take_all(b"jP  ", b"ftyp", b"rreq", b"bpcc", b"free")
    if headers := found.take_all(b"ihdr"):
        boxes.shape = struct.unpack_from(">IIH", headers[0])
    if roles := found.take_all(b"cdef"):
        boxes.roles = list(struct.iter_unpack(">HHH", roles[0][2:]))
    block, packets = found.take(_EXIF), found.take_all(_XMP)
    boxes.tags, boxes.notices = metadata_tags(block, next(iter(packets), None), None)
    for data in found.take_all(b"resd", b"resc"):  # that of capture takes precedence
        boxes.tags |= _resolution(data)
    if iptc := found.take(_IPTC):
        boxes.tags["iptc"] = names.encoded(iptc)
    if geotiff := found.take(_GEOTIFF):
        try:
            boxes.tags |= in_tiff(geotiff)
        except exif.FAULTS:
            boxes.notices.append("its GeoJP2 box is damaged, and is not carried")
    spaces = found.take_all(b"colr")
    boxes.grey = any(box[0] == 1 and int.from_bytes(box[3:7]) == _GREY for box in spaces)
    boxes.tags |= _colour(spaces)
    return boxes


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


# --- Reading ---

_WORKING_BYTES = 6  # OpenJPEG's memory per sample: 32 bits, plus its code-block structures


@dataclass(frozen=True)
class _Jpeg2000Reader:
    path: Path
    dtype: np.dtype[Any]
    order: tuple[int, ...]

    def read(self, frame: int, window: Window) -> Samples:
        out = np.empty((len(self.order), *window.shape), self.dtype)
        with decoding(self.path, frame, window), storage.open_file(self.path, 1) as file:
            for block, data in _codestream(self.path, storage.version(file)).blocks(file, window):
                with library_log("imagecodecs"):
                    planes = imagecodecs.jpeg2k_decode(data, planar=True)
                planes = planes.reshape(len(out), *block.shape)
                part = block.overlap(window)
                assert part
                for plane, channel in zip(out, self.order, strict=True):
                    plane[part.within(window)] = planes[channel][part.within(block)]
                del planes  # or two blocks would be held at once
        return out

    def levels(self, frame: int) -> list[Level]:
        with reading_header(self.path), storage.open_file(self.path) as file:
            boxes, stream = _parse(file)
            assert boxes.codestream
            return levels_of(self.path, file, boxes.codestream, stream, self.order)


@lru_cache(maxsize=4)
def _codestream(path: Path, version: tuple[int | str, ...]) -> Codestream:
    """The parsed codestream, cached because finding the tiles takes one read for each."""
    with storage.open_file(path) as file:
        return _parse(file)[1]


def _parse(file: BinaryIO) -> tuple[_Boxes, Codestream]:
    bare, size = file.read(len(START)) == START, file.seek(0, SEEK_END)
    boxes = _Boxes((0, size)) if bare else _read_boxes(file, size)
    assert boxes.codestream
    return boxes, parse_codestream(file, *boxes.codestream)


def open_source(path: Path, selection: Selection) -> Source:
    _codestream.cache_clear()  # a rewritten file may keep its timestamp, and so its version
    with storage.open_file(path) as file:
        boxes, stream = _parse(file)
    if boxes.shape not in (None, (*stream.area.shape, stream.channels)):
        raise ValueError("the file and its codestream disagree on the image's size")

    axes = picture_axes(stream.area.shape, stream.channels)
    tags, notices, gml = boxes.tags, boxes.notices, boxes.found.take(_GML)
    if gml and "geotiff" not in tags:  # they say the same, and GDAL prefers GeoJP2
        if not gdal.is_installed():
            notices.append(f"its georeferencing {gdal.INSTALL}")
        elif place := gdal.from_gml(gml):
            tags |= gdal.to_tags(place)
        else:
            notices.append("its GMLJP2 box gives no georeferencing, and is not carried")
    order, marked, premultiplied = boxes.layout(stream.channels)
    if boxes.grey and stream.channels - (marked is not None) in (3, 4):
        tags["channels"] = [{"color": WHITE}] * stream.channels
    elif not (boxes.roles or "geotiff" in tags):
        marked, remarks = guessed_alpha(axes, selection)
        notices += remarks
    alpha = selected_alpha(axes, selection, marked)

    dtype = np.dtype(f"{'i' if stream.signed else 'u'}{-(-stream.bits // 8)}")
    bits = stream.bits if stream.bits % 8 else None
    if bits and stream.signed:
        half, bits = 2 ** (bits - 1), None
        notices.append(
            f"its signed samples have {stream.bits} bits: set input.range: [{-half}, {half - 1}]"
        )
    decoded = prod(stream.block) * stream.channels * (_WORKING_BYTES + dtype.itemsize)
    reader = _Jpeg2000Reader(path.absolute(), dtype, tuple(order))
    return Source(
        path=path,
        format="JPEG 2000",
        header=Header(axes, dtype, bits, alpha, premultiplied and alpha == marked),
        reader=reader,
        block=stream.block,
        read_memory=3 * stream.encoded_bytes + decoded + storage.read_overhead(path),
        details=Details(tags=tags),
        notices=tuple(notices),
        found=(boxes.found,),
        levels=reader.levels,
    )
