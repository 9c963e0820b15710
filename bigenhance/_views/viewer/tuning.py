"""A pipeline on its input: each change is solved exactly, and nothing is written."""

import uuid
from collections import ChainMap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from bigenhance._cluster.hosts import TYPICAL_TASK, Cluster, Requirements
from bigenhance._config.cluster import Local
from bigenhance._config.load import changed
from bigenhance._config.pipeline import Pipeline
from bigenhance._engine.digests import open_listed
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.frame_groups import sample
from bigenhance._engine.planning.memory import check_fit_here
from bigenhance._engine.planning.plan import Plan, frame_numbers
from bigenhance._engine.planning.program import Program
from bigenhance._engine.planning.stages import Stage
from bigenhance._engine.reduced import in_memory
from bigenhance._engine.runner import OnThreads, Runner
from bigenhance._engine.samples import Decoder
from bigenhance._engine.sharing import Sharing
from bigenhance._engine.solving import Solved, notices, solve, surveyed
from bigenhance._errors import InputError
from bigenhance._formats.base import Level
from bigenhance._jobs.job import named_listings
from bigenhance._jobs.members import BatchInput
from bigenhance._jobs.pooling import as_pooled, pool_batch, pooling_steps, pools_over_batch
from bigenhance._jobs.request import NOTHING_FIXED, FixedStatistics, plan_of, region_notices
from bigenhance._numerics import shots
from bigenhance._numerics.windows import Window
from bigenhance._outputs.record import step_packages
from bigenhance._storage.faults import retried
from bigenhance._views.viewer.controls import input_controls, step_controls
from bigenhance._views.viewer.document import Document, Draft
from bigenhance._views.viewer.images import QUICK_PIXELS, Cache, Layer, Opened, once, overview
from bigenhance._views.viewer.memo import (
    Memo,
    Remembering,
    Watched,
    Yielding,
    digest,
    new_memo,
    remembered,
)
from bigenhance._views.viewer.session import Session, View
from bigenhance._views.viewer.stand_in import ReducedCopy, StandIn, copy_for
from bigenhance.steps._shared.base import Step

# Bytes: of solved values for what is shown, and for the strip; and of results' overviews.
_MEMO, _MEMO_ASIDE, _OVERVIEWS = 2**27, 2**26, 2**27
_MOST_THREADS = 8  # a login node is shared
_STRETCH = 512  # frames whose cuts are kept if the search is cancelled


