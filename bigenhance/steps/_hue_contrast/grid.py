"""The passes and solves of ``hue_contrast`` that go through its level grid."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, sqrt
from typing import Any

import numpy as np

from bigenhance._errors import InputError
from bigenhance._numerics.cells import Cells
from bigenhance._numerics.jit import Array, Floats
from bigenhance._numerics.level_histogram import Ladder
from bigenhance._numerics.weights import Gaussian
from bigenhance._numerics.windows import Shape, Window
from bigenhance.steps._hue_contrast.contrast import POWERS, Grid, Intensities
from bigenhance.steps._shared.recipe import Image, Later

_CELLS_A_SIGMA, _FEWEST_CELLS_A_SIGMA = 4, 2
_USUAL_CELLS, _MOST_CELLS = 2**16, 2**20  # the grid's preferred and largest cell counts


@dataclass(frozen=True)
class Seen:
    """The result of a pass: per-cell intensity histograms, and a histogram of the noise."""

    census: Intensities
    noise: Array


@dataclass(frozen=True)
class Layout:
    """The level grid for one image and scale. It passes itself to each function that it runs."""

    sigma: float
    cells: Cells
    ladder: Ladder

    @classmethod
    def of(cls, image: Shape, sigma: float) -> "Layout":
        def side_for(count: int) -> float:
            return max(sqrt(image[0] * image[1] / count), max(image) / count)

        if side_for(_MOST_CELLS) > max(sigma / _FEWEST_CELLS_A_SIGMA, 1):
            least = ceil(_FEWEST_CELLS_A_SIGMA * side_for(_MOST_CELLS))
            raise InputError(
                f"hue_contrast's scale is {sigma:.3g} pixels, but an image of {image[0]:,} x "
                f"{image[1]:,} needs {least:,} or more. Raise 'scale'"
            )
        side = min(sigma / _CELLS_A_SIGMA, max(image) / 32)
        # Cells of one pixel and of two, mixed, would misplace their pixels.
        side = max(side if side >= 2 else 1, side_for(_USUAL_CELLS))
        cells = Cells.of_side(image, min(side, sigma / _FEWEST_CELLS_A_SIGMA))
        intervals = min(max(2**22 // cells.size, 8), 24)
        return cls(sigma, cells, Ladder(alpha=2**12, least=intervals, fewest_steps=0))

    def gather(
        self, image: Image, name: str, see: Callable[..., Seen], *given: Any, halo: int = 0
    ) -> Later:
        given, size = (self, *given), self._census_bytes
        return image.gather(
            name,
            see,
            self._merge,
            *given,
            halo=halo,
            within=Window.whole(image.shape),
            planes=5,
            size=size,
        )

    def solve(self, image: Image, name: str, function: Callable[..., Any], *given: Any) -> Later:
        planes = 4 * POWERS * self.cells.size
        memory = self._census_bytes + 12 * planes
        return image.solve(name, function, self, *given, size=planes, memory=memory)

    def seen(self, intensity: Floats, window: Window, noise: Array | None = None) -> Seen:
        census = Intensities.of(intensity, window, self.cells, self.ladder)
        return Seen(census, np.zeros(1, int) if noise is None else noise)

    def grid(self, seen: Seen) -> Grid:
        return Grid(seen.census, self.cells, Gaussian(self.sigma).on_cells(self.cells))

    @property
    def _census_bytes(self) -> int:
        return (4 * self.ladder.most_levels + 32) * self.cells.size

    def _merge(self, parts: list[Seen]) -> Seen:
        census = Intensities.merged(self.ladder, [part.census for part in parts])
        return Seen(census, np.sum([part.noise for part in parts], axis=0))
