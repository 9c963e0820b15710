"""Runs a pipeline on a NumPy or dask array, and gives back one of the same kind."""

import logging
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np

from bigenhance._config.pipeline import Pipeline
from bigenhance._engine import arrays
from bigenhance._engine.planning.frame_groups import StepSettings, divide
from bigenhance._engine.planning.plan import checked_region, needs_fit
from bigenhance._engine.planning.program import Program
from bigenhance._engine.planning.tracing import trace
from bigenhance._engine.samples import Decoder, Encoder, output_header
from bigenhance._engine.surveys import border_notice
from bigenhance._errors import InputError
from bigenhance._formats.axes import infer_axes
from bigenhance._formats.base import Axes, Details, Header
from bigenhance._numerics.windows import Window
from bigenhance.steps._shared.base import Step

_NOT_LIGHT = ("P", "PA", "CMYK", "YCbCr", "HSV", "LAB")  # Pillow's modes
_FEW_CHANNELS = 16
_log = logging.getLogger("bigenhance")


def as_array(image: Any) -> Any:
    """Convert to a NumPy or dask array, refusing inputs that would be misread as one."""
    if isinstance(image, str | os.PathLike):
        raise InputError("this function takes an array; for a file, use bigenhance.run")
    pillow = sys.modules.get("PIL.Image")
    if pillow and isinstance(image, pillow.Image) and image.mode in _NOT_LIGHT:
        wanted = "RGBA" if image.has_transparency_data else "RGB"
        raise InputError(
            f"mode {image.mode} does not hold brightness; pass image.convert({wanted!r})"
        )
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


def enhance_array(
    array: Any, header: Header, pipeline: Pipeline, numbers: Sequence[int] | None = None
) -> tuple[Any, Header]:
    """The result and its header. ``numbers`` are those of the frames, if not from 0."""
    keys, axes, stored = pipeline.input, header.axes, array.dtype
    if not stored.isnative:
        array = array.astype(stored.newbyteorder("="))
    decoder = Decoder.of(replace(header, dtype=array.dtype), keys.range, keys.nodata)
    dtype = np.dtype(pipeline.output.dtype or array.dtype)
    written = output_header(decoder.header, dtype)
    if array.dtype.kind == "f" != dtype.kind and written.nodata is None:
        lazy = dask.is_dask_collection(array)
        array = array.map_blocks(_without_gaps, meta=array) if lazy else _without_gaps(array)
    numbers = numbers or range(axes.frames)
    pipeline, notices = pipeline.with_cuts(Details(), numbers)
    for notice in notices:
        _log.warning(notice)
    region, whole = _region(array, decoder, pipeline), Window.whole(axes.image)
    graded = whole if keys.outside == "enhance" else region
    inner = array[_slices(axes, *graded.slices)]
    cropped = replace(
        decoder, header=replace(decoder.header, axes=replace(axes, shape=inner.shape))
    )
    picture = region.moved(-graded.top, -graded.left)
    result = _run(inner, cropped, pipeline, dtype, numbers, picture)
    if graded != whole:
        if dtype != array.dtype:
            plain = Pipeline(steps=(), output=pipeline.output)
            array = _run(array, decoder, plain, dtype, (), whole)
        result = _pasted(result, array, axes, region)
    return (result if stored.isnative or pipeline.output.dtype else result.astype(stored)), written


def _run(
    array: Any,
    decoder: Decoder,
    pipeline: Pipeline,
    dtype: np.dtype[Any],
    numbers: Sequence[int],
    picture: Window,
) -> Any:
    encoder, tile = Encoder(decoder, output_header(decoder.header, dtype)), pipeline.output.tile
    asked = StepSettings(*pipeline.settings)

    def traced(steps: Sequence[Step]) -> Program:
        fit, window = needs_fit(steps, encoder.header), asked.window
        return trace(steps, decoder, tile, scratch=False, fit=fit, picture=picture, window=window)

    frame_groups = divide(asked, decoder.header.axes, numbers, traced)
    if not dask.is_dask_collection(array) and frame_groups.is_plain:
        return arrays.enhance(array, frame_groups.parts[0].program, encoder)
    from bigenhance._engine import lazy

    modules = [type(step).__module__ for step in pipeline.every_step]
    name = pipeline.model_dump_json(), modules, list(numbers), picture
    result = lazy.enhance(lazy.chunked(array), frame_groups, encoder, name)
    return result if dask.is_dask_collection(array) else result.compute(scheduler="threads")


def _region(array: Any, decoder: Decoder, pipeline: Pipeline) -> Window:
    axes, edges = decoder.header.axes, pipeline.input.region
    if edges != "auto":
        return checked_region(axes, edges)
    from bigenhance._engine import lazy

    whole = Window.whole(axes.image)
    found = lazy.find_picture(array, decoder, pipeline.output.tile) or whole
    if notice := border_notice(found, whole, pipeline.input.outside == "copy"):
        _log.warning(notice)
    return found


def _slices(axes: Axes, rows: slice, columns: slice) -> tuple[slice, ...]:
    along = {axes.y: rows, axes.x: columns}
    return tuple(along.get(axis, slice(None)) for axis in range(len(axes.shape)))


def _pasted(inner: Any, outer: Any, axes: Axes, region: Window) -> Any:
    result = outer.copy()
    result[_slices(axes, *region.slices)] = inner
    return result


def _without_gaps(block: Any) -> Any:
    if not np.isfinite(block).all():
        raise InputError(
            "the image has NaN or infinities, which integers cannot hold. Keep floats, or set "
            "input.nodata to any value outside the image's range: they are then stored as 0"
        )
    return block
