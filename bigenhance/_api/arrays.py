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
from bigenhance._engine.plan import checked_region, cut_indices
from bigenhance._engine.samples import Decoder, output_header
from bigenhance._engine.surveys import border_notice
from bigenhance._errors import InputError
from bigenhance._formats.axes import infer_axes
from bigenhance._formats.base import Axes, Header
from bigenhance._numerics.windows import Window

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
    temporal = pipeline.temporal
    cuts = cut_indices(axes, numbers or range(axes.frames), temporal.window, temporal.cuts)
    region, whole = _region(array, decoder, pipeline), Window.whole(axes.image)

    inner = array[_slices(axes, *region.slices)]
    cropped = replace(decoder.header, axes=replace(axes, shape=inner.shape))
    result = _run(inner, replace(decoder, header=cropped), pipeline, dtype, cuts)
    if region != whole:
        if dtype != array.dtype:
            array = _run(array, decoder, pipeline.model_copy(update={"steps": ()}), dtype, cuts)
        result = _pasted(result, array, axes, region)
    return (result if stored.isnative or pipeline.output.dtype else result.astype(stored)), written


def _run(array: Any, decoder: Decoder, pipeline: Pipeline, dtype: np.dtype[Any], cuts: Any) -> Any:
    given = pipeline.steps, decoder, pipeline.output.tile
    window = pipeline.temporal.window if decoder.header.axes.frames > 1 else 1
    if not dask.is_dask_collection(array) and window == 1:
        return arrays.enhance(array, *given, dtype=dtype)
    from bigenhance._engine import lazy

    result = lazy.enhance(lazy.chunked(array), *given, dtype, window, cuts)
    return result if dask.is_dask_collection(array) else result.compute(scheduler="threads")


def _region(array: Any, decoder: Decoder, pipeline: Pipeline) -> Window:
    axes, edges = decoder.header.axes, pipeline.input.region
    if edges != "auto":
        return checked_region(axes, edges)
    from bigenhance._engine import lazy

    whole = Window.whole(axes.image)
    found = lazy.find_picture(array, decoder, pipeline.output.tile) or whole
    _log.warning(border_notice(found, whole))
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
