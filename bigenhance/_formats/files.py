"""Helpers for the formats that keep one image, or one stack, in a single file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from math import prod
from pathlib import Path

from bigenhance._errors import InputError
from bigenhance._formats.axes import find_alpha, guessed_alpha_notice, infer_axes
from bigenhance._formats.base import Axes, Header, Round, Samples, Selection, Sink
from bigenhance._formats.record import RECORD_BYTES, write_sidecar
from bigenhance._formats.scratch import NPY_HEADER, Scratch
from bigenhance._formats.tiles import check_tile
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
class _Held(Scratch):
    samples: Samples

    def read(self, frame: int, window: Window) -> Samples:
        return self.samples[:, *window.slices]


@dataclass
class Parked:
    """A writer that keeps tiles in scratch until one task assembles the file."""

    scratch: Scratch
    header: Header

    def write(self, frame: int, window: Window, samples: Samples) -> None:
        check_tile(self.header, self.scratch.piece[0], frame, window, samples)
        self.scratch.write(frame, window, samples)

    def hold(self, window: Window, samples: Samples) -> None:
        """Keep an image's only tile in memory, not in scratch, to assemble it in this process."""
        check_tile(self.header, self.scratch.piece[0], 0, window, samples)
        self.scratch = _Held(self.scratch.folder, self.scratch.piece, samples)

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
    parked: Parked,
    assemble: Callable[[], None],
    memory: int,
    size: int,
    notices: list[str],
) -> Sink:
    axes, piece = parked.header.axes, parked.scratch.piece
    pixel = axes.channels * parked.header.dtype.itemsize
    tile_bytes = pixel * prod(map(min, axes.image, piece))
    frame_bytes = pixel * prod(axes.image) + NPY_HEADER * count_pieces(axes.image, piece)
    memory += storage.write_overhead(path, size) + storage.read_overhead(parked.scratch.folder)
    return Sink(
        format=format,
        header=parked.header,
        writer=parked,
        create=partial(storage.make_folder, path.parent),
        rounds=(Round(f"assemble {format}", 1, memory + tile_bytes, partial(list, [assemble])),),
        seal=partial(write_sidecar, path),
        write_memory=tile_bytes + storage.write_overhead(parked.scratch.folder, tile_bytes),
        size=size + RECORD_BYTES,
        files=2,
        scratch=axes.frames * frame_bytes,
        notices=tuple(notices),
    )
