"""The last part of most methods: a straight line from a response to the 0..1 scale."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from bigenhance._numerics import pointwise
from bigenhance._numerics.jit import Floats
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.recipe import HIGH, LOW, Image, Later


class Line(NamedTuple):
    """``base + (sample - origin) / width``, clipped to 0..1."""

    origin: float
    width: float
    base: float = 0.0

    @classmethod
    def flat(cls, value: float) -> "Line":
        return cls(0.0, inf, value)

    def ramp(self, into: Tile) -> pointwise.Ramp:
        gain = np.float32(min(1 / float(self.width), 1e38))
        if gain and gain * np.float32(self.width) < 1:  # the top of the range must reach 1
            gain = np.nextafter(gain, np.float32(inf))
        return tuple(np.array([self.origin, gain, self.base, 0, into.span.white], np.float32))


def rescale(image: Image, lines: Later) -> Image:
    """Apply one ``Line`` to each channel's samples."""
    return image.map(apply_lines, lines, cost=0.2, rounds=True, pointwise=True)


def extremes(image: Image, where: Later | None = None) -> Later:
    """Each channel's least and greatest value in the scope, as ``(c, 2)``; NaN if it has none."""
    return pooled_extremes(image, image.gather("extremes", _extremes, _widest, where=where))


def pooled_extremes(image: Image, own: Later) -> Later:
    return own if image.scope == "image" else image.pool("extremes", np.asarray, _widest, own)


def steady_extremes(image: Image, where: Later | None = None) -> Later:
    """The ``extremes`` to stretch between, smoothed over frames and noted in the record."""
    bounds = image.steady(extremes(image, where), LOW, HIGH)
    image.note("stretch_bounds", bounds)
    return bounds


def stretch(bounds: Floats, original: Floats) -> list[Line]:
    """Lines that take ``bounds`` to 0 and 1 (Getreuer 2012, eq. 4)."""
    lines = [Line(low, high - low) if high > low else Line.flat(0.5) for low, high in bounds]
    return keep_constants(lines, original)


def keep_constants(lines: Sequence[Line], original: Floats) -> list[Line]:
    """The lines, but a channel that was constant in ``original`` (its extremes) keeps its value."""
    pairs = zip(lines, original, strict=True)
    return [line if high > low else Line.flat(low) for line, (low, high) in pairs]


def _extremes(tile: Tile, window: Window) -> Floats:
    found = [reduce(tile.samples, axis=(1, 2)) for reduce in (np.fmin.reduce, np.fmax.reduce)]
    return tile.span.values(np.stack(found, axis=1))


def _widest(parts: list[Floats]) -> Floats:
    low, high = np.stack(parts).transpose(2, 0, 1)
    return np.stack([np.fmin.reduce(low), np.fmax.reduce(high)], axis=1)


def apply_lines(
    tile: Tile, window: Window, lines: Sequence[Line], into: Tile | None = None
) -> Tile:
    result = into or tile.blank(window)
    for samples, line, out in zip(tile.samples, lines, result.samples, strict=True):
        pointwise.rescale(samples, line.ramp(result), out)
    return result
