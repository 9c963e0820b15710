"""Finds absent and damaged chunks without decompressing any."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from bigenhance._errors import InputError
from bigenhance._formats.axes import infer_axes
from bigenhance._formats.base import Part
from bigenhance._formats.faults import cause_of, raise_unless_damage, reading_header
from bigenhance._formats.zarr import ome
from bigenhance._formats.zarr.chunks import ABSENT, ShardIndex, checked
from bigenhance._formats.zarr.nodes import dimension_names, open_node
from bigenhance._numerics.windows import Window
from bigenhance._storage import parallel, storage


def absent_chunks(folder: Path) -> tuple[int, int]:
    """How many of an array's chunks are not stored, and how many it has."""
    with reading_header(folder):
        array = open_node(folder)
        if array is None:
            raise InputError("the zarr array is gone")
        grid, index = _grid(array.shape, array.chunks), ShardIndex.of(array)
        files = dict(_chunk_files(folder, array))

        def in_shard(name: str) -> int:
            assert index
            inside = _inside(grid, index, files[name])
            # A damaged shard counts as stored; reading it reports the damage.
            with suppress(ValueError), storage.open_file(folder / name, index.first) as file:
                return int(np.count_nonzero(index.read(file)[inside][..., 0] != ABSENT))
            return prod(part.stop for part in inside)

        stored = sum(parallel.thread_map(in_shard, files)) if index else len(files)
        return prod(grid) - stored, prod(grid)


def stored_parts(root: Path) -> list[Part]:
    try:
        with _as_damage():
            metadata = json.loads(storage.read_bytes(root / "zarr.json"))
            levels = ome.level_paths(metadata["attributes"])
            # Only the consolidated metadata still lists a node that has been deleted.
            nodes = (metadata.get("consolidated_metadata") or {}).get("metadata", {})
    except InputError as error:
        return [("zarr.json", partial(_fail, str(error)))]
    parts: list[Part] = []
    for name in dict.fromkeys([*levels, *nodes]):
        try:
            with _as_damage():
                if (node := open_node(root / name)) is None:
                    raise FileNotFoundError
                if isinstance(node, zarr.Array):
                    parts += (_shards if name in levels else _coordinate)(root, name, node)
        except InputError as error:
            parts.append((f"{name}: metadata", partial(_fail, str(error))))
    return parts


def _chunk_files(folder: Path, array: Any) -> Iterator[tuple[str, list[int]]]:
    """Each chunk or shard file with its grid position. Skips strays and any outside the array."""
    grid = _grid(array.shape, array.shards or array.chunks)
    key = re.escape(array.metadata.encode_chunk_key((0,) * array.ndim))
    pattern = re.compile(key.replace("0", "(0|[1-9][0-9]*)"))
    for name in storage.listing(folder):
        if match := pattern.fullmatch(name):
            position = [int(at) for at in match.groups()]
            if all(at < count for at, count in zip(position, grid, strict=True)):
                yield name, position


def _grid(shape: tuple[int, ...], piece: tuple[int, ...]) -> list[int]:
    return [-(-length // side) for length, side in zip(shape, piece, strict=True)]


def _inside(grid: list[int], index: ShardIndex, position: list[int]) -> tuple[slice, ...]:
    """The slots of a shard that lie within the array."""
    axes = zip(grid, index.counts, position, strict=True)
    return tuple(slice(min(count, total - at * count)) for total, count, at in axes)


def _shards(root: Path, name: str, array: Any) -> Iterator[Part]:
    axes = infer_axes(array.shape, dimension_names(array), None)
    grid, index = _grid(array.shape, array.chunks), ShardIndex.of(array)
    if index is None:
        raise ValueError("the array has no shards")
    for frame in range(axes.frames):
        for window in Window.whole(axes.image).split(array.shards[-2:]):
            corner = [
                at if isinstance(at, int) else at.start or 0 for at in axes.index(frame, window)
            ]
            position = [at // side for at, side in zip(corner, array.shards, strict=True)]
            file = root / name / array.metadata.encode_chunk_key(tuple(position))
            yield (
                f"{name}: frame {frame}, rows {window.top}:{window.bottom}, "
                f"columns {window.left}:{window.right}",
                partial(_check_shard, file, index, _inside(grid, index, position)),
            )


def _coordinate(root: Path, name: str, array: Any) -> Iterator[Part]:
    for position in np.ndindex(*_grid(array.shape, array.chunks)):
        file = root / name / array.metadata.encode_chunk_key(position)
        yield f"{name}: values", partial(_check_chunk, file)


def _check_shard(place: Path, index: ShardIndex, inside: tuple[slice, ...]) -> None:
    with _as_damage(), storage.open_file(place, index.first) as file:
        slots = sorted(index.read(file)[inside].reshape(-1, 2).tolist())
        if absent := sum(offset == ABSENT for offset, _ in slots):
            raise InputError(f"is missing {absent} of its {len(slots)} chunks")
        storage.expect(file, ((offset, offset + length) for offset, length in slots))
        for offset, length in slots:
            checked(index.chunk(file, offset, length))


def _check_chunk(place: Path) -> None:
    with _as_damage():
        checked(storage.read_bytes(place))


def _fail(message: str) -> None:
    raise InputError(message)


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise InputError("is missing") from None
    except InputError:
        raise
    except Exception as error:
        raise_unless_damage(error, "the store")
        raise InputError(f"is damaged ({cause_of(error)})") from None
