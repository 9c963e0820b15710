"""What every format gives the engine: a source to read windows from, or a sink for tiles.

Pixels cross this boundary as ``(c, y, x)`` arrays of stored samples in native byte order, with
any strides. A *frame* is one image of a stack, counted in C order over the leading dimensions.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, Generic, Literal, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from bigenhance._numerics.windows import Shape, Window

Samples = NDArray[Any]
ArrayIndex = tuple[int | slice, ...]
# A description of a stored piece of an output, and a picklable check that raises ``InputError``.
Part = tuple[str, Callable[[], None]]
# Reads windows of a frame from the top down, decoding it once and within ``read_memory``.
Stream = Callable[[int, Sequence[Window]], Iterator[Samples]]
# What an alpha channel stands for. A file does not count a mask or padding among its samples.
AlphaKind = Literal["opacity", "mask", "padding"]
Compression = Literal["none", "deflate", "lzw", "zstd", "jpeg"]
# Pixels, as in 4K film. In an object store, one task takes a frame of up to this size whole.
MOST_REMOTE_FRAME = 2**24
_Item = TypeVar("_Item")
_SHOWN = 12  # names in an inventory's notice


def _no_chunks() -> tuple[int, int]:
    return 0, 0


def _same_frame(frame: int) -> int:
    return frame


def nothing_to_do(*_: Any) -> None:
    pass


@dataclass(frozen=True)
class Axes:
    """The dimensions of a stored array, and which of them are rows, columns and channels."""

    names: tuple[str, ...]
    shape: tuple[int, ...]
    y: int
    x: int
    c: int | None = None

    @property
    def leading(self) -> tuple[int, ...]:
        """Positions of the dimensions that hold separate images."""
        return tuple(i for i in range(len(self.shape)) if i not in (self.y, self.x, self.c))

    @property
    def frames(self) -> int:
        return prod(self.shape[i] for i in self.leading)

    @property
    def channels(self) -> int:
        return 1 if self.c is None else self.shape[self.c]

    @property
    def image(self) -> Shape:
        return self.shape[self.y], self.shape[self.x]

    def block(self, chunks: Sequence[int]) -> Shape:
        """The rectangle of the image that one chunk of this shape covers."""
        return min(chunks[self.y], self.shape[self.y]), min(chunks[self.x], self.shape[self.x])

    def index(self, frame: int, window: Window) -> ArrayIndex:
        """The array index that selects a window of a frame, with all its channels."""
        index: list[int | slice] = [slice(None)] * len(self.shape)
        for axis in reversed(self.leading):
            frame, index[axis] = divmod(frame, self.shape[axis])
        index[self.y], index[self.x] = window.slices
        return tuple(index)

    def planes(self, selected: Samples) -> Samples:
        """View what ``index`` selected as ``(c, y, x)``."""
        wanted = [axis for axis in (self.c, self.y, self.x) if axis is not None]
        view = selected.transpose([sorted(wanted).index(axis) for axis in wanted])
        return view[np.newaxis] if self.c is None else view


@dataclass(frozen=True)
class Header:
    """The shape of an image and the meaning of its samples. Kept small, as tasks carry it."""

    axes: Axes
    dtype: np.dtype[Any]
    bits: int | None = None  # bit depth, if unsigned samples fill only the low bits of ``dtype``
    alpha: int | None = None  # the channel that holds opacity
    premultiplied: bool = False
    nodata: float | None = None  # besides NaN and infinities, which are always missing
    alpha_kind: AlphaKind = "opacity"
    passed: tuple[int, ...] = ()  # channels besides alpha that are no colour, and are only copied

    @property
    def colours(self) -> list[int]:
        others = {self.alpha, *self.passed}
        return [channel for channel in range(self.axes.channels) if channel not in others]


@dataclass(frozen=True)
class Coordinate:
    """A coordinate or other small variable as stored, with no CF decoding."""

    dims: tuple[str, ...]
    values: Samples
    attrs: Mapping[str, Any]


@dataclass(frozen=True)
class Tracks:
    """What a video file holds besides its picture, which a video output copies from it."""

    path: Path
    start: Fraction  # the time of its first frame, in seconds
    names: tuple[str, ...]  # of its sound, subtitles and attachments
    # For each place where its clock starts again: the seconds to add to later timestamps.
    restarts: tuple[float, ...] = ()


@dataclass(frozen=True)
class Details:
    """An input's metadata, which is carried to the output."""

    attrs: Mapping[str, Any] = field(default_factory=dict)  # attributes of the image variable
    dataset_attrs: Mapping[str, Any] = field(default_factory=dict)
    coords: Mapping[str, Coordinate] = field(default_factory=dict)
    # ICC profile, resolution, orientation, rights and the like, as JSON. ``tags.py`` names them.
    tags: Mapping[str, Any] = field(default_factory=dict)
    tracks: Tracks | None = None


