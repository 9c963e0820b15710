"""Telling a zarr store from a plain folder, without loading zarr."""

from pathlib import Path

from bigenhance._storage import storage

METADATA_NAMES = ("zarr.json", ".zarray", ".zgroup")


def has_metadata(folder: Path) -> bool:
    """Whether a folder is a zarr array or group."""
    return any(storage.is_file(folder / name) for name in METADATA_NAMES)


def is_store(folder: Path) -> bool:
    """Whether a folder is a zarr store. A ``.zarr`` name counts, even if damaged or unwritten."""
    return folder.suffix.lower() == ".zarr" or has_metadata(folder)
