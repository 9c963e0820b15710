"""The graphs of one frame: its surveys, its statistics, and the writing of its output."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import isfinite
from typing import Any

import numpy as np
from dask.local import identity
from dask.task_spec import List, Task

from bigenhance._engine import surveys, tasks
from bigenhance._engine.graph import Builder, Graph
from bigenhance._engine.plan import Plan
from bigenhance._engine.samples import Decoder, Encoder, full_scale
from bigenhance._engine.workspace import Workspace, Written, all_written
from bigenhance._formats.base import Details, Reader, Stream, nothing_to_do
from bigenhance._formats.scratch import Scratch
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Shape, Window
from bigenhance._storage import receipts

# Adds tasks to a graph, and returns the function and arguments that give its result.
Build = Callable[..., tuple[Any, ...]]


@dataclass(frozen=True)
class Frame:
    """The measurements and tile digests of one finished frame."""

    span: Span
    peak: float | None
    notes: list[dict[str, Any]]  # for each step, as JSON
    tile_digests: list[str]


def complete(plan: Plan, graph: Graph, label: str | None, build: Build, *given: Any) -> Graph:
    """Add ``build``'s tasks to a graph. For a small frame, add one task that runs them all."""
    if not plan.small_frames:
        graph.conclude(label or "record", label, *build(plan, graph, *given))
        return graph
    # The task needs none of the metadata, which may be larger than the frame.
    source = replace(plan.source, details=Details(), parts=())
    sink = replace(plan.sink, create=nothing_to_do, seal=nothing_to_do, rounds=())
    here = _InOneTask(replace(plan, source=source, sink=sink, cuts=None), build, given)
    graph.conclude(label or "enhance", label or "enhance", here, graph.frame, graph.scope)
    return graph


@dataclass(frozen=True)
class _InOneTask:
    plan: Plan
    build: Build
    given: tuple[Any, ...]

    def __call__(self, frame: int, scope: str) -> Any:
        graph = Graph("", frame, scope=scope, retry=False, solves=1)
        graph.conclude("result", None, *self.build(self.plan, graph, *self.given))
        with receipts.collected():  # what it keeps in scratch is of no use to a later run
            return graph.compute()


def gaps(plan: Plan, graph: Graph) -> tuple[Any, ...]:
    return identity, _survey(surveys.gaps(plan.program.decoder), plan, graph, _input(plan, graph))


def picture(plan: Plan, graph: Graph) -> tuple[Any, ...]:
    survey = surveys.picture(plan.program.decoder, plan.whole.shape)
    return identity, _survey(survey, plan, graph, _input(plan, graph))


def statistic(
    plan: Plan, graph: Graph, steadied: Sequence[Any], thumbnail: bool
) -> tuple[Any, ...]:
    """Build the next statistic to be smoothed and, if asked, a thumbnail for detecting cuts."""
    reader, survey = _input(plan, graph), surveys.thumbnail(plan.program.decoder, plan.region)
    small = _survey(survey, plan, graph, reader) if thumbnail else None
    return tuple, List(_builder(plan, graph, reader, steadied).unsteady[-1], small)


def output(plan: Plan, graph: Graph, steadied: Sequence[Any]) -> tuple[Any, ...]:
    program, region, reader = plan.program, plan.region, _input(plan, graph, counted=True)
    builder = _builder(plan, graph, reader, steadied)
    inside = {w: part for w in plan.whole.split(program.tile) if (part := w.overlap(region))}
    moved = (part.moved(-region.top, -region.left) for part in inside.values())
    renders = dict(zip(inside, builder.renders(plan.encoder, moved), strict=True))

    # Samples outside the region are copied, and scaled by its range only if their type changes.
    decoder, span = program.decoder, builder.argument(program.span)
    if decoder.header.dtype == plan.sink.header.dtype and (own := full_scale(decoder.header)):
        decoder, span = Decoder(decoder.header), own
    chain = tasks.Chain(plan.whole.shape, graph.frame, (decoder.decode,), (0,))
    write = tasks.Write(
        plan.sink.writer, region, tasks.Render(chain, Encoder(decoder, plan.sink.header))
    )
    add = graph.group("write", "write", marked=True, few_readers=True)
    written = [
        add(
            plan.workspace.writing,
            write,
            window,
            None if inside.get(window) == window else reader,
            span,
            *renders.get(window, ()),
        )
        for window in plan.whole.split(program.tile)
    ]
    tiles = graph.reduce("write-digests", all_written, written, fan_in=256, marked=False)
    found = map(
        builder.argument, (program.span, program.peak, [[*n.items()] for n in program.notes])
    )
    return _finish, plan.workspace, plan.sink.finish_frame, graph.frame, *found, tiles


def _survey(survey: surveys.Survey, plan: Plan, graph: Graph, reader: Any) -> Any:
    program = plan.program
    return surveys.add_survey(
        graph, survey, lambda *_: reader, program.decoder, plan.whole.shape, program.tile
    )


def _builder(plan: Plan, graph: Graph, reader: Any, steadied: Sequence[Any]) -> Builder:
    def scratch(operation: int) -> Scratch:
        return Scratch(
            plan.workspace.scratch / graph.scope / f"stored-{operation}", plan.program.tile
        )

    if plan.region != plan.whole:
        reader = Task(None, tasks.Cropped, reader, plan.region)
    return Builder(plan.program, graph, lambda *_: reader, scratch, steadied)


def _input(plan: Plan, graph: Graph, counted: bool = False) -> Any:
    """The reader that tile tasks use, or the task that gives it."""
    reader, whole = plan.source.reader, plan.whole
    if plan.tiles == 1:
        return graph.group("input-read")(Loaded.of, reader, graph.frame, whole)
    if plan.unpacking is None:
        return reader
    store = Scratch(plan.workspace.scratch / graph.scope / "input", plan.unpacking.piece)
    add = graph.group(
        "input-unpack", "input-unpack" if counted else None, marked=True, few_readers=True
    )
    units = whole.split(plan.unpacking.unit)
    if plan.source.stream:
        copies = [add(_unpack, plan.source.stream, store, graph.frame, whole, plan.unpacking.unit)]
    else:
        copies = [add(tasks.copy, reader, store, graph.frame, unit) for unit in units]
    return graph.after("input-unpacked", store, copies)


def _unpack(stream: Stream, store: Scratch, frame: int, whole: Window, unit: Shape) -> None:
    units = list(whole.split(unit))
    bands = stream(frame, units)
    for window in units:
        store.write(frame, window, next(bands))


@dataclass(frozen=True)
class Loaded:
    """A frame of one tile, decoded once for all its passes."""

    tile: Tile

    @classmethod
    def of(cls, reader: Reader, frame: int, whole: Window) -> "Loaded":
        return cls(Tile(whole, reader.read(frame, whole)))

    def read(self, frame: int, window: Window) -> Any:
        return self.tile.samples[:, *window.slices]


def _finish(
    workspace: Workspace,
    finish: Callable[[int], None],
    frame: int,
    span: Span,
    peak: float | None,
    notes: list[list[tuple[str, Any]]],
    tiles: Written,
) -> Written:
    """Finish a frame. If that joins its tiles into a file, the file's receipt replaces theirs."""
    files = workspace.writing(finish, frame).files or tiles.files
    return Written(Frame(span, peak, [_plain(dict(step)) for step in notes], tiles.value), files)


def _plain(value: Any) -> Any:
    """A value as strict JSON, with no arrays, tuples or NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not isfinite(value) else value
