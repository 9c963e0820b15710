"""A plan on a dask array. Its tasks are the same as for a file, but are left to the caller."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import dask.array as da
import dask.core
import numpy as np
from dask.base import tokenize
from dask.core import get_dependencies, istask
from dask.delayed import Delayed
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.utils import key_split

from bigenhance._engine import arrays, frames
from bigenhance._engine.graph import OURS, Graph, Key
from bigenhance._engine.planning.limits import check_tiles
from bigenhance._engine.planning.memory import check_fit_here
from bigenhance._engine.planning.plan import Plan
from bigenhance._engine.planning.stages import program_stages
from bigenhance._engine.runner import OnThreads
from bigenhance._engine.samples import Decoder
from bigenhance._engine.solving import Solved, as_numpy, notices_of, solve
from bigenhance._engine.sweeps import Inputs, SharedValue, Work
from bigenhance._engine.tasks import Renderer
from bigenhance._formats.base import Reader, Samples, Source
from bigenhance._numerics.windows import Shape, Window

_MOST_TILES = 2**20  # in all frames, if each has several: their tasks share one graph
_log = logging.getLogger("bigenhance")


@dataclass(frozen=True)
class Chunks(arrays.ArrayReader):
    """The ``ChunkReader`` of a dask array, which it cuts into rectangles of the shape ``side``."""

    side: Shape

    @classmethod
    def of(cls, source: Source, tile: int) -> "Chunks":
        if not isinstance(array := arrays.array_of(source), da.Array):
            array = da.from_array(array, chunks=-1, name=False)  # one chunk, which is not hashed
        return cls(array, source.header.axes, (tile, tile))

    @cached_property
    def order(self) -> list[int]:
        axes = self.axes
        return [*axes.leading, *(n for n in (axes.c, axes.y, axes.x) if n is not None)]

    @cached_property
    def planes(self) -> da.Array:
        """The array as ``(..., c, y, x)``, with a chunk for each rectangle of each frame."""
        planes = self.array.transpose(self.order)
        planes = planes if self.axes.c is not None else planes[..., np.newaxis, :, :]
        return planes.rechunk((*(1 for _ in self.axes.leading), -1, *self.side))

    @cached_property
    def upstream(self) -> dict[Key, Any]:
        return dict(self.planes.__dask_graph__())

    def access(self, graph: Graph, window: Window, before: tuple[Key, ...]) -> Task:
        place = map(int, np.unravel_index(graph.frame, self.planes.shape[:-3]))
        start, side = (self.planes.name, *place, 0), self.side
        keys = [(*start, p.top // side[0], p.left // side[1]) for p in window.split(side)]
        blocks = [TaskRef(_again(self.upstream, key, before, graph)) for key in keys]
        return Task(None, _Blocks, side, window, List(*blocks))


@dataclass(kw_only=True)
class Deferred(Work):
    """Work that only adds tasks, and gives references to them. ``token`` must identify the work."""

    chunks: Chunks
    client: Any = None  # for values that shape the graph, and so are needed at once
    tasks: dict[Key, Any] = field(default_factory=dict)  # of all its graphs

    def graph(self, slot: str, key: Iterable[str], frame: int = 0) -> Graph:
        return Graph(f"{self.token} {slot}", frame, retry=False, solves=8, tasks=self.tasks)

    def results(self, plan: Plan, graphs: Iterable[Graph]) -> Iterator[tuple[Graph, Any]]:
        return ((graph, TaskRef(graph.last)) for graph in graphs)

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
        for frame in which:
            graph = self.graph(name or label, (), frame)
            program, known = self.arguments(inputs, frame) if inputs else (plan.program, {})
            built = build(replace(plan, program=program), graph, known)
            yield graph.group(label)(*built)

    def now(self, results: Iterable[Any]) -> Iterable[Any]:
        keys = [result.key for result in results]
        tasks = self.chunks.upstream | self.tasks
        return dask.compute(*(Delayed(key, tasks) for key in keys), scheduler=self.client)

    def along(
        self, name: str, follow: Callable[..., Any], own: Iterable[Any], count: int
    ) -> Iterator[tuple[bool | None, list[SharedValue]]]:
        each = list(own)
        found = self.graph(f"{name} along", ()).group(name)(_listed, follow, List(*each))
        for frame in range(len(each)):
            yield (
                None,
                [SharedValue("", Task(None, _item, found, frame, 1, i)) for i in range(count)],
            )

    def shared(self, result: Any, count: int) -> Sequence[SharedValue]:
        return [SharedValue("", Task(None, _item, result, i, 1)) for i in range(count)]

    def argument(self, shared: SharedValue) -> Any:
        return shared.value


def enhance(plan: Plan, work: Deferred) -> da.Array:
    """A surveyed plan's result, with the input's chunks."""
    check(plan)
    array, axes, name = work.chunks.array, work.chunks.axes, f"bigenhance-{work.token}"
    if plan.tiles == 1 and plan.frame_groups.is_plain:
        each = array.rechunk({i: 1 if i in axes.leading else -1 for i in range(array.ndim)})
        header = replace(plan.source.header, axes=replace(axes, shape=each.chunksize))
        one = replace(plan, source=arrays.array_source(None, header))
        meta = np.empty((0,) * array.ndim, plan.encoder.header.dtype)
        return each.map_blocks(partial(_whole_frame, one), meta=meta, name=name).rechunk(
            array.chunks
        )

    every, tell = range(plan.frames), partial(_told, plan.program.decoder, set())
    found = work.sweep(plan, "solved", frames.solution, every, solve(plan, work).inputs)
    add = work.graph("notices", ()).group("notices")
    return _rendered(plan, work, [add(tell, own) for own in found]).rechunk(array.chunks)


def from_solved(solved: Solved, chunks: Chunks) -> da.Array:
    """The result of a dask array whose frames are all solved. A chunk needs only its neighbours."""
    plan = solved.plan
    side = arrays.chunk_shape(plan.source, plan.halo)
    chunks = replace(chunks, side=(min(side[0], chunks.side[0]), min(side[1], chunks.side[1])))
    work = Deferred(token=f"{solved.token} solved", chunks=chunks)
    renderers = {("renderer-" + solved.token, n): own.renderer for n, own in solved.held.items()}
    work.tasks |= {key: DataNode(key, renderer) for key, renderer in renderers.items()}
    return _rendered(plan, work, [*map(TaskRef, renderers)], waits=False)


def check(plan: Plan) -> None:
    for own in (part.program for part in plan.frame_groups.parts):
        check_fit_here(program_stages(own, operations=own.operations), _worker_memory())
    if plan.tiles > 1 or not plan.frame_groups.is_plain:
        check_tiles(plan.source.header.axes, plan.request.tile, _MOST_TILES)


def _rendered(
    plan: Plan, work: Deferred, renderers: Sequence[TaskRef], waits: bool = True
) -> da.Array:
    """The array that each frame's renderer makes. With ``waits``, chunks are read only then."""
    chunks, name = work.chunks, f"bigenhance-{tokenize(work.token)}"
    planes = chunks.planes
    for frame, index in enumerate(np.ndindex(planes.shape[:-3])):
        graph, renderer = work.graph("render", (), frame), renderers[frame]
        program = plan.frame_groups.parts[plan.frame_groups.owner(frame)].program
        before = (renderer.key,) if waits and program.ends else ()
        blocks = np.ndindex(planes.numblocks[-3:])
        for block, window in zip(blocks, plan.whole.split(chunks.side), strict=True):
            reader = chunks.access(
                graph, window.grown(program.result.halo, plan.whole.shape), before
            )
            key = name, *index, *block
            work.tasks[key] = Task(key, _render, planes.ndim, renderer, reader, window)
    meta = np.empty((0,) * planes.ndim, plan.encoder.header.dtype)
    result = da.Array(chunks.upstream | work.tasks, name, planes.chunks, meta=meta)
    result = result if chunks.axes.c is not None else result[..., 0, :, :]
    return result.transpose(np.argsort(chunks.order).tolist())


