"""From the command's arguments to its picture. All of them are checked before a pixel is read."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import isqrt, prod
from operator import index
from pathlib import Path, PurePath
from typing import Any

from PIL import Image

from bigenhance._cluster.hosts import Cluster
from bigenhance._config.cluster import Config
from bigenhance._config.load import changed, load_config
from bigenhance._config.overrides import split_overrides
from bigenhance._config.pipeline import Input, Pipeline
from bigenhance._engine.digests import Listing, open_listed
from bigenhance._engine.workspace import Workspace
from bigenhance._errors import InputError
from bigenhance._formats.base import Source
from bigenhance._jobs.job import named_listings
from bigenhance._jobs.members import BatchInput, batch_overrides
from bigenhance._numerics.windows import Window
from bigenhance._outputs.guards import check_apart, check_named
from bigenhance._storage import storage
from bigenhance._storage.faults import as_user_errors, retried
from bigenhance._views.preview import file, reel
from bigenhance._views.preview.lettering import shortened
from bigenhance._views.preview.panels import crop_panels, image_panels, reel_panels, unshown
from bigenhance._views.preview.sheet import draw, in_pairs, in_table
from bigenhance._views.preview.subject import Subject, chosen
from bigenhance._views.preview.sweep import Variant, variants

_MOST_CROPPED, _LONGEST_CROP = 2**24, 2**13  # pixels in all panels, and along a side of one
_log = logging.getLogger("bigenhance")


@dataclass(frozen=True)
class _Chosen:
    """The image or reel to draw, opened for each ``input`` section in a sweep."""

    subjects: Mapping[Input, Subject]
    batch: Sequence[BatchInput] = ()
    member: str | None = None  # its position in the batch
    overrides: Sequence[str] = ()  # from its row of a list


@dataclass(frozen=True)
class Preview:
    """A preview's checked arguments."""

    title: str
    table: list[list[Variant]]
    config: Config
    frame: int | None
    crop: Window | None

    @classmethod
    def of(
        cls,
        pipeline: Any,
        config: Any,
        overrides: Sequence[str],
        sweep: Sequence[str],
        frame: int | None,
        crop: str | Sequence[int] | None,
    ) -> "Preview":
        for_pipeline, for_config = split_overrides(overrides)
        table = variants(pipeline, for_pipeline, sweep)
        name = "pipeline" if isinstance(pipeline, Mapping) else PurePath(pipeline).name
        window = None if crop is None else _crop(crop, 1 + sum(map(len, table)))
        return cls(
            " ".join([name, *for_pipeline]), table, load_config(config, for_config), frame, window
        )

    @property
    def variants(self) -> list[Variant]:
        return [variant for row in self.table for variant in row]

    @property
    def pipeline(self) -> Pipeline:
        return self.table[0][0].pipeline

    def of_path(self, text: str | None, target: Path | None = None) -> _Chosen:
        if not (text := text or self.pipeline.input.path):
            raise InputError("there is no input: give -i, or input.path in the pipeline")
        if not (batch := batch_overrides(text, self.pipeline)):
            return self.of_sources(partial(_opened, storage.locate(text)))
        batch = _without_preview(batch, target) if target else batch
        number = chosen(self.frame, len(batch), 0, "the batch")
        source, overrides = batch[number]
        own = replace(self.with_row(overrides), frame=None)
        subjects = own.of_sources(partial(_opened, source)).subjects
        return _Chosen(subjects, batch, f"image {number} of 0 to {len(batch) - 1}", overrides)

    def with_row(self, overrides: Sequence[str]) -> "Preview":
        """This preview with the keys that a list's row sets. A sweep of one of them prevails."""
        if not overrides:
            return self

        def own(variant: Variant) -> Variant:
            settings = variant.settings
            return Variant(settings, changed(variant.pipeline, [*overrides, *settings]))

        table = [[*map(own, row)] for row in self.table]
        return replace(self, title=" ".join([self.title, *overrides]), table=table)

    def of_sources(self, opened: Callable[[Input], tuple[Source, Listing | None]]) -> _Chosen:
        every = dict.fromkeys(variant.pipeline.input for variant in self.variants)
        subjects = {keys: Subject.of(*opened(keys), keys, self.frame) for keys in every}
        for subject in subjects.values():
            if self.crop and subject.whole.overlap(self.crop) != self.crop:
                raise InputError(
                    f"the crop is {list(self.crop)}, as [top, left, bottom, right], but the input "
                    f"has {subject.whole.bottom} rows and {subject.whole.right} columns"
                )
        return _Chosen(subjects)

    def draw(
        self, chosen: _Chosen, client: Any = None, progress: bool = False
    ) -> tuple[Image.Image, dict[str, Any]]:
        """The sheet, and its title, panels and notes."""
        if chosen.overrides:
            own = self.with_row(chosen.overrides)
            return own.draw(replace(chosen, overrides=()), client, progress)
        every, subjects = self.variants, chosen.subjects
        first = subjects[self.pipeline.input]
        for notice in first.source.notices:
            _log.warning(notice)
        axes, shown = first.source.header.axes, [first.frame]
        if self.crop:
            with Cluster(self.config, client, progress) as cluster:
                panels, notes = crop_panels(every, subjects, self.crop, cluster, chosen.batch)
        elif axes.frames > 1 and prod(axes.image) <= reel.MOST_PIXELS:
            is_one = every[0].settings or (self.frame is not None and not chosen.member)
            panels, notes, shown = reel_panels(every, subjects, first.frame if is_one else None)
        else:
            panels, notes = image_panels(every, subjects)
            notes += unshown(self.pipeline, axes.frames > 1, bool(chosen.member))
        notes = [note for note in dict.fromkeys(notes) if note not in first.source.notices]
        for note in notes:
            _log.warning(note)

        rows, columns = len(self.table), len(self.table[0])
        places = in_pairs(len(shown)) if len(shown) > 1 else in_table(rows, columns)
        title = f"{self._described(first.source, chosen.member, shown)}  |  {self.title}"
        sheet, boxes = draw(title, panels, places, notes)
        listed = [
            {"label": shortened(", ".join(panel.label), 100), "box": box}
            for panel, box in zip(panels, boxes, strict=True)
        ]
        return sheet, {"title": shortened(title, 400), "panels": listed, "notes": notes}

    def _described(self, source: Source, member: str | None, shown: list[int]) -> str:
        axes = source.header.axes
        frame = f"frame {shown[0]} of 0 to {axes.frames - 1}" if axes.frames > 1 else None
        frame = f"{len(shown)} shots" if len(shown) > 1 else frame
        size = f"{axes.image[1]:,} x {axes.image[0]:,} pixels"
        crop = f"crop {list(self.crop)}" if self.crop else None
        return ", ".join(filter(None, (shortened(source.path.name, 60), member, frame, size, crop)))


