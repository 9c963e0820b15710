"""The contrast measure of Pierre et al. 2016, and the part of their model that is global.

C(I) is the mean over x of the sum over y of w(x, y) phi(I(x) - I(y)), and its gradient is 2 R,
where R(x; L) sums w(x, y) phi'(L - I(y)) as in ACE. phi is a polynomial, so both follow from
convolved powers of I, and those from a histogram for each cell of a grid.

Eq. 2 is least where I = J + k R(x; I) within 0..1, with J the input and k one number for the whole
image. Pixels of a cell that have the same J move together, so the histograms' levels can stand in
for them while k is sought.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from math import ceil, comb, sqrt
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from bigenhance._errors import InputError
from bigenhance._numerics import dct, level_histogram
from bigenhance._numerics.cells import Cells, Patch, paste
from bigenhance._numerics.jit import Array, Floats, index, kernel
from bigenhance._numerics.level_histogram import Histogram, LevelSpacing
from bigenhance._numerics.tiles import Span
from bigenhance._numerics.weights import Gaussian
from bigenhance._numerics.windows import Shape, Window
from bigenhance.steps._shared.recipe import Image, Later

POWERS = 11  # of phi, from 0
STEEPEST = 315 / 128  # phi'' at 0
# A gain is what k does to faint detail: 1 / (1 - k STEEPEST). As it grows the model loses its
# convexity, and flat areas break up into patterns.
MOST_GAIN = 8.0
FLAT = 1e-15  # a contrast up to this is only rounding error
_SETTLED = 5e-4  # how far the levels may be from their solution, as a share of the detail's size
_CLOSE = 5e-4  # the relative tolerance of the search for the gain
_MOST_ROUNDS = 200


@cache
def _separated() -> Floats:
    """P, such that phi(a - b) is the sum of P[i, j] a^i b^j."""
    # The Bernstein approximation of sign, of degree 9, has this slope.
    phi = (STEEPEST * Polynomial([1, 0, -1]) ** 4).integ(2).coef.astype(float)
    products = np.zeros((POWERS, POWERS))
    for n, coefficient in enumerate(phi):
        for j in range(n + 1):
            products[n - j, j] = coefficient * comb(n, j) * (-1) ** j
    return products


@dataclass(frozen=True)
class Intensities:
    """The intensities of part of an image, cell by cell."""

    histogram: Histogram
    # Sums of 1, I and I^2. The levels alone are too coarse if dust widens a faint picture's range.
    sums: Patch

    @classmethod
    def of(
        cls, intensity: Floats, window: Window, cells: Cells, spacing: LevelSpacing
    ) -> "Intensities":
        histogram = level_histogram.gather(intensity, Span(), window, cells, spacing)
        rows, columns = ((owners - owners[0]).astype(index) for owners in cells.owners(window))
        return cls(histogram, Patch(histogram.weights.window, _sums(intensity, rows, columns)))

    @classmethod
    def merged(cls, spacing: LevelSpacing, parts: Sequence["Intensities"]) -> "Intensities":
        histogram = level_histogram.merge(spacing, [part.histogram for part in parts])
        return cls(histogram, paste([part.sums for part in parts]))


@dataclass(frozen=True)
class Pull:
    """The contrast term's pull on a pixel, k R(x; L), as a polynomial in ``L - centre`` a cell."""

    gain: float
    cells: Cells
    centre: float
    coefficients: Floats  # (power, y, x)

    def around(self, window: Window) -> tuple[Floats, Floats, Floats]:
        """The coefficients near a window, and where its rows and columns lie among them."""
        near = self.cells.covering(window).grown(1, self.cells.shape)
        rows, columns = (
            (positions - start).clip(0, count - 1)
            for positions, start, count in zip(
                self.cells.positions(window), near, near.shape, strict=False
            )
        )
        return np.ascontiguousarray(self.coefficients[:, *near.slices]), rows, columns


