"""Runs steps on a NumPy, dask or xarray array, and gives back one of the same kind."""

import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import dask
import numpy as np

from bigenhance._config.pipeline import Input
from bigenhance._engine import arrays
from bigenhance._engine.samples import Decoder
from bigenhance._errors import InputError
from bigenhance._formats.axes import find_alpha, infer_axes
from bigenhance._formats.base import Header
from bigenhance.steps._shared.base import Step

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr
    from numpy.typing import NDArray

Picture = TypeVar(
    "Picture", bound="NDArray[Any] | da.Array | xr.DataArray | xr.Dataset | xr.Variable"
)


def enhance_image(image: Any, step: Step, keys: Input, tile: int) -> Any:
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(image, xarray.Dataset):
        return _enhance_dataset(image, step, keys, tile)
    if xarray and isinstance(image, xarray.DataArray):
        axes = infer_axes(image.shape, [str(dim) for dim in image.dims], keys.dims)
        labels = None
        if axes.c is not None and image[image.dims[axes.c]].dtype.kind in "OSTU":
            labels = image[image.dims[axes.c]].values.astype(str).tolist()
        nodata = image.attrs.get("_FillValue") if keys.nodata is None else keys.nodata
        header = Header(axes, image.dtype, None, find_alpha(axes, labels, keys.alpha_channel))
        result = image.copy(data=_enhance_array(image.data, header, nodata, step, keys, tile))
        if "scale_factor" in result.encoding or "add_offset" in result.encoding:
            result.encoding = {}  # the input's packing would ruin values that now run from 0 to 1
        return result
    if isinstance(image, str | os.PathLike):
        raise InputError(f"{step.name} takes an array; for a file, use bigenhance.run")
    if np.ma.isMaskedArray(image):
        raise InputError("masked arrays are not supported; fill the mask with NaN or with nodata")
    array = image if dask.is_dask_collection(image) else np.asarray(image)
    if np.isnan(array.shape).any():
        raise InputError("the array's shape is unknown; call its compute_chunk_sizes() first")
    axes = infer_axes(array.shape, None, keys.dims or {3: ("y", "x", "c")}.get(array.ndim))
    header = Header(axes, array.dtype, None, find_alpha(axes, None, keys.alpha_channel))
    return _enhance_array(array, header, keys.nodata, step, keys, tile)


def _enhance_dataset(dataset: Any, step: Step, keys: Input, tile: int) -> Any:
    images = [name for name, variable in dataset.data_vars.items() if variable.ndim >= 2]
    if len(images) != 1:
        raise InputError(f"the dataset has the images {images}; pass one of them, as dataset[name]")
    return dataset.assign({images[0]: enhance_image(dataset[images[0]], step, keys, tile)})


def _enhance_array(
    array: Any, header: Header, nodata: float | None, step: Step, keys: Input, tile: int
) -> Any:
    native = header.dtype.newbyteorder("=")
    nodata = None if nodata is None or np.isnan(nodata) else float(nodata)
    header = Header(header.axes, native, alpha=header.alpha, nodata=nodata)
    decoder = Decoder.of(header, keys.range)
    enhance: Callable[..., Any] = arrays.enhance
    if dask.is_dask_collection(array):
        from bigenhance._engine.lazy import enhance
    if array.dtype == native:
        return enhance(array, [step], decoder, tile)
    return enhance(array.astype(native), [step], decoder, tile).astype(array.dtype)
