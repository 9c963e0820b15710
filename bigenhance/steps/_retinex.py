"""Retinex as a Poisson equation, with Horn's and Blake's models (Morel, Petro and Sbert 2009).

The lightness L of a channel I is rebuilt from the differences between neighbours (eq. 16):

    -Laplacian(L)(x) = sum over the four neighbours y of  f(I(x) - I(y))

f drops a difference up to ``lower`` as shading, and caps one above ``upper`` (eq. 17). Horn's model
applies f to the Laplacian instead, and Blake's to the gradient's norm. L is then stretched to 0..1,
or given the input's mean and deviation. ``_numerics/poisson.py`` has f and the solver's kernel.

A tie with ``lower`` gives the same result at any bit depth. With ``log``, thresholds apply to 255
times the natural logarithm. No difference is taken with a missing sample, so a hole is flat.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, sqrt
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from bigenhance._numerics import poisson
from bigenhance._numerics.jit import Array, Floats, kernel
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Shape, Window
from bigenhance.steps._shared import normalize
from bigenhance.steps._shared.base import Step
from bigenhance.steps._shared.convolution import Terms, convolve
from bigenhance.steps._shared.normalize import Line
from bigenhance.steps._shared.recipe import MIDDLE, Image, Later

_MODELS = {"land": poisson.LAND, "horn": poisson.HORN, "blake": poisson.BLAKE}
_DARKEST = 2.0**-16  # what black counts as under a logarithm, at any bit depth
# The most that rounding to float32 moves a difference or a Laplacian, as a share of white.
_ROUNDING = 3e-7


class Retinex(Step):
    """Retinex by a Poisson equation (Morel et al. 2009): rebuilds the image from its edges.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> row = np.uint8([[50, 51, 52, 120, 121, 122]])  # an edge, and shading on each side
    >>> bigenhance.retinex(row, channel_std=None).tolist()
    [[0, 0, 0, 255, 255, 255]]
    """

    name: ClassVar[str] = "retinex"
    compares_neighbours: ClassVar[bool] = True

    model: Literal["land", "horn", "blake"] = "land"
    """What is thresholded: each difference, the Laplacian, or the gradient's norm."""
    lower: float = Field(default=3.0, ge=0)
    """Differences up to this, on a scale of 0 to 255 at any bit depth, are dropped as shading."""
    upper: float | None = Field(default=20.0, gt=0)
    """Differences are capped at this. `null` is the original Retinex, and the default of `horn`."""
    channel_std: float | None = Field(default=40.0, gt=0)
    """Thresholds apply as if each channel had this standard deviation. `null` turns that off."""
    log: bool = False
    """Take differences of logarithms, for linear data."""
    normalize: Literal["stretch", "moments"] = "stretch"
    """`stretch` fills the range; `moments` restores the input's mean and deviation, and clips."""

    @model_validator(mode="before")
    @classmethod
    def _horn_has_no_cap(cls, keys: Any) -> Any:
        horn = isinstance(keys, dict) and keys.get("model") == "horn"
        return {"upper": None} | keys if horn else keys

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.upper is not None and self.upper < self.lower:
            raise ValueError(
                f"has 'lower' ({self.lower:g}) above 'upper' ({self.upper:g}). "
                "Raise 'upper', or set it to null"
            )
        return self

    def caveat(self, factor: float, image: Shape) -> str | None:
        return "retinex thresholds differences between neighbours, which a reduced copy changes"

    def suited_megapixels(self) -> float:
        # Differences across a soft edge shrink as the side grows. The default suits a megapixel.
        return (3 / max(self.lower, 1e-9)) ** 2

    def recipe(self, image: Image) -> Image:
        own = _moments(image, self.log)
        original = image.solve("range", _flatness, own, image.channels)
        before = image.steady(own, MIDDLE, MIDDLE)
        thresholds = image.solve("thresholds", self._thresholds, before, image.channels)
        image.note("input_moments", before)
        image.note("thresholds", thresholds)
        source = _Source(_MODELS[self.model], self.log, ties=not (self.log or self.channel_std))
        lightness = convolve(image, poisson.InverseLaplacian(), source, thresholds)
        if self.normalize == "stretch":
            bounds = normalize.steady_extremes(lightness)
            lines = image.solve("stretch", normalize.stretch, bounds, original)
        else:
            after = image.steady(_moments(lightness, log=False), MIDDLE, MIDDLE)
            image.note("output_moments", after)
            lines = image.solve("match", _matching, before, after, original)
        return normalize.rescale(lightness, lines)

    def _thresholds(self, moments: Floats, channels: int) -> list[tuple[float, float]]:
        """Each channel's thresholds. Scaling them, not the channel, keeps integers exact."""
        deviations = moments[-channels:, 1].tolist()
        units = [own / self.channel_std if self.channel_std else 1 / 255 for own in deviations]
        return [(self.lower * unit, self.upper * unit if self.upper else inf) for unit in units]


