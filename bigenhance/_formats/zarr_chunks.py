"""Moves a window between an array and its chunks, in the calling thread.

zarr sends every chunk through one event loop and copies it several times, which leaves cores idle
and costs about as much as the codec. So the usual encodings (C order, one compressor, a checksum,
shards) go straight to numcodecs here. zarr still parses the metadata, and reads everything else.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import IO, Any

import google_crc32c
import numcodecs
import numpy as np

from bigenhance._formats.base import Samples
from bigenhance._formats.record import replacing

_ABSENT = 2**64 - 1  # in a shard's index
_SHUFFLES = {"noshuffle": 0, "shuffle": 1, "bitshuffle": 2}
_COMPRESSORS = ("blosc", "zstd", "gzip")
_Box = Sequence[tuple[int, int]]  # start and stop on each axis
_Index = tuple[int | slice, ...]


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
        """None for an encoding that only zarr knows."""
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
            compressor = _for_numcodecs(codecs[1]) if codecs[1:] else None
        if compressor and compressor["id"] not in _COMPRESSORS:
            return None
        key = array.metadata.encode_chunk_key((0,) * array.ndim).replace("0", "{}")
        fill = 0 if array.fill_value is None else array.fill_value
        return cls(
            folder, array.shape, dtype, fill, array.chunks, array.shards, key, compressor, checksum
        )

    def read(self, index: _Index) -> Samples:
        box = self._box(index)
        out = np.empty([stop - start for start, stop in box], self.dtype.newbyteorder("="))
        for place, part in _cut(box, self.shard or self.chunk):
            try:
                file = (self.folder / self.key.format(*place)).open("rb")
            except FileNotFoundError:
                if not self.folder.exists():
                    raise
                out[_within(part, box)] = self.fill
                continue
            with file:
                for piece, stored in self._stored(file, part):
                    out[_within(piece, box)] = (
                        self.fill
                        if stored is None
                        else self._decode(stored)[_offsets(piece, self.chunk)]
                    )
        return out[tuple(slice(None) if isinstance(at, slice) else 0 for at in index)]

    def write(self, index: _Index, samples: Samples) -> None:
        """Store all that the array has of one shard. Even blank chunks are written, so that a
        missing one always means damage."""
        assert self.shard
        box = self._box(index)
        samples = samples.reshape([stop - start for start, stop in box])
        [(place, _)] = _cut(box, self.shard)
        table = np.full((*self._in_shard, 2), _ABSENT, "<u8")
        path = self.folder / self.key.format(*place)
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as unfinished, unfinished.open("wb") as file:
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

    def _box(self, index: _Index) -> _Box:
        return [
            at.indices(length)[:2] if isinstance(at, slice) else (at, at + 1)
            for at, length in zip(index, self.shape, strict=True)
        ]

    @property
    def _in_shard(self) -> list[int]:
        return [outer // inner for outer, inner in zip(self.shard or (), self.chunk, strict=True)]

    def _slot(self, position: Sequence[int]) -> tuple[int, ...]:
        return tuple(at % count for at, count in zip(position, self._in_shard, strict=True))

    def _stored(self, file: IO[bytes], part: _Box) -> Iterator[tuple[_Box, bytes | None]]:
        """The encoded chunks of a file that ``part`` touches."""
        if self.shard is None:
            yield part, file.read()
            return
        end = file.seek(0, 2) - 16 * prod(self._in_shard) - 4
        file.seek(max(end, 0))
        table = np.frombuffer(_checked(file.read()), "<u8").reshape(*self._in_shard, 2)
        for position, piece in _cut(part, self.chunk):
            offset, length = table[self._slot(position)].tolist()
            if offset == _ABSENT:
                yield piece, None
            elif offset + length > end:
                raise ValueError("a shard is cut short")
            else:
                file.seek(offset)
                yield piece, file.read(length)

    def _decode(self, stored: bytes) -> Samples:
        if self.checksum:
            stored = _checked(stored)
        if self.compressor:
            if self.compressor["id"] == "blosc":
                check_blosc_length(stored[:16], len(stored))
            stored = numcodecs.get_codec(self.compressor).decode(stored)
        return np.frombuffer(stored, self.dtype).reshape(self.chunk)


def check_blosc_length(header: bytes, length: int) -> None:
    """Blosc trusts the length in a chunk's header, so a cut chunk decodes to stray memory."""
    if length < max(int.from_bytes(header[12:16], "little"), 16):
        raise ValueError("a chunk is cut short")


def _names(codecs: Sequence[dict[str, Any]]) -> list[str]:
    return [codec["name"] for codec in codecs]


def _order(codec: dict[str, Any]) -> Any:
    return ">" if codec.get("configuration", {}).get("endian") == "big" else "<"


def _for_numcodecs(codec: dict[str, Any]) -> dict[str, Any]:
    keys = dict(codec.get("configuration", {}))
    if codec["name"] == "blosc":
        keys["shuffle"] = _SHUFFLES[keys["shuffle"]]
    return {**keys, "id": codec["name"]}


def _crc(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")


def _checked(stored: bytes) -> bytes:
    data = stored[:-4]
    if _crc(data) != stored[-4:]:
        raise ValueError("the stored checksum does not match")
    return data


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
