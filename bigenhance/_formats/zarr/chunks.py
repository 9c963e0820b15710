"""Moves a window between an array and its chunks, in the calling thread.

zarr sends every chunk through one event loop and copies it several times, which leaves cores idle
and costs about as much as the codec. So the usual encodings (C order, one compressor, a checksum,
shards) go straight to numcodecs here. zarr still parses the metadata, and reads everything else.

tensorstore and zarrs could replace this, but each is over a tenth slower both ways (``chunks`` in
the benchmarks). They would also bypass ``storage``, which takes a receipt for every file written.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from io import SEEK_END
from itertools import product
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import google_crc32c
import numcodecs
import numpy as np

from bigenhance._formats.base import ArrayIndex, Samples
from bigenhance._storage import parallel, storage

ABSENT = 2**64 - 1  # in a shard's index
_RESIDUE = 0x48674BC7  # the CRC-32C of any data that ends in its own; this saves a copy
_SHUFFLES = {"noshuffle": 0, "shuffle": 1, "bitshuffle": 2}
_COMPRESSORS = ("blosc", "zstd", "gzip")
_Box = Sequence[tuple[int, int]]  # start and stop on each axis


@dataclass(frozen=True)
class ShardIndex:
    """The table in a shard that gives each chunk's offset and length."""

    counts: tuple[int, ...]  # chunks in a shard along each axis
    at_end: bool = True
    checksum: bool = True
    order: str = "<"

    @classmethod
    def of(cls, array: Any) -> "ShardIndex | None":
        if not array.shards:
            return None
        keys = array.metadata.to_dict()["codecs"][0]["configuration"]
        codecs, at_end = keys["index_codecs"], keys["index_location"] == "end"
        counts = _counts(array.shards, array.chunks)
        return cls(counts, at_end, "crc32c" in _names(codecs), _order(codecs[0]))

    @property
    def size(self) -> int:
        return 16 * prod(self.counts) + 4 * self.checksum

    @property
    def first(self) -> int:
        """The ``first`` argument of ``storage.open_file`` that prefetches the index."""
        return -self.size if self.at_end else self.size

    def read(self, file: BinaryIO) -> Samples:
        if (rest := file.seek(0, SEEK_END) - self.size) < 0:
            raise ValueError("a shard is cut short")
        file.seek(rest if self.at_end else 0)
        data = file.read(self.size)
        table = np.frombuffer(checked(data) if self.checksum else data, f"{self.order}u8")
        return table.reshape(*self.counts, 2)

    def chunk(self, file: BinaryIO, offset: int, length: int) -> bytes:
        if offset + length > file.seek(0, SEEK_END) - self.size * self.at_end:
            raise ValueError("a shard is cut short")
        file.seek(offset)
        return file.read(length)


@dataclass(frozen=True)
class Chunks:
    folder: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]  # as stored
    fill: Any
    chunk: tuple[int, ...]
    shard: tuple[int, ...] | None
    key: str  # a file's name, with ``{}`` for each index
    compressor: dict[str, Any] | None  # for numcodecs
    checksum: bool

    @classmethod
    def of(cls, folder: Path, array: Any) -> "Chunks | None":
        """The chunk layout of a zarr array, or None if only the zarr library can decode it."""
        stored = array.metadata.to_dict()
        dtype, checksum = array.dtype, False
        if stored["zarr_format"] == 2:
            compressor = array.compressors[0].get_config() if array.compressors else None
            if stored["order"] != "C" or array.filters:
                return None
        else:
            codecs = list(stored["codecs"])
            if _names(codecs) == ["sharding_indexed"]:
                shards = codecs[0]["configuration"]
                index = shards["index_codecs"]
                usual = _names(index) == ["bytes", "crc32c"] and _order(index[0]) == "<"
                if not usual or shards["index_location"] != "end":
                    return None
                codecs = list(shards["codecs"])
            if checksum := codecs[-1]["name"] == "crc32c":
                codecs.pop()
            if codecs[0]["name"] != "bytes" or len(codecs) > 2:
                return None
            dtype = dtype.newbyteorder(_order(codecs[0]))
            compressor = for_numcodecs(codecs[1]) if codecs[1:] else None
        if compressor and compressor["id"] not in _COMPRESSORS:
            return None
        key = array.metadata.encode_chunk_key((0,) * array.ndim).replace("0", "{}")
        fill = 0 if array.fill_value is None else array.fill_value
        return cls(
            folder, array.shape, dtype, fill, array.chunks, array.shards, key, compressor, checksum
        )

    @property
    def read_memory(self) -> int:
        """Bytes that a read holds besides its result."""
        memory = 3 * prod(self.chunk) * self.dtype.itemsize
        if storage.is_local(self.folder):
            return memory
        shard = prod(self.shard) * self.dtype.itemsize if self.shard else 0
        return parallel.THREADS * (memory + min(2 * shard, storage.read_overhead(self.folder)))

    def read(self, index: ArrayIndex) -> Samples:
        box = _box(index, self.shape)
        out = np.empty([stop - start for start, stop in box], self.dtype.newbyteorder("="))
        read, files = partial(self._read_file, out, box), _cut(box, self.shard or self.chunk)
        local = storage.is_local(self.folder)
        found = list(map(read, files)) if local else parallel.thread_map(read, files)
        if not all(found) and not storage.is_folder(self.folder):
            raise FileNotFoundError(2, "The zarr array is gone", str(self.folder))
        return out[tuple(slice(None) if isinstance(at, slice) else 0 for at in index)]

    def write(self, index: ArrayIndex, samples: Samples) -> None:
        """Write one whole shard, as far as the array reaches. Even blank chunks are written, so a
        missing one always means damage."""
        assert self.shard
        box = _box(index, self.shape)
        samples = samples.reshape([stop - start for start, stop in box])
        [(place, _)] = _cut(box, self.shard)
        table = np.full((*self._in_shard, 2), ABSENT, "<u8")
        path = self.folder / self.key.format(*place)
        storage.make_folder(path.parent)
        with storage.replacing(path) as unfinished, unfinished.open("wb") as file:
            for position, piece in _cut(box, self.chunk):
                part = samples[_within(piece, box)]
                if part.shape != self.chunk:
                    part, inner = np.full(self.chunk, self.fill, self.dtype), part
                    part[_offsets(piece, self.chunk)] = inner
                stored = numcodecs.get_codec(self.compressor).encode(
                    np.ascontiguousarray(part, self.dtype)
                )
                table[self._slot(position)] = file.tell(), len(stored) + 4
                file.writelines((stored, _crc(stored)))
            file.writelines((table.tobytes(), _crc(table.tobytes())))

    @property
    def _in_shard(self) -> tuple[int, ...]:
        assert self.shard
        return _counts(self.shard, self.chunk)

    def _slot(self, position: Sequence[int]) -> tuple[int, ...]:
        return tuple(at % count for at, count in zip(position, self._in_shard, strict=True))

    def _read_file(self, out: Samples, box: _Box, cell: tuple[tuple[int, ...], _Box]) -> bool:
        """Fill one file's share of ``out``, and say whether the file exists."""
        place, part = cell
        try:
            for piece, stored in self._stored(self.folder / self.key.format(*place), part):
                out[_within(piece, box)] = (
                    self.fill
                    if stored is None
                    else self._decode(stored)[_offsets(piece, self.chunk)]
                )
        except FileNotFoundError:
            out[_within(part, box)] = self.fill
            return False
        return True

    def _stored(self, path: Path, part: _Box) -> Iterator[tuple[_Box, bytes | None]]:
        """The encoded chunks of a file that ``part`` touches."""
        if self.shard is None:
            yield part, storage.read_bytes(path)
            return
        index = ShardIndex(self._in_shard)
        with storage.open_file(path, index.first) as file:
            table = index.read(file)
            slots = [(table[self._slot(at)].tolist(), box) for at, box in _cut(part, self.chunk)]
            slots.sort()  # so that an object is fetched from front to back
            storage.expect(file, ((at, at + n) for (at, n), _ in slots if at != ABSENT))
            for (offset, length), piece in slots:
                yield piece, None if offset == ABSENT else index.chunk(file, offset, length)

    def _decode(self, stored: bytes) -> Samples:
        data = checked(stored) if self.checksum else stored
        if self.compressor:
            if self.compressor["id"] == "blosc":
                _check_blosc_length(stored[:16], len(data))
            data = numcodecs.get_codec(self.compressor).decode(data)
        return np.frombuffer(data, self.dtype).reshape(self.chunk)


