"""Writes PNG, assembled in memory."""

from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path

import imagecodecs
import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import Details, Header, Options, Sink
from bigenhance._formats.files import Parked, alpha_last, file_sink, picture_axes
from bigenhance._formats.png import tags as png_tags
from bigenhance._formats.png.source import LONGEST_SIDE
from bigenhance._formats.scratch import Scratch
from bigenhance._formats.tags import left_behind
from bigenhance._numerics.windows import Window
from bigenhance._storage.storage import replacing

_HEADER_END = 33  # the signature and IHDR
_ELSEWHERE = "write .tif or .zarr"


def plan_sink(
    path: Path, header: Header, details: Details, tile: int, scratch: Path, options: Options
) -> Sink:
    _check(header)
    axes = picture_axes(header.axes.image, header.axes.channels)
    tags = png_tags.held(details.tags)
    notices = left_behind("PNG", details, tags)
    if header.nodata is not None:
        notices.append(f"PNG output cannot mark {header.nodata:g} as nodata (.tif and .zarr do)")
    if header.alpha not in (None, axes.channels - 1):
        notices.append("PNG output has its alpha channel moved to the end")

    header = replace(header, axes=axes, bits=None, premultiplied=False)
    parked = Parked(Scratch(scratch, (tile, tile)), header)
    chunks = png_tags.write_tags(tags)
    raw = prod(axes.shape) * header.dtype.itemsize
    # Each row has a filter byte, and noise grows a little when deflated and cut into chunks.
    encoded = (raw + axes.image[0]) * 65 // 64 + 1024
    assemble = partial(_assemble, path, parked, chunks, encoded)
    return file_sink("PNG", path, parked, assemble, raw + encoded, encoded + len(chunks), notices)


def _check(header: Header) -> None:
    axes = header.axes
    if header.dtype not in (np.uint8, np.uint16):
        raise InputError(
            f"PNG cannot hold {header.dtype}; set output.dtype to uint8 or uint16, or {_ELSEWHERE}"
        )
    if axes.frames > 1:
        raise InputError(f"PNG holds one image, not {axes.frames:,}; {_ELSEWHERE}")
    colours = axes.channels - (header.alpha is not None)
    if colours not in (1, 3):
        declare = header.alpha is None and colours in (2, 4)
        raise InputError(
            f"PNG holds 1 or 3 channels besides alpha, not {colours}; {_ELSEWHERE}"
            + (", or set input.alpha_channel: true if the last is opacity" if declare else "")
        )
    if max(axes.image) > LONGEST_SIDE:
        raise InputError(f"a PNG side may have at most {LONGEST_SIDE:,} pixels; {_ELSEWHERE}")


def _assemble(path: Path, parked: Parked, chunks: bytes, most: int) -> None:
    header = parked.header
    pixels = np.empty((*header.axes.image, header.axes.channels), header.dtype)
    parked.interleave(0, Window.whole(header.axes.image), alpha_last(header), pixels)
    encoded = memoryview(imagecodecs.png_encode(pixels, out=bytearray(most)))
    with replacing(path) as unfinished, unfinished.open("wb") as file:
        file.writelines([encoded[:_HEADER_END], chunks, encoded[_HEADER_END:]])
