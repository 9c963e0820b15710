"""Runs a pipeline on any kind of array. Those of xarray keep their labels."""

import logging
import sys
from dataclasses import replace
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from bigenhance._api.arrays import as_array, enhance_array, unnamed_axes
from bigenhance._config.pipeline import Input, Pipeline
from bigenhance._errors import InputError
from bigenhance._formats import cf, datasets
from bigenhance._formats.axes import find_alpha, infer_axes
from bigenhance._formats.base import Axes, Header

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr
    from numpy.typing import NDArray

    AnyArray = NDArray[Any] | da.Array | xr.DataArray | xr.Dataset | xr.Variable

Picture = TypeVar("Picture", bound="AnyArray")
_log = logging.getLogger("bigenhance")


def is_xarray(image: Any, *kinds: str) -> bool:
    xarray = sys.modules.get("xarray")  # if it is not imported, no object can be of its classes
    return xarray is not None and isinstance(image, tuple(getattr(xarray, k) for k in kinds))


def enhance_image(image: Any, pipeline: Pipeline) -> Any:
    if is_xarray(image, "Dataset"):
        return _enhance_dataset(image, pipeline)
    if is_xarray(image, "DataArray"):
        return _enhance_labelled(image, pipeline)
    if is_xarray(image, "Variable"):
        return _enhance_labelled(sys.modules["xarray"].DataArray(image), pipeline).variable
    array, keys = as_array(image), pipeline.input
    axes = unnamed_axes(array.shape, keys.dims)
    header = Header(axes, array.dtype, alpha=find_alpha(axes, None, keys.alpha_channel))
    result, written = enhance_array(array, header, pipeline)
    if written.nodata != keys.nodata:
        code = "NaN" if written.nodata is None else f"{written.nodata:g}"
        _log.warning("in the result, missing samples are %s", code)
    return result


def named_axes(image: Any, keys: Input) -> Axes:
    return infer_axes(image.shape, [str(dim) for dim in image.dims], keys.dims)


def image_names(dataset: Any, keys: Input) -> list[Any]:
    """The image among a Dataset's variables, or its bands, chosen as they are in a file."""
    names = {str(name): name for name in dataset.data_vars}
    described = {
        str(name): datasets.Variable(v.dims, v.shape, v.dtype, v.encoding | v.attrs, v.to_numpy)
        for name, v in dataset.variables.items()
    }
    found = [PurePosixPath(n) for n in datasets.image_names(described, dataset.attrs) if n in names]
    asked = [keys.variable] if isinstance(keys.variable, str) else keys.variable
    for name in asked or ():
        if name not in names:
            raise datasets.not_found(name, found)
    try:
        return [names[str(name)] for name in asked or datasets.choose(found)]
    except InputError as error:
        raise InputError(f"the dataset: {error}; or pass one of them, as dataset[name]") from None


def _enhance_dataset(dataset: Any, pipeline: Pipeline) -> Any:
    names = image_names(dataset, pipeline.input)
    bands = [dataset[name] for name in names]
    if len(bands) == 1:
        return dataset.assign({names[0]: _enhance_labelled(bands[0], pipeline)})
    kinds = {(band.dims, band.dtype, _fill_value(band)) for band in bands}
    axes = named_axes(bands[0], pipeline.input)
    if len(kinds) > 1 or axes.c is not None:
        raise InputError(
            f"the bands {names} must have the same dimensions, dtype and _FillValue, and no "
            "channels of their own; convert them, or choose others with input.variable"
        )
    stack = np.stack([as_array(band.data) for band in bands], axis=-1)
    axes = replace(axes, names=(*axes.names, "band"), shape=stack.shape, c=stack.ndim - 1)
    result, written = _enhance(bands[0], stack, axes, list(map(str, names)), pipeline)
    relabelled = (_relabelled(band, result[..., c], written) for c, band in enumerate(bands))
    return dataset.assign(dict(zip(names, relabelled, strict=True)))


def _enhance_labelled(image: Any, pipeline: Pipeline) -> Any:
    axes, labels = named_axes(image, pipeline.input), None
    if axes.c is not None and image[image.dims[axes.c]].dtype.kind in "OSTU":
        labels = image[image.dims[axes.c]].values.astype(str).tolist()
    return _relabelled(image, *_enhance(image, as_array(image.data), axes, labels, pipeline))


def _enhance(
    image: Any, data: Any, axes: Axes, labels: list[str] | None, pipeline: Pipeline
) -> tuple[Any, Header]:
    alpha = find_alpha(axes, labels, pipeline.input.alpha_channel)
    header = Header(axes, data.dtype, alpha=alpha, nodata=_fill_value(image))
    frames = image.coords.get("frame")
    numbered = frames is not None and frames.shape == (axes.frames,) and frames.dtype.kind in "iu"
    return enhance_array(data, header, pipeline, frames.values.tolist() if numbered else None)


def _fill_value(image: Any) -> float | None:
    fill = image.attrs.get("_FillValue")
    return None if fill is None or np.isnan(fill) else float(fill)


def _relabelled(image: Any, data: Any, written: Header) -> Any:
    """``data`` with ``image``'s labels, less any encoding that would corrupt it on saving."""
    result = image.copy(data=data)
    result.attrs = {k: v for k, v in image.attrs.items() if k not in cf.RANGE_ATTRS}
    stored = np.dtype(image.encoding.get("rasterio_dtype", image.encoding.get("dtype", data.dtype)))
    packed = not {"scale_factor", "add_offset"}.isdisjoint(image.encoding)
    if packed or stored.kind != data.dtype.kind or data.dtype != image.dtype:
        outdated = {*cf.STORAGE_ATTRS, "dtype", "rasterio_dtype"}
        result.encoding = {k: v for k, v in image.encoding.items() if k not in outdated}
        result.attrs = {k: v for k, v in result.attrs.items() if k not in outdated}
        if written.nodata is not None:
            result.attrs["_FillValue"] = data.dtype.type(written.nodata)
    return result