@dataclass(frozen=True)
class _Source(Terms):
    model: int
    log: bool
    ties: bool  # whether differences can be expected to equal the lower threshold

    halo = 1
    averages = False

    def signal(self, tile: Tile, window: Window, channel: int, term: int, known: Any) -> Floats:
        plane, span = tile.samples[channel], tile.span
        if self.log:
            plane, span = _logarithm(tile, channel), Span()
        lower, upper = (threshold * span.width for threshold in known[channel])
        if self.ties:
            lower += _ROUNDING * max(abs(span.black), abs(span.white))
        source = poisson.retinex_source(plane, self.model, lower, upper, 1 / span.width)
        return source[window.within(tile.window)]


def _logarithm(tile: Tile, channel: int) -> Floats:
    return np.log(np.maximum(tile.values(channel), np.float32(_DARKEST)))


# --- Means and standard deviations that can be merged across tiles ---


class _Moments(NamedTuple):
    """The count, mean and spread of the samples that are not missing."""

    number: float
    mean: float
    squares: float  # the sum of squared deviations from the mean

    @classmethod
    def of(cls, plane: Array) -> "_Moments":
        # Sums of offsets from one sample keep their precision, and are exactly 0 for a constant.
        first = float(plane.flat[0])
        pivot = first if first == first else float(np.nan_to_num(np.fmin.reduce(plane, axis=None)))
        number, total, squares = _sums(plane, pivot)
        offset = total / max(number, 1)
        return cls(number, pivot + offset, max(squares - offset * total, 0))

    @classmethod
    def merged(cls, parts: Sequence["_Moments"]) -> "_Moments":
        number = sum(part.number for part in parts)
        pivot = max(parts).mean
        mean = pivot + sum(part.number * (part.mean - pivot) for part in parts) / max(number, 1)
        return cls(number, mean, sum(p.squares + p.number * (p.mean - mean) ** 2 for p in parts))

    @property
    def deviation(self) -> float:
        """The population standard deviation."""
        return sqrt(self.squares / max(self.number, 1))

    def rescaled(self, origin: float, width: float) -> "_Moments":
        """The moments of ``(sample - origin) / width``."""
        return _Moments(self.number, (self.mean - origin) / width, self.squares / width**2)


@kernel
def _sums(plane: Array, pivot: float) -> tuple[float, float, float]:
    # A sum for each column, because one running sum cannot be vectorised without reordering it.
    width = plane.shape[1]
    number, total, squares = np.zeros(width), np.zeros(width), np.zeros(width)
    for y in range(len(plane)):
        row = plane[y]
        for x in range(width):
            offset = row[x] - pivot
            present = offset == offset
            offset = offset if present else 0.0
            number[x] += 1.0 if present else 0.0
            total[x] += offset
            squares[x] += offset * offset
    return number.sum(), total.sum(), squares.sum()


def _moments(image: Image, log: bool) -> Later:
    """Each channel's mean and deviation; with ``log``, those of its logarithm follow."""
    found = image.gather("moments", _measure, _merge, log, planes=3 * log)
    return image.pool("deviation", _mean_and_deviation, _merge, found)


def _measure(tile: Tile, window: Window, log: bool) -> list[_Moments]:
    found = [
        _Moments.of(plane).rescaled(tile.span.black, tile.span.width) for plane in tile.samples
    ]
    return found + [_Moments.of(_logarithm(tile, c)) for c in range(len(found)) if log]


def _merge(parts: list[list[_Moments]]) -> list[_Moments]:
    return [_Moments.merged(same) for same in zip(*parts, strict=True)]


def _mean_and_deviation(moments: list[_Moments]) -> Floats:
    return np.array([(own.mean, own.deviation) for own in moments])


def _flatness(moments: Floats, channels: int) -> Floats:
    """Stands in for the extremes: two values that are equal only for a constant channel."""
    return np.array([(mean, inf if deviation else mean) for mean, deviation in moments[:channels]])


def _matching(before: Floats, after: Floats, original: Floats) -> list[Line]:
    lines = [
        Line(new[0], new[1] / old[1], old[0]) if new[1] and old[1] else Line.flat(old[0])
        for old, new in zip(before, after, strict=False)
    ]
    return normalize.keep_constants(lines, original)
