"""Telling a zarr store from a plain folder, without loading zarr."""

from pathlib import Path

from bigenhance._storage import storage

MARKS = ("zarr.json", ".zarray", ".zgroup")


def is_marked(folder: Path) -> bool:
    """Whether a folder is a zarr array or group."""
    return any(storage.is_file(folder / mark) for mark in MARKS)


def is_store(folder: Path) -> bool:
    """Whether a folder is a zarr store. A ``.zarr`` name counts, even if damaged or unwritten."""
    return folder.suffix.lower() == ".zarr" or is_marked(folder)
