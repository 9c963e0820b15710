"""Runs a program on a dask array, lazily."""

import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import dask.core
import numpy as np
from dask.base import tokenize
from dask.core import get_dependencies, istask
from dask.delayed import Delayed
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.utils import key_split

from bigenhance._engine import arrays, surveys
from bigenhance._engine.builder import Builder, add_pools
from bigenhance._engine.graph import MARK, Graph, Key
from bigenhance._engine.planning.frame_groups import FrameGroups
from bigenhance._engine.planning.limits import check_tiles
from bigenhance._engine.planning.memory import check_fit_here
from bigenhance._engine.planning.stages import program_stages
from bigenhance._engine.samples import Decoder, Encoder
from bigenhance._engine.sharing import Group, Sweep, along_shots, share
from bigenhance._formats.base import Axes, Samples
from bigenhance._numerics import shots
from bigenhance._numerics.windows import Shape, Window

_MOST_TILES = 2**20  # in all frames, if each has several: their tasks share one graph


def chunked(array: Any) -> da.Array:
    """The array as a dask array. A NumPy array becomes one chunk, and is not hashed."""
    return array if isinstance(array, da.Array) else da.from_array(array, chunks=-1, name=False)


def enhance(array: da.Array, frame_groups: FrameGroups, encoder: Encoder, name: Any) -> da.Array:
    """Enhance lazily. ``name`` is anything that tells this work apart from other work."""
    program, axes = frame_groups.parts[0].program, encoder.decoder.header.axes
    for own in (part.program for part in frame_groups.parts):
        check_fit_here(program_stages(own, operations=own.operations), _worker_memory())
    token = tokenize(array.name, name, repr(encoder))
    name, dtype = f"bigenhance-{token}", encoder.header.dtype
    if program.tiles == 1 and frame_groups.is_plain:
        frames = array.rechunk({i: 1 if i in axes.leading else -1 for i in range(array.ndim)})
        work = partial(arrays.run, program, encoder, replace(axes, shape=frames.chunksize), 1)
        meta = np.empty((0,) * array.ndim, dtype)
        return frames.map_blocks(work, meta=meta, name=name).rechunk(array.chunks)

    check_tiles(axes, program.tile[0], _MOST_TILES)
    stack = _Stack(array, axes, program.tile, token)
    shared = share(frame_groups, _Sharing(stack, frame_groups))
    known = [values.known(values.program.ends) for values in shared]
    tell = partial(arrays.Notices().tell, program.decoder)
    for frame, index in enumerate(np.ndindex(stack.planes.shape[:-3])):
        (graph, access), part = stack.frame("render", frame), frame_groups.owner(frame)
        builder = Builder(shared[part].program, graph, access, known=known[part](frame))
        notice = graph.group("notice")(tell, List(arrays.findings(builder)))
        blocks = np.ndindex(stack.planes.numblocks[-3:])
        for block, arguments in zip(blocks, builder.renders(encoder), strict=True):
            key = name, *index, *block
            stack.tasks[key] = Task(key, _render, stack.planes.ndim, notice, *arguments)
    meta = np.empty((0,) * stack.planes.ndim, dtype)
    result = da.Array(stack.upstream | stack.tasks, name, stack.planes.chunks, meta=meta)
    result = result if axes.c is not None else result[..., 0, :, :]
    return result.transpose(np.argsort(stack.order).tolist()).rechunk(array.chunks)


def find_picture(array: Any, decoder: Decoder, tile: int) -> Window | None:
    """Find the window inside an array's borders, for ``input.region: auto``. Not lazy."""
    axes = decoder.header.axes
    stack = _Stack(chunked(array), axes, (tile, tile), uuid.uuid4().hex)
    some, survey = surveys.border_frames(axes.frames), surveys.picture(decoder, axes.image)
    return surveys.common_picture(stack.compute(stack.survey(survey, decoder, some)))


