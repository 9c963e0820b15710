"""Reads JPEG 2000 tile by tile. A file of one tile can only be decoded whole."""

from dataclasses import dataclass
from functools import lru_cache
from io import SEEK_END
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from bigenhance._formats.base import Details, Header, Level, Samples, Selection, Source
from bigenhance._formats.faults import decoding, library_log, reading_header
from bigenhance._formats.files import guessed_alpha, picture_axes, selected_alpha
from bigenhance._formats.geo import gdal
from bigenhance._formats.jpeg2000.boxes import GML, Boxes, read_boxes
from bigenhance._formats.jpeg2000.codestream import START, Codestream, parse
from bigenhance._formats.jpeg2000.levels import levels_of
from bigenhance._formats.tags import WHITE
from bigenhance._numerics.windows import Window
from bigenhance._storage import storage

_WORKING_BYTES = 6  # OpenJPEG's memory per sample: 32 bits, plus its code-block structures


@dataclass(frozen=True)
class Jpeg2000Reader:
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


def _parse(file: BinaryIO) -> tuple[Boxes, Codestream]:
    bare, size = file.read(len(START)) == START, file.seek(0, SEEK_END)
    boxes = Boxes((0, size)) if bare else read_boxes(file, size)
    assert boxes.codestream
    return boxes, parse(file, *boxes.codestream)


def open_source(path: Path, selection: Selection) -> Source:
    _codestream.cache_clear()  # a rewritten file may keep its timestamp, and so its version
    with storage.open_file(path) as file:
        boxes, stream = _parse(file)
    if boxes.shape not in (None, (*stream.area.shape, stream.channels)):
        raise ValueError("the file and its codestream disagree on the image's size")

    axes = picture_axes(stream.area.shape, stream.channels)
    tags, notices, gml = boxes.tags, boxes.notices, boxes.found.take(GML)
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
    reader = Jpeg2000Reader(path.absolute(), dtype, tuple(order))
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
