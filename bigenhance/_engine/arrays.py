"""Runs a program on a NumPy array, on threads."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from math import ceil
from typing import Any

import dask.system
import numpy as np

from bigenhance._engine.allocator import keep_freed_memory
from bigenhance._engine.builder import Builder
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.memory import check_fit_here
from bigenhance._engine.planning.program import Program
from bigenhance._engine.planning.stages import program_stages
from bigenhance._engine.samples import Decoder, Encoder
from bigenhance._formats.base import Axes, Samples
from bigenhance._numerics.windows import Window

Notify = Callable[[str], None]  # receives the notices, which are otherwise logged
_log = logging.getLogger("bigenhance")


def enhance(
    array: Samples, program: Program, encoder: Encoder, notify: Notify | None = None
) -> Samples:
    """Run a program that shares nothing between frames."""
    tile, notices = program.tile[0], Notices(notify or _log.warning)
    check_fit_here(program_stages(program))
    if program.tiles > 1 and not program.has_halos:
        # With no halo to pay for, smaller and wider pieces of one size keep threads evenly busy.
        height, width = program.shape[0], min(program.shape[1], 4 * tile)
        pieces = 2 * ceil(height * width / tile**2)
        program = replace(program, tile=(ceil(height / pieces), width))
    return run(program, encoder, program.decoder.header.axes, dask.system.CPU_COUNT, array, notices)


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
    notices: "Notices | None" = None,
) -> Samples:
    source, target = (
        _InMemory(array, axes),
        _InMemory(np.empty(array.shape, encoder.header.dtype), axes),
    )
    keep_freed_memory()
    found = []
    for frame in range(axes.frames):
        graph = Graph("", frame, retry=False, solves=threads)
        builder = Builder(program, graph, lambda *_: source)
        add = graph.group("render")
        done = [
            add(render, window, *rest, target.read(frame, window))
            for render, window, *rest in builder.renders(encoder)
        ]
        graph.after("done", findings(builder), done)
        found.append(graph.compute(threads))
    (notices or Notices()).tell(program.decoder, found)
    return target.array


def findings(builder: Builder) -> Any:
    """A frame's span, peak and warnings, as an argument for ``Notices.tell``."""
    program = builder.program
    return builder.argument([program.span, program.peak, [n.get("warning") for n in program.notes]])


@dataclass(frozen=True)
class Notices:
    """Tells the user what was found in frames, and each thing only once in a process."""

    notify: Notify = _log.warning
    told: set[str] = field(default_factory=set)

    def tell(self, decoder: Decoder, found: Sequence[Sequence[Any]]) -> None:
        spans, peaks, warnings = zip(*found, strict=True)
        peak = max((peak for peak in peaks if peak is not None), default=None)
        for text in [*decoder.notices([*spans], peak), *filter(None, chain(*warnings))]:
            if text not in self.told:
                self.told.add(text)
                self.notify(text)
