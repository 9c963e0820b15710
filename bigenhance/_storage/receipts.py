"""The size and checksum of each file that is written, so that it can be checked later."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

_BLOCK = 2**19
_collecting: ContextVar[dict[Path, "Receipt"] | None] = ContextVar("receipts", default=None)


class Receipt(NamedTuple):
    size: int
    crc32: int

    @classmethod
    def of(cls, file: BinaryIO) -> "Receipt":
        from imagecodecs import deflate_crc32  # many times as fast as zlib's

        size = crc = 0
        for block in iter(partial(file.read, _BLOCK), b""):
            size, crc = size + len(block), deflate_crc32(block, crc)
        return cls(size, crc)


@contextmanager
def collected() -> Iterator[dict[Path, Receipt]]:
    """Collect a receipt for each file that ``storage`` writes here, outside any nested block."""
    found: dict[Path, Receipt] = {}
    token = _collecting.set(found)
    try:
        yield found
    finally:
        _collecting.reset(token)


def note(place: Path, content: BinaryIO) -> None:
    if (found := _collecting.get()) is not None:
        found[place] = Receipt.of(content)
