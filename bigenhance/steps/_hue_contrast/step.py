"""Hue-preserving contrast enhancement (Pierre, Aujol, Bugeau, Steidl and Ta 2016, eqs. 2 and 8).

A colour u0 with intensity I0 becomes u = (u0 / I0) x + d, with intensity I. Within 0..1, and as
means over the pixels, x and d minimise

    (I - I0)^2 / 2  +  (C(I) - contrast C(I0))^2 / (2 fidelity C(I0))
      +  hue_coupling H(x) / 2  +  offset_penalty d^2 / 2  +  w TV(u)

C is the contrast within a Gaussian, H is how much x differs between channels, and TV is the total
variation. w is ``denoise`` x noise x (1 - contrast^-1/2) / 2, and at most 0.02. The paper does not
say how C is normalised, and its constants leave the range and TV terms almost idle. A pixel that
lacks a channel is kept. docs/methods/papers.md gives the departures from the paper.

The contrast term is solved on a level grid, and the rest tile by tile. The grid knows nothing of
colour or total variation, so trial passes measure what those do, as a change to the grid's input.
That change hardly depends on the gain, which is why two trials are enough.
"""

from math import sqrt
from operator import attrgetter
from typing import ClassVar

import numpy as np
from pydantic import Field

from bigenhance._errors import InputError
from bigenhance._numerics.jit import Floats
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window
from bigenhance.steps._hue_contrast import hue, noise
from bigenhance.steps._hue_contrast.contrast import FLAT, MOST_GAIN, Histograms, Layout, Pull
from bigenhance.steps._shared.base import Length, Step, in_pixels
from bigenhance.steps._shared.recipe import MIDDLE, Image

_TRIALS = 2
_UNCONVERGED = 0.02  # the share of samples that a trial may leave unsettled: it needs only averages
_NOISE_SHARE = 0.5  # with this, `denoise: 1` leaves white noise in flat areas about as it was
_MOST_VARIATION = 0.02  # stronger smoothing would reach past the halo
_NEAR = 0.03  # a contrast this close to the target, as a share of it, counts as reached
_HARSH = 2.5  # warn if the gain is over this many times that of a linear stretch