class Tuning(Session):
    def __init__(
        self, document: Document, members: Sequence[BatchInput], is_batch: bool, cluster: Cluster
    ) -> None:
        super().__init__([member.source.name for member in members])
        self.document, self._members, self._is_batch = document, members, is_batch
        self._cluster = cluster
        self._opened, self._copies = Cache(1, lambda _: 1), Cache(1, lambda _: 1)
        self._memos = new_memo(_MEMO), new_memo(_MEMO_ASIDE)
        self._overviews, self._cuts_found = new_memo(_OVERVIEWS), dict[bytes, Any]()

    def opening(self) -> dict[str, Any]:
        controls = {"steps": step_controls(), "input": input_controls()}
        return {"pipeline": self.document.described(), **controls}

    def change(self, draft: Draft) -> None:
        with self.lock:
            self.document.change(draft)
            self.settings += 1
            self.show(self.view.member, self.view.frame)

    def prepare(self, view: View) -> None:
        member = self._members[view.member]
        pipeline = self.document.pipeline(member.overrides)

        def opened() -> Opened:
            keys = pipeline.input
            source, read = retried(lambda: open_listed(member.source, keys.selection))
            decoder = Decoder.of(source.header, keys.range, keys.nodata)
            return Opened(source, decoder, read, self._cluster.scratch)

        if member.overrides:
            view.notices.append(f"its row sets {', '.join(member.overrides)}, which prevails")
        is_other = view.is_aside and view.member != self.view.member
        view.opened = opened() if is_other else self._opened.get(view.member, opened)
        view.stand_in = once(
            partial(self._stand_in, view.opened, view.member, view.frame, pipeline)
        )
        view.solve = partial(self._solve_exactly, view.opened, pipeline)

    def colour_before(self, step: int, window: Window) -> list[float]:
        """The mean colour of a window of the current frame, as a step of the pipeline gets it."""
        shown = self.view
        pipeline = self.document.pipeline(self._members[shown.member].overrides)
        if shown.opened is None or prod(window.shape) > QUICK_PIXELS:
            raise InputError("that patch is too large to measure; pick a smaller one")
        encoding = {
            "dtype": "float32",
            "profile": "srgb" if pipeline.input.color == "managed" else None,
        }
        changes = {
            "steps": pipeline.steps[:step],
            "shots": (),
            "output": pipeline.output.model_copy(update=encoding),
        }
        view = View(shown.member, shown.frame, shown.opened, is_aside=True)
        self._solve_exactly(shown.opened, pipeline.model_copy(update=changes), view, draws=False)
        assert view.after
        tile = view.after.levels[0].read(window)[view.after.decoder.colours]
        if not np.isfinite(tile).any(axis=(1, 2)).all():
            raise InputError("that patch has no samples; pick another")
        return np.nanmean(tile, axis=(1, 2), dtype=float).clip(0, 1).round(4).tolist()

    def _stand_in(self, opened: Opened, member: int, frame: int, pipeline: Pipeline) -> StandIn:
        steps = _steps_at(pipeline, frame_numbers(opened.source)[frame])
        given = frame, pipeline.input, *copy_for(plan_of(opened.source, pipeline), steps)
        copy = self._copies.get((member, *given), partial(ReducedCopy.of, opened, *given))
        return copy.stand_in(steps)

    def _solve_exactly(
        self, opened: Opened, pipeline: Pipeline, view: View, draws: bool = True
    ) -> None:
        """Fill a view in. If it ``draws``, a large result is also reduced, for zooming out."""
        view.progress.begin("Reading the input", 1)
        own, other = self._memos[::-1] if view.is_aside else self._memos
        memo: Memo = ChainMap(own, other)
        source = opened.for_passes()
        source = replace(source, reader=Yielding(source.reader, view.progress))
        plan = plan_of(source, pipeline, self._pooled(pipeline, view, memo))
        with self._runner(view, _requirements(opened, pipeline, plan)) as run:
            name = f"{view.member} {opened.source.path}"
            work = Remembering(run, opened.pinned, memo=memo, progress=view.progress, source=name)
            plan = surveyed(plan, work)
            view.region = plan.region
            view.cuts = self._cuts_of(plan, work)
            solved = solve(plan, work, view.shot, view.cuts)
            program, solved.held[view.frame] = work.solved_frame(plan, view.frame, solved.inputs)
            _note(view, pipeline, solved, program)

            shown = _reading(solved, opened.reader)
            view.after_at, view.after = partial(_layer, shown), _layer(shown, view.frame)
            if draws and prod(opened.image) > QUICK_PIXELS:
                view.after = self._with_overview(view, pipeline, solved, run)
        view.is_complete = True

    def _with_overview(self, view: View, pipeline: Pipeline, solved: Solved, run: Runner) -> Layer:
        after, graph = _layer(solved, view.frame), Graph(uuid.uuid4().hex)
        read = partial(_for_one_frame(solved, view.frame).read, view.frame)
        draw = partial(overview, read, after.image, after.decoder, run, graph)
        key = digest(view.member, view.frame, pipeline.model_dump_json())
        view.progress.begin("Drawing the whole image", 1)
        level = in_memory(draw() if view.is_aside else remembered(self._overviews, key, draw))
        assert view.after
        finer = [own for own in view.after.levels if own.image != level.image]
        return replace(after, levels=[*finer, level])

    def _pooled(self, pipeline: Pipeline, view: View, memo: Memo) -> FixedStatistics:
        if not (self._is_batch and pools_over_batch(pipeline)):
            return NOTHING_FIXED
        members, pooling = self._members, pooling_steps(pipeline)

        def pooled() -> FixedStatistics:
            view.progress.begin("Measuring the batch", len(sample(members, "batch")))
            needs = Requirements([Stage("pool", len(members), TYPICAL_TASK)], tolerant=True)
            with self._runner(view, needs) as run:
                return FixedStatistics(pool_batch(pipeline, members, run, None).values)

        # Neither this member's row nor any later step has a part in the pool.
        common = as_pooled(changed(pipeline, ()), pooling)
        common = common.model_copy(update={"steps": common.steps[: max(pooling) + 1]})
        return remembered(memo, digest(common.model_dump_json()), pooled)

    def _cuts_of(self, plan: Plan, work: Remembering) -> list[int]:
        groups, axes, found = plan.frame_groups, plan.source.header.axes, list[int]()
        is_reel = sum(axes.shape[axis] > 1 for axis in axes.leading) == 1
        every, plain = range(plan.frames), Sharing(plan, replace(work, memo={}))
        for start in every[::_STRETCH] if is_reel and groups.cuts is None else ():
            around = every[max(start - shots.REACH, 0) : start + _STRETCH + shots.REACH]
            key = digest(work.source, str(plan.region), start)
            cuts = remembered(self._cuts_found, key, partial(plain.cuts_in, around))
            found += [cut for cut in cuts if start <= cut < start + _STRETCH]
        return groups.all_cuts(found)

    @contextmanager
    def _runner(self, view: View, needs: Requirements) -> Iterator[Runner]:
        if view.is_aside or self._cluster.config.cluster == Local():
            check_fit_here(needs.stages)
            threads = 1 if view.is_aside else min(OnThreads.of_all_cores().threads, _MOST_THREADS)
            yield Watched(OnThreads(threads), view.progress)
            return
        view.progress.begin("Waiting for the cluster", 1)
        with self._cluster.session(needs) as session:
            yield Watched(session.runner, view.progress)


