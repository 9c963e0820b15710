"""The colourist's trim: an ASC colour decision list (CDL), version 1.2.

    v' = clamp(v slope + offset) ** power
    v'' = clamp(luma + saturation (v' - luma)), with Rec. 709's luma of v'

Printer lights come first. On sRGB's curve, multiplying the light by g is k (v + 0.055) - 0.055 with
k = g ** (1 / 2.4). That is a slope and an offset, so the whole is still one CDL.

That is exact above a value of 0.04; 12 lights lift black to 0.02. Grey is graded as RGB, and
becomes the mean of the result. A pixel that lacks a channel is kept.
"""

from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from bigenhance._errors import InputError
from bigenhance._numerics.jit import Floats
from bigenhance._numerics.tiles import Tile, fill_in_bands
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.base import Step
from bigenhance.steps._shared.recipe import Image

_LIGHT = 0.025  # in density
_LUMA = 0.2126, 0.7152, 0.0722
_BAND = 2**16  # pixels at a time

_Slope = Annotated[float, Field(ge=0, le=1000)]
_Offset = Annotated[float, Field(ge=-1000, le=1000)]
_Power = Annotated[float, Field(gt=0, le=1000)]
_Lights = Annotated[float, Field(ge=-50, le=50)]
_Rgb = tuple[float, ...]


class Cdl(NamedTuple):
    slope: _Rgb
    offset: _Rgb
    power: _Rgb
    saturation: float


class Grade(Step):
    """Trims the colour by hand, with an ASC CDL and printer lights.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> grey = np.full((1, 1, 3), 100, np.uint8)
    >>> bigenhance.grade(grey, slope=[1.1, 1, 1], lights=[0, 0, -4]).tolist()
    [[[110, 100, 90]]]
    """

    name: ClassVar[str] = "grade"

    slope: _Slope | tuple[_Slope, _Slope, _Slope] = 1.0
    """Multiplies the values. Any key but `saturation` may list red, green and blue."""
    offset: _Offset | tuple[_Offset, _Offset, _Offset] = Field(
        default=0.0, json_schema_extra={"slider": [-0.25, 0.25]}
    )
    """Is then added, on a scale from 0 for black to 1 for white."""
    power: _Power | tuple[_Power, _Power, _Power] = 1.0
    """The exponent that follows. Above 1 darkens the middle tones."""
    saturation: float = Field(default=1.0, ge=0, le=1000)
    """Comes last. 0 gives grey."""
    lights: _Lights | tuple[_Lights, _Lights, _Lights] = Field(
        default=0.0, json_schema_extra={"slider": [-12, 12]}
    )
    """Printer lights, which come first. Each brightens by 0.025 in density, so 12 are a stop."""

    def recipe(self, image: Image) -> Image:
        if image.channels not in (1, 3):
            raise InputError(
                f"grade needs grey or RGB, but the image has {image.channels} channels"
            )
        pointwise = image.channels == 1 or self.saturation == 1
        return image.map(_graded, self.cdl(), planes=2, cost=5, pointwise=pointwise)

    def cdl(self) -> Cdl:
        """The one CDL that does all of this step, with its lights."""
        slope, offset, power, lights = (
            np.broadcast_to(own, 3) for own in (self.slope, self.offset, self.power, self.lights)
        )
        k = 10 ** (_LIGHT * lights / 2.4)
        folded = slope * k, offset + slope * 0.055 * (k - 1), power
        # Rounded, so that a file holds short numbers, and exactly those that are applied.
        slopes, offsets, powers = (tuple(float(f"{n:.7g}") for n in own) for own in folded)
        return Cdl(slopes, offsets, powers, self.saturation)


def _graded(tile: Tile, window: Window, cdl: Cdl) -> Tile:
    def samples(band: Window) -> Floats:
        values = tile.span.values(tile.crop(band).samples)
        colours = _corrected(values, cdl)
        colours = colours if len(values) == 3 else colours.mean(axis=0, dtype=float)
        # As in ``lut``, a pixel that lacks a channel has no colour, and stays as it is.
        return np.where(np.isnan(values).any(axis=0), values, colours)

    return fill_in_bands(tile.blank(window), _BAND, samples)


def _corrected(values: Floats, cdl: Cdl) -> Floats:
    slope, offset = (np.array(own, np.float32).reshape(3, 1, 1) for own in cdl[:2])
    colours = (values * slope + offset).clip(0, 1)
    for plane, power in zip(colours, cdl.power, strict=True):
        if power != 1:
            plane **= np.float32(power)
    if cdl.saturation == 1:
        return colours
    luma = sum(weight * plane for weight, plane in zip(_LUMA, colours, strict=True))
    return (luma + cdl.saturation * (colours - luma)).clip(0, 1)
