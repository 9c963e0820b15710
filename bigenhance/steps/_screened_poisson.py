"""The screened Poisson equation (Morel, Petro and Sbert 2014).

The result u keeps the gradient of a channel f, and has little variance. It solves

    lambda u - Laplacian(u) = -Laplacian(f)

On the DCT of a W x H image, that multiplies the coefficient (m, n) by c / (c + lambda), where
c = (pi m / W)^2 + (pi n / H)^2. The channel is balanced before and after.
"""

from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.poisson import Screened
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Shape
from bigenhance.steps._color_balance import Saturation, balance
from bigenhance.steps._shared import normalize
from bigenhance.steps._shared.base import Length, Step, in_pixels
from bigenhance.steps._shared.convolution import Terms, convolve
from bigenhance.steps._shared.distribution import Counts, Distribution, measure
from bigenhance.steps._shared.normalize import Line
from bigenhance.steps._shared.recipe import MIDDLE, Image

_USUAL_LAMBDA = 1e-4  # suits a megapixel
_LEAST_LAMBDA = 1e-30  # safely above 0 in float32
_MOST_LAMBDA = 1000  # beyond it the result is the Laplacian, and float32 loses precision
_FINE_SCALE = 32  # pixels of a reduced copy; at finer scales, lost detail would set the balance


