"""Sweeps: the same work on many frames of a plan, as graphs that resume from their checkpoints."""

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, groupby
from math import prod
from typing import Any, NamedTuple

import numpy as np
from dask.base import tokenize
from dask.task_spec import DataNode, List, Task

from bigenhance._engine import frames
from bigenhance._engine.builder import add_pools
from bigenhance._engine.checkpoints import (
    Attempt,
    Checkpoint,
    Journal,
    Pinned,
    recall,
    recall_cached,
    result_checkpoint,
)
from bigenhance._engine.digests import digest_of_lines
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.plan import Plan
from bigenhance._engine.planning.program import Program
from bigenhance._engine.runner import Runner
from bigenhance._engine.sharing import Group, Sweep, along_shots
from bigenhance._engine.workspace import Workspace, Written, all_written
from bigenhance._formats.base import Details, nothing_to_do
from bigenhance._numerics import shots
from bigenhance._storage import receipts, storage
from bigenhance._storage.faults import retried

_MOST_FRAMES, _MOST_PIXELS = 64, 2**26  # that one task takes, unless they are decoded together
_CHUNK = 256  # frames whose own values the driver holds at once, besides their neighbours
_CARRIED = 2**16  # bytes: a shared value up to this size travels in the tasks that take it


class SharedValue(NamedTuple):
    """A shared value, or the name of the checkpoint that holds it."""

    token: str
    value: Any
    checkpoint: str | None = None

    @classmethod
    def of(cls, value: Any, checkpoint: Checkpoint | None = None) -> "SharedValue":
        # A frame's few numbers are their own token, which is quicker than hashing them.
        few = isinstance(value, np.ndarray) and value.nbytes <= 32
        token = value.tobytes().hex() if few else tokenize(value)
        if checkpoint is None or len(pickle.dumps(value)) <= _CARRIED:
            return cls(token, value)
        checkpoint.write(Written(value, {}))
        return cls(token, None, checkpoint.name)


# Gives a frame's program, and the shared values that it takes.
Inputs = Callable[[int], tuple[Program, Mapping[str, SharedValue]]]


@dataclass
class Work:
    """One attempt at a run. Without a ``journal``, it leaves no checkpoints."""

    token: str
    run: Runner
    pinned: Pinned | None = None
    journal: Journal | None = None
    stamps: Sequence[str] = ()  # of each frame's file, if one may change and the rest stay
    brief: bool = False
    outdated: bool = False  # whether any earlier work was deleted, since its frames had changed

    def graph(self, slot: str, key: Iterable[str], frame: int = 0) -> Graph:
        scope = self._scope(slot, key)
        token, solves = f"{self.token} {scope}", self.run.solves
        return Graph(
            token, frame, self.journal, scope, solves=solves, brief=self.brief, pinned=self.pinned
        )

    def look(
        self,
        plan: Plan,
        label: str,
        build: frames.Build,
        which: Sequence[int],
        inputs: Inputs | None = None,
        name: str | None = None,
    ) -> Iterator[Any]:
        """``build``'s result for each of these frames. ``name`` tells apart sweeps of one label."""
        runs, found, waiting = _runs(plan.source.run_starts, which), {}, deque(which)
        inputs = inputs or (lambda _: (plan.program, {}))
        graphs = self.graphs(plan, name or label, label, build, runs, inputs)
        for _, result in self.results(plan, graphs):
            found.update(result.value)
            while waiting and waiting[0] in found:
                yield found.pop(waiting.popleft())

    def graphs(
        self,
        plan: Plan,
        name: str,
        label: str | None,
        build: frames.Build,
        runs: Sequence[Sequence[int]],
        inputs: Inputs,
    ) -> Iterator[Graph]:
        """Graphs whose results are ``Written``, with a list of frames and ``build``'s results."""
        if not plan.whole_frames:
            for frame in (frame for run in runs for frame in run):
                graph = self.graph(_slot(name, frame), self._key(plan, [frame], inputs), frame)
                built = _build(plan, graph, build, *inputs(frame))
                graph.conclude(label or "record", label, _numbered, frame, *built)
                yield graph
            return
        bare, label = _bare(plan), label or "enhance"
        for some in _shares(runs, self.run.threads, prod(plan.whole.shape)):
            graph, jobs, count = Graph(f"{self.token} {name}", some[0][0], retry=False), [], 0
            for run in some:
                scope = self._scope(_slot(name, run[0]), self._key(plan, run, inputs))
                checkpoint = self._checkpoint(result_checkpoint(scope))
                if self.journal and checkpoint and checkpoint.name in self.journal.done:
                    jobs.append(partial(recall, checkpoint))
                    graph.recalled[label] += len(run)
                else:
                    job = _Run(bare, build, scope, {frame: inputs(frame) for frame in run})
                    jobs.append(partial(Attempt(job, checkpoint, self.pinned)))
                    count += len(run)
            graph.group(label, label if count else None)(partial(_each, jobs))
            graph.parts[graph.last] = count
            yield graph

    def pools(self, plan: Plan, sweep: Sweep, groups: Sequence[Group]) -> Iterator[Graph]:
        """A graph for each group, whose result is its list of ``SharedValue`` values."""
        build, name = partial(frames.own_values, _names(sweep), False), _name(sweep)
        bare, inputs = _bare(plan), _inputs(sweep)
        for group in groups:
            first, own = group.sampled[0], []
            graph = self.graph(_slot(name, first), self._key(plan, group.sampled, inputs), first)
            if plan.whole_frames:
                # Progress counts the frames served, and each sampled run stands for its share.
                add = graph.group(sweep.label, sweep.label, checkpointed=True)
                runs = _runs(plan.source.run_starts, group.sampled)
                for index, run in enumerate(runs):
                    given = {frame: inputs(frame) for frame in run}
                    share = len(group.frames[index :: len(runs)])
                    done = add(_Run(bare, build, f"{graph.scope}/{run[0]}", given), parts=share)
                    own += [Task(None, _nth, done, n) for n in range(len(run))]
            else:
                for graph.frame in group.sampled:
                    own.append(Task(None, *_build(plan, graph, build, *inputs(graph.frame))))
            graph.frame, known = first, _arguments(plan.workspace, sweep.known(first))
            values = add_pools(sweep.program, graph, sweep.exchange, own, known)
            place = self._checkpoint(f"kept/{graph.scope}")
            counted = None if plan.whole_frames else sweep.label
            graph.conclude(
                sweep.label, counted, _keep, place, List(*values), parts=len(group.frames)
            )
            yield graph

    def results(self, plan: Plan, graphs: Iterable[Graph]) -> Iterator[tuple[Graph, Any]]:
        """Run graphs and yield their results. A reel frees each graph's scratch as it ends."""
        for graph, result in self.run(graphs):
            if plan.frames > 1 and graph.scope:
                retried(partial(storage.remove, plan.workspace.scratch / graph.scope))
            yield graph, result

    def _checkpoint(self, name: str) -> Checkpoint | None:
        return self.journal.checkpoint(name) if self.journal else None

    def _scope(self, slot: str, key: Iterable[str]) -> str:
        if self.journal is None:
            return slot
        scope, outdated = self.journal.scope(slot, digest_of_lines(key)[:16])
        self.outdated |= outdated
        return scope

    def _key(self, plan: Plan, which: Iterable[int], inputs: Inputs) -> Iterator[str]:
        """All that these frames' work takes, and that a repaired frame may have changed."""
        yield f"{plan.region} {plan.sink.header.nodata}"
        for frame in which:
            yield f"{frame} {self.stamps[frame] if self.stamps else ''}"
            yield from (kept.token for kept in inputs(frame)[1].values())


