"""Decodes one strip or tile to ``(y, x, c)``: by tifffile, or here where it errs or refuses."""

from collections.abc import Callable
from functools import partial
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from bigenhance._formats.base import Samples
from bigenhance._formats.tiff.colours import YCBCR, decodes_to_rgb
from bigenhance._numerics.windows import Shape

JPEG, LERC = 7, 34887
_LERC_PARAMETERS = 50674

Decode = Callable[[bytearray, int], Samples]  # given the bytes and the segment's index


def subsampling(page: Any) -> Shape:
    """The rows and columns that share their chroma, where the codec does not undo that."""
    if page.photometric != YCBCR or decodes_to_rgb(page):
        return 1, 1
    across, down = page.subsampling or (2, 2)
    return down, across


def decoder(page: Any, width: int) -> Decode:
    """The decoder for a ``tifffile.TiffPage`` whose segments have this width."""
    if page.compression == JPEG and page.planarconfig != 1:
        return partial(_jpeg_plane, page.jpegtables)
    if page.compression == LERC:
        outer = (None, imagecodecs.zlib_decode, imagecodecs.zstd_decode)
        unwrap = outer[page.tags.valueof(_LERC_PARAMETERS, (0, 0))[1]]
        return partial(_lerc, unwrap, width, page.shaped[-1])
    if (shared := subsampling(page)) != (1, 1):
        return partial(_subsampled, tifffile.TIFF.DECOMPRESSORS[page.compression], width, shared)
    decode = partial(page.decode, jpegtables=page.jpegtables, jpegheader=page.jpegheader)
    return partial(_by_tifffile, decode)


def _by_tifffile(decode: Callable[..., Any], data: bytearray, index: int) -> Samples:
    return decode(data, index)[0][0]


def _jpeg_plane(tables: bytes | None, data: bytearray, index: int) -> Samples:
    return imagecodecs.jpeg_decode(data, tables=tables)[..., np.newaxis]


def _lerc(
    unwrap: Callable[..., Any] | None, width: int, samples: int, data: bytearray, index: int
) -> Samples:
    """LERC keeps NaN, and alpha that is all or nothing, in a mask."""
    values, valid = imagecodecs.lerc_decode(unwrap(data) if unwrap else data, masks=True)
    if (
        values.ndim == 3 and values.shape[2] == width > samples
    ):  # a plane and a mask for each sample
        values = values.transpose(1, 2, 0)
    values = np.atleast_3d(values)
    if valid is None:
        valid = np.ones(values.shape[:2], bool)
    valid = valid.reshape(-1, *values.shape[:2]).transpose(1, 2, 0)
    if values.shape[2] < samples:
        return np.dstack([values * valid, valid * np.uint8(255)])
    return np.where(valid, values, values.dtype.type(np.nan if values.dtype.kind == "f" else 0))


def _subsampled(
    decompress: Callable[..., Any], width: int, shared: Shape, data: bytearray, index: int
) -> Samples:
    """Each unit holds a block of luma, then the two chroma samples that the block shares."""
    (down, across), stored = shared, np.frombuffer(decompress(data), np.uint8)
    shape = -(-width // across), down * across + 2
    rows = len(stored) // (shape[0] * shape[1])
    units = stored[: rows * shape[0] * shape[1]].reshape(rows, *shape)
    luma = units[..., :-2].reshape(rows, -1, down, across).swapaxes(1, 2).reshape(rows * down, -1)
    return np.dstack([luma, units[..., -2:].repeat(down, 0).repeat(across, 1)])[:, :width]
