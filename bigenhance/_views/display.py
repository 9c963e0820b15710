"""Stored samples as a picture for the screen."""

import re

import numpy as np
from PIL import Image

from bigenhance._engine.samples import Decoder
from bigenhance._formats.base import Details, Samples
from bigenhance._formats.encoding import space_of
from bigenhance._numerics.profiles import as_srgb
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Window

_SQUARE = 8  # pixels, of the chequerboard
_SQUARE_GREYS = np.array([153, 102], np.uint8)
_TWO_COLOURS = ("FF00FF", "00FF00")
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


def displayed(samples: Samples, decoder: Decoder, span: Span, details: Details) -> Image.Image:
    """``(c, y, x)`` samples as upright 8-bit grey or RGB, with ``span`` from black to white.

    Missing and transparent pixels show a chequerboard. A profile or gamma is converted to sRGB, but
    log fields are not acted on. Channels take the colours that the file gives them; or
    else two are magenta and green, and of more the first three are red, green and blue.
    """
    window = Window.whole(samples.shape[1:])
    tile = decoder.decode(Tile(window, samples), window, span)
    values = tile.span.values(tile.samples)
    colours = _colours(details, decoder)
    if colours is None:
        values = values[:3]
    opacity: Samples = np.asarray(~np.isnan(values).any(axis=0), np.float32)
    if decoder.header.alpha is not None:
        opacity *= np.nan_to_num(decoder.opacity(samples)).clip(0, 1)
    values = np.nan_to_num(values).clip(0, 1)
    if colours is not None:
        values = np.tensordot(colours.T, values, 1).clip(0, 1)
    else:
        values = as_srgb(space_of(details.tags, len(values)), values)

    picture = _picture(values)
    if opacity.min() < 1:
        rows, columns = np.indices(window.shape, sparse=True)
        board = Image.fromarray(_SQUARE_GREYS[(rows // _SQUARE + columns // _SQUARE) % 2])
        picture = Image.composite(picture, board.convert(picture.mode), _picture(opacity[None]))
    turn = _UPRIGHT.get(details.tags.get("orientation", 1))
    return picture if turn is None else picture.transpose(turn)


def _picture(values: Samples) -> Image.Image:
    codes = np.rint(values * 255).astype(np.uint8)
    return Image.fromarray(codes[0] if len(codes) == 1 else codes.transpose(1, 2, 0))


def _colours(details: Details, decoder: Decoder) -> Samples | None:
    """Each channel's red, green and blue, unless the channels are grey or RGB as they stand."""
    listed, count = details.tags.get("channels", ()), len(decoder.colours)
    named = [str(listed[c].get("color")).upper() for c in decoder.colours if c < len(listed)]
    if len({name for name in named if re.fullmatch("[0-9A-F]{6}", name)}) < count:
        named = list(_TWO_COLOURS) if count == 2 else []
    if count == 1 or named in ([], ["FF0000", "00FF00", "0000FF"]):
        return None
    return np.array([list(bytes.fromhex(name)) for name in named], np.float32) / 255
