"""Reads zarr versions 2 and 3: bare arrays, xarray datasets and OME-Zarr."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from pathlib import Path, PurePosixPath
from typing import Any

import zarr

from bigenhance._errors import InputError
from bigenhance._formats import cf, datasets
from bigenhance._formats.axes import find_alpha, guessed_alpha_notice, infer_axes
from bigenhance._formats.base import (
    ArrayIndex,
    Axes,
    Coordinate,
    Details,
    Header,
    Level,
    Samples,
    Selection,
    Source,
)
from bigenhance._formats.datasets import Slabs, in_slabs, open_variables
from bigenhance._formats.faults import decoding, reading_header
from bigenhance._formats.tags import calibration_of
from bigenhance._formats.zarr import nodes, ome
from bigenhance._formats.zarr.audit import absent_chunks
from bigenhance._formats.zarr.chunks import Chunks, check_blosc_lengths
from bigenhance._formats.zarr.layout import OWN_ATTR, output_dims
from bigenhance._formats.zarr.metadata import has_metadata
from bigenhance._numerics.windows import Window
from bigenhance._storage import archives, parallel, storage

_CHUNKS_AT_ONCE = 10  # zarr's default concurrency


@dataclass(frozen=True)
class ZarrReader:
    path: Path  # of the array
    axes: Axes
    decoding: cf.Decoding
    chunks: Chunks | None
    slabs: Slabs | None = None

    def read(self, frame: int, window: Window) -> Samples:
        with decoding(self.path, frame, window):
            index = self.axes.index(frame, window)
            values = self.slabs.read(self._fetch, index) if self.slabs else self._fetch(index)
            return self.decoding.apply(self.axes.planes(values))

    def _fetch(self, index: ArrayIndex) -> Samples:
        if self.chunks:
            return self.chunks.read(index)
        array = nodes.open_node(self.path)
        if array is None:
            raise FileNotFoundError(2, "The zarr array is gone", str(self.path))
        check_blosc_lengths(self.path, array, index)
        return array[index]


def open_source(path: Path, selection: Selection) -> Source:
    if not storage.is_file(path):
        return open_variables(partial(nodes.find_images, path), partial(_open, path), selection)
    root = archives.inside(path)
    if not any(map(has_metadata, [root, *(root / name for name in storage.entries(root))])):
        raise InputError("this zip archive holds no zarr store; unpack it with unzip")
    source = open_source(root, selection)
    # A member is read whole, even a shard.
    largest = max(size for size, _ in storage.listing(root).values())
    memory = source.read_memory + 2 * parallel.THREADS * largest
    return replace(source, path=path, parts=(), read_memory=memory)


def _open(
    path: Path, place: PurePosixPath, selection: Selection, bands: Collection[PurePosixPath]
) -> Source:
    array = nodes.open_node(path / place)
    stored_attrs = nodes.array_attrs(array)
    decode, attrs = cf.plan_decoding(array.dtype, stored_attrs)
    attrs.pop("coordinates", None)

    names = nodes.dimension_names(array)
    group, level = _describing_group(path, place, array.ndim, names)
    if level is None:
        axes = infer_axes(array.shape, names, selection.dims)
    else:
        known = level.names if selection.dims else level.roles
        axes = replace(infer_axes(array.shape, known, selection.dims), names=level.names)

    dataset_attrs = nodes.group_attrs(path / group)
    own = dataset_attrs.pop(OWN_ATTR, None)
    own = own if isinstance(own, dict) else None
    for key in ome.GROUP_ATTRS:
        dataset_attrs.pop(key, None)
    if isinstance(dataset_attrs.get("provenance"), dict):
        del dataset_attrs["provenance"]

    coords: dict[str, Coordinate] = {}
    notices: list[str] = []
    smaller: list[Path] = []
    if place != nodes.ROOT:
        image = {band.relative_to(group).parts[0] for band in bands if group in band.parents}
        if level is not None:
            levels = ome.level_paths(nodes.group_attrs(path / group))
            image |= {PurePosixPath(level_path).parts[0] for level_path in levels}
            smaller = [(path / group / level_path).absolute() for level_path in levels[1:]]
        beside = {
            name: nodes.as_variable(node) if isinstance(node, zarr.Array) else None
            for name, node in nodes.children(path / group).items()
            if name not in image
        }
        coords, notices = datasets.coordinates(beside, axes, stored_attrs, dataset_attrs)
    parts = _parts(path, place, [group / name for name in coords])

    tags = dict(own.get("tags", {})) if own else {}
    if level is not None:
        tags.pop("calibration", None)  # a reduced level has its own
        stated = _ome_tags(level, axes, foreign=own is None)
        if stated.get("calibration") == calibration_of(tags):  # the resolution says the same
            del stated["calibration"]
        tags = stated | tags
        notices += level.notices
    alpha, guessed = _alpha(axes, coords, tags, own, level, selection.alpha_channel)
    if guessed:
        notices.append(guessed_alpha_notice(axes))

    premultiplied = bool(own and own.get("premultiplied") and alpha is not None)
    header = Header(axes, decode.dtype, decode.bits, alpha, premultiplied, decode.nodata)
    if own and own.get("channels") == axes.channels:
        passed = tuple(c for c in range(axes.channels) if c in own.get("passed", ()) and c != alpha)
        kind = own.get("alpha_kind") if alpha == own.get("alpha") else None
        header = replace(header, passed=passed, alpha_kind=kind or "opacity")
    folder = (path / place).absolute()
    chunks = Chunks.of(folder, array)
    slabs = Slabs.of(str(folder), axes, array.chunks, array.dtype.itemsize)
    reader = ZarrReader(folder, axes, decode, chunks, slabs)
    source = Source(
        path=path,
        format="zarr",
        header=header,
        reader=reader,
        block=axes.block(array.chunks),
        read_memory=chunks.read_memory if chunks else _read_memory(array, axes),
        details=Details(attrs, dataset_attrs, coords, tags),
        variable=None if place == nodes.ROOT else str(place),
        parts=parts,
        notices=tuple(notices),
        absent_chunks=partial(absent_chunks, folder),
        levels=partial(_levels, reader, array.dtype, smaller),
    )
    return in_slabs(source, slabs)


def _levels(full: ZarrReader, dtype: Any, folders: list[Path], frame: int) -> list[Level]:
    """A frame's reduced levels: the multiscale arrays smaller in y and x, and otherwise alike."""
    levels = []
    for folder in folders:
        with reading_header(folder):
            array = nodes.open_node(folder)
        if not isinstance(array, zarr.Array) or array.ndim != len(full.axes.shape):
            continue
        axes = replace(full.axes, shape=array.shape)
        alike = (axes.frames, axes.channels) == (full.axes.frames, full.axes.channels)
        if alike and array.dtype == dtype and 0 < prod(axes.image) < prod(full.axes.image):
            reader = ZarrReader(folder, axes, full.decoding, Chunks.of(folder, array))
            levels.append(Level(axes.image, partial(reader.read, frame), axes.block(array.chunks)))
    return levels


