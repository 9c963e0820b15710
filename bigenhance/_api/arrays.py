"""Runs a pipeline on a NumPy or dask array, and gives back one of the same kind."""

import logging
import os
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
from dask.base import tokenize

from bigenhance._config.pipeline import Pipeline
from bigenhance._engine import arrays
from bigenhance._engine.planning.plan import Plan, frame_numbers
from bigenhance._engine.solving import as_numpy, solve, surveyed
from bigenhance._engine.sweeps import Work
from bigenhance._errors import InputError
from bigenhance._formats.axes import infer_axes
from bigenhance._formats.base import Axes, Header, Source
from bigenhance._jobs.request import plan_of, region_notices

if TYPE_CHECKING:
    from bigenhance._engine.lazy import Deferred

_NOT_LIGHT = ("P", "PA", "CMYK", "YCbCr", "HSV", "LAB")  # Pillow's modes
_FEW_CHANNELS = 16
_log = logging.getLogger("bigenhance")


def as_array(image: Any) -> Any:
    """Convert to a NumPy or dask array, refusing inputs that would be misread as one."""
    if isinstance(image, str | os.PathLike):
        raise InputError("this function takes an array; for a file, use bigenhance.run")
    pillow, zarr = sys.modules.get("PIL.Image"), sys.modules.get("zarr")
    if pillow and isinstance(image, pillow.Image) and image.mode in _NOT_LIGHT:
        wanted = "RGBA" if image.has_transparency_data else "RGB"
        raise InputError(
            f"mode {image.mode} does not hold brightness; pass image.convert({wanted!r})"
        )
    if zarr and isinstance(image, zarr.Array):
        import dask.array as da

        # Its name would otherwise stay the same when the store is written to.
        return da.from_array(image, image.chunks, name=False)
    if np.ma.isMaskedArray(getattr(image, "_meta", image)):
        raise InputError("masked arrays are not supported; fill the mask with NaN or with nodata")
    array = image if dask.is_dask_collection(image) else np.asarray(image)
    if np.isnan(array.shape).any():
        raise InputError("the array's shape is unknown; call its compute_chunk_sizes() first")
    return array


def unnamed_axes(shape: Sequence[int], dims: Sequence[str] | None) -> Axes:
    """Of three axes the last holds channels, unless the first is far likelier to."""
    if dims is None and len(shape) == 3:
        first, middle, last = shape
        if last <= 4 or not (first <= 4 or 4 * first <= min(middle, last)):
            dims = "y", "x", "c"
            if last > _FEW_CHANNELS:
                _log.warning("the last axis is taken for %s channels; dims can say otherwise", last)
    return infer_axes(shape, None, dims)


def enhance_array(source: Source, pipeline: Pipeline) -> tuple[Any, Header]:
    """The result of an array's source, and its header. That of a dask array is wholly lazy."""
    if not _is_lazy(source):
        plan = _surveyed(source, pipeline, work := Work())
        result, notices = as_numpy(plan, work)
        _tell(notices)
        return result, plan.encoder.header
    from bigenhance._engine import lazy

    source, deferred = _deferred(source, pipeline)
    plan = _surveyed(source, pipeline, deferred)
    return lazy.enhance(plan, deferred), plan.encoder.header


def solve_array(source: Source, pipeline: Pipeline, client: Any) -> tuple[Any, Header]:
    """As ``enhance_array``, but the global work is done now, and the result is always lazy."""
    if client is None and not _is_lazy(source):
        plan = _surveyed(source, pipeline, work := Work())
        solved = solve(plan, work)
        _tell(solved.solve_frames(work, solved.holdable))
        return solved.as_dask_array(), plan.encoder.header
    from bigenhance._engine import lazy

    source, deferred = _deferred(source, pipeline, client)
    lazy.check(plan := _surveyed(source, pipeline, deferred))
    solved = solve(plan, deferred)
    _tell(solved.solve_frames(deferred, range(plan.frames)))
    return lazy.from_solved(solved, deferred.chunks), plan.encoder.header


def _is_lazy(source: Source) -> bool:
    return dask.is_dask_collection(arrays.array_of(source))


def _deferred(source: Source, pipeline: Pipeline, client: Any = None) -> tuple[Source, "Deferred"]:
    from bigenhance._engine import lazy

    chunks = lazy.Chunks.of(_checked_for_gaps(source, pipeline), pipeline.output.tile)
    steps = [type(step) for step in pipeline.every_step]
    numbers = frame_numbers(source)
    token = tokenize(chunks.array.name, source.header, pipeline.model_dump_json(), steps, numbers)
    return replace(source, reader=chunks), lazy.Deferred(token=token, chunks=chunks, client=client)


def _surveyed(source: Source, pipeline: Pipeline, work: Work) -> Plan:
    if type(source.reader) is arrays.ArrayReader:
        source = _checked_for_gaps(source, pipeline)
    plan = surveyed(plan_of(source, pipeline, unmarked_gaps=False), work)
    _tell([*plan.source.notices, *region_notices(pipeline, plan)])
    return plan


def _checked_for_gaps(source: Source, pipeline: Pipeline) -> Source:
    """A run that finds NaN gives its integers a nodata value, which an array cannot declare."""
    array, to_integers = arrays.array_of(source), "int" in (pipeline.output.dtype or "")
    has_nodata = pipeline.input.nodata is not None or source.header.nodata is not None
    if array.dtype.kind != "f" or not to_integers or has_nodata:
        return source
    array = (
        array.map_blocks(_without_gaps, meta=array) if _is_lazy(source) else _without_gaps(array)
    )
    return arrays.array_source(array, source.header, source.details)


def _without_gaps(block: Any) -> Any:
    if not np.isfinite(block).all():
        raise InputError(
            "the image has NaN or infinities, which integers cannot hold. Keep floats, or set "
            "input.nodata to any value outside the image's range: they are then stored as 0"
        )
    return block


def _tell(notices: Iterable[str]) -> None:
    for notice in notices:
        _log.warning(notice)
