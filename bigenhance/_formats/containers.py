"""What the formats made of boxes or chunks share: the walk, metadata, and decoding whole."""

import struct
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bigenhance._formats import exif
from bigenhance._formats import tags as names
from bigenhance._formats.base import Details, Header, Samples, Selection, Source
from bigenhance._formats.faults import cut_short, decoding, library_log
from bigenhance._formats.files import selected_alpha
from bigenhance._numerics.windows import Window
from bigenhance._storage import storage


def boxes(
    file: BinaryIO, at: int, end: int, entered: Collection[bytes] = (), depth: int = 0
) -> Iterator[tuple[bytes, int, int]]:
    """The kind, start and stop of each ISO box's content. The ``entered`` give those they hold."""
    while at + 8 <= end:
        file.seek(at)
        length, kind = struct.unpack(">I4s", file.read(8))
        start = at + (16 if length == 1 else 8)
        if length == 1:
            length = int.from_bytes(file.read(8))
        at = at + length if length else end
        if at > end:
            raise cut_short(f"it has {end:,} of at least {at:,} bytes")
        if at < start:
            raise ValueError("a box is shorter than its own header")
        if kind in entered and depth < 2:
            yield from boxes(file, start, at, entered, depth + 1)
        else:
            yield kind, start, at


def name_of(kind: bytes) -> str:
    return kind.decode("latin-1").strip()


def metadata(
    block: bytes | None, xmp: bytes | None, profile: bytes | None
) -> tuple[dict[str, Any], list[str]]:
    """Tags and notices from an Exif block, an XMP packet and an ICC profile."""
    tags, notices = exif.read_block(block) if block else ({}, [])
    if xmp:
        tags["xmp"] = names.as_text(xmp)
    if profile:
        tags["icc_profile"] = names.encoded(profile)
    return tags, notices


@dataclass(frozen=True)
class WholeReader:
    path: Path
    decode: Callable[[bytes], Samples]  # to ``(y, x, c)``, or ``(y, x)``
    shape: tuple[int, int, int]

    def read(self, frame: int, window: Window) -> Samples:
        with decoding(self.path, frame, window), library_log("imagecodecs"):
            pixels = self.decode(storage.read_bytes(self.path)).reshape(self.shape)
        part = pixels[window.slices]
        # A view of a small window would keep the whole image alive.
        return (part if part.size == pixels.size else part.copy()).transpose(2, 0, 1)


def whole_source(
    path: Path,
    format: str,
    header: Header,
    selection: Selection,
    decode: Callable[[bytes], Samples],
    working: float,
    size: int,
    tags: dict[str, Any],
) -> Source:
    """One picture in a file of ``size`` bytes, whose decoder needs ``working`` bytes a sample."""
    axes = header.axes
    alpha = selected_alpha(axes, selection, header.alpha)
    associated = header.premultiplied and alpha == header.alpha
    return Source(
        path=path,
        format=format,
        header=replace(header, alpha=alpha, premultiplied=associated),
        reader=WholeReader(path.absolute(), decode, (*axes.image, axes.channels)),
        block=axes.image,
        read_memory=size + int(prod(axes.shape) * (np.dtype(header.dtype).itemsize + working)),
        details=Details(tags=tags),
    )
