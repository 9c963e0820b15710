"""Writes a zarr output: one store that is both OME-Zarr 0.5 and an xarray dataset."""

import json
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.core.buffer.cpu import Buffer
from zarr.storage import MemoryStore

from bigenhance._formats import cf
from bigenhance._formats.axes import BAND_NAMES
from bigenhance._formats.base import (
    Coordinate,
    Details,
    Header,
    Options,
    Round,
    Samples,
    Sink,
    check_tile,
)
from bigenhance._formats.datasets import with_labels
from bigenhance._formats.masks import halved
from bigenhance._formats.record import RECORD_BYTES, write_json
from bigenhance._formats.tags import PRIMARIES
from bigenhance._formats.zarr import layout, ome
from bigenhance._formats.zarr.chunks import Chunks, for_numcodecs
from bigenhance._formats.zarr.layout import ArrayLayout, Reduction, compressors, output_coords
from bigenhance._formats.zarr.nodes import fill_attr
from bigenhance._numerics.windows import Window, count_pieces
from bigenhance._storage import storage

_WARNINGS_LOCK = (
    threading.Lock()
)  # warning filters are global, and threads write outputs side by side
_NODE_BYTES = 4096  # a node's metadata and its consolidated copy, less attributes
_SHARD_COPIES = 2  # for a tile's reduced levels, and a chunk or two being encoded


def plan_sink(
    path: Path, header: Header, details: Details, tile: int, scratch: Path, options: Options
) -> Sink:
    named, source_axes = header, header.axes
    header = replace(header, axes=layout.output_axes(source_axes), bits=None)
    axes, itemsize = header.axes, header.dtype.itemsize
    pixel = axes.channels * itemsize
    tiles, *later = reductions = layout.plan_reductions(axes.image, tile, pixel)
    levels = [tiles.source, *(level for step in reductions for level in step.reduced)]

    coords = output_coords(source_axes, details.coords)
    root_attrs = _root_attrs(header, levels, details, _channels(named, details))
    image_attrs = _image_attrs(details.attrs, coords)

    writer = ZarrWriter(path, header, tiles)
    for z in layout.output_dims(source_axes).get("z", ()):
        stride = prod(source_axes.shape[axis] for axis in source_axes.leading if axis > z)
        writer = replace(writer, depth=source_axes.shape[z], stride=stride)

    rounds = tuple(
        Round(
            name=f"pyramid s{step.reduced[0].number}",
            count=axes.frames * count_pieces(step.source.image, (step.side, step.side)),
            memory=_SHARD_COPIES * pixel * prod(min(n, step.side) for n in step.source.image)
            + _fetch_memory(path, header, step),
            tasks=partial(_pyramid_tasks, path, header, step),
        )
        for step in later
    )
    groups = [f"s{level.number}" for level in levels[1:]]
    nodes = [*groups, *(level.path for level in levels), *coords]  # besides the root
    shards = axes.frames * sum(count_pieces(level.image, level.shard) for level in levels)
    attrs = [root_attrs, image_attrs, *(_as_json(c.attrs) for c in coords.values())]
    shard = pixel * prod(tiles.source.shard)
    return Sink(
        format="zarr",
        header=header,
        writer=writer,
        create=partial(_create, path, header, levels, root_attrs, image_attrs, coords),
        rounds=rounds,
        seal=partial(_seal, path, nodes, root_attrs.get("history")),
        write_memory=_SHARD_COPIES * shard + storage.write_overhead(path, shard),
        size=axes.frames * sum(level.frame_bytes(axes.channels, itemsize) for level in levels)
        + sum(_stored_bytes(c) for c in coords.values())
        + (1 + len(nodes)) * _NODE_BYTES
        + 2 * len(json.dumps(attrs, indent=8))
        + RECORD_BYTES,
        files=1 + len(nodes) + shards + sum(c.values.size > 0 for c in coords.values()),
        stored_frame=writer.stored_frame,
    )


def _fetch_memory(path: Path, header: Header, step: layout.Reduction) -> int:
    return 0 if storage.is_local(path) else _level_chunks(path, header, step.source).read_memory


