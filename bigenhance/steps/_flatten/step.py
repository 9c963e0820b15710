"""Divides out uneven light, and nothing else.

With the lighting L that blank paper or a white sheet shows at each place, and its brightest level,

    light' = light level / L

L is held on a coarse grid and interpolated, so the step needs one pass to measure and no scratch.

The grid has 64 x 64 cells for the paper, and up to 256 a side for a field, which may be grey.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import scipy

from bigenhance._errors import InputError
from bigenhance._numerics import light
from bigenhance._numerics.cells import Cells as Grid
from bigenhance._numerics.jit import Array, Floats, kernel
from bigenhance._numerics.pointwise import quantise
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window
from bigenhance.steps._flatten.paper import CELLS, POINTS, Cells, lighting
from bigenhance.steps._shared.base import NamedFile, Step
from bigenhance.steps._shared.lattice import lattice
from bigenhance.steps._shared.recipe import Image

_FIELD_SIDE = 256
_LEVEL = 0.95  # the quantile of the lighting that the whole image is brought to
_MOST_GAIN = 32.0  # in light
_LEAST_PAPER = 0.06  # a share of the cells
_DARKEST = 0.008  # the light of paper; many captures tell more, and may be darker
_WHOLE_PAGE = 0.6  # with less paper than this, what is lighter than it is content, such as a target
_LIGHT_INK = 3.0  # and so is anything this many times as light
_GRAINS, _MOST_GRAIN = 2.5, 0.1  # white lies this many deviations below the paper, or this share

_NO_PAPER = "flatten found no paper, so it leaves the light as it is. Give it a 'field'"
_NOT_WHITE = (
    "flatten does not make the paper white, since that would clip lighter parts of the scan"
)


class Flatten(Step):
    """Divides out uneven light, and keeps plates, washes, faint ink and a black bed.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> page = np.tile(np.linspace(0.6, 0.8, 400), (200, 1))  # lit from the right
    >>> page[50:150, 50:150] /= 2  # a grey plate
    >>> bigenhance.flatten(page)[100, [20, 100, 380]].round(1).tolist()
    [0.8, 0.4, 0.8]
    """

    name: ClassVar[str] = "flatten"

    field: NamedFile | None = None
    """A capture of a white sheet under the same light, at any size. Otherwise the paper serves."""
    paper: Literal["keep", "white"] = "keep"
    """Whether the paper keeps its tone, or one more gain for each channel makes it white."""
    linear: bool = False
    """Whether samples are proportional to light, as a microscope's are, and not sRGB values."""

    def recipe(self, image: Image) -> Image:
        if self.field:
            image = self._lit(image, self._field_gains(image, self.field), image.whole_frame)
            if self.paper == "keep":
                return image
        points = lattice(image, CELLS * POINTS, block=2)
        size = 8 * (2 * image.channels + 1) * CELLS**2
        own = image.solve("cells", self._cells, points, size=size, memory=8 * POINTS**2 * size)
        fit = _Fit(self.paper == "white", self.field is None, self.linear)
        found = image.pool("gains", fit, _joined, own, size=size, memory=2**25 + 128 * size)
        gains, share, warning = (image.solve("part", list.__getitem__, found, n) for n in range(3))
        image.note("paper", share)
        image.note("warning", warning)
        return self._lit(image, gains, image.picture)

    def _lit(self, image: Image, gains: Any, area: Window) -> Image:
        return image.map(_multiplied, gains, area, self.linear, planes=2, cost=2, rounds=True)

    def _light(self, values: Floats) -> Floats:
        return values if self.linear else light.from_srgb(values)

    def _cells(self, points: Floats) -> list[Any]:
        return [list(Cells.of(self._light(points)))]

    def _field_gains(self, image: Image, field: NamedFile) -> Floats:
        sheet = self._light(image.read(field, _FIELD_SIDE))
        if len(sheet) not in (1, image.channels):
            raise InputError(
                f"flatten.field has {len(sheet)} colour channels, and the input {image.channels}"
            )
        if np.isnan(sheet).any() or np.median(sheet) <= sheet.max() / _MOST_GAIN:
            raise InputError(
                f"flatten.field, {field.file}, is not a white sheet: much of it is dark or missing"
            )
        # An odd reflection keeps the slope at the edges.
        padded = np.pad(sheet, ((0, 0), (4, 4), (4, 4)), "reflect", reflect_type="odd")
        sheet = scipy.ndimage.gaussian_filter(padded, (0, 1, 1))[:, 4:-4, 4:-4]
        levels = np.quantile(sheet, _LEVEL, axis=(1, 2), keepdims=True) + 1e-9
        gains = levels / np.maximum(sheet, levels / _MOST_GAIN)
        return np.broadcast_to(gains, (image.channels, *sheet.shape[1:]))


def _joined(parts: list[list[Any]]) -> list[Any]:
    return [capture for part in parts for capture in part]


