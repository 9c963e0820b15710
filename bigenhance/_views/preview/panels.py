"""The pictures of a preview, with their labels and notes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import sqrt
from pathlib import Path
from tempfile import TemporaryDirectory

from bigenhance._cluster.hosts import TYPICAL_TASK, Cluster, Requirements
from bigenhance._config.pipeline import Input, Pipeline
from bigenhance._engine.planning.frame_groups import sample_of
from bigenhance._engine.planning.plan import frame_numbers
from bigenhance._engine.planning.stages import Stage
from bigenhance._engine.samples import Decoder
from bigenhance._engine.solving import solve, surveyed
from bigenhance._engine.sweeps import Work
from bigenhance._jobs.members import BatchInput
from bigenhance._jobs.pooling import pool_batch, pools_over_batch
from bigenhance._jobs.request import NOTHING_FIXED, FixedStatistics, plan_of, region_notices
from bigenhance._jobs.solve import solve_source
from bigenhance._numerics.windows import Window
from bigenhance._views.display import displayed
from bigenhance._views.preview import reel
from bigenhance._views.preview.scene import Scene
from bigenhance._views.preview.sheet import Panel
from bigenhance._views.preview.subject import WHOLE_PIXELS, Subject
from bigenhance._views.preview.sweep import Variant
from bigenhance.steps._shared.base import joins_frames

SIDE = 1024  # of a panel, when there is one result


def reel_panels(
    every: list[Variant], subjects: Mapping[Input, Subject], frame: int | None
) -> tuple[list[Panel], list[str], list[int]]:
    """Before and after for a frame of each shot, or for ``frame``; notes; and those frames."""
    rows: dict[int, list[Panel]] = {}
    notes: list[str] = []
    with TemporaryDirectory() as folder:
        for variant in every:
            subject, work = subjects[variant.pipeline.input], Work()
            plan = plan_of(subject.source, variant.pipeline, dtype=None, scratch=Path(folder))
            seen, said = reel.find_shots(plan := surveyed(plan, work), work, frame)
            notes += [*plan.source.notices, *said, *region_notices(variant.pipeline, plan)]
            if frame is None and len(seen) > reel.MOST_SHOTS:
                notes.append(f"{reel.MOST_SHOTS} of {len(seen):,} shots are shown; see --frame")
            some = sample_of(seen, reel.MOST_SHOTS)
            shown = {shot[len(shot) // 2]: shot for shot in some} if frame is None else {frame: []}
            side = min(SIDE, int(SIDE * sqrt(2 / max(len(every), len(shown)))))
            cuts = [end for shot in seen for end in (shot[0], shot[-1] + 1) if end < plan.frames]
            solved, numbers = solve(plan, work, shown.keys(), cuts), frame_numbers(plan.source)
            for index, shot in shown.items():
                own = replace(subject, frame=index, region=subject.whole)
                scene = Scene.read(own, side, reel.MOST_PIXELS, rough=False)
                before, after = ("before",), variant.label
                if len(shown) > 1:
                    before = (f"before: frames {numbers[shot[0]]} to {numbers[shot[-1]]}",)
                    after = (f"after: frame {numbers[index]}",)
                notes += variant.own((one := replace(solved, held={})).solve_frames(work, [index]))
                row = rows.setdefault(index, [Panel(before, scene.before())])
                row.append(Panel(after, scene.shown(one.read(index, plan.whole), one.source)))
    return [panel for row in rows.values() for panel in row], notes, [*rows]


def crop_panels(
    every: list[Variant],
    subjects: Mapping[Input, Subject],
    crop: Window,
    cluster: Cluster,
    batch: Sequence[BatchInput],
) -> tuple[list[Panel], list[str]]:
    """A window of the input, and the same of each variant's exact result; and notes."""
    panels: list[Panel] = []
    notes: list[str] = []
    for variant in every:
        pipeline, subject = variant.pipeline, subjects[variant.pipeline.input]
        source, frame, fixed = subject.source, subject.frame, NOTHING_FIXED
        if batch and pools_over_batch(pipeline):
            batch_needs = Requirements([Stage("pool", len(batch), TYPICAL_TASK)], tolerant=True)
            with cluster.session(batch_needs) as session:
                fixed = FixedStatistics(pool_batch(pipeline, batch, session.runner, None).values)
        solved, notices = solve_source(source, subject.read, pipeline, cluster, [frame], fixed)
        if not panels:
            own = solved.held[frame]
            stored = (own.reader or source.reader).read(frame, crop)
            before = displayed(stored, subject.decoder, own.findings.span, source.details)
            panels.append(Panel(("before",), before))
        encoder, details = solved.plan.encoder, solved.source.details
        decoder = Decoder(encoder.header, encoder.span)
        panels.append(
            Panel(
                variant.label, displayed(solved.read(frame, crop), decoder, decoder.span, details)
            )
        )
        notes += variant.own([notice for notice in notices if notice not in source.notices])
    return panels, notes


def unshown(pipeline: Pipeline, in_reel: bool, in_batch: bool) -> list[str]:
    """A note if a run would also look at other images than the one that is shown."""
    shares = (
        pipeline.temporal.window > 1 or pipeline.shots or any(map(joins_frames, pipeline.steps))
    )
    if (in_reel and shares) or (in_batch and pools_over_batch(pipeline)):
        return ["this image is graded alone here, but a run also measures the others"]
    return []


def image_panels(
    every: list[Variant], subjects: Mapping[Input, Subject]
) -> tuple[list[Panel], list[str]]:
    """The panels of one image, first as it is and then for each variant, and notes on them."""
    # The panels of a sweep share the area, and so the time, of a few full ones.
    side = min(SIDE, int(SIDE * sqrt(2 / len(every))))
    whole_pixels = min(WHOLE_PIXELS, 4 * WHOLE_PIXELS // len(every))
    rough = not any(s.compares_neighbours for variant in every for s in variant.pipeline.steps)
    before, results = None, {}
    notes: list[str] = []
    for keys, subject in subjects.items():
        scene = Scene.read(subject, side, whole_pixels, rough)
        before = before or Panel(("before",), scene.before())
        notes += scene.notes
        for variant in every:
            if variant.pipeline.input == keys:
                steps = variant.pipeline.steps
                notes += scene.caveats(steps)
                after, warnings = scene.after(steps)
                results[variant.settings] = Panel(variant.label, after)
                notes += variant.own(warnings)
    assert before
    return [before, *(results[variant.settings] for variant in every)], notes
