"""Any kind of array as a source, and a result as the same kind, with any labels of xarray's."""

import logging
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from bigenhance._api.arrays import as_array, enhance_array, unnamed_axes
from bigenhance._config.pipeline import Input, Pipeline
from bigenhance._engine.arrays import array_source
from bigenhance._errors import InputError
from bigenhance._formats import cf, datasets
from bigenhance._formats.axes import find_alpha, infer_axes
from bigenhance._formats.base import Axes, Coordinate, Details, Header, Source
from bigenhance._formats.tags import encoded
from bigenhance._outputs.record import history_line, now

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr
    from numpy.typing import NDArray

    AnyArray = NDArray[Any] | da.Array | xr.DataArray | xr.Dataset | xr.Variable

Picture = TypeVar("Picture", bound="AnyArray")
Wrap = Callable[[Any, Header], Any]  # from a result and its header
_LABELLED = "Dataset", "DataArray", "Variable"
_log = logging.getLogger("bigenhance")


def is_xarray(image: Any, *kinds: str) -> bool:
    xarray = sys.modules.get("xarray")  # if it is not imported, no object can be of its classes
    return xarray is not None and isinstance(image, tuple(getattr(xarray, k) for k in kinds))


def enhance_image(image: Any, pipeline: Pipeline) -> Any:
    source, wrap = unwrap(image, pipeline.input)
    result, written = enhance_array(source, pipeline)
    if not is_xarray(image, *_LABELLED) and written.nodata != pipeline.input.nodata:
        code = "NaN" if written.nodata is None else f"{written.nodata:g}"
        _log.warning("in the result, missing samples are %s", code)
    return without_old_profile(wrap(result, written), pipeline)


def without_old_profile(result: Any, pipeline: Pipeline) -> Any:
    recoded = pipeline.output.profile or "transfer" in pipeline.step_classes
    if recoded and is_xarray(result, "DataArray"):
        result.encoding = {k: v for k, v in result.encoding.items() if k != "icc_profile"}
    return result


def unwrap(image: Any, keys: Input) -> tuple[Source, Wrap]:
    """Any kind of array as a source, and the function that makes a result of the same kind."""
    if is_xarray(image, "Dataset"):
        return _unwrap_dataset(image, keys)
    if is_xarray(image, "DataArray"):
        return _unwrap_labelled(image, keys)
    if is_xarray(image, "Variable"):
        source, wrap = _unwrap_labelled(sys.modules["xarray"].DataArray(image), keys)
        return source, lambda *result: wrap(*result).variable
    array = as_array(image)
    axes = unnamed_axes(array.shape, keys.dims)
    header = Header(axes, array.dtype, alpha=find_alpha(axes, None, keys.alpha_channel))
    return _native(array, header, Details()), lambda result, _: _ordered_as(array, result)


def add_history(result: Picture, pipeline: Pipeline) -> Picture:
    if is_xarray(labelled := cast("Any", result), *_LABELLED):
        earlier = labelled.attrs.get("history", [])
        lines = [
            *(earlier if isinstance(earlier, list) else [earlier]),
            history_line(pipeline, now()),
        ]
        text = "\n".join(str(line).rstrip("\n") for line in lines if line)
        labelled.attrs = {**labelled.attrs, "history": text}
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


def _unwrap_dataset(dataset: Any, keys: Input) -> tuple[Source, Wrap]:
    names = image_names(dataset, keys)
    bands = [dataset[name] for name in names]
    if len(bands) == 1:
        source, wrap = _unwrap_labelled(bands[0], keys)
        return source, lambda *result: dataset.assign({names[0]: wrap(*result)})
    kinds = {(band.dims, band.dtype, _fill_value(band)) for band in bands}
    axes = named_axes(bands[0], keys)
    if len(kinds) > 1 or axes.c is not None:
        raise InputError(
            f"the bands {names} must have the same dimensions, dtype and _FillValue, and no "
            "channels of their own; convert them, or choose others with input.variable"
        )
    stack = np.stack([as_array(band.data) for band in bands], axis=-1)
    axes = replace(axes, names=(*axes.names, "band"), shape=stack.shape, c=stack.ndim - 1)

    def assigned(result: Any, written: Header) -> Any:
        each = (_relabelled(band, result[..., c], written) for c, band in enumerate(bands))
        return dataset.assign(dict(zip(names, each, strict=True)))

    return _source(bands[0], stack, axes, list(map(str, names)), keys), assigned


def _unwrap_labelled(image: Any, keys: Input) -> tuple[Source, Wrap]:
    axes, labels = named_axes(image, keys), None
    if axes.c is not None and image[image.dims[axes.c]].dtype.kind in "OSTU":
        labels = image[image.dims[axes.c]].values.astype(str).tolist()
    return _source(image, as_array(image.data), axes, labels, keys), partial(_relabelled, image)


def _source(image: Any, data: Any, axes: Axes, labels: list[str] | None, keys: Input) -> Source:
    alpha, bits = find_alpha(axes, labels, keys.alpha_channel), image.encoding.get("bit_depth")
    fits = data.dtype.kind == "u" and isinstance(bits, int) and 0 < bits < 8 * data.dtype.itemsize
    header = Header(axes, data.dtype, bits if fits else None, alpha, nodata=_fill_value(image))
    coords = {
        str(name): Coordinate(own.dims, own.values, own.attrs)
        for name, own in image.coords.items()
        if own.ndim < 2
    }
    profile = image.encoding.get("icc_profile")
    tags = {"icc_profile": encoded(profile)} if isinstance(profile, bytes) else {}
    return _native(data, header, Details(coords=coords, tags=tags))


def _native(array: Any, header: Header, details: Details) -> Source:
    array = array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
    return array_source(array, replace(header, dtype=array.dtype), details)


def _ordered_as(given: Any, result: Any) -> Any:
    """The result in the input's byte order, if it has the input's type."""
    swapped = not given.dtype.isnative and result.dtype == given.dtype.newbyteorder("=")
    return result.astype(given.dtype) if swapped else result


def _fill_value(image: Any) -> float | None:
    fill = image.attrs.get("_FillValue")
    return None if fill is None or np.isnan(fill) else float(fill)


def _relabelled(image: Any, data: Any, written: Header) -> Any:
    """``data`` with ``image``'s labels, less any encoding that would corrupt it on saving."""
    result = image.copy(data=(data := _ordered_as(image, data)))
    result.attrs = {k: v for k, v in image.attrs.items() if k not in cf.RANGE_ATTRS}
    stored = np.dtype(image.encoding.get("rasterio_dtype", image.encoding.get("dtype", data.dtype)))
    packed = not {"scale_factor", "add_offset"}.isdisjoint(image.encoding)
    if packed or stored.kind != data.dtype.kind or data.dtype != image.dtype:
        outdated = {*cf.STORAGE_ATTRS, "bit_depth", "dtype", "rasterio_dtype"}
        result.encoding = {k: v for k, v in image.encoding.items() if k not in outdated}
        result.attrs = {k: v for k, v in result.attrs.items() if k not in outdated}
        if written.nodata is not None:
            result.attrs["_FillValue"] = data.dtype.type(written.nodata)
    return result
