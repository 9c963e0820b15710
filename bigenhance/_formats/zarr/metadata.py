"""Recognises a zarr store, and finds edits to one of our outputs, without importing zarr."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bigenhance._storage import storage

METADATA_NAMES = ("zarr.json", ".zarray", ".zgroup")


def has_metadata(folder: Path) -> bool:
    """Whether a folder is a zarr array or group."""
    return any(storage.is_file(folder / name) for name in METADATA_NAMES)


def is_store(folder: Path) -> bool:
    """Whether a folder is a zarr store. A ``.zarr`` name counts, even if damaged or unwritten."""
    return folder.suffix.lower() == ".zarr" or has_metadata(folder)


# --- What was edited in, or added to, an output ---

ROOT = "zarr.json"
_OURS = re.compile(r"s\d+/zarr\.json|(s\d+/image|(?!s\d+/)[^/]+)/(zarr\.json|c(/\d+)*)")
_PIXELS = re.compile(r"(s\d+/)?image/c/.*")
_CONSOLIDATED = "consolidated_metadata"


def foreign_files(names: Iterable[str]) -> list[str]:
    """The paths in ``names`` that belong to neither a level nor a coordinate of the store."""
    return [name for name in names if name != ROOT and not _OURS.fullmatch(name)]


def root_attributes(store: Path) -> dict[str, Any]:
    """The root attributes, without the record and ``history``, which other programs add to."""
    attributes = _parsed(store / ROOT).get("attributes", {})
    return {key: attributes[key] for key in attributes.keys() - {"provenance", "history"}}


def metadata_digests(store: Path, names: Iterable[str]) -> dict[str, str]:
    """The SHA-256 of each root attribute, and of each named file that is readable metadata."""
    found = {f"{ROOT}#{key}": _canonical(value) for key, value in root_attributes(store).items()}
    for name in names:
        if name != ROOT and not name.startswith(f"{ROOT}#") and not _PIXELS.fullmatch(name):
            with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
                place = store / name
                node = place.name == ROOT
                found[name] = _node(_parsed(place)) if node else storage.read_bytes(place)
    return {name: hashlib.sha256(found[name]).hexdigest() for name in sorted(found)}


def edited(store: Path, recorded: Mapping[str, str]) -> list[str]:
    """Entries that differ from their recorded digest, or the consolidated copy xarray reads."""
    now = metadata_digests(store, recorded)
    # Files that are lost or unreadable count as damaged, and not as edited.
    names = [n for n, digest in recorded.items() if now.get(n, "#" in n or digest) != digest]
    for node, copy in (_parsed(store / ROOT).get(_CONSOLIDATED) or {}).get("metadata", {}).items():
        with suppress(FileNotFoundError, NotADirectoryError, ValueError):
            if _node(_parsed(store / node / ROOT)) != _node(copy):
                names.append(f"{node}/{ROOT}")
    return sorted(set(names))


def _parsed(place: Path) -> dict[str, Any]:
    found = json.loads(storage.read_bytes(place))
    if not isinstance(found, dict):
        raise ValueError("it is not a JSON object")
    return found


def _node(metadata: Mapping[str, Any]) -> bytes:
    return _canonical({key: value for key, value in metadata.items() if key != _CONSOLIDATED})


def _canonical(value: Any) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()
