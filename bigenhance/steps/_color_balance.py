"""Simplest colour balance (Limare et al. 2011).

With a channel's N samples in order, and k the ``saturation`` percent of N, rounded down:

    u = (I - sorted[k]) / (sorted[N - 1 - k] - sorted[k]), clipped to 0..1
"""

from fractions import Fraction
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared import normalize
from bigenhance.steps._shared.base import Step
from bigenhance.steps._shared.distribution import Counts, Distribution, measure
from bigenhance.steps._shared.normalize import Line
from bigenhance.steps._shared.recipe import HIGH, LOW, Image, Later

_Pair = tuple[float, float]


def _saturation(value: Any) -> float | _Pair:
    pair = isinstance(value, list | tuple)
    sides = list(value) if pair else [value, value]
    numbers = len(sides) == 2 and all(type(side) in (int, float) and side >= 0 for side in sides)
    if not numbers or sum(sides) >= 100:
        raise ValueError("must be a percentage below 50, or [dark, light] adding up to under 100")
    return (float(sides[0]), float(sides[1])) if pair else float(value)


_PERCENTAGE = {"type": "number", "minimum": 0, "exclusiveMaximum": 100}
Saturation = Annotated[
    float | _Pair,
    PlainValidator(_saturation),
    PlainSerializer(lambda value: list(value) if isinstance(value, tuple) else value),
    WithJsonSchema(
        {
            "slider": [0, 5],
            "anyOf": [
                _PERCENTAGE | {"exclusiveMaximum": 50},
                {"type": "array", "items": _PERCENTAGE, "minItems": 2, "maxItems": 2},
            ],
        }
    ),
]


class ColorBalance(Step):
    """Simplest colour balance (Limare et al. 2011): clip the tails, and stretch what is left.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> bigenhance.color_balance(np.uint8([[100, 110], [120, 150]])).tolist()
    [[0, 51], [102, 255]]
    """

    name: ClassVar[str] = "color_balance"

    saturation: Saturation = 0.1
    """The percentage of samples to clip on each side, or `[dark, light]`."""
    mode: Literal["channels", "intensity"] = "channels"
    """`channels` stretches each alone. `intensity` stretches their mean, and keeps hues."""

    def recipe(self, image: Image) -> Image:
        if self.mode == "channels" or image.channels == 1:
            return balance(image, self.saturation, "bounds")[0]
        lines, _ = balancing_lines(image, self.saturation, "bounds", view=_intensity)
        return image.map(_scale_together, lines, planes=6, cost=3)


def balance(
    image: Image, saturation: float | _Pair, note: str, original: Later | None = None
) -> tuple[Image, Later]:
    """The balanced image, and each channel's extremes before it.

    ``original`` are the extremes at the start of the step. A channel constant there is restored.
    """
    lines, extremes = balancing_lines(image, saturation, note)
    if original is not None:
        lines = image.solve("constants", normalize.keep_constants, lines, original)
    return normalize.rescale(image, lines), extremes


def balancing_lines(
    image: Image, saturation: float | _Pair, note: str, view: Any = None
) -> tuple[Later, Later]:
    """The lines that balance an image, or a ``view`` of its tiles, and the input's extremes."""
    sides = saturation if isinstance(saturation, tuple) else (saturation, saturation)
    found = measure(image, partial(_divide, sides), 5 * 2**16, view)
    span = found.take("span", _span)
    bounds = image.steady(found.take("bounds", _bounds, sides), LOW, HIGH)
    image.note(note, image.solve("values", _values, span, bounds))
    extremes = image.solve("range", _values, span, found.take("ends", _bounds, (0, 0)))
    return image.solve("lines", _lines, span, bounds), extremes


def _ranks(sides: _Pair, total: int) -> list[int]:
    # Exact decimal arithmetic: in floats, 0.7% of 1000 samples would come to 6.
    dark, light = (int(Fraction(str(side)) * total / 100) for side in sides)
    return [dark, total - 1 - light]


def _divide(sides: _Pair, counts: Counts) -> Array:
    bits = np.zeros(2**16, np.uint8)
    if total := counts.total:
        bits[counts.holding([0, *_ranks(sides, total), total - 1])] = 16
    return bits


def _bounds(found: list[Distribution], sides: _Pair) -> Floats:
    """Each channel's clipping bounds, as raw samples, which stay precise beside a far outlier."""
    counted = ((channel, channel.counts.total) for channel in found)
    return np.array([c.samples(_ranks(sides, n)) if n else [np.nan] * 2 for c, n in counted])


def _span(found: list[Distribution]) -> list[float]:
    return [found[0].span.black, found[0].span.white]


def _values(span: list[float], bounds: Floats) -> Floats:
    return Span(*span).values(bounds.astype(np.float32))


def _lines(span: list[float], bounds: Floats) -> list[Line]:
    """Each channel's stretch between its bounds. A channel with equal bounds stays as it is."""
    same = Line(span[0], span[1] - span[0])
    return [Line(low, high - low) if high > low else same for low, high in bounds.tolist()]


def _intensity(tile: Tile) -> Tile:
    """The sum of the channels, which unlike their mean is exact for integers."""
    count = len(tile.samples)
    total = tile.samples.sum(axis=0, dtype=np.float32, keepdims=True)
    return Tile(tile.window, total, Span(count * tile.span.black, count * tile.span.white))


def _scale_together(tile: Tile, window: Window, lines: list[Line]) -> Tile:
    """Multiply a pixel's channels by one factor, as far as the brightest of them can go."""
    total = _intensity(tile)
    before, after = total.values(0), normalize.apply_lines(total, window, lines).samples[0]
    values = tile.span.values(tile.samples)
    with np.errstate(divide="ignore", invalid="ignore"):
        factor = np.minimum(after / before, 1 / values.max(axis=0))
    # Black has no ratio to keep, and a pixel that lacks a channel has no intensity.
    return Tile(window, (values * np.where(before > 0, factor, 1)).clip(0, 1))