@dataclass(frozen=True)
class Selection:
    """The pipeline's ``input`` keys that say which array to read, and how."""

    variable: str | tuple[str, ...] | None = None  # several are stacked as channels
    dims: tuple[str, ...] | None = None
    alpha_channel: bool | None = None
    sequence: bool = False  # whether a folder or glob is read as the frames of one reel
    enhance_extras: bool = False  # whether channels that would be passed through count as colours
    skip_missing: bool = False  # whether a sequence's numbers may have gaps


@dataclass(frozen=True)
class Options:
    """The pipeline's ``output`` keys that only some formats use."""

    bits: int | None = None
    pyramid: bool | Literal["pages"] | None = None
    quality: int = 92
    frame_rate: float | None = None
    compression: Compression | None = None
    in_sequence: bool = False  # whether the file is one frame of many; no key sets it


class Reader(Protocol):
    """Reads pixels in any process or thread. Pickles to a path and a few numbers."""

    def read(self, frame: int, window: Window) -> Samples: ...


@dataclass(frozen=True)
class Level:
    """One frame at one resolution. The source's header describes its samples."""

    image: Shape
    read: Callable[[Window], Samples]
    block: Shape  # as in ``Source``
    stream: Callable[[Sequence[Window]], Iterator[Samples]] | None = None


def no_levels(frame: int) -> Sequence[Level]:
    return ()


class Inventory(Generic[_Item]):
    """What a reader found in an input and has not used, so that nothing vanishes silently.

    A reader adds all that it finds (pages, fields, chunks, boxes, sidecars), takes each item that
    it uses, and returns the inventory in ``Source.found``. A notice then names the items that are
    left, even of kinds that the reader does not know. Taken items go into ``Details``, and
    ``tags.left_behind`` names the ones that an output cannot hold.
    """

    def __init__(self, notice: str) -> None:
        """``notice`` is the sentence for what is left, with ``{}`` for the names."""
        self._notice = notice
        self._left: dict[Hashable, list[tuple[str, _Item]]] = {}

    def add(self, key: Hashable, item: _Item, name: str | None = None) -> None:
        self._left.setdefault(key, []).append((name or str(key), item))

    def __contains__(self, key: Hashable) -> bool:
        return key in self._left

    def take(self, key: Hashable) -> _Item | None:
        """The first item with this key. Any others stay."""
        if key not in self._left:
            return None
        _, item = self._left[key].pop(0)
        if not self._left[key]:
            del self._left[key]
        return item

    def take_all(self, *keys: Hashable) -> list[_Item]:
        return [item for key in keys for _, item in self._left.pop(key, ())]

    def notices(self) -> list[str]:
        names = list(dict.fromkeys(name for items in self._left.values() for name, _ in items))
        more = f" and {len(names) - _SHOWN:,} more" if len(names) > _SHOWN else ""
        return [self._notice.format(", ".join(names[:_SHOWN]) + more)] if names else []