def _root_attrs(
    header: Header, levels: list[layout.ArrayLayout], details: Details, channels: list[Any]
) -> dict[str, Any]:
    attrs = _as_json(details.dataset_attrs)
    if "provenance" in attrs:
        attrs["source_provenance"] = attrs.pop("provenance")
    attrs["ome"] = ome.describe(
        header, [level.path for level in levels], {**details.tags, "channels": channels}
    )
    attrs[layout.OWN_ATTR] = {
        "channels": header.axes.channels,  # if an edit changes the count, ``alpha`` is ignored
        "alpha": header.alpha,
        "premultiplied": header.premultiplied,
        "tags": _as_json(details.tags),
    }
    if header.alpha_kind != "opacity" or header.passed:
        attrs[layout.OWN_ATTR] |= {"alpha_kind": header.alpha_kind, "passed": list(header.passed)}
    return attrs


def _channels(header: Header, details: Details) -> list[dict[str, Any]]:
    """What viewers are told of each channel. Three colours are RGB unless they may be bands."""
    axes, tags = header.axes, with_labels(details, header.axes).tags
    listed = list(tags.get("channels", ()))
    bands = axes.c is not None and axes.names[axes.c].casefold() in BAND_NAMES
    if not listed and len(header.colours) == 3 and not (bands or "calibration" in tags):
        primaries = dict(zip(header.colours, PRIMARIES.items(), strict=True))
        named = (primaries.get(channel) for channel in range(axes.channels))
        listed = [{"label": one[0], "color": one[1]} if one else {"active": False} for one in named]
    if listed and header.alpha is not None and "channels" not in tags:
        listed[header.alpha]["label"] = "alpha"
    elif listed and header.alpha == len(listed):  # a mask is none of the input's channels
        listed.append({"label": "alpha", "active": False})
    return listed


def _image_attrs(attrs: Mapping[str, Any], coords: dict[str, Coordinate]) -> dict[str, Any]:
    dropped = (*cf.STORAGE_ATTRS, "coordinates")
    kept = {key: value for key, value in _as_json(attrs).items() if key not in dropped}
    bounds = {name for c in coords.values() for name in cf.referenced(c.attrs, "bounds")}
    auxiliary = [name for name, c in coords.items() if c.dims != (name,) and name not in bounds]
    return kept | ({"coordinates": " ".join(sorted(auxiliary))} if auxiliary else {})


def _create(
    path: Path,
    header: Header,
    levels: list[layout.ArrayLayout],
    root_attrs: dict[str, Any],
    image_attrs: dict[str, Any],
    coords: dict[str, Coordinate],
) -> None:
    # zarr probes its store many times for each node, so the metadata is built in memory.
    files: dict[str, Any] = {}
    root = zarr.create_group(MemoryStore(files), zarr_format=3, attributes=root_attrs)
    dtype, nodata = header.dtype, header.nodata
    marked = {} if nodata is None else {"_FillValue": fill_attr(nodata, dtype)}
    for level in levels:
        chunks = _level_chunks(path, header, level)
        root.create_array(
            level.path,
            shape=chunks.shape,
            dtype=dtype,
            shards=chunks.shard,
            chunks=chunks.chunk,
            compressors=layout.compressors(dtype),
            fill_value=chunks.fill,
            dimension_names=header.axes.names,
            attributes=marked if level.number else image_attrs | marked,
        )
    for name, coordinate in coords.items():
        _create_coordinate(root, name, coordinate)
    for name, content in files.items():
        storage.write_bytes(path / name, content.to_bytes())


def _create_coordinate(root: zarr.Group, name: str, coordinate: Coordinate) -> None:
    values, attrs = coordinate.values, _as_json(coordinate.attrs)
    text = values.dtype.kind in "OTU"
    if "_FillValue" in attrs:
        attrs["_FillValue"] = fill_attr(attrs["_FillValue"], values.dtype)
    with _no_specification_warnings():
        array = root.create_array(
            name,
            shape=values.shape,
            dtype=str if text else values.dtype.newbyteorder("="),
            chunks=tuple(max(size, 1) for size in values.shape),
            compressors=layout.compressors(np.dtype(np.uint8)),
            dimension_names=coordinate.dims,
            attributes=attrs,
            config={"write_empty_chunks": True},
        )
        array[...] = values.astype(np.dtypes.StringDType()) if text else values


