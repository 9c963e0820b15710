"""Globs on any storage. Hidden folders, zarr stores and unfinished work are not entered."""

from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from bigenhance._storage import storage


def split_glob(place: Path) -> tuple[Path, Sequence[str]]:
    """Split a glob into its deepest existing folder, taken literally, and the patterns below it."""
    root = next((parent for parent in place.parents if storage.is_folder(parent)), place.parent)
    return root, place.parts[len(root.parts) :]


def matches(root: Path, patterns: Sequence[str], notices: list[str]) -> Iterator[Path]:
    """The paths that match. ``**`` enters each folder once, however many links lead to it."""
    seen = set()

    def walk(folder: Path, pattern: str, *rest: str) -> Iterator[Path]:
        try:
            found = storage.entries(folder)
        except PermissionError:
            if folder == root or not storage.is_local(folder):  # a token may have just expired
                raise
            notices.append(f"there is no permission to read {folder}, so it is left out")
            return
        if pattern == "**":
            if (visit := (storage.real(folder), len(rest))) in seen:
                return
            seen.add(visit)
            yield from walk(folder, *(rest or ["*"]))
            pattern, rest = "*", ("**", *rest)
        names = [name for name in found if fnmatchcase(name, pattern) and name[0] != "."]
        if not rest:
            yield from (folder / name for name in names)
            return
        # Links come last, so that a folder is known by its own name if it can be.
        for name in sorted(filter(found.get, names), key=lambda n: storage.is_link(folder / n)):
            if not name.lower().endswith((".zarr", ".partial")):
                yield from walk(folder / name, *rest)

    return walk(root, *patterns)
