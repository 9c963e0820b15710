"""Automatic Color Enhancement (Getreuer 2012).

Each pixel x of a channel I is compared with every other pixel y of the mirrored image:

    R(x) = sum over y of  w(x - y) s(I(x) - I(y))        eq. 9
    s(t) = alpha t, clipped to -1..1                     eq. 3
    w(d) = 1 / |d|, or uniform, or a Gaussian            eq. 8

The result is R stretched to 0..1 (eq. 4). ``grid.py`` computes R on a coarse grid of intensity
levels. This module has the paper's own two algorithms, as sums of convolutions.
"""

from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from bigenhance._errors import InputError
from bigenhance._numerics.jit import Floats
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.weights import Gaussian, InverseDistance
from bigenhance._numerics.windows import Window
from bigenhance.steps._ace import grid as ace_grid
from bigenhance.steps._ace import slope
from bigenhance.steps._shared import normalize
from bigenhance.steps._shared.base import Length, Step, in_pixels
from bigenhance.steps._shared.convolution import Terms, convolve
from bigenhance.steps._shared.normalize import Line
from bigenhance.steps._shared.recipe import Image

_MOST_CONVOLUTIONS = 2**18  # for one image: each convolution is a task


class Ace(Step):
    """Automatic Color Enhancement (Getreuer 2012): local contrast and a neutral colour balance.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> backlit = np.uint8([[10, 20], [30, 250]])
    >>> bigenhance.ace(backlit, weight="uniform").tolist()
    [[0, 33], [65, 255]]
    """

    name: ClassVar[str] = "ace"

    alpha: float = Field(default=5.0, ge=1)
    """The slope. Higher is stronger; the limit is a local histogram equalisation."""
    weight: Literal["inverse_distance", "uniform", "gaussian"] = "inverse_distance"
    """How a pixel's influence falls with distance."""
    sigma: Length | None = None
    """The Gaussian weight's deviation: pixels, or a share of the short side such as `5%`."""
    method: Literal["grid", "levels", "polynomial"] = "grid"
    """`grid` is the fastest and the most accurate. The others are the paper's sections 5 and 4."""
    levels: int | None = Field(default=None, ge=2, le=65536)
    """Intensity levels: 8 for `levels`. `grid` picks its own, and takes this as the least."""
    cells: int | None = Field(default=None, ge=1)
    """The least number of grid cells on the short side. `grid` picks its own."""
    degree: int = Field(default=9, ge=1, le=15)
    """The odd degree of `polynomial`."""
    normalize: Literal["stretch", "gray_world"] = "stretch"
    """`stretch` fills the range (eq. 4); `gray_world` puts a response of zero at mid-grey."""

    @field_validator("degree")
    @classmethod
    def _odd(cls, degree: int) -> int:
        if degree % 2 == 0:
            raise ValueError(f"must be odd, such as {degree + 1}")
        return degree

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.weight == "gaussian" and self.sigma is None:
            raise ValueError("needs 'sigma' with 'weight: gaussian', such as 'sigma: 5%'")
        if self.weight != "gaussian" and self.sigma is not None:
            raise ValueError("uses 'sigma' only with 'weight: gaussian'. Add that, or remove it")
        return self

    def savings(self) -> list[str]:
        verbs = {"levels": "lower", "cells": "lower", "sigma": "change"}
        return [f"{verb} ace.{key}" for key, verb in verbs.items() if getattr(self, key)]

    def recipe(self, image: Image) -> Image:
        response = self._response(image)
        image.note("input_extremes", response.original)
        bounds = normalize.steady_extremes(response.image, response.candidates)
        rule = normalize.stretch if self.normalize == "stretch" else _gray_world
        lines = image.solve("stretch", rule, bounds, response.original)
        return response.rescaled(lines)

    def _response(self, image: Image) -> ace_grid.Response:
        alpha = min(self.alpha, 1e30)  # already the sign function, and still a float32
        weight: ace_grid.Weight = InverseDistance()
        if self.weight == "uniform":
            weight = Gaussian(inf)
        elif self.sigma is not None:
            weight = Gaussian(in_pixels(self.sigma, image.shape))
            image.note("sigma_pixels", weight.sigma)
        if self.method == "grid":
            return ace_grid.respond(image, alpha, weight, self.levels, self.cells)

        terms: Terms
        if self.method == "levels":
            terms = _Levels(alpha, self.levels or 8)
            image.note("levels", terms.count)
        else:
            coefficients, error = slope.minimax(alpha, self.degree)
            terms = _Polynomial(slope.separated(coefficients))
            powers = np.polynomial.chebyshev.cheb2poly(coefficients)
            image.note("polynomial", {"coefficients": powers, "largest_error": error})
        if (count := terms.count * image.channels) > _MOST_CONVOLUTIONS:
            key = "levels" if self.method == "levels" else "degree"
            raise InputError(
                f"ace.{key} asks for {count:,} convolutions of the {image.channels:,} channels, "
                f"past the limit of {_MOST_CONVOLUTIONS:,}; lower it, or use 'method: grid'"
            )
        original = normalize.extremes(image)
        return ace_grid.Response(convolve(image, weight, terms, original), original)


def _gray_world(bounds: Floats, original: Floats) -> list[Line]:
    lines = [Line(0, 2 * high, 0.5) if high > 0 else Line.flat(0.5) for _, high in bounds]
    return normalize.keep_constants(lines, original)


@dataclass(frozen=True)
class _Levels(Terms):
    """Section 5: R at evenly spaced levels (eq. 15), interpolated at each pixel's own (eq. 16)."""

    alpha: float
    levels: int

    @property
    def count(self) -> int:
        return self.levels

    def signal(self, tile: Tile, window: Window, channel: int, term: int, known: Any) -> Floats:
        low, high = known[channel].tolist()
        level = low + (high - low) * term / (self.levels - 1)
        return slope.slope(level - tile.values(channel, window), self.alpha)

    def factor(self, tile: Tile, channel: int, term: int, known: Any) -> Floats:
        low, high = known[channel].tolist()
        position = (tile.values(channel) - low) * ((self.levels - 1) / (high - low or 1))
        return np.maximum(1 - np.abs(position - term), 0)


@dataclass(frozen=True)
class _Polynomial(Terms):
    """Section 4: a polynomial in I(x) - I(y) is a sum of products of polynomials (eq. 13)."""

    products: Floats

    @property
    def count(self) -> int:
        return len(self.products)

    def signal(self, tile: Tile, window: Window, channel: int, term: int, known: Any) -> Floats:
        return slope.chebyshev_series(tile.values(channel, window), np.eye(term + 1)[term])

    def factor(self, tile: Tile, channel: int, term: int, known: Any) -> Floats:
        return slope.chebyshev_series(tile.values(channel), self.products[:, term].copy())
