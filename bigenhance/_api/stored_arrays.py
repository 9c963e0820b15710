"""Recognises an array that is exactly what a zarr store holds, so that a run needs no copy of it.

Whatever is not shown to be the same counts as changed. That goes for any class inside xarray and
any layer of a dask graph that is not named here, so a new release of either costs at most a copy.
"""

import json
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import dask.array as da
import xarray as xr
import zarr
from zarr.storage import FsspecStore, LocalStore

from bigenhance._api.arrays import unnamed_axes
from bigenhance._api.labelled import image_names
from bigenhance._config.pipeline import Input
from bigenhance._errors import InputError
from bigenhance._formats import cf, open_source
from bigenhance._formats.base import Source
from bigenhance._formats.record import is_ours, read_record
from bigenhance._formats.zarr import nodes
from bigenhance._outputs.guards import holds
from bigenhance._storage import storage

# xarray's wrappers that leave samples as they are. If one is loaded or assigned to, it holds a
# NumPy array in place of the next.
_TRANSPARENT = ("ImplicitToExplicitIndexingAdapter", "MemoryCachedArray", "CopyOnWriteArray")
_DECODINGS: tuple[dict[str, Any], ...] = {}, {"mask_and_scale": False}, {"decode_coords": "all"}
# Options of a file system that cannot make a URL mean another place than it does to a run.
_HARMLESS_OPTIONS = {"anon", "asynchronous", "auto_mkdir", "use_listings_cache"}


@dataclass(frozen=True)
class StoredArray:
    path: Path
    keys: Input  # which select the array there


def find_stored(data: Any, keys: Input, output: Path, overwrite: bool) -> StoredArray | None:
    """Where a run to ``output`` can read ``data`` as it is, or None if it needs a copy."""
    earlier = None if overwrite else read_record(output)
    if earlier and is_ours(earlier) and earlier.get("input", {}).get("format") == "array":
        return None  # only a copy has the digest that shows this output to be up to date
    try:
        if type(data) is zarr.Array:
            return _of_zarr(data, keys, output)
        if isinstance(data, xr.DataArray | xr.Dataset):
            return _of_xarray(data, keys, output)
    except (InputError, OSError):  # the store is not one that a run can read
        pass
    return None


def _of_zarr(array: Any, keys: Input, output: Path) -> StoredArray | None:
    if (path := _place_of(array, {}, output)) is None:
        return None
    stored = open_source(path, keys.selection).header.axes
    if not nodes.dimension_names(array):
        guessed = unnamed_axes(array.shape, keys.dims)
        if (guessed.y, guessed.x, guessed.c) != (stored.y, stored.x, stored.c):
            return None
    return StoredArray(path, keys)


def _of_xarray(data: xr.DataArray | xr.Dataset, keys: Input, output: Path) -> StoredArray | None:
    images = (
        [data] if isinstance(data, xr.DataArray) else [data[n] for n in image_names(data, keys)]
    )
    names, groups = tuple(str(image.name) for image in images), set()
    for name, image in zip(names, images, strict=True):
        array = _zarr_array_of(image)
        path = None if array is None else _place_of(array, image.attrs, output)
        if path is None or path.name != name:
            return None
        groups.add(path.parent)
    if len(groups) > 1:
        return None
    [group] = groups
    unnamed = keys.model_copy(update={"variable": None})
    named = keys.model_copy(update={"variable": names if len(names) > 1 else names[0]})
    source = open_source(group, named.selection)
    if not any(_has_labels_of(data, images, again, source) for again in _opened_again(array)):
        return None
    # Where the name is not needed, the run is the very same as one on the store's path.
    is_only = keys.variable is None and _variable_at(group, unnamed) == source.variable
    return StoredArray(group, unnamed if is_only else named)


def _variable_at(group: Path, keys: Input) -> str | None:
    try:
        return open_source(group, keys.selection).variable
    except InputError:  # it holds several images
        return None


def _zarr_array_of(image: xr.DataArray) -> Any:
    """The zarr array that xarray would read for all of an image, and not change. Or None."""
    data: Any = image.variable._data
    if isinstance(data, da.Array):
        layers, name = getattr(data.dask, "layers", {}), data.name
        while name.startswith("rechunk-merge-") and name in layers:
            [name] = data.dask.dependencies[name]
        # dask.array.from_array keeps what it wraps under this key.
        data = layers.get(f"original-{name}", {}).get(f"original-{name}")
    while (kind := type(data).__name__) != "ZarrArrayWrapper":
        if not (kind in _TRANSPARENT or (kind == "LazilyIndexedArray" and _takes_all(data))):
            return None
        data = data.array
    array = data.get_array()
    return array if (array.shape, array.dtype) == (image.shape, image.dtype) else None


def _takes_all(indexed: Any) -> bool:
    along = zip(indexed.key.tuple, indexed.array.shape, strict=True)
    return all(isinstance(key, slice) and range(n)[key] == range(n) for key, n in along)


def _place_of(array: Any, attrs: Mapping[str, Any], output: Path) -> Path | None:
    """The array's folder, if a run would read there the raw samples that ``attrs`` describe."""
    root = _root_of(array.store)
    if root is None or holds(root, output):
        return None
    path = storage.below(root, array.path)
    now = nodes.open_node(path)  # the array may have been opened before a change to the store
    if not isinstance(now, zarr.Array) or _layout(now) != _layout(array):
        return None
    decoding, _ = cf.plan_decoding(now.dtype, nodes.array_attrs(now))
    same = decoding == cf.plan_decoding(array.dtype, attrs)[0] and decoding.dtype == array.dtype
    return path if same and not decoding.packing else None


def _root_of(store: Any) -> Path | None:
    if type(store) is LocalStore:
        return store.root.absolute()
    if type(store) is not FsspecStore or not store.fs.storage_options.keys() <= _HARMLESS_OPTIONS:
        return None
    return storage.locate(f"s3://{store.path}") if "s3" in store.fs.protocol else None


def _layout(array: Any) -> str:
    return json.dumps(array.metadata.to_dict() | {"attributes": None}, default=repr, sort_keys=True)


def _opened_again(array: Any) -> Iterator[xr.Dataset]:
    """The array's group, in each of the ways of opening it that give a run's labels."""
    group = str(PurePosixPath("/", array.path).parent)
    for decoding in _DECODINGS:
        try:
            with warnings.catch_warnings(action="ignore"):
                again = xr.open_zarr(array.store, group, None, consolidated=False, **decoding)
        except (KeyError, TypeError, ValueError):  # another of its variables cannot be decoded
            continue
        yield again


def _has_labels_of(
    data: xr.DataArray | xr.Dataset, images: list[xr.DataArray], again: xr.Dataset, source: Source
) -> bool:
    """Whether the dimensions, attributes and coordinates are those in the store."""
    if isinstance(data, xr.Dataset):
        carried = (name for name in source.details.coords if name in again.variables)
        if not xr.Dataset(attrs=data.attrs).identical(xr.Dataset(attrs=again.attrs)):
            return False
        if not all(
            name in data.variables and data[name].identical(again[name]) for name in carried
        ):
            return False
    return all(
        image.dims == again[image.name].dims
        and _labels(image).identical(_labels(again[image.name]))
        for image in images
    )


def _labels(image: xr.DataArray) -> xr.Dataset:
    return image.coords.to_dataset().assign_attrs(image.attrs)
