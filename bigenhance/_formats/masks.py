"""Masks, and the padding around smaller pages. Both cross the engine as a last, alpha channel."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from bigenhance._formats.base import (
    AlphaKind,
    Header,
    Level,
    Samples,
    Source,
    no_levels,
    nothing_to_do,
)
from bigenhance._formats.files import picture_axes
from bigenhance._numerics.windows import Shape, Window


def mask_values(header: Header) -> tuple[Any, Any]:
    """The samples for a pixel that is masked, and for one that is valid."""
    sample = header.dtype.type
    if header.dtype.kind == "f":
        return sample(0), sample(1)
    limits = np.iinfo(header.dtype)
    return sample(limits.min), sample(2**header.bits - 1 if header.bits else limits.max)


def with_channel(header: Header, kind: AlphaKind) -> Header:
    """The header with a last channel for a mask. Its axes must end with columns or channels."""
    axes = header.axes
    if axes.c is None:
        axes = replace(axes, names=(*axes.names, "c"), shape=(*axes.shape, 1), c=len(axes.shape))
    axes = replace(axes, shape=(*axes.shape[:-1], axes.channels + 1))
    return replace(header, axes=axes, alpha=axes.channels - 1, alpha_kind=kind)


def appended(samples: Samples, valid: Samples | bool, header: Header) -> Samples:
    masked, kept = mask_values(header)
    plane = np.broadcast_to(np.where(valid, kept, masked), (1, *samples.shape[1:]))
    return np.concatenate([samples, plane])


def padded(
    read: Callable[[Window], Samples], size: Shape, header: Header, window: Window
) -> Samples:
    """A window of a frame that holds a page of this ``size`` at its top left."""
    out = np.zeros((header.axes.channels, *window.shape), header.dtype)
    if marked := header.alpha_kind == "padding":
        out[-1] = mask_values(header)[0]
    if part := window.overlap(Window.whole(size)):
        out[:, *part.within(window)] = appended(read(part), True, header) if marked else read(part)
    return out


def page_size(tags: Mapping[str, Any], image: Shape) -> Shape:
    """The size of a frame's page, from that frame's tags."""
    size = tags.get("page_size", {})
    return min(size.get("height", image[0]), image[0]), min(size.get("width", image[1]), image[1])


def halved(samples: Samples, header: Header) -> Samples:
    """The next level of a pyramid. A mask stays two-valued, and hides what it partly covers."""
    # Planning an output should not wait for numba to load.
    from bigenhance._numerics.halve import halve

    half = halve(samples, header.nodata)
    if header.alpha is not None and header.alpha_kind == "mask":
        masked, kept = mask_values(header)
        valid = (samples[header.alpha, np.newaxis] > masked).astype(np.uint8) * np.uint8(255)
        half[header.alpha] = np.where(halve(valid)[0] == 255, kept, masked)
    return half


def masked(source: Source, valid: Callable[[Window], Samples], memory: int) -> Source:
    """A source of one image, with a mask that takes ``memory`` bytes to read."""
    header = with_channel(source.header, "mask")
    reader = _Masked(source.reader.read, source.stream, valid, header)
    # A window is held again as the mask is appended.
    copy = prod(min(n, 2048) for n in header.axes.image) * header.axes.channels
    return replace(
        source,
        header=header,
        reader=reader,
        read_memory=source.read_memory + memory + copy * header.dtype.itemsize,
        stream=reader.stream if source.stream else None,
        levels=no_levels,
    )


def as_frame(page: Source, image: Shape) -> Source:
    """A source of one page, padded to the size of the frames that it is among."""
    header = page.header if page.header.alpha is not None else with_channel(page.header, "padding")
    header = replace(header, axes=picture_axes(image, header.axes.channels))
    size = dict(zip(("height", "width"), page.header.axes.image, strict=True))
    details = replace(page.details, tags={**page.details.tags, "page_size": size})
    reader = _Padded(page.full_level(0), header)
    page = replace(page, stream=None, levels=no_levels, tags_of_alike=nothing_to_do)
    return replace(page, header=header, reader=reader, details=details)


@dataclass(frozen=True)
class _Padded:
    page: Level
    header: Header

    def read(self, frame: int, window: Window) -> Samples:
        return padded(self.page.read, self.page.image, self.header, window)


@dataclass(frozen=True)
class _Masked:
    pixels: Callable[[int, Window], Samples]
    bands: Callable[[int, Sequence[Window]], Iterator[Samples]] | None
    valid: Callable[[Window], Samples]
    header: Header

    def read(self, frame: int, window: Window) -> Samples:
        return appended(self.pixels(frame, window), self.valid(window) != 0, self.header)

    def stream(self, frame: int, windows: Sequence[Window]) -> Iterator[Samples]:
        assert self.bands
        for window, samples in zip(windows, self.bands(frame, windows), strict=True):
            yield appended(samples, self.valid(window) != 0, self.header)
