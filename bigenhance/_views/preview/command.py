"""From the command's arguments to its picture. All of them are checked before a pixel is read."""

import logging
from collections.abc import Sequence
from math import prod
from pathlib import Path, PurePath

from bigenhance._config.load import load_config
from bigenhance._config.overrides import split_overrides
from bigenhance._config.pipeline import Pipeline
from bigenhance._engine.workspace import Workspace
from bigenhance._errors import InputError
from bigenhance._formats.base import Source
from bigenhance._jobs.members import batch_inputs
from bigenhance._outputs.guards import check_apart
from bigenhance._storage import storage
from bigenhance._storage.faults import as_user_errors
from bigenhance._views.preview import file, reel
from bigenhance._views.preview.lettering import shortened
from bigenhance._views.preview.panels import image_panels, reel_panels, unshown
from bigenhance._views.preview.sheet import draw, in_pairs, in_table
from bigenhance._views.preview.subject import chosen, open_subject
from bigenhance._views.preview.sweep import variants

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
        axes = first.source.header.axes
        if axes.frames > 1 and prod(axes.image) <= reel.MOST_PIXELS:
            one = None if frame is None or member else first.frame
            panels, notes, shown = reel_panels(every, subjects, first.frame if sweep else one)
        else:
            panels, notes, shown = *image_panels(every, subjects), [first.frame]
            notes += unshown(asked, axes.frames > 1, bool(member))
        for note in (notes := list(dict.fromkeys(notes))):
            _log.warning(note)

        places = in_pairs(len(shown)) if len(shown) > 1 else in_table(len(table), len(table[0]))
        title = _title(pipeline, for_pipeline, first.source, member, shown)
        sheet, boxes = draw(title, panels, places, notes)
        listed = [
            {"label": shortened(", ".join(panel.label), 100), "box": box}
            for panel, box in zip(panels, boxes, strict=True)
        ]
        facts = {"title": shortened(title, 400), "panels": listed, "notes": notes}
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


def _title(
    pipeline: str, overrides: Sequence[str], source: Source, member: str | None, shown: list[int]
) -> str:
    axes = source.header.axes
    frame = f"frame {shown[0]} of 0 to {axes.frames - 1}" if axes.frames > 1 else None
    frame = f"{len(shown)} shots" if len(shown) > 1 else frame
    size = f"{axes.image[1]:,} x {axes.image[0]:,} pixels"
    image = ", ".join(filter(None, (shortened(source.path.name, 60), member, frame, size)))
    return f"{image}  |  {' '.join([PurePath(pipeline).name, *overrides])}"