def _whole_frame(plan: Plan, block: Samples) -> Samples:
    source = arrays.array_source(block, plan.source.header)
    result, notices = as_numpy(replace(plan, source=source), Work(OnThreads(1)))
    for notice in notices:
        _log.warning(notice)
    return result


def _told(decoder: Decoder, told: set[str], solved: frames.SolvedFrame) -> Renderer:
    """A frame's renderer, once its notices are logged. A process logs each only once."""
    for notice in notices_of(decoder, {0: solved.findings}):
        if notice not in told:
            told.add(notice)
            _log.warning(notice)
    return solved.renderer


def _listed(follow: Callable[..., Any], own: list[Any]) -> list[Any]:
    return list(follow(own))


def _item(values: Any, *indices: int) -> Any:
    for index in indices:
        values = values[index]
    return values


def _worker_memory() -> int:
    """The largest memory limit among the default client's workers, or 0 if there is none."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # no client, or no worker yet
            workers = distributed.default_client().scheduler_info()["workers"].values()
            return max(worker["memory_limit"] or 0 for worker in workers)
    return 0


def _again(upstream: dict[Key, Any], wanted: Key, before: tuple[Key, ...], graph: Graph) -> Key:
    """The key of a copy of a chunk's tasks, which waits for ``before``.

    With one copy for all passes, dask would hold every chunk from the first pass to the last.
    Data, and what an earlier step measured, are shared. (``dask.graph_manipulation.bind`` leaves
    the tasks of a rechunk shared.)
    """
    if not before:
        return wanted
    token = tokenize(before)
    copies: dict[Key, Key] = {}
    stack = [wanted]
    while stack:
        key = stack[-1]
        name = key[0] if isinstance(key, tuple) else key
        copy = (f"{key_split(key)}-{token}", key)
        if copy in graph.tasks:
            copies[stack.pop()] = copy
        elif (
            OURS in str(name) or not istask(task := upstream.get(key)) or isinstance(task, TaskRef)
        ):
            copies[stack.pop()] = key
        elif waiting := (needs := get_dependencies(upstream, key)) - copies.keys():
            stack.extend(waiting)
        else:
            order = list(needs)
            refs = [TaskRef(k) for k in (*(copies[need] for need in order), *before)]
            graph.tasks[copy] = Task(copy, partial(_evaluate, key, task, order), *refs)
    return copies[wanted]


def _evaluate(key: Key, task: Any, needs: list[Key], *values: Any) -> Any:
    given = {need: DataNode(need, value) for need, value in zip(needs, values, strict=False)}
    return dask.core.get({**given, key: task}, [key])[0]


def _render(dimensions: int, renderer: Renderer, reader: Reader, window: Window) -> Samples:
    return renderer(reader, window)[(np.newaxis,) * (dimensions - 3)]


@dataclass(frozen=True)
class _Blocks:
    """Reads from the chunks of a dask array that cover ``window``."""

    side: Shape
    window: Window
    blocks: list[Samples]

    def read(self, frame: int, window: Window) -> Samples:
        blocks = [block.reshape(block.shape[-3:]) for block in self.blocks]
        out = np.empty((len(blocks[0]), *window.shape), blocks[0].dtype)
        for part, block in zip(self.window.split(self.side), blocks, strict=True):
            if shared := part.overlap(window):
                top, left = part.top - part.top % self.side[0], part.left - part.left % self.side[1]
                out[:, *shared.within(window)] = block[:, *shared.within(Window(top, left, 0, 0))]
        return out
