"""A small copy of an image: from its pyramid, or else from one pass over all of it."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, floor, log2, prod
from typing import Any

import dask.system
import numpy as np

from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.memory import check_fit_here
from bigenhance._engine.planning.stages import Stage
from bigenhance._engine.runner import OnThreads
from bigenhance._engine.samples import Decoder
from bigenhance._engine.surveys import Walk
from bigenhance._formats.base import Header, Level, Samples, Source
from bigenhance._numerics.areas import Shares, area_sums
from bigenhance._numerics.cells import Patch, paste
from bigenhance._numerics.halve import highest
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Shape, Window

_AT_ONCE = 2**27  # samples in the pieces of all threads, unless one block is larger


def read_reduced(
    source: Source,
    frame: int,
    side: int,
    window: Window | None = None,
    decoder: Decoder | None = None,
) -> Samples:
    """A window as ``(c, y, x)`` stored samples, averaged to a long side of at most ``side``.

    Samples that ``decoder`` finds missing or transparent are left out of the means.
    """
    # Means need no black and white, which some sample types do not have.
    decoder = decoder or Decoder(source.header, Span())
    full = source.header.axes.image
    window = window or Window.whole(full)
    shape = reduced_shape(window.shape, side)

    def suffices(level: Level) -> bool:
        # Means of means are blurred, unless the cells are the level's pixels or hold several.
        own = covered(level, full, window).shape
        return own == shape or (own[0] >= 2 * shape[0] and own[1] >= 2 * shape[1])

    ample = filter(suffices, usable_levels(source, frame, decoder) if shape != window.shape else ())
    level = min(ample, key=lambda level: prod(level.image), default=source.full_level(frame))
    return average(level, full, window, shape, decoder)


def reduced_shape(shape: Shape, side: int) -> Shape:
    """``shape`` scaled down, never up, to a long side of at most ``side``."""
    scale = min(side / max(shape), 1)
    return max(round(shape[0] * scale), 1), max(round(shape[1] * scale), 1)


def usable_levels(source: Source, frame: int, decoder: Decoder) -> list[Level]:
    """The pyramid's levels, or none if nodata is overridden: they would have averaged it in."""
    return list(source.levels(frame)) if decoder.header.nodata == source.header.nodata else []


def in_memory(samples: Samples) -> Level:
    """A ``(c, y, x)`` array as a level."""
    return Level(samples.shape[1:], lambda window: samples[:, *window.slices], (1, 1))


def covered(level: Level, full: Shape, window: Window) -> Window:
    """The pixels of a level under a window of the full image."""
    (top, bottom), (left, right) = _edges(level, full, window, (1, 1))
    return Window(floor(top), floor(left), ceil(bottom), ceil(right))


def average(
    level: Level,
    full: Shape,
    window: Window,
    shape: Shape,
    decoder: Decoder,
    watch: Callable[[Tile], None] | None = None,
) -> Samples:
    """A window of the full image as means of a level's pixels, which are each read once.

    ``watch`` is called with each piece that is read, on any thread.
    """
    header, area = decoder.header, covered(level, full, window)
    channels = header.axes.channels
    precision = _precision(header)
    sums = 0 if area.shape == shape else (1 + decoder.gaps) * precision.itemsize
    block = 0 if level.stream else prod(map(min, level.block, area.shape))
    check_room(header, prod(shape) * sums + (prod(shape) + block) * header.dtype.itemsize)
    walk = Walk(level, area, decoder)
    if area.shape == shape:
        copy = np.empty((channels, *shape), header.dtype)

        def place(tile: Tile) -> None:
            copy[:, *tile.window.within(area)] = tile.samples

        _walked(walk, place, watch)
        return copy
    summed = _Summed(_edges(level, full, window, shape), decoder, precision)
    return _means(_walked(walk, summed, watch).values, header)


def means_of(samples: Samples, shape: Shape, decoder: Decoder) -> Samples:
    """``(c, y, x)`` stored samples averaged to ``shape``, in this thread."""
    whole = Window.whole(samples.shape[1:])
    if whole.shape == shape:
        return samples
    edges = _edges(in_memory(samples), whole.shape, whole, shape)
    summed = _Summed(edges, decoder, _precision(decoder.header))
    return _means(summed(Tile(whole, samples)).values, decoder.header)


