"""Writes pieces of one local file in place, so that many tasks can share it."""

import os
from collections.abc import Iterable
from io import FileIO
from pathlib import Path
from typing import BinaryIO

from bigenhance._storage import receipts, storage
from bigenhance._storage.receipts import Receipt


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


def joined(path: Path, pieces: Iterable[Receipt]) -> Receipt | None:
    """The whole file's receipt, with its SHA-256, if it is made of exactly these pieces."""
    ordered = sorted(pieces, key=lambda piece: piece.start or 0)
    if whole := _joined(path, ordered):
        return whole
    forget_cache(path)  # this machine may have read ahead into what another then wrote
    return _joined(path, ordered)


def forget_cache(path: Path) -> None:
    """Make this machine's next reads of a file come from its storage."""
    storage.flush(path)
    if hasattr(os, "posix_fadvise"):
        with path.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _joined(path: Path, pieces: list[Receipt]) -> Receipt | None:
    # One reading serves both, so the digest is of the very bytes that were checked.
    whole = receipts.Checksums(hashed=True)
    with storage.open_file(path) as file:
        for piece in pieces:
            own = receipts.Checksums()
            for block in receipts.blocks(file, piece.piece):
                own.add(block)
                whole.add(block)
            if own.receipt(whole.size - own.size) != piece:
                return None
        return None if file.read(1) else whole.receipt()
