"""Reads JPEG, which can only be decoded whole."""

import mmap
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from pathlib import Path

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from bigenhance._formats import foreign, masks
from bigenhance._formats.base import Details, Header, Level, Samples, Selection, Source, no_levels
from bigenhance._formats.faults import absurd_size, cut_short, decoding
from bigenhance._formats.files import picture_axes, selected_alpha
from bigenhance._formats.jpeg import segments
from bigenhance._numerics.windows import Shape, Window
from bigenhance._storage import storage

_START_OF_SCAN, _END_OF_IMAGE = b"\xff\xda", b"\xff\xd9"
_SEQUENTIAL = (0xC0, 0xC1)  # frame markers, with Huffman coding
_LOSSLESS, _ARITHMETIC = 0xC3, (0xC9, 0xCA)
_UNREAD = {
    "JPEG-LS": (0xF7,),
    "lossless arithmetic JPEG": (0xCB,),
    "hierarchical JPEG": (0xC5, 0xC6, 0xC7, 0xCD, 0xCE, 0xCF),
}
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
        markers = list(segments.walk(data))
        start, kinds = markers[-1][2], {marker for marker, _, _ in markers}
        end = data.find(_END_OF_IMAGE, start)
        if end < 0:
            raise cut_short(f"its {len(data):,} bytes end before the end-of-image marker")
        one_scan = not kinds.isdisjoint(_SEQUENTIAL) and data.find(_START_OF_SCAN, start, end) < 0
        # Pillow is shown only what codes the picture: it trips over some metadata.
        coding = (data[a - 4 : b] for marker, a, b in markers if marker < 0xE0)
        headers, found = BytesIO(data[:2] + b"".join(coding)), segments.inventory(data)
        trailer = data[end + 2 :]
    for what, codes in _UNREAD.items():
        if not kinds.isdisjoint(codes):
            raise foreign.unread(what, "magick IN OUT.tif")
    try:
        with warnings.catch_warnings(action="ignore"), JpegImageFile(headers) as picture:
            mode, (width, height) = picture.mode, picture.size
    except SyntaxError as error:
        raise foreign.unread(f"this JPEG ({error})", "magick IN OUT.tif") from None
    if mode not in ("L", "RGB"):
        raise foreign.unread(f"JPEG in {mode}", "vips icc_transform IN OUT.tif srgb")
    # In Huffman coding, an 8 x 8 block takes at least one bit.
    if height * width > 8 * 64 * (end - start + 64) and kinds.isdisjoint(_ARITHMETIC):
        raise absurd_size(height, width, end - start)

    axes = picture_axes((height, width), len(mode))
    tags, notices = segments.take_tags(found)
    # Pillow pads RGB to four bytes, and several scans need all coefficients in memory.
    pixel = (1 if mode == "L" else 4) + (0 if one_scan else 2 * len(mode))
    reader = JpegReader(path.absolute(), mode, (height, width), end, one_scan)
    source = Source(
        path=path,
        format="JPEG",
        header=Header(axes, np.dtype(np.uint8), alpha=selected_alpha(axes, selection, None)),
        reader=reader,
        block=(height, width),
        read_memory=2 * end + pixel * height * width,
        details=Details(tags=tags),
        notices=tuple(notices),
        found=(found,),
        levels=no_levels if _LOSSLESS in kinds else reader.levels,
    )
    if source.header.alpha is None and segments.read_mask(trailer, end + 2, axes.image) is not None:
        valid = partial(_mask, path.absolute(), end + 2, axes.image)
        return masks.masked(source, valid, 2 * height * width)
    if trailer.strip(b"\0\xff"):
        what = "further images" if b"\xff\xd8\xff" in trailer else "data"
        found.add("trailer", trailer, f"{len(trailer):,} bytes of {what} after the picture")
    return source


def _mapped(path: Path) -> AbstractContextManager[mmap.mmap | bytes]:
    if not storage.is_local(path):
        return nullcontext(storage.read_bytes(path))
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def _mask(path: Path, length: int, image: Shape, window: Window) -> Samples:
    with decoding(path, 0, window):
        valid = segments.read_mask(storage.read_bytes(path, slice(length, None)), length, image)
        if valid is None:
            raise ValueError("its mask has changed")
    return valid[window.slices]
