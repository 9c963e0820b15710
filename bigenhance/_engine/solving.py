"""Solving: all the global work of a plan. What is left for a window is to read it and map it."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import ceil
from typing import Any, TypeVar, cast

import numpy as np
from dask.utils import SerializableLock

from bigenhance._engine import arrays, frames, surveys
from bigenhance._engine.allocator import keep_freed_memory
from bigenhance._engine.checkpoints import Pinned
from bigenhance._engine.frames import Findings, SolvedFrame
from bigenhance._engine.planning.memory import check_fit_here
from bigenhance._engine.planning.plan import Plan, frame_numbers, output_details
from bigenhance._engine.planning.program import Program
from bigenhance._engine.planning.stages import program_stages
from bigenhance._engine.runner import OnThreads
from bigenhance._engine.samples import Decoder
from bigenhance._engine.sharing import Sharing, Values
from bigenhance._engine.sweeps import Inputs, SharedValue, Work
from bigenhance._formats.base import Samples, Source
from bigenhance._numerics import borders
from bigenhance._numerics.windows import Window

_HELD_BYTES, _FRAME_BYTES = 2**30, 2**20  # of all frames' values; and for what is not planned
_RECENT = 8  # frames that are kept, of those that were solved only when they were read
_Plan = TypeVar("_Plan", bound=Plan)
_log = logging.getLogger("bigenhance")


def surveyed(plan: _Plan, work: Work) -> _Plan:
    """The plan, made again if a survey of the input finds borders or missing samples."""
    request = plan.request
    if request.region == "auto":
        some = surveys.border_frames(plan.frames)
        seen = work.now(work.sweep(plan, "input-borders", frames.picture, some))
        found = borders.find_picture(list(seen), plan.whole)
        request = replace(request, region=found.window, unsure_sides=found.unsure)
    if plan.needs_gap_survey:
        gaps = work.now(work.sweep(plan, "input-gaps", frames.gaps, range(plan.frames)))
        request = replace(request, unmarked_gaps=sum(gaps) > 0)
    if request.region not in (None, plan.region) or request.unmarked_gaps:
        return plan if request == plan.request else cast("_Plan", plan.changed(request))
    return replace(plan, request=request)


def solve(
    plan: Plan, work: Work, only: Collection[int] | None = None, cuts: Sequence[int] | None = None
) -> "Solved":
    """Survey the input and find the values that frames share: for all, or for those in ``only``.

    ``cuts`` are those that the caller has already found.
    """
    sharing = Sharing(plan := surveyed(plan, work), work, cuts)
    return Solved(plan, sharing.values(only), work.token, work.pinned, sharing.found)


@dataclass(frozen=True)
class Solved:
    """A pipeline's result, of which ``read`` renders any window of any frame.

    A frame's own values are found by ``solve_frames``, or else when the frame is first read. A run
    finds them in the graph that writes the frame, and so holds none.
    """

    plan: Plan
    shared: Sequence[Values]  # for each part
    token: str
    pinned: Pinned | None
    found_cuts: Sequence[int] | None
    held: dict[int, SolvedFrame] = field(default_factory=dict)
    _recent: dict[int, SolvedFrame] = field(default_factory=dict)

    def inputs(self, frame: int) -> tuple[Program, Mapping[str, SharedValue]]:
        """A frame's program, and the shared values that its output takes."""
        return self._inputs[self.plan.frame_groups.owner(frame)](frame)

    @cached_property
    def _inputs(self) -> list[Inputs]:
        return [values.inputs(values.program.ends) for values in self.shared]

    @property
    def holdable(self) -> Sequence[int]:
        """All frames, if their solved values fit in memory together; or else none."""
        needs = (part.program.result.needs for part in self.plan.frame_groups.parts)
        each = _FRAME_BYTES + max(sum(getattr(op, "size", 0) for op in {*own}) for own in needs)
        count = self.plan.frames
        return range(count if count == 1 or count * each <= _HELD_BYTES else 0)

    def solve_frames(self, work: Work, which: Sequence[int]) -> list[str]:
        """Find and keep these frames' own values. Returns notices of what was found."""
        found = work.sweep(self.plan, "enhance", frames.solution, which, self.inputs, by_tile=True)
        self.held.update(zip(which, work.now(found), strict=True))
        return notices(self.plan, {frame: self.held[frame].findings for frame in which})

    @property
    def source(self) -> Source:
        source, copy = self.plan.source, self.plan.frames == 1 and self.plan.unpacking
        details, _ = output_details(self.plan)
        given = self.plan.encoder.header, self, (1, 1) if copy else source.block, source.read_memory
        return Source(source.path, source.format, *given, details, source.variable)

    def as_dask_array(self) -> Any:
        return arrays.as_dask_array(self.source, f"solved-{self.token}", halo=self.plan.halo)

    def read(self, frame: int, window: Window) -> Samples:
        solved = self.held.get(frame) or self._on_demand(frame)
        with self._enforced():
            return solved.renderer(solved.reader or self.plan.source.reader, window)

    def _enforced(self) -> AbstractContextManager[Any]:
        return self.pinned.enforced() if self.pinned else nullcontext()

    def _on_demand(self, frame: int) -> SolvedFrame:
        with SerializableLock(f"{self.token} {frame}"):  # a frame's chunks are read side by side
            if (solved := self._recent.get(frame)) is None:
                once = replace(self, held={})
                for notice in once.solve_frames(Work(OnThreads(1), self.pinned), [frame]):
                    _log.warning(notice)
                solved = self._recent[frame] = once.held[frame]
                for oldest in [*self._recent][:-_RECENT]:
                    self._recent.pop(oldest, None)
            return solved


