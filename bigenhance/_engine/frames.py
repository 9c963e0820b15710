"""The graphs of one frame: its surveys, its part in shared values, its solution and its output."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
from dask.local import identity
from dask.task_spec import DataNode, List, Task

from bigenhance._engine import surveys, tasks
from bigenhance._engine.builder import Access, Builder
from bigenhance._engine.graph import Graph, call
from bigenhance._engine.planning.colour import outside_region
from bigenhance._engine.planning.plan import ChunkReader, Plan, RunPlan
from bigenhance._engine.planning.program import Shared, in_runs
from bigenhance._engine.samples import Decoder, Encoder, full_scale
from bigenhance._engine.workspace import Workspace, Written, all_written
from bigenhance._formats.base import Reader, Samples, Stream
from bigenhance._formats.scratch import Scratch
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Shape, Window
from bigenhance._storage.digests import file_digest
from bigenhance.steps._shared.recipe import Later

_MOST_INPUTS = 256  # of one task

Known = Mapping[str, Any]  # the shared values that a frame takes, as arguments for tasks
# Adds tasks to a graph, and returns the function and arguments that give its result.
Build = Callable[[Any, Graph, Known], tuple[Any, ...]]


class Findings(NamedTuple):
    """What solving a frame found that the user may need to hear of."""

    span: Span
    peak: float | None
    warnings: Sequence[str | None]  # one for each step


class SolvedFrame(NamedTuple):
    renderer: tasks.Renderer
    findings: Findings
    reader: Reader | None  # a decoded or unpacked copy of the input, if solving left one


@dataclass(frozen=True, slots=True)
class Frame:
    """The measurements and tile digests of one finished frame."""

    span: Span
    peak: float | None
    statistics: dict[str, Any]  # as in the record
    tile_digests: list[str]
    input_digest: str | None = None  # of its file, if ``RunPlan.hashes_frames``

    @property
    def findings(self) -> Findings:
        notes = (own for step in self.statistics["steps"] for own in step.values())
        return Findings(self.span, self.peak, [own.get("warning") for own in notes])

    def sharing(self, other: "Frame | None") -> "Frame":
        """The same, but made of another frame's objects where they are equal, to spare memory."""
        if other is None:
            return self
        span, statistics = (
            _shared(other.span, self.span),
            _shared(other.statistics, self.statistics),
        )
        return Frame(span, self.peak, statistics, self.tile_digests, self.input_digest)


def _shared(old: Any, new: Any) -> Any:
    if type(old) is not type(new):
        return new
    if old == new:
        return old
    if isinstance(new, dict) and [*old] == [*new]:
        return {key: _shared(value, new[key]) for key, value in old.items()}
    if isinstance(new, list) and len(old) == len(new):
        return [*map(_shared, old, new)]
    return new


def gaps(plan: Plan, graph: Graph, _: Known) -> tuple[Any, ...]:
    return identity, _survey(surveys.gaps(plan.program.decoder), plan, graph, _input(plan, graph))


def picture(plan: Plan, graph: Graph, _: Known) -> tuple[Any, ...]:
    survey = surveys.picture(plan.program.decoder, plan.whole.shape, plan.managed_space)
    return identity, _survey(survey, plan, graph, _input(plan, graph))


def thumbnail(plan: Plan, graph: Graph, _: Known) -> tuple[Any, ...]:
    return identity, _thumbnail(plan, graph, _input(plan, graph))


def own_values(
    names: Sequence[str], with_thumbnail: bool, plan: Plan, graph: Graph, known: Known
) -> tuple[Any, ...]:
    """Build this frame's part in the shared values that are named, and then any thumbnail."""
    own = {op.name: op.own for op in plan.program.operations if isinstance(op, Shared)}
    access, wanted = _input(plan, graph), [own[name] for name in names]
    values = map(_builder(plan, graph, access, known, wanted).argument, wanted)
    return list, List(*values, *([_thumbnail(plan, graph, access)] if with_thumbnail else []))


def results(places: Sequence[int], plan: Plan, graph: Graph, known: Known) -> tuple[Any, ...]:
    """Build the results of the operations at these places in the program."""
    wanted = [plan.program.operations[place] for place in places]
    builder = _builder(plan, graph, _input(plan, graph), known, wanted)
    return list, List(*map(builder.argument, wanted))


def solution(plan: Plan, graph: Graph, known: Known) -> tuple[Any, ...]:
    access = _input(plan, graph, counted=True)
    builder = _builder(plan, graph, access, known)
    has_copy = plan.frames == 1 and not isinstance(plan.source.reader, ChunkReader)
    reader = access(plan.whole, ()) if has_copy else None
    return SolvedFrame, _renderer(plan, builder), _findings(builder), reader


def fill(
    target: Callable[[int, Window], Samples], plan: Plan, graph: Graph, known: Known
) -> tuple[Any, ...]:
    """Build the tasks that render a frame straight into ``target``'s views of an array."""
    access = _input(plan, graph)
    builder, add = _builder(plan, graph, access, known), graph.group("render")
    renderer = graph.group("renderer")(identity, _renderer(plan, builder))
    windows = plan.whole.split(plan.program.tile)
    done = [
        add(tasks.Renderer.__call__, renderer, access(own, ()), own, target(graph.frame, own))
        for own in windows
    ]
    return identity, graph.after("rendered", _findings(builder), done)


