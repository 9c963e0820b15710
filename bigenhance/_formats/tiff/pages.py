"""Chooses the TIFF pages that hold the image, and undoes palettes and min-is-white."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, BinaryIO

import numpy as np
import tifffile

from bigenhance._errors import InputError
from bigenhance._formats import cf
from bigenhance._formats.base import Samples
from bigenhance._formats.faults import cut_short
from bigenhance._formats.tiff import strips as tiff_strips
from bigenhance._formats.tiff.segments import JPEG, Segments, segments_of
from bigenhance._formats.tiff.tags import GDAL_NODATA
from bigenhance._numerics.windows import Window

MIN_IS_WHITE, MIN_IS_BLACK, RGB, PALETTE, _CMYK, YCBCR = 0, 1, 2, 3, 5, 6
_COLOUR_MODELS = {_CMYK: "CMYK", 8: "Lab", 9: "Lab", 10: "Lab", 32803: "raw colour filter"}
_AMBIGUOUS_CODECS = (6, 33003)  # old-style JPEG and Aperio's YCbCr JPEG 2000


@dataclass(frozen=True)
class Page:
    segments: Segments
    blank: float | None  # GDAL's nodata, as stored
    inverted: bool
    palette: Samples | None  # (c, index)

    @property
    def channels(self) -> int:
        stored = self.segments.planes * self.segments.samples
        return stored if self.palette is None else len(self.palette)

    @property
    def dtype(self) -> np.dtype[Any]:
        return (self.segments.dtype if self.palette is None else self.palette.dtype).newbyteorder(
            "="
        )

    @property
    def bits(self) -> int | None:
        partial = self.dtype.kind == "u" and self.segments.bits < 8 * self.dtype.itemsize
        return self.segments.bits if partial and self.palette is None else None

    @property
    def nodata(self) -> float | None:
        if self.blank is None or self.palette is not None or np.isnan(self.blank):
            return None
        return 2**self.segments.bits - 1 - self.blank if self.inverted else self.blank

    def read(self, file: BinaryIO, windows: Iterable[Window]) -> Iterator[Samples]:
        """Yield the samples of each window. Each window must lie below the one before."""
        if self.segments.streamed:
            return map(self._light, tiff_strips.read(self.segments, file, windows))
        return (self._light(self.segments.read(file, w, self.blank or 0)) for w in windows)

    def _light(self, samples: Samples) -> Samples:
        if self.palette is not None:
            return self.palette[:, samples[0]]
        if self.inverted:
            np.subtract(2**self.segments.bits - 1, samples[0], out=samples[0])
        return samples


def picture_pages(tiff: Any) -> tuple[list[Any], list[str]]:
    """The largest page and those like it, with a notice of any that hold something else."""
    pages = list(tiff.pages)
    # tifffile silently stops at a link to a page beyond the end of the file.
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    link = tiff.filehandle.read(tiff.tiff.offsetsize)
    if not pages or link != struct.pack(tiff.tiff.offsetformat, 0):
        raise cut_short(f"the header of page {len(pages) + 1} is missing")

    main = max(pages, key=lambda page: (not page.is_mask, page.imagelength * page.imagewidth))
    alike = [page for page in pages if _kind(page) == _kind(main)]
    if tiff.is_imagej and (tiff.imagej_metadata or {}).get("images", 1) > len(pages):
        raise InputError(
            "this ImageJ stack has no headers for its later images; "
            "convert it to BigTIFF with bfconvert"
        )
    others = [page for page in pages if _kind(page) != _kind(main) and not _reduced(page, main)]
    notice = f"{len(others)} of {len(pages)} pages are masks or differ from the largest: not read"
    return alike, [notice] if others else []


def reduced_pages(tiff: Any, frame: int) -> list[Any]:
    """A frame's pyramid: its SubIFDs, or else the reduced pages that are surely of this frame."""
    frames, pages = picture_pages(tiff)[0], list(tiff.pages)
    main = frames[frame]
    if main.subifds:
        pages = list(main.pages)
    elif len(frames) > 1:
        # Levels may follow each frame, or come after all frames, where their frame is unknown.
        places = [page.index for page in frames]
        if any(after - before == 1 for before, after in pairwise(places)):
            return []
        pages = pages[places[frame] : [*places, len(pages)][frame + 1]]
    return [page for page in pages if _same_picture(page, main)]


