"""Compresses a TIFF's strips and tiles, and gives the fields that tell a reader how."""

from dataclasses import dataclass
from math import ceil
from typing import Any

import imagecodecs
import numpy as np

from bigenhance._formats import ifd
from bigenhance._formats.base import Compression, Samples
from bigenhance._formats.ifd import Field
from bigenhance._formats.tiff.colours import YCBCR

JPEG_BLOCK = 8  # pixels a side
JPEG_SIDE = 65_500  # libjpeg's limit
_CODES = {"none": 1, "lzw": 5, "jpeg": 7, "deflate": 8, "zstd": 50000}
_EFFORT = 3  # of deflate and zstd; higher levels gain little on a grainy scan
# The most that noise grows: by a factor, and by some bytes in each segment.
_GROWTH = {
    "none": (1, 0),
    "lzw": (3 / 2, 64),
    "jpeg": (2, 1024),
    "deflate": (257 / 256, 64),
    "zstd": (257 / 256, 64),
}


@dataclass(frozen=True)
class Codec:
    name: Compression
    quality: int  # of JPEG

    @property
    def for_masks(self) -> "Codec":
        return Codec("deflate", self.quality) if self.name == "jpeg" else self

    def most_bytes(self, raw: int, segments: int = 1) -> int:
        factor, overhead = _GROWTH[self.name]
        return ceil(raw * factor) + overhead * segments

    def fields(self, dtype: np.dtype[Any], samples: int) -> dict[int, Field]:
        """The fields of a directory with this many samples a pixel. A mask's type is bool."""
        fields = {259: Field.of(ifd.SHORT, [_CODES[self.name]])}
        if self.name not in ("none", "jpeg"):
            fields[317] = Field.of(ifd.SHORT, [_predictor(dtype)])
        if self.name == "jpeg" and samples == 3:
            fields[262] = Field.of(ifd.SHORT, [YCBCR])
            fields[530] = Field.of(ifd.SHORT, [1, 1])  # no chroma subsampling
            # The codes of black and white in Y, Cb and Cr, as fractions.
            fields[532] = Field.of(ifd.RATIONAL, [0, 1, 255, 1, *[128, 1, 255, 1] * 2])
        return fields

    def encode(self, segment: Samples) -> bytes | bytearray | memoryview:
        """A contiguous ``(y, x, c)`` strip or tile, as it is stored."""
        if self.name == "jpeg":
            return imagecodecs.jpeg8_encode(segment, self.quality, subsampling="444")
        if segment.dtype == bool:
            segment = np.packbits(segment[..., 0], axis=1)
        elif self.name != "none":
            segment = _predicted(segment)
        match self.name:
            case "deflate":
                return imagecodecs.deflate_encode(segment.tobytes(), _EFFORT)
            case "zstd":
                return imagecodecs.zstd_encode(segment.tobytes(), _EFFORT)
            case "lzw":
                return imagecodecs.lzw_encode(segment.tobytes())
        return segment.data


def _predictor(dtype: np.dtype[Any]) -> int:
    """The TIFF predictor for a sample type. Few readers support one on 64-bit integers."""
    if dtype.kind == "f":
        return 3
    return 2 if dtype.kind in "iu" and dtype.itemsize < 8 else 1


def _predicted(segment: Samples) -> Samples:
    match _predictor(segment.dtype):
        case 2:
            return imagecodecs.delta_encode(segment, axis=-2)
        case 3:
            return imagecodecs.floatpred_encode(segment, axis=-2)
    return segment
