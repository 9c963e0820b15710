"""Where an output keeps its provenance record."""

import json
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

# The record does not exist yet when an output's size is planned.
RECORD_BYTES = 2**16


def sidecar(path: Path) -> Path:
    """The record's file, for an output that is not a zarr store."""
    return path.parent / f"{path.name}.provenance.json"


def read_record(path: Path) -> dict[str, Any] | None:
    """The record of an output, or None if there is none that is a JSON object."""
    try:
        if not path.is_dir():
            record = _load(sidecar(path))
        elif (path / "zarr.json").exists():
            record = _load(path / "zarr.json")["attributes"]["provenance"]
        else:
            record = _load(path / ".zattrs")["provenance"]
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def write_sidecar(path: Path, record: Mapping[str, Any]) -> None:
    with replacing(sidecar(path)) as unfinished:
        unfinished.write_bytes(json.dumps(dict(record), indent=2).encode() + b"\n")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A place to write that becomes ``path`` when complete, so a job may run twice at once."""
    unfinished = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        yield unfinished
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _load(path: Path) -> Any:
    # Opening a named pipe would wait for ever.
    return json.loads(path.read_bytes()) if path.is_file() else None
