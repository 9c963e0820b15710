"""The files that list a batch's failures. Each batch that writes to a folder has its own."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bigenhance._jobs.members import Members
from bigenhance._storage import storage

_START = "bigenhance-failures"


def lists_in(folder: Path) -> list[Path]:
    with suppress(OSError):
        names = (name for name in storage.names(folder) if name.startswith(_START))
        return [folder / name for name in sorted(names) if name.endswith(".json")]
    return []


def update(members: Members, summary: Mapping[str, Any]) -> Path | None:
    """Delete the lists that this batch supersedes, and write its own if it has failures."""
    earlier = lists_in(members.folder)
    outputs = {str(target) for _, target in members.pairs} if earlier else set()
    for path in earlier:
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            old = json.loads(storage.read_bytes(path))
            retried = {failure["output"] for failure in old["failures"]} <= outputs
            if retried or old.get("batch") == members.name:
                storage.remove(path)
    if not summary["failures"]:
        return None
    text = json.dumps({**summary, "batch": members.name}, indent=2).encode() + b"\n"
    if not storage.create_exclusive(path := members.folder / f"{_START}.json", text):
        storage.write_bytes(path := path.with_stem(f"{path.stem}-{members.name}"), text)
    return path