def output(plan: RunPlan, graph: Graph, known: Known) -> tuple[Any, ...]:
    program, access = plan.program, _input(plan, graph, counted=True)
    builder = _builder(plan, graph, access, known)
    # A resumed run need not unpack the input again if all that it writes is in scratch.
    needs_input = plan.encoder.needs_stored or plan.graded != plan.whole
    reader = access(plan.whole, ()) if needs_input or not program.result.stored_by else None
    given = _renderer(plan, builder), reader, plan.sink.writer, graph.frame
    bound = graph.bound("write", partial(plan.workspace.writing, tasks.write), *given)
    runs = in_runs(list(plan.whole.split(program.tile)))
    if plan.sink.in_place:
        bands = plan.whole.split((program.tile[0], plan.whole.right))
        runs = [list(band.split(program.tile)) for band in bands]
    add = graph.group("write", "write", checkpointed=True, few_readers=True)
    written = [add(call, bound, DataNode(None, run), parts=len(run)) for run in runs]
    tiles: Any = Task(None, all_written, List(*written))
    if len(written) > _MOST_INPUTS:
        tiles = graph.reduce(
            "write-digests", all_written, written, _MOST_INPUTS, checkpointed=False
        )
    notes = [[*own.items()] for own in program.notes]
    found = map(builder.argument, (program.span, program.peak, program.steps, notes))
    file_of = plan.source.frame_file if plan.hashes_frames else None
    digest = Task(None, file_digest, file_of(graph.frame)) if file_of else None
    return _finish, plan.workspace, plan.sink.finish_frame, graph.frame, *found, tiles, digest


def _renderer(plan: Plan, builder: Builder) -> Any:
    """The argument that gives a task the frame's ``Renderer``."""
    # Samples outside the region are copied, and scaled by its range only if their type changes.
    decoder, span, header = plan.program.decoder, plan.program.span, plan.encoder.header
    if decoder.header.dtype == header.dtype and (own := full_scale(decoder.header)):
        decoder, span = Decoder(decoder.header), own
    chain = tasks.Chain(plan.whole.shape, builder.graph.frame, (decoder.decode,), (0,))
    given = map(builder.argument, ([[span]], span))
    encoder = Encoder(decoder, header, outside_region(plan.encoder.conversion))
    outside = Task(None, tasks.Render, chain, encoder, *given)
    inside = builder.render(plan.encoder)
    return Task(None, tasks.Renderer, inside, outside, plan.graded)


def _findings(builder: Builder) -> Task:
    program = builder.program
    warnings = [notes.get("warning") for notes in program.notes]
    return Task(None, Findings, *map(builder.argument, (program.span, program.peak, warnings)))


def _survey(survey: surveys.Survey, plan: Plan, graph: Graph, access: Access) -> Any:
    program = plan.program
    return surveys.add_survey(
        graph, survey, access, program.decoder, plan.whole.shape, program.tile
    )


def _thumbnail(plan: Plan, graph: Graph, access: Access) -> Any:
    return _survey(surveys.thumbnail(plan.program.decoder, plan.region), plan, graph, access)


def _builder(
    plan: Plan, graph: Graph, access: Access, known: Known, wanted: Sequence[Later] | None = None
) -> Builder:
    def scratch(operation: int) -> Scratch:
        return _scratch(plan, graph, f"stored-{operation}", plan.program.tile)

    def cropped(window: Window, before: tuple[Any, ...]) -> Any:
        reader = access(window.moved(plan.graded.top, plan.graded.left), before)
        return Task(None, tasks.Cropped, reader, plan.graded)

    return Builder(
        plan.program,
        graph,
        access if plan.graded == plan.whole else cropped,
        scratch,
        wanted=wanted,
        known=known,
        runs=not isinstance(plan.source.reader, ChunkReader),
        counted=wanted is None,
    )


def _scratch(plan: Plan, graph: Graph, name: str, piece: Shape) -> Scratch:
    assert plan.request.scratch
    return Scratch(plan.request.scratch / graph.scope / name, piece)


def _input(plan: Plan, graph: Graph, counted: bool = False) -> Access:
    if isinstance(plan.source.reader, ChunkReader):
        return partial(plan.source.reader.access, graph)
    reader = _reader(plan, graph, counted)
    return lambda *_: reader


def _reader(plan: Plan, graph: Graph, counted: bool) -> Any:
    """The reader that tile tasks use, or the task that gives it."""
    reader, whole = plan.source.reader, plan.whole
    if plan.tiles == 1 or plan.whole_frames:
        return graph.group("input-read")(Loaded.of, reader, graph.frame, whole)
    if plan.unpacking is None:
        return reader
    store = _scratch(plan, graph, "input", plan.unpacking.piece)
    add = graph.group(
        "input-unpack", "input-unpack" if counted else None, checkpointed=True, few_readers=True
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
    """A whole frame, decoded once for all its passes."""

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
    steps: Sequence[str],
    notes: list[list[tuple[str, Any]]],
    tiles: Written,
    input_digest: str | None,
) -> Written:
    """Finish a frame. If that joins its tiles into a file, the file's receipt replaces theirs."""
    files = workspace.writing(finish, frame).files or tiles.files
    named = [{name: _plain(dict(own))} for name, own in zip(steps, notes, strict=True)]
    statistics = {"input_range": [span.black, span.white], "steps": named}
    return Written(Frame(span, peak, statistics, tiles.value, input_digest), files)


def _plain(value: Any) -> Any:
    """A value as strict JSON, with no arrays, tuples or NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not isfinite(value) else value
