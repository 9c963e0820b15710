"""Reads JPEG, which can only be decoded whole."""

import mmap
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from bigenhance._errors import InputError
from bigenhance._formats import tags as names
from bigenhance._formats.base import Details, Header, Level, Samples, Selection, Source
from bigenhance._formats.faults import absurd_size, cut_short, decoding
from bigenhance._formats.files import picture_axes, selected_alpha
from bigenhance._numerics.windows import Shape, Window
from bigenhance._storage import storage

_START_OF_SCAN, _END_OF_IMAGE = b"\xff\xda", b"\xff\xd9"
_SEQUENTIAL = (b"\xff\xc0", b"\xff\xc1")  # frame markers, with Huffman coding
# libjpeg fills the rest with grey if it meets the end marker early, but reports data that runs
# out. So in a single-scan file this filler replaces the marker, and feeds the decoder's look-ahead.
_FILLER = b"\xff\x00" * 8
_BAND = 64  # rows
_SCALES = (2, 4, 8)  # the factors by which libjpeg can reduce as it decodes


@dataclass(frozen=True)
class JpegReader:
    path: Path
    mode: str
    image: Shape
    end: int  # where the end marker starts
    one_scan: bool

    def read(self, frame: int, window: Window, scale: int = 1) -> Samples:
        with decoding(self.path, frame, window):
            data = storage.read_bytes(self.path, slice(0, self.end))
            data += _FILLER if self.one_scan else _END_OF_IMAGE
            picture = self._decoded(data, scale)
        out = np.empty((*window.shape, len(self.mode)), np.uint8)
        # Converting the whole picture at once would hold two more copies of it.
        for band in window.split((_BAND, self.image[1])):
            rows = picture.crop((band.left, band.top, band.right, band.bottom))
            out[band.within(window)] = np.atleast_3d(np.asarray(rows))
        return out.transpose(2, 0, 1)

    def levels(self, frame: int) -> list[Level]:
        height, width = self.image
        shapes = {n: (-(-height // n), -(-width // n)) for n in _SCALES if n <= min(self.image)}
        return [
            Level(shape, partial(self.read, frame, scale=n), shape) for n, shape in shapes.items()
        ]

    def _decoded(self, data: bytes, scale: int) -> Image.Image:
        height, width = self.image
        if scale == 1:
            # Unlike Image.open, this heeds neither of Pillow's global switches: the limit on
            # pixels, and the padding of files that are cut short.
            return Image.frombytes(self.mode, (width, height), data, "jpeg", self.mode, "")
        with warnings.catch_warnings(action="ignore"):
            picture = JpegImageFile(BytesIO(data))
        picture.draft(self.mode, (width // scale, height // scale))
        picture.load()
        return picture


def open_source(path: Path, selection: Selection) -> Source:
    with _mapped(path) as data:
        start, sequential = _first_scan(data)
        end = data.find(_END_OF_IMAGE, start)
        if end < 0:
            raise cut_short(f"its {len(data):,} bytes end before the end-of-image marker")
        one_scan = sequential and data.find(_START_OF_SCAN, start, end) < 0
        headers = BytesIO(data[:start])
    try:
        with warnings.catch_warnings(action="ignore"), JpegImageFile(headers) as picture:
            mode, (width, height), info = picture.mode, picture.size, picture.info
    except SyntaxError as error:
        raise InputError(
            f"this JPEG cannot be read ({error}); convert it to TIFF with oiiotool or ImageMagick"
        ) from None
    if mode not in ("L", "RGB"):
        raise InputError(f"{mode} samples are not light; convert it to RGB with vips icc_transform")
    if height * width > 8 * 64 * (end - start + 64):  # an 8 x 8 block takes at least one bit
        raise absurd_size(height, width, end - start)

    axes = picture_axes((height, width), len(mode))
    tags, notices = _tags(info)
    # Pillow pads RGB to four bytes, and several scans need all coefficients in memory.
    pixel = (1 if mode == "L" else 4) + (0 if one_scan else 2 * len(mode))
    reader = JpegReader(path.absolute(), mode, (height, width), end, one_scan)
    return Source(
        path=path,
        format="JPEG",
        header=Header(axes, np.dtype(np.uint8), alpha=selected_alpha(axes, selection, None)),
        reader=reader,
        block=(height, width),
        read_memory=2 * end + pixel * height * width,
        details=Details(tags=tags),
        notices=tuple(notices),
        levels=reader.levels,
    )


def _mapped(path: Path) -> AbstractContextManager[mmap.mmap | bytes]:
    if not storage.is_local(path):
        return nullcontext(storage.read_bytes(path))
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def _first_scan(data: mmap.mmap | bytes) -> tuple[int, bool]:
    """Where pixel data starts, past any thumbnail's markers, and whether it is sequential."""
    position, sequential = 2, False
    while 0 <= (position := data.find(b"\xff", position)) <= len(data) - 4:
        marker = data[position : position + 2]
        if marker[1] in (0x00, 0xFF):
            position += 1
            continue
        sequential |= marker in _SEQUENTIAL
        position += 2 + int.from_bytes(data[position + 2 : position + 4])
        if marker == _START_OF_SCAN:
            return position, sequential
    raise cut_short(f"its {len(data):,} bytes end before any pixel data")


def _tags(info: dict[Any, Any]) -> tuple[dict[str, Any], list[str]]:
    tags, notices = names.from_exif(info["exif"]) if info.get("exif") else ({}, [])
    x, y = info.get("jfif_density", (0, 0))
    tags = names.resolution(x, y, {1: "inch", 2: "cm"}.get(info.get("jfif_unit", 0))) | tags
    if info.get("icc_profile"):
        tags["icc_profile"] = names.encoded(info["icc_profile"])
    if info.get("xmp"):
        tags["xmp"] = names.as_text(info["xmp"])
    if iptc := info.get("photoshop", {}).get(0x0404):
        tags["iptc"] = names.encoded(iptc)
    if info.get("comment"):
        comment = names.as_text(info["comment"])
        if tags.setdefault("description", comment) != comment:
            tags["text"] = {"Comment": comment}
    return tags, notices
