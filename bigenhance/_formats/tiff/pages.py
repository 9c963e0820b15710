"""One TIFF directory's picture: whether it can be read, and its samples as RGB or grey."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
import tifffile

from bigenhance._errors import InputError
from bigenhance._formats import cf
from bigenhance._formats.base import Samples
from bigenhance._formats.faults import unsupported
from bigenhance._formats.geo.fields import GDAL_NODATA
from bigenhance._formats.tiff import colours
from bigenhance._formats.tiff.colours import CMYK, MIN_IS_WHITE, PALETTE, YCBCR, Conversion
from bigenhance._formats.tiff.segments import (
    JPEG,
    Segments,
    read_streamed,
    segments_of,
    subsampling,
)
from bigenhance._numerics.windows import Shape, Window

ASSOCIATED, UNASSOCIATED = 1, 2  # kinds of extra sample
_AMBIGUOUS_CODECS = (6, 33003)  # old-style JPEG and Aperio's YCbCr JPEG 2000
_INK_SET = 332


@dataclass(frozen=True)
class Page:
    segments: Segments
    blank: float | None  # GDAL's nodata, as stored
    convert: Conversion | None
    # The rest describe the samples after ``convert``.
    channels: int
    dtype: np.dtype[Any]
    bits: int | None
    nodata: float | None
    extras: tuple[int, ...]  # the kind of each of the last channels
    shift: int = 0  # bytes from the directory's pixels to this plane's, in a one-header stack

    @property
    def image(self) -> Shape:
        return self.segments.image

    @property
    def white(self) -> int:
        return 2 ** (self.bits or 8 * self.dtype.itemsize) - 1

    @property
    def alpha(self) -> tuple[int | None, bool]:
        """The channel that the file calls alpha, and whether colours are multiplied by it."""
        for channel, kind in enumerate(self.extras, self.channels - len(self.extras)):
            if channel > 0 and kind in (ASSOCIATED, UNASSOCIATED):
                return channel, kind == ASSOCIATED
        return None, False

    def read(self, file: BinaryIO, windows: Iterable[Window]) -> Iterator[Samples]:
        """Yield the samples of each window. Each window must lie below the one before."""
        layout = self.segments
        if self.shift:
            layout = replace(layout, offsets=layout.offsets + self.shift)
        if layout.streamed:
            stored = read_streamed(layout, file, windows)
        else:
            stored = (layout.read(file, window, self.blank or 0) for window in windows)
        return map(self.convert, stored) if self.convert else stored


def interpret(page: Any) -> Page:
    """Check a ``tifffile.TiffPage``, whose file is open, and describe it as a ``Page``."""
    if error := refusal(page):
        raise error
    segments = segments_of(page, page.parent.filehandle.size)
    blank = None
    if (text := page.tags.valueof(GDAL_NODATA)) is not None:
        value = float(str(text).replace(",", "."))
        unset = np.isnan(value) and segments.dtype.kind == "f"
        blank = value if unset else cf.as_sample(value, segments.dtype)

    convert, model = colours.conversion(page, blank), page.photometric
    pixel = np.zeros((page.samplesperpixel, 1, 1), segments.dtype.newbyteorder("="))
    pixel = convert(pixel) if convert and model == PALETTE else pixel[model == CMYK :]
    partial = pixel.dtype.kind == "u" and segments.bits < 8 * pixel.itemsize and model != PALETTE
    nodata = None if blank is None or np.isnan(blank) else blank
    if convert and nodata is not None:
        nodata = 2**segments.bits - 1 - nodata if model == MIN_IS_WHITE else None
    extras = (UNASSOCIATED,) * (len(pixel) - 3) if model == PALETTE else page.extrasamples
    bits = segments.bits if partial else None
    kinds = tuple(map(int, extras))
    return Page(segments, blank, convert, len(pixel), pixel.dtype, bits, nodata, kinds)


def refusal(page: Any) -> InputError | None:
    """Why a page cannot be read, if it cannot."""
    model, bits = int(page.photometric), page.bitspersample
    if 0 in page.shaped:
        return InputError(f"the image has no pixels: it is {page.imagewidth} x {page.imagelength}")
    if model in (8, 9, 10):
        return unsupported("Lab colour", "vips colourspace IN OUT.tif srgb")

    kind = "?" if page.dtype is None or not isinstance(bits, int) else page.dtype.kind
    # Writers disagree on the byte order of wider packed integers.
    packed = kind in "bu" and bits < 16
    plain = kind in "uif" and (bits == 8 * page.dtype.itemsize or (kind, bits) == ("f", 24))
    mixed = model == CMYK or (model == YCBCR and not colours.decodes_to_rgb(page))
    samples, codec = page.samplesperpixel, page.compression
    unreadable = {
        f"photometric interpretation {model}": model > YCBCR and model != colours.LINEAR_RAW,
        f"the compression {getattr(codec, 'name', codec)}": codec in _AMBIGUOUS_CODECS
        or codec not in tifffile.TIFF.DECOMPRESSORS,
        "a volume in one page": page.imagedepth > 1,
        f"{bits}-bit samples of type {page.dtype}": not (packed or plain)
        or (model in (MIN_IS_WHITE, PALETTE) and kind not in "bu")
        or (mixed and (kind, bits) not in (("u", 8), ("u", 16))),
        "no palette, or extra samples beside one": model == PALETTE
        and (samples > 1 or page.colormap is None),
        "inks other than CMYK": model == CMYK
        and (samples - len(page.extrasamples) != 4 or page.tags.valueof(_INK_SET, 1) != 1),
        "this layout of YCbCr": model == YCBCR and not _usual_ycbcr(page),
    }
    for feature, present in unreadable.items():
        if present:
            return unsupported(f"TIFF with {feature}", "gdal_translate IN OUT.tif")
    return None


def _usual_ycbcr(page: Any) -> bool:
    if subsampling(page) == (1, 1):
        return page.samplesperpixel == 3
    layout = page.samplesperpixel, page.planarconfig, page.bitspersample, page.predictor
    return layout == (3, 1, 8, 1) and page.compression != JPEG