def _precision(header: Header) -> np.dtype[Any]:
    return np.dtype(np.float32 if header.dtype.itemsize <= 2 else np.float64)


def _walked(walk: Walk, summarise: Callable[[Tile], Any], watch: Any) -> Any:
    def each(tile: Tile) -> Any:
        if watch:
            watch(tile)
        return summarise(tile)

    graph, piece = Graph("", retry=False), prod(walk.piece) * walk.decoder.header.axes.channels
    walk.add(graph, "reduce", each, paste, counted=False)
    threads = min(dask.system.CPU_COUNT, max(_AT_ONCE // piece, 1))
    [(_, result)] = OnThreads(threads)([graph])
    return result


def check_room(header: Header, channel_bytes: int) -> None:
    """Refuse a picture that does not fit in memory, at ``channel_bytes`` for each channel."""
    advice = "convert the input to one with fewer channels, or with smaller tiles or chunks"
    check_fit_here([Stage("picture", 1, header.axes.channels * channel_bytes, advice=advice)])


def _edges(level: Level, full: Shape, window: Window, shape: Shape) -> list[Samples]:
    """Along each axis, where the window's cells begin and end in a level's pixels."""
    edges = []
    for part, cells, whole, own in zip(window.slices, shape, full, level.image, strict=True):
        # Halving an odd length leaves a part of a pixel over, or drops it.
        power = 2 ** round(log2(whole / own))
        scale = power if abs(whole / power - own) < 1 else whole / own
        start, stop = part.start / scale, part.stop / scale
        edges.append(np.linspace(start if start < own else own - 1, min(stop, own), cells + 1))
    return edges


@dataclass(frozen=True)
class _Summed:
    """Sums a piece into cells: its samples and, if any may be missing, their weights."""

    edges: list[Samples]
    decoder: Decoder
    precision: np.dtype[Any]

    def __call__(self, tile: Tile) -> Patch:
        rows, columns = (
            Shares.of(edges, part, self.precision)
            for edges, part in zip(self.edges, tile.window.slices, strict=True)
        )
        header, sums = self.decoder.header, []
        opacity = None
        if header.alpha is not None and not header.premultiplied:
            opacity = np.nan_to_num(self.decoder.opacity(tile.samples)).clip(0, 1)
        for channel, plane in enumerate(tile.samples):
            planes = [plane]
            if self.decoder.gaps:
                is_alpha = channel == header.alpha
                weight = np.isfinite(plane) if is_alpha else ~self.decoder.unmeasured(plane)
                plane = np.where(weight, plane, 0).astype(self.precision, copy=False)
                if opacity is not None and not is_alpha:
                    plane, weight = plane * opacity, weight * opacity
                planes = [plane, weight]
            sums.append([area_sums(part, rows, columns) for part in planes])
        cells = Window(rows.cells.start, columns.cells.start, rows.cells.stop, columns.cells.stop)
        return Patch(cells, np.array(sums).swapaxes(0, 1))


def _means(totals: Samples, header: Header) -> Samples:
    """Turn sums into means of the stored type. A cell is missing only if all its pixels are."""
    dtype, means, whole = header.dtype, totals[0], header.dtype.kind != "f"
    empty = totals[1] == 0 if len(totals) > 1 else None
    if empty is not None:
        np.divide(means, totals[1], out=means, where=~empty)
    limits: Any = np.iinfo(dtype) if whole else np.finfo(dtype)
    top = highest(dtype)
    means.clip(limits.min, top, out=means)
    samples = (np.rint(means, out=means) if whole else means).astype(dtype)
    if header.nodata is not None:
        with np.errstate(over="ignore"):
            mark = dtype.type(header.nodata)
        if whole:
            beside = mark + 1 if mark < top else mark - 1
        else:
            beside = np.nextafter(mark, dtype.type(mark == 0))
        for channel, plane in enumerate(samples):
            if channel != header.alpha:
                plane[plane == mark] = beside
    if empty is not None and (header.nodata is not None or not whole):
        samples[empty] = np.nan if header.nodata is None else mark
    return samples