@dataclass
class OnFiles:
    """The ``sharing.Backend`` that computes each value at once, from a plan's source."""

    plan: Plan
    work: Work
    found: Sequence[int] | None = None  # cuts

    def cuts(self) -> Sequence[int]:
        frame_groups = self.plan.frame_groups
        if frame_groups.cuts is None and self.found is None:
            every = range(self.plan.frames)
            thumbnails = self.work.look(self.plan, "input-cuts", frames.thumbnail, every)
            self.found = list(compress(every, _by_chunks(_is_cut, thumbnails, shots.REACH)))
        return frame_groups.all_cuts(self.found or ())

    def pool(self, sweep: Sweep, groups: Sequence[Group]) -> list[list[SharedValue]]:
        graphs = self.work.pools(self.plan, sweep, groups)
        found = {graph.frame: values for graph, values in self.work.results(self.plan, graphs)}
        return [found[group.sampled[0]] for group in groups]

    def along(self, sweep: Sweep, which: Sequence[int]) -> Iterator[list[SharedValue]]:
        # The same reading of each frame serves for finding the cuts.
        look = self.plan.frame_groups.cuts is None and self.found is None
        build = partial(frames.own_values, _names(sweep), look)
        own = self.work.look(self.plan, sweep.label, build, which, _inputs(sweep), _name(sweep))
        functions, found = [op.function for op in sweep.exchange], []
        known = () if look else self.cuts()

        def chunk(items: list[tuple[int, Any]]) -> list[Any]:
            some, values = zip(*items, strict=True)
            starts = _is_cut([each[-1] for each in values]) if look else [False] * len(some)
            results = along_shots(functions, some, values, [*known, *compress(some, starts)])
            return list(zip(some, starts, results, strict=True))

        reach = shots.REACH + max(op.reach for op in sweep.exchange)
        for frame, starts, values in _by_chunks(chunk, zip(which, own, strict=True), reach):
            found += [frame] * starts
            yield [SharedValue.of(value) for value in values]
        self.found = found if look else self.found


def _is_cut(thumbnails: list[Any]) -> list[bool]:
    cuts = set(shots.find_cuts(thumbnails))
    return [n in cuts for n in range(len(thumbnails))]


def _by_chunks(
    function: Callable[[list[Any]], list[Any]], items: Iterable[Any], reach: int
) -> Iterator[Any]:
    """``function(items)`` without holding them all, if a result needs ``reach`` each way."""
    held, done = [], 0
    for item in items:
        held.append(item)
        if len(held) == _CHUNK + 4 * reach:
            yield from function(held)[done:-reach]
            held, done = held[-2 * reach :], reach
    yield from function(held)[done:]