class Grid:
    """Solves eq. 2 on the levels of the image's per-cell histograms, starting from the input."""

    def __init__(self, intensities: Intensities, cells: Cells, multiplier: Floats) -> None:
        histogram = intensities.histogram
        self._cells, self._multiplier, self._weights = cells, multiplier, histogram.weights.values
        self._centre = sum(histogram.extremes) / 2
        self._offset, self._spacing = _fitted_levels(intensities)
        steps = np.arange(len(self._weights), dtype=np.float32)[:, np.newaxis, np.newaxis]
        self._levels = self._offset + self._spacing * steps
        self._response = np.zeros((POWERS - 1, *cells.shape))
        pixels = self._weights.sum(axis=0, dtype=float)
        self._pixels, total = max(pixels.sum(), 1), dct.convolve(pixels, multiplier)
        # Dividing by the weight of the pixels present keeps missing ones out.
        self._share = 1 / np.maximum(total, max(total.max(), 1) * 1e-7)
        self.contrast = 0.0
        self._move(0.0, 0.0)

    def settle(self, gain: float) -> None:
        """Solve for this gain by projected gradient descent. The Hessian is in 1 / gain..1."""
        for _ in range(_MOST_ROUNDS):
            moved = self._move(_strength(gain), 2 / (1 + 1 / gain))
            if moved * gain <= _SETTLED * sqrt(max(self.contrast, FLAT)) + 1e-7:
                break

    def find_gain(
        self, original: float, target: float, fidelity: float, guess: float | None
    ) -> float:
        """The gain at which the contrast term and the fidelity term balance."""
        from scipy.optimize import brentq

        @cache
        def excess(gain: float) -> float:
            self.settle(gain)
            # Compare square roots of contrast, because those are nearly linear in the gain.
            ratio = self.contrast / original + _strength(gain) * fidelity / 2
            return sqrt(ratio) - sqrt(target)

        if original <= FLAT or target == 1:
            return 1.0
        # Bracket the root from the guess, with 1.5 times the step that a linear model suggests.
        near = min(guess or 1.05 * sqrt(target), MOST_GAIN)
        stride = -1.5 * near * excess(near) / sqrt(target)
        while abs(stride) > _CLOSE * near:
            far = min(max(near + stride, 1.0), MOST_GAIN)
            if far == near:
                break
            if excess(far) * excess(near) <= 0:
                return float(brentq(excess, near, far, rtol=_CLOSE))
            near, stride = far, 2 * stride
        return near

    def pull(self, gain: float) -> Pull:
        self.settle(gain)
        coefficients = (_strength(gain) * self._response).astype(np.float32)
        return Pull(gain, self._cells, self._centre, coefficients)

    def _move(self, strength: float, step: float) -> float:
        """Take a descent step and update R and the contrast. Returns the levels' RMS change."""
        given = self._weights, self._offset, self._spacing, self._centre, self._levels
        powers, squares = _step(*given, strength * self._response, step)
        sums = dct.convolve(np.ascontiguousarray(powers.transpose(1, 2, 0)), self._multiplier)
        means = np.multiply(sums.transpose(2, 0, 1), self._share, order="C")
        # No BLAS: its sums depend on the number of threads.
        potential = np.einsum("ij,jyx->iyx", _separated(), means)
        self.contrast = max(float((potential * powers).sum() / self._pixels), 0)
        self._response = potential[1:] * np.arange(1, POWERS)[:, np.newaxis, np.newaxis]
        return sqrt(squares / self._pixels)


def _strength(gain: float) -> float:
    """The strength k that gives faint detail this gain."""
    return (1 - 1 / gain) / STEEPEST


def _fitted_levels(intensities: Intensities) -> tuple[Floats, Floats]:
    """Each cell's first level and level spacing, fitted to the cell's true mean and variance."""
    weights = intensities.histogram.weights.values
    steps = np.arange(len(weights), dtype=float)
    binned = np.einsum("pl,lyx->pyx", [steps**0, steps, steps**2], weights)
    (mean, variance), (step, spread) = (
        (first / count, (second / count - (first / count) ** 2).clip(0))
        for count, first, second in (
            (np.maximum(sums[0], 1e-3), *sums[1:]) for sums in (intensities.sums.values, binned)
        )
    )
    levels = intensities.histogram.levels
    spacing = np.sqrt(variance / np.maximum(spread, 1e-9)).clip(
        0, 1 / (levels.alpha * levels.steps)
    )
    return (mean - spacing * step).astype(np.float32), spacing.astype(np.float32)