def check_blosc_lengths(folder: Path, array: Any, index: ArrayIndex) -> None:
    """Raise if a Blosc chunk that the zarr library is about to decode is cut short."""
    outermost = type(array.compressors[-1]).__name__ if array.compressors else ""
    if array.shards or "Blosc" not in outermost:  # a cut shard fails on its index
        return
    for position, _ in _cut(_box(index, array.shape), array.chunks):
        key = array.metadata.encode_chunk_key(position)
        with suppress(FileNotFoundError), storage.open_file(folder / key, 16) as file:
            _check_blosc_length(file.read(16), file.seek(0, SEEK_END))


def _check_blosc_length(header: bytes, length: int) -> None:
    """Blosc trusts the length in a chunk's header, so a cut chunk decodes to stray memory."""
    if length < max(int.from_bytes(header[12:16], "little"), 16):
        raise ValueError("a chunk is cut short")


def _counts(shard: Sequence[int], chunk: Sequence[int]) -> tuple[int, ...]:
    return tuple(outer // inner for outer, inner in zip(shard, chunk, strict=True))


def _names(codecs: Sequence[dict[str, Any]]) -> list[str]:
    return [codec["name"] for codec in codecs]


def _order(codec: dict[str, Any]) -> Any:
    return ">" if codec.get("configuration", {}).get("endian") == "big" else "<"


def for_numcodecs(codec: dict[str, Any]) -> dict[str, Any]:
    keys = dict(codec.get("configuration", {}))
    if codec["name"] == "blosc":
        keys["shuffle"] = _SHUFFLES[keys["shuffle"]]
    return {**keys, "id": codec["name"]}


def _crc(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")


def checked(stored: bytes) -> memoryview:
    if len(stored) <= 4 or google_crc32c.value(stored) != _RESIDUE:
        raise ValueError("the stored checksum does not match")
    return memoryview(stored)[:-4]


def _box(index: ArrayIndex, shape: Sequence[int]) -> _Box:
    return [
        at.indices(length)[:2] if isinstance(at, slice) else (at, at + 1)
        for at, length in zip(index, shape, strict=True)
    ]


def _cut(box: _Box, sides: Sequence[int]) -> Iterator[tuple[tuple[int, ...], _Box]]:
    """Each grid position that a box touches, with its share of the box."""
    axes = [
        [(i, (max(start, i * n), min(stop, (i + 1) * n))) for i in range(start // n, -(-stop // n))]
        for (start, stop), n in zip(box, sides, strict=True)
    ]
    for cell in product(*axes):
        yield tuple(i for i, _ in cell), [span for _, span in cell]


def _within(part: _Box, box: _Box) -> tuple[slice, ...]:
    return tuple(slice(a - at, b - at) for (a, b), (at, _) in zip(part, box, strict=True))


def _offsets(part: _Box, sides: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(a % n, a % n + b - a) for (a, b), n in zip(part, sides, strict=True))
