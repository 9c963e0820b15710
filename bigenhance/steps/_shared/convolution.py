"""The one global convolution that all methods share.

An image that fits in a tile gets an exact DCT. A larger one gets the near/far split: one pass
pools it onto a coarse grid, the grid is solved, and each tile adds its own near part.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bigenhance._numerics import dct
from bigenhance._numerics.cells import Patch, paste
from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.near_far import Split, add_interpolated, pool_by_splines
from bigenhance._numerics.tiles import Tile, fill_in_bands
from bigenhance._numerics.weights import Kernel
from bigenhance._numerics.windows import Shape, Window
from bigenhance.steps._shared.recipe import Image, Later

_BAND = 2**16  # pixels combined at a time


class Terms:
    """What to convolve, and how to sum the results.

    Each channel becomes the sum over k of ``factor(k) * (kernel * signal(k))``, as in both of
    ACE's algorithms; a Poisson solve has one term. ``known`` is what the step measured before.
    """

    halo = 0  # the margin, in pixels, that ``signal`` needs
    channels: int | None = None  # how many of the first channels to convolve; None for all
    # If true, the result is an average over the samples present. If not, missing samples are 0.
    averages = True

    @property
    def count(self) -> int:
        return 1

    def signal(self, tile: Tile, window: Window, channel: int, term: int, known: Any) -> Floats:
        """The float32 plane to convolve, on ``window``. It may be NaN where the tile is NaN."""
        return tile.values(channel, window)

    def factor(self, tile: Tile, channel: int, term: int, known: Any) -> Floats | None:
        """What to multiply a convolved term by; None is 1."""
        return None

    def finish(self, tile: Tile, channel: int, total: Floats, known: Any) -> None:
        """Turn the sum into the channel's result, in place."""


def convolve(image: Image, kernel: Kernel, terms: Terms, known: Later | None) -> Image:
    last = _prepare(image, kernel, terms, known)
    return image.map(
        last.transform, *last.given, halo=last.halo, planes=last.planes, cost=last.cost
    )


def convolve_each(image: Image, kernels: Sequence[Kernel], terms: Terms) -> Callable[..., Image]:
    """Convolve with each kernel. Returns a function of ``combine, *given`` that makes an image.

    ``combine`` gets a band of the image, a list with a band of each result, and ``given``.
    """
    maps = [_prepare(image, kernel, terms, None) for kernel in kernels]
    return lambda combine, *given: image.map(
        partial(_combined, combine, [each.transform for each in maps]),
        [each.given for each in maps],
        *given,
        halo=max(each.halo for each in maps),
        planes=max(each.planes for each in maps) + len(maps) * image.channels,
        cost=sum(each.cost for each in maps) + 10,
    )


def _combined(
    combine: Any, transforms: Any, tile: Tile, window: Window, for_each: Any, *given: Any
) -> Tile:
    results = [run(tile, window, *own) for run, own in zip(transforms, for_each, strict=True)]

    def samples(band: Window) -> Array:
        combined: Tile = combine(tile.crop(band), [result.crop(band) for result in results], *given)
        return combined.samples

    return fill_in_bands(tile.blank(window), _BAND, samples)


class _LastMap(NamedTuple):
    """What is left to do for each tile, once a convolution's passes and solves are declared."""

    transform: Callable[..., Tile]
    given: list[Any]
    halo: int
    planes: float
    cost: float


def _prepare(image: Image, kernel: Kernel, terms: Terms, known: Later | None) -> _LastMap:
    plan = _Sum(terms, image.gaps, terms.channels or image.channels)
    if max(image.shape) <= image.tile:
        image.note("convolution", {"method": "whole"})
        return _whole(image, kernel, plan, known)
    split = Split.choose(kernel, image.shape, plan.planes * plan.channels)
    image.note(
        "convolution", {"method": "near/far", "cells": split.cells.shape, "halo": split.halo}
    )
    return _tiled(image, split, plan, known)


@dataclass(frozen=True)
class _Sum:
    """The planes to convolve: the terms, and a mask of the samples present if averages need it."""

    terms: Terms
    gaps: bool
    channels: int

    @property
    def planes(self) -> int:
        return self.terms.count + (self.gaps and self.terms.averages)

    def blank(self, window: Window) -> Tile:
        return Tile(window, np.empty((self.channels, *window.shape), np.float32))

    def signal(self, tile: Tile, window: Window, channel: int, plane: int, known: Any) -> Floats:
        if plane == self.terms.count:
            samples = tile.samples[channel][window.within(tile.window)]
            return (samples == samples).astype(np.float32)
        signal = self.terms.signal(tile, window, channel, plane, known)
        return np.where(signal == signal, signal, np.float32(0)) if self.gaps else signal

    def add(
        self, total: Floats | None, done: Floats, tile: Tile, channel: int, plane: int, known: Any
    ) -> Floats:
        """The sum with one more convolved plane, computed in that plane's memory."""
        if plane == self.terms.count:
            assert total is not None
            return np.divide(total, np.maximum(done, np.float32(1e-9), out=done), out=done)
        factor = self.terms.factor(tile, channel, plane, known)
        if factor is not None:
            done *= factor
        if total is not None:
            done += total
        if plane == self.terms.count - 1 and self.gaps:
            done[np.isnan(tile.samples[channel])] = np.nan
        return done


