"""From the command's arguments to its picture. All of them are checked before a pixel is read."""

import logging
from collections.abc import Mapping, Sequence
from math import sqrt
from pathlib import Path, PurePath

from bigenhance._config.load import load_config
from bigenhance._config.overrides import split_overrides
from bigenhance._config.pipeline import Input, Pipeline
from bigenhance._engine.workspace import Workspace
from bigenhance._errors import InputError
from bigenhance._jobs.members import batch_inputs
from bigenhance._outputs.guards import check_apart
from bigenhance._storage import storage
from bigenhance._storage.messages import as_user_errors
from bigenhance._views.preview import file
from bigenhance._views.preview.lettering import shortened
from bigenhance._views.preview.scene import Scene
from bigenhance._views.preview.sheet import Panel, draw
from bigenhance._views.preview.subject import WHOLE_PIXELS, Subject, chosen, open_subject
from bigenhance._views.preview.sweep import Variant, variants

SIDE = 1024  # of a panel, when there is one result
_log = logging.getLogger("bigenhance")


def write_preview(
    pipeline: str,
    input: str | None,
    output: str,
    config: str | None = None,
    set: Sequence[str] = (),
    sweep: Sequence[str] = (),
    frame: int | None = None,
    overwrite: bool = False,
) -> None:
    """Draw the input beside its result, or beside one for each value of a sweep.

    ``config`` lets a run's arguments be reused, and changes nothing: the work is done here.
    """
    with as_user_errors():
        for_pipeline, for_config = split_overrides(set)
        table = variants(pipeline, for_pipeline, sweep)
        load_config(config, for_config)
        every = [variant for row in table for variant in row]
        asked, target = every[0].pipeline, storage.locate(output)
        file.check_name(target)
        _check_not_the_result(asked, target)
        path, member = _choose_input(input or asked.input.path, asked, frame, target)
        subjects = {
            keys: open_subject(path, keys, None if member else frame)
            for keys in dict.fromkeys(variant.pipeline.input for variant in every)
        }
        for subject in subjects.values():
            check_apart(subject.source, Workspace(target, "preview", None))
        file.PREVIEW.check_free(target, overwrite)

        first = subjects[asked.input]
        for notice in first.source.notices:
            _log.warning(notice)
        before, results, notes = _panels(every, subjects)
        if asked.temporal.window > 1 and first.source.header.axes.frames > 1:
            notes.append("temporal is not shown: a run also steadies this frame by its neighbours")
        for note in notes:
            _log.warning(note)

        rows = [[results[variant.settings] for variant in row] for row in table]
        title = _title(pipeline, for_pipeline, first, member)
        sheet, boxes = draw(title, before, rows, notes)
        labels = (", ".join(panel.label) for row in ([before], *rows) for panel in row)
        panels = [
            {"label": shortened(label, 100), "box": box}
            for label, box in zip(labels, boxes, strict=True)
        ]
        facts = {"title": shortened(title, 400), "panels": panels, "notes": notes}
        file.save(sheet, target, facts, overwrite)
    _log.info("wrote %s", target)


def _check_not_the_result(pipeline: Pipeline, target: Path) -> None:
    result = pipeline.output.path
    if result and (
        str(target) == result
        if "://" in result
        else storage.real(Path(result)) == storage.real(target)
    ):
        raise InputError(f"{target} is the pipeline's output.path; give the preview another name")


def _choose_input(
    text: str | None, pipeline: Pipeline, frame: int | None, target: Path
) -> tuple[Path, str | None]:
    """The image or reel to preview and, for a batch, a label with its position in the batch."""
    if not text:
        raise InputError("there is no input: give -i, or input.path in the pipeline")
    if not (paths := batch_inputs(text, pipeline.input.sequence)):
        return storage.locate(text), None
    others = [path for path in paths if storage.real(path) != storage.real(target)]
    if len(others) < len(paths):
        if not (others and file.PREVIEW.state(target) == "untouched"):
            raise InputError(f"{target} is an input, which is never written to; choose another -o")
        _log.warning("%s lies among the inputs: move it, or a run will enhance it too", target)
    index = chosen(frame, len(others), 0, "the batch")
    return others[index], f"image {index} of 0 to {len(others) - 1}"


def _panels(
    every: list[Variant], subjects: Mapping[Input, Subject]
) -> tuple[Panel, dict[tuple[str, ...], Panel], list[str]]:
    """The input's panel, each result's by its settings, and notes on them."""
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
    return before, results, list(dict.fromkeys(notes))


def _title(pipeline: str, overrides: Sequence[str], subject: Subject, member: str | None) -> str:
    axes = subject.source.header.axes
    frame = f"frame {subject.frame} of 0 to {axes.frames - 1}" if axes.frames > 1 else None
    size = f"{axes.image[1]:,} x {axes.image[0]:,} pixels"
    image = ", ".join(filter(None, (shortened(subject.source.path.name, 60), member, frame, size)))
    return f"{image}  |  {' '.join([PurePath(pipeline).name, *overrides])}"
