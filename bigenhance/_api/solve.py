"""``bigenhance.open`` and ``bigenhance.solve``: inputs and results as lazy DataArrays."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from bigenhance._api.arrays import solve_array
from bigenhance._api.labelled import add_history, is_xarray, unwrap, without_old_profile
from bigenhance._api.run import is_path, load_settings
from bigenhance._cluster.hosts import Cluster
from bigenhance._config.pipeline import Input
from bigenhance._config.validate import validate
from bigenhance._engine.arrays import as_dask_array
from bigenhance._engine.checkpoints import Pinned
from bigenhance._engine.digests import Listing, open_listed
from bigenhance._engine.planning.limits import check_image
from bigenhance._errors import InputError
from bigenhance._formats.base import Source
from bigenhance._formats.encoding import profile_of
from bigenhance._formats.geo.grids import as_coordinates
from bigenhance._jobs.members import batch_inputs
from bigenhance._jobs.solve import solve_source
from bigenhance._storage import storage
from bigenhance._storage.faults import as_user_errors, retried

if TYPE_CHECKING:
    from distributed import Client

    from bigenhance._api.labelled import AnyArray

_Path = str | os.PathLike[str]
_log = logging.getLogger("bigenhance")


def open(
    path: _Path,
    *,
    variable: str | Sequence[str] | None = None,
    dims: Sequence[str] | None = None,
    sequence: bool = False,
) -> xr.DataArray:
    """Open any input that ``run`` reads. No pixel is read until it is computed.

    Parameters
    ----------
    path : str or path
        An image, a video, a zarr store, a NetCDF file or a pattern of frames; local or on S3.
    variable, dims, sequence
        As the keys of a pipeline's ``input``.

    Returns
    -------
    xarray.DataArray
        The stored samples as a dask array, with the input's coordinates and attributes. Missing
        integers equal its ``_FillValue``, and ``encoding["bit_depth"]`` says if they fill only part
        of their type. ``encoding["icc_profile"]`` has any colour profile. Reading
        fails if the input has changed since it was opened.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> _ = bigenhance.run("copy", np.uint8([[100, 110], [120, 150]]), "scan.tif")
    >>> bigenhance.open("scan.tif")[1].values.tolist()
    [120, 150]
    """
    keys = validate(Input, {"variable": variable, "dims": dims, "sequence": sequence}, "open")
    with as_user_errors():
        source, read = _opened(path, keys)
        for notice in source.notices:
            _log.warning(notice)
        name = f"open-{tokenize(read.fingerprint, source.header, source.variable)}"
        return _labelled(source, as_dask_array(source, name, Pinned(read.versions(source))))


def solve(
    pipeline: _Path | Mapping[str, Any],
    input: "_Path | AnyArray | None" = None,
    *,
    config: _Path | Mapping[str, Any] | None = None,
    client: "Client | None" = None,
    set: Sequence[str] = (),
    progress: bool = False,
) -> xr.DataArray:
    """Do a pipeline's global work now, and return its result without computing or writing it.

    A crop of the result then reads only the input's chunks under it and its halo, and is within
    one code of what ``run`` writes, or one in 255 if several steps convolve. The frames of a long
    reel share their statistics now, but each finds its own when it is first read.

    Parameters
    ----------
    pipeline, config, client, set, progress
        As for ``run``. The cluster is used only for the global work. An array is read in full by
        every pass, so ``persist`` one that is costly to compute.
    input
        One image or reel, as a path or as any array that ``enhance`` takes.

    Returns
    -------
    xarray.DataArray
        Backed by dask and labelled as by ``open``, in ``output.dtype`` or else the input's type.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> result = bigenhance.solve("color_balance", np.uint8([[100, 110], [120, 150]]))
    >>> result[1].values.tolist()
    [102, 255]
    """
    with as_user_errors(), ExitStack() as stack:
        asked, where = load_settings(pipeline, config, set)
        cluster = stack.enter_context(Cluster(where, client, progress))
        if is_path(input):
            if not (path := asked.input.path if input is None else input):
                raise InputError("there is no input: give one, or input.path in the pipeline")
            solved, notices = solve_source(*_opened(path, asked.input), asked, cluster)
            for notice in notices:
                _log.warning(notice)
            return add_history(_labelled(solved.source, solved.as_dask_array()), asked)

        source, wrap = unwrap(input, asked.input)
        if config is not None or client is not None:
            client = cluster.client()
        data, header = solve_array(source, asked, client)
        if is_xarray(input, "DataArray"):
            return add_history(without_old_profile(wrap(data, header), asked), asked)
        return add_history(_labelled(replace(source, header=header), data), asked)


def _opened(path: Any, keys: Input) -> tuple[Source, Listing]:
    if batch_inputs(str(path), keys.sequence):
        raise InputError(
            f"{path} is a batch of images. Give one of them or, if they are the frames of a reel, "
            "set sequence to true"
        )
    source, read = retried(lambda: open_listed(storage.locate(str(path)), keys.selection))
    check_image(source.header.axes)
    return source, read


def _labelled(source: Source, data: Any) -> xr.DataArray:
    """The data with the source's labels, from which ``unwrap`` would find the same header."""
    header, axes = source.header, source.header.axes
    details, _ = as_coordinates(source.details, axes)
    stored = {
        name: xr.Variable(own.dims, own.values, dict(own.attrs))
        for name, own in details.coords.items()
        if {*own.dims} <= {*axes.names}
    }
    coords: dict[Any, Any] = dict(xr.decode_cf(xr.Dataset(stored), decode_coords=False).variables)
    if header.alpha is not None and axes.c is not None and axes.names[axes.c] not in coords:
        colours = ["red", "green", "blue"] if axes.channels == 4 else map(str, header.colours)
        coords[axes.names[axes.c]] = np.insert(np.array([*colours], object), header.alpha, "alpha")
    attrs = dict(details.attrs)
    if header.nodata is not None:
        attrs["_FillValue"] = header.dtype.type(header.nodata)
    name = (source.variable or "image").rpartition("/")[2]
    result = xr.DataArray(data, coords, axes.names, name, attrs)
    # xarray drops an encoding in arithmetic, after which the depth would be wrong.
    result.encoding = {"bit_depth": header.bits} if header.bits else {}
    if profile := profile_of(source.details.tags, len(header.colours)):
        result.encoding["icc_profile"] = profile
    return result
