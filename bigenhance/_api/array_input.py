"""An array as a run's input. It is written to a zarr store first, which all workers can read.

So a lazy array is computed once, and not once for each pass.
"""

import json
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr

from bigenhance._api.arrays import as_array, unnamed_axes
from bigenhance._api.labelled import image_names, named_axes
from bigenhance._config.pipeline import Input
from bigenhance._engine.digests import Listing
from bigenhance._engine.workspace import work_folder
from bigenhance._errors import InputError
from bigenhance._outputs.guards import check_writable, holds
from bigenhance._storage import locks, storage
from bigenhance._storage.digests import digest_of_lines

_CHUNK = 1024


@contextmanager
def stored(
    data: Any, keys: Input, output: Path, scratch: Path | None, client: Any
) -> Iterator[Path]:
    """Yield a zarr copy of the array. It outlives an interrupted run, so that it can be resumed."""
    dataset = _as_dataset(data, keys)
    if any(holds(output, path) for path in _paths_in(dataset, output.name)):
        raise InputError(f"the array is read from {output}, which is never written to")
    check_writable(output)
    folder = (scratch or output.parent) / f".bigenhance-array-{digest_of_lines([str(output)])[:16]}"
    store, fresh = folder / "array.zarr", folder / "fresh.zarr"
    with locks.held(folder):
        try:
            storage.remove(fresh)
            _write(dataset, keys, fresh, client)
            if Listing.of(store).digest() != Listing.of(fresh).digest():
                storage.remove(store)
                storage.move(fresh, store, "zarr.json")
            storage.remove(fresh)
            yield store
        finally:
            storage.remove(fresh)
            if not storage.exists(work_folder(output)):
                storage.remove(store)


def _paths_in(dataset: xr.Dataset, name: str) -> list[Path]:
    """The paths with this name in them that a lazy array holds anywhere, in its tasks too."""
    found = []

    class Searcher(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, part: Any) -> int | None:
            if isinstance(part, str | Path) and name in str(part) and os.path.lexists(part):
                found.append(Path(part).absolute())
            return 0 if isinstance(part, np.ndarray | Path) else None

    with suppress(Exception), open(os.devnull, "wb") as nowhere:  # not all tasks can be pickled
        Searcher(nowhere).dump(dataset)
    return found


def _as_json(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        numeric = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf"
        return value.tolist() if numeric else str(value)

    return json.loads(json.dumps({str(key): attrs[key] for key in attrs}, default=plain))


def _as_dataset(data: Any, keys: Input) -> xr.Dataset:
    if isinstance(data, xr.Dataset):
        return data
    if not isinstance(data, xr.DataArray | xr.Variable):
        array = as_array(data)
        data = xr.Variable(unnamed_axes(array.shape, keys.dims).names, array)
    as_array(data.data)
    image = data if isinstance(data, xr.DataArray) else xr.DataArray(data)
    return image.to_dataset(name=keys.variable if isinstance(keys.variable, str) else "image")


def _write(dataset: xr.Dataset, keys: Input, store: Path, client: Any) -> None:
    names = image_names(dataset, keys)
    axes = named_axes(dataset[names[0]], keys)
    chunks = {axes.names[axis]: 1 for axis in axes.leading}
    chunks |= {axes.names[axes.y]: _CHUNK, axes.names[axes.x]: _CHUNK}
    stacked = [name for name, index in dataset.indexes.items() if index.nlevels > 1]
    dataset = dataset.reset_index([name for name in stacked if name in dataset.dims]).copy()
    dataset.attrs = _as_json(dataset.attrs)
    for name, variable in dataset.variables.items():
        # Samples are stored as they are now, whatever file they came from.
        kept = ["grid_mapping", "bounds", *(() if name in names else ("units", "calendar"))]
        variable.encoding = {k: v for k, v in variable.encoding.items() if k in kept}
        variable.attrs = _as_json(variable.attrs)
    lazy = dataset.chunk({dim: chunks.get(str(dim), -1) for dim in dataset.dims})
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="(?s).*Zarr (format 3|V3) specification")
            options: Any = {"zarr_format": 3, "consolidated": False, "write_empty_chunks": True}
            writing = lazy.to_zarr(str(store), compute=False, **options)
    except (NotImplementedError, TypeError, ValueError) as error:
        raise InputError(
            f"the array cannot be stored as zarr for the workers ({error}); "
            "convert or drop the coordinate that it names"
        ) from None
    writing.compute(scheduler=client)