def output_runs(plan: Plan) -> list[Sequence[int]]:
    """All frames, in runs that suit both the source and the sink."""
    runs: list[list[int]] = []
    for run in _runs(plan.source.run_starts, range(plan.frames)):
        if not runs or len(runs[-1]) >= plan.sink.least_run:
            runs.append([])
        runs[-1] += run
    return [range(run[0], run[-1] + 1) for run in runs]


def _runs(starts: Sequence[int], which: Sequence[int]) -> list[Sequence[int]]:
    """Frames, together with those that are decoded with them."""
    places = np.searchsorted(starts, which, "right").tolist() if starts else which
    pairs = groupby(zip(places, which, strict=True), key=lambda pair: pair[0])
    return [[frame for _, frame in run] for _, run in pairs]


def _shares(
    runs: Sequence[Sequence[int]], threads: int, pixels: int
) -> Iterator[list[Sequence[int]]]:
    """The runs of each task. Tasks are long to spare the scheduler, but short towards the end."""
    left, some, count = sum(map(len, runs)), [], 0
    for run in runs:
        some.append(run)
        count += len(run)
        if count >= min(left // (4 * threads), _MOST_FRAMES, _MOST_PIXELS // pixels):
            yield some
            left, some, count = left - count, [], 0


@dataclass(frozen=True)
class _Run:
    """Builds and computes the graphs of some frames, one after another, in a single task."""

    plan: Plan
    build: frames.Build
    scope: str
    inputs: dict[int, tuple[Program, Mapping[str, SharedValue]]]

    def __call__(self) -> Written:
        done = self.plan.workspace.writing(self._frames)
        return Written(done.value.value, done.value.files | done.files)

    def _frames(self) -> Written:
        plan, sink, results = self.plan, self.plan.sink, []
        writes = sink.open_run if self.build is frames.output else None
        span = range(min(self.inputs), max(self.inputs) + 1)
        with writes(span) if writes else nullcontext(sink.writer) as writer:
            plan = replace(plan, sink=replace(sink, writer=writer))
            for frame, (program, known) in self.inputs.items():
                graph = Graph("", frame, scope=self.scope, retry=False, solves=1)
                graph.conclude("result", None, *_build(plan, graph, self.build, program, known))
                with receipts.collected():  # what it keeps in scratch is of no use to a later run
                    results.append(_numbered(frame, graph.compute))
                if program.stored_planes:
                    storage.remove(plan.workspace.scratch / self.scope)
        return all_written(results)


def _bare(plan: Plan) -> Plan:
    """A plan for tasks to carry, without the metadata, which may be larger than a frame."""
    starts = plan.source.run_starts[:1]
    source = replace(plan.source, details=Details(), parts=(), run_starts=starts)
    sink = replace(plan.sink, create=nothing_to_do, seal=nothing_to_do, rounds=())
    frame_groups = replace(plan.frame_groups, parts=(), starts=(), owners=(), cuts=None)
    request = replace(plan.request, settings=replace(plan.request.settings, shots=(), cuts=()))
    return replace(plan, source=source, request=request, sink=sink, frame_groups=frame_groups)


def _build(
    plan: Plan,
    graph: Graph,
    build: frames.Build,
    program: Program,
    known: Mapping[str, SharedValue],
) -> tuple[Any, ...]:
    return build(replace(plan, program=program), graph, _arguments(plan.workspace, known))


def _arguments(workspace: Workspace, known: Mapping[str, SharedValue]) -> dict[str, Any]:
    return {
        name: Task(None, recall_cached, Checkpoint(workspace, kept.checkpoint), kept.token)
        if kept.checkpoint
        else DataNode(None, kept.value)
        for name, kept in known.items()
    }


def _keep(place: Checkpoint | None, values: list[Any]) -> list[SharedValue]:
    checkpoints = (place and replace(place, name=f"{place.name}/{n}") for n in range(len(values)))
    return [
        SharedValue.of(value, checkpoint)
        for value, checkpoint in zip(values, checkpoints, strict=True)
    ]


def _numbered(frame: int, function: Callable[..., Any], *arguments: Any) -> Written:
    if isinstance(result := function(*arguments), Written):
        return Written([(frame, result.value)], result.files)
    return Written([(frame, result)], {})


def _each(jobs: Sequence[Callable[[], Written]]) -> Written:
    return all_written(job() for job in jobs)


def _nth(run: Written, n: int) -> Any:
    return run.value[n][1]


def _slot(name: str, frame: int) -> str:
    return f"{name.replace(' ', '-')}-{frame}"


def _name(sweep: Sweep) -> str:
    return f"{sweep.label} {sweep.part}"


def _names(sweep: Sweep) -> list[str]:
    return [op.name for op in sweep.exchange]


def _inputs(sweep: Sweep) -> Inputs:
    return lambda frame: (sweep.program, sweep.known(frame))