def _whole(image: Image, kernel: Kernel, plan: _Sum, known: Later | None) -> _LastMap:
    plane = 4 * image.shape[0] * image.shape[1]
    whole = image.gather(
        "read", _itself, _only, within=Window.whole(image.shape), size=plane * image.channels
    )
    multiplier = image.solve(
        "kernel", _multiplier, kernel, image.shape, size=plane, memory=8 * plane
    )
    totals = []
    for channel in range(plan.channels):
        # Each term's task takes the sum so far, so memory does not grow with the terms.
        total = None
        for term in range(plan.planes):
            given = plan, whole, multiplier, channel, term, total, known
            total = image.solve("convolve", _whole_term, *given, size=plane, memory=4 * plane)
        totals.append(total)
    return _LastMap(_cut, [plan, totals, known], 0, 2, 0.5)


def _itself(tile: Tile, window: Window) -> Tile:
    return Tile(window, np.array(tile.samples), tile.span)


def _only(parts: list[Tile]) -> Tile:
    [tile] = parts
    return tile


def _multiplier(kernel: Kernel, shape: Shape) -> Floats:
    return kernel.whole(shape).astype(np.float32)


def _whole_term(
    plan: _Sum, tile: Tile, multiplier: Floats, channel: int, term: int, total: Any, known: Any
) -> Floats:
    done = dct.convolve(plan.signal(tile, tile.window, channel, term, known), multiplier)
    return plan.add(total, done, tile, channel, term, known)


def _cut(tile: Tile, window: Window, plan: _Sum, totals: list[Floats], known: Any) -> Tile:
    result = plan.blank(window)
    for channel, out in enumerate(result.samples):
        out[...] = totals[channel][window.slices]
        plan.terms.finish(tile, channel, out, known)
    return result


def _tiled(image: Image, split: Split, plan: _Sum, known: Later | None) -> _LastMap:
    grid, count = 4 * split.cells.size, plan.channels * plan.planes
    far = None
    if split.kernel.reaches_far(split.blur):
        pooled = image.gather(
            "pool",
            _pool,
            paste,
            split,
            plan,
            known,
            halo=plan.terms.halo,
            within=Window.whole(image.shape),
            planes=4,
            size=count * grid,
        )
        multiplier = image.solve("kernel", Split.far_multiplier, split, size=grid, memory=8 * grid)
        far = image.spread("convolve", _far, count, pooled, multiplier, size=count * grid)
    return _LastMap(
        partial(_near_and_far, split, plan),
        [far, known],
        halo=split.halo + plan.terms.halo,
        planes=10 if split.halo else 4,
        cost=plan.planes * (14 if split.halo else 1),
    )


def _pool(tile: Tile, window: Window, split: Split, plan: _Sum, known: Any) -> Patch:
    patches = [
        pool_by_splines(plan.signal(tile, window, channel, plane, known), window, split.cells)
        for channel in range(plan.channels)
        for plane in range(plan.planes)
    ]
    return Patch(patches[0].window, np.stack([patch.values for patch in patches]))


def _far(planes: range, pooled: Patch, multiplier: Floats) -> list[Floats]:
    return [dct.convolve(pooled.values[plane], multiplier) for plane in planes]


def _near_and_far(
    split: Split, plan: _Sum, tile: Tile, window: Window, far: list[Floats] | None, known: Any
) -> Tile:
    outer = window.grown(split.halo, split.cells.image)
    # A view is enough: the terms copy only the channel that they work on.
    own = Tile(window, tile.samples[:, *window.within(tile.window)], tile.span)
    result = plan.blank(window)
    for channel, out in enumerate(result.samples):
        total = None
        for plane in range(plan.planes):
            done = out if plane == plan.planes - 1 else np.empty_like(out)
            if split.halo:
                split.near(plan.signal(tile, outer, channel, plane, known), outer, window, done)
            else:
                done[...] = 0
            if far:
                grid = Patch(Window.whole(split.cells.shape), far[channel * plan.planes + plane])
                add_interpolated(grid, window, split.cells, done)
            total = plan.add(total, done, own, channel, plane, known)
        plan.terms.finish(own, channel, out, known)
    return result
