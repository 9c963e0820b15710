"""ACE's response on a level grid: one for the image, or one per block for narrow Gaussians."""

from dataclasses import astuple, dataclass, replace
from functools import partial
from math import ceil, isinf, prod, sqrt
from typing import Any

import numpy as np

from bigenhance._numerics import level_histogram
from bigenhance._numerics.cells import Cells, Patch
from bigenhance._numerics.jit import Floats
from bigenhance._numerics.level_histogram import FINER, Histogram, Levels, LevelSpacing
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.weights import Gaussian, InverseDistance
from bigenhance._numerics.windows import Shape, Window
from bigenhance.steps._ace import slope
from bigenhance.steps._ace.level_grid import Sums, Table
from bigenhance.steps._shared import normalize
from bigenhance.steps._shared.normalize import Line
from bigenhance.steps._shared.recipe import Image, Later

Weight = InverseDistance | Gaussian

_INTERVALS = 18  # the fewest across a channel's range
_UNIFORM_INTERVALS = 512  # the uniform weight needs almost no cells, so levels come cheap
_CELLS = 110  # on the side of a square image, for 1/r
_CELLS_A_SIGMA = 4  # or one fewer, where the grid would be large
_DIRECT_SIGMA = 7.0  # pixels; below it the direct sum is faster than any grid
_MOST_ENTRIES = 2**23  # cells times levels of a global grid, unless the pipeline asks for more
# The standard error that subsampling may add to R, at worst: on random black and white, R spans 2.
_SAMPLING_ERROR = 6e-4
_BATCH_CELLS = 32  # on each side of the grid that is pooled over a batch
_BLOCK = 192  # cells on the side of a local grid, before its margin


@dataclass(frozen=True)
class Response:
    """R of eq. 9 divided by the total weight, and what its normalisation needs."""

    image: Image
    original: Later  # each channel's extremes before the step
    candidates: Later | None = None  # windows that hold R's extremes
    tables: tuple[Image, Any] | None = None  # R is a look-up of this image in these

    def rescaled(self, lines: Later) -> Image:
        if self.tables is None:
            return normalize.rescale(self.image, lines)
        return self.tables[0].map(_look_up, self.tables[1], lines, cost=1.5, rounds=True)


def respond(
    image: Image, alpha: float, weight: Weight, levels: int | None, least_cells: int | None
) -> Response:
    uniform = isinstance(weight, Gaussian) and isinf(weight.sigma)
    intervals = _UNIFORM_INTERVALS if uniform else _INTERVALS
    if sized := isinstance(weight, Gaussian) and not uniform:
        # A local histogram has sharper peaks than the image's, which ``_easing`` does not follow.
        intervals = max(2 * _INTERVALS, min(int(7 * alpha), 128))
    spacing = LevelSpacing(alpha, max(intervals, (levels or 1) - 1))
    side = _cell_side(weight, image.shape, spacing)
    if least_cells:
        side = min(side, min(image.shape) / least_cells)
    cells = Cells.of_side(image.shape, side)
    if isinstance(weight, Gaussian) and weight.sigma < _DIRECT_SIGMA:
        image.note("grid", {"kind": "direct sum", "halo": weight.reach})
        given = image.shape, alpha, weight
        response = image.map(_direct, *given, halo=weight.reach, planes=3, cost=weight.reach**2 / 3)
        return Response(response, normalize.extremes(image))
    if isinstance(weight, Gaussian) and not uniform and _is_local(weight, cells, spacing):
        return _local(image, weight, cells, spacing)
    # A Gaussian has a size in pixels, which means nothing across the images of a batch.
    if image.scope == "image" or (image.scope == "batch" and sized):
        return _global(image, weight, cells, spacing)
    return _pooled(image, weight, cells, spacing)


def _cell_side(weight: Weight, image: Shape, spacing: LevelSpacing) -> float:
    if isinstance(weight, Gaussian):
        side = weight.sigma / _CELLS_A_SIGMA
        if image[0] * image[1] * spacing.most_levels > _MOST_ENTRIES * side**2:
            side = weight.sigma / (_CELLS_A_SIGMA - 1)
        return min(side, max(image) / (16 if isinf(weight.sigma) else 64))
    # The error follows the share of the weight that falls within a cell, whatever the shape.
    side = weight.total(image) / (weight.total((_CELLS, _CELLS)) - 1)
    cells = _MOST_ENTRIES / min(spacing.most_levels, 128)
    return max(side if side >= 2 else 1, sqrt(image[0] * image[1] / cells), max(image) / cells)


def _is_local(weight: Gaussian, cells: Cells, spacing: LevelSpacing) -> bool:
    """Whether to use a grid per block: the global one is large, and outgrows a tile with halo."""
    # A fixed tile here, so that the tile's size does not change the method.
    with_halo = (2048 + 2 * weight.reach) ** 2
    return cells.size * spacing.most_levels > max(_MOST_ENTRIES, with_halo)