def as_numpy(plan: Plan, work: Work) -> tuple[Samples, list[str]]:
    """A surveyed plan's whole result, and notices."""
    for part in plan.frame_groups.parts:
        check_fit_here(program_stages(part.program))
    keep_freed_memory()
    solved, axes = solve(_evenly_tiled(plan), work), plan.source.header.axes
    target = arrays.ArrayReader(np.empty(axes.shape, plan.encoder.header.dtype), axes)
    build, every = partial(frames.fill, target.read), range(axes.frames)
    found = work.sweep(solved.plan, "render", build, every, solved.inputs)
    return target.array, notices(plan, dict(enumerate(found)))


def _evenly_tiled(plan: Plan) -> Plan:
    """With no halo to pay for, smaller and wider pieces of one size keep threads evenly busy."""
    program, groups = plan.program, plan.frame_groups
    if program.tiles == 1 or program.has_halos or not groups.is_plain:
        return plan
    tile = program.tile[0]
    height, width = program.shape[0], min(program.shape[1], 4 * tile)
    pieces = 2 * ceil(height * width / tile**2)
    program = replace(program, tile=(ceil(height / pieces), width))
    parts = (replace(groups.parts[0], program=program),)
    return replace(plan, program=program, frame_groups=replace(groups, parts=parts))


def notices(plan: Plan, found: Mapping[int, Findings]) -> list[str]:
    """What to tell the user of these frames: of their range, and once for each step that warned."""
    numbers = frame_numbers(plan.source)
    return notices_of(plan.program.decoder, {numbers[at]: own for at, own in found.items()})


def notices_of(decoder: Decoder, found: Mapping[int, Findings]) -> list[str]:
    peak = max((own.peak for own in found.values() if own.peak is not None), default=None)
    return [*decoder.notices([own.span for own in found.values()], peak), *_warnings(found)]


def _warnings(found: Mapping[int, Findings]) -> Iterator[str]:
    by_step = defaultdict(list)
    for number, own in found.items():
        for place, warning in enumerate(own.warnings):
            if warning:
                by_step[place].append((number, warning))
    for _, warned in sorted(by_step.items()):
        number, first = warned[0]
        many = f"{len(warned):,} of {len(found):,} frames have a warning; in frame {number}, "
        yield first if len(found) == 1 else many + first
