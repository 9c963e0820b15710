"""Convolution kernels, each as a DCT multiplier: whole, or split into a near and a far part.

The split is Ewald's. The near part dies out within a tile's halo, and the far part is smooth
enough for a coarse grid. ``blur`` is the deviation, in pixels, of the Gaussian that parts them.
Kernels that average have a total weight of 1.
"""

from dataclasses import dataclass
from math import asinh, ceil, log, pi, sqrt
from typing import Protocol

import numpy as np
from scipy.special import erf, erfc

from bigenhance._numerics import dct
from bigenhance._numerics.cells import Cells
from bigenhance._numerics.jit import Floats
from bigenhance._numerics.windows import Shape

# Minus the Epstein zeta function of the square lattice at 1/2: by how much the sum of 1/r over a
# unit lattice, without its centre, falls short of the integral.
_LATTICE_DEFICIT = 3.900265


class Kernel(Protocol):
    def whole(self, image: Shape) -> Floats:
        """The multiplier for one DCT of the whole image."""

    def halo(self, blur: float) -> int:
        """How far the near part reaches; 0 if there is none."""

    @property
    def near_cell_side(self) -> float:
        """The cell side, in pixels, at which the near part can be computed; 1 is full size."""
        return 1

    def near(self, shape: Shape, grid: Cells, blur: float) -> Floats:
        """The near part's multiplier for ``shape`` cells of ``grid``, of ``near_cell_side``."""

    def apply_near(self, plane: Floats, multiplier: Floats) -> Floats:
        return dct.convolve(plane, multiplier)

    def reaches_far(self, blur: float) -> bool:
        """Whether there is a far part."""

    def far(self, cells: Cells, blur: float) -> Floats:
        """The far part's multiplier at the grid's frequencies."""


def _averaging(multiplier: Floats) -> Floats:
    return multiplier / multiplier[0, 0]


@dataclass(frozen=True)
class InverseDistance(Kernel):
    """1/r, and 0 at the centre (Getreuer 2012, eq. 8)."""

    def whole(self, image: Shape) -> Floats:
        return self.on_cells(Cells(image, image))

    def on_cells(self, cells: Cells) -> Floats:
        """The multiplier between cells, each taken as evenly filled."""
        side = sqrt(cells.sides[0] * cells.sides[1])

        def weight(r: Floats) -> Floats:
            own = np.full_like(r, _LATTICE_DEFICIT * (side - 1))
            return np.divide(side**2, r, out=own, where=r > 0)

        return _averaging(dct.sampled(weight, cells.shape, cells.sides))

    def halo(self, blur: float) -> int:
        return ceil(4 * blur)

    def near(self, shape: Shape, grid: Cells, blur: float) -> Floats:
        def weight(r: Floats) -> Floats:
            centre = np.full_like(r, -sqrt(2 / pi) / blur)
            return np.divide(erfc(r / (blur * sqrt(2))), r, out=centre, where=r > 0)

        return dct.sampled(weight, shape) / self.total(grid.image)

    def reaches_far(self, blur: float) -> bool:
        return True

    def far(self, cells: Cells, blur: float) -> Floats:
        def weight(r: Floats) -> Floats:
            centre = np.full_like(r, sqrt(2 / pi) / blur)
            return np.divide(erf(r / (blur * sqrt(2))), r, out=centre, where=r > 0)

        area = cells.sides[0] * cells.sides[1]
        return dct.sampled(weight, cells.shape, cells.sides) * (area / self.total(cells.image))

    def neighbours(self, image: Shape) -> float:
        """The effective number of pixels averaged: 1 / the sum of squared normalised weights."""
        return self.total(image) ** 2 / (2 * pi * log(max(image)) + 3)

    @staticmethod
    def total(image: Shape) -> float:
        """The sum of 1/r over the mirrored image, to within 1/r at its edge."""
        height, width = image
        integral = height * asinh(width / height) + width * asinh(height / width)
        return 4 * integral - _LATTICE_DEFICIT


@dataclass(frozen=True)
class Gaussian(Kernel):
    """exp(-r^2 / 2 sigma^2), with its centre. An infinite sigma is the uniform weight."""

    sigma: float

    @property
    def reach(self) -> int:
        """The distance past which the weight, under 5e-5 of the whole, is ignored."""
        return max(2, ceil(4.5 * self.sigma))

    def neighbours(self, image: Shape) -> float:
        """The effective number of pixels averaged: 1 / the sum of squared normalised weights."""
        # The worst case is a corner, where the mirror repeats each pixel four times.
        height, width = (min(sqrt(pi) * self.sigma, n) for n in image)
        return height * width

    def whole(self, image: Shape) -> Floats:
        return self._sampled(image, (1, 1))

    def on_cells(self, cells: Cells, shape: Shape | None = None) -> Floats:
        """The multiplier on a grid of cells, or on a part of it that has this ``shape``."""
        # Pooling into cells and blending between them both blur, so the kernel does that much less.
        variance = np.mean([(side**2 - 1) / 4 for side in cells.sides])
        narrower = Gaussian(sqrt(self.sigma**2 - variance))
        return narrower._sampled(shape or cells.shape, cells.sides)

    def halo(self, blur: float) -> int:
        return 0 if self.reaches_far(blur) else self.reach

    def near(self, shape: Shape, grid: Cells, blur: float) -> Floats:
        return self.whole(shape)

    def reaches_far(self, blur: float) -> bool:
        return self.sigma >= blur

    def far(self, cells: Cells, blur: float) -> Floats:
        return self._sampled(cells.shape, cells.sides)

    def _sampled(self, shape: Shape, spacing: tuple[float, float]) -> Floats:
        return _averaging(
            dct.sampled(lambda r: np.exp(-((r / self.sigma) ** 2) / 2), shape, spacing)
        )