def _describing_group(
    root: Path, place: PurePosixPath, ndim: int, names: list[str | None] | None
) -> tuple[PurePosixPath, ome.LevelMetadata | None]:
    """The group that describes the array: a multiscale image above it, or else its parent."""
    for group in place.parents:
        level = ome.read_level(nodes.group_attrs(root / group), str(place.relative_to(group)))
        # xarray copies OME attributes blindly, even after it has dropped or reordered axes.
        if level and len(level.names) == ndim and names in (None, list(level.names)):
            return group, level
    return place.parent, None


def _ome_tags(level: ome.LevelMetadata, axes: Axes, foreign: bool) -> dict[str, Any]:
    """Tags from OME's metadata. A store of ours has its own tags, which say more exactly."""
    dims = output_dims(axes)
    calibration = {
        dim: level.calibration[merged[0]]
        for dim, merged in dims.items()
        if len(merged) == 1 and level.calibration[merged[0]]
    }
    tags = {
        "calibration": calibration,
        "channels": list(level.channels)
        if len(level.channels) == axes.channels and foreign
        else None,
        "title": level.name if foreign and level.name != "image" else None,
    }
    return {key: value for key, value in tags.items() if value}


def _alpha(
    axes: Axes,
    coords: dict[str, Coordinate],
    tags: dict[str, Any],
    own: dict[str, Any] | None,
    level: ome.LevelMetadata | None,
    declared: bool | None,
) -> tuple[int | None, bool]:
    """The opacity channel, and whether it is a guess."""
    if declared is not None:
        return find_alpha(axes, None, declared), False
    if own and own.get("channels") == axes.channels:
        return (own["alpha"] if own.get("alpha") in range(axes.channels) else None), False
    if level is not None:
        # In microscopy a channel called "A" is a stain like any other.
        stains = [str(channel.get("label")).casefold() for channel in tags.get("channels", ())]
        return (stains.index("alpha") if "alpha" in stains else None), False
    return datasets.labelled_alpha(axes, coords, None)


def _parts(root: Path, place: PurePosixPath, coords: list[PurePosixPath]) -> tuple[str, ...]:
    if place == nodes.ROOT:
        return tuple(storage.entries(root))
    metadata = [
        group / name
        for group in place.parents
        for name in storage.entries(root / group)
        if name in nodes.METADATA_FILES
    ]
    return tuple(sorted(str(part) for part in (place, *coords, *metadata)))


def _read_memory(array: Any, axes: Axes) -> int:
    chunk = prod(array.chunks) * array.dtype.itemsize
    in_frame = [axis for axis in range(array.ndim) if axis not in axes.leading]
    chunks = prod(-(-array.shape[axis] // array.chunks[axis]) for axis in in_frame)
    # Each chunk in flight is held both encoded and decoded.
    memory = 2 * chunk * min(chunks, _CHUNKS_AT_ONCE)
    if array.shards:
        # zarr gathers a shard's part of the window, encoded and decoded, before it copies it
        # out. Of a huge shard it fetches only the chunks that the window needs.
        sides = (min(array.shards[axis], 4096) for axis in in_frame)
        memory += 2 * prod(sides) * array.dtype.itemsize
    return memory
