"""Rectangles of pixels, and grids of them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Shape = tuple[int, int]


class Window(NamedTuple):
    """Rows ``top:bottom`` and columns ``left:right`` of an image."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def whole(cls, shape: Shape) -> "Window":
        return cls(0, 0, *shape)

    @property
    def shape(self) -> Shape:
        return self.bottom - self.top, self.right - self.left

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """Where this window lies in an array that holds ``outer``."""
        return (
            slice(self.top - outer.top, self.bottom - outer.top),
            slice(self.left - outer.left, self.right - outer.left),
        )

    def overlap(self, other: "Window") -> "Window | None":
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom, right = min(self.bottom, other.bottom), min(self.right, other.right)
        return Window(top, left, bottom, right) if top < bottom and left < right else None

    def moved(self, down: int, right: int) -> "Window":
        return Window(self.top + down, self.left + right, self.bottom + down, self.right + right)

    def grown(self, halo: int, image: Shape) -> "Window":
        """This window and ``halo`` pixels around it, as far as the image reaches."""
        return Window(
            max(self.top - halo, 0),
            max(self.left - halo, 0),
            min(self.bottom + halo, image[0]),
            min(self.right + halo, image[1]),
        )

    def bands(self, count: int) -> Iterator["Window"]:
        """Cut into at most ``count`` runs of rows, all but the last of one height."""
        rows = -(-self.shape[0] // count)
        for top in range(self.top, self.bottom, rows):
            yield self._replace(top=top, bottom=min(top + rows, self.bottom))

    def split(self, piece: Shape) -> Iterator["Window"]:
        """Cut along the image's grid of ``piece``-sized rectangles, in raster order."""
        height, width = piece
        for top in range(self.top - self.top % height, self.bottom, height):
            for left in range(self.left - self.left % width, self.right, width):
                yield Window(
                    max(top, self.top),
                    max(left, self.left),
                    min(top + height, self.bottom),
                    min(left + width, self.right),
                )


def count_pieces(image: Shape, piece: Shape) -> int:
    """How many windows ``Window.whole(image).split(piece)`` yields."""
    return -(-image[0] // piece[0]) * -(-image[1] // piece[1])


def hull(windows: Sequence[Window]) -> Window:
    """The smallest window that holds all of ``windows``."""
    tops, lefts, bottoms, rights = zip(*windows, strict=True)
    return Window(min(tops), min(lefts), max(bottoms), max(rights))


def spread(length: int, count: int) -> NDArray[Any]:
    """The indices of ``count`` evenly spaced pixels along ``length``."""
    return (2 * np.arange(count) + 1) * length // (2 * count)


def rescaled(window: Window, old: Window, new: Window) -> Window:
    """The part of ``new`` that is nearest to where ``window`` lies in ``old``."""
    scale = np.tile(np.divide(new.shape, old.shape), 2)
    edges = np.rint(np.multiply(window.moved(-old.top, -old.left), scale)).astype(int)
    return Window(*edges.tolist()).moved(new.top, new.left)