def _histograms(
    image: Image, weight: Weight, cells: Cells, spacing: LevelSpacing
) -> tuple[Later, int]:
    """Each channel's histograms on the whole grid, and their size in bytes."""
    # Beside its cells, each level has finer steps: one number each in a histogram, two in a table.
    size = 4 * (cells.size + 2 * FINER) * spacing.most_levels
    one_in = 1 if image.gaps else _subsampling(weight, image.picture.shape)
    image.note("grid", {"kind": "global", "cells": cells.shape, "one_pixel_in": one_in})
    see, merge = partial(_gather, cells, spacing, one_in), partial(_merge, spacing)
    found = image.gather("histogram", see, merge, size=size * image.channels)
    if image.picture != Window.whole(image.shape):  # the cells around it count as missing
        found = image.solve("pad", _padded, found, spacing, cells, size=size * image.channels)
    return found, size


def _global(image: Image, weight: Weight, cells: Cells, spacing: LevelSpacing) -> Response:
    (histograms, size), tasks = _histograms(image, weight, cells, spacing), spacing.usual_levels
    multiplier = image.solve("kernel", _multiplier, weight, cells, memory=40 * cells.size)
    tables, candidates = [], []
    for channel in range(image.channels):
        sums = image.solve("slope", _sums, histograms, channel, multiplier, size=size)
        planes = image.spread("convolve", _convolve, tasks, sums, tasks, size=size)
        given = cells, histograms, channel, planes
        tables.append(image.solve("table", _table, *given, size=size, memory=size))
        candidates.append(image.solve("suspects", _candidates, tables[-1], histograms, channel))
    image.note("levels", image.solve("levels", _level_counts, histograms))
    return Response(
        image.map(_look_up, tables, None, cost=1.5),
        normalize.pooled_extremes(image, image.solve("range", _extremes, histograms)),
        image.solve("windows", _distinct, candidates),
        (image, tables),
    )


def _pooled(image: Image, weight: Weight, cells: Cells, spacing: LevelSpacing) -> Response:
    """Histograms add up, so the sum of a scope's gives one table for all its pictures."""
    common, dtype = cells, "float32"
    if image.scope == "batch":  # whose table goes in every record, and must fit any shape
        side = _BATCH_CELLS
        common, dtype = Cells((side**2, side**2), (side, side)), "float16"
        cells = Cells(image.shape, (min(image.shape[0], side), min(image.shape[1], side)))
    own, size = _histograms(image, weight, cells, spacing)
    original = normalize.pooled_extremes(image, image.solve("range", _extremes, own))
    if cells.shape != common.shape:
        own = image.solve("enlarge", _enlarged, own, common)
    given, size = (weight, common, dtype), size * image.channels
    merge = partial(_merge, spacing)
    parts = image.pool("grid", _table_parts, merge, own, *given, size=size, memory=3 * size)
    tables = image.solve("tables", _tables, Cells(image.shape, common.shape), parts, size=size)
    return Response(image.map(_look_up, tables, None, cost=1.5), original, None, (image, tables))


def _padded(histograms: list[Histogram], spacing: LevelSpacing, cells: Cells) -> list[Histogram]:
    return [level_histogram.merge(spacing, [own], Window.whole(cells.shape)) for own in histograms]