class ScreenedPoisson(Step):
    """Screened Poisson equation (Morel et al. 2014): evens out the light and keeps the detail.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> page = np.tile(np.linspace(0.2, 0.9, 400), (9, 1))  # lit from the right
    >>> page[:, [100, 300]] -= 0.2  # two strokes of ink
    >>> even = bigenhance.screened_poisson(page, scale=5, saturation=0)
    >>> even[4, [100, 150, 250, 300]].round(1).tolist()
    [0.0, 0.9, 0.9, 0.0]
    """

    name: ClassVar[str] = "screened_poisson"

    lambda_: float | None = Field(default=None, alias="lambda", ge=0, le=_MOST_LAMBDA)
    """The strength, per square pixel: 1e-4 unless `scale` is given. 0 only balances."""
    scale: Length | None = None
    """In place of `lambda`: the size from which shading is removed. `lambda` is 1 / scale^2."""
    saturation: Saturation = 0.1
    """The percentage clipped on each side by the balances before and after, or `[dark, light]`."""
    normalize: Literal["balance", "paper"] = "balance"
    """`paper`, for documents, replaces both balances: the paper becomes white and the ink black."""

    @model_validator(mode="before")
    @classmethod
    def _default_strength(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and keys.get("lambda") is None and keys.get("scale") is None:
            return keys | {"lambda": _USUAL_LAMBDA}
        return keys

    @model_validator(mode="after")
    def _one_strength(self) -> Self:
        if self.lambda_ is not None and self.scale is not None:
            raise ValueError("takes 'lambda' or 'scale', not both. Remove one")
        return self

    def reduced(self, factor: float) -> Self:
        if self.lambda_ is None:
            return super().reduced(factor)
        return self.model_copy(update={"lambda_": min(self.lambda_ * factor**2, _MOST_LAMBDA)})

    def caveat(self, factor: float, image: Shape) -> str | None:
        if self._strength(image) * factor**2 > _FINE_SCALE**-2:
            return "screened_poisson at this scale is balanced by detail that a reduced copy lacks"
        return None

    def solves_on_copy(self) -> bool:
        # A copy's small print may be clipped with the paper, and its grain is not the page's.
        return self.normalize == "balance"

    def suited_megapixels(self) -> float:
        return _USUAL_LAMBDA / self.lambda_ if self.lambda_ else super().suited_megapixels()

    def _strength(self, image: Shape) -> float:
        if self.scale is None:
            return self.lambda_ or 0.0
        return max(in_pixels(self.scale, image), _MOST_LAMBDA**-0.5) ** -2

    def recipe(self, image: Image) -> Image:
        strength = self._strength(image.shape)
        image.note("lambda", strength)
        if self.normalize == "balance":
            image, original = balance(image, self.saturation, "bounds_before")
        if strength:
            image = convolve(image, Screened(max(strength, _LEAST_LAMBDA)), _Shading(), None)
        if self.normalize == "paper":
            return _whitened(image, self.saturation)
        return balance(image, self.saturation, "bounds_after", original)[0]


class _Shading(Terms):
    """The terms of the solution: the image minus its illumination, which is the convolution."""

    def finish(self, tile: Tile, channel: int, total: Floats, known: Any) -> None:
        np.subtract(tile.span.values(tile.samples[channel]), total, out=total)


# --- Stretching an evenly lit page: its paper to white, and any ink to black ---

_FAINTEST_INK = 0.2  # anything nearer to the paper than this is not stretched to black
# In deviations of the paper's grain: how far below the paper white lies, and black at least.
_WHITE, _BLACK = 3, 15
_GRAIN_BESIDE_INK, _MOST_GRAIN = 0.012, 0.03  # more than this is something on the page
_LIGHT_INK = 0.3  # marks this much lighter than the page are writing, as on a negative microfilm
_SPECKS, _DEVIATION = 1e-4, 0.1587  # shares of the page


def _whitened(image: Image, saturation: float | tuple[float, float]) -> Image:
    """Stretch a page. ``saturation``, or the first of two, is the percentage that becomes black."""
    dark = _SPECKS, float(np.ravel(saturation)[0]) / 100, _DEVIATION
    shares = (*dark, 0.5, *(1 - share for share in reversed(dark)))
    found = measure(image, partial(_divide, shares), 5 * 2**16)
    bounds = image.steady(found.take("bounds", _bounds, shares), MIDDLE, MIDDLE)
    image.note("bounds_after", bounds)
    image.note("warning", image.solve("warning", _warning, bounds))
    return normalize.rescale(image, image.solve("lines", _lines, bounds))


def _ranks(shares: tuple[float, ...], total: int) -> list[int]:
    return [int(share * (total - 1)) for share in shares]


def _divide(shares: tuple[float, ...], counts: Counts) -> Array:
    bits = np.zeros(2**16, np.uint8)
    if total := counts.total:
        bits[counts.holding(_ranks(shares, total))] = 16
    return bits


def _bounds(found: list[Distribution], shares: tuple[float, ...]) -> Floats:
    bounds = np.full((len(found), 2), np.nan)
    for own, channel in zip(bounds, found, strict=True):
        if total := channel.counts.total:
            values = (
                channel.samples(_ranks(shares, total)) - channel.span.black
            ) / channel.span.width
            below, above = values[3] - values[0], values[-1] - values[3]
            light_ink = above > max(_LIGHT_INK, 2 * below)
            ends = -_dark_ink(-values[::-1])[::-1] if light_ink else _dark_ink(values)
            own[:] = channel.span.black + ends * channel.span.width
    return bounds


def _dark_ink(quantiles: Floats) -> Floats:
    _, ink, _, paper, above, *_ = quantiles
    # The page's mean is 0, so ink lifts the paper beside it. That spread is not grain.
    grain = max(above - paper - 1.5 * max(paper, 0), 0)
    grain = min(grain, _GRAIN_BESIDE_INK if paper - ink > _FAINTEST_INK else _MOST_GRAIN)
    black = paper - max(paper - ink, _FAINTEST_INK, _BLACK * grain)
    return np.array([black, max(min(paper, 0) - _WHITE * grain, (black + paper) / 2)])


def _warning(bounds: Floats) -> str | None:
    if (bounds[:, 1] < -_WHITE * 2 * _GRAIN_BESIDE_INK).any():
        return "the page's strong, even texture was taken for the paper's grain, and removed"
    return None


def _lines(bounds: Floats) -> list[Line]:
    return [Line(low, high - low) for low, high in bounds.tolist()]
