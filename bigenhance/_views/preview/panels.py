"""The pictures of a preview, with their labels and notes."""

from collections.abc import Mapping
from dataclasses import replace
from math import sqrt
from pathlib import Path
from tempfile import TemporaryDirectory

from bigenhance._config.pipeline import Input, Pipeline
from bigenhance._engine.planning.plan import Plan, frame_numbers
from bigenhance._engine.sharing import sample_of
from bigenhance._engine.surveys import border_notice
from bigenhance._jobs.pooling import pools_over_batch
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
            subject = subjects[variant.pipeline.input]
            grading = reel.Grading.of(subject.source, variant.pipeline, Path(folder))
            plan, (seen, said) = grading.plan, grading.shots(frame)
            notes += grading.notices + said + _found(plan, variant.pipeline)
            if frame is None and len(seen) > reel.MOST_SHOTS:
                notes.append(f"{reel.MOST_SHOTS} of {len(seen):,} shots are shown; see --frame")
            some = sample_of(seen, reel.MOST_SHOTS)
            shown = {shot[len(shot) // 2]: shot for shot in some} if frame is None else {frame: []}
            side = min(SIDE, int(SIDE * sqrt(2 / max(len(every), len(shown)))))
            numbers, results = frame_numbers(subject.source), grading.graded([*shown], seen)
            for (index, shot), (samples, warnings) in zip(shown.items(), results, strict=True):
                own = replace(subject, frame=index, region=subject.whole)
                scene = Scene.read(own, side, reel.MOST_PIXELS, rough=False)
                before, after = ("before",), variant.settings or ("after",)
                which = f"with {' and '.join(variant.settings)}, " if variant.settings else ""
                if len(shown) > 1:
                    before = (f"before: frames {numbers[shot[0]]} to {numbers[shot[-1]]}",)
                    after, which = (f"after: frame {numbers[index]}",), ""
                row = rows.setdefault(index, [Panel(before, scene.before())])
                program = plan.frame_groups.parts[plan.frame_groups.owner(index)].program
                row.append(Panel(after, scene.shown(samples, plan.encoder, program)))
                notes += [which + warning for warning in warnings]
    return [panel for row in rows.values() for panel in row], notes, [*rows]


def _found(plan: Plan, pipeline: Pipeline) -> list[str]:
    notice = border_notice(plan.region, plan.whole, not plan.request.grades_outside)
    return [notice] if notice and pipeline.input.region == "auto" else []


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
                warnings: list[str] = []
                after = scene.after(steps, warnings.append)
                results[variant.settings] = Panel(variant.settings or ("after",), after)
                which = f"with {' and '.join(variant.settings)}, " if variant.settings else ""
                notes += [which + warning for warning in warnings]
    assert before
    return [before, *(results[variant.settings] for variant in every)], notes
