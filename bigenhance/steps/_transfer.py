"""Converts between encodings of light, by way of linear light L.

A 10-bit Cineon code n stands for 0.002 of density, so for the exposure E(n) = 10^(0.002 n / gamma):

    Cineon   L = (E(n) - E(black)) / (E(white) - E(black))
    sRGB     L = v / 12.92 up to v = 0.04045, and ((v + 0.055) / 1.055)^2.4 above (IEC 61966-2-1)
"""

from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bigenhance._numerics.jit import Floats
from bigenhance._numerics.light import from_srgb, to_srgb
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.base import Step
from bigenhance.steps._shared.recipe import Image

_Encoding = Literal["linear", "srgb", "cineon"]
_TOP_CODE = 1023
_DENSITY_A_CODE = 0.002


class Transfer(Step):
    """Converts between Cineon log, linear light and sRGB, and inverts negatives.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> light = np.float64([[0, 0.18, 1]])
    >>> bigenhance.transfer(light, to="srgb").round(2).tolist()
    [[0.0, 0.46, 1.0]]
    """

    name: ClassVar[str] = "transfer"

    from_: _Encoding = Field(default="linear", alias="from")
    """What the samples are. A file's own gamma and transfer fields are never consulted."""
    to: _Encoding = "linear"
    """What they become. `linear` keeps light above white, past 1, for float outputs."""
    invert: bool = False
    """First take 1 less each sample, which turns a negative into a positive."""
    black: float = Field(default=95.0, ge=0, le=_TOP_CODE)
    """The 10-bit Cineon code of black."""
    white: float = Field(default=685.0, ge=0, le=_TOP_CODE)
    """The 10-bit Cineon code of white. Raise it to keep more of the highlights."""
    gamma: float = Field(default=0.6, ge=0.1, le=10)
    """The negative's gamma, for Cineon."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.black >= self.white:
            raise ValueError(f"needs 'black' ({self.black:g}) below 'white' ({self.white:g})")
        return self

    def recipe(self, image: Image) -> Image:
        if self.from_ != self.to:
            image.note("encoding", self.to)
        return image.map(self._convert, planes=4, cost=8, pointwise=True)

    def _convert(self, tile: Tile, window: Window) -> Tile:
        result = tile.blank(window)
        for channel, out in enumerate(result.samples):
            out[...] = self._curve(tile.values(channel))
        return result

    def _curve(self, values: Floats) -> Floats:
        if self.invert:
            values = 1 - values
        if self.from_ == self.to:
            return values
        return self._encoded(self._light(values)).astype(np.float32, copy=False)

    def _light(self, values: Floats) -> Floats:
        if self.from_ == "cineon":
            exposure = 10 ** ((values * _TOP_CODE - self.white) * self._rate)
            return (exposure - self._toe) / (1 - self._toe)
        return from_srgb(values) if self.from_ == "srgb" else values

    def _encoded(self, light: Floats) -> Floats:
        if self.to == "cineon":
            exposure = np.maximum(light * (1 - self._toe) + self._toe, 1e-30)
            return np.clip((self.white + np.log10(exposure) / self._rate) / _TOP_CODE, 0, 1)
        return to_srgb(light) if self.to == "srgb" else light

    @property
    def _rate(self) -> float:
        """Powers of ten of exposure for each code."""
        return _DENSITY_A_CODE / self.gamma

    @property
    def _toe(self) -> float:
        """The exposure at black, relative to white."""
        return 10 ** ((self.black - self.white) * self._rate)
