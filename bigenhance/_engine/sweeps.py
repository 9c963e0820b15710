"""Sweeps: the same work on many frames of a plan, as graphs that resume from their checkpoints."""

import pickle
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory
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
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.plan import Plan, RunPlan
from bigenhance._engine.planning.program import Exchange, Program
from bigenhance._engine.runner import OnThreads, Runner
from bigenhance._engine.workspace import Written, all_written
from bigenhance._storage import receipts, storage
from bigenhance._storage.digests import digest_of_lines
from bigenhance._storage.faults import retried

_MOST_FRAMES, _MOST_PIXELS = 64, 2**26  # that one task takes, unless they are decoded together
_REMOTE_RUN = 8  # frames that share a checkpoint in an object store, where each costs requests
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


class Pool(NamedTuple):
    """Frames that get one pooled value, and the frames that it is taken from."""

    frames: Sequence[int]
    sampled: Sequence[int]


@dataclass
class Work:
    """One attempt at a plan's tasks. Without a ``journal``, it leaves no checkpoints."""

    run: Runner = field(default_factory=OnThreads.of_all_cores)
    pinned: Pinned | None = None
    journal: Journal | None = None
    stamps: Sequence[str] = ()  # of each frame's file, if one may change and the rest stay
    brief: bool = False
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    outdated: bool = False  # whether any earlier work was deleted, since its frames had changed

    def graph(self, slot: str, key: Iterable[str], frame: int = 0) -> Graph:
        scope = self._scope(slot, key)
        token, solves = f"{self.token} {scope}", self.run.solves
        return Graph(
            token, frame, self.journal, scope, solves=solves, brief=self.brief, pinned=self.pinned
        )

    def sweep(
        self,
        plan: Plan,
        label: str,
        build: frames.Build,
        which: Sequence[int],
        inputs: Inputs | None = None,
        name: str | None = None,
        by_tile: bool = False,
    ) -> Iterator[Any]:
        """``build``'s result for each of these frames. ``name`` tells apart sweeps of one label."""
        runs, found, waiting = _runs(plan.source.run_starts, which), {}, deque(which)
        inputs = inputs or (lambda _: (plan.program, {}))
        graphs = self.graphs(plan, name or label, label, build, runs, inputs, by_tile)
        for _, result in self.results(plan, graphs):
            found.update(result.value)
            while waiting and waiting[0] in found:
                yield found.pop(waiting.popleft())

    def now(self, results: Iterable[Any]) -> Iterable[Any]:
        """The values of what ``sweep`` gave. Only a subclass that defers its tasks needs this."""
        return results

    def along(
        self, name: str, follow: Callable[..., Any], own: Iterable[Any], count: int
    ) -> Iterator[tuple[bool | None, list[SharedValue]]]:
        """``follow(own)``: for each frame, whether it starts a shot, and its ``count`` values."""
        return ((starts, [*map(SharedValue.of, values)]) for starts, values in follow(own))

    def graphs(
        self,
        plan: Plan,
        name: str,
        label: str,
        build: frames.Build,
        runs: Sequence[Sequence[int]],
        inputs: Inputs,
        by_tile: bool = False,
    ) -> Iterator[Graph]:
        """Graphs whose results are ``Written``, with a list of frames and ``build``'s results.

        Progress counts frames under ``label``. But ``by_tile`` says that ``build`` labels its own
        tasks, and those are counted instead wherever a frame has a graph of its own.
        """
        if not plan.whole_frames:
            counted = None if by_tile else label
            for frame in (frame for run in runs for frame in run):
                graph = self.graph(_slot(name, frame), self._key(plan, [frame], inputs), frame)
                built = _build(plan, graph, build, *self.arguments(inputs, frame))
                graph.conclude(counted or "record", counted, _numbered, frame, *built)
                yield graph
            return
        bare = plan.for_tasks()
        if not (build is frames.output and isinstance(plan, RunPlan) and plan.sink.open_run):
            runs = self._joined(plan, runs)
        for some in _shares(runs, self.run.threads, prod(plan.whole.shape)):
            graph, jobs, count = Graph(f"{self.token} {name}", some[0][0], retry=False), [], 0
            for run in some:
                scope = self._scope(_slot(name, run[0]), self._key(plan, run, inputs))
                checkpoint = self._checkpoint(result_checkpoint(scope))
                if self.journal and checkpoint and checkpoint.name in self.journal.done:
                    jobs.append(partial(recall, checkpoint))
                    graph.recalled[label] += len(run)
                else:
                    job = _Run(bare, build, scope, {n: self.arguments(inputs, n) for n in run})
                    jobs.append(partial(Attempt(job, checkpoint, self.pinned)))
                    count += len(run)
            graph.group(label, label if count else None)(partial(_each, jobs))
            graph.parts[graph.last] = count
            yield graph

    def pooled(
        self,
        plan: Plan,
        label: str,
        name: str,
        exchange: Exchange,
        inputs: Inputs,
        pools: Sequence[Pool],
    ) -> list[tuple[Pool, Sequence[SharedValue]]]:
        """Each pool with its values, one for each of the exchange's operations."""
        build, bare = (
            partial(frames.own_values, [op.name for op in exchange], False),
            plan.for_tasks(),
        )

        def graph_of(pool: Pool) -> Graph:
            first, own = pool.sampled[0], []
            graph = self.graph(_slot(name, first), self._key(plan, pool.sampled, inputs), first)
            if plan.whole_frames:
                # Progress counts the frames served, and each sampled run stands for its share.
                add = graph.group(label, label, checkpointed=True)
                runs = self._joined(plan, _runs(plan.source.run_starts, pool.sampled))
                for index, run in enumerate(runs):
                    given = {frame: self.arguments(inputs, frame) for frame in run}
                    share = len(pool.frames[index :: len(runs)])
                    done = add(_Run(bare, build, f"{graph.scope}/{run[0]}", given), parts=share)
                    own += [Task(None, _nth, done, n) for n in range(len(run))]
            else:
                for graph.frame in pool.sampled:
                    built = _build(plan, graph, build, *self.arguments(inputs, graph.frame))
                    own.append(Task(None, *built))
            graph.frame, (program, known) = first, self.arguments(inputs, first)
            values = add_pools(program, graph, exchange, own, known)
            place, counted = self._checkpoint(f"kept/{graph.scope}"), not plan.whole_frames
            given_values = place, List(*values)
            graph.conclude(
                label, label if counted else None, _keep, *given_values, parts=len(pool.frames)
            )
            return graph

        found = {graph.frame: own for graph, own in self.results(plan, map(graph_of, pools))}
        return [(pool, self.shared(found[pool.sampled[0]], len(exchange))) for pool in pools]

    def shared(self, result: Any, count: int) -> Sequence[SharedValue]:
        """The values in the result of a pool's graph."""
        return result

    def results(self, plan: Plan, graphs: Iterable[Graph]) -> Iterator[tuple[Graph, Any]]:
        """Run graphs and yield their results. A reel frees each graph's scratch as it ends."""
        for graph, result in self.run(graphs):
            if plan.frames > 1 and graph.scope and plan.request.scratch:
                retried(partial(storage.remove, plan.request.scratch / graph.scope))
            yield graph, result

    def arguments(self, inputs: Inputs, frame: int) -> tuple[Program, frames.Known]:
        """A frame's program, and its shared values as arguments for tasks."""
        program, known = inputs(frame)
        return program, {name: self.argument(shared) for name, shared in known.items()}

    def argument(self, shared: SharedValue) -> Any:
        if shared.checkpoint:
            return Task(None, recall_cached, self._checkpoint(shared.checkpoint), shared.token)
        return DataNode(None, shared.value)

    def _joined(self, plan: Plan, runs: Sequence[Sequence[int]]) -> Sequence[Sequence[int]]:
        """The runs of frames that each get one checkpoint."""
        if self.journal is None or storage.is_local(self.journal.workspace.scratch):
            return runs
        return _at_least(min(_REMOTE_RUN, _MOST_PIXELS // prod(plan.whole.shape)), runs)

    def _checkpoint(self, name: str) -> Checkpoint | None:
        return self.journal.checkpoint(name) if self.journal else None

    def _scope(self, slot: str, key: Iterable[str]) -> str:
        if self.journal is None:
            return f"{slot}@{self.token}"
        scope, outdated = self.journal.scope(slot, digest_of_lines(key)[:16])
        self.outdated |= outdated
        return scope

    def _key(self, plan: Plan, which: Iterable[int], inputs: Inputs) -> Iterator[str]:
        """All that these frames' work takes, and that a repaired frame may have changed."""
        yield f"{plan.region} {plan.encoder.header.nodata}"
        for frame in which:
            yield f"{frame} {self.stamps[frame] if self.stamps else ''}"
            yield from (shared.token for shared in inputs(frame)[1].values())


def output_runs(plan: RunPlan) -> list[Sequence[int]]:
    """All frames, in runs that suit both the source and the sink."""
    runs = _at_least(plan.sink.least_run, _runs(plan.source.run_starts, range(plan.frames)))
    return [range(run[0], run[-1] + 1) for run in runs]


def _at_least(count: int, runs: Iterable[Sequence[int]]) -> list[list[int]]:
    """Join runs, so that each but the last has this many frames."""
    joined: list[list[int]] = []
    for run in runs:
        if not joined or len(joined[-1]) >= count:
            joined.append([])
        joined[-1] += run
    return joined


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
    inputs: dict[int, tuple[Program, frames.Known]]

    def __call__(self) -> Written:
        if not isinstance(plan := self.plan, RunPlan):
            return self._frames(plan)
        done = plan.workspace.writing(self._with_sink, plan)
        return Written(done.value.value, done.value.files | done.files)

    def _with_sink(self, plan: RunPlan) -> Written:
        sink, span = plan.sink, range(min(self.inputs), max(self.inputs) + 1)
        opens = sink.open_run if self.build is frames.output else None
        with opens(span) if opens else nullcontext(sink.writer) as writer:
            return self._frames(replace(plan, sink=replace(sink, writer=writer)))

    def _frames(self, plan: Plan) -> Written:
        results = []
        for frame, (program, known) in self.inputs.items():
            graph = Graph("", frame, scope=self.scope, retry=False, solves=1)
            # What it keeps in scratch is of no use to another task, or to a later run.
            with self._with_scratch(plan, program) as own, receipts.collected():
                graph.conclude("result", None, *_build(own, graph, self.build, program, known))
                results.append(_numbered(frame, graph.compute))
        return all_written(results)

    @contextmanager
    def _with_scratch(self, plan: Plan, program: Program) -> Iterator[Plan]:
        """The plan for one frame, whose stored images stay out of any object store."""
        scratch = plan.request.scratch
        if not (scratch and program.stored_planes):
            yield plan
        elif storage.is_local(scratch):
            yield plan
            storage.remove(scratch / self.scope)
        else:
            with TemporaryDirectory(prefix="bigenhance-") as folder:
                yield replace(plan, request=replace(plan.request, scratch=Path(folder)))


def _build(
    plan: Plan, graph: Graph, build: frames.Build, program: Program, known: frames.Known
) -> tuple[Any, ...]:
    return build(replace(plan, program=program), graph, known)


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