@dataclass
class _Sharing:
    """The ``sharing.Backend`` that only adds tasks. It computes cuts if they shape the graph."""

    stack: "_Stack"
    frame_groups: FrameGroups
    found: Sequence[int] | None = None

    def cuts(self) -> Sequence[int]:
        if self.frame_groups.cuts is None and self.found is None:
            [self.found] = self.stack.compute([self._cuts_task()])
        return self.frame_groups.all_cuts(self.found or ())

    def pool(self, sweep: Sweep, groups: Sequence[Group]) -> Iterator[list[TaskRef]]:
        for _, sampled in groups:
            own, known = [self._own(sweep, frame) for frame in sampled], sweep.known(sampled[0])
            graph = self.stack.graph(f"{sweep.label} {sweep.part} merge", sampled[0])
            yield add_pools(sweep.program, graph, sweep.exchange, own, known)

    def along(self, sweep: Sweep, frames: Sequence[int]) -> Iterator[list[Task]]:
        unknown = self.frame_groups.cuts is None and self.found is None
        cuts = self._cuts_task() if unknown else DataNode(None, self.cuts())
        functions = [op.function for op in sweep.exchange]
        own = List(*(self._own(sweep, frame) for frame in frames))
        add = self.stack.graph(f"{sweep.label} {sweep.part} along", 0).group(sweep.label)
        found = add(partial(along_shots, functions, frames), own, cuts)
        for n in range(len(frames)):
            yield [Task(None, _item, found, n, i) for i in range(len(functions))]

    def _own(self, sweep: Sweep, frame: int) -> TaskRef:
        graph, access = self.stack.frame(f"{sweep.label} {sweep.part}", frame)
        wanted = [op.own for op in sweep.exchange]
        builder = Builder(sweep.program, graph, access, wanted=wanted, known=sweep.known(frame))
        return graph.group("own")(list, builder.argument(wanted))

    def _cuts_task(self) -> TaskRef:
        program = self.frame_groups.parts[0].program
        survey = surveys.thumbnail(program.decoder, program.picture)
        every = range(program.decoder.header.axes.frames)
        thumbnails = self.stack.survey(survey, program.decoder, every)
        return self.stack.graph("cuts", 0).group("cuts")(shots.find_cuts, List(*thumbnails))


def _item(values: Sequence[Sequence[Any]], frame: int, index: int) -> Any:
    return values[frame][index]


def _worker_memory() -> int:
    """The largest memory limit among the default client's workers, or 0 if there is none."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # no client, or no worker yet
            workers = distributed.default_client().scheduler_info()["workers"].values()
            return max(worker["memory_limit"] or 0 for worker in workers)
    return 0


class _Stack:
    """A dask array as ``(..., c, y, x)``, with a chunk for each tile of each frame."""

    def __init__(self, array: da.Array, axes: Axes, side: Shape, token: str) -> None:
        self.order = [*axes.leading, *(n for n in (axes.c, axes.y, axes.x) if n is not None)]
        planes = array.transpose(self.order)
        planes = planes if axes.c is not None else planes[..., np.newaxis, :, :]
        self.planes = planes.rechunk((*(1 for _ in axes.leading), -1, *side))
        self.upstream, self.side, self._token = dict(self.planes.__dask_graph__()), side, token
        self.tasks: dict[Key, Any] = {}  # of all its graphs

    def graph(self, name: str, frame: int) -> Graph:
        return Graph(f"{self._token} {name}", frame, retry=False, solves=8, tasks=self.tasks)

    def survey(self, survey: surveys.Survey, decoder: Decoder, frames: Iterable[int]) -> list[Any]:
        image, graphs = decoder.header.axes.image, (self.frame(survey[0].name, n) for n in frames)
        return [
            surveys.add_survey(g, survey, read, decoder, image, self.side) for g, read in graphs
        ]

    def compute(self, results: Sequence[TaskRef]) -> tuple[Any, ...]:
        tasks = self.upstream | self.tasks
        return dask.compute(*(Delayed(result.key, tasks) for result in results))

    def frame(self, name: str, frame: int) -> tuple[Graph, Callable[..., Task]]:
        """A new graph for one frame, and the ``access`` function that ``Builder`` reads it with."""
        graph, side = self.graph(name, frame), self.side
        start = self.planes.name, *map(int, np.unravel_index(frame, self.planes.shape[:-3])), 0

        def access(window: Window, before: tuple[Key, ...]) -> Task:
            keys = [(*start, p.top // side[0], p.left // side[1]) for p in window.split(side)]
            blocks = [TaskRef(_again(self.upstream, key, before, graph)) for key in keys]
            return Task(None, _Blocks, side, window, List(*blocks))

        return graph, access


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
            MARK in str(name) or not istask(task := upstream.get(key)) or isinstance(task, TaskRef)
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


def _render(dimensions: int, _: None, render: Any, *arguments: Any) -> Samples:
    planes = render(*arguments)
    return planes[(np.newaxis,) * (dimensions - 3)]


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