def _seal(path: Path, nodes: list[str], history: Any, record: Mapping[str, Any]) -> None:
    names = ["zarr.json", *(f"{node}/zarr.json" for node in nodes)]
    files: dict[str, Any] = {n: Buffer.from_bytes(storage.read_bytes(path / n)) for n in names}
    store = MemoryStore(files)
    root = zarr.open_group(store, mode="r+", zarr_format=3, use_consolidated=False)
    earlier = history if isinstance(history, list) else [history]
    lines = [str(line).rstrip("\n") for line in (*earlier, record.get("history")) if line]
    root.update_attributes({"provenance": {}, "history": "\n".join(lines)})
    with _no_specification_warnings():
        zarr.consolidate_metadata(store, zarr_format=3)
    # zarr would copy the record several times, and give each of its numbers a line.
    metadata = json.loads(files["zarr.json"].to_bytes())
    metadata["attributes"]["provenance"] = dict(record)
    write_json(path / "zarr.json", metadata)


@contextmanager
def _no_specification_warnings() -> Iterator[None]:
    """Silence zarr's warnings on consolidated metadata and byte strings, which xarray expects."""
    with _WARNINGS_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="(?s).*Zarr (format 3|V3) specification")
        yield


def _stored_bytes(coordinate: Coordinate) -> int:
    values = coordinate.values
    if values.dtype.kind in "OTU":
        return sum(4 * len(str(text)) + 4 for text in values.flat)
    return values.nbytes


def _as_json(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with NumPy values as the numbers and lists that JSON has."""

    def convert(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    return json.loads(json.dumps(dict(attrs), default=convert))


# --- Writing the tiles and the pyramid ---


@dataclass(frozen=True)
class ZarrWriter:
    """Writes a tile and its reductions. Frames are numbered as in the input."""

    path: Path
    header: Header
    tiles: Reduction
    # The length of the input's z axis, and its stride in frames. In the output, z varies fastest.
    depth: int = 1
    stride: int = 1

    def write(self, frame: int, window: Window, samples: Samples) -> None:
        check_tile(self.header, self.tiles.side, frame, window, samples)
        # A worker that does not share the output's disk would otherwise fill a folder of its own.
        if not storage.is_file(self.path / "zarr.json"):
            raise FileNotFoundError(2, "The zarr output is gone", str(self.path))
        frame = self.stored_frame(frame)
        _store(self.path, self.header, self.tiles.source, frame, window, samples)
        _store_reduced(self.path, self.header, self.tiles, frame, window, samples)

    def stored_frame(self, frame: int) -> int:
        outer, inner = divmod(frame, self.stride)
        outer, z = divmod(outer, self.depth)
        return (outer * self.stride + inner) * self.depth + z


def _pyramid_tasks(path: Path, header: Header, step: Reduction) -> list[Callable[[], None]]:
    return [
        partial(_reduce, path, header, step, frame, window)
        for frame in range(header.axes.frames)
        for window in Window.whole(step.source.image).split((step.side, step.side))
    ]


def _reduce(path: Path, header: Header, step: Reduction, frame: int, window: Window) -> None:
    axes = header.axes
    samples = axes.planes(_level_chunks(path, header, step.source).read(axes.index(frame, window)))
    _store_reduced(path, header, step, frame, window, samples)


def _store_reduced(
    path: Path, header: Header, step: Reduction, frame: int, window: Window, samples: Samples
) -> None:
    for level in step.reduced:
        samples = halved(samples, header)
        window = Window(*((edge + 1) // 2 for edge in window))
        _store(path, header, level, frame, window, samples)


def _store(
    path: Path, header: Header, level: ArrayLayout, frame: int, window: Window, samples: Samples
) -> None:
    _level_chunks(path, header, level).write(header.axes.index(frame, window), samples)


def _level_chunks(path: Path, header: Header, level: ArrayLayout) -> Chunks:
    """A level's chunk layout. Its zarr metadata is made from this, so tasks need not read it."""
    axes, dtype = header.axes, header.dtype
    outer = axes.shape[:-2]
    blank = np.nan if dtype.kind == "f" else 0
    return Chunks(
        folder=path / level.path,
        shape=(*outer, *level.image),
        dtype=dtype.newbyteorder("<"),
        fill=dtype.type(blank if header.nodata is None else header.nodata),
        chunk=(*(1 for _ in outer), *level.chunk),
        shard=(*(n if axis == axes.c else 1 for axis, n in enumerate(outer)), *level.shard),
        key="c" + "/{}" * len(axes.shape),
        compressor=for_numcodecs(compressors(dtype)[0].to_dict()),
        checksum=True,
    )
