"""Runs a program on a NumPy array, on threads."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil

import dask.system
import numpy as np
from dask.task_spec import TaskRef

from bigenhance._engine.allocator import keep_freed_memory
from bigenhance._engine.builder import Builder
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.memory import check_fit_here
from bigenhance._engine.planning.program import Program
from bigenhance._engine.planning.stages import program_stages
from bigenhance._engine.samples import Decoder, Encoder
from bigenhance._formats.base import Axes, Samples
from bigenhance._numerics.tiles import Span
from bigenhance._numerics.windows import Window

Notify = Callable[[str], None]  # receives the notices, which are otherwise logged
_log = logging.getLogger("bigenhance")


def enhance(
    array: Samples, program: Program, encoder: Encoder, notify: Notify | None = None
) -> Samples:
    """Run a program that shares nothing between frames."""
    tile = program.tile[0]
    check_fit_here(program_stages(program))
    if program.tiles > 1 and not program.has_halos:
        # With no halo to pay for, smaller and wider pieces of one size keep threads evenly busy.
        height, width = program.shape[0], min(program.shape[1], 4 * tile)
        pieces = 2 * ceil(height * width / tile**2)
        program = replace(program, tile=(ceil(height / pieces), width))
    return run(program, encoder, program.decoder.header.axes, dask.system.CPU_COUNT, array, notify)


@dataclass(frozen=True)
class _InMemory:
    array: Samples
    axes: Axes

    def read(self, frame: int, window: Window) -> Samples:
        return self.axes.planes(self.array[self.axes.index(frame, window)])


def run(
    program: Program,
    encoder: Encoder,
    axes: Axes,
    threads: int,
    array: Samples,
    notify: Notify | None = None,
) -> Samples:
    source, target = (
        _InMemory(array, axes),
        _InMemory(np.empty(array.shape, encoder.header.dtype), axes),
    )
    keep_freed_memory()
    for frame in range(axes.frames):
        graph = Graph("", frame, retry=False, solves=threads)
        builder = Builder(program, graph, lambda *_: source)
        add = graph.group("render")
        done = [
            add(render, window, *rest, target.read(frame, window))
            for render, window, *rest in builder.renders(encoder)
        ]
        graph.after("done", notice(graph, builder, notify), done)
        graph.compute(threads)
    return target.array


def notice(graph: Graph, builder: Builder, notify: Notify | None = None) -> TaskRef:
    program = builder.program
    found = builder.argument(program.span), builder.argument(program.peak)
    warnings = builder.argument([notes.get("warning") for notes in program.notes])
    return graph.group("notice")(_report, notify, program.decoder, *found, warnings)


def _report(
    notify: Notify | None,
    decoder: Decoder,
    span: Span,
    peak: float | None,
    warnings: list[str | None],
) -> None:
    for text in [*decoder.notices([span], peak), *filter(None, warnings)]:
        (notify or _log.warning)(text)
