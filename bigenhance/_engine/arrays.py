"""Runs a program on arrays: NumPy at once on threads, dask lazily."""

import logging
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from typing import Any

import dask.local
import dask.system
import dask.threaded
import numpy as np
from dask.task_spec import List, Task, TaskRef

from bigenhance._engine.graph import Builder, Graph, Key
from bigenhance._engine.program import Program, trace
from bigenhance._engine.samples import Decoder, Encoder, output_header, range_notice
from bigenhance._formats.base import Axes, Samples
from bigenhance._numerics.tiles import Span
from bigenhance._numerics.windows import Shape, Window
from bigenhance._steps.base import Step

_log = logging.getLogger("bigenhance")


def enhance(array: Any, steps: Sequence[Step], decoder: Decoder, tile: int) -> Any:
    program = trace(steps, decoder, tile, scratch=False)
    encoder = Encoder(decoder, output_header(decoder.header, None))
    if dask.is_dask_collection(array):
        return _lazy(array, program, encoder)
    if program.tiles > 1 and not program.has_halos:
        # With no halo to pay for, smaller and wider pieces keep threads evenly busy.
        width = min(program.shape[1], 4 * tile)
        program = replace(program, tile=(max(1, tile * tile // (4 * width)), width))
    return _eager(program, encoder, decoder.header.axes, dask.system.CPU_COUNT, array)


@dataclass(frozen=True)
class _InMemory:
    array: Samples
    axes: Axes

    def read(self, frame: int, window: Window) -> Samples:
        return self.axes.planes(self.array[self.axes.index(frame, window)])


def _eager(program: Program, encoder: Encoder, axes: Axes, threads: int, array: Samples) -> Samples:
    source, target = _InMemory(array, axes), _InMemory(np.empty(array.shape, array.dtype), axes)
    get = partial(dask.threaded.get, num_workers=threads) if threads > 1 else dask.local.get_sync
    for frame in range(axes.frames):
        graph = Graph("", frame)
        builder = Builder(program, graph, lambda *_: source, most_solves=threads)
        add = graph.stage("render")
        done = [
            add(render, window, *rest, target.read(frame, window))
            for render, window, *rest in builder.renders(encoder)
        ]
        graph.after("done", _notice(graph, builder), done)
        get(graph.tasks, graph.last)
    return target.array


def _notice(graph: Graph, builder: Builder) -> TaskRef:
    span = builder.argument(builder.program.span)
    return graph.stage("notice")(_report_range, builder.program.decoder, span)


def _report_range(decoder: Decoder, span: Span) -> None:
    if decoder.needs_survey and span != Span():
        _log.warning(range_notice([span]))


def _lazy(array: Any, program: Program, encoder: Encoder) -> Any:
    import dask.array as da

    axes = program.decoder.header.axes
    if program.tiles == 1:
        frames = array.rechunk({i: 1 if i in axes.leading else -1 for i in range(array.ndim)})
        one = replace(axes, shape=frames.chunksize)
        work = partial(_eager, program, encoder, one, 1)
        meta = np.empty((0,) * array.ndim, array.dtype)
        name = f"bigenhance-{uuid.uuid4().hex}"
        return frames.map_blocks(work, meta=meta, name=name).rechunk(array.chunks)

    order = [*axes.leading, *(axis for axis in (axes.c, axes.y, axes.x) if axis is not None)]
    stack = array.transpose(order)
    leading = stack.shape[: len(axes.leading)]
    planes = stack if axes.c is not None else stack[..., np.newaxis, :, :]
    results = [_lazy_frame(planes[index], program, encoder) for index in np.ndindex(leading)]
    joined = da.stack(results).reshape(stack.shape)
    return joined.transpose(np.argsort(order).tolist()).rechunk(array.chunks)


def _lazy_frame(planes: Any, program: Program, encoder: Encoder) -> Any:
    """One ``(c, y, x)`` dask array through the program."""
    import dask.array as da
    from dask.delayed import Delayed
    from dask.graph_manipulation import bind

    side = program.tile
    planes, graph = planes.rechunk((-1, *side)), Graph(uuid.uuid4().hex)

    @cache
    def loaded(before: tuple[Key, ...]) -> str:
        # Each pass gets its own copy of the input's graph, held back until the pass can start.
        # With one copy, dask would keep every chunk in memory from the first pass to the last.
        parents = [Delayed(key, {key: graph.tasks[key]}) for key in before]
        copy = bind(planes, parents, assume_layers=False) if parents else planes
        graph.tasks.update({k: v for k, v in copy.__dask_graph__().items() if k not in graph.tasks})
        return copy.name

    def access(window: Window, before: tuple[Key, ...]) -> Task:
        parts = list(window.split(side))
        blocks = [TaskRef((loaded(before), 0, p.top // side[0], p.left // side[1])) for p in parts]
        return Task(None, _Blocks, side, window, List(*blocks))

    builder = Builder(program, graph, access, most_solves=8)
    name, notice = f"bigenhance-{graph.token}", _notice(graph, builder)
    blocks = product(*map(range, planes.numblocks))
    for block, arguments in zip(blocks, builder.renders(encoder), strict=True):
        graph.tasks[name, *block] = Task((name, *block), _render, notice, *arguments)
    return da.Array(graph.tasks, name, planes.chunks, meta=np.empty((0, 0, 0), planes.dtype))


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
