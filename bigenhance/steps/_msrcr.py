"""Multiscale Retinex (Jobson, Rahman and Woodell 1997), in the form of Petro, Sbert and Morel 2014.

A channel I, lifted by 1/255 so that black has a logarithm, is compared with three Gaussian blurs:

    MSR(I) = mean over the scales s of  log I - log(G_s * I)

With colour restoration, each channel becomes MSR(I_c) log(125 I_c / sum of all channels), and is
then balanced. The intensity variant balances MSR(L), where L is the mean of the channels, and
multiplies a pixel's channels by the one factor that takes L there, as far as the brightest can go.
The authors' program also holds that factor to 3, as ``max_factor: 3`` does.
"""

from dataclasses import dataclass
from math import ceil
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bigenhance._numerics.jit import Floats
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.weights import Gaussian
from bigenhance._numerics.windows import Shape, Window
from bigenhance.steps._color_balance import Saturation, balance, balancing_lines
from bigenhance.steps._shared import normalize
from bigenhance.steps._shared.base import Length, Step, in_pixels
from bigenhance.steps._shared.convolution import Terms, convolve_each
from bigenhance.steps._shared.recipe import Image

_LIFT = np.float32(1 / 255)
_RESTORATION = np.float32(125)  # the papers' alpha
_SIGMAS = 0.25, 1e9  # pixels; beyond these a blur does next to nothing, or is the mean


class Msrcr(Step):
    """Multiscale Retinex (Jobson et al. 1997): lifts shadows by comparing with three blurs.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> page = np.tile(np.uint8([[20, 30], [30, 20]]), (30, 30))
    >>> page[:, 30:] *= 8  # the left half lies in shadow
    >>> result = bigenhance.msrcr(page, small=1, medium=2, large=3)
    >>> page[30, [10, 11, 50, 51]].tolist()
    [20, 30, 160, 240]
    >>> result[30, [10, 11, 50, 51]].tolist()
    [152, 220, 151, 221]
    """

    name: ClassVar[str] = "msrcr"

    small: Length = 15.0
    """The deviation of the finest blur: pixels, or a share of the short side such as `1%`."""
    medium: Length = 80.0
    """The deviation of the middle blur."""
    large: Length = 250.0
    """The deviation of the widest blur."""
    saturation: Saturation = 1.0
    """The percentage of the response to clip on each side, or `[dark, light]`."""
    mode: Literal["channels", "intensity"] = "channels"
    """`channels` treats each alone and restores colour. `intensity` keeps hues."""
    max_factor: float | None = Field(default=None, ge=1)
    """The most that `intensity` may multiply a pixel by. The authors' program has 3."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.max_factor and self.mode != "intensity":
            raise ValueError("has 'max_factor', so it needs 'mode: intensity'")
        return self

    def solves_on_copy(self) -> bool:
        return True  # at full size, the logarithm of grain in the shadows would set the balance

    def recipe(self, image: Image) -> Image:
        lengths = (in_pixels(n, image.shape) for n in (self.small, self.medium, self.large))
        sigmas = [float(np.clip(length, *_SIGMAS)) for length in lengths]
        image.note("sigma_pixels", sigmas)
        kernels = [_Blur(sigma) for sigma in sigmas]
        if self.mode == "channels" or (image.channels == 1 and not self.max_factor):
            original = normalize.extremes(image)
            response = convolve_each(image, kernels, Terms())(_restored)
            return balance(response, self.saturation, "bounds", original)[0]
        parted = image.map(_part, planes=2, cost=2)
        original = image.solve("intensity", _first, normalize.extremes(parted))
        from_blurs = convolve_each(parted, kernels, _Intensity())
        response = from_blurs(_with_shares)
        lines, _ = balancing_lines(response, self.saturation, "bounds", view=_first_channel)
        lines = image.solve("constants", normalize.keep_constants, lines, original)
        if self.max_factor:  # the response has no plane to spare for the input's intensity
            return from_blurs(_capped, lines, self.max_factor)
        return response.map(_join, lines, planes=4, cost=2)


@dataclass(frozen=True)
class _Blur(Gaussian):
    """A Gaussian on the endlessly mirrored image. ACE's weight ends after one reflection."""

    @property
    def reach(self) -> int:
        return ceil(6 * self.sigma)  # a logarithm sees faint tails

    def _sampled(self, shape: Shape, spacing: tuple[float, float]) -> Floats:
        aliases = 2 * np.pi * np.arange(-4, 5)[:, np.newaxis]
        rows, columns = (
            np.exp(-((self.sigma / side * (np.pi * np.arange(n) / n + aliases)) ** 2) / 2).sum(0)
            for n, side in zip(shape, spacing, strict=True)
        )
        return np.outer(rows / rows[0], columns / columns[0])


class _Intensity(Terms):
    channels = 1


def _msr(values: Floats, blurs: list[Tile]) -> Floats:
    # Rounding may leave a blur of black a hair below zero.
    product = np.prod([np.maximum(blur.samples, 0) + _LIFT for blur in blurs], axis=0)
    return np.log(values + _LIFT) - np.log(product) / len(blurs)


def _restored(tile: Tile, blurs: list[Tile]) -> Tile:
    values = tile.span.values(tile.samples)
    lifted = values + _LIFT
    present = np.maximum(np.isfinite(lifted).sum(axis=0, dtype=np.float32), 1)
    total = np.nansum(lifted, axis=0) * (len(lifted) / present)
    return Tile(tile.window, _msr(values, blurs) * np.log(_RESTORATION * lifted / total))


def _part(tile: Tile, window: Window) -> Tile:
    """The intensity, then each channel but the first as a multiple of it."""
    values = tile.span.values(tile.samples)
    intensity = values.mean(axis=0, keepdims=True)
    return Tile(window, np.concatenate([intensity, (values[1:] + _LIFT) / (intensity + _LIFT)]))


def _with_shares(tile: Tile, blurs: list[Tile]) -> Tile:
    return Tile(tile.window, np.concatenate([_msr(tile.samples[:1], blurs), tile.samples[1:]]))


def _capped(tile: Tile, blurs: list[Tile], lines: list[normalize.Line], factor: float) -> Tile:
    most = factor * (tile.samples[:1] + _LIFT) - _LIFT
    return _join(_with_shares(tile, blurs), tile.window, lines, most)


def _join(tile: Tile, window: Window, lines: list[normalize.Line], most: Any = None) -> Tile:
    """The inverse of ``_part``, at the balanced intensity, or at ``most`` where that is lower."""
    intensity = normalize.apply_lines(_first_channel(tile), window, lines).samples
    if most is not None:
        intensity = np.minimum(intensity, most)
    others = tile.samples[1:]
    shares = np.concatenate([len(tile.samples) - others.sum(axis=0, keepdims=True), others])
    lifted = np.minimum(intensity + _LIFT, (1 + _LIFT) / shares.max(axis=0))
    return Tile(window, (shares * lifted - _LIFT).clip(0, 1))


def _first_channel(tile: Tile) -> Tile:
    return Tile(tile.window, tile.samples[:1])


def _first(extremes: Floats) -> Floats:
    return extremes[:1]
