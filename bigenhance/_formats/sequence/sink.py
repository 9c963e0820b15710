"""Writes one file a frame, through the sink of any single-file format."""

import json
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from bigenhance._formats.base import (
    MOST_REMOTE_FRAME,
    Coordinate,
    Details,
    Header,
    Options,
    Samples,
    Sink,
)
from bigenhance._formats.files import StagedTiles, picture_axes, reel_axes
from bigenhance._formats.masks import page_size
from bigenhance._formats.record import RECORD_BYTES, write_sidecar
from bigenhance._formats.sequence import tags as sequence_tags
from bigenhance._formats.sequence.names import frame_name
from bigenhance._numerics.windows import Shape, Window
from bigenhance._storage import parallel, storage

Planner = Callable[[Path, Header, Details, int, Path, Options], Sink]
_PAGE = 128  # frames whose numbers and tags share a file in scratch
_GATHERED_RUN = 4  # frames that share a checkpoint, if their tiles are gathered in memory
_FRAMES_UNDER_WAY = 16  # an estimate, for sizing scratch; the engine sets the real number


@dataclass(frozen=True)
class SequenceWriter:
    """Writes a reel's frames. Their numbers and tags are kept in scratch, to keep tasks small."""

    plan: Planner
    pattern: Path
    header: Header
    tile: int
    scratch: Path
    options: Options
    direct: bool  # whether a frame is one tile, whose file is written without going through scratch
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # of this plan's tables

    def write(self, frame: int, window: Window, samples: Samples) -> None:
        sink = self._frame(frame)
        if not (part := window.overlap(Window.whole(sink.header.axes.image))):
            return
        samples = samples[: sink.header.axes.channels, *part.within(window)]
        if self.direct:
            assert isinstance(sink.writer, StagedTiles)
            sink.writer.hold(part, samples)
            _assemble(sink)
        else:
            sink.writer.write(0, part, samples)

    def finish(self, frame: int) -> None:
        if not self.direct:
            _assemble(self._frame(frame))

    def free(self, frame: int) -> None:
        if not self.direct:
            storage.remove(self.scratch / f"frame-{frame}")

    def create(
        self, numbers: Samples, common: Mapping[str, Any], coords: Sequence[Coordinate]
    ) -> None:
        def write_page(start: int) -> None:
            frames = slice(start, start + _PAGE)
            columns = [(dict(own.attrs), own.values[frames].tolist()) for own in coords]
            page = json.dumps([numbers[frames].tolist(), columns])
            storage.write_bytes(self._table(start // _PAGE), page.encode())

        storage.make_folder(self.pattern.parent)
        storage.write_bytes(self._table("common"), json.dumps(dict(common)).encode())
        parallel.thread_map(write_page, range(0, len(numbers), _PAGE))

    def _table(self, page: int | str) -> Path:
        return self.scratch / "tags" / f"{page}.json"

    def _frame(self, frame: int) -> Sink:
        common, (numbers, columns) = (
            json.loads(_stored(self._table(name), self.token))
            for name in ("common", frame // _PAGE)
        )
        number = numbers[at := frame % _PAGE]
        coords = [Coordinate(("t",), np.array([own[at]], object), attrs) for attrs, own in columns]
        details = Details(tags=sequence_tags.nested(sequence_tags.of_frame(coords, 0), common))
        path = self.pattern.parent / frame_name(self.pattern.name, number)
        scratch = self.scratch / f"frame-{frame}"
        header = _page(self.header, page_size(details.tags, self.header.axes.image))
        return self.plan(path, header, details, self.tile, scratch, self.options)


class _Gathering:
    """Gathers each frame's tiles in memory, and writes it once it has them all."""

    def __init__(self, writer: SequenceWriter) -> None:
        axes = writer.header.axes
        self._writer, self._whole, self._pixels = writer, Window.whole(axes.image), 0
        self._samples = np.empty((axes.channels, *axes.image), writer.header.dtype)

    def write(self, frame: int, window: Window, samples: Samples) -> None:
        self._samples[:, *window.slices] = samples
        self._pixels += prod(window.shape)
        if self._pixels == prod(self._whole.shape):
            self._writer.write(frame, self._whole, self._samples)
            self._pixels = 0


def _open_run(writer: SequenceWriter, frames: range) -> AbstractContextManager[_Gathering]:
    return nullcontext(_Gathering(writer))


@lru_cache(maxsize=32)
def _stored(table: Path, token: str) -> bytes:
    return storage.read_bytes(table)


def plan_sink(
    plan: Planner,
    path: Path,
    header: Header,
    details: Details,
    tile: int,
    scratch: Path,
    options: Options,
) -> Sink:
    axes, scratch = header.axes, scratch / "sequence"
    options = replace(options, in_sequence=True)
    numbered = sequence_tags.along_frames(details, axes).get("frame")
    numbers, notices = _numbers(numbered, axes.frames)
    if sum(axes.shape[axis] > 1 for axis in axes.leading) > 1:
        leading = ", ".join(axes.names[axis] for axis in axes.leading)
        notices.append(f"a sequence has one run of frames for the dimensions {leading}")
    tagged, fullest = sequence_tags.separated(details, axes)
    lost = {name: c for name, c in fullest.coords.items() if c is not numbered}
    page = _page(header, axes.image)
    one = plan(path, page, replace(fullest, coords=lost), tile, scratch, options)

    is_assembled = isinstance(one.writer, StagedTiles) and len(one.rounds) == 1
    # Tiles that waited in an object store would cost many requests.
    is_far = not storage.is_local(scratch) and prod(axes.image) <= MOST_REMOTE_FRAME
    if gathers := is_assembled and is_far and max(axes.image) > tile:
        tile = max(axes.image)
        one = plan(path, page, replace(fullest, coords=lost), tile, scratch, options)
    direct = is_assembled and max(axes.image) <= tile
    writer = SequenceWriter(plan, path, header, tile, scratch, options, direct)
    assembly = max(step.memory for step in one.rounds) + gathers * one.scratch
    row = 32 + sum(_table_bytes(coordinate) for coordinate in tagged)
    tables = axes.frames * row + len(json.dumps(dict(details.tags)))
    return Sink(
        format=f"{one.format} sequence",
        header=replace(
            one.header,
            axes=reel_axes(axes, axes.frames),
            alpha=header.alpha,
            alpha_kind=header.alpha_kind,
        ),
        writer=writer,
        create=partial(writer.create, numbers, details.tags, tagged),
        rounds=(),
        seal=partial(write_sidecar, path),
        write_memory=assembly if direct else one.write_memory,
        size=axes.frames * (one.size - RECORD_BYTES) + RECORD_BYTES,
        files=axes.frames + 1,
        scratch=tables + (0 if direct else min(axes.frames, _FRAMES_UNDER_WAY) * one.scratch),
        notices=(*notices, *one.notices),
        finish_frame=writer.finish,
        free_frame=writer.free,
        frame_memory=0 if direct else assembly,
        open_run=partial(_open_run, writer) if gathers else None,
        least_run=_GATHERED_RUN if gathers else 1,
    )


def _page(header: Header, size: Shape) -> Header:
    """The header of one frame's file, which has no padding."""
    if header.alpha_kind != "padding":
        return replace(header, axes=picture_axes(size, header.axes.channels))
    axes = picture_axes(size, header.axes.channels - 1)
    return replace(header, axes=axes, alpha=None, alpha_kind="opacity")


def _table_bytes(coordinate: Coordinate) -> int:
    """The bytes that a tag takes for each frame, even on a page of one."""
    values = len(json.dumps(coordinate.values.tolist())) // len(coordinate.values)
    return len(json.dumps(dict(coordinate.attrs))) + values


def _numbers(coordinate: Coordinate | None, frames: int) -> tuple[Samples, list[str]]:
    """The number in each frame's name, and notices."""
    if coordinate is None:
        return np.arange(frames), []
    values = coordinate.values
    # Outputs are read back in numeric order, which must be that of the frames.
    if values.dtype.kind in "iu" and values[0] >= 0 and (values[1:] > values[:-1]).all():
        return values, []
    notice = "frames are numbered from 0, since the frame coordinate is not rising whole numbers"
    return np.arange(frames), [notice]


def _assemble(sink: Sink) -> None:
    for step in sink.rounds:
        for job in step.tasks():
            job()
