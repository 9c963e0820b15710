"""SHA-256 of what is stored, in forms that ``sha256sum`` reproduces."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path

from bigenhance._storage import objects, parallel, storage
from bigenhance._storage.versions import Version

_WORTH_REMEMBERING = 2**22  # bytes


def digest_of_lines(lines: Iterable[str]) -> str:
    return hashlib.sha256(os.fsencode("".join(f"{line}\n" for line in lines))).hexdigest()


def file_digest(path: Path, algorithm: str = "sha256") -> str:
    digest = hashlib.new(algorithm, usedforsecurity=False)
    with storage.open_file(path, objects.RUN) as file:
        storage.expect(file, [(0, file.seek(0, os.SEEK_END))])
        file.seek(0)
        while block := file.read(2**19):
            digest.update(block)
    return digest.hexdigest()


def whole_digest(digests: Mapping[str, str]) -> str:
    """From the digests of a listing's files, a file's own, or that of a folder's lines."""
    if "" in digests:
        return digests[""]
    return digest_of_lines(f"{digest}  {name}" for name, digest in digests.items())


def digest_at(place: Path) -> str | None:
    """The digest of a file or a folder, or None if there is none. A large one is read only once."""
    if not (files := storage.listing(place)):
        return None
    large = sum(size for size, _ in files.values()) >= _WORTH_REMEMBERING
    ordered = tuple((name, files[name]) for name in sorted(files, key=os.fsencode))
    return (_digest if large else _digest.__wrapped__)(place, storage.real(place), ordered)


@lru_cache(maxsize=16)
def _digest(place: Path, real: str, files: tuple[tuple[str, Version], ...]) -> str:
    """The real path and the versions are given so that a change to them is a new cache entry."""
    names = [name for name, _ in files]
    digests = parallel.thread_map(lambda name: file_digest(storage.below(place, name)), names)
    return whole_digest(dict(zip(names, digests, strict=True)))
