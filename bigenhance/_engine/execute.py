"""Carries out a plan, or what an earlier run left of it, up to an output that lacks its record."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from math import isfinite
from typing import Any

import dask.local
import numpy as np

from bigenhance._engine import tasks
from bigenhance._engine.digests import Listing
from bigenhance._engine.graph import Builder, Graph, joined
from bigenhance._engine.journal import Attempt, Journal
from bigenhance._engine.plan import Plan, make_plan
from bigenhance._engine.runner import Runner
from bigenhance._engine.samples import Decoder
from bigenhance._formats import storage
from bigenhance._formats.base import Details, Reader, Round
from bigenhance._formats.scratch import Scratch
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Window

_JOBS_A_GRAPH = 256


@dataclass(frozen=True)
class Frame:
    """What was learnt of one image."""

    span: Span
    notes: list[dict[str, Any]]  # for each step, as JSON
    tile_digests: list[str]


@dataclass(frozen=True)
class Outcome:
    plan: Plan  # as carried out: a search for gaps may have changed it
    input_digest: str
    frames: list[Frame]


def execute(plan: Plan, listing: Listing, token: str, run: Runner) -> Outcome:
    # One tile is quicker to do again than to keep track of.
    journal = Journal(plan.workspace.scratch) if plan.program.tiles * plan.frames > 1 else None

    def graph(scope: str, frame: int = 0) -> Graph:
        return Graph(f"{token} {scope}", frame, journal, scope)

    if plan.gaps_need_a_code:
        searches = (_gap_search(plan, graph(f"gaps-{n}", n)) for n in range(plan.frames))
        if sum(found for _, found in run(searches)):
            plan = make_plan(plan.source, plan.request, unmarked_gaps=True)
    if journal is None or "created" not in journal.done:
        Attempt(plan.sink.create, journal.path("created") if journal else None)()

    # One long file is hashed by one task, so it starts first and runs beside the rest.
    hashing = listing.add_digest(graph("digest"), "input-digest")
    build = _small_frame if plan.small_frames else _frame
    graphs = (build(plan, graph(f"frame-{n}", n), run.solves) for n in range(plan.frames))
    frames, digest = {}, ""
    for done, result in run(chain([hashing], graphs)):
        if done is hashing:
            digest = result
        else:
            frames[done.frame] = result
            if plan.frames > 1:
                storage.remove(plan.workspace.scratch / done.scope)
    for number, part in enumerate(plan.sink.rounds):
        for _ in run(_round(part, number, graph)):
            pass
    return Outcome(plan, digest, [frames[n] for n in range(plan.frames)])


def _frame(plan: Plan, graph: Graph, solves: int | None) -> Graph:
    program, folder = plan.program, plan.workspace.scratch / graph.scope
    reader = _input(plan, graph)

    def scratch(stage: int) -> Scratch:
        return Scratch(folder / f"stored-{stage}", program.tile)

    builder = Builder(program, graph, lambda *_: reader, scratch, solves)
    add = graph.stage("write", "write", marked=True, few_readers=True)
    written = [add(tasks.write, plan.sink.writer, *tile) for tile in builder.renders(plan.encoder)]
    digests = graph.reduce("write-digests", joined, written, fan_in=256)
    notes = builder.argument([list(step.items()) for step in program.notes])
    graph.conclude("record", None, _learnt, builder.argument(program.span), notes, digests)
    return graph


def _input(plan: Plan, graph: Graph) -> Any:
    """The reader that tile tasks use, or the task that gives it."""
    reader, whole = plan.source.reader, Window.whole(plan.program.shape)
    if plan.program.tiles == 1:
        return graph.stage("input-read")(_Loaded.of, reader, graph.frame, whole)
    if plan.unpacking is None:
        return reader
    store = Scratch(plan.workspace.scratch / graph.scope / "input", plan.unpacking.piece)
    add = graph.stage("input-unpack", "input-unpack", marked=True, few_readers=True)
    units = whole.split(plan.unpacking.unit)
    copies = [add(tasks.copy, reader, store, graph.frame, unit) for unit in units]
    return graph.after("input-unpacked", store, copies)


@dataclass(frozen=True)
class _Loaded:
    """A frame of one tile, decoded once for all its passes."""

    tile: Tile

    @classmethod
    def of(cls, reader: Reader, frame: int, whole: Window) -> "_Loaded":
        return cls(Tile(whole, reader.read(frame, whole)))

    def read(self, frame: int, window: Window) -> Any:
        return self.tile.samples[:, *window.slices]


def _small_frame(plan: Plan, graph: Graph, solves: int | None) -> Graph:
    # The task needs none of the metadata, which may be larger than the frame.
    sink = replace(plan.sink, create=_nothing, seal=_nothing, rounds=())
    light = replace(plan, source=replace(plan.source, details=Details()), sink=sink)
    graph.conclude("enhance", "enhance", _run_here, light, graph.frame, graph.scope)
    return graph


def _run_here(plan: Plan, frame: int, scope: str) -> Frame:
    graph = _frame(plan, Graph("", frame, scope=scope, retry=False), solves=1)
    return dask.local.get_sync(graph.tasks, graph.last)


def _nothing(*_: Any) -> None:
    pass


def _gap_search(plan: Plan, graph: Graph) -> Graph:
    add, given = graph.stage("input-gaps", "input-gaps"), (plan.source.reader, plan.program.decoder)
    found = [add(_has_gaps, *given, graph.frame, window) for window in plan.program.windows()]
    graph.conclude("input-gaps-found", None, bool, graph.reduce("input-gaps-merge", any, found))
    return graph


def _has_gaps(reader: Reader, decoder: Decoder, frame: int, window: Window) -> bool:
    return bool(decoder.unmeasured(reader.read(frame, window)[decoder.colours]).any())


def _round(part: Round, number: int, new: Callable[[str], Graph]) -> Iterator[Graph]:
    jobs: Sequence[Callable[[], None]] = part.jobs()
    for start in range(0, len(jobs), _JOBS_A_GRAPH):
        graph = new(f"round-{number}-{start}")
        add = graph.stage(part.name, part.name, marked=True, few_readers=True)
        graph.after("done", None, [add(job) for job in jobs[start : start + _JOBS_A_GRAPH]])
        yield graph


def _learnt(span: Span, notes: list[list[tuple[str, Any]]], digests: list[str]) -> Frame:
    return Frame(span, [_plain(dict(step)) for step in notes], digests)


def _plain(value: Any) -> Any:
    """Strict JSON: no arrays, tuples or NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not isfinite(value) else value