class HueContrast(Step):
    """Hue-preserving contrast (Pierre et al. 2016): more local contrast, with the colours kept.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> stripes = np.tile([0.48, 0.52], (40, 20))
    >>> result = bigenhance.hue_contrast(stripes, contrast=4)
    >>> result[20, 20:22].round(2).tolist()
    [0.46, 0.54]
    """

    name: ClassVar[str] = "hue_contrast"

    contrast: float = Field(default=2.0, ge=1, le=100)
    """The target, c: the result's contrast over the input's. Detail grows by about its root."""
    scale: Length = "5%"
    """The deviation of the Gaussian within which contrast is measured. Broader shading is kept."""
    fidelity: float = Field(default=0.1, ge=0, le=1e6)
    """How much staying near the input counts against reaching the target (the paper's beta)."""
    hue_coupling: float = Field(default=10.0, ge=0.1, le=1e4)
    """The cost of scaling a pixel's channels differently (mu). Lower lets hues give way."""
    offset_penalty: float = Field(default=1.0, ge=0.1, le=1e4)
    """The cost of adding grey, d (lambda). Lower lets full colours brighten by turning paler."""
    denoise: float | None = Field(default=None, ge=0, le=4)
    """Total variation, relative to the measured noise. Unless given, 1 for colour, 0 for grey."""

    def savings(self) -> list[str]:
        return ["raise hue_contrast.scale"]

    def recipe(self, image: Image) -> Image:
        if image.channels > 3:
            raise InputError(
                f"hue_contrast needs grey or RGB, but the image has {image.channels} colour "
                "channels. Choose three with input.variable, or set input.alpha_channel: true "
                "if the last is opacity"
            )
        layout = Layout.of(image.shape, in_pixels(self.scale, image.shape))
        denoise = float(image.channels > 1) if self.denoise is None else self.denoise
        halo = hue.HALO if denoise else 0

        histograms = layout.gather(image, "histogram", _gather_input, halo=noise.PATCH)
        before = layout.solve(image, "contrast", _contrast, histograms)
        deviation = image.solve("noise", _deviation, histograms)
        weights = image.solve("weights", self._weights, denoise, deviation)
        pulls = [layout.solve(image, "gain", self._balanced, histograms, before, None)]
        for _ in range(_TRIALS if denoise or image.channels > 1 else 0):
            histograms = layout.gather(image, "trial", _gather_trial, pulls[-1], weights, halo=halo)
            pulls.append(layout.solve(image, "gain", self._balanced, histograms, before, pulls[-1]))
        gain = image.steady(image.solve("limit", _limit, pulls), MIDDLE)
        pull = layout.solve(image, "pull", _pull, histograms, gain)
        result = image.map(_enhance, pull, weights, halo=halo, planes=2, cost=50 if halo else 10)

        after = layout.solve(
            image, "contrast", _contrast, layout.gather(result, "measure", _gather_result)
        )
        reached = image.solve("reached", _ratio, after, before)
        image.note("sigma_pixels", layout.sigma)
        image.note("grid", {"kind": "global", "cells": layout.cells.shape})
        image.note("input_contrast", before)
        image.note("noise", deviation)
        image.note("total_variation", image.solve("variation", attrgetter("variation"), weights))
        image.note("gain", image.solve("gain", np.ndarray.item, gain))
        image.note("contrast_reached", reached)
        image.note("warning", image.solve("warning", self._warning, reached, gain, image.steadied))
        return result

    def _weights(self, denoise: float, deviation: float) -> hue.Weights:
        """The weights of eq. 8. Total variation grows with the noise that the gain will add."""
        variation = denoise * _NOISE_SHARE * deviation * (1 - 1 / sqrt(self.contrast))
        return hue.Weights(self.hue_coupling, self.offset_penalty, min(variation, _MOST_VARIATION))

    def _balanced(
        self, layout: Layout, histograms: Histograms, before: float, last: Pull | None
    ) -> Pull:
        grid, guess = layout.grid(histograms), last.gain if last else None
        return grid.pull(grid.find_gain(before, self.contrast, self.fidelity, guess))

    def _warning(self, reached: float | None, gain: Floats, steadied: bool) -> str | None:
        if reached is None:
            return None
        missed, grown = abs(reached / self.contrast - 1) > _NEAR, gain.item()
        start = f"hue_contrast reached a contrast of {reached:.3g}"
        advice = "Lower 'contrast', set 'max_gain', or leave borders out with input.region"
        if missed and grown >= MOST_GAIN:
            return f"{start}, not {self.contrast:g}: the picture has no room for more. {advice}"
        if missed and not steadied:  # a steadied frame has its neighbours' gain, as asked
            return f"{start}, not {self.contrast:g}: lower 'fidelity', 'denoise' or 'contrast'"
        if grown > _HARSH * sqrt(self.contrast):
            return f"{start} only by raising faint detail {grown:.1f} times. {advice}"
        return None


def _intensity(tile: Tile, window: Window) -> Floats:
    total = tile.values(0, window).clip(0, 1)
    for channel in range(1, len(tile.samples)):
        total += tile.values(channel, window).clip(0, 1)
    total /= np.float32(len(tile.samples))
    return total


def _gather_result(tile: Tile, window: Window, layout: Layout) -> Histograms:
    return layout.histograms(_intensity(tile, window), window)


def _gather_input(tile: Tile, window: Window, layout: Layout) -> Histograms:
    return layout.histograms(_intensity(tile, window), window, noise.count(tile, window))


def _gather_trial(
    tile: Tile, window: Window, layout: Layout, pull: Pull, weights: hue.Weights
) -> Histograms:
    return layout.histograms(hue.solve(tile, window, pull, weights, _UNCONVERGED)[1], window)


def _enhance(tile: Tile, window: Window, pull: Pull, weights: hue.Weights) -> Tile:
    return hue.solve(tile, window, pull, weights)[0]


def _contrast(layout: Layout, histograms: Histograms) -> float:
    return layout.grid(histograms).contrast


def _deviation(histograms: Histograms) -> float:
    return noise.deviation(histograms.noise)


def _pull(layout: Layout, histograms: Histograms, gain: Floats) -> Pull:
    return layout.grid(histograms).pull(gain.item())


def _limit(pulls: list[Pull]) -> Floats:
    """Extrapolate the trials' gains to their limit, by Aitken's method."""
    last, changes = np.array([[pulls[-1].gain]]), np.diff([pull.gain for pull in pulls])
    if len(changes) < 2 or abs(changes[-1]) >= abs(changes[-2]):
        return last
    share = min(changes[-1] / changes[-2], 0.8)
    return (last + changes[-1] * share / (1 - share)).clip(1, MOST_GAIN)


def _ratio(after: float, before: float) -> float | None:
    return after / before if before > FLAT else None
