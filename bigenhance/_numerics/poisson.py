"""The two Poisson equations: their DCT multipliers, and Retinex's right-hand side."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from bigenhance._numerics import dct
from bigenhance._numerics.cells import Cells
from bigenhance._numerics.jit import Floats, kernel
from bigenhance._numerics.windows import Shape

LAND, HORN, BLAKE = range(3)
_NEGLIGIBLE = 16  # an exponent: exp(-16) is float32's precision


def _near(q: Floats, blur: float) -> Floats:
    """(1 - exp(-q blur^2 / 2)) / q, and its limit where q is 0."""
    limit = np.full_like(q, blur**2 / 2)
    return np.divide(-np.expm1(-q * (blur**2 / 2)), q, out=limit, where=q > 0)


def _far(q: Floats, blur: float) -> Floats:
    """exp(-q blur^2 / 2) / q, and 0 where q is 0: the mean is left out."""
    # Capped so that float32 products stay clear of denormal numbers, which are very slow.
    decay = np.exp(-np.minimum(q * (blur**2 / 2), 2 * _NEGLIGIBLE))
    return np.divide(decay, q, out=np.zeros_like(q), where=q > 0)


@dataclass(frozen=True)
class InverseLaplacian:
    """Solves -Laplacian(L) = F for a mean of 0 (Morel et al. 2009, eq. 15)."""

    def whole(self, image: Shape) -> Floats:
        return _far(self._symbol(image), 0)

    def halo(self, blur: float) -> int:
        return ceil(4 * blur)

    def near(self, shape: Shape, image: Shape, blur: float) -> Floats:
        return _near(self._symbol(shape), blur)

    def reaches_far(self, blur: float) -> bool:
        return True

    def far(self, cells: Cells, blur: float) -> Floats:
        return _far(self._symbol(cells.shape, cells.sides), blur)

    @staticmethod
    def _symbol(shape: Shape, spacing: tuple[float, float] = (1, 1)) -> Floats:
        # 4 - 2 cos y - 2 cos x, in a form that keeps its precision at low frequencies.
        y, x = dct.frequencies(shape, spacing)
        return 4 * np.sin(y / 2) ** 2 + 4 * np.sin(x / 2) ** 2


@dataclass(frozen=True)
class Screened:
    """lambda / (c + lambda): the illumination, which the screened Poisson equation removes.

    The solution's own multiplier, c / (c + lambda), is 1 less this (Morel et al. 2014, eq. 11,
    whose frequencies are those of the mirrored image).
    """

    lambda_: float

    def whole(self, image: Shape) -> Floats:
        return self.lambda_ / self._symbol(image)

    def halo(self, blur: float) -> int:
        # A small lambda leaves under 3e-5 of the range to frequencies that the grid cannot hold.
        return ceil(4 * blur) if self.lambda_ * blur**2 > 2e-3 else 0

    def near(self, shape: Shape, image: Shape, blur: float) -> Floats:
        return self.lambda_ * _near(self._symbol(shape), blur)

    def reaches_far(self, blur: float) -> bool:
        return self.lambda_ * blur**2 / 2 < _NEGLIGIBLE

    def far(self, cells: Cells, blur: float) -> Floats:
        symbol = self._symbol(cells.shape, cells.sides)
        return self.lambda_ * _far(symbol, blur if self.halo(blur) else 0)

    def _symbol(self, shape: Shape, spacing: tuple[float, float] = (1, 1)) -> Floats:
        y, x = dct.frequencies(shape, spacing)
        return y**2 + (x**2 + self.lambda_)


@kernel
def _thresholded(value: np.float32, lower: np.float32, upper: np.float32) -> np.float32:
    """Drop small differences as illumination and cap large ones (Morel et al. 2009, eq. 17)."""
    return min(max(value, -upper), upper) if abs(value) > lower else np.float32(0)


@kernel
def _differences(
    row: Floats, below: Floats, model: int, lower: float, upper: float, right: Floats, down: Floats
) -> None:
    """A row's forward differences, thresholded as the model says. ``right`` starts one early."""
    width, zero = len(row), np.float32(0)
    ahead = right[1:]
    following = row[1:]
    for x in range(width - 1):
        difference = following[x] - row[x]
        ahead[x] = difference if difference == difference else zero
    ahead[width - 1] = zero
    for x in range(width):
        difference = below[x] - row[x]
        down[x] = difference if difference == difference else zero
    if model == LAND:
        low, high = np.float32(lower), np.float32(upper)
        for x in range(width):
            ahead[x], down[x] = _thresholded(ahead[x], low, high), _thresholded(down[x], low, high)
    elif model == BLAKE:
        for x in range(width):
            norm = np.sqrt(np.float64(ahead[x]) ** 2 + np.float64(down[x]) ** 2)
            kept = min(1.0, upper / norm) if norm > lower else 0.0
            ahead[x], down[x] = kept * ahead[x], kept * down[x]


@kernel
def retinex_source(plane: Floats, model: int, lower: float, upper: float) -> Floats:
    """F of eq. 16, or minus the right side of Horn's eq. 4 or of Blake's eq. 8.

    Differences across the plane's border, or with a missing sample, are 0.
    """
    height, width = plane.shape
    source = np.empty((height, width), np.float32)
    right, down = np.zeros(width + 1, np.float32), np.zeros(width, np.float32)
    ahead, above = right[1:], np.zeros(width, np.float32)
    for y in range(height):
        _differences(plane[y], plane[min(y + 1, height - 1)], model, lower, upper, right, down)
        out = source[y]
        for x in range(width):
            out[x] = (right[x] - ahead[x]) + (above[x] - down[x])
        if model == HORN:
            for x in range(width):
                out[x] = _thresholded(out[x], np.float32(lower), np.float32(upper))
        above, down = down, above
    return source
