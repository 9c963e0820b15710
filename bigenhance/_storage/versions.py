"""Ties each read to the version of the input that was planned.

Comparing listings before and after a run is not enough: an object that is replaced and then put
back has its old ETag again. So ``storage`` reports the version of each file that it opens.
"""

import hashlib
import os
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from bigenhance._errors import BigenhanceError

# A file's size, and a stamp that changes when the file does.
Version: TypeAlias = tuple[int, str]
# Takes a file's path, and its version or None if it is absent.
Observer: TypeAlias = Callable[[str, Version | None], None]

_HASH = 8  # bytes
_observer: ContextVar[Observer | None] = ContextVar("versions", default=None)
_enforced: ContextVar["Versions | None"] = ContextVar("planned", default=None)
# Inputs of which this worker was found to have its own true copy, whose stamps are not the planned.
copied_inputs: set[str] = set()


class InputChanged(BigenhanceError):
    """A file is not the version that was planned."""


@dataclass(frozen=True)
class Versions:
    """The planned versions of an input's files, in 16 bytes each."""

    root: str
    table: bytes  # sorted pairs of hashes: of a path below the root, and of its version
    complete: bool  # whether any other file below the root is a change, as in a zarr store
    copy: Path | None = None  # of a root that is one object, on a disk that workers may share

    @classmethod
    def of(cls, root: Path, files: Mapping[str, Version], complete: bool = False) -> "Versions":
        pairs = (_hash(name) + _version_hash(version) for name, version in files.items())
        return cls(str(root), b"".join(sorted(pairs)), complete)

    def check(self, path: str, version: Version | None) -> None:
        """Raise if a file of the input has another version than the planned one."""
        if (name := _name_below(self.root, path)) is None or self.root in copied_inputs:
            return
        if planned := self._planned(name):
            changed = version is None or _version_hash(version) != planned
        else:
            changed = self.complete and version is not None
        if changed:
            raise InputChanged(f"{path} changed during the run")

    def has(self, path: str, version: Version) -> bool:
        name = _name_below(self.root, path)
        return name is not None and self._planned(name) == _version_hash(version)

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """Within this, opening a file of the input raises if the file has changed."""
        token = _enforced.set(self)
        try:
            with observed(self.check):
                yield
        finally:
            _enforced.reset(token)

    def _planned(self, name: str) -> bytes | None:
        key, starts = _hash(name), range(0, len(self.table), 2 * _HASH)
        at = starts.step * bisect_left(starts, key, key=lambda at: self.table[at : at + _HASH])
        pair = self.table[at : at + 2 * _HASH]
        return pair[_HASH:] if pair.startswith(key) else None


def are_enforced() -> bool:
    return _enforced.get() is not None


def is_planned(place: Path, version: Version) -> bool:
    """Whether this is a file of the input whose versions are enforced here, as it was planned."""
    planned = _enforced.get()
    return planned is not None and planned.has(str(place), version)


def planned_copy(place: Path) -> Path | None:
    planned = _enforced.get()
    return planned.copy if planned and planned.root == str(place) else None


def are_same(one: Version | None, other: Version) -> bool:
    return one is not None and _version_hash(one) == _version_hash(other)


@contextmanager
def observed(observer: Observer) -> Iterator[None]:
    """Report each file that ``storage`` opens here, outside any nested block."""
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)


def report(place: Path, version: Callable[[], Version | None]) -> None:
    if observer := _observer.get():
        observer(str(place), version())


def _name_below(root: str, path: str) -> str | None:
    rest = path[len(root) :].replace(os.sep, "/")
    if not path.startswith(root) or not (rest[:1] in ("", "/") or root.endswith(("/", os.sep))):
        return None
    return "/".join(part for part in rest.split("/") if part not in ("", "."))


def _version_hash(version: Version) -> bytes:
    # Stores differ in whether a listing quotes an ETag as a header does.
    size, stamp = version[0], version[1].removeprefix("W/").strip('"')
    return _hash(f"{size} {stamp}")


def _hash(text: str) -> bytes:
    return hashlib.blake2b(os.fsencode(text), digest_size=_HASH).digest()
