"""The two Poisson equations: their DCT multipliers, and Retinex's right-hand side."""

from dataclasses import dataclass
from math import ceil, pi, sqrt

import numpy as np
from scipy import fft

from bigenhance._numerics import dct
from bigenhance._numerics.cells import Cells
from bigenhance._numerics.jit import Array, Floats, kernel
from bigenhance._numerics.weights import Kernel
from bigenhance._numerics.windows import Shape

LAND, HORN, BLAKE = range(3)
_NEGLIGIBLE = 16  # an exponent: exp(-16) is float32's precision
_LEFT_OUT = 1.7e-4  # the largest multiplier at frequencies that a near grid cannot hold


def _near(q: Floats, blur: float) -> Floats:
    """(1 - exp(-q blur^2 / 2)) / q, and its limit where q is 0."""
    limit = np.full_like(q, blur**2 / 2)
    return np.divide(-np.expm1(-q * (blur**2 / 2)), q, out=limit, where=q > 0)


def _far(q: Floats, blur: float) -> Floats:
    """exp(-q blur^2 / 2) / q, and 0 where q is 0: the mean is left out."""
    # Capped so that float32 products stay clear of denormal numbers, which are very slow.
    decay = np.exp(-np.minimum(q * (blur**2 / 2), 2 * _NEGLIGIBLE))
    return np.divide(decay, q, out=np.zeros_like(q), where=q > 0)


def _second_difference(frequency: Floats) -> Floats:
    """2 - 2 cos, in a form that keeps its precision at low frequencies."""
    return 4 * np.sin(frequency / 2) ** 2


@kernel
def _solve_columns(plane: Floats, across: Floats) -> None:
    """Apply 1 / (across - second difference) down each of the last columns, by elimination."""
    height, width = len(plane), len(across)
    first = plane.shape[1] - width
    # The pivots soon settle, so only those of the first rows and of the last are kept.
    settled = int(_NEGLIGIBLE / 2 / np.sqrt(across[0])) + 8 if width else 2
    pivots, pivot = np.empty((min(height, settled), width), np.float32), np.ones(width)
    for y in range(len(pivots)):
        for x in range(width):
            pivots[y, x] = pivot[x] = 1 / (across[x] + (2 - (y == len(pivots) - 1)) - pivot[x])
    # Without the tiny term, flat areas would decay into denormal numbers, which are very slow.
    above, tiny = np.zeros(width, np.float32), np.float32(1e-25)
    for y in range(height):
        row = plane[y, first:]
        scale = pivots[-1 if y == height - 1 else min(y, len(pivots) - 2)]
        for x in range(width):
            row[x] = (row[x] + above[x] + tiny) * scale[x]
        above = row
    for y in range(height - 2, -1, -1):
        row, below, scale = plane[y, first:], plane[y + 1, first:], pivots[min(y, len(pivots) - 2)]
        for x in range(width):
            row[x] += scale[x] * below[x]


@dataclass(frozen=True)
class InverseLaplacian(Kernel):
    """Solves -Laplacian(L) = F for a mean of 0 (Morel et al. 2009, eq. 15)."""

    def whole(self, image: Shape) -> Floats:
        return _far(self._symbol(image), 0)

    def halo(self, blur: float) -> int:
        return ceil(4 * blur)

    def near(self, shape: Shape, grid: Cells, blur: float) -> Floats:
        """The multiplier's first columns only. The rest have no far part: see ``apply_near``."""
        y, x = dct.frequencies(shape)
        across = _second_difference(x)
        shared = across[:, across[0] * blur**2 / 2 < _NEGLIGIBLE]
        return _near(_second_difference(y) + shared, blur)

    def apply_near(self, plane: Floats, multiplier: Floats) -> Floats:
        """Solve by a DCT of the rows, then a tridiagonal system in each column (Hockney 1965)."""
        spectrum, shared = fft.dct(plane), multiplier.shape[1]
        low = fft.dct(spectrum[:, :shared], axis=0)
        spectrum[:, :shared] = fft.idct(low * multiplier, axis=0, overwrite_x=True)
        across = _second_difference(np.pi * np.arange(shared, plane.shape[1]) / plane.shape[1])
        _solve_columns(spectrum, across)
        return fft.idct(spectrum, overwrite_x=True)

    def reaches_far(self, blur: float) -> bool:
        return True

    def far(self, cells: Cells, blur: float) -> Floats:
        return _far(self._symbol(cells.shape, cells.sides), blur)

    @staticmethod
    def _symbol(shape: Shape, spacing: tuple[float, float] = (1, 1)) -> Floats:
        y, x = dct.frequencies(shape, spacing)
        return _second_difference(y) + _second_difference(x)


@dataclass(frozen=True)
class Screened(Kernel):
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

    @property
    def near_cell_side(self) -> float:
        side = pi * sqrt(_LEFT_OUT / self.lambda_)
        return 4 if side >= 4 else 2 if side >= 2 else 1

    def near(self, shape: Shape, grid: Cells, blur: float) -> Floats:
        return self.lambda_ * _near(self._symbol(shape, grid.sides), blur)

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
    row: Array, below: Array, model: int, lower: float, upper: float, right: Floats, down: Floats
) -> None:
    """Write a row's forward differences, thresholded by model. Pixel x is at ``right[x + 1]``."""
    width, zero = len(row), np.float32(0)
    ahead = right[1:]
    following = row[1:]
    for x in range(width - 1):
        difference = np.float32(following[x]) - np.float32(row[x])
        ahead[x] = difference if difference == difference else zero
    ahead[width - 1] = zero
    for x in range(width):
        difference = np.float32(below[x]) - np.float32(row[x])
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
def retinex_source(plane: Array, model: int, lower: float, upper: float, unit: float) -> Floats:
    """F of eq. 16, or minus the right side of Horn's eq. 4 or of Blake's eq. 8, times ``unit``.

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
        for x in range(width):
            out[x] *= np.float32(unit)
        above, down = down, above
    return source