@dataclass(frozen=True)
class Source:
    """An input, known from its headers alone."""

    path: Path
    format: str
    header: Header
    reader: Reader
    # The rectangle that is decoded whole when any pixel of it is read; (1, 1) for raw samples.
    block: Shape
    # Bytes that a read holds at its peak, besides the array that it returns.
    read_memory: int
    details: Details = field(default_factory=Details)
    variable: str | None = None
    # For a folder: the files and subfolders, relative to it, that the image is read from.
    parts: tuple[str, ...] = ()
    notices: tuple[str, ...] = ()
    found: tuple[Inventory[Any], ...] = ()  # ``open_source`` turns what is left into notices
    # Counts the chunks that are not stored, and all chunks. It may list a whole store.
    absent_chunks: Callable[[], tuple[int, int]] = _no_chunks
    stream: Stream | None = None  # for blocks that can be decoded only from their top
    # The folder of a sequence's frames, or of a file and its sidecars, which ``parts`` lists.
    folder: Path | None = None
    pattern: str | None = None  # a sequence's file names without the suffix, as ``reel7.%06d``
    # A frame's reduced levels, in any order. It may read more headers, but decodes no pixel.
    levels: Callable[[int], Sequence[Level]] = no_levels
    # If frames are decoded together: the frames at which decoding can start, in order and from 0.
    # One task then reads each such run of frames, whole and in order, on one thread.
    run_starts: Sequence[int] = ()
    # A short cut for long reels: the tags of another file if all else is the same, or else None.
    tags_of_alike: Callable[[Path], Mapping[str, Any] | None] = nothing_to_do
    frame_file: Callable[[int], Path] | None = None  # of a sequence; picklable

    def full_level(self, frame: int) -> Level:
        stream = partial(self.stream, frame) if self.stream else None
        return Level(self.header.axes.image, partial(self.reader.read, frame), self.block, stream)


class Writer(Protocol):
    """Writes whole tiles in any process or thread. Pickles to a path and a few numbers."""

    def write(self, frame: int, window: Window, samples: Samples) -> None: ...


@dataclass(frozen=True)
class Round:
    """Repeatable, picklable tasks that may run in parallel once the previous round is done."""

    name: str
    count: int
    memory: int  # bytes, for one task
    tasks: Callable[[], Sequence[Callable[[], None]]]


@dataclass(frozen=True)
class Sink:
    """An output as planned. Nothing is written until ``create`` is called."""

    format: str
    header: Header  # of the samples that ``writer`` takes
    writer: Writer
    create: Callable[[], None]  # repeatable: it keeps the tiles that are already written
    rounds: tuple[Round, ...]  # after the tiles: the pyramid, or the assembly of a file
    seal: Callable[[Mapping[str, Any]], None]  # runs last, and stores the provenance record
    write_memory: int  # bytes that a write holds at its peak, besides the tile
    size: int  # bytes, before compression
    files: int
    scratch: int = 0  # bytes
    notices: tuple[str, ...] = ()  # what the format cannot hold
    # Maps an input frame's index to its index in the output, when that is opened as a source.
    stored_frame: Callable[[int], int] = _same_frame
    # Makes a frame's file once all its tiles are written. Repeatable and picklable.
    finish_frame: Callable[[int], None] = nothing_to_do
    free_frame: Callable[[int], None] = nothing_to_do  # then deletes the frame's tiles in scratch
    frame_memory: int = 0  # bytes that ``finish_frame`` holds at its peak
    # If frames are encoded together: opens a writer, in place of ``writer``, for a run of frames.
    # They reach it in order, on one thread. The same input always gives the same runs.
    open_run: Callable[[range], AbstractContextManager[Writer]] | None = None
    least_run: int = 1  # frames in each run but the last
    # Whether tasks write pieces of one file. Each then takes a row of tiles, from left to right.
    in_place: bool = False


def check_tile(header: Header, tile: int, frame: int, window: Window, samples: Samples) -> None:
    """Raise unless this is exactly one output tile. Writing would cast, broadcast or overlap."""
    axes = header.axes
    top, left = window.top - window.top % tile, window.left - window.left % tile
    owned = Window(top, left, top + tile, left + tile).overlap(Window.whole(axes.image))
    if window != owned or not 0 <= frame < axes.frames:
        raise ValueError(f"{window} of frame {frame} is not one of the output's tiles")
    expected = (axes.channels, *window.shape)
    if samples.dtype != header.dtype or samples.shape != expected:
        raise ValueError(
            f"a tile must be {header.dtype} {expected}, not {samples.dtype} {samples.shape}"
        )
