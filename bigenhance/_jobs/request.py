"""What a pipeline asks of the engine, for a run, an array and a preview alike."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigenhance._config.pipeline import Pipeline
from bigenhance._engine.planning.frame_groups import Estimates, StepSettings
from bigenhance._engine.planning.plan import Plan, Request, frame_numbers, make_plan
from bigenhance._engine.surveys import border_notice
from bigenhance._formats.base import Source
from bigenhance._numerics.borders import Picture
from bigenhance._numerics.windows import Window


@dataclass(frozen=True)
class FixedStatistics:
    """What a job is told, and does not find for itself: by its batch, or by a record to replay."""

    pooled: Mapping[str, Any] | None = None  # over the batch, by name
    region: Window | None = None
    cuts: tuple[int, ...] | None = None
    estimates: Mapping[tuple[str, int], Estimates] | None = None  # of steps corrected since
    pool: Mapping[str, Any] | None = None  # for the record: where ``pooled`` came from


NOTHING_FIXED = FixedStatistics()


def with_cuts(source: Source, pipeline: Pipeline) -> tuple[Source, Pipeline]:
    """The pipeline with its timeline's cuts as numbers, and the source with any notices of it."""
    pipeline, notices = pipeline.with_cuts(source.details, frame_numbers(source))
    return replace(source, notices=(*source.notices, *notices)), pipeline


def request_of(pipeline: Pipeline, fixed: FixedStatistics = NOTHING_FIXED) -> Request:
    keys, dtype = pipeline.input, pipeline.output.dtype
    settings = StepSettings(*pipeline.settings, fixed.pooled, fixed.estimates)
    return Request(
        settings=settings if fixed.cuts is None else replace(settings, cuts=fixed.cuts),
        tile=pipeline.output.tile,
        dtype=np.dtype(dtype) if dtype else None,
        limits=keys.range,
        nodata=keys.nodata,
        region=fixed.region or keys.picture,
        mask=keys.mask,
        managed=keys.color == "managed",
        profile=pipeline.output.profile,
        grades_outside=keys.outside == "enhance",
    )


def plan_of(
    source: Source, pipeline: Pipeline, fixed: FixedStatistics = NOTHING_FIXED, **changes: Any
) -> Plan:
    """A plan with no output. ``changes`` are to fields of its ``Request``."""
    source, pipeline = with_cuts(source, pipeline)
    return make_plan(source, replace(request_of(pipeline, fixed), **changes))


def region_notices(pipeline: Pipeline, surveyed: Plan) -> list[str]:
    """What ``region: auto`` found."""
    request, found = surveyed.request, Picture(surveyed.region, surveyed.request.unsure_sides)
    notice = border_notice(found, surveyed.whole, not request.grades_outside)
    return [notice] if notice and pipeline.input.picture == "auto" else []
