"""Carries out a plan, up to an output that lacks only its record."""

import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from math import isfinite
from pathlib import Path
from typing import Any, Protocol

import dask.local
import numpy as np
from dask.task_spec import List

from bigenhance._engine import tasks
from bigenhance._engine.digests import Listing
from bigenhance._engine.graph import Builder, Graph
from bigenhance._engine.plan import Plan, make_plan
from bigenhance._engine.samples import Decoder
from bigenhance._formats.base import Details, Reader, Round
from bigenhance._formats.scratch import Scratch
from bigenhance._numerics.tiles import Span, Tile
from bigenhance._numerics.windows import Window

_JOBS_A_GRAPH = 256


class Runner(Protocol):
    def __call__(self, graphs: Iterable[Graph]) -> Iterator[tuple[Graph, Any]]:
        """Run graphs side by side, and yield each with its last task's result as it ends."""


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
    if plan.gaps_need_a_code:
        searches = (_gap_search(plan, token, frame) for frame in range(plan.frames))
        if sum(found for _, found in run(searches)):
            plan = make_plan(plan.source, plan.request, unmarked_gaps=True)
    plan.sink.create()

    # One long file is hashed by one task, so it starts first and runs beside the rest.
    hashing = listing.graph(token, "input-digest")
    build = _small_frame if plan.small_frames else _frame
    frames, digest = {}, ""
    for graph, result in run(chain([hashing], (build(plan, token, n) for n in range(plan.frames)))):
        if graph is hashing:
            digest = result
        else:
            frames[graph.frame] = result
            shutil.rmtree(_scratch(plan, graph.frame), ignore_errors=True)
    for part in plan.sink.rounds:
        for _ in run(_round(part, token)):
            pass
    return Outcome(plan, digest, [frames[n] for n in range(plan.frames)])


def _scratch(plan: Plan, frame: int) -> Path:
    return plan.workspace.scratch / f"frame-{frame}"


def _frame(plan: Plan, token: str, frame: int) -> Graph:
    graph, program, folder = Graph(token, frame), plan.program, _scratch(plan, frame)
    reader = _input(plan, graph)
    side = program.tile
    builder = Builder(program, graph, lambda *_: reader, lambda n: Scratch(folder / str(n), side))
    add = graph.stage("write", "write")
    digests = [add(tasks.write, plan.sink.writer, *tile) for tile in builder.renders(plan.encoder)]
    notes = builder.argument([list(step.items()) for step in program.notes])
    graph.stage("record")(_learnt, builder.argument(program.span), notes, List(*digests))
    return graph


def _input(plan: Plan, graph: Graph) -> Any:
    """The reader that tile tasks use, or the task that gives it."""
    reader, whole = plan.source.reader, Window.whole(plan.program.shape)
    if plan.program.tiles == 1:
        return graph.stage("input-read")(_Loaded.of, reader, graph.frame, whole)
    if plan.unpacking is None:
        return reader
    store = Scratch(_scratch(plan, graph.frame) / "input", plan.unpacking.piece)
    add = graph.stage("input-unpack", "input-unpack")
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


def _small_frame(plan: Plan, token: str, frame: int) -> Graph:
    graph = Graph(token, frame)
    # The task needs none of the metadata, which may be larger than the frame.
    sink = replace(plan.sink, create=_nothing, seal=_nothing, rounds=())
    light = replace(plan, source=replace(plan.source, details=Details()), sink=sink)
    graph.stage("enhance", "enhance")(_run_here, light, frame)
    return graph


def _run_here(plan: Plan, frame: int) -> Frame:
    graph = _frame(plan, "", frame)
    return dask.local.get_sync(graph.tasks, graph.last)


def _nothing(*_: Any) -> None:
    pass


def _gap_search(plan: Plan, token: str, frame: int) -> Graph:
    graph = Graph(f"{token} gaps", frame)
    add, given = graph.stage("input-gaps", "input-gaps"), (plan.source.reader, plan.program.decoder)
    found = [add(_has_gaps, *given, frame, window) for window in plan.program.windows()]
    graph.reduce("input-gaps-merge", any, found)
    return graph


def _has_gaps(reader: Reader, decoder: Decoder, frame: int, window: Window) -> bool:
    return bool(decoder.unmeasured(reader.read(frame, window)[decoder.colours]).any())


def _round(part: Round, token: str) -> Iterator[Graph]:
    jobs: Sequence[Callable[[], None]] = part.jobs()
    for start in range(0, len(jobs), _JOBS_A_GRAPH):
        graph = Graph(f"{token} {part.name} {start}")
        add = graph.stage(part.name.replace(" ", "-"), part.name)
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
