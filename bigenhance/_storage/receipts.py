"""The size and checksum of each file that is written, so that it can be checked later."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

_BLOCK = 2**19


@dataclass(frozen=True, slots=True)
class Receipt:
    """Of a whole file; or, with ``start``, of a piece of one, which is named ``FILE/START``."""

    size: int
    crc32: int
    start: int | None = None
    sha256: str = field(default="", compare=False)  # if a manifest will list the file
    unflushed: bool = field(default=False, compare=False)  # if the driver must force it to disk

    @classmethod
    def of(cls, file: BinaryIO, piece: range | None = None, hashed: bool = False) -> "Receipt":
        checksums = Checksums(hashed)
        for block in blocks(file, piece):
            checksums.add(block)
        return checksums.receipt(piece.start if piece else None)

    def __reduce__(self) -> tuple[object, ...]:
        # Several times as fast as a data class's own way, and an output may have a million.
        return Receipt, (self.size, self.crc32, self.start, self.sha256, self.unflushed)

    @property
    def piece(self) -> range | None:
        return None if self.start is None else range(self.start, self.start + self.size)

    def file(self, place: Path) -> Path:
        """The file that holds what this receipt's ``place`` names."""
        return place.parent if self.piece else place


class Checksums:
    """A receipt in the making."""

    def __init__(self, hashed: bool = False) -> None:
        self.size = self._crc = 0
        self._digest = hashlib.sha256() if hashed else None

    def add(self, block: bytes) -> None:
        from imagecodecs import deflate_crc32  # many times as fast as zlib's

        self.size, self._crc = self.size + len(block), deflate_crc32(block, self._crc)
        if self._digest:
            self._digest.update(block)

    def receipt(self, start: int | None = None) -> Receipt:
        digest = self._digest.hexdigest() if self._digest else ""
        return Receipt(self.size, self._crc, start, digest)


def blocks(file: BinaryIO, piece: range | None = None) -> Iterator[bytes]:
    """The content of a file, or of a piece of it."""
    at = file.seek(piece.start if piece else 0)
    while block := file.read(min(_BLOCK, piece.stop - at) if piece else _BLOCK):
        at += len(block)
        yield block


class _Collector(NamedTuple):
    found: dict[Path, Receipt]
    hashed: Path | None


_collecting: ContextVar[_Collector | None] = ContextVar("receipts", default=None)


@contextmanager
def collected(hashed: Path | None = None) -> Iterator[dict[Path, Receipt]]:
    """Collect a receipt for each file that ``storage`` writes here, outside any nested block.

    Whole files in the folder ``hashed`` also get their SHA-256, while they are still in memory.
    """
    token = _collecting.set(collector := _Collector({}, hashed))
    try:
        yield collector.found
    finally:
        _collecting.reset(token)


def note(place: Path, content: BinaryIO, piece: range | None = None) -> None:
    if (collector := _collecting.get()) is None:
        return
    if piece:
        collector.found[place / str(piece.start)] = Receipt.of(content, piece)
    else:
        collector.found[place] = Receipt.of(content, hashed=place.parent == collector.hashed)
