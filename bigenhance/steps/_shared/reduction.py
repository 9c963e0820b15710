"""``as_megapixels``: a step looks as it does on a reduced copy, with the input's detail.

Most steps only need longer lengths. One that thresholds or balances what grain and fine detail
change is solved on the copy itself, and its result is carried to full size.

Around each pixel of the copy, the result R is fitted as a line a I + b in the input I, as in the
guided filter. Here b takes all that the slope leaves, so the line passes through R. Both are
interpolated, and applied to the full-size input, whose edges and grain so keep their places.
"""

from math import inf, prod, sqrt
from typing import NamedTuple

import numpy as np
import scipy

from bigenhance._numerics.areas import Shares, area_sums
from bigenhance._numerics.cells import Cells, Patch, paste
from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.near_far import add_interpolated
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Shape, Window
from bigenhance.steps._shared.base import Step, restraint_of
from bigenhance.steps._shared.recipe import Image, Later

_FAR_LARGER = 10  # times the pixels that a step's keys suit
_REACH = 1.0  # pixels of the copy: the deviation of the weights of a fit
_FLAT = 0.05  # of a channel's deviation; where it varies less, the slope tends to the usual one


def factor_of(step: Step, image: Shape) -> float:
    """How many times shorter the sides are in the copy that ``as_megapixels`` asks for, or 1."""
    pixels = 1e6 * (restraint_of(step).as_megapixels or inf)
    return max(sqrt(prod(image) / max(pixels, 1)), 1)


def lengthened(step: Step, factor: float) -> Step:
    """The step with its lengths multiplied, in place of ``as_megapixels``."""
    # In a step with no lengths, ``reduced`` can only move places, which must stay.
    if factor == 1 or (not step.lengths() and step.suited_megapixels() == inf):
        return step
    return step.reduced(1 / factor).model_copy(update={"as_megapixels": None})


def previewed(step: Step, factor: float, image: Shape) -> tuple[Step, str | None]:
    """The step for a preview whose sides are ``factor`` times shorter, and any caveat."""
    own = factor_of(step, image)
    if own == 1 or not step.solves_on_copy():
        step = lengthened(step, own)
        return step.reduced(factor), step.caveat(factor, image)
    if own >= factor:  # the preview is large enough to make the same copy
        return step, None
    return step.reduced(factor / own), f"{step.name}.as_megapixels is more than a preview has"


def size_warning(step: Step, image: Shape) -> str | None:
    megapixels, most = prod(image) / 1e6, _FAR_LARGER * max(step.suited_megapixels(), 1)
    if restraint_of(step).as_megapixels or megapixels < most:
        return None
    return (
        f"{step.name}'s lengths or thresholds in pixels suit a far smaller image than this one of "
        f"{megapixels:,.0f} megapixels. For the look of a reduced copy with full detail, give it "
        "'as_megapixels', such as 1"
    )


# --- Solving on a copy ---


class Copy(NamedTuple):
    """Reads a reduced copy as if it were an input."""

    values: Floats

    def read(self, frame: int, window: Window) -> Floats:
        return self.values[:, *window.slices]


def reduce(image: Image, cells: Cells) -> Later:
    """The ``Copy`` of each cell's mean. A cell is missing only if all its pixels are."""
    size = 4 * image.channels * cells.size
    sums = image.gather(
        "reduce",
        _sums,
        paste,
        cells,
        image.gaps,
        within=Window.whole(image.shape),
        planes=6 + 8 * image.channels * cells.size / prod(image.shape),
        size=2 * (1 + image.gaps) * size,
    )
    return image.solve("copy", _means, sums, size=size, memory=3 * size)


def enlarge(image: Image, cells: Cells, copy: Later, result: Later) -> Image:
    """The image that is to ``image`` as the patch ``result`` is to its ``copy``."""
    plane = 4 * cells.size
    size = 2 * image.channels * plane
    lines = image.solve("enlarge", _lines, copy, result, size=size, memory=size + 24 * plane)
    return image.map(_applied, lines, cells, planes=4, cost=4)


def _sums(tile: Tile, window: Window, cells: Cells, gaps: bool) -> Patch:
    # In float64, so that a constant's means round back to it.
    rows, columns = (
        Shares.of(np.linspace(0, pixels, count + 1), part, np.dtype(float))
        for pixels, count, part in zip(cells.image, cells.shape, window.slices, strict=True)
    )
    sums = []
    for values in map(tile.values, range(len(tile.samples))):
        planes = (np.nan_to_num(values), values == values) if gaps else (values,)
        sums.append([area_sums(plane, rows, columns) for plane in planes])
    touched = Window(rows.cells.start, columns.cells.start, rows.cells.stop, columns.cells.stop)
    return Patch(touched, np.array(sums))


def _means(sums: Patch) -> Copy:
    totals, *weights = sums.values.swapaxes(0, 1)
    with np.errstate(invalid="ignore"):
        return Copy((totals / weights[0] if weights else totals).astype(np.float32))


def _lines(copy: Copy, result: Patch) -> list[Floats]:
    return [_fitted(*pair) for pair in zip(copy.values, result.values, strict=True)]


def _fitted(before: Floats, after: Floats) -> Floats:
    """One channel's slopes, less 1, and offsets. Holes take those of the nearest pixel."""
    missing = np.isnan(before + after)
    if missing.all():
        return np.zeros((2, *before.shape), np.float32)
    deviation = before[~missing].std(dtype=float)
    if missing.any():
        nearest = scipy.ndimage.distance_transform_edt(missing, None, False, return_indices=True)
        before, after = before[*nearest], after[*nearest]
    variance, covariance = _covariance(before, before), _covariance(before, after)
    flat = (_FLAT * deviation) ** 2 + 1e-12
    usual = (covariance.mean() + 1e-12) / (variance.mean() + 1e-12)
    slope = np.maximum((covariance + flat * usual) / (variance + flat), 0)
    return np.array([slope - 1, after - slope * before], np.float32)


def _covariance(first: Floats, second: Floats) -> Floats:
    def mean(plane: Array) -> Floats:
        return scipy.ndimage.gaussian_filter(plane, _REACH, output=float)

    return mean(np.multiply(first, second, dtype=float)) - mean(first) * mean(second)


def _applied(tile: Tile, window: Window, lines: list[Floats], cells: Cells) -> Tile:
    result, grid = tile.blank(window), Window.whole(cells.shape)
    for channel, (out, (slopes, offsets)) in enumerate(zip(result.samples, lines, strict=True)):
        out[...] = 1  # so that an unchanged channel keeps its bits
        add_interpolated(Patch(grid, slopes), window, cells, out)
        out *= tile.values(channel)
        add_interpolated(Patch(grid, offsets), window, cells, out)
        out.clip(0, 1, out=out)
    return result
