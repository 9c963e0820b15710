"""Frames of a reel or a stack, graded by the engine of a run, in this process."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import dask.system
import numpy as np

from bigenhance._config.pipeline import Pipeline
from bigenhance._engine import frames
from bigenhance._engine.execute import replan_from_pixels, taken
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.plan import Plan, frame_numbers, make_plan
from bigenhance._engine.sharing import sample_of, share, shots_of
from bigenhance._engine.sweeps import OnFiles, Work
from bigenhance._formats.base import Samples, Source
from bigenhance._jobs.job import request_of
from bigenhance._numerics import shots
from bigenhance._numerics.windows import Window

MOST_PIXELS = 2**26  # of a frame; a larger one is previewed alone, from a reduced copy
MOST_SHOTS = 36
# A reel with more pixels or frames than this is looked at only in some short stretches.
_READ_PIXELS, _READ_FRAMES, _STRETCHES, _STRETCH = 2**31, 3000, 12, 49


class _Threads:
    """A runner that computes each graph on one of a few threads."""

    solves, threads, in_process = 1, dask.system.CPU_COUNT, True

    def __call__(self, graphs: Iterable[Graph]) -> Iterator[tuple[Graph, Any]]:
        with ThreadPoolExecutor(self.threads) as pool:
            yield from pool.map(lambda graph: (graph, graph.compute()), graphs)


@dataclass
class _Held:
    """A writer that keeps one frame."""

    samples: Samples

    def write(self, frame: int, window: Window, samples: Samples) -> None:
        self.samples[:, *window.slices] = samples


@dataclass(frozen=True)
class Grading:
    plan: Plan
    work: Work
    notices: list[str]

    @classmethod
    def of(cls, source: Source, pipeline: Pipeline, folder: Path) -> "Grading":
        """``folder`` is for scratch. The output that is planned there is never made."""
        pipeline, notices = pipeline.with_cuts(source.details, frame_numbers(source))
        request = replace(request_of(pipeline, folder / "unmade.zarr", "preview", None), dtype=None)
        work = Work("preview", _Threads())
        return cls(replan_from_pixels(make_plan(source, request), work), work, notices)

    def shots(self, around: int | None) -> tuple[list[Sequence[int]], list[str]]:
        """The shots that were looked at, and notes. ``around`` is the one frame of interest."""
        plan, count, notes = self.plan, self.plan.frames, []
        stretches, frame_groups = [range(count)], plan.frame_groups
        axes = plan.source.header.axes
        if sum(axes.shape[axis] > 1 for axis in axes.leading) > 1:
            return [range(count)], []
        if frame_groups.cuts is not None or (around is not None and not frame_groups.has_shots):
            return shots_of(range(count), frame_groups.all_cuts(())), []
        most = max(min(_READ_FRAMES, _READ_PIXELS // prod(axes.image)), _STRETCHES * _STRETCH)
        if count > most:
            middles = sample_of(range(count), _STRETCHES) if around is None else [around]
            stretches = [range(count)[max(n - _STRETCH // 2, 0) :][:_STRETCH] for n in middles]
            notes.append(
                f"of this long reel only {len(stretches) * _STRETCH} frames were searched for "
                "cuts, so shots are missing or cut short; list them in temporal.cuts to see all"
            )
        found = []
        for stretch in stretches:
            thumbnails = self.work.look(plan, "input-cuts", frames.thumbnail, stretch)
            cuts = frame_groups.all_cuts([stretch[at] for at in shots.find_cuts([*thumbnails])])
            found += shots_of(stretch, cuts)
        return found, notes

    def graded(
        self, chosen: Sequence[int], seen: Sequence[Sequence[int]]
    ) -> Iterator[tuple[Samples, list[str]]]:
        """Each chosen frame's samples and warnings. ``seen`` is what ``shots`` gave."""
        plan, header = self.plan, self.plan.sink.header
        cuts = [end for shot in seen for end in (shot[0], shot[-1] + 1) if end < plan.frames]
        inputs = taken(plan, share(plan.frame_groups, OnFiles(plan, self.work, cuts), set(chosen)))
        for frame in chosen:
            held = _Held(np.empty((header.axes.channels, *plan.whole.shape), header.dtype))
            kept = replace(plan, sink=replace(plan.sink, writer=held))
            [done] = self.work.look(kept, "render", frames.output, [frame], inputs)
            warnings = [notes["warning"] for _, notes in done.notes if notes.get("warning")]
            yield held.samples, plan.program.decoder.notices([done.span], done.peak) + warnings
