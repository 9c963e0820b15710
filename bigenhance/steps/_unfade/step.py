"""Undoes dye fading and stain, with one curve for each channel.

In density, D = -log10 of the light, a bleached dye is nearly a gain and a stain is an offset. So
with a channel's lightest and darkest densities, and x = (D - lightest) / (darkest - lightest):

    D' = white + (black - white) x + bulge x (1 - x)

The bulge is for thin dye that has faded more than dense dye. ``fit.py`` finds the five numbers.
"""

from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

from bigenhance._errors import InputError
from bigenhance._numerics import light
from bigenhance._numerics.jit import Floats
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.base import Step
from bigenhance.steps._shared.lattice import lattice
from bigenhance.steps._shared.recipe import Image, Later
from bigenhance.steps._unfade import fit

_POINTS, _PATCH_POINTS = 128, 16  # on each side of a picture, and of a patch


def _is_window(patch: tuple[float, ...]) -> bool:
    """Whether a patch is a window. Four numbers that make none are a colour of four channels."""
    whole = len(patch) == 4 and all(type(n) is int and n >= 0 for n in patch)
    return whole and patch[0] < patch[2] and patch[1] < patch[3]


def _patch(value: Any) -> tuple[float, ...] | None:
    if value is None:
        return None
    items = tuple(value) if isinstance(value, list | tuple) else ()
    is_colour = items and all(type(n) in (int, float) and 0 <= n <= 1 for n in items)
    if not (is_colour or _is_window(items)):
        raise ValueError(
            "must be [top, left, bottom, right], or a value for each channel from 0 to 1"
        )
    return items


_NUMBERS = {"type": "array", "items": {"type": "number", "minimum": 0}}
Patch = Annotated[
    tuple[float, ...] | None,
    PlainValidator(_patch),
    PlainSerializer(lambda value: value and list(value)),
    WithJsonSchema({"anyOf": [_NUMBERS, {"type": "null"}]}),
]


class Unfade(Step):
    """Undoes dye fading and stain, in density. It also makes positives of colour negatives.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> greys = np.linspace(0, 1, 101)[:, None, None] * np.ones((1, 9, 3))
    >>> pink = greys * [0.6, 0.85, 0.7] + [0.35, 0.05, 0.15]
    >>> pink[50, 0].round(1).tolist(), bigenhance.unfade(pink)[50, 0].round(1).tolist()
    ([0.6, 0.5, 0.5], [0.4, 0.4, 0.4])
    """

    name: ClassVar[str] = "unfade"

    neutral: Patch = None
    """Something grey: its `[top, left, bottom, right]`, or each channel's value from 0 to 1."""
    base: Patch = None
    """Clear film, such as the gap between frames, given in the same way. It shows the stain."""
    negative: bool = False
    """Whether the scan is a negative, which is then inverted and loses its orange mask."""

    def reduced(self, factor: float) -> Self:
        places = {k: p for k in ("neutral", "base") if _is_window(p := getattr(self, k) or ())}
        corners = {key: [int(n / factor) for n in place] for key, place in places.items()}
        smaller = {k: (y, x, max(b, y + 1), max(r, x + 1)) for k, (y, x, b, r) in corners.items()}
        return self.model_copy(update=smaller)

    def recipe(self, image: Image) -> Image:
        patches = [self._colour(image, key) for key in ("neutral", "base")]
        size = 4 * image.channels * _POINTS**2
        own = image.solve("sample", _sample, lattice(image, _POINTS), *patches, size=size)
        curves = image.pool("fit", _fit, _joined, own, self.negative, memory=256 * size)
        if image.scope == "image":  # otherwise the record has them once, as a pooled value
            image.note("curves", image.solve("curves", fit.described, curves))
        image.note("warning", image.solve("warning", _warning, curves, self.negative))
        return image.map(_unfaded, curves, planes=6, cost=15, pointwise=True)

    def _colour(self, image: Image, key: str) -> Later | Floats | None:
        """The samples of a patch, as ``(c, y, x)``."""
        if (patch := getattr(self, key)) is None:
            return None
        if not _is_window(patch):
            if len(patch) != image.channels:
                raise InputError(
                    f"unfade.{key} needs a value for each of {image.channels} channels, "
                    "or [top, left, bottom, right] in whole pixels"
                )
            return np.array(patch, np.float32)[:, np.newaxis, np.newaxis]
        if Window.whole(image.shape).overlap(area := Window(*patch)) != area:
            raise InputError(
                f"unfade.{key} is {list(area)}, as [top, left, bottom, right], but the step sees "
                f"{image.shape[0]} rows and {image.shape[1]} columns. If it lies outside "
                "input.region, set input.outside: enhance"
            )
        return lattice(image, _PATCH_POINTS, area)


def _sample(*found: Floats | None) -> list[list[Floats | None]]:
    return [[None if values is None else light.density(values) for values in found]]


def _joined(parts: list[list[Any]]) -> list[Any]:
    return [picture for part in parts for picture in part]


def _fit(samples: list[list[Any]], negative: bool) -> Floats:
    pictures, *patches = zip(*samples, strict=True)
    neutral, base = (None if own[0] is None else fit.middle(np.hstack(own)) for own in patches)
    return fit.curves(np.stack(pictures), neutral, base, negative)


def _warning(curves: Floats, negative: bool) -> str | None:
    gains = fit.gains(curves)
    if negative and (gains > 0).any():
        return "unfade found too little in the picture to invert it. Give it a 'base'"
    if (abs(gains) > fit.MOST_GAIN - 0.01).any():
        return "too little is left of a dye for unfade to bring it all back"
    return None


def _unfaded(tile: Tile, window: Window, curves: Floats) -> Tile:
    result = tile.blank(window)
    for channel, curve in enumerate(curves.astype(np.float32)):
        values = tile.values(channel)
        if (curve != fit.UNCHANGED.astype(np.float32)).any():
            values = light.from_density(fit.applied(curve, light.density(values)))
        result.samples[channel] = values
    return result
