"""Runs a program on a dask array, lazily."""

import sys
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import dask.array as da
import dask.core
import numpy as np
from dask.base import tokenize
from dask.core import get_dependencies, istask
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.utils import key_split

from bigenhance._engine import arrays
from bigenhance._engine.graph import MARK, Builder, Graph, Key
from bigenhance._engine.limits import check_tiles
from bigenhance._engine.memory import check_fit_here
from bigenhance._engine.plan import program_stages
from bigenhance._engine.program import Program, trace
from bigenhance._engine.samples import Decoder, Encoder, output_header
from bigenhance._formats.base import Samples
from bigenhance._numerics.windows import Shape, Window
from bigenhance.steps._shared.base import Step

_MOST_TILES = 2**20  # of frames that have several: all their tasks are in one graph


def enhance(array: da.Array, steps: Sequence[Step], decoder: Decoder, tile: int) -> da.Array:
    program = trace(steps, decoder, tile, scratch=False)
    check_fit_here(program_stages(program), _worker_memory())
    encoder = Encoder(decoder, output_header(decoder.header, None))
    axes = program.decoder.header.axes
    if program.tiles == 1:
        frames = array.rechunk({i: 1 if i in axes.leading else -1 for i in range(array.ndim)})
        one = replace(axes, shape=frames.chunksize)
        work = partial(arrays.run, program, encoder, one, 1)
        meta = np.empty((0,) * array.ndim, array.dtype)
        name = f"bigenhance-{uuid.uuid4().hex}"
        return frames.map_blocks(work, meta=meta, name=name).rechunk(array.chunks)

    check_tiles(axes, tile, _MOST_TILES)
    order = [*axes.leading, *(axis for axis in (axes.c, axes.y, axes.x) if axis is not None)]
    stack = array.transpose(order)
    leading = stack.shape[: len(axes.leading)]
    planes = stack if axes.c is not None else stack[..., np.newaxis, :, :]
    results = [_frame(planes[index], program, encoder) for index in np.ndindex(leading)]
    joined = da.stack(results).reshape(stack.shape)
    return joined.transpose(np.argsort(order).tolist()).rechunk(array.chunks)


def _worker_memory() -> int:
    """Of the largest worker of the default client, if there is one."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # no client, or no worker yet
            workers = distributed.default_client().scheduler_info()["workers"].values()
            return max(worker["memory_limit"] or 0 for worker in workers)
    return 0


def _frame(planes: Any, program: Program, encoder: Encoder) -> Any:
    """One ``(c, y, x)`` dask array through the program."""
    side = program.tile
    planes, graph = planes.rechunk((-1, *side)), Graph(uuid.uuid4().hex, retry=False, solves=8)
    upstream = dict(planes.__dask_graph__())

    def access(window: Window, before: tuple[Key, ...]) -> Task:
        keys = [(planes.name, 0, p.top // side[0], p.left // side[1]) for p in window.split(side)]
        blocks = [TaskRef(_again(upstream, key, before, graph)) for key in keys]
        return Task(None, _Blocks, side, window, List(*blocks))

    builder = Builder(program, graph, access)
    name, notice = f"bigenhance-{graph.token}", arrays.notice(graph, builder)
    blocks = product(*map(range, planes.numblocks))
    for block, arguments in zip(blocks, builder.renders(encoder), strict=True):
        graph.tasks[name, *block] = Task((name, *block), _render, notice, *arguments)
    return da.Array(
        upstream | graph.tasks, name, planes.chunks, meta=np.empty((0, 0, 0), planes.dtype)
    )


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


def _render(_: None, render: Any, *arguments: Any) -> Samples:
    return render(*arguments)


@dataclass(frozen=True)
class _Blocks:
    """Reads from the chunks of a dask array that cover ``window``."""

    side: Shape
    window: Window
    blocks: list[Samples]

    def read(self, frame: int, window: Window) -> Samples:
        out = np.empty((len(self.blocks[0]), *window.shape), self.blocks[0].dtype)
        for part, block in zip(self.window.split(self.side), self.blocks, strict=True):
            if shared := part.overlap(window):
                top, left = part.top - part.top % self.side[0], part.left - part.left % self.side[1]
                out[:, *shared.within(window)] = block[:, *shared.within(Window(top, left, 0, 0))]
        return out
