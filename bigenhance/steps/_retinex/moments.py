"""Means and standard deviations that can be merged across tiles."""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from bigenhance._numerics.jit import Array, kernel


class Moments(NamedTuple):
    """The count, mean and spread of the samples that are not missing."""

    number: float
    mean: float
    squares: float  # the sum of squared deviations from the mean

    @classmethod
    def of(cls, plane: Array) -> "Moments":
        # Sums of offsets from one sample keep their precision, and are exactly 0 for a constant.
        first = float(plane.flat[0])
        pivot = first if first == first else float(np.nan_to_num(np.fmin.reduce(plane, axis=None)))
        number, total, squares = _sums(plane, pivot)
        offset = total / max(number, 1)
        return cls(number, pivot + offset, max(squares - offset * total, 0))

    @classmethod
    def merged(cls, parts: Sequence["Moments"]) -> "Moments":
        number = sum(part.number for part in parts)
        pivot = max(parts).mean
        mean = pivot + sum(part.number * (part.mean - pivot) for part in parts) / max(number, 1)
        return cls(number, mean, sum(p.squares + p.number * (p.mean - mean) ** 2 for p in parts))

    @property
    def deviation(self) -> float:
        """The population standard deviation."""
        return sqrt(self.squares / max(self.number, 1))

    def rescaled(self, origin: float, width: float) -> "Moments":
        """The moments of ``(sample - origin) / width``."""
        return Moments(self.number, (self.mean - origin) / width, self.squares / width**2)


@kernel
def _sums(plane: Array, pivot: float) -> tuple[float, float, float]:
    # A sum for each column, because one running sum cannot be vectorised without reordering it.
    width = plane.shape[1]
    number, total, squares = np.zeros(width), np.zeros(width), np.zeros(width)
    for y in range(len(plane)):
        row = plane[y]
        for x in range(width):
            offset = row[x] - pivot
            present = offset == offset
            offset = offset if present else 0.0
            number[x] += 1.0 if present else 0.0
            total[x] += offset
            squares[x] += offset * offset
    return number.sum(), total.sum(), squares.sum()
