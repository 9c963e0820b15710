"""TIFF's colour models, turned into RGB or grey. Each takes and gives ``(c, y, x)`` samples."""

from collections.abc import Callable
from functools import partial
from typing import Any

import imagecodecs
import numpy as np

from bigenhance._formats.base import Samples
from bigenhance._numerics.profiles import srgb_profile

MIN_IS_WHITE, MIN_IS_BLACK, RGB, PALETTE, MASK, CMYK, YCBCR = range(7)
MOSAIC, LINEAR_RAW = 32803, 34892
_ICC, _COEFFICIENTS, _REFERENCES = 34675, 529, 532
_RELATIVE_COLORIMETRIC, _BLACK_POINT_COMPENSATION = 1, 0x2000
_BAND = 2**18  # pixels converted at once

Conversion = Callable[[Samples], Samples]


def conversion(page: Any, transparent: float | None) -> Conversion | None:
    """The conversion for a ``tifffile.TiffPage``. ``transparent`` is a palette's nodata."""
    white = 2**page.bitspersample - 1
    if page.photometric == PALETTE:
        return partial(_looked_up, _palette(page, transparent))
    if page.photometric == MIN_IS_WHITE:
        return partial(_inverted, white)
    if page.photometric == CMYK:
        profile = ink_profile(page)
        return partial(_by_bands, partial(_profiled, profile) if profile else _from_inks, 4)
    if page.photometric == YCBCR and not decodes_to_rgb(page):
        weights = _fractions(page, _COEFFICIENTS) or [0.299, 0.587, 0.114]
        codes = _fractions(page, _REFERENCES) or [0, white, *[(white + 1) / 2, white] * 2]
        return partial(_by_bands, partial(_from_luma, weights, codes), 3)
    return None


def decodes_to_rgb(page: Any) -> bool:
    """Whether the codec itself undoes YCbCr."""
    return page.compression in (7, 34892) and page.planarconfig == 1


def ink_profile(page: Any) -> bytes | None:
    """The page's ICC profile, if it is one for CMYK that can be used."""
    profile = page.tags.valueof(_ICC)
    if not isinstance(profile, bytes) or profile[16:20] != b"CMYK":
        return None
    try:
        imagecodecs.cms_profile_validate(profile)
    except imagecodecs.CmsError:
        return None
    return profile


def _looked_up(table: Samples, samples: Samples) -> Samples:
    return table[:, samples[0]]


def _inverted(white: int, samples: Samples) -> Samples:
    np.subtract(white, samples[0], out=samples[0])
    return samples


def _by_bands(convert: Conversion, count: int, samples: Samples) -> Samples:
    """Turn the first ``count`` channels into RGB, in place, with small temporaries."""
    rows = max(_BAND // samples.shape[2], 1)
    for top in range(0, samples.shape[1], rows):
        band = samples[:count, top : top + rows]
        band[-3:] = convert(band)
    return samples[count - 3 :]


def _from_inks(inks: Samples) -> Samples:
    white = np.iinfo(inks.dtype).max
    return np.rint((white - inks[:3]) * ((white - inks[3]) / white))


def _profiled(profile: bytes, inks: Samples) -> Samples:
    return imagecodecs.cms_transform(
        np.ascontiguousarray(inks.transpose(1, 2, 0)),
        profile,
        srgb_profile(),
        colorspace="cmyk",
        outcolorspace="rgb",
        intent=_RELATIVE_COLORIMETRIC,
        flags=_BLACK_POINT_COMPENSATION,
    ).transpose(2, 0, 1)


def _from_luma(weights: list[float], codes: list[float], samples: Samples) -> Samples:
    """TIFF 6.0, section 21."""
    white = np.iinfo(samples.dtype).max
    luma, to_blue, to_red = (
        (plane - float(low)) * (reach / (high - low))
        for plane, low, high, reach in zip(
            samples, codes[::2], codes[1::2], (white, white // 2, white // 2), strict=True
        )
    )
    red, blue = luma + to_red * (2 - 2 * weights[0]), luma + to_blue * (2 - 2 * weights[2])
    green = (luma - weights[0] * red - weights[2] * blue) / weights[1]
    return np.rint([red, green, blue]).clip(0, white)


def _fractions(page: Any, code: int) -> list[float]:
    numbers = page.tags.valueof(code, ())
    return [n / d for n, d in zip(numbers[::2], numbers[1::2], strict=True)]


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
