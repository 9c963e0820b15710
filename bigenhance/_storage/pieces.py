"""Writes pieces of one local file in place, so that many tasks can share it."""

from io import FileIO
from pathlib import Path
from typing import BinaryIO

from bigenhance._storage import receipts, storage


def reserve(path: Path, size: int) -> None:
    """Make a local file for ``updating``, or keep the content of the one that is there."""
    storage.make_folder(path.parent)
    with path.open("ab") as file:
        file.truncate(size)


def updating(path: Path) -> FileIO:
    """Open a local file for ``cache``, ``put_rows`` and ``note_piece``."""
    return open(path, "r+b", buffering=0)


def cache(file: FileIO, span: range) -> None:
    """Read bytes that short writes will soon replace.

    Linux then holds them in large pages, which it fills and flushes about twice as fast.
    """
    block = bytearray(2**17)
    file.seek(span.start)
    for _ in range(len(span) // len(block)):
        file.readinto(block)


def put_rows(file: BinaryIO, offset: int, stride: int, rows: memoryview) -> None:
    """Write each row of an array, ``stride`` bytes after the start of the one before."""
    data, length = rows.cast("B"), rows.nbytes // len(rows)
    for n in range(len(rows)):
        file.seek(offset + n * stride)
        rest = data[n * length : (n + 1) * length]
        while rest:
            rest = rest[file.write(rest) :]


def note_piece(path: Path, file: BinaryIO, piece: range) -> None:
    if piece:
        receipts.note(path, file, piece)