def _enlarged(histograms: list[Histogram], cells: Cells) -> list[Histogram]:
    """The histograms of an image with fewer pixels than the grid has cells, on that grid."""

    def enlarged(patch: Patch) -> Patch:
        sides = zip(patch.window.shape, cells.shape, strict=True)
        rows, columns = (np.arange(count) * n // count for n, count in sides)
        values = patch.values[..., rows[:, np.newaxis], columns]
        return Patch(Window.whole(cells.shape), np.ascontiguousarray(values))

    return [
        replace(own, weights=enlarged(own.weights), low=enlarged(own.low), high=enlarged(own.high))
        for own in histograms
    ]


def _table_parts(
    histograms: list[Histogram], weight: Weight, cells: Cells, dtype: str
) -> list[list[Any]]:
    """Each channel's table, as plain numbers and arrays."""
    multiplier, parts = _multiplier(weight, cells), []
    for own in histograms:
        table = Table.of(cells, own, [Sums.of(own, multiplier).convolve()], eased=True)
        parts.append([[*astuple(table.levels)], table.responses.values.astype(dtype), table.easing])
    return parts


def _tables(cells: Cells, parts: list[list[Any]]) -> list[Table]:
    window = Window(-1, -1, cells.shape[0] + 1, cells.shape[1] + 1)
    return [
        Table(cells, Levels(*levels), Patch(window, np.asarray(responses, np.float32)), easing)
        for levels, responses, easing in parts
    ]


def _subsampling(weight: Weight, image: Shape) -> int:
    """n, such that counting one pixel in n keeps R's error within ``_SAMPLING_ERROR``."""
    allowed = 1 + _SAMPLING_ERROR**2 * weight.neighbours(image)
    return next((one_in for one_in in (16, 8, 4) if one_in <= allowed), 1)


def _gather(
    cells: Cells, spacing: LevelSpacing, one_in: int, tile: Tile, window: Window
) -> list[Histogram]:
    given = tile.span, window, cells, spacing
    return [level_histogram.gather(plane, *given, one_in=one_in) for plane in tile.samples]


def _merge(spacing: LevelSpacing, parts: list[list[Histogram]]) -> list[Histogram]:
    return [level_histogram.merge(spacing, channel) for channel in zip(*parts, strict=True)]


def _multiplier(weight: Weight, cells: Cells) -> Floats:
    return weight.on_cells(cells).astype(np.float32)


def _sums(histograms: list[Histogram], channel: int, multiplier: Floats) -> Sums:
    return Sums.of(histograms[channel], multiplier)


def _convolve(parts: range, sums: Sums, count: int) -> list[Floats]:
    """Convolve the levels of ``parts``. Their number varies, so a part may have two, or none."""
    start, stop = (end * sums.slopes.shape[2] // count for end in (parts.start, parts.stop))
    return [sums.convolve(slice(start, stop))] if start < stop else []


def _table(cells: Cells, histograms: list[Histogram], channel: int, planes: list[Floats]) -> Table:
    return Table.of(cells, histograms[channel], planes, eased=True)


def _level_counts(histograms: list[Histogram]) -> list[int]:
    return [histogram.levels.count for histogram in histograms]


def _extremes(histograms: list[Histogram]) -> Floats:
    return np.array([histogram.extremes for histogram in histograms], np.float32)


def _candidates(table: Table, histograms: list[Histogram], channel: int) -> list[Window]:
    return table.candidates(histograms[channel])


def _distinct(candidates: list[list[Window]]) -> list[Window]:
    return sorted({window for windows in candidates for window in windows})


def _look_up(
    tile: Tile,
    window: Window,
    tables: list[Table],
    lines: list[Line] | None,
    into: Tile | None = None,
) -> Tile:
    result = into or tile.blank(window)
    for c, table in enumerate(tables):
        ramp = [lines[c].ramp(result)] if lines else []
        table.look_up(tile.samples[c], tile.span, window, result.samples[c], *ramp)
    return result


def _local(image: Image, weight: Gaussian, cells: Cells, spacing: LevelSpacing) -> Response:
    # The Gaussian's reach from the cells that a pixel blends, and a cell for rounding each.
    margin = ceil(weight.reach / min(cells.sides)) + 2
    halo = ceil((margin + 1) * max(cells.sides))
    image.note("grid", {"kind": "local", "cells": cells.shape, "halo": halo})
    original = normalize.extremes(image)
    across = min(_BLOCK, image.tile / min(cells.sides)) + 2 * margin
    entries = spacing.most_levels * prod(min(n, across) for n in cells.shape)
    response = image.map(
        partial(_local_look_up, weight, cells, spacing, margin),
        original,
        halo=halo,
        planes=1 + 5 * entries / prod(min(n, image.tile + 2 * halo) for n in image.shape),
        cost=10,
    )
    return Response(response, original)


def _local_look_up(
    weight: Gaussian,
    cells: Cells,
    spacing: LevelSpacing,
    margin: int,
    tile: Tile,
    window: Window,
    original: Floats,
) -> Tile:
    result = tile.blank(window)
    for block in cells.covering(window).split((_BLOCK, _BLOCK)):
        around = block.grown(margin, cells.shape)
        seen, own = tile.crop(cells.pixels(around)), cells.pixels(block).overlap(window)
        assert own is not None
        multiplier = weight.on_cells(cells, around.shape).astype(np.float32)
        inner, out = seen.crop(own), np.empty(own.shape, np.float32)
        for channel, (low, high) in enumerate(np.nan_to_num(original).tolist()):
            histogram = level_histogram.gather(
                seen.samples[channel], tile.span, seen.window, cells, spacing, high - low
            )
            planes = [Sums.of(histogram, multiplier).convolve()]
            # No easing: it follows a block's own histogram, so it would leave seams between blocks.
            table = Table.of(cells, histogram, planes, eased=False)
            table.look_up(inner.samples[channel], tile.span, own, out)
            result.samples[channel][own.within(window)] = out
    return result


def _direct(tile: Tile, window: Window, image: Shape, alpha: float, weight: Gaussian) -> Tile:
    result = tile.blank(window)
    for channel, out in enumerate(result.samples):
        values = tile.values(channel)
        out[...] = slope.direct_response(values, tile.window, window, image, alpha, weight)
    return result
