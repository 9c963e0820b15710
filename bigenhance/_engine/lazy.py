"""Runs a program on a dask array, lazily."""

import sys
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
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
from bigenhance._engine.graph import MARK, Builder, Graph, Key
from bigenhance._engine.limits import check_tiles
from bigenhance._engine.memory import check_fit_here
from bigenhance._engine.plan import needs_fit, program_stages
from bigenhance._engine.program import trace
from bigenhance._engine.samples import Decoder, Encoder, output_header
from bigenhance._formats.base import Axes, Samples
from bigenhance._numerics import shots
from bigenhance._numerics.windows import Shape, Window
from bigenhance.steps._shared.base import Step

_MOST_TILES = 2**20  # in all frames, if each has several: their tasks share one graph


def chunked(array: Any) -> da.Array:
    """The array as a dask array. A NumPy array becomes one chunk, and is not hashed."""
    return array if isinstance(array, da.Array) else da.from_array(array, chunks=-1, name=False)


def enhance(
    array: da.Array,
    steps: Sequence[Step],
    decoder: Decoder,
    tile: int,
    dtype: np.dtype[Any] | None = None,
    window: int = 1,
    cuts: Sequence[int] | None = None,
) -> da.Array:
    """Enhance lazily, smoothing statistics over ``window`` frames. ``cuts=None`` detects cuts."""
    encoder, axes = Encoder(decoder, output_header(decoder.header, dtype)), decoder.header.axes
    fit = needs_fit(steps, encoder.header)
    program = trace(steps, decoder, tile, scratch=False, fit=fit, steadied=window > 1)
    check_fit_here(program_stages(program), _worker_memory())
    keys = [(type(step).__module__, step.name, step.model_dump_json()) for step in steps]
    token = tokenize(array.name, keys, repr(encoder), tile, window, cuts)
    name, dtype = f"bigenhance-{token}", encoder.header.dtype
    if program.tiles == 1 and not program.steadied:
        frames = array.rechunk({i: 1 if i in axes.leading else -1 for i in range(array.ndim)})
        work = partial(arrays.run, program, encoder, replace(axes, shape=frames.chunksize), 1)
        meta = np.empty((0,) * array.ndim, dtype)
        return frames.map_blocks(work, meta=meta, name=name).rechunk(array.chunks)

    check_tiles(axes, tile, _MOST_TILES)
    stack = _Stack(array, axes, program.tile, token)
    smoothing = Graph(f"{token} steady", retry=False)
    # Frames refer to their smoothed statistics by keys whose tasks are added below.
    later = [
        [TaskRef((f"steadied-{MARK}{token}", n, frame)) for n in range(len(program.steadied))]
        for frame in range(axes.frames)
    ]
    tasks: dict[Key, Any] = {}
    unsteady, thumbnails = [], []
    for frame, index in enumerate(np.ndindex(stack.planes.shape[:-3])):
        graph, access = stack.frame(frame)
        builder = Builder(program, graph, access, steadied=later[frame])
        unsteady.append(builder.unsteady)
        if program.steadied and cuts is None:
            survey = surveys.thumbnail(decoder, Window.whole(axes.image))
            small = surveys.add_survey(graph, survey, access, decoder, axes.image, program.tile)
            thumbnails.append(small)
        notice, blocks = arrays.notice(graph, builder), np.ndindex(stack.planes.numblocks[-3:])
        for block, arguments in zip(blocks, builder.renders(encoder), strict=True):
            key = name, *index, *block
            tasks[key] = Task(key, _render, stack.planes.ndim, notice, *arguments)
        tasks |= graph.tasks
    found = smoothing.group("cuts")(shots.find_cuts, List(*thumbnails)) if thumbnails else cuts
    for n, solve in enumerate(program.steadied):
        values = List(*(own[n] for own in unsteady))
        smooth = smoothing.group("steady")(_steady, values, window, found, solve.quantiles)
        for frame, own in enumerate(later):
            tasks[own[n].key] = Task(own[n].key, getitem, smooth, frame)
    meta = np.empty((0,) * stack.planes.ndim, dtype)
    result = da.Array(
        stack.upstream | tasks | smoothing.tasks, name, stack.planes.chunks, meta=meta
    )
    result = result if axes.c is not None else result[..., 0, :, :]
    return result.transpose(np.argsort(stack.order).tolist()).rechunk(array.chunks)


def find_picture(array: Any, decoder: Decoder, tile: int) -> Window | None:
    """Find the window inside an array's borders, for ``input.region: auto``. Not lazy."""
    axes = decoder.header.axes
    stack = _Stack(chunked(array), axes, (tile, tile), uuid.uuid4().hex)
    tasks, keys = stack.upstream.copy(), []
    for frame in surveys.border_frames(axes.frames):
        (graph, access), survey = stack.frame(frame), surveys.picture(decoder, axes.image)
        keys.append(surveys.add_survey(graph, survey, access, decoder, axes.image, stack.side).key)
        tasks |= graph.tasks
    return surveys.common_picture(dask.compute(*(Delayed(key, tasks) for key in keys)))


def _steady(values: list[Any], *given: Any) -> Any:
    return shots.steady(np.stack(values), *given)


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

    def frame(self, frame: int) -> tuple[Graph, Callable[[Window, tuple[Key, ...]], Task]]:
        """A new graph for one frame, and the ``access`` function that ``Builder`` reads it with."""
        graph, side = Graph(self._token, frame, retry=False, solves=8), self.side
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
