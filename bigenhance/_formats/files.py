"""What the formats share that keep one image, or one stack, in a single file."""

import struct
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats import exif
from bigenhance._formats import tags as names
from bigenhance._formats.axes import find_alpha, guessed_alpha_notice, infer_axes
from bigenhance._formats.base import (
    Axes,
    Details,
    Header,
    Round,
    Samples,
    Selection,
    Sink,
    Source,
    check_tile,
)
from bigenhance._formats.faults import cut_short, decoding, library_log
from bigenhance._formats.record import RECORD_BYTES, write_sidecar
from bigenhance._formats.scratch import NPY_HEADER, Scratch
from bigenhance._numerics.windows import Shape, Window, count_pieces
from bigenhance._storage import storage


@lru_cache(maxsize=8)  # the frames of a reel all ask for the same
def picture_axes(image: Shape, channels: int, frames: int = 1) -> Axes:
    """The axes ``(t, y, x, c)``, without ``t`` or ``c`` where its length is 1."""
    sizes = {"t": frames, "y": image[0], "x": image[1], "c": channels}
    sizes = {name: size for name, size in sizes.items() if name in "yx" or size != 1}
    return infer_axes(tuple(sizes.values()), tuple(sizes), None)


def reel_axes(frame: Axes, count: int) -> Axes:
    """The axes ``(t, y, x, c)`` of a reel. ``c`` is left out if its length is 1, ``t`` never."""
    one = picture_axes(frame.image, frame.channels)
    return Axes(("t", *one.names), (count, *one.shape), 1, 2, None if one.c is None else 3)


def one_picture(format: str, suffix: str, header: Header) -> tuple[Header, list[str]]:
    """The header and notices of an output that has one image, alpha last, and no nodata."""
    axes, notices = header.axes, []
    if axes.frames > 1:
        raise InputError(
            f"{format} holds one image, not {axes.frames:,}; name a sequence, such as %06d{suffix}"
        )
    if header.nodata is not None:
        notices.append(f"{format} output cannot mark {header.nodata:g} as nodata (.zarr does)")
    if header.alpha not in (None, axes.channels - 1):
        notices.append(f"{format} output has its alpha channel moved to the end")
    return replace(header, axes=picture_axes(axes.image, axes.channels)), notices


def guessed_alpha(axes: Axes, selection: Selection) -> tuple[int | None, list[str]]:
    """The likely alpha channel of a file that marks none, and a notice unless the user chose."""
    guess = find_alpha(axes, None, None)
    unasked = guess is not None and selection.alpha_channel is None
    return guess, [guessed_alpha_notice(axes)] if unasked else []


def selected_alpha(axes: Axes, selection: Selection, stored: int | None) -> int | None:
    """The alpha channel. Raises if ``input.variable`` or ``input.dims`` does not fit the file."""
    if selection.variable is not None:
        raise InputError("an image file has no variables; remove input.variable")
    if selection.dims is not None:
        asked = infer_axes(axes.shape, None, selection.dims)
        if (asked.y, asked.x, asked.c) != (axes.y, axes.x, axes.c):
            raise InputError(
                f"the file says that its axes are [{', '.join(axes.names)}]; remove input.dims"
            )
    declared = selection.alpha_channel
    return stored if declared is None else find_alpha(axes, None, declared)


def alpha_last(header: Header) -> list[int]:
    return sorted(range(header.axes.channels), key=lambda channel: channel == header.alpha)


@dataclass(frozen=True)
class _InMemory(Scratch):
    samples: Samples

    def read(self, frame: int, window: Window) -> Samples:
        return self.samples[:, *window.slices]


@dataclass
class StagedTiles:
    """A writer that keeps tiles in scratch until one task assembles the file."""

    scratch: Scratch
    header: Header

    def write(self, frame: int, window: Window, samples: Samples) -> None:
        check_tile(self.header, self.scratch.piece[0], frame, window, samples)
        self.scratch.write(frame, window, samples)

    def hold(self, window: Window, samples: Samples) -> None:
        """Keep an image's only tile in memory, not in scratch, to assemble it in this process."""
        check_tile(self.header, self.scratch.piece[0], 0, window, samples)
        self.scratch = _InMemory(self.scratch.folder, self.scratch.piece, samples)

    def interleave(self, frame: int, window: Window, order: list[int], out: Samples) -> None:
        for part in window.split(self.scratch.piece):
            interleave(self.scratch.read(frame, part), order, out[part.within(window)])


def interleave(planes: Samples, order: list[int], out: Samples) -> None:
    """Fill the ``(y, x, c)`` array ``out`` with the planes, in the given order."""
    # Planning an output should not wait for numba to load.
    from bigenhance._numerics.pointwise import copy_planes

    copy_planes(planes if order == [*range(len(planes))] else planes[order], out.transpose(2, 0, 1))


def file_sink(
    format: str,
    path: Path,
    staged: StagedTiles,
    assemble: Callable[[], None],
    memory: int,
    size: int,
    notices: list[str],
) -> Sink:
    axes, piece = staged.header.axes, staged.scratch.piece
    pixel = axes.channels * staged.header.dtype.itemsize
    tile_bytes = pixel * prod(map(min, axes.image, piece))
    frame_bytes = pixel * prod(axes.image) + NPY_HEADER * count_pieces(axes.image, piece)
    memory += storage.write_overhead(path, size) + storage.read_overhead(staged.scratch.folder)
    return Sink(
        format=format,
        header=staged.header,
        writer=staged,
        create=partial(storage.make_folder, path.parent),
        rounds=(Round(f"assemble {format}", 1, memory + tile_bytes, partial(list, [assemble])),),
        seal=partial(write_sidecar, path),
        write_memory=tile_bytes + storage.write_overhead(staged.scratch.folder, tile_bytes),
        size=size + RECORD_BYTES,
        files=2,
        scratch=axes.frames * frame_bytes,
        notices=tuple(notices),
    )


# --- Reading files that are made of boxes or chunks, and are decoded whole ---


def iso_boxes(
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
            yield from iso_boxes(file, start, at, entered, depth + 1)
        else:
            yield kind, start, at


def box_name(kind: bytes) -> str:
    return kind.decode("latin-1").strip()


def metadata_tags(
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
class _WholeReader:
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
        reader=_WholeReader(path.absolute(), decode, (*axes.image, axes.channels)),
        block=axes.image,
        read_memory=size + int(prod(axes.shape) * (np.dtype(header.dtype).itemsize + working)),
        details=Details(tags=tags),
    )
