"""Lets one listing of an object store answer many questions about names.

A listing of the keys that start as a name does tells whether it is a file or a folder, its size
and its ETag, and the same of its sidecars. Within ``snapshot``, such listings are kept.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from bigenhance._storage import s3
from bigenhance._storage.versions import Version

# By name: a file's version, or None for a folder, whose name ends in a slash.
Entries = dict[str, Version | None]


@dataclass
class _Snapshot:
    # By the URL of a folder, and the start of the names that were asked for.
    listings: dict[tuple[str, str], Entries] = field(default_factory=dict)
    folders: dict[str, bool] = field(default_factory=dict)  # whether a URL has any key below it


_current: ContextVar[_Snapshot | None] = ContextVar("snapshot", default=None)


@contextmanager
def snapshot(fresh: bool = False) -> Iterator[None]:
    """Within this, a name is looked up once, and later changes to it are not seen, even our own.

    It continues any snapshot around it, unless it is ``fresh``. Disks are not affected.
    """
    token = _current.set((None if fresh else _current.get()) or _Snapshot())
    try:
        yield
    finally:
        _current.reset(token)


def forget() -> None:
    """Drop the listings, since a reply has shown one to be out of date."""
    if current := _current.get():
        current.listings.clear()
        current.folders.clear()


def entries(folder: Path, start: str = "") -> Entries:
    """What is directly in a folder, and has a name that starts so."""
    url = s3.url(folder)
    if (found := _kept(url, start)) is None:
        found = _keep(url, start, dict(s3.under(folder, start, Delimiter="/")))
    return {name: file for name, file in found.items() if name.startswith(start)}


def listed_version(place: Path) -> Version | None:
    """An object's version, if a kept listing has it. This makes no request."""
    folder, _, name = s3.url(place).rpartition("/")
    return (_kept(folder, name) or {}).get(name)


def version(place: Path) -> Version | None:
    """An object's version, or None if there is no such object."""
    found = _around(place)
    return s3.head(place) if found is None else found.get(s3.url(place).rpartition("/")[2])


def may_be_folder(place: Path) -> bool:
    """False is certain. But some stores go on listing a folder after its last key has gone."""
    found = _around(place)
    return found is None or f"{s3.url(place).rpartition('/')[2]}/" in found


def is_folder(place: Path) -> bool:
    if not may_be_folder(place):
        return False
    url, known = s3.url(place), (_current.get() or _Snapshot()).folders
    if url not in known:
        known[url] = next(s3.under(place, MaxKeys=1), None) is not None
    return known[url]


def _around(place: Path) -> Entries | None:
    """A listing that would have this name. None outside a snapshot, or if it would be long."""
    folder, _, name = s3.url(place).rpartition("/")
    if _current.get() is None or folder.endswith("/"):  # a bucket is in no folder
        return None
    if (found := _kept(folder, name)) is not None:
        return found
    page = s3.beside(place)
    return page if page is None else _keep(folder, name, page)


def _kept(folder: str, start: str) -> Entries | None:
    if (current := _current.get()) is None or folder.endswith("/"):
        return None
    for length in range(len(start) + 1):
        if (found := current.listings.get((folder, start[:length]))) is not None:
            return found
    above, _, name = folder.rpartition("/")
    outer = _kept(above, name)
    return {} if outer is not None and f"{name}/" not in outer else None


def _keep(folder: str, start: str, found: Entries) -> Entries:
    if current := _current.get():
        current.listings[folder, start] = found
    return found