@kernel
def _sums(intensity: Floats, rows: Array, columns: Array) -> Floats:
    height, width = intensity.shape
    sums = np.zeros((3, rows[-1] + 1, columns[-1] + 1))
    count, first, second = np.zeros(width), np.zeros(width), np.zeros(width)
    for y in range(height):
        row = intensity[y]
        for x in range(width):
            present = row[x] == row[x]
            value = np.float64(row[x]) if present else 0.0
            count[x] += present
            first[x] += value
            second[x] += value * value
        if y == height - 1 or rows[y + 1] != rows[y]:
            for power, part in enumerate((count, first, second)):
                for x in range(width):
                    sums[power, rows[y], columns[x]] += part[x]
                part[:] = 0
    return sums


@kernel
def _step(
    weights: Floats,
    offset: Floats,
    spacing: Floats,
    centre: float,
    levels: Floats,
    pull: Floats,
    step: float,
) -> tuple[Floats, float]:
    """Move ``levels`` one step. Returns each cell's sums of their powers, and the squared move."""
    count, height, width = weights.shape
    powers, squares = np.zeros((POWERS, height, width)), np.zeros(width)
    centred, term = np.empty(width), np.empty(width)
    for y in range(height):
        for level in range(count):
            now, weight = levels[level, y], weights[level, y]
            if not weight.any():
                continue
            for x in range(width):
                centred[x], term[x] = now[x] - centre, 0.0
            for power in range(POWERS - 2, -1, -1):
                coefficient = pull[power, y]
                for x in range(width):
                    term[x] = term[x] * centred[x] + coefficient[x]
            first, apart = offset[y], spacing[y]
            for x in range(width):
                new = now[x] + step * (first[x] + apart[x] * level + term[x] - now[x])
                new = min(max(new, 0.0), 1.0)
                squares[x] += weight[x] * (new - now[x]) ** 2
                now[x] = new
            for x in range(width):
                centred[x], term[x] = now[x] - centre, weight[x]
            for power in range(POWERS):
                total = powers[power, y]
                for x in range(width):
                    total[x] += term[x]
                    term[x] *= centred[x]
    return powers, squares.sum()


# --- The step's passes and solves that go through the level grid ---

_CELLS_A_SIGMA, _FEWEST_CELLS_A_SIGMA = 4, 2
_USUAL_CELLS, _MOST_CELLS = 2**16, 2**20  # the grid's preferred and largest cell counts


@dataclass(frozen=True)
class Histograms:
    """The result of a pass: per-cell intensity histograms, and a histogram of the noise."""

    intensities: Intensities
    noise: Array


@dataclass(frozen=True)
class Layout:
    """The level grid for one image and scale. It passes itself to each function that it runs."""

    sigma: float
    cells: Cells
    spacing: LevelSpacing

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
        return cls(sigma, cells, LevelSpacing(alpha=2**12, least=intervals, fewest_steps=0))

    def gather(
        self, image: Image, name: str, see: Callable[..., Histograms], *given: Any, halo: int = 0
    ) -> Later:
        given, size = (self, *given), self._histogram_bytes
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
        memory = self._histogram_bytes + 12 * planes
        return image.solve(name, function, self, *given, size=planes, memory=memory)

    def histograms(
        self, intensity: Floats, window: Window, noise: Array | None = None
    ) -> Histograms:
        intensities = Intensities.of(intensity, window, self.cells, self.spacing)
        return Histograms(intensities, np.zeros(1, int) if noise is None else noise)

    def grid(self, histograms: Histograms) -> Grid:
        return Grid(histograms.intensities, self.cells, Gaussian(self.sigma).on_cells(self.cells))

    @property
    def _histogram_bytes(self) -> int:
        return (4 * self.spacing.most_levels + 32) * self.cells.size

    def _merge(self, parts: list[Histograms]) -> Histograms:
        intensities = Intensities.merged(self.spacing, [part.intensities for part in parts])
        return Histograms(intensities, np.sum([part.noise for part in parts], axis=0))