def _steps_at(pipeline: Pipeline, number: int) -> Sequence[Step]:
    steps, ranges, *_ = pipeline.settings
    return next((own for first, last, own, _ in ranges if first <= number <= last), steps)


def _requirements(opened: Opened, pipeline: Pipeline, plan: Plan) -> Requirements:
    assert opened.read
    copy = opened.unpacked_in
    return Requirements(
        plan.stages(),
        reads={"the input": opened.read} | named_listings(pipeline),
        writes={"the scratch folder": Path(copy.name)} if copy else {},
        packages=step_packages(pipeline),
    )


def _note(view: View, pipeline: Pipeline, solved: Solved, program: Program) -> None:
    plan = solved.plan
    stocks = [program.solved.get(notes["stock"]) for notes in program.notes if "stock" in notes]
    view.stock = next(iter(stocks), None)
    if stocks and view.stock is None:
        view.concerns.append(
            "unfade leaves this as it is: it seems blank, black-and-white or tinted"
        )
    view.concerns += notices(plan, {view.frame: solved.held[view.frame].findings})
    view.notices += plan.source.notices
    of_region = view.concerns if plan.request.unsure_sides else view.notices
    of_region += region_notices(pipeline, plan)


def _reading(solved: Solved, reader: Any) -> Solved:
    """The same result, rendered from the samples of another reader."""
    held = {frame: own._replace(reader=None) for frame, own in solved.held.items()}
    plan = replace(solved.plan, source=replace(solved.plan.source, reader=reader))
    return replace(solved, plan=plan, held=held)


def _for_one_frame(solved: Solved, frame: int) -> Solved:
    """No more of a result than a worker needs for rendering a frame that is solved."""
    held = {frame: solved.held[frame]._replace(reader=None)}
    return replace(solved, plan=solved.plan.for_tasks(), shared=(), held=held, _recent={})


def _layer(solved: Solved, frame: int) -> Layer:
    encoder, image = solved.plan.encoder, solved.plan.whole.shape
    full = Level(image, partial(solved.read, frame), (1, 1))
    return Layer([full], Decoder(encoder.header, encoder.span), solved.source.details)
