"""Finds the image in a zarr store, and reads metadata as xarray writes it."""

import asyncio
import base64
import json
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, Literal

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, Store, SuffixByteRequest

from bigenhance._errors import InputError
from bigenhance._formats import datasets
from bigenhance._formats.faults import cause_of, unsupported
from bigenhance._formats.zarr import ome
from bigenhance._formats.zarr.metadata import METADATA_NAMES
from bigenhance._storage import storage

METADATA_FILES = (*METADATA_NAMES, ".zattrs")
ROOT = PurePosixPath()
_ARRAY_KEYS = {
    2: {"shape", "chunks", "dtype", "compressor", "fill_value", "order"},
    3: {"shape", "data_type", "chunk_grid", "chunk_key_encoding", "fill_value", "codecs"},
}
_DEEPEST = 8  # also ends a loop of symbolic links


def open_node(folder: Path) -> Any:
    """The array or group in ``folder``, or None. Consolidated metadata may be stale: skip it."""
    version: Literal[2, 3]
    if storage.is_file(folder / "zarr.json"):
        version = 3
    elif storage.is_file(folder / ".zarray") or storage.is_file(folder / ".zgroup"):
        version = 2
    else:
        return None
    store = _ReadOnly(folder)
    try:
        return zarr.open_array(store, mode="r", zarr_format=version)
    except (zarr.errors.NodeTypeValidationError, FileNotFoundError):
        return zarr.open_group(store, mode="r", zarr_format=version, use_consolidated=False)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        stored = json.loads(storage.read_bytes(folder / METADATA_FILES[version == 2]))
        if not (isinstance(stored, dict) and _ARRAY_KEYS[version] <= stored.keys()):
            raise ValueError(f"its metadata is incomplete: {cause_of(error)}") from error
        if isinstance(error, TypeError | AttributeError):
            raise
        what = f"this array's encoding, which the zarr library refuses ({cause_of(error)}),"
        raise unsupported(what, "tensorstore or zarrs_reencode, to plainer codecs") from None


def group_attrs(folder: Path) -> dict[str, Any]:
    node = open_node(folder)
    return node.attrs.asdict() if isinstance(node, zarr.Group) else {}


def children(folder: Path) -> dict[str, Any]:
    """The nodes in a group, by name. A node that zarr cannot open maps to its exception."""
    nodes = {}
    for name, is_folder in storage.entries(folder).items():
        try:
            nodes[name] = open_node(folder / name) if is_folder else None
        except (ValueError, LookupError, TypeError) as error:
            nodes[name] = error
    return {name: node for name, node in nodes.items() if node is not None}


def dimension_names(array: Any) -> list[str | None] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return list(names) if isinstance(names, list | tuple) and len(names) == array.ndim else None


def array_attrs(array: Any) -> dict[str, Any]:
    """An array's attributes, with ``_FillValue`` as a plain number in either zarr version."""
    attrs = dict(array.attrs.asdict())
    from_xarray = attrs.pop("_ARRAY_DIMENSIONS", None) is not None
    fill = attrs.get("_FillValue")
    if isinstance(fill, str) and array.dtype.kind == "f" and fill.endswith("="):
        attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]
    # In version 2 xarray keeps _FillValue as the array's fill value. But 0 is zarr's default,
    # and taking it at its word would turn black into missing data.
    numeric = array.dtype.kind in "uif"
    if from_xarray and array.metadata.zarr_format == 2 and numeric and array.fill_value:
        attrs.setdefault("_FillValue", array.fill_value.item())
    if isinstance(attrs.get("_FillValue"), float) and np.isnan(attrs["_FillValue"]):
        del attrs["_FillValue"]
    return attrs


def fill_attr(value: Any, dtype: np.dtype[Any]) -> Any:
    """``_FillValue`` as xarray expects it in a version 3 store."""
    if dtype.kind == "f":
        return base64.b64encode(struct.pack("<d", float(value))).decode()
    return int(value) if dtype.kind in "ui" else value


def as_variable(array: Any) -> datasets.Variable:
    names, attrs = dimension_names(array), array_attrs(array)
    return datasets.Variable(names, array.shape, array.dtype, attrs, lambda: np.asarray(array[...]))


def find_images(root: Path, variable: str | None) -> list[PurePosixPath]:
    """The path of the array that ``variable`` names, or the paths of the only image's bands."""
    node = open_node(root)
    if isinstance(node, zarr.Array):
        if variable not in (None, root.name):
            raise InputError(f"this is a single array, with no '{variable}'; remove input.variable")
        return [ROOT]
    if node is None:
        _require_implicit_group(root)

    start = ROOT
    if variable is not None:
        start = PurePosixPath(variable.strip("/"))
        node = None if ".." in start.parts else open_node(root / start)
        if isinstance(node, zarr.Array):
            return [start]
        if node is None:
            raise datasets.not_found(variable, list(_images(root, ROOT)))
    return datasets.choose(list(_images(root, start)))


def _require_implicit_group(root: Path) -> None:
    """Accept a root without metadata, as some writers leave it, if it holds nodes, not stores."""
    inside = list(children(root))
    stores = [name for name in inside if name.lower().endswith(".zarr")]
    if stores:
        raise InputError(f"this folder is not a zarr store; did you mean {root / stores[0]}?")
    if not inside:
        raise InputError(
            "this folder is not a zarr store: it has no zarr.json, .zarray or .zgroup. "
            "Give the path of one image file or of a store"
        )


def _images(root: Path, place: PurePosixPath) -> Iterator[PurePosixPath]:
    attrs = group_attrs(root / place)
    levels = ome.level_paths(attrs)
    if levels and open_node(root / place / levels[0]) is not None:
        yield place / levels[0]
        return
    nodes = children(root / place)
    arrays = {name: as_variable(n) for name, n in nodes.items() if isinstance(n, zarr.Array)}
    unreadable = [name for name, node in nodes.items() if isinstance(node, Exception)]
    yield from (place / name for name in datasets.image_names(arrays, attrs) or unreadable)
    if len(place.parts) < _DEEPEST:
        for name, node in nodes.items():
            if isinstance(node, zarr.Group):
                yield from _images(root, place / name)


# --- A read-only store for local folders, archives and S3 ---


class _ReadOnly(Store):
    """zarr's own stores would check no version, and read a missing bucket as all fill values."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, place: storage.Place) -> None:
        super().__init__(read_only=True)
        self.place = place

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ReadOnly) and other.place == self.place

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        try:
            data = await asyncio.to_thread(_read, self.place / key, byte_range)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return None
        return prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]
    ) -> list[Any]:
        return await asyncio.gather(*(self.get(key, prototype, span) for key, span in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(storage.is_file, self.place / key)

    def _unsupported(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError

    set = delete = list = list_prefix = list_dir = _unsupported


def _read(place: storage.Place, span: Any) -> bytes:
    if span is None:
        return storage.read_bytes(place)
    if isinstance(span, SuffixByteRequest):
        return storage.read_bytes(place, slice(-span.suffix, None))
    if isinstance(span, RangeByteRequest):
        return storage.read_bytes(place, slice(span.start, span.end))
    return storage.read_bytes(place, slice(span.offset, None))
