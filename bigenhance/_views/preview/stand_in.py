"""A copy of a large image that is small enough to enhance at once, and has its statistics.

A pyramid that disagrees with the pixels that are sampled at full size is not used. Nor is one that
was made without knowing ``input.nodata``.
"""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from bigenhance._engine.reduced import average, covered, usable_levels
from bigenhance._engine.runner import OnThreads, results_of
from bigenhance._engine.samples import Decoder, surveyed_span
from bigenhance._formats.base import Level, Samples
from bigenhance._numerics.areas import Shares, area_sums
from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Shape, Window, rescaled
from bigenhance._views.preview import texture
from bigenhance._views.preview.full_size import FullSizeSamples, probes
from bigenhance._views.preview.subject import Subject
from bigenhance._views.preview.texture import CELL, GROUP, Texture

READ_WHOLE = 2**28  # samples; up to this many take about as long to read as to probe
_COARSEST = 0.75  # of the copy's resolution, for a level to be used
_RIM = 2  # pixels of the copy, inside a region's edge, that may hold some of what is outside
_MOST_DRIFT = 0.02  # of the range: how far a pyramid's tones may be from the image's
_MOST_LOST = 0.04  # of a channel's range: the deviation of detail that a copy can do without
_log = logging.getLogger("bigenhance")


@dataclass(frozen=True)
class StandIn:
    means: Samples  # as stored
    region: Window  # in the copy
    span: Span  # of the stored samples
    peak: float  # the greatest of them
    values: Floats  # the colours on the 0..1 scale, with texture and extremes in the region
    planted: Array  # as ``texture.plant`` lists them
    caveats: tuple[str, ...] = ()


def stand_in(subject: Subject, view: Window, region: Window, shape: Shape, rough: bool) -> StandIn:
    """Reduce ``view`` to ``shape``, in whole cells. With ``rough``, texture is put back."""
    source, decoder = subject.source, subject.decoder
    full, image = source.full_level(subject.frame), source.header.axes.image
    maker = _Maker(decoder, full, view, region, shape, rough, subject.probed_share)
    if prod(view.shape) * source.header.axes.channels > READ_WHOLE:
        levels = [
            level
            for level in usable_levels(source, subject.frame, decoder)
            if max(covered(level, image, view).shape) >= _COARSEST * max(shape)
        ]
        if not levels:
            _log.info("there is no pyramid to use, so the whole image is read")
        elif made := maker.from_level(min(levels, key=lambda level: prod(level.image))):
            return made
        else:
            _log.warning("the input's pyramid does not match its image, which is read instead")
    return maker.from_all()


