"""Puts a frame together from its pages: channels that are stored apart, a mask, and padding."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

import numpy as np

from bigenhance._formats import masks
from bigenhance._formats.base import Header, Samples
from bigenhance._formats.tiff.pages import Page, interpret, refusal
from bigenhance._formats.tiff.structure import Structure
from bigenhance._numerics.windows import Shape, Window


@dataclass(frozen=True)
class Frame:
    """One frame at one resolution."""

    pages: tuple[Page, ...]
    mask: Page | None = None

    @property
    def image(self) -> Shape:
        return self.pages[0].image

    def read(self, file: BinaryIO, header: Header, window: Window) -> Samples:
        """A window at full resolution, where the frame may be larger than its page."""
        if header.alpha_kind != "padding" and self.image == header.axes.image:
            return self.window(file, header, window)
        return masks.padded(partial(self.window, file, header), self.image, header, window)

    def window(self, file: BinaryIO, header: Header, window: Window) -> Samples:
        return next(self.windows(file, header, [window]))

    def windows(
        self, file: BinaryIO, header: Header, windows: Sequence[Window]
    ) -> Iterator[Samples]:
        """Yield the samples of each window. Each window must lie below the one before."""
        parts = [page.read(file, windows) for page in self.pages]
        valid = self.mask.read(file, windows) if self.mask else None
        # No window is bound to a name, or two would be held at once.
        return (self._joined(header, parts, valid) for _ in windows)

    def _joined(
        self, header: Header, parts: list[Iterator[Samples]], valid: Iterator[Samples] | None
    ) -> Samples:
        samples = np.concatenate([*map(next, parts)]) if parts[1:] else next(parts[0])
        page = self.pages[0]
        if (page.dtype, page.bits) != (header.dtype, header.bits):
            codes = np.rint(np.linspace(0, masks.ends(header)[1], page.white + 1))
            samples = codes.astype(header.dtype)[samples]
        if len(samples) == 1 and header.axes.channels >= 3:
            samples = samples.repeat(3, axis=0)
        if header.alpha_kind != "mask":
            return samples
        return masks.appended(samples, next(valid)[0] != 0 if valid else True, header)


def frames_of(structure: Structure) -> list[Frame]:
    found = {index: interpret(one.stored) for index, one in structure.masks.items()}
    return [
        Frame(tuple(structure.planes[index].page for index in row), found.get(row[0]))
        for row in structure.order.tolist()
    ]


def levels_of(structure: Structure, frame: int, masked: bool) -> list[Frame]:
    """A frame's reduced levels: the sizes at which all of its pages, and its mask, are stored."""
    row = structure.order[frame].tolist()
    planes = [structure.planes[index] for index in row]
    if any(plane.page.shift for plane in structure.planes[:2]):
        return []
    wanted = [(plane.directory, plane.page) for plane in planes]
    if mask := structure.masks.get(row[0]) if masked else None:
        wanted.append((mask, interpret(mask.stored)))
    sizes: list[dict[Shape, Page]] = []
    for (full, page), plane in zip(wanted, [*planes, planes[0]], strict=False):
        stored = (
            one.stored
            for one in plane.directory.followers
            if one.reduces(full) and one.is_mask == full.is_mask and not refusal(one.stored)
            if one.stored.is_reduced or one.stored.is_tiled or one.parent
        )
        sizes.append(
            {
                level.image: level
                for level in map(interpret, stored)
                if (level.channels, level.dtype, level.bits)
                == (page.channels, page.dtype, page.bits)
                and not level.segments.streamed
            }
        )
    return [
        Frame(tuple(each[size] for each in sizes[: len(planes)]), sizes[-1][size] if mask else None)
        for size in sizes[0]
        if all(size in each for each in sizes)
    ]