def write_preview(
    pipeline: str,
    input: str | None,
    output: str,
    config: str | None = None,
    set: Sequence[str] = (),
    sweep: Sequence[str] = (),
    frame: int | None = None,
    overwrite: bool = False,
    crop: str | None = None,
) -> None:
    """Draw the input beside its result, or beside one for each value of a sweep."""
    with as_user_errors():
        asked = Preview.of(pipeline, config, set, sweep, frame, crop)
        file.check_name(target := storage.locate(output))
        _check_not_the_result(asked.pipeline, target)
        chosen = asked.of_path(input, target)
        for subject in chosen.subjects.values():
            check_apart(subject.source, Workspace(target, "preview", None))
        for variant in asked.with_row(chosen.overrides).variants:
            check_named(
                named_listings(variant.pipeline).values(), Workspace(target, "preview", None)
            )
        file.PREVIEW.check_free(target, overwrite)
        sheet, facts = asked.draw(chosen, progress=True)
        file.save(sheet, target, facts, overwrite)
    _log.info("wrote %s", target)


def _opened(path: Path, keys: Input) -> tuple[Source, Listing]:
    return retried(lambda: open_listed(path, keys.selection))


def _crop(given: str | Sequence[int], panels: int) -> Window:
    try:
        edges = map(int, given.split(",")) if isinstance(given, str) else map(index, given)
        window = Window(*edges)
    except (TypeError, ValueError):
        window = Window(0, 0, 0, 0)
    if min(window) < 0 or min(window.shape) < 1:
        raise InputError(
            f"the crop is {given}; give TOP,LEFT,BOTTOM,RIGHT in pixels, such as 100,200,612,712"
        )
    if prod(window.shape) * panels > _MOST_CROPPED or max(window.shape) > _LONGEST_CROP:
        side = isqrt(_MOST_CROPPED // panels)
        raise InputError(
            f"the crop is too large to draw {panels} times; try {side:,} pixels a side"
        )
    return window


def _check_not_the_result(pipeline: Pipeline, target: Path) -> None:
    result = pipeline.output.path
    if result and (
        str(target) == result
        if "://" in result
        else storage.real(Path(result)) == storage.real(target)
    ):
        raise InputError(f"{target} is the pipeline's output.path; give the preview another name")


def _without_preview(batch: Sequence[BatchInput], target: Path) -> list[BatchInput]:
    others = [one for one in batch if storage.real(one.source) != storage.real(target)]
    if len(others) < len(batch):
        if not (others and file.PREVIEW.state(target) == "untouched"):
            raise InputError(f"{target} is an input, which is never written to; choose another -o")
        _log.warning("%s lies among the inputs: move it, or a run will enhance it too", target)
    return others