@dataclass(frozen=True)
class _Maker:
    decoder: Decoder
    full: Level
    view: Window
    region: Window
    shape: Shape
    rough: bool
    probed_share: float

    @property
    def inside(self) -> Window:
        top, left, bottom, right = rescaled(self.region, self.view, Window.whole(self.shape))
        return Window(min(top, bottom - 1), min(left, right - 1), bottom, right)  # never empty

    def from_all(self) -> StandIn:
        seen = FullSizeSamples(self.decoder, self.view, self.region, self.shape)
        means = average(self.full, self.full.image, self.view, self.shape, self.decoder, seen.see)
        copy = self._plain(means, seen)
        return self._restored(copy, seen, self._compared(copy, seen))

    def from_level(self, level: Level) -> StandIn | None:
        """The copy from a pyramid level, or None if the level does not match the image."""
        seen = FullSizeSamples(self.decoder, self.view, self.region, self.shape)
        means = average(level, self.full.image, self.view, self.shape, self.decoder)
        copy = self._plain(means, seen)
        windows = probes(
            self.full,
            len(means),
            [*seen.patches],
            copy.values,
            self.view,
            self.region,
            self.probed_share,
        )
        if not windows:
            caveat = (
                "the input's full-size pixels are too slow to sample, so the run will be somewhat "
                "less contrasty. For a closer preview, convert it to zarr or a tiled TIFF"
            )
            return replace(copy, caveats=(caveat,))

        def look(window: Window) -> None:
            seen.see(Tile(window, self.full.read(window)))

        _on_threads(look, windows)
        if self.decoder.needs_survey:
            copy = self._plain(means, seen)
        compared = self._compared(copy, seen)
        shifts = [patch[0][np.isfinite(patch[0])] for patch in compared]
        drifts = [abs(shift.mean()) for shift in shifts if shift.size]
        if drifts and np.mean(drifts) > _MOST_DRIFT:
            return None
        return self._restored(copy, seen, compared)

    def _plain(self, means: Samples, seen: FullSizeSamples) -> StandIn:
        decoder, inside = self.decoder, self.inside
        own = Tile(Window.whole(self.shape), means)
        ends = seen.extremes[np.isfinite(seen.extremes)]
        low, high = ends.min(initial=np.inf), ends.max(initial=-np.inf)
        if decoder.needs_survey or not ends.size:
            least, greatest = decoder.survey(own.crop(self._core), self._core)
            low, high = min(low, least), max(high, greatest)
        span = surveyed_span((float(low), float(high))) if decoder.needs_survey else decoder.span

        values = np.empty((len(decoder.colours), *self.shape), np.float32)

        def fill(band: Window) -> None:
            values[:, *band.slices] = self._values(own.crop(band), span)

        _on_threads(fill, own.window.split((256, self.shape[1])))
        if self.region != self.view:
            core = self._core
            rims = [(core[n] - inside[n], inside[n + 2] - core[n + 2]) for n in (0, 1)]
            values[:, *inside.slices] = np.pad(values[:, *core.slices], [(0, 0), *rims], "edge")
            outside = np.ones(self.shape, bool)
            outside[inside.slices] = False
            values[:, outside] = np.nan
        return StandIn(means, inside, span, float(high), values, np.empty((0, 5), np.intp))

    @property
    def _core(self) -> Window:
        """The region in the copy, less the rim along each edge that is not the view's."""
        inside = self.inside
        rim = min(_RIM, (min(inside.shape) - 1) // 2)
        steps = np.not_equal(self.region, self.view) * (rim, rim, -rim, -rim)
        return Window(*np.add(inside, steps).tolist())

    def _values(self, stored: Tile, span: Span) -> Floats:
        tile = self.decoder.decode(stored, stored.window, span)
        return tile.span.values(tile.samples)

    def _compared(self, copy: StandIn, seen: FullSizeSamples) -> list[Floats]:
        """For each patch's whole cells, as ``(3, c, cell)``: how far the copy's mean is from the
        image's, the image's variance, and the copy's."""
        compared = []
        for window, patch in seen.patches.items():
            shares, cells = [], []
            for part, view, own in zip(window.slices, self.view.slices, self.shape, strict=True):
                edges = np.linspace(view.start, view.stop, own // CELL + 1)
                held = np.flatnonzero((edges >= part.start) & (edges <= part.stop))
                if len(held) > 1:
                    shares.append(Shares.of(edges[held], part, np.dtype(float)))
                    cells.append(slice(CELL * held[0], CELL * held[-1]))
            if len(shares) < 2:
                continue
            fine = self._values(Tile(window, patch), copy.span).astype(float)
            coarse = copy.values[:, *cells].astype(float)
            mean, square = (np.array([area_sums(p, *shares) for p in v]) for v in (fine, fine**2))
            own_mean, own_square = texture.cell_means(coarse), texture.cell_means(coarse**2)
            found = np.stack([own_mean - mean, square - mean**2, own_square - own_mean**2])
            compared.append(found.reshape(3, len(fine), -1))
        return compared

    def _restored(self, copy: StandIn, seen: FullSizeSamples, compared: list[Floats]) -> StandIn:
        values = copy.values
        cells = np.concatenate([np.empty((3, len(values), 0)), *compared], axis=2)
        textures = list(map(Texture.fitted, cells[1], cells[2].clip(0)))
        extremes = ((seen.extremes - copy.span.black) / copy.span.width).clip(0, 1)
        ends = zip((np.fmin, np.fmax), extremes, strict=True)
        bounds = np.stack(
            [
                outer(*(outer.reduce(part, axis=(1, 2)) for part in (end, values)))
                for outer, end in ends
            ],
            axis=1,
        )

        def restore(row: int) -> Array:
            band = values[:, row * GROUP : (row + 1) * GROUP]
            if self.rough:
                texture.roughen(band, textures, bounds)
            return texture.plant(band, extremes[:, :, row]) + row * GROUP * np.array(
                [0, 1, 0, 1, 0]
            )

        planted = _on_threads(restore, range(extremes.shape[2]))
        peak = np.fmax.reduce(seen.extremes, axis=None, initial=copy.peak)
        copy = replace(copy, peak=float(peak), planted=np.concatenate(planted))
        lost = np.ma.masked_invalid(cells[1] - cells[2]).mean(axis=1).filled(0)
        if (lost > np.maximum(_MOST_LOST * np.diff(bounds)[:, 0], 1e-4) ** 2).any():
            caveat = (
                "much of this picture's contrast is in detail that a reduced copy lacks, "
                "so the run's tones may differ by several grey levels"
            )
            return replace(copy, caveats=(caveat,))
        return copy


def _on_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    return results_of(OnThreads.of_all_cores(), "preview", (partial(function, i) for i in items))