@dataclass(frozen=True)
class _Fit:
    """From some captures' cells: the gains, the share that is paper, and any warning."""

    whitens: bool
    evens: bool
    linear: bool

    def __call__(self, captures: list[Any]) -> list[Any]:
        cells = Cells(*(_mean(np.array(own)) for own in zip(*captures, strict=True)))
        surface, paper = lighting(cells.ground)
        share = round(float(paper.mean()), 3)
        if share < _LEAST_PAPER or surface[:, paper].max() < (
            _DARKEST if len(captures) == 1 else 1e-6
        ):
            return [np.ones((len(surface), 1, 1), np.float32), 0, _NO_PAPER]
        if not self.evens:
            surface[:] = np.median(surface[:, paper], axis=1).reshape(-1, 1, 1)
        grey = surface.mean(axis=0)
        tint = np.median((surface / grey)[:, paper], axis=1).reshape(-1, 1, 1)
        gains, warning = np.quantile(grey[paper], _LEVEL) * tint / surface, None
        if self.whitens:
            more, warning = _whitening(cells, gains, paper)
            gains *= more
        return [gains.clip(max=_MOST_GAIN).astype(np.float16), share, warning]


def _mean(captures: Floats) -> Floats:
    """Of those that have each cell."""
    counts = np.isfinite(captures).sum(axis=0)
    return np.nansum(captures, axis=0) / np.where(counts, counts, np.nan)


def _whitening(cells: Cells, gains: Floats, paper: Array) -> tuple[Floats, str | None]:
    """The further gain of each channel that makes paper white, and any warning."""
    level = np.median((cells.ground * gains)[:, paper], axis=1)
    white = level * (1 - min(_GRAINS * float(np.median(cells.grain[paper])), _MOST_GRAIN))
    areas, marks = (np.nanquantile(own * gains, 0.998, axis=(1, 2)) for own in cells[::2])
    if (marks > _LIGHT_INK * level).all():
        return np.ones((1, 1, 1)), _NOT_WHITE
    if paper.mean() < _WHOLE_PAGE and (areas > 1.25 * level).any():
        return np.full((1, 1, 1), max(1 / areas.max(), 1)), _NOT_WHITE
    return 1 / np.maximum(white, 1 / _MOST_GAIN).reshape(-1, 1, 1), None


def _multiplied(
    tile: Tile, window: Window, gains: Floats, area: Window, linear: bool, into: Tile | None = None
) -> Tile:
    """Multiply the light by gains on a grid over an area. Beyond it, they are as at its edge."""
    grid, result = Grid(area.shape, gains.shape[1:]), into or tile.blank(window)
    places = grid.positions(window.moved(-area.top, -area.left))
    # One more cell on each side goes on with the slope, to serve the outer half cells.
    rows, columns = (own.clip(-0.5, n - 0.5) + 1 for own, n in zip(places, grid.shape, strict=True))
    logs = np.pad(
        np.log(gains, dtype=float), ((0, 0), (1, 1), (1, 1)), "reflect", reflect_type="odd"
    )
    first, span = int(rows[0]), np.array([tile.span.black, tile.span.width], np.float32)
    for samples, own, out in zip(tile.samples, logs, result.samples, strict=True):
        lines = np.exp(own[first : int(rows[-1]) + 2] / (1 if linear else 2.4))
        cells = np.arange(lines.shape[1])
        roots = np.array([np.interp(columns, cells, line) for line in lines], np.float32)
        values = np.empty(window.shape, np.float32) if into else out
        _expose(samples, span, roots, roots**2.4, rows - first, linear, values)
        if into:
            quantise(values, np.float32(into.span.white), out)
    return result


@kernel
def _expose(
    samples: Array,
    span: Floats,
    roots: Floats,
    gains: Floats,
    rows: Floats,
    linear: bool,
    out: Floats,
) -> None:
    """On sRGB's curve, a gain is a slope of ``gain ** (1 / 2.4)`` and an offset, with no power."""
    offset, joint, one = np.float32(0 if linear else 0.055), np.float32(0.04045), np.float32(1)
    black, width = span[0], span[1]
    for y, row in enumerate(rows):
        at, share, given, line, dark = int(row), np.float32(row % 1), samples[y], out[y], 0
        above, below = roots[at], roots[at + 1]
        for x in range(len(line)):  # with no branch, so that it is vectorised
            value = (np.float32(given[x]) - black) / width
            lit = (value + offset) * (above[x] + share * (below[x] - above[x])) - offset
            line[x] = one if lit > one else lit
            dark += (value <= joint) | (lit <= joint)
        for x in range(len(line) if dark and not linear else 0):
            value = (np.float32(given[x]) - black) / width
            if value <= joint or line[x] <= joint:
                lit = value / 12.92 if value <= joint else ((value + 0.055) / 1.055) ** 2.4
                lit *= gains[at, x] + share * (gains[at + 1, x] - gains[at, x])
                line[x] = 12.92 * lit if lit <= 0.0031308 else 1.055 * lit ** (1 / 2.4) - 0.055
