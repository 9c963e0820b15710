"""The screened Poisson equation (Morel, Petro and Sbert 2014).

The result u keeps the gradient of a channel f, and has little variance. It solves

    lambda u - Laplacian(u) = -Laplacian(f)

On the DCT of a W x H image, that multiplies the coefficient (m, n) by c / (c + lambda), where
c = (pi m / W)^2 + (pi n / H)^2. The channel is balanced before and after.
"""

from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bigenhance._numerics.jit import Floats
from bigenhance._numerics.poisson import Screened
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Shape, Window
from bigenhance.steps._color_balance import Saturation, balance
from bigenhance.steps._screened_poisson import paper
from bigenhance.steps._shared.base import Length, Step, in_pixels
from bigenhance.steps._shared.convolution import Terms, convolve
from bigenhance.steps._shared.recipe import Image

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
            return keys | {"lambda": 1e-4}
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
            return paper.whitened(image, self.saturation)
        return balance(image, self.saturation, "bounds_after", original)[0]


class _Shading(Terms):
    """The terms of the solution: the image minus its illumination, which is the convolution."""

    def signal(self, tile: Tile, window: Window, channel: int, term: int, known: Any) -> Floats:
        return tile.values(channel, window)

    def finish(self, tile: Tile, channel: int, total: Floats, known: Any) -> None:
        np.subtract(tile.span.values(tile.samples[channel]), total, out=total)