def _same_picture(page: Any, main: Any) -> bool:
    """Whether ``page`` is a level of ``main``. A slide's label and overview differ in aspect."""
    (height, width), (tall, wide) = _kind(main)[:2], _kind(page)[:2]
    alike = _kind(page)[2:] == _kind(main)[2:] and 0 < tall * wide < height * width
    in_proportion = abs(tall * width - wide * height) <= max(height, width)
    return alike and in_proportion and (page.is_tiled or main.subifds or _reduced(page, main))


def interpret(page: Any) -> Page:
    """Check a ``tifffile.TiffPage``, whose file is open, and describe it as a ``Page``."""
    _check(page)
    segments = segments_of(page, page.parent.filehandle.size)
    blank = None
    if (text := page.tags.valueof(GDAL_NODATA)) is not None:
        value = float(str(text).replace(",", "."))
        unset = np.isnan(value) and segments.dtype.kind == "f"
        blank = value if unset else cf.as_sample(value, segments.dtype)
    palette = _palette(page, blank) if page.photometric == PALETTE else None
    return Page(segments, blank, page.photometric == MIN_IS_WHITE, palette)


def _kind(page: Any) -> tuple[Any, ...]:
    size = page.imagelength, page.imagewidth, page.samplesperpixel
    return *size, page.dtype, page.bitspersample, page.photometric, page.extrasamples, page.is_mask


def _reduced(page: Any, main: Any) -> bool:
    """Whether the page is a level of a pyramid, which not all writers mark."""
    if page.is_reduced or _kind(page)[2:] != _kind(main)[2:]:
        return bool(page.is_reduced)
    sides = (main.imagelength, page.imagelength), (main.imagewidth, page.imagewidth)
    return any(all(abs(full / 2**n - side) < 1 for full, side in sides) for n in range(1, 32))


def _check(page: Any) -> None:
    model, bits = int(page.photometric), page.bitspersample
    rewrite = "rewrite the file with vips, oiiotool or gdal_translate"
    if 0 in page.shaped:
        raise InputError(f"the image has no pixels: it is {page.imagewidth} x {page.imagelength}")
    if model == YCBCR:
        if (page.compression, page.planarconfig, page.samplesperpixel) != (JPEG, 1, 3):
            raise InputError("YCbCr is read only inside JPEG; convert it to RGB with tiff2rgba")
    elif model not in (MIN_IS_WHITE, MIN_IS_BLACK, RGB, PALETTE):
        name = _COLOUR_MODELS.get(model, f"photometric {model}")
        raise InputError(
            f"{name} samples are not RGB or grey; convert it to RGB, "
            "for example with vips icc_transform or ImageMagick"
        )
    if page.compression in _AMBIGUOUS_CODECS or page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise InputError(f"its compression, {name}, cannot be read; {rewrite}")
    if page.imagedepth > 1:
        raise InputError(f"a page is a volume; {rewrite}, with one plane a page")

    kind = "?" if page.dtype is None or not isinstance(bits, int) else page.dtype.kind
    # Writers disagree on the byte order of wider packed integers.
    packed = kind in "bu" and bits < 16
    plain = kind in "uif" and (bits == 8 * page.dtype.itemsize or (kind, bits) == ("f", 24))
    indexed = model in (MIN_IS_WHITE, PALETTE)
    if not (packed or plain) or (indexed and kind not in "bu"):
        raise InputError(f"{bits}-bit samples of type {page.dtype} cannot be read here; {rewrite}")
    if model == PALETTE and (page.samplesperpixel > 1 or page.colormap is None):
        raise InputError(f"its palette is missing or has extra samples; {rewrite}")


def _palette(page: Any, transparent: float | None) -> Samples:
    table = np.asarray(page.colormap, np.uint16)
    # Nearly all palettes are 8-bit colours, widened in one of two ways or, wrongly, not at all.
    if not (table % 257).any() or not (table % 256).any():
        table = (table >> 8).astype(np.uint8)
    elif table.max() < 256:
        table = table.astype(np.uint8)
    if transparent is None:
        return table
    # Nodata is an index, and other indices may share its colour, so it becomes alpha.
    opaque = np.arange(table.shape[1]) != transparent
    return np.vstack([table, opaque.astype(table.dtype) * np.iinfo(table.dtype).max])
