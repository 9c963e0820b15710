"""Reads a reel of single-image files as one stack, having checked every header."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats import masks
from bigenhance._formats.base import Coordinate, Header, Level, Samples, Selection, Source
from bigenhance._formats.files import reel_axes, selected_alpha
from bigenhance._formats.geo import sidecars
from bigenhance._formats.record import read_record
from bigenhance._formats.sequence import tags as sequence_tags
from bigenhance._formats.sequence.names import Reel, find_reel, first_few
from bigenhance._numerics.windows import Shape, Window
from bigenhance._storage import parallel, storage

Opener = Callable[[Path, Selection], Source]


@dataclass(frozen=True)
class SequenceReader:
    reel: Reel
    open: Opener
    selection: Selection
    form: str
    image: Shape

    def file(self, frame: int) -> Path:
        return self.reel.folder / self.reel.name(frame)

    def read(self, frame: int, window: Window) -> Samples:
        if window.shape == self.image:
            storage.prefetch(self.file(frame))
        return self._source(frame).reader.read(0, window)

    def stream(self, frame: int, windows: Sequence[Window]) -> Iterator[Samples]:
        source = self._source(frame)
        if source.stream:
            return source.stream(0, windows)
        return (source.reader.read(0, window) for window in windows)

    def levels(self, frame: int) -> Sequence[Level]:
        return self._source(frame).levels(0)

    def _source(self, frame: int) -> Source:
        # Frames may differ in byte order, offsets and compression, so each needs its own header.
        source = self.open(self.file(frame), self.selection)
        if (form := _format_text(source.header)) != self.form:
            raise InputError(f"{source.path}: it has changed from {self.form} to {form}")
        return source


class _Stored(NamedTuple):
    form: str
    image: Shape
    block: Shape
    read_memory: int
    streams: bool
    notices: tuple[str, ...]


class _Frame(NamedTuple):
    """What is kept of each frame's header: little, since a reel may have very many."""

    stored: _Stored
    changes: sequence_tags.Flat


def open_source(
    path: Path, selection: Selection, open_one: Opener, suffixes: Collection[str]
) -> Source:
    reel, notices = find_reel(path, suffixes, selection.skip_missing)
    names = [reel.name(frame) for frame in range(len(reel.numbers))]
    each = replace(selection, dims=None, sequence=False)

    def attempt(name: str) -> Source | str:
        try:
            source = open_one(reel.folder / name, each)
        except InputError as error:
            return f"{name}: {str(error).removeprefix(f'{reel.folder / name}: ')}"
        count = source.header.axes.frames
        return source if count == 1 else f"{name}: it holds {count:,} images, not one; split it"

    first = attempt(names[0])
    tags = {} if isinstance(first, str) else sequence_tags.flattened(first.details.tags)

    def described(one: Source) -> _Frame:
        changes = sequence_tags.changes(tags, sequence_tags.flattened(one.details.tags))
        form, streams = _format_text(one.header), one.stream is not None
        stored = _Stored(
            form, one.header.axes.image, one.block, one.read_memory, streams, one.notices
        )
        return _Frame(stored, changes)

    usual = None if isinstance(first, str) else (first.tags_of_alike, described(first).stored)

    def inspect(name: str) -> _Frame | str:
        with suppress(OSError):  # which is met again below, and put into words
            if usual and (own := usual[0](reel.folder / name)) is not None:
                return _Frame(usual[1], sequence_tags.changes(tags, sequence_tags.flattened(own)))
        return one if isinstance(one := attempt(name), str) else described(one)

    found = parallel.thread_map(inspect, names)
    if faults := [fault for fault in (first, *found[1:]) if isinstance(fault, str)]:
        listed = first_few(faults, "\n  ")
        raise InputError(f"{len(faults):,} of {len(names):,} frames cannot be read:\n  {listed}")
    assert isinstance(first, Source)
    frames = [frame.stored for frame in found if isinstance(frame, _Frame)]
    sizes = {frame.image for frame in frames}
    written = (read_record(path) or {}).get("output", {}) if len(sizes) > 1 else {}
    if written.get("alpha_channel") is not None:  # we wrote them from pages of several sizes
        image = max(height for height, _ in sizes), max(width for _, width in sizes)
        return open_source(path, selection, partial(_as_frame, open_one, image), suffixes)
    _check_alike(names, frames)

    axes = reel_axes(first.header.axes, len(names))
    selected_alpha(axes, Selection(dims=selection.dims), None)
    common, coords = sequence_tags.split(
        tags, [own.changes for own in found if isinstance(own, _Frame)]
    )
    coords["frame"] = Coordinate(("t",), np.array(reel.numbers, np.int64), {})
    if first.details.coords:
        notices.append(
            f"the frames' coordinates are not carried: {', '.join(first.details.coords)}"
        )
    notices += sidecars.of_frames(reel.folder, names, suffixes).notices()
    notices += dict.fromkeys(notice for frame in frames for notice in frame.notices)
    reader = SequenceReader(reel, open_one, each, frames[0].form, axes.image)
    return Source(
        path=path,
        format=f"{first.format} sequence",
        header=replace(first.header, axes=axes),
        reader=reader,
        block=max((frame.block for frame in frames), key=prod),
        read_memory=max(frame.read_memory for frame in frames),
        details=replace(first.details, coords=coords, tags=common),
        variable=first.variable,
        parts=tuple(names),
        notices=tuple(notices),
        stream=reader.stream if any(frame.streams for frame in frames) else None,
        levels=reader.levels,
        frame_file=reader.file,
        folder=reel.folder,
        pattern=reel.pattern.removesuffix(Path(names[0]).suffix),
    )


def _as_frame(open_one: Opener, image: Shape, path: Path, selection: Selection) -> Source:
    return masks.as_frame(open_one(path, selection), image)


def _format_text(header: Header) -> str:
    """The properties that all frames must share, as text for comparing and for messages."""
    (height, width), channels = header.axes.image, header.axes.channels
    words = [
        f"{width} x {height} x {channels}",
        f"{header.bits}-bit" if header.bits else header.dtype.name,
    ]
    if header.alpha is not None:
        kind = "associated" if header.premultiplied else "straight"
        kind = f"{kind} alpha" if header.alpha_kind == "opacity" else f"a {header.alpha_kind}"
        words.append(f"with {kind} in channel {header.alpha}")
    if header.nodata is not None:
        words.append(f"with nodata {header.nodata}")
    return " ".join(words)


def _check_alike(names: list[str], frames: list[_Stored]) -> None:
    ((usual, _),) = Counter(frame.form for frame in frames).most_common(1)
    odd = [f"{n} is {f.form}" for n, f in zip(names, frames, strict=True) if f.form != usual]
    if odd:
        raise InputError(
            f"{len(odd):,} of {len(names):,} frames differ from the others, which are {usual}: "
            f"{first_few(odd)}. Replace them, or move each kind to a folder of its own"
        )
