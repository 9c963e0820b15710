"""The files that list a batch's failures. Each batch that writes to a folder has its own."""

import json
from collections.abc import Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from bigenhance._jobs.members import Members
from bigenhance._storage import storage

_FIRST = "bigenhance-failures.json"


def lists_in(folder: Path) -> list[Path]:
    with suppress(OSError):
        names = storage.entries(folder)
        return [folder / name for name in names if fnmatchcase(name, "bigenhance-failures*.json")]
    return []


def update(members: Members, summary: Mapping[str, Any]) -> Path | None:
    """Delete the lists that this batch supersedes, and write its own if it has failures."""
    outputs = {str(target) for _, target in members.pairs}
    for path in lists_in(members.folder):
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            old = json.loads(storage.read_bytes(path))
            retried = {failure["output"] for failure in old["failures"]} <= outputs
            if retried or old.get("batch") == members.name:
                storage.remove(path)
    if not summary["failures"]:
        return None
    text = json.dumps({**summary, "batch": members.name}, indent=2).encode() + b"\n"
    if not storage.create_exclusive(path := members.folder / _FIRST, text):
        storage.write_bytes(path := path.with_stem(f"{path.stem}-{members.name}"), text)
    return path
